// SPDX-License-Identifier: GPL-2.0

//! Writing a metadata partition: the metadata file, its mirror and its bitmap (UDF 2.2.13).
//!
//! The partition's blocks are those of the metadata file, which grows and shrinks with it by whole
//! allocation units. `volume` reads through the same extents.
//!
//! # Invariants
//!
//! - The file and its mirror have their holes in the same places.
//! - On the disc, the bitmap is never shorter than the file, and the file has a block before
//!   anything is recorded in it that a reader could reach.
//! - Healing never writes the good copy of a block.

mod healing;
mod resize;

use crate::{
    alloc::{Allocator, BlockSet, Space, Units, FULL},
    commit::Commit,
    format::{
        address::{BlockAddress, FileBlock},
        entry::file_type,
        error::{Error, Result, ResultExt},
        partition::{room_to_grow, MetadataMap},
        put,
        space::SpaceBitmap,
        tag::{id, Tag},
        FromZeros,
    },
    host::Box,
    inode::{InCoreFile, Inode},
    recording::{rules, MetadataLayout},
    txn::Txn,
    volume::{
        extents::{ExtentMap, ExtentState},
        MetadataFiles, Replica, Run, Visit, Volume,
    },
    xattr::Xattrs,
};
use core::{cmp::Ordering, num::NonZeroU64};

/// The most blocks that the metadata file grows by at once, and so the largest allocation unit.
const LARGEST_STEP: u64 = 16_384;

pub(crate) struct MetadataPartition {
    partition: u16,
    /// The metadata file and its mirror, by [`Replica`].
    files: [Box<Inode>; 2],
    /// The file whose entry is bad. Until it is healed, it has the extents of the other.
    lost: Option<Replica>,
    /// With pseudo-overwrite there is none, and no block is used twice.
    bitmap: Option<InCoreFile>,
    units: Units,
    /// Whether the mirror has blocks of its own.
    duplicate: bool,
    /// The blocks that the metadata file has on the disc. The bitmap must never have fewer.
    recorded_blocks: u64,
    /// Whether it may have more: after a commit that shortened the file, or a power cut.
    bitmap_overlong: bool,
}

fn bitmap_size(blocks: u64) -> usize {
    size_of::<SpaceBitmap>() + blocks.div_ceil(8) as usize
}

fn map_of(file: &Inode) -> Result<&ExtentMap> {
    (file.loaded_map()).ok_or(Error::corrupt("metadata file without its extents"))
}

/// The block of the physical partition at which `file` starts.
fn first_block(file: &Inode) -> Result<u64> {
    let first = map_of(file)?.iter().next();
    Ok(first.map_or(0, |extent| extent.run().blocks().start))
}

/// The one after its last extent.
fn end_block(file: &Inode) -> Result<u64> {
    let last = map_of(file)?.iter().last();
    Ok(last.map_or(0, |extent| extent.run().blocks().end))
}

/// Loads the file of type `kind` whose entry is at `block` of the physical partition.
fn load_file(volume: &Volume, block: u32, kind: u8) -> Result<Box<Inode>> {
    let partition = volume.data_partition();
    let address = BlockAddress { partition, block };
    let mut file = Inode::load(volume, address)?;
    file.sound_extents(volume)?;
    let may_embed = kind == file_type::METADATA_BITMAP;
    if file.entry().file_type() != kind || (file.embedded().is_some() && !may_embed) {
        return Err(Error::corrupt("not the right file of a metadata partition").at(address));
    }
    Ok(file)
}

/// Loads the metadata file and its mirror, and tells which of them had to be made from the other.
fn load_files(volume: &Volume, map: &MetadataMap) -> Result<([Box<Inode>; 2], Option<Replica>)> {
    let main = (map.file.get(), file_type::METADATA);
    let mirror = (map.mirror.get(), file_type::METADATA_MIRROR);
    let load = |(block, kind)| load_file(volume, block, kind);
    let twin = |good, (block, kind)| {
        let mut file = load(good)?;
        file.make_twin(volume, block, kind).map(|()| file)
    };
    Ok(match (load(main).or_damage()?, load(mirror).or_damage()?) {
        (Ok(one), Ok(other)) => ([one, other], None),
        (Ok(good), Err(_)) => ([good, twin(main, mirror)?], Some(Replica::Mirror)),
        (Err(_), Ok(good)) => ([twin(mirror, main)?, good], Some(Replica::Main)),
        (Err(damage), Err(_)) => return Err(damage),
    })
}

