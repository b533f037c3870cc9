// SPDX-License-Identifier: GPL-2.0

//! What manages the partition of a new volume: free space, metadata files and the VAT.

use super::{layout::Space, output::Output, physical, placement::virtual_block, Plan};
use crate::{
    disc::metadata::{LEAST_UNIT, REPLICA_TYPES},
    record,
    runs::{run_at, Run, Runs},
};
use anyhow::Result;
use udfrs_core::format::{
    entry::{file_type, Entry},
    extent::Allocation,
    partition::NO_BLOCK,
    revision::UDF_2_00,
    vat::VatFrame,
    U32,
};

impl Plan {
    /// The free blocks of the physical partition.
    pub(super) fn free(&self) -> Runs {
        let at = &self.at;
        let mut used: Runs = [
            &at.unallocated,
            &at.freed,
            &at.metadata_bitmap,
            &at.home,
            &at.mirror,
            &at.data,
        ]
        .into_iter()
        .cloned()
        .collect();
        used.extend(self.defects.unusable.iter());
        if self.layout.metadata.is_some() {
            let entries = &at.metadata_entries[..2 + usize::from(self.layout.space.is_some())];
            used.extend(entries.iter().map(|&entry| entry..entry + 1));
        } else {
            let first = at.home.start;
            (self.gaps.iter()).for_each(|gap| used.remove(first + gap.start..first + gap.end));
        }
        used.gaps(0..at.partition.end - at.partition.start)
            .collect()
    }

    fn write_bitmap(&self, out: &mut Output<'_>, first: u64, all: Run, free: &Runs) -> Result<()> {
        for piece in record::bitmap(all, free, first as u32, self.layout.size, self.sealer()) {
            let (index, bytes) = piece?;
            self.put(out, first + index, &bytes)?;
        }
        Ok(())
    }

    fn write_space(&self, out: &mut Output<'_>, place: &Run, free: &Runs) -> Result<()> {
        match self.layout.space {
            _ if place.is_empty() => Ok(()),
            Some(Space::Table) => {
                let chain: Vec<_> = place.clone().skip(1).map(physical).collect();
                let (size, sealer) = (self.layout.size, self.sealer());
                let blocks = record::table(free, physical(place.start), &chain, size, sealer)?;
                blocks
                    .iter()
                    .try_for_each(|(at, block)| self.put(out, at.block.into(), block))
            }
            _ => self.write_bitmap(out, place.start, 0..self.length().into(), free),
        }
    }

    fn write_entry(
        &self,
        out: &mut Output<'_>,
        mut entry: Entry,
        block: u64,
        extents: &[Allocation],
    ) -> Result<()> {
        let (size, sealer) = (self.layout.size, self.sealer());
        entry.set_size(extents.iter().map(|extent| u64::from(extent.bytes)).sum());
        record::set_extents(&mut entry, extents, &[], size, sealer)?;
        let bytes = record::entry_block(&entry, physical(block), size, sealer)?;
        self.put(out, block, &bytes)
    }

    fn system_entry(&self, kind: u8) -> Entry {
        record::system_entry(self.layout.extended, kind, self.stamp())
    }

    fn write_metadata_files(&self, out: &mut Output<'_>) -> Result<()> {
        let (size, at) = (self.layout.size, &self.at);
        let blocks = at.home.end - at.home.start;
        for (replica, first) in [at.home.start, at.mirror.start].into_iter().enumerate() {
            let extents = record::whole_units(physical(first), blocks, LEAST_UNIT, size);
            let entry = self.system_entry(REPLICA_TYPES[replica]);
            self.write_entry(out, entry, at.metadata_entries[replica], &extents)?;
        }
        if self.layout.space.is_none() {
            return Ok(());
        }
        let first = at.metadata_bitmap.start;
        let free = (self.gaps.iter().chain(Some(self.demand.home..blocks)))
            .map(|run| run_at(self.home(run.start), run.end - run.start))
            .collect();
        self.write_bitmap(out, first, run_at(self.home(0), blocks), &free)?;
        let extents = record::recorded(physical(first), record::bitmap_bytes(blocks as u32), size);
        let entry = self.system_entry(file_type::METADATA_BITMAP);
        self.write_entry(out, entry, at.metadata_entries[2], &extents)
    }

    fn write_vat(&self, out: &mut Output<'_>) -> Result<()> {
        let mut table = vec![U32::new(NO_BLOCK); self.demand.virtual_blocks as usize];
        for (index, block) in (0..).zip(self.at.home.clone()) {
            table[virtual_block(&self.layout, index) as usize] = (block as u32).into();
        }
        let last = self.at.recorded - 1 - self.at.partition.start;
        let frame = VatFrame {
            old_revision: Some(self.layout.revision).filter(|&revision| revision < UDF_2_00),
            label: Some(self.names.label),
            summary: Some(self.summary()),
            previous: NO_BLOCK,
            gap: None,
        };
        let mut data = vec![0; frame.size(table.len() as u64) as usize];
        frame.encode(&table, 0, &mut data);
        let copies = [
            (self.at.vat.start, self.at.vat.end..=self.at.vat.end),
            // If a drive leaves an open session out of its capacity, `udf` cannot reach the last
            // sector.
            (
                self.at.second_vat.start,
                last - u64::from(self.in_drive)..=last,
            ),
        ];
        for (start, entries) in copies {
            self.put(out, start, &data)?;
            let extents = record::recorded(physical(start), data.len() as u64, self.layout.size);
            for block in entries {
                let mut entry = self.system_entry(frame.file_type());
                entry.fields.end.unique_id = self.tree.next_id.into();
                frame.set_attributes(&mut entry, block as u32, &self.sealer())?;
                self.write_entry(out, entry, block, &extents)?;
            }
        }
        Ok(())
    }

    pub(super) fn write_partition(&self, out: &mut Output<'_>) -> Result<()> {
        self.write_space(out, &self.at.unallocated, &self.free())?;
        self.write_space(out, &self.at.freed, &Runs::default())?;
        match self.layout.metadata {
            Some(_) => self.write_metadata_files(out),
            None if self.layout.vat => self.write_vat(out),
            None => Ok(()),
        }
    }
}
