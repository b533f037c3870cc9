// SPDX-License-Identifier: GPL-2.0

//! The structures in fixed places: the recognition sequence and the anchors.

use super::{Disc, Locator, Trace};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    record::{self, relocated},
    runs::Runs,
    store::Source,
};
use udfrs_core::{
    format::{
        address::{BlockSize, Sector},
        descriptor::{Anchor, Recognition, ANCHOR_DISTANCE, RECOGNITION_SIZE, RECOGNITION_START},
        error::Result,
        tag::{id, Tag},
        view, IntoBytes,
    },
    volume::limit,
};

/// How far past its last structure the closing anchors of a volume are looked for.
const END_SEARCH: u64 = 1024;

/// How far from the reported end the real one may lie: run-out blocks and the pre-gap.
const END_ERRORS: [i64; 6] = [0, -1, 1, -2, -150, -152];

/// The identifier of the descriptor in `bytes`, if it is one of a recognition sequence.
pub(super) fn recognition_name(bytes: &[u8]) -> Option<[u8; 5]> {
    let name = view::<Recognition>(bytes, 0).ok()?.identifier;
    let known = [
        b"BEA01", b"NSR02", b"NSR03", b"TEA01", b"CD001", b"BOOT2", b"CDW02",
    ];
    known.contains(&&name).then_some(name)
}

