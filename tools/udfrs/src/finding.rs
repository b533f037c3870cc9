// SPDX-License-Identifier: GPL-2.0

//! What can be wrong with a volume, and how much it matters.

use crate::{fix::Fix, text::escape};
use serde::Serialize;
use std::{collections::BTreeMap, fmt};
use udfrs_core::format::error::{Error, Place};

/// How much a finding matters on the volume where it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// A deviation from the specification that harms nothing.
    Warning,
    /// What a power cut leaves. It can be derived again from the rest of the volume.
    Leftover,
    /// Damage.
    Error,
}

/// What decides the severity of a problem.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    /// Always an error.
    Damage,
    /// Always a leftover, as it can happen before the volume has been marked as open.
    Leftover,
    /// A leftover on an open volume, and otherwise an error.
    Stale,
    /// A leftover while a move is recorded as unfinished, and otherwise an error.
    Moving,
    /// A leftover if udfrs left the volume open, and otherwise an error.
    Unfinished,
    /// Like `Stale`, but only a warning if another implementation closed the volume.
    Tally,
    /// An error if udfrs wrote the structure, and otherwise a warning.
    Strict,
    /// Like `Strict`, but a leftover if udfrs left the volume open.
    Lagging,
    /// Always a warning.
    Deviation,
}

