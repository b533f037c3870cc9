// SPDX-License-Identifier: GPL-2.0

//! How much of a volume may still be written, and what an error does to that.

use super::{Engine, Failure, Outcome};
use crate::format::error::{Error, ErrorKind, Result};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

pub(super) const READ_ONLY: Error = Error::read_only("the volume is read-only");

/// What may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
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

/// The [`Mode`] of a mount, which starts as read-only.
#[derive(Default)]
pub(super) struct Health {
    mode: AtomicU32,
    continue_on_errors: AtomicBool,
}

impl Health {
    /// Changes the mode to `to` if it is `from`, and returns whether it was.
    pub(super) fn change(&self, from: Mode, to: Mode) -> bool {
        (self.mode)
            .compare_exchange(from as u32, to as u32, Relaxed, Relaxed)
            .is_ok()
    }

    /// Changes the mode to `to` if anything is being written.
    pub(super) fn change_if_writing(&self, to: Mode) -> bool {
        WRITING.into_iter().any(|from| self.change(from, to))
    }
}

impl Engine {
    /// What may be written now.
    pub fn mode(&self) -> Mode {
        let mode = self.health.mode.load(Relaxed);
        [Mode::ReadOnly, Mode::Writable, Mode::Halted, Mode::Stalled]
            .into_iter()
            .find(|&known| known as u32 == mode)
            .unwrap_or(Mode::Dead)
    }

    /// Tells whether anything may still be written.
    pub(super) fn is_writing(&self) -> bool {
        WRITING.contains(&self.mode())
    }

    /// Fails unless programs may change the volume.
    pub fn check_writable(&self) -> Outcome {
        if self.mode() != Mode::Writable {
            return Err(Failure(READ_ONLY));
        }
        Ok(())
    }

    /// Says whether programs may go on changing the volume after damage or a write error.
    pub fn set_continue_on_errors(&self, go_on: bool) {
        self.health.continue_on_errors.store(go_on, Relaxed);
    }

    /// Stops all writing, and returns whether there was any to stop.
    pub fn kill(&self) -> bool {
        let before = self.health.mode.swap(Mode::Dead as u32, Relaxed);
        WRITING.into_iter().any(|mode| mode as u32 == before)
    }

    /// Logs an error that is not the caller's fault. Damage is recorded, and halts the volume.
    pub fn check<T>(&self, result: Result<T>) -> Outcome<T> {
        result.map_err(|error| self.report(error))
    }

    fn report(&self, error: Error) -> Failure {
        let device = &self.volume.medium.device;
        if error.deserves_log() {
            device.warn(&error);
        }
        if error.kind == ErrorKind::Corrupt {
            self.volume.note_damage();
            let go_on = self.health.continue_on_errors.load(Relaxed);
            if !go_on && self.health.change(Mode::Writable, Mode::Halted) {
                let halted = Error::corrupt("the volume is damaged, and now read-only");
                device.alert(&halted, "run fsck.udfrs");
            }
        }
        Failure(error)
    }

    /// Handles an error after which nothing may be written.
    pub(super) fn fail_for_good(&self, error: Error) -> Failure {
        let device = &self.volume.medium.device;
        if self.kill() {
            device.alert(&error, "nothing more will be written");
        } else {
            device.warn(&error);
        }
        Failure(error)
    }

    /// Handles a commit that the device has failed.
    pub(super) fn fail_to_write(&self, error: Error) -> Failure {
        let medium = &self.volume.medium;
        let go_on = self.health.continue_on_errors.load(Relaxed);
        // Another try could cost the rest of a packet, use up a disc, or describe lost data.
        let retry_is_risky = medium.device.drive().is_some()
            || medium.grid().is_some()
            || self.rules().commits_use_up_room
            || medium.device.has_failed_a_flush();
        if retry_is_risky && !go_on {
            return self.fail_for_good(error);
        }
        if go_on || self.mode() == Mode::Stalled {
            medium.device.warn(&error);
        } else {
            self.health.change_if_writing(Mode::Stalled);
            medium.device.alert(&error, "the volume is now read-only");
        }
        Failure(error)
    }
}
