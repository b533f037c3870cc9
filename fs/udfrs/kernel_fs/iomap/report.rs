// SPDX-License-Identifier: GPL-2.0

//! Telling programs where a file's data is.

use super::{mapping::Table, Operations};
use crate::{
    bindings,
    file::{File, Whence},
    inode::{Fiemap, Inode},
    to_count, to_loff,
};
use kernel::{error::to_result, prelude::*};

/// Reports a file's extents.
pub fn fiemap<T: Operations>(inode: &Inode<T>, request: Fiemap<'_>) -> Result {
    let Fiemap {
        info, start, len, ..
    } = request;
    // SAFETY: The inode is one that the table serves, and `info` is valid while the request is.
    to_result(unsafe {
        bindings::iomap_fiemap(inode.as_raw(), info, start, len, Table::<T>::TABLE)
    })
}

/// Moves a file's position, telling data from holes.
pub fn llseek<T: Operations>(file: &File<T>, offset: i64, whence: Whence) -> Result<u64> {
    let seek = match whence {
        Whence::Data => bindings::iomap_seek_data,
        Whence::Hole => bindings::iomap_seek_hole,
        _ => return file.generic_llseek(offset, whence),
    };
    let inode = file.inode().lock_shared();
    // SAFETY: The inode is one that the table serves.
    let found = to_count(unsafe { seek(inode.as_raw(), offset, Table::<T>::TABLE) })?;
    file.generic_llseek(to_loff(found), Whence::Set)
}
