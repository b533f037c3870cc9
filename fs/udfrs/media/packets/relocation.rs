// SPDX-License-Identifier: GPL-2.0

//! Moving a packet to a spare, and recording that in the sparing tables (UDF 6.10.2.4).
//!
//! The spare is written first, and then one copy of the table after the other. Whichever copy a
//! reader picks after a power cut, it finds either the old packet or the complete new one.

use super::{cache::PacketCache, PacketWriter};
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result},
        partition::SparingEntry,
    },
    host::Vec,
    media::{sparing::Condition, Medium},
};
use core::ops::Range;

/// How often a copy of the table is written, before it counts as worn.
const TABLE_ATTEMPTS: usize = 2;

impl PacketWriter<'_> {
    /// The table of the partition that has all of `packet`.
    fn table_of(&self, packet: &Range<Sector>) -> Option<usize> {
        (self.sparing.tables.iter())
            .position(|t| t.partition.start <= packet.start && packet.end <= t.partition.end)
    }

    fn assign(&mut self, table: usize, spare: Sector, original: u32) {
        self.sparing.tables[table].assign(spare, original);
        self.packets.count_spares(self.sparing);
    }

    /// Moves the whole packet in a slot to the first spare that takes it.
    pub(super) fn move_to_spare(&mut self, slot: usize) -> Result {
        let (medium, packet) = (self.medium, self.cache.slots[slot].sectors.clone());
        let fail = |kind, cause| Error::new(kind, cause).at(packet.start);
        let no_sparing = fail(ErrorKind::Io, "write error, where there is no sparing");
        let table = self.table_of(&packet).ok_or(no_sparing)?;
        let original = (packet.start.0 - self.sparing.tables[table].partition.start.0) as u32;
        loop {
            let spare = self.sparing.tables[table].free_spare();
            let spare = spare.ok_or(fail(ErrorKind::NoSpace, "no spare is left for a packet"))?;
            let PacketCache { slots, raw, .. } = &mut *self.cache;
            if raw.write_verified(medium, spare, slots[slot].bytes(medium.block_size))? {
                self.assign(table, spare, original);
                self.record_table(table)?;
                (medium.device).warn(&fail(ErrorKind::Io, "a packet has been moved to a spare"));
                return Ok(());
            }
            // The spare stays marked bad only if the table can be written. Otherwise a device that
            // fails every write for a while would use up all the spares.
            self.assign(table, spare, SparingEntry::BAD);
            self.record_table(table).inspect_err(|_| {
                self.assign(table, spare, SparingEntry::FREE);
            })?;
            (medium.device).warn(&Error::new(ErrorKind::Io, "a spare is bad").at(spare));
        }
    }

    /// Writes one copy of a table, and tells whether it has arrived.
    fn write_copy(&mut self, table: usize, copy: usize) -> Result<bool> {
        let (medium, size) = (self.medium, self.medium.block_size);
        let (table, cache) = (&self.sparing.tables[table], &mut *self.cache);
        let copy = &table.copies[copy];
        let own = table.sectors_of(copy, size);
        let area = if cache.restricted {
            cache.grid.around(&own)
        } else {
            own.clone()
        };
        let offset = |sector: Sector| size.bytes(sector.0 - area.start.0) as usize;
        let bytes = &mut cache.table[..offset(area.end)];
        if area != own && !cache.raw.read(medium, area.start, bytes)? {
            if !copy.alone {
                return Ok(false);
            }
            bytes.fill(0);
        }
        let blocks = &mut bytes[offset(own.start)..offset(own.end)];
        table.encode(own.start, blocks)?;
        // Update any cached packet that overlaps the table, or it would write the old one back.
        for (block, sector) in blocks.chunks(size.length()).zip(own.start.0..) {
            for slot in cache.slots.iter_mut() {
                slot.overlay(Sector(sector), block);
            }
        }
        for _ in 0..TABLE_ATTEMPTS {
            if cache.raw.write_verified(medium, area.start, bytes)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes the copies of a table that are `chosen`, one at a time.
    fn write_copies(&mut self, table: usize, chosen: impl Fn(usize, Condition) -> bool) -> Result {
        for index in 0..self.sparing.tables[table].copies.len() {
            let copy = self.sparing.tables[table].copies[index];
            if !chosen(index, copy.condition) {
                continue;
            }
            let arrived = self.write_copy(table, index)?;
            if !arrived && copy.condition != Condition::Worn {
                let worn = Error::new(ErrorKind::Io, "a sparing table cannot be written");
                self.medium.device.warn(&worn.at(copy.sector));
            }
            self.sparing.tables[table].copies[index].condition = if arrived {
                Condition::Current
            } else {
                Condition::Worn
            };
        }
        Ok(())
    }

    /// Fails if no copy of the table is current. All then become stale, for the next flush to
    /// retry.
    fn require_a_copy(&mut self, table: usize) -> Result {
        let copies = &mut self.sparing.tables[table].copies;
        if copies.iter().any(|c| c.condition == Condition::Current) {
            return Ok(());
        }
        for copy in copies.iter_mut() {
            copy.condition = Condition::Stale;
        }
        Err(Error::new(
            ErrorKind::Io,
            "no copy of the sparing table can be written",
        ))
    }

    /// Writes every copy of a table that has changed.
    fn record_table(&mut self, table: usize) -> Result {
        let mut intact = 0u8;
        for (index, copy) in self.sparing.tables[table].copies.iter_mut().enumerate() {
            if copy.condition == Condition::Current {
                intact |= 1 << index;
                copy.condition = Condition::Stale;
            }
        }
        // Damaged copies go first, so that a power cut cannot tear the only intact one.
        self.write_copies(table, |index, _| intact & (1 << index) == 0)?;
        self.write_copies(table, |index, _| intact & (1 << index) != 0)?;
        self.require_a_copy(table)
    }

    /// Writes the copies that are damaged or out of date.
    pub(super) fn write_stale_tables(&mut self) -> Result {
        (0..self.sparing.tables.len()).try_for_each(|table| {
            self.write_copies(table, |_, condition| condition == Condition::Stale)?;
            self.require_a_copy(table)
        })
    }

    fn spare(&mut self, sector: Sector) -> Result<Sector> {
        let outside = Error::new(ErrorKind::Invalid, "block outside any sparable partition");
        let packet = self.cache.grid.packet(sector);
        if !packet.contains(&sector) || self.table_of(&packet).is_none() {
            return Err(outside.at(sector));
        }
        if self.sparing.relocate(sector).start == sector {
            let slot = self.slot_for(sector)?;
            self.complete(slot)?;
            self.move_to_spare(slot)?;
        }
        Ok(self.sparing.relocate(sector).start)
    }

    fn worn_tables(&mut self) -> Result<Vec<Sector>> {
        let mut worn = Vec::new();
        for table in 0..self.sparing.tables.len() {
            self.write_copies(table, |_, condition| condition == Condition::Worn)?;
        }
        for copy in self.sparing.copies() {
            if copy.condition == Condition::Worn {
                worn.push(copy.sector)?;
            }
        }
        Ok(worn)
    }
}

impl Medium {
    /// Moves the packet that holds `sector` to a spare, with its contents, unless it is in one.
    ///
    /// Returns where the sector then is.
    pub fn spare(&self, sector: Sector) -> Result<Sector> {
        let plain = Error::new(ErrorKind::Unsupported, "the volume has no sparing");
        self.spares().ok_or(plain)?;
        self.with_packet_writer(|writer| writer.spare(sector))
            .ok_or(plain)?
    }

    /// Gives the copies of sparing tables that could not be written a last try, and returns the
    /// first sectors of those that fail it.
    pub fn worn_tables(&self) -> Result<Vec<Sector>> {
        (self.with_packet_writer(|writer| writer.worn_tables())).unwrap_or(Ok(Vec::new()))
    }

    /// Stops writing the copies of sparing tables that start at any of `sectors`.
    pub fn forget_tables(&self, sectors: &[Sector]) {
        self.with_packet_writer(|writer| {
            for table in writer.sparing.tables.iter_mut() {
                let mut kept = 0;
                for index in 0..table.copies.len() {
                    table.copies[kept] = table.copies[index];
                    kept += usize::from(!sectors.contains(&table.copies[index].sector));
                }
                table.copies.truncate(kept);
            }
        });
    }
}
