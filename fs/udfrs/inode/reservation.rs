// SPDX-License-Identifier: GPL-2.0

//! The blocks that an inode reserves, so that neither its writeback nor its commit can run out.
//!
//! A change first works out the [`Shape`] that the file could take on, and [`Inode::with_room`]
//! reserves for that. Afterwards the reservation shrinks to what the file has become.

use super::Inode;
use crate::{
    alloc::{Draw, KeepOpen},
    format::{
        address::FileBlock,
        chain::ChainLayout,
        error::{Error, ErrorKind, Result},
        extent::Form,
        revision::UDF_2_00,
    },
    txn::Txn,
    volume::{
        extents::{Extent, ExtentMap, ExtentState},
        limit, Volume,
    },
};

/// Blocks that an inode needs.
#[derive(Clone, Copy, Default)]
struct Need {
    /// For AEDs, in the partition of its entry.
    chain: u64,
    /// For data, in the partition of that.
    data: u64,
}

#[derive(Default)]
pub(super) struct Reservation {
    blocks: Need,
    /// There is one while blocks have been taken for data that no commit describes yet.
    placed: Option<KeepOpen>,
    /// The size that the file will have once the data in the page cache has been written back.
    pub(super) pending_size: u64,
    /// Whether the page cache has data for the entry, which will take room on a write-once medium.
    pub(super) embedded_data: bool,
}

impl Reservation {
    pub(super) fn is_empty(&self) -> bool {
        self.blocks.chain == 0 && self.blocks.data == 0
    }
}

/// What decides how many blocks an inode needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Shape {
    /// The extents, where each block that expects data counts as one, as it may end up alone.
    pieces: u64,
    /// The blocks that are no holes, those that expect data, and those that need a new place.
    mapped: u64,
    expecting: u64,
    delayed: u64,
    /// No extent ends after this, nor does the file.
    pub(super) reach: FileBlock,
    /// Whether the next commit makes the allocation descriptors anew.
    pub(super) extents_dirty: bool,
    /// Whether writeback will make the file longer. Later commits then make the descriptors anew
    /// too, when no system call is there to be refused.
    pub(super) growing: bool,
    /// How much of the reserve pool its AEDs may use.
    pub(super) draw: Draw,
}

impl Shape {
    #[inline(always)]
    fn count(
        &mut self,
        state: ExtentState,
        extents: u64,
        blocks: u64,
        apply: impl Fn(u64, u64) -> u64,
    ) {
        let expecting = state.expects_data();
        self.pieces = apply(self.pieces, if expecting { blocks } else { extents });
        self.mapped = apply(self.mapped, blocks);
        if expecting {
            self.expecting = apply(self.expecting, blocks);
        }
        if matches!(state, ExtentState::Delayed | ExtentState::Outdated) {
            self.delayed = apply(self.delayed, blocks);
        }
    }

    /// Allows for `blocks` more blocks in `state`, in `extents` extents.
    pub(super) fn add(&mut self, state: ExtentState, extents: u64, blocks: u64) {
        self.count(state, extents, blocks, u64::saturating_add);
    }

    /// Allows for the removal of `extent`, which may be part of a longer one.
    pub(super) fn remove(&mut self, extent: &Extent) {
        self.count(extent.state, 1, extent.length, u64::saturating_sub);
    }

    /// Allows for the ends of extents that a change cuts through.
    pub(super) fn split(&mut self, cuts: u64) {
        self.pieces += cuts;
    }

    /// Allows for new descriptors, which reach at least to `end`.
    pub(super) fn remap_up_to(&mut self, end: FileBlock) {
        self.reach = self.reach.max(end);
        self.extents_dirty = true;
    }
}

/// Tells whether this is the volume of a DVD-RW, in which appliances know only short descriptors
/// (UDF 6.12.2).
fn is_for_dvd_rw(volume: &Volume) -> bool {
    volume.revision() == UDF_2_00
        && volume.medium.spares().is_some()
        && (volume.medium.grid()).is_some_and(|grid| grid.length().get() == 16)
}

impl Inode {
    pub(super) fn shape(&self) -> Shape {
        let size = self.entry.size().max(self.reservation.pending_size);
        let mut shape = Shape {
            reach: self.block_size.block_from(size),
            extents_dirty: self.has_dirty_extents(),
            growing: size > self.entry.size() || self.reservation.embedded_data,
            ..Shape::default()
        };
        if let Some(map) = self.loaded_map() {
            shape.reach = shape.reach.max(map.reach());
            for state in ExtentState::ALL {
                shape.add(state, map.extents(state), map.blocks(state));
            }
        }
        shape
    }

    /// The partition that new blocks of its data go to.
    pub(super) fn data_partition(&self, txn: &Txn<'_>) -> u16 {
        if self.is_directory() && !txn.rules().appends_directories {
            return self.location.partition;
        }
        txn.allocator.data_partition()
    }

    /// Tells whether each change to its data goes to a new place.
    pub(super) fn appends_data(&self, txn: &Txn<'_>) -> bool {
        txn.rules().appends_data && self.data_partition(txn) == txn.allocator.data_partition()
    }

    /// The form of the allocation descriptors that it has from its next commit on, if it has any.
    pub(super) fn next_form(&self, txn: &Txn<'_>) -> Form {
        let is_remapped = self.location.partition != txn.allocator.data_partition();
        // A short descriptor cannot lead out of its partition (UDF 2.2.13, 2.3.10).
        if is_remapped && self.data_partition(txn) != self.location.partition {
            return Form::Long;
        }
        match self.entry.form() {
            Form::Embedded if is_remapped || txn.policy.short_descriptors => Form::Short,
            Form::Embedded if is_for_dvd_rw(txn.volume) => Form::Short,
            Form::Embedded => Form::Long,
            form => form,
        }
    }

