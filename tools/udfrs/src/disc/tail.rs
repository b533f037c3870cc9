// SPDX-License-Identifier: GPL-2.0

//! A copy that has broken off, and has zeros for the rest of the volume.
//!
//! The data of a file has no checksum, so its zeros look like any others. But every volume that is
//! not still being recorded ends in an anchor. Zeros that reach across that were never copied.

use super::{is_blank, Disc};
use crate::{runs::Run, store::Source};
use std::cell::OnceCell;
use udfrs_core::format::{
    address::{BlockSize, Sector},
    descriptor::ANCHOR_DISTANCE,
};

/// The bytes that are searched at once.
const STEP: u64 = 1 << 20;

/// The run of zeros that has taken the place of the end of a volume, if there is one.
#[derive(Clone, Default)]
pub struct BlankTail {
    /// An offset between the partitions and the closing anchor that is missing.
    end: Option<u64>,
    start: OnceCell<u64>,
}

impl BlankTail {
    /// Tells whether there is one.
    pub fn exists(&self) -> bool {
        self.end.is_some()
    }

    /// The offset of its first byte. The first call reads all of it, apart from holes.
    pub fn start(&self, source: &(impl Source + ?Sized)) -> Option<u64> {
        let end = self.end?;
        Some(*self.start.get_or_init(|| start_of_zeros(source, end)))
    }
}

/// The first of these `bytes` of a file that is in doubt, if the zeros begin at `start`. Many files
/// end in a few zeros, so it takes a block that has nothing else.
pub fn first_blank(start: u64, size: BlockSize, bytes: &Run) -> Option<u64> {
    (size.bytes(size.blocks(start)) < bytes.end).then_some(start.max(bytes.start))
}

fn start_of_zeros(source: &(impl Source + ?Sized), mut end: u64) -> u64 {
    let (mut buffer, mut step) = (vec![0; STEP as usize], STEP);
    loop {
        end = source.hole_before(end).next_multiple_of(512);
        let start = end.saturating_sub(step);
        let bytes = &mut buffer[..(end - start) as usize];
        match source.read_at(start, bytes) {
            Err(_) if step > 512 => step /= 2,
            Ok(()) if start > 0 && is_blank(bytes) => end = start,
            Ok(()) => {
                return start
                    + bytes
                        .iter()
                        .rposition(|&b| b != 0)
                        .map_or(0, |at| at as u64 + 1)
            }
            Err(_) => return end,
        }
    }
}

impl Disc<'_> {
    /// Looks for zeros in the place of all that follows the partitions, in a few reads.
    pub(super) fn find_blank_tail(&self) -> BlankTail {
        let opening = self.session + 2 * ANCHOR_DISTANCE;
        let is_closed =
            (self.anchors.iter()).any(|&at| at != opening && at != self.session + ANCHOR_DISTANCE);
        let ends = self.partitions.iter().map(|own| own.sectors().end);
        let after = ends.max().unwrap_or(u64::MAX);
        let is_zeros = |at: u64| self.read_sectors(Sector(at), 1).is_ok_and(|b| is_blank(&b));
        let reserve = self.sectors_of(&self.anchor.reserve).start;
        // An anchor that cannot be read has not been wiped out.
        let closing = [self.last.0, self.last.0.saturating_sub(ANCHOR_DISTANCE)];
        let is_lost = self.vat.is_none()
            && !self.source.is_mapped()
            && !is_closed
            && after <= self.last.0
            && is_zeros(after)
            && (reserve < after || is_zeros(reserve))
            && (closing.into_iter()).all(|at| self.read_sectors(Sector(at), 1).is_ok());
        BlankTail {
            end: is_lost.then(|| self.size.bytes(after)),
            start: OnceCell::new(),
        }
    }

    /// The offset from which the volume is nothing but zeros that may never have been copied.
    pub fn blank_from(&self) -> Option<u64> {
        self.blank_tail.start(self.source)
    }
}
