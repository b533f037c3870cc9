// SPDX-License-Identifier: GPL-2.0

//! The core's nodes, which outlive their inodes until a commit has written them.

use super::{lock::Guard, reclaim::Listing};
use crate::{format::address::BlockAddress, host::Box, volume::node::Node};
use core::mem::MaybeUninit;
use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    static_lock_class,
    sync::{Arc, Mutex, UniqueArc},
};
use kernel_fs::sync::{NestedGuard, NestedMutex};

/// A node, and what the kernel has to remember of it.
pub(super) struct State {
    pub(super) node: Box<Node>,
    /// Whether it is among the [`Unsettled`].
    listed: bool,
    /// Whether the commit that is being written has it.
    pub(super) in_commit: bool,
    /// Whether its last block is known to hold zeros on the device, past the end of the file.
    pub(super) clean_tail: bool,
    pub(super) listing: Listing,
}

/// A node that its inode shares with the [`Unsettled`].
#[derive(Clone)]
pub(super) struct Shared(Arc<NestedMutex<State>>);

/// The memory for a [`Shared`].
pub(super) struct Room(UniqueArc<MaybeUninit<NestedMutex<State>>>);

impl Room {
    pub(super) fn new() -> Result<Self, AllocError> {
        UniqueArc::new_uninit(GFP_KERNEL).map(Self)
    }

    pub(super) fn fill(self, node: Box<Node>) -> Shared {
        let state = State {
            node,
            listed: false,
            in_commit: false,
            clean_tail: false,
            listing: Listing::default(),
        };
        let mutex = NestedMutex::new(state, c"udfrs_node", static_lock_class!());
        let Ok(mutex) = self.0.pin_init_with(mutex);
        Shared(mutex.into())
    }
}

impl Shared {
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// A number that no other node has, as long as this one exists.
    pub(super) fn key(&self) -> usize {
        core::ptr::from_ref(&*self.0).addr()
    }

    /// Locks it. Only the holder of the ledger may lock several, and `depth` counts the others.
    pub(super) fn lock(&self, depth: u32) -> Guard<NestedGuard<'_, State>> {
        Guard::new(|| self.0.lock(depth))
    }

    /// Locks it, unless that would mean waiting. Its holder may be waiting for the device.
    pub(super) fn try_lock(&self) -> Option<Guard<NestedGuard<'_, State>>> {
        Guard::try_new(|| self.0.try_lock())
    }
}

/// The memory that lists one node among the [`Unsettled`].
pub(super) struct Ticket(RBTreeNodeReservation<BlockAddress, Shared>);

impl Ticket {
    pub(super) fn new() -> Result<Self> {
        RBTreeNodeReservation::new(GFP_KERNEL).map(Self)
    }

    /// Allocates a ticket, unless the node is listed already.
    pub(super) fn unless_listed(state: &State) -> Result<Option<Self>> {
        (!state.listed).then(Self::new).transpose()
    }
}

#[derive(Default)]
struct List {
    nodes: RBTree<BlockAddress, Shared>,
    count: usize,
}

/// The nodes that are newer in memory than on the device.
#[pin_data]
pub(super) struct Unsettled {
    #[pin]
    list: Mutex<List>,
}

impl Unsettled {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            list <- new_mutex!(List::default()),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.list.lock().count
    }

    pub(super) fn get(&self, address: BlockAddress) -> Option<Shared> {
        self.list.lock().nodes.get(&address).cloned()
    }

    /// Lists `shared`, whose `state` is locked, if it has changes.
    pub(super) fn keep(&self, shared: &Shared, state: &mut State, ticket: Ticket) {
        if !state.node.is_settled() {
            let entry = ticket.0.into_node(state.node.address(), shared.clone());
            let mut list = self.list.lock();
            list.count += usize::from(list.nodes.insert(entry).is_none());
            state.listed = true;
        }
    }

    /// Takes a node off the list, if the device has all of it.
    pub(super) fn release(&self, state: &mut State) {
        if state.node.is_settled() {
            let mut list = self.list.lock();
            list.count -= usize::from(list.nodes.remove(&state.node.address()).is_some());
            state.listed = false;
        }
    }

    /// Goes through the nodes in order of address, holding no lock in between.
    pub(super) fn iter(&self) -> impl Iterator<Item = Shared> + '_ {
        let mut last = None;
        core::iter::from_fn(move || {
            let list = self.list.lock();
            let cursor = list.nodes.cursor_lower_bound(&last.unwrap_or_default())?;
            let (&address, shared) = match cursor.current() {
                (&address, _) if Some(address) == last => cursor.peek_next()?,
                entry => entry,
            };
            last = Some(address);
            Some(shared.clone())
        })
    }
}
