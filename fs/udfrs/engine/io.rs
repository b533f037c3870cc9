// SPDX-License-Identifier: GPL-2.0

//! Where the data of a file is, and the way of new data to the device.
//!
//! The platform moves the bytes. It calls [`begin_write`] before it dirties a page, which reserves
//! space; [`map_writeback`] for the dirty page, which gives it a place; and [`end_write`] once the
//! device has it, after which a commit may record it.

use super::{
    change::{change_node, Cause},
    platform::File,
    space, Failure, Outcome,
};
use crate::{
    format::error::{ErrorKind, Result},
    host::Vec,
    inode::Location,
    namei::Node,
    recording::append_data,
    txn::Txn,
};
use core::ops::{ControlFlow, Range};

/// Why a mapping is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To read, or to zero what has data.
    Read,
    /// To tell a program, which needs the addresses after sparing.
    Report,
    /// To dirty the page cache.
    Write,
    /// The same, for a page fault, which has locked its page and needs all of it or nothing.
    Fault,
    /// To write to the device at once.
    DirectWrite,
}

/// What lies behind a range of a file. Addresses are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Nothing.
    Hole,
    /// A reservation, whose data is in the page cache.
    Delayed,
    /// Data at this address.
    Mapped(u64),
    /// Space at this address, which reads as zeros.
    Unwritten(u64),
    /// Data in the file's entry.
    Embedded,
}

/// A range of a file, and what lies behind it.
pub struct Mapping {
    /// The bytes, which are whole blocks.
    pub range: Range<u64>,
    /// What lies behind them.
    pub backing: Backing,
    /// The [`Handle::sequence`](super::node::Handle::sequence) for which this holds.
    pub sequence: u64,
}

/// Copies the bytes of a file from an offset on, out of the dirty page that is being written back.
pub type ReadPage<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result;

