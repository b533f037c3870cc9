// SPDX-License-Identifier: GPL-2.0

//! The metadata file and its mirror.

use super::{
    file::File,
    partition::{Mapping, Partition},
    Disc,
};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    runs::{run_at, Run, Runs},
};
use udfrs_core::format::{
    address::BlockAddress,
    entry::file_type,
    error::{Error, Result, ResultExt},
    extent::{Allocation, ExtentKind},
    partition::MetadataMap,
};

/// The file types of the metadata file and of its mirror.
pub const REPLICA_TYPES: [u8; 2] = [file_type::METADATA, file_type::METADATA_MIRROR];
/// The least allocation unit, in blocks (UDF 2.2.10).
pub const LEAST_UNIT: u32 = 32;

/// A recorded extent of a metadata file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    /// Its first block in the metadata partition.
    pub start: u32,
    /// Its first block in the host partition.
    pub block: u32,
    /// Its blocks.
    pub length: u32,
}

impl Piece {
    /// Its blocks in the metadata partition.
    pub fn blocks(&self) -> Run {
        self.start.into()..u64::from(self.start) + u64::from(self.length)
    }
}

/// What makes up a metadata partition.
pub struct Metadata {
    /// The partition's map.
    pub map: MetadataMap,
    /// The metadata file and its mirror, where they are intact.
    pub files: [Option<File>; 2],
    /// The extents of each, as far as the driver would follow them. A lost file gets a copy of the
    /// other's.
    pub pieces: [Vec<Piece>; 2],
    /// Whether both files are intact, and agree as the map says they should.
    pub is_in_order: bool,
}

impl Metadata {
    /// Tells whether there are two copies of the blocks.
    pub fn is_duplicated(&self) -> bool {
        self.map.flags & MetadataMap::DUPLICATE != 0 && self.pieces[0] != self.pieces[1]
    }

    /// The blocks of the partition at `partition` that are not in a hole.
    pub fn recorded(&self, partition: u16) -> impl Iterator<Item = Run> + '_ {
        let run = move |p: &Piece| {
            let block = p.start;
            run_at(BlockAddress { partition, block }, p.length.into())
        };
        self.pieces[0].iter().map(run)
    }

    /// The block after the last that either file has.
    pub fn end(&self) -> u32 {
        let last = self.pieces.iter().filter_map(|pieces| pieces.last());
        last.map(|p| p.start + p.length).max().unwrap_or(0)
    }

    /// The block of the host that one of the two files has for `block`.
    pub fn resolve(&self, block: u32, replica: usize) -> Option<u32> {
        let pieces = &self.pieces[replica];
        let piece = pieces[..pieces.partition_point(|piece| piece.start <= block)].last()?;
        (block - piece.start < piece.length).then(|| piece.block + (block - piece.start))
    }
}

