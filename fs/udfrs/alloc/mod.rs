// SPDX-License-Identifier: GPL-2.0

//! Free space: who may count on it, which blocks they get, and when a freed block is free again.
//!
//! A block goes round in a circle. It is free in a [`Space`]; it may be reserved, which only counts
//! it; it is taken; its owner frees it; and it is busy until the commit that drops the owner's claim
//! has been written.
//!
//! # Invariants
//!
//! - A freed block is not given out while the disc may still show its old owner.
//! - Freeing cannot fail, since it takes [`Frees`], which stands for the memory that it needs.
//! - While any block is neither free nor in the tree, there is a [`KeepOpen`] for it, and the LVID
//!   stays open. After a power cut, recovery then finds the block.

mod space;

use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, Result},
        extent::Form,
    },
    host::{Box, Vec},
    media::UNREADABLE,
    volume::{limit, Run, Volume},
};
use core::ops::Range;
use space::GROUPS_PER_COMMIT;
pub(crate) use space::{
    set::BlockSet,
    units::{Search, Units},
    Draw, Space, FULL, LARGEST_STEP, LONGEST_AMONG_ENTRIES,
};

/// At so many freed runs, writers wait for a commit.
const BACKLOG: usize = 16_384;

/// The reserve pool is this fraction of the partition.
const POOL_SHARE: u64 = 1024;
/// The pool has at least so many blocks, but for that no more than `1 / SMALL_POOL_SHARE` of all.
const SMALL_POOL: u64 = 16;
const SMALL_POOL_SHARE: u64 = 256;

/// Which freed blocks can be given out again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reuse {
    All,
    /// Only those of the partition that holds the entries.
    Entries,
    Nothing,
}

/// The right to free so many runs. It is good for the rest of one change.
#[must_use]
pub(crate) struct Frees(usize);

/// Keeps the LVID open, until it is given to [`Allocator::allow_closing`].
#[must_use]
pub(crate) struct KeepOpen(());

/// The memory that [`Allocator::begin_commit`] needs.
#[must_use]
pub(crate) struct CommitRoom(Frees);

/// Free blocks that are withheld from writers while the device discards them.
#[must_use = "it has to go to `end_trim`"]
pub(crate) struct TrimRange {
    pub(crate) sectors: Range<Sector>,
    run: Run,
    open: KeepOpen,
}

/// The free space of a volume.
pub(crate) struct Allocator {
    /// That of the physical partition.
    data: Space,
    /// That of a metadata or virtual partition, which then holds the entries.
    entries: Option<Box<Space>>,
    reuse: Reuse,
    /// What has been freed since the last commit, and what commits have freed that may not have
    /// been written yet.
    freed: Vec<Run>,
    busy: Vec<Run>,
    /// How many blocks of each space those are.
    data_freed: u64,
    entries_freed: u64,
    /// The room in `freed` that the [`Frees`] of this change stand for.
    granted_frees: usize,
    /// How many [`KeepOpen`] there are.
    keeping_open: u64,
    /// Whether blocks were lost track of, so that the next mount has to look for them.
    leaked: bool,
}

impl Allocator {
    pub(crate) fn new(data: Space, reuse: Reuse) -> Self {
        Self {
            data,
            entries: None,
            reuse,
            freed: Vec::new(),
            busy: Vec::new(),
            data_freed: 0,
            entries_freed: 0,
            granted_frees: 0,
            keeping_open: 0,
            leaked: false,
        }
    }

    /// Adds the space of the metadata or virtual partition.
    pub(crate) fn set_entry_space(&mut self, space: Box<Space>) {
        self.entries = Some(space);
    }

    /// Sets blocks aside for rewriting lists of extents on a full volume.
    pub(crate) fn set_up_pool(&mut self, volume: &Volume) -> Result {
        let length = u64::from(volume.partition(self.data_partition())?.length);
        let longest_list =
            (volume.medium.block_size).blocks(limit::DESCRIPTORS * Form::Long.size() as u64);
        let blocks = (length / POOL_SHARE)
            .max(SMALL_POOL.min(length / SMALL_POOL_SHARE))
            .min(2 * longest_list);
        self.space(self.entry_partition()).set_pool(blocks);
        Ok(())
    }

