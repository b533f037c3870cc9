// SPDX-License-Identifier: GPL-2.0

//! What has happened to names since the last commit, as far as it limits what may share that commit.

use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result},
        note::{Note, Step},
        FromZeros,
    },
    host::Map,
};

pub(crate) const COMMIT_FIRST: Error =
    Error::new(ErrorKind::CommitFirst, "the change has to follow a commit");

/// The FIDs that an exchange or a directory move changes. The LVID logs them for recovery.
pub(crate) struct Intent {
    steps: [Step; Note::MOST_STEPS],
    count: usize,
    /// Whether the first step adds a name, and the others are due only once it has.
    pub(super) guarded: bool,
}

impl Intent {
    pub(super) fn steps(&self) -> &[Step] {
        &self.steps[..self.count]
    }
}

/// The changes to names that the next commit will have.
#[derive(Default)]
pub(crate) struct NameChanges {
    count: u32,
    /// The files that have been given a name, although a commit had recorded them before.
    moved: Map<BlockAddress, ()>,
    /// No other name changes in a commit that has one.
    intent: Option<Intent>,
}

impl NameChanges {
    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    /// Counts `changes` towards the backlog.
    pub(crate) fn add(&mut self, changes: u32) {
        self.count += changes;
    }

    /// Takes note that the recorded file at `address` is about to get a new name.
    pub(crate) fn note_move(&mut self, address: BlockAddress) -> Result {
        Ok(self.moved.insert(address, ())?)
    }

    pub(crate) fn has_moved(&self, address: BlockAddress) -> bool {
        self.moved.get(&address).is_some()
    }

    pub(crate) fn has_any_moved(&self) -> bool {
        !self.moved.is_empty()
    }

    pub(crate) fn intent(&self) -> Option<&Intent> {
        self.intent.as_ref()
    }

    /// Refuses to change names while an intent waits for its commit.
    pub(crate) fn check_no_intent(&self) -> Result {
        if self.intent.is_some() {
            return Err(COMMIT_FIRST);
        }
        Ok(())
    }

    /// Refuses an intent while other changes to names wait for their commit.
    pub(crate) fn check_no_changes(&self) -> Result {
        if self.count != 0 {
            return Err(COMMIT_FIRST);
        }
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn begin_intent(&mut self, guarded: bool) {
        self.intent = Some(Intent {
            steps: FromZeros::new_zeroed(),
            count: 0,
            guarded,
        });
    }

    /// Adds `step` to the intent, if one has been begun.
    pub(crate) fn log(&mut self, step: Step) {
        if let Some(intent) = &mut self.intent {
            intent.steps[intent.count] = step;
            intent.count += 1;
        }
    }

    /// Takes note that a commit has them all.
    pub(crate) fn clear(&mut self) {
        self.count = 0;
        self.moved = Map::new();
        self.intent = None;
    }
}
