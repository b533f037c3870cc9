// SPDX-License-Identifier: GPL-2.0

//! The files behind a metadata partition, which grow and shrink with it (UDF 2.2.13).

use super::{commit::Commit, held_file::HeldFile, Writer};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        entry::{file_type, Entry},
        error::{Error, Result, ResultExt},
        extent::Form,
        partition::MetadataMap,
        put,
        space::SpaceBitmap,
        tag::{id, Tag},
        FromZeros,
    },
    host::{Box, Vec},
    volume::{
        data::BEYOND,
        extents::{Extent, ExtentMap, State},
        metadata::MetadataFiles,
        node::Node,
        partition::Replica,
        space::{set::BlockSet, units::Search, Run, Space, FULL},
        Volume,
    },
};
use core::{cmp::Ordering, num::NonZeroU64, ops::Range};

/// The most blocks that the metadata file grows by at once, and so the largest allocation unit.
const LARGEST_STEP: u64 = 16_384;

pub(super) struct MetadataStore {
    pub(super) partition: u16,
    /// The metadata file and its mirror.
    pub(super) files: [Box<Node>; 2],
    /// The file whose entry is bad. Until it is healed, it has the extents of the other.
    pub(super) lost: Option<Replica>,
    /// With pseudo-overwrite there is none, and no block is used twice.
    bitmap: Option<HeldFile>,
    pub(super) unit: NonZeroU64,
    pub(super) alignment: NonZeroU64,
    pub(super) duplicate: bool,
    /// The blocks that the metadata file has on the disc. The bitmap must never have fewer.
    recorded_blocks: u64,
    /// Whether it may have more: after a commit that shortened the file, or a power cut.
    bitmap_overlong: bool,
}

fn bitmap_size(blocks: u64) -> usize {
    size_of::<SpaceBitmap>() + blocks.div_ceil(8) as usize
}

pub(super) fn map_of(node: &mut Node) -> Result<&mut ExtentMap> {
    let extents = node.extents.as_mut();
    Ok(&mut extents
        .ok_or(Error::corrupt("metadata file without its extents"))?
        .map)
}

/// The block of the host partition at which the file of `map` starts.
pub(super) fn first_block(map: &ExtentMap) -> u64 {
    (map.iter().next()).map_or(0, |extent| extent.run().blocks().start)
}

/// Turns `node`, the good one of the two files, into the other one, whose entry is at `block`.
#[inline(never)]
fn make_twin(volume: &Volume, node: &mut Node, block: u32, kind: u8) -> Result {
    node.extents(volume)?.chain = Vec::new();
    let (size, now) = (
        node.entry.size(),
        volume.timestamp(volume.medium.device.now()),
    );
    node.entry = Entry::new(node.entry.is_extended(), kind, Form::Short, now);
    node.entry.set_size(size);
    node.address.block = block;
    node.location = node.address;
    Ok(())
}

