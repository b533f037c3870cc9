// SPDX-License-Identifier: GPL-2.0

//! The transfers of file data, which bypass the cache of descriptors.
//!
//! Offsets are in bytes and come before sparing. Direct I/O may start and end inside a block.

use super::Medium;
use crate::format::{address::Sector, error::Result};
use core::ops::Range;

/// What has become of the start of a transfer. The host asks again about the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// The host has to do it, at these bytes of the device. They may be more than it asked about.
    Device(Range<u64>),
    /// The medium has copied some of the bytes, or all.
    Served,
}

impl Medium {
    /// Starts to read `bytes`. If the medium serves them, it gives them to `sink`, in order.
    pub fn read_data(&self, bytes: Range<u64>, sink: &mut dyn FnMut(&[u8])) -> Result<Route> {
        if self.is_write_once() {
            return self.read_appended(bytes, sink);
        }
        match self.gather(|gatherer| gatherer.read(bytes.clone(), sink)) {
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
        match self.gather(|gatherer| gatherer.write(bytes.clone(), source)) {
            Some(written) => written.map(|()| Route::Served),
            None => Ok(self.redirect(bytes.start)),
        }
    }

    fn redirect(&self, offset: u64) -> Route {
        let size = self.block_size;
        let (sector, run) = self.relocate(Sector(size.block_of(offset).0));
        let start = size.bytes(sector.0);
        Route::Device(start + size.within(offset) as u64..start.saturating_add(size.bytes(run)))
    }
}
