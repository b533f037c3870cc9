// SPDX-License-Identifier: GPL-2.0

//! A device in memory that remembers what was written to it, and when it was flushed.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
};
use udfrs_core::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::Device,
};

pub const SECTOR: usize = 512;

#[derive(Clone)]
pub enum Event {
    Write(u64, Rc<[u8]>),
    Flush,
}

#[derive(Default)]
pub struct Inner {
    base: Rc<Vec<u8>>,
    size: u64,
    changed: RefCell<HashMap<u64, [u8; SECTOR]>>,
    pub trace: RefCell<Vec<Event>>,
    pub warnings: RefCell<Vec<String>>,
    pub reads: Cell<u64>,
    /// How many more writes succeed, if there is a limit.
    pub writes_left: Cell<Option<u32>>,
    clock: Cell<i64>,
}

#[derive(Clone)]
pub struct Disk(pub Rc<Inner>);

impl Disk {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Rc::new(Inner {
            size: bytes.len() as u64,
            base: Rc::new(bytes),
            ..Inner::default()
        }))
    }

    /// Another disk with the same contents, and no history.
    pub fn fork(&self) -> Self {
        Self(Rc::new(Inner {
            base: self.0.base.clone(),
            size: self.0.size,
            changed: self.0.changed.clone(),
            clock: self.0.clock.clone(),
            ..Inner::default()
        }))
    }

    pub fn get(&self, offset: u64, buffer: &mut [u8]) {
        let changed = self.0.changed.borrow();
        for (part, at) in buffer.chunks_mut(SECTOR).zip((offset..).step_by(SECTOR)) {
            part.copy_from_slice(match changed.get(&at) {
                Some(sector) => sector,
                None => &self.0.base[at as usize..][..SECTOR],
            });
        }
    }

    pub fn bytes(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.get(offset, &mut bytes);
        bytes
    }

    pub fn put(&self, offset: u64, bytes: &[u8]) {
        assert!(bytes.is_empty() || offset + bytes.len() as u64 <= self.0.size);
        let mut changed = self.0.changed.borrow_mut();
        for (part, at) in bytes.chunks(SECTOR).zip((offset..).step_by(SECTOR)) {
            changed.insert(at, part.try_into().unwrap());
        }
    }

    pub fn events(&self) -> usize {
        self.0.trace.borrow().len()
    }
}

impl udfrs::store::Source for Disk {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        if offset + buffer.len() as u64 > self.0.size {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
        self.get(offset, buffer);
        Ok(())
    }
}

impl udfrs::store::Store for Disk {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
        self.put(offset, bytes);
        Ok(())
    }

    fn flush(&self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn sector_size(&self) -> u32 {
        SECTOR as u32
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        self.0.reads.set(self.0.reads.get() + 1);
        self.get(offset, block);
        Ok(())
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        for (offset, block) in blocks {
            match self.0.writes_left.get() {
                Some(0) => return Err(Error::new(ErrorKind::Io, "write error")),
                left => self.0.writes_left.set(left.map(|left| left - 1)),
            }
            self.put(offset, block);
            (self.0.trace.borrow_mut()).push(Event::Write(offset, block.into()));
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        self.0.trace.borrow_mut().push(Event::Flush);
        Ok(())
    }

    fn now(&self) -> Time {
        self.0.clock.set(self.0.clock.get() + 1);
        Time {
            seconds: 1_700_000_000 + self.0.clock.get(),
            nanoseconds: 0,
        }
    }

    fn warn(&self, problem: &Error) {
        self.0.warnings.borrow_mut().push(problem.to_string());
    }
}
