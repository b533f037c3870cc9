// SPDX-License-Identifier: GPL-2.0

//! All the state of a volume that is being written, which the engine keeps behind one lock.
//!
//! The [`Writer`] owns the subsystems that span the volume, and lends them to one change at a time
//! as a [`Txn`]. For a commit, it adds what they have changed after the files have added theirs.
//!
//! # Invariants
//!
//! - The volume's own files are copied to a commit in the order in which they take blocks from each
//!   other: the Unique ID Mapping stream, the metadata partition, and the record of free space.
//! - The LVID is closed only when nothing is left to commit.

mod structures;
mod usage;

use crate::{
    alloc::{Allocator, BlockSet, Space},
    commit::{Commit, Counts, NameChanges},
    format::error::Result,
    host::Box,
    metadata::MetadataPartition,
    namei::{IdMapping, Namespace},
    recording::{rules, Bookkeeping, Recording, Sealed},
    txn::{Policy, Resizable, Txn},
    volume::Volume,
};
pub use usage::{recorded_usage, Usage};

/// At so many changes to names, writers wait for a commit.
const BACKLOG: u32 = 16_384;

pub(crate) struct Writer {
    policy: Policy,
    allocator: Allocator,
    recording: Recording,
    counts: Counts,
    names: NameChanges,
    metadata: Option<Box<MetadataPartition>>,
    id_mapping: IdMapping,
}

impl Writer {
    /// Reads the LVID, the free space and any metadata partition, as they are recorded.
    pub(crate) fn load(volume: &Volume, policy: Policy) -> Result<Box<Self>> {
        let mut writer = Self::load_free_space(volume, policy)?;
        let Self {
            allocator,
            counts,
            metadata,
            ..
        } = &mut *writer;
        if let Some(partition) = volume.metadata_partition() {
            let was_cut_off = counts.was_cut_off();
            *metadata = Some(MetadataPartition::load(
                volume,
                allocator,
                partition,
                was_cut_off,
            )?);
        }
        Ok(writer)
    }

    #[inline(never)]
    fn load_free_space(volume: &Volume, policy: Policy) -> Result<Box<Self>> {
        let counts = Counts::new(volume.read_lvid()?);
        let partition = volume.data_partition();
        let space = if rules(volume).records_free_space() {
            let header = volume.partition_descriptor(partition)?.header;
            let claimed = counts.at_mount().free_blocks(partition);
            Space::load(volume, partition, &header, claimed, counts.was_cut_off())?
        } else {
            // It has no blocks, and only counts what is reserved.
            Space::external(partition, BlockSet::new(0)?)
        };
        Self::new(volume, policy, counts, space)
    }

    /// Not inlined, so that its large stack frame does not add to that of loading the free space.
    #[inline(never)]
    fn new(volume: &Volume, policy: Policy, counts: Counts, space: Space) -> Result<Box<Self>> {
        Ok(Box::new(Self {
            policy,
            allocator: Allocator::new(space, rules(volume).reuse),
            recording: Recording::new(volume),
            counts,
            names: NameChanges::default(),
            metadata: None,
            id_mapping: IdMapping::default(),
        })?)
    }

    /// Tells whether [`Self::start_recording`] has to be told which blocks nothing owns.
    pub(crate) fn needs_scan(&self, volume: &Volume) -> bool {
        self.recording.needs_scan(volume)
    }

    /// Finds out where on a write-once medium to go on.
    pub(crate) fn start_recording(
        &mut self,
        volume: &Volume,
        unowned: Option<&BlockSet>,
    ) -> Result {
        let metadata = self
            .metadata
            .as_deref()
            .map(MetadataPartition::layout)
            .transpose()?;
        let (recording, books) = self.bookkeeping(volume);
        recording.start(volume, books, metadata, unowned)
    }

    pub(crate) fn load_id_mapping(&mut self, volume: &Volume) -> Result {
        self.id_mapping = IdMapping::load(volume)?;
        Ok(())
    }

    pub(crate) fn set_policy(&mut self, volume: &Volume, policy: Policy) {
        self.policy = policy;
        volume.medium.set_verify(policy.verify);
    }

    /// Starts a change to names.
    pub(crate) fn namespace<'a>(&'a mut self, volume: &'a Volume) -> Namespace<'a> {
        let metadata =
            (self.metadata.as_deref_mut()).map(|metadata| metadata as &mut dyn Resizable);
        Namespace {
            txn: Txn::new(
                volume,
                self.policy,
                &mut self.allocator,
                &mut self.recording,
                &mut self.counts,
                &mut self.names,
                metadata,
            ),
            id_mapping: &mut self.id_mapping,
        }
    }

