// SPDX-License-Identifier: GPL-2.0

//! What the engine asks of the system that it runs in. Locks and memory come from [`crate::host`].

use super::{
    node::{Handle, NodeState, Shared},
    Engine, Outcome,
};
use core::{ops::Range, time::Duration};

/// A mount.
pub trait Platform {
    /// Its engine.
    fn engine(&self) -> &Engine;

    /// Has [`end_interval`](super::commit::end_interval) called after `delay`, unless a call is due
    /// already.
    fn start_interval(&self, delay: Duration);

    /// Writes back the data of all files, and waits. The caller has no page locked.
    fn write_back_all(&self);

    /// Calls [`release`](super::node::release) for the inodes whose eviction has been put off.
    fn finish_evictions(&self) {}

    /// Takes note that a node has been used, and that its caches may have grown.
    fn node_used(&self, _shared: &Shared, _state: &mut NodeState) {}
}

/// The inode of a file, with its page cache.
pub trait File {
    /// Its mount.
    fn platform(&self) -> &dyn Platform;

    /// Its node.
    fn handle(&self) -> &Handle;

    /// The size that programs see. The node has the size to record, which a write raises only once
    /// its data has arrived.
    fn size(&self) -> u64;

    /// Writes back the dirty pages in `bytes`, and waits for them.
    fn write_and_wait(&self, bytes: Range<u64>) -> Outcome;
}

/// A file that no other task writes to or resizes, except through a mapping.
pub trait LockedFile: File {
    /// Zeroes the parts of `bytes` that have data, in the page cache.
    fn zero(&self, bytes: Range<u64>) -> Outcome;
}

/// A locked file that has no direct I/O in flight, and on which no read or page fault can start.
pub trait QuietFile: LockedFile {
    /// Sets the size, and drops the page cache past it.
    fn set_size(&self, size: u64);

    /// Waits for the reads into the page cache of `bytes` that have started already.
    fn wait_for_reads(&self, bytes: Range<u64>);

    /// Drops the page cache of `bytes`.
    fn drop_cache(&self, bytes: Range<u64>);
}
