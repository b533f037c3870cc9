// SPDX-License-Identifier: GPL-2.0

//! Free space that is divided into an unallocated set and a freed one (UDF 2.3.3).
//!
//! On a rewritable medium, freed blocks have to be erased before they are written. A drive does
//! that by itself unless it is told not to, so udfrs takes blocks from both sets. Another system
//! may skip the erasing for unallocated blocks, so whatever comes back goes into the freed set.

use super::{
    bitmap::{Due, GROUPS_PER_COMMIT},
    set::{BlockSet, GROUP_BYTES},
    table, OnDisc, Space, FULL,
};
use crate::{
    commit::Commit,
    format::{error::Result, extent::ShortAd},
    host::Vec,
    volume::Volume,
};
use core::ops::Range;

pub(super) struct Divided {
    /// The unallocated set and the freed one, as the last commit had them.
    pub(super) sets: Vec<Space>,
    /// No other blocks have changed since.
    touched: Range<u64>,
}

impl Divided {
    pub(super) fn touch(&mut self, blocks: Range<u64>) {
        self.touched = if self.touched.is_empty() {
            blocks
        } else {
            self.touched.start.min(blocks.start)..self.touched.end.max(blocks.end)
        };
    }

    /// Tells whether more may have changed than one commit writes.
    pub(super) fn is_behind(&self, free: &BlockSet) -> bool {
        free.groups_of(&self.touched).len() > GROUPS_PER_COMMIT
            || self.sets.iter().any(Space::is_behind)
    }

    /// Makes the two sets add up to `free`. It can be called again after a failure.
    fn divide(&mut self, free: &BlockSet) -> Result {
        let [unallocated, freed] = &mut *self.sets else {
            return Ok(());
        };
        for group in free.groups_of(&self.touched) {
            let (mut blank, mut used) = (bits(&unallocated.free, group)?, bits(free, group)?);
            let was_used = bits(&freed.free, group)?;
            for ((blank, used), was_used) in blank.iter_mut().zip(&mut *used).zip(&*was_used) {
                *blank &= *used & !was_used;
                *used &= !*blank;
            }
            for (set, new) in [(&mut *unallocated, blank), (&mut *freed, used)] {
                let old = bits(&set.free, group)?;
                if *new != *old {
                    let takes = old.iter().zip(&*new).any(|(old, new)| old & !new != 0);
                    let due = if takes { Due::Now } else { Due::Eventually };
                    set.free.import(group, new);
                    set.touch(free.span(group), due);
                }
            }
        }
        self.touched = 0..0;
        Ok(())
    }
}

fn bits(set: &BlockSet, group: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::filled(GROUP_BYTES, 0)?;
    set.export(group, &mut bytes);
    Ok(bytes)
}

impl Space {
    /// Reads both sets whole, each from its bitmap or else its table.
    #[inline(never)]
    pub(super) fn divided(
        volume: &Volume,
        partition: u16,
        places: [[ShortAd; 2]; 2],
        tolerate_damage: bool,
    ) -> Result<Self> {
        let (mut sets, mut free) = (
            Vec::new(),
            BlockSet::new(volume.partition(partition)?.length)?,
        );
        for places in places {
            let mut set = Self::load_set(volume, partition, places, None, tolerate_damage)?;
            set.read_groups(volume, 0..free.groups())?;
            for run in set.free.runs(u64::MAX) {
                free.assign(run, true)?;
            }
            sets.push(set)?;
        }
        // The first commit looks at all, in case a block is in both sets.
        let touched = 0..free.length();
        Ok(Self {
            on_disc: OnDisc::Divided(Divided { sets, touched }),
            ..Self::external(partition, free)
        })
    }

    pub(super) fn copy_divided(
        &mut self,
        volume: &Volume,
        commit: &mut Commit,
        closing: bool,
    ) -> Result {
        let OnDisc::Divided(divided) = &mut self.on_disc else {
            return Ok(());
        };
        divided.divide(&self.free)?;
        for set in divided.sets.iter_mut() {
            if closing {
                table::grow_chain(set, volume, &mut |blocks| {
                    if self.free.members() <= self.reserved {
                        return Err(FULL);
                    }
                    self.free.assign(blocks, false).map(drop)
                })?;
            }
            set.copy_set(volume, commit, closing)?;
        }
        Ok(())
    }
}
