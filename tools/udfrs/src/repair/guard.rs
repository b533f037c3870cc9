// SPDX-License-Identifier: GPL-2.0

//! The sectors that a repair must not write over.
//!
//! A structure is restored at the place that some descriptor gives for it. If that descriptor is
//! damaged, the place may belong to something else.

use crate::{
    disc::Disc,
    runs::{Run, Runs},
};
use anyhow::{bail, Result};
use udfrs_core::format::{
    address::Sector,
    tag::{id, Tag},
};

/// What a sector holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holding {
    Anchor,
    Sequence,
    Integrity,
    SparingTable,
    Recognition,
    /// Anything that belongs in a partition.
    Block,
}

impl Holding {
    /// Classifies a structure by its first bytes.
    pub(super) fn of(bytes: &[u8]) -> Self {
        match Tag::intact(bytes).map(|tag| tag.id.get()) {
            Ok(id::ANCHOR) => Self::Anchor,
            Ok(id::SPARING_TABLE) => Self::SparingTable,
            Ok(id::PRIMARY_VOLUME..=id::UNALLOCATED_SPACE) => Self::Sequence,
            _ => Self::Block,
        }
    }
}

/// The sectors that reading the volume takes.
pub(super) struct Guard {
    files: Runs,
    /// The sectors that may be overwritten only by a structure of the same kind.
    structures: Vec<(Holding, Sector)>,
}

impl Guard {
    pub(super) fn new(disc: &Disc<'_>, in_files: &Runs) -> Self {
        let anchors = disc.anchors.iter().map(|&at| (Holding::Anchor, at));
        let descriptors = (disc.descriptors.iter()).map(|own| (Holding::Sequence, own.sector));
        let integrity = (disc.integrity.iter()).map(|own| (Holding::Integrity, own.sector));
        let recognition = disc.recognition(disc.session).into_iter();
        let recognition = recognition.filter(|_| disc.is_recognised());
        let tables = disc.partitions.iter().filter_map(|own| own.sparing());
        let tables = tables.flat_map(|sparing| sparing.in_force.clone());
        Self {
            files: disc.needed_sectors(in_files),
            structures: (anchors.chain(descriptors).chain(integrity))
                .chain(recognition.map(|(at, _)| (Holding::Recognition, at)))
                .chain(tables.map(|at| (Holding::SparingTable, Sector(at))))
                .collect(),
        }
    }

    /// Fails unless `sectors` may get something of this `kind`.
    pub(super) fn admit(&self, sectors: Run, kind: Holding) -> Result<()> {
        let in_file = self.files.within(sectors.clone()).map(|run| run.start);
        let others =
            (self.structures.iter()).filter(|(own, at)| *own != kind && sectors.contains(&at.0));
        if let Some(sector) = in_file.chain(others.map(|(_, at)| at.0)).next() {
            bail!(
                "a damaged structure has its place at block {sector}, which holds something else"
            );
        }
        Ok(())
    }
}
