// SPDX-License-Identifier: GPL-2.0

//! The virtual allocation table.

use super::{file::File, is_blank, partition::Mapping, scan::readable, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    runs::{run_at, Runs},
};
use udfrs_core::{
    format::{
        address::{BlockAddress, Sector},
        attribute,
        entry::{file_type, Entry},
        error::{Error, Result, ResultExt},
        ident::known,
        integrity::Summary,
        partition::{OldVatExtension, OldVatTrailer, VatHeader, NO_BLOCK},
        vat::{may_hide_vat, VatGap},
        view, FromBytes, FromZeros, U32,
    },
    volume::limit,
};

/// A VAT, apart from its entries.
pub struct Vat {
    /// The file that holds it.
    pub file: File,
    /// Where the entry of that file is.
    pub sector: Sector,
    /// Whether nothing was recorded after it.
    pub is_last: bool,
    /// The label, which UDF 1.50 need not record here.
    pub label: Option<[u8; 128]>,
    /// The counts, which UDF 1.50 need not record either, and from UDF 2.00 on the revisions.
    pub summary: Option<Summary>,
    /// The block of the VAT before this one.
    pub previous: Option<u32>,
}

impl Disc<'_> {
    /// The sector after the last one before `end` that may be other than blank.
    fn end_of_data(&self, end: u64) -> u64 {
        self.size
            .blocks(self.source.hole_before(self.size.bytes(end)))
    }

    pub(crate) fn read_vat(&self, address: BlockAddress) -> Result<(Vat, Vec<u32>)> {
        let file = self.read_file(address)?;
        let bytes = self.read_data(&file, limit::VAT_ENTRIES * size_of::<U32>() as u64)?;
        let (entries, label, summary, previous);
        if file.entry.file_type() == file_type::VAT {
            let header: &VatHeader = view(&bytes, 0)?;
            let length = size_of::<VatHeader>() + usize::from(header.implementation_length.get());
            let rest = bytes
                .get(length..)
                .filter(|_| usize::from(header.length.get()) == length);
            entries = rest.ok_or(Error::corrupt("bad header length"))?;
            label = Some(header.label);
            summary = Some(header.summary);
            previous = header.previous;
        } else {
            let (rest, trailer) = OldVatTrailer::ref_from_suffix(&bytes)
                .ok()
                .filter(|(_, trailer)| trailer.identifier.is(known::OLD_VAT))
                .ok_or(Error::corrupt("no identifier at its end"))?;
            let extension =
                attribute::implementation_use(&file.entry.attributes, known::OLD_VAT_EXTENSION)
                    .and_then(|data| view::<OldVatExtension>(data, 0).ok())
                    .filter(|extension| extension.unique_id == file.entry.fields.end.unique_id);
            entries = rest;
            previous = trailer.previous;
            label = extension.map(|extension| extension.label);
            summary = extension.map(|extension| Summary {
                files: extension.files,
                directories: extension.directories,
                ..Summary::new_zeroed()
            });
        }
        let entries = <[U32]>::ref_from_bytes(entries).map_err(|_| Error::corrupt("odd length"))?;
        let sector = self.sector(address, 0)?;
        // An image has zeros where a disc has nothing.
        let is_empty = |distance: u64| match self.read_sectors(sector + distance, 1) {
            Ok(block) => is_blank(&block),
            Err(_) => !may_hide_vat(distance, self.size),
        };
        let vat = Vat {
            file,
            sector,
            is_last: (1..self.end_of_data(self.last.0 + 1).saturating_sub(sector.0)).all(is_empty),
            label,
            summary,
            previous: Some(previous.get()).filter(|&block| block != NO_BLOCK),
        };
        Ok((vat, entries.iter().map(|entry| entry.get()).collect()))
    }

    /// Gives the partition at `index` the newest VAT that is whole.
    pub(crate) fn load_vat(&mut self, index: usize, findings: &mut Findings) -> Result {
        let partition = self.partitions[index].host;
        let sectors = self.partitions[index].sectors();
        let recorded = self
            .end_of_data((self.last.0 + 1).min(sectors.end))
            .saturating_sub(sectors.start) as u32;
        let backwards = readable(recorded.into(), |index| {
            let block = recorded - 1 - index as u32;
            let address = BlockAddress { partition, block };
            Some((address, self.read(address).ok()?))
        });
        let candidate = |(address, block): (BlockAddress, Vec<u8>)| {
            let kind = Entry::decode(&block, address.block).ok()?.file_type();
            matches!(kind, file_type::VAT | file_type::UNSPECIFIED).then_some(address)
        };
        let (vat, table) = backwards
            .filter_map(candidate)
            .take(limit::VAT_CANDIDATES as usize)
            .find_map(|address| self.read_vat(address).at(address).ok())
            .ok_or(Error::corrupt("no VAT").at(self.last))?;

        let place = vat.file.address;
        if !vat.is_last {
            let detail = format!(
                "the newest that can be read is at block {}, and any later files are missing",
                vat.sector.0
            );
            findings.add(Finding::new(Problem::VatNotLast, self.last, detail));
        }
        if let Some(gap) = VatGap::of(&vat.file.entry) {
            let block = gap.first.get();
            let detail = format!("up to block {}; occasions so far: {}", gap.last, gap.count);
            let first = BlockAddress { partition, block };
            findings.add(Finding::new(Problem::VatGap, first, detail));
        }
        let mut used = Runs::default();
        for (entry, &block) in table.iter().enumerate().filter(|(_, &b)| b != NO_BLOCK) {
            let run = run_at(BlockAddress { partition, block }, 1);
            if block >= place.block || used.touches(&run) {
                let detail =
                    format!("entry {entry} leads to a block that is taken or not yet recorded");
                findings.add(Finding::new(Problem::VatDamaged, place, detail));
            }
            used.insert(run);
        }
        let forward = vat.previous.is_some_and(|block| block >= place.block);
        let detail = "the previous VAT is not an earlier one";
        findings.add_if(forward, Problem::PartitionForm, place, detail);

        self.reserve(&vat.file);
        self.partitions[index].length = table.len() as u32;
        self.partitions[index].mapping = Mapping::Virtual(table);
        self.vat = Some(vat);
        Ok(())
    }
}
