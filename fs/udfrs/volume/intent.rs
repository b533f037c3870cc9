// SPDX-License-Identifier: GPL-2.0

//! Changes to several directories that have to happen as one, and what is left of them after a
//! power cut.

use super::{directory::Cursor, integrity::IntegrityRecord, node::Node, Volume};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result, ResultExt},
        fid::Fid,
        ident::known,
        integrity::{Integrity, IntegrityUse},
        note::{Note, Step},
        view,
    },
    host::Vec,
};
use core::sync::atomic::{AtomicBool, Ordering};

/// The directory entries of an exchange or a directory move.
#[derive(Default)]
pub(super) struct Intent {
    pub(super) steps: Vec<Step>,
    /// Whether the first step adds a name, and the others are due only once it has.
    pub(super) guarded: bool,
}

/// What a volume that udfrs left open asks of a reader.
#[derive(Default)]
pub(super) struct Aftermath {
    /// Whether blocks may have been torn, so that every CRC has to be checked.
    pub(super) wary: bool,
    /// The steps that are due. Readers see them as done.
    pub(super) steps: Vec<Step>,
    /// The step that makes the others due, and whether it was seen to have happened.
    guard: Option<(Step, bool)>,
    /// Whether the steps have been written since, so that the directories may change again.
    replayed: AtomicBool,
}

impl Aftermath {
    pub(super) fn due(&self) -> &[Step] {
        match self.steps.is_empty() || self.replayed.load(Ordering::Acquire) {
            true => &[],
            false => &self.steps,
        }
    }

    pub(super) fn step_at(&self, directory: BlockAddress, offset: u32) -> Option<&Step> {
        let here = |step: &&Step| step.directory() == directory && step.offset.get() == offset;
        // The guard is shown as it is recorded.
        let guards = usize::from(self.guard.is_some());
        self.due().iter().skip(guards).find(here)
    }

    pub(super) fn set_replayed(&self) {
        self.replayed.store(true, Ordering::Release);
    }
}

impl IntegrityRecord {
    /// Tells whether a writer may have been cut off.
    pub(super) fn is_open(&self) -> bool {
        self.head.state.get() != Integrity::CLOSED
            && !self.note().is_some_and(|(note, _)| note.has(Note::AT_REST))
    }

    /// Tells whether udfrs has met damage, or fsck has not finished a repair.
    pub(super) fn records_damage(&self) -> bool {
        // This much of a note still counts after `udf` has written to the volume.
        let noted = Note::find(&self.head, &self.block).is_some_and(|note| note.has(Note::DAMAGED));
        let repairing = self.head.state.get() != Integrity::CLOSED
            && (self.usage()).is_some_and(|usage| usage.implementation.is(known::REPAIRER));
        noted || repairing
    }

    /// The note and what follows it, if udfrs was the last to write this open descriptor.
    pub(super) fn note(&self) -> Option<(&Note, &[u8])> {
        let bytes = self.head.implementation_use(&self.block);
        let note = Note::find(&self.head, &self.block)?;
        note.is_current(&self.head).then_some((
            note,
            &bytes[size_of::<IntegrityUse>() + size_of::<Note>()..],
        ))
    }
}

impl Volume {
    pub(super) fn load_aftermath(&mut self) -> Result {
        let open = self.layout.integrity.as_ref().filter(|i| i.is_open());
        let note = open.and_then(|i| i.note());
        let Some((note, rest)) = note.filter(|(note, _)| note.version.get() == Note::VERSION)
        else {
            return Ok(());
        };
        let mut steps = Vec::new();
        let count = usize::from(note.steps.get()).min(Note::MOST_STEPS);
        for bytes in rest.chunks_exact(size_of::<Step>()).take(count) {
            steps.push(*view::<Step>(bytes, 0)?)?;
        }
        let guarded = note.flags.get() & Note::GUARDED != 0;
        self.layout.aftermath.wary = true;
        if let (Some(&first), true) = (steps.first(), guarded) {
            let happened = self.has_happened(&first).or_damage()? == Ok(true);
            if !happened {
                steps.truncate(0);
            }
            self.layout.aftermath.guard = Some((first, happened));
        }
        self.layout.aftermath.steps = steps;
        Ok(())
    }

    /// Fails if the guard of a directory move reads differently now.
    ///
    /// A read error may have hidden it, or have brought in a mirror that lags behind. Recovery
    /// would then leave the directory with two names, or with none.
    pub(super) fn confirm_guard(&self) -> Result {
        let Some((step, happened)) = &self.layout.aftermath.guard else {
            return Ok(());
        };
        match self.has_happened(step).or_damage()? {
            Err(error) if error.kind == ErrorKind::Io => Err(error),
            now if (now == Ok(true)) == *happened => Ok(()),
            _ => {
                let cause = "a read error hid how far a directory move got; mount the volume again";
                Err(Error::read_only(cause).at(step.directory()))
            }
        }
    }

    fn has_happened(&self, step: &Step) -> Result<bool> {
        let mut directory = Node::load(self, step.directory())?;
        let mut cursor = Cursor::new(0);
        let fid = cursor.slot_at(&mut directory, self, step.offset.get())?.fid;
        Ok(!fid.is(Fid::DELETED) && fid.icb.address() == step.icb.address())
    }
}
