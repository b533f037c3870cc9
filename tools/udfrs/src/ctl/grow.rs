// SPDX-License-Identifier: GPL-2.0

//! Growing a volume to fill a larger device.
//!
//! No file moves. The new end is written beside the old one, and the main sequence changes last,
//! so a repair after an interruption finds the volume at one size or the other.

use super::settings::{change_sequence, edit};
use crate::{
    check::Options,
    cli::Size,
    disc::{sequence::Descriptor, space::SpaceKind},
    mkfs::{
        boot,
        geometry::{End, STRIDE},
    },
    record,
    repair::{editor::Editor, repair, require_unprotected, Scope},
    runs::{address_of, Runs},
    store::Store,
};
use anyhow::{bail, ensure, Result};
use udfrs_core::format::{
    address::Sector,
    descriptor::{LogicalVolume, PartitionDescriptor, Sequenced, ANCHOR_DISTANCE},
    error,
    extent::{ExtentAd, ShortAd},
    ident::EntityId,
    partition::SparableMap,
    tag::{id, Tag},
    view_mut, IntoBytes, U32,
};

/// What the descriptors have to say of the grown volume.
struct Growth {
    length: u32,
    /// The old first block of each space bitmap, and its new place.
    bitmaps: Vec<(u32, ShortAd)>,
    /// The old and the new map of a sparable partition.
    sparable: Option<[SparableMap; 2]>,
}

impl Growth {
    fn apply(&self, descriptor: &mut Descriptor) -> error::Result {
        let block = &mut descriptor.block;
        match (descriptor.id, &self.sparable) {
            (id::PARTITION, _) => {
                let partition: &mut PartitionDescriptor = view_mut(block, 0)?;
                partition.length = self.length.into();
                partition.implementation = EntityId::UDFRS;
                let header = &mut partition.header;
                for bitmap in [&mut header.unallocated_bitmap, &mut header.freed_bitmap] {
                    let moved = self
                        .bitmaps
                        .iter()
                        .find(|(old, _)| bitmap.bytes() != 0 && *old == bitmap.block.get());
                    *bitmap = moved.map_or(*bitmap, |(_, new)| *new);
                }
            }
            (id::LOGICAL_VOLUME, Some([old, new])) => {
                let maps = &mut block[size_of::<LogicalVolume>()..];
                if let Some(at) = maps
                    .windows(size_of::<SparableMap>())
                    .position(|map| map == old.as_bytes())
                {
                    *view_mut(maps, at)? = *new;
                }
            }
            // The extents that it lists as outside any partition may now be inside this one, so
            // empty the list.
            (id::UNALLOCATED_SPACE, _) => {
                block[size_of::<Sequenced>()..].fill(0);
                view_mut::<Tag>(block, 0)?.crc_length =
                    ((size_of::<Sequenced>() + size_of::<U32>() - Tag::SIZE) as u16).into();
            }
            _ => (),
        }
        Ok(())
    }
}

/// Copies the sparing tables that lie after the partition to after `reserve`.
fn move_tables(
    editor: &Editor<'_>,
    old: SparableMap,
    partition_end: u64,
    reserve: u64,
) -> Result<SparableMap> {
    let (mut new, disc) = (old, &editor.disc);
    let blocks = disc.size.blocks(old.table_size.get().into());
    let tables = new.tables.iter_mut().take(old.table_count.into());
    for (table, index) in tables
        .filter(|table| u64::from(table.get()) >= partition_end)
        .zip(1..)
    {
        let to = Sector(reserve + index * STRIDE);
        let old = disc.read_sectors(table.get().into(), blocks)?;
        editor.write_sectors(to, &record::relocated(&old, to, disc.size)?)?;
        table.set(to.0 as u32);
    }
    Ok(new)
}

/// Makes the partition at `index` `length` blocks long, and records its free space. Its first
/// `kept` blocks are not written to, apart from those that were free.
fn extend_partition(
    editor: &mut Editor<'_>,
    index: u16,
    length: u32,
    kept: u64,
) -> Result<Vec<(u32, ShortAd)>> {
    let old = editor.disc.blocks_of(index);
    editor.disc.partitions[usize::from(index)].length = length;
    let mut released: Runs = editor.used.gaps(old.end..old.start + kept).collect();
    editor.used.extend(released.iter());
    let blocks = editor.disc.size.blocks(record::bitmap_bytes(length));
    let mut bitmaps = Vec::new();
    for map in 0..editor.maps.len() {
        if editor.maps[map].partition == index
            && matches!(editor.maps[map].kind, SpaceKind::Bitmap(_))
        {
            let address = address_of(editor.allocate_run(index, blocks, 1)?.start);
            let place = ShortAd {
                length: (editor.disc.size.bytes(blocks) as u32).into(),
                block: address.block.into(),
            };
            let map = &mut editor.maps[map];
            bitmaps.push((map.address.block, place));
            released.extend(map.blocks.iter());
            map.address = address;
            map.kind = SpaceKind::Bitmap(blocks);
        }
    }
    editor.record_space(index, &released)?;
    Ok(bitmaps)
}

