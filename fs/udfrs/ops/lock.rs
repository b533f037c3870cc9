// SPDX-License-Identifier: GPL-2.0

//! Locks that reclaim may need, and so must not be entered from under.

use core::ops::{Deref, DerefMut};
use kernel::sync::{Mutex, MutexGuard};
use kernel_fs::sched::NoFs;

/// Holds a mutex, and keeps the holder's allocations from reclaiming through a file system.
pub(super) struct Guard<'a, T> {
    guard: MutexGuard<'a, T>,
    _no_fs: NoFs,
}

impl<'a, T> Guard<'a, T> {
    pub(super) fn new(mutex: &'a Mutex<T>) -> Self {
        Self {
            _no_fs: NoFs::enter(),
            guard: mutex.lock(),
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T: Unpin> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
