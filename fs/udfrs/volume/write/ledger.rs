// SPDX-License-Identifier: GPL-2.0

//! What all the changes to a volume share: its free space, counts and unique IDs.

use super::{
    budget::Budget,
    commit::{Commit, Stage},
    id_mapping::IdMapping,
    metadata_store::MetadataStore,
    preallocation::pool_size,
    state::{Saying, State},
    Writer,
};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, ErrorKind, Result},
        integrity::Integrity,
    },
    host::{Box, Map, Vec},
    volume::{
        intent::Intent,
        space::{set::BlockSet, Run, Space, GROUPS_PER_COMMIT},
        Usage, Volume,
    },
};
use core::ops::Range;

/// The changes to names that a commit should not have to wait for.
const BACKLOG: u32 = 16_384;

/// The choices that mount options make for a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Whether small files and directories keep their data in their entry.
    pub embed: bool,
    /// Whether files get short allocation descriptors rather than long ones.
    pub short_descriptors: bool,
    /// Whether deleted names forget the address of their file.
    pub strict: bool,
    /// Whether names that Windows cannot open are refused.
    pub windows_names: bool,
    /// Whether a write-once medium may be written.
    pub record: bool,
    /// Whether packets are read back, unless that is left to the kind of disc.
    pub verify: Option<bool>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            embed: true,
            short_descriptors: false,
            strict: true,
            windows_names: false,
            verify: None,
            record: false,
        }
    }
}

impl Policy {
    /// Fails with [`ErrorKind::ReadOnly`] if it does not let `volume` be written.
    pub fn check(&self, volume: &Volume) -> Result {
        let cause = "a write-once volume is written only with the option \"record\"";
        match volume.medium.is_write_once() && !self.record {
            true => Err(Error::read_only(cause)),
            false => Ok(()),
        }
    }
}

/// What has happened to names since the last commit.
#[derive(Default)]
pub(super) struct NameChanges {
    pub(super) count: u32,
    /// The files that have been given a name, although a commit had recorded them before.
    pub(super) moved: Map<BlockAddress, ()>,
    /// An exchange or a directory move, which has a commit to itself.
    pub(super) intent: Option<Intent>,
}

/// Free blocks that are withheld from writers, so that the host can discard them.
#[must_use = "a loan has to be repaid"]
pub struct Loan {
    /// The first sector.
    pub start: Sector,
    /// The sectors from there on.
    pub sectors: u64,
    run: Run,
}

/// The bookkeeping of a volume that is being written.
pub struct Ledger {
    /// It may be changed at any time.
    pub policy: Policy,
    /// The free space of the physical partition, and of any metadata or virtual partition.
    pub(super) space: Space,
    pub(super) metadata_space: Option<Box<Space>>,
    pub(super) store: Option<Box<MetadataStore>>,
    pub(super) id_mapping: Option<Box<IdMapping>>,
    pub(super) state: State,
    /// There is one if the medium is written once. Then `space` has no blocks, only promises.
    pub(super) budget: Option<Budget>,
    /// The number of the last generation, behind a VAT.
    pub(super) generation: u32,
    pub(super) names: NameChanges,
    /// Descriptors outside the tree that go into the next commit.
    pub(super) loose: Commit,
    /// What has been freed since the last commit, and what the last commit freed. Either may
    /// still be in use on the disc.
    pub(super) freed: Vec<Run>,
    pub(super) cooling: Vec<Run>,
    /// How many blocks those are, in the physical partition and in the metadata partition.
    freed_blocks: [u64; 2],
    /// The holders of blocks that are neither free nor in the tree: files without a name, files
    /// whose data is on its way, and loans. The volume cannot be closed while there are any.
    pub(super) holders: u64,
    /// Whether blocks were lost track of, so that the next mount has to look for them.
    pub(super) leaked: bool,
    /// Whether a commit has written anything since the volume was last put to rest.
    pub(super) active: bool,
    /// Whether the next commit has to write the bookkeeping, even if no node has changed.
    pub(super) forced: bool,
    pub(super) repaired: Vec<BlockAddress>,
}

impl Ledger {
    /// Prepares to write `volume`, and rebuilds its bookkeeping if it was left open, or if a
    /// copy of its metadata file is bad.
    ///
    /// Nothing else is written until there is a change to commit. Unless the host is at fault,
    /// an error is of kind [`ErrorKind::ReadOnly`].
    pub fn open(volume: &Volume, policy: Policy) -> Result<Box<Self>> {
        volume.check_writable()?;
        policy.check(volume)?;
        (volume.without_fallback(|| Self::load(volume, policy)))
            .map_err(|error| error.into_kind(ErrorKind::ReadOnly))
    }

