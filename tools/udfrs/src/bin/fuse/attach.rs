// SPDX-License-Identifier: GPL-2.0

//! Putting the volume on its mount point, and taking it off.

use crate::{options::Options, requests::Requests, service::Service};
use anyhow::{ensure, Context, Result};
use fuser::{Config, MountOption, Session, SessionUnmounter};
use rustix::{
    mount::{mount, mount_remount, unmount, MountFlags, UnmountFlags},
    process::{getgid, getuid},
};
use std::{
    ffi::CString,
    fs::File,
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};
use udfrs::{store::Source, text::escape_path};

const SUBTYPE: &str = "udfrs";
const WITHOUT_MOUNTING: &str = "udfrsctl ls, cat, extract, add and rm work without mounting";

/// A mount that has yet to be served.
pub struct Attached {
    pub session: Session<Requests>,
    pub point: Point,
}

/// Where it is.
pub struct Point {
    directory: PathBuf,
    /// How to unmount it, unless that is left to us: then this is its device.
    unmounter: Result<SessionUnmounter, u64>,
}

fn open_fuse() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/fuse")
}

/// Fails if `source` clearly cannot be mounted on `directory`.
pub fn check(source: &Path, directory: &Path) -> Result<()> {
    ensure!(
        directory.is_dir(),
        "{}: not a directory",
        escape_path(directory)
    );
    ensure!(
        !source.starts_with(directory),
        "{}: the mount would hide its own source",
        escape_path(directory)
    );
    let opened = open_fuse().map(drop);
    opened.or_else(|error| anyhow::bail!("cannot open /dev/fuse: {error}; {WITHOUT_MOUNTING}"))
}

/// Mounts a block device as such, which takes root. Only then does an unmount wait for the last
/// commit, so that the device is safe to unplug when it returns.
fn mount_device(source: &Path, size: u64, directory: &Path, options: &Options) -> io::Result<File> {
    let (fuse, uid, gid) = (open_fuse()?, getuid().as_raw(), getgid().as_raw());
    // It becomes the unit in which the kernel caches the device.
    let unit = 1 << (size | 4096).trailing_zeros();
    let data = format!(
        "fd={},rootmode=40000,user_id={uid},group_id={gid},blksize={unit},subtype={SUBTYPE},\
         default_permissions,allow_other",
        fuse.as_raw_fd()
    );
    // Linux refuses to open most recordable discs for writing, and a remount opens nothing.
    let flags = options.flags | MountFlags::RDONLY;
    mount(
        source,
        directory,
        "fuseblk",
        flags,
        CString::new(data)?.as_c_str(),
    )?;
    if !options.read_only {
        mount_remount(directory, options.flags, "")
            .inspect_err(|_| _ = unmount(directory, UnmountFlags::DETACH))?;
    }
    Ok(fuse)
}

fn config(source: &Path, options: &Options) -> Config {
    let has = |flag| options.flags.contains(flag);
    let mut config = Config::default();
    config.acl = options.users;
    config.mount_options = [
        (true, MountOption::FSName(source.to_string_lossy().into())),
        (true, MountOption::Subtype(SUBTYPE.into())),
        (true, MountOption::DefaultPermissions),
        (options.read_only, MountOption::RO),
        (options.auto_unmount, MountOption::AutoUnmount),
        (!has(MountFlags::NOSUID), MountOption::Suid),
        (!has(MountFlags::NODEV), MountOption::Dev),
        (has(MountFlags::NOEXEC), MountOption::NoExec),
        (has(MountFlags::NOATIME), MountOption::NoAtime),
        (has(MountFlags::SYNCHRONOUS), MountOption::Sync),
        (has(MountFlags::DIRSYNC), MountOption::DirSync),
    ]
    .into_iter()
    .filter_map(|(is_wanted, option)| is_wanted.then_some(option))
    .collect();
    config
}

/// Mounts the volume of `service`, which is that at `source`.
pub fn attach(
    service: &Service,
    source: &Path,
    directory: &Path,
    options: &Options,
) -> Result<Attached> {
    let (config, requests) = (config(source, options), Requests(service.clone()));
    let as_device = service.with(|server| {
        let drive = &server.drive;
        // Linux may not have seen how much of a disc is recorded.
        let size = drive.optical().map_or(drive.size(), |_| 2048);
        drive.hand_over(source, || {
            mount_device(source, size, directory, options).ok()
        })
    })?;
    let (session, unmounter) = match as_device {
        Some(fuse) => {
            let session = Session::from_fd(requests, fuse.into(), options.users, config);
            (session?, Err(source.metadata()?.rdev()))
        }
        None => {
            let mut session = Session::new(requests, directory, &config)
                .map_err(|error| {
                    anyhow::anyhow!("{}; {WITHOUT_MOUNTING}", error.to_string().trim_end())
                })
                .context("cannot mount")?;
            let unmounter = session.unmount_callable();
            (session, Ok(unmounter))
        }
    };
    let directory = directory.into();
    let point = Point {
        directory,
        unmounter,
    };
    Ok(Attached { session, point })
}

impl Point {
    /// Unmounts, even if programs still have files open.
    pub fn detach(&mut self) -> io::Result<()> {
        match &mut self.unmounter {
            Ok(unmounter) => unmounter.unmount(),
            Err(device) if self.directory.metadata()?.dev() == *device => {
                Ok(unmount(&self.directory, UnmountFlags::DETACH)?)
            }
            Err(_) => Ok(()),
        }
    }
}
