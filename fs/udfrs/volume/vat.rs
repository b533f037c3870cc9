// SPDX-License-Identifier: GPL-2.0

//! The virtual allocation table: finding the newest whole one, and loading it (UDF 2.2.11).

use super::{
    icb::{kind_of, SystemFile},
    limit,
    partition::{PartitionKind, Remap},
    vat_table::Vat,
    Options, Volume,
};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        attribute,
        descriptor::LogicalVolume,
        entry::{file_type, EntryBase},
        error::{Error, ErrorKind, Result, ResultExt},
        ident::known,
        integrity::Summary,
        partition::{OldVatExtension, OldVatTrailer, VatHeader},
        tag::{id, Tag},
        vat::{may_hide_vat, VatFrame, VatGap, ENTRY_SIZE},
        view, FromZeros, IntoBytes, U32,
    },
    host::{Box, Lock, Vec},
    media::append::Appender,
};
use core::ops::Range;

/// The sectors that are fetched at once, when the VAT is not right at the end.
const SCAN_AHEAD: u64 = 256;

/// One recorded VAT, without its table.
pub(crate) struct VatFile {
    pub(crate) file: SystemFile,
    pub(crate) frame: VatFrame,
    /// The bytes of the file that are the table.
    table: Range<u64>,
}

/// What a search has passed on its way back from the end.
#[derive(Clone, Copy, Default)]
pub(crate) struct Passed {
    /// The last block that is not blank.
    pub(crate) used: Option<u32>,
    /// The last block that looks like the entry of a VAT.
    pub(crate) candidate: Option<u32>,
    /// Whether something could not be read, and so may have hidden a later VAT.
    pub(crate) unreadable: bool,
    /// The last block that is recorded and could not be read.
    lost: Option<u32>,
    /// Whether it gave up among unreadable sectors.
    gave_up: bool,
}

/// Tells whether a search for the VAT would stop at `bytes`, if they were at `block`.
pub(crate) fn looks_like_vat(bytes: &[u8], block: u32) -> bool {
    // The tag's location tells our own entries from those in a stored disc image.
    view::<EntryBase>(bytes, 0).is_ok_and(|base| {
        matches!(base.tag.id.get(), id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY)
            && matches!(base.icb.file_type, file_type::VAT | file_type::UNSPECIFIED)
            && Tag::verify(bytes, block.into()).is_ok()
    })
}

/// Tells whether `block` is as an unwritten image or erased flash has it.
fn is_blank(block: &[u8]) -> bool {
    matches!(block, [0 | u8::MAX, rest @ ..] if *rest == block[..rest.len()])
}

impl Volume {
    /// The index of the virtual partition, if there is one.
    pub(crate) fn virtual_partition(&self) -> Option<u16> {
        let mut kinds = self.partitions().iter().map(|partition| partition.kind());
        let index = kinds.position(|kind| kind == PartitionKind::Virtual)?;
        Some(index as u16)
    }

    /// Tells whether the volume has a VAT, so that each commit is whole or absent.
    pub(crate) fn has_vat(&self) -> bool {
        self.virtual_partition().is_some()
    }

    /// Runs `work`, which does no I/O, on the VAT.
    pub(crate) fn with_vat<T>(&self, work: impl FnOnce(&mut Vat) -> T) -> Result<T> {
        let partition = self.virtual_partition().map(|index| self.partition(index));
        match partition.transpose()?.map(|partition| &partition.remap) {
            Some(Remap::Virtual(vat)) => Ok(vat.with(work)),
            _ => Err(Error::new(ErrorKind::Invalid, "the volume has no VAT")),
        }
    }

    /// The blocks of the partition `physical` that lie before the sector `end` and on the device.
    pub(crate) fn blocks_before(&self, physical: u16, end: u64) -> Result<u32> {
        let partition = self.partition(physical)?;
        let blocks = (end.min(self.medium.sectors())).saturating_sub(partition.start.0);
        Ok(blocks.min(partition.length.into()) as u32)
    }