macro_rules! problems {
    ($($name:ident: $class:ident, $section:literal, $text:literal;)*) => {
        /// A kind of finding. Its name is the `problem` in the JSON of fsck.udfrs.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
        pub enum Problem {
            $(#[doc = $text] $name,)*
        }

        impl Problem {
            fn row(self) -> (Class, &'static str, &'static str) {
                match self {
                    $(Self::$name => (Class::$class, $section, $text),)*
                }
            }
        }
    };
}

problems! {
    RecognitionMissing: Damage, "UDF 2.1.7", "the recognition sequence is missing";
    RecognitionForm: Deviation, "UDF 2.1.7", "irregular recognition sequence";
    SessionDamaged: Damage, "UDF 6.11.3", "a session is damaged, so an earlier one is used";
    AnchorDamaged: Damage, "UDF 2.2.3", "damaged or missing anchor";
    AnchorsDiffer: Damage, "UDF 2.2.3", "the anchors disagree";
    AnchorPlace: Deviation, "UDF 2.2.3", "no anchor in a usual place";
    SequenceDamaged: Damage, "UDF 2.2.3.1", "damaged volume descriptor sequence";
    SequencesDiffer: Tally, "ECMA-167 3/8.4.2.2", "the reserve sequence differs from the main one";
    DescriptorForm: Deviation, "UDF 2.2", "irregular volume descriptor";
    LabelsDiffer: Deviation, "UDF 2.2.7.2.2", "the copies of the label disagree";
    DeviceTooSmall: Damage, "UDF 2.2.14.4", "the partition reaches past the end of the device";
    PartitionUnusable: Damage, "UDF 2.2.4.7", "unusable partition map";
    PartitionForm: Deviation, "UDF 2.2.14", "irregular partition";
    SparingTableDamaged: Damage, "UDF 2.2.12", "damaged sparing table";
    SparingTableStale: Leftover, "UDF 2.2.12", "a copy of the sparing table is out of date";
    VatDamaged: Damage, "UDF 2.2.11", "damaged virtual allocation table";
    VatNotLast: Stale, "UDF 6.11.2.1", "the last recorded sector is not a VAT";
    VatGap: Deviation, "UDF 6.11.2.1", "recording went on past data that had no readable VAT; files may be missing";
    MetadataFileDamaged: Damage, "UDF 2.2.13.1", "damaged metadata file or mirror";
    MetadataFilesDiffer: Stale, "UDF 2.2.13", "the metadata file and its mirror differ in shape";
    MetadataBlockDamaged: Damage, "UDF 2.2.13", "damaged block in the metadata file";
    MirrorDiffers: Stale, "UDF 2.2.13", "a block of the mirror differs from the metadata file";
    MetadataForm: Deviation, "UDF 2.2.13", "irregular metadata partition";
    MirrorNear: Deviation, "UDF 2.2.13.1", "the metadata mirror lies so near the file that one scratch can take both";
    OutOfReach: Deviation, "UDF 6.16.4", "simple readers, such as libudfread, cannot open the Blu-ray tree";
    NewerUnreadable: Damage, "UDF 6.6", "an unreadable block may hide a newer descriptor";
    NewerDamaged: Damage, "UDF 2.3.1", "a newer descriptor is damaged, so an older one is used";
    IntegrityDamaged: Damage, "UDF 2.2.6", "damaged or missing integrity descriptor";
    IntegrityForm: Deviation, "UDF 2.2.6", "irregular integrity descriptor";
    VolumeOpen: Stale, "ECMA-167 3/8.8.2", "the volume was not closed";
    DamageRecorded: Damage, "ECMA-167 3/8.8.2", "a mount has recorded that it met damage";
    FileCount: Tally, "UDF 2.2.6.4", "wrong count of files";
    DirectoryCount: Tally, "UDF 2.2.6.4", "wrong count of directories";
    FreeCount: Tally, "UDF 2.2.6.2", "wrong count of free blocks";
    SizeTable: Tally, "UDF 2.2.6.3", "wrong partition size in the integrity descriptor";
    NextUniqueId: Tally, "UDF 3.2.1.1", "the next unique ID is too low";
    FileSetDamaged: Damage, "UDF 2.3.2", "damaged file set descriptor";
    RootDamaged: Damage, "UDF 2.3.2", "the root directory is lost";
    SystemStreamsDamaged: Damage, "UDF 3.3.7", "the system stream directory is lost";
    EntryLost: Damage, "UDF 2.3.6", "the name leads to no file entry";
    EntryDamaged: Damage, "UDF 2.3.1", "damaged file entry; check the file's contents";
    EntryForm: Deviation, "UDF 2.3.6", "irregular file entry";
    FileType: Damage, "UDF 2.3.5.2", "wrong file type";
    TagForm: Deviation, "UDF 2.3.1", "irregular descriptor tag";
    TimeForm: Deviation, "UDF 2.1.4", "invalid timestamp";
    TimeOrder: Deviation, "UDF 2.3.6.9", "the file was created after another of its times";
    BlocksRecorded: Lagging, "UDF 2.3.6.5", "wrong count of recorded blocks";
    ObjectSize: Strict, "ECMA-167 4/14.17.11", "wrong object size";
    ExtentOutside: Damage, "UDF 2.3.10", "an extent lies outside its partition";
    ExtentChain: Damage, "UDF 2.3.11", "the list of extents breaks off";
    ExtentsShort: Damage, "UDF 2.3.6.4", "the extents end before the file does";
    ExtentPartial: Damage, "UDF 2.3.6.4", "an extent ends in mid-block before the end of the file";
    ExtentForm: Deviation, "UDF 2.3.6.4", "irregular extent";
    DataUnread: Damage, "UDF 2.3.10", "the image lacks some of the file's data";
    DataBlank: Damage, "UDF 2.2.3", "the data lies in a run of zeros that has wiped out the end of the volume";
    CrossLink: Damage, "ECMA-167 4/12", "blocks have more than one owner";
    SharedData: Deviation, "ECMA-167 4/12", "files on a read-only partition share data";
    AttributesDamaged: Damage, "UDF 3.3.4", "damaged extended attributes";
    AttributesForm: Deviation, "UDF 3.3.4", "irregular extended attributes";
    AttributeFileLost: Damage, "UDF 3.3.4", "the attribute file is lost";
    DeviceNumbers: Damage, "UDF 3.3.4.4", "a device node has no numbers";
    SymlinkDamaged: Damage, "UDF 2.3.12", "damaged symbolic link";
    StreamsLost: Damage, "UDF 3.3.5.1", "the stream directory is lost";
    StreamForm: Deviation, "UDF 3.3.5.1", "irregular stream";
    UniqueIdReserved: Deviation, "UDF 3.2.1.1", "reserved or misplaced unique ID";
    UniqueIdShared: Strict, "UDF 3.2.1.1", "two files have the same unique ID";
    IdMappingStale: Tally, "UDF 3.3.7.1", "the unique ID mapping stream is out of date";
    DirectoryDamaged: Damage, "UDF 2.3.4", "unreadable entries in a directory";
    NameDamaged: Damage, "UDF 2.3.4", "a directory entry has a bad CRC or checksum";
    NameTorn: Unfinished, "UDF 2.3.4", "a directory entry across two blocks has a bad CRC";
    NameForm: Deviation, "UDF 2.3.4", "irregular directory entry";
    DeletedNameRepeats: Deviation, "UDF 2.3.4.2.1", "before UDF 2.01, a deleted entry repeats a name";
    NameInvalid: Damage, "UDF 2.1.1", "a name cannot be decoded";
    NameDuplicate: Damage, "UDF 2.3.4.6", "two entries have the same name";
    NameType: Damage, "ECMA-167 4/14.4.3", "the name's directory bit disagrees with the file";
    ParentMissing: Damage, "UDF 2.3.4", "a directory does not have exactly one parent entry";
    ParentWrong: Moving, "UDF 2.3.4", "the parent entry leads to the wrong directory";
    DirectoryLinked: Moving, "UDF 2.3.4", "a directory or stream has a second name";
    LinkCountLow: Moving, "UDF 2.3.6.8", "the link count is too low";
    LinkCountHigh: Tally, "UDF 2.3.6.8", "the link count is too high";
    LinkCountForm: Deviation, "UDF 2.3.6.8", "wrong link count on a read-only or write-once medium";
    Orphan: Stale, "UDF 2.3.6.8", "a file has no name";
    SpaceMapDamaged: Damage, "UDF 2.3.7, 2.3.8", "damaged record of free space";
    SpaceMapForm: Deviation, "UDF 2.3.7, 2.3.8", "irregular record of free space";
    UsedBlocksFree: Stale, "UDF 2.3.3", "blocks in use are recorded as free";
    LeakedBlocks: Tally, "UDF 2.3.3", "unused blocks are recorded as in use";
}

impl Problem {
    /// The section of the specification that has the rule.
    pub fn section(self) -> &'static str {
        self.row().1
    }

    /// The problem in words.
    pub fn text(self) -> &'static str {
        self.row().2
    }
}

