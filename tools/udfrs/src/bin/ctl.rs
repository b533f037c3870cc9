// SPDX-License-Identifier: GPL-2.0

//! udfrsctl: inspects and adjusts a UDF volume that is not mounted.

#![forbid(unsafe_code)]

use anyhow::{ensure, Context, Result};
use serde::Serialize;
use std::{
    ffi::OsString,
    io::{self, BufWriter, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::ExitCode,
    rc::Rc,
};
use udfrs::{
    check::Options,
    cli::{self, Progress, Size, Whereabouts},
    ctl::{
        bridge::extract_boot_images,
        browse::Browser,
        cat::cat,
        change::{self, Add, Remove},
        close::{close, Closed},
        extract::Extractor,
        generations,
        grow::grow,
        info,
        restore::Keep,
        settings::{self, Protection},
        streams,
        test_drive::{self, Consent, Report},
        verify::{verify, Fault, Request},
    },
    disc::{Disc, Locator},
    finding::Findings,
    image::Image,
    store::{Drive, SgIo},
    text::escape_path,
};

const EXAMPLES: &str = "\
Examples:
  udfrsctl info disc.iso
  udfrsctl ls -lR disc.iso BDMV
  udfrsctl extract disc.iso out/
  udfrsctl verify /dev/sr0 photos --against ~/photos
  udfrsctl add disk.img photos --to backup
  udfrsctl rescue /dev/sr0 out/
  udfrsctl label /dev/sdX Holidays
  udfrsctl protect /dev/sdX on
  truncate -s 8G disk.img && udfrsctl grow disk.img
  udfrsctl history /dev/sr0
  udfrsctl close /dev/sr0
  udfrsctl test-drive /dev/sr0";

/// Inspect and adjust a UDF volume without mounting it
#[derive(clap::Parser)]
#[command(name = "udfrsctl", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    #[command(flatten)]
    OnVolume(Command),
    /// Copy all that can be saved of a damaged volume, and list what is whole, partial or lost
    #[command(after_help = "Example:\n  udfrsctl rescue --mapfile disc.map disc.img out/")]
    Rescue(udfrs::rescue::Arguments),
    /// Find out how udfrs gets on with an optical drive, and print a report
    #[command(after_help = "Example:\n  udfrsctl test-drive --write /dev/sr0 > report.txt")]
    TestDrive(TestDrive),
}

