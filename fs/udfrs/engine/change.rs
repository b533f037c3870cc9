// SPDX-License-Identifier: GPL-2.0

//! Running a change to the volume: its locks, and what to try when it cannot go ahead.

use super::{
    commit,
    health::READ_ONLY,
    node::{DirtyList, Handle, NodeState, Shared},
    platform::{File, Platform},
    space, Engine, Failure, Mode, Outcome,
};
use crate::{
    format::error::{Error, ErrorKind, Place, Result, NO_MEMORY},
    host::{self, Box, Guard},
    namei::Node,
    txn::Txn,
    writer::Writer,
};
use core::{
    cell::Cell,
    ops::{Deref, DerefMut},
};

/// The dirty nodes at which writers wait for a commit.
const BACKLOG: usize = 8192;
/// The reads for which one change lets go of the writer. It makes any more with the writer locked,
/// so that it ends even if the cache keeps nothing.
const UNLOCKED_READS: u32 = 32;

/// On whose behalf a change is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// A system call.
    Request,
    /// A page fault, which holds a page's lock and so cannot wait for writeback.
    Fault,
    /// What follows from earlier requests, such as writeback. No program would hear of a failure,
    /// so it waits for memory, and goes on after damage or a write error has halted the volume.
    Background,
}

/// The locked writer. A signal does not interrupt its holder, so no change stops halfway.
pub(super) struct WriterGuard<'a> {
    engine: &'a Engine,
    writer: Guard<'a, Option<Box<Writer>>>,
}

impl<'a> WriterGuard<'a> {
    pub(super) fn lock(engine: &'a Engine) -> Self {
        let writer = engine.writer.lock();
        engine.volume.medium.device.ignore_signals(true);
        Self { engine, writer }
    }

    /// Fails if the volume has never been writable.
    pub(super) fn get(&mut self) -> Result<&mut Writer> {
        self.writer.as_deref_mut().ok_or(READ_ONLY)
    }
}

impl Drop for WriterGuard<'_> {
    fn drop(&mut self) {
        self.engine.volume.medium.device.ignore_signals(false);
    }
}

impl Engine {
    /// Shows `ask` the writer, if the volume has ever been writable.
    pub(super) fn ask_writer<T>(&self, ask: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        WriterGuard::lock(self).get().ok().map(ask)
    }

    /// Tells whether so many nodes have changed that no more should before a commit.
    pub fn has_backlog(&self) -> bool {
        self.dirty.count() >= BACKLOG
    }
}

/// The memory for one new node. It is taken before any lock, so that a cgroup can make room for it.
pub(super) struct Room(Option<host::Unfilled<NodeState>>);

impl Room {
    pub(super) fn new() -> Outcome<Self> {
        Ok(Self(Some(
            host::Unfilled::new().or(Err(Failure(NO_MEMORY)))?,
        )))
    }
}

/// Locks the nodes of one change.
pub(super) struct Nodes<'a> {
    platform: &'a dyn Platform,
    locked: Cell<u32>,
}

impl Nodes<'_> {
    /// Locks the node of an inode, which the next commit will have if it is changed.
    pub(super) fn lock<'a>(&'a self, handle: &'a Handle) -> Result<Changing<'a>> {
        let (shared, depth) = (&handle.shared, self.locked.get());
        self.locked.set(depth + 1);
        let state = shared.lock(depth);
        if DirtyList::lacks(&state) {
            self.platform.engine().dirty.reserve(depth as usize + 1)?;
        }
        Ok(Changing {
            platform: self.platform,
            shared,
            state,
        })
    }

    /// Shares the node that `make` creates, in the `room` for it.
    pub(super) fn create(
        &self,
        room: &mut Room,
        make: impl FnOnce() -> Result<Node>,
    ) -> Result<Shared> {
        let (dirty, depth) = (&self.platform.engine().dirty, self.locked.get());
        dirty.reserve(depth as usize + 1)?;
        let node = make()?;
        let shared = room.0.take().ok_or(NO_MEMORY)?.fill(NodeState::new(node));
        let mut state = shared.lock(depth);
        state.zeros_past_end = true;
        dirty.add(&shared, &mut state);
        drop(state);
        Ok(shared)
    }
}

/// A node that is locked for a change. It goes on the dirty list when this is dropped.
pub(super) struct Changing<'a> {
    platform: &'a dyn Platform,
    shared: &'a Shared,
    state: Guard<'a, NodeState>,
}

impl Deref for Changing<'_> {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.state.node
    }
}

impl DerefMut for Changing<'_> {
    fn deref_mut(&mut self) -> &mut Node {
        &mut self.state.node
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let dirty = &self.platform.engine().dirty;
        dirty.add(self.shared, &mut self.state);
        self.platform.node_used(self.shared, &mut self.state);
    }
}

