// SPDX-License-Identifier: GPL-2.0

//! Writes that are gathered into large requests.

use crate::{
    store::{self, Source, Store},
    text::escape_path,
};
use anyhow::{Context, Result};
use std::{
    cell::RefCell,
    env,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};
use udfrs_core::format::address::BlockSize;

/// The bytes in a request.
pub const REQUEST: usize = 1 << 20;
/// Entries, their mirror and data each advance on their own.
const STREAMS: usize = 3;

/// A store that hands the offset and the bytes of each write to a function.
pub struct Sink<F>(RefCell<F>);

impl<F: FnMut(u64, &[u8]) -> io::Result<()>> Sink<F> {
    pub fn new(take: F) -> Self {
        Self(take.into())
    }
}

impl<F> Source for Sink<F> {
    fn size(&self) -> u64 {
        u64::MAX
    }

    fn read_at(&self, _: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(0);
        Ok(())
    }
}

impl<F: FnMut(u64, &[u8]) -> io::Result<()>> Store for Sink<F> {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.borrow_mut()(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Has `fill` write to a file without a name, on a disk.
pub fn temporary<T>(fill: impl FnOnce(File) -> Result<T>) -> Result<T> {
    let directory = env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let file = tempfile::tempfile_in(&directory).map_err(anyhow::Error::from);
    file.and_then(fill).with_context(|| {
        let directory = escape_path(&directory);
        format!("while making a first copy in {directory}, which TMPDIR can replace")
    })
}

/// A medium, with what has yet to be written to it.
pub struct Output<'a> {
    store: &'a dyn Store,
    size: BlockSize,
    /// Offsets and bytes, the most recently used last.
    streams: Vec<(u64, Vec<u8>)>,
    /// Whether the store gets the bytes in the order in which they were put.
    keeps_order: bool,
}

impl<'a> Output<'a> {
    pub fn new(store: &'a dyn Store, size: BlockSize) -> Self {
        Self {
            store,
            size,
            streams: Vec::new(),
            keeps_order: false,
        }
    }

    /// The same, for a store that cannot go back.
    pub fn in_order(store: &'a dyn Store, size: BlockSize) -> Self {
        Self {
            keeps_order: true,
            ..Self::new(store, size)
        }
    }

    fn send(&self, (offset, bytes): (u64, Vec<u8>)) -> Result<()> {
        self.store
            .write_at(offset, &bytes)
            .context("cannot write")?;
        if let Some(file) = self.store.plain_file().filter(|_| bytes.len() >= REQUEST) {
            store::start_writeback(file, offset, bytes.len() as u64);
        }
        Ok(())
    }

    /// Writes what `add` appends to a buffer, from `sector` on.
    fn append(&mut self, sector: u64, add: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let offset = self.size.bytes(sector);
        let continued = self
            .streams
            .iter()
            .position(|(start, held)| start + held.len() as u64 == offset);
        let mut stream = continued.map_or((offset, Vec::new()), |index| self.streams.remove(index));
        if self.keeps_order {
            self.streams
                .pop()
                .map_or(Ok(()), |earlier| self.send(earlier))?;
        }
        add(&mut stream.1)?;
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

    /// Writes `bytes` from `sector` on, filling the last block with zeros. Between two flushes,
    /// no sector may be written twice.
    pub fn put(&mut self, sector: u64, bytes: &[u8]) -> Result<()> {
        self.append(sector, |held| {
            held.extend(bytes);
            Ok(())
        })
    }

    /// The same, for `bytes` of `file`, which was opened at `path`.
    pub fn copy(&mut self, sector: u64, file: &File, path: &Path, bytes: Range<u64>) -> Result<()> {
        let (offset, length) = (self.size.bytes(sector), bytes.end - bytes.start);
        let is_worth_a_request = length >= REQUEST as u64 && self.size.within(length) == 0;
        if let Some(target) = self.store.plain_file().filter(|_| is_worth_a_request) {
            // The kernel does not say which side has failed, so a read and a write find that out.
            if store::copy_range(file, bytes.clone(), target, offset).is_ok() {
                store::start_writeback(target, offset, length);
                return Ok(());
            }
        }
        self.append(sector, |held| {
            let start = held.len();
            held.resize(start + length as usize, 0);
            (file.read_exact_at(&mut held[start..], bytes.start)).with_context(|| escape_path(path))
        })
    }

    /// Makes everything so far durable.
    pub fn flush(&mut self) -> Result<()> {
        std::mem::take(&mut self.streams)
            .into_iter()
            .try_for_each(|stream| self.send(stream))?;
        self.store.flush().context("cannot write")
    }
}