impl Disc<'_> {
    /// Reads the metadata file or its mirror. Even if it is damaged, `pieces` gets its usable
    /// extents.
    fn read_replica_file(
        &self,
        address: BlockAddress,
        kind: u8,
        pieces: &mut Vec<Piece>,
    ) -> Result<File> {
        let file = self.read_file(address)?;
        let wrong_type = Error::corrupt("wrong file type");
        if let Some(damage) = file.damage {
            return Err(damage);
        }
        if !REPLICA_TYPES.contains(&file.entry.file_type()) {
            return Err(wrong_type);
        }
        let (body, mut start) = (self.size.blocks(file.entry.size()), 0u32);
        for extent in &file.extents {
            let length = self.size.blocks(extent.bytes.into()) as u32;
            let end = (start.checked_add(length)).ok_or(Error::corrupt("too long"))?;
            if extent.kind == ExtentKind::Recorded {
                if !self.contains(extent.address, length.into()) {
                    return Err(Error::corrupt("an extent lies outside the partition"));
                }
                let length = body.saturating_sub(start.into()).min(length.into()) as u32;
                pieces.extend((length != 0).then_some(Piece {
                    start,
                    block: extent.address.block,
                    length,
                }));
            }
            start = end;
        }
        if let Some(damage) = file.broken {
            return Err(damage);
        }
        if file.entry.file_type() != kind {
            return Err(wrong_type);
        }
        let astray = |extent: &Allocation| {
            extent.kind == ExtentKind::Recorded && extent.address.partition != address.partition
        };
        if file.extents.iter().any(astray) {
            return Err(Error::corrupt("an extent lies in another partition"));
        }
        if pieces.is_empty() || u64::from(start) < body {
            return Err(Error::corrupt("its extents end too early"));
        }
        if body > self.partition(address.partition)?.length.into() {
            return Err(Error::corrupt("it is larger than its partition"));
        }
        Ok(file)
    }

    /// Tells whether the entry at `address` is one that a partition map leads to.
    pub fn is_system_file(&self, address: BlockAddress) -> bool {
        let names_it = |partition: &Partition| {
            let map = partition.metadata().map(|metadata| metadata.map);
            let places = map.map(|map| [map.file, map.mirror, map.bitmap]);
            partition.host == address.partition
                && places.is_some_and(|places| places.contains(&address.block.into()))
        };
        self.partitions.iter().any(names_it)
            || self
                .vat
                .as_ref()
                .is_some_and(|vat| vat.file.address == address)
    }

    pub(crate) fn load_metadata(
        &mut self,
        index: usize,
        map: &MetadataMap,
        findings: &mut Findings,
    ) -> Result {
        let partition = self.partitions[index].host;
        let places = [map.file, map.mirror].map(|block| BlockAddress {
            partition,
            block: block.get(),
        });
        let mut metadata = Metadata {
            map: *map,
            files: [None, None],
            pieces: Default::default(),
            is_in_order: false,
        };
        let fix = |replica: usize| Fix::MetadataFile(index as u16, replica);
        for (replica, place) in places.into_iter().enumerate() {
            self.reserved.insert(run_at(place, 1));
            let pieces = &mut metadata.pieces[replica];
            match (self.read_replica_file(place, REPLICA_TYPES[replica], pieces)).at(place) {
                Ok(file) => {
                    self.reserve(&file);
                    check_form(&file, pieces, map, findings);
                    metadata.files[replica] = Some(file);
                }
                Err(error) => {
                    findings.add(
                        Finding::from_error(Problem::MetadataFileDamaged, error).fix(fix(replica)),
                    );
                }
            }
        }

        if metadata.end() == 0 {
            let lost = Error::corrupt("the metadata file and its mirror are both damaged");
            return Err(lost.at(places[0]));
        }
        let size = match metadata.files.iter().flatten().next() {
            Some(file) => file.entry.size(),
            None => self.size.bytes(metadata.end().into()),
        };
        let [main, mirror] = &mut metadata.pieces;
        if let [Some(_), Some(other)] = &metadata.files {
            let shape = |pieces: &[Piece]| pieces.iter().map(Piece::blocks).collect::<Runs>();
            let duplicate = map.flags & MetadataMap::DUPLICATE != 0;
            metadata.is_in_order = other.entry.size() == size
                && shape(main) == shape(mirror)
                && (duplicate || main == mirror);
            if !metadata.is_in_order {
                findings.add(Finding::new(Problem::MetadataFilesDiffer, places[1], "").fix(fix(1)));
            }
            let detail = "the mirror should have blocks of its own";
            let broken = duplicate && main == mirror;
            findings.add_if(broken, Problem::MetadataForm, places[1], detail);
        }
        if main.is_empty() {
            main.clone_from(mirror);
        } else if mirror.is_empty() {
            mirror.clone_from(main);
        }
        self.partitions[index].length = self.size.blocks(size) as u32;
        self.partitions[index].mapping = Mapping::Metadata(Box::new(metadata));
        Ok(())
    }
}

fn check_form(file: &File, pieces: &[Piece], map: &MetadataMap, findings: &mut Findings) {
    let (unit, alignment) = (
        map.allocation_unit.get(),
        u32::from(map.alignment_unit.get()),
    );
    let multiple = |value: u32, of: u32| value.checked_rem(of) == Some(0);
    let fields = &file.entry.fields;
    for (broken, detail) in [
        (
            !multiple(unit, LEAST_UNIT),
            "the allocation unit is no multiple of 32 blocks",
        ),
        (
            !pieces.iter().all(|p| multiple(p.length, unit)),
            "an extent is not whole allocation units",
        ),
        (
            !pieces.iter().all(|p| multiple(p.block, alignment)),
            "an extent is not aligned",
        ),
        (
            file.extents.iter().any(|e| e.kind == ExtentKind::Allocated),
            "an extent is not recorded",
        ),
        (
            fields.base.link_count.get() != 0 || fields.end.unique_id.get() != 0,
            "its file has a link count or a unique ID",
        ),
    ] {
        findings.add_if(broken, Problem::MetadataForm, file.address, detail);
    }
}
