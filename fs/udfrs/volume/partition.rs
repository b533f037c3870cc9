// SPDX-License-Identifier: GPL-2.0

//! Partitions, and the way from one of their blocks to a sector.

use super::{limit, metadata::MetadataFiles, sequence::Descriptors, vat_table::Vat, Volume};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{access, PartitionDescriptor},
        error::{Error, ErrorKind, Result, ResultExt},
        partition::PartitionMap,
        view,
    },
    host::Lock,
    media::append::Appender,
};
use core::ops::Range;

/// The kinds of partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartitionKind {
    /// Blocks lie in order on the medium.
    Plain,
    /// They do so apart from packets that were moved.
    Sparable,
    /// A VAT says where each block is.
    Virtual,
    /// The blocks are those of the metadata file.
    Metadata,
    /// The map is of an unknown kind, or has no descriptor.
    Unusable,
}

pub(super) enum Remap {
    None,
    Virtual(Lock<Vat>),
    Metadata(MetadataFiles),
}

/// A partition of a logical volume.
pub struct Partition {
    kind: PartitionKind,
    /// The first sector of the partition, or of the one that it lies in.
    pub start: Sector,
    /// The blocks from there on.
    pub length: u32,
    /// The plain or sparable partition that this one lies in, or is.
    pub physical: u16,
    /// The access type that its descriptor gives.
    pub(crate) access: u32,
    /// Where the partition descriptor is.
    pub(crate) descriptor: Sector,
    pub(super) remap: Remap,
}

/// One of the two copies that a metadata partition may have of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replica {
    Main = 0,
    Mirror = 1,
}

/// Blocks that lie in order in a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) address: BlockAddress,
    pub(crate) length: u64,
}

impl Run {
    pub(crate) fn block(address: BlockAddress) -> Self {
        Self { address, length: 1 }
    }

    pub(crate) fn blocks(&self) -> Range<u64> {
        let start = u64::from(self.address.block);
        start..start + self.length
    }
}

/// Is shown the blocks that something owns.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(Run) -> Result;

/// An address names a block that its partition lacks.
pub const OUTSIDE: Error = Error::corrupt("block outside its partition");

impl Partition {
    /// What kind of partition this is.
    pub fn kind(&self) -> PartitionKind {
        self.kind
    }

    /// Its sectors, or those of the partition that it lies in.
    pub(crate) fn sectors(&self) -> Range<Sector> {
        self.start..self.start + self.length.into()
    }

    pub(crate) fn is_remapped(&self) -> bool {
        matches!(self.kind, PartitionKind::Virtual | PartitionKind::Metadata)
    }

    /// The sector of `block`, and how many blocks from there on lie in order.
    fn resolve(&self, block: u32, replica: Replica) -> Result<(Sector, u64)> {
        let (block, run) = match &self.remap {
            Remap::None if self.is_remapped() => return Err(OUTSIDE),
            Remap::None => (block, u64::MAX),
            Remap::Virtual(vat) => vat.with(|vat| vat.resolve(block))?,
            Remap::Metadata(files) => files.resolve(block, replica)?,
        };
        match self.length.checked_sub(block) {
            None | Some(0) => Err(OUTSIDE),
            Some(left) => Ok((self.start + block.into(), run.min(left.into()))),
        }
    }
}

