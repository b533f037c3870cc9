// SPDX-License-Identifier: GPL-2.0

//! Commits: when they happen, and the steps that the core leaves to its host.

use super::{
    change::{until_memory, LedgerGuard},
    evict,
    health::Mode,
    lock::Guard,
    log,
    mount::Mount,
    SuperBlock,
};
use crate::{format::error, volume::write::Commit};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Mutex, MutexGuard,
    },
    time::Msecs,
};

/// The time between commits, and for which a volume has to be idle to be closed.
const INTERVAL: Msecs = 3000;
/// The same on a write-once medium, of which each commit uses up a part.
const WRITE_ONCE_INTERVAL: Msecs = 30_000;

/// The idle intervals after which a disc is closed. Each time wears the same packet.
const DISC_IDLE_INTERVALS: u32 = 40;

/// The commits that may have to follow the last change, before the volume can be closed.
const FOLLOW_UPS: usize = 4;

#[derive(Default)]
struct Progress {
    /// The commit that is being written, or that failed and has to be written before any other.
    unwritten: Option<Commit>,
    /// The number of the last commit that was written.
    durable: u64,
    frozen: bool,
}

/// Lets one commit happen at a time.
#[pin_data]
pub(super) struct Committer {
    #[pin]
    progress: Mutex<Progress>,
    /// The number of the last commit that was begun.
    begun: Atomic<u64>,
    /// Whether a program has changed anything in this interval.
    busy: Atomic<bool>,
    /// The intervals since one in which a program did.
    idle: Atomic<u32>,
}

impl Committer {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            progress <- new_mutex!(Progress::default()),
            begun: Atomic::new(0),
            busy: Atomic::new(false),
            idle: Atomic::new(0),
        })
    }
}

/// The right to commit.
struct Turn<'a> {
    mount: &'a Mount,
    progress: Guard<MutexGuard<'a, Progress>>,
}

impl<'a> Turn<'a> {
    /// Waits for it. There is none while the device must not change.
    fn take(mount: &'a Mount) -> Result<Option<Self>> {
        let progress = Guard::new(|| mount.committer.progress.lock());
        match mount.health.mode() {
            Mode::Dead => Err(EIO),
            Mode::ReadOnly => Ok(None),
            _ if progress.frozen => Ok(None),
            _ => {
                let mut turn = Self { mount, progress };
                if turn.progress.unwritten.is_some() {
                    turn.finish()?;
                }
                Ok(Some(turn))
            }
        }
    }

    /// Logs a failure, and stops all writing if it is `fatal`.
    fn fail(&self, error: error::Error, fatal: bool) -> Error {
        let log = &self.mount.disk().log;
        if fatal && self.mount.health.kill() {
            log.alert(format_args!("{error}; nothing more will be written"));
        } else {
            log.warn(format_args!("{error}"));
        }
        log::errno(&error)
    }

    /// Handles a commit that could not be written, as `errors=` says.
    fn fail_to_write(&self, error: error::Error) -> Error {
        let (mount, disk) = (self.mount, self.mount.disk());
        if mount.settings().continue_on_errors {
            return self.fail(error, false);
        }
        // Another try could cost the rest of a packet, use up a disc, or describe lost data.
        let risky = disk.disc.is_some()
            || mount.volume().medium.grid().is_some()
            || mount.is_write_once()
            || disk.has_failed_a_flush();
        if risky || mount.health.mode() == Mode::Stalled {
            return self.fail(error, risky);
        }
        mount.health.change_if_writing(Mode::Stalled);
        (disk.log).alert(format_args!("{error}; the volume is now read-only"));
        log::errno(&error)
    }

    /// Copies every change into a commit.
    fn record(&mut self, ledger: &mut LedgerGuard<'_>) -> Result {
        let mount = self.mount;
        mount.committer.begun.fetch_add(1, Full);
        let mut commit = Commit::default();
        let recorded = ledger.writer().and_then(|mut writer| {
            for shared in mount.unsettled.iter() {
                let mut state = shared.lock(0);
                until_memory(|| writer.record(&mut state.node, &mut commit))?;
                state.in_commit = true;
            }
            until_memory(|| writer.ledger.finish(writer.volume, &mut commit))
        });
        recorded.map_err(|error| self.fail(error, true))?;
        self.progress.unwritten = Some(commit);
        Ok(())
    }

