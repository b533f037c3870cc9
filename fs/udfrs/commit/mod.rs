// SPDX-License-Identifier: GPL-2.0

//! A commit: copies of the changed blocks, and the order in which they reach the disc.
//!
//! UDF has no journal, so order does the job. The other subsystems copy their changes to a
//! [`Commit`], each block with its [`Stage`], and the stages are written with a cache flush between
//! them. `engine` decides when; `recording` adds what ends a commit on its kind of medium.
//!
//! # Invariants
//!
//! - Whichever blocks of one stage have arrived, the volume is sound.
//! - A commit owns its blocks, so it is written without any lock, and can be written again after a
//!   failure.

mod lvid;
mod names;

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
pub(crate) use names::{Intent, NameChanges, COMMIT_FIRST};

/// The stages of a commit, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// With pseudo-overwrite, those of the [`Fresh`](Self::Fresh) blocks that can be appended. Any
    /// overwrite would take that chance away.
    Append,
    /// The LVID says that the volume is open, and bad copies are healed.
    Open,
    /// Blocks that nothing leads to yet, the allocations, and any intent.
    Fresh,
    /// The entry of the metadata bitmap gets its new length.
    BitmapLength,
    /// The entry of the metadata file takes in new allocation units, or lets go of old ones.
    Map,
    /// The entry of its mirror follows.
    Mirror,
    /// The entries of files take in new data, and link counts rise.
    Describe,
    /// Names appear, or change their file, in the blocks of directories.
    Name,
    /// The entries of directories take in the names that were appended or are embedded.
    Extend,
    /// Moved directories learn of their new parent.
    Reparent,
    /// Names disappear.
    Unname,
    /// Link counts fall.
    Release,
    /// The LVID drops the intent, or says that the volume is closed.
    Seal,
}

/// A set of stages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stages(u16);

impl Stages {
    pub(crate) fn add(&mut self, stage: Stage) {
        self.0 |= 1 << stage as u16;
    }

    pub(crate) fn has(self, stage: Stage) -> bool {
        self.0 & (1 << stage as u16) != 0
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }
}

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
    /// Whether entries describe file data that may still be in the device's cache.
    follows_data: bool,
    /// How many of the writes are durable.
    done: usize,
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

    /// Tells whether this commit marks the LVID as open.
    pub(crate) fn opens(&self) -> bool {
        self.writes.iter().any(|write| write.stage == Stage::Open)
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

    /// Has the device's cache flushed before any entry is written, since one describes new data.
    pub(crate) fn follow_data(&mut self) {
        self.follows_data = true;
    }

    /// Writes the stages, or those that are left after a failure.
    ///
    /// On success, they and all the file data that had been written are durable.
    pub(crate) fn write_stages(&mut self, volume: &Volume) -> Result {
        let medium = &volume.medium;
        if medium.is_write_once() && self.done == 0 {
            for write in self.writes.iter_mut() {
                if write.stage == Stage::Fresh && medium.is_waiting(write.sector) {
                    write.stage = Stage::Append;
                }
            }
        }
        self.writes
            .sort_unstable_by_key(|write| (write.stage, write.sector));
        let left = &self.writes[self.done..];
        // If the first stage records no reference to the data, that stage's flush covers the data.
        if left
            .first()
            .is_none_or(|first| self.follows_data && first.stage > Stage::Fresh)
        {
            medium.flush()?;
        }
        for stage in left.chunk_by(|a, b| a.stage == b.stage) {
            medium.write(stage.iter().map(|write| (write.sector, &*write.block)))?;
            medium.flush()?;
            self.done += stage.len();
        }
        Ok(())
    }
}
