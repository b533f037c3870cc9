// SPDX-License-Identifier: GPL-2.0

//! The search for descriptors, wherever they are and whatever the size of a block.

use super::medium::{enclosing, Medium, BLOCK_MAX, UNIT};
use crate::{
    cli::Progress,
    disc::scan::readable,
    runs::{Run, Runs},
    store::{next_data, Source},
};
use std::convert::Infallible;
use udfrs_core::format::{
    address::BlockSize,
    descriptor::FileSet,
    entry::{file_type, EntryBase},
    fid::Fid,
    partition::SparingTable,
    tag::{id, Tag},
    view,
};

/// The most descriptors that a scan remembers, which take 512 MiB.
const MOST_MARKS: usize = 1 << 25;
/// The first FID that starts in a block does so within this many bytes, unless the one before has
/// more implementation use than any writer gives it.
const FID_REACH: usize = 336;

/// What a descriptor is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Partition,
    LogicalVolume,
    SparingTable,
    /// Any other descriptor outside a partition.
    Volume,
    FileSet,
    Directory,
    /// The entry of a file, link or stream.
    File,
    /// What may be the entry of a VAT.
    Vat,
    /// The entry of the metadata file, its mirror or its bitmap.
    Metadata,
    /// The first FID that starts in a block.
    Names,
    /// Any other descriptor in a partition.
    Other,
}

/// A descriptor that the scan has seen.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    /// Its byte on the medium.
    pub offset: u64,
    /// The block at which its tag says that it belongs.
    pub location: u32,
    /// Its CRC, which its copies share.
    pub crc: u16,
    pub kind: Kind,
    /// Whether it leads to entries in the first partition, if it leads to any.
    pub is_plain: Option<bool>,
}

impl Mark {
    /// Tells whether its location counts from the start of the medium, and not of a partition.
    pub fn is_of_volume(&self) -> bool {
        use Kind::*;
        matches!(self.kind, Partition | LogicalVolume | SparingTable | Volume)
    }

    /// The sector that it is in, unless it cannot be a descriptor with blocks of this `size`.
    pub fn sector(&self, size: BlockSize) -> Option<u64> {
        let fits = self.kind == Kind::Names || size.within(self.offset) == 0;
        fits.then(|| size.block_of(self.offset).0)
    }

    /// The sector that its location counts from.
    pub fn origin(&self, size: BlockSize) -> Option<u64> {
        self.sector(size)?.checked_sub(self.location.into())
    }
}

/// What has been found so far.
#[derive(Default)]
pub struct Scan {
    /// In ascending order.
    pub marks: Vec<Mark>,
    /// The bytes that have been searched.
    pub searched: Runs,
}

/// The tag at the start of `bytes`, if it is sound as far as they reach.
fn tag_in(bytes: &[u8]) -> Option<&Tag> {
    let tag: &Tag = view(bytes, 0).ok()?;
    if !matches!(tag.version.get(), 2 | 3) || tag.id.get() > id::EXTENDED_FILE_ENTRY {
        return None;
    }
    if Tag::SIZE + usize::from(tag.crc_length.get()) <= bytes.len() {
        return Tag::intact(bytes).ok();
    }
    let mut renewed = *tag;
    renewed.relocate(tag.location.get());
    (renewed.checksum == tag.checksum).then_some(tag)
}

fn identify(offset: u64, bytes: &[u8]) -> Option<Mark> {
    let (tag, mut partition) = (tag_in(bytes)?, None);
    let kind = match tag.id.get() {
        id::SPARING_TABLE => SparingTable::parse(bytes)
            .map(|_| Kind::SparingTable)
            .ok()?,
        id::PARTITION => Kind::Partition,
        id::LOGICAL_VOLUME => Kind::LogicalVolume,
        ..=id::INTEGRITY => Kind::Volume,
        id::FILE_SET => {
            partition = Some(view::<FileSet>(bytes, 0).ok()?.root.partition);
            Kind::FileSet
        }
        id::FILE_IDENTIFIER => {
            let icb = view::<Fid>(bytes, 0).ok()?.icb;
            partition = icb.target().map(|_| icb.partition);
            Kind::Names
        }
        id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY => {
            match view::<EntryBase>(bytes, 0).ok()?.icb.file_type {
                file_type::DIRECTORY => Kind::Directory,
                file_type::VAT | file_type::UNSPECIFIED => Kind::Vat,
                file_type::METADATA..=file_type::METADATA_BITMAP => Kind::Metadata,
                _ => Kind::File,
            }
        }
        id::ALLOCATION_EXTENT..=id::TERMINAL_ENTRY => Kind::Other,
        _ => return None,
    };
    Some(Mark {
        offset,
        location: tag.location.get(),
        crc: tag.crc.get(),
        kind,
        is_plain: partition.map(|partition| partition.get() == 0),
    })
}

