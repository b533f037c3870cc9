// SPDX-License-Identifier: GPL-2.0

//! A commit: copies of the changed blocks, and the order in which they reach the disc.
//!
//! UDF has no journal, so order does the job. The other subsystems copy their changes to a
//! [`Commit`], each block with its [`Stage`], and the stages are written with a cache flush between
//! them (`write.rs`). `engine` decides when; `recording` adds what ends a commit on its kind of medium.
//!
//! # Invariants
//!
//! - Whichever blocks of one stage have arrived, the volume is sound.
//! - A commit owns its blocks, so it is written without any lock, and can be written again after a
//!   failure.

mod lvid;
mod names;
mod stage;
mod write;

use crate::{
    format::{
        address::{BlockAddress, Sector},
        chain::ChainLayout,
        error::{Error, Result},
        extent::Allocation,
    },
    host::Vec,
    volume::{Replica, Volume},
};
pub(crate) use lvid::{Counts, LvidState, PartitionRow};
pub(crate) use names::{Intent, NameChanges, Route, COMMIT_FIRST};
pub(crate) use stage::{Stage, Stages};
pub(crate) use write::Until;

struct Write {
    stage: Stage,
    sector: Sector,
    block: Vec<u8>,
}

/// A block of the virtual partition, and its new content unless it is no longer in use.
pub(crate) struct VirtualWrite {
    pub(crate) block: u32,
    pub(crate) bytes: Option<Vec<u8>>,
}

/// The blocks of one commit.
#[derive(Default)]
pub(crate) struct Commit {
    writes: Vec<Write>,
    /// Blocks of a virtual partition have no sector yet, and need no stage: the VAT comes last.
    virtual_writes: Vec<VirtualWrite>,
    /// Whether it depends on writes that may still be in the device's cache, such as file data.
    follows_writes: bool,
    /// Whether those include the removals of a paused commit.
    follows_pause: bool,
    may_not_pause: bool,
    is_paused: bool,
    /// How many of the writes have been made, and how many of those are durable.
    done: usize,
    durable: usize,
    /// The removals of the paused commit, until a flush has made them durable.
    unflushed: Vec<Write>,
    has_failed: bool,
}

impl Commit {
    /// Tells whether there is nothing to write.
    pub(crate) fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.virtual_writes.is_empty()
    }

    /// The blocks to write.
    pub(crate) fn blocks(&self) -> u64 {
        (self.writes.len() + self.virtual_writes.len()) as u64
    }

    /// Tells whether it writes anything in `stage`.
    pub(crate) fn has(&self, stage: Stage) -> bool {
        self.writes.iter().any(|write| write.stage == stage)
    }

    pub(crate) fn put_sector(&mut self, stage: Stage, sector: Sector, block: Vec<u8>) -> Result {
        Ok(self.writes.push(Write {
            stage,
            sector,
            block,
        })?)
    }

    /// Adds `block` for `address`, and for its mirror if it has one.
    pub(crate) fn put(
        &mut self,
        volume: &Volume,
        stage: Stage,
        address: BlockAddress,
        block: Vec<u8>,
    ) -> Result {
        if volume.is_read_only_half(address.partition) {
            return Err(Error::read_only("the partition is read-only").at(address));
        }
        if let Some(partition) = volume.virtual_partition() {
            if partition != address.partition {
                return Err(Error::corrupt("a descriptor outside the VAT would change").at(address));
            }
            return Ok(self.virtual_writes.push(VirtualWrite {
                block: address.block,
                bytes: Some(block),
            })?);
        }
        let (sector, _) = volume.resolve(address)?;
        let (mirror, _) = volume.resolve_replica(address, Replica::Mirror)?;
        if mirror != sector {
            self.put_sector(stage, mirror, Vec::copy_of(&block)?)?;
        }
        self.put_sector(stage, sector, block)
    }

    /// Adds the AEDs at `chain` with the descriptors of `list`, and returns those for the entry.
    pub(crate) fn put_chain(
        &mut self,
        volume: &Volume,
        layout: &ChainLayout,
        list: &[Allocation],
        chain: &[BlockAddress],
    ) -> Result<Vec<u8>> {
        layout.encode(list, chain, volume.sealer(), &mut |address, block| {
            self.put(volume, Stage::Fresh, address, block)
        })
    }

    /// Moves the writes of `other` here.
    pub(crate) fn absorb(&mut self, other: &mut Self) -> Result {
        self.writes.reserve(other.writes.len())?;
        while let Some(write) = other.writes.pop() {
            self.writes.push(write)?;
        }
        Ok(())
    }

    /// Runs `add`, and takes out what it added if it fails.
    pub(crate) fn atomically<T>(&mut self, add: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = (self.writes.len(), self.virtual_writes.len());
        add(self).inspect_err(|_| {
            self.writes.truncate(before.0);
            self.virtual_writes.truncate(before.1);
        })
    }

    /// Takes a `block` of the virtual partition out of the VAT.
    pub(crate) fn unmap(&mut self, block: u32) -> Result {
        Ok(self
            .virtual_writes
            .push(VirtualWrite { block, bytes: None })?)
    }

    pub(crate) fn virtual_writes(&self) -> &[VirtualWrite] {
        &self.virtual_writes
    }
}
