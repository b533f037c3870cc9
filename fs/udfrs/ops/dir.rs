// SPDX-License-Identifier: GPL-2.0

//! Open directories.

use super::{file, inode, ioctl, File, Udfrs};
use crate::volume::directory::Cursor;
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

/// The file operations of a directory.
pub(super) struct DirectoryFile;

#[vtable]
impl Operations for DirectoryFile {
    type FileSystem = Udfrs;

    fn llseek(file: &File, offset: i64, whence: Whence) -> Result<u64> {
        file.generic_llseek(offset, whence)
    }

    fn fsync(file: &File, range: Range<u64>) -> Result {
        file::fsync(file, range)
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
            let kind = (*entry.name == *b"..").then_some(Type::Directory);
            if !emitter.emit(&entry.name, volume.inode_number(entry.target.address), kind) {
                return Ok(());
            }
            emitter.set_position(position(cursor.offset()));
        }
    }
}
