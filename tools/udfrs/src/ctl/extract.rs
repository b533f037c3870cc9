// SPDX-License-Identifier: GPL-2.0

//! Copying files out of a volume.
//!
//! Each file is created by one name, relative to an open directory, and only if nothing has that
//! name. No symbolic link is followed. So nothing on the volume can lead outside the target.

use super::browse::{Browser, Found};
use anyhow::{bail, Context, Result};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use std::{
    collections::BTreeMap,
    fs::File,
    os::{fd::OwnedFd, unix::fs::FileExt},
    path::Path,
};
use udfrs_core::{
    format::{address::BlockAddress, time::Time},
    volume::node::{Attributes, Kind},
};

/// A directory that is being filled.
struct Level {
    directory: OwnedFd,
    /// What it gets once it is full, unless it was there before.
    attributes: Option<Attributes>,
    path: Vec<u8>,
    names: std::vec::IntoIter<(Vec<u8>, BlockAddress)>,
}

/// An extraction.
pub struct Extractor<'a> {
    browser: &'a mut Browser,
    top: OwnedFd,
    /// Whether owners, setuid and setgid bits and device nodes are kept.
    privileged: bool,
    /// Where the first name of each file with several was extracted to.
    linked: BTreeMap<BlockAddress, Vec<u8>>,
    progress: &'a dyn Fn(u64),
    bytes: u64,
}

fn times(attributes: &Attributes) -> Timestamps {
    let convert = |time: Time| Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds.into(),
    };
    Timestamps {
        last_access: convert(attributes.accessed),
        last_modification: convert(attributes.modified),
    }
}

fn owners(attributes: &Attributes) -> (Option<Uid>, Option<Gid>) {
    (
        attributes.uid.map(Uid::from_raw),
        attributes.gid.map(Gid::from_raw),
    )
}

/// Opens the directory `name`, and tells whether it had to be made.
fn enter(parent: &OwnedFd, name: &[u8], mode: Mode) -> Result<(OwnedFd, bool)> {
    let made = match fs::mkdirat(parent, name, mode) {
        Err(rustix::io::Errno::EXIST) => false,
        made => made.map(|()| true)?,
    };
    Ok((
        fs::openat(
            parent,
            name,
            OFlags::DIRECTORY | OFlags::NOFOLLOW,
            Mode::empty(),
        )?,
        made,
    ))
}

impl<'a> Extractor<'a> {
    /// Prepares to extract into `target`, which is made if need be. `progress` is told the bytes.
    pub fn new(
        browser: &'a mut Browser,
        target: &Path,
        privileged: bool,
        progress: &'a dyn Fn(u64),
    ) -> Result<Self> {
        let open = || std::fs::create_dir_all(target).and_then(|()| File::open(target));
        let top = open()
            .with_context(|| crate::text::escape_path(target))?
            .into();
        Ok(Self {
            browser,
            top,
            privileged,
            linked: BTreeMap::new(),
            progress,
            bytes: 0,
        })
    }

    fn mode(&self, attributes: &Attributes) -> Mode {
        let mode = Mode::from_raw_mode(attributes.mode.into());
        if self.privileged {
            mode
        } else {
            mode - Mode::SUID - Mode::SGID
        }
    }

    fn finish(&self, file: impl std::os::fd::AsFd, attributes: &Attributes) -> Result<()> {
        if self.privileged {
            let (uid, gid) = owners(attributes);
            fs::fchown(&file, uid, gid)?;
        }
        fs::fchmod(&file, self.mode(attributes))?;
        Ok(fs::futimens(&file, &times(attributes))?)
    }