impl MetadataStore {
    /// Loads the files of `partition`, and its free space. With `disposable`, a bad bitmap counts
    /// as an empty one, and what only one of the two files has is dropped.
    #[inline(never)]
    pub(super) fn load(
        volume: &Volume,
        partition: u16,
        disposable: bool,
    ) -> Result<(Box<Self>, Box<Space>)> {
        let map = &volume.metadata(partition).ok_or(FULL)?.map;
        let host = volume.partition(partition)?;
        let load = |block: u32, kind: u8| {
            let address = BlockAddress {
                partition: host.host,
                block,
            };
            let mut node = Node::load_system(volume, address)?;
            node.sound_extents(volume)?;
            match node.entry.file_type() == kind
                && (kind == file_type::METADATA_BITMAP || node.entry.form() != Form::Embedded)
            {
                true => Ok(node),
                false => {
                    Err(Error::corrupt("not the right file of a metadata partition").at(address))
                }
            }
        };
        let unit = |blocks: u64| {
            let unit = NonZeroU64::new(blocks).filter(|unit| unit.get() <= LARGEST_STEP);
            unit.ok_or(Error::corrupt("bad unit in the metadata partition's map"))
        };
        let main = (map.file.get(), file_type::METADATA);
        let mirror = (map.mirror.get(), file_type::METADATA_MIRROR);
        let twin = |good: (u32, u8), bad: (u32, u8)| {
            let mut node = load(good.0, good.1)?;
            make_twin(volume, &mut node, bad.0, bad.1).map(|()| node)
        };
        let found = (
            load(main.0, main.1).or_damage()?,
            load(mirror.0, mirror.1).or_damage()?,
        );
        let (files, lost) = match found {
            (Ok(one), Ok(other)) => ([one, other], None),
            (Ok(good), Err(_)) => ([good, twin(main, mirror)?], Some(Replica::Mirror)),
            (Err(_), Ok(good)) => ([twin(mirror, main)?, good], Some(Replica::Main)),
            (Err(damage), Err(_)) => return Err(damage),
        };
        let bitmap = (!volume.medium.is_write_once()).then(|| {
            let node = load(map.bitmap.get(), file_type::METADATA_BITMAP)?;
            let most = bitmap_size(host.length.into()) as u64 + 4096;
            let past = Error::corrupt("the metadata bitmap is larger than its partition needs");
            HeldFile::load(volume, node, (most, past))
        });
        let mut store = Box::new(Self {
            partition,
            recorded_blocks: 0,
            bitmap_overlong: disposable,
            files,
            lost,
            bitmap: bitmap.transpose()?,
            unit: unit(map.allocation_unit.get().into())?,
            alignment: unit(map.alignment_unit.get().into())?,
            duplicate: map.flags & MetadataMap::DUPLICATE != 0,
        })?;
        if store.blocks() > host.length.into() {
            return Err(Error::corrupt("metadata file larger than its partition")
                .at(store.files[0].address));
        }
        store.recorded_blocks = store.blocks();
        store.reconcile(disposable).at(store.files[1].address)?;
        let free = store.read_bitmap(host.length, disposable)?;
        Ok((store, Box::new(Space::held(partition, free))?))
    }

    /// The blocks in the partition, holes included.
    pub(super) fn blocks(&self) -> u64 {
        self.files[0].block_size.blocks(self.files[0].entry.size())
    }

    /// The blocks of the host partition that each block of this one takes.
    pub(super) fn copies(&self) -> u64 {
        1 + u64::from(self.duplicate)
    }

    /// Makes sure that the two files have the same shape. A power cut can come between them,
    /// but then the blocks that only one has are unused.
    fn reconcile(&mut self, disposable: bool) -> Result {
        let differ = Error::corrupt("the metadata file and its mirror do not match");
        let size = self.files[0].entry.size().min(self.files[1].entry.size());
        let apart = self.duplicate && self.lost.is_none();
        for _ in 0..2 {
            self.files.reverse();
            let [one, other] = &mut self.files;
            let mut from = FileBlock(0);
            while let Some(extent) = map_of(one)?.from(from) {
                let twin = map_of(other)?.within(extent.start..extent.end()).next();
                match twin.filter(|twin| twin.start == extent.start) {
                    Some(twin)
                        if twin.state != State::Written
                            || (twin.address != extent.address) != apart =>
                    {
                        return Err(differ)
                    }
                    Some(twin) => from = twin.end(),
                    None if disposable => {
                        from = twin.map_or(extent.end(), |twin| twin.start);
                        map_of(one)?.clear(extent.start, from)?;
                        one.remap();
                    }
                    None => return Err(differ),
                }
            }
            if one.entry.size() != size {
                one.entry.set_size(size);
                one.remap();
            }
        }
        Ok(())
    }

    /// The blocks of the partition that are no holes.
    pub(super) fn mapped(&mut self, length: u32) -> Result<BlockSet> {
        let mut mapped = BlockSet::new(length)?;
        for extent in map_of(&mut self.files[0])?.iter() {
            mapped.assign(extent.start.0..extent.end().0, true)?;
        }
        Ok(mapped)
    }

