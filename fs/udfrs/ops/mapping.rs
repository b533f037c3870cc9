// SPDX-License-Identifier: GPL-2.0

//! Where file data is, for iomap.

use super::{inode, Inode, SuperBlock, Udfrs};
use crate::{
    engine::{
        io::{self, Purpose},
        space,
    },
    format::error::{self, ErrorKind},
    media,
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_fs::iomap::{Backing, Folio, Intent, Mapping, Operations, Queue, Route, Transfer};

impl From<io::Mapping> for Mapping {
    fn from(mapping: io::Mapping) -> Self {
        Self {
            range: mapping.range,
            backing: match mapping.backing {
                io::Backing::Hole => Backing::Hole,
                io::Backing::Delayed => Backing::Delayed,
                io::Backing::Mapped(address) => Backing::Mapped(address),
                io::Backing::Unwritten(address) => Backing::Unwritten(address),
                io::Backing::Embedded => Backing::Inline,
            },
            sequence: mapping.sequence,
        }
    }
}

impl Operations for Udfrs {
    fn queue(sb: &SuperBlock) -> &Queue<Self> {
        &sb.data().queue
    }

    fn begin(inode: &Inode, range: Range<u64>, intent: Intent) -> Result<Mapping> {
        let start = range.start;
        let map = |purpose| inode::read_node(inode, |node| io::map(inode, node, start, purpose));
        let mapping = match intent {
            Intent::Read => map(Purpose::Read)?,
            Intent::Report => map(Purpose::Report)?,
            Intent::Write => io::begin_write(inode, range, Purpose::Write)?,
            Intent::Fault => io::begin_write(inode, range, Purpose::Fault)?,
            // This sends the data through the page cache.
            Intent::DirectWrite if inode::mount(inode).engine().rules().appends_data => {
                return Err(ENOTBLK)
            }
            Intent::DirectWrite => io::begin_write(inode, range, Purpose::DirectWrite)?,
        };
        Ok(mapping.into())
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
        let read = |offset, out: &mut [u8]| {
            let outside = error::Error::new(ErrorKind::Io, "data outside its folio");
            folio.read(offset, out).or(Err(outside))
        };
        Ok(io::map_writeback(inode, range, &read)?.into())
    }

    fn end_write(inode: &Inode, range: Range<u64>) -> Result {
        Ok(io::end_write(inode, range)?)
    }

    fn is_in_place(sb: &SuperBlock) -> bool {
        let engine = sb.data().engine();
        !engine.rules().appends_data && engine.volume.medium.grid().is_none()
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
