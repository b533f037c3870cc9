// SPDX-License-Identifier: GPL-2.0

//! Getting ready to write in packets, if the disc and the sparing tables allow it.

use super::{cache::PacketCache, grid::Grid, state_map::StateMap};
use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{require, Result},
    },
    host::Vec,
    media::{
        mmc::{Disc, WriteMode, SECTOR_SIZE},
        sparing::{Sparing, Table},
        Medium,
    },
};
use core::{num::NonZeroU64, ops::Range};

/// The bytes in the longest packet that is written. A disc's have 64 KiB at most.
const LONGEST_PACKET: u64 = 1 << 20;
/// The last sequence number that leaves room for a change to each entry, many times over.
const LAST_SEQUENCE_NUMBER: u32 = u32::MAX - (1 << 20);

fn overlap(a: &Range<Sector>, b: &Range<Sector>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// The sectors of the tables and the spares, in ascending order.
pub(super) fn areas(sparing: &Sparing, size: BlockSize) -> Result<Vec<Range<Sector>>> {
    let mut areas = Vec::new();
    for table in sparing.tables.iter() {
        let copies = table.copies.iter().map(|copy| table.sectors_of(copy, size));
        for area in copies.chain(table.spares()) {
            areas.push(area)?;
        }
    }
    areas.sort_unstable_by_key(|area| area.start);
    Ok(areas)
}

fn check_entries(table: &Table, grid: &Grid) -> Result {
    let place = table
        .copies
        .first()
        .map_or(table.partition.start, |c| c.sector);
    let check = |condition, cause| require(condition, cause, place);
    check(table.head.is_some(), "no intact sparing table")?;
    check(
        (table.head).is_some_and(|head| head.sequence_number.get() <= LAST_SEQUENCE_NUMBER),
        "the sparing table has run out of sequence numbers",
    )?;
    check(
        table.packet == grid.length() && grid.until_boundary(table.partition.start) == 0,
        "the partitions disagree about packets",
    )?;
    let mut free_from = table.partition.start;
    for entry in table.moved() {
        let start = table.partition.start + entry.original.get().into();
        let fits = start >= free_from && start + table.packet.get() <= table.partition.end;
        check(
            fits && grid.until_boundary(start) == 0,
            "the sparing table lists a packet twice, or one that its partition lacks",
        )?;
        free_from = start + table.packet.get();
    }
    Ok(())
}

impl Medium {
    /// Makes sure that writing a table or a spare harms nothing in `taken`, nor another of them.
    fn check_tables(
        &self,
        sparing: &mut Sparing,
        cache: &mut PacketCache,
        taken: &[Range<Sector>],
    ) -> Result {
        let (size, grid) = (self.block_size, cache.grid);
        for table in sparing.tables.iter() {
            check_entries(table, &grid)?;
        }
        let areas = areas(sparing, size)?;
        let is_taken = |sectors: &Range<Sector>| taken.iter().any(|other| overlap(other, sectors));
        let mut free_from = Sector(0);
        for area in areas.iter() {
            require(
                area.start >= free_from && area.end.0 <= self.sectors() && !is_taken(area),
                "a spare or a sparing table lies over something else, or off the device",
                area.start,
            )?;
            free_from = area.end;
        }

        let mut longest = 0;
        for index in 0..sparing.tables.len() {
            let partitions = || sparing.tables.iter().map(|table| &table.partition);
            let has_neighbour = |sectors: &Range<Sector>| {
                let packets = grid.around(sectors);
                is_taken(&packets) || partitions().any(|partition| overlap(partition, &packets))
            };
            let table = &sparing.tables[index];
            for spare in table.spares() {
                let aligned = grid.until_boundary(spare.start) == 0;
                require(
                    aligned || !(cache.restricted || has_neighbour(&spare)),
                    "a spare is not aligned to packets",
                    spare.start,
                )?;
            }
            let mut alone = 0u8;
            for (bit, copy) in table.copies.iter().enumerate() {
                let sectors = table.sectors_of(copy, size);
                let packets = grid.around(&sectors);
                let sharers = areas.iter().filter(|area| overlap(area, &packets)).count();
                alone |= u8::from(sharers == 1 && !has_neighbour(&sectors)) << bit;
                longest = longest.max(packets.end.0 - packets.start.0);
            }
            for (bit, copy) in sparing.tables[index].copies.iter_mut().enumerate() {
                copy.alone = alone & (1 << bit) != 0;
            }
        }
        Ok(cache.table.resize(size.bytes(longest) as usize, 0)?)
    }

    /// Divides the medium as its first sparable partition says, or else as its disc does.
    fn choose_grid(&self, sparing: &Sparing, disc: Option<&Disc>) -> Result<Option<Grid>> {
        let size = self.block_size;
        let physical = disc.map(|disc| u64::from(disc.packet) * SECTOR_SIZE as u64);
        let (length, boundary) = match (sparing.tables.first(), disc) {
            (Some(table), _) => (Some(table.packet), table.partition.start),
            (None, Some(disc)) if is_rewritable(disc) => {
                let length = physical.and_then(|bytes| NonZeroU64::new(size.blocks(bytes)));
                (length, Sector(0))
            }
            _ => return Ok(None),
        };
        let Some(length) = length else {
            return Ok(None);
        };
        let check = |condition, cause| require(condition, cause, boundary);
        check(
            disc.is_none_or(is_rewritable),
            "a sparable volume needs a disc that is formatted for rewriting",
        )?;
        check(
            size.bytes(length.get()) <= LONGEST_PACKET,
            "packets of over 1 MiB cannot be written",
        )?;
        if let Some(unit) = physical.and_then(NonZeroU64::new) {
            let fits = |sectors: u64| size.bytes(sectors) % unit == 0;
            check(
                !disc.is_some_and(is_restricted) || (fits(length.get()) && fits(boundary.0)),
                "the volume's packets are not those of the disc",
            )?;
        }
        Ok(Some(Grid::new(length, boundary, self.sectors())))
    }

    /// Turns on packet writing, if this is a rewritable disc or a sparable volume. `taken` are the
    /// sectors that no spare or sparing table may overlap.
    ///
    /// Nothing is written. A refusal is of kind [`ErrorKind::ReadOnly`].
    pub fn start_packets(&self, taken: &[Range<Sector>]) -> Result {
        let Some(packets) = &self.packets else {
            return Ok(());
        };
        packets.inner.with(|inner| {
            if inner.cache.is_some() {
                return Ok(());
            }
            let disc = self.device.drive().map(|drive| drive.disc()).transpose()?;
            let Some(grid) = self.choose_grid(&inner.sparing, disc.as_ref())? else {
                return Ok(());
            };
            let mut cache = PacketCache::new(grid, self.block_size)?;
            cache.raw.target = self.device.drive().map(|d| d.target()).transpose()?;
            cache.restricted = disc.as_ref().is_some_and(is_restricted);
            cache.verify_by_default = disc.is_some_and(|disc| !disc.manages_defects);
            cache.verify = cache.verify_by_default;
            self.check_tables(&mut inner.sparing, &mut cache, taken)?;
            let states = StateMap::new(grid, self.sectors())?;
            packets.states.with(|current| *current = states);
            inner.cache = Some(cache);
            Ok(())
        })
    }

    /// Where the packets lie, if the medium is being written in them. It waits for no I/O.
    pub fn grid(&self) -> Option<Grid> {
        self.packets.as_ref()?.states.with(|states| states.grid)
    }

    /// Sets whether each written packet is read back. By default it is, on a disc whose drive does
    /// not manage defects.
    pub fn set_verify(&self, verify: Option<bool>) {
        self.with_packet_writer(|writer| {
            writer.cache.verify = verify.unwrap_or(writer.cache.verify_by_default);
        });
    }
}

fn is_rewritable(disc: &Disc) -> bool {
    matches!(disc.write_mode, WriteMode::Packets | WriteMode::Random)
}

fn is_restricted(disc: &Disc) -> bool {
    disc.write_mode == WriteMode::Packets
}