/// Maps the longest run that starts with the block that holds the byte at `offset`. `node` is that
/// of `file`, locked.
pub fn map(file: &dyn File, node: &mut Node, offset: u64, purpose: Purpose) -> Result<Mapping> {
    let volume = &file.platform().engine().volume;
    let size = volume.medium.block_size;
    let first = size.block_of(offset);
    let (backing, blocks) = if node.embedded().is_none() || first.0 != 0 {
        let run = node.map(volume, first)?;
        let place = |backing: fn(u64) -> Backing, sector| {
            let (sector, together) = match purpose {
                Purpose::Report => volume.medium.relocate(sector),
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
    } else if purpose == Purpose::Report && file.size() == 0 {
        (Backing::Hole, 1)
    } else {
        (Backing::Embedded, 1)
    };
    let end = (first + blocks).min(size.block_of(u64::MAX));
    Ok(Mapping {
        range: size.bytes(first.0)..size.bytes(end.0),
        backing,
        sequence: file.handle().sequence(),
    })
}

/// Moves the data out of the entry, if it is there and the file is to reach past its room to `end`.
pub(super) fn unembed_for(file: &dyn File, txn: &mut Txn<'_>, node: &mut Node, end: u64) -> Result {
    if node.embedded().is_none() || node.fits_entry(end) {
        return Ok(());
    }
    file.handle().outdate_mappings();
    node.expand_cached(txn, file.size())
}

/// Gives blocks to at most `most` of the reserved ones, from the one that holds `offset` on.
fn place(
    file: &dyn File,
    txn: &mut Txn<'_>,
    node: &mut Node,
    offset: u64,
    most: u64,
) -> Result<Mapping> {
    let mapping = map(file, node, offset, Purpose::Write)?;
    if mapping.backing != Backing::Delayed {
        return Ok(mapping);
    }
    file.handle().outdate_mappings();
    node.place(txn, txn.volume.medium.block_size.block_of(offset), most)?;
    map(file, node, offset, Purpose::Write)
}

/// Reserves space for the first run in `range`, or as much of it as there is room for, and maps it.
fn reserve(
    file: &dyn File,
    txn: &mut Txn<'_>,
    node: &mut Node,
    range: Range<u64>,
    purpose: Purpose,
) -> Result<Mapping> {
    let (size, start) = (txn.volume.medium.block_size, range.start);
    unembed_for(file, txn, node, range.end)?;
    if purpose == Purpose::Fault {
        // What a refused store had reserved would never be written, nor given back.
        node.reserve(txn, range)?;
        return map(file, node, start, purpose);
    }
    let mut end = range.end.min(map(file, node, start, purpose)?.range.end);
    let blocks = loop {
        let blocks = size.block_from(end) - size.block_of(start);
        match node.reserve(txn, start..end) {
            Err(error) if error.kind == ErrorKind::NoSpace && blocks > 1 => {
                end = size.bytes(size.block_of(start).0 + blocks / 2);
            }
            result => break result.map(|()| blocks)?,
        }
    };
    let mut mapping = match purpose {
        Purpose::DirectWrite => place(file, txn, node, start, blocks)?,
        _ => map(file, node, start, purpose)?,
    };
    mapping.range.end = mapping.range.end.min(size.bytes(size.blocks(end)));
    Ok(mapping)
}

/// Reserves and maps the start of `range`. Preallocated blocks are there even on a full volume.
///
/// A write-once medium takes no direct write, since data gets its place only as it is appended.
pub fn begin_write(file: &dyn File, range: Range<u64>, purpose: Purpose) -> Outcome<Mapping> {
    let cause = match purpose {
        Purpose::Fault => Cause::Fault,
        _ => Cause::Request,
    };
    loop {
        let step = change_node(file, cause, |txn, node| {
            Ok(match node.blocks_to_fill_for(txn, &range) {
                Some(blocks) => ControlFlow::Continue(blocks),
                None => ControlFlow::Break(reserve(file, txn, node, range.clone(), purpose)?),
            })
        });
        match step {
            Ok(ControlFlow::Break(mapping)) => return Ok(mapping),
            Ok(ControlFlow::Continue(blocks)) => space::fill_with_zeros(file, blocks, cause)?,
            // A fault does the same once it has unlocked its page.
            Err(full) if full.0.kind == ErrorKind::NoSpace && cause == Cause::Request => {
                if !space::avoid_split(file, &(range.start..range.start + 1))? {
                    return Err(full);
                }
            }
            Err(failure) => return Err(failure),
        }
    }
}

/// Hands the data of an embedded file from the page cache to its node.
fn write_embedded(
    file: &dyn File,
    txn: &mut Txn<'_>,
    node: &mut Node,
    read: ReadPage<'_>,
) -> Result {
    // A truncation raises the node's size before the inode's.
    let recorded = node.embedded().map_or(0, <[u8]>::len);
    let mut data = Vec::filled(recorded.max(file.size() as usize), 0)?;
    read(0, &mut data)?;
    // A write that has only been mapped so far has to reserve again.
    file.handle().outdate_mappings();
    node.write_embedded(txn, &data)
}

/// Copies the start of `range` to the end of a write-once medium, which gathers its own packets.
fn append(file: &dyn File, range: Range<u64>, read: ReadPage<'_>) -> Outcome<Mapping> {
    let engine = file.platform().engine();
    let size = engine.volume.medium.block_size;
    let blocks = size.blocks(range.end - range.start);
    let mut read_block = |index, block: &mut [u8]| read(range.start + size.bytes(index), block);
    let data = engine.check(append_data(&engine.volume, blocks, &mut read_block))?;
    change_node(file, Cause::Background, |txn, node| {
        file.handle().outdate_mappings();
        node.end_append(txn, size.block_of(range.start), data, file.size())
    })?;
    Ok(Mapping {
        range: range.start..range.start + size.bytes(data.run().length),
        backing: Backing::Hole,
        sequence: file.handle().sequence(),
    })
}

/// Data that a volume no longer takes is lost, and that is an I/O error.
fn lost(Failure(error): Failure) -> Failure {
    match error.kind {
        ErrorKind::ReadOnly => Failure(error.into_kind(ErrorKind::Io)),
        _ => Failure(error),
    }
}

/// Maps the start of `range`, which is dirty in a locked page, for writeback.
///
/// If the result is a hole or embedded, the data has been taken care of. Otherwise the platform
/// writes it to that address, and then calls [`end_write`].
pub fn map_writeback(file: &dyn File, range: Range<u64>, read: ReadPage<'_>) -> Outcome<Mapping> {
    let mapping = change_node(file, Cause::Background, |txn, node| {
        // All of the reserved run is placed at once, which keeps it together.
        let mut mapping = place(file, txn, node, range.start, u64::MAX)?;
        // A fault dirties a whole page, but blocks that it did not reserve hold only zeros.
        let block = txn.volume.medium.block_size.block_of(range.start);
        if let Location::Preallocated(_) = node.map(txn.volume, block)?.location {
            mapping.backing = Backing::Hole;
        }
        if mapping.backing == Backing::Embedded {
            write_embedded(file, txn, node, read)?;
        }
        Ok(mapping)
    })
    .map_err(lost)?;
    let appends = file.platform().engine().rules().appends_data;
    if appends && matches!(mapping.backing, Backing::Delayed | Backing::Mapped(_)) {
        return append(file, range.start..range.end.min(mapping.range.end), read).map_err(lost);
    }
    Ok(mapping)
}

/// Takes note that the device has the data of `range`.
pub fn end_write(file: &dyn File, range: Range<u64>) -> Outcome {
    change_node(file, Cause::Background, |txn, node| {
        file.handle().outdate_mappings();
        node.end_write(txn, range.clone())
    })
    .map_err(lost)
}
