// SPDX-License-Identifier: GPL-2.0

//! Where file data is, for iomap.

use super::{inode, Inode, SuperBlock, Udfrs};
use crate::{
    format::{address::Sector, error},
    volume::{data::Location, node::Node, Volume},
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_fs::iomap::{Backing, Folio, Intent, Mapping, Operations, Queue};

/// Maps the longest run that starts with the block that holds the byte at `offset`.
fn map(volume: &Volume, node: &mut Node, offset: u64, intent: Intent) -> error::Result<Mapping> {
    let size = volume.medium.block_size;
    let first = size.block_of(offset);
    let (backing, blocks) = if node.embedded().is_some() && first.0 == 0 {
        (Backing::Inline, 1)
    } else {
        let run = node.map(volume, first)?;
        let place = |backing: fn(u64) -> Backing, sector| {
            let (sector, together) = match intent {
                Intent::Report => volume.medium.sparing.relocate(sector),
                _ => (sector, u64::MAX),
            };
            (backing(size.bytes(sector.0)), run.blocks.min(together))
        };
        match run.location {
            Location::Hole => (Backing::Hole, run.blocks),
            Location::Delayed => (Backing::Delayed, run.blocks),
            Location::Unwritten(sector) => place(Backing::Unwritten, sector),
            Location::Written(sector) => place(Backing::Mapped, sector),
        }
    };
    let end = (first + blocks).min(size.block_of(u64::MAX));
    Ok(Mapping {
        range: size.bytes(first.0)..size.bytes(end.0),
        backing,
        sequence: 0,
    })
}

impl Operations for Udfrs {
    fn queue(sb: &SuperBlock) -> &Queue<Self> {
        &sb.data().queue
    }

    fn begin(inode: &Inode, range: Range<u64>, intent: Intent) -> Result<Mapping> {
        let mount = inode::mount(inode);
        let mut mapping = mount.check(map(
            mount.volume(),
            &mut inode.data().node(),
            range.start,
            intent,
        ))?;
        if mapping.backing == Backing::Inline && intent == Intent::Report && inode.size() == 0 {
            mapping.backing = Backing::Hole;
        }
        Ok(mapping)
    }

    fn sequence(_inode: &Inode) -> u64 {
        0
    }

    fn unreserve(_inode: &Inode, _range: Range<u64>) {}

    fn is_inline(inode: &Inode) -> bool {
        inode.data().node().embedded().is_some()
    }

    fn read_inline(inode: &Inode, folio: &mut Folio<'_>) -> Result<bool> {
        let node = inode.data().node();
        node.embedded()
            .map_or(Ok(false), |data| folio.write(data).map(|()| true))
    }

    fn map_writeback(_inode: &Inode, _range: Range<u64>, _folio: &Folio<'_>) -> Result<Mapping> {
        Err(EROFS)
    }

    fn end_write(_inode: &Inode, _range: Range<u64>) -> Result {
        Err(EROFS)
    }

    fn relocate(sb: &SuperBlock, address: u64) -> (u64, u64) {
        let medium = &sb.data().volume().medium;
        let size = medium.block_size;
        let (sector, run) = medium.sparing.relocate(Sector(size.block_of(address).0));
        // Direct I/O may start inside a block.
        let within = size.within(address) as u64;
        (size.bytes(sector.0) + within, size.bytes(run) - within)
    }
}
