// SPDX-License-Identifier: GPL-2.0

//! Allocation on a crowded partition.
//!
//! Taking blocks in order is fastest, but in time it cuts all the free space into short gaps. A
//! large file then has many extents, and a metadata partition finds no whole unit to grow by. So
//! when little is free, short files fill the gaps, and leave the long runs alone.

use super::{group::GROUP_BITS, OnDisc, Space};
use crate::volume::Volume;
use core::ops::Range;

/// A partition is crowded with less than this fraction free.
const CROWDED_SHARE: u64 = 4;
/// Rather than cut a long run, a file takes a gap that has this fraction of what it wants.
const LEAST_SHARE: u64 = 4;
const GAPS_COMPARED: usize = 128;

impl Space {
    /// On a crowded partition, up to `wanted` blocks of the gap that suits them best: the shortest
    /// that has them all, or else the longest.
    pub(super) fn choose_gap(&mut self, volume: &Volume, wanted: u64) -> Option<Range<u64>> {
        let (length, long) = (self.free.length(), volume.window());
        let is_physical = !matches!(self.on_disc, OnDisc::External { .. });
        if !is_physical || wanted >= long || self.free_blocks() >= length / CROWDED_SHARE {
            return None;
        }
        let misfit = |gap: &Range<u64>| {
            let blocks = gap.end - gap.start;
            (blocks < wanted, blocks.abs_diff(wanted))
        };
        let (mut from, mut best) = (0, None);
        for _ in 0..GAPS_COMPARED {
            let Some(first) = self.free.first_fit(from, wanted.div_ceil(LEAST_SHARE)) else {
                break;
            };
            let run = self.free.run(first, GROUP_BITS)?;
            from = run.end;
            let is_for_entries =
                run.start < self.entry_window.end && self.entry_window.start < run.end;
            if run.end - run.start == wanted && !is_for_entries {
                return Some(run);
            }
            let is_gap = run.end - run.start < long && !is_for_entries;
            if is_gap && best.as_ref().is_none_or(|best| misfit(&run) < misfit(best)) {
                best = Some(run);
            }
        }
        best.map(|gap| gap.start..gap.end.min(gap.start + wanted))
    }
}