    fn read_bitmap(&mut self, length: u32, disposable: bool) -> Result<BlockSet> {
        let mut free = self.mapped(length)?;
        let Some(bitmap) = &self.bitmap else {
            return BlockSet::new(length);
        };
        let bytes = bitmap.bytes();
        let sound = bytes.len() >= bitmap_size(self.blocks())
            && Tag::intact(bytes).is_ok_and(|tag| tag.id.get() == id::SPACE_BITMAP);
        match (sound, disposable) {
            (false, false) => {
                return Err(Error::corrupt("bad metadata bitmap").at(bitmap.node.address))
            }
            (false, true) => free.intersect(&[])?,
            (true, _) => free.intersect(bytes)?,
        }
        Ok(free)
    }

    /// Shows `visit` the blocks that the three files take of the host partition.
    pub(super) fn own_blocks(
        &mut self,
        volume: &Volume,
        visit: &mut dyn FnMut(Run) -> Result,
    ) -> Result {
        let bitmap = self.bitmap.as_mut().map(|bitmap| &mut bitmap.node);
        (self.files.iter_mut().chain(bitmap)).try_for_each(|node| node.all_blocks(volume, visit))
    }

    /// Shows `visit` those of them that are written in place: the entries, and the bitmap.
    pub(super) fn rewritten_blocks(
        &mut self,
        volume: &Volume,
        visit: &mut dyn FnMut(Run) -> Result,
    ) -> Result {
        for file in &self.files {
            visit(Run::block(file.location))?;
        }
        match &mut self.bitmap {
            Some(bitmap) => bitmap.node.own_blocks(volume, visit),
            None => Ok(()),
        }
    }

    pub(super) fn has_changes(&self, volume: &Volume) -> bool {
        let unhealed = |files: &MetadataFiles| files.placement.with(|p| !p.unhealed.is_empty());
        self.files.iter().any(|file| file.changes.dirty)
            || self.bitmap.as_ref().is_some_and(HeldFile::has_changes)
            || self.bitmap_overlong
            || volume.metadata(self.partition).is_some_and(unhealed)
    }
}