impl MetadataPartition {
    /// Loads the files of `partition`, and gives `allocator` its free space.
    ///
    /// If udfrs `was_cut_off`, a bad bitmap counts as an empty one, and what only one of the two
    /// files has is dropped.
    #[inline(never)]
    pub(crate) fn load(
        volume: &Volume,
        allocator: &mut Allocator,
        partition: u16,
        was_cut_off: bool,
    ) -> Result<Box<Self>> {
        let map = &volume.metadata(partition).ok_or(FULL)?.map;
        let length = volume.partition(partition)?.length;
        let unit = |blocks: u64| {
            let unit = NonZeroU64::new(blocks).filter(|unit| unit.get() <= LARGEST_STEP);
            unit.ok_or(Error::corrupt("bad unit in the metadata partition's map"))
        };
        let (files, lost) = load_files(volume, map)?;
        let bitmap = rules(volume).records_free_space().then(|| {
            let file = load_file(volume, map.bitmap.get(), file_type::METADATA_BITMAP)?;
            let most = bitmap_size(length.into()) as u64 + 4096;
            let past = Error::corrupt("the metadata bitmap is larger than its partition needs");
            InCoreFile::load(volume, file, (most, past))
        });
        let mut this = Box::new(Self {
            partition,
            recorded_blocks: volume.medium.block_size.blocks(files[0].size()),
            bitmap_overlong: was_cut_off,
            files,
            lost,
            bitmap: bitmap.transpose()?,
            units: Units {
                unit: unit(map.allocation_unit.get().into())?,
                alignment: unit(map.alignment_unit.get().into())?,
            },
            duplicate: map.flags & MetadataMap::DUPLICATE != 0,
        })?;
        if this.recorded_blocks > length.into() {
            let cause = "metadata file larger than its partition";
            return Err(Error::corrupt(cause).at(this.files[0].address()));
        }
        this.reconcile(volume, was_cut_off)
            .at(this.files[1].address())?;
        let free = this.read_bitmap(volume, was_cut_off)?;
        allocator.set_entry_space(Box::new(Space::external(partition, free))?);
        let (start, end) = (first_block(&this.files[0])?, end_block(&this.files[0])?);
        if volume.suits_players() && this.bitmap.is_some() && end < u64::from(length) / 2 {
            let room = room_to_grow(end - start, length.into(), volume.medium.block_size);
            (allocator.space(allocator.data_partition())).set_floor(end + room);
        }
        Ok(this)
    }

    pub(crate) fn partition(&self) -> u16 {
        self.partition
    }

    /// The blocks in the partition, holes included.
    pub(crate) fn blocks(&self, volume: &Volume) -> u64 {
        volume.medium.block_size.blocks(self.files[0].size())
    }

    /// The blocks of the physical partition that each block of this one takes.
    pub(crate) fn copies(&self) -> u64 {
        1 + u64::from(self.duplicate)
    }

    pub(crate) fn layout(&self) -> Result<MetadataLayout> {
        Ok(MetadataLayout {
            alignment: self.units.alignment,
            copies: self.copies(),
            ends: [end_block(&self.files[0])?, end_block(&self.files[1])?],
        })
    }

