// SPDX-License-Identifier: GPL-2.0

//! Reading all that can be read of a long range.

use super::Disc;
use crate::runs::{address_of, Run};
use std::iter;
use udfrs_core::{format::address::BlockAddress, volume::limit};

/// The blocks that are read at once.
pub const SCAN_BLOCKS: u64 = 256;

/// The failures in a row after which a scan only takes samples.
const PATIENCE: u64 = limit::VAT_UNREADABLE as u64;
/// The distance between samples is the length of the unreadable stretch so far, divided by this.
const SAMPLES: u64 = 64;

/// Yields what `read` returns for the indices below `count`, in order.
///
/// A drive is slow to fail, and may claim billions of sectors. So a long stretch of failures is
/// only sampled. That can miss a few readable blocks within it, but not where it ends.
pub(crate) fn readable<T>(
    count: u64,
    mut read: impl FnMut(u64) -> Option<T>,
) -> impl Iterator<Item = T> {
    let mut next = 0;
    iter::from_fn(move || {
        let mut failed = 0;
        while next < count {
            let leap = if failed < PATIENCE {
                1
            } else {
                (failed / SAMPLES).min(count - next)
            };
            match read(next + leap - 1) {
                None => {
                    next += leap;
                    failed += leap;
                }
                Some(_) if leap > 1 => failed = 0,
                Some(item) => {
                    next += 1;
                    return Some(item);
                }
            }
        }
        None
    })
}

impl Disc<'_> {
    /// Reads as much of the start of `run` as lies in order. Returns that part, and its bytes.
    fn read_start(&self, run: Run, replica: usize) -> (Run, Option<Vec<u8>>) {
        let first = address_of(run.start);
        let sector = |index: u64| self.sector(first + index, replica).ok();
        let in_order = |&index: &u64| sector(index) == sector(0).map(|start| start + index);
        let count = (0..SCAN_BLOCKS.min(run.end - run.start))
            .take_while(in_order)
            .count() as u64;
        let bytes = sector(0).and_then(|start| self.read_sectors(start, count).ok());
        (run.start..run.start + count, bytes)
    }

    /// One copy of each block of `run` that can be read, using large requests.
    pub fn scan(
        &self,
        run: Run,
        replica: usize,
    ) -> impl Iterator<Item = (BlockAddress, Vec<u8>)> + '_ {
        let run = self.on_medium(run);
        let (mut part, mut bytes) = (0..0, None);
        readable(run.end - run.start, move |index| {
            let (at, length) = (run.start + index, self.size.length());
            if !part.contains(&at) {
                (part, bytes) = self.read_start(at..run.end, replica);
            }
            let block = match &bytes {
                Some(bytes) => bytes[(at - part.start) as usize * length..][..length].to_vec(),
                None => self.read_replica(address_of(at), replica).ok()?,
            };
            Some((address_of(at), block))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_of_any_length_is_crossed_in_few_reads_and_left_at_its_end() {
        for gap in [0, 1, PATIENCE - 1, PATIENCE, PATIENCE + 1, 11_400, 1 << 32] {
            let (after, mut reads) = (3 + gap..3 + gap + (1 << 27), 0);
            let read = |index| {
                reads += 1;
                (index < 3 || after.contains(&index)).then_some(index)
            };
            let found: Vec<_> = readable(after.end, read).take(5).collect();
            assert_eq!(found, [0, 1, 2, after.start, after.start + 1]);
            assert!(reads < 5 * PATIENCE, "{reads} reads for a gap of {gap}");
        }
    }

    #[test]
    fn the_last_index_is_tried() {
        let found: Vec<_> = readable(1 << 20, |i| (i == (1 << 20) - 1).then_some(i)).collect();
        assert_eq!(found, [(1 << 20) - 1]);
    }
}
