// SPDX-License-Identifier: GPL-2.0

//! The descriptors of a new volume that lie outside its partition.

use super::{
    geometry::{INTEGRITY, MAIN},
    layout::{Mirror, Space},
    output::Output,
    placement::file_set_blocks,
    Plan,
};
use crate::{
    disc::{integrity::INTEGRITY_BYTES, metadata::LEAST_UNIT, sequence::SEQUENCE_SECTORS},
    record::{self, Figures},
    runs::Run,
};
use anyhow::Result;
use udfrs_core::format::{
    address::Sector,
    descriptor::{
        access, LogicalVolume, PartitionDescriptor, PartitionHeader, PrimaryVolume, Sequenced,
        VolumeInformation, RECOGNITION_START,
    },
    extent::{ExtentAd, LongAd, ShortAd},
    ident::{known, EntityId},
    integrity::{Integrity, IntegrityUse},
    partition::{
        MapHeader, MetadataMap, PlainMap, SparableMap, SparingEntry, SparingTable, NO_BLOCK,
    },
    tag::id,
    view_mut, FromZeros, IntoBytes,
};

/// The bytes in a partition map that UDF defines.
const MAP_SIZE: usize = size_of::<SparableMap>();

impl Plan {
    fn extent(&self, first: u64, sectors: u64) -> ExtentAd {
        ExtentAd::new(Sector(first), sectors, self.layout.size)
    }

    pub(super) fn length(&self) -> u32 {
        (self.at.partition.end - self.at.partition.start) as u32
    }

    fn primary(&self) -> PrimaryVolume {
        PrimaryVolume {
            identifier: self.names.volume,
            volume_number: 1.into(),
            maximum_volume_number: 1.into(),
            interchange_level: 2.into(),
            maximum_interchange_level: 3.into(),
            charset_list: 1.into(),
            maximum_charset_list: 1.into(),
            set_identifier: self.names.volume_set,
            descriptor_charset: record::charset(),
            explanatory_charset: record::charset(),
            application: EntityId::new("*Linux mkfs.udfrs", [0; 8]),
            recorded: self.stamp(),
            implementation: EntityId::UDFRS,
            flags: 1.into(),
            ..PrimaryVolume::new_zeroed()
        }
    }

    fn information(&self) -> VolumeInformation {
        VolumeInformation {
            identifier: EntityId::defined(known::VOLUME_INFORMATION, self.layout.revision),
            charset: record::charset(),
            label: self.names.label,
            information: self.names.information,
            implementation: EntityId::UDFRS,
            ..VolumeInformation::new_zeroed()
        }
    }

    fn partition(&self) -> PartitionDescriptor {
        let place = |run: &Run, kind: Space| match kind {
            _ if run.is_empty() || self.layout.space != Some(kind) => ShortAd::new_zeroed(),
            Space::Bitmap => ShortAd {
                length: (record::bitmap_bytes(self.length()) as u32)
                    .next_multiple_of(self.layout.size.get())
                    .into(),
                block: (run.start as u32).into(),
            },
            Space::Table => ShortAd {
                length: self.layout.size.get().into(),
                block: (run.start as u32).into(),
            },
        };
        PartitionDescriptor {
            flags: 1.into(),
            contents: EntityId::new(record::partition_contents(self.layout.revision), [0; 8]),
            header: PartitionHeader {
                unallocated_table: place(&self.at.unallocated, Space::Table),
                unallocated_bitmap: place(&self.at.unallocated, Space::Bitmap),
                freed_table: place(&self.at.freed, Space::Table),
                freed_bitmap: place(&self.at.freed, Space::Bitmap),
                ..PartitionHeader::new_zeroed()
            },
            access: self.layout.access.into(),
            start: (self.at.partition.start as u32).into(),
            length: self.length().into(),
            implementation: EntityId::UDFRS,
            ..PartitionDescriptor::new_zeroed()
        }
    }

    fn sparing_table(&self) -> Vec<u8> {
        let head = SparingTable {
            identifier: EntityId::defined(known::SPARING_TABLE, self.layout.revision),
            entries: (self.layout.spares as u16).into(),
            ..SparingTable::new_zeroed()
        };
        let spare = |first: u64| {
            let is_bad = self.defects.bad.touches(&(first..first + 1));
            let original = match self.defects.moved.iter().find(|(_, &to)| to == first) {
                Some((&block, _)) => block as u32,
                None if is_bad => SparingEntry::BAD,
                None => NO_BLOCK,
            };
            SparingEntry {
                original: original.into(),
                mapped: (first as u32).into(),
            }
        };
        let mut entries: Vec<SparingEntry> = self.spares().map(spare).collect();
        entries.sort_by_key(|entry| entry.original.get());
        [head.as_bytes(), entries.as_bytes()].concat()
    }

