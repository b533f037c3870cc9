// SPDX-License-Identifier: GPL-2.0

//! When commits happen: on request, at the end of each interval, and when writing ends.

use super::{
    change::{until_memory, WriterGuard},
    health::READ_ONLY,
    platform::{File, Platform},
    sequence::{Sequence, Setback},
    Engine, Failure, Mode, Outcome,
};
use crate::{
    format::error::{Error, ErrorKind, Result},
    host::{lock_class, Guard, Mutex},
    recording::Sealed,
    writer::Writer,
};
use core::{
    sync::atomic::{
        AtomicBool, AtomicU32, AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

/// The idle intervals after which a disc's LVID is closed. Each time wears the same packet.
const DISC_IDLE_INTERVALS: u32 = 40;

const DEAD: Error = Error::new(ErrorKind::Io, "writing has failed");

#[derive(Default)]
struct Commits {
    pending: Option<Sealed>,
    /// The number of the last sequence that made a commit.
    durable: usize,
    frozen: bool,
}

/// Lets one commit happen at a time.
pub(super) struct Committer {
    commits: Mutex<Commits>,
    /// The number of the last sequence that was begun.
    begun: AtomicUsize,
    /// Whether a program has changed anything in this interval.
    busy: AtomicBool,
    /// The intervals since one in which a program did.
    idle: AtomicU32,
}

impl Committer {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            commits: Mutex::new(Commits::default(), c"udfrs_committer", lock_class!())?,
            begun: AtomicUsize::new(0),
            busy: AtomicBool::new(false),
            idle: AtomicU32::new(0),
        })
    }
}

type Steps<'a> = &'a dyn Fn(&mut Sequence<'_>) -> core::result::Result<(), Setback>;

/// The right to commit.
struct Turn<'a> {
    engine: &'a Engine,
    commits: Guard<'a, Commits>,
}

impl<'a> Turn<'a> {
    /// Waits for it, and finishes any commit that is left and not paused. Returns `None` if the
    /// volume is read-only or frozen.
    fn take(engine: &'a Engine) -> Outcome<Option<Self>> {
        let commits = engine.committer.commits.lock();
        if engine.mode() == Mode::Dead {
            return Err(Failure(DEAD));
        }
        if engine.mode() == Mode::ReadOnly || commits.frozen {
            return Ok(None);
        }
        let mut turn = Self { engine, commits };
        if (turn.commits.pending.as_ref()).is_some_and(|commit| !commit.is_paused()) {
            turn.run(None, &|sequence| sequence.finish())?;
        }
        Ok(Some(turn))
    }

    /// Runs `steps`, with the writer if the caller holds it, and acts on their failure.
    fn run(&mut self, writer: Option<&mut Writer>, steps: Steps<'_>) -> Outcome {
        let engine = self.engine;
        let number = engine.committer.begun.fetch_add(1, SeqCst) + 1;
        let mut sequence = Sequence {
            engine,
            dirty: &engine.dirty,
            pending: &mut self.commits.pending,
            writer,
            waits_for_memory: true,
            has_committed: false,
        };
        let result = steps(&mut sequence);
        // Any commit serves the tasks that were already waiting for one.
        if sequence.has_committed {
            self.commits.durable = number;
        }
        result.map_err(|setback| match setback {
            Setback::Copying(error) => engine.fail_for_good(error),
            Setback::Writing(error) => engine.fail_to_write(error),
        })
    }

    fn commit(&mut self) -> Outcome {
        self.run(None, &|sequence| sequence.commit())
    }

    fn commit_changes(&mut self) -> Outcome {
        self.run(None, &|sequence| sequence.commit_changes())
    }

    fn close(&mut self) -> Outcome {
        self.run(None, &|sequence| sequence.close())
    }
}