    /// If there is a virtual partition, loads the newest VAT or the one that `options` ask for.
    pub(super) fn load_vat(&mut self, options: &Options, logical: &LogicalVolume) -> Result {
        if let Some(index) = self.virtual_partition() {
            // Drives disagree on whether the last sector is one that is recorded.
            let slack = u64::from(options.last_block.is_none());
            self.load_newest_vat(index, self.layout.last_sector + slack, logical)?;
            self.medium.appender = Some(Appender::new()?);
        }
        if let Some(number) = options.generation {
            let address = self.find_generation(number)?;
            self.adopt_vat(self.virtual_partition().unwrap_or(0), address, logical)?;
            self.layout.historic = true;
        }
        self.report_gap();
        Ok(())
    }

    /// Notes a gap if `passed` shows recorded blocks after the VAT in use. They may be files whose
    /// VAT is lost, so every later VAT repeats the note.
    pub(crate) fn note_gap(&self, passed: Passed) -> Result {
        // Recording keeps room at the end, so data there is left from another use of the device.
        let end = self
            .partition(self.with_vat(|vat| vat.address.partition)?)?
            .length;
        let is_old = passed.used == end.checked_sub(1) && self.medium.device.drive().is_none();
        let used = if is_old {
            passed.candidate
        } else {
            passed.used
        };
        self.with_vat(|vat| {
            let (first, size) = (vat.address.block + 1, self.medium.block_size);
            let distance = |block: u32| u64::from(block.saturating_sub(vat.address.block));
            let lost = (passed.lost).filter(|&block| may_hide_vat(distance(block), size));
            let Some(last) = used.max(lost).filter(|&last| last >= first) else {
                return;
            };
            let earlier = vat.frame.gap.map_or(0, |gap| gap.count.get());
            vat.frame.gap = Some(VatGap {
                version: VatGap::VERSION.into(),
                count: earlier.saturating_add(1).into(),
                first: first.into(),
                last: last.into(),
            });
        })
    }

    fn report_gap(&self) {
        let Ok((address, Some(gap))) = self.with_vat(|vat| (vat.address, vat.frame.gap)) else {
            return;
        };
        let block = gap.first.get();
        let cause = if block > address.block {
            "recorded data follows the VAT in use, so the last files may be missing"
        } else {
            "recording went on past data that had no readable VAT; files may be missing"
        };
        let gap = Error::new(ErrorKind::Io, cause).at(BlockAddress { block, ..address });
        self.medium.device.warn(&gap);
    }

    /// Tells whether `sector`, which cannot be read, is one that has been recorded.
    fn is_recorded(&self, sector: Sector) -> bool {
        match self.medium.device.drive() {
            Some(drive) => {
                (drive.last_recorded_before(sector + 1)).map_or(true, |last| last == Some(sector))
            }
            // The search starts one past the sector that is said to be the last.
            None => sector != self.layout.last_sector + 1,
        }
    }

    fn load_newest_vat(&mut self, index: u16, last: Sector, logical: &LogicalVolume) -> Result {
        let physical = self.partition(index)?.physical;
        let on_device = self.blocks_before(physical, u64::MAX)?;
        let reported = self.blocks_before(physical, last.0 + 1)?;

        let (mut failure, mut passed) = (None, Passed::default());
        let mut candidates = 0..limit::VAT_CANDIDATES;
        for mut blocks in [0..reported, reported..on_device] {
            while let Some(address) = self.previous_vat_entry(physical, &mut blocks, &mut passed)? {
                match self.adopt_vat(index, address, logical).or_damage()? {
                    Ok(()) => {
                        failure.inspect(|torn| self.medium.device.warn(torn));
                        self.layout.passed = (reported == on_device).then_some(passed);
                        return self.note_gap(passed);
                    }
                    Err(damage) => {
                        passed.unreadable |= damage.kind == ErrorKind::Io;
                        failure = failure.or(Some(damage));
                    }
                }
                if candidates.next().is_none() {
                    failure = Some(limit::past::VAT_CANDIDATES.at(address));
                    break;
                }
            }
        }
        let absent = if passed.gave_up {
            limit::past::VAT_UNREADABLE.into_kind(ErrorKind::Io)
        } else {
            Error::new(ErrorKind::Io, "no VAT")
        };
        Err(failure.unwrap_or(absent.at(last)))
    }

