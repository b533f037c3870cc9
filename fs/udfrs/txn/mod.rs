// SPDX-License-Identifier: GPL-2.0

//! The context of one change: where it gets blocks, credits and unique IDs.
//!
//! A change is made in memory, to the files that it concerns, and joins the next commit.
//!
//! # Invariants
//!
//! - There is one [`Txn`] at a time, since it borrows from the locked `Writer`.
//! - A change takes all its memory and space before it alters anything, so it happens whole or not
//!   at all. Neither writeback nor a commit can run out of space later.

mod policy;

use crate::{
    alloc::{Allocator, Draw, Search, Space, Units},
    commit::{Counts, NameChanges},
    format::{
        address::BlockAddress,
        error::{ErrorKind, Result},
    },
    recording::{self, check_free_entries, Costs, Recording, Rules},
    volume::{partition::PartitionKind, Replica, Run, Volume},
};
pub use policy::Policy;

/// A metadata partition, as far as finding room for others has to know it.
///
/// It changes its own files to do so, through a [`Txn`] that has no metadata partition.
pub(crate) trait Resizable {
    /// Takes at least one more allocation unit from the physical partition.
    fn grow(&mut self, txn: &mut Txn<'_>) -> Result;

    /// Frees the allocation units that nothing uses or has reserved.
    fn shrink(&mut self, txn: &mut Txn<'_>) -> Result;
}

/// What a change is made with.
pub(crate) struct Txn<'a> {
    pub(crate) volume: &'a Volume,
    pub(crate) policy: Policy,
    pub(crate) allocator: &'a mut Allocator,
    pub(crate) recording: &'a mut Recording,
    pub(crate) counts: &'a mut Counts,
    pub(crate) names: &'a mut NameChanges,
    metadata: Option<&'a mut dyn Resizable>,
    /// Whether the room on a write-once medium that it asks for has been set aside already.
    prepaid: bool,
}

fn is_full(result: &Result) -> bool {
    result.is_err_and(|error| error.kind == ErrorKind::NoSpace)
}

impl<'a> Txn<'a> {
    pub(crate) fn new(
        volume: &'a Volume,
        policy: Policy,
        allocator: &'a mut Allocator,
        recording: &'a mut Recording,
        counts: &'a mut Counts,
        names: &'a mut NameChanges,
        metadata: Option<&'a mut dyn Resizable>,
    ) -> Self {
        allocator.begin_change();
        Self {
            volume,
            policy,
            allocator,
            recording,
            counts,
            names,
            metadata,
            prepaid: false,
        }
    }

    pub(crate) fn rules(&self) -> &'static Rules {
        recording::rules(self.volume)
    }

    /// Runs `resize` on the metadata partition, if there is one.
    fn resize_metadata(
        &mut self,
        prepaid: bool,
        resize: fn(&mut dyn Resizable, &mut Txn<'_>) -> Result,
    ) -> Result {
        let Some(metadata) = self.metadata.as_deref_mut() else {
            return Ok(());
        };
        let mut inner = Txn {
            volume: self.volume,
            policy: self.policy,
            allocator: self.allocator,
            recording: self.recording,
            counts: self.counts,
            names: self.names,
            metadata: None,
            prepaid,
        };
        resize(metadata, &mut inner)
    }

    /// Fails unless `blocks` more can be appended.
    fn check_room(&self, blocks: u64) -> Result {
        if self.prepaid {
            return Ok(());
        }
        self.recording
            .check_room(self.volume, self.allocator, blocks)
    }

    /// Charges the next commit with `cost`, if commits use up room. Fails if there is too little.
    pub(crate) fn charge(&mut self, cost: impl FnOnce(Costs) -> u64) -> Result {
        if self.prepaid {
            self.recording.charge(cost);
            return Ok(());
        }
        (self.recording).check_and_charge(self.volume, self.allocator, cost)
    }

    /// Makes sure that `blocks` of `partition` can be taken or reserved. A metadata partition grows
    /// for that.
    pub(crate) fn ensure(&mut self, partition: u16, blocks: u64) -> Result {
        let volume = self.volume;
        if partition == self.allocator.data_partition() {
            if self.rules().appends_data {
                return self.check_room(blocks);
            }
            let space = self.allocator.space(partition);
            let enough = space.ensure(volume, blocks, Draw::Nothing);
            return self.shrink_metadata_if_full(enough);
        }
        if volume.partition(partition)?.kind() == PartitionKind::Virtual {
            return check_free_entries(self.allocator.space(partition), blocks);
        }
        while self.metadata.is_some()
            && !(self.allocator.space(partition)).has_room(volume, blocks, Draw::Nothing)?
        {
            self.resize_metadata(false, |metadata, txn| metadata.grow(txn))?;
        }
        Ok(())
    }

    /// Like [`Self::ensure`], with as much of the reserve pool as `draw` allows as the last resort.
    pub(crate) fn ensure_or_draw(&mut self, partition: u16, blocks: u64, draw: Draw) -> Result {
        let enough = self.ensure(partition, blocks);
        let space = self.allocator.space(partition);
        if is_full(&enough) && draw != Draw::Nothing && space.pool() != 0 {
            return space.ensure(self.volume, blocks, draw);
        }
        enough
    }

    /// Fails unless the physical partition seems to have `blocks`. None of them is set aside.
    pub(crate) fn expect_data_blocks(&mut self, blocks: u64) -> Result {
        let space = self.allocator.space(self.allocator.data_partition());
        let enough = space.expect(self.volume, blocks);
        self.shrink_metadata_if_full(enough)
    }

    /// Passes on the answer to whether the physical partition has `enough` room.
    fn shrink_metadata_if_full(&mut self, enough: Result) -> Result {
        if is_full(&enough) {
            // Those blocks come free with the next commit, after which the engine asks again.
            self.shrink_metadata()?;
        }
        enough
    }

    pub(crate) fn shrink_metadata(&mut self) -> Result {
        self.resize_metadata(false, |metadata, txn| metadata.shrink(txn))
    }

    /// Grows the metadata partition until it has all the blocks that are reserved in it.
    ///
    /// A reservation for a new chain of AEDs counts on the old chain coming free. With
    /// pseudo-overwrite it never does, so the shortfall is made up before each file is committed.
    #[inline(never)]
    pub(crate) fn cover_reservations(&mut self) -> Result {
        let is_short = |space: &Space| space.free_blocks() < space.reserved();
        while self.metadata.is_some()
            && !self.rules().records_free_space()
            && self.allocator.entry_space().is_some_and(is_short)
        {
            self.resize_metadata(true, |metadata, txn| metadata.grow(txn))?;
        }
        Ok(())
    }

    /// Takes a block of `partition` that has been ensured or reserved, for a descriptor.
    pub(crate) fn take_descriptor(&mut self, partition: u16) -> Result<BlockAddress> {
        (self.recording).take_descriptor(self.volume, self.allocator, partition)
    }

    /// Takes between one unit and `wanted` blocks for a `replica` of the metadata file.
    pub(crate) fn take_units(
        &mut self,
        replica: Replica,
        search: Search,
        units: Units,
        wanted: u64,
    ) -> Result<Run> {
        self.check_room(wanted)?;
        (self.recording).take_units(
            self.volume,
            self.allocator,
            (replica, search),
            units,
            wanted,
        )
    }
}