/// One thing that is wrong.
#[derive(Clone, Debug)]
pub struct Finding {
    /// What kind of thing.
    pub problem: Problem,
    /// How much it matters.
    pub severity: Severity,
    /// The file concerned. A stream follows its owner after a colon.
    pub path: Option<Vec<u8>>,
    /// The block concerned.
    pub place: Place,
    /// The particulars, fit to print.
    pub detail: String,
    /// What would repair it.
    pub fix: Option<Fix>,
    /// Whether udfrs wrote the structure, where that differs from who last wrote the volume.
    pub(crate) ours: Option<bool>,
}

impl Finding {
    pub(crate) fn new(problem: Problem, place: impl Into<Place>, detail: impl ToString) -> Self {
        Self {
            problem,
            severity: Severity::Error,
            path: None,
            place: place.into(),
            detail: detail.to_string(),
            fix: None,
            ours: None,
        }
    }

    pub(crate) fn from_error(problem: Problem, error: Error) -> Self {
        let unplaced = Error {
            place: Place::Nowhere,
            ..error
        };
        Self::new(problem, error.place, unplaced)
    }

    /// Says that a figure is `recorded` as other than it is `found`.
    pub(crate) fn figure(
        problem: Problem,
        place: impl Into<Place>,
        recorded: impl fmt::Display,
        found: impl fmt::Display,
    ) -> Self {
        Self::new(problem, place, format!("{recorded} instead of {found}"))
    }

    pub(crate) fn fix(mut self, fix: impl Into<Option<Fix>>) -> Self {
        self.fix = fix.into();
        self
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Warning => "warning",
            Self::Leftover => "leftover",
            Self::Error => "error",
        })
    }
}

