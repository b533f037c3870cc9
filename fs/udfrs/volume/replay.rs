// SPDX-License-Identifier: GPL-2.0

//! Reading a volume as if the intent in its open LVID had been finished.
//!
//! An exchange or a directory move changes several FIDs that no order of writes keeps consistent.
//! So its commit first logs them as steps in the LVID: an intent. Until recovery has replayed that,
//! readers see the steps as done.

use super::Volume;
use crate::{
    format::{
        address::BlockAddress,
        error::Result,
        note::{Note, Step},
        view,
    },
    host::Vec,
};
use core::sync::atomic::{AtomicBool, Ordering};

/// The first step of a directory move, which adds the new name. The others are due only if that
/// reached the disc.
#[derive(Clone, Copy)]
pub(crate) struct Guard {
    pub(crate) step: Step,
    pub(crate) happened: bool,
}

/// What the note in the open LVID says.
#[derive(Default)]
pub(crate) struct Replay {
    /// Whether a power cut may have torn blocks, so that every CRC has to be checked.
    pub(super) may_be_torn: bool,
    steps: Vec<Step>,
    guard: Option<Guard>,
    /// Whether the steps have been written since, so that the directories may change again.
    replayed: AtomicBool,
}

impl Replay {
    /// The steps that have yet to be written.
    pub(crate) fn due(&self) -> &[Step] {
        let is_cancelled = self.guard.is_some_and(|guard| !guard.happened);
        if self.steps.is_empty() || is_cancelled || self.replayed.load(Ordering::Acquire) {
            return &[];
        }
        &self.steps
    }

    /// The step that readers have to apply to the FID at `offset` in `directory`.
    pub(crate) fn step_at(&self, directory: BlockAddress, offset: u32) -> Option<&Step> {
        let here = |step: &&Step| step.directory() == directory && step.offset.get() == offset;
        // The guard is shown as it is recorded.
        let guards = usize::from(self.guard.is_some());
        self.due().iter().skip(guards).find(here)
    }

    pub(crate) fn guard(&self) -> Option<Guard> {
        self.guard
    }

    pub(crate) fn set_replayed(&self) {
        self.replayed.store(true, Ordering::Release);
    }
}

impl Volume {
    pub(super) fn load_replay(&mut self) -> Result {
        let open = self.layout.integrity.as_ref().filter(|lvid| lvid.is_open());
        let note = open.and_then(|lvid| lvid.note());
        let Some((note, rest)) = note.filter(|(note, _)| note.version.get() == Note::VERSION)
        else {
            return Ok(());
        };
        let replay = &mut self.layout.replay;
        let count = usize::from(note.steps.get()).min(Note::MOST_STEPS);
        for bytes in rest.chunks_exact(size_of::<Step>()).take(count) {
            replay.steps.push(*view::<Step>(bytes, 0)?)?;
        }
        replay.may_be_torn = true;
        let guard = replay.steps.first().filter(|_| note.has(Note::GUARDED));
        replay.guard = guard.map(|&step| Guard {
            step,
            happened: false,
        });
        Ok(())
    }

    pub(crate) fn replay(&self) -> &Replay {
        &self.layout.replay
    }

    /// Makes the steps of a directory move due, since its new name has been found.
    pub(crate) fn set_guard_happened(&mut self) {
        if let Some(guard) = &mut self.layout.replay.guard {
            guard.happened = true;
        }
    }

    /// Tells whether a power cut may have torn blocks, so that every CRC has to be checked.
    pub(crate) fn may_be_torn(&self) -> bool {
        self.layout.replay.may_be_torn
    }
}