    /// The partition that file data goes to.
    pub(crate) fn data_partition(&self) -> u16 {
        self.data.partition()
    }

    /// The partition that new entries go to.
    pub(crate) fn entry_partition(&self) -> u16 {
        self.entry_space().unwrap_or(&self.data).partition()
    }

    pub(crate) fn data_space(&self) -> &Space {
        &self.data
    }

    /// The space of the metadata or virtual partition, if there is one.
    pub(crate) fn entry_space(&self) -> Option<&Space> {
        self.entries.as_deref()
    }

    pub(crate) fn space(&mut self, partition: u16) -> &mut Space {
        match &mut self.entries {
            Some(space) if space.partition() == partition => space,
            _ => &mut self.data,
        }
    }

    /// The blocks of `space` that `statfs` calls free: those that are busy, too.
    pub(crate) fn soon_free(&self, space: &Space) -> u64 {
        let mut freed = self.entries_freed;
        if space.partition() == self.data_partition() {
            freed = self.data_freed;
        }
        (space.free_blocks() + freed).saturating_sub(space.reserved())
    }

    /// The blocks that are free and not reserved. Writeback and commits can raise that.
    pub(crate) fn unreserved(&self) -> u64 {
        self.data.unreserved() + self.entry_space().map_or(0, Space::unreserved)
    }

    pub(crate) fn is_free(&mut self, volume: &Volume, address: BlockAddress) -> Result<bool> {
        Ok(!volume.is_read_only_half(address.partition)
            && self.space(address.partition).is_free(volume, address)?)
    }

    /// Fails if `address` cannot be rewritten, since blocks in use in its packet cannot be read.
    pub(crate) fn check_packet(&mut self, volume: &Volume, address: BlockAddress) -> Result {
        if !self.space(address.partition).load_packet(volume, address)? {
            return Err(UNREADABLE.at(address));
        }
        Ok(())
    }

    /// Undoes the taking of `run`, before anything else has happened.
    pub(crate) fn put_back(&mut self, run: Run) {
        self.space(run.address.partition).put_back(run);
    }

    /// Takes note that the [`Frees`] of the last change are gone.
    pub(crate) fn begin_change(&mut self) {
        self.granted_frees = 0;
    }

    /// Takes the memory for freeing so many `runs`.
    pub(crate) fn reserve_frees(&mut self, runs: usize) -> Result<Frees> {
        self.freed.reserve(self.granted_frees + runs)?;
        self.granted_frees += runs;
        Ok(Frees(runs))
    }

    fn freed_blocks_of(&mut self, run: Run) -> &mut u64 {
        if run.address.partition == self.data_partition() {
            return &mut self.data_freed;
        }
        &mut self.entries_freed
    }

    /// Makes `run` free, once the next commit has been written.
    pub(crate) fn free(&mut self, frees: &mut Frees, run: Run) {
        debug_assert!(frees.0 != 0, "more runs are freed than were reserved");
        frees.0 = frees.0.saturating_sub(1);
        self.granted_frees = self.granted_frees.saturating_sub(1);
        let is_entry = run.address.partition == self.entry_partition();
        if self.reuse == Reuse::Nothing || (self.reuse == Reuse::Entries && !is_entry) {
            return;
        }
        match self.freed.last_mut() {
            Some(last) if last.address + last.length == run.address => last.length += run.length,
            _ => self.leaked |= self.freed.push(run).is_err(),
        }
        *self.freed_blocks_of(run) += run.length;
    }

    /// What has been freed since the last commit.
    pub(crate) fn freed(&self) -> &[Run] {
        &self.freed
    }

    /// Takes note that blocks are neither free nor in the tree, and that nothing will free them.
    pub(crate) fn note_leak(&mut self) {
        self.leaked = true;
    }

