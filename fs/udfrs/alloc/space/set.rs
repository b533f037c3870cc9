// SPDX-License-Identifier: GPL-2.0

//! A set of the blocks of one partition.

pub(super) use super::group::GROUP_BYTES;
use super::group::{fill, Group, GROUP_BITS};
use crate::{
    format::{error::Result, space::SpaceBitmap},
    host::Vec,
};
use core::ops::Range;

/// Where block 0 is in the first group, which makes each group an exact part of a space bitmap.
pub(super) const BIAS: u64 = 8 * size_of::<SpaceBitmap>() as u64;

/// A bitmap in which a long run of either value takes next to no memory.
pub(crate) struct BlockSet {
    groups: Vec<Group>,
    /// For each group, no run that starts there is longer, unless it has [`GROUP_BITS`] blocks too.
    longest: Vec<u16>,
    length: u64,
    members: u64,
}

impl BlockSet {
    /// Makes the empty set for a partition of `length` blocks.
    pub(crate) fn new(length: u32) -> Result<Self> {
        let count = (u64::from(length) + BIAS).div_ceil(GROUP_BITS) as usize;
        let mut groups = Vec::new();
        groups.reserve(count)?;
        for _ in 0..count {
            groups.push(Group::EMPTY)?;
        }
        Ok(Self {
            groups,
            longest: Vec::filled(count, 0)?,
            length: length.into(),
            members: 0,
        })
    }

