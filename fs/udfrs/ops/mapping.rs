// SPDX-License-Identifier: GPL-2.0

//! Where file data is, for iomap.

use super::{
    change::{change_node, Cause},
    inode, space, Inode, SuperBlock, Udfrs,
};
use crate::{
    format::error::{self, ErrorKind},
    host, media,
    volume::{data::Location, node::Node, write::Writer},
};
use core::ops::{ControlFlow, Range};
use kernel::prelude::*;
use kernel_fs::iomap::{Backing, Folio, Intent, Mapping, Operations, Queue, Route, Transfer};

/// Maps the longest run that starts with the block that holds the byte at `offset`.
fn map(inode: &Inode, node: &mut Node, offset: u64, intent: Intent) -> error::Result<Mapping> {
    let volume = inode::mount(inode).volume();
    let size = volume.medium.block_size;
    let first = size.block_of(offset);
    let (backing, blocks) = if node.embedded().is_some() && first.0 == 0 {
        let empty = intent == Intent::Report && inode.size() == 0;
        (
            if empty {
                Backing::Hole
            } else {
                Backing::Inline
            },
            1,
        )
    } else {
        let run = node.map(volume, first)?;
        let place = |backing: fn(u64) -> Backing, sector| {
            let (sector, together) = match intent {
                Intent::Report => volume.medium.relocate(sector),
                _ => (sector, u64::MAX),
            };
            (backing(size.bytes(sector.0)), run.blocks.min(together))
        };
        match run.location {
            Location::Hole => (Backing::Hole, run.blocks),
            Location::Delayed => (Backing::Delayed, run.blocks),
            Location::Preallocated(sector) | Location::Unwritten(sector) => {
                place(Backing::Unwritten, sector)
            }
            Location::Written(sector) => place(Backing::Mapped, sector),
        }
    };
    let end = (first + blocks).min(size.block_of(u64::MAX));
    Ok(Mapping {
        range: size.bytes(first.0)..size.bytes(end.0),
        backing,
        sequence: inode.data().sequence(),
    })
}

/// Moves the data out of the entry, if it is there and the file is to reach past its room to `end`.
pub(super) fn make_room(
    inode: &Inode,
    writer: &mut Writer<'_>,
    node: &mut Node,
    end: u64,
) -> error::Result {
    if node
        .embedded_room(writer.volume)
        .is_none_or(|room| end <= room as u64)
    {
        return Ok(());
    }
    inode.data().outdate_mappings();
    writer.expand_cached(node, inode.size())
}

/// Gives blocks to at most `most` of the reserved ones, from the one that holds `offset` on.
fn place(
    inode: &Inode,
    writer: &mut Writer<'_>,
    node: &mut Node,
    offset: u64,
    most: u64,
) -> error::Result<Mapping> {
    let mapping = map(inode, node, offset, Intent::Write)?;
    if mapping.backing != Backing::Delayed {
        return Ok(mapping);
    }
    inode.data().outdate_mappings();
    writer.place(node, writer.volume.medium.block_size.block_of(offset), most)?;
    map(inode, node, offset, Intent::Write)
}

/// Reserves space for the first run in `range`, or as much of it as there is room for, and maps it.
fn reserve(
    inode: &Inode,
    writer: &mut Writer<'_>,
    node: &mut Node,
    range: Range<u64>,
    intent: Intent,
) -> error::Result<Mapping> {
    let (size, start) = (writer.volume.medium.block_size, range.start);
    make_room(inode, writer, node, range.end)?;
    if intent == Intent::Fault {
        // What a refused store had reserved would never be written, nor given back.
        writer.reserve(node, range)?;
        return map(inode, node, start, intent);
    }
    let mut end = range.end.min(map(inode, node, start, intent)?.range.end);
    let blocks = loop {
        let blocks = size.block_from(end) - size.block_of(start);
        match writer.reserve(node, start..end) {
            Err(error) if error.kind == ErrorKind::NoSpace && blocks > 1 => {
                end = size.bytes(size.block_of(start).0 + blocks / 2);
            }
            result => break result.map(|()| blocks)?,
        }
    };
    let mut mapping = match intent {
        Intent::DirectWrite => place(inode, writer, node, start, blocks)?,
        _ => map(inode, node, start, intent)?,
    };
    mapping.range.end = mapping.range.end.min(size.bytes(size.blocks(end)));
    Ok(mapping)
}

/// Reserves and maps the start of `range`. Preallocated blocks are there even on a full volume.
fn begin_write(inode: &Inode, range: Range<u64>, intent: Intent, cause: Cause) -> Result<Mapping> {
    loop {
        let step = change_node(inode, cause, |writer, node| {
            Ok(match writer.must_fill(node, &range) {
                Some(blocks) => ControlFlow::Continue(blocks),
                None => ControlFlow::Break(reserve(inode, writer, node, range.clone(), intent)?),
            })
        });
        match step {
            Ok(ControlFlow::Break(mapping)) => return Ok(mapping),
            Ok(ControlFlow::Continue(blocks)) => space::fill_with_zeros(inode, blocks, cause)?,
            // A fault does the same once it has unlocked its folio.
            Err(ENOSPC) if cause == Cause::Request => {
                if !space::avoid_split(inode, &(range.start..range.start + 1))? {
                    return Err(ENOSPC);
                }
            }
            Err(error) => return Err(error),
        }
    }
}

