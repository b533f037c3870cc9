// SPDX-License-Identifier: GPL-2.0

//! A volume as the checker sees it.
//!
//! The driver takes the first copy of a structure that will do, and gives up without one. This
//! reader looks at every copy, notes what is wrong with each, and gets as far as it can. It shares
//! only `format` with the driver, which lets it judge what the driver writes.

mod anchors;
pub mod directory;
mod fallback;
pub mod file;
mod file_set;
pub mod integrity;
pub mod metadata;
pub mod partition;
pub mod scan;
pub mod sequence;
pub mod sessions;
pub mod space;
pub mod sparing;
pub mod tail;
pub mod vat;

use crate::{
    finding::{Finding, Findings, Problem, State},
    runs::Runs,
    store::Source,
};
use integrity::IntegrityBlock;
use partition::Partition;
use sequence::Descriptor;
use std::{cell::RefCell, collections::BTreeSet};
use tail::BlankTail;
use udfrs_core::format::{
    address::{BlockAddress, BlockSize, Sector},
    descriptor::{Anchor, FileSet, LogicalVolume},
    error::{Error, ErrorKind, Result},
    ident::EntityId,
    integrity::{Integrity, Summary},
    tag::{Sealer, Tag},
    FromZeros,
};
use udfrs_core::volume;
use vat::Vat;

const BLANK: Error = Error::new(ErrorKind::Invalid, "the disc is blank");
const NO_VOLUME: Error = Error::new(ErrorKind::Invalid, "no UDF volume found");
const ONLY_ISO: Error = Error::new(
    ErrorKind::Invalid,
    "no UDF volume found, only one of ISO 9660; mount that with -t iso9660",
);

/// What to tell someone whose volume cannot be opened or repaired.
pub const ADVICE: &str = "udfrsctl rescue copies out the files that are left";

/// Adds [`ADVICE`] to the reason why a volume does not open, if it may help.
pub fn with_advice(error: Error) -> anyhow::Error {
    let is_damage = error.command.is_none() && error.kind != ErrorKind::NoMemory;
    if error == NO_VOLUME {
        anyhow::anyhow!("{error}; if there was one, {ADVICE}")
    } else if is_damage && ![BLANK, ONLY_ISO].contains(&error) {
        anyhow::anyhow!("{error}; {ADVICE}")
    } else {
        error.into()
    }
}

/// Where on a medium to look for the volume. The default is to find out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Locator {
    /// The only block size to try.
    pub block_size: Option<BlockSize>,
    /// The first block of the session.
    pub session: Option<u32>,
    /// The last recorded block.
    pub last_block: Option<u32>,
    /// The partition of a disk, or 0 for all of it. [`crate::image::Image`] goes there.
    pub partition: Option<u32>,
}

/// What shows that a medium holds a volume, from the weakest sign to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trace {
    /// Nothing in the places that are fixed.
    None,
    /// An anchor, which may have outlived its volume.
    Anchor,
    /// The recognition sequence.
    Recognition,
}

/// A volume, and everything on it that is not a file.
pub struct Disc<'a> {
    source: &'a dyn Source,
    /// The size of a block.
    pub size: BlockSize,
    /// The first sector of the session.
    pub session: Sector,
    /// The last recorded sector.
    pub last: Sector,
    /// The anchor that was followed.
    pub anchor: Anchor,
    /// Where there are intact anchors.
    pub anchors: Vec<Sector>,
    /// The volume descriptors that prevail.
    pub descriptors: Vec<Descriptor>,
    /// The start of the logical volume descriptor among them.
    pub logical: LogicalVolume,
    /// The partitions, in the order of their maps.
    pub partitions: Vec<Partition>,
    /// The last integrity descriptor.
    pub integrity: Option<IntegrityBlock>,
    /// The newest VAT.
    pub vat: Option<Vat>,
    /// The file set descriptor that prevails.
    pub file_set: Option<(BlockAddress, FileSet)>,
    /// The zeros that have taken the place of the closing anchors.
    pub blank_tail: BlankTail,
    /// The blocks of partitions that the structures above take up.
    pub reserved: Runs,
    /// The blocks that are damaged in the metadata file and intact in its mirror.
    pub from_mirror: RefCell<BTreeSet<BlockAddress>>,
}

