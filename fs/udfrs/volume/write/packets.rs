// SPDX-License-Identifier: GPL-2.0

//! What packets and sparing, which the medium does, need to know of the volume.

use super::{
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{ANCHOR_DISTANCE, RECOGNITION_SIZE, RECOGNITION_START},
        error::{Result, ResultExt},
        partition::{PartitionMap, SparableMap},
        put,
        tag::{id, Tag},
        view, IntoBytes, U32,
    },
    host::Vec,
    volume::{partition::PartitionKind, space::Run, Volume},
};
use core::ops::Range;

/// The descriptors in the shortest recognition sequence.
const RECOGNITION_DESCRIPTORS: u64 = 3;

impl Volume {
    /// The sectors of the anchors, the descriptor sequences and the integrity descriptor.
    ///
    /// An anchor is looked for only in the places that are `wanted`.
    pub(super) fn descriptor_sectors(
        &self,
        wanted: impl Fn(Sector) -> bool,
    ) -> Result<Vec<Range<Sector>>> {
        let (layout, mut sectors) = (&self.layout, Vec::new());
        for &extent in layout.sequences.iter().flatten() {
            let first = Sector::from(extent.location.get());
            sectors.push(first..first + self.sectors_of(extent).size_hint().0 as u64)?;
        }
        if let Some(integrity) = &layout.integrity {
            sectors.push(integrity.sector..integrity.sector + 1)?;
        }
        let last = layout.last_sector;
        let mut block = self.medium.new_block()?;
        let ends = [last, Sector(last.0.saturating_sub(ANCHOR_DISTANCE))];
        for place in ends.into_iter().chain([layout.session + ANCHOR_DISTANCE]) {
            if wanted(place) && self.read_anchor(place, &mut block)?.is_some() {
                sectors.push(place..place + 1)?;
            }
        }
        Ok(sectors)
    }

    /// Has `commit` take the sparing tables that cannot be written out of the partition maps, as
    /// other systems believe the first copy that they can read.
    pub(super) fn retire_worn_tables(&self, commit: &mut Commit) -> Result {
        let worn = self.medium.worn_tables()?;
        let sequences = (self.layout.sequences.iter().flatten()).filter(|_| !worn.is_empty());
        // One sequence stays whole while the other is written.
        for (&extent, stage) in sequences.zip([Stage::Name, Stage::Describe]) {
            let walked = self.walk_sequence(extent, &mut |id, sector, block| match id {
                id::LOGICAL_VOLUME => commit.put_sector(stage, sector, unlist(block, &worn)?),
                _ => Ok(()),
            });
            if let Err(damage) = walked.or_damage()? {
                self.medium.device.warn(&damage);
            }
        }
        self.medium.forget_tables(&worn);
        Ok(())
    }
}

/// Returns the logical volume descriptor in `old`, without the sparing tables at `worn`.
fn unlist(old: &[u8], worn: &[Sector]) -> Result<Vec<u8>> {
    let mut new = Vec::copy_of(old)?;
    for map in PartitionMap::all(old)? {
        let PartitionMap::Sparable(listed) = map? else {
            continue;
        };
        let offset = listed.as_bytes().as_ptr().addr() - old.as_ptr().addr();
        let mut map: SparableMap = *view(old, offset)?;
        (map.tables, map.table_count) = ([U32::ZERO; 4], 0);
        let tables = listed.tables.iter().take(listed.table_count.into());
        let kept = tables.filter(|table| !worn.contains(&table.get().into()));
        for (place, &table) in map.tables.iter_mut().zip(kept) {
            *place = table;
            map.table_count += 1;
        }
        put(&mut new, offset, &map)?;
    }
    Tag::reseal(&mut new).map(|()| new)
}

impl Writer<'_> {
    /// Has the medium written in packets, if it has any.
    pub(super) fn start_packets(&mut self) -> Result {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let mut taken = Vec::new();
        if medium.spares().is_some() {
            taken = volume.descriptor_sectors(|_| true)?;
            let size = medium.block_size;
            let step = RECOGNITION_SIZE.max(size.get().into());
            let recognition = size.blocks(RECOGNITION_START + RECOGNITION_DESCRIPTORS * step);
            taken.push(Sector(0)..volume.session() + recognition)?;
            for other in (volume.partitions().iter()).filter(|p| p.kind() == PartitionKind::Plain) {
                taken.push(other.start..other.start + other.length.into())?;
            }
            for run in self.descriptors()?.iter() {
                let (sector, together) = volume.resolve(run.address)?;
                taken.push(sector..sector + run.length.min(together))?;
            }
        }
        medium.start_packets(&taken)?;
        medium.set_verify(self.ledger.policy.verify);
        Ok(())
    }

    /// Moves the packet that holds `sector` to a spare, unless it is in one, and returns where the
    /// sector then is. A packet that cannot be read is moved only if it is wholly free.
    pub fn spare(&mut self, sector: Sector) -> Result<Sector> {
        let (volume, space) = (self.volume, &mut self.ledger.space);
        let partition = volume.partition(space.partition)?;
        let packet = volume.medium.grid().map(|grid| grid.packet(sector));
        let end = partition.start + partition.length.into();
        let inside = |packet: &Range<Sector>| partition.start <= packet.start && packet.end <= end;
        if let Some(packet) = packet.filter(|packet| packet.contains(&sector) && inside(packet)) {
            let run = Run {
                address: BlockAddress {
                    partition: space.partition,
                    block: (packet.start.0 - partition.start.0) as u32,
                },
                length: packet.end.0 - packet.start.0,
            };
            if space.is_all_free(volume, run)? {
                volume.medium.mark_empty(packet);
            }
        }
        volume.medium.spare(sector)
    }
}
