// SPDX-License-Identifier: GPL-2.0

//! The room on a write-once medium, where even a change of mode or a deletion uses some up.
//!
//! A change is admitted only if the commit that records it will fit, and one more after that for
//! data that has yet to be written back, and the copy of the VAT that an unmount records. Each is
//! charged for the worst case until its commit.

use super::{generation::COPY_DISTANCE, slots::SHORTEST_FILLER, Ledger, Writer};
use crate::{
    format::error::Result,
    media::append::track::Geometry,
    volume::{directory::Cursor, extents::State, node::Node, space::FULL, Volume},
};

/// The blocks of one directory that a rename can change, with two for its chain.
const BLOCKS_OF_A_CHANGE: u64 = 8;
/// The changed blocks of a directory whose descriptors one block of a chain can hold at least.
const CHAIN_SHARE: u64 = 14;
/// The stages of a commit in which one block is overwritten at most, but for rare cases.
const STAGES: u64 = 2;
/// The ECC blocks that a commit with pseudo-overwrite takes besides its changes: for the
/// integrity descriptor, the entries and chains of the metadata files, and to end each track.
const FIXED_UNITS: u64 = 16;
/// Blocks that are skipped, so that what they would hold cannot pass for a VAT.
const SLACK: u64 = 8;

/// What each thing costs, in blocks, and what has been spent.
pub(super) struct Budget {
    /// A new descriptor, and a change to one that has been recorded.
    pub(super) fresh: u64,
    pub(super) rewrite: u64,
    /// A commit, apart from the table of a VAT.
    fixed: u64,
    /// For the changes since the last commit, and for the commit that is being written.
    pending: u64,
    committing: u64,
    /// Whether what is asked for now has been reserved already.
    prepaid: bool,
}

impl Budget {
    fn new(fresh: u64, rewrite: u64, fixed: u64) -> Self {
        Self {
            fresh,
            rewrite,
            fixed: fixed + SLACK,
            pending: 0,
            committing: 0,
            prepaid: false,
        }
    }

    pub(super) fn behind_vat(geometry: Geometry) -> Self {
        // The entry twice, and padding and links before and after it.
        Self::new(1, 1, 2 + 2 * (geometry.unit.get() + geometry.link))
    }

    /// The budget of a medium that keeps `copies` of each descriptor, and loses `lost` blocks each
    /// time that one is overwritten.
    pub(super) fn with_overwrite(geometry: Geometry, copies: u64, lost: u64) -> Self {
        let fixed = FIXED_UNITS * lost + 3 * geometry.unit.get();
        Self::new(copies, STAGES * copies * lost, fixed)
    }

    /// What one commit takes at most, besides its changes.
    fn overhead(&self, volume: &Volume) -> u64 {
        let table = volume.with_vat(|vat| vat.blocks(volume, self.pending));
        self.fixed + table.unwrap_or(0)
    }

    /// What the second copy of the last VAT takes at most.
    pub(super) fn second_vat(&self, volume: &Volume) -> u64 {
        match volume.has_vat() {
            true => self.overhead(volume) + COPY_DISTANCE,
            false => 0,
        }
    }

    /// Tells whether a commit would give back anything that has been charged.
    pub(super) fn is_charged(&self) -> bool {
        self.pending != 0
    }

    /// Takes note that a commit of `blocks` has taken the changes.
    pub(super) fn commit(&mut self, volume: &Volume, blocks: u64) {
        self.committing = self.overhead(volume) + self.pending.max(blocks);
        self.pending = 0;
    }

    /// Takes note that the commit has been written, or needed no writing.
    pub(super) fn complete(&mut self) {
        self.committing = 0;
    }
}

impl Ledger {
    /// The blocks that no one counts on; nothing if the last commit's room has been broken into.
    pub(super) fn room(&self, volume: &Volume) -> Option<u64> {
        let budget = self.budget.as_ref()?;
        let spent = budget.pending + budget.committing + self.space.reserved();
        let kept = 2 * budget.overhead(volume) + budget.second_vat(volume);
        (volume.medium.progress().room).checked_sub(kept + spent)
    }