/// Grows the volume on `store` to the `wanted` size, or to the end. Returns the blocks in its
/// partition before and after.
pub fn grow(store: &impl Store, options: Options<'_>, wanted: Option<Size>) -> Result<(u32, u32)> {
    let mut editor = edit(store, options)?;
    let disc = &editor.disc;
    require_unprotected(disc)?;
    ensure!(disc.is_overwritable(), "a read-only volume cannot grow");
    let physical: Vec<_> = (0..)
        .zip(&disc.partitions)
        .filter(|(_, p)| p.is_physical())
        .collect();
    let [(index, partition)] = physical[..] else {
        bail!("a volume with several partitions cannot grow");
    };
    let (size, old, old_length) = (disc.size, partition.sectors(), partition.length);
    let sectors = wanted.map_or(disc.sectors().min(u32::MAX.into()), |to| to.blocks(size));
    ensure!(
        sectors <= disc.sectors(),
        "the device has only {} blocks; truncate(1) extends an image",
        disc.sectors()
    );
    ensure!(
        sectors <= u32::MAX.into(),
        "UDF can count only {} blocks",
        u32::MAX
    );

    let old_anchors: Vec<Sector> = disc
        .anchors
        .iter()
        .copied()
        .filter(|at| at.0 > ANCHOR_DISTANCE)
        .collect();
    let old_end = disc
        .occupied()
        .iter()
        .map(|run| run.end)
        .chain(old_anchors.iter().map(|at| at.0 + 1))
        .max()
        .unwrap_or(0);
    let Some(end) = End::new(sectors).filter(|end| end.partition >= old_end) else {
        return Ok((old_length, old_length));
    };
    let sparing = partition.sparing();
    let fixed = [
        disc.sectors_of(&disc.anchor.main),
        disc.sectors_of(&disc.logical.integrity),
    ];
    let spares = sparing.iter().flat_map(|sparing| sparing.spares());
    let in_front = fixed
        .into_iter()
        .chain(spares)
        .all(|run| run.start < old.end);
    let sparable = sparing.map(|sparing| sparing.map);
    let movable = sparable.is_none_or(|map| size.blocks(map.table_size.get().into()) <= STRIDE);
    ensure!(
        movable && in_front,
        "structures that cannot be moved lie after the partition"
    );
    let packet = sparable.map_or(1, |map| map.packet_length.get().into());
    let length = ((end.partition - old.start) / packet * packet) as u32;

    editor.open()?;
    let main = disc.anchor.main;
    let reserve = ExtentAd::new(Sector(end.reserve), STRIDE, size);
    let moved = sparable
        .map(|map| move_tables(&editor, map, old.end, end.reserve))
        .transpose()?;
    let bitmaps = extend_partition(&mut editor, index, length, old_end - old.start)?;
    let growth = Growth {
        length,
        bitmaps,
        sparable: sparable.zip(moved).map(Into::into),
    };

    let disc = &editor.disc;
    let mut descriptors = disc.descriptors.clone();
    for descriptor in &mut descriptors {
        growth.apply(descriptor)?;
        Tag::reseal(&mut descriptor.block)?;
    }
    let blocks = descriptors.iter().map(|descriptor| &*descriptor.block);
    let bytes = record::sequence(blocks, disc.sectors_of(&reserve), size, disc.sealer())?;
    editor.write_sectors(Sector(end.reserve), &bytes)?;
    editor.flush()?;
    for sector in end.anchors.into_iter().chain([ANCHOR_DISTANCE]) {
        let bytes = record::anchor([main, reserve], sector as u32, size, disc.sealer())?;
        editor.write_sectors(Sector(sector), &bytes)?;
    }
    editor.flush()?;
    change_sequence(&editor, &main, &|descriptor| growth.apply(descriptor))?;

    old_anchors
        .iter()
        .try_for_each(|&at| editor.write_sectors(at, &vec![0; size.length()]))?;
    let mut first = disc.read_sectors(Sector(0), 1)?;
    if boot::resize_partition(&mut first, sectors as u32) {
        editor.write_sectors(Sector(0), &first)?;
    }
    let is_closed = repair(store, options, Scope::Safe)?.report.is_clean();
    ensure!(is_closed, "the volume has grown, and needs fsck.udfrs");
    Ok((old_length, length))
}
