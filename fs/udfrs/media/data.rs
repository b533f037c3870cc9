// SPDX-License-Identifier: GPL-2.0

//! Reads and writes of file data, which bypass the block cache of descriptors.
//!
//! Offsets are in bytes and come before sparing. Direct I/O may start and end inside a block.

use super::Medium;
use crate::format::{address::Sector, error::Result};
use core::ops::Range;

/// How the start of a transfer is carried out. The host calls again for the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// The host must do the I/O, at this byte range of the device. It may exceed the transfer.
    Device(Range<u64>),
    /// The medium has copied some or all of the bytes itself.
    Served,
}

impl Medium {
    /// Starts to read `bytes`. If the medium serves them, it gives them to `sink`, in order.
    pub fn read_data(&self, bytes: Range<u64>, sink: &mut dyn FnMut(&[u8])) -> Result<Route> {
        if self.is_write_once() {
            return self.read_appended(bytes, sink);
        }
        match self.with_packet_writer(|writer| writer.read(bytes.clone(), sink)) {
            Some(read) => read.map(|()| Route::Served),
            None => Ok(self.redirect(bytes.start)),
        }
    }

    /// Starts to write `bytes`. If the medium serves them, it takes them from `source`, in order.
    pub fn write_data(
        &self,
        bytes: Range<u64>,
        source: &mut dyn FnMut(&mut [u8]),
    ) -> Result<Route> {
        match self.with_packet_writer(|writer| writer.write(bytes.clone(), source)) {
            Some(written) => written.map(|()| Route::Served),
            None => Ok(self.redirect(bytes.start)),
        }
    }

    fn redirect(&self, offset: u64) -> Route {
        let size = self.block_size;
        let run = self.locate(Sector(size.block_of(offset).0));
        let start = size.bytes(run.start.0);
        let end = start.saturating_add(size.bytes(run.length));
        Route::Device(start + size.within(offset) as u64..end)
    }
}
