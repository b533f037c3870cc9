// SPDX-License-Identifier: GPL-2.0

//! Writing the stages of a commit, with as few cache flushes as their order allows.

use super::{Commit, Stage, Write};
use crate::{format::error::Result, media::Medium};

/// What has to be durable when the writing of a commit returns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Until {
    /// All changes.
    End,
    /// All but the removal of the old names of moved files. The commit may then be left paused,
    /// so that the first flush of the next one serves for both.
    NewNames,
}

impl Commit {
    /// Has the device's cache flushed before any block is written that a reader can reach, since
    /// such a block depends on writes from before this commit.
    pub(crate) fn follow_earlier_writes(&mut self) {
        self.follows_writes = true;
    }

    /// Has the commit written to its end, whoever waits for it.
    pub(crate) fn forbid_pause(&mut self) {
        self.may_not_pause = true;
    }

    /// Tells whether [`Stage::Unname`] has been written, but not flushed.
    pub(crate) fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// Takes over what is left of `paused`. A failure changes nothing.
    pub(crate) fn carry(&mut self, paused: &mut Self) -> Result {
        self.writes.reserve(paused.writes.len() - paused.done)?;
        self.unflushed.reserve(paused.done - paused.durable)?;
        while paused.writes.len() > paused.durable {
            let Some(write) = paused.writes.pop() else {
                break;
            };
            if paused.writes.len() < paused.done {
                self.unflushed.push(write)?;
            } else {
                let stage = Stage::Carried;
                self.writes.push(Write { stage, ..write })?;
            }
        }
        self.follows_pause = true;
        self.follow_earlier_writes();
        // What the paused commit has freed is busy until this one ends.
        self.forbid_pause();
        Ok(())
    }

    /// Puts the writes in their order.
    fn arrange(&mut self, medium: &Medium) {
        for write in self.writes.iter_mut() {
            write.stage = match write.stage {
                Stage::Fresh if medium.is_write_once() && medium.is_waiting(write.sector) => {
                    Stage::Append
                }
                // Its link count leaves out names that the disc may have until the first flush.
                Stage::Update if self.follows_pause => Stage::Describe,
                Stage::Update => Stage::Fresh,
                stage => stage,
            };
        }
        self.writes
            .sort_unstable_by_key(|write| (write.stage, write.sector));
    }

    /// Writes the stages, or those that are left after a pause or a failure.
    ///
    /// On success, they are durable as far as `until` says, and so is all the file data that had
    /// been written.
    pub(crate) fn write_stages(&mut self, medium: &Medium, until: Until) -> Result {
        self.is_paused = false;
        if self.done == 0 {
            self.arrange(medium);
        }
        // After a failure, the device may have dropped all that it had in its cache.
        if self.has_failed && !self.unflushed.is_empty() {
            medium.write(
                self.unflushed
                    .iter()
                    .map(|write| (write.sector, &*write.block)),
            )?;
        }
        let written = self.write_rest(medium, until);
        if written.is_err() {
            (self.done, self.has_failed) = (self.durable, true);
        }
        written
    }

    fn write_rest(&mut self, medium: &Medium, until: Until) -> Result {
        let left = &self.writes[self.done..];
        let mut stages = left.chunk_by(|a, b| a.stage == b.stage).peekable();
        // Otherwise the flush of the first stage covers the earlier writes.
        let flush_first = left.first().is_none_or(|first| {
            !has_flush(first.stage, medium) || (self.follows_writes && first.stage > Stage::Fresh)
        });
        if flush_first {
            medium.flush()?;
            self.durable = self.done;
            self.unflushed.truncate(0);
        }

        let mut may_pause = until == Until::NewNames && !self.may_not_pause && medium.is_plain();
        let mut has_flushed = flush_first;
        while let Some(writes) = stages.next() {
            let stage = writes[0].stage;
            if !medium.can_tear() && stages.peek().is_some_and(|next| supersedes(next, writes)) {
                may_pause = false;
                self.done += writes.len();
                continue;
            }
            medium.write(writes.iter().map(|write| (write.sector, &*write.block)))?;
            self.done += writes.len();
            if stage == Stage::Unname && may_pause && has_flushed {
                (self.follows_writes, self.is_paused) = (true, true);
                return Ok(());
            }
            if has_flush(stage, medium) {
                medium.flush()?;
                (self.durable, has_flushed) = (self.done, true);
                self.unflushed.truncate(0);
            }
        }
        Ok(())
    }
}

/// On a disc, a write that is not flushed would wait in memory for the rest of its packet.
fn has_flush(stage: Stage, medium: &Medium) -> bool {
    !matches!(stage, Stage::Carried | Stage::Release) || !medium.is_plain()
}

/// Tells whether the new names in `named` and the removals in `next` all lie in one block, so that
/// one write makes both.
fn supersedes(next: &[Write], named: &[Write]) -> bool {
    let sectors = |writes| <[Write]>::iter(writes).map(|write| write.sector);
    (named[0].stage, next[0].stage) == (Stage::Name, Stage::Unname)
        && named.len() == 1
        && sectors(named).eq(sectors(next))
}
