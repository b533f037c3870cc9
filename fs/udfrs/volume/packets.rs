// SPDX-License-Identifier: GPL-2.0

//! Finding out whether a descriptor can be rewritten, on a medium that is written in whole packets.
//!
//! That takes the rest of its packet. A change is refused if that cannot be read, before any commit
//! depends on it.

use super::{Replica, Volume};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::Result,
    },
    media::{Substitute, UNREADABLE},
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
    pub(crate) fn load_packet(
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
    pub(crate) fn check_packet(&self, address: BlockAddress) -> Result {
        if self.load_packet(address, &|_| false)? {
            Ok(())
        } else {
            Err(UNREADABLE.at(address))
        }
    }
}
