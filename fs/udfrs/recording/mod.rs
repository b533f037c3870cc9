// SPDX-License-Identifier: GPL-2.0

//! The kind of recording: in place, behind a VAT, or with pseudo-overwrite.
//!
//! The kind decides where new blocks go, what a change costs, and how a commit ends. The rest of the
//! core reads its [`Rules`] and calls [`Recording`], and never asks which kind it is. To add a kind,
//! add it to `kind.rs`; the compiler then points at each `match` here that has to know of it.
//!
//! # Invariants
//!
//! - Where commits use up room, a change is accepted only if its commit will fit (`credits`).
//! - In place, the LVID says that the volume is open before anything else is written, and that it
//!   is closed only after everything else.
//! - Behind a VAT, nothing counts until the entry of the new VAT has been recorded, last of all.

mod append;
mod credits;
mod in_place;
mod kind;
mod label;
mod pseudo_overwrite;
mod staged;
mod vat;
mod writable;

use crate::{
    alloc::{Allocator, BlockSet, Search, Units},
    commit::{Commit, Counts, Intent, Until},
    format::{address::BlockAddress, error::Result},
    host::Box,
    volume::{Replica, Run, Volume},
};
pub(crate) use append::{append_block, append_copy, append_data, Appended};
pub(crate) use credits::Costs;
use credits::Credits;
use kind::Kind;
pub use kind::{rules, Rules};
pub(crate) use pseudo_overwrite::MetadataLayout;
pub(crate) use vat::check_free_entries;
pub use vat::end_session;
use vat::NewVat;
pub(crate) use writable::can_rewrite_entry;
pub use writable::check_writable;

/// What a commit records besides the files.
pub(crate) struct Bookkeeping<'a> {
    pub(crate) allocator: &'a mut Allocator,
    pub(crate) counts: &'a mut Counts,
    pub(crate) intent: Option<&'a Intent>,
    /// The size of the metadata partition, if there is one.
    pub(crate) metadata_blocks: Option<u64>,
}

/// A commit that has all its blocks and its ending, and can be written without any lock.
pub(crate) struct Sealed {
    commit: Commit,
    vat: Option<Box<NewVat>>,
}

impl Sealed {
    /// Writes it, or what is left of it after a pause or a failure.
    ///
    /// On success, it is durable as far as `until` says, and so is all the file data that had been
    /// written.
    pub(crate) fn write(&mut self, volume: &Volume, until: Until) -> Result {
        match (Kind::of(volume), &mut self.vat) {
            (Kind::InPlace | Kind::PseudoOverwrite, _) => {
                self.commit.write_stages(&volume.medium, until)
            }
            (Kind::Vat, Some(vat)) => vat.write(volume, self.commit.virtual_writes()),
            (Kind::Vat, None) => Ok(()),
        }
    }

    /// Tells whether its writing has stopped early, as [`Until::NewNames`] allows.
    pub(crate) fn is_paused(&self) -> bool {
        self.commit.is_paused()
    }

    /// Takes over what is left of `paused`. A failure changes nothing.
    pub(crate) fn carry(&mut self, paused: &mut Self) -> Result {
        self.commit.carry(&mut paused.commit)
    }
}

/// The state of the recording, while a volume is written.
pub(crate) struct Recording {
    kind: Kind,
    /// There are some where commits use up room.
    credits: Option<Credits>,
    /// Whether the next commit has to be written, even if no file has changed.
    forced: bool,
    /// Whether a commit has marked the LVID as open, and none has closed it since.
    lvid_is_open: bool,
    /// Whether link counts have fallen since then, which no flush need have followed.
    has_released: bool,
    /// Volume descriptors that go into the next commit.
    descriptors: Commit,
    /// The number of the last generation, behind a VAT.
    generation: u32,
}

impl Recording {
    pub(crate) fn new(volume: &Volume) -> Self {
        Self {
            kind: Kind::of(volume),
            credits: None,
            forced: false,
            lvid_is_open: false,
            has_released: false,
            descriptors: Commit::default(),
            generation: 0,
        }
    }

    /// Tells whether [`Self::start`] has to be told which blocks nothing owns.
    pub(crate) fn needs_scan(&self, volume: &Volume) -> bool {
        self.kind == Kind::PseudoOverwrite && volume.medium.device.drive().is_none()
    }