impl Writer<'_> {
    /// Runs `work` on the store, if there is one. Meanwhile the ledger is without it, so that
    /// finding room for its files cannot lead back here.
    pub(super) fn with_store(
        &mut self,
        work: impl FnOnce(&mut Self, &mut MetadataStore) -> Result,
    ) -> Result {
        let Some(mut store) = self.ledger.store.take() else {
            return Ok(());
        };
        let result = work(self, &mut store);
        self.ledger.store = Some(store);
        result
    }

    /// Reserves what it takes to change one extent of both files, and then runs `change`.
    ///
    /// It returns where each file has `blocks` from now on, or nothing for a hole.
    fn reshape(
        &mut self,
        store: &mut MetadataStore,
        blocks: Range<FileBlock>,
        change: impl FnOnce(&mut Self, &mut [&mut Node; 2]) -> Result<Option<(u64, [BlockAddress; 2])>>,
    ) -> Result {
        let files = self.volume.metadata(store.partition).ok_or(FULL)?;
        files
            .placement
            .with(|p| p.maps.iter_mut().try_for_each(|map| map.reserve(1)))?;
        let [main, mirror] = &mut store.files;
        let mut shapes = [self.shape(main), self.shape(mirror)];
        for (shape, node) in shapes.iter_mut().zip([&mut *main, &mut *mirror]) {
            map_of(node)?.reserve(1)?;
            // One more extent, and one more hole.
            shape.split(2);
            (shape.reach, shape.remapped) = (shape.reach.max(blocks.end), true);
        }
        self.with_room(main, &shapes[0], |writer, main| {
            writer.with_room(mirror, &shapes[1], |writer, mirror| {
                let mut nodes = [main, mirror];
                let placed = change(writer, &mut nodes)?;
                let apply = |map: &mut ExtentMap, replica: usize| match placed {
                    Some((length, addresses)) => map.set(Extent {
                        start: blocks.start,
                        length,
                        state: State::Written,
                        address: addresses[replica],
                    }),
                    None => map.clear(blocks.start, blocks.end),
                };
                for (replica, node) in nodes.into_iter().enumerate() {
                    files
                        .placement
                        .with(|placement| apply(&mut placement.maps[replica], replica))?;
                    apply(map_of(node)?, replica)?;
                    let end = map_of(node)?
                        .iter()
                        .last()
                        .map_or(0, |extent| extent.end().0);
                    node.entry.set_size(node.block_size.bytes(end));
                    node.remap();
                }
                Ok(())
            })
        })
    }

    /// Adds at least one allocation unit to the metadata partition, in its first hole if any.
    pub(super) fn grow_metadata(&mut self, store: &mut MetadataStore) -> Result {
        let (volume, unit, copies) = (self.volume, store.unit, store.copies());
        let size = store.blocks();
        let map = map_of(&mut store.files[0])?;
        let mut start = FileBlock(0);
        while let Some(extent) = map.at(start) {
            start = extent.end();
        }
        let hole = map.from(start).map_or(u64::MAX, |next| next.start - start);

        // Growing by a share of the size keeps the extents few. The last room goes to files.
        let host = self.ledger.space.partition;
        self.ensure(host, copies * unit.get())?;
        let wanted = (size / 4)
            .min(self.ledger.space.available() / 8)
            .min(LARGEST_STEP);
        let wanted = (wanted / unit * unit.get()).max(unit.get()).min(hole);
        let blocks = start..start + wanted;
        if blocks.end.0 > volume.partition(store.partition)?.length.into() {
            return Err(FULL);
        }
        let needed = bitmap_size(blocks.end.0);
        if let Some(bitmap) = store.bitmap.as_mut().filter(|b| needed > b.bytes().len()) {
            self.resize_held(bitmap, needed)?;
        }

        let (partition, alignment, duplicate) = (store.partition, store.alignment, store.duplicate);
        self.ledger
            .space_of(partition)
            .prepare(blocks.start.0..blocks.end.0)?;
        self.reshape(store, blocks, |writer, nodes| {
            writer.ensure(host, copies * wanted)?;
            let starts = [
                first_block(map_of(nodes[0])?),
                first_block(map_of(nodes[1])?),
            ];
            let middle = u64::from(volume.partition(host)?.length) / 2;
            let mut take = |replica: Replica, wanted: u64| {
                let own = replica as usize;
                let last = map_of(nodes[own])?.iter().last();
                let last = last.map_or(0, |extent| extent.run().blocks().end);
                // The lower file goes on from its last extent only while that is in its own half.
                let search = if duplicate && (starts[own], own) > (starts[own ^ 1], own ^ 1) {
                    Search::Down
                } else if duplicate && last > middle {
                    Search::Up(0)
                } else {
                    Search::Up(last)
                };
                writer.take_units((unit, alignment), replica, search, wanted)
            };
            let main = take(Replica::Main, wanted)?;
            let mirror = if duplicate {
                take(Replica::Mirror, main.length)
            } else {
                Ok(main)
            };
            let length = mirror.map_or(0, |mirror| mirror.length);
            writer.ledger.space.put_back(Run {
                address: main.address + length,
                length: main.length - length,
            });
            let addresses = [main.address, mirror?.address];
            let address = BlockAddress {
                partition,
                block: start.0 as u32,
            };
            writer
                .ledger
                .space_of(partition)
                .mark(volume, Run { address, length }, true)?;
            Ok(Some((length, addresses)))
        })
    }

    /// Gives the allocation units that nothing uses or counts on back to the host partition.
    pub(super) fn shrink_metadata(&mut self, store: &mut MetadataStore) -> Result {
        let (volume, partition, copies) = (self.volume, store.partition, store.copies() as usize);
        let mut from = 0;
        while let Some(units) = self
            .ledger
            .space_of(partition)
            .spare_units(from, store.unit)
        {
            from = units.end;
            let blocks = FileBlock(units.start)..FileBlock(units.end);
            self.reshape(store, blocks.clone(), |writer, nodes| {
                let mut count = 0;
                for node in nodes.iter_mut() {
                    count += map_of(node)?.within(blocks.clone()).count();
                }
                writer.ledger.freed.reserve(count)?;
                let address = BlockAddress {
                    partition,
                    block: units.start as u32,
                };
                let run = Run {
                    address,
                    length: units.end - units.start,
                };
                writer.ledger.space_of(partition).mark(volume, run, false)?;
                for node in nodes.iter_mut().take(copies) {
                    for extent in map_of(node)?.within(blocks.clone()) {
                        writer.ledger.free(extent.run())?;
                    }
                }
                Ok(None)
            })?;
        }
        Ok(())
    }

    /// Has readers see the files as [`MetadataStore::load`] has reconciled them, or as healed.
    pub(super) fn publish_metadata(&mut self, store: &mut MetadataStore) -> Result {
        let files = self.volume.metadata(store.partition).ok_or(FULL)?;
        let mut maps: [ExtentMap; 2] = Default::default();
        for (copy, node) in maps.iter_mut().zip(&mut store.files) {
            map_of(node)?
                .within(FileBlock(0)..BEYOND)
                .try_for_each(|extent| copy.set(extent))?;
        }
        files.set_maps(maps);
        Ok(())
    }

    /// Adds the three files to `commit`. It can be called again after a failure.
    pub(super) fn record_metadata(
        &mut self,
        store: &mut MetadataStore,
        commit: &mut Commit,
    ) -> Result {
        self.heal_blocks(store.partition, commit)?;
        let blocks = store.blocks().max(store.recorded_blocks);
        if let Some(bitmap) = &mut store.bitmap {
            self.record_bitmap(bitmap, blocks, store.bitmap_overlong, commit)?;
        }
        self.ledger.space_of(store.partition).recorded();
        store
            .files
            .iter_mut()
            .try_for_each(|file| self.record_node(file, commit))?;
        store.bitmap_overlong = blocks > store.blocks();
        store.recorded_blocks = store.blocks();
        Ok(())
    }

    /// Adds the bitmap of `blocks` blocks to `commit`, if it has changed or may be `overlong`.
    #[inline(never)]
    fn record_bitmap(
        &mut self,
        bitmap: &mut HeldFile,
        blocks: u64,
        overlong: bool,
        commit: &mut Commit,
    ) -> Result {
        let partition = self.ledger.home();
        match bitmap.bytes().len().cmp(&bitmap_size(blocks)) {
            Ordering::Less => self.resize_held(bitmap, bitmap_size(blocks))?,
            // Bytes to spare do no harm, so a full volume may keep them.
            Ordering::Greater => _ = self.resize_held(bitmap, bitmap_size(blocks)).or_damage()?,
            Ordering::Equal => (),
        }
        let space = self.ledger.space_of(partition);
        if space.has_changed() || bitmap.has_changes() || overlong {
            let mut bytes = space.export(bitmap_size(blocks))?;
            let node = &mut bitmap.node;
            let location = match node.embedded() {
                Some(_) => node.location,
                None => node.written_at(self.volume, FileBlock(0))?.address,
            };
            let mut header = SpaceBitmap::new_zeroed();
            (header.bits, header.bytes) =
                ((blocks as u32).into(), (blocks.div_ceil(8) as u32).into());
            let end = put(&mut bytes, 0, &header)?;
            (self.volume.layout.sealer).seal(
                &mut bytes[..end],
                id::SPACE_BITMAP,
                location.block,
            )?;
            bitmap.store(0, &bytes);
        }
        self.record_held(bitmap, commit)
    }
}
