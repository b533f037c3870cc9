// SPDX-License-Identifier: GPL-2.0

//! Finding the bad packets of a disc, and keeping a new volume out of them.

use super::{placement::non_allocatable_room, Plan};
use crate::runs::{Run, Runs};
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use udfrs_core::{
    format::address::Sector,
    media::mmc::{Drive, FaultKind, SECTOR_SIZE},
};

/// The sectors that are tried at once, as long as they are all good.
const SWEEP: u64 = 2048;

/// What a new volume does about the packets that are known to be bad.
#[derive(Default)]
pub struct Defects {
    /// The bad sectors of the disc.
    pub bad: Runs,
    /// The blocks of the partition that will never be allocated (UDF 3.3.7.2).
    pub unusable: Runs,
    /// The bad packets of the partition that get a spare from the start, with the spare's first
    /// sector.
    pub moved: BTreeMap<u64, u64>,
}

/// Tells whether `sectors` give back what is written to them.
fn is_sound(drive: Drive<'_>, sectors: Run) -> Result<bool> {
    let pattern = |sector: u64| {
        (!sector)
            .to_le_bytes()
            .repeat(SECTOR_SIZE / size_of::<u64>())
    };
    let written = sectors.clone().map(pattern).collect::<Vec<_>>().concat();
    let (first, mut read) = (Sector(sectors.start), vec![0; written.len()]);
    // Synchronize even after a failed write, or the drive would report the failure at the next
    // test.
    let steps = [drive.write(first, &written), drive.synchronize()];
    let result = (steps.into_iter().collect::<Result<(), _>>())
        .and_then(|()| drive.read_back(first, &mut read));
    match result {
        Ok(()) => Ok(read == written),
        Err(fault) if fault.kind == FaultKind::Medium => Ok(false),
        Err(fault) => Err(fault.into()),
    }
}

/// Writes and reads back the first `sectors` sectors, and returns those of the bad packets.
pub fn certify(
    drive: Drive<'_>,
    sectors: u64,
    packet: u64,
    progress: &dyn Fn(u64, u64),
) -> Result<Runs> {
    let mut bad = Runs::default();
    for first in (0..sectors).step_by(SWEEP as usize) {
        progress(first, sectors);
        let end = sectors.min(first + SWEEP);
        if !is_sound(drive, first..end)? {
            for first in (first..end).step_by(packet as usize) {
                let run = first..end.min(first + packet);
                if !is_sound(drive, run.clone())? {
                    bad.insert(run);
                }
            }
        }
    }
    Ok(bad)
}

impl Plan {
    /// The first sector of each spare packet.
    pub(super) fn spares(&self) -> impl Iterator<Item = u64> + '_ {
        let spare = |index| self.at.spares + u64::from(index) * u64::from(self.layout.packet);
        (0..self.layout.spares).map(spare)
    }

    /// Keeps the volume out of the `bad` packets.
    ///
    /// Bad packets in free space go into the Non-Allocatable Space. Those under files and
    /// structures get a spare, as do any that its entry has no room for.
    pub(super) fn avoid(&mut self, bad: Runs) -> Result<()> {
        let Some(first) = bad.iter().next() else {
            return Ok(());
        };
        ensure!(
            self.layout.tables != 0,
            "block {} is bad, and this kind of volume has no spares",
            first.start
        );
        let (partition, packet) = (self.at.partition.clone(), u64::from(self.layout.packet));
        let anchors = self.at.anchors.iter().copied();
        let fixed = self.at.descriptors().into_iter().chain(anchors);
        if let Some(sector) = fixed.into_iter().find(|&at| bad.touches(&(at..at + 1))) {
            bail!("block {sector} is bad, and UDF cannot move what belongs there");
        }

        let (free, room) = (self.free(), non_allocatable_room(&self.layout));
        let mut spares = self.spares().filter(|&at| !bad.touches(&(at..at + packet)));
        let mut defects = Defects::default();
        let sectors = bad.within(partition.clone());
        for first in sectors.flat_map(|run| run.step_by(packet as usize)) {
            let blocks = first - partition.start..first - partition.start + packet;
            let is_free = free.gaps(blocks.clone()).next().is_none();
            if is_free && defects.unusable.iter().count() < room {
                defects.unusable.insert(blocks);
            } else {
                let spare = spares.next().context("the disc has too many bad packets")?;
                defects.moved.insert(blocks.start, spare);
            }
        }
        drop(spares);
        self.defects = Defects { bad, ..defects };
        Ok(())
    }
}