    /// Starts any other change.
    pub(crate) fn txn<'a>(&'a mut self, volume: &'a Volume) -> Txn<'a> {
        self.namespace(volume).txn
    }

    pub(crate) fn metadata(&self) -> Option<&MetadataPartition> {
        self.metadata.as_deref()
    }

    /// Runs `change` on the metadata partition itself, if there is one.
    pub(crate) fn change_metadata(
        &mut self,
        volume: &Volume,
        change: impl FnOnce(&mut MetadataPartition, &mut Txn<'_>) -> Result,
    ) -> Result {
        let Some(metadata) = self.metadata.as_deref_mut() else {
            return Ok(());
        };
        let mut txn = Txn::new(
            volume,
            self.policy,
            &mut self.allocator,
            &mut self.recording,
            &mut self.counts,
            &mut self.names,
            None,
        );
        change(metadata, &mut txn)
    }

    fn bookkeeping(&mut self, volume: &Volume) -> (&mut Recording, Bookkeeping<'_>) {
        let books = Bookkeeping {
            allocator: &mut self.allocator,
            counts: &mut self.counts,
            intent: self.names.intent(),
            metadata_blocks: self
                .metadata
                .as_ref()
                .map(|metadata| metadata.blocks(volume)),
        };
        (&mut self.recording, books)
    }

    /// Tells whether there is something to commit, even if no file has changed. A commit can leave
    /// something for another one.
    pub(crate) fn has_changes(&self, volume: &Volume) -> bool {
        self.recording.has_charges() || self.has_writes(volume)
    }

    fn has_writes(&self, volume: &Volume) -> bool {
        let own_files_changed = self.id_mapping.has_changes()
            || (self.metadata())
                .is_some_and(|metadata| metadata.has_changes(volume, &self.allocator));
        (self.recording).has_writes(volume, &self.allocator, own_files_changed)
    }

    /// Tells whether the last commit has left freed blocks for later ones to record.
    pub(crate) fn is_behind(&self) -> bool {
        self.allocator.is_behind()
    }

    /// Tells whether so much has changed that writers should wait for a commit.
    pub(crate) fn has_backlog(&self) -> bool {
        self.names.count() >= BACKLOG || self.allocator.has_backlog()
    }

    /// Tells whether a write-once medium is so full that the next commit may have to be the last.
    pub(crate) fn is_nearly_full(&self, volume: &Volume) -> bool {
        self.recording.is_nearly_full(volume, &self.allocator)
    }

    /// Adds the volume's own changes to `commit`, after those of all files, and takes it over.
    ///
    /// After a failure, it can be called again.
    pub(crate) fn seal(&mut self, volume: &Volume, commit: &mut Commit) -> Result<Sealed> {
        let sealed = if commit.is_empty() && !self.has_writes(volume) {
            self.recording.seal_nothing(volume)
        } else {
            let Namespace {
                mut txn,
                id_mapping,
            } = self.namespace(volume);
            id_mapping.copy_to(&mut txn, commit)?;
            self.change_metadata(volume, |metadata, txn| metadata.copy_to(txn, commit))?;
            let withhold_vat = self.policy.withhold_vat;
            let (recording, books) = self.bookkeeping(volume);
            recording.seal(volume, books, commit, withhold_vat)?
        };
        self.names.clear();
        Ok(sealed)
    }

    /// Takes note that the last commit has been written, so that what it freed can be used.
    pub(crate) fn end_commit(&mut self, volume: &Volume) {
        if !self.allocator.end_commit(volume) {
            return;
        }
        self.recording.end_commit(&mut self.allocator);
        // A page fault cannot wait for two commits. So a metadata partition that has more room than
        // the files' data gives some back now, before that is missed.
        let data_room = self.allocator.data_space().available();
        let is_lopsided =
            (self.allocator.entry_space()).is_some_and(|space| space.available() > data_room);
        if is_lopsided && rules(volume).records_free_space() {
            let _ = self.txn(volume).shrink_metadata();
        }
    }

    /// Makes the commit that marks the volume as clean, if it is clean and not yet marked. No file
    /// may be dirty.
    pub(crate) fn close(&mut self, volume: &Volume) -> Result<Option<Sealed>> {
        if self.has_changes(volume) {
            return Ok(None);
        }
        let (recording, books) = self.bookkeeping(volume);
        recording.close(volume, books)
    }

    /// Records what has to follow the last commit of a mount.
    pub(crate) fn stop(&self, volume: &Volume) -> Result {
        self.recording.stop(volume)
    }
}
