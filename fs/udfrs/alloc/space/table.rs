// SPDX-License-Identifier: GPL-2.0

//! A space table, which lists the free extents (4/14.11, UDF 2.3.7).
//!
//! A long table needs blocks of its own, which a full volume lacks. So while the volume is open,
//! the table lists only as much free space as fits in its entry. That is safe for any writer.

use super::{set::BlockSet, Draw, OnDisc, Run, Space, FULL};
use crate::{
    commit::{Commit, Stage},
    format::{
        address::BlockAddress,
        chain::ChainLayout,
        entry::{file_type, IcbTag, STRATEGY_CHAINED},
        error::{Error, Result},
        extent::{Allocation, ExtentKind, Form, ShortAd},
        put, slice,
        space::SpaceEntry,
        tag::{id, Tag},
        view, FromZeros,
    },
    host::Vec,
    volume::Volume,
};
use core::ops::Range;

pub(super) struct Table {
    address: BlockAddress,
    icb: IcbTag,
    /// The blocks that continue the recorded table.
    pub(super) chain: Vec<BlockAddress>,
    pub(super) changed: bool,
}

impl Table {
    pub(super) fn new(partition: u16, place: ShortAd) -> Self {
        Self {
            address: BlockAddress {
                partition,
                block: place.block.get(),
            },
            icb: IcbTag::new(file_type::SPACE_ENTRY, Form::Short),
            chain: Vec::new(),
            changed: true,
        }
    }

    pub(super) fn load(&mut self, volume: &Volume, free: &mut BlockSet) -> Result {
        let (address, mut icb) = (self.address, self.icb);
        let list = volume.read_descriptor(address, |block| {
            let entry: &SpaceEntry = view(block, 0)?;
            if entry.tag.id.get() == id::SPACE_ENTRY {
                icb = entry.icb;
            }
            Tag::require(block, address.block.into(), id::SPACE_ENTRY)?;
            let length = entry.descriptors_length.get() as usize;
            Ok(Vec::copy_of(slice(
                block,
                size_of::<SpaceEntry>(),
                length,
            )?)?)
        });
        self.icb = icb;

        let mut chain = Vec::new();
        let form = Form::from_flags(icb.flags.get())?;
        volume.walk_chain(form, &list?, address, &mut |allocation| {
            if allocation.kind == ExtentKind::Continuation {
                return Ok(chain.push(allocation.address)?);
            }
            let (address, bytes) = (allocation.address, allocation.bytes.into());
            let length = volume.medium.block_size.block_of(bytes).0;
            volume.check_extent(address, length)?;
            if free.assign(Run { address, length }.blocks(), true)? == length {
                Ok(())
            } else {
                Err(Error::corrupt("space table lists a block twice"))
            }
        })?;
        self.chain = chain;
        Ok(())
    }

    pub(super) fn own_blocks(&self, visit: &mut dyn FnMut(Run) -> Result) -> Result {
        visit(Run {
            address: self.address,
            length: 1 + u64::from(self.icb.strategy.get() == STRATEGY_CHAINED),
        })?;
        self.chain
            .iter()
            .try_for_each(|&block| visit(Run::block(block)))
    }
}

/// Takes the blocks that the whole table of `space` needs. `approve` hears of each first.
pub(super) fn grow_chain(
    space: &mut Space,
    volume: &Volume,
    approve: &mut dyn FnMut(Range<u64>) -> Result,
) -> Result {
    let size = volume.medium.block_size;
    let Some(recorded) = space.chain().map(|chain| chain.len() as u64) else {
        return Ok(());
    };
    // Taking the first block of a run never adds a run.
    let runs = space.free.runs(size.longest_extent()).count() as u64;
    for _ in recorded..ChainLayout::of_space_table(size)?.blocks(runs) {
        space.ensure(volume, 1, Draw::All)?;
        space.chain().map_or(Ok(()), |chain| chain.reserve(1))?;
        let first = space.free.run(0..space.free.length(), 1).ok_or(FULL)?;
        space.free.prepare(&first)?;
        approve(first.clone())?;
        let block = space.take(first)?.address;
        space.chain().map_or(Ok(()), |chain| chain.push(block))?;
    }
    Ok(())
}

/// Adds the table of `space` to `commit`.
pub(super) fn copy_to(
    space: &mut Space,
    volume: &Volume,
    commit: &mut Commit,
    closing: bool,
) -> Result {
    let size = volume.medium.block_size;
    let layout = ChainLayout::of_space_table(size)?;
    let mut listed = layout.in_entry();
    if closing {
        grow_chain(space, volume, &mut |_| Ok(()))?;
        listed = u64::MAX;
    }
    let OnDisc::Table(table) = &space.on_disc else {
        return Ok(());
    };
    if !closing && !table.changed && !commit.has(Stage::Open) {
        return Ok(());
    }

    let mut list = Vec::new();
    for (run, _) in space.free.runs(size.longest_extent()).zip(0..listed) {
        list.push(Allocation {
            kind: ExtentKind::Allocated,
            bytes: size.bytes(run.end - run.start) as u32,
            address: BlockAddress {
                block: run.start as u32,
                ..table.address
            },
        })?;
    }
    let chain = if closing { &*table.chain } else { &[] };
    let mut first = commit.put_chain(volume, &layout, &list, chain)?;
    ChainLayout::end_space_table(&mut first)?;

    let mut entry = SpaceEntry {
        icb: table.icb,
        descriptors_length: (first.len() as u32).into(),
        ..SpaceEntry::new_zeroed()
    };
    entry.icb.flags = (Form::Short as u16).into();
    let mut block = volume.medium.new_block()?;
    let end = put(&mut block, 0, &entry)?;
    let end = put(&mut block, end, &*first)?;
    volume
        .sealer()
        .seal(&mut block[..end], id::SPACE_ENTRY, table.address.block)?;
    let stage = if closing {
        Stage::Describe
    } else {
        Stage::Fresh
    };
    commit.put(volume, stage, table.address, block)
}