    /// Reads the bookkeeping as it is recorded, and tells whether the volume was left open.
    #[inline(never)]
    fn read(volume: &Volume, policy: Policy) -> Result<(Box<Self>, bool)> {
        let integrity = volume.current_integrity()?;
        let (host, _) = volume.written_partitions();
        let claimed = integrity.free_blocks(host);
        let open = integrity.is_open();
        let state = State::new(integrity);
        let header = volume.partition_descriptor(host)?.header;
        let ledger = Box::new(Self {
            policy,
            space: match volume.medium.is_write_once() {
                true => Space::held(host, BlockSet::new(0)?),
                false => Space::load(volume, host, &header, claimed, open && !state.inherited)?,
            },
            budget: None,
            generation: 0,
            metadata_space: None,
            store: None,
            id_mapping: None,
            state,
            names: NameChanges::default(),
            loose: Commit::default(),
            freed: Vec::new(),
            cooling: Vec::new(),
            freed_blocks: [0; 2],
            holders: 0,
            leaked: false,
            active: false,
            forced: false,
            repaired: Vec::new(),
        })?;
        Ok((ledger, open))
    }

    fn load(volume: &Volume, policy: Policy) -> Result<Box<Self>> {
        let (mut ledger, open) = Self::read(volume, policy)?;
        if let Some(partition) = volume.virtual_partition() {
            ledger.start_behind_vat(volume, partition)?;
            return Ok(ledger);
        }
        if let (_, Some(partition)) = volume.written_partitions() {
            let (store, space) =
                MetadataStore::load(volume, partition, open && !ledger.state.inherited)?;
            (ledger.store, ledger.metadata_space) = (Some(store), Some(space));
        }
        let mut writer = Writer {
            volume,
            ledger: &mut ledger,
        };
        writer.start_packets()?;
        if volume.medium.is_write_once() {
            writer.start_overwriting()?;
        }
        match open || writer.needs_healing()? {
            true => writer.recover()?,
            false => {
                writer.protect_structures()?;
                writer.check_own_packets()?;
                ledger.id_mapping = IdMapping::load(volume)?;
            }
        }
        if !volume.medium.is_write_once() {
            let blocks = pool_size(volume, volume.partition(ledger.space.partition)?.length);
            let home = ledger.home();
            ledger.space_of(home).set_pool(blocks);
        }
        // A bad copy of a sparing table is put right at once.
        if volume.medium.has_pending_writes() {
            volume.medium.flush()?;
        }
        Ok(ledger)
    }

    /// The files that [`Ledger::open`] changed. The host has to load them again if it has them.
    pub fn repaired(&self) -> &[BlockAddress] {
        &self.repaired
    }

    /// What `statfs` reports. Blocks count as free from the moment that they are given up, and
    /// those of a metadata partition as the blocks that it would give back for them.
    pub fn usage(&self, volume: &Volume) -> Usage {
        let (mut free, mut pool) = (0, 0);
        let metadata = self.metadata_space.as_deref().zip(self.store.as_ref());
        let spaces = [
            Some((&self.space, 1)),
            metadata.map(|(space, store)| (space, store.copies())),
        ];
        for (space, freed) in spaces.into_iter().zip(self.freed_blocks) {
            if let Some((space, copies)) = space {
                let blocks = (space.free_blocks() + freed).saturating_sub(space.reserved());
                free += copies * blocks;
                pool += copies * blocks.min(space.pool());
            }
        }
        if self.budget.is_some() {
            free = self.room(volume).unwrap_or(0) + volume.medium.progress().likely_room;
        }
        let blocks = (volume.partition(self.space.partition)).map_or(0, |p| p.length.into());
        Usage {
            blocks,
            free: free.min(blocks),
            available: (free - pool).min(blocks),
            names: self.state.summary.names(),
        }
    }

    /// Tells whether there is something to commit, even if no node has changed. A commit can
    /// leave something for another one.
    pub fn has_changes(&self, volume: &Volume) -> bool {
        self.budget.as_ref().is_some_and(Budget::is_charged) || self.has_writes(volume)
    }

