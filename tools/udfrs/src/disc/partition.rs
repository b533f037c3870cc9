// SPDX-License-Identifier: GPL-2.0

//! Partitions, and the way from one of their blocks to a sector.

use super::{metadata::Metadata, sparing::Sparing, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    runs::{address_of, run_at, Run, Runs},
};
use udfrs_core::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{access, PartitionDescriptor},
        error::{Error, Result, ResultExt},
        partition::{PartitionMap, NO_BLOCK},
        revision::UDF_2_50,
        tag::id,
        FromZeros,
    },
    volume::{limit, partition::OUTSIDE},
};

/// How the blocks of a partition are found.
pub enum Mapping {
    /// They lie in order.
    Plain,
    /// They lie in order, except for packets that were moved to a spare.
    Sparable(Sparing),
    /// A VAT gives the block of the host partition for each.
    Virtual(Vec<u32>),
    /// They are those of the metadata file.
    Metadata(Box<Metadata>),
    /// They cannot be found.
    Unusable,
}

/// A partition of a logical volume.
pub struct Partition {
    /// How its blocks are found.
    pub mapping: Mapping,
    /// Its partition descriptor. A virtual or metadata partition shares that of its host.
    pub descriptor: PartitionDescriptor,
    /// The blocks in it.
    pub length: u32,
    /// The plain or sparable partition that it lies in, or is.
    pub host: u16,
}

impl Partition {
    /// Tells whether its access type lets blocks be written again.
    pub fn is_overwritable(&self) -> bool {
        matches!(self.access(), access::REWRITABLE | access::OVERWRITABLE)
    }

    /// The sectors of the partition, or of its host.
    pub fn sectors(&self) -> Run {
        let start = u64::from(self.descriptor.start.get());
        start..start + u64::from(self.descriptor.length.get())
    }

    /// One of [`access`].
    pub fn access(&self) -> u32 {
        self.descriptor.access.get()
    }

    /// Tells whether the partition has sectors of its own.
    pub fn is_physical(&self) -> bool {
        matches!(self.mapping, Mapping::Plain | Mapping::Sparable(_))
    }

    /// The sparing tables of a sparable partition.
    pub fn sparing(&self) -> Option<&Sparing> {
        match &self.mapping {
            Mapping::Sparable(sparing) => Some(sparing),
            _ => None,
        }
    }

    /// The files of a metadata partition.
    pub fn metadata(&self) -> Option<&Metadata> {
        match &self.mapping {
            Mapping::Metadata(metadata) => Some(metadata),
            _ => None,
        }
    }
}

