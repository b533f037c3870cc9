// SPDX-License-Identifier: GPL-2.0

//! Where everything goes on a new volume.
//!
//! ```text
//! recognition, main sequence, integrity, table, anchor, spares, tables, bridge
//! partition: free space | entries and directories | data | free | mirror
//! anchor, reserve sequence, table, anchor
//! ```
//! A volume with a VAT has its reserve sequence before the first anchor, and ends with the VAT.

use super::{
    layout::{Layout, Mirror, Space, LONGEST_PACKET},
    windows::longest_partition,
};
use crate::{disc::metadata::LEAST_UNIT, record};
use std::ops::Range;
use udfrs_core::{
    format::{
        chain::ChainLayout,
        descriptor::{access, ANCHOR_DISTANCE, RECOGNITION_START},
        partition::{room_to_grow, VatHeader, TRACK_SHARE},
        U32,
    },
    media::mmc::SECTOR_SIZE,
};

/// The first sector of the main sequence.
pub const MAIN: u64 = 96;
/// The first sector of the integrity sequence.
pub const INTEGRITY: u64 = 128;
/// The distance between the structures outside the partition, which keeps them in different
/// packets.
pub const STRIDE: u64 = LONGEST_PACKET as u64;
/// Sparing tables have to be distant (UDF 2.2.9), which the Philips verifier takes for 1,000 blocks.
const TABLE_DISTANCE: u64 = 1024 + STRIDE;
/// The least sectors in a track of a CD.
const SHORTEST_TRACK: u64 = 300;
/// A metadata partition starts out with this share of the volume free, up to [`MOST_SLACK`] bytes.
const SLACK_SHARE: u64 = 64;
const MOST_SLACK: u64 = 64 << 20;

/// The blocks that the files need.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// For what belongs in a metadata partition, or behind a VAT.
    pub home: u64,
    /// For the rest.
    pub data: u64,
    /// The entries of the VAT.
    pub virtual_blocks: u64,
    /// For the directories of ISO 9660.
    pub bridge: u64,
}

/// The places of what follows the partition, on a volume without a VAT.
pub struct End {
    /// The sector after the last that the partition may have.
    pub partition: u64,
    /// The first sector of the reserve sequence.
    pub reserve: u64,
    /// The two anchors.
    pub anchors: [u64; 2],
}

impl End {
    /// Lays out the end of a volume of `sectors` sectors.
    pub fn new(sectors: u64) -> Option<Self> {
        let anchor = sectors.checked_sub(ANCHOR_DISTANCE + 1)?;
        let partition = anchor - anchor % STRIDE;
        Some(Self {
            partition,
            reserve: partition + 2 * STRIDE,
            anchors: [anchor, sectors - 1],
        })
    }
}

/// The places of a new volume's structures. Those in the partition are counted from its start.
#[derive(Clone, Debug, Default)]
pub struct Geometry {
    /// The sectors of the medium.
    pub sectors: u64,
    /// How many of them the image holds.
    pub recorded: u64,
    /// The first sector of the reserve sequence.
    pub reserve: u64,
    /// The anchors.
    pub anchors: Vec<u64>,
    /// The first sector of each sparing table.
    pub tables: Vec<u64>,
    /// The first sector of the spare packets.
    pub spares: u64,
    /// The first sector of the directories of ISO 9660.
    pub bridge: u64,
    /// The sectors of the partition.
    pub partition: Range<u64>,
    /// The record of unallocated space.
    pub unallocated: Range<u64>,
    /// The record of freed space.
    pub freed: Range<u64>,
    /// The entries of the metadata file, its mirror and its bitmap.
    pub metadata_entries: [u64; 3],
    /// The data of that bitmap.
    pub metadata_bitmap: Range<u64>,
    /// The blocks that hold file entries and directories, or the whole metadata partition if there
    /// is one.
    pub home: Range<u64>,
    /// The mirror of `home`, or `home` itself if the metadata is not duplicated.
    pub mirror: Range<u64>,
    /// The data of files.
    pub data: Range<u64>,
    /// The blocks set aside for the data of the VAT. Its entry follows them.
    pub vat: Range<u64>,
    /// The same for its second copy, in another ECC block. That one's entry is the last sector.
    pub second_vat: Range<u64>,
}

impl Geometry {
    /// Lays out a volume of `sectors` sectors, if that is enough.
    pub fn new(layout: &Layout, demand: Demand, sectors: u64) -> Option<Self> {
        let lay_out = |distance| Self::with_tables_apart(layout, demand, sectors, distance);
        lay_out(TABLE_DISTANCE).or_else(|| lay_out(STRIDE))
    }

