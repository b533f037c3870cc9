// SPDX-License-Identifier: GPL-2.0

//! mkfs.udfrs: makes a UDF volume.

#![forbid(unsafe_code)]

use anyhow::{bail, ensure, Context, Result};
use serde::Serialize;
use std::{
    fs::{self, File, Metadata},
    hash::{BuildHasher, RandomState},
    io::{self, IsTerminal, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt},
    },
    path::PathBuf,
    process::ExitCode,
};
use udfrs::{
    cli::{self, Progress, Size},
    mkfs::{
        boot::{self, BootArea},
        disc::{usual_media, Preparation, Recipe},
        filling::Filling,
        layout::{Choices, Layout, Media},
        names::{self, Names, Naming},
        tree::{source_date, Scan, Tree},
        Plan,
    },
    store::{self, Drive, Optical, Source},
    text::{self, dstring, escape, escape_path},
};
use udfrs_core::format::{address::BlockSize, descriptor::access, entry::NO_OWNER};

const EXAMPLES: &str = "\
Examples:
  A stick that Windows, macOS and Linux can use, and that everyone may write to:
    mkfs.udfrs --label Stick --mode 0777 /dev/sdX
  An empty image of 4 GiB:
    mkfs.udfrs disk.img 4G
  The disc in a recorder, whatever its kind:
    mkfs.udfrs --label Photos /dev/sr0
  A Blu-ray image that is just large enough, and the same each time:
    SOURCE_DATE_EPOCH=1700000000 mkfs.udfrs -m bd --from movie/ movie.iso
  A DVD-Video, straight to a burning program:
    mkfs.udfrs -m dvd-video --from movie/ - | growisofs -dvd-compat -Z /dev/sr0=/dev/stdin";

/// Make a UDF volume
#[derive(clap::Parser)]
#[command(name = "mkfs.udfrs", version, after_help = EXAMPLES, args_override_self = true)]
struct Arguments {
    /// The block device or image file, or - for standard output
    device: PathBuf,
    /// The size, in blocks or such as 4G [default: the device's; for a new image, what --from needs]
    size: Option<Size>,
    /// Do not read a disc back after recording it
    #[arg(long)]
    no_verify: bool,
    /// Overwrite a filesystem, a partition table or a file that is not blank
    #[arg(short, long)]
    force: bool,
    /// Fail if the image file exists
    #[arg(long)]
    new_file: bool,
    /// Test every packet of a rewritable disc, and keep the volume out of the bad ones
    #[arg(long)]
    certify: bool,
    /// Say what would be made, and write nothing
    #[arg(short, long)]
    no_write: bool,
    /// What goes in the first 32 KiB [default: mbr on a whole disk or its image, else erase]
    #[arg(long, value_name = "KIND")]
    bootarea: Option<BootArea>,
    /// Print nothing but errors
    #[arg(short, long, conflicts_with = "json")]
    quiet: bool,
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    /// Taken for mkudffs's sake: text is always UTF-8
    #[arg(long)]
    utf8: bool,
    #[command(flatten)]
    filling: Filling,
    #[command(flatten)]
    choices: Choices,
    #[command(flatten)]
    naming: Naming,
}

/// A number that depends only on the label and on the names and times in `tree` (FNV-1a).
fn fingerprint(tree: &Tree, naming: &Naming) -> u32 {
    let labels = [&naming.label, &naming.lvid]
        .into_iter()
        .flatten()
        .flat_map(|text| text.bytes());
    let names = tree
        .nodes
        .iter()
        .flat_map(|node| node.children())
        .flat_map(|child| child.name.iter().copied());
    let times = tree
        .nodes
        .iter()
        .flat_map(|node| node.times[1].seconds.to_le_bytes());
    let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    labels.chain(names).chain(times).fold(0x811c_9dc5, mix)
}

fn is_partition(device: &Metadata) -> bool {
    store::attribute(device, "partition").exists()
}

/// Opens the device if it exists, and refuses it if it must not be overwritten.
fn open_existing(arguments: &Arguments) -> Result<Option<Drive>> {
    let path = &arguments.device;
    if !path.try_exists()? {
        // A mistyped device should not become a file.
        ensure!(
            arguments.new_file || !path.starts_with("/dev") || path.starts_with("/dev/shm"),
            "no such device"
        );
        return Ok(None);
    }
    ensure!(!arguments.new_file, "it exists already");
    if arguments.no_write {
        return Ok(Some(Drive::open(path)?));
    }
    let drive = Drive::open_writable(path)?;
    // A disc is looked at once it is known whether it can be overwritten at all.
    if !arguments.force && drive.optical().is_none() {
        if let Some(occupant) = boot::occupant(&drive, path)? {
            bail!("it holds {occupant}; --force overwrites it");
        }
        // A disk rarely holds only zeros, but a file that does not is somebody's.
        ensure!(
            !drive.file().metadata()?.is_file() || is_blank(arguments, &drive)?,
            "the file is not blank; --force overwrites it"
        );
    }
    Ok(Some(drive))
}

