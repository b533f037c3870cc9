// SPDX-License-Identifier: GPL-2.0

//! The copies of a sparing table.

use super::{partition::Partition, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    record::relocated,
    runs::{Run, Runs},
};
use std::collections::BTreeMap;
use udfrs_core::format::{
    address::{BlockSize, Sector},
    error::{Error, Result, ResultExt},
    partition::{SparableMap, SparingEntry, SparingTable},
    tag::Tag,
};

/// The newest sparing table of a partition.
pub struct Sparing {
    /// The partition's map.
    pub map: SparableMap,
    /// The entries of the table.
    pub entries: Vec<SparingEntry>,
    /// The sectors of the copy that they come from.
    pub in_force: Run,
    pub(crate) moved: BTreeMap<u32, u32>,
}

struct Table {
    number: u32,
    bytes: Vec<u8>,
    entries: Vec<SparingEntry>,
    first: Sector,
    /// What is wrong with the entries. The driver uses them all the same.
    flaw: Option<Error>,
}

impl Sparing {
    fn packet(&self) -> u32 {
        self.map.packet_length.get().into()
    }

    /// The first sector of each copy of the table.
    pub fn tables(&self) -> impl Iterator<Item = Sector> + '_ {
        let tables = self.map.tables.iter().take(self.map.table_count.into());
        tables.map(|table| table.get().into())
    }

    /// The sectors of each spare packet.
    pub fn spares(&self) -> impl Iterator<Item = Run> + '_ {
        let starts = self
            .entries
            .iter()
            .map(|entry| u64::from(entry.mapped.get()));
        starts.map(|start| start..start + u64::from(self.packet()))
    }

    /// The sectors of the tables and the spares.
    pub fn areas(&self, size: BlockSize) -> impl Iterator<Item = Run> + '_ {
        let length = size.blocks(self.map.table_size.get().into());
        self.tables()
            .map(move |at| at.0..at.0 + length)
            .chain(self.spares())
    }

    /// The sector of `block`, if its packet was moved.
    pub(super) fn relocate(&self, block: u32) -> Option<Sector> {
        let (&first, &mapped) = self.moved.range(..=block).next_back()?;
        (block - first < self.packet()).then(|| Sector::from(mapped) + (block - first).into())
    }
}

impl Disc<'_> {
    fn read_sparing_table(
        &self,
        first: Sector,
        packet: u64,
        partition: &Partition,
    ) -> Result<Table> {
        let head = *SparingTable::parse(&self.read_sectors(first, 1)?)?;
        let whole = head.whole_length();
        let mut bytes = self.read_sectors(first, self.size.blocks(whole as u64))?;
        bytes.truncate(whole);
        let entries = head.entries_in(&bytes, first)?.to_vec();
        let flaw = self
            .check_spares(&entries, packet, partition)
            .at(first)
            .err();
        Ok(Table {
            number: head.sequence_number.get(),
            bytes,
            entries,
            first,
            flaw,
        })
    }

    fn check_spares(&self, entries: &[SparingEntry], packet: u64, partition: &Partition) -> Result {
        let (mut originals, mut spares) = (Runs::default(), Runs::default());
        for entry in entries {
            let packet_at = |start: u32| u64::from(start)..u64::from(start) + packet;
            let (original, spare) = (
                packet_at(entry.original.get()),
                packet_at(entry.mapped.get()),
            );
            if spares.touches(&spare) || spare.end > self.sectors() {
                return Err(Error::corrupt(
                    "a spare is listed twice, or is not on the device",
                ));
            }
            spares.insert(spare);
            if entry.original.get() < SparingEntry::BAD {
                if originals.touches(&original) || original.start >= partition.length.into() {
                    return Err(Error::corrupt(
                        "a packet is listed twice, or is not in the partition",
                    ));
                }
                originals.insert(original);
            }
        }
        Ok(())
    }

    pub(crate) fn load_sparing(
        &self,
        map: &SparableMap,
        partition: &Partition,
        findings: &mut Findings,
    ) -> Result<Sparing> {
        let mut sparing = Sparing {
            map: *map,
            entries: Vec::new(),
            in_force: 0..0,
            moved: BTreeMap::new(),
        };
        let start = Sector(partition.sectors().start);
        let packet = sparing.packet();
        if !packet.is_power_of_two() || usize::from(map.table_count) > map.tables.len() {
            return Err(Error::corrupt("bad sparing parameters").at(start));
        }
        if map.table_count == 0 {
            let detail = "there is none";
            findings.add(Finding::new(Problem::SparingTableDamaged, start, detail));
        }
        let read = |at| {
            (
                at,
                self.read_sparing_table(at, packet.into(), partition).at(at),
            )
        };
        let copies: Vec<(Sector, Result<Table>)> = sparing.tables().map(read).collect();
        let intact = copies.iter().filter_map(|(_, copy)| copy.as_ref().ok());
        let newest = intact
            .rev()
            .max_by_key(|table| (table.number, table.flaw.is_none()));
        for (place, copy) in &copies {
            let finding = match (copy, newest) {
                (
                    Err(error)
                    | Ok(Table {
                        flaw: Some(error), ..
                    }),
                    _,
                ) => Finding::from_error(Problem::SparingTableDamaged, *error),
                (Ok(own), Some(best)) if own.number < best.number => {
                    Finding::new(Problem::SparingTableStale, *place, "")
                }
                (Ok(own), Some(best)) if own.bytes[Tag::SIZE..] != best.bytes[Tag::SIZE..] => {
                    let detail = "it differs from another of the same sequence number";
                    Finding::new(Problem::SparingTableDamaged, *place, detail)
                }
                _ => continue,
            };
            let sound = newest.filter(|best| best.flaw.is_none());
            let bytes = sound.and_then(|best| relocated(&best.bytes, *place, self.size).ok());
            findings.add(finding.fix(bytes.map(|bytes| Fix::Restore(vec![(*place, bytes)]))));
        }

        if let Some(Table { first, bytes, .. }) = newest {
            sparing.in_force = first.0..first.0 + self.size.blocks(bytes.len() as u64);
        }
        sparing.entries = newest.map_or(Vec::new(), |table| table.entries.clone());
        let pairs = sparing
            .entries
            .iter()
            .map(|e| (e.original.get(), e.mapped.get()));
        sparing.moved = pairs.filter(|pair| pair.0 < SparingEntry::BAD).collect();
        let bounds = [partition.descriptor.start.get(), partition.length];
        for (broken, detail) in [
            (
                bounds
                    .iter()
                    .chain(sparing.moved.keys())
                    .any(|at| at % packet != 0),
                "it is not aligned to packets",
            ),
            (
                !sparing.entries.is_sorted_by_key(|e| e.original.get()),
                "its sparing table is not sorted",
            ),
        ] {
            findings.add_if(broken, Problem::PartitionForm, start, detail);
        }
        Ok(sparing)
    }
}
