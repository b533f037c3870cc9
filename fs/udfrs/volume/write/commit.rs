// SPDX-License-Identifier: GPL-2.0

//! A commit: blocks to write, in stages with a cache flush between them.

use super::generation::{NewVat, VirtualWrite};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, Result},
    },
    host::{Box, Vec},
    volume::{partition::Replica, Volume},
};

/// The stages of a commit. Whichever blocks of one stage arrive, the volume is sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::volume) enum Stage {
    /// With pseudo-overwrite, those of the [`Fresh`](Self::Fresh) blocks that can be appended. Any
    /// overwrite would take that chance away.
    Append,
    /// The integrity descriptor says that the volume is open, and bad copies are healed.
    Open,
    /// Blocks that nothing leads to yet, the allocations, and any intent.
    Fresh,
    /// The entry of the metadata bitmap takes in its new length.
    Room,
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
    /// The integrity descriptor drops the intent, or says that the volume is closed.
    Seal,
}

struct Write {
    stage: Stage,
    sector: Sector,
    block: Vec<u8>,
}

/// Changes that have been copied, so that they can be written without any lock.
///
/// The host makes one commit at a time, and lets no change happen during steps 1 and 2:
///
/// 1. [`Writer::record`](super::Writer::record) for each node that is not settled;
/// 2. [`Ledger::finish`](super::Ledger::finish);
/// 3. [`Commit::write`], until it succeeds;
/// 4. [`Node::settle`](crate::volume::node::Node::settle) for those nodes;
/// 5. [`Ledger::complete`](super::Ledger::complete).
///
/// If step 1 or 2 runs out of memory, it has to be tried again. After any other failure there,
/// the volume must not be written any more.
#[derive(Default)]
pub struct Commit {
    writes: Vec<Write>,
    /// Behind a VAT there are no stages: these blocks are appended, and then the VAT.
    pub(super) virtual_writes: Vec<VirtualWrite>,
    pub(super) vat: Option<Box<NewVat>>,
    /// Whether entries describe file data that may still be in the device's cache.
    pub(super) follows_data: bool,
    /// How many of the writes are durable.
    done: usize,
}

impl Commit {
    /// Tells whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.virtual_writes.is_empty()
    }

    /// The blocks to write.
    pub(super) fn blocks(&self) -> u64 {
        (self.writes.len() + self.virtual_writes.len()) as u64
    }

    /// Tells whether this commit opens the volume.
    pub(in crate::volume) fn opens(&self) -> bool {
        self.writes.iter().any(|write| write.stage == Stage::Open)
    }

    pub(super) fn put_sector(&mut self, stage: Stage, sector: Sector, block: Vec<u8>) -> Result {
        Ok(self.writes.push(Write {
            stage,
            sector,
            block,
        })?)
    }

    pub(in crate::volume) fn put(
        &mut self,
        volume: &Volume,
        stage: Stage,
        address: BlockAddress,
        block: Vec<u8>,
    ) -> Result {
        volume.check_not_fixed(address)?;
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

    /// Moves the writes of `other` here.
    pub(super) fn absorb(&mut self, other: &mut Self) -> Result {
        self.writes.reserve(other.writes.len())?;
        while let Some(write) = other.writes.pop() {
            self.writes.push(write)?;
        }
        Ok(())
    }

    /// Runs `add`, and takes out what it added if it fails.
    pub(super) fn atomically<T>(&mut self, add: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = (self.writes.len(), self.virtual_writes.len());
        add(self).inspect_err(|_| {
            self.writes.truncate(before.0);
            self.virtual_writes.truncate(before.1);
        })
    }

    /// Writes the stages, or those that are left after a failure.
    ///
    /// On success, the commit and all the file data that had been written are durable.
    pub fn write(&mut self, volume: &Volume) -> Result {
        if volume.has_vat() {
            let vat = self.vat.as_mut();
            return vat.map_or(Ok(()), |vat| vat.record(volume, &self.virtual_writes));
        }
        let medium = &volume.medium;
        if medium.is_write_once() && self.done == 0 {
            let appendable =
                |w: &&mut Write| w.stage == Stage::Fresh && medium.is_waiting(w.sector);
            (self.writes.iter_mut().filter(appendable)).for_each(|w| w.stage = Stage::Append);
        }
        self.writes
            .sort_unstable_by_key(|write| (write.stage, write.sector));
        let left = &self.writes[self.done..];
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