    /// The same, with at least this `distance` between the sparing tables before the partition.
    fn with_tables_apart(
        layout: &Layout,
        demand: Demand,
        sectors: u64,
        distance: u64,
    ) -> Option<Self> {
        let (size, packet) = (layout.size, u64::from(layout.packet));
        let spares = ANCHOR_DISTANCE + STRIDE;
        let mut bridge = spares + u64::from(layout.spares) * packet;
        let mut tables = vec![INTEGRITY + STRIDE];
        for index in 1..usize::from(layout.tables.max(1)) - 1 {
            let first = (bridge.next_multiple_of(STRIDE)).max(tables[index - 1] + distance);
            tables.push(first);
            bridge = first + STRIDE;
        }
        let start = bridge + demand.bridge.next_multiple_of(STRIDE);
        let mut at = Self {
            sectors,
            recorded: sectors,
            spares,
            bridge,
            anchors: vec![ANCHOR_DISTANCE],
            ..Self::default()
        };
        if layout.vat {
            at.reserve = ANCHOR_DISTANCE - STRIDE;
            at.partition = start..sectors;
        } else {
            let end = End::new(sectors)?;
            tables.insert(1, end.reserve + STRIDE);
            tables.truncate(layout.tables.into());
            at.tables = tables;
            at.anchors.extend(end.anchors);
            at.reserve = end.reserve;
            at.partition = start..end.partition.min(start + longest_partition(layout));
        }
        let length = at.partition.end.checked_sub(start)?;

        let mut next = 0u64;
        let mut take = |blocks: u64, alignment: u64| {
            let first = next.next_multiple_of(alignment);
            next = first + blocks;
            first..next
        };
        let space = match layout.space {
            Some(Space::Bitmap) => size.blocks(record::bitmap_bytes(length as u32)),
            // The entry, and the blocks that continue it if the free extents are many.
            Some(Space::Table) => {
                1 + ChainLayout::of_space_table(size)
                    .ok()?
                    .blocks(length / size.longest_extent() + 6)
            }
            None => 0,
        };
        at.unallocated = take(space, 1);
        let is_rewritable = layout.access == access::REWRITABLE;
        at.freed = take(if is_rewritable { space } else { 0 }, 1);
        let mut room = length;
        if let Some(mirror) = layout.metadata {
            let slack = match layout.space {
                Some(_) => (length / SLACK_SHARE).min(size.blocks(MOST_SLACK)),
                None => 0,
            };
            let blocks = (demand.home + slack).next_multiple_of(LEAST_UNIT.into());
            let entry = take(1, layout.separation());
            let bitmap_entry = take(layout.space.is_some().into(), layout.separation());
            at.metadata_entries = [entry.start, length.checked_sub(1)?, bitmap_entry.start];
            let bitmap = layout
                .space
                .map_or(0, |_| size.blocks(record::bitmap_bytes(blocks as u32)));
            at.metadata_bitmap = take(bitmap, 1);
            at.home = take(blocks, packet);
            let blank = match layout.access {
                access::PSEUDO_OVERWRITABLE => (length / TRACK_SHARE).next_multiple_of(STRIDE),
                _ => 0,
            };
            take(blank, 1);
            room = length.checked_sub(packet)?;
            at.mirror = at.home.clone();
            if mirror == Mirror::Duplicate {
                at.mirror = room.checked_sub(blocks + blank)?..room - blank;
                room = at.mirror.start;
            }
            if layout.space.is_some() && size.length() == SECTOR_SIZE && demand.data != 0 {
                let spare = room.saturating_sub(at.home.end + demand.data) / 2;
                take(
                    room_to_grow(blocks, length, size).min(spare) / STRIDE * STRIDE,
                    1,
                );
            }
        } else {
            at.home = take(demand.home, layout.separation());
        }
        at.data = take(demand.data, if demand.data == 0 { 1 } else { packet });
        if layout.vat {
            let bytes =
                size_of::<VatHeader>() as u64 + size_of::<U32>() as u64 * demand.virtual_blocks;
            at.vat = take(size.blocks(bytes), 1);
            take(1, 1);
            at.second_vat = take(size.blocks(bytes), STRIDE);
            let closing = ANCHOR_DISTANCE + 1;
            let after = if layout.closed { closing } else { 2 };
            at.recorded = (start + next + after)
                .max(SHORTEST_TRACK)
                .next_multiple_of(packet);
            if layout.closed {
                at.anchors.push(at.recorded - closing)
            } else {
                // An open disc has to keep the room that closing it takes.
                room = length.checked_sub(closing)?
            }
            next = at.recorded - start;
        }
        (next <= room).then_some(at)
    }

    /// The blocks of the partition at which the tracks of a disc for pseudo-overwrite start, but
    /// for the first: metadata, data, any mirror, and the end of the volume (UDF 6.15.2).
    pub fn tracks(&self) -> impl Iterator<Item = u64> {
        let mirror = (self.mirror != self.home).then_some(self.mirror.start);
        let end = self.partition.end - self.partition.start - STRIDE;
        [
            Some(self.home.start),
            Some(self.data.start),
            mirror,
            Some(end),
        ]
        .into_iter()
        .flatten()
    }

    /// The first sector of each structure outside the partition, but for the anchors and spares.
    pub fn descriptors(&self) -> Vec<u64> {
        let recognition = RECOGNITION_START / SECTOR_SIZE as u64;
        [
            &[recognition, MAIN, INTEGRITY, self.reserve],
            &self.tables[..],
        ]
        .concat()
    }

    /// Lays out the smallest volume that meets `demand`.
    pub fn least(layout: &Layout, demand: Demand) -> Option<Self> {
        let fits = |strides: u64| {
            Self::with_tables_apart(layout, demand, strides * STRIDE, TABLE_DISTANCE)
        };
        let (mut low, mut high) = (0, u64::from(u32::MAX) / STRIDE);
        while high - low > 1 {
            let middle = (low + high) / 2;
            match fits(middle) {
                Some(_) => high = middle,
                None => low = middle,
            }
        }
        fits(high)
    }
}
