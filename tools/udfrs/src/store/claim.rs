// SPDX-License-Identifier: GPL-2.0

//! Keeping a device or image to oneself while it is written.
//!
//! `O_EXCL` claims a block device and its partitions. A loop device makes no such claim on what
//! is behind it, so each one that shows the same bytes has to be claimed too.

use super::attribute;
use nix::{
    errno::Errno,
    fcntl::{fcntl, FcntlArg},
    libc,
};
use rustix::fs::{major, minor, OFlags};
use std::{
    ffi::OsStr,
    fs::{self, File, Metadata},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

/// The unit of `start` and `size` in sysfs.
const SYSFS_SECTOR: u64 = 512;

fn in_use(how: &str) -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, format!("it is {how}"))
}

/// The file or disk beneath all partitions and loop devices.
#[derive(PartialEq)]
enum Medium {
    File { device: u64, inode: u64 },
    Disk(PathBuf),
}

/// The bytes that a file or block device shows.
struct Window {
    medium: Medium,
    start: u64,
    length: u64,
    /// The sysfs directories of the disks and loop devices that lead there.
    way: Vec<PathBuf>,
}

fn number(path: PathBuf) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim_end().parse().ok()
}

impl Window {
    fn of(found: &Metadata) -> Option<Self> {
        if found.file_type().is_block_device() {
            return Self::of_device(attribute(found, "").canonicalize().ok()?);
        }
        Some(Self {
            medium: Medium::File {
                device: found.dev(),
                inode: found.ino(),
            },
            start: 0,
            length: u64::MAX,
            way: Vec::new(),
        })
    }

    /// Follows the block device that has this `directory` in sysfs.
    fn of_device(mut directory: PathBuf) -> Option<Self> {
        let length = number(directory.join("size"))? * SYSFS_SECTOR;
        let mut start = 0;
        if let Some(first) = number(directory.join("start")) {
            start = first * SYSFS_SECTOR;
            directory.pop();
        }
        let mut window = Self::behind_loop(&directory).unwrap_or_else(|| Self {
            medium: Medium::Disk(directory.clone()),
            start: 0,
            length,
            way: Vec::new(),
        });
        window.start += start;
        window.length = length;
        window.way.push(directory);
        Some(window)
    }

    fn behind_loop(directory: &Path) -> Option<Self> {
        let line = fs::read(directory.join("loop/backing_file")).ok()?;
        let path = Path::new(OsStr::from_bytes(line.strip_suffix(b"\n")?));
        let mut window = Self::of(&path.metadata().ok()?)?;
        window.start += number(directory.join("loop/offset"))?;
        Some(window)
    }

    /// The block device with this number.
    fn of_number(device: u64) -> Option<Self> {
        let path = format!("/sys/dev/block/{}:{}", major(device), minor(device));
        Self::of_device(fs::canonicalize(path).ok()?)
    }

    /// Tells whether a write to it may land in `other`, through any file systems and mappings.
    fn reaches(&self, other: &Self) -> bool {
        self.overlaps(other)
            || match &self.medium {
                Medium::File { device, .. } => {
                    Self::of_number(*device).is_some_and(|below| below.reaches(other))
                }
                Medium::Disk(directory) => {
                    let parts = fs::read_dir(directory.join("slaves")).into_iter().flatten();
                    parts
                        .filter_map(|part| Self::of_device(part.ok()?.path().canonicalize().ok()?))
                        .any(|below| below.reaches(other))
                }
            }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.medium == other.medium
            && self.start < other.start.saturating_add(other.length)
            && other.start < self.start.saturating_add(self.length)
    }
}

/// Tells whether the file system that has `file` is kept on the device or in the image `medium`.
pub fn lies_on(file: &Metadata, medium: &Metadata) -> bool {
    let windows = Window::of_number(file.dev()).zip(Window::of(medium));
    (medium.file_type().is_block_device() && file.dev() == medium.rdev())
        || windows.is_some_and(|(own, medium)| own.reaches(&medium))
}

/// Claims the block device at `path` for as long as the result is open.
pub(super) fn exclusive(path: &Path) -> io::Result<File> {
    // A drive without a disc must not be waited for.
    let flags = (OFlags::EXCL | OFlags::NONBLOCK).bits() as i32;
    let opened = File::options().read(true).custom_flags(flags).open(path);
    opened.map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => in_use("mounted, or otherwise in use"),
        _ => error,
    })
}

/// Locks all of an image, as QEMU does, until the last copy of `file` is closed. Readers share it.
pub(super) fn lock(file: &File, is_shared: bool) -> io::Result<()> {
    let all = libc::flock {
        l_type: if is_shared {
            libc::F_RDLCK
        } else {
            libc::F_WRLCK
        } as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    // An unmount through FUSE returns a moment before its server lets go.
    for _ in 0..50 {
        // Some file systems have no locks, which is no obstacle.
        if !matches!(
            fcntl(file, FcntlArg::F_OFD_SETLK(&all)),
            Err(Errno::EAGAIN | Errno::EACCES)
        ) {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(10));
    }
    Err(in_use("in use: another program has locked it"))
}

/// Fails if anything else uses the bytes of `file`, which is an image or has been claimed. Nothing
/// can start to while `file` and the result are open.
pub(super) fn claim(file: &File) -> io::Result<Vec<File>> {
    let found = file.metadata()?;
    if found.is_file() {
        lock(file, false)?;
    }
    let (Some(own), Ok(disks)) = (Window::of(&found), fs::read_dir("/sys/block")) else {
        return Ok(Vec::new());
    };
    let mut claims = Vec::new();
    for disk in disks {
        let directory = disk?.path();
        let Ok(directory) = directory.canonicalize() else {
            continue;
        };
        if !directory.join("loop").exists() || own.way.contains(&directory) {
            continue;
        }
        let node = Path::new("/dev").join(directory.file_name().unwrap_or_default());
        if !Window::of_device(directory).is_some_and(|other| other.overlaps(&own)) {
            continue;
        }
        let exclusive = OFlags::EXCL.bits() as i32;
        let claimed = File::options()
            .read(true)
            .custom_flags(exclusive)
            .open(&node);
        let node = node.display();
        claims.push(claimed.map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => {
                in_use(&format!("mounted, or otherwise in use, as {node}"))
            }
            _ => in_use(&format!("attached to {node}, and may be in use: {error}")),
        })?);
    }
    Ok(claims)
}