    /// Tells whether a write-once medium is so full that the next commit may have to be the last.
    /// The host has to write back all data before it then.
    pub fn is_tight(&self, volume: &Volume) -> bool {
        self.budget.as_ref().is_some_and(|budget| {
            self.room(volume) < Some(budget.overhead(volume) + self.space.reserved())
        })
    }
}

impl Writer<'_> {
    /// Makes sure that `blocks` of a write-once medium are available.
    pub(super) fn afford(&self, blocks: u64) -> Result {
        let prepaid = self.ledger.budget.as_ref().is_some_and(|b| b.prepaid);
        (prepaid || self.ledger.room(self.volume) >= Some(blocks))
            .then_some(())
            .ok_or(FULL)
    }

    /// Runs `work`, which takes room that has been reserved for it.
    pub(super) fn prepaid(&mut self, work: impl FnOnce(&mut Self) -> Result) -> Result {
        self.ledger.budget.iter_mut().for_each(|b| b.prepaid = true);
        let result = work(self);
        self.ledger
            .budget
            .iter_mut()
            .for_each(|b| b.prepaid = false);
        result
    }

    /// Charges the next commit with what `cost` says, if the medium is written once.
    pub(super) fn spend(&mut self, cost: impl FnOnce(&Budget) -> u64) -> Result {
        if let Some(blocks) = self.ledger.budget.as_ref().map(cost) {
            self.afford(blocks)?;
            self.ledger
                .budget
                .iter_mut()
                .for_each(|budget| budget.pending += blocks);
        }
        Ok(())
    }

    /// Makes sure that a commit can record a change to the entry of `node`.
    ///
    /// It has to come before [`Node::update`], unless another call on the node does.
    pub fn admit(&mut self, node: &Node) -> Result {
        if node.needs_its_packet() {
            self.check_packet(node.location)?;
        }
        self.spend(|budget| u64::from(!node.changes.dirty) * budget.rewrite)
    }

    /// Charges for a change to the entry of `node` that its reservation has provided for.
    pub(super) fn charge(&mut self, node: &Node) {
        if let Some(budget) = self.ledger.budget.as_mut().filter(|_| !node.changes.dirty) {
            budget.pending += budget.rewrite;
        }
    }

    /// Makes sure that a commit can record one change to the names in `directory`.
    pub(super) fn admit_names(&mut self, directory: &mut Node) -> Result {
        if self.ledger.budget.is_none() {
            return self.admit(directory);
        }
        directory.check_mutable()?;
        self.admit(directory)?;
        let mut once = 0;
        if directory.changes.edits.is_empty() && directory.embedded().is_none() {
            let map = &directory.sound_extents(self.volume)?.map;
            let (mut extents, blocks) = (map.extents(State::Written), map.blocks(State::Written));
            if self.volume.has_vat() && directory.has_crossing_entries(self.volume)? {
                (once, extents) = (blocks, blocks);
            }
            once += self.chain_layout(directory)?.blocks(extents + 1);
        }
        let changes = &mut directory.changes;
        // Without edits, a commit may have come by and forgotten the charge.
        let charged = changes.charged_blocks * u64::from(!changes.edits.is_empty());
        let blocks =
            changes.changed_blocks + changes.changed_blocks / CHAIN_SHARE + BLOCKS_OF_A_CHANGE;
        self.spend(|budget| {
            let each = changes.recorded.map_or(0, |_| budget.rewrite);
            once * budget.fresh + blocks.saturating_sub(charged) * each.max(budget.fresh)
        })?;
        changes.charged_blocks = blocks;
        Ok(())
    }
}

impl Node {
    /// Tells whether another system has left this directory with entries that cross blocks, or
    /// with too little room in its last block for the next one not to.
    fn has_crossing_entries(&mut self, volume: &Volume) -> Result<bool> {
        if self.changes.crossing.is_none() {
            let (size, mut cursor) = (volume.medium.block_size, Cursor::new(0));
            let mut crossing = false;
            while let Some(slot) = cursor.next_slot(self, volume)? {
                let end = size.within(slot.offset.into()) + slot.bytes.len();
                crossing |= end != size.length() && end + SHORTEST_FILLER as usize > size.length();
            }
            self.changes.crossing = Some(crossing);
        }
        Ok(self.changes.crossing == Some(true))
    }
}