#[derive(clap::Args)]
struct TestDrive {
    /// The drive
    device: PathBuf,
    /// Also format, write and reread the disc, which destroys what it holds
    #[arg(long)]
    write: bool,
    /// Do not ask first
    #[arg(short, long, requires = "write")]
    force: bool,
    /// Report in JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
struct Target {
    /// The block device or image file
    device: PathBuf,
    /// Report in JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    whereabouts: Whereabouts,
}

/// How the files of a volume are seen.
#[derive(clap::Args)]
struct View {
    /// Take what this map of GNU ddrescue does not show as read for unreadable
    #[arg(long, value_name = "FILE", help_heading = None)]
    mapfile: Option<PathBuf>,
    /// Use this earlier state of a write-once disc, as "history" numbers it
    #[arg(long, value_name = "NUMBER", help_heading = None)]
    generation: Option<u32>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the revision, state, partitions, map, sessions and bridge, and the state of a disc
    #[command(after_help = "Example:\n  udfrsctl info --json disc.iso")]
    Info {
        #[command(flatten)]
        target: Target,
    },
    /// List files
    #[command(after_help = "Example:\n  udfrsctl ls -lR disc.iso BDMV")]
    Ls {
        /// Also show the kind, mode, links, owner, group, size and time
        #[arg(short, long)]
        long: bool,
        /// Go into subdirectories
        #[arg(short = 'R', long)]
        recursive: bool,
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        target: Target,
        /// A file or directory on the volume
        #[arg(default_value = "/", help_heading = None)]
        path: OsString,
    },
    /// Copy files into a directory, overwriting nothing
    #[command(after_help = "Example:\n  udfrsctl extract disc.iso out/ BDMV/STREAM")]
    Extract {
        /// Also keep owners, setuid and setgid bits, device nodes, and trusted and security xattrs
        #[arg(long)]
        privileged: bool,
        /// Leave out xattrs, ACLs and other streams
        #[arg(long)]
        no_xattrs: bool,
        /// Also copy the images that it boots from, into DIRECTORY/boot-images
        #[arg(long)]
        boot_images: bool,
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        target: Target,
        /// Where the files go; it is made if need be
        #[arg(help_heading = None)]
        directory: PathBuf,
        /// The files and directories on the volume
        #[arg(default_value = "/", help_heading = None)]
        paths: Vec<OsString>,
    },
    /// Copy files to standard output
    #[command(after_help = "Example:\n  udfrsctl cat disc.iso notes/todo.txt")]
    #[command(mut_arg("json", |json| json.hide(true).conflicts_with("paths")))]
    Cat {
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        target: Target,
        /// The files on the volume
        #[arg(required = true, help_heading = None)]
        paths: Vec<OsString>,
    },
    /// Copy files onto the volume if they all fit, and replace those that differ
    #[command(after_help = "Example:\n  udfrsctl add /dev/sr0 photos --to 2026")]
    Add {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        request: Add,
    },
    /// Remove files from the volume
    #[command(after_help = "Example:\n  udfrsctl rm -r disk.img backup/old")]
    Rm {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        request: Remove,
    },
    /// List the named streams of a file, or copy one to standard output
    #[command(
        after_help = "Example:\n  udfrsctl streams disc.iso photo.tif preview > preview.jpg"
    )]
    Streams {
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        target: Target,
        /// A file or directory on the volume
        #[arg(help_heading = None)]
        path: OsString,
        /// The stream to copy
        #[arg(help_heading = None, conflicts_with = "json")]
        name: Option<OsString>,
    },
    /// Read every file, and compare it with its checksum or its original
    #[command(after_help = "Example:\n  udfrsctl verify /dev/sr0 photos --against ~/photos")]
    Verify {
        /// What PATH should be a copy of
        #[arg(long, value_name = "DIR")]
        against: Option<PathBuf>,
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        target: Target,
        /// A file or directory on the volume
        #[arg(default_value = "/", help_heading = None)]
        path: OsString,
    },
    /// Show or change the label
    #[command(after_help = "Example:\n  udfrsctl label /dev/sdX Holidays")]
    Label {
        #[command(flatten)]
        target: Target,
        /// The new label
        #[arg(help_heading = None)]
        label: Option<String>,
    },
    /// Show or change the write protection
    #[command(after_help = "Example:\n  udfrsctl protect /dev/sdX on")]
    Protect {
        #[command(flatten)]
        target: Target,
        /// The new protection
        #[arg(help_heading = None)]
        protection: Option<Protection>,
    },
    /// Grow the volume to fill a larger device
    #[command(after_help = "Example:\n  truncate -s 8G disk.img && udfrsctl grow disk.img")]
    Grow {
        #[command(flatten)]
        target: Target,
        /// The new size, in blocks or such as 8G [default: the device's]
        #[arg(help_heading = None)]
        size: Option<Size>,
    },
    /// Close the session of a write-once disc, so that any drive can read it
    #[command(after_help = "Example:\n  udfrsctl close /dev/sr0")]
    Close {
        /// Also finalise the disc, so that nothing can ever be added
        #[arg(long = "final")]
        finalise: bool,
        #[command(flatten)]
        target: Target,
    },
    /// List the earlier states of a write-once disc, or those in which a file changed
    #[command(after_help = "Example:\n  udfrsctl history /dev/sr0")]
    History {
        #[command(flatten)]
        target: Target,
        /// A file or directory on the volume
        #[arg(help_heading = None)]
        path: Option<OsString>,
    },
}

/// The one fact that `label`, `protect` or `extract` reports.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Fact {
    Label(String),
    Protection(&'static str),
    Complete(bool),
}

#[derive(Serialize)]
struct Growth {
    old_blocks: u32,
    new_blocks: u32,
}

#[derive(Serialize)]
struct Closing {
    last_block: u64,
    r#final: bool,
}

impl Target {
    fn locator(&self) -> Locator {
        self.whereabouts.into()
    }

    fn readable(&self) -> Result<Image> {
        Image::open(&self.device, self.locator(), None)
    }

    fn writable(&self) -> Result<Image> {
        Image::open_to_change(&self.device, self.locator())
    }

    fn browse(&self, view: &View) -> Result<Browser> {
        let image = Image::open(&self.device, self.locator(), view.mapfile.as_deref())?;
        Browser::new(Rc::new(image), self.locator(), view.generation)
    }

    /// Verifies the file or tree at `path`, and tells whether anything is wrong with it.
    fn verify(
        &self,
        view: &View,
        path: &[u8],
        against: Option<&Path>,
        out: &mut dyn Write,
    ) -> Result<bool> {
        let image = Image::open(&self.device, self.locator(), view.mapfile.as_deref())?;
        image.drive().drop_cache()?;
        let browser = Browser::new(Rc::new(image), self.locator(), view.generation)?;
        let progress = Progress::new("MiB");
        let mut tell = |fault: &Fault| {
            if !self.json {
                progress.clear();
                writeln!(out, "{fault}")?;
            }
            out.flush()
        };
        let request = Request {
            path,
            against,
            tell: &mut tell,
            progress: &|done, total| progress.show(done >> 20, total >> 20),
        };
        let report = verify(browser, request)?;
        if self.json {
            writeln!(out, "{:#}", cli::json(&report)?)?;
        } else {
            writeln!(out, "{}: {report}", escape_path(&self.device))?;
        }
        Ok(!report.sound)
    }

