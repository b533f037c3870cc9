// SPDX-License-Identifier: GPL-2.0

//! The map from the blocks of a file to the blocks of a partition.

use super::Run;
use crate::{
    format::{
        address::{BlockAddress, BlockSize, FileBlock},
        error::Result,
        extent::Allocation,
    },
    host::{Map, Vec},
};
use core::ops::Range;

/// What a block of a file is, unless it is a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ExtentState {
    /// It holds data.
    Written,
    /// It has a place, and reads as zeros.
    Preallocated,
    /// It was unwritten, and now the page cache has data for it.
    Claimed,
    /// It has just been given a place, and expects data. No commit records it yet.
    Placed,
    /// Space is reserved for it, but it has no place yet.
    Delayed,
    /// It holds data on a write-once medium, and space is reserved for newer data.
    Outdated,
}

impl ExtentState {
    pub(crate) const ALL: [Self; 6] = [
        Self::Written,
        Self::Preallocated,
        Self::Claimed,
        Self::Placed,
        Self::Delayed,
        Self::Outdated,
    ];

    /// Tells whether the data of such a block is in the page cache.
    pub(crate) fn expects_data(self) -> bool {
        !matches!(self, Self::Written | Self::Preallocated)
    }

    /// Tells whether a commit describes such a block, and not a hole.
    pub(crate) fn is_recorded(self) -> bool {
        !matches!(self, Self::Placed | Self::Delayed)
    }
}

/// A run of blocks in one state that lie in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) start: FileBlock,
    pub(crate) length: u64,
    pub(crate) state: ExtentState,
    /// Means nothing for a delayed extent.
    pub(crate) address: BlockAddress,
}

impl Extent {
    pub(crate) fn end(&self) -> FileBlock {
        self.start + self.length
    }

    pub(crate) fn run(&self) -> Run {
        Run {
            address: self.address,
            length: self.length,
        }
    }

    /// The part from `block` on.
    fn from(mut self, block: FileBlock) -> Self {
        if block > self.start {
            let skipped = block - self.start;
            self.start = block;
            self.length -= skipped;
            self.address = self.address + skipped;
        }
        self
    }

    /// The part before `block`, which is not before the start.
    pub(crate) fn before(mut self, block: FileBlock) -> Self {
        self.length = self.length.min(block - self.start);
        self
    }

    /// Tells whether `next` is a mere continuation.
    pub(crate) fn leads_to(&self, next: &Self) -> bool {
        self.end() == next.start
            && self.state == next.state
            && (self.state == ExtentState::Delayed || self.address + self.length == next.address)
    }
}

/// The blocks that the entry or one AED describes on the disc. They end where the next part starts.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub(crate) start: FileBlock,
    pub(crate) has_changed: bool,
}

impl Part {
    pub(crate) fn new(start: FileBlock) -> Self {
        Self {
            start,
            has_changed: false,
        }
    }

    /// The block after those that `list` describes from `start` on.
    pub(crate) fn end(size: BlockSize, start: FileBlock, list: &[Allocation]) -> FileBlock {
        (list.iter()).fold(start, |at, next| at + size.blocks(next.bytes.into()))
    }
}

#[derive(Clone, Copy, Default)]
struct Total {
    extents: u64,
    blocks: u64,
}

/// The extents of a file. None overlap, and none continues another.
#[derive(Default)]
pub(crate) struct ExtentMap {
    /// Keyed by their ends, so that one search finds the extent at or after a block.
    extents: Map<FileBlock, Extent>,
    /// For each [`ExtentState`], the extents and the blocks in it.
    totals: [Total; ExtentState::ALL.len()],
    /// No extent ends after this.
    reach: FileBlock,
    /// There are none unless the file has AEDs.
    parts: Vec<Part>,
}

impl ExtentMap {
    /// A block past the end of every file.
    pub(crate) const BEYOND: FileBlock = FileBlock(1 << 54);
    /// The most insertions that one [`ExtentMap::set`] makes.
    const INSERTIONS: usize = 3;

    pub(crate) fn blocks(&self, state: ExtentState) -> u64 {
        self.totals[state as usize].blocks
    }

    pub(crate) fn extents(&self, state: ExtentState) -> u64 {
        self.totals[state as usize].extents
    }

    /// Tells whether the data of any block is in the page cache.
    pub(crate) fn expects_data(&self) -> bool {
        (ExtentState::ALL.into_iter()).any(|state| state.expects_data() && self.blocks(state) != 0)
    }

    /// About how much memory it takes.
    pub(crate) fn bytes(&self) -> u64 {
        let extents: u64 = self.totals.iter().map(|total| total.extents).sum();
        extents * 2 * size_of::<Extent>() as u64
    }

    pub(crate) fn reach(&self) -> FileBlock {
        self.reach
    }

    pub(crate) fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// Takes note of how the disc divides the extents, from now on.
    pub(crate) fn set_parts(&mut self, parts: Vec<Part>) {
        self.parts = parts;
    }

    /// How many of `blocks` are in no extent.
    pub(crate) fn holes(&self, blocks: Range<FileBlock>) -> u64 {
        let mapped: u64 = self
            .within(blocks.clone())
            .map(|extent| extent.length)
            .sum();
        blocks.end - blocks.start - mapped
    }

    /// Goes through the parts of extents that lie in `blocks`.
    pub(crate) fn within(&self, blocks: Range<FileBlock>) -> impl Iterator<Item = Extent> + '_ {
        let from = move |block| self.from(block).filter(|extent| extent.start < blocks.end);
        core::iter::successors(from(blocks.start), move |extent| from(extent.end()))
            .map(move |extent| extent.before(blocks.end))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Extent> + '_ {
        self.extents.iter().map(|(_, extent)| *extent)
    }

    /// The first extent that has anything from `block` on.
    pub(crate) fn whole_from(&self, block: FileBlock) -> Option<Extent> {
        let end = self.extents.ceiling(&FileBlock(block.0.checked_add(1)?))?;
        self.extents.get(&end).copied()
    }

    /// What is left, from `block` on, of the first extent that has anything left.
    pub(crate) fn from(&self, block: FileBlock) -> Option<Extent> {
        Some(self.whole_from(block)?.from(block))
    }

    /// The extent that holds `block`, from there on.
    pub(crate) fn at(&self, block: FileBlock) -> Option<Extent> {
        self.from(block).filter(|extent| extent.start == block)
    }

    /// Makes sure that the next `changes` changes cannot fail.
    pub(crate) fn reserve(&mut self, changes: usize) -> Result {
        Ok(self.extents.reserve(changes * Self::INSERTIONS)?)
    }

    /// Makes the blocks from `start` to `end` a hole. A failure changes nothing.
    pub(crate) fn clear(&mut self, start: FileBlock, end: FileBlock) -> Result {
        self.reserve(1)?;
        let first = (self.parts.partition_point(|part| part.start <= start)).saturating_sub(1);
        (self.parts[first..].iter_mut())
            .take_while(|part| part.start < end)
            .for_each(|part| part.has_changed = true);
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
    pub(crate) fn set(&mut self, mut new: Extent) -> Result {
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
        total.extents += 1;
        total.blocks += extent.length;
        Ok(())
    }

    fn remove(&mut self, extent: Extent) {
        self.extents.delete(&extent.end());
        let total = &mut self.totals[extent.state as usize];
        total.extents -= 1;
        total.blocks -= extent.length;
    }
}