    pub(super) fn members(&self) -> u64 {
        self.members
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn groups(&self) -> usize {
        self.groups.len()
    }

    /// The groups that hold `blocks`.
    pub(super) fn groups_of(&self, blocks: &Range<u64>) -> Range<usize> {
        let end = (blocks.end.min(self.length) + BIAS).div_ceil(GROUP_BITS);
        ((blocks.start + BIAS) / GROUP_BITS) as usize..end as usize
    }

    /// The blocks of `group`.
    pub(super) fn span(&self, group: usize) -> Range<u64> {
        let start = group as u64 * GROUP_BITS;
        start.saturating_sub(BIAS)..(start + GROUP_BITS - BIAS).min(self.length)
    }

    /// The bits of `group` that stand for any of `blocks`.
    fn bits_of(&self, group: usize, blocks: &Range<u64>) -> Range<u64> {
        let span = self.span(group);
        let bit = |block: u64| block.clamp(span.start, span.end) + BIAS - group as u64 * GROUP_BITS;
        bit(blocks.start)..bit(blocks.end)
    }

    pub(super) fn group(&self, index: usize) -> &Group {
        &self.groups[index]
    }

    /// Writes the [`GROUP_BYTES`] of `group` to `bytes`.
    pub(super) fn export(&self, group: usize, bytes: &mut [u8]) {
        self.groups[group].export(bytes);
    }

    /// Replaces `group` with the [`GROUP_BYTES`] in `bits`.
    pub(super) fn import(&mut self, group: usize, mut bits: Vec<u8>) {
        let used = self.bits_of(group, &(0..self.length));
        fill(&mut bits, 0..used.start, false);
        fill(&mut bits, used.end..GROUP_BITS, false);
        self.replace(group, Group::of(bits));
    }

    /// Takes all the blocks of `group` out.
    pub(super) fn clear(&mut self, group: usize) {
        self.replace(group, Group::EMPTY);
    }

    fn replace(&mut self, index: usize, group: Group) {
        self.members = self.members - self.groups[index].members() + group.members();
        self.groups[index] = group;
        self.note_growth(index);
    }

    /// Takes note that runs may have grown in `group`, and those that reach it from the one before.
    fn note_growth(&mut self, group: usize) {
        self.longest[group.saturating_sub(1)..=group].fill(GROUP_BITS as u16);
    }

    /// Keeps only the members that are set in the space bitmap `bitmap`.
    pub(crate) fn intersect(&mut self, bitmap: &[u8]) -> Result {
        let mut parts = bitmap.chunks(GROUP_BYTES);
        for group in 0..self.groups() {
            let mut part = parts.next().unwrap_or(&[]).iter();
            if self.groups[group].members() != 0 {
                let mut bits = Vec::filled(GROUP_BYTES, 0)?;
                self.export(group, &mut bits);
                bits.iter_mut()
                    .for_each(|byte| *byte &= part.next().unwrap_or(&0));
                self.import(group, bits);
            }
        }
        Ok(())
    }

    /// Frees the memory that `group` can do without.
    pub(super) fn compact(&mut self, group: usize) {
        self.groups[group].compact();
    }

    /// Makes sure that a change to `blocks` cannot fail.
    pub(super) fn prepare(&mut self, blocks: &Range<u64>) -> Result {
        for group in self.groups_of(blocks) {
            let bits = self.bits_of(group, blocks);
            self.groups[group].prepare(&bits)?;
        }
        Ok(())
    }

    /// Adds `blocks` or takes them out, and returns how many that changed.
    ///
    /// A failure changes nothing.
    pub(crate) fn assign(&mut self, blocks: Range<u64>, member: bool) -> Result<u64> {
        self.prepare(&blocks)?;
        self.assign_prepared(blocks, member)
    }

    /// The same, for a change that has been prepared or that undoes the last one. It cannot fail.
    pub(super) fn assign_prepared(&mut self, blocks: Range<u64>, member: bool) -> Result<u64> {
        let mut total = 0;
        for group in self.groups_of(&blocks) {
            let bits = self.bits_of(group, &blocks);
            total += self.groups[group].assign(bits, member)?;
            if member {
                self.note_growth(group);
            }
        }
        if member {
            self.members += total;
        } else {
            self.members -= total;
        }
        Ok(total)
    }

    /// The first of `blocks` that is a member, or that is not.
    pub(crate) fn first(&self, blocks: Range<u64>, member: bool) -> Option<u64> {
        let found = self.groups_of(&blocks).find_map(|index| {
            let bit = self.groups[index].first(self.bits_of(index, &blocks), member)?;
            Some(index as u64 * GROUP_BITS + bit - BIAS)
        });
        found.filter(|block| blocks.contains(block))
    }

    /// The first run of members that starts in `blocks`, cut to `longest` blocks.
    pub(super) fn run(&self, blocks: Range<u64>, longest: u64) -> Option<Range<u64>> {
        let start = self.first(blocks, true)?;
        let limit = start.saturating_add(longest).min(self.length);
        Some(start..self.first(start..limit, false).unwrap_or(limit))
    }

    /// The first run from the block `from` on that has `wanted` blocks or a group's worth, cut to
    /// `wanted`.
    pub(super) fn first_fit(&mut self, from: u64, wanted: u64) -> Option<Range<u64>> {
        let enough = wanted.min(GROUP_BITS);
        for group in self.groups_of(&(from..self.length)) {
            if u64::from(self.longest[group]) < enough {
                continue;
            }
            let span = self.span(group);
            let (mut start, mut longest) = (span.start.max(from), 0);
            while let Some(run) = self.run(start.min(span.end)..span.end, wanted) {
                if run.end - run.start >= enough {
                    return Some(run);
                }
                (start, longest) = (run.end, longest.max(run.end - run.start));
            }
            if from <= span.start {
                self.longest[group] = longest as u16;
            }
        }
        None
    }

    /// The first run that has `wanted` blocks, or else the longest.
    pub(super) fn first_or_longest(&mut self, mut wanted: u64) -> Option<Range<u64>> {
        loop {
            if let Some(run) = self.first_fit(0, wanted) {
                return Some(run);
            }
            // That search has brought every bound below what it wanted.
            wanted = (self.longest.iter().copied().max())
                .filter(|&most| most != 0)?
                .into();
        }
    }

    /// Goes through the runs of members, each cut into pieces of at most `longest` blocks.
    pub(crate) fn runs(&self, longest: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        let after = move |run: &Range<u64>| self.run(run.end..self.length, longest);
        core::iter::successors(after(&(0..0)), after)
    }
}
