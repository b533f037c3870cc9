// SPDX-License-Identifier: GPL-2.0

//! Operations that go on after their command has returned, and what polling them shows.

use super::{opcode::TEST_UNIT_READY, Drive};
use crate::{sense::Outcome, Habit, Sense, Storage};

/// An operation that was started with the Immed bit.
#[derive(Clone, Copy)]
pub(super) struct Busy {
    sense: Sense,
    /// The commands that it will yet outlast.
    polls: u32,
    /// Whether it blanks, formats or closes.
    long: bool,
}

impl<S: Storage> Drive<S> {
    /// Lets enough time pass for an operation with the Immed bit to end.
    pub fn wait(&mut self) {
        if let Some(busy) = &mut self.busy {
            busy.polls = 0;
        }
    }

    /// Returns what the command `opcode` gets, if it has to wait for the operation.
    pub(super) fn poll_busy(&mut self, opcode: u8) -> Option<Sense> {
        let busy = self.busy?;
        let has = |habit| busy.long && self.has(habit);
        if busy.polls == 0 {
            let announces = has(Habit::AnnouncesAfterwards);
            self.busy = None;
            return announces.then_some(Sense::MEDIUM_CHANGED);
        }
        if opcode == TEST_UNIT_READY && has(Habit::ReadyEarly) {
            return None;
        }
        let mut sense = busy.sense;
        if has(Habit::NotReadyWithoutCause) {
            sense = Sense::NOT_READY;
        }
        if has(Habit::ReportsProgress) {
            let total = u64::from(self.settings.busy_polls.max(busy.polls));
            sense.progress = Some((((total - u64::from(busy.polls)) << 16) / total) as u16);
        }
        let polls = busy.polls - 1;
        self.busy = Some(Busy { polls, ..busy });
        Some(sense)
    }

    /// Ends an operation. With the Immed bit, the host must poll for its end and its error.
    pub(super) fn finish(&mut self, outcome: Outcome, immediate: bool, sense: Sense) -> Outcome {
        match outcome {
            Err(failure) if immediate && failure.sense.deferred => {
                self.deferred = Some(failure.sense)
            }
            outcome => outcome?,
        }
        if immediate {
            self.busy = Some(Busy {
                sense,
                polls: self.settings.busy_polls,
                long: sense != Sense::LONG_WRITE_IN_PROGRESS,
            });
        }
        Ok(())
    }
}
