// SPDX-License-Identifier: GPL-2.0

//! Keeping out of packets that are partly in use and cannot be read.
//!
//! Their free blocks cannot be written without destroying the others. They stay free on the disc,
//! since the packet is as good as new once all of it is free, but are neither reserved nor taken.

use super::{packets::Packets, Draw, Run, Space};
use crate::{
    format::{address::BlockAddress, error::Result},
    host::Vec,
    media::{PacketState, UNREADABLE},
    volume::{Replica, Volume},
};
use core::ops::Range;

/// How many more writable blocks are counted than are wanted, so that counting is rare.
const COUNTED_AHEAD: u64 = 1 << 15;

type Choose<'a> = &'a mut dyn FnMut(&mut Space) -> Result<Range<u64>>;

impl Space {
    fn address_of(&self, block: u64) -> BlockAddress {
        BlockAddress {
            partition: self.partition,
            block: block as u32,
        }
    }

    /// The first free run in `blocks`, cut to them.
    fn run_within(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let run = self.free.run(blocks.clone(), blocks.end - blocks.start)?;
        Some(run.start..run.end.min(blocks.end))
    }

    /// What is known of the packet of `block` and that of its mirror: the worse of the two.
    fn packet_state(&self, volume: &Volume, packets: Packets, block: u64) -> Result<PacketState> {
        let packet = packets.around(block);
        if packets.is_whole(&packet) && self.are_free(packet) {
            return Ok(PacketState::Empty);
        }
        let mut worst = PacketState::Readable;
        for replica in [Replica::Main, Replica::Mirror] {
            let (sector, _) = volume.resolve_replica(self.address_of(block), replica)?;
            match volume.medium.packet_state(sector) {
                PacketState::Unreadable => return Ok(PacketState::Unreadable),
                PacketState::Unknown => worst = PacketState::Unknown,
                PacketState::Empty | PacketState::Readable => (),
            }
        }
        Ok(worst)
    }

    /// Reads the packet of `address`, and tells whether the block can be written.
    pub(crate) fn load_packet(&self, volume: &Volume, address: BlockAddress) -> Result<bool> {
        let is_free = |other: BlockAddress| {
            other.partition == self.partition && self.are_free(Run::block(other).blocks())
        };
        volume.load_packet(address, &is_free)
    }

    /// Tells whether the free `block` can be written. A bad packet is tried only once.
    fn is_writable(&self, volume: &Volume, packets: Packets, block: u64) -> Result<bool> {
        match self.packet_state(volume, packets, block)? {
            PacketState::Empty => Ok(true),
            PacketState::Unreadable => Ok(false),
            PacketState::Unknown | PacketState::Readable => {
                let address = self.address_of(block);
                let loaded = self.load_packet(volume, address)?;
                if !loaded {
                    volume.medium.device.warn(&UNREADABLE.at(address));
                }
                Ok(loaded)
            }
        }
    }

    /// Counts free blocks that can be written. Packets are read only to find the `wanted` ones.
    fn count_writable(&self, volume: &Volume, packets: Packets, wanted: u64) -> Result<u64> {
        let mut count = 0;
        for (reading, enough) in [(false, 2 * wanted + COUNTED_AHEAD), (true, wanted)] {
            let mut from = 0;
            while count < enough {
                let Some(block) = self.free.first(from..self.free.length(), true) else {
                    break;
                };
                volume.medium.device.pause()?;
                from = packets.around(block).end;
                let counts = match self.packet_state(volume, packets, block)? {
                    PacketState::Empty | PacketState::Readable => !reading,
                    PacketState::Unknown => reading && self.is_writable(volume, packets, block)?,
                    PacketState::Unreadable => false,
                };
                let mut next = block;
                while let Some(run) = self.run_within(next..from).filter(|_| counts) {
                    count += run.end - run.start;
                    next = run.end;
                }
            }
        }
        Ok(count)
    }

    /// Tells whether `blocks` more can be reserved.
    pub(crate) fn has_room(&mut self, volume: &Volume, blocks: u64, draw: Draw) -> Result<bool> {
        let wanted = self.withheld(draw).saturating_add(blocks);
        if blocks == 0 || self.free.members() < wanted {
            return Ok(blocks == 0);
        }
        let Some(packets) = self.packets(volume) else {
            return Ok(true);
        };
        if self.writable < wanted {
            self.writable = self.count_writable(volume, packets, wanted)?;
        }
        Ok(self.writable >= wanted)
    }

    /// Takes the first blocks that `choose` offers and that can be written.
    pub(super) fn take_writable(&mut self, volume: &Volume, choose: Choose<'_>) -> Result<Run> {
        let Some(packets) = self.packets(volume) else {
            let blocks = choose(self)?;
            return self.take(blocks);
        };
        let mut hidden = Vec::new();
        let chosen = self.choose_writable(volume, packets, choose, &mut hidden);
        while let Some(run) = hidden.pop() {
            // The set has the memory, since it has just been changed there.
            let _ = self.free.assign(run, true);
        }
        let blocks = chosen?;
        self.mark_empty(volume, packets, &blocks);
        self.take(blocks)
    }

    /// Moves the runs of bad packets from the free set to `hidden`, until `choose` offers others.
    fn choose_writable(
        &mut self,
        volume: &Volume,
        packets: Packets,
        choose: Choose<'_>,
        hidden: &mut Vec<Range<u64>>,
    ) -> Result<Range<u64>> {
        loop {
            let blocks = choose(self)?;
            // The packets between the two ends are wholly free.
            let bad = if !self.is_writable(volume, packets, blocks.start)? {
                blocks.start
            } else if !self.is_writable(volume, packets, blocks.end - 1)? {
                blocks.end - 1
            } else {
                return Ok(blocks);
            };
            self.writable = 0;
            while let Some(run) = self.run_within(packets.around(bad)) {
                hidden.push(run.clone())?;
                self.free.assign(run, false)?;
            }
        }
    }
}
