// SPDX-License-Identifier: GPL-2.0

//! A device in memory that remembers what was written to it, and when it was flushed.
//!
//! Or else a disc in the emulated recorder, which keeps its own records.

use crate::recorder::Recorder;
use std::{
    cell::{Cell, OnceCell, RefCell, RefMut},
    collections::{BTreeSet, HashMap, HashSet},
    ops::Range,
    rc::Rc,
    time::Duration,
};
use udfrs_core::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::{mmc, Device},
};
use udfrs_recorder::{Defect, Disc, Drive, Model, Temperament};

pub const SECTOR: usize = 512;

#[derive(Clone)]
pub enum Event {
    Write(u64, Rc<[u8]>),
    Flush,
}

/// What the core asks of a disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Read,
    /// A read that passes the cache of descriptors.
    ReadData,
    Write,
    Flush,
}

#[derive(Default)]
pub struct Inner {
    base: Rc<Vec<u8>>,
    size: Cell<u64>,
    changed: RefCell<HashMap<u64, [u8; SECTOR]>>,
    pub trace: RefCell<Vec<Event>>,
    pub warnings: RefCell<Vec<String>>,
    pub reads: Cell<u64>,
    /// The value of `reads` at which one read fails.
    pub glitch: Cell<Option<u64>>,
    /// How many more writes succeed, if there is a limit.
    pub writes_left: Cell<Option<u32>>,
    /// Whether the next flush fails, and drops the writes since the last one from the trace.
    pub fails_a_flush: Cell<bool>,
    /// The offsets at which every write fails, and leaves what is there.
    pub worn: RefCell<BTreeSet<u64>>,
    /// The pieces in which a long write is traced, if it can arrive in part.
    pub piece: Cell<Option<usize>>,
    pub recorder: Option<Recorder>,
    hook: OnceCell<Box<dyn Fn(Request)>>,
    clock: Cell<i64>,
    /// Tells the tasks of a test apart, if it has several.
    pub current_task: Cell<Option<fn() -> usize>>,
    impatient: Cell<Option<usize>>,
    /// The blocks that have been read since the last flush.
    cached: RefCell<HashSet<u64>>,
}

#[derive(Clone)]
pub struct Disk(pub Rc<Inner>);

