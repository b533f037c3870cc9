// SPDX-License-Identifier: GPL-2.0

//! A source that is slow to fail, and wears with every try.
//!
//! At first it is read in haste: what fails is passed over, with more and more of what follows it.
//! Then it is read thoroughly. A sector that has failed by itself is not tried again.

use crate::{
    disc::tail::first_blank,
    runs::{Run, Runs},
    store::{Optical, Source},
};
use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    sync::atomic::{AtomicBool, Ordering},
};
use udfrs_core::{format::address::BlockSize, media::mmc::SECTOR_SIZE};

/// The bytes that all reads are a multiple of.
pub const UNIT: u64 = 512;
/// The largest block.
pub const BLOCK_MAX: u64 = 4096;
/// The bytes that are read at once. They stay in the processor's cache.
const CHUNK: u64 = 128 << 10;
/// The failures in a row that single blocks may have before anything is passed over.
const PATIENCE: u32 = 4;
/// The least and the most bytes that are passed over after a failure.
const LEAPS: Run = 32 << 10..16 << 20;
/// The blocks that are kept of a disc in a drive, which has no page cache.
const KEPT_BLOCKS: usize = 16_384;

/// A source, and what is known of its bad areas.
pub struct Medium<'a> {
    source: &'a dyn Source,
    stop: &'a AtomicBool,
    /// The bytes that the source knew to be unreadable from the start.
    missing: Runs,
    /// Those, the bytes that have failed since, and all past the end.
    lost: RefCell<Runs>,
    /// Where the zeros start that fill up a copy, and the block size of its volume.
    blank: Cell<Option<(u64, BlockSize)>>,
    passed: RefCell<Runs>,
    thorough: Cell<bool>,
    worsened: Cell<bool>,
    failures: Cell<u32>,
    /// The single blocks that were asked for in vain.
    refused: RefCell<Runs>,
    kept: RefCell<HashMap<Run, Vec<u8>>>,
    buffer: RefCell<Vec<u8>>,
}

/// The whole units of `unit` bytes that hold `bytes`.
pub fn enclosing(bytes: &Run, unit: u64) -> Run {
    bytes.start - bytes.start % unit..bytes.end.next_multiple_of(unit)
}

impl<'a> Medium<'a> {
    /// Long reads end early once `stop` is set.
    pub fn new(source: &'a dyn Source, stop: &'a AtomicBool) -> Self {
        let missing = source.missing();
        let missing: Runs = missing.iter().map(|run| enclosing(&run, UNIT)).collect();
        let mut lost = missing.clone();
        lost.insert(source.size() / UNIT * UNIT..u64::MAX);
        Self {
            source,
            stop,
            missing,
            lost: lost.into(),
            blank: None.into(),
            passed: RefCell::default(),
            thorough: false.into(),
            worsened: false.into(),
            failures: 0.into(),
            refused: RefCell::default(),
            kept: RefCell::default(),
            buffer: vec![0; (CHUNK + BLOCK_MAX) as usize].into(),
        }
    }

