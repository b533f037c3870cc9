// SPDX-License-Identifier: GPL-2.0

//! The steps of a commit, in their order. Every commit goes through them, recovery's too.
//!
//! 1. With the writer locked, each dirty node and then the writer copy their changes to a
//!    [`Commit`].
//! 2. That is written, stage by stage, while changes go on. After a write error it is kept, and has
//!    to be written before any other.
//! 3. The nodes that have not changed again leave the dirty list.
//! 4. With the writer locked, the blocks that the commit has freed become available.
//!
//! A commit may pause near the end of step 2. The next one then carries the rest, and its steps 3
//! and 4 serve for both.

use super::{
    change::{until_memory, WriterGuard},
    node::DirtyList,
    Engine,
};
use crate::{
    commit::{Commit, Until},
    format::error::{Error, Result},
    recording::Sealed,
    writer::Writer,
};

/// The commits that may have to follow the last change, before the volume can be closed. Each can
/// leave the writer with more to record, as when a metadata partition shrinks.
const FOLLOW_UPS: usize = 4;

/// Where a commit has failed.
pub(super) enum Setback {
    /// In step 1. Some nodes may count as recorded, so nothing more can be written.
    Copying(Error),
    /// In step 2, which can be repeated.
    Writing(Error),
}

type Step = core::result::Result<(), Setback>;

/// The means to commit. Its holder sees to it that there is only one at a time.
pub(super) struct Sequence<'a> {
    pub(super) engine: &'a Engine,
    pub(super) dirty: &'a DirtyList,
    /// The commit between steps 1 and 3.
    pub(super) pending: &'a mut Option<Sealed>,
    /// The writer, if the caller holds it throughout. Otherwise each step locks the engine's.
    pub(super) writer: Option<&'a mut Writer>,
    /// A mounted volume has to wait for memory, or lose its changes. Recovery can fail instead.
    pub(super) waits_for_memory: bool,
    /// Set once a whole commit has been made.
    pub(super) has_committed: bool,
}

/// Runs `step`, and with `wait` repeats it for as long as it runs out of memory.
fn with_memory<T>(wait: bool, mut step: impl FnMut() -> Result<T>) -> Result<T> {
    if wait {
        until_memory(step)
    } else {
        step()
    }
}

impl Sequence<'_> {
    fn with_writer<T>(&mut self, work: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut guard;
        work(match &mut self.writer {
            Some(writer) => writer,
            None => {
                guard = WriterGuard::lock(self.engine);
                guard.get()?
            }
        })
    }

    /// Step 1.
    pub(super) fn copy(&mut self) -> Step {
        let (volume, dirty, wait) = (&self.engine.volume, self.dirty, self.waits_for_memory);
        let mut commit = Commit::default();
        let mut paused = self.pending.take();
        let copied = self.with_writer(|writer| {
            for shared in dirty.iter() {
                let mut state = shared.lock(0);
                with_memory(wait, || {
                    state.node.copy_to(&mut writer.txn(volume), &mut commit)
                })?;
                state.in_commit = true;
            }
            let mut sealed = with_memory(wait, || writer.seal(volume, &mut commit))?;
            if let Some(paused) = &mut paused {
                with_memory(wait, || sealed.carry(paused))?;
            }
            Ok(sealed)
        });
        *self.pending = Some(copied.map_err(Setback::Copying)?);
        Ok(())
    }

    /// Step 2.
    fn write(&mut self, until: Until) -> Step {
        if let Some(commit) = self.pending {
            (commit.write(&self.engine.volume, until)).map_err(Setback::Writing)?;
        }
        self.pending.take_if(|commit| !commit.is_paused());
        Ok(())
    }

    /// Steps 2 to 4.
    pub(super) fn finish(&mut self) -> Step {
        self.write(Until::End)?;
        self.end()
    }

    /// Steps 3 and 4.
    fn end(&mut self) -> Step {
        for shared in self.dirty.iter() {
            let mut state = shared.lock(0);
            if core::mem::take(&mut state.in_commit) {
                state.node.end_commit();
            }
            self.dirty.remove_if_clean(&mut state);
        }
        let volume = &self.engine.volume;
        let completed = self.with_writer(|writer| {
            writer.end_commit(volume);
            Ok(())
        });
        completed.map_err(Setback::Copying)
    }

    /// All four steps. With nothing to write, that still flushes the device's cache.
    pub(super) fn commit(&mut self) -> Step {
        self.copy()?;
        self.finish()?;
        self.has_committed = true;
        Ok(())
    }

    /// Tells whether a commit would do more than flush the device's cache.
    fn has_changes(&mut self) -> bool {
        let volume = &self.engine.volume;
        // Data that was overwritten in place may wait in packets, and have changed nothing else.
        volume.medium.has_pending_writes()
            || self.dirty.count() != 0
            || self.with_writer(|writer| Ok(writer.has_changes(volume))) == Ok(true)
    }

    /// Commits, unless that would only flush the device's cache.
    pub(super) fn commit_changes(&mut self) -> Step {
        if self.has_changes() {
            return self.commit();
        }
        Ok(())
    }

    /// The same, but the commit may pause once its new names are durable.
    pub(super) fn commit_new_names(&mut self) -> Step {
        if !self.has_changes() {
            return Ok(());
        }
        self.copy()?;
        self.write(Until::NewNames)?;
        if self.pending.is_none() {
            self.end()?;
            self.has_committed = true;
        }
        Ok(())
    }

    /// Tells whether more has been freed than the commits so far could record.
    fn is_behind(&mut self) -> bool {
        self.with_writer(|writer| Ok(writer.is_behind())) == Ok(true)
    }

    /// Marks the volume as clean, unless it has changed again or has open files without a name.
    pub(super) fn close(&mut self) -> Step {
        let (volume, dirty, wait) = (&self.engine.volume, self.dirty, self.waits_for_memory);
        while dirty.count() == 0 && self.is_behind() {
            self.commit()?;
        }
        for _ in 0..FOLLOW_UPS {
            if dirty.count() == 0 {
                self.commit_changes()?;
            }
        }
        let closing = self.with_writer(|writer| {
            if dirty.count() != 0 {
                return Ok(None);
            }
            with_memory(wait, || writer.close(volume))
        });
        *self.pending = closing.map_err(Setback::Copying)?;
        self.write(Until::End)
    }
}