fn is_blank(arguments: &Arguments, image: &Drive) -> io::Result<bool> {
    boot::is_blank(image.file(), arguments.bootarea.map_or(0, BootArea::kept))
}

/// Tells whether the volume is to fill `image`. With --from, a read-only volume or one with a VAT
/// is sized by its files, as an old image of that kind is only as long as its own files were.
fn fills(arguments: &Arguments, layout: &Layout, image: &Drive) -> io::Result<bool> {
    if arguments.filling.from.is_none() {
        return Ok(true);
    }
    if layout.vat {
        return is_blank(arguments, image);
    }
    Ok(layout.access != access::READ_ONLY)
}

/// Who can write to the root directory.
enum Writers {
    Nobody,
    Everyone,
    /// The owner and perhaps the group, in words.
    Only(String),
}

fn writers(plan: &Plan) -> Writers {
    let root = &plan.tree.nodes[0];
    let may = |shift: u16| (root.mode >> shift) & 3 == 3;
    let owner = match root.uid {
        NO_OWNER => "the user named by the uid= mount option".into(),
        uid if uid != 0 && may(6) => format!("user {uid}"),
        _ => "root".into(),
    };
    match plan.layout.access {
        access::READ_ONLY => Writers::Nobody,
        _ if plan.layout.protected => Writers::Nobody,
        _ if may(0) => Writers::Everyone,
        _ if may(3) && root.gid != NO_OWNER => {
            Writers::Only(format!("{owner} and group {}", root.gid))
        }
        _ => Writers::Only(owner),
    }
}

/// What `--json` prints.
#[derive(Serialize)]
struct JsonReport<'a> {
    device: String,
    label: String,
    uuid: String,
    revision: String,
    layout: String,
    block_size: u32,
    blocks: u64,
    /// The length of an image, or of the volume on a device.
    bytes: u64,
    free_blocks: u64,
    bad_blocks: u64,
    files: u32,
    directories: u32,
    left_out: &'a [String],
    notes: &'a [String],
    root_writable_by: String,
    written: bool,
}

fn report(arguments: &Arguments, plan: &Plan, out: &mut dyn Write) -> io::Result<()> {
    let (layout, name) = (&plan.layout, escape_path(&arguments.device));
    let label = escape(dstring(&plan.names.label).as_bytes());
    let uuid = escape(names::uuid(&plan.names.volume_set).as_bytes());
    let revision = text::revision(layout.revision);
    let (writers, hint) = match writers(plan) {
        Writers::Nobody => ("nobody".into(), ""),
        Writers::Everyone => ("everyone".into(), ""),
        Writers::Only(who) => (format!("only {who}"), " (--mode 0777 lets everyone)"),
    };
    if arguments.json {
        let report = JsonReport {
            device: name,
            label,
            uuid,
            revision,
            layout: layout.describe(),
            block_size: layout.size.get(),
            blocks: plan.at.sectors,
            bytes: image_bytes(arguments, plan),
            free_blocks: plan.free_blocks(),
            bad_blocks: plan.defects.bad.count(),
            files: plan.tree.files,
            directories: plan.tree.directories,
            left_out: &plan.left_out,
            notes: &plan.notes,
            root_writable_by: writers,
            written: !arguments.no_write,
        };
        return writeln!(out, "{:#}", cli::json(&report)?);
    }
    writeln!(
        out,
        "{name}: UDF {revision}, {}, label \"{label}\", UUID {uuid}",
        layout.describe()
    )?;
    writeln!(
        out,
        "{} blocks of {} bytes, {} free; {} files, {} directories",
        plan.at.sectors,
        layout.size.get(),
        plan.free_blocks(),
        plan.tree.files,
        plan.tree.directories
    )?;
    if arguments.certify && !arguments.no_write {
        writeln!(
            out,
            "{} blocks lie in bad packets.",
            plan.defects.bad.count()
        )?;
    }

    writeln!(
        out,
        "On Linux and macOS, {writers} can write to the root directory{hint}."
    )?;
    if arguments.no_write {
        writeln!(out, "Nothing was written.")?;
    }
    Ok(())
}

