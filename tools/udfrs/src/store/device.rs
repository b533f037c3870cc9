// SPDX-License-Identifier: GPL-2.0

//! A store, as the driver's own code sees it.

use super::Store;
use std::{cell::Cell, rc::Rc};
use udfrs_core::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::{mmc, Device},
};

/// A store, with the other services that the core needs from its platform.
pub struct Hosted {
    store: Rc<dyn Store>,
    grown: Cell<u64>,
    warn: fn(&Error),
}

impl Hosted {
    /// Damage that the core gets past is reported to `warn`.
    pub fn new(store: Rc<dyn Store>, warn: fn(&Error)) -> Self {
        Self {
            store,
            grown: 0.into(),
            warn,
        }
    }
}

impl Device for Hosted {
    fn size(&self) -> u64 {
        self.store.size().max(self.grown.get())
    }

    fn sector_size(&self) -> u32 {
        512
    }

    fn drive(&self) -> Option<mmc::Drive<'_>> {
        let optical = self.store.optical()?;
        (optical.disc().write_mode != mmc::WriteMode::None).then(|| optical.drive())
    }

    fn grow(&self, bytes: u64) {
        self.grown.set(self.grown.get().max(bytes));
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        let result = self.store.read_at(offset, block);
        result.map_err(|_| Error::new(ErrorKind::Io, "read error"))
    }

    fn hole_before(&self, end: u64) -> u64 {
        self.store.hole_before(end)
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        for (offset, block) in blocks {
            let result = self.store.write_at(offset, block);
            result.map_err(|_| Error::new(ErrorKind::Io, "write error"))?;
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        let result = self.store.flush();
        result.map_err(|_| Error::new(ErrorKind::Io, "cache flush failed"))
    }

    fn now(&self) -> Time {
        super::now()
    }

    fn warn(&self, problem: &Error) {
        (self.warn)(problem);
    }
}