/// Hands the data of an embedded file from the page cache to the core.
fn write_embedded(
    inode: &Inode,
    writer: &mut Writer<'_>,
    node: &mut Node,
    folio: &Folio<'_>,
) -> error::Result {
    // A truncation raises the node's size before the inode's.
    let size = node
        .embedded()
        .map_or(0, <[u8]>::len)
        .max(inode.size() as usize);
    let mut data = host::Vec::filled(size, 0)?;
    folio.read(0, &mut data).or(Err(error::Error::new(
        ErrorKind::Io,
        "embedded data too long",
    )))?;
    // A write that has only been mapped so far has to reserve again.
    inode.data().outdate_mappings();
    writer.write_embedded(node, &data)
}

/// Copies the start of `range` from `folio` to the end of a write-once medium.
///
/// The medium gathers blocks into packets of its own, so no bio is made of them.
fn append(inode: &Inode, range: Range<u64>, folio: &Folio<'_>) -> Result<Mapping> {
    let mount = inode::mount(inode);
    let size = mount.block_size();
    let (first, blocks) = (
        size.block_of(range.start),
        size.blocks(range.end - range.start),
    );
    let data = mount.check(mount.volume().append_data(blocks, &mut |index, block| {
        (folio.read(range.start + size.bytes(index), block)).or(Err(error::Error::new(
            ErrorKind::Io,
            "data outside its folio",
        )))
    }))?;
    change_node(inode, Cause::Upkeep, |writer, node| {
        inode.data().outdate_mappings();
        writer.appended(node, first, data, inode.size())
    })?;
    Ok(Mapping {
        range: range.start..range.start + size.bytes(data.blocks()),
        backing: Backing::Hole,
        sequence: inode.data().sequence(),
    })
}

/// Turns the refusal of a volume that is no longer written into the errno of lost data.
fn lost(error: Error) -> Error {
    if error == EROFS {
        EIO
    } else {
        error
    }
}

impl Operations for Udfrs {
    fn queue(sb: &SuperBlock) -> &Queue<Self> {
        &sb.data().queue
    }

    fn begin(inode: &Inode, range: Range<u64>, intent: Intent) -> Result<Mapping> {
        let cause = match intent {
            Intent::Read | Intent::Report => {
                return inode::read_node(inode, |node| map(inode, node, range.start, intent));
            }
            Intent::Fault => Cause::Fault,
            // The data has to go through the page cache, to get its place when it is appended.
            Intent::DirectWrite if inode::mount(inode).is_write_once() => return Err(ENOTBLK),
            Intent::Write | Intent::DirectWrite => Cause::Request,
        };
        begin_write(inode, range, intent, cause)
    }

    fn make_room(inode: &Inode, range: Range<u64>, attempt: u32) -> bool {
        space::make_room_for_store(inode, range, attempt) == Ok(true)
    }

    fn sequence(inode: &Inode) -> u64 {
        inode.data().sequence()
    }

    fn is_inline(inode: &Inode) -> bool {
        inode.data().lock().node.embedded().is_some()
    }

    fn read_inline(inode: &Inode, folio: &mut Folio<'_>) -> Result<bool> {
        let state = inode.data().lock();
        state
            .node
            .embedded()
            .map_or(Ok(false), |data| folio.write(data).map(|()| true))
    }

    fn map_writeback(inode: &Inode, range: Range<u64>, folio: &Folio<'_>) -> Result<Mapping> {
        let mapping = change_node(inode, Cause::Upkeep, |writer, node| {
            // All of the reserved run is placed at once, which keeps it together.
            let mut mapping = place(inode, writer, node, range.start, u64::MAX)?;
            // A fault dirties a whole folio, but blocks that it did not reserve hold only zeros.
            let block = writer.volume.medium.block_size.block_of(range.start);
            if let Location::Preallocated(_) = node.map(writer.volume, block)?.location {
                mapping.backing = Backing::Hole;
            }
            if mapping.backing == Backing::Inline {
                write_embedded(inode, writer, node, folio)?;
            }
            Ok(mapping)
        })
        .map_err(lost)?;
        match mapping.backing {
            Backing::Delayed | Backing::Mapped(_) if inode::mount(inode).is_write_once() => {
                append(inode, range.start..range.end.min(mapping.range.end), folio).map_err(lost)
            }
            _ => Ok(mapping),
        }
    }

    fn end_write(inode: &Inode, range: Range<u64>) -> Result {
        change_node(inode, Cause::Upkeep, |writer, node| {
            inode.data().outdate_mappings();
            writer.arrived(node, range.clone())
        })
        .map_err(lost)
    }

    fn is_in_place(sb: &SuperBlock) -> bool {
        let medium = &sb.data().volume().medium;
        !medium.is_write_once() && medium.grid().is_none()
    }

    fn route(sb: &SuperBlock, address: u64, transfer: Transfer<'_>) -> Result<Route> {
        sb.data().disk().keep_capacity();
        let medium = &sb.data().volume().medium;
        let bytes = |length: usize| address..address + length as u64;
        let route = match transfer {
            Transfer::Read(to) => medium.read_data(bytes(to.left()), &mut |part| to.put(part)),
            Transfer::Write(from) => {
                medium.write_data(bytes(from.left()), &mut |part| from.get(part))
            }
        };
        Ok(match sb.data().check(route)? {
            media::Route::Device(bytes) => Route::Device(bytes),
            media::Route::Served => Route::Served,
        })
    }
}