impl Disk {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Rc::new(Inner {
            size: Cell::new(bytes.len() as u64),
            base: Rc::new(bytes),
            ..Inner::default()
        }))
    }

    /// Makes `size` bytes of zeros, which take no memory.
    pub fn sparse(size: u64) -> Self {
        let disk = Self::new(Vec::new());
        disk.0.size.set(size);
        disk
    }

    /// Puts `disc` into the most awkward drive, and gets that ready to write.
    pub fn in_drive(disc: Disc) -> Self {
        let mut drive = Drive::with_disc(Model::Writer, disc);
        drive.settings = Temperament::Awkward.into();
        let disk = Self(Rc::new(Inner {
            size: Cell::new(u64::from(drive.status().capacity) * mmc::SECTOR_SIZE as u64),
            recorder: Some(Recorder::new(drive)),
            ..Inner::default()
        }));
        disk.drive().unwrap().prepare().unwrap();
        disk
    }

    pub fn recorder(&self) -> RefMut<'_, Drive> {
        self.0.recorder.as_ref().unwrap().drive.borrow_mut()
    }

    /// Has `meddler` get in before each command from now on.
    pub fn meddle(&self, meddler: impl FnMut(&Recorder, &[u8]) + 'static) {
        let recorder = self.0.recorder.as_ref().unwrap();
        recorder.meddler.replace(Some(Box::new(meddler)));
    }

    /// Has `hook` run between each request and its effect, from now on.
    pub fn on_request(&self, hook: impl Fn(Request) + 'static) {
        assert!(self.0.hook.set(Box::new(hook)).is_ok());
    }

    fn task(&self) -> usize {
        self.0.current_task.get().map_or(0, |current| current())
    }

    fn announce(&self, request: Request) {
        self.0.hook.get().inspect(|hook| hook(request));
    }

    pub fn wear_out(&self, sector: Sector, defect: Defect) {
        let mut drive = self.recorder();
        (drive.disc_mut().unwrap().wear_out(sector.0 as u32, defect)).unwrap();
    }

    pub fn scratch(&self, sectors: Range<u32>) {
        (self.recorder().disc_mut().unwrap().scratch(sectors)).unwrap();
    }

    /// The whole units of the disc around some bytes, their first sector, and where the bytes are.
    fn around(
        drive: mmc::Drive<'_>,
        offset: u64,
        length: usize,
        unit: usize,
    ) -> Result<(Vec<u8>, Sector, Range<usize>)> {
        let within = offset as usize % unit;
        let first = Sector((offset - within as u64) / mmc::SECTOR_SIZE as u64);
        let mut bytes = vec![0; (within + length).next_multiple_of(unit)];
        drive.read(first, &mut bytes)?;
        Ok((bytes, first, within..within + length))
    }

    /// Another disk with the same contents and wear, and no history.
    pub fn fork(&self) -> Self {
        Self(Rc::new(Inner {
            base: self.0.base.clone(),
            size: self.0.size.clone(),
            changed: self.0.changed.clone(),
            worn: self.0.worn.clone(),
            clock: self.0.clock.clone(),
            ..Inner::default()
        }))
    }

    fn get(&self, offset: u64, buffer: &mut [u8]) -> Result {
        if let Some(drive) = self.drive() {
            let (bytes, _, part) = Self::around(drive, offset, buffer.len(), mmc::SECTOR_SIZE)?;
            buffer.copy_from_slice(&bytes[part]);
            return Ok(());
        }
        let changed = self.0.changed.borrow();
        for (part, at) in buffer.chunks_mut(SECTOR).zip((offset..).step_by(SECTOR)) {
            part.copy_from_slice(match changed.get(&at) {
                Some(sector) => sector,
                None if self.0.base.is_empty() => &[0; SECTOR],
                None => &self.0.base[at as usize..][..SECTOR],
            });
        }
        Ok(())
    }

    pub fn bytes(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.get(offset, &mut bytes).unwrap();
        bytes
    }

    pub fn put(&self, offset: u64, bytes: &[u8]) {
        assert!(bytes.is_empty() || offset + bytes.len() as u64 <= self.0.size.get());
        if let Some(drive) = self.drive() {
            let packet = drive.disc().unwrap().packet as usize * mmc::SECTOR_SIZE;
            let (mut all, first, part) = Self::around(drive, offset, bytes.len(), packet).unwrap();
            all[part].copy_from_slice(bytes);
            return drive.write(first, &all).and(drive.synchronize()).unwrap();
        }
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
        self.0.size.get()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        if offset + buffer.len() as u64 > self.0.size.get() {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
        self.get(offset, buffer).map_err(std::io::Error::other)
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
        self.0.size.get()
    }

    fn sector_size(&self) -> u32 {
        self.drive().map_or(SECTOR, |_| mmc::SECTOR_SIZE) as u32
    }

    fn drive(&self) -> Option<mmc::Drive<'_>> {
        Some(mmc::Drive::new(self.0.recorder.as_ref()?))
    }

    fn grow(&self, bytes: u64) {
        self.0.size.set(self.0.size.get().max(bytes));
    }

    fn read_direct(&self, offset: u64, bytes: &mut [u8]) -> Result {
        self.announce(Request::ReadData);
        self.read(offset, bytes)
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        self.announce(Request::Read);
        if self.0.glitch.get() == Some(self.0.reads.replace(self.0.reads.get() + 1)) {
            return Err(Error::new(ErrorKind::Io, "read error"));
        }
        self.get(offset, block)?;
        self.0.cached.borrow_mut().insert(offset);
        Ok(())
    }

    /// Only an impatient task is told of a cache, so that no other leaves out a read.
    fn is_cached(&self, offset: u64) -> bool {
        self.is_impatient() && self.0.cached.borrow().contains(&offset)
    }

    fn set_impatient(&self, impatient: bool) {
        self.0.impatient.set(impatient.then(|| self.task()));
    }

    fn is_impatient(&self) -> bool {
        self.0
            .impatient
            .get()
            .is_some_and(|task| task == self.task())
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        assert!(self.drive().is_none(), "a disc is written past its drive");
        for (offset, block) in blocks {
            self.announce(Request::Write);
            let bytes = offset..offset + block.len() as u64;
            let worn = self.0.worn.borrow().range(bytes).next().is_some();
            match self
                .0
                .writes_left
                .get()
                .filter(|_| !worn)
                .or(worn.then_some(0))
            {
                Some(0) => return Err(Error::new(ErrorKind::Io, "write error")),
                left => self.0.writes_left.set(left.map(|left| left - 1)),
            }
            self.put(offset, block);
            let piece = self.0.piece.get().unwrap_or(block.len());
            let pieces = block.chunks(piece).zip((offset..).step_by(piece));
            (self.0.trace.borrow_mut())
                .extend(pieces.map(|(part, at)| Event::Write(at, part.into())));
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        self.announce(Request::Flush);
        if self.0.fails_a_flush.take() {
            let mut trace = self.0.trace.borrow_mut();
            let durable = trace.iter().rposition(|e| matches!(e, Event::Flush));
            trace.truncate(durable.map_or(0, |last| last + 1));
            return Err(Error::new(ErrorKind::Io, "cache flush error"));
        }
        self.0.trace.borrow_mut().push(Event::Flush);
        self.0.cached.borrow_mut().clear();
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

impl mmc::Transport for Disk {
    fn execute(&self, cdb: &[u8], data: mmc::Data<'_>, limit: Duration) -> mmc::Reply {
        self.0.recorder.as_ref().unwrap().execute(cdb, data, limit)
    }

    fn max_transfer(&self) -> usize {
        self.0.recorder.as_ref().unwrap().max_transfer()
    }

    fn sleep(&self, _: Duration) {}
}
