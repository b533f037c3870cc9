// SPDX-License-Identifier: GPL-2.0

//! An inode's locks, and what they allow.

use super::Inode;
use crate::{bindings, to_loff, FileSystem};
use core::ops::{Deref, Range};
use kernel::{error::to_result, page::PAGE_SHIFT, prelude::*};

/// An inode whose `i_rwsem` is held exclusively.
///
/// # Invariants
///
/// The current task holds the lock.
#[repr(transparent)]
pub struct Locked<T: FileSystem>(Inode<T>);

impl<T: FileSystem> Locked<T> {
    /// Borrows a locked inode.
    ///
    /// # Safety
    ///
    /// For all of `'a`, `inode` must satisfy the invariants of this type and of [`Inode`].
    pub(crate) unsafe fn from_raw<'a>(inode: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*inode.cast() }
    }

    /// Sets the link count.
    pub fn set_nlink(&self, nlink: u32) {
        // SAFETY: The inode is valid and locked.
        unsafe { bindings::set_nlink(self.as_raw(), nlink) };
    }

    /// Checks that the current task may give it this size.
    pub fn check_size(&self, size: u64) -> Result {
        // SAFETY: The inode is valid and locked.
        to_result(unsafe { bindings::inode_newsize_ok(self.as_raw(), to_loff(size)) })
    }

    /// Waits for direct I/O in flight. No more can start while the lock is held.
    pub fn wait_for_direct_io(&self) {
        // SAFETY: The inode is valid and locked.
        unsafe { bindings::inode_dio_wait(self.as_raw()) };
    }

    /// Keeps page faults and reads from filling the page cache.
    pub fn lock_invalidate(&self) -> InvalidateGuard<'_, T> {
        // SAFETY: The mapping is valid.
        unsafe { bindings::filemap_invalidate_lock(self.mapping()) };
        // INVARIANT: We just took the lock.
        InvalidateGuard(self)
    }
}

impl<T: FileSystem> Deref for Locked<T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        &self.0
    }
}

impl<T: FileSystem> Inode<T> {
    /// Takes `i_rwsem` exclusively.
    pub fn lock(&self) -> Guard<'_, T> {
        // SAFETY: The inode is valid, and stays locked until the guard is dropped.
        unsafe {
            bindings::inode_lock(self.as_raw());
            Guard(Locked::from_raw(self.as_raw()))
        }
    }

    /// Takes `i_rwsem` shared.
    pub fn lock_shared(&self) -> SharedGuard<'_, T> {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_lock_shared(self.as_raw()) };
        // INVARIANT: We just took the lock.
        SharedGuard(self)
    }
}

/// Releases an exclusive `i_rwsem` when dropped.
#[must_use]
pub struct Guard<'a, T: FileSystem>(&'a Locked<T>);

impl<T: FileSystem> Deref for Guard<'_, T> {
    type Target = Locked<T>;

    fn deref(&self) -> &Locked<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: `Inode::lock` took the lock for this guard.
        unsafe { bindings::inode_unlock(self.as_raw()) };
    }
}

/// Releases a shared `i_rwsem` when dropped.
///
/// # Invariants
///
/// This value owns a share of the lock.
#[must_use]
pub struct SharedGuard<'a, T: FileSystem>(&'a Inode<T>);

impl<T: FileSystem> Deref for SharedGuard<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for SharedGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own a share of the lock.
        unsafe { bindings::inode_unlock_shared(self.as_raw()) };
    }
}

/// Releases the invalidate lock of a locked inode when dropped.
///
/// # Invariants
///
/// This value owns the invalidate lock, exclusively.
#[must_use]
pub struct InvalidateGuard<'a, T: FileSystem>(&'a Locked<T>);

impl<T: FileSystem> InvalidateGuard<'_, T> {
    /// Sets the size, and drops the page cache beyond it.
    pub fn set_size(&self, size: u64) {
        // SAFETY: The inode is valid, and both locks are held.
        unsafe { bindings::truncate_setsize(self.as_raw(), to_loff(size)) };
    }

    /// Waits for the reads into the page cache of `range`. No more can start under these locks.
    pub fn wait_for_reads(&self, range: Range<u64>) {
        if !range.is_empty() {
            let page = |offset: u64| (offset >> PAGE_SHIFT) as c_ulong;
            let (first, last) = (page(range.start), page(range.end - 1));
            // SAFETY: The mapping is valid.
            unsafe { bindings::filemap_wait_unlocked(self.mapping(), first, last) };
        }
    }

    /// Drops the page cache in `range`, zeroing what it covers of the folios at its ends.
    pub fn truncate_page_cache(&self, range: Range<u64>) {
        if !range.is_empty() {
            let (first, last) = (to_loff(range.start), to_loff(range.end - 1));
            // SAFETY: The inode is valid, and both locks are held.
            unsafe { bindings::truncate_pagecache_range(self.as_raw(), first, last) };
        }
    }
}

impl<T: FileSystem> Deref for InvalidateGuard<'_, T> {
    type Target = Locked<T>;

    fn deref(&self) -> &Locked<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for InvalidateGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own the lock.
        unsafe { bindings::filemap_invalidate_unlock(self.mapping()) };
    }
}
