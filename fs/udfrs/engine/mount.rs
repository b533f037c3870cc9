// SPDX-License-Identifier: GPL-2.0

//! Making a mount writable, and what is asked of the writer from outside a change.

use super::{
    commit,
    node::{DirtyList, NodeState},
    platform::Platform,
    sequence::{Sequence, Setback},
    Engine, Mode, Policy, Usage,
};
use crate::{
    format::{address::BlockAddress, error::Result},
    host::{Unfilled, Vec},
    namei::Node,
    recovery::{open_writer, Commits},
    writer::Writer,
};

/// Commits for recovery, whose writer and nodes nothing else knows of yet.
struct Recovery<'a> {
    engine: &'a Engine,
    dirty: DirtyList,
    /// The files of the tree that it has changed.
    repaired: Vec<BlockAddress>,
}

impl Recovery<'_> {
    fn run(
        &self,
        writer: &mut Writer,
        steps: fn(&mut Sequence<'_>) -> core::result::Result<(), Setback>,
    ) -> Result {
        let device = &self.engine.volume.medium.device;
        device.ignore_signals(true);
        let result = steps(&mut Sequence {
            engine: self.engine,
            dirty: &self.dirty,
            pending: &mut None,
            writer: Some(writer),
            waits_for_memory: false,
            has_committed: false,
        });
        device.ignore_signals(false);
        result.map_err(|(Setback::Copying(error) | Setback::Writing(error))| error)
    }
}

impl Commits for Recovery<'_> {
    fn add(&mut self, node: Node) -> Result {
        if !node.is_stream() {
            self.repaired.push(node.address())?;
        }
        self.dirty.reserve(1)?;
        let shared = Unfilled::new()?.fill(NodeState::new(node));
        self.dirty.add(&shared, &mut shared.lock(0));
        Ok(())
    }

    fn commit(&mut self, writer: &mut Writer) -> Result {
        self.run(writer, |sequence| sequence.commit())
    }

    fn close(&mut self, writer: &mut Writer) -> Result {
        self.run(writer, |sequence| sequence.close())
    }
}

/// Makes the mount writable, and repairs a volume that was left open.
///
/// `reload` is told of each file that the repair has changed, in case the platform has its inode.
/// Unless the platform is at fault, an error is of kind `ReadOnly`, and gives the reason.
pub fn start_writing(
    platform: &dyn Platform,
    policy: Policy,
    reload: &mut dyn FnMut(BlockAddress) -> Result,
) -> Result {
    let engine = platform.engine();
    policy.check(&engine.volume)?;
    if let Some(drive) = engine.volume.medium.device.drive() {
        drive.prepare()?;
        drive.lock_door()?;
    }
    if engine.writer.lock().is_none() {
        let mut recovery = Recovery {
            engine,
            dirty: DirtyList::new()?,
            repaired: Vec::new(),
        };
        let writer = open_writer(&engine.volume, policy, &mut recovery)?;
        recovery
            .repaired
            .iter()
            .try_for_each(|&address| reload(address))?;
        *engine.writer.lock() = Some(writer);
    }
    engine.health.change(Mode::ReadOnly, Mode::Writable);
    commit::schedule(platform, false);
    Ok(())
}

impl Engine {
    /// Changes the choices that mount options make.
    pub fn set_policy(&self, policy: Policy) {
        self.ask_writer(|writer| writer.set_policy(&self.volume, policy));
    }

    /// What `statfs` reports, if the volume has ever been writable.
    pub fn usage(&self) -> Option<Usage> {
        self.ask_writer(|writer| writer.usage(&self.volume))
    }

    /// Tells whether the block at `address` is known to be free. After a power cut, it may still
    /// look like the entry of a file.
    pub fn is_free(&self, address: BlockAddress) -> bool {
        let volume = &self.volume;
        self.ask_writer(|writer| writer.txn(volume).allocator.is_free(volume, address))
            == Some(Ok(true))
    }
}