    /// Takes blocks off the end of `blocks` until one holds what may be the entry of a VAT.
    pub(crate) fn previous_vat_entry(
        &self,
        partition: u16,
        blocks: &mut Range<u32>,
        passed: &mut Passed,
    ) -> Result<Option<BlockAddress>> {
        let mut buffer = self.medium.new_block()?;
        let (mut unreadable, mut readable) = (0, 0);
        let end = self.partition(partition)?.start + blocks.end.into();
        blocks.end -= self.medium.blank_before(end).min(blocks.len() as u64) as u32;
        while let Some(block) = blocks.next_back() {
            self.medium.device.pause()?;
            let address = BlockAddress { partition, block };
            let (sector, _) = self.resolve(address)?;
            if readable % SCAN_AHEAD == SCAN_AHEAD - 1 {
                let first = Sector(sector.0.saturating_sub(SCAN_AHEAD - 1));
                self.medium.read_ahead(first, SCAN_AHEAD);
            }
            if self.medium.read(sector, &mut buffer).or_damage()?.is_err() {
                unreadable += 1;
                readable = 0;
                passed.unreadable = true;
                if passed.lost.is_none() && self.is_recorded(sector) {
                    passed.lost = Some(block);
                }
                // Thousands of sectors lie between two sessions, and a drive is slow to fail.
                let drive = self.medium.device.drive();
                if let Some(Ok(Some(last))) = drive.map(|d| d.last_recorded_before(sector)) {
                    blocks.end = blocks.end.min(self.blocks_before(partition, last.0 + 1)?);
                }
                if unreadable == limit::VAT_UNREADABLE {
                    *blocks = 0..0;
                    passed.gave_up = true;
                }
                continue;
            }
            unreadable = 0;
            readable += 1;
            if passed.used.is_none() && !is_blank(&buffer) {
                passed.used = Some(block);
            }
            if looks_like_vat(&buffer, block) {
                passed.candidate = passed.candidate.or(Some(block));
                return Ok(Some(address));
            }
        }
        Ok(None)
    }

    /// What lies after the VAT in use, if the mount has looked at all of that.
    pub(crate) fn passed(&self) -> Option<Passed> {
        self.layout.passed
    }

    /// Fails if a read error hid a whole VAT that follows `vat`, or may still hide one.
    ///
    /// A commit on top of `vat` would take away all that was recorded since.
    pub(crate) fn check_no_hidden_vat(&self, vat: BlockAddress) -> Result {
        if !self.layout.passed.is_some_and(|passed| passed.unreadable) {
            return Ok(());
        }
        let mut later = vat.block + 1..self.blocks_before(vat.partition, u64::MAX)?;
        let mut passed = Passed::default();
        for _ in 0..=limit::VAT_CANDIDATES {
            let Some(entry) = self.previous_vat_entry(vat.partition, &mut later, &mut passed)?
            else {
                break;
            };
            let table = (self.open_vat(entry)).and_then(|file| self.read_table(&file));
            if table.or_damage()?.is_ok() {
                let cause = "a read error hid a later VAT; mount the volume again";
                return Err(Error::read_only(cause).at(entry));
            }
        }
        self.check_all_was_read(vat, passed)
    }

    /// Fails if a sector after `vat` could not be read. Only on a disc is that to be expected.
    pub(crate) fn check_all_was_read(&self, vat: BlockAddress, passed: Passed) -> Result {
        let cause = "an unreadable sector may hide a VAT that is later than this one";
        if passed.unreadable && self.medium.device.drive().is_none() {
            Err(Error::read_only(cause).at(vat))
        } else {
            Ok(())
        }
    }

