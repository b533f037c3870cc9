// SPDX-License-Identifier: GPL-2.0

//! What is tried before a program is told that the volume is full.

use super::{
    change::{change_node, Cause},
    commit,
    platform::{File, Platform},
    Failure, Outcome,
};
use crate::{format::address::FileBlock, host::PAGE_SIZE};
use core::ops::Range;

/// Other tasks may take the room that one has made, so it tries again, up to so many times.
pub(super) const ATTEMPTS: u32 = 8;

/// Fails if the caller has been killed.
pub(super) fn check_signals(platform: &dyn Platform) -> Outcome {
    (platform.engine().volume.medium.device.pause()).map_err(Failure)
}

/// Gives back all that is reserved for the worst case, or has been freed. No page may be locked.
///
/// Returns whether that has gained any room.
pub(super) fn make_room(platform: &dyn Platform) -> Outcome<bool> {
    let (engine, volume) = (platform.engine(), &platform.engine().volume);
    let unreserved = || engine.ask_writer(|writer| writer.txn(volume).allocator.unreserved());
    let before = unreserved();
    platform.finish_evictions();
    // Data that has not been written back reserves descriptors for the worst case.
    platform.write_back_all();
    commit::commit_changes(platform)?;
    // A metadata partition gives that room back with one more commit.
    commit::commit_changes(platform)?;
    Ok(unreserved() > before && check_signals(platform).is_ok())
}

/// Turns the preallocated ones of `blocks` into written zeros.
pub(super) fn fill_with_zeros(
    file: &dyn File,
    mut blocks: Range<FileBlock>,
    cause: Cause,
) -> Outcome {
    while !blocks.is_empty() {
        check_signals(file.platform())?;
        blocks = change_node(file, cause, |txn, node| {
            file.handle().outdate_mappings();
            node.fill_with_zeros(txn, blocks.clone())
        })?;
    }
    Ok(())
}

/// Lets a write to `bytes` do without splitting a preallocated extent, and returns whether it would
/// have split one.
pub(super) fn avoid_split(file: &dyn File, bytes: &Range<u64>) -> Outcome<bool> {
    let Some(blocks) = file.handle().lock().node.preallocated(bytes) else {
        return Ok(false);
    };
    fill_with_zeros(file, blocks, Cause::Request).map(|()| true)
}

/// Makes room for a store to the pages at `bytes`, after a fault has found none and has unlocked
/// them. Returns whether the fault is worth another try; `attempt` counts those from 0.
pub fn make_room_for_store(file: &dyn File, bytes: Range<u64>, attempt: u32) -> Outcome<bool> {
    file.platform().engine().check_writable()?;
    // Always retry once, since writeback also lowers the worst-case count of extents.
    if attempt < ATTEMPTS && (make_room(file.platform())? || attempt == 0) {
        return Ok(true);
    }
    // Several pages may fail for their holes, and the platform tries a single one first.
    Ok(bytes.end - bytes.start == PAGE_SIZE && avoid_split(file, &bytes)?)
}