fn plan(arguments: &Arguments, drive: Option<&Drive>, found: Option<&Metadata>) -> Result<Plan> {
    let device = drive.zip(found).filter(|(_, found)| !found.is_file());
    let mut sector = BlockSize::ALL[0];
    if let Some((drive, _)) = device {
        let bytes = rustix::fs::ioctl_blksszget(drive.file())?;
        sector =
            BlockSize::new(bytes).with_context(|| format!("its sectors have {bytes} bytes"))?;
    }
    let optical = drive.and_then(Drive::optical);
    ensure!(
        optical.is_some() || !arguments.certify,
        "only a disc in a drive can be certified"
    );
    let mut choices = arguments.choices.clone();
    choices.iso9660 |= arguments.filling.boots();
    if let Some(optical) = optical.filter(|_| !choices.iso9660) {
        let usual = usual_media(optical.disc(), choices.vat);
        choices.media_type.get_or_insert(usual);
    }
    let layout = Layout::new(&choices, sector)?;
    let bytes = match (optical, drive) {
        (Some(optical), _) => Preparation::new(optical, &layout)?.expected_size()?,
        (None, Some(drive)) if device.is_some() || fills(arguments, &layout, drive)? => {
            drive.size()
        }
        (None, _) => 0,
    };
    let room = layout.size.block_of(bytes).0;
    let wanted = arguments.size.map(|size| size.blocks(layout.size));
    if device.is_some() {
        ensure!(
            !layout.vat || optical.is_some(),
            "a volume with a VAT has to end where its medium does: make an image, and burn that"
        );
        ensure!(wanted.unwrap_or(1) <= room, "it has only {room} blocks");
    }
    let blocks = wanted.or((room != 0).then_some(room));
    ensure!(
        blocks.is_some() || arguments.filling.from.is_some(),
        "give the size of the image, such as 4G"
    );

    let fixed = source_date()?;
    let now = fixed.unwrap_or_else(store::now);
    let progress = Progress::new("names");
    let scan = Scan {
        latest: fixed,
        image: found.map(|found| (found.dev(), found.ino())),
        progress: &|names| progress.show(names, 0),
        ..Scan::default()
    };
    let mut notes = Vec::new();
    let tree = arguments.filling.tree(&layout, scan, now, &mut notes)?;
    let unique = match fixed {
        Some(_) => fingerprint(&tree, &arguments.naming),
        None => RandomState::new().hash_one(()) as u32,
    };
    let names = Names::new(&arguments.naming, now, unique)?;
    let mut plan = Plan::new(layout, names, tree, blocks, now)?;
    plan.notes.append(&mut notes);
    if optical.is_none() && !arguments.quiet {
        plan.notes
            .extend(plan.windows_notes(device.map(|_| sector)));
    }
    Ok(plan)
}

fn record(arguments: &Arguments, plan: &mut Plan, optical: &Optical) -> Result<()> {
    let preparation = Preparation::new(optical, &plan.layout)?;
    if !arguments.force && optical.size() != 0 {
        let occupant = boot::occupant(optical, &arguments.device);
        let occupant = occupant.context("it may hold data; --force overwrites it")?;
        if let Some(occupant) = occupant.or(preparation.erases().then(|| "data".into())) {
            bail!("it holds {occupant}; --force overwrites it");
        }
    }
    let recipe = Recipe {
        blocks: arguments.size.map(|size| size.blocks(plan.layout.size)),
        area: arguments.bootarea.unwrap_or(BootArea::Erase),
        certify: arguments.certify,
    };
    plan.reads_back = !arguments.no_verify;
    let progress = Progress::new("blocks");
    preparation.record(plan, recipe, &|done, total| progress.show(done, total))?;
    // A volume on a disc that was not formatted anew may be shorter than the one before it.
    if !plan.layout.vat && !optical.disc().is_write_once() && !preparation.erases() {
        boot::erase_old_anchors(optical, plan.bytes()).context("cannot erase the old anchors")?;
    }
    Ok(())
}

/// What goes before a volume that `is_alone` on its disk, or not.
fn boot_area(arguments: &Arguments, plan: &Plan, is_alone: bool) -> BootArea {
    let is_disk = plan.layout.media == Media::Hd && !plan.layout.vat && is_alone;
    (arguments.bootarea).unwrap_or(if is_disk {
        BootArea::Mbr
    } else {
        BootArea::Erase
    })
}

