// SPDX-License-Identifier: GPL-2.0

//! What is tried before a program is told that the volume is full.

use super::{
    change::{change_node, Cause, LedgerGuard},
    commit, evict, inode, Inode, SuperBlock,
};
use crate::format::address::FileBlock;
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*};
use kernel_fs::sched;

/// Other tasks may take the room that one has made, so it tries again, up to so many times.
pub(super) const ATTEMPTS: u32 = 8;

/// Gives back all that is reserved for the worst case, or has been freed. No folio may be locked.
///
/// Returns whether that has gained any room.
pub(super) fn make_room(sb: &SuperBlock) -> Result<bool> {
    let unpromised = || {
        let mut ledger = LedgerGuard::lock(sb.data());
        ledger.writer().map_or(0, |w| w.ledger.unpromised())
    };
    let before = unpromised();
    evict::finish_deferred(sb);
    // Data that has not been written back reserves descriptors for the worst case.
    sb.try_sync_inodes();
    commit::commit_changes(sb)?;
    // A metadata partition gives that room back with one more commit.
    commit::commit_changes(sb)?;
    Ok(unpromised() > before && !sched::fatal_signal_pending())
}

/// Turns the preallocated ones of `blocks` into written zeros.
pub(super) fn fill_with_zeros(inode: &Inode, mut blocks: Range<FileBlock>, cause: Cause) -> Result {
    while !blocks.is_empty() {
        if sched::fatal_signal_pending() {
            return Err(EINTR);
        }
        blocks = change_node(inode, cause, |writer, node| {
            inode.data().outdate_mappings();
            writer.fill_with_zeros(node, blocks.clone())
        })?;
    }
    Ok(())
}

/// Lets a write to `bytes` do without splitting a preallocated extent, and returns whether it would
/// have split one.
pub(super) fn avoid_split(inode: &Inode, bytes: &Range<u64>) -> Result<bool> {
    let volume = inode::mount(inode).volume();
    let Some(blocks) = inode.data().lock().node.preallocated(volume, bytes) else {
        return Ok(false);
    };
    fill_with_zeros(inode, blocks, Cause::Request).map(|()| true)
}

/// Makes room for a store to the folio at `bytes`, and returns whether it is worth another try.
pub(super) fn make_room_for_store(inode: &Inode, bytes: Range<u64>, attempt: u32) -> Result<bool> {
    inode::mount(inode).check_writable()?;
    // The first time counts even without a gain, as the worst case also has too many extents.
    if attempt < ATTEMPTS && (make_room(inode.super_block())? || attempt == 0) {
        return Ok(true);
    }
    // A larger folio may fail for its holes, and is replaced by a single page first.
    Ok(bytes.end - bytes.start == PAGE_SIZE as u64 && avoid_split(inode, &bytes)?)
}
