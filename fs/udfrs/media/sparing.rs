// SPDX-License-Identifier: GPL-2.0

//! Sparing tables: where packets have been moved away from a defect (UDF 2.2.9, 2.2.12).

use super::Medium;
use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{Error, ErrorKind, Result, ResultExt},
        partition::{SparableMap, SparingEntry, SparingTable},
        put,
        tag::{id, Sealer},
        IntoBytes,
    },
    host::Vec,
};
use core::{num::NonZeroU64, ops::Range};

/// Where a sector lies after sparing.
pub(super) struct Run {
    pub(super) start: Sector,
    /// How many sectors from `start` on are contiguous, both before and after sparing.
    pub(super) length: u64,
}

impl Run {
    /// The run of a sector that no sparing table affects.
    pub(super) fn unmoved(start: Sector) -> Self {
        let length = u64::MAX - start.0;
        Self { start, length }
    }
}

/// How a copy of a table on the medium compares with the table in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Current,
    /// It is damaged or out of date, and has to be written.
    Stale,
    /// It is stale, and writing it has failed.
    Worn,
}

#[derive(Clone, Copy)]
pub(super) struct TableCopy {
    pub(super) sector: Sector,
    pub(super) condition: Condition,
    /// Whether the copy shares its packets with nothing, so that their other sectors may be zeroed.
    pub(super) alone: bool,
}

/// The sparing table of one partition.
pub(super) struct Table {
    pub(super) partition: Range<Sector>,
    /// The sectors in a packet.
    pub(super) packet: NonZeroU64,
    /// `None` if every copy is damaged. Packets that were never moved can then still be read.
    pub(super) head: Option<SparingTable>,
    /// In ascending order, which puts the moved packets first and the free spares last.
    pub(super) entries: Vec<SparingEntry>,
    pub(super) copies: Vec<TableCopy>,
}

impl Table {
    /// The entries of the packets that have been moved.
    pub(super) fn moved(&self) -> &[SparingEntry] {
        let is_packet = |entry: &SparingEntry| entry.original.get() < SparingEntry::BAD;
        &self.entries[..self.entries.partition_point(is_packet)]
    }

    fn relocate(&self, sector: Sector) -> Run {
        let moved = self.moved();
        let origin = |entry: &SparingEntry| self.partition.start + entry.original.get().into();
        let next = moved.partition_point(|entry| origin(entry) <= sector);
        match moved[..next].last() {
            Some(entry) if sector < origin(entry) + self.packet.get() => {
                let within = sector.0 - origin(entry).0;
                let spare = Sector::from(entry.mapped.get());
                Run {
                    start: spare + within,
                    length: self.packet.get() - within,
                }
            }
            _ => {
                let end = moved.get(next).map_or(u64::MAX, |entry| origin(entry).0);
                Run {
                    start: sector,
                    length: end - sector.0,
                }
            }
        }
    }

    fn bytes(&self) -> usize {
        size_of::<SparingTable>() + size_of_val(&*self.entries)
    }

    /// The sectors of a copy.
    pub(super) fn sectors_of(&self, copy: &TableCopy, size: BlockSize) -> Range<Sector> {
        copy.sector..copy.sector + size.blocks(self.bytes() as u64)
    }

    /// The sectors of each spare.
    pub(super) fn spares(&self) -> impl Iterator<Item = Range<Sector>> + '_ {
        let starts = self.entries.iter().map(|e| Sector::from(e.mapped.get()));
        starts.map(|start| start..start + self.packet.get())
    }

    pub(super) fn free_spare(&self) -> Option<Sector> {
        let entry = self.entries.iter().find(|entry| entry.is_free())?;
        Some(entry.mapped.get().into())
    }

    /// Maps the packet at `original` to `spare`, and marks that packet's previous spare as bad.
    ///
    /// `original` may also be [`SparingEntry::BAD`] or [`SparingEntry::FREE`].
    pub(super) fn assign(&mut self, spare: Sector, original: u32) {
        for entry in self.entries.iter_mut() {
            if spare == entry.mapped.get().into() {
                entry.original = original.into();
            } else if original < SparingEntry::BAD && entry.original.get() == original {
                entry.original = SparingEntry::BAD.into();
            }
        }
        self.sort();
        if let Some(head) = &mut self.head {
            head.sequence_number = head.sequence_number.get().saturating_add(1).into();
        }
    }

    fn sort(&mut self) {
        self.entries
            .sort_unstable_by_key(|entry| (entry.original.get(), entry.mapped.get()));
    }

    /// Fills `blocks` with the copy that belongs at `sector`.
    pub(super) fn encode(&self, sector: Sector, blocks: &mut [u8]) -> Result {
        let head = self.head.ok_or(Error::corrupt("no sparing table"))?;
        blocks.fill(0);
        let entries = put(blocks, 0, &head)?;
        let end = put(blocks, entries, &*self.entries)?;
        let sealer = Sealer {
            version: head.tag.version.get(),
            serial: head.tag.serial.get(),
            ..Sealer::default()
        };
        sealer.seal(&mut blocks[..end], id::SPARING_TABLE, sector.0 as u32)
    }
}