    /// Finds out where to go on. Nothing is written.
    pub(crate) fn start(
        &mut self,
        volume: &Volume,
        books: Bookkeeping<'_>,
        metadata: Option<MetadataLayout>,
        unowned: Option<&BlockSet>,
    ) -> Result {
        self.credits = match self.kind {
            Kind::InPlace => None,
            Kind::Vat => Some(self.start_behind_vat(volume, books)?),
            Kind::PseudoOverwrite => Some(pseudo_overwrite::start(volume, metadata, unowned)?),
        };
        Ok(())
    }

    /// Takes a block of `partition` that has been reserved, for a descriptor.
    pub(crate) fn take_descriptor(
        &self,
        volume: &Volume,
        allocator: &mut Allocator,
        partition: u16,
    ) -> Result<BlockAddress> {
        match self.kind {
            Kind::PseudoOverwrite if partition == allocator.data_partition() => {
                pseudo_overwrite::claim_block(volume)
            }
            Kind::InPlace | Kind::Vat | Kind::PseudoOverwrite => {
                allocator.space(partition).take_descriptor(volume)
            }
        }
    }

    /// Takes between one unit and `wanted` blocks for a `replica` of the metadata file. `search`
    /// says where, if there is a choice.
    pub(crate) fn take_units(
        &self,
        volume: &Volume,
        allocator: &mut Allocator,
        (replica, search): (Replica, Search),
        units: Units,
        wanted: u64,
    ) -> Result<Run> {
        match self.kind {
            Kind::PseudoOverwrite => pseudo_overwrite::claim_units(volume, replica, wanted),
            Kind::InPlace | Kind::Vat => (allocator.space(allocator.data_partition()))
                .take_aligned(volume, search, wanted, units),
        }
    }

    /// Has the next commit written, even if no file has changed.
    pub(crate) fn force_commit(&mut self) {
        self.forced = true;
    }

    /// Tells whether a commit would write anything, even if no file of the tree has changed.
    pub(crate) fn has_writes(
        &self,
        volume: &Volume,
        allocator: &Allocator,
        own_files_changed: bool,
    ) -> bool {
        self.forced
            || match self.kind {
                Kind::InPlace | Kind::PseudoOverwrite => {
                    own_files_changed || self.has_staged_writes(volume, allocator)
                }
                Kind::Vat => self.needs_vat(volume, allocator),
            }
    }

    /// Adds what ends `commit`, and takes it over. After a failure, it can be called again.
    pub(crate) fn seal(
        &mut self,
        volume: &Volume,
        books: Bookkeeping<'_>,
        commit: &mut Commit,
        withhold_vat: bool,
    ) -> Result<Sealed> {
        let vat = match self.kind {
            Kind::InPlace | Kind::PseudoOverwrite => {
                self.add_bookkeeping(volume, books, commit)?;
                None
            }
            Kind::Vat => Some(self.plan_vat(volume, books, commit, withhold_vat)?),
        };
        self.forced = withhold_vat && vat.is_some();
        Ok(self.sealed(volume, core::mem::take(commit), vat))
    }

    /// Makes the commit that has nothing to write, and at most flushes the device's cache.
    pub(crate) fn seal_nothing(&mut self, volume: &Volume) -> Sealed {
        self.sealed(volume, Commit::default(), None)
    }

    fn sealed(&mut self, volume: &Volume, commit: Commit, vat: Option<Box<NewVat>>) -> Sealed {
        if let Some(credits) = &mut self.credits {
            credits.begin_commit(volume, commit.blocks());
        }
        Sealed { commit, vat }
    }

    /// Takes note that the last commit has been written, and that what it freed is free.
    pub(crate) fn end_commit(&mut self, allocator: &mut Allocator) {
        if let Some(credits) = &mut self.credits {
            credits.end_commit();
        }
        if self.kind == Kind::Vat {
            // The lowest entries come first, which keeps the table short.
            allocator.space(allocator.entry_partition()).rewind();
        }
    }

    /// Records what has to follow the last commit of a mount.
    pub(crate) fn stop(&self, volume: &Volume) -> Result {
        match self.kind {
            Kind::InPlace | Kind::PseudoOverwrite => Ok(()),
            Kind::Vat => self.write_second_vat(volume),
        }
    }
}
