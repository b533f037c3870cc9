// SPDX-License-Identifier: GPL-2.0

//! Holding a lock that writeback needs, so that reclaim must not enter the file system from under it.

use core::ops::{Deref, DerefMut};
use kernel_fs::sched::NoFs;

/// Holds a lock, and keeps the holder's allocations from reclaiming through a file system.
pub(super) struct Guard<G> {
    guard: G,
    _no_fs: NoFs,
}

impl<G> Guard<G> {
    pub(super) fn new(lock: impl FnOnce() -> G) -> Self {
        Self {
            _no_fs: NoFs::enter(),
            guard: lock(),
        }
    }

    pub(super) fn try_new(try_lock: impl FnOnce() -> Option<G>) -> Option<Self> {
        Some(Self {
            _no_fs: NoFs::enter(),
            guard: try_lock()?,
        })
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}