/// The sparing tables of a medium.
#[derive(Default)]
pub(super) struct Sparing {
    pub(super) tables: Vec<Table>,
}

impl Sparing {
    /// Applies every sparing table to `sector`.
    pub(super) fn relocate(&self, sector: Sector) -> Run {
        let mut result = Run::unmoved(sector);
        for run in self.tables.iter().map(|table| table.relocate(sector)) {
            if run.start != sector {
                result.start = run.start;
            }
            result.length = result.length.min(run.length);
        }
        result
    }

    pub(super) fn copies(&self) -> impl Iterator<Item = &TableCopy> {
        self.tables.iter().flat_map(|table| table.copies.iter())
    }
}

/// One copy of a table, as it was read.
struct Found {
    head: SparingTable,
    entries: Vec<SparingEntry>,
}

impl Medium {
    /// Applies the newest intact sparing table of the partition that has the sectors `partition`.
    pub fn load_sparing(&mut self, map: &SparableMap, partition: Range<Sector>) -> Result {
        let packet = NonZeroU64::new(map.packet_length.get().into());
        let packet = packet.filter(|packet| packet.is_power_of_two());
        let places = map.tables.get(..map.table_count.into());
        let (Some(packet), Some(places)) = (packet, places) else {
            return Err(Error::new(ErrorKind::Io, "bad sparing parameters"));
        };

        let mut copies = Vec::<TableCopy>::new();
        let mut newest: Option<Found> = None;
        for place in places {
            self.device.pause()?;
            let sector = Sector::from(place.get());
            let number = |found: &Found| found.head.sequence_number.get();
            let read = || self.read_sparing_table(sector).at(sector).or_damage();
            // An unreadable copy will be overwritten with another, which may be older. So a failed
            // read is tried once more.
            let found = match read()? {
                Err(error) if error.kind == ErrorKind::Io => read()?,
                found => found,
            };
            let condition = match (found, &newest) {
                (Err(damage), _) => {
                    self.device.warn(&damage);
                    Condition::Stale
                }
                (Ok(found), Some(best)) if number(&found) <= number(best) => {
                    let same = found.entries.as_bytes() == best.entries.as_bytes();
                    if same && number(&found) == number(best) {
                        Condition::Current
                    } else {
                        Condition::Stale
                    }
                }
                (Ok(found), _) => {
                    for earlier in copies.iter_mut() {
                        earlier.condition = Condition::Stale;
                    }
                    newest = Some(found);
                    Condition::Current
                }
            };
            copies.push(TableCopy {
                sector,
                condition,
                alone: false,
            })?;
        }

        let mut table = Table {
            partition,
            packet,
            head: newest.as_ref().map(|found| found.head),
            entries: newest.map(|found| found.entries).unwrap_or_default(),
            copies,
        };
        table.sort();
        self.add_table(table)
    }

    fn read_sparing_table(&self, first: Sector) -> Result<Found> {
        let size = self.block_size.length();
        let mut bytes = self.new_block()?;
        self.read_physical(first, &mut bytes)?;
        let head = *SparingTable::parse(&bytes)?;
        bytes.resize(head.whole_length().next_multiple_of(size), 0)?;
        for (index, block) in bytes.chunks_mut(size).enumerate().skip(1) {
            self.read_physical(first + index as u64, block)?;
        }
        let entries = Vec::copy_of(head.entries_in(&bytes, first)?)?;
        Ok(Found { head, entries })
    }
}