    /// Puts the VAT at `address` to use, if it is whole and leads to a root directory.
    fn adopt_vat(&mut self, index: u16, address: BlockAddress, logical: &LogicalVolume) -> Result {
        self.layout.partitions[usize::from(index)].remap = Remap::None;
        let file = self.open_vat(address)?;
        let table = self.read_table(&file).at(address)?;
        self.layout.partitions[usize::from(index)].remap =
            Remap::Virtual(Lock::new(Vat::new(table, file.frame, address))?);
        let root = self.find_file_set(logical.file_set)?.root;
        let entry = self.walk_icb(root, &mut |_| Ok(()));
        let kind = entry.and_then(|(location, entry)| kind_of(&entry).at(location));
        kind.map_err(|error| error.into_kind(ErrorKind::Io))?;
        self.layout.summary = file.frame.summary.or(self.layout.summary);
        Ok(())
    }

    fn read_table(&self, vat: &VatFile) -> Result<Vec<U32>> {
        let bytes = vat.table.end - vat.table.start;
        self.check_size(
            bytes,
            (limit::VAT_ENTRIES * ENTRY_SIZE, limit::past::VAT_ENTRIES),
        )?;
        let mut table = Vec::filled((bytes / ENTRY_SIZE) as usize, U32::ZERO)?;
        (vat.file).read_at(self, vat.table.start, table.as_mut_bytes())?;
        Ok(table)
    }

    /// Reads what the VAT at `address` says besides its table.
    pub(crate) fn open_vat(&self, address: BlockAddress) -> Result<Box<VatFile>> {
        let file = SystemFile::load(self, address)?;
        let (frame, table) = match file.entry.file_type() {
            file_type::VAT => self.read_header(&file),
            _ => self.read_trailer(&file),
        }
        .at(address)?;
        Ok(Box::new(VatFile { file, frame, table })?)
    }

    fn read_header(&self, file: &SystemFile) -> Result<(VatFrame, Range<u64>)> {
        let (mut header, size) = (VatHeader::new_zeroed(), file.entry.size());
        if size < size_of::<VatHeader>() as u64 {
            return Err(Error::corrupt("VAT too short"));
        }
        file.read_at(self, 0, header.as_mut_bytes())?;
        let length = header.length.get().into();
        if !(size_of::<VatHeader>() as u64..=size).contains(&length) {
            return Err(Error::corrupt("bad VAT header length"));
        }
        let frame = VatFrame {
            old_revision: None,
            label: Some(header.label),
            summary: Some(header.summary),
            previous: header.previous.get(),
            gap: VatGap::of(&file.entry),
        };
        Ok((frame, length..size))
    }

    fn read_trailer(&self, file: &SystemFile) -> Result<(VatFrame, Range<u64>)> {
        let mut trailer = OldVatTrailer::new_zeroed();
        let end = (file.entry.size()).checked_sub(size_of::<OldVatTrailer>() as u64);
        let end = end.ok_or(Error::corrupt("VAT too short"))?;
        file.read_at(self, end, trailer.as_mut_bytes())?;
        if !trailer.identifier.is(known::OLD_VAT) {
            return Err(Error::new(ErrorKind::Io, "no VAT"));
        }
        // The attribute is stale if someone who does not know it wrote a later VAT.
        let extension =
            attribute::implementation_use(&file.entry.attributes, known::OLD_VAT_EXTENSION)
                .and_then(|data| view::<OldVatExtension>(data, 0).ok())
                .filter(|extension| extension.unique_id == file.entry.fields.end.unique_id);
        let frame = VatFrame {
            old_revision: Some(self.revision()),
            label: extension.map(|extension| extension.label),
            summary: extension.map(|extension| Summary {
                files: extension.files,
                directories: extension.directories,
                ..self.layout.summary.unwrap_or(Summary::new_zeroed())
            }),
            previous: trailer.previous.get(),
            gap: VatGap::of(&file.entry),
        };
        Ok((frame, 0..end))
    }
}