impl Volume {
    #[inline(never)]
    pub(super) fn load_partitions(&mut self, descriptors: &Descriptors) -> Result {
        for map in descriptors.maps()? {
            let partition = describe(map?, self.layout.partitions.len(), descriptors)?;
            self.layout.partitions.push(partition)?;
        }
        let unusable = |partition: &Partition| partition.kind == PartitionKind::Unusable;
        if self.partitions().iter().all(unusable) {
            return Err(Error::new(ErrorKind::Invalid, "no partition").at(self.layout.logical));
        }

        let has_tables = |one: &&Partition| {
            matches!(one.kind, PartitionKind::Sparable | PartitionKind::Metadata)
        };
        if self.partitions().iter().filter(has_tables).count() > limit::MAPS_WITH_TABLES {
            return Err(limit::past::MAPS_WITH_TABLES.at(self.layout.logical));
        }
        // Sparing lies beneath the metadata file, whatever the order of the maps.
        for kind in [PartitionKind::Sparable, PartitionKind::Metadata] {
            for (index, map) in descriptors.maps()?.enumerate() {
                let partition = &self.layout.partitions[index];
                match map? {
                    _ if partition.kind != kind => (),
                    PartitionMap::Sparable(map) => (self.medium)
                        .load_sparing(map, partition.sectors())
                        .at(self.layout.logical)?,
                    PartitionMap::Metadata(map) => {
                        let files = MetadataFiles::load(self, map, partition.physical)?;
                        if partition.access == access::PSEUDO_OVERWRITABLE {
                            self.medium.appender = Some(Appender::new()?);
                        }
                        self.layout.partitions[index].remap = Remap::Metadata(files);
                    }
                    _ => (),
                }
            }
        }
        Ok(())
    }

    pub(crate) fn partition(&self, index: u16) -> Result<&Partition> {
        let partition = self.partitions().get(usize::from(index));
        partition.ok_or(Error::corrupt("no such partition"))
    }

    pub(crate) fn partition_descriptor(&self, index: u16) -> Result<PartitionDescriptor> {
        let mut block = self.medium.new_block()?;
        self.medium
            .read(self.partition(index)?.descriptor, &mut block)?;
        view(&block, 0).copied()
    }

    /// The read-only one of two physical partitions, if the other is not read-only (UDF 2).
    pub(crate) fn read_only_half(&self) -> Option<u16> {
        let is_physical =
            |one: &&Partition| matches!(one.kind(), PartitionKind::Plain | PartitionKind::Sparable);
        let mut physical = self.partitions().iter().filter(is_physical);
        let (one, other, None) = (physical.next()?, physical.next()?, physical.next()) else {
            return None;
        };
        match [one, other].map(|half| half.access == access::READ_ONLY) {
            [true, false] => Some(one.physical),
            [false, true] => Some(other.physical),
            _ => None,
        }
    }

    pub(crate) fn is_read_only_half(&self, partition: u16) -> bool {
        self.read_only_half() == Some(partition)
    }

    /// The physical partition that the data of files is written to.
    pub(crate) fn data_partition(&self) -> u16 {
        let mut physical = self.partitions().iter().map(|partition| partition.physical);
        (physical.find(|&index| !self.is_read_only_half(index))).unwrap_or(0)
    }

    /// The index of the first metadata partition.
    pub(crate) fn metadata_partition(&self) -> Option<u16> {
        (0..self.partitions().len() as u16).find(|&index| self.metadata(index).is_some())
    }

    /// The sector of `address` before sparing, and how many blocks from there on lie in order.
    pub fn resolve(&self, address: BlockAddress) -> Result<(Sector, u64)> {
        self.resolve_replica(address, Replica::Main)
    }

    pub(crate) fn resolve_replica(
        &self,
        address: BlockAddress,
        replica: Replica,
    ) -> Result<(Sector, u64)> {
        let partition = self.partition(address.partition).at(address)?;
        partition.resolve(address.block, replica).at(address)
    }

    /// Checks that `blocks` blocks from `address` on could be in their partition.
    pub(crate) fn check_extent(&self, address: BlockAddress, blocks: u64) -> Result {
        let partition = self.partition(address.partition).at(address)?;
        let length = if partition.is_remapped() {
            u32::MAX
        } else {
            partition.length
        };
        if u64::from(address.block) + blocks <= length.into() {
            Ok(())
        } else {
            Err(Error::corrupt("extent outside its partition").at(address))
        }
    }

    /// The files behind the partition at `index`, if it is a metadata partition.
    pub(crate) fn metadata(&self, index: u16) -> Option<&MetadataFiles> {
        match &self.partition(index).ok()?.remap {
            Remap::Metadata(files) => Some(files),
            _ => None,
        }
    }

    /// Tells whether the blocks of a partition have a second copy.
    pub(crate) fn is_mirrored(&self, index: u16) -> bool {
        self.metadata(index)
            .is_some_and(MetadataFiles::is_duplicated)
    }

