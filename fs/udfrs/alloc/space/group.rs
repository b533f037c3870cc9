// SPDX-License-Identifier: GPL-2.0

//! One group of a [`BlockSet`](super::set::BlockSet): as many bits as 4 KiB of a space bitmap.
//!
//! A group with few runs keeps only where they start and end. So a set takes memory by its runs,
//! and not by the size of the partition.

use crate::{format::error::Result, host::Vec};
use core::ops::Range;

/// The bytes of a space bitmap that one group stands for. It is whole blocks of any size.
pub(super) const GROUP_BYTES: usize = 4096;
pub(super) const GROUP_BITS: u64 = 8 * GROUP_BYTES as u64;

/// With more edges, the bits themselves take hardly more memory.
const MOST_EDGES: usize = 1000;
/// A change adds at most two edges. This is room for it, and for undoing it in two parts.
const SPARE_EDGES: usize = 6;

pub(super) enum Group {
    Runs {
        members: u16,
        /// The value of bit 0.
        first: bool,
        /// The bits that differ from the one before them, in ascending order.
        edges: Vec<u16>,
    },
    Bits {
        members: u16,
        bits: Vec<u8>,
    },
}

/// Gives the `range` of `bits` one value, and returns how many changed.
pub(super) fn fill(bits: &mut [u8], range: Range<u64>, value: bool) -> u64 {
    let mut changed = 0;
    for index in range.start / 8..range.end.div_ceil(8) {
        let first = range.start.saturating_sub(8 * index);
        let end = (range.end - 8 * index).min(8);
        let mask = ((1u16 << end) - (1 << first)) as u8;
        let byte = &mut bits[index as usize];
        let flips = mask & if value { !*byte } else { *byte };
        changed += u64::from(flips.count_ones());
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

/// The edges of `bits`, unless they are too many or there is no memory for them.
fn edges_of(bits: &[u8]) -> Option<Vec<u16>> {
    let mut edges = Vec::new();
    let (mut from, mut value) = (0, bits[0] & 1 != 0);
    while let Some(edge) = seek(bits, from, !value) {
        // Well below the limit, so that a group does not change its form back and forth.
        if edges.len() == MOST_EDGES / 2 {
            return None;
        }
        edges.push(edge as u16).ok()?;
        (from, value) = (edge, !value);
    }
    Some(edges)
}

/// The number of the run that holds `bit`, which is how many edges are not after it.
fn run_of(edges: &[u16], bit: u64) -> usize {
    edges.partition_point(|&edge| u64::from(edge) <= bit)
}

/// The bits of the run numbered `index`.
fn run_at(edges: &[u16], index: usize) -> Range<u64> {
    let start = index.checked_sub(1).map_or(0, |before| edges[before]);
    start.into()..edges.get(index).map_or(GROUP_BITS, |&end| end.into())
}

/// The value of the run numbered `index`, if that of run 0 is `first`.
fn value_of(first: bool, index: usize) -> bool {
    first != (index % 2 == 1)
}

/// [`Group::assign`] for a group of runs.
fn assign_runs(
    first: &mut bool,
    edges: &mut Vec<u16>,
    range: Range<u64>,
    value: bool,
) -> Result<u64> {
    let mut changed = 0;
    for index in run_of(edges, range.start)..=run_of(edges, range.end - 1) {
        if value_of(*first, index) != value {
            let run = run_at(edges, index);
            changed += run.end.min(range.end) - run.start.max(range.start);
        }
    }

    // The edges from the start of the range to its end go. Either end may become one.
    let before = range.start.checked_sub(1).map(|bit| run_of(edges, bit));
    let after = run_of(edges, range.end);
    let starts_run = before.is_some_and(|before| value_of(*first, before) != value);
    let ends_run = range.end < GROUP_BITS && value_of(*first, after) != value;
    let kept = before.unwrap_or(0);
    let rest = kept + usize::from(starts_run) + usize::from(ends_run);
    let (old_length, new_length) = (edges.len(), rest + edges.len() - after);
    edges.resize(old_length.max(new_length), 0)?;
    edges.copy_within(after..old_length, rest);
    edges.truncate(new_length);
    if starts_run {
        edges[kept] = range.start as u16;
    }
    if ends_run {
        edges[rest - 1] = range.end as u16;
    }
    if range.start == 0 {
        *first = value;
    }
    Ok(changed)
}

impl Group {
    pub(super) const EMPTY: Self = Self::Runs {
        members: 0,
        first: false,
        edges: Vec::new(),
    };

    /// Makes the group of the [`GROUP_BYTES`] in `bits`.
    pub(super) fn of(bits: Vec<u8>) -> Self {
        let members = bits.iter().map(|byte| byte.count_ones() as u16).sum();
        let mut group = Self::Bits { members, bits };
        group.compact();
        group
    }

    pub(super) fn members(&self) -> u64 {
        let (Self::Runs { members, .. } | Self::Bits { members, .. }) = self;
        (*members).into()
    }

    /// About how much memory it takes besides itself.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Runs { edges, .. } => 2 * size_of_val(&**edges),
            Self::Bits { .. } => GROUP_BYTES,
        }
    }

    /// Writes its [`GROUP_BYTES`] to `bytes`.
    pub(super) fn export(&self, bytes: &mut [u8]) {
        match self {
            Self::Bits { bits, .. } => bytes.copy_from_slice(bits),
            Self::Runs { first, edges, .. } if edges.is_empty() => {
                bytes.fill(if *first { u8::MAX } else { 0 });
            }
            Self::Runs { first, edges, .. } => {
                bytes.fill(0);
                for index in (0..=edges.len()).filter(|&index| value_of(*first, index)) {
                    fill(bytes, run_at(edges, index), true);
                }
            }
        }
    }

    /// Frees the memory that it can do without.
    pub(super) fn compact(&mut self) {
        match self {
            Self::Runs { edges, .. } if edges.is_empty() => *edges = Vec::new(),
            Self::Runs { .. } => (),
            Self::Bits { members, bits } => {
                if let Some(edges) = edges_of(bits) {
                    *self = Self::Runs {
                        members: *members,
                        first: bits[0] & 1 != 0,
                        edges,
                    };
                }
            }
        }
    }

    /// Makes sure that neither a change to `range` nor undoing it can fail.
    pub(super) fn prepare(&mut self, range: &Range<u64>) -> Result {
        match self {
            Self::Bits { .. } => (),
            Self::Runs { .. } if *range == (0..GROUP_BITS) => (),
            Self::Runs { edges, .. } if edges.len() < MOST_EDGES => edges.reserve(SPARE_EDGES)?,
            Self::Runs { members, .. } => {
                let (members, mut bits) = (*members, Vec::filled(GROUP_BYTES, 0)?);
                self.export(&mut bits);
                *self = Self::Bits { members, bits };
            }
        }
        Ok(())
    }

    /// Gives the bits of `range` one value, and returns how many changed.
    pub(super) fn assign(&mut self, range: Range<u64>, value: bool) -> Result<u64> {
        if range.is_empty() {
            return Ok(0);
        }
        let (members, changed) = match self {
            Self::Bits { members, bits } => (members, fill(bits, range, value)),
            Self::Runs {
                members,
                first,
                edges,
            } => (members, assign_runs(first, edges, range, value)?),
        };
        if value {
            *members += changed as u16;
        } else {
            *members -= changed as u16;
        }
        Ok(changed)
    }

    /// The first bit in `range` that has `value`.
    pub(super) fn first(&self, range: Range<u64>, value: bool) -> Option<u64> {
        let bit = match self {
            Self::Bits { bits, .. } => {
                seek(&bits[..range.end.div_ceil(8) as usize], range.start, value)?
            }
            Self::Runs { first, edges, .. } => {
                let index = run_of(edges, range.start);
                if value_of(*first, index) == value {
                    range.start
                } else {
                    run_at(edges, index).end
                }
            }
        };
        range.contains(&bit).then_some(bit)
    }
}
