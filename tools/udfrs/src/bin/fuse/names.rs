// SPDX-License-Identifier: GPL-2.0

//! Listing directories, and changing the names in them. The VFS has checked what it can.

use crate::{
    attributes::{file_type, Shown},
    errno::Answer,
    server::Server,
};
use fuser::{Errno, FileAttr, FileType, INodeNo, Mode, Owner, RenameFlags};
use rustix::mount::MountFlags;
use udfrs::{acl, store};
use udfrs_core::{
    dir::{Cursor, Listed, Target},
    engine::platform::Platform,
    inode::Kind,
    mount::{self, File},
    namei::NewFile,
    xattr::Xattr,
};

/// Entries start at multiples of this.
const ALIGNMENT: u64 = 4;
const SYNCS_NAMES: MountFlags = MountFlags::SYNCHRONOUS.union(MountFlags::DIRSYNC);

/// What a program wants of a new file.
pub struct Wanted<'a> {
    pub kind: Kind,
    pub mode: Mode,
    pub umask: Mode,
    pub owner: Owner,
    /// That of a symbolic link, and otherwise empty.
    pub target: &'a [u8],
}

/// A name in a listing.
pub struct Entry<'a> {
    pub name: &'a [u8],
    pub number: INodeNo,
    pub kind: FileType,
    /// The position of the next. Position 0 is `.`, which is not recorded.
    pub next: u64,
    /// Its attributes, with which the kernel comes to know the inode.
    pub attributes: Option<FileAttr>,
}

impl Server {
    pub fn lookup(&mut self, parent: INodeNo, name: &[u8]) -> Answer<Option<FileAttr>> {
        let found = self.file(parent)?.lookup(name)?;
        found.map(|file| self.introduce(&file, None)).transpose()
    }

    /// Makes a file, with a `name` or without.
    pub fn create(
        &mut self,
        parent: INodeNo,
        name: Option<&[u8]>,
        wanted: Wanted<'_>,
    ) -> Answer<FileAttr> {
        let (directory, settings) = (self.file(parent)?, self.options.core.settings);
        let (kind, group) = (wanted.kind, self.shown(parent)?.inherited_group());
        if !kind.is_recordable() {
            return Err(Errno::EINVAL.into());
        }
        let mut mode = wanted.mode;
        if kind == Kind::Directory && group.is_some() {
            mode |= Mode::S_ISGID;
        }
        let mut default = None;
        if kind != Kind::Symlink && self.mount.volume().has_streams() {
            default = self.recorded_xattr(&directory, acl::DEFAULT)?;
        }
        let (mode, access) = match &default {
            Some(default) => acl::inherit(default, mode.bits()),
            None => (mode.difference(wanted.umask).bits(), None),
        };
        let xattrs = [
            (
                acl::DEFAULT,
                default.as_deref().filter(|_| kind == Kind::Directory),
            ),
            (acl::ACCESS, access.as_deref()),
        ];
        let xattrs: Vec<_> = (xattrs.into_iter())
            .filter_map(|(name, value)| {
                Some(Xattr {
                    name,
                    value: value?,
                })
            })
            .collect();
        let plain = (mode, wanted.owner.uid, group.unwrap_or(wanted.owner.gid));
        let (mode, uid, gid) = settings.for_new_file(kind, plain);
        let new = NewFile {
            kind,
            mode,
            uid: settings.uid.recorded(uid),
            gid: settings.gid.recorded(gid),
            now: store::now(),
            target: wanted.target,
            xattrs: &xattrs,
        };
        let file = match name {
            Some(name) => directory.create(name, &new)?,
            None => self.mount.create_unnamed(&new)?,
        };
        self.sync_if(SYNCS_NAMES);
        self.introduce(&file, Some(Shown { mode, uid, gid }))
    }

    pub fn link(&mut self, number: INodeNo, parent: INodeNo, name: &[u8]) -> Answer<FileAttr> {
        let file = self.file(number)?;
        self.file(parent)?.link(name, &file)?;
        self.sync_if(SYNCS_NAMES);
        self.introduce(&file, None)
    }

    pub fn unlink(&mut self, parent: INodeNo, name: &[u8]) -> Answer {
        let directory = self.file(parent)?;
        let file = directory.lookup(name)?.ok_or(Errno::ENOENT)?;
        directory.unlink(name, &file)?;
        self.note_links(&file);
        self.sync_if(SYNCS_NAMES);
        Ok(())
    }

