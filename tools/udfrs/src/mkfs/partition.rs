// SPDX-License-Identifier: GPL-2.0

//! What manages the partition of a new volume: free space, metadata files and the VAT.

use super::{files::virtual_block, layout::Space, output::Output, physical, Plan};
use crate::{
    disc::{
        metadata::{LEAST_UNIT, REPLICA_TYPES},
        UDF_2_00,
    },
    record,
    runs::{run_at, Run, Runs},
};
use anyhow::Result;
use udfrs_core::{
    format::{
        attribute::{kind, AttributeHeader, AttributeSpace, PrivateAttribute},
        entry::{file_type, Entry},
        extent::Allocation,
        ident::known,
        partition::{OldVatExtension, OldVatTrailer, VatHeader, NO_BLOCK},
        tag::{id, Tag},
        FromZeros, IntoBytes, U32,
    },
    host,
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
                let blocks = record::table(
                    free,
                    physical(place.start),
                    &chain,
                    self.layout.size,
                    self.sealer(),
                )?;
                blocks
                    .iter()
                    .try_for_each(|(at, block)| self.put(out, at.block.into(), block))
            }
            _ => self.write_bitmap(
                out,
                place.start,
                0..self.at.partition.end - self.at.partition.start,
                free,
            ),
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
        self.put(
            out,
            block,
            &record::entry_block(&entry, physical(block), size, sealer)?,
        )
    }

    fn system_entry(&self, kind: u8) -> Entry {
        record::system_entry(self.layout.extended, kind, self.stamp())
    }

    fn write_metadata_files(&self, out: &mut Output<'_>) -> Result<()> {
        let (size, at) = (self.layout.size, &self.at);
        let blocks = at.home.end - at.home.start;
        for (replica, first) in [at.home.start, at.mirror.start].into_iter().enumerate() {
            let extents = record::whole_units(physical(first), blocks, LEAST_UNIT, size);
            self.write_entry(
                out,
                self.system_entry(REPLICA_TYPES[replica]),
                at.metadata_entries[replica],
                &extents,
            )?;
        }
        if self.layout.space.is_none() {
            return Ok(());
        }
        let first = at.metadata_bitmap.start;
        let free = (self.gaps.iter().chain([self.demand.home..blocks]))
            .map(|run| run_at(self.home(run.start), run.end - run.start))
            .collect();
        self.write_bitmap(out, first, run_at(self.home(0), blocks), &free)?;
        let extents = record::recorded(physical(first), record::bitmap_bytes(blocks as u32), size);
        self.write_entry(
            out,
            self.system_entry(file_type::METADATA_BITMAP),
            at.metadata_entries[2],
            &extents,
        )
    }

    /// The attribute that gives a VAT of UDF 1.50 the label and the counts.
    fn old_vat_attributes(&self, location: u32) -> Result<Vec<u8>> {
        let extension = OldVatExtension {
            unique_id: self.tree.next_id.into(),
            files: self.tree.files.into(),
            directories: self.tree.directories.into(),
            label: self.names.label,
        };
        let data = (size_of::<u16>() + size_of::<OldVatExtension>()).next_multiple_of(4);
        let length = size_of::<PrivateAttribute>() + data;
        let attribute = PrivateAttribute {
            header: AttributeHeader {
                kind: kind::IMPLEMENTATION_USE.into(),
                subtype: 1,
                reserved: [0; 3],
                length: (length as u32).into(),
            },
            data_length: (data as u32).into(),
            identifier: record::defined(known::OLD_VAT_EXTENSION, self.layout.revision),
        };
        let mut space = AttributeSpace {
            tag: Tag::new_zeroed(),
            implementation_start: (size_of::<AttributeSpace>() as u32).into(),
            application_start: u32::MAX.into(),
        };
        self.sealer()
            .seal(space.as_mut_bytes(), id::ATTRIBUTE_HEADER, location)?;
        let checksum = record::attribute_checksum(&attribute).to_le_bytes();
        let mut bytes = [
            space.as_bytes(),
            attribute.as_bytes(),
            &checksum,
            extension.as_bytes(),
        ]
        .concat();
        bytes.resize(size_of::<AttributeSpace>() + length, 0);
        Ok(bytes)
    }

    fn write_vat(&self, out: &mut Output<'_>) -> Result<()> {
        let mut table = vec![U32::new(NO_BLOCK); self.demand.virtual_blocks as usize];
        for (index, block) in (0..).zip(self.at.home.clone()) {
            table[virtual_block(&self.layout, index) as usize] = (block as u32).into();
        }
        let last = self.at.recorded - 1 - self.at.partition.start;
        let (mut entry, data);
        if self.layout.revision >= UDF_2_00 {
            let header = VatHeader {
                length: (size_of::<VatHeader>() as u16).into(),
                label: self.names.label,
                previous: NO_BLOCK.into(),
                summary: self.summary(),
                ..VatHeader::new_zeroed()
            };
            (entry, data) = (
                self.system_entry(file_type::VAT),
                [header.as_bytes(), table.as_bytes()].concat(),
            );
        } else {
            let trailer = OldVatTrailer {
                identifier: record::defined(known::OLD_VAT, self.layout.revision),
                previous: NO_BLOCK.into(),
            };
            (entry, data) = (
                self.system_entry(file_type::UNSPECIFIED),
                [table.as_bytes(), trailer.as_bytes()].concat(),
            );
            entry.attributes = host::Vec::copy_of(&self.old_vat_attributes(last as u32)?)
                .map_err(udfrs_core::format::error::Error::from)?;
        }
        entry.fields.end.unique_id = self.tree.next_id.into();
        self.put(out, self.at.vat.start, &data)?;
        let extents = record::recorded(
            physical(self.at.vat.start),
            data.len() as u64,
            self.layout.size,
        );
        self.write_entry(out, entry, last, &extents)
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
