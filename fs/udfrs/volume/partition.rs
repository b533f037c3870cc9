// SPDX-License-Identifier: GPL-2.0

//! Partitions, and the way from one of their blocks to a sector.

use super::{limit, metadata::MetadataFiles, sequence::Descriptors, vat::Vat, Volume};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::access,
        error::{Error, ErrorKind, Result, ResultExt},
        partition::PartitionMap,
    },
    host::Lock,
    media::append::Appender,
};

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
    pub host: u16,
    /// The access type that its descriptor gives.
    pub(super) access: u32,
    /// Where the partition descriptor is.
    pub(super) descriptor: Sector,
    pub(super) remap: Remap,
}

/// One of the two copies that a metadata partition may have of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Replica {
    Main = 0,
    Mirror = 1,
}

/// An address names a block that its partition lacks.
pub const OUTSIDE: Error = Error::corrupt("block outside its partition");

impl Partition {
    /// What kind of partition this is.
    pub fn kind(&self) -> PartitionKind {
        self.kind
    }

    pub(super) fn is_remapped(&self) -> bool {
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
                        .load_sparing(
                            map,
                            partition.start..partition.start + partition.length.into(),
                        )
                        .at(self.layout.logical)?,
                    PartitionMap::Metadata(map) => {
                        let files = MetadataFiles::load(self, map, partition.host)?;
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

    pub(super) fn partition(&self, index: u16) -> Result<&Partition> {
        let partition = self.partitions().get(usize::from(index));
        partition.ok_or(Error::corrupt("no such partition"))
    }

    /// The sector of `address` before sparing, and how many blocks from there on lie in order.
    pub fn resolve(&self, address: BlockAddress) -> Result<(Sector, u64)> {
        self.resolve_replica(address, Replica::Main)
    }

    pub(super) fn resolve_replica(
        &self,
        address: BlockAddress,
        replica: Replica,
    ) -> Result<(Sector, u64)> {
        let partition = self.partition(address.partition).at(address)?;
        partition.resolve(address.block, replica).at(address)
    }

    /// Checks that `blocks` blocks from `address` on could be in their partition.
    pub(super) fn check_extent(&self, address: BlockAddress, blocks: u64) -> Result {
        let partition = self.partition(address.partition).at(address)?;
        let length = match partition.is_remapped() {
            true => u32::MAX,
            false => partition.length,
        };
        match u64::from(address.block) + blocks <= length.into() {
            true => Ok(()),
            false => Err(Error::corrupt("extent outside its partition").at(address)),
        }
    }

    /// The files behind the partition at `index`, if it is a metadata partition.
    pub(super) fn metadata(&self, index: u16) -> Option<&MetadataFiles> {
        match &self.partition(index).ok()?.remap {
            Remap::Metadata(files) => Some(files),
            _ => None,
        }
    }

    /// Tells whether the blocks of a partition have a second copy.
    pub(super) fn is_mirrored(&self, index: u16) -> bool {
        self.metadata(index)
            .is_some_and(MetadataFiles::is_duplicated)
    }

    pub(super) fn read_replica(&self, at: BlockAddress, replica: Replica, to: &mut [u8]) -> Result {
        self.medium.read(self.resolve_replica(at, replica)?.0, to)
    }

    /// Reads the block at `address` and decodes it. If either fails, tries the mirror.
    pub(super) fn read_descriptor<T>(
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
    pub(super) fn note_mirror_use(&self, address: BlockAddress) -> Result<bool> {
        let files = self.metadata(address.partition);
        let news = files.map_or(Ok(false), |files| files.condemn(address.block))?;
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
        host: index as u16,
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
    (partition.start, partition.length, partition.descriptor) = (start.into(), length, sector);
    partition.access = descriptor.access.get();
    partition.kind = match map {
        PartitionMap::Plain(_) => PartitionKind::Plain,
        PartitionMap::Sparable(_) => PartitionKind::Sparable,
        PartitionMap::Virtual(_) => PartitionKind::Virtual,
        PartitionMap::Metadata(_) => PartitionKind::Metadata,
        PartitionMap::Unknown => PartitionKind::Unusable,
    };
    if partition.is_remapped() {
        let is_host = |other: Result<PartitionMap<'_>>| {
            matches!(other, Ok(other @ (PartitionMap::Plain(_) | PartitionMap::Sparable(_)))
                if other.partition_number() == number)
        };
        let homeless = Error::new(ErrorKind::Io, "partition map without a physical partition");
        partition.host = descriptors
            .maps()?
            .position(is_host)
            .ok_or(homeless.at(sector))? as u16;
    }
    Ok(partition)
}