    /// Writes what has been recorded, and lets go of the nodes that have not changed since.
    fn write(&mut self) -> Result {
        let mount = self.mount;
        let written = self
            .progress
            .unwritten
            .as_mut()
            .map(|commit| commit.write(mount.volume()));
        if let Some(Err(error)) = written {
            return Err(self.fail_to_write(error));
        }
        self.progress.unwritten = None;
        self.progress.durable = mount.committer.begun.load(Relaxed);
        for shared in mount.unsettled.iter() {
            let mut state = shared.lock(0);
            if core::mem::take(&mut state.in_commit) {
                state.node.settle();
            }
            mount.unsettled.release(&mut state);
        }
        Ok(())
    }

    /// Makes what the written commit freed available.
    fn complete(ledger: &mut LedgerGuard<'_>) {
        if let Ok(writer) = ledger.writer() {
            writer.ledger.complete(writer.volume);
        }
    }

    fn finish(&mut self) -> Result {
        self.write()?;
        Self::complete(&mut LedgerGuard::lock(self.mount));
        Ok(())
    }

    fn commit(&mut self) -> Result {
        let mount = self.mount;
        self.record(&mut LedgerGuard::lock(mount))?;
        self.finish()
    }

    fn has_changes(&self, ledger: &mut LedgerGuard<'_>) -> bool {
        self.mount.unsettled.count() != 0
            || ledger
                .writer()
                .is_ok_and(|w| w.ledger.has_changes(w.volume))
    }

    fn commit_changes(&mut self) -> Result {
        // Data that was overwritten in place may wait in packets, and have changed nothing else.
        let changed = self.mount.volume().medium.has_pending_writes()
            || self.has_changes(&mut LedgerGuard::lock(self.mount));
        match changed {
            true => self.commit(),
            false => Ok(()),
        }
    }

    /// Marks the volume as clean, unless it has changed again or has files without a name.
    fn close(&mut self) -> Result {
        while self.mount.unsettled.count() == 0 && is_behind(self.mount) {
            self.commit()?;
        }
        // A commit can leave the ledger with more to record, as a metadata partition shrinks.
        for _ in 0..FOLLOW_UPS {
            if self.mount.unsettled.count() == 0 {
                self.commit_changes()?;
            }
        }
        let mut ledger = LedgerGuard::lock(self.mount);
        if self.has_changes(&mut ledger) {
            return Ok(());
        }
        let closing = ledger
            .writer()
            .and_then(|w| until_memory(|| w.ledger.close(w.volume)));
        drop(ledger);
        self.progress.unwritten = closing.map_err(|error| self.fail(error, true))?;
        self.write()
    }
}

/// Tells whether more has been freed than the commits so far could record.
fn is_behind(mount: &Mount) -> bool {
    let mut ledger = LedgerGuard::lock(mount);
    ledger.writer().is_ok_and(|w| w.ledger.is_behind())
}

/// Runs `steps`, unless the device must not change.
fn in_turn(sb: &SuperBlock, steps: impl FnOnce(&mut Turn<'_>) -> Result) -> Result {
    Turn::take(sb.data())?.as_mut().map_or(Ok(()), steps)
}

/// Writes back all data, if a write-once medium may have no room for a commit after the next.
fn prepare_for_last(sb: &SuperBlock) {
    let is_tight = |ledger: &mut LedgerGuard<'_>| {
        (ledger.writer()).is_ok_and(|writer| writer.ledger.is_tight(writer.volume))
    };
    let tight = sb.data().is_write_once() && is_tight(&mut LedgerGuard::lock(sb.data()));
    if tight {
        sb.try_sync_inodes();
    }
}

/// Makes every change so far durable, and all file data that has been written back.
pub(super) fn commit(sb: &SuperBlock) -> Result {
    prepare_for_last(sb);
    let begun = sb.data().committer.begun.fetch_add(0, Full);
    // A commit that began while this task was waiting has done the job.
    in_turn(sb, |turn| match turn.progress.durable > begun {
        true => Ok(()),
        false => turn.commit(),
    })
}