    pub(crate) fn chain_layout(&self, txn: &Txn<'_>) -> Result<ChainLayout> {
        ChainLayout::new(self.next_form(txn), self.room_in_entry(), self.block_size)
    }

    /// The most allocation descriptors that it can have in `shape`.
    fn descriptors_for(&self, shape: &Shape) -> u64 {
        let holes = (shape.pieces + 1).min(shape.reach.0.saturating_sub(shape.mapped));
        let cuts = shape.reach.0 / self.block_size.longest_extent() + 1;
        shape.pieces + holes + cuts
    }

    /// The most that it has once all its data has been written back.
    pub(super) fn descriptors_after_writeback(&self) -> u64 {
        let extents = |map: &ExtentMap| {
            ExtentState::ALL
                .iter()
                .map(|&state| map.extents(state))
                .sum()
        };
        self.descriptors_for(&Shape {
            pieces: self.loaded_map().map_or(0, extents),
            ..self.shape()
        })
    }

    fn need(&self, txn: &Txn<'_>, shape: &Shape) -> Result<Need> {
        let awaits_data = shape.growing || shape.expecting != 0;
        if !awaits_data && !shape.extents_dirty {
            return Ok(Need::default());
        }
        let descriptors = self.descriptors_for(shape);
        let chain = self.chain_layout(txn)?.blocks(descriptors);
        if descriptors + chain > limit::DESCRIPTORS {
            let cause = "the file would have too many extents";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        let mut need = Need {
            chain,
            data: shape.delayed,
        };
        if awaits_data {
            // A commit writes the new chain while the old one exists, and writeback may need many
            // commits. So there has to be room for two chains of the worst case.
            let recorded = self
                .extents
                .as_ref()
                .map_or(0, |all| all.chain.len() as u64);
            need.chain += chain.saturating_sub(recorded);
        }
        // Where nothing is written twice, the chain and the next entry use up room as data does.
        if let Some(costs) = txn.recording.costs().filter(|_| self.appends_data(txn)) {
            need.data += chain * costs.new;
            if awaits_data {
                need.data += chain * costs.new + costs.rewrite;
            }
            // Data for the entry may yet have to move to a block.
            need.data += u64::from(self.reservation.embedded_data);
        }
        Ok(need)
    }

    fn set_reserved(&mut self, txn: &mut Txn<'_>, new: Need) {
        let old = core::mem::replace(&mut self.reservation.blocks, new);
        let data_partition = self.data_partition(txn);
        (txn.allocator.space(self.location.partition)).change_reservation(old.chain, new.chain);
        (txn.allocator.space(data_partition)).change_reservation(old.data, new.data);
    }

    /// Raises the reservation to what `shape` needs. This is where blocks are reserved.
    fn reserve_for(&mut self, txn: &mut Txn<'_>, shape: &Shape) -> Result {
        let (need, mut have) = (self.need(txn, shape)?, self.reservation.blocks);
        if need.chain > have.chain {
            txn.ensure_or_draw(self.location.partition, need.chain - have.chain, shape.draw)?;
            have.chain = need.chain;
            self.set_reserved(txn, have);
        }
        if need.data > have.data {
            txn.ensure_or_draw(self.data_partition(txn), need.data - have.data, shape.draw)?;
            have.data = need.data;
            self.set_reserved(txn, have);
        }
        Ok(())
    }

    /// Reserves what it takes to have `shape`, runs `change`, and gives back what is not needed.
    pub(super) fn with_room<T>(
        &mut self,
        txn: &mut Txn<'_>,
        shape: &Shape,
        change: impl FnOnce(&mut Self, &mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        let result = self
            .reserve_for(txn, shape)
            .and_then(|()| change(self, txn));
        self.update_reservation(txn);
        result
    }

    /// Makes the reservation what the inode needs now, after a change that was provided for.
    pub(crate) fn update_reservation(&mut self, txn: &mut Txn<'_>) {
        if let Ok(need) = self.need(txn, &self.shape()) {
            self.set_reserved(txn, need);
        }
        let placed = self
            .loaded_map()
            .map_or(0, |map| map.blocks(ExtentState::Placed));
        txn.allocator
            .keep_open_if(placed != 0, &mut self.reservation.placed);
    }

    /// Gives back what was reserved for committing the inode, which never will be.
    pub(crate) fn release_reservation(&mut self, txn: &mut Txn<'_>) {
        self.forget_dirty_extents();
        self.update_reservation(txn);
    }

    /// Reserves for one more extent and one more hole before `end`, and runs `change`. That may
    /// alter the extents through [`Self::change_map`].
    pub(crate) fn with_room_for_extent(
        &mut self,
        txn: &mut Txn<'_>,
        end: FileBlock,
        change: impl FnOnce(&mut Self, &mut Txn<'_>) -> Result,
    ) -> Result {
        self.extents(txn.volume)?.map.reserve(1)?;
        let mut shape = self.shape();
        shape.split(2);
        shape.remap_up_to(end);
        self.with_room(txn, &shape, change)
    }

    /// Changes the extents of a file of the volume's own, whose blocks its owner takes and frees.
    pub(crate) fn change_map(
        &mut self,
        volume: &Volume,
        change: impl FnOnce(&mut ExtentMap) -> Result,
    ) -> Result {
        change(&mut self.extents(volume)?.map)?;
        self.mark_extents_dirty();
        Ok(())
    }
}
