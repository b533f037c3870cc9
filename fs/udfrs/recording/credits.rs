// SPDX-License-Identifier: GPL-2.0

//! The room on a write-once medium, where even a change of mode or a deletion uses some up.
//!
//! Like the credits of a journal, each change is charged for its worst case until its commit. It is
//! accepted only if there is room for that commit; for one more, which takes the data that has yet
//! to be written back; and for the copy of the VAT that an unmount records.

use super::{vat::COPY_DISTANCE, Recording};
use crate::{
    alloc::{Allocator, FULL},
    format::error::Result,
    media::append::track::Geometry,
    volume::Volume,
};

/// How often a commit overwrites the same block, but for rare cases.
const STAGES: u64 = 2;
/// The ECC blocks that a commit with pseudo-overwrite takes besides its changes: for the LVID, the
/// entries and chains of the metadata files, and to end each track.
const ECC_BLOCKS_PER_COMMIT: u64 = 16;
/// Blocks that are skipped, so that what they would hold cannot pass for a VAT.
const SLACK: u64 = 8;

/// What recording a descriptor costs, in blocks.
#[derive(Clone, Copy)]
pub(crate) struct Costs {
    pub(crate) new: u64,
    /// For a change to one that has been recorded.
    pub(crate) rewrite: u64,
}

pub(super) struct Credits {
    costs: Costs,
    /// What every commit takes, apart from the table of a VAT.
    per_commit: u64,
    /// The charges for the changes since the last commit, and for the commit that is being written.
    pending: u64,
    committing: u64,
}

impl Credits {
    fn new(costs: Costs, per_commit: u64) -> Self {
        Self {
            costs,
            per_commit: per_commit + SLACK,
            pending: 0,
            committing: 0,
        }
    }

    pub(super) fn behind_vat(geometry: Geometry) -> Self {
        // The VAT's entry twice, and padding and links before and after it.
        let per_commit = 2 + 2 * (geometry.unit.get() + geometry.link);
        Self::new(Costs { new: 1, rewrite: 1 }, per_commit)
    }

    /// The credits of a medium that keeps `copies` of each descriptor, and loses `lost` blocks each
    /// time that one is overwritten.
    pub(super) fn with_overwrite(geometry: Geometry, copies: u64, lost: u64) -> Self {
        let costs = Costs {
            new: copies,
            rewrite: STAGES * copies * lost,
        };
        Self::new(
            costs,
            ECC_BLOCKS_PER_COMMIT * lost + 3 * geometry.unit.get(),
        )
    }

    /// What one commit takes at most, besides its changes.
    fn overhead(&self, volume: &Volume) -> u64 {
        let table = volume.with_vat(|vat| vat.blocks(volume, self.pending));
        self.per_commit + table.unwrap_or(0)
    }

    /// What the second copy of the last VAT takes at most.
    pub(super) fn second_vat(&self, volume: &Volume) -> u64 {
        if !volume.has_vat() {
            return 0;
        }
        self.overhead(volume) + COPY_DISTANCE
    }

    /// Takes note that a commit of `blocks` has taken the changes.
    pub(super) fn begin_commit(&mut self, volume: &Volume, blocks: u64) {
        self.committing = self.overhead(volume) + self.pending.max(blocks);
        self.pending = 0;
    }

    /// Takes note that the commit has been written, or needed no writing.
    pub(super) fn end_commit(&mut self) {
        self.committing = 0;
    }

    /// The blocks that no one counts on; nothing if not even the last commits are sure to fit.
    fn room(&self, volume: &Volume, allocator: &Allocator) -> Option<u64> {
        let spent = self.pending + self.committing + allocator.data_space().reserved();
        let kept = 2 * self.overhead(volume) + self.second_vat(volume);
        (volume.medium.progress().room).checked_sub(kept + spent)
    }
}

impl Recording {
    /// What descriptors cost, if commits use up room.
    pub(crate) fn costs(&self) -> Option<Costs> {
        self.credits.as_ref().map(|credits| credits.costs)
    }

    /// The blocks that `statfs` calls free, if commits use up room.
    pub(crate) fn likely_room(&self, volume: &Volume, allocator: &Allocator) -> Option<u64> {
        let certain = self.credits.as_ref()?.room(volume, allocator);
        Some(certain.unwrap_or(0) + volume.medium.progress().likely_room)
    }

    /// Tells whether the medium is so full that the next commit may have to be the last. All data
    /// has to be written back before it then.
    pub(crate) fn is_nearly_full(&self, volume: &Volume, allocator: &Allocator) -> bool {
        self.credits.as_ref().is_some_and(|credits| {
            let wanted = credits.overhead(volume) + allocator.data_space().reserved();
            credits.room(volume, allocator) < Some(wanted)
        })
    }

    /// Fails unless `blocks` more can be appended.
    pub(crate) fn check_room(&self, volume: &Volume, allocator: &Allocator, blocks: u64) -> Result {
        match &self.credits {
            Some(credits) if credits.room(volume, allocator) < Some(blocks) => Err(FULL),
            _ => Ok(()),
        }
    }

    /// Charges the next commit with `cost`, for which room has been found already.
    pub(crate) fn charge(&mut self, cost: impl FnOnce(Costs) -> u64) {
        if let Some(credits) = &mut self.credits {
            credits.pending += cost(credits.costs);
        }
    }

    /// Charges the next commit with `cost`, if there is room for that.
    pub(crate) fn check_and_charge(
        &mut self,
        volume: &Volume,
        allocator: &Allocator,
        cost: impl FnOnce(Costs) -> u64,
    ) -> Result {
        if let Some(blocks) = self.costs().map(cost) {
            self.check_room(volume, allocator, blocks)?;
            self.charge(|_| blocks);
        }
        Ok(())
    }

    /// Tells whether a commit would give back anything that has been charged.
    pub(crate) fn has_charges(&self) -> bool {
        (self.credits.as_ref()).is_some_and(|credits| credits.pending != 0)
    }
}
