// SPDX-License-Identifier: GPL-2.0

//! Partition maps, and the tables behind them (3/10.7, UDF 2.2.8 to 2.2.12).

use super::{
    address::{BlockSize, Sector},
    descriptor::LogicalVolume,
    error::{Error, Result},
    ident::{known, EntityId},
    integrity::Summary,
    slice,
    tag::{id, Tag},
    view, FromBytes, U16, U32, U64,
};

on_disc! {
    /// The type 1 partition map, of a plain partition.
    PlainMap[6] {
        kind: u8,
        length: u8,
        volume_number: U16,
        partition_number: U16,
    }

    /// The start of a type 2 partition map. The virtual partition map has no other fields.
    MapHeader[40] {
        kind: u8,
        length: u8,
        reserved: U16,
        identifier: EntityId,
        volume_number: U16,
        partition_number: U16,
    }

    /// The sparable partition map, of a partition whose bad packets are replaced.
    SparableMap[64] {
        header: MapHeader,
        packet_length: U16,
        table_count: u8,
        reserved: u8,
        table_size: U32,
        tables: [U32; 4],
    }

    /// The metadata partition map, of a partition that is the content of the metadata file.
    MetadataMap[64] {
        header: MapHeader,
        file: U32,
        mirror: U32,
        bitmap: U32,
        allocation_unit: U32,
        alignment_unit: U16,
        flags: u8,
        reserved: [u8; 5],
    }

    /// The start of a sparing table. Its entries follow.
    SparingTable[56] {
        tag: Tag,
        identifier: EntityId,
        entries: U16,
        reserved: U16,
        sequence_number: U32,
    }

    /// A map entry of a sparing table: the first block of a packet, and the sector of its spare.
    SparingEntry[8] {
        original: U32,
        mapped: U32,
    }

    /// The header of a virtual allocation table (VAT) of UDF 2.00 or later.
    VatHeader[152] {
        length: U16,
        implementation_length: U16,
        label: [u8; 128],
        previous: U32,
        summary: Summary,
        reserved: U16,
    }

    /// The end of a virtual allocation table (VAT) of UDF 1.50.
    OldVatTrailer[36] {
        identifier: EntityId,
        previous: U32,
    }

    /// The VAT LVExtension attribute, in which UDF 1.50 keeps what later VATs have in their header.
    OldVatExtension[144] {
        unique_id: U64,
        files: U32,
        directories: U32,
        label: [u8; 128],
    }
}

/// The entry of a VAT for a block that is not in use, and any other unused block number.
pub const NO_BLOCK: u32 = u32::MAX;

impl SparingTable {
    /// Views the start of a table in its first block.
    pub fn parse(block: &[u8]) -> Result<&Self> {
        let head: &Self = view(block, 0)?;
        if !head.identifier.is(known::SPARING_TABLE) {
            return Err(Error::corrupt("not a sparing table"));
        }
        Ok(head)
    }

    fn entries_length(&self) -> usize {
        usize::from(self.entries.get()) * size_of::<SparingEntry>()
    }

    /// The bytes that hold the entries, and all that the CRC covers.
    pub fn whole_length(&self) -> usize {
        let covered = Tag::SIZE + usize::from(self.tag.crc_length.get());
        covered.max(size_of::<Self>() + self.entries_length())
    }

    /// Checks the tag of the `whole` table, which starts at `first`, and returns its entries.
    pub fn entries_in<'a>(&self, whole: &'a [u8], first: Sector) -> Result<&'a [SparingEntry]> {
        Tag::require(whole, first.0, id::SPARING_TABLE)?;
        let entries = slice(whole, size_of::<Self>(), self.entries_length())?;
        Ok(<[SparingEntry]>::ref_from_bytes(entries).unwrap_or(&[]))
    }
}

impl SparingEntry {
    /// The `original` of a bad spare. No packet has this number, or a higher one.
    pub const BAD: u32 = 0xffff_fff0;
    /// The `original` of a spare that has not been used.
    pub const FREE: u32 = u32::MAX;

