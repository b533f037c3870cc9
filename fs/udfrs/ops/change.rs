// SPDX-License-Identifier: GPL-2.0

//! Running a change to the volume: its locks, and what to do when it cannot go ahead.

use super::{
    commit,
    health::Mode,
    inode::InodeData,
    lock::Guard,
    mount::Mount,
    node::{Room, Shared, State, Ticket},
    space, Inode, SuperBlock,
};
use crate::{
    format::error::{self, ErrorKind},
    host::Box,
    volume::{
        node::Node,
        write::{Ledger, Writer},
    },
};
use core::{
    cell::Cell,
    ops::{Deref, DerefMut},
};
use kernel::{
    prelude::*,
    sync::MutexGuard,
    time::{delay::fsleep, Delta},
};
use kernel_fs::sync::NestedGuard;

/// The unsettled nodes at which writers wait for a commit.
pub(super) const BACKLOG: usize = 8192;

const READ_ONLY: error::Error = error::Error::read_only("the volume is read-only");

/// On whose behalf a change is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// A system call.
    Request,
    /// A page fault, which holds a folio's lock and so cannot wait for writeback.
    Fault,
    /// What follows from earlier requests. No one would hear of a failure, so it waits for memory,
    /// and carries on after damage or a write error has halted the volume.
    Upkeep,
}

/// The locked ledger. Its holder cannot be interrupted, so that a change never stops halfway.
pub(super) struct LedgerGuard<'a> {
    mount: &'a Mount,
    ledger: Guard<MutexGuard<'a, Option<Box<Ledger>>>>,
}

impl<'a> LedgerGuard<'a> {
    pub(super) fn lock(mount: &'a Mount) -> Self {
        let ledger = Guard::new(|| mount.ledger.lock());
        mount.disk().shield_current_task(true);
        Self { mount, ledger }
    }

    /// Fails if the volume has never been writable.
    pub(super) fn writer(&mut self) -> error::Result<Writer<'_>> {
        Ok(Writer {
            volume: self.mount.volume(),
            ledger: self.ledger.as_deref_mut().ok_or(READ_ONLY)?,
        })
    }
}

impl Drop for LedgerGuard<'_> {
    fn drop(&mut self) {
        self.mount.disk().shield_current_task(false);
    }
}

/// Locks the nodes of one change.
pub(super) struct Nodes<'a> {
    mount: &'a Mount,
    locked: Cell<u32>,
}

impl Nodes<'_> {
    /// Locks the node of an inode, which the next commit will have if it is changed.
    pub(super) fn lock<'a>(&'a self, data: &'a InodeData) -> error::Result<Changing<'a>> {
        let shared = &data.shared;
        let state = shared.lock(self.locked.replace(self.locked.get() + 1));
        Ok(Changing {
            ticket: Ticket::unless_listed(&state).or(Err(error::NO_MEMORY))?,
            mount: self.mount,
            shared,
            state,
        })
    }

    /// Shares the node that `make` creates, with the memory for that taken first.
    pub(super) fn create(
        &self,
        make: impl FnOnce() -> error::Result<Box<Node>>,
    ) -> error::Result<Shared> {
        let (room, ticket) = (
            Room::new().or(Err(error::NO_MEMORY))?,
            Ticket::new().or(Err(error::NO_MEMORY))?,
        );
        let shared = room.fill(make()?);
        let mut state = shared.lock(self.locked.get());
        state.clean_tail = true;
        self.mount.unsettled.keep(&shared, &mut state, ticket);
        drop(state);
        Ok(shared)
    }
}

/// A node that is locked for a change.
pub(super) struct Changing<'a> {
    ticket: Option<Ticket>,
    mount: &'a Mount,
    shared: &'a Shared,
    state: Guard<NestedGuard<'a, State>>,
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
        if let Some(ticket) = self.ticket.take() {
            (self.mount.unsettled).keep(self.shared, &mut self.state, ticket);
        }
        self.mount.reclaimable.note(self.shared, &mut self.state);
    }
}

/// Repeats `step` for as long as it runs out of memory.
pub(super) fn until_memory<T>(mut step: impl FnMut() -> error::Result<T>) -> error::Result<T> {
    loop {
        match step() {
            Err(error) if error.kind == ErrorKind::NoMemory => fsleep(Delta::from_millis(20)),
            result => return result,
        }
    }
}

/// Runs `apply` with the ledger locked, and again whenever something has been done that may help.
pub(super) fn change<T>(
    sb: &SuperBlock,
    cause: Cause,
    mut apply: impl FnMut(&mut Writer<'_>, &Nodes<'_>) -> error::Result<T>,
) -> Result<T> {
    let mut value = None;
    run(sb, cause, &mut |writer, nodes| {
        value = Some(apply(writer, nodes)?);
        Ok(())
    })?;
    value.ok_or(EIO)
}

/// Like [`change`], for the node of one inode.
pub(super) fn change_node<T>(
    inode: &Inode,
    cause: Cause,
    mut apply: impl FnMut(&mut Writer<'_>, &mut Node) -> error::Result<T>,
) -> Result<T> {
    change(inode.super_block(), cause, |writer, nodes| {
        apply(writer, &mut *nodes.lock(inode.data())?)
    })
}

type Apply<'a> = &'a mut dyn FnMut(&mut Writer<'_>, &Nodes<'_>) -> error::Result;

fn run(sb: &SuperBlock, cause: Cause, apply: Apply<'_>) -> Result {
    let mount = sb.data();
    let mut backlog = false;
    let mut attempt = |ledger: &mut LedgerGuard<'_>| {
        match (mount.health.mode(), cause) {
            (Mode::Writable, _)
            | (Mode::Halted | Mode::Stalled | Mode::ReadOnly, Cause::Upkeep) => (),
            _ => return Err(READ_ONLY),
        }
        let nodes = Nodes {
            mount,
            locked: Cell::new(0),
        };
        let mut writer = ledger.writer()?;
        let result = apply(&mut writer, &nodes);
        backlog = writer.ledger.has_backlog();
        commit::schedule(sb, cause != Cause::Upkeep);
        result
    };
    if cause == Cause::Upkeep {
        return mount.check(until_memory(|| attempt(&mut LedgerGuard::lock(mount))));
    }

    let is = |result: &error::Result, kind| result.is_err_and(|error| error.kind == kind);
    let mut result = attempt(&mut LedgerGuard::lock(mount));
    // On a full write-once medium, a commit that leaves data behind may take the room of the last.
    let may_commit = cause == Cause::Request || !mount.is_write_once();
    if is(&result, ErrorKind::CommitFirst) || (is(&result, ErrorKind::NoSpace) && may_commit) {
        // Blocks that have been freed can be used only after a commit.
        commit::commit_changes(sb)?;
        result = attempt(&mut LedgerGuard::lock(mount));
    }
    for _ in 0..space::ATTEMPTS {
        if cause != Cause::Request || !is(&result, ErrorKind::NoSpace) {
            break;
        }
        let gained = space::make_room(sb)?;
        result = attempt(&mut LedgerGuard::lock(mount));
        if !gained {
            break;
        }
    }
    if is(&result, ErrorKind::CommitFirst) {
        // Other tasks got in between.
        result = commit::commit_and_then(sb, &mut attempt)?;
    }
    mount.check(result)?;

    if (backlog || mount.unsettled.count() >= BACKLOG) && may_commit {
        if mount.is_write_once() {
            // Entries that wait for their data would be recorded twice.
            sb.try_sync_inodes();
        }
        // The change has been made. A failure here reaches whoever synchronises it.
        let _ = commit::commit(sb);
    }
    Ok(())
}
