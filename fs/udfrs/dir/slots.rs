// SPDX-License-Identifier: GPL-2.0

//! The room that deleted FIDs leave in a directory.

use crate::{
    format::{address::BlockSize, error::Result, fid::Fid},
    host::Map,
};
use core::ops::Range;

/// The bytes in the shortest deleted FID that can fill a gap.
pub(super) const SHORTEST_FILLER: u32 = Fid::size_for(2) as u32;

/// How many bytes a FID of `need` bytes takes of `room`, if what is left can be filled.
pub(super) fn fit(need: u32, room: u32) -> Option<u32> {
    match room.checked_sub(need)? {
        // The shortest has no room for a unique name.
        left if left == 0 || left > SHORTEST_FILLER => Some(need),
        left => (left as usize >= Fid::LEAST_PADDING).then_some(room),
    }
}

/// Runs of deleted FIDs. A run crosses a block only if it is one FID that does.
#[derive(Default)]
pub(super) struct FreeSlots {
    /// From the end of each run to its start.
    by_end: Map<u32, u32>,
    /// The length and start of each run that can be rewritten with one block.
    by_length: Map<(u32, u32), ()>,
    runs: u32,
}

impl FreeSlots {
    /// About how much memory they take.
    pub(super) fn bytes(&self) -> u64 {
        const TREE_NODE: u64 = 32;
        u64::from(self.runs) * 2 * TREE_NODE
    }

    /// Makes sure that the next `count` additions cannot fail.
    pub(super) fn reserve(&mut self, count: usize) -> Result {
        self.by_end.reserve(count)?;
        Ok(self.by_length.reserve(count)?)
    }

    /// Adds `run`, and joins it with its neighbours, but not across the offset `seam`.
    pub(super) fn add(&mut self, mut run: Range<u32>, size: BlockSize, seam: u32) -> Result {
        self.reserve(1)?;
        let in_one_block = |run: &Range<u32>| {
            size.block_of(run.start.into()) == size.block_of((run.end - 1).into())
        };
        let before = self.ending_at(run.start).filter(|_| run.start != seam);
        if let Some(before) = before.filter(|before| in_one_block(&(before.start..run.end))) {
            run.start = before.start;
            self.remove(before);
        }
        let after = self
            .by_end
            .ceiling(&(run.end + 1))
            .and_then(|end| self.ending_at(end));
        let after = after.filter(|after| after.start == run.end && run.end != seam);
        if let Some(after) = after.filter(|after| in_one_block(&(run.start..after.end))) {
            run.end = after.end;
            self.remove(after);
        }
        if in_one_block(&run) {
            self.by_length
                .insert((run.end - run.start, run.start), ())?;
        }
        self.runs += 1;
        Ok(self.by_end.insert(run.end, run.start)?)
    }

    pub(super) fn remove(&mut self, run: Range<u32>) {
        self.runs -= u32::from(self.by_end.delete(&run.end));
        self.by_length.delete(&(run.end - run.start, run.start));
    }

    /// Forgets the runs that end after `size`.
    pub(super) fn cut(&mut self, size: u32) {
        while let Some(run) = self
            .by_end
            .ceiling(&(size + 1))
            .and_then(|end| self.ending_at(end))
        {
            self.remove(run);
        }
    }

    pub(super) fn ending_at(&self, end: u32) -> Option<Range<u32>> {
        self.by_end.get(&end).map(|&start| start..end)
    }

    /// The shortest run that a FID of `need` bytes fits.
    pub(super) fn find(&self, need: u32) -> Option<Range<u32>> {
        let at_least = |length: u32| self.by_length.ceiling(&(length, 0));
        let exact = at_least(need).filter(|&(length, _)| length == need);
        let (length, start) = exact.or_else(|| at_least(need + Fid::LEAST_PADDING as u32))?;
        Some(start..start + length)
    }
}
