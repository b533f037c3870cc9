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
    host::{Map, Vec},
};
use core::sync::atomic::{AtomicBool, Ordering};

/// The step of a directory move that adds the new name. The others are due only if that reached
/// the disc. Readers see it as it is recorded.
#[derive(Clone, Copy)]
pub(crate) struct Guard {
    pub(crate) step: Step,
    pub(crate) happened: bool,
}

/// What is left to do of an intent.
#[derive(Default)]
pub(crate) struct Due {
    pub(crate) guards: Vec<Guard>,
    /// By directory and offset.
    steps: Map<(BlockAddress, u32), Step>,
}

impl Due {
    pub(crate) fn add(&mut self, step: Step) -> Result {
        Ok((self.steps).insert((step.directory(), step.offset.get()), step)?)
    }

    /// The steps other than guards, in the order of their directories.
    pub(crate) fn steps(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().map(|(_, step)| step)
    }
}

/// What the note in the open LVID says.
#[derive(Default)]
pub(crate) struct Replay {
    /// Whether a power cut may have torn blocks, so that every CRC has to be checked.
    pub(super) may_be_torn: bool,
    due: Due,
    /// Whether the steps have been written since, so that the directories may change again.
    replayed: AtomicBool,
}

impl Replay {
    pub(crate) fn due(&self) -> Option<&Due> {
        let is_empty = self.due.guards.is_empty() && self.due.steps.is_empty();
        (!is_empty && !self.replayed.load(Ordering::Acquire)).then_some(&self.due)
    }

    /// The step that readers have to apply to the FID at `offset` in `directory`.
    pub(crate) fn step_at(&self, directory: BlockAddress, offset: u32) -> Option<&Step> {
        self.due()?.steps.get(&(directory, offset))
    }

    pub(crate) fn set_replayed(&self) {
        self.replayed.store(true, Ordering::Release);
    }
}

impl Volume {
    fn open_note(&self) -> Option<(&Note, &[u8])> {
        let open = self.layout.integrity.as_ref().filter(|lvid| lvid.is_open());
        open?.note().filter(|(note, _)| note.is_understood())
    }

    pub(super) fn load_replay(&mut self) {
        self.layout.replay.may_be_torn = self.open_note().is_some();
    }

    /// The note that udfrs was cut off with, and the steps of its intent.
    pub(crate) fn logged_intent(&self) -> Result<Option<(Note, Vec<Step>)>> {
        let Some((note, rest)) = self.open_note() else {
            return Ok(None);
        };
        let count = usize::from(note.steps.get()).min(Note::MOST_STEPS);
        let mut steps = Vec::new();
        for bytes in rest.chunks_exact(size_of::<Step>()).take(count) {
            steps.push(*view::<Step>(bytes, 0)?)?;
        }
        Ok(Some((*note, steps)))
    }

    pub(crate) fn replay(&self) -> &Replay {
        &self.layout.replay
    }

    /// Has readers see the steps that are `due` as done.
    pub(crate) fn set_due(&mut self, due: Due) {
        self.layout.replay.due = due;
    }

    /// Tells whether a power cut may have torn blocks, so that every CRC has to be checked.
    pub(crate) fn may_be_torn(&self) -> bool {
        self.layout.replay.may_be_torn
    }
}
