// SPDX-License-Identifier: GPL-2.0

//! Falling back to an older descriptor, where a newer one cannot be read.
//!
//! Several structures of UDF are sequences whose last descriptor counts, and that end at any block
//! which holds none. A read error looks like such an end. Reading may go on from the descriptor
//! before it, but a write on top of that would undo all that happened since.

use super::Volume;
use crate::format::error::{Error, Result};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

const NEITHER: u32 = 0;
const FELL_BACK: u32 = 1;
const WRITTEN: u32 = 2;

const OUTDATED: Error = Error::read_only("an unreadable block may hide a newer descriptor");

/// A mount either falls back or writes, whichever comes first.
#[derive(Default)]
pub(super) struct Fallback(AtomicU32);

impl Fallback {
    /// Enters `state` unless the other one has been entered, and tells whether it is in it.
    fn enter(&self, state: u32) -> bool {
        match self.0.compare_exchange(NEITHER, state, Relaxed, Relaxed) {
            Ok(_) => true,
            Err(found) => found == state,
        }
    }
}

impl Volume {
    /// Logs `problem` and keeps the volume from being written, or fails if it is being written.
    pub(crate) fn fall_back(&self, problem: Error) -> Result {
        if !self.layout.fallback.enter(FELL_BACK) {
            return Err(problem);
        }
        self.medium.device.warn(&problem);
        Ok(())
    }

    /// Runs `start`, which makes the volume writable, unless it has fallen back.
    pub(crate) fn without_fallback<T>(&self, start: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.layout.fallback.enter(WRITTEN) {
            return Err(OUTDATED);
        }
        start().inspect_err(|_| self.layout.fallback.0.store(NEITHER, Relaxed))
    }

    /// Fails if the volume has fallen back.
    pub(crate) fn check_no_fallback(&self) -> Result {
        if self.layout.fallback.0.load(Relaxed) == FELL_BACK {
            return Err(OUTDATED);
        }
        Ok(())
    }

    /// Tells whether anything that has been read so far may lack changes that were recorded.
    pub fn may_be_outdated(&self) -> bool {
        let has_gap = self.with_vat(|vat| vat.frame.gap.is_some());
        has_gap == Ok(true) || self.check_no_fallback().is_err()
    }
}
