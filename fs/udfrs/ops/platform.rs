// SPDX-License-Identifier: GPL-2.0

//! The VFS and the page cache, as the engine sees them.

use super::{evict, log, Inode, InvalidateGuard, Locked, SuperBlock};
use crate::engine::{
    node::{Handle, NodeState, Shared},
    platform::{File, LockedFile, Platform, QuietFile},
    Engine, Outcome,
};
use core::{ops::Range, time::Duration};
use kernel_fs::iomap;

impl Platform for SuperBlock {
    fn engine(&self) -> &Engine {
        self.data().engine()
    }

    fn start_interval(&self, delay: Duration) {
        self.queue_delayed_work(delay.as_secs() as u32 * 1000);
    }

    fn write_back_all(&self) {
        self.try_sync_inodes();
    }

    fn finish_evictions(&self) {
        evict::finish_deferred(self);
    }

    fn node_used(&self, shared: &Shared, state: &mut NodeState) {
        self.data().reclaimable.note(shared, state);
    }
}

/// An inode, with or without its locks.
trait AsInode {
    fn as_inode(&self) -> &Inode;
}

impl AsInode for Inode {
    fn as_inode(&self) -> &Inode {
        self
    }
}

impl AsInode for Locked {
    fn as_inode(&self) -> &Inode {
        self
    }
}

impl AsInode for Quiet<'_> {
    fn as_inode(&self) -> &Inode {
        &self.0
    }
}

impl<T: AsInode> File for T {
    fn platform(&self) -> &dyn Platform {
        self.as_inode().super_block()
    }

    fn handle(&self) -> &Handle {
        self.as_inode().data()
    }

    fn size(&self) -> u64 {
        self.as_inode().size()
    }

    fn write_and_wait(&self, bytes: Range<u64>) -> Outcome {
        self.as_inode().write_and_wait(bytes).map_err(log::failure)
    }
}

impl LockedFile for Locked {
    fn zero(&self, bytes: Range<u64>) -> Outcome {
        iomap::zero_range(self, bytes).map_err(log::failure)
    }
}

/// An inode with both of its locks, and no direct I/O in flight.
pub(super) struct Quiet<'a>(InvalidateGuard<'a>);

impl<'a> Quiet<'a> {
    pub(super) fn new(inode: &'a Locked) -> Self {
        inode.wait_for_direct_io();
        Self(inode.lock_invalidate())
    }
}

impl LockedFile for Quiet<'_> {
    fn zero(&self, bytes: Range<u64>) -> Outcome {
        self.0.zero(bytes)
    }
}

impl QuietFile for Quiet<'_> {
    fn set_size(&self, size: u64) {
        self.0.set_size(size);
    }

    fn wait_for_reads(&self, bytes: Range<u64>) {
        self.0.wait_for_reads(bytes);
    }

    fn drop_cache(&self, bytes: Range<u64>) {
        self.0.truncate_page_cache(bytes);
    }
}