    /// The source itself.
    pub fn source(&self) -> &'a dyn Source {
        self.source
    }

    /// Takes all from `offset` on for zeros that were never copied.
    pub fn end_at(&self, offset: u64, size: BlockSize) {
        self.blank.set(Some((offset, size)));
        // A descriptor may well end in zeros.
        let blocks = offset.next_multiple_of(BLOCK_MAX);
        self.lost.borrow_mut().insert(blocks..u64::MAX);
    }

    /// The least that can be read or lost.
    pub fn sector(&self) -> u64 {
        self.optical().map_or(UNIT, |_| SECTOR_SIZE as u64)
    }

    /// Tells whether the user has had enough.
    pub fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Tells whether bad areas are being tried.
    pub fn is_thorough(&self) -> bool {
        self.thorough.get() && !self.is_stopped()
    }

    /// Ends the haste, and tells whether that leaves anything to try. A leap may have covered
    /// descriptors that had been `used` before it, and those were not passed over.
    pub fn go_back(&self, used: &Runs) -> bool {
        let mut passed = self.passed.borrow_mut();
        let is_due = !self.thorough.replace(true) && !self.is_stopped() && !passed.is_empty();
        used.iter().for_each(|bytes| passed.remove(bytes));
        is_due
    }

    /// Tells whether anything has failed after the haste that was not passed over in it.
    pub fn has_worsened(&self) -> bool {
        self.worsened.get()
    }

    /// The blocks that were asked for in vain since the last call.
    pub fn take_refused(&self) -> Runs {
        self.refused.take()
    }

    /// The first part of `bytes` that is not known to be lost.
    pub fn first_hopeful(&self, bytes: Run) -> Option<Run> {
        self.lost.borrow().gaps(bytes).next()
    }

    /// Why the byte at `offset` was not read.
    pub fn cause(&self, offset: u64) -> &'static str {
        let byte = offset..offset + 1;
        if self.missing.touches(&byte) {
            "the map does not show it as read"
        } else if offset >= self.size() / UNIT * UNIT {
            "past the end of the source"
        } else if self.blank.get().is_some_and(|(start, _)| offset >= start) {
            "the image has only zeros from there on"
        } else if self.lost.borrow().touches(&byte) {
            "read error"
        } else {
            "not read yet"
        }
    }

    /// Like [`Medium::cause`], unless nothing speaks against reading `bytes`.
    pub fn obstacle(&self, bytes: &Run) -> Option<&'static str> {
        let lost = self.lost.borrow().within(bytes.clone()).next();
        let failed = || self.refused.borrow().touches(bytes).then_some("read error");
        lost.map(|run| self.cause(run.start)).or_else(failed)
    }

    /// The first part of `bytes` that is to be tried now.
    fn first_open(&self, bytes: Run) -> Option<Run> {
        let (lost, passed) = (self.lost.borrow(), self.passed.borrow());
        let mut hopeful = lost.gaps(bytes);
        if self.is_thorough() {
            return hopeful.next();
        }
        hopeful.find_map(|run| passed.gaps(run).next())
    }

    fn attempt(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = enclosing(&(offset..offset + buffer.len() as u64), self.sector());
        let result = self.source.read_at(offset, buffer);
        if result.is_ok() {
            self.failures.set(0);
            if self.thorough.get() {
                self.passed.borrow_mut().remove(bytes);
            }
            return result;
        }
        let (length, failures) = (bytes.end - bytes.start, self.failures.get());
        self.failures.set(failures.saturating_add(1));
        if self.thorough.get() && !self.passed.borrow().touches(&bytes) {
            self.worsened.set(true);
        }
        if !self.is_thorough() {
            let leap = if length > BLOCK_MAX || failures >= PATIENCE {
                (LEAPS.start << failures.min(16)).min(LEAPS.end)
            } else {
                0
            };
            (self.passed.borrow_mut()).insert(bytes.start..bytes.end + leap);
        }
        if length == self.sector() {
            self.lost.borrow_mut().insert(bytes);
        }
        result
    }

    /// Shows `take` each part of `bytes` that can be read, and its offset, in ascending order.
    pub fn salvage<E>(
        &self,
        bytes: Run,
        mut take: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let blank = self.blank.get();
        let end = blank.and_then(|(start, size)| first_blank(start, size, &bytes));
        let bytes = bytes.start..end.unwrap_or(bytes.end);
        if bytes.is_empty() {
            return Ok(());
        }
        let (mut buffer, mut rest) = (self.buffer.borrow_mut(), enclosing(&bytes, UNIT));
        // Up to here, a larger read has failed.
        let mut rough = 0;
        while let Some(open) = self.first_open(rest.clone()).filter(|_| !self.is_stopped()) {
            let step = if open.start < rough {
                self.sector()
            } else {
                CHUNK
            };
            let part = open.start..open.end.min(open.start + step);
            // The kernel copies faster to the start of a page.
            let skip = buffer.as_ptr().align_offset(BLOCK_MAX as usize);
            let buffer = &mut buffer[skip..][..(part.end - part.start) as usize];
            if self.recall(part.start, buffer) || self.attempt(part.start, buffer).is_ok() {
                let (start, end) = (part.start.max(bytes.start), part.end.min(bytes.end));
                let within = (start - part.start) as usize..(end - part.start) as usize;
                take(start, &buffer[within])?;
            } else if self.is_thorough() && step == CHUNK {
                rough = part.end;
                continue;
            }
            rest.start = part.end;
        }
        Ok(())
    }

    /// Fills `buffer` from a block that was kept, as that of an entry with embedded data is.
    fn recall(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let block = enclosing(&(offset..offset + buffer.len() as u64), self.sector());
        let (kept, skip) = (self.kept.borrow(), (offset - block.start) as usize);
        let found = kept.get(&block);
        (found.map(|bytes| buffer.copy_from_slice(&bytes[skip..][..buffer.len()]))).is_some()
    }
}

impl Source for Medium<'_> {
    fn size(&self) -> u64 {
        self.source.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.recall(offset, buffer) {
            return Ok(());
        }
        let bytes = offset..offset + buffer.len() as u64;
        let result = match self.first_open(bytes.clone()) {
            Some(open) if open == bytes => self.attempt(offset, buffer),
            _ => Err(io::ErrorKind::Other.into()),
        };
        let mut kept = self.kept.borrow_mut();
        if result.is_err() && buffer.len() as u64 <= BLOCK_MAX {
            self.refused.borrow_mut().insert(bytes);
        } else if self.optical().is_some()
            && buffer.len() == SECTOR_SIZE
            && kept.len() < KEPT_BLOCKS
        {
            kept.insert(bytes, buffer.to_vec());
        }
        result
    }

    fn is_mapped(&self) -> bool {
        self.source.is_mapped()
    }

    fn hole_before(&self, end: u64) -> u64 {
        self.source.hole_before(end)
    }

    fn optical(&self) -> Option<&Optical> {
        self.source.optical()
    }
}
