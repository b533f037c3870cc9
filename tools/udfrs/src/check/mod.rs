// SPDX-License-Identifier: GPL-2.0

//! The checker: it walks a volume at rest, and trusts nothing that it can derive.
//!
//! Time and memory grow with the number of files, not with the size of the medium. The unique IDs
//! of every file are kept in memory, and the names only of directories and of files with hard
//! links.

mod attributes;
mod entry;
mod extents;
mod id_mapping;
mod names;
mod orphans;
mod players;
mod space;
mod summary;
mod walk;

use crate::{
    disc::{space::SpaceMap, Disc, Locator},
    finding::{Finding, Findings, Problem, Severity, State},
    runs::Runs,
    store::Source,
};
use udfrs_core::format::error::Result;
use walk::{Suspects, Walk};

/// How to check.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Where the volume is.
    pub locator: Locator,
    /// Is told now and then how many names have been seen, and how many the volume records.
    pub progress: Option<&'a dyn Fn(u64, u64)>,
}

impl From<Locator> for Options<'_> {
    fn from(locator: Locator) -> Self {
        Self {
            locator,
            progress: None,
        }
    }
}

/// What the tree of a volume adds up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// The names of files other than directories.
    pub files: u64,
    /// The directories, the root included.
    pub directories: u64,
    /// The highest unique ID in use.
    pub highest_id: u64,
    /// The blocks in the physical partitions.
    pub blocks: u64,
    /// How many of them something uses.
    pub used: u64,
}

/// The result of a check.
#[derive(Clone, Debug)]
pub struct Report {
    /// What is wrong, in the order it was found.
    pub findings: Vec<Finding>,
    /// How many more findings there were of the kinds that are listed.
    pub omitted: u64,
    /// Whether the volume was closed, and by whom.
    pub state: State,
    /// What the tree adds up to.
    pub totals: Totals,
}

impl Report {
    /// The severity of the worst finding.
    pub fn worst(&self) -> Option<Severity> {
        self.findings.iter().map(|finding| finding.severity).max()
    }

    /// Tells whether there is nothing worse than warnings.
    pub fn is_clean(&self) -> bool {
        self.worst() <= Some(Severity::Warning)
    }

    /// The findings that are real damage.
    pub fn errors(&self) -> impl Iterator<Item = &Finding> {
        self.findings
            .iter()
            .filter(|finding| finding.severity == Severity::Error)
    }

    /// Tells whether `problem` was found.
    pub fn has(&self, problem: Problem) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.problem == problem)
    }
}

/// A check, with what a repair needs to know.
pub struct Survey<'a> {
    /// The volume.
    pub disc: Disc<'a>,
    /// The result.
    pub report: Report,
    /// The blocks that something uses, orphans included.
    pub used: Runs,
    /// The blocks among `used` that are needed to read the files.
    pub in_files: Runs,
    /// The records of free space.
    pub maps: Vec<SpaceMap>,
}

/// Checks the volume on `source`. Fails only if there is too little of one to check.
pub fn check(source: &dyn Source, options: Options<'_>) -> Result<Report> {
    Ok(survey(source, options)?.report)
}

/// Tells, with a few reads, whether there is no reason to check the volume on `source`.
///
/// A mount records the damage that it meets, but not if that keeps it from writing at all. So
/// this looks at what a mount needs before it can write.
pub fn looks_clean(source: &dyn Source, locator: Locator) -> bool {
    let mut findings = Findings::default();
    let Ok(disc) = Disc::open(source, locator, &mut findings) else {
        return false;
    };
    let root = disc.file_set.map(|(_, set)| set.root.address());
    let root = root.and_then(|address| disc.read_file(address).ok());
    // A mount cannot mark a write-once volume as damaged, so such a volume is always checked.
    (disc.is_overwritable() || disc.is_mastered())
        && !disc.state().open
        && !disc.blank_tail.exists()
        && source.missing().is_empty()
        && findings.is_clean(disc.state())
        && root.is_some_and(|root| root.is_directory() && root.damage.is_none())
        && disc.has_sound_space_headers()
}

/// Like [`check`], and keeps what was learnt.
pub fn survey<'a>(source: &'a dyn Source, options: Options<'_>) -> Result<Survey<'a>> {
    let mut findings = Findings::default();
    let disc = Disc::open(source, options.locator, &mut findings)?;
    let (mut used, mut maps, mut totals) = (Runs::default(), Vec::new(), Totals::default());
    let mut in_files = Runs::default();
    if let Some((address, file_set)) = &disc.file_set {
        let mut later = Findings::default();
        maps = disc.read_space(&mut later);
        let mut reserved = disc.reserved.clone();
        reserved.extend(maps.iter().flat_map(|map| map.blocks.iter()));
        let run = |suspects: Suspects| {
            let mut walk = Walk::new(&disc, reserved.clone(), suspects, options.progress);
            walk.file_set(*address, file_set);
            walk
        };
        // A walk notices a shared block or ID only at its second owner. Reporting the first takes
        // another walk.
        let mut walk = run(Suspects::default());
        if let Some(suspects) = walk.suspects() {
            drop(walk);
            walk = run(suspects);
        }
        walk.check_links();
        totals = walk.totals;
        walk.find_orphans(&maps, file_set.root.address().partition);
        totals.highest_id = walk.totals.highest_id;

        in_files = std::mem::take(&mut walk.in_files);
        let found;
        (used, found) = walk.finish();
        findings.append(found);
        findings.append(later);
        space::check_mirror(&disc, &maps, &used, &in_files, &mut findings);
        space::check_maps(&disc, &maps, &mut used, &mut findings);
        for (index, partition) in (0..).zip(&disc.partitions).filter(|(_, p)| p.is_physical()) {
            totals.blocks += u64::from(partition.length);
            totals.used += used.within(disc.blocks_of(index)).collect::<Runs>().count();
        }
        summary::check(&disc, &maps, &totals, &mut findings);
        space::check_mirror_distance(&disc, &totals, &mut findings);
        players::check(&disc, file_set.root.address(), &mut findings);
    }
    let state = disc.state();
    let (findings, omitted) = findings.judge(state);
    let report = Report {
        findings,
        omitted,
        state,
        totals,
    };
    Ok(Survey {
        disc,
        report,
        used,
        in_files,
        maps,
    })
}