    fn copy(&mut self, directory: &OwnedFd, found: &mut Found) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = File::from(fs::openat(
            directory,
            found.name(),
            flags,
            Mode::RUSR | Mode::WUSR,
        )?);
        self.browser.read(&mut found.node, |offset, piece| {
            self.bytes += piece.len() as u64;
            (self.progress)(self.bytes);
            file.write_all_at(piece, offset)
        })?;
        let attributes = found.node.attributes();
        file.set_len(attributes.size)?;
        self.finish(file, &attributes)
    }

    /// Creates anything but a directory.
    fn create(&mut self, directory: &OwnedFd, found: &mut Found) -> Result<()> {
        let (attributes, address) = (found.node.attributes(), found.node.address());
        // Every directory on that path was opened without following a link. Where the link cannot
        // be made, a copy will do.
        let first = self.linked.get(&address);
        if first.is_some_and(|first| {
            fs::linkat(
                &self.top,
                &**first,
                directory,
                found.name(),
                AtFlags::empty(),
            )
            .is_ok()
        }) {
            return Ok(());
        }
        let special = |kind: FileType, (major, minor): (u32, u32)| {
            fs::mknodat(
                directory,
                found.name(),
                kind,
                self.mode(&attributes),
                fs::makedev(major, minor),
            )
        };
        match attributes.kind {
            Kind::Regular | Kind::Directory => self.copy(directory, found)?,
            Kind::Symlink => fs::symlinkat(
                self.browser.link_target(&mut found.node)?,
                directory,
                found.name(),
            )?,
            Kind::Fifo => special(FileType::Fifo, (0, 0))?,
            Kind::Socket => special(FileType::Socket, (0, 0))?,
            _ if !self.privileged => bail!("a device node is made only with --privileged"),
            Kind::BlockDevice(major, minor) => special(FileType::BlockDevice, (major, minor))?,
            Kind::CharacterDevice(major, minor) => {
                special(FileType::CharacterDevice, (major, minor))?
            }
        }
        if attributes.kind != Kind::Regular {
            if self.privileged {
                let (uid, gid) = owners(&attributes);
                fs::chownat(directory, found.name(), uid, gid, AtFlags::SYMLINK_NOFOLLOW)?;
            }
            fs::utimensat(
                directory,
                found.name(),
                &times(&attributes),
                AtFlags::SYMLINK_NOFOLLOW,
            )?;
        }
        if attributes.links > 1 {
            self.linked.insert(address, found.path.clone());
        }
        Ok(())
    }

    /// Extracts `found` into `directory`, and returns the level to fill if it is a directory.
    fn place(&mut self, directory: &OwnedFd, found: &mut Found) -> Result<Option<Level>> {
        if found.node.kind() != Kind::Directory {
            return self.create(directory, found).map(|()| None);
        }
        let (directory, made) = match found.name() {
            b"" => (directory.try_clone()?, false),
            name => enter(directory, name, Mode::RWXU)?,
        };
        let (attributes, names) = (
            made.then(|| found.node.attributes()),
            self.browser.list(found).into_iter(),
        );
        Ok(Some(Level {
            directory,
            attributes,
            path: found.path.clone(),
            names,
        }))
    }

    /// Extracts the file or tree at `path` to the same path below the target. A file that fails
    /// is reported, and does not stop the others.
    pub fn extract(&mut self, path: &[u8]) -> Result<()> {
        let mut found = self.browser.find(path)?;
        let mut directory = self.top.try_clone()?;
        for name in found
            .path
            .split(|&byte| byte == b'/')
            .rev()
            .skip(1)
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            directory = enter(&directory, name, Mode::from_raw_mode(0o777))?.0;
        }
        let first = self.place(&directory, &mut found);
        let mut levels = Vec::from_iter(first.with_context(|| crate::text::escape(path))?);
        while let Some(mut level) = levels.pop() {
            let Some(next) = level.names.next() else {
                if let Some(Err(error)) = level
                    .attributes
                    .map(|own| self.finish(&level.directory, &own))
                {
                    self.browser.complain(&level.path, &error);
                }
                continue;
            };
            let deeper = self.browser.load(next).and_then(|mut found| {
                let placed = self.place(&level.directory, &mut found);
                placed
                    .map_err(|error| self.browser.complain(&found.path, &error))
                    .ok()?
            });
            levels.push(level);
            levels.extend(deeper);
        }
        Ok(())
    }
}