impl Finding {
    /// All but the severity and the path.
    pub fn summary(&self) -> String {
        let colon = if self.detail.is_empty() { "" } else { ": " };
        let place = match self.place {
            Place::Sector(sector) => format!("block {}; ", sector.0),
            Place::Block(at) => format!("block {} of partition {}; ", at.block, at.partition),
            _ => String::new(),
        };
        let (text, section) = (self.problem.text(), self.problem.section());
        format!("{text}{colon}{} ({place}{section})", self.detail)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.severity)?;
        if let Some(path) = &self.path {
            write!(f, "{}: ", escape(path))?;
        }
        f.write_str(&self.summary())
    }
}

/// The state of a volume, as far as the severity of its problems depends on it.
#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    /// It was not closed.
    pub open: bool,
    /// udfrs finished writing, and left it open only because it had met damage.
    pub at_rest: bool,
    /// udfrs wrote to it last.
    pub ours: bool,
    /// udfrs was cut off while it moved a directory or exchanged two names.
    pub moving: bool,
}

impl State {
    /// Tells whether a writer may have been cut off.
    pub fn is_interrupted(self) -> bool {
        self.open && !self.at_rest
    }
}

/// The findings so far. There is a limit to how many of one kind are kept.
#[derive(Clone, Default)]
pub struct Findings {
    kept: Vec<Finding>,
    counts: BTreeMap<Problem, u64>,
}

impl Findings {
    fn limit(problem: Problem) -> u64 {
        match problem.row().0 {
            Class::Deviation => 1000,
            _ => 50_000,
        }
    }

    /// Tells whether another finding of this kind would be kept.
    pub(crate) fn has_room(&self, problem: Problem) -> bool {
        self.counts
            .get(&problem)
            .is_none_or(|&count| count < Self::limit(problem))
    }

    pub(crate) fn add(&mut self, finding: Finding) {
        let count = self.counts.entry(finding.problem).or_default();
        *count += 1;
        if *count <= Self::limit(finding.problem) {
            self.kept.push(finding);
        }
    }

    /// Adds a finding that has no fix, if `broken`.
    pub(crate) fn add_if(
        &mut self,
        broken: bool,
        problem: Problem,
        place: impl Into<Place>,
        detail: &str,
    ) {
        if broken {
            self.add(Finding::new(problem, place, detail));
        }
    }

    pub(crate) fn has(&self, problem: Problem) -> bool {
        self.counts.contains_key(&problem)
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.kept.extend(other.kept);
        for (problem, count) in other.counts {
            *self.counts.entry(problem).or_default() += count;
        }
    }

    pub(crate) fn has_damage(&self) -> bool {
        let mut problems = self.counts.keys();
        problems.any(|problem| problem.row().0 == Class::Damage)
    }

    /// Tells whether there is nothing worse than warnings, on a volume in this `state`.
    pub fn is_clean(self, state: State) -> bool {
        self.judge(state)
            .0
            .iter()
            .all(|finding| finding.severity == Severity::Warning)
    }

    /// Gives each finding its severity. Also returns how many were not kept.
    pub(crate) fn judge(mut self, state: State) -> (Vec<Finding>, u64) {
        for finding in &mut self.kept {
            let ours = finding.ours.unwrap_or(state.ours);
            finding.severity = match finding.problem.row().0 {
                Class::Leftover => Severity::Leftover,
                Class::Stale | Class::Tally if state.is_interrupted() => Severity::Leftover,
                Class::Unfinished | Class::Lagging if state.is_interrupted() && state.ours => {
                    Severity::Leftover
                }
                Class::Moving if state.moving => Severity::Leftover,
                Class::Tally | Class::Strict | Class::Lagging if !ours => Severity::Warning,
                Class::Deviation => Severity::Warning,
                _ => Severity::Error,
            };
        }
        let omitted = self.counts.values().sum::<u64>() - self.kept.len() as u64;
        (self.kept, omitted)
    }
}