    /// Tells whether the spare can still take a packet.
    pub fn is_free(&self) -> bool {
        self.original.get() == Self::FREE
    }
}

/// How many spare packets there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spares {
    /// Those that hold a packet, or have turned out to be bad.
    pub used: u32,
    /// The others.
    pub left: u32,
}

impl Spares {
    /// Counts the entries of sparing tables.
    pub fn count<'a>(entries: impl Iterator<Item = &'a SparingEntry>) -> Self {
        entries.fold(Self::default(), |count, entry| Self {
            used: count.used + u32::from(!entry.is_free()),
            left: count.left + u32::from(entry.is_free()),
        })
    }
}

impl MetadataMap {
    /// The flag of a mirror that has blocks of its own.
    pub const DUPLICATE: u8 = 1;
}

/// A partition map of any kind.
#[derive(Clone, Copy)]
pub enum PartitionMap<'a> {
    /// A map of type 1.
    Plain(&'a PlainMap),
    /// A partition behind a VAT.
    Virtual(&'a MapHeader),
    /// A partition with sparing tables.
    Sparable(&'a SparableMap),
    /// A metadata partition.
    Metadata(&'a MetadataMap),
    /// A map that UDF does not define.
    Unknown,
}

impl<'a> PartitionMap<'a> {
    /// Goes through the maps of the logical volume descriptor in `block`.
    pub fn all(block: &'a [u8]) -> Result<impl Iterator<Item = Result<Self>>> {
        let volume: &LogicalVolume = view(block, 0)?;
        let length = volume.maps_length.get() as usize;
        let mut rest = slice(block, size_of::<LogicalVolume>(), length)
            .map_err(|_| Error::corrupt("partition map table too long"))?;
        Ok((0..volume.map_count.get()).map_while(move |_| {
            let length = usize::from(*rest.get(1)?);
            let (map, after) = match rest.split_at_checked(length) {
                Some(parts) if length >= size_of::<PlainMap>() => parts,
                _ => (&rest[..0], &rest[..0]),
            };
            rest = after;
            Some(Self::decode(map).map_err(|_| Error::corrupt("bad partition map length")))
        }))
    }

    fn decode(map: &'a [u8]) -> Result<Self> {
        let plain: &PlainMap = view(map, 0)?;
        Ok(match (plain.kind, view::<MapHeader>(map, 0)) {
            (1, _) => Self::Plain(plain),
            (2, Ok(header)) if header.identifier.is(known::VIRTUAL_PARTITION) => {
                Self::Virtual(header)
            }
            (2, Ok(header)) if header.identifier.is(known::SPARABLE_PARTITION) => {
                Self::Sparable(view(map, 0)?)
            }
            (2, Ok(header)) if header.identifier.is(known::METADATA_PARTITION) => {
                Self::Metadata(view(map, 0)?)
            }
            _ => Self::Unknown,
        })
    }

    /// The number of the partition descriptor that the map refers to.
    pub fn partition_number(self) -> Option<u16> {
        match self {
            Self::Plain(map) => Some(map.partition_number.get()),
            Self::Virtual(header)
            | Self::Sparable(SparableMap { header, .. })
            | Self::Metadata(MetadataMap { header, .. }) => Some(header.partition_number.get()),
            Self::Unknown => None,
        }
    }
}

/// With pseudo-overwrite, the track for each copy of the metadata has this share of the volume free.
pub const TRACK_SHARE: u64 = 32;

/// The blocks that data should leave free after a metadata file of so many `blocks`, in a partition
/// of this `length`. Players know only its first extent, which can then grow.
pub fn room_to_grow(blocks: u64, length: u64, size: BlockSize) -> u64 {
    const SHARE: u64 = 8;
    (length / SHARE).min(size.longest_extent().saturating_sub(blocks))
}
