// SPDX-License-Identifier: GPL-2.0

//! Copying files out of a volume.
//!
//! Each file is created by one name, relative to an open directory, and only if nothing has that
//! name. No symbolic link is followed. So nothing on the volume can lead outside the target.
//!
//! What is there already is compared, and left as it is. So an extraction can be run again.

use super::{
    browse::{Browser, Found},
    data::Comparison,
    destination::{enter, existing, remove_drafts, Draft, Origin, UNFINISHED},
    restore::{self, restore, Keep, Oversized, Target},
    streams,
};
use crate::{
    acl,
    text::{escape, escape_path},
};
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{self, AtFlags, Dev, FileType, Mode, OFlags};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Write},
    os::fd::{AsFd, OwnedFd},
    path::Path,
};
use udfrs_core::{
    format::{
        address::BlockAddress,
        error::ErrorKind,
        name::{Utf8, NAME_MAX},
    },
    inode::{Attributes, Kind},
    namei::Node,
};

/// A directory that is being filled.
struct Level {
    directory: OwnedFd,
    /// What it is a copy of.
    found: Found,
    origin: Origin,
    names: std::vec::IntoIter<(Vec<u8>, BlockAddress)>,
    /// The streams that become files in it. They come last, so that they take no file's name.
    streams: Vec<(Found, Oversized)>,
}

/// An extraction.
pub struct Extractor<'a> {
    browser: &'a mut Browser,
    top: OwnedFd,
    /// Whether `top` was not there before.
    made: bool,
    keep: Keep,
    /// Where the first name of each file with several was extracted to.
    linked: BTreeMap<BlockAddress, Vec<u8>>,
    /// The directories that were there before, and have been cleared of drafts.
    cleared: BTreeSet<Vec<u8>>,
    progress: &'a dyn Fn(u64),
    bytes: u64,
}

/// What the host calls this kind of file, and the number of the device that it stands for.
pub(super) fn kind_of(kind: Kind) -> (FileType, Dev) {
    match kind {
        Kind::Regular => (FileType::RegularFile, 0),
        Kind::Directory => (FileType::Directory, 0),
        Kind::Symlink => (FileType::Symlink, 0),
        Kind::Fifo => (FileType::Fifo, 0),
        Kind::Socket => (FileType::Socket, 0),
        Kind::BlockDevice(major, minor) => (FileType::BlockDevice, fs::makedev(major, minor)),
        Kind::CharacterDevice(major, minor) => {
            (FileType::CharacterDevice, fs::makedev(major, minor))
        }
    }
}

/// Leaves a `directory` with this `mode` as an earlier extraction had completed it.
fn shut(directory: &OwnedFd, mode: u16, original: &Attributes) -> Result<()> {
    let target = Target::Open(directory.as_fd());
    target.set_mode(mode)?;
    target.set_times(original)?;
    Ok(())
}

impl<'a> Extractor<'a> {
    /// Prepares to extract into `target`, which is made if need be. `progress` is told the bytes.
    pub fn new(
        browser: &'a mut Browser,
        target: &Path,
        keep: Keep,
        progress: &'a dyn Fn(u64),
    ) -> Result<Self> {
        let made = !target.exists();
        let open = || std::fs::create_dir_all(target).and_then(|()| File::open(target));
        let top = open().with_context(|| escape_path(target))?.into();
        Ok(Self {
            browser,
            top,
            made,
            keep,
            linked: BTreeMap::new(),
            cleared: BTreeSet::new(),
            progress,
            bytes: 0,
        })
    }

