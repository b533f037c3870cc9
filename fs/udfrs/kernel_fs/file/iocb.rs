// SPDX-License-Identifier: GPL-2.0

//! Reads and writes in progress.

use super::File;
use crate::{bindings, inode::Locked, to_count, to_errno, FileSystem};
use core::{cell::Cell, marker::PhantomData};
use kernel::{
    iov::{IovIterDest, IovIterSource},
    prelude::*,
};

/// A read or write of a file of `T`, `struct kiocb`.
///
/// Direct I/O takes it by value, because the request may then complete, and be freed, at any time.
///
/// # Invariants
///
/// `raw` is the argument of a `read_iter` or `write_iter` operation of `T` that runs for `'a`, and
/// has not been queued.
pub struct Iocb<'a, T: FileSystem> {
    raw: *mut bindings::kiocb,
    queued: &'a Cell<bool>,
    _file: PhantomData<&'a File<T>>,
}

impl<'a, T: FileSystem> Iocb<'a, T> {
    /// Has `operation` serve a request for `len` bytes, and returns the answer for the VFS.
    ///
    /// The VFS frees a request unless it hears that it is queued, and trusts the count. So neither
    /// is taken on the word of `operation`.
    ///
    /// # Safety
    ///
    /// `raw` must be the argument of the running `read_iter` or `write_iter` operation of `T`.
    pub(super) unsafe fn serve(
        raw: *mut bindings::kiocb,
        len: usize,
        operation: impl FnOnce(Iocb<'_, T>) -> Result<usize>,
    ) -> isize {
        let queued = Cell::new(false);
        // INVARIANT: The caller promises it.
        let result = operation(Iocb {
            raw,
            queued: &queued,
            _file: PhantomData,
        });
        match result {
            _ if queued.get() => EIOCBQUEUED.to_errno() as isize,
            Ok(count) if count <= len => count as isize,
            _ => to_errno(result.and(Err(EIO))) as isize,
        }
    }

    /// Notes that the request will be completed later.
    pub(crate) fn set_queued(&self) {
        self.queued.set(true);
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::kiocb {
        self.raw
    }

    /// Returns the file.
    pub fn file(&self) -> &'a File<T> {
        // SAFETY: The request is valid, and whoever submitted it holds the file for the call.
        unsafe { File::from_raw((*self.raw).ki_filp) }
    }

    /// Returns the offset of the next byte.
    pub fn position(&self) -> u64 {
        // SAFETY: The request is valid.
        unsafe { (*self.raw).ki_pos as u64 }
    }

    /// Returns whether it should bypass the page cache.
    pub fn is_direct(&self) -> bool {
        // SAFETY: The request is valid.
        unsafe { (*self.raw).ki_flags & bindings::IOCB_DIRECT != 0 }
    }

    /// Reads through the page cache.
    pub fn buffered_read(&mut self, to: &mut IovIterDest<'_>) -> Result<usize> {
        // SAFETY: The request and the iterator are valid.
        to_count(unsafe { bindings::filemap_read(self.raw, to.as_raw(), 0) })
    }

    /// Applies `O_APPEND` and the size limits, and returns how many bytes may be written.
    ///
    /// `limit` is the size that the file system lets a file grow to. It may have larger ones.
    pub fn check_write(
        &mut self,
        locked: &Locked<T>,
        from: &mut IovIterSource<'_>,
        limit: u64,
    ) -> Result<usize> {
        self.file().check_inode(locked)?;
        // SAFETY: The request and the iterator are valid, and the inode is locked.
        let checked = unsafe { bindings::generic_write_checks(self.raw, from.as_raw()) };
        let count: usize = to_count(checked)?;
        let room = limit.saturating_sub(self.position());
        if count as u64 <= room {
            return Ok(count);
        }
        if room == 0 {
            return Err(EFBIG);
        }
        // SAFETY: The iterator is valid.
        unsafe { bindings::iov_iter_truncate(from.as_raw(), room) };
        Ok(from.len())
    }

    /// Writes back and drops the `buffered` bytes that ended a direct write, and returns the total.
    pub fn finish_direct_fallback(
        &mut self,
        from: &mut IovIterSource<'_>,
        direct: usize,
        buffered: Result<usize>,
    ) -> Result<usize> {
        let direct = direct.try_into()?;
        let buffered = match buffered {
            // If writeback fails, `direct_write_fallback` subtracts `count` from the position.
            Ok(count) if count as u64 > self.position() => return Err(EINVAL),
            Ok(count) => count.try_into()?,
            Err(error) => error.to_errno() as isize,
        };
        // SAFETY: The request and the iterator are valid.
        to_count(unsafe {
            bindings::direct_write_fallback(self.raw, from.as_raw(), direct, buffered)
        })
    }

    /// Makes the last `count` bytes durable if the request asks for that, and returns `count`.
    pub fn sync_written(&mut self, count: usize) -> Result<usize> {
        // SAFETY: The request is valid.
        to_count(unsafe { bindings::generic_write_sync(self.raw, count.try_into()?) })
    }
}
