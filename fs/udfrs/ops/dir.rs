// SPDX-License-Identifier: GPL-2.0

//! Open directories.

use super::{inode, ioctl, log, mount::Mount, setattr, File, Udfrs};
use crate::{
    dir::{Cursor, Target},
    engine::commit,
    format::error::ErrorKind,
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_fs::{
    file::{Emitter, Operations, Whence},
    inode::Type,
};

/// Entries start at multiples of this.
const ALIGNMENT: u64 = 4;

/// Returns the position of the entry at `offset`. Position 0 is `.`, which is not recorded.
fn position(offset: u32) -> u64 {
    u64::from(offset) / ALIGNMENT + 1
}

/// Finds the types of the files in a listing. A directory's entries say only which are directories.
///
/// The others take a read of the file's entry, and those usually lie together. Where they are
/// scattered over a disc, each would cost a seek, and most types are left unknown.
struct Types<'a> {
    mount: &'a Mount,
    /// Each name adds one, and each request takes [`Self::NAMES_PER_REQUEST`].
    credit: u32,
    /// Whether every name is worth a request.
    thorough: bool,
    /// Whether no type may be left out. overlayfs finds its whiteouts by their type alone.
    exact: bool,
    /// Otherwise, nothing more is read after a read error.
    failed: bool,
}

impl<'a> Types<'a> {
    /// The names on a disc that are worth one request, and the requests that any listing is worth.
    const NAMES_PER_REQUEST: u32 = 16;
    const FIRST_REQUESTS: u32 = 2;

    fn new(mount: &'a Mount, emitter: &Emitter) -> Self {
        Self {
            mount,
            credit: Self::FIRST_REQUESTS * Self::NAMES_PER_REQUEST,
            thorough: mount.disk().block.cdrom().is_none(),
            exact: emitter.takes_all(),
            failed: false,
        }
    }

    fn of(&mut self, target: &Target) -> Result<Option<Type>> {
        self.credit = self.credit.saturating_add(1);
        if target.is_directory {
            return Ok(Some(Type::Directory));
        }
        if target.is_deleted {
            return Ok(None);
        }
        if let Some(shared) = self.mount.engine().dirty_node(target.address) {
            return Ok(Some(shared.lock(0).node.kind().into()));
        }
        let volume = self.mount.volume();
        let is_free = self.exact || (self.thorough && !self.failed);
        if !is_free && !volume.is_cached(target.address) {
            if self.failed || self.credit < Self::NAMES_PER_REQUEST {
                return Ok(None);
            }
            self.credit -= Self::NAMES_PER_REQUEST;
        }
        match volume.kind_at(target.address) {
            Ok(kind) => Ok(Some(kind.into())),
            Err(error) if self.exact && error.is_transient() => Err(log::errno(&error)),
            // Damage is reported to whoever asks for that file.
            Err(error) => {
                self.failed |= error.kind == ErrorKind::Io;
                Ok(None)
            }
        }
    }
}

/// The file operations of a directory.
pub(super) struct DirectoryFile;

#[vtable]
impl Operations for DirectoryFile {
    type FileSystem = Udfrs;

    fn llseek(file: &File, offset: i64, whence: Whence) -> Result<u64> {
        file.generic_llseek(offset, whence)
    }

    fn fsync(file: &File, _range: Range<u64>) -> Result {
        // With `lazytime`, the VFS holds times back.
        setattr::record_times(file.inode());
        Ok(commit::commit_directory(file.inode())?)
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        ioctl::ioctl(file, command, argument)
    }

    fn iterate_shared(file: &File, emitter: &Emitter) -> Result {
        let dir = file.inode();
        let mount = inode::mount(dir);
        let (volume, naming) = (mount.volume(), mount.naming());
        let start = emitter.position();
        if start == 0 {
            if !emitter.emit(b".", inode::number(dir), Some(Type::Directory)) {
                return Ok(());
            }
            emitter.set_position(position(0));
        }

        let mut cursor = Cursor::new((emitter.position() - 1).saturating_mul(ALIGNMENT));
        let mut types = Types::new(mount, emitter);
        loop {
            let next = inode::with_node(dir, |node| cursor.next(node, volume, naming));
            let entry = match next {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(()),
                // An error is passed on only by a call that has listed nothing.
                Err(_) if emitter.position() != start => return Ok(()),
                Err(error) => {
                    if !error.is_transient() {
                        emitter.set_position(position(cursor.offset()));
                    }
                    return inode::check(dir.super_block(), dir.data().origin, Err(error));
                }
            };
            emitter.set_position(position(entry.offset));
            let kind = types.of(&entry.target)?;
            if !emitter.emit(&entry.name, volume.inode_number(entry.target.address), kind) {
                return Ok(());
            }
            emitter.set_position(position(cursor.offset()));
        }
    }
}
