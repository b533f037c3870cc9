// SPDX-License-Identifier: GPL-2.0

//! Reading and writing sectors.

use super::{
    address, command, Data, Drive, Fault, FaultKind, PROMPT, READ, SECTOR_SIZE, SLOW,
    SYNCHRONIZE_CACHE, WRITE,
};
use crate::format::address::Sector;
use core::num::NonZeroU64;

/// The most bytes that a command moves. Burning programs send no more, so longer transfers are
/// untested on real drives.
pub const LONGEST_TRANSFER: usize = 64 << 10;

const FORCE_UNIT_ACCESS: u8 = 0x08;

const INVALID_FIELD: u8 = 0x24;
const SEQUENCE_ERROR: u8 = 0x2c;
/// How often a write is sent again after a sequence error. Another program may keep reading.
const REPEATS: u32 = 16;

fn is_refusal(result: Result<usize, Fault>, code: u8) -> bool {
    result.is_err_and(|f| f.kind == FaultKind::Refused && f.sense.code == code && !f.deferred)
}

impl Drive<'_> {
    /// Cuts the sectors in `length` bytes from `first` on into commands, and gives each to `send`
    /// with its part of the bytes. Where it can, it cuts between ECC blocks.
    fn transfer(
        &self,
        operation: u8,
        first: Sector,
        length: usize,
        mut send: impl FnMut([u8; 10], core::ops::Range<usize>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let most = (self.0.max_transfer().min(LONGEST_TRANSFER) / SECTOR_SIZE) as u64;
        let unit = [32, 16, 1].into_iter().find(|&unit| unit <= most);
        let (Some(unit), 0) = (unit.and_then(NonZeroU64::new), length % SECTOR_SIZE) else {
            return Err(Fault::new(FaultKind::Refused).at(first));
        };
        address(first)?;
        let mut done = 0;
        while done < length {
            let sector = first + (done / SECTOR_SIZE) as u64;
            let left = ((length - done) / SECTOR_SIZE) as u64;
            let count = if left <= most {
                left
            } else {
                most - (sector.0 + most) % unit
            };
            let end = done + count as usize * SECTOR_SIZE;
            let cdb = command(operation, 0, address(sector)?, count as u16);
            send(cdb, done..end).map_err(|fault| fault.at(sector))?;
            done = end;
        }
        Ok(())
    }

    fn read_with(&self, mut flags: u8, first: Sector, bytes: &mut [u8]) -> Result<(), Fault> {
        self.transfer(READ, first, bytes.len(), |mut cdb, part| {
            let part = &mut bytes[part];
            cdb[1] = flags;
            let mut moved = self.send(&cdb, Data::In(part), PROMPT);
            if flags != 0 && is_refusal(moved, INVALID_FIELD) {
                flags = 0;
                cdb[1] = 0;
                moved = self.send(&cdb, Data::In(part), PROMPT);
            }
            if moved? != part.len() {
                return Err(Fault::new(FaultKind::Garbled).of(&cdb));
            }
            Ok(())
        })
    }

    /// Reads whole sectors. They may come from the drive's cache.
    pub fn read(&self, first: Sector, bytes: &mut [u8]) -> Result<(), Fault> {
        self.read_with(0, first, bytes)
    }

    /// Reads whole sectors from the disc itself, to see what it holds after a write.
    ///
    /// Some drives refuse the Force Unit Access bit, and many ignore it. So another sector is read
    /// first, which makes the drive drop its cache.
    pub fn read_back(&self, first: Sector, bytes: &mut [u8]) -> Result<(), Fault> {
        let elsewhere = match first {
            Sector(0) => Sector((bytes.len() / SECTOR_SIZE) as u64),
            _ => Sector(0),
        };
        if let Some(sector) = bytes.get_mut(..SECTOR_SIZE) {
            use FaultKind::{Blank, Medium, Refused};
            match self.read(elsewhere, sector) {
                Err(fault) if !fault.deferred && matches!(fault.kind, Blank | Medium | Refused) => {
                }
                result => result?,
            }
        }
        self.read_back_more(first, bytes)
    }

    /// Goes on from [`Self::read_back`], if nothing has been written since.
    pub fn read_back_more(&self, first: Sector, bytes: &mut [u8]) -> Result<(), Fault> {
        self.read_with(FORCE_UNIT_ACCESS, first, bytes)
    }

    /// Hands whole sectors to the drive. They are safe only once [`Self::synchronize`] succeeds.
    pub fn write(&self, first: Sector, bytes: &[u8]) -> Result<(), Fault> {
        self.transfer(WRITE, first, bytes.len(), |cdb, part| {
            let send = || self.send(&cdb, Data::Out(&bytes[part.clone()]), PROMPT);
            let mut result = send();
            // After a read, some drives take no write until they have emptied their cache.
            for _ in 0..REPEATS {
                if !is_refusal(result, SEQUENCE_ERROR) {
                    break;
                }
                self.synchronize()?;
                result = send();
            }
            result.map(drop)
        })
    }

    /// Has the drive record what it holds. That ends a packet, or pads an ECC block.
    pub fn synchronize(&self) -> Result<(), Fault> {
        self.send(&command(SYNCHRONIZE_CACHE, 0, 0, 0), Data::None, SLOW)
            .map(drop)
    }
}
