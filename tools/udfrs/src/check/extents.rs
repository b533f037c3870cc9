// SPDX-License-Identifier: GPL-2.0

//! The rules for the extents of a file, and who owns which block.

use super::walk::{Path, Walk};
use crate::{
    disc::{file::File, partition::Mapping, tail::first_blank},
    finding::{Finding, Problem},
    fix::{Change, Fix},
    runs::{address_of, run_at, Run},
};
use udfrs_core::format::{
    address::{BlockAddress, Sector},
    extent::{Allocation, AllocationExtent, ExtentKind, Form},
    revision::UDF_2_01,
    tag::Tag,
    view,
};

impl Walk<'_> {
    fn is_virtual(&self, partition: u16) -> bool {
        let partition = self.disc.partition(partition);
        partition.is_ok_and(|partition| matches!(partition.mapping, Mapping::Virtual(_)))
    }

    /// The blocks of `run` and, behind a VAT, the blocks that they stand for.
    fn footprint(&self, run: Run) -> impl Iterator<Item = Run> + '_ {
        let mapped = if self.is_virtual(address_of(run.start).partition) {
            run.clone()
        } else {
            0..0
        };
        let hosts = mapped.filter_map(|block| self.disc.physical(address_of(block), 0).ok());
        std::iter::once(run).chain(hosts.map(|host| run_at(host, 1)))
    }

    pub(super) fn claim_structure(&mut self, block: BlockAddress) {
        for run in self.footprint(run_at(block, 1)).collect::<Vec<_>>() {
            if self.data.touches(&run) {
                self.contested.insert(run.clone());
            }
            self.in_files.insert(run.clone());
            self.structures.insert(run);
        }
    }

    fn claim_data(&mut self, file: &File, path: Path<'_>, index: usize, run: Run) {
        for run in self.footprint(run).collect::<Vec<_>>() {
            let on_structure = self.known.structures.touches(&run);
            let taken = on_structure || self.data.touches(&run);
            let disputed = self.known.contested.within(run.clone()).next();
            if let Some(shared) = disputed {
                let problem = if self.disc.is_mastered() && !on_structure {
                    Problem::SharedData
                } else {
                    Problem::CrossLink
                };
                let detail = format!("{} of them", shared.end - shared.start);
                let fix = taken.then_some(Fix::Entry(file.address, Change::Unshare(index)));
                let finding = Finding::new(problem, address_of(shared.start), detail).fix(fix);
                self.report(path, finding);
            }
            self.contested.extend(self.structures.within(run.clone()));
            self.contested.extend(self.data.within(run.clone()));
            self.data.insert(run);
        }
    }

    /// Tells if the `bytes` of data from `address` on are known to be lost, without reading them.
    fn lost_data(&self, address: BlockAddress, bytes: u64) -> Option<Finding> {
        let (disc, size) = (self.disc, self.disc.size);
        if bytes == 0 || (self.missing.is_none() && !disc.blank_tail.exists()) {
            return None;
        }
        let blocks = size.blocks(bytes);
        let last = disc.sector(address + (blocks - 1), 0).ok()?;
        let mut sectors = disc.sectors_holding(std::iter::once(run_at(address, blocks)));
        // That leaves out what is far past the end of the medium.
        sectors.insert(last.0..last.0 + 1);
        let missing = self.missing.as_ref();
        let unread = sectors.iter().find_map(|run| missing?.within(run).next());
        if let Some(run) = unread {
            return Some(Finding::new(Problem::DataUnread, Sector(run.start), ""));
        }
        let (blank, slack) = (disc.blank_from()?, size.bytes(blocks) - bytes);
        let end = |run: &Run| size.bytes(run.end) - if run.end == last.0 + 1 { slack } else { 0 };
        let in_doubt = |run: Run| first_blank(blank, size, &(size.bytes(run.start)..end(&run)));
        let first = sectors.iter().find_map(in_doubt)?;
        let sector = Sector(size.block_of(first).0);
        Some(Finding::new(Problem::DataBlank, sector, ""))
    }

    pub(super) fn check_extents(&mut self, file: &File, path: Path<'_>) {
        let (entry, place, size) = (&file.entry, file.location, self.disc.size);
        let mut broken = file
            .broken
            .map(|error| Finding::from_error(Problem::ExtentChain, error));
        for &block in &file.chain {
            if self.structures.touches(&run_at(block, 1)) {
                let detail = "it runs into another file's";
                broken = Some(Finding::new(Problem::ExtentChain, block, detail));
            }
            self.claim_structure(block);
        }
        if let Some(&block) = (file.chain.first()).filter(|_| self.disc.revision() < UDF_2_01) {
            let covered = |bytes: Vec<u8>| Some(view::<Tag>(&bytes, 0).ok()?.crc_length.get());
            let covered = self.disc.read(block).ok().and_then(covered).unwrap_or(0);
            let is_long = Tag::SIZE + usize::from(covered) > AllocationExtent::SIZE;
            let rules = [(is_long, "before UDF 2.01, a CRC covers the list of an AED")];
            self.flag(path, Problem::TagForm, block, rules);
        }

        let (mut offset, mut recorded) = (0, 0);
        let mut loss = None;
        for (index, extent) in file.extents.iter().enumerate() {
            let blocks = size.blocks(extent.bytes.into());
            let usable = self.disc.usable_blocks(extent);
            if extent.kind != ExtentKind::Hole && usable < blocks {
                broken.get_or_insert(Finding::new(Problem::ExtentOutside, extent.address, ""));
            }
            self.claim_data(file, path, index, run_at(extent.address, usable));
            if extent.kind == ExtentKind::Recorded {
                recorded += blocks;
                let body = size.blocks(entry.size().saturating_sub(offset));
                self.in_files
                    .insert(run_at(extent.address, usable.min(body)));
                // The entries of a directory have tags, which tell more.
                if loss.is_none() && usable == blocks && !file.is_directory() {
                    let bytes = entry.size().saturating_sub(offset).min(extent.bytes.into());
                    loss = self.lost_data(extent.address, bytes);
                }
            }
            let end = offset + u64::from(extent.bytes);
            if size.within(end) != 0 && end < entry.size() && index + 1 < file.extents.len() {
                broken.get_or_insert(Finding::new(Problem::ExtentPartial, place, ""));
            }
            self.check_extent_form(file, path, extent, offset);

            offset += size.bytes(blocks);
        }

        if let Some(finding) = loss {
            self.report(path, finding);
        }
        if entry.form() == Form::Embedded {
            let exact = u64::from(entry.fields.end.descriptors_length.get()) == entry.size();
            let rules = [(!exact, "more data is embedded than the file has")];
            self.flag(path, Problem::ExtentForm, place, rules);
        } else if offset < entry.size() {
            let detail = format!("{offset} of {} bytes", entry.size());
            broken.get_or_insert(Finding::new(Problem::ExtentsShort, place, detail));
        }
        if entry.had_long_extents() {
            let detail = "the length of an extent runs into the bits of its kind";
            let finding = Finding::new(Problem::ExtentForm, place, detail);
            self.fault(file, path, finding, Change::Reseal);
        }
        let claimed = entry.fields.blocks_recorded.get();
        match broken {
            Some(finding) => self.fault(file, path, finding, Change::Extents),
            None if claimed == recorded => (),
            None => {
                let finding = Finding::figure(Problem::BlocksRecorded, place, claimed, recorded);
                self.fault(file, path, finding, Change::Reseal)
            }
        }
    }

    /// Checks an `extent` that starts at the byte `offset` of its file.
    fn check_extent_form(&mut self, file: &File, path: Path<'_>, extent: &Allocation, offset: u64) {
        let (size, length) = (self.disc.size, file.entry.size());
        let (bytes, blocks) = (u64::from(extent.bytes), size.blocks(extent.bytes.into()));
        let is_last = offset < length && offset + size.bytes(blocks) >= length;
        let has_blocks = extent.kind != ExtentKind::Hole;
        let metadata = |partition: u16| {
            self.disc
                .partition(partition)
                .is_ok_and(|p| p.metadata().is_some())
        };
        let astray = metadata(file.location.partition)
            && metadata(extent.address.partition) != file.is_directory();
        let rules = [
            (
                is_last && offset + bytes != length,
                "the extents do not add up to just the size",
            ),
            (
                offset >= length && extent.kind != ExtentKind::Allocated,
                "past the end, it is not merely allocated",
            ),
            (
                offset >= length && size.within(bytes) != 0,
                "past the end, it is not whole blocks",
            ),
            (blocks > size.longest_extent(), "it is too long"),
            (
                has_blocks && astray,
                "it is on the wrong side of the metadata partition",
            ),
            (
                has_blocks && blocks > 1 && self.is_virtual(extent.address.partition),
                "it is virtual and longer than a block",
            ),
        ];
        self.flag(path, Problem::ExtentForm, file.location, rules);
    }
}
