// SPDX-License-Identifier: GPL-2.0

//! mount.udfrs: what mount(8) runs for the type udfrs.
//!
//! mount(8) sets up a loop device only for the types that libblkid knows, and does not show what a
//! driver has to say about a mount that succeeds. This adds both, and leaves all the rest to
//! mount(8), which it runs again without helpers. If the kernel has no udfrs, it runs udfrs-fuse.

#![forbid(unsafe_code)]

use anyhow::{ensure, Context, Result};
use rustix::{
    io::Errno,
    mount::{fsopen, FsOpenFlags},
};
use std::{
    env,
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, OpenOptionsExt},
        process::parent_id,
    },
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};
use udfrs::{cli, store};

/// The exit statuses of mount(8).
const USAGE: u8 = 1;
const FAILURE: u8 = 32;
/// The short options of mount(8) that take a value.
const WITH_VALUE: &[u8] = b"LNOTUot";
/// The most bytes in a record of /dev/kmsg.
const RECORD_SIZE: usize = 8192;
/// The least urgent level of the kernel log that is shown.
const WARNING: u8 = 4;

/// Mount a UDF volume or an image of one; mount(8) runs this
#[derive(clap::Parser)]
#[command(name = "mount.udfrs", version)]
struct Arguments {
    /// The block device or image file
    source: PathBuf,
    /// The mount point
    target: PathBuf,
    /// The mount options
    #[arg(short, value_name = "OPTIONS", default_value = "defaults")]
    options: OsString,
    /// Tolerate unknown options
    #[arg(short)]
    sloppy: bool,
    /// Do everything but mount
    #[arg(short)]
    fake: bool,
    /// Keep no record in user space
    #[arg(short)]
    no_mtab: bool,
    /// Say what is done
    #[arg(short)]
    verbose: bool,
    /// Mount in this namespace
    #[arg(short = 'N', value_name = "NAMESPACE")]
    namespace: Option<PathBuf>,
    /// The type, with its subtype
    #[arg(short = 't', value_name = "TYPE", default_value = "udfrs")]
    kind: OsString,
}

/// Tells whether the mount(8) that runs us was given `-w`, which it passes on to no helper.
fn must_be_writable() -> bool {
    let line = fs::read(format!("/proc/{}/cmdline", parent_id())).unwrap_or_default();
    let mut words = line.split(|&byte| byte == 0);
    let program = Path::new(OsStr::from_bytes(words.next().unwrap_or(&[])));
    if !program.ends_with("mount") {
        return false;
    }
    let mut options = words.take_while(|word| word != b"--");
    options.any(|word| match word {
        [b'-', b'-', name @ ..] => name == b"rw" || name.starts_with(b"read-w"),
        [b'-', letters @ ..] => (letters.iter())
            .take_while(|letter| !WITH_VALUE.contains(letter))
            .any(|&letter| letter == b'w'),
        _ => false,
    })
}

/// Tells whether the kernel has no udfrs, and can load none.
fn lacks_module() -> bool {
    match fsopen("udfrs", FsOpenFlags::FSOPEN_CLOEXEC) {
        Ok(_) => false,
        Err(Errno::NODEV) => true,
        // An ordinary user may not ask in that way.
        Err(_) => {
            let types = fs::read_to_string("/proc/filesystems").unwrap_or_default();
            let mut find = Command::new("/sbin/modprobe");
            find.args(["--dry-run", "--quiet", "udfrs"]);
            !types.contains("\tudfrs\n") && !find.status().is_ok_and(|status| status.success())
        }
    }
}