/// Repeats `step` for as long as it runs out of memory.
pub fn until_memory<T>(mut step: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match step() {
            Err(error) if error.kind == ErrorKind::NoMemory => host::wait_for_memory(),
            result => return result,
        }
    }
}

/// Runs `apply` with the writer locked. If it lacks space or has to follow a commit, it is run
/// again once something has been done about that.
pub(super) fn change<T>(
    platform: &dyn Platform,
    cause: Cause,
    mut apply: impl FnMut(&mut Writer, &Nodes<'_>) -> Result<T>,
) -> Outcome<T> {
    let mut value = None;
    run(platform, cause, &mut |writer, nodes| {
        value = Some(apply(writer, nodes)?);
        Ok(())
    })?;
    value.ok_or(Failure(Error::new(ErrorKind::Io, "a change was not run")))
}

/// Like [`change`], for the node of one file.
pub(super) fn change_node<T>(
    file: &dyn File,
    cause: Cause,
    mut apply: impl FnMut(&mut Txn<'_>, &mut Node) -> Result<T>,
) -> Outcome<T> {
    let volume = &file.platform().engine().volume;
    change(file.platform(), cause, |writer, nodes| {
        apply(&mut writer.txn(volume), &mut *nodes.lock(file.handle())?)
    })
}

type Apply<'a> = &'a mut dyn FnMut(&mut Writer, &Nodes<'_>) -> Result;

type Attempt<'a> = &'a mut dyn FnMut(&mut WriterGuard<'_>) -> Result;

/// Makes an `attempt` with the writer locked, and reads the blocks that it lacks without that lock.
fn with_unlocked_reads(engine: &Engine, attempt: Attempt<'_>) -> Result {
    let device = &engine.volume.medium.device;
    for _ in 0..UNLOCKED_READS {
        let mut guard = WriterGuard::lock(engine);
        device.set_impatient(true);
        let result = attempt(&mut guard);
        device.set_impatient(false);
        drop(guard);
        let Some(error) = result
            .err()
            .filter(|error| error.kind == ErrorKind::ReadFirst)
        else {
            return result;
        };
        // If it cannot be read, the change has to say what that means.
        if !matches!(error.place, Place::Sector(sector) if engine.volume.fetch(sector).is_ok()) {
            break;
        }
    }
    attempt(&mut WriterGuard::lock(engine))
}

fn run(platform: &dyn Platform, cause: Cause, apply: Apply<'_>) -> Outcome {
    let engine = platform.engine();
    let mut backlog = false;
    let mut attempt = |guard: &mut WriterGuard<'_>| {
        match (engine.mode(), cause) {
            (Mode::Writable, _)
            | (Mode::Halted | Mode::Stalled | Mode::ReadOnly, Cause::Background) => (),
            _ => return Err(READ_ONLY),
        }
        let nodes = Nodes {
            platform,
            locked: Cell::new(0),
        };
        let writer = guard.get()?;
        let result = apply(writer, &nodes);
        backlog = writer.has_backlog();
        commit::schedule(platform, cause != Cause::Background);
        result
    };
    if cause == Cause::Background {
        return engine.check(until_memory(|| attempt(&mut WriterGuard::lock(engine))));
    }

    let is = |result: &Result, kind| result.is_err_and(|error| error.kind == kind);
    let mut result = with_unlocked_reads(engine, &mut attempt);
    // A write-once medium may have room for only one more commit. That one has to follow
    // writeback, which a fault cannot wait for.
    let commits_use_up_room = engine.rules().commits_use_up_room;
    let may_commit = cause == Cause::Request || !commits_use_up_room;
    if is(&result, ErrorKind::CommitFirst) || (is(&result, ErrorKind::NoSpace) && may_commit) {
        // Blocks that have been freed can be used only after a commit.
        commit::commit_changes(platform)?;
        result = with_unlocked_reads(engine, &mut attempt);
    }
    for _ in 0..space::ATTEMPTS {
        if cause != Cause::Request || !is(&result, ErrorKind::NoSpace) {
            break;
        }
        let gained = space::make_room(platform)?;
        result = with_unlocked_reads(engine, &mut attempt);
        if !gained {
            break;
        }
    }
    if is(&result, ErrorKind::CommitFirst) {
        // Other tasks got in between.
        result = commit::commit_and_then(engine, &mut attempt)?;
    }
    engine.check(result)?;

    if (backlog || engine.has_backlog()) && may_commit {
        if commits_use_up_room {
            // Entries that wait for their data would be recorded twice.
            platform.write_back_all();
        }
        // The change has been made. A failure here reaches whoever synchronises it.
        let _ = commit::commit(platform);
    }
    Ok(())
}