fn image_bytes(arguments: &Arguments, plan: &Plan) -> u64 {
    // Zeros after a VAT are the room for recording more.
    let is_for_burning = arguments.filling.from.is_some() && arguments.size.is_none();
    if plan.layout.vat && !plan.layout.closed && !is_for_burning {
        return plan.layout.size.bytes(plan.at.sectors);
    }
    plan.bytes()
}

fn write(arguments: &Arguments, plan: &Plan, drive: Option<Drive>) -> Result<()> {
    let mut drive = drive.map_or_else(|| Drive::open_writable(&arguments.device), Ok)?;
    let found = drive.file().metadata()?;
    let area = boot_area(arguments, plan, found.is_file() || !is_partition(&found));
    let is_read_only = plan.layout.access == access::READ_ONLY;
    // An older volume that reached to the end of the file leaves nothing else there to keep.
    let was_longer = boot::erase_old_anchors(&drive, plan.bytes()).context("cannot write")?;
    let has_own_length =
        plan.layout.vat || (is_read_only && (arguments.size.is_none() || was_longer));
    let covers_all = plan.layout.size.block_of(drive.size()).0 <= plan.at.sectors;
    if found.is_file() && (has_own_length || covers_all) {
        // Nothing of an old image shows through, so the same input gives the same bytes.
        drive.resize(area.kept())?;
        drive.resize(image_bytes(arguments, plan))?;
    }
    let progress = Progress::new("blocks");
    plan.write(&drive, area, &|done, total| progress.show(done, total))?;
    progress.clear();
    if let Err(error) = drive.reread_partitions() {
        let _ = writeln!(io::stderr(), "mkfs.udfrs: warning: {error}");
    }
    Ok(())
}

/// Opens what the image is to be sent to, if that is standard output or a pipe.
fn open_pipe(arguments: &Arguments) -> Result<Option<File>> {
    let path = &arguments.device;
    let is_pipe = path
        .metadata()
        .is_ok_and(|found| found.file_type().is_fifo());
    if path.as_os_str() != "-" && !is_pipe {
        return Ok(None);
    }
    // Opening a pipe waits for its reader, so that is left out if nothing is to be written.
    if is_pipe && !arguments.no_write {
        return Ok(Some(File::options().write(true).open(path)?));
    }
    ensure!(
        arguments.no_write || !io::stdout().is_terminal(),
        "an image cannot go to a terminal"
    );
    Ok(Some(io::stdout().as_fd().try_clone_to_owned()?.into()))
}

fn make(arguments: &Arguments, pipe: Option<File>) -> Result<Plan> {
    let drive = if pipe.is_some() {
        None
    } else {
        open_existing(arguments)?
    };
    let file = pipe.as_ref().or(drive.as_ref().map(Drive::file));
    let found = file.map(File::metadata).transpose()?;
    let mut plan = plan(arguments, drive.as_ref(), found.as_ref())?;
    // Warn before a write-once disc is recorded, while the user can still stop.
    for line in plan.left_out.iter().chain(&plan.notes) {
        let _ = writeln!(io::stderr(), "mkfs.udfrs: {line}");
    }
    if arguments.no_write {
        return Ok(plan);
    }
    if let Some(mut pipe) = pipe {
        let image = (
            image_bytes(arguments, &plan),
            boot_area(arguments, &plan, true),
        );
        let progress = Progress::new("blocks");
        plan.send(&mut pipe, image, &|done, total| progress.show(done, total))?;
    } else if let Some(optical) = drive.as_ref().and_then(Drive::optical) {
        record(arguments, &mut plan, optical)?;
    } else {
        let is_new = drive.is_none();
        if is_new {
            File::create_new(&arguments.device)?;
        }
        write(arguments, &plan, drive)
            .inspect_err(|_| drop(is_new.then(|| fs::remove_file(&arguments.device))))?;
    }
    Ok(plan)
}

fn run(arguments: Arguments) -> Result<u8> {
    let name = || escape_path(&arguments.device);
    let pipe = open_pipe(&arguments).with_context(name)?;
    let mut out: Box<dyn Write> = match pipe {
        Some(_) if !arguments.no_write => Box::new(io::stderr()),
        _ => Box::new(io::stdout()),
    };
    let plan = make(&arguments, pipe).with_context(name)?;
    if !arguments.quiet {
        report(&arguments, &plan, &mut out)?;
    }
    ensure!(
        plan.left_out.is_empty(),
        "{}: the volume has all the files, but not all their xattrs; --no-xattrs does without",
        escape_path(&arguments.device)
    );
    Ok(0)
}

fn main() -> ExitCode {
    cli::main(2, 1, run)
}
