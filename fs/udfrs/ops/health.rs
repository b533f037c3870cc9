// SPDX-License-Identifier: GPL-2.0

//! How much of a volume may still be written.

use super::{commit, SuperBlock};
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
    /// The same, after a write error. The commit that met it is tried again when one is asked for.
    Stalled,
    /// Nothing, until the volume is unmounted.
    Dead,
}

/// The modes in which something is written, in the order that a mount can pass through them.
const WRITING: [Mode; 3] = [Mode::Writable, Mode::Halted, Mode::Stalled];

/// The [`Mode`] of a mount.
pub(super) struct Health(Atomic<u32>);

impl Health {
    pub(super) fn new() -> Self {
        Self(Atomic::new(Mode::ReadOnly as u32))
    }

    pub(super) fn mode(&self) -> Mode {
        let mode = self.0.load(Relaxed);
        [Mode::ReadOnly, Mode::Writable, Mode::Halted, Mode::Stalled]
            .into_iter()
            .find(|&known| known as u32 == mode)
            .unwrap_or(Mode::Dead)
    }

    /// Changes the mode to `to` if it is `from`, and returns whether it was.
    pub(super) fn change(&self, from: Mode, to: Mode) -> bool {
        self.0.cmpxchg(from as u32, to as u32, Relaxed).is_ok()
    }

    /// Changes the mode to `to` if anything is being written.
    pub(super) fn change_if_writing(&self, to: Mode) -> bool {
        WRITING.into_iter().any(|from| self.change(from, to))
    }

    /// Stops all writing, and returns whether there was any to stop.
    pub(super) fn kill(&self) -> bool {
        let before = self.0.xchg(Mode::Dead as u32, Relaxed);
        WRITING.into_iter().any(|mode| mode as u32 == before)
    }
}

/// Sees to it that damage is recorded even if nothing else changes, and there is no unmount.
pub(super) fn record_damage_soon(sb: &SuperBlock) {
    let mount = sb.data();
    if mount.volume().has_unrecorded_damage() && WRITING.contains(&mount.health.mode()) {
        commit::schedule(sb, false);
    }
}