/// Runs `steps`, unless the device must not change.
fn in_turn(engine: &Engine, steps: impl FnOnce(&mut Turn<'_>) -> Outcome) -> Outcome {
    Turn::take(engine)?.as_mut().map_or(Ok(()), steps)
}

/// Writes back all data, if a write-once medium may have no room for a commit after the next.
fn write_back_if_nearly_full(platform: &dyn Platform) {
    let (engine, volume) = (platform.engine(), &platform.engine().volume);
    if engine.rules().commits_use_up_room
        && engine.ask_writer(|writer| writer.is_nearly_full(volume)) == Some(true)
    {
        platform.write_back_all();
    }
}

/// Makes every change so far durable, and all file data that has been written back.
pub fn commit(platform: &dyn Platform) -> Outcome {
    write_back_if_nearly_full(platform);
    let begun = platform.engine().committer.begun.fetch_add(0, SeqCst);
    in_turn(platform.engine(), |turn| {
        // A commit that began while this task was waiting has done the job.
        if turn.commits.durable > begun {
            return Ok(());
        }
        turn.commit()
    })
}

/// Commits, unless that would only flush the device's cache.
pub fn commit_changes(platform: &dyn Platform) -> Outcome {
    write_back_if_nearly_full(platform);
    in_turn(platform.engine(), |turn| turn.commit_changes())
}

/// Makes the entry and the names of `directory` durable, and promises nothing of file data.
pub fn commit_directory(directory: &dyn File) -> Outcome {
    let platform = directory.platform();
    write_back_if_nearly_full(platform);
    let begun = platform.engine().committer.begun.fetch_add(0, SeqCst);
    in_turn(platform.engine(), |turn| {
        if turn.commits.durable > begun {
            return Ok(());
        }
        if directory.handle().lock().node.is_losing_names() {
            return turn.commit_changes();
        }
        turn.run(None, &|sequence| sequence.commit_new_names())
    })
}

/// Copies the changes so far to a commit, and leaves the writing of it to the next one.
pub fn begin(platform: &dyn Platform) -> Outcome {
    write_back_if_nearly_full(platform);
    in_turn(platform.engine(), |turn| {
        turn.run(None, &|sequence| sequence.copy())
    })
}

/// Commits and then runs `next`, and lets no change happen in between.
pub(super) fn commit_and_then<T>(
    engine: &Engine,
    next: impl FnOnce(&mut WriterGuard<'_>) -> T,
) -> Outcome<T> {
    let mut turn = Turn::take(engine)?.ok_or(Failure(READ_ONLY))?;
    let mut guard = WriterGuard::lock(engine);
    let writer = guard.get().map_err(Failure)?;
    turn.run(Some(writer), &|sequence| sequence.commit())?;
    Ok(next(&mut guard))
}

/// Commits, and marks the volume as clean if it is.
pub fn commit_and_close(platform: &dyn Platform) -> Outcome {
    platform.finish_evictions();
    in_turn(platform.engine(), |turn| {
        turn.commit()?;
        turn.close()
    })
}

/// Leaves the volume clean, and the device unchanged until [`thaw`].
pub fn freeze(platform: &dyn Platform) -> Outcome {
    in_turn(platform.engine(), |turn| {
        turn.commit_changes()?;
        turn.close()?;
        turn.commits.frozen = true;
        Ok(())
    })
}

/// Undoes [`freeze`].
pub fn thaw(platform: &dyn Platform) {
    platform.engine().committer.commits.lock().frozen = false;
    schedule(platform, false);
}

/// Leaves the volume clean and a disc fit to eject, and ends writing.
pub fn stop_writing(platform: &dyn Platform) -> Outcome {
    platform.finish_evictions();
    let engine = platform.engine();
    let stopped = in_turn(engine, |turn| {
        turn.commit_changes()?;
        turn.close()?;
        finish_medium(engine).map_err(|error| engine.fail_for_good(error))?;
        engine.health.change_if_writing(Mode::ReadOnly);
        Ok(())
    });
    // That was the last try, and no other may still be on its way.
    let _commits = engine.committer.commits.lock();
    if engine.health.change(Mode::Stalled, Mode::Dead) {
        (engine.volume.medium.device).alert(&DEAD, "the last changes are lost");
    }
    stopped
}

fn finish_medium(engine: &Engine) -> Result {
    (WriterGuard::lock(engine).get())
        .and_then(|writer| until_memory(|| writer.stop(&engine.volume)))?;
    match engine.volume.medium.device.drive() {
        Some(drive) => Ok(drive.finish()?),
        None => Ok(()),
    }
}

/// Sees to it that a change is committed soon. With `busy`, a program made it.
pub fn schedule(platform: &dyn Platform, busy: bool) {
    let engine = platform.engine();
    if busy {
        engine.committer.busy.store(true, Relaxed);
    }
    platform.start_interval(engine.rules().commit_interval);
}

/// Sees to it that damage is recorded even if nothing else changes, and there is no unmount.
pub fn record_damage_soon(platform: &dyn Platform) {
    let engine = platform.engine();
    if engine.volume.has_unrecorded_damage() && engine.is_writing() {
        schedule(platform, false);
    }
}

/// Commits at the end of an interval. After an idle one, it leaves a volume that is safe to unplug.
pub fn end_interval(platform: &dyn Platform) {
    let engine = platform.engine();
    let (committer, medium) = (&engine.committer, &engine.volume.medium);
    platform.finish_evictions();
    // A commit that a disk has failed is tried again only when someone asks.
    if engine.mode() == Mode::Stalled {
        return;
    }
    let mut intervals = 0;
    if !committer.busy.swap(false, Relaxed) {
        intervals = committer.idle.load(Relaxed).saturating_add(1);
    }
    committer.idle.store(intervals, Relaxed);
    // On a write-once medium, entries that wait for their data would be recorded twice.
    if intervals != 0 || engine.rules().commits_use_up_room {
        platform.write_back_all();
    }
    let idle = intervals >= medium.device.drive().map_or(1, |_| DISC_IDLE_INTERVALS);
    let result = in_turn(engine, |turn| {
        turn.commit_changes()?;
        if engine.ask_writer(|writer| writer.is_behind()) == Some(true) {
            // One step at a time, so that neither an unmount nor a suspend has to wait for all.
            platform.start_interval(Duration::ZERO);
        } else if idle {
            turn.close()?;
        }
        Ok(())
    });
    if (!idle || result.is_err()) && engine.mode() != Mode::Dead {
        schedule(platform, false);
    }
}
