// SPDX-License-Identifier: GPL-2.0

//! The files and directories that an extraction makes, and those that an earlier one has left.
//!
//! A file is written under a name of its own, and gets its real one only when it is whole.

use anyhow::Result;
use rustix::{
    fs::{self, AtFlags, Dir, Mode, OFlags, RenameFlags, Stat},
    io::Errno,
    process::{self, Pid},
};
use std::{
    fs::File,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::fs::MetadataExt,
    },
};
use udfrs_core::inode::Attributes;

/// The name of a file that is not yet whole is this, and the ID of the process.
const DRAFT: &str = ".udfrs-extract-";

/// The mode of a directory that is being filled. The sticky bit does nothing where only the owner
/// can write, and tells a later extraction that the directory is still to be completed.
pub(super) const UNFINISHED: Mode = Mode::RWXU.union(Mode::SVTX);

/// A new file that only its owner can use. It is removed unless it gets a name.
pub(super) struct Draft<'a> {
    pub(super) file: File,
    directory: BorrowedFd<'a>,
    name: Option<String>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(directory: &'a OwnedFd) -> Result<Self> {
        let (flags, mode) = (
            OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
            Mode::RUSR | Mode::WUSR,
        );
        let name = format!("{DRAFT}{}", std::process::id());
        Ok(Self {
            file: fs::openat(directory, &name, flags, mode)?.into(),
            directory: directory.as_fd(),
            name: Some(name),
        })
    }

    /// Gives it this `name`, unless something has that.
    pub(super) fn publish(mut self, name: &[u8]) -> Result<()> {
        let (directory, own) = (self.directory, self.name.as_deref().unwrap_or_default());
        rename(directory, own, directory, name)?;
        self.name = None;
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = fs::unlinkat(self.directory, name, AtFlags::empty());
        }
    }
}

/// Removes the drafts that extractions have left in `directory` when they were killed.
pub(super) fn remove_drafts(directory: &OwnedFd) {
    for entry in Dir::read_from(directory).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let id = name.to_str().ok().and_then(|name| name.strip_prefix(DRAFT));
        let id = id.and_then(|id| Pid::from_raw(id.parse::<u32>().ok()?.try_into().ok()?));
        let is_gone =
            |id| id == process::getpid() || process::test_kill_process(id) == Err(Errno::SRCH);
        if id.is_some_and(is_gone) {
            let _ = fs::unlinkat(directory, name, AtFlags::empty());
        }
    }
}

/// Moves a file to `name` in the directory `to`, unless something has that name.
pub(crate) fn rename(
    from: BorrowedFd<'_>,
    old: &str,
    to: BorrowedFd<'_>,
    name: &[u8],
) -> Result<(), Errno> {
    match fs::renameat_with(from, old, to, name, RenameFlags::NOREPLACE) {
        // NFS and many file systems under FUSE do not take the flag.
        Err(Errno::INVAL) => match existing(to, name)? {
            None => fs::renameat(from, old, to, name),
            Some(_) => Err(Errno::EXIST),
        },
        renamed => renamed,
    }
}

/// What has this `name`, if anything.
pub(crate) fn existing(directory: impl AsFd, name: &[u8]) -> Result<Option<Stat>, Errno> {
    match fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        found => found.map(Some),
    }
}

/// Opens the directory `name`, and tells whether it had to be made.
pub(crate) fn enter(parent: &OwnedFd, name: &[u8], mode: Mode) -> Result<(OwnedFd, bool), Errno> {
    let made = match fs::mkdirat(parent, name, mode) {
        Err(Errno::EXIST) => false,
        made => made.map(|()| true)?,
    };
    Ok((open_directory(parent, name)?, made))
}

/// Opens the directory `name`, unless that is a symbolic link.
pub(crate) fn open_directory(parent: &OwnedFd, name: &[u8]) -> Result<OwnedFd, Errno> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW;
    fs::openat(parent, name, flags, Mode::empty())
}

/// Where a directory that is being filled has come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// This extraction has made it, or one that was interrupted.
    New,
    /// An earlier extraction has completed it, and left it with this mode.
    Extracted(u16),
    /// It is the user's.
    Other,
}

impl Origin {
    /// Judges a `directory` that was there before, against its original on the volume.
    pub(super) fn of(directory: &OwnedFd, original: &Attributes) -> Result<Self> {
        let found = File::from(directory.try_clone()?).metadata()?;
        let mode = (found.mode() & 0o7777) as u16;
        let is_own = found.uid() == process::geteuid().as_raw();
        let is_copy =
            mode & 0o777 == original.mode & 0o777 && found.mtime() == original.modified.seconds;
        Ok(match Mode::from_raw_mode(mode.into()) - Mode::SGID {
            _ if is_own && is_copy => Self::Extracted(mode),
            UNFINISHED if is_own => Self::New,
            _ => Self::Other,
        })
    }
}