    /// Reads and prints one fact about the volume.
    fn tell(&self, out: &mut dyn Write, fact: impl Fn(&Disc<'_>) -> Fact) -> Result<()> {
        let drive = self.readable()?;
        let disc = Disc::open(&drive, self.locator(), &mut Findings::default())?;
        self.print(out, fact(&disc))
    }

    fn print(&self, out: &mut dyn Write, fact: Fact) -> Result<()> {
        match fact {
            _ if self.json => writeln!(out, "{}", cli::json(&fact)?)?,
            Fact::Label(label) => writeln!(out, "{label}")?,
            Fact::Protection(protection) => writeln!(out, "{protection}")?,
            // The exit status says it.
            Fact::Complete(_) => (),
        }
        Ok(())
    }
}

impl Command {
    fn target(&self) -> &Target {
        match self {
            Self::Info { target }
            | Self::Ls { target, .. }
            | Self::Extract { target, .. }
            | Self::Cat { target, .. }
            | Self::Add { target, .. }
            | Self::Rm { target, .. }
            | Self::Streams { target, .. }
            | Self::Label { target, .. }
            | Self::Protect { target, .. }
            | Self::Close { target, .. }
            | Self::History { target, .. }
            | Self::Verify { target, .. }
            | Self::Grow { target, .. } => target,
        }
    }

