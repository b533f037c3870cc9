// SPDX-License-Identifier: GPL-2.0

//! The device of a case. It fails where the case says, and panics if it is misused.

use crate::{
    case::{Case, Kind},
    drive::Recorder,
    image::Image,
};
use std::{
    cell::{Cell, RefCell},
    io,
    ops::{Deref, Range},
    rc::Rc,
};
use udfrs::store::{Source, Store};
use udfrs_core::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::{mmc, Device},
};

/// The reads and commands that one call of the core may take without offering to be killed.
pub const MOST_UNKILLABLE: u32 = 2048;

/// Fills the block at the sector that it is given.
type Fill = dyn Fn(&mut [u8], u32);

/// Blocks after the image that are too many to keep in memory, and so are computed.
#[derive(Clone)]
pub struct Tail {
    pub block_size: u64,
    pub blocks: u32,
    pub fill: Rc<Fill>,
}

pub struct State {
    /// With a recorder, only the changed pages count: they hide what the disc has.
    pub image: RefCell<Image>,
    pub tail: Option<Tail>,
    pub recorder: Option<Recorder>,
    pub sector_size: u32,
    pub unreadable: Vec<Range<u64>>,
    pub unwritable: Vec<Range<u64>>,
    pub read_only: Cell<bool>,
    /// The numbers of the writes that fail, and of the next one.
    pub failing_writes: Range<u32>,
    pub writes: Cell<u32>,
    pub reads: Cell<u64>,
    /// The pauses after which the caller has been killed.
    pub pauses_left: Cell<Option<u32>>,
    /// The requests since the last pause, while the caller is one that can be killed.
    pub unkillable: Cell<Option<u32>>,
    pub warnings: RefCell<Vec<Error>>,
    pub clock: Cell<i64>,
}

#[derive(Clone)]
pub struct Medium(Rc<State>);

impl Deref for Medium {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl From<State> for Medium {
    fn from(state: State) -> Self {
        Self(Rc::new(state))
    }
}

pub fn touches(ranges: &[Range<u64>], offset: u64, length: usize) -> bool {
    (ranges.iter()).any(|bad| bad.start < offset + length as u64 && offset < bad.end)
}

impl State {
    /// A device that works.
    pub fn new(image: Image, recorder: Option<Recorder>) -> Self {
        Self {
            image: image.into(),
            tail: None,
            sector_size: recorder.as_ref().map_or(512, |_| mmc::SECTOR_SIZE as u32),
            recorder,
            unreadable: Vec::new(),
            unwritable: Vec::new(),
            read_only: false.into(),
            failing_writes: 0..0,
            writes: 0.into(),
            reads: 0.into(),
            pauses_left: None.into(),
            unkillable: None.into(),
            warnings: RefCell::default(),
            clock: 1_700_000_000.into(),
        }
    }

    pub fn of(case: &Case) -> Self {
        let seed = case.seed();
        let recorder = (seed.disc.clone()).map(|disc| Recorder::new(disc, &case.faults));
        let ranges = |kind| {
            let faults = case.faults.iter().filter(move |fault| fault.kind == kind);
            let blocks = faults.map(|fault| {
                let after = usize::from(fault.offset) * usize::from(fault.width % 2);
                let first = seed.place(fault.place).start / seed.block_size + after;
                first..first + 1 + fault.value as usize % 64
            });
            let byte = |block: usize| (block * seed.block_size) as u64;
            blocks.map(|all| byte(all.start)..byte(all.end)).collect()
        };
        let sound = Self::new(case.image(), recorder);
        let sector_size = case.size(Kind::SectorSize).filter(|_| seed.disc.is_none());
        Self {
            sector_size: sector_size.map_or(sound.sector_size, |size| size.get()),
            unreadable: ranges(Kind::Unreadable),
            unwritable: ranges(Kind::Unwritable),
            failing_writes: (case.value(Kind::FailWrite)).map_or(0..0, |n| n..n.saturating_add(1)),
            pauses_left: case.value(Kind::Kill).into(),
            ..sound
        }
    }

    /// Takes note that the host is back in charge, or that the core has paused.
    pub fn rest(&self) {
        self.unkillable.set(self.unkillable.get().map(|_| 0));
    }

    pub fn count_request(&self) {
        self.reads.set(self.reads.get() + 1);
        self.unkillable.set(self.unkillable.get().map(|n| n + 1));
        assert!(
            self.unkillable.get() <= Some(MOST_UNKILLABLE),
            "a long scan cannot be killed"
        );
    }

    /// Tells whether a write succeeds.
    pub fn admit_write(&self, offset: u64, length: usize) -> bool {
        assert!(!self.read_only.get(), "a read-only mount wrote");
        let number = self.writes.replace(self.writes.get() + 1);
        !self.failing_writes.contains(&number) && !touches(&self.unwritable, offset, length)
    }

    fn holds(&self, offset: u64, length: usize) -> bool {
        length == 0 || offset.saturating_add(length as u64) <= self.image.borrow().size as u64
    }
}

impl Device for Medium {
    fn size(&self) -> u64 {
        let tail = (self.tail.as_ref()).map_or(0, |tail| tail.block_size * u64::from(tail.blocks));
        match &self.recorder {
            Some(recorder) => recorder.size.get(),
            None => self.image.borrow().size as u64 + tail,
        }
    }

    fn sector_size(&self) -> u32 {
        self.0.sector_size
    }

    fn drive(&self) -> Option<mmc::Drive<'_>> {
        self.recorder.as_ref().map(|_| mmc::Drive::new(self))
    }

    fn grow(&self, bytes: u64) {
        if let Some(recorder) = &self.recorder {
            recorder.size.set(recorder.size.get().max(bytes));
        }
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        if let Some(drive) = self.drive() {
            let first = udfrs_core::format::address::Sector(offset / mmc::SECTOR_SIZE as u64);
            return Ok(drive.read(first, block)?);
        }
        self.count_request();
        let is_in_tail = (self.image.borrow().size as u64..Device::size(self)).contains(&offset);
        if let Some(tail) = self.tail.as_ref().filter(|_| is_in_tail) {
            (tail.fill)(block, (offset / tail.block_size) as u32);
            return Ok(());
        }
        if !self.holds(offset, block.len()) || touches(&self.unreadable, offset, block.len()) {
            return Err(Error::new(ErrorKind::Io, "read error"));
        }
        self.image.borrow().read(offset as usize, block);
        Ok(())
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        for (offset, block) in blocks {
            if !self.holds(offset, block.len()) || !self.admit_write(offset, block.len()) {
                return Err(Error::new(ErrorKind::Io, "write error"));
            }
            self.image.borrow_mut().write(offset as usize, block);
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(self.drive().map_or(Ok(()), |drive| drive.synchronize())?)
    }

    fn now(&self) -> Time {
        Time {
            seconds: self.clock.replace(self.clock.get() + 1),
            nanoseconds: 0,
        }
    }

    fn warn(&self, problem: &Error) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < 100 {
            warnings.push(*problem);
        }
    }

    fn pause(&self) -> Result {
        self.rest();
        match self.pauses_left.get() {
            Some(0) => return Err(Error::new(ErrorKind::Interrupted, "interrupted")),
            left => self.pauses_left.set(left.map(|left| left - 1)),
        }
        Ok(())
    }
}

impl Source for Medium {
    fn size(&self) -> u64 {
        Device::size(self)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer).map_err(io::Error::other)
    }
}

impl Store for Medium {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_direct(offset, bytes).map_err(io::Error::other)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
