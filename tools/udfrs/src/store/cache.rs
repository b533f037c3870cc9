// SPDX-License-Identifier: GPL-2.0

//! The descriptors that have been read from a disc in a drive, whose commands pass the kernel's cache.

use std::{collections::HashMap, mem};
use udfrs_core::media::mmc::SECTOR_SIZE;

/// The sectors in each of the two generations.
const GENERATION: usize = 8192;

/// Sectors by their offset. Those that are not used during a whole generation are dropped.
#[derive(Default)]
pub(super) struct Cache {
    young: HashMap<u64, Box<[u8]>>,
    old: HashMap<u64, Box<[u8]>>,
}

fn sectors(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    (offset..)
        .step_by(SECTOR_SIZE)
        .zip(bytes.chunks(SECTOR_SIZE))
}

impl Cache {
    pub(super) fn has(&self, offset: u64) -> bool {
        self.young.contains_key(&offset) || self.old.contains_key(&offset)
    }

    fn keep(&mut self, offset: u64, sector: Box<[u8]>) {
        if self.young.len() >= GENERATION {
            self.old = mem::take(&mut self.young);
        }
        self.old.remove(&offset);
        self.young.insert(offset, sector);
    }

    /// Fills `out` if it is one sector that is here, and tells whether it was.
    pub(super) fn read(&mut self, offset: u64, out: &mut [u8]) -> bool {
        if let Some(sector) = self.old.remove(&offset) {
            self.keep(offset, sector);
        }
        let found = self
            .young
            .get(&offset)
            .filter(|sector| sector.len() == out.len());
        found.map(|sector| out.copy_from_slice(sector)).is_some()
    }

    /// Takes `bytes`, if they are whole sectors.
    pub(super) fn add(&mut self, offset: u64, bytes: &[u8]) {
        if (offset as usize | bytes.len()) % SECTOR_SIZE == 0 {
            sectors(offset, bytes).for_each(|(offset, sector)| self.keep(offset, sector.into()));
        }
    }

    /// The same, but only for sectors that are here already.
    pub(super) fn refresh(&mut self, offset: u64, bytes: &[u8]) {
        for (offset, sector) in sectors(offset, bytes) {
            if self.has(offset) {
                self.add(offset, sector);
            }
        }
    }
}
