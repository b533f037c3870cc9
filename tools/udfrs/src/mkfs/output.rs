// SPDX-License-Identifier: GPL-2.0

//! Writes that are gathered into large requests.

use crate::store::Store;
use anyhow::{Context, Result};
use udfrs_core::format::address::BlockSize;

/// The bytes in a request.
pub const REQUEST: usize = 1 << 20;
/// Entries, their mirror and data each advance on their own.
const STREAMS: usize = 3;

/// A medium, with what has yet to be written to it.
pub struct Output<'a> {
    store: &'a dyn Store,
    size: BlockSize,
    /// Offsets and bytes, the most recently used last.
    streams: Vec<(u64, Vec<u8>)>,
}

impl<'a> Output<'a> {
    pub fn new(store: &'a dyn Store, size: BlockSize) -> Self {
        Self {
            store,
            size,
            streams: Vec::new(),
        }
    }

    fn send(&self, (offset, bytes): (u64, Vec<u8>)) -> Result<()> {
        self.store.write_at(offset, &bytes).context("cannot write")
    }

    /// Writes `bytes` from `sector` on, filling the last block with zeros. Between two flushes,
    /// no sector may be written twice.
    pub fn put(&mut self, sector: u64, bytes: &[u8]) -> Result<()> {
        let offset = self.size.bytes(sector);
        let continued = self
            .streams
            .iter()
            .position(|(start, held)| start + held.len() as u64 == offset);
        let mut stream = continued.map_or((offset, Vec::new()), |index| self.streams.remove(index));
        stream.1.extend(bytes);
        stream
            .1
            .resize(stream.1.len().next_multiple_of(self.size.length()), 0);
        if stream.1.len() >= REQUEST {
            return self.send(stream);
        }
        self.streams.push(stream);
        if self.streams.len() > STREAMS {
            let oldest = self.streams.remove(0);
            self.send(oldest)?;
        }
        Ok(())
    }

    /// Makes everything so far durable.
    pub fn flush(&mut self) -> Result<()> {
        std::mem::take(&mut self.streams)
            .into_iter()
            .try_for_each(|stream| self.send(stream))?;
        self.store.flush().context("cannot write")
    }
}
