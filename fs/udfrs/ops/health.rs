// SPDX-License-Identifier: GPL-2.0

//! How much of a volume may still be written.

use kernel::sync::atomic::{Atomic, Relaxed};

/// What may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Nothing, as the mount is read-only.
    ReadOnly,
    /// Anything.
    Writable,
    /// Only what was accepted before damage was found, so that none of it is lost.
    Halted,
    /// Nothing, until the volume is unmounted.
    Dead,
}

/// The [`Mode`] of a mount.
pub(super) struct Health(Atomic<u32>);

impl Health {
    pub(super) fn new() -> Self {
        Self(Atomic::new(Mode::ReadOnly as u32))
    }

    pub(super) fn mode(&self) -> Mode {
        let mode = self.0.load(Relaxed);
        [Mode::ReadOnly, Mode::Writable, Mode::Halted]
            .into_iter()
            .find(|&known| known as u32 == mode)
            .unwrap_or(Mode::Dead)
    }

    /// Changes the mode to `to` if it is `from`, and returns whether it was.
    pub(super) fn change(&self, from: Mode, to: Mode) -> bool {
        self.0.cmpxchg(from as u32, to as u32, Relaxed).is_ok()
    }

    /// Stops all writing, and returns whether there was any to stop.
    pub(super) fn kill(&self) -> bool {
        let before = self.0.xchg(Mode::Dead as u32, Relaxed);
        before == Mode::Writable as u32 || before == Mode::Halted as u32
    }
}