    fn has_writes(&self, volume: &Volume) -> bool {
        if volume.has_vat() {
            return self.needs_vat(volume);
        }
        self.forced
            || volume.has_unrecorded_damage()
            || !self.freed.is_empty()
            || self.is_behind()
            || !self.loose.is_empty()
            || self
                .metadata_space
                .as_ref()
                .is_some_and(|space| space.has_changed())
            || self
                .store
                .as_ref()
                .is_some_and(|store| store.has_changes(volume))
            || self
                .id_mapping
                .as_ref()
                .is_some_and(|mapping| mapping.file.has_changes())
    }

    /// The blocks that are free and not promised. Writing data back and committing can raise that.
    pub fn unpromised(&self) -> u64 {
        let metadata = self.metadata_space.as_deref();
        self.space.unpromised() + metadata.map_or(0, Space::unpromised)
    }

    /// Tells whether the last commit has left freed blocks for later ones to record.
    pub fn is_behind(&self) -> bool {
        !self.cooling.is_empty() || self.space.is_behind()
    }

    /// Tells whether the block at `address` is free. After a power cut, it may still look like
    /// the entry of a file.
    pub fn is_free(&mut self, volume: &Volume, address: BlockAddress) -> Result<bool> {
        Ok(!volume.is_read_only_half(address.partition)
            && self.space_of(address.partition).is_free(volume, address)?)
    }

    /// Tells whether so much has changed that writers should wait for a commit.
    pub fn has_backlog(&self) -> bool {
        self.names.count >= BACKLOG
            || self.freed.len() >= BACKLOG as usize
            || self.space.has_backlog()
    }

    /// The partition of new entries.
    pub(super) fn home(&self) -> u16 {
        self.metadata_space
            .as_deref()
            .unwrap_or(&self.space)
            .partition
    }

    pub(super) fn space_of(&mut self, partition: u16) -> &mut Space {
        match &mut self.metadata_space {
            Some(space) if space.partition == partition => space,
            _ => &mut self.space,
        }
    }

    fn freed_blocks_of(&mut self, run: Run) -> &mut u64 {
        &mut self.freed_blocks[usize::from(run.address.partition != self.space.partition)]
    }

    /// Frees `run` once the next commit has completed. Room in `freed` must have been reserved.
    pub(super) fn free(&mut self, run: Run) -> Result {
        // On a write-once medium, only the entries of a VAT can be used again.
        if self.budget.is_some() && (self.generation == 0 || run.address.partition != self.home()) {
            return Ok(());
        }
        match self.freed.last_mut() {
            Some(last) if last.address + last.length == run.address => last.length += run.length,
            _ => self.freed.push(run)?,
        }
        *self.freed_blocks_of(run) += run.length;
        Ok(())
    }

