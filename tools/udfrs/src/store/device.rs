// SPDX-License-Identifier: GPL-2.0

//! A store, as the driver's own code sees it.

use super::{cache::Cache, Store};
use rustix::fs::{fadvise, Advice};
use std::{
    cell::{Cell, RefCell},
    fmt::Arguments,
    fs::File,
    io,
    ops::Range,
    rc::Rc,
};
use udfrs_core::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::{mmc, Device},
};

/// The most bytes that one call writes, or reads ahead.
const LONGEST: usize = 1 << 20;

/// Where the lines go that the module would put in the kernel's log.
pub type Log = fn(Arguments<'_>);

/// A store, with the other services that the core needs from its platform.
pub struct Hosted {
    store: Rc<dyn Store>,
    grown: Cell<u64>,
    log: Log,
    sector_size: u32,
    /// Whether direct transfers have to reach a disk at once, so that its errors show.
    is_exact: Rc<Cell<bool>>,
    cache: Option<RefCell<Cache>>,
    /// The last read-ahead that failed.
    failed_hint: RefCell<Range<u64>>,
    flush_failed: Cell<bool>,
}

/// Tells bad sectors from failures that a spare would not cure, such as a full file system.
fn write_error(error: io::Error) -> Error {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => Error::new(
            ErrorKind::Unsupported,
            "there is no room for the image to grow",
        ),
        _ => Error::new(ErrorKind::Io, "write error"),
    }
}

impl Hosted {
    /// Damage that the core gets past is reported to `log`.
    pub fn new(store: Rc<dyn Store>, log: Log) -> Self {
        Self {
            sector_size: 512,
            cache: store.optical().map(|_| RefCell::default()),
            store,
            grown: 0.into(),
            log,
            is_exact: Rc::default(),
            failed_hint: RefCell::default(),
            flush_failed: false.into(),
        }
    }

    /// Has sectors as long as those of the device, so that no write covers a part of one.
    pub fn with_sectors_of(self, device: &File) -> Self {
        let of_disc = self.store.optical().map(|_| mmc::SECTOR_SIZE as u32);
        let size = of_disc.or_else(|| rustix::fs::ioctl_blksszget(device).ok());
        Self {
            sector_size: size.unwrap_or(self.sector_size),
            ..self
        }
    }

    /// The switch that has direct transfers pass the kernel's cache of a disk, as sparing needs.
    pub fn exactness(&self) -> Rc<Cell<bool>> {
        self.is_exact.clone()
    }

    fn exact_disk(&self) -> Option<&File> {
        self.store.plain_file().filter(|_| self.is_exact.get())
    }

    fn read_store(&self, offset: u64, bytes: &mut [u8]) -> Result {
        let result = self.store.read_at(offset, bytes);
        result.map_err(|_| Error::new(ErrorKind::Io, "read error"))
    }

    fn write_store(&self, offset: u64, bytes: &[u8]) -> Result {
        self.refresh(offset, bytes);
        self.store.write_at(offset, bytes).map_err(write_error)
    }
}

impl Device for Hosted {
    fn size(&self) -> u64 {
        self.store.size().max(self.grown.get())
    }

    fn sector_size(&self) -> u32 {
        self.sector_size
    }

    fn drive(&self) -> Option<mmc::Drive<'_>> {
        let optical = self.store.optical()?;
        (optical.disc().write_mode != mmc::WriteMode::None).then(|| optical.drive())
    }

    fn grow(&self, bytes: u64) {
        self.grown.set(self.grown.get().max(bytes));
    }

    fn remember(&self, offset: u64, block: &[u8]) {
        if let Some(cache) = &self.cache {
            cache.borrow_mut().add(offset, block);
        }
    }

    fn refresh(&self, offset: u64, bytes: &[u8]) {
        if let Some(cache) = &self.cache {
            cache.borrow_mut().refresh(offset, bytes);
        }
    }

    fn read_direct(&self, offset: u64, bytes: &mut [u8]) -> Result {
        if let Some(disk) = self.exact_disk() {
            // Only whole folios are dropped, and none is longer than this.
            const FOLIO: u64 = 2 << 20;
            let start = offset - offset % FOLIO;
            let length = (offset + bytes.len() as u64).next_multiple_of(FOLIO) - start;
            let _ = fadvise(disk, start, length.try_into().ok(), Advice::DontNeed);
        }
        self.read_store(offset, bytes)
    }

    fn write_direct(&self, offset: u64, bytes: &[u8]) -> Result {
        self.write_store(offset, bytes)?;
        (self.exact_disk()).map_or(Ok(()), |disk| disk.sync_data().map_err(write_error))
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        if !(self.cache.as_ref()).is_some_and(|cache| cache.borrow_mut().read(offset, block)) {
            self.read_store(offset, block)?;
            self.remember(offset, block);
        }
        Ok(())
    }

    fn hole_before(&self, end: u64) -> u64 {
        self.store.hole_before(end)
    }

    /// The kernel caches an image or a disk, and reads ahead in it.
    fn is_cached(&self, offset: u64) -> bool {
        (self.cache.as_ref()).is_none_or(|cache| cache.borrow().has(offset))
    }

    fn read_ahead(&self, offset: u64, length: u64) {
        let sector = mmc::SECTOR_SIZE;
        let hint = offset..offset + length.min(LONGEST as u64);
        let Some(start) = hint.clone().step_by(sector).find(|&at| !self.is_cached(at)) else {
            return;
        };
        // A bad sector can take a drive many seconds. One that matters is read again, by itself.
        let failed = self.failed_hint.borrow().clone();
        if start < failed.end && failed.start < hint.end {
            return;
        }
        let mut bytes = vec![0; (hint.end - start) as usize];
        if self.read_store(start, &mut bytes).is_err() {
            self.failed_hint.replace(hint);
            return;
        }
        // What is cached may be newer than the disc.
        for (at, sector) in (start..).step_by(sector).zip(bytes.chunks(sector)) {
            if !self.is_cached(at) {
                self.remember(at, sector);
            }
        }
    }

    fn read_entries(&self, offset: u64, length: u64) {
        self.read_ahead(offset, length);
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        let (mut start, mut run) = (0, Vec::new());
        for (offset, block) in blocks {
            if offset != start + run.len() as u64 || run.len() >= LONGEST {
                if !run.is_empty() {
                    self.write_store(start, &run)?;
                }
                run.clear();
                start = offset;
            }
            run.extend(block);
        }
        if run.is_empty() {
            return Ok(());
        }
        self.write_store(start, &run)
    }

    fn flush(&self) -> Result {
        self.store.flush().map_err(|_| {
            self.flush_failed.set(true);
            Error::new(ErrorKind::Io, "cache flush failed")
        })
    }

    fn has_failed_a_flush(&self) -> bool {
        self.flush_failed.get()
    }

    fn now(&self) -> Time {
        super::now()
    }

    fn warn(&self, problem: &Error) {
        (self.log)(format_args!("{problem}"));
    }

    fn alert(&self, problem: &Error, consequence: &str) {
        (self.log)(format_args!("{problem}; {consequence}"));
    }
}
