// SPDX-License-Identifier: GPL-2.0

//! Open files and directories.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

mod ahead;
mod dir;
mod iocb;
mod operations;

use crate::{
    bindings,
    inode::{Inode, Locked},
    to_count, to_loff, FileSystem,
};
use core::{marker::PhantomData, ops::Range};
use kernel::{error::to_result, prelude::*, types::Opaque};

pub use dir::Emitter;
pub use iocb::Iocb;
pub(crate) use operations::Table;
pub use operations::{Area, Fallocate, Operations, Whence};

/// An open regular file or directory of `T`.
///
/// # Invariants
///
/// The file is valid, and its inode satisfies the invariants of [`Inode<T>`].
#[repr(transparent)]
pub struct File<T: FileSystem>(Opaque<bindings::file>, PhantomData<T>);

impl<T: FileSystem> File<T> {
    /// Borrows a file.
    ///
    /// # Safety
    ///
    /// `file` must satisfy the invariants for all of `'a`.
    pub(crate) unsafe fn from_raw<'a>(file: *mut bindings::file) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*file.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::file {
        self.0.get()
    }

    /// Returns the inode.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants. The file holds a reference to its inode.
        unsafe { Inode::from_raw((*self.as_raw()).f_inode) }
    }

    /// Fails with [`EINVAL`] unless `locked` is this file's inode.
    pub(crate) fn check_inode(&self, locked: &Inode<T>) -> Result {
        core::ptr::eq(self.inode(), locked)
            .then_some(())
            .ok_or(EINVAL)
    }

    /// Returns whether the current task may read the inode.
    pub fn may_read(&self) -> bool {
        // SAFETY: The file is valid.
        unsafe { bindings::file_permission(self.as_raw(), bindings::MAY_READ as c_int) == 0 }
    }

    /// Updates the access time, if the mount options call for it.
    pub fn accessed(&self) {
        // SAFETY: The file is valid.
        unsafe { bindings::file_accessed(self.as_raw()) };
    }

    /// Updates the times and drops the set-ID bits, as before any change to the contents.
    pub fn modified(&self, locked: &Locked<T>) -> Result {
        self.check_inode(locked)?;
        // SAFETY: The file is valid, and its inode is locked.
        to_result(unsafe { bindings::file_modified(self.as_raw()) })
    }

    /// Writes back `range`, and reports any writeback error that this file has not yet seen.
    pub fn write_and_wait(&self, range: Range<u64>) -> Result {
        let (first, last) = (to_loff(range.start), to_loff(range.end.saturating_sub(1)));
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_write_and_wait_range(self.as_raw(), first, last) })
    }

    /// Keeps the mount writable and unfrozen, for a change that does not come through write(2).
    pub fn want_write(&self) -> Result<WriteAccess<'_, T>> {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::mnt_want_write_file(self.as_raw()) })?;
        // INVARIANT: Access was just granted.
        Ok(WriteAccess(self))
    }

    /// Moves the position, treating the whole file as data.
    pub fn generic_llseek(&self, offset: i64, whence: Whence) -> Result<u64> {
        // SAFETY: The file is valid.
        to_count(unsafe { bindings::generic_file_llseek(self.as_raw(), offset, whence as c_int) })
    }
}

/// Write access to a file's mount.
///
/// # Invariants
///
/// This value owns one successful `mnt_want_write_file`.
#[must_use]
pub struct WriteAccess<'a, T: FileSystem>(&'a File<T>);

impl<T: FileSystem> Drop for WriteAccess<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::mnt_drop_write_file(self.0.as_raw()) };
    }
}