/// The image that mount(8) has put behind the loop `device`, if it is one.
fn image_behind(device: &Path) -> Option<PathBuf> {
    let found = device.metadata().ok()?;
    let line = fs::read(store::attribute(&found, "loop/backing_file")).ok()?;
    Some(OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
}

/// The start of a command that runs in another mount `namespace`.
fn in_namespace(namespace: &Path) -> Command {
    let (mut command, mut option) = (Command::new("nsenter"), OsString::from("--mount="));
    option.push(namespace);
    command.arg(option);
    command
}

impl Arguments {
    fn has_option(&self, name: &str) -> bool {
        let mut options = self.options.as_bytes().split(|&byte| byte == b',');
        options.any(|option| option == name.as_bytes())
    }

    /// Tells whether it takes a line in fstab to allow this mount.
    fn is_by_user(&self) -> bool {
        let permits = ["user", "users", "owner", "group"];
        !rustix::process::getuid().is_root() && permits.iter().any(|name| self.has_option(name))
    }

    fn is_image(&self) -> bool {
        let Some(namespace) = &self.namespace else {
            return self.source.is_file();
        };
        let mut test = in_namespace(namespace);
        test.args(["test", "-f"]).arg(&self.source);
        test.status().is_ok_and(|status| status.success())
    }

    /// When a user runs it, mount(8) stays privileged only if its arguments just name a line of
    /// fstab.
    fn name_fstab_line(&self, mount: &mut Command) -> Result<()> {
        ensure!(
            !self.is_image(),
            "for a user to mount an image, its line in /etc/fstab needs the option \"loop\""
        );
        let mut list = Command::new("findmnt");
        list.args(["--fstab", "--noheadings", "--raw", "--mountpoint"]);
        list.arg(&self.target);
        let count = |list: &mut Command| -> Result<usize> {
            let listed = list.output().context("cannot run findmnt")?.stdout;
            Ok(listed.iter().filter(|&&byte| byte == b'\n').count())
        };
        if count(&mut list)? > 1 {
            let is_listed = count(list.arg("--source").arg(&self.source))? != 0;
            let image = image_behind(&self.source).filter(|_| !is_listed);
            (mount.arg("--source")).arg(image.as_ref().unwrap_or(&self.source));
        } else {
            mount.arg("--target").arg(&self.target);
        }
        mount.args(self.has_option("ro").then_some("-r"));
        Ok(())
    }

    /// Mounts through FUSE, and returns the exit status.
    fn run_fuse(&self) -> Result<u8> {
        writeln!(
            io::stderr(),
            "mount.udfrs: the kernel has no udfrs; using udfrs-fuse"
        )?;
        if self.fake {
            return Ok(0);
        }
        // mount(8) passes no PATH on.
        let own = env::current_exe()?;
        let mut places = ["udfrs-fuse", "../bin/udfrs-fuse"]
            .into_iter()
            .map(|at| own.with_file_name(at));
        let program = places
            .find(|at| at.exists())
            .context("udfrs-fuse is not installed")?;
        let mut fuse = Command::new(&program);
        if let Some(namespace) = &self.namespace {
            fuse = in_namespace(namespace);
            fuse.arg(program);
        }
        fuse.args(self.sloppy.then_some("-s"));
        fuse.args(must_be_writable().then_some("-w"));
        // mount(8) names only what it forbids.
        fuse.args(rustix::process::getuid().is_root().then_some("-osuid,dev"));
        fuse.arg("-o")
            .arg(&self.options)
            .arg("--")
            .args([&self.source, &self.target]);
        let status = fuse.status().context("cannot run udfrs-fuse")?;
        Ok(if status.success() { 0 } else { FAILURE })
    }

    fn command(&self) -> Result<Command> {
        let mut mount = Command::new("mount");
        mount.arg("--internal-only");
        mount.args(self.sloppy.then_some("-s"));
        mount.args(self.verbose.then_some("-v"));
        if self.is_by_user() {
            self.name_fstab_line(&mut mount)?;
            return Ok(mount);
        }
        mount.args(self.fake.then_some("-f"));
        mount.args(self.no_mtab.then_some("-n"));
        mount.args(must_be_writable().then_some("-w"));
        if let Some(namespace) = &self.namespace {
            mount.arg("-N").arg(namespace);
        }
        mount.arg("-t").arg(&self.kind).arg("-o").arg(&self.options);
        if !self.has_option("remount") && self.is_image() {
            mount.args(["-o", "loop"]);
        }
        // The paths are already as the user wants them.
        mount.args(["--no-canonicalize", "--"]);
        mount.args([&self.source, &self.target]);
        Ok(mount)
    }
}

/// Opens the kernel log at its end.
fn kernel_log() -> io::Result<File> {
    let no_wait = rustix::fs::OFlags::NONBLOCK.bits() as i32;
    let mut options = File::options();
    let mut log = options.read(true).custom_flags(no_wait).open("/dev/kmsg")?;
    log.seek(SeekFrom::End(0))?;
    Ok(log)
}

/// Shows the warnings that `log` has gained about the device that is mounted at `target`.
fn show_warnings(mut log: File, target: &Path) -> io::Result<()> {
    let number = target.metadata()?.dev();
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    let device = fs::read_link(format!("/sys/dev/block/{major}:{minor}"))?;
    let device = device.file_name().unwrap_or_default().to_string_lossy();
    let prefix = format!("udfrs: {device}: ");

    let (mut buffer, mut shown) = (vec![0; RECORD_SIZE], Vec::new());
    loop {
        let length = match log.read(&mut buffer) {
            Ok(length @ 1..) => length,
            // Some records have been overwritten.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => continue,
            _ => return Ok(()),
        };
        // A record is "LEVEL,...;TEXT", in which the kernel has escaped what is not printable.
        let record = String::from_utf8_lossy(&buffer[..length]);
        let line = record.lines().next().unwrap_or_default();
        let (head, text) = line.split_once(';').unwrap_or_default();
        let level = head.split(',').next().and_then(|n| n.parse::<u8>().ok());
        let text = text.strip_prefix(&prefix).map(String::from);
        if let Some(text) = text.filter(|_| level.is_some_and(|level| level <= WARNING)) {
            // After a second, read-only attempt, the driver has said most things twice.
            if !shown.contains(&text) {
                writeln!(io::stderr(), "mount.udfrs: {device}: {text}")?;
                shown.push(text);
            }
        }
    }
}

fn run(arguments: Arguments) -> Result<u8> {
    if !arguments.has_option("remount") && lacks_module() {
        return arguments.run_fuse();
    }
    let mut mount = arguments.command()?;
    let log = kernel_log();
    let status = mount.status().context("cannot run mount")?;
    if status.success() && arguments.namespace.is_none() {
        // Most systems keep the log from ordinary users.
        let _ = log.and_then(|log| show_warnings(log, &arguments.target));
    }
    Ok(status.code().map_or(FAILURE, |code| code as u8))
}

fn main() -> ExitCode {
    cli::main(USAGE, FAILURE, run)
}