    /// Where readers look up its blocks.
    fn readers<'a>(&self, volume: &'a Volume) -> Result<&'a MetadataFiles> {
        volume.metadata(self.partition).ok_or(FULL)
    }

    /// Makes sure that the two files have the same shape. A power cut can come between them,
    /// but then the blocks that only one has are unused.
    fn reconcile(&mut self, volume: &Volume, was_cut_off: bool) -> Result {
        let differ = Error::corrupt("the metadata file and its mirror do not match");
        let size = self.files[0].size().min(self.files[1].size());
        let lie_apart = self.duplicate && self.lost.is_none();
        for _ in 0..2 {
            self.files.reverse();
            let [one, other] = &mut self.files;
            let mut from = FileBlock(0);
            while let Some(extent) = map_of(one)?.from(from) {
                let twin = map_of(other)?.within(extent.start..extent.end()).next();
                if let Some(twin) = twin.filter(|twin| twin.start == extent.start) {
                    if twin.state != ExtentState::Written
                        || (twin.address != extent.address) != lie_apart
                    {
                        return Err(differ);
                    }
                    from = twin.end();
                } else if was_cut_off {
                    from = twin.map_or(extent.end(), |twin| twin.start);
                    one.change_map(volume, |map| map.clear(extent.start, from))?;
                } else {
                    return Err(differ);
                }
            }
            if one.size() != size {
                one.entry_mut().set_size(size);
                one.mark_extents_dirty();
            }
        }
        Ok(())
    }

    /// The blocks of the partition that are no holes.
    pub(crate) fn mapped(&self, volume: &Volume) -> Result<BlockSet> {
        let mut mapped = BlockSet::new(volume.partition(self.partition)?.length)?;
        for extent in map_of(&self.files[0])?.iter() {
            mapped.assign(extent.start.0..extent.end().0, true)?;
        }
        Ok(mapped)
    }

    fn read_bitmap(&mut self, volume: &Volume, was_cut_off: bool) -> Result<BlockSet> {
        let (mut free, needed) = (self.mapped(volume)?, bitmap_size(self.blocks(volume)));
        let Some(bitmap) = &mut self.bitmap else {
            return BlockSet::new(volume.partition(self.partition)?.length);
        };
        let bytes = bitmap.bytes();
        if bytes.len() >= needed
            && Tag::intact(bytes).is_ok_and(|tag| tag.id.get() == id::SPACE_BITMAP)
        {
            free.intersect(bytes)?;
        } else if was_cut_off {
            free.intersect(&[])?;
        } else {
            return Err(Error::corrupt("bad metadata bitmap").at(bitmap.inode().address()));
        }
        Ok(free)
    }

    /// Shows `visit` the blocks that the three files take of the physical partition.
    pub(crate) fn own_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        let files = self.files.iter_mut().map(|file| &mut **file);
        (files.chain(self.bitmap.as_mut().map(InCoreFile::inode)))
            .try_for_each(|file| Xattrs::default().all_blocks(volume, file, visit))
    }

    /// Shows `visit` those of them that are written in place: the entries, and the bitmap.
    pub(crate) fn rewritten_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        for file in &self.files {
            visit(Run::block(file.location()))?;
        }
        match &mut self.bitmap {
            Some(bitmap) => bitmap.inode().own_blocks(volume, visit),
            None => Ok(()),
        }
    }

    pub(crate) fn has_changes(&self, volume: &Volume, allocator: &Allocator) -> bool {
        allocator.entry_space().is_some_and(Space::has_changed)
            || self.files.iter().any(|file| file.is_dirty())
            || self.bitmap.as_ref().is_some_and(InCoreFile::has_changes)
            || self.bitmap_overlong
            || self
                .readers(volume)
                .is_ok_and(|readers| readers.first_unhealed().is_some())
    }

    /// Has readers see the files as [`Self::load`] has reconciled them, or as they have been healed.
    pub(crate) fn publish(&self, volume: &Volume) -> Result {
        let mut maps: [ExtentMap; 2] = Default::default();
        for (copy, file) in maps.iter_mut().zip(&self.files) {
            map_of(file)?
                .iter()
                .try_for_each(|extent| copy.set(extent))?;
        }
        self.readers(volume)?.set_maps(maps);
        Ok(())
    }

    /// Adds the three files to `commit`. It can be called again after a failure.
    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        self.heal_blocks(txn.volume, commit)?;
        let blocks = self.blocks(txn.volume);
        let covered = blocks.max(self.recorded_blocks);
        self.copy_bitmap_to(txn, commit, covered)?;
        txn.allocator.space(self.partition).begin_commit();
        for file in &mut self.files {
            file.copy_to(txn, commit)?;
        }
        self.bitmap_overlong = covered > blocks;
        self.recorded_blocks = blocks;
        Ok(())
    }

    /// Adds a bitmap of `blocks` blocks to `commit`, if it has changed or may be too long.
    #[inline(never)]
    fn copy_bitmap_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit, blocks: u64) -> Result {
        let Some(bitmap) = &mut self.bitmap else {
            return Ok(());
        };
        let size = bitmap_size(blocks);
        match bitmap.bytes().len().cmp(&size) {
            Ordering::Less => bitmap.resize(txn, size)?,
            // Bytes to spare do no harm, so a full volume may keep them.
            Ordering::Greater => _ = bitmap.resize(txn, size).or_damage()?,
            Ordering::Equal => (),
        }
        let space = txn.allocator.space(self.partition);
        if space.has_changed() || bitmap.has_changes() || self.bitmap_overlong {
            let mut bytes = space.export(size)?;
            let file = bitmap.inode();
            let location = match file.embedded() {
                Some(_) => file.location(),
                None => file.written_at(txn.volume, FileBlock(0))?.address,
            };
            let mut header = SpaceBitmap::new_zeroed();
            header.bits = (blocks as u32).into();
            header.bytes = (blocks.div_ceil(8) as u32).into();
            let end = put(&mut bytes, 0, &header)?;
            (txn.volume.sealer()).seal(&mut bytes[..end], id::SPACE_BITMAP, location.block)?;
            bitmap.store(0, &bytes);
        }
        bitmap.copy_to(txn, commit)
    }
}
