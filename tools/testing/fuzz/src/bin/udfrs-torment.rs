// SPDX-License-Identifier: GPL-2.0

//! Gives the fuzzer's cases to the module, through a loop device. Run it as root, in a guest.

use anyhow::{ensure, Context, Result};
use clap::Parser;
use fastrand::Rng;
use rustix::{
    fs::{self as calls, FallocateFlags, RenameFlags, XattrFlags, CWD},
    mount::{self, MountFlags, UnmountFlags},
};
use std::{
    ffi::{CString, OsStr},
    fs::{self, File},
    io,
    os::unix::fs::{symlink, FileExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};
use udfrs_fuzz::{
    case::{Kind, Switch},
    image::{Image, PAGE},
    seed::{Seed, RECIPES},
    Case,
};

const MOST_FILES: usize = 100;
const CHANGES: usize = 16;

/// Mounts mutated volumes read-only and read-write, reads them and changes them.
#[derive(Parser)]
struct Arguments {
    /// An empty directory to work in
    scratch: PathBuf,
    /// How many volumes
    count: usize,
    /// Take up to half of them from this corpus of the fuzzer's
    #[arg(long)]
    corpus: Option<PathBuf>,
    /// The number of the first case that is generated for each seed
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Write each case to this file first, to have it if the kernel stops
    #[arg(long)]
    keep_last: Option<PathBuf>,
    /// Fail if a volume takes longer
    #[arg(long)]
    most_seconds: Option<u64>,
}

fn losetup(arguments: &[&OsStr]) -> Result<String> {
    let output = Command::new("losetup").args(arguments).output()?;
    ensure!(output.status.success(), "losetup: {output:?}");
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

struct LoopDevice {
    file: File,
    node: PathBuf,
    size: usize,
}

impl LoopDevice {
    fn new(path: &Path) -> Result<Self> {
        let file = File::create_new(path)?;
        let node = losetup(&["--find".as_ref(), "--show".as_ref(), path.as_ref()])?.into();
        Ok(Self {
            file,
            node,
            size: 0,
        })
    }

    /// `used` has the pages of the seed that are not zeros.
    fn fill(&mut self, image: &Image, used: &[bool]) -> Result<()> {
        self.file.set_len(0)?;
        let pages = (0..used.len()).filter(|&page| used[page] || image.changed(page).is_some());
        for run in Vec::from_iter(pages).chunk_by(|page, next| page + 1 == *next) {
            let bytes = image.bytes(run[0] * PAGE, run.len() * PAGE);
            self.file.write_all_at(&bytes, (run[0] * PAGE) as u64)?;
        }
        self.file.set_len(image.size as u64)?;
        if std::mem::replace(&mut self.size, image.size) != image.size {
            losetup(&["--set-capacity".as_ref(), self.node.as_ref()])?;
        }
        Ok(())
    }

    fn is_unchanged_since(&self, before: &fs::Metadata) -> Result<bool> {
        Ok(self.file.metadata()?.modified()? == before.modified()?)
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = losetup(&["--detach".as_ref(), self.node.as_ref()]);
    }
}

/// An option that only the module parses, with a value that it may not like.
fn odd_option(rng: &mut Rng) -> String {
    let names = "uid gid umask mode dmode iocharset errors bs session generation volume utf8 x";
    let values = "0 -1 0777 0x800 4294967295 4294967296 -2147483649 forget ignore utf8 \u{e9} ";
    let mut word = |words: &'static str| rng.choice(Vec::from_iter(words.split(' '))).unwrap();
    format!("{}={}", word(names), word(values))
}

fn mount_options(case: &Case, rng: &mut Rng) -> CString {
    let switches = [
        (Switch::NoRecognition, "novrs"),
        (Switch::Unhide, "unhide"),
        (Switch::Undelete, "undelete"),
        (Switch::NoEmbedding, "noadinicb"),
        (Switch::ShortDescriptors, "shortad"),
        (Switch::NoStrict, "nostrict"),
        (Switch::WindowsNames, "windows_names"),
        (Switch::Verify, "verify"),
        (Switch::NoRecord, "norecord"),
        (Switch::Latin, "iocharset=iso8859-1"),
    ];
    let numbers = [
        ("session", case.value(Kind::Session)),
        ("lastblock", case.value(Kind::LastBlock)),
        ("anchor", case.value(Kind::Anchor)),
        ("generation", case.value(Kind::Generation)),
        ("bs", case.size(Kind::BlockSize).map(|size| size.get())),
    ];
    let mut options = vec!["record".to_string()];
    options.extend((rng.u32(..4) != 0).then(|| "errors=continue".into()));
    options.extend(
        switches
            .map(|(on, name)| case.has(on).then(|| name.into()))
            .into_iter()
            .flatten(),
    );
    options
        .extend((numbers.iter()).filter_map(|(name, value)| Some(format!("{name}={}", (*value)?))));
    options.extend((rng.u32(..10) == 0).then(|| odd_option(rng)));
    CString::new(options.join(",")).unwrap()
}

/// Opens a file, without waiting if it is a FIFO.
fn open(path: &Path, write: bool, flags: calls::OFlags) -> io::Result<File> {
    let flags = flags | calls::OFlags::NONBLOCK;
    let mut options = File::options();
    options.read(true).write(write);
    options.custom_flags(flags.bits() as i32).open(path)
}

fn read_file(path: &Path) -> io::Result<()> {
    let found = path.symlink_metadata()?;
    let mut names = [0; 1024];
    let length = calls::llistxattr(path, &mut names).unwrap_or(0);
    for name in names[..length]
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
    {
        let _ = calls::lgetxattr(path, name, &mut [0; 8192]);
    }
    if found.is_symlink() {
        path.read_link()?;
    } else if found.is_file() {
        let file = open(path, false, calls::OFlags::empty())?;
        let _ = file.read_at(&mut [0; 100], found.len().saturating_sub(50));
        let _ = calls::seek(&file, calls::SeekFrom::Hole(0));
        let _ = calls::seek(&file, calls::SeekFrom::Data(found.len() / 2));
        file.read_at(&mut [0; 32768], 0)?;
    }
    Ok(())
}

/// Lists the files, and whether each is a directory.
fn walk(top: &Path) -> Vec<(PathBuf, bool)> {
    let (mut found, mut next) = (vec![(top.to_path_buf(), true)], 0);
    while let Some((path, is_directory)) = found.get(next).cloned() {
        if let Some(entries) = is_directory.then(|| path.read_dir().ok()).flatten() {
            for entry in entries.map_while(Result::ok).take(MOST_FILES - found.len()) {
                let is_directory = entry.metadata().is_ok_and(|found| found.is_dir());
                found.push((entry.path(), is_directory));
            }
        }
        next += 1;
    }
    found
}

fn change(files: &[(PathBuf, bool)], rng: &mut Rng) -> io::Result<()> {
    let [(path, is_directory), (other, _)] = [(); 2].map(|()| rng.choice(files).unwrap());
    let directories = Vec::from_iter(files.iter().filter(|file| file.1));
    let name = format!(
        "{}{}",
        rng.u16(..),
        "n".repeat(rng.usize(..240) >> rng.u8(..6))
    );
    let new = rng.choice(directories).unwrap().0.join(name);
    let file = |flags| open(path, true, flags);
    let size = path.symlink_metadata()?.len();
    let offset = rng
        .choice([0, size, size / 2, rng.clone().u64(..100_000), 1 << 41])
        .unwrap();
    let data = &[7; 9000][..rng.usize(1..9000) >> rng.u8(..8)];
    let (plain, length) = (calls::OFlags::empty(), data.len() as u64 + 1);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match rng.u32(..18) {
        0..=2 => file(plain)?.write_all_at(data, offset),
        3 => file(calls::OFlags::SYNC)?.write_all_at(data, offset),
        4 => file(plain)?.set_len(offset),
        5 => Ok(calls::fallocate(
            file(plain)?,
            FallocateFlags::empty(),
            offset,
            length,
        )?),
        6 => Ok(calls::fallocate(file(plain)?, punch, offset, length)?),
        7..=9 if *is_directory => fs::remove_dir(path),
        7..=9 => fs::remove_file(path),
        10 => fs::rename(path, new),
        11 => fs::rename(path, other),
        12 => Ok(calls::renameat_with(
            CWD,
            path,
            CWD,
            other,
            RenameFlags::EXCHANGE,
        )?),
        13 => fs::hard_link(path, new),
        14 => Ok(calls::lsetxattr(path, "user.a", data, XattrFlags::empty())?),
        15 if rng.bool() => Ok(calls::lremovexattr(path, "user.b")?),
        15 => open(path, false, plain)?.set_permissions(PermissionsExt::from_mode(0o600)),
        16 if rng.bool() => fs::create_dir(new),
        16 => symlink("target", new),
        _ => File::create_new(new)?.write_all_at(data, 0),
    }
}

/// Returns whether the volume could be mounted read-only, and read-write.
fn torment(case: &Case, device: &LoopDevice, top: &Path) -> Result<[bool; 2]> {
    let rng = &mut Rng::with_seed(case.script.into());
    // Links and device nodes may have come to lead anywhere.
    let (options, safe) = (
        mount_options(case, rng),
        MountFlags::NODEV | MountFlags::NOSYMFOLLOW,
    );
    let attach = |flags| mount::mount(&device.node, top, "udfrs", safe | flags, &*options).is_ok();
    let detach = || mount::unmount(top, UnmountFlags::empty()).context("cannot unmount");

    let before = device.file.metadata()?;
    if !attach(MountFlags::RDONLY) {
        return Ok([false; 2]);
    }
    let _ = calls::statvfs(top);
    let files = walk(top);
    files.iter().for_each(|(path, _)| drop(read_file(path)));
    ensure!(
        device.is_unchanged_since(&before)?,
        "a read-only mount wrote"
    );
    let writable = match rng.bool() {
        true => mount::mount_remount(top, safe, &*options).is_ok(),
        false => {
            detach()?;
            if !attach(MountFlags::empty()) {
                return Ok([true, false]);
            }
            true
        }
    };
    if writable {
        (0..CHANGES).for_each(|_| drop(change(&files, rng)));
    }
    detach().map(|()| [true, writable])
}

fn read_corpus(directory: &Path, most: usize) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for entry in directory.read_dir()? {
        let bytes = fs::read(entry?.path())?;
        cases.extend(Some(Case::decode(&bytes)).filter(|case| RECIPES[case.recipe].2.is_none()));
        if cases.len() >= most {
            break;
        }
    }
    Ok(cases)
}

fn is_tainted_by_a_warning() -> Result<bool> {
    const DIED_OR_WARNED: u32 = (1 << 7) | (1 << 9);
    let taint: u32 = fs::read_to_string("/proc/sys/kernel/tainted")?
        .trim()
        .parse()?;
    Ok(taint & DIED_OR_WARNED != 0)
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let top = arguments.scratch.join("mount");
    fs::create_dir(&top)?;
    let mut device = LoopDevice::new(&arguments.scratch.join("image"))?;
    let corpus = arguments
        .corpus
        .map(|from| read_corpus(&from, arguments.count / 2));
    let corpus = corpus.transpose()?.unwrap_or_default();
    let recipes = Vec::from_iter((0..RECIPES.len()).filter(|&index| RECIPES[index].2.is_none()));
    let limit = arguments
        .most_seconds
        .map_or(Duration::MAX, Duration::from_secs);

    let (mut done, mut mounted, mut slowest) = (0, [0; 2], Duration::ZERO);
    for (turn, &recipe) in recipes.iter().enumerate() {
        let sound = &Seed::of(recipe).image;
        let used = (0..sound.size.div_ceil(PAGE)).map(|page| sound.page(page) != [0; PAGE]);
        let used = Vec::from_iter(used);
        let share = (arguments.count.saturating_sub(corpus.len()) + turn) / recipes.len();
        let numbers = (arguments.first..).take(share);
        let found = corpus.iter().filter(|case| case.recipe == recipe).cloned();
        for case in found.chain(numbers.map(|number| Case::numbered(recipe, number))) {
            let mut attempt = || {
                device.fill(&case.image(), &used)?;
                if let Some(path) = &arguments.keep_last {
                    fs::write(path, case.encode())?;
                }
                let start = Instant::now();
                let outcome = torment(&case, &device, &top)?;
                slowest = slowest.max(start.elapsed());
                ensure!(slowest <= limit, "it took {slowest:?}");
                ensure!(!is_tainted_by_a_warning()?, "the kernel has warned");
                Ok(outcome)
            };
            let outcome = attempt().with_context(|| format!("{case:?}"))?;
            mounted = [0, 1].map(|way| mounted[way] + usize::from(outcome[way]));
            done += 1;
        }
        Seed::forget_all();
        eprintln!("{done} done, up to {:?}", RECIPES[recipe]);
    }
    let [readable, writable] = mounted;
    println!("{done} volumes, {readable} mounted, {writable} writable, slowest {slowest:.2?}");
    Ok(())
}