    pub(crate) fn read_replica(&self, at: BlockAddress, replica: Replica, to: &mut [u8]) -> Result {
        self.medium.read(self.resolve_replica(at, replica)?.0, to)
    }

    /// Reads the block at `address` and decodes it. If either fails, tries the mirror.
    pub(crate) fn read_descriptor<T>(
        &self,
        address: BlockAddress,
        mut decode: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let mut block = self.medium.new_block()?;
        let mut attempt = |replica: Replica| {
            self.read_replica(address, replica, &mut block)?;
            decode(&block).at(address)
        };
        match attempt(Replica::Main).or_damage()? {
            Err(damage) if self.is_mirrored(address.partition) => {
                let decoded = attempt(Replica::Mirror).or_damage()?.map_err(|_| damage)?;
                self.note_mirror_use(address)?;
                Ok(decoded)
            }
            result => result,
        }
    }

    /// Has `address` come from the mirror from now on, and be healed if the volume is written.
    ///
    /// Returns whether that is news.
    pub(crate) fn note_mirror_use(&self, address: BlockAddress) -> Result<bool> {
        let files = self.metadata(address.partition);
        let news = files.map_or(Ok(false), |files| files.mark_bad(address.block))?;
        if news {
            let damage = Error::corrupt("bad block in the metadata file, read from the mirror");
            self.medium.device.warn(&damage.at(address));
        }
        Ok(news)
    }

    /// The inode number of the entry that directories know as `address`. It is never 0.
    pub fn inode_number(&self, address: BlockAddress) -> u64 {
        const HALF: u64 = 1 << 31;
        let index = usize::from(address.partition);
        let all = self.partitions();
        let base = match all.get(index) {
            Some(own) if !own.is_remapped() && own.start.0 + u64::from(address.block) != 0 => {
                own.start.0
            }
            // Old `stat` callers take 32 bits, whose upper half is free on all but huge volumes.
            Some(_)
                if all.iter().position(Partition::is_remapped) == Some(index)
                    && all.iter().all(|p| p.start.0 + u64::from(p.length) <= HALF) =>
            {
                HALF
            }
            _ => (index as u64 + 1) << 33,
        };
        base + u64::from(address.block)
    }
}

/// Joins `map`, the one at `index`, with its descriptor.
fn describe(map: PartitionMap<'_>, index: usize, descriptors: &Descriptors) -> Result<Partition> {
    let mut partition = Partition {
        kind: PartitionKind::Unusable,
        start: Sector(0),
        length: 0,
        physical: index as u16,
        access: access::READ_ONLY,
        descriptor: Sector(0),
        remap: Remap::None,
    };
    let number = map.partition_number();
    let Some((sector, descriptor)) = number.and_then(|number| descriptors.partition(number)) else {
        return Ok(partition);
    };
    let (start, length) = (descriptor.start.get(), descriptor.length.get());
    if start.checked_add(length).is_none() {
        return Err(Error::corrupt("partition reaches past the last possible block").at(sector));
    }
    partition.start = start.into();
    partition.length = length;
    partition.descriptor = sector;
    partition.access = descriptor.access.get();
    partition.kind = match map {
        PartitionMap::Plain(_) => PartitionKind::Plain,
        PartitionMap::Sparable(_) => PartitionKind::Sparable,
        PartitionMap::Virtual(_) => PartitionKind::Virtual,
        PartitionMap::Metadata(_) => PartitionKind::Metadata,
        PartitionMap::Unknown => PartitionKind::Unusable,
    };
    if partition.is_remapped() {
        let is_physical = |other: Result<PartitionMap<'_>>| {
            matches!(other, Ok(other @ (PartitionMap::Plain(_) | PartitionMap::Sparable(_)))
                if other.partition_number() == number)
        };
        let missing = Error::new(ErrorKind::Io, "partition map without a physical partition");
        partition.physical = descriptors
            .maps()?
            .position(is_physical)
            .ok_or(missing.at(sector))? as u16;
    }
    Ok(partition)
}