    fn maps(&self) -> Vec<Vec<u8>> {
        let (layout, at) = (&self.layout, &self.at);
        let header = |name: &str| MapHeader {
            kind: 2,
            length: MAP_SIZE as u8,
            identifier: EntityId::defined(name, layout.revision),
            volume_number: 1.into(),
            ..MapHeader::new_zeroed()
        };
        let plain = PlainMap {
            kind: 1,
            length: size_of::<PlainMap>() as u8,
            volume_number: 1.into(),
            partition_number: 0.into(),
        };
        let sparable = SparableMap {
            header: header(known::SPARABLE_PARTITION),
            packet_length: (layout.packet as u16).into(),
            table_count: layout.tables,
            reserved: 0,
            table_size: (self.sparing_table().len() as u32).into(),
            tables: std::array::from_fn(|index| {
                at.tables.get(index).map_or(0, |&at| at as u32).into()
            }),
        };
        let mut maps = vec![if layout.tables == 0 {
            plain.as_bytes()
        } else {
            sparable.as_bytes()
        }
        .to_vec()];
        if layout.vat {
            let mut map = header(known::VIRTUAL_PARTITION).as_bytes().to_vec();
            map.resize(MAP_SIZE, 0);
            maps.push(map);
        }
        if let Some(mirror) = layout.metadata {
            let [file, copy, bitmap] = at.metadata_entries.map(|block| block as u32);
            let map = MetadataMap {
                header: header(known::METADATA_PARTITION),
                file: file.into(),
                mirror: copy.into(),
                bitmap: layout.space.map_or(NO_BLOCK, |_| bitmap).into(),
                allocation_unit: LEAST_UNIT.into(),
                alignment_unit: (layout.packet as u16).into(),
                flags: if mirror == Mirror::Duplicate {
                    MetadataMap::DUPLICATE
                } else {
                    0
                },
                reserved: [0; 5],
            };
            maps.push(map.as_bytes().to_vec());
        }
        maps
    }

    fn logical(&self) -> Vec<u8> {
        let (size, maps) = (self.layout.size, self.maps());
        let table = maps.concat();
        let head = LogicalVolume {
            charset: record::charset(),
            label: self.names.label,
            block_size: size.get().into(),
            domain: self.domain(),
            file_set: LongAd::new(
                self.home(0),
                size.bytes(file_set_blocks(&self.layout)) as u32,
            ),
            maps_length: (table.len() as u32).into(),
            map_count: (maps.len() as u32).into(),
            implementation: EntityId::UDFRS,
            integrity: self.extent(INTEGRITY, size.blocks(INTEGRITY_BYTES.into())),
            ..LogicalVolume::new_zeroed()
        };
        [head.as_bytes(), &table].concat()
    }

    fn figures(&self) -> Figures {
        let free = |blocks: u64| match self.layout.access {
            access::READ_ONLY => 0,
            access::PSEUDO_OVERWRITABLE => Integrity::UNKNOWN,
            _ => blocks as u32,
        };
        let mut partitions = vec![(free(self.free_blocks()), self.length())];
        let home = self.at.home.end - self.at.home.start;
        if self.layout.metadata.is_some() {
            let unused = home - self.demand.home + self.gaps.count();
            partitions.push((free(unused), home as u32));
        }
        if self.layout.vat {
            partitions.push((Integrity::UNKNOWN, Integrity::UNKNOWN));
        }
        Figures {
            now: self.stamp(),
            state: if self.layout.vat {
                Integrity::OPEN
            } else {
                Integrity::CLOSED
            },
            next_id: self.tree.next_id,
            partitions,
            usage: IntegrityUse {
                implementation: EntityId::UDFRS,
                summary: self.summary(),
            },
        }
    }

    pub(super) fn write_descriptors(&self, out: &mut Output<'_>) -> Result<()> {
        let (size, sealer) = (self.layout.size, self.sealer());
        let no_extents = [0; size_of::<Sequenced>() + size_of::<u32>()];
        let mut blocks = Vec::new();
        for (id, mut bytes) in [
            (id::PRIMARY_VOLUME, self.primary().as_bytes().to_vec()),
            (id::LOGICAL_VOLUME, self.logical()),
            (id::PARTITION, self.partition().as_bytes().to_vec()),
            (id::UNALLOCATED_SPACE, no_extents.to_vec()),
            (
                id::IMPLEMENTATION_USE,
                self.information().as_bytes().to_vec(),
            ),
        ] {
            view_mut::<Sequenced>(&mut bytes, 0)?.sequence_number =
                (blocks.len() as u32 + 1).into();
            blocks.push(record::sealed(&bytes, id, 0, size, sealer)?);
        }
        for first in [MAIN, self.at.reserve] {
            let descriptors = blocks.iter().map(Vec::as_slice);
            let bytes =
                record::sequence(descriptors, first..first + SEQUENCE_SECTORS, size, sealer)?;
            out.put(first, &bytes)?;
        }
        let bytes = self.figures().encode(INTEGRITY as u32, size, sealer)?;
        out.put(INTEGRITY, &bytes)?;
        let bytes = record::terminator(INTEGRITY as u32 + 1, size, sealer)?;
        out.put(INTEGRITY + 1, &bytes)?;
        let table = self.sparing_table();
        for &first in &self.at.tables {
            let bytes = record::sealed(&table, id::SPARING_TABLE, first as u32, size, sealer)?;
            out.put(first, &bytes)?;
        }
        Ok(())
    }

    /// Writes what makes readers see the volume. The descriptors of a `bridge` come first.
    pub(super) fn write_anchors(&self, out: &mut Output<'_>, bridge: Vec<u8>) -> Result<()> {
        let size = self.layout.size;
        let sequences = [MAIN, self.at.reserve].map(|first| self.extent(first, SEQUENCE_SECTORS));
        for &sector in &self.at.anchors {
            let bytes = record::anchor(sequences, sector as u32, size, self.sealer())?;
            out.put(sector, &bytes)?;
        }
        let bytes = [bridge, record::recognition(size, self.layout.revision)].concat();
        out.put(size.blocks(RECOGNITION_START), &bytes)
    }
}