    fn record_state(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        what: (Stage, Saying<'_>),
    ) -> Result {
        // With pseudo-overwrite, only the drive knows what is free (UDF 2.2.6.2).
        let unknown = self.budget.as_ref().map(|_| Integrity::UNKNOWN.into());
        let row = |space: &Space, size| {
            (
                space.partition,
                unknown.unwrap_or(space.free_blocks()),
                size,
            )
        };
        let metadata = self.metadata_space.as_ref().zip(self.store.as_ref());
        let metadata = metadata.map(|(space, store)| row(space, Some(store.blocks())));
        self.state.record(
            volume,
            commit,
            what,
            metadata.into_iter().chain([row(&self.space, None)]),
        )
    }

    /// Adds the files that belong to the volume itself. Each takes its blocks from the next.
    fn record_own_files(&mut self, volume: &Volume, commit: &mut Commit) -> Result {
        let mut writer = Writer {
            volume,
            ledger: self,
        };
        writer.record_id_mapping(commit)?;
        writer.with_store(|writer, store| writer.record_metadata(store, commit))
    }

    /// Adds the bookkeeping to `commit`, after all the nodes. After a failure, it can be
    /// called again.
    pub fn finish(&mut self, volume: &Volume, commit: &mut Commit) -> Result {
        if !commit.is_empty() || self.has_writes(volume) {
            match volume.has_vat() {
                true => self.finish_behind_vat(volume, commit)?,
                false => self.finish_in_place(volume, commit)?,
            }
        }
        if let Some(budget) = &mut self.budget {
            budget.commit(volume, commit.blocks());
        }
        self.names = NameChanges::default();
        Ok(())
    }

    fn finish_in_place(&mut self, volume: &Volume, commit: &mut Commit) -> Result {
        self.record_own_files(volume, commit)?;
        let spare = self.space.spare_blocks().count();
        self.freed.reserve(spare)?;
        self.cooling.reserve(self.freed.len() + spare)?;
        let damage = volume.has_unrecorded_damage();
        commit.atomically(|commit| {
            if !self.active || damage {
                self.record_state(volume, commit, (Stage::Open, Saying::Open))?;
            }
            if let Some(intent) = &self.names.intent {
                self.record_state(volume, commit, (Stage::Fresh, Saying::Intending(intent)))?;
                self.record_state(volume, commit, (Stage::Seal, Saying::Open))?;
            }
            self.space.record(volume, commit, false)?;
            commit.absorb(&mut self.loose)
        })?;

        if damage {
            volume.set_damage_recorded();
        }
        self.space.recorded();
        while let Some(block) = self.space.take_spare_block() {
            self.free(Run::block(block))?;
        }
        self.cooling.extend_from_slice(&self.freed)?;
        self.freed = Vec::new();
        (self.active, self.forced) = (true, false);
        Ok(())
    }

    /// Takes note that the last commit has been written, so that what it freed can be used.
    ///
    /// If that is scattered over much of the bitmap, some of it has to wait for later commits.
    pub fn complete(&mut self, volume: &Volume) {
        self.space.written();
        let most_read = self.space.groups_read() + GROUPS_PER_COMMIT;
        while let Some(&run) = self.cooling.last() {
            if self.space.groups_read() >= most_read {
                return;
            }
            match self.space_of(run.address.partition).mark(volume, run, true) {
                Ok(changed) if changed == run.length => (),
                Ok(_) => {
                    let twice = Error::corrupt("a file held blocks that were marked as free");
                    volume.medium.device.warn(&twice.at(run.address));
                    self.leaked = true;
                }
                Err(error) if error.is_transient() => return,
                Err(damage) => {
                    volume.medium.device.warn(&damage);
                    self.leaked = true;
                }
            }
            self.cooling.pop();
            *self.freed_blocks_of(run) -= run.length;
        }
        self.cooling = Vec::new();
        if let Some(budget) = &mut self.budget {
            budget.complete();
            // The lowest entries come first, which keeps the table short.
            if let Some(space) = self.metadata_space.as_mut().filter(|_| volume.has_vat()) {
                space.rewind();
            }
            return;
        }

        // A page fault cannot wait for two commits, so the units go back before they are missed.
        if self
            .metadata_space
            .as_ref()
            .is_some_and(|space| space.available() > self.space.available())
        {
            let _ = Writer {
                volume,
                ledger: self,
            }
            .with_store(Writer::shrink_metadata);
        }
    }

    /// Makes the commit that marks the volume as clean, if it is clean and not yet marked.
    ///
    /// Every node has to be settled. A volume that needs a repair is left open.
    pub fn close(&mut self, volume: &Volume) -> Result<Option<Commit>> {
        if !self.active || self.holders != 0 || self.has_changes(volume) {
            return Ok(None);
        }
        let mut commit = Commit::default();
        match self.space.record(volume, &mut commit, true) {
            Err(error) if error.kind == ErrorKind::NoSpace => return Ok(None),
            result => result?,
        }

        let open = self.leaked || self.state.inherited;
        let saying = if open { Saying::Open } else { Saying::Closed };
        self.record_state(volume, &mut commit, (Stage::Seal, saying))?;
        volume.retire_worn_tables(&mut commit)?;
        self.space.recorded();
        self.active = false;
        Ok(Some(commit))
    }

    /// Withholds the first free run within `sectors` that is at least `shortest` long.
    pub fn lend(
        &mut self,
        volume: &Volume,
        sectors: Range<Sector>,
        shortest: u64,
    ) -> Result<Option<Loan>> {
        let partition = volume.partition(self.space.partition)?;
        let block = |at: Sector| {
            at.0.saturating_sub(partition.start.0)
                .min(partition.length.into())
        };
        let blocks = block(sectors.start)..block(sectors.end);
        let run = self.space.take_within(volume, blocks, shortest)?;
        self.holders += u64::from(run.is_some());
        Ok(run.map(|run| Loan {
            start: partition.start + run.address.block.into(),
            sectors: run.length,
            run,
        }))
    }

    /// Takes back what [`Ledger::lend`] withheld.
    pub fn repay(&mut self, volume: &Volume, loan: Loan) {
        self.leaked |= self.space.mark(volume, loan.run, true).is_err();
        self.holders -= 1;
    }
}