    /// Copies the data of `node` to a new file, which has no name yet.
    fn copy<'d>(&mut self, directory: &'d OwnedFd, node: &mut Node) -> Result<Draft<'d>> {
        let draft = Draft::new(directory)?;
        self.browser.copy(node, &draft.file, |bytes| {
            self.bytes += bytes;
            (self.progress)(self.bytes);
        })?;
        Ok(draft)
    }

    fn has_same_data(&mut self, directory: &OwnedFd, name: &[u8], node: &mut Node) -> Result<bool> {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let mut comparison =
            Comparison::new(fs::openat(directory, name, flags, Mode::empty())?.into());
        self.browser.read(node, |offset, piece| {
            self.bytes += piece.len() as u64;
            (self.progress)(self.bytes);
            comparison.take(offset, piece)
        })?;
        Ok(comparison.finish(node.size())?.is_none())
    }

    /// Tells whether a copy of `node` has this `name` already. Fails if anything else has.
    fn is_there(&mut self, directory: &OwnedFd, name: &[u8], node: &mut Node) -> Result<bool> {
        let Some(old) = existing(directory, name)? else {
            return Ok(false);
        };
        let is_same = match node.kind() {
            kind if (FileType::from_raw_mode(old.st_mode), old.st_rdev) != kind_of(kind) => false,
            Kind::Regular if old.st_size as u64 != node.size() => false,
            Kind::Regular => (self.has_same_data(directory, name, node))
                .context("a file of that name is there, and cannot be compared")?,
            Kind::Symlink => {
                fs::readlinkat(directory, name, Vec::new())?.as_bytes()
                    == self.browser.link_target(node)?
            }
            _ => true,
        };
        ensure!(is_same, "another file of that name is there, and is kept");
        Ok(true)
    }

    fn clear(&mut self, directory: &OwnedFd, path: &[u8]) {
        if self.cleared.insert(path.to_vec()) {
            remove_drafts(directory);
        }
    }

    /// Copies the `stream` of `owner` to the file `OWNER:STREAM` in `directory`.
    fn copy_stream(
        &mut self,
        directory: &OwnedFd,
        owner: &Found,
        (name, address): (Vec<u8>, BlockAddress),
        mode: u16,
    ) -> Result<()> {
        let mut stream = Node::load(&self.browser.volume, address)?;
        let mut name = [owner.name(), b":", &name].concat();
        name.truncate(NAME_MAX);
        if self.is_there(directory, &name, &mut stream)? {
            return Ok(());
        }
        let draft = self.copy(directory, &mut stream)?;
        let (target, attributes) = (Target::Open(draft.file.as_fd()), owner.node.attributes());
        if self.keep.privileged {
            target.set_owner(&attributes)?;
        }
        target.disinherit(acl::ACCESS)?;
        target.set_mode(mode & 0o666)?;
        target.set_times(&attributes)?;
        draft.publish(&name)?;
        let (path, name) = (escape(&owner.path), escape(&name));
        let note =
            format!("/{path}: a stream is too large for an xattr, and is now the file {name}");
        let _ = writeln!(io::stderr(), "udfrsctl: {note}");
        Ok(())
    }

    fn copy_streams(&mut self, directory: &OwnedFd, owners: Vec<(Found, Oversized)>) {
        for (owner, Oversized { names, mode }) in owners {
            let found = streams::holding(self.browser, &owner.node, &names);
            let found = found.map_err(|error| self.browser.complain(&owner.path, &error));
            for stream in found.unwrap_or_default() {
                let what = format!("the stream {} is left out", escape(&stream.0));
                if let Err(error) = self.copy_stream(directory, &owner, stream, mode) {
                    self.browser.complain(&owner.path, &error.context(what));
                }
            }
        }
    }

    /// Gives a file that has been extracted another name. Where that fails, a copy will do.
    fn link(&self, directory: &OwnedFd, found: &Found) -> bool {
        // Every directory on that path was opened without following a link.
        self.linked.get(&found.node.address()).is_some_and(|first| {
            fs::linkat(
                &self.top,
                &**first,
                directory,
                found.name(),
                AtFlags::empty(),
            )
            .is_ok()
        })
    }

    /// Creates anything but a directory.
    fn create(&mut self, directory: &OwnedFd, found: &mut Found) -> Result<Oversized> {
        let (attributes, name) = (found.node.attributes(), found.name().to_vec());
        let oversized = if self.is_there(directory, &name, &mut found.node)? {
            let mode = self.mode_without_acl(&mut found.node);
            let mut oversized = Oversized {
                names: Vec::new(),
                mode,
            };
            if self.keep.xattrs {
                oversized = restore::oversized(self.browser, found, mode)?;
            }
            oversized
        } else if attributes.kind == Kind::Regular {
            let draft = self.copy(directory, &mut found.node)?;
            let target = Target::Open(draft.file.as_fd());
            // The data is right, even if the file system takes no mode or owner.
            let restored = restore(self.browser, found, target, attributes.mode, self.keep);
            draft.publish(&name)?;
            restored?
        } else {
            self.make_special(directory, &name, &mut found.node)?;
            let flags = OFlags::PATH | OFlags::NOFOLLOW;
            let place = fs::openat(directory, &name[..], flags, Mode::empty())?;
            let target = Target::Special(place.as_fd());
            restore(self.browser, found, target, attributes.mode, self.keep)?
        };
        if attributes.links > 1 {
            self.linked.insert(found.node.address(), found.path.clone());
        }
        Ok(oversized)
    }

    fn make_special(&self, directory: &OwnedFd, name: &[u8], node: &mut Node) -> Result<()> {
        match kind_of(node.kind()) {
            (FileType::Symlink, _) => {
                let target = self.browser.link_target(node)?;
                ensure!(!target.is_empty(), "the link is damaged: it has no target");
                fs::symlinkat(target, directory, name)?
            }
            (FileType::BlockDevice | FileType::CharacterDevice, _) if !self.keep.privileged => {
                bail!("a device node is made only with --privileged")
            }
            (kind, device) => fs::mknodat(directory, name, kind, Mode::RUSR | Mode::WUSR, device)?,
        }
        Ok(())
    }

    /// Extracts `found` into `directory`, and returns the level to fill if it is a directory.
    fn place(
        &mut self,
        directory: &OwnedFd,
        mut found: Found,
        streams: &mut Vec<(Found, Oversized)>,
    ) -> Result<Option<Level>> {
        if found.node.kind() != Kind::Directory {
            if !self.link(directory, &found) {
                let oversized = self.create(directory, &mut found)?;
                streams.extend((!oversized.names.is_empty()).then_some((found, oversized)));
            }
            return Ok(None);
        }
        let (directory, made) = match found.name() {
            b"" => (directory.try_clone()?, self.made),
            name => enter(directory, name, UNFINISHED)?,
        };
        let origin = match found.name() {
            _ if made => Origin::New,
            b"" => Origin::Other,
            _ => Origin::of(&directory, &found.node.attributes())?,
        };
        // The directories of a pressed disc are read-only, and may still lack a file.
        if let Origin::Extracted(mode) = origin {
            Target::Open(directory.as_fd()).set_mode(mode | 0o700)?;
        }
        if !made {
            self.clear(&directory, &found.path);
        }
        Ok(Some(Level {
            directory,
            names: self.browser.list(&mut found).into_iter(),
            found,
            origin,
            streams: Vec::new(),
        }))
    }

    /// Completes a directory that has all its files. Its own streams go into the one `above`.
    fn finish(&mut self, mut level: Level, above: &mut Vec<(Found, Oversized)>) {
        self.copy_streams(&level.directory, level.streams);
        let target = if level.origin == Origin::New {
            Target::Open(level.directory.as_fd())
        } else {
            Target::Old(level.directory.as_fd())
        };
        let mut mode = level.found.node.attributes().mode;
        // The user's directory becomes neither read-only, as the root of a pressed disc often is,
        // nor more open than it was made.
        if level.found.path.is_empty() {
            let made = fs::fstat(&level.directory).map_or(0, |found| found.st_mode as u16);
            mode = (mode & made) | 0o700;
        }
        let restored = restore(self.browser, &mut level.found, target, mode, self.keep);
        let restored = restored.and_then(|oversized| {
            if let Origin::Extracted(mode) = level.origin {
                shut(&level.directory, mode, &level.found.node.attributes())?;
            }
            Ok(oversized)
        });
        match restored {
            Ok(oversized) if oversized.names.is_empty() => (),
            Ok(oversized) => above.push((level.found, oversized)),
            Err(error) => self.browser.complain(&level.found.path, &error),
        }
    }

    /// The mode that by itself lets nobody do more than `node` does.
    fn mode_without_acl(&self, node: &mut Node) -> u16 {
        let mode = node.attributes().mode;
        match node.xattr(&self.browser.volume, &Utf8, acl::ACCESS) {
            Ok(Some(value)) => acl::narrowed(mode, &value),
            Err(error) if error.kind != ErrorKind::Unsupported => acl::owner_only(mode),
            _ => mode,
        }
    }

    /// Extracts the file or tree at `path` to the same path below the target. A file that fails
    /// is reported, and does not stop the others.
    pub fn extract(&mut self, path: &[u8]) -> Result<()> {
        let found = self.browser.find(path)?;
        let mut reopened = Vec::new();
        let mut result = (self.descend(&found.path, &mut reopened))
            .and_then(|directory| self.fill(directory, found, path));
        for (directory, mode, attributes) in reopened.iter().rev() {
            result = result.and(shut(directory, *mode, attributes));
        }
        result
    }

    /// Opens the directory that `path` goes into. Those on the way that an earlier extraction has
    /// completed are made writable, and added to `reopened` with their modes.
    fn descend(
        &self,
        path: &[u8],
        reopened: &mut Vec<(OwnedFd, u16, Attributes)>,
    ) -> Result<OwnedFd> {
        let mut directory = self.top.try_clone()?;
        for end in (0..path.len()).filter(|&end| path[end] == b'/') {
            let mut above = self.browser.find(&path[..end])?;
            let mode = self.mode_without_acl(&mut above.node) & 0o777;
            let mode = Mode::from_raw_mode(mode.into()) | Mode::RWXU;
            let (below, made) = enter(&directory, above.name(), mode)?;
            directory = below;
            let attributes = above.node.attributes();
            if let (false, Origin::Extracted(mode)) = (made, Origin::of(&directory, &attributes)?) {
                Target::Open(directory.as_fd()).set_mode(mode | 0o700)?;
                reopened.push((directory.try_clone()?, mode, attributes));
            }
        }
        Ok(directory)
    }

    /// Extracts `found`, which the user has asked for as `path`, into `directory`.
    fn fill(&mut self, directory: OwnedFd, found: Found, path: &[u8]) -> Result<()> {
        let above = found.path.len() - found.name().len();
        self.clear(&directory, &found.path[..above.saturating_sub(1)]);
        let mut streams = Vec::new();
        let first = self.place(&directory, found, &mut streams);
        let mut levels = Vec::from_iter(first.with_context(|| escape(path))?);
        while let Some(mut level) = levels.pop() {
            let Some(next) = level.names.next() else {
                let above = levels.last_mut().map(|above| &mut above.streams);
                self.finish(level, above.unwrap_or(&mut streams));
                continue;
            };
            let deeper = self.browser.load(next).and_then(|found| {
                let path = found.path.clone();
                let placed = self.place(&level.directory, found, &mut level.streams);
                placed
                    .map_err(|error| self.browser.complain(&path, &error))
                    .ok()?
            });
            levels.push(level);
            levels.extend(deeper);
        }
        self.copy_streams(&directory, streams);
        Ok(())
    }
}