    /// Returns the directories whose `..` has changed.
    pub fn rename(
        &mut self,
        (from, old): (INodeNo, &[u8]),
        (to, new): (INodeNo, &[u8]),
        flags: RenameFlags,
    ) -> Answer<Vec<INodeNo>> {
        if flags.contains(RenameFlags::RENAME_WHITEOUT) {
            return Err(Errno::EINVAL.into());
        }
        let (from, to) = (self.file(from)?, self.file(to)?);
        let (file, other) = (from.lookup(old)?.ok_or(Errno::ENOENT)?, to.lookup(new)?);
        other.iter().try_for_each(File::check_changeable)?;
        let target = match &other {
            None => mount::Target::Vacant,
            Some(other) if flags.contains(RenameFlags::RENAME_EXCHANGE) => {
                mount::Target::Exchange(other)
            }
            Some(other) => mount::Target::Replace(other),
        };
        file.rename((&from, old), (&to, new), target)?;
        other.iter().for_each(|other| self.note_links(other));
        self.sync_if(SYNCS_NAMES);
        let has_moved = |file: &&File| {
            from.address() != to.address()
                && file.with_node(|_, node| node.kind() == Kind::Directory)
        };
        let moved = other.iter().chain([&file]).filter(has_moved);
        Ok(moved.map(|file| self.number(file)).collect())
    }

    /// FUSE has no word for an unknown type. Damage is reported to whoever asks for that file.
    fn type_of(&self, target: &Target) -> FileType {
        let kind = match self.mount.engine().dirty_node(target.address) {
            _ if target.is_directory => Ok(Kind::Directory),
            Some(shared) => Ok(shared.lock(0).node.kind()),
            None => self.mount.volume().kind_at(target.address),
        };
        kind.map_or(FileType::RegularFile, file_type)
    }

    /// Opens a file for a listing, if a lookup would give the same and no damage can show.
    fn preview(&self, directory: &File, listed: &Listed) -> Option<File> {
        let naming = self.mount.naming;
        let found = directory.with_node(|volume, node| node.lookup(volume, naming, &listed.name));
        // A damaged directory may have a name twice.
        let is_same = found == Ok(Some(listed.target)) && &*listed.name != b"..";
        let is_live = !(listed.target.is_deleted || directory.is_deleted());
        let file = (is_same && is_live)
            .then(|| self.mount.open(listed.target.address))?
            .ok();
        file.filter(|file| file.with_node(|_, node| node.kind() != Kind::Symlink))
    }

    /// Gives `add` the names of a directory from `position` on, until it says that it is full.
    pub fn list(
        &mut self,
        number: INodeNo,
        position: u64,
        with_attributes: bool,
        add: &mut dyn FnMut(&Entry<'_>) -> bool,
    ) -> Answer {
        let (directory, mount) = (self.file(number)?, self.mount.clone());
        let number_of = |address| INodeNo(mount.volume().inode_number(address));
        let mut has_listed = position == 0;
        if position == 0 {
            self.note_access(&directory);
            add(&Entry {
                name: b".",
                number: number_of(directory.address()),
                kind: FileType::Directory,
                next: 1,
                attributes: None,
            });
        }
        let mut cursor = Cursor::new(position.saturating_sub(1).saturating_mul(ALIGNMENT));
        loop {
            let next = directory.read_node(|volume, node| cursor.next(node, volume, mount.naming));
            let listed = match next {
                Ok(Some(listed)) => listed,
                // An error is passed on only by a call that has listed nothing.
                Err(error) if !has_listed => return Err(error.into()),
                Ok(None) | Err(_) => return Ok(()),
            };
            let target = listed.target;
            let file = with_attributes.then(|| self.preview(&directory, &listed));
            let attributes = (file.flatten()).and_then(|file| self.introduce(&file, None).ok());
            let is_full = add(&Entry {
                name: &listed.name,
                number: number_of(target.address),
                kind: attributes.map_or_else(|| self.type_of(&target), |found| found.kind),
                next: u64::from(cursor.offset()) / ALIGNMENT + 1,
                attributes,
            });
            if is_full {
                attributes.inspect(|unheard| self.forget(unheard.ino, 1));
                return Ok(());
            }
            has_listed = true;
        }
    }
}
