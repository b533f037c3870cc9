// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a metadata partition.

use super::{bitmap_size, end_block, first_block, map_of, MetadataPartition, LARGEST_STEP};
use crate::{
    alloc::{Search, FULL},
    format::{
        address::{BlockAddress, FileBlock},
        error::Result,
    },
    inode::Inode,
    txn::{Resizable, Txn},
    volume::{
        extents::{Extent, ExtentMap, ExtentState},
        Replica, Run,
    },
};
use core::ops::Range;

const REPLICAS: [Replica; 2] = [Replica::Main, Replica::Mirror];

/// Where each [`Replica`] has some blocks from now on; nothing for a hole.
type Places = Option<[Run; 2]>;

impl MetadataPartition {
    /// Reserves what it takes to change one extent of both files, and then has `blocks`, or the first
    /// of them, be where `place` says.
    fn change_extent(
        &mut self,
        txn: &mut Txn<'_>,
        blocks: Range<FileBlock>,
        place: impl FnOnce(&mut Txn<'_>, [&Inode; 2]) -> Result<Places>,
    ) -> Result {
        let (volume, readers) = (txn.volume, self.readers(txn.volume)?);
        for replica in REPLICAS {
            readers.change_map(replica, |map| map.reserve(1))?;
        }
        let [main, mirror] = &mut self.files;
        main.with_room_for_extent(txn, blocks.end, |main, txn| {
            mirror.with_room_for_extent(txn, blocks.end, |mirror, txn| {
                let places = place(txn, [main, mirror])?;
                for (replica, file) in REPLICAS.into_iter().zip([main, mirror]) {
                    let apply = |map: &mut ExtentMap| match places {
                        Some(runs) => map.set(Extent {
                            start: blocks.start,
                            length: runs[replica as usize].length,
                            state: ExtentState::Written,
                            address: runs[replica as usize].address,
                        }),
                        None => map.clear(blocks.start, blocks.end),
                    };
                    readers.change_map(replica, apply)?;
                    file.change_map(volume, apply)?;
                    let last = map_of(file)?.iter().last();
                    let end = last.map_or(0, |extent| extent.end().0);
                    file.entry_mut()
                        .set_size(volume.medium.block_size.bytes(end));
                }
                Ok(())
            })
        })
    }

    /// The start of the first hole or else the end of the file, and how many blocks fit there.
    fn first_gap(&self) -> Result<(FileBlock, u64)> {
        let (map, mut start) = (map_of(&self.files[0])?, FileBlock(0));
        while let Some(extent) = map.at(start) {
            start = extent.end();
        }
        Ok((
            start,
            map.from(start).map_or(u64::MAX, |next| next.start - start),
        ))
    }
}

/// Where a `replica` looks for its next units, in a physical partition of `length` blocks.
fn search_for(
    files: [&Inode; 2],
    replica: Replica,
    duplicate: bool,
    length: u32,
) -> Result<Search> {
    let (own, other) = (replica as usize, replica as usize ^ 1);
    let is_upper = (first_block(files[own])?, own) > (first_block(files[other])?, other);
    let end = end_block(files[own])?;
    // The lower file goes on from its last extent only while that is in its own half.
    Ok(if duplicate && is_upper {
        Search::Down
    } else if duplicate && end > u64::from(length) / 2 {
        Search::Up(0)
    } else {
        Search::Up(end)
    })
}

impl Resizable for MetadataPartition {
    fn grow(&mut self, txn: &mut Txn<'_>) -> Result {
        let (volume, physical) = (txn.volume, txn.allocator.data_partition());
        let Self {
            partition,
            units,
            duplicate,
            ..
        } = *self;
        let (unit, copies) = (units.unit, self.copies());
        let length = volume.partition(partition)?.length;
        let (start, gap) = self.first_gap()?;

        // Growing by a share of the size keeps the extents few. The last room goes to files.
        txn.ensure(physical, copies * unit.get())?;
        let wanted = (self.blocks(volume) / 4)
            .min(txn.allocator.data_space().available() / 8)
            .min(LARGEST_STEP);
        let wanted = (wanted / unit * unit.get()).max(unit.get()).min(gap);
        let blocks = start..start + wanted;
        if blocks.end.0 > length.into() {
            return Err(FULL);
        }
        let needed = bitmap_size(blocks.end.0);
        if let Some(bitmap) = self
            .bitmap
            .as_mut()
            .filter(|bitmap| needed > bitmap.bytes().len())
        {
            bitmap.resize(txn, needed)?;
        }
        txn.allocator
            .space(partition)
            .prepare(blocks.start.0..blocks.end.0)?;

        self.change_extent(txn, blocks, |txn, files| {
            txn.ensure(physical, copies * wanted)?;
            let mut take = |replica, wanted| {
                let search = search_for(files, replica, duplicate, length)?;
                txn.take_units(replica, search, units, wanted)
            };
            let mut main = take(Replica::Main, wanted)?;
            let mirror = if duplicate {
                take(Replica::Mirror, main.length)
            } else {
                Ok(main)
            };
            // The main file keeps only as much as the mirror has found.
            let common = mirror.map_or(0, |mirror| mirror.length);
            txn.allocator.put_back(Run {
                address: main.address + common,
                length: main.length - common,
            });
            main.length = common;
            let places = [main, mirror?];
            let gained = Run {
                address: BlockAddress {
                    partition,
                    block: start.0 as u32,
                },
                length: common,
            };
            txn.allocator.space(partition).mark(volume, gained, true)?;
            Ok(Some(places))
        })
    }

    fn shrink(&mut self, txn: &mut Txn<'_>) -> Result {
        let (partition, copies) = (self.partition, self.copies() as usize);
        let mut from = 0;
        while let Some(spare) = txn
            .allocator
            .space(partition)
            .spare_units(from, self.units.unit)
        {
            from = spare.end;
            let blocks = FileBlock(spare.start)..FileBlock(spare.end);
            self.change_extent(txn, blocks.clone(), |txn, files| {
                let maps = [map_of(files[0])?, map_of(files[1])?];
                let extents = || {
                    maps[..copies]
                        .iter()
                        .flat_map(|map| map.within(blocks.clone()))
                };
                let mut frees = txn.allocator.reserve_frees(extents().count())?;
                let lost = Run {
                    address: BlockAddress {
                        partition,
                        block: spare.start as u32,
                    },
                    length: spare.end - spare.start,
                };
                txn.allocator
                    .space(partition)
                    .mark(txn.volume, lost, false)?;
                for extent in extents() {
                    txn.allocator.free(&mut frees, extent.run());
                }
                Ok(None)
            })?;
        }
        Ok(())
    }
}