/// Commits, unless that would only flush the device's cache.
pub(super) fn commit_changes(sb: &SuperBlock) -> Result {
    prepare_for_last(sb);
    in_turn(sb, |turn| turn.commit_changes())
}

/// Commits and then runs `next`, letting no change happen in between.
pub(super) fn commit_and_then<T>(
    sb: &SuperBlock,
    next: impl FnOnce(&mut LedgerGuard<'_>) -> T,
) -> Result<T> {
    let mut turn = Turn::take(sb.data())?.ok_or(EROFS)?;
    let mut ledger = LedgerGuard::lock(sb.data());
    turn.record(&mut ledger)?;
    turn.write()?;
    Turn::complete(&mut ledger);
    Ok(next(&mut ledger))
}

/// Commits, and marks the volume as clean if it is.
pub(super) fn commit_and_close(sb: &SuperBlock) -> Result {
    evict::finish_deferred(sb);
    in_turn(sb, |turn| turn.commit().and_then(|()| turn.close()))
}

/// Leaves the volume clean, and the device unchanged until [`thaw`].
pub(super) fn freeze(sb: &SuperBlock) -> Result {
    in_turn(sb, |turn| {
        turn.commit_changes()?;
        turn.close()?;
        turn.progress.frozen = true;
        Ok(())
    })
}

pub(super) fn thaw(sb: &SuperBlock) {
    sb.data().committer.progress.lock().frozen = false;
    schedule(sb, false);
}

/// Leaves the volume clean, and ends writing.
pub(super) fn stop(sb: &SuperBlock) -> Result {
    evict::finish_deferred(sb);
    let health = &sb.data().health;
    let stopped = in_turn(sb, |turn| {
        turn.commit_changes()?;
        turn.close()?;
        let copied = (LedgerGuard::lock(turn.mount).writer())
            .and_then(|w| until_memory(|| w.ledger.record_second_vat(w.volume)));
        let finished = copied.and_then(|()| turn.mount.disk().finish_drive());
        finished.map_err(|error| turn.fail(error, true))?;
        health.change_if_writing(Mode::ReadOnly);
        Ok(())
    });
    // That was the last try, and no other may still be on its way.
    let _progress = Guard::new(|| sb.data().committer.progress.lock());
    if health.change(Mode::Stalled, Mode::Dead) {
        (sb.data().disk().log).alert(format_args!("the last changes are lost"));
    }
    stopped
}

/// Sees to it that a change is committed soon. With `busy`, a program made it.
pub(super) fn schedule(sb: &SuperBlock, busy: bool) {
    if busy {
        sb.data().committer.busy.store(true, Relaxed);
    }
    sb.queue_delayed_work(match sb.data().is_write_once() {
        true => WRITE_ONCE_INTERVAL,
        false => INTERVAL,
    });
}

/// Commits at the end of an interval. After an idle one, it leaves a volume that is safe to unplug.
pub(super) fn end_interval(sb: &SuperBlock) {
    let mount = sb.data();
    evict::finish_deferred(sb);
    // A commit that a disk has failed is tried again only when someone asks.
    if mount.health.mode() == Mode::Stalled {
        return;
    }
    let intervals = match mount.committer.busy.xchg(false, Relaxed) {
        true => 0,
        false => mount.committer.idle.load(Relaxed).saturating_add(1),
    };
    mount.committer.idle.store(intervals, Relaxed);
    // On a write-once medium, entries that wait for their data would be recorded twice.
    if intervals != 0 || mount.is_write_once() {
        sb.try_sync_inodes();
    }
    let idle = intervals >= mount.disk().disc.map_or(1, |_| DISC_IDLE_INTERVALS);
    let result = in_turn(sb, |turn| {
        turn.commit_changes()?;
        if is_behind(mount) {
            // One step at a time, so that neither an unmount nor a suspend has to wait for all.
            sb.queue_delayed_work(0);
            return Ok(());
        }
        match idle {
            true => turn.close(),
            false => Ok(()),
        }
    });
    if (!idle || result.is_err()) && mount.health.mode() != Mode::Dead {
        schedule(sb, false);
    }
}
