// SPDX-License-Identifier: GPL-2.0

//! Remembering that damage was met, so that the next run of fsck does not pass over the volume.
//!
//! The LVID says so, and stays open until fsck closes it.

use super::Volume;
use crate::format::error::Error;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What is known of damage to a volume.
#[derive(Default)]
pub(super) struct Damage {
    met: AtomicBool,
    /// Whether the integrity descriptor says so, or a commit is about to make it.
    recorded: AtomicBool,
}

impl Volume {
    /// Takes over what an earlier mount recorded.
    pub(super) fn load_damage(&self) {
        let integrity = self.layout.integrity.as_ref();
        if integrity.is_some_and(|integrity| integrity.records_damage()) {
            self.note_damage();
            self.set_damage_recorded();
            let cause = "damage was found on this volume before; run fsck.udfrs";
            self.medium.device.warn(&Error::corrupt(cause));
        }
    }

    /// Has the next commit record that the volume is damaged.
    ///
    /// A write-once volume is left alone, as no repair could ever take the record back.
    pub fn note_damage(&self) {
        if !self.medium.is_write_once() {
            self.layout.damage.met.store(true, Relaxed);
        }
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.layout.damage.met.load(Relaxed)
    }

    /// Tells whether there should be a commit, just to record damage.
    pub fn has_unrecorded_damage(&self) -> bool {
        // A new descriptor would replace the intent that recovery is still carrying out.
        self.is_damaged()
            && !self.layout.damage.recorded.load(Relaxed)
            && self.layout.replay.due().is_none()
    }

    pub(crate) fn set_damage_recorded(&self) {
        self.layout.damage.recorded.store(true, Relaxed);
    }
}