impl Disc<'_> {
    /// Looks for a sign of a volume, in a few reads.
    pub fn trace(source: &dyn Source) -> Trace {
        let traces = BlockSize::ALL.map(|size| {
            let disc = Disc::blank(source, size, Locator::default());
            let mut places = disc.anchor_places(disc.last).into_iter();
            if disc.is_recognised() {
                Trace::Recognition
            } else if places.any(|place| disc.read_anchor(place).is_some()) {
                Trace::Anchor
            } else {
                Trace::None
            }
        });
        traces.into_iter().fold(Trace::None, Trace::max)
    }

    /// The identifiers in the recognition sequence of the session at `session`, with their sectors.
    pub fn recognition(&self, session: Sector) -> Vec<(Sector, [u8; 5])> {
        let step = self.size.blocks(RECOGNITION_SIZE);
        let first = session + self.size.blocks(RECOGNITION_START);
        let mut found = Vec::new();
        for sector in (0..limit::RECOGNITION_DESCRIPTORS).map(|index| first + index * step) {
            let block = self.read_sectors(sector, 1).unwrap_or_default();
            // Windows 10 puts two descriptors in a 4096-byte block.
            let parts = block.chunks(RECOGNITION_SIZE as usize);
            let known = parts.map_while(recognition_name);
            let before = found.len();
            found.extend(known.map(|name| (sector, name)));
            if found.len() == before {
                break;
            }
        }
        found
    }

    /// Tells whether the recognition sequence says that this is UDF.
    pub fn is_recognised(&self) -> bool {
        let found = self.recognition(self.session);
        found.iter().any(|(_, name)| name.starts_with(b"NSR"))
    }

    pub(super) fn check_recognition(&self, findings: &mut Findings) {
        let found = self.recognition(self.session);
        let step = self.size.blocks(RECOGNITION_SIZE);
        let foreign = found.iter().take_while(|(_, name)| name.starts_with(b"CD"));
        let start =
            self.session + self.size.blocks(RECOGNITION_START) + foreign.count() as u64 * step;
        if !self.is_recognised() {
            let bytes = record::recognition(self.size, self.revision());
            let room = self.is_vacant(start, self.size.blocks(bytes.len() as u64));
            let fix = room.then(|| Fix::Restore(vec![(start, bytes)]));
            return findings.add(Finding::new(Problem::RecognitionMissing, start, "").fix(fix));
        }
        let names = found.iter().map(|(_, name)| name);
        let own = names.filter(|name| !name.starts_with(b"CD") && *name != b"BOOT2");
        let regular = own.eq(Recognition::sequence(self.revision())
            .iter()
            .map(|one| &one.identifier[..]));
        let detail = "not BEA01, the NSR descriptor of the revision, and TEA01";
        findings.add_if(!regular, Problem::RecognitionForm, start, detail);
    }

    pub(super) fn read_anchor(&self, sector: Sector) -> Option<Anchor> {
        view(&self.read_tagged(sector, id::ANCHOR).ok()?, 0)
            .ok()
            .copied()
    }

    pub(super) fn has_first_anchor(&self) -> bool {
        self.read_anchor(self.session + ANCHOR_DISTANCE).is_some()
    }

    /// The regular places of an anchor in a session that ends at `last`. A tiny one has only one.
    fn anchor_places(&self, last: Sector) -> Vec<Sector> {
        let first = self.session + ANCHOR_DISTANCE;
        if last < first {
            return vec![last];
        }
        let ends = [Sector(last.0.saturating_sub(ANCHOR_DISTANCE)), last];
        let ends = ends.into_iter().filter(|&end| end > first);
        std::iter::once(first).chain(ends).collect()
    }

    /// Loads the volume descriptors from the first anchor that leads to any. Returns false if
    /// there is no anchor at all.
    pub(super) fn follow_anchor(&mut self, findings: &mut Findings) -> Result<bool> {
        let last = self.last;
        let ends = (END_ERRORS.iter()).filter_map(|&error| last.0.checked_add_signed(error));
        let ends = ends.flat_map(|end| [Some(end), end.checked_sub(ANCHOR_DISTANCE)]);
        let places = std::iter::once(self.session + ANCHOR_DISTANCE)
            .chain(ends.flatten().map(Sector))
            .chain([self.session + 2 * ANCHOR_DISTANCE]);
        let mut result = Ok(false);
        for place in places {
            let Some(anchor) = self.read_anchor(place) else {
                continue;
            };
            self.anchor = anchor;
            match self.load_sequences(findings) {
                Ok(()) => return Ok(true),
                Err(error) => result = Err(error),
            }
        }
        result
    }

    /// The sectors of the descriptor sequences, the partitions, and their sparing tables and
    /// spares.
    pub fn occupied(&self) -> Runs {
        let extents = [
            self.anchor.main,
            self.anchor.reserve,
            self.logical.integrity,
        ];
        let mut runs: Runs = extents.iter().map(|at| self.sectors_of(at)).collect();
        for partition in &self.partitions {
            runs.insert(partition.sectors());
            runs.extend(partition.sparing().iter().flat_map(|s| s.areas(self.size)));
        }
        runs
    }

    fn is_vacant(&self, first: Sector, count: u64) -> bool {
        !self.occupied().touches(&(first.0..first.0 + count))
    }

    /// The last anchor of a volume that was copied to a larger device.
    fn own_end(&self) -> Option<Sector> {
        let end = self.occupied().iter().last()?.end;
        let near = end.saturating_sub(ANCHOR_DISTANCE + 1)..(end + END_SEARCH).min(self.last.0);
        let near = near
            .rev()
            .take_while(|&at| at > self.session.0 + ANCHOR_DISTANCE);
        near.map(Sector).find(|&at| self.agrees(at))
    }

    pub(super) fn agrees(&self, place: Sector) -> bool {
        self.read_anchor(place).is_some_and(|other| {
            let extents = |anchor: &Anchor| [anchor.main, anchor.reserve];
            extents(&other).as_bytes() == extents(&self.anchor).as_bytes()
        })
    }

    pub(super) fn check_anchors(&mut self, findings: &mut Findings) {
        let mut places = self.anchor_places(self.last);
        let followed = Sector::from(self.anchor.tag.location.get());
        if self.vat.is_none() && !places[1..].iter().any(|&place| self.agrees(place)) {
            let is_tiny = followed < self.last && self.is_vacant(followed, u32::MAX.into());
            if let Some(end) = self.own_end().or(is_tiny.then_some(followed)) {
                let detail = "the device is larger than the volume";
                findings.add(Finding::new(Problem::AnchorPlace, self.last, detail));
                places = self.anchor_places(end);
            }
        }
        self.anchors = places
            .iter()
            .copied()
            .filter(|&at| self.agrees(at))
            .collect();
        if self.vat.is_some() {
            return;
        }

        let too_few = self.anchors.len() < 2;
        if !self.anchors.contains(&followed) {
            self.anchors.push(followed);
        }
        let mut reported = false;
        for (index, &place) in places.iter().enumerate() {
            if self.anchors.contains(&place) || !self.is_vacant(place, 1) {
                continue;
            }
            let block = self.read_sectors(place, 1).unwrap_or_default();
            let resembles = view::<Tag>(&block, 0).is_ok_and(|tag| {
                tag.id.get() == id::ANCHOR && u64::from(tag.location.get()) == place.0
            });
            let problem = match self.read_anchor(place) {
                Some(_) => Problem::AnchorsDiffer,
                None if resembles || (too_few && !self.is_mastered()) => Problem::AnchorDamaged,
                None if index == 0 => Problem::AnchorPlace,
                None => continue,
            };
            let copy = relocated(self.anchor.as_bytes(), place, self.size);
            let fix = copy.ok().map(|copy| Fix::Restore(vec![(place, copy)]));
            findings.add(Finding::new(problem, place, "").fix(fix));
            reported = true;
        }
        let detail = "there is only one";
        let broken = too_few && !reported;
        findings.add_if(broken, Problem::AnchorPlace, self.last, detail);
    }
}