impl<'a> Disc<'a> {
    /// Finds the volume on `source`, and adds what is wrong with it to `findings`.
    pub fn open(source: &'a dyn Source, locator: Locator, findings: &mut Findings) -> Result<Self> {
        let mut opened = Self::open_last_known(source, locator)?;
        let mut later = Vec::new();
        if locator.session.is_none() && !opened.0.has_track_list() {
            later = opened.0.search_sessions();
        }
        let mut damaged = Vec::new();
        for found in later.iter().rev() {
            let session = Some(found.start.0 as u32);
            let open = |last_block| {
                Self::open_session(
                    source,
                    Locator {
                        session,
                        last_block,
                        ..locator
                    },
                )
            };
            // Without the first anchor, one at the end will do, if the image does not go on past it.
            let end = locator
                .last_block
                .or(found.last_anchor.map(|at| at.0 as u32));
            match open(locator.last_block).or_else(|_| open(end)) {
                Ok(last) => {
                    opened = last;
                    break;
                }
                Err(error) => damaged.push(Finding::new(
                    Problem::SessionDamaged,
                    found.start,
                    error.cause,
                )),
            }
        }
        *findings = opened.1;
        damaged.into_iter().for_each(|one| findings.add(one));
        Ok(opened.0)
    }

    /// Opens the session that the user names, or else the last that a drive knows to hold a
    /// volume, or else the first.
    fn open_last_known(source: &'a dyn Source, locator: Locator) -> Result<(Self, Findings)> {
        let starts = source.optical().filter(|_| locator.session.is_none());
        let starts = starts.map_or(Vec::new(), |optical| optical.later_sessions());
        if source.optical().is_some() && source.size() == 0 {
            return Err(BLANK);
        }
        let open = |session| Self::open_session(source, Locator { session, ..locator });
        let later = starts.iter().rev().map(|start| Some(start.0 as u32));
        let mut sessions = later.chain([locator.session]);
        let Some((last, mut findings)) = sessions.find_map(|session| open(session).ok()) else {
            return open(locator.session);
        };
        if last.file_set.is_none() {
            // The descriptors of the session before lead to the same VAT.
            let before = sessions.next().and_then(|session| open(session).ok());
            let has_files = |disc: &Self| disc.vat.is_some() && disc.file_set.is_some();
            if let Some((disc, mut findings)) = before.filter(|(disc, _)| has_files(disc)) {
                let detail = "its descriptors lead to no file set";
                findings.add(Finding::new(Problem::SessionDamaged, last.session, detail));
                return Ok((disc, findings));
            }
        }
        // Behind a VAT, the descriptors of any session lead to the newest files.
        for &start in starts
            .iter()
            .filter(|&&start| start > last.session && last.vat.is_none())
        {
            let is_udf = (last.recognition(start).iter()).any(|(_, name)| name.starts_with(b"NSR"));
            findings.add_if(is_udf, Problem::SessionDamaged, start, "");
        }
        Ok((last, findings))
    }

