// SPDX-License-Identifier: GPL-2.0

//! A cache for file entries, and the blocks of directories among them.
//!
//! UDF gives each entry a block, and most of that is zeros. So blocks are kept here without the
//! zeros at their end: an entry then takes a sixth of the memory of a buffer, and no page.
//!
//! # Invariants
//!
//! - Every write of a descriptor passes by, and replaces or removes the block here.
//! - What was read while a write was under way never enters.
//! - Nothing waits for memory under the lock, so reclaim may take that.
//! - No cgroup is charged, since only global reclaim shrinks it.

use crate::format::tag::id;
use kernel::{
    alloc::flags::GFP_NOWAIT,
    new_spinlock,
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
    sync::SpinLock,
};

/// About what a block takes besides its bytes.
const OVERHEAD: u64 = 96;

/// `block` without most of the zeros at its end.
fn trimmed(block: &[u8]) -> &[u8] {
    const STEP: usize = 32;
    let is_used = |part: &[u8]| {
        let words = part.chunks_exact(8).flat_map(<[u8; 8]>::try_from);
        words.fold(0, |all, word| all | u64::from_ne_bytes(word)) != 0
    };
    let last = block.chunks_exact(STEP).rposition(is_used);
    &block[..last.map_or(0, |last| (last + 1) * STEP)]
}

fn tag_id(block: &[u8]) -> u16 {
    block.first_chunk().map_or(0, |&id| u16::from_le_bytes(id))
}

/// Tells whether `block` is worth keeping here.
fn is_kept(block: &[u8]) -> bool {
    [id::FILE_ENTRY, id::EXTENDED_FILE_ENTRY, id::FILE_IDENTIFIER].contains(&tag_id(block))
}

type Blocks = RBTree<u64, KVec<u8>>;

#[derive(Default)]
struct State {
    /// By offset on the device. Reclaim empties the old, and then the young take their place.
    young: Blocks,
    old: Blocks,
    bytes: u64,
    /// How many writes have begun, and how many have ended.
    begun: u64,
    ended: u64,
}

impl State {
    fn get(&self, offset: u64) -> Option<&KVec<u8>> {
        self.young.get(&offset).or_else(|| self.old.get(&offset))
    }

    fn remove(&mut self, offset: u64) {
        if let Some(bytes) = (self.young.remove(&offset)).or_else(|| self.old.remove(&offset)) {
            self.bytes -= bytes.len() as u64 + OVERHEAD;
        }
    }

    /// Adds a block that it lacks. When memory is short, the device's cache has to do.
    fn insert(&mut self, offset: u64, block: &[u8]) -> Result {
        let mut bytes = KVec::new();
        kernel_fs::vec::extend_from_slice(&mut bytes, trimmed(block), GFP_NOWAIT)?;
        let size = bytes.len() as u64 + OVERHEAD;
        self.young
            .insert(RBTreeNode::new(offset, bytes, GFP_NOWAIT)?);
        self.bytes += size;
        Ok(())
    }

    fn remove_oldest(&mut self) -> Option<()> {
        if self.old.is_empty() {
            self.old = core::mem::take(&mut self.young);
        }
        let offset = *self.old.keys().next()?;
        self.remove(offset);
        Some(())
    }
}

/// Proves that no write was under way at some moment.
#[derive(Clone, Copy)]
pub(super) struct Quiet(u64);

/// The cache.
#[pin_data]
pub(super) struct Entries {
    #[pin]
    state: SpinLock<State>,
}

impl Entries {
    pub(super) fn new() -> Result<Pin<KBox<Self>>> {
        let entries = pin_init!(Self { state <- new_spinlock!(State::default()) });
        KBox::pin_init(entries, GFP_KERNEL)
    }

    pub(super) fn has(&self, offset: u64) -> bool {
        self.state.lock().get(offset).is_some()
    }

    /// Fills `block` with the one at `offset`, and tells whether that was here.
    pub(super) fn read(&self, offset: u64, block: &mut [u8]) -> bool {
        let state = self.state.lock();
        let Some(bytes) = state.get(offset).filter(|bytes| bytes.len() <= block.len()) else {
            return false;
        };
        let (used, rest) = block.split_at_mut(bytes.len());
        used.copy_from_slice(bytes);
        rest.fill(0);
        true
    }

    /// Has to precede the read of blocks for [`Self::add`].
    pub(super) fn quiet(&self) -> Option<Quiet> {
        let state = self.state.lock();
        (state.begun == state.ended).then_some(Quiet(state.begun))
    }

    /// Tells whether no write has begun `since` then.
    pub(super) fn is_still_quiet(&self, since: Quiet) -> bool {
        self.state.lock().begun == since.0
    }

    /// Offers a block that has been read, and tells whether it is here now.
    pub(super) fn add(&self, since: Quiet, offset: u64, block: &[u8]) -> bool {
        if !is_kept(block) && !trimmed(block).is_empty() {
            return false;
        }
        let mut state = self.state.lock();
        state.get(offset).is_some()
            || (state.begun == since.0 && state.insert(offset, block).is_ok())
    }

    /// Runs `write`, which shows each block to [`Self::replace`] before the device gets it.
    pub(super) fn while_writing(&self, write: impl FnOnce() -> Result) -> Result {
        self.state.lock().begun += 1;
        let result = write();
        if result.is_err() {
            // Only the device knows which of the blocks it has now.
            self.shrink(u64::MAX);
        }
        self.state.lock().ended += 1;
        result
    }

    /// Takes note that `block` is written to `offset`, and tells whether it is here now.
    pub(super) fn replace(&self, offset: u64, block: &[u8]) -> bool {
        let mut state = self.state.lock();
        state.remove(offset);
        is_kept(block) && state.insert(offset, block).is_ok()
    }

    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    /// Frees about so many bytes, and returns how many that was.
    pub(super) fn shrink(&self, wanted: u64) -> u64 {
        let mut freed = 0;
        while freed < wanted {
            let mut state = self.state.lock();
            let before = state.bytes;
            if state.remove_oldest().is_none() {
                break;
            }
            freed += before - state.bytes;
        }
        freed
    }
}
