// SPDX-License-Identifier: GPL-2.0

//! The map from the blocks of a file to the blocks of a partition.

use super::space::Run;
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        error::Result,
    },
    host::Map,
};
use core::ops::Range;

/// What a block of a file is, unless it is a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// It holds data.
    Written,
    /// It has a place, and reads as zeros.
    Unwritten,
    /// It was unwritten, and now expects data.
    Claimed,
    /// It has just been given a place, and expects data. No commit records it yet.
    Placed,
    /// Space is reserved for it, but it has no place yet.
    Delayed,
    /// It holds data on a write-once medium, and space is reserved for newer data.
    Outdated,
}

impl State {
    pub(super) const ALL: [Self; 6] = [
        Self::Written,
        Self::Unwritten,
        Self::Claimed,
        Self::Placed,
        Self::Delayed,
        Self::Outdated,
    ];

    /// Tells whether the data of such a block is in the host's cache.
    pub(super) fn expects_data(self) -> bool {
        !matches!(self, Self::Written | Self::Unwritten)
    }
}

/// A run of blocks in one state that lie in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) start: FileBlock,
    pub(super) length: u64,
    pub(super) state: State,
    /// Means nothing for a delayed extent.
    pub(super) address: BlockAddress,
}

impl Extent {
    pub(super) fn end(&self) -> FileBlock {
        self.start + self.length
    }

    pub(super) fn run(&self) -> Run {
        Run {
            address: self.address,
            length: self.length,
        }
    }

    /// The part from `block` on.
    fn from(mut self, block: FileBlock) -> Self {
        if block > self.start {
            let skipped = block - self.start;
            (self.start, self.length) = (block, self.length - skipped);
            self.address = self.address + skipped;
        }
        self
    }

    /// The part before `block`, which is not before the start.
    pub(super) fn before(mut self, block: FileBlock) -> Self {
        self.length = self.length.min(block - self.start);
        self
    }

    /// Tells whether `next` is a mere continuation.
    pub(super) fn leads_to(&self, next: &Self) -> bool {
        self.end() == next.start
            && self.state == next.state
            && (self.state == State::Delayed || self.address + self.length == next.address)
    }
}

/// The extents of a file. None overlap, and none continues another.
#[derive(Default)]
pub(super) struct ExtentMap {
    /// Keyed by their ends, so that one search finds the extent at or after a block.
    extents: Map<FileBlock, Extent>,
    /// For each [`State`], the extents and the blocks in it.
    totals: [(u64, u64); State::ALL.len()],
    /// No extent ends after this.
    reach: FileBlock,
}

impl ExtentMap {
    /// The most insertions that one [`ExtentMap::set`] makes.
    const INSERTIONS: usize = 3;

    pub(super) fn blocks(&self, state: State) -> u64 {
        self.totals[state as usize].1
    }

    pub(super) fn extents(&self, state: State) -> u64 {
        self.totals[state as usize].0
    }

    /// Tells whether the data of any block is in the host's cache.
    pub(super) fn expects_data(&self) -> bool {
        (State::ALL.into_iter()).any(|state| state.expects_data() && self.blocks(state) != 0)
    }

    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> u64 {
        let extents: u64 = self.totals.iter().map(|total| total.0).sum();
        extents * 2 * size_of::<Extent>() as u64
    }

    pub(super) fn reach(&self) -> FileBlock {
        self.reach
    }

    /// How many of `blocks` are in no extent.
    pub(super) fn holes(&self, blocks: Range<FileBlock>) -> u64 {
        let mapped: u64 = self
            .within(blocks.clone())
            .map(|extent| extent.length)
            .sum();
        blocks.end - blocks.start - mapped
    }

    /// Goes through the parts of extents that lie in `blocks`.
    pub(super) fn within(&self, blocks: Range<FileBlock>) -> impl Iterator<Item = Extent> + '_ {
        let from = move |block| self.from(block).filter(|extent| extent.start < blocks.end);
        core::iter::successors(from(blocks.start), move |extent| from(extent.end()))
            .map(move |extent| extent.before(blocks.end))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Extent> + '_ {
        self.extents.iter().map(|(_, extent)| *extent)
    }

    /// The first extent that has anything from `block` on.
    pub(super) fn whole_from(&self, block: FileBlock) -> Option<Extent> {
        let end = self.extents.ceiling(&FileBlock(block.0.checked_add(1)?))?;
        self.extents.get(&end).copied()
    }

    /// What is left, from `block` on, of the first extent that has anything left.
    pub(super) fn from(&self, block: FileBlock) -> Option<Extent> {
        Some(self.whole_from(block)?.from(block))
    }

    /// The extent that holds `block`, from there on.
    pub(super) fn at(&self, block: FileBlock) -> Option<Extent> {
        self.from(block).filter(|extent| extent.start == block)
    }

    /// Makes sure that the next `changes` changes cannot fail.
    pub(super) fn reserve(&mut self, changes: usize) -> Result {
        Ok(self.extents.reserve(changes * Self::INSERTIONS)?)
    }

    /// Makes the blocks from `start` to `end` a hole. A failure changes nothing.
    pub(super) fn clear(&mut self, start: FileBlock, end: FileBlock) -> Result {
        self.reserve(1)?;
        while let Some(old) = self
            .whole_from(start)
            .filter(|old| old.start.max(start) < end)
        {
            self.remove(old);
            if old.start < start {
                self.insert(old.before(start))?;
            }
            if old.end() > end {
                self.insert(old.from(end))?;
            }
        }
        if end >= self.reach {
            self.reach = self.reach.min(start);
        }
        Ok(())
    }

    /// Puts `new` in the place of what was there. A failure changes nothing.
    pub(super) fn set(&mut self, mut new: Extent) -> Result {
        self.clear(new.start, new.end())?;
        let before = self.extents.get(&new.start).copied();
        if let Some(before) = before.filter(|before| before.leads_to(&new)) {
            self.remove(before);
            let length = before.length + new.length;
            new = Extent { length, ..before };
        }
        if let Some(after) = self.whole_from(new.end()).filter(|a| new.leads_to(a)) {
            self.remove(after);
            new.length += after.length;
        }
        self.insert(new)
    }

    fn insert(&mut self, extent: Extent) -> Result {
        self.extents.insert(extent.end(), extent)?;
        self.reach = self.reach.max(extent.end());
        let total = &mut self.totals[extent.state as usize];
        *total = (total.0 + 1, total.1 + extent.length);
        Ok(())
    }

    fn remove(&mut self, extent: Extent) {
        self.extents.delete(&extent.end());
        let total = &mut self.totals[extent.state as usize];
        *total = (total.0 - 1, total.1 - extent.length);
    }
}
