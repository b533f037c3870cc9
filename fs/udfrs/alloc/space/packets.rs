// SPDX-License-Identifier: GPL-2.0

//! Allocation on a medium that is written in packets.
//!
//! Writing a block means writing its packet, which first has to be read, and which a power cut may
//! then destroy. So new blocks come from packets that are wholly free, for as long as there are any.

use super::{Run, Space};
use crate::{
    format::{address::BlockAddress, error::Result},
    volume::{Replica, Volume},
};
use core::{num::NonZeroU64, ops::Range};

/// The packets that a run has to fill, to be worth the gap that starts it on a boundary.
const ALIGNED_FROM: u64 = 8;
/// The free runs that are compared, when none is as long as a file wants.
const RUNS_COMPARED: usize = 64;
/// The packets with free blocks that are looked at, before the gaps in used ones will do.
const PACKETS_TRIED: usize = 4096;

/// Where the packets of a partition lie.
#[derive(Clone, Copy)]
pub(super) struct Packets {
    length: NonZeroU64,
    /// The first block that starts one.
    first: u64,
}

impl Packets {
    /// The first boundary that is not before `block`.
    fn after(&self, block: u64) -> u64 {
        let past = block.saturating_sub(self.first) + self.length.get() - 1;
        self.first + past / self.length * self.length.get()
    }

    /// The last boundary that is not after `block`, or else block 0.
    fn before(&self, block: u64) -> u64 {
        self.after(block + 1).saturating_sub(self.length.get())
    }

    /// The blocks that share a packet with `block`.
    pub(super) fn around(&self, block: u64) -> Range<u64> {
        self.before(block)..self.after(block + 1)
    }

    /// Tells whether `packet` is not one that starts before the partition.
    pub(super) fn is_whole(&self, packet: &Range<u64>) -> bool {
        packet.end - packet.start == self.length.get()
    }
}

impl Space {
    /// The packets of this partition. Those of a metadata partition start with its units.
    pub(super) fn packets(&self, volume: &Volume) -> Option<Packets> {
        let grid = volume.medium.grid()?;
        let partition = volume.partition(self.partition).ok()?;
        Some(Packets {
            length: grid.length(),
            first: if partition.is_remapped() {
                0
            } else {
                grid.until_boundary(partition.start)
            },
        })
    }

    pub(super) fn are_free(&self, blocks: Range<u64>) -> bool {
        blocks.end <= self.free.length() && self.free.first(blocks, false).is_none()
    }

    pub(crate) fn is_all_free(&mut self, volume: &Volume, run: Run) -> Result<bool> {
        self.read_groups(volume, self.free.groups_of(&run.blocks()))?;
        Ok(self.are_free(run.blocks()))
    }

    /// The rest of the packet that the cursor is in, if `wanted` blocks should start there.
    pub(super) fn go_on_in_packet(&self, packets: Packets, wanted: u64) -> Option<Range<u64>> {
        let small = wanted < ALIGNED_FROM * packets.length.get();
        let blocks = self.cursor..self.cursor.saturating_add(wanted);
        let begun = self.cursor != 0 && packets.after(self.cursor) != self.cursor;
        (small && begun && self.are_free(blocks.clone())).then_some(blocks)
    }

    /// Up to `wanted` blocks at the start of a wholly free packet: the first run from the cursor on
    /// that has them all, or else the longest of a few.
    pub(super) fn choose_packets(&self, packets: Packets, wanted: u64) -> Option<Range<u64>> {
        let mut from = self.cursor.max(self.floor);
        let mut restarts = (self.floor != 0)
            .then_some(self.floor)
            .into_iter()
            .chain([0]);
        let (mut best, mut compared) = (0..0, 0);
        for _ in 0..PACKETS_TRIED {
            let Some(free) = self
                .free
                .first(packets.after(from)..self.free.length(), true)
            else {
                let Some(restart) = restarts.next() else {
                    break;
                };
                from = restart;
                continue;
            };
            let start = packets.after(free);
            let longest = wanted.max(packets.length.get());
            let run = (self.free.run(start..start + 1, longest)).unwrap_or(start..start);
            if run.end - start == longest {
                return Some(start..start + wanted);
            }
            from = run.end;
            if run.end - start >= packets.length.get() {
                best = core::cmp::max_by_key(run, best, |run| run.end - run.start);
                compared += 1;
            }
            if compared == RUNS_COMPARED {
                break;
            }
        }
        (!best.is_empty()).then_some(best)
    }

    /// Tells the medium of the wholly free packets that `blocks`, which are free, reach into.
    pub(super) fn mark_empty(&self, volume: &Volume, packets: Packets, blocks: &Range<u64>) {
        let (start, end) = (packets.before(blocks.start), packets.after(blocks.end));
        let pick = |edge: Range<u64>, wide, narrow| if self.are_free(edge) { wide } else { narrow };
        let start = pick(start..blocks.start, start, blocks.start);
        let end = pick(blocks.end..end, end, blocks.end);
        for replica in [Replica::Main, Replica::Mirror] {
            let mut block = start;
            while block < end {
                let address = BlockAddress {
                    partition: self.partition,
                    block: block as u32,
                };
                let Ok((sector, together @ 1..)) = volume.resolve_replica(address, replica) else {
                    break;
                };
                let length = together.min(end - block);
                volume.medium.mark_empty(sector..sector + length);
                block += length;
            }
        }
    }
}