/// Tells whether a FID may start in `bytes`. This has no branches, so it runs at the speed of memory.
fn may_hold_fid(bytes: &[u8; FID_REACH]) -> bool {
    let words = bytes.chunks_exact(2);
    let words = words.map(|word| u16::from_le_bytes([word[0], word[1]]));
    // All ones is what a vector comparison gives.
    let matches = words.map(|word| u16::from(word == id::FILE_IDENTIFIER).wrapping_neg());
    matches.fold(0, |any, found| any | found) != 0
}

impl Scan {
    /// Tells whether there were too many descriptors to remember.
    pub fn is_full(&self) -> bool {
        self.marks.len() >= MOST_MARKS
    }

    fn note(&mut self, mark: Mark) {
        // The FIDs of one block, and those within an entry, need no marks of their own.
        if let Some(last) = self.marks.last_mut().filter(|last| {
            mark.kind == Kind::Names
                && last.location == mark.location
                && mark.offset.wrapping_sub(last.offset) < BLOCK_MAX
        }) {
            last.is_plain = last.is_plain.or(mark.is_plain);
        } else if !self.is_full() {
            self.marks.push(mark);
        }
    }

    fn examine(&mut self, offset: u64, bytes: &[u8]) {
        for (index, unit) in bytes.chunks_exact(UNIT as usize).enumerate() {
            let start = index * UNIT as usize;
            let at = |skip: usize| {
                let has_version = matches!(unit[skip + 2..skip + 4], [2 | 3, 0]);
                has_version
                    .then(|| identify(offset + (start + skip) as u64, &bytes[start + skip..]))?
            };
            if let Some(mark) = at(0) {
                self.note(mark);
            }
            if unit.first_chunk().is_some_and(may_hold_fid) {
                let mut later = (4..FID_REACH).step_by(4).filter_map(at);
                if let Some(mark) = later.find(|mark| mark.kind == Kind::Names) {
                    self.note(mark);
                }
            }
        }
        self.searched.insert(offset..offset + bytes.len() as u64);
    }

    /// Tries each sector of `bytes` by itself, but only samples a long dead stretch.
    fn scrape(&mut self, medium: &Medium<'_>, bytes: Run, show: &dyn Fn(u64)) {
        let sector = medium.sector();
        let bytes = enclosing(&bytes, sector);
        let read = |index: u64| {
            let (offset, mut buffer) = (bytes.start + index * sector, vec![0; sector as usize]);
            show(offset);
            let is_read = !medium.is_stopped() && medium.read_at(offset, &mut buffer).is_ok();
            is_read.then_some((offset, buffer))
        };
        for (offset, buffer) in readable((bytes.end - bytes.start) / sector, read) {
            self.examine(offset, &buffer);
        }
    }

    /// Searches what has not been searched yet, apart from the bytes that are known to be `data`.
    pub fn run(&mut self, medium: &Medium<'_>, data: &Runs) {
        let progress = Progress::new("searching, MiB");
        let show = |offset: u64| progress.show(offset >> 20, medium.size() >> 20);
        let is_repeat = medium.is_thorough() && !self.searched.is_empty();
        let parts = self.searched.gaps(0..medium.size() / UNIT * UNIT);
        for mut rest in Vec::from_iter(parts.flat_map(|part| data.gaps(part))) {
            while let Some(mut part) = medium.first_hopeful(rest.clone()) {
                if let Some(file) = medium.source().plain_file() {
                    // The holes of an image hold nothing.
                    let next = next_data(file, part.start).unwrap_or(Some(part.clone()));
                    let next = next.map_or(part.end..part.end, |next| enclosing(&next, UNIT));
                    let start = next.start.clamp(part.start, part.end);
                    self.searched.insert(part.start..start);
                    part = start..next.end.clamp(start, part.end);
                }
                rest.start = part.end;
                if is_repeat {
                    self.scrape(medium, part, &show);
                    continue;
                }
                let Ok(()) = medium.salvage::<Infallible>(part, |offset, bytes| {
                    self.examine(offset, bytes);
                    show(offset);
                    Ok(())
                });
            }
        }
        self.marks.sort_unstable_by_key(|mark| mark.offset);
        self.marks.dedup_by_key(|mark| mark.offset);
    }
}
