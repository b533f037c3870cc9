// SPDX-License-Identifier: GPL-2.0

//! Giving back large extent maps and directory indexes when memory is short.
//!
//! An open file, or a directory with one cached name, keeps its inode. So those that are large are
//! listed here, and a clock hand takes the ones that have not been used since it last came by.
//!
//! A node is locked while its directory or extents are read, and the device may need memory for
//! that. So the hand passes over a node that is locked.

use crate::engine::node::{NodeState, Shared};
use kernel::{
    new_spinlock,
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
    sync::{
        atomic::{Atomic, Relaxed},
        SpinLock,
    },
};

/// The bytes that count as one object. The shrinker weighs an object like an inode, of about this size.
pub(super) const OBJECT_BYTES: u64 = 1024;
/// Less than this stays until the inode goes.
const LEAST_OBJECTS: u64 = 8;

#[derive(Default)]
struct Clock {
    nodes: RBTree<usize, Shared>,
    /// The key of the next node to look at, or a lower one.
    hand: usize,
    /// The objects that have been asked for, and that the hand has not passed yet.
    credit: u64,
}

/// The nodes with large caches. A node is listed unless it counts for no objects.
#[pin_data]
pub(super) struct Reclaimable {
    #[pin]
    clock: SpinLock<Clock>,
    objects: Atomic<u64>,
}

impl Reclaimable {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            clock <- new_spinlock!(Clock::default()),
            objects: Atomic::new(0),
        })
    }

    pub(super) fn count(&self) -> u64 {
        self.objects.load(Relaxed)
    }

    /// Takes note that `shared`, whose `state` is locked, has been used and may have grown.
    pub(super) fn note(&self, shared: &Shared, state: &mut NodeState) {
        state.used = true;
        let objects = state.node.cached_bytes() / OBJECT_BYTES;
        self.recount(shared, state, objects);
    }

    /// Takes a node off the list, as its inode goes.
    pub(super) fn forget(&self, shared: &Shared, state: &mut NodeState) {
        self.recount(shared, state, 0);
    }

    fn recount(&self, shared: &Shared, state: &mut NodeState, objects: u64) {
        let old = state.cached_objects;
        let new = if objects < LEAST_OBJECTS { 0 } else { objects };
        match (old, new) {
            _ if old == new => return,
            (0, _) => match RBTreeNode::new(shared.key(), shared.clone(), GFP_KERNEL) {
                Ok(entry) => drop(self.clock.lock().nodes.insert(entry)),
                // Its next use tries again.
                Err(_) => return,
            },
            (_, 0) => drop(self.clock.lock().nodes.remove(&shared.key())),
            _ => (),
        }
        state.cached_objects = new;
        self.objects.add(new.wrapping_sub(old), Relaxed);
    }

    fn next(&self) -> Option<Shared> {
        let clock = self.clock.lock();
        let from = |key: usize| clock.nodes.cursor_lower_bound(&key);
        Some(from(clock.hand).or_else(|| from(0))?.current().1.clone())
    }

    /// Moves the hand past `shared`, if as many objects have been asked for as it counts for.
    fn pass(&self, shared: &Shared, objects: u64) -> bool {
        let mut clock = self.clock.lock();
        let left = clock.credit.checked_sub(objects);
        left.map(|left| (clock.credit, clock.hand) = (left, shared.key() + 1))
            .is_some()
    }

    /// Looks at `wanted` objects, and returns how many it has freed.
    pub(super) fn scan(&self, wanted: u64) -> u64 {
        {
            let mut clock = self.clock.lock();
            clock.credit = clock.credit.saturating_add(wanted).min(self.count());
        }
        let mut freed = 0;
        while let Some(shared) = self.next() {
            let Some(mut state) = shared.try_lock() else {
                if !self.pass(&shared, LEAST_OBJECTS) {
                    break;
                }
                continue;
            };
            let before = state.cached_objects;
            if !self.pass(&shared, before) {
                break;
            }
            if before != 0 && !core::mem::take(&mut state.used) {
                state.node.drop_caches();
                let objects = state.node.cached_bytes() / OBJECT_BYTES;
                self.recount(&shared, &mut state, objects);
                freed += before.saturating_sub(objects);
            }
        }
        freed
    }
}
