// SPDX-License-Identifier: GPL-2.0

//! Refusing a change to a descriptor whose packet cannot be read, before a commit depends on it.

use super::Writer;
use crate::{
    format::{
        address::{BlockAddress, FileBlock, Sector},
        error::Result,
    },
    media::{Substitute, UNREADABLE},
    volume::{node::Node, partition::Replica, space::Run, Volume},
};

impl Volume {
    /// The sectors of `address` and of its mirror. They are the same if there is only one.
    fn replicas(&self, address: BlockAddress) -> Result<[Sector; 2]> {
        let (main, _) = self.resolve_replica(address, Replica::Main)?;
        let (mirror, _) = self.resolve_replica(address, Replica::Mirror)?;
        Ok([main, mirror])
    }

    /// Reads the packets of `address` and of its mirror, and tells whether both can be written.
    ///
    /// Their other blocks need not be readable if they are free, or have a copy that is.
    pub(in crate::volume) fn load_packet(
        &self,
        address: BlockAddress,
        is_free: &dyn Fn(BlockAddress) -> bool,
    ) -> Result<bool> {
        if self.medium.grid().is_none() {
            return Ok(true);
        }
        for sector in self.replicas(address)? {
            let substitute = |lost: Sector| {
                let block = (u64::from(address.block) + lost.0).checked_sub(sector.0);
                let Some(block) = block.and_then(|block| u32::try_from(block).ok()) else {
                    return Substitute::None;
                };
                let neighbour = BlockAddress { block, ..address };
                match self.replicas(neighbour) {
                    Ok(both) if both.contains(&lost) && is_free(neighbour) => Substitute::Zeros,
                    Ok([own, other] | [other, own]) if own == lost && other != lost => {
                        Substitute::Copy(other)
                    }
                    _ => Substitute::None,
                }
            };
            if !self.medium.load_packet(sector, &substitute)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fails if `address` cannot be written for want of the rest of its packet.
    pub(super) fn check_packet(&self, address: BlockAddress) -> Result {
        match self.load_packet(address, &|_| false)? {
            true => Ok(()),
            false => Err(UNREADABLE.at(address)),
        }
    }
}

impl Node {
    /// Tells whether the packet of the entry has yet to be checked for the next commit.
    pub(super) fn needs_its_packet(&self) -> bool {
        !self.changes.dirty && self.changes.recorded.is_some()
    }

    /// Does [`Volume::check_packet`] for a `block` of this directory.
    pub(super) fn check_packet_of(&mut self, volume: &Volume, block: FileBlock) -> Result {
        if self.embedded().is_some() || volume.medium.grid().is_none() {
            return Ok(());
        }
        volume.check_packet(self.written_at(volume, block)?.address)
    }
}

impl Writer<'_> {
    /// Like [`Volume::check_packet`], but free blocks need not be readable.
    pub(super) fn check_packet(&mut self, address: BlockAddress) -> Result {
        let space = self.ledger.space_of(address.partition);
        match space.load_packet(self.volume, address)? {
            true => Ok(()),
            false => Err(UNREADABLE.at(address)),
        }
    }

    /// Fails if the integrity descriptor or a record of free space cannot be written, as then
    /// no commit could be.
    pub(super) fn check_own_packets(&mut self) -> Result {
        let (volume, space) = (self.volume, &self.ledger.space);
        if let Some(integrity) = &volume.layout.integrity {
            volume.medium.check_packet(integrity.sector)?;
        }
        // What lies between the ends of a run has been read as part of the record.
        let mut check_ends = |run: Run| {
            for address in [run.address, run.address + run.length.saturating_sub(1)] {
                if !space.load_packet(volume, address)? {
                    return Err(UNREADABLE.at(address));
                }
            }
            Ok(())
        };
        space.own_blocks(&mut check_ends)?;
        match &mut self.ledger.store {
            Some(store) => store.rewritten_blocks(volume, &mut check_ends),
            None => Ok(()),
        }
    }
}