    /// Runs the command, and tells whether it had to leave anything out.
    fn run(&self, out: &mut dyn Write) -> Result<bool> {
        let target = self.target();
        let (device, locator) = (&target.device, target.locator());
        match self {
            Self::Info { .. } => info::show(&target.readable()?, locator, target.json, out)?,
            Self::Ls {
                long,
                recursive,
                view,
                path,
                ..
            } => {
                let (mut browser, mut files) = (target.browse(view)?, Vec::new());
                browser.ls(path.as_bytes(), *recursive, |file| {
                    if !target.json {
                        return writeln!(out, "{}", file.line(*long));
                    }
                    files.push(file);
                    Ok(())
                })?;
                if target.json {
                    writeln!(out, "{:#}", cli::json(&files)?)?;
                }
                return Ok(browser.is_incomplete());
            }
            Self::Extract {
                privileged,
                no_xattrs,
                boot_images,
                view,
                directory,
                paths,
                ..
            } => {
                let (mut browser, progress) = (target.browse(view)?, Progress::new("MiB"));
                let show = |bytes: u64| progress.show(bytes >> 20, 0);
                let keep = Keep {
                    privileged: *privileged,
                    xattrs: !no_xattrs,
                };
                let mut extractor = Extractor::new(&mut browser, directory, keep, &show)?;
                paths
                    .iter()
                    .try_for_each(|path| extractor.extract(path.as_bytes()))?;
                if *boot_images {
                    let image = Image::open(device, locator, view.mapfile.as_deref())?;
                    let disc = Disc::open(&image, locator, &mut Findings::default())?;
                    extract_boot_images(&disc, directory)?;
                }
                let complete = !browser.is_incomplete();
                target.print(out, Fact::Complete(complete))?;
                return Ok(!complete);
            }
            Self::Cat { paths, view, .. } => {
                let browser = target.browse(view)?;
                cat(&browser, paths, out)?;
                return Ok(browser.is_incomplete());
            }
            Self::Add { request, .. } => change::run(device, locator, request, target.json, out)?,
            Self::Rm { request, .. } => change::run(device, locator, request, target.json, out)?,
            Self::Streams {
                path, name, view, ..
            } => {
                let (mut browser, path) = (target.browse(view)?, path.as_bytes());
                match name {
                    Some(name) => streams::copy(&mut browser, path, name.as_bytes(), out)?,
                    None => streams::list(&mut browser, path, target.json, out)?,
                }
                return Ok(browser.is_incomplete());
            }
            Self::Verify {
                against,
                view,
                path,
                ..
            } => return target.verify(view, path.as_bytes(), against.as_deref(), out),
            Self::Label { label: None, .. } => {
                target.tell(out, |disc| Fact::Label(info::label(disc)))?
            }
            Self::Label {
                label: Some(label), ..
            } => settings::set_label(&target.writable()?, locator, label)?,
            Self::Protect {
                protection: None, ..
            } => target.tell(out, |disc| Fact::Protection(info::protection(disc)))?,
            Self::Protect {
                protection: Some(protection),
                ..
            } => settings::set_protection(&target.writable()?, locator, *protection)?,
            Self::Close { finalise, .. } => {
                let closed = close(device, locator, *finalise)?;
                tell_of_closing(closed, *finalise, target.json, out)?;
                return Ok(closed.lacks_anchor);
            }
            Self::History {
                path: Some(path), ..
            } => {
                let mut browser = Browser::open(device, locator)?;
                return generations::history_of(&mut browser, path.as_bytes(), target.json, out);
            }
            Self::History { .. } => {
                generations::history(&mut Browser::open(device, locator)?, target.json, out)?
            }
            Self::Grow { size, .. } => {
                let progress = Progress::new("names");
                let show = |done: u64, total: u64| progress.show(done, total);
                let drive = target.writable()?;
                let options = Options {
                    locator,
                    progress: Some(&show),
                };
                let (old, new) = grow(&drive, options, *size)?;
                let whole = drive.is_plain().then(|| drive.drive());
                if let Some(Err(error)) = whole.map(Drive::reread_partitions) {
                    let _ = writeln!(io::stderr(), "udfrsctl: warning: {error}");
                }
                if target.json {
                    let growth = Growth {
                        old_blocks: old,
                        new_blocks: new,
                    };
                    writeln!(out, "{}", cli::json(&growth)?)?;
                } else if old == new {
                    writeln!(
                        out,
                        "There is no room to grow; the partition keeps its {old} blocks."
                    )?;
                } else {
                    writeln!(out, "The partition has grown from {old} to {new} blocks.")?;
                }
            }
        }
        Ok(false)
    }
}

fn tell_of_closing(
    closed: Closed,
    finalise: bool,
    as_json: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    if closed.lacks_anchor {
        let _ = writeln!(
            io::stderr(),
            "udfrsctl: warning: the disc took no closing anchor and VAT, so other systems may not read it"
        );
    }
    if closed.is_final && !finalise {
        let _ = writeln!(
            io::stderr(),
            "udfrsctl: warning: the drive has finalised the disc unasked, so it takes no more sessions"
        );
    }
    let last = closed.last.0;
    if as_json {
        let closing = Closing {
            last_block: last,
            r#final: closed.is_final,
        };
        writeln!(out, "{}", cli::json(&closing)?)
    } else if closed.is_final {
        writeln!(out, "The volume is final, and ends at block {last}.")
    } else {
        writeln!(out, "The session is closed, and ends at block {last}.")
    }
}

impl TestDrive {
    /// Says what writing costs, and fails unless the user accepts that.
    fn ask(&self, cost: &str) -> Result<()> {
        writeln!(io::stderr(), "{cost}")?;
        if self.force {
            return Ok(());
        }
        ensure!(
            io::stdin().is_terminal(),
            "there is no terminal to ask on; --force goes on without asking"
        );
        write!(io::stderr(), "Type yes to go on: ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(answer.trim() == "yes", "not given; nothing was written");
        Ok(())
    }

    /// Runs the test, and tells whether any of it has failed.
    fn run(&self, out: &mut dyn Write) -> Result<bool> {
        let mut transport = SgIo::open(&self.device)?;
        if self.write {
            transport = SgIo::new(Drive::open_writable(&self.device)?.file())?;
        }
        let consent: Consent<'_> = &|cost| self.ask(cost);
        let mut unprinted = io::sink();
        let mut report = Report::new(if self.json { &mut unprinted } else { &mut *out });
        let consent = self.write.then_some(consent);
        test_drive::run(Box::new(transport), consent, &mut report);
        let passed = report.passed();
        if self.json {
            let object = format!("{:#}", cli::json(&report)?);
            writeln!(out, "{object}")?;
        } else if passed {
            writeln!(out, "\nNothing failed.")?;
        } else {
            writeln!(out, "\nThe test did not pass.")?;
        }
        Ok(!passed)
    }
}

fn run(Arguments { task }: Arguments) -> Result<u8> {
    let mut out = BufWriter::new(io::stdout().lock());
    let (result, device): (_, &Path) = match &task {
        Task::OnVolume(command) => (command.run(&mut out), &command.target().device),
        Task::Rescue(rescue) => (rescue.run(&mut out), &rescue.source),
        Task::TestDrive(test) => (test.run(&mut out), &test.device),
    };
    let incomplete = result.with_context(|| escape_path(device))?;
    out.flush()?;
    Ok(incomplete.into())
}

fn main() -> ExitCode {
    cli::main(2, 1, run)
}
