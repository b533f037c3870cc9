// SPDX-License-Identifier: GPL-2.0

//! The blocks of the volume's own structures, which neither files nor spared packets may have.

use super::Writer;
use crate::{
    alloc::BlockSet,
    format::{
        address::{BlockAddress, Sector},
        descriptor::{RECOGNITION_SIZE, RECOGNITION_START},
        error::{Error, Result},
    },
    host::Vec,
    media::UNREADABLE,
    namei::non_allocatable_blocks,
    volume::{partition::PartitionKind, Run, Volume},
};
use core::ops::Range;

/// The descriptors in the shortest recognition sequence.
const RECOGNITION_DESCRIPTORS: u64 = 3;

impl Writer {
    /// Lists the blocks of the descriptors that belong in a partition, but to no file.
    fn descriptors(&mut self, volume: &Volume) -> Result<Vec<Run>> {
        let mut runs = Vec::copy_of(&volume.file_set().blocks)?;
        let mut add = |run| Ok(runs.push(run)?);
        self.allocator.data_space().own_blocks(&mut add)?;
        if let Some(metadata) = &mut self.metadata {
            metadata.own_blocks(volume, &mut add)?;
        }
        Ok(runs)
    }

    /// The part of `sectors` that lies in the partition of file data, if any does.
    fn run_of(&self, volume: &Volume, sectors: &Range<Sector>) -> Result<Option<Run>> {
        let partition = self.allocator.data_partition();
        let inside = volume.partition(partition)?.sectors();
        let block = |at: Sector| at.clamp(inside.start, inside.end).0 - inside.start.0;
        let (start, end) = (block(sectors.start), block(sectors.end));
        Ok((start < end).then(|| Run {
            address: BlockAddress {
                partition,
                block: start as u32,
            },
            length: end - start,
        }))
    }

    /// Lists the blocks of the partitions that hold the volume's own structures.
    pub(crate) fn structures(&mut self, volume: &Volume) -> Result<Vec<Run>> {
        let mut runs = self.descriptors(volume)?;
        // Volume descriptors belong outside the partition, but not every formatter has kept to that.
        // Spares and sparing tables may lie anywhere.
        let inside = volume.partition(self.allocator.data_partition())?.sectors();
        let descriptors = volume.descriptor_sectors(|place| inside.contains(&place))?;
        for sectors in descriptors.iter().chain(&*volume.medium.sparing_areas()?) {
            if let Some(run) = self.run_of(volume, sectors)? {
                runs.push(run)?;
            }
        }
        Ok(runs)
    }

    /// Fails if a file owns a block of those structures, which recovery would write over.
    ///
    /// `unowned` has the blocks of the physical partition that the tree does not own.
    pub(crate) fn check_structures(&mut self, volume: &Volume, unowned: &mut BlockSet) -> Result {
        let partition = volume.data_partition();
        // The Non-Allocatable Space is meant to cover spares and sparing tables.
        let assign_bad_blocks = |unowned: &mut BlockSet, member| {
            non_allocatable_blocks(volume, &mut |run| {
                if run.address.partition == partition {
                    unowned.assign(run.blocks(), member)?;
                }
                Ok(())
            })
        };
        assign_bad_blocks(unowned, true)?;
        for run in self.structures(volume)?.iter() {
            if run.address.partition == partition && unowned.first(run.blocks(), false).is_some() {
                let cause = "a file owns the place of one of the volume's structures";
                return Err(Error::corrupt(cause).at(run.address));
            }
        }
        assign_bad_blocks(unowned, false)
    }

    /// Makes sure that a wrong record of free space cannot give away the volume's structures,
    /// or blocks that are known to be bad.
    pub(crate) fn protect_structures(&mut self, volume: &Volume) -> Result {
        let mut runs = self.structures(volume)?;
        runs.push(Run::block(volume.root()))?;
        non_allocatable_blocks(volume, &mut |run| Ok(runs.push(run)?))?;
        for &run in runs.iter() {
            let partition = run.address.partition;
            if !volume.is_read_only_half(partition) {
                self.allocator.space(partition).mark(volume, run, false)?;
            }
        }
        Ok(())
    }

    /// Has the medium written in packets, if it has any, and tells it where no spare may lie.
    pub(crate) fn start_packets(&mut self, volume: &Volume) -> Result {
        let medium = &volume.medium;
        let mut taken = Vec::new();
        if medium.spares().is_some() {
            taken = volume.descriptor_sectors(|_| true)?;
            let size = medium.block_size;
            let step = RECOGNITION_SIZE.max(size.get().into());
            let recognition = size.blocks(RECOGNITION_START + RECOGNITION_DESCRIPTORS * step);
            taken.push(Sector(0)..volume.session() + recognition)?;
            for other in volume.partitions() {
                if other.kind() == PartitionKind::Plain {
                    taken.push(other.sectors())?;
                }
            }
            for run in self.descriptors(volume)?.iter() {
                let (sector, together) = volume.resolve(run.address)?;
                taken.push(sector..sector + run.length.min(together))?;
            }
        }
        medium.start_packets(&taken)?;
        medium.set_verify(self.policy.verify);
        Ok(())
    }

    /// Fails if the packet of the LVID or of a record of free space cannot be rewritten, as then no
    /// commit could be written.
    pub(crate) fn check_own_packets(&mut self, volume: &Volume) -> Result {
        if let Some(sector) = volume.lvid_sector() {
            volume.medium.check_packet(sector)?;
        }
        let space = self.allocator.data_space();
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
        match &mut self.metadata {
            Some(metadata) => metadata.rewritten_blocks(volume, &mut check_ends),
            None => Ok(()),
        }
    }

    /// Moves the packet that holds `sector` to a spare, unless it is in one, and returns where the
    /// sector then is. A packet that cannot be read is moved only if it is wholly free.
    pub(crate) fn spare(&mut self, volume: &Volume, sector: Sector) -> Result<Sector> {
        let packet = volume.medium.grid().map(|grid| grid.packet(sector));
        if let Some(packet) = packet.filter(|packet| packet.contains(&sector)) {
            let is_whole = |run: &Run| run.length == packet.end.0 - packet.start.0;
            if let Some(run) = self.run_of(volume, &packet)?.filter(is_whole) {
                if self
                    .allocator
                    .space(run.address.partition)
                    .is_all_free(volume, run)?
                {
                    volume.medium.mark_empty(packet);
                }
            }
        }
        volume.medium.spare(sector)
    }
}
