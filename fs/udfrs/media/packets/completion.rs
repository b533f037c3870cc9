// SPDX-License-Identifier: GPL-2.0

//! Reading the rest of a packet before a change to a part of it is accepted.
//!
//! A packet that cannot be completed fails the batch that has it, and so the commit of every file.
//! Finding that out beforehand fails only the one change.

use super::{
    cache::{SlotState, UNREADABLE},
    PacketState, PacketWriter,
};
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result},
    },
    media::Medium,
};

/// What may be written in place of a sector, if its packet cannot be read.
#[derive(Clone, Copy)]
pub enum Substitute {
    /// Nothing, as the sector holds the only copy of something.
    None,
    /// Zeros, as it is not in use.
    Zeros,
    /// This other sector, which holds the same.
    Copy(Sector),
}

impl PacketWriter<'_> {
    /// Fills sector `index` of a slot from the medium or the substitute. Tells whether it could.
    fn salvage(&mut self, slot: usize, index: usize, substitute: Substitute) -> Result<bool> {
        if matches!(substitute, Substitute::Zeros) {
            self.cache.slots[slot].zero(index, self.medium.block_size);
            return Ok(true);
        }
        match (self.fill(slot, index..index + 1)?, substitute) {
            (false, Substitute::Copy(source)) => self.copy_sector(source, slot, index),
            (read, _) => Ok(read),
        }
    }

    fn load(&mut self, sector: Sector, substitute: &dyn Fn(Sector) -> Substitute) -> Result<bool> {
        let slot = self.slot_for(sector)?;
        self.cache.slots[slot].has_descriptors = true;
        if self.fill_all(slot)? {
            return Ok(true);
        }
        let packet = self.cache.slots[slot].sectors.clone();
        for (index, at) in (packet.start.0..packet.end.0).enumerate() {
            if !self.salvage(slot, index, substitute(Sector(at)))? {
                return Ok(false);
            }
        }
        let healed = "a packet could not be read, and is written again without loss";
        (self.medium.device).warn(&Error::new(ErrorKind::Io, healed).at(packet.start));
        // Only the slot has the whole packet now. Marking it dirty keeps it until it is written.
        self.cache.slots[slot].state = SlotState::Dirty;
        self.fill_all(slot)
    }
}

impl Medium {
    /// What is known of the packet that holds `sector`. It waits for no I/O.
    pub fn packet_state(&self, sector: Sector) -> PacketState {
        match &self.packets {
            Some(packets) => packets.states.with(|states| states.get(sector)),
            None => PacketState::Unknown,
        }
    }

    /// Reads the packet that holds `sector`, and tells whether a part of it can be written.
    pub fn load_packet(
        &self,
        sector: Sector,
        substitute: &dyn Fn(Sector) -> Substitute,
    ) -> Result<bool> {
        if self.packet_state(sector) == PacketState::Empty {
            return Ok(true);
        }
        let loaded = self.with_packet_writer(|writer| writer.load(sector, substitute));
        loaded.unwrap_or(Ok(true))
    }

    /// Fails if `sector` cannot be written because the rest of its packet is unreadable.
    pub fn check_packet(&self, sector: Sector) -> Result {
        if !self.load_packet(sector, &|_| Substitute::None)? {
            return Err(UNREADABLE.at(sector));
        }
        Ok(())
    }
}
