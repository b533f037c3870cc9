// SPDX-License-Identifier: GPL-2.0

//! A set of the blocks of one partition.

use crate::{
    format::{error::Result, space::SpaceBitmap},
    host::Vec,
};
use core::ops::Range;

/// The bytes of a space bitmap that one group stands for. It is whole blocks of any size.
pub(super) const GROUP_BYTES: usize = 4096;
const GROUP_BITS: u64 = 8 * GROUP_BYTES as u64;
/// Where block 0 is in the first group, which makes each group an exact part of a space bitmap.
pub(super) const BIAS: u64 = 8 * size_of::<SpaceBitmap>() as u64;

#[derive(Default)]
struct Group {
    members: u32,
    /// Empty if the group has all of its blocks, or none.
    bits: Vec<u8>,
}

/// A bitmap in which a long run of either value takes next to no memory.
pub(in crate::volume) struct BlockSet {
    groups: Vec<Group>,
    length: u64,
    members: u64,
}

/// Gives the `range` of `bits` one value, and returns how many changed.
fn fill(bits: &mut [u8], range: Range<u64>, value: bool) -> u32 {
    let mut changed = 0;
    for index in range.start / 8..range.end.div_ceil(8) {
        let first = range.start.saturating_sub(8 * index);
        let end = (range.end - 8 * index).min(8);
        let mask = ((1u16 << end) - (1 << first)) as u8;
        let byte = &mut bits[index as usize];
        let flips = mask & if value { !*byte } else { *byte };
        changed += flips.count_ones();
        *byte ^= flips;
    }
    changed
}

/// The first bit at or after `from` that has `value`.
fn seek(bits: &[u8], from: u64, value: bool) -> Option<u64> {
    let invert = if value { 0 } else { u8::MAX };
    let mut mask = u8::MAX << (from % 8);
    (from / 8..bits.len() as u64).find_map(|index| {
        let byte = (bits[index as usize] ^ invert) & core::mem::replace(&mut mask, u8::MAX);
        (byte != 0).then(|| 8 * index + u64::from(byte.trailing_zeros()))
    })
}

impl BlockSet {
    /// Makes the empty set for a partition of `length` blocks.
    pub(in crate::volume) fn new(length: u32) -> Result<Self> {
        let count = (u64::from(length) + BIAS).div_ceil(GROUP_BITS) as usize;
        let mut groups = Vec::new();
        groups.reserve(count)?;
        for _ in 0..count {
            groups.push(Group::default())?;
        }
        Ok(Self {
            groups,
            length: length.into(),
            members: 0,
        })
    }

    pub(super) fn members(&self) -> u64 {
        self.members
    }

    pub(in crate::volume) fn length(&self) -> u64 {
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

    fn all_bits(&self, group: usize) -> Range<u64> {
        self.bits_of(group, &(0..self.length))
    }

    /// Writes the [`GROUP_BYTES`] of `group` to `bytes`.
    pub(super) fn export(&self, group: usize, bytes: &mut [u8]) {
        let Group { members, bits } = &self.groups[group];
        if bits.is_empty() {
            bytes.fill(0);
            fill(bytes, self.all_bits(group), *members != 0);
        } else {
            bytes.copy_from_slice(bits);
        }
    }

    /// Replaces `group` with the [`GROUP_BYTES`] in `bits`.
    pub(super) fn import(&mut self, group: usize, mut bits: Vec<u8>) {
        let used = self.all_bits(group);
        fill(&mut bits, 0..used.start, false);
        fill(&mut bits, used.end..GROUP_BITS, false);
        let members = bits.iter().map(|byte| byte.count_ones()).sum();
        self.members = self.members - u64::from(self.groups[group].members) + u64::from(members);
        self.groups[group] = Group { members, bits };
        self.compact(group);
    }

    /// Keeps only the members that are set in the space bitmap `bitmap`.
    pub(in crate::volume) fn intersect(&mut self, bitmap: &[u8]) -> Result {
        let mut parts = bitmap.chunks(GROUP_BYTES);
        for group in 0..self.groups() {
            let mut part = parts.next().unwrap_or(&[]).iter();
            if self.groups[group].members != 0 {
                let mut bits = Vec::filled(GROUP_BYTES, 0)?;
                self.export(group, &mut bits);
                bits.iter_mut()
                    .for_each(|byte| *byte &= part.next().unwrap_or(&0));
                self.import(group, bits);
            }
        }
        Ok(())
    }

    /// Frees the memory of `group`, if it can do without.
    pub(super) fn compact(&mut self, group: usize) {
        let span = self.span(group);
        let group = &mut self.groups[group];
        if group.members == 0 || u64::from(group.members) == span.end - span.start {
            group.bits = Vec::new();
        }
    }

    /// Makes sure that a change to `blocks` cannot fail.
    pub(super) fn prepare(&mut self, blocks: &Range<u64>) -> Result {
        for group in self.groups_of(blocks) {
            let partly = self.bits_of(group, blocks) != self.all_bits(group);
            if partly && self.groups[group].bits.is_empty() {
                let mut bits = Vec::filled(GROUP_BYTES, 0)?;
                self.export(group, &mut bits);
                self.groups[group].bits = bits;
            }
        }
        Ok(())
    }

    /// Adds `blocks` or takes them out, and returns how many that changed.
    ///
    /// A failure changes nothing. Undoing the last call cannot fail.
    pub(in crate::volume) fn assign(&mut self, blocks: Range<u64>, member: bool) -> Result<u64> {
        self.prepare(&blocks)?;
        let mut total = 0;
        for index in self.groups_of(&blocks) {
            let range = self.bits_of(index, &blocks);
            let group = &mut self.groups[index];
            let changed = match (group.bits.is_empty(), member) {
                (false, _) => fill(&mut group.bits, range, member),
                (true, true) => (range.end - range.start) as u32 - group.members,
                (true, false) => group.members,
            };
            match member {
                true => group.members += changed,
                false => group.members -= changed,
            }
            total += u64::from(changed);
        }
        match member {
            true => self.members += total,
            false => self.members -= total,
        }
        Ok(total)
    }

    /// The first of `blocks` that is a member, or that is not.
    pub(in crate::volume) fn first(&self, blocks: Range<u64>, member: bool) -> Option<u64> {
        let found = self.groups_of(&blocks).find_map(|index| {
            let (group, range) = (&self.groups[index], self.bits_of(index, &blocks));
            let bit = match group.bits.is_empty() {
                true => ((group.members != 0) == member).then_some(range.start),
                false => seek(
                    &group.bits[..range.end.div_ceil(8) as usize],
                    range.start,
                    member,
                ),
            };
            let bit = bit.filter(|bit| range.contains(bit))?;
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

    /// Goes through the runs of members, each cut into pieces of at most `longest` blocks.
    pub(in crate::volume) fn runs(&self, longest: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        let after = move |run: &Range<u64>| self.run(run.end..self.length, longest);
        core::iter::successors(after(&(0..0)), after)
    }
}
