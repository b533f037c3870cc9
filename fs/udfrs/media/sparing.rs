// SPDX-License-Identifier: GPL-2.0

//! Sparing: packets that have been moved away from a defect (UDF 2.2.9, 2.2.12).

use super::Medium;
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result, ResultExt},
        ident::known,
        partition::{SparableMap, SparingEntry, SparingTable},
        slice,
        tag::{id, Tag},
        view,
    },
    host::Vec,
};

#[derive(Clone, Copy)]
struct Relocation {
    from: Sector,
    to: Sector,
    sectors: u64,
}

/// Every packet of a medium that has been moved.
#[derive(Default)]
pub struct Sparing {
    /// In ascending order of origin.
    moved: Vec<Relocation>,
}

impl Sparing {
    /// Tells whether nothing has been moved.
    pub fn is_empty(&self) -> bool {
        self.moved.is_empty()
    }

    /// Where `sector` really is, and how many sectors from there on stay together.
    pub fn relocate(&self, sector: Sector) -> (Sector, u64) {
        let next = self.moved.partition_point(|packet| packet.from <= sector);
        match self.moved[..next].last() {
            Some(packet) if sector < packet.from + packet.sectors => {
                let within = sector.0 - packet.from.0;
                (packet.to + within, packet.sectors - within)
            }
            _ => {
                let end = self.moved.get(next).map_or(u64::MAX, |p| p.from.0);
                (sector, end - sector.0)
            }
        }
    }
}

impl Medium {
    /// Applies the newest intact sparing table of the partition that starts at `start`.
    pub fn load_sparing(&mut self, map: &SparableMap, start: Sector) -> Result {
        let sectors = u64::from(map.packet_length.get());
        let copies = map.tables.get(..map.table_count.into());
        let (true, Some(copies)) = (sectors.is_power_of_two(), copies) else {
            return Err(Error::new(ErrorKind::Io, "bad sparing parameters"));
        };

        let mut newest: Option<(u32, Vec<u8>)> = None;
        for copy in copies {
            let sector = Sector::from(copy.get());
            match self.read_sparing_table(sector).at(sector).or_damage()? {
                Ok(table) if newest.as_ref().is_none_or(|best| best.0 < table.0) => {
                    newest = Some(table);
                }
                Ok(_) => (),
                Err(damage) => self.device.warn(&damage),
            }
        }

        // Without any table, all but the moved packets can still be read.
        let entries = newest.as_ref().map_or(&[][..], |table| &table.1);
        for entry in entries.chunks_exact(size_of::<SparingEntry>()) {
            let entry: &SparingEntry = view(entry, 0)?;
            if entry.original.get() < SparingEntry::BAD {
                self.sparing.moved.push(Relocation {
                    from: start + entry.original.get().into(),
                    to: entry.mapped.get().into(),
                    sectors,
                })?;
            }
        }
        self.sparing
            .moved
            .sort_unstable_by_key(|packet| packet.from);
        Ok(())
    }

    /// Returns the sequence number and the entries of the table at `first`.
    fn read_sparing_table(&self, first: Sector) -> Result<(u32, Vec<u8>)> {
        let size = self.block_size.length();
        let mut bytes = self.new_block()?;
        self.read(first, &mut bytes)?;
        let table: SparingTable = *view(&bytes, 0)?;
        if !table.identifier.is(known::SPARING_TABLE) {
            return Err(Error::corrupt("not a sparing table"));
        }

        let length = usize::from(table.entries.get()) * size_of::<SparingEntry>();
        let covered = Tag::SIZE + usize::from(table.tag.crc_length.get());
        let whole = covered.max(size_of::<SparingTable>() + length);
        bytes.resize(whole.next_multiple_of(size), 0)?;
        for (index, block) in bytes.chunks_mut(size).enumerate().skip(1) {
            self.read(first + index as u64, block)?;
        }
        Tag::require(&bytes, first.0, id::SPARING_TABLE)?;
        let entries = slice(&bytes, size_of::<SparingTable>(), length)?;
        Ok((table.sequence_number.get(), Vec::copy_of(entries)?))
    }
}
