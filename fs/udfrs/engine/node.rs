// SPDX-License-Identifier: GPL-2.0

//! Nodes as tasks share them. A changed node outlives its inode until a commit has written it.

use super::{
    change::{change, Cause},
    platform::Platform,
    Engine,
};
use crate::{
    format::{address::BlockAddress, error::Result},
    host::{self, lock_class, Guard, Map, Mutex},
    inode::Kind,
    namei::Node,
};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A node, and what the engine has to remember of it.
pub struct NodeState {
    /// The node.
    pub node: Node,
    /// Whether it is on the dirty list.
    listed: bool,
    /// Whether the commit that is being written has it.
    pub(super) in_commit: bool,
    /// Whether the device is known to have zeros from the end of the file to the end of that block.
    pub(super) zeros_past_end: bool,
    /// The objects that the platform's shrinker counts it for.
    pub cached_objects: u64,
    /// Whether it has been used since that shrinker last came by.
    pub used: bool,
}

impl NodeState {
    pub(super) fn new(node: Node) -> Self {
        Self {
            node,
            listed: false,
            in_commit: false,
            zeros_past_end: false,
            cached_objects: 0,
            used: false,
        }
    }
}

/// A node that its inode shares with the dirty list.
pub type Shared = host::Shared<NodeState>;

/// What an inode keeps of its node.
pub struct Handle {
    /// The address that directories know it by.
    pub address: BlockAddress,
    /// The node.
    pub shared: Shared,
    /// Changes, with the node locked, whenever a mapping of the data goes out of date.
    sequence: AtomicUsize,
}

impl Handle {
    /// Makes the handle of a new inode.
    pub fn new(shared: Shared) -> Self {
        let address = shared.lock(0).node.address();
        Self {
            address,
            shared,
            sequence: AtomicUsize::new(0),
        }
    }

    /// Locks the node, for reading it and filling its caches.
    pub fn lock(&self) -> Guard<'_, NodeState> {
        self.shared.lock(0)
    }

    /// A number that stays the same for as long as the mappings of the data hold.
    pub fn sequence(&self) -> u64 {
        self.sequence.load(Relaxed) as u64
    }

    pub(super) fn outdate_mappings(&self) {
        self.sequence.fetch_add(1, Relaxed);
    }
}

/// Returns the link count that programs see, which is 0 for a directory that has been removed.
pub fn nlink(node: &Node) -> u32 {
    match (node.kind(), node.links()) {
        (Kind::Directory, 1) => 0,
        (_, links) => links,
    }
}

/// Lets go of the node of an evicted inode: gives back its reservations, and frees it if it has no
/// name. The page cache has to be gone.
pub fn release(platform: &dyn Platform, handle: &Handle) {
    if handle.lock().node.needs_release() {
        // It fails only on a volume that will be checked before it is written again.
        let _ = change(platform, Cause::Background, |writer, nodes| {
            let mut node = nodes.lock(handle)?;
            let mut txn = writer.txn(&platform.engine().volume);
            node.unreserve_all(&mut txn)?;
            node.delete(&mut txn)
        });
    }
}

impl Engine {
    /// The node at `address`, if it is newer than the device.
    pub fn dirty_node(&self, address: BlockAddress) -> Option<Shared> {
        self.dirty.nodes.lock().get(&key(address)).cloned()
    }

    /// Reads the node at `address` from the device. That is right only if it is not dirty.
    pub fn read_node(&self, address: BlockAddress) -> Result<Shared> {
        self.volume.read_around(address);
        let node = Node::load(&self.volume, address)?;
        Ok(host::Unfilled::new()?.fill(NodeState::new(node)))
    }
}

fn key(address: BlockAddress) -> u64 {
    (u64::from(address.partition) << u32::BITS) | u64::from(address.block)
}

/// The nodes that are newer in memory than on the device. Only the holder of the writer adds any.
pub(super) struct DirtyList {
    nodes: Mutex<Map<u64, Shared>>,
    count: AtomicUsize,
}

impl DirtyList {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            nodes: Mutex::new(Map::new(), c"udfrs_dirty", lock_class!())?,
            count: AtomicUsize::new(0),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Takes the memory for adding `count` nodes.
    pub(super) fn reserve(&self, count: usize) -> Result {
        Ok(self.nodes.lock().reserve(count)?)
    }

    /// Tells whether [`Self::add`] could need memory for this node.
    pub(super) fn lacks(state: &NodeState) -> bool {
        !state.listed
    }

    /// Adds `shared`, whose `state` is locked, if it has changes. The memory has been reserved.
    pub(super) fn add(&self, shared: &Shared, state: &mut NodeState) {
        if state.listed || state.node.is_clean() {
            return;
        }
        let (mut nodes, key) = (self.nodes.lock(), key(state.node.address()));
        if nodes.get(&key).is_none() {
            self.count.fetch_add(1, Relaxed);
        }
        state.listed = nodes.insert(key, shared.clone()).is_ok();
    }

    /// Takes a node off the list, if the device has all of it.
    pub(super) fn remove_if_clean(&self, state: &mut NodeState) {
        if state.node.is_clean() {
            if (self.nodes.lock().remove(&key(state.node.address()))).is_some() {
                self.count.fetch_sub(1, Relaxed);
            }
            state.listed = false;
        }
    }

    /// Goes through the nodes in order of address, and holds no lock in between.
    pub(super) fn iter(&self) -> impl Iterator<Item = Shared> + '_ {
        let mut from = 0;
        core::iter::from_fn(move || {
            let nodes = self.nodes.lock();
            let key = nodes.ceiling(&from)?;
            from = key + 1;
            nodes.get(&key).cloned()
        })
    }
}