impl Disc<'_> {
    pub(crate) fn load_partitions(&mut self, findings: &mut Findings) -> Result {
        let Some(logical) = self.descriptor(id::LOGICAL_VOLUME).cloned() else {
            return Ok(());
        };
        let maps = PartitionMap::all(&logical.block)?.take(limit::PARTITIONS);
        let maps: Vec<PartitionMap<'_>> = maps.collect::<Result<_>>().at(logical.sector)?;
        let is_physical = |map: &PartitionMap<'_>| {
            matches!(map, PartitionMap::Plain(_) | PartitionMap::Sparable(_))
        };
        for (index, map) in maps.iter().enumerate() {
            let number = map.partition_number();
            let is_host =
                |other: &PartitionMap<'_>| is_physical(other) && other.partition_number() == number;
            let descriptor = number.and_then(|number| self.partition_descriptor(number));
            let mut partition = Partition {
                mapping: Mapping::Unusable,
                descriptor: PartitionDescriptor::new_zeroed(),
                length: 0,
                host: index as u16,
            };
            if let (Some(found), Some(host)) = (descriptor, maps.iter().position(is_host)) {
                partition.descriptor = found.get();
                partition.host = host as u16;
                if host == index {
                    partition.length = partition.descriptor.length.get();
                    partition.mapping = match map {
                        PartitionMap::Sparable(map) => {
                            Mapping::Sparable(self.load_sparing(map, &partition, findings)?)
                        }
                        _ => Mapping::Plain,
                    };
                    self.check_partition(&partition, found.sector, findings);
                }
            }
            self.partitions.push(partition);
        }

        for (index, map) in maps.iter().enumerate() {
            let host = self.partitions[index].host;
            match map {
                _ if !self.partitions[usize::from(host)].is_physical() => (),
                PartitionMap::Virtual(_) => self.load_vat(index, findings)?,
                PartitionMap::Metadata(map) => self.load_metadata(index, map, findings)?,
                _ => (),
            }
            let unusable = matches!(self.partitions[index].mapping, Mapping::Unusable);
            findings.add_if(unusable, Problem::PartitionUnusable, logical.sector, "");
        }

        let has_metadata = self.partitions.iter().any(|p| p.metadata().is_some());
        let needs_metadata = self.revision() >= UDF_2_50
            && matches!(&*self.partitions, [only] if !matches!(only.access(), access::WRITE_ONCE | access::REWRITABLE));
        for (broken, detail) in [
            (needs_metadata, "this revision needs a metadata partition"),
            (
                has_metadata && self.revision() < UDF_2_50,
                "a metadata partition before UDF 2.50",
            ),
        ] {
            findings.add_if(broken, Problem::PartitionForm, logical.sector, detail);
        }
        Ok(())
    }

    fn check_partition(&self, partition: &Partition, place: Sector, findings: &mut Findings) {
        let sectors = partition.sectors();
        // A sequential disc declares all the room that it may come to use.
        if sectors.end > self.sectors()
            && matches!(
                partition.access(),
                access::READ_ONLY | access::REWRITABLE | access::OVERWRITABLE
            )
        {
            let detail = format!(
                "it needs {} blocks, and there are {}",
                sectors.end,
                self.sectors()
            );
            findings.add(Finding::new(Problem::DeviceTooSmall, place, detail));
        }
        let overlaps = |extent| {
            let other = self.sectors_of(extent);
            other.start < sectors.end && sectors.start < other.end
        };
        let outside = [
            self.anchor.main,
            self.anchor.reserve,
            self.logical.integrity,
        ];
        let contents = crate::record::partition_contents(self.revision());
        for (broken, detail) in [
            (
                partition.access() > access::OVERWRITABLE,
                "unknown access type",
            ),
            (
                !partition.descriptor.contents.is(contents),
                "its contents are not the revision's",
            ),
            (
                // A partition that starts in an earlier session always contains the descriptors of
                // later ones.
                partition.sectors().start >= self.session.0 && outside.iter().any(overlaps),
                "it contains volume descriptors",
            ),
        ] {
            findings.add_if(broken, Problem::PartitionForm, place, detail);
        }
    }

    /// Tells whether the volume's sectors can be written again.
    pub fn is_overwritable(&self) -> bool {
        let mut others = self.partitions.iter().filter(|p| !p.is_overwritable());
        self.vat.is_none()
            && self.partitions.iter().any(Partition::is_overwritable)
            && others.all(|p| p.access() == access::READ_ONLY)
    }

    /// Tells whether the volume was made in one go, never to be changed.
    pub fn is_mastered(&self) -> bool {
        self.partitions
            .iter()
            .all(|p| p.access() == access::READ_ONLY)
    }

    /// The partition with this index.
    pub fn partition(&self, index: u16) -> Result<&Partition> {
        let partition = self.partitions.get(usize::from(index));
        partition.ok_or(Error::corrupt("no such partition"))
    }

    /// All the blocks of the partition with this index.
    pub fn blocks_of(&self, partition: u16) -> Run {
        let length = self.partition(partition).map_or(0, |found| found.length);
        run_at(
            BlockAddress {
                partition,
                block: 0,
            },
            length.into(),
        )
    }

    /// The part of `run` that the medium is large enough for, whatever its partition claims.
    pub fn on_medium(&self, run: Run) -> Run {
        let block = u64::from(address_of(run.start).block);
        run.start..(run.end).min(run.start + self.sectors().saturating_sub(block))
    }

    /// Tells whether `blocks` blocks from `address` on lie in their partition.
    pub fn contains(&self, address: BlockAddress, blocks: u64) -> bool {
        // The mirror may have blocks that the metadata file has lost.
        let partition = self.partition(address.partition);
        let end = |own: &Partition| own.length.max(own.metadata().map_or(0, Metadata::end));
        u64::from(address.block) + blocks <= partition.map_or(0, end).into()
    }

    /// The block of a physical partition that holds `address`. Replica 1 is the mirror.
    pub fn physical(&self, address: BlockAddress, replica: usize) -> Result<BlockAddress> {
        let partition = self.partition(address.partition).at(address)?;
        let block = match &partition.mapping {
            _ if !self.contains(address, 1) => return Err(OUTSIDE.at(address)),
            Mapping::Virtual(table) => table.get(address.block as usize).copied(),
            Mapping::Metadata(metadata) => (metadata.resolve(address.block, replica))
                .or_else(|| metadata.resolve(address.block, 1 - replica)),
            _ => Some(address.block),
        };
        let block = block.filter(|&block| block != NO_BLOCK);
        Ok(BlockAddress {
            partition: partition.host,
            block: block.ok_or(Error::corrupt("unmapped block").at(address))?,
        })
    }

    /// The sector that holds `address`, after sparing.
    pub fn sector(&self, address: BlockAddress, replica: usize) -> Result<Sector> {
        let physical = self.physical(address, replica)?;
        let host = self.partition(physical.partition)?;
        if physical.block >= host.length {
            return Err(OUTSIDE.at(address));
        }
        let moved = host.sparing().and_then(|s| s.relocate(physical.block));
        Ok(moved.unwrap_or(Sector(host.sectors().start) + physical.block.into()))
    }

    /// Reads one copy of the block at `address`.
    pub fn read_replica(&self, address: BlockAddress, replica: usize) -> Result<Vec<u8>> {
        self.read_sectors(self.sector(address, replica)?, 1)
    }

    /// Reads the block at `address`, from the copy that is known to be good.
    pub fn read(&self, address: BlockAddress) -> Result<Vec<u8>> {
        self.read_replica(address, self.good_replica(address))
    }

    /// The copy of the block at `address` that is known to be good.
    pub fn good_replica(&self, address: BlockAddress) -> usize {
        self.from_mirror.borrow().contains(&address).into()
    }

    /// The sectors that reading the files takes: those of `in_files`, and of the structures in
    /// partitions that lead to them.
    pub fn needed_sectors(&self, in_files: &Runs) -> Runs {
        let metadata = self.partitions.iter().filter_map(Partition::metadata);
        let files = metadata.flat_map(|metadata| metadata.files.iter().flatten());
        let own = files.flat_map(|file| file.chain.iter().copied().chain([file.location]));
        let own = own.chain(self.file_set.map(|(address, _)| address));
        self.sectors_holding(in_files.iter().chain(own.map(|block| run_at(block, 1))))
    }

    /// The sectors that hold the good copies of `blocks`.
    pub fn sectors_holding(&self, blocks: impl Iterator<Item = Run>) -> Runs {
        let mut sectors = Runs::default();
        for run in blocks.map(|run| self.on_medium(run)) {
            let first = address_of(run.start);
            let Ok(partition) = self.partition(first.partition) else {
                continue;
            };
            // Each aligned group of `step` blocks lies in consecutive sectors.
            let step = match &partition.mapping {
                Mapping::Plain => 1 << u32::BITS,
                Mapping::Sparable(sparing) => sparing.map.packet_length.get().into(),
                _ => 1,
            };
            let mut at = run.start;
            while at < run.end {
                let (address, end) = (address_of(at), (at + 1).next_multiple_of(step).min(run.end));
                let start = self.sector(address, self.good_replica(address));
                sectors.extend(start.map(|start| start.0..start.0 + (end - at)));
                at = end;
            }
        }
        sectors
    }

    /// Tells whether the blocks of a partition have a second copy.
    pub fn is_mirrored(&self, partition: u16) -> bool {
        let metadata = self.partition(partition).ok().and_then(Partition::metadata);
        metadata.is_some_and(|metadata| metadata.pieces[0] != metadata.pieces[1])
    }

    /// Reads and decodes the block at `address`. If either fails, tries the mirror.
    pub fn decode<T>(
        &self,
        address: BlockAddress,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let attempt = |replica: usize| decode(&self.read_replica(address, replica)?).at(address);
        match attempt(0) {
            Err(damage) if self.is_mirrored(address.partition) => {
                let decoded = attempt(1).map_err(|_| damage)?;
                self.from_mirror.borrow_mut().insert(address);
                Ok(decoded)
            }
            result => result,
        }
    }
}