    /// Tries each block size. A volume that lacks its recognition sequence, its first anchor or its
    /// file set may be left over from an earlier format, so a complete one is preferred.
    fn open_session(source: &'a dyn Source, locator: Locator) -> Result<(Self, Findings)> {
        let mut failure = None;
        for (recognised, anchored) in [(true, true), (true, false), (false, true), (false, false)] {
            let mut without_files = None;
            for size in BlockSize::ALL {
                let mut disc = Self::blank(source, size, locator);
                if locator.block_size.is_some_and(|only| only != size)
                    || disc.is_recognised() != recognised
                    || disc.has_first_anchor() != anchored
                {
                    continue;
                }
                let mut findings = Findings::default();
                match disc.load(&mut findings) {
                    Ok(true) if disc.file_set.is_some() => return Ok((disc, findings)),
                    Ok(true) => without_files = without_files.or(Some((disc, findings))),
                    Ok(false) => (),
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
            if let Some(found) = without_files {
                return Ok(found);
            }
        }
        let is_iso = |size| {
            let disc = Self::blank(source, size, locator);
            let names = disc.recognition(disc.session);
            names.iter().any(|(_, name)| name == b"CD001")
                && names.iter().all(|(_, name)| name.starts_with(b"CD"))
        };
        let absent = || {
            if BlockSize::ALL.into_iter().all(is_iso) {
                ONLY_ISO
            } else {
                NO_VOLUME
            }
        };
        Err(failure.unwrap_or_else(absent))
    }

    pub(crate) fn blank(source: &'a dyn Source, size: BlockSize, locator: Locator) -> Self {
        let end = Sector(size.block_of(source.size()).0.saturating_sub(1));
        Self {
            source,
            size,
            session: locator.session.unwrap_or(0).into(),
            last: locator.last_block.map_or(end, Sector::from).min(end),
            anchor: Anchor::new_zeroed(),
            anchors: Vec::new(),
            descriptors: Vec::new(),
            logical: LogicalVolume::new_zeroed(),
            partitions: Vec::new(),
            integrity: None,
            vat: None,
            file_set: None,
            blank_tail: BlankTail::default(),
            reserved: Runs::default(),
            from_mirror: RefCell::default(),
        }
    }

    /// Reads the volume structures. Returns false if there is no anchor for this block size.
    fn load(&mut self, findings: &mut Findings) -> Result<bool> {
        if !self.follow_anchor(findings)? {
            return Ok(false);
        }
        self.load_partitions(findings)?;
        self.load_integrity(findings);
        self.check_anchors(findings);
        self.blank_tail = self.find_blank_tail();
        self.check_recognition(findings);
        self.load_file_set(findings);
        Ok(true)
    }

    /// The sectors on the medium.
    pub fn sectors(&self) -> u64 {
        self.size.block_of(self.source.size()).0
    }

    /// The sectors that are known to be lost without reading them, as a map or the size tells.
    pub fn missing(&self) -> Runs {
        let missing = self.source.missing();
        let sectors = missing
            .iter()
            .map(|bytes| self.size.block_of(bytes.start).0..self.size.blocks(bytes.end));
        sectors
            .chain(std::iter::once(self.sectors()..u64::MAX))
            .collect()
    }

    /// Reads `count` sectors.
    pub fn read_sectors(&self, first: Sector, count: u64) -> Result<Vec<u8>> {
        if first.0.saturating_add(count) > self.sectors() {
            return Err(Error::new(ErrorKind::Io, "past the end of the device").at(first));
        }
        let mut bytes = vec![0; self.size.bytes(count) as usize];
        match self.source.read_at(self.size.bytes(first.0), &mut bytes) {
            Ok(()) => Ok(bytes),
            Err(_) => Err(Error::new(ErrorKind::Io, "read error").at(first)),
        }
    }

    /// Reads the descriptor of kind `id` at `sector`.
    pub fn read_tagged(&self, sector: Sector, id: u16) -> Result<Vec<u8>> {
        let block = self.read_sectors(sector, 1)?;
        Tag::require(&block, sector.0, id).map_err(|error| error.at(sector))?;
        Ok(block)
    }

    /// The UDF revision, in binary-coded decimal.
    pub fn revision(&self) -> u16 {
        self.logical.domain.revision()
    }

    /// What the tags of the volume share.
    pub fn sealer(&self) -> Sealer {
        Sealer {
            version: self.logical.head.tag.version.get(),
            serial: self.anchor.tag.serial.get(),
            revision: self.revision(),
        }
    }

    /// The label that prevails.
    pub fn label(&self) -> [u8; 128] {
        let newer = self.vat.as_ref().and_then(|vat| vat.label);
        newer.unwrap_or(self.logical.label)
    }

    /// The counts and revisions that prevail.
    pub fn summary(&self) -> Option<Summary> {
        let recorded = || Some(self.integrity.as_ref()?.usage()?.summary);
        let newer = self.vat.as_ref().and_then(|vat| vat.summary);
        newer.or_else(recorded)
    }

    /// Who wrote to the volume last.
    pub fn writer(&self) -> EntityId {
        let recorded = || Some(self.integrity.as_ref()?.usage()?.implementation);
        match &self.vat {
            Some(vat) => vat.file.entry.fields.end.implementation,
            None => recorded().unwrap_or(self.logical.implementation),
        }
    }

    /// Whether the volume was closed, and by whom.
    pub fn state(&self) -> State {
        let ours = is_ours(&self.writer());
        let open = match (&self.vat, &self.integrity) {
            (Some(vat), _) => !vat.is_last,
            (None, Some(integrity)) => integrity.head.state.get() != Integrity::CLOSED,
            (None, None) => false,
        };
        let integrity = self.integrity.as_ref().filter(|_| open && ours);
        State {
            open,
            at_rest: integrity.is_some_and(IntegrityBlock::is_at_rest),
            ours,
            moving: integrity.is_some_and(IntegrityBlock::has_intent),
        }
    }

    /// The write protection flags of the logical volume and the file set together.
    pub fn protection(&self) -> u8 {
        let file_set = self.file_set.map_or(0, |(_, set)| set.domain.protection());
        self.logical.domain.protection() | file_set
    }
}

impl From<&Disc<'_>> for volume::Options {
    /// The options with which the driver's code opens the same volume.
    fn from(disc: &Disc<'_>) -> Self {
        Self {
            block_size: Some(disc.size),
            session: Some(disc.session.0 as u32),
            last_block: Some(disc.last.0 as u32),
            skip_recognition: true,
            ..Self::default()
        }
    }
}

/// Tells whether `implementation` is udfrs.
pub fn is_ours(implementation: &EntityId) -> bool {
    implementation.identifier == EntityId::UDFRS.identifier
}

/// Tells whether `bytes` are all zero.
pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