    pub(crate) fn has_leaked(&self) -> bool {
        self.leaked
    }

    pub(crate) fn keep_open(&mut self) -> KeepOpen {
        self.keeping_open += 1;
        KeepOpen(())
    }

    pub(crate) fn allow_closing(&mut self, _open: KeepOpen) {
        self.keeping_open -= 1;
    }

    /// Has `slot` hold a [`KeepOpen`] if one is `wanted`, and otherwise none.
    pub(crate) fn keep_open_if(&mut self, wanted: bool, slot: &mut Option<KeepOpen>) {
        match (wanted, slot.take()) {
            (true, open) => *slot = open.or_else(|| Some(self.keep_open())),
            (false, Some(open)) => self.allow_closing(open),
            (false, None) => (),
        }
    }

    pub(crate) fn is_kept_open(&self) -> bool {
        self.keeping_open != 0
    }

    /// Tells whether the last commit has left freed blocks for later ones to record.
    pub(crate) fn is_behind(&self) -> bool {
        !self.busy.is_empty() || self.data.is_behind()
    }

    /// Tells whether so much has been taken or freed that writers should wait for a commit.
    pub(crate) fn has_backlog(&self) -> bool {
        self.freed.len() >= BACKLOG || self.data.has_backlog()
    }

    pub(crate) fn prepare_commit(&mut self) -> Result<CommitRoom> {
        let spare = self.data.table_blocks().count();
        let frees = self.reserve_frees(spare)?;
        self.busy.reserve(self.freed.len() + spare)?;
        Ok(CommitRoom(frees))
    }

    /// Takes note that a commit has all changes so far. What they freed is busy until it ends.
    pub(crate) fn begin_commit(&mut self, CommitRoom(mut frees): CommitRoom) {
        self.data.begin_commit();
        while let Some(block) = self.data.take_spare_block() {
            self.free(&mut frees, Run::block(block));
        }
        self.leaked |= self.busy.extend_from_slice(&self.freed).is_err();
        self.freed = Vec::new();
    }

    /// Takes note that the commit has been written, and makes the busy blocks free.
    ///
    /// If they are scattered over much of the bitmap, some have to wait for later commits. Returns
    /// whether none does.
    pub(crate) fn end_commit(&mut self, volume: &Volume) -> bool {
        self.data.end_commit();
        let most_read = self.data.groups_read() + GROUPS_PER_COMMIT;
        while let Some(&run) = self.busy.last() {
            if self.data.groups_read() >= most_read {
                return false;
            }
            match self.space(run.address.partition).mark(volume, run, true) {
                Ok(changed) if changed == run.length => (),
                Ok(_) => {
                    let twice = Error::corrupt("a file held blocks that were marked as free");
                    volume.medium.device.warn(&twice.at(run.address));
                    self.leaked = true;
                }
                Err(error) if error.is_transient() => return false,
                Err(damage) => {
                    volume.medium.device.warn(&damage);
                    self.leaked = true;
                }
            }
            self.busy.pop();
            *self.freed_blocks_of(run) -= run.length;
        }
        self.busy = Vec::new();
        true
    }

    /// Withholds the first free run within `sectors` that is at least `shortest` long.
    pub(crate) fn begin_trim(
        &mut self,
        volume: &Volume,
        sectors: Range<Sector>,
        shortest: u64,
    ) -> Result<Option<TrimRange>> {
        let inside = volume.partition(self.data_partition())?.sectors();
        let block = |at: Sector| at.clamp(inside.start, inside.end).0 - inside.start.0;
        let blocks = block(sectors.start)..block(sectors.end);
        let run = self.data.take_within(volume, blocks, shortest)?;
        Ok(run.map(|run| TrimRange {
            sectors: inside.start + run.blocks().start..inside.start + run.blocks().end,
            run,
            open: self.keep_open(),
        }))
    }

    pub(crate) fn end_trim(&mut self, volume: &Volume, range: TrimRange) {
        self.leaked |= self.data.mark(volume, range.run, true).is_err();
        self.allow_closing(range.open);
    }
}
