// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a regular file, and the space behind it.
//!
//! The inode has the size that programs see. The node has the size to record, which a write raises
//! only once its data has arrived.
//!
//! A block that is freed may be another file's after the next commit. So no read or write of it may
//! be in flight by then: direct I/O is waited for, and so is the page cache under the invalidate lock.

use super::{
    change::{change_node, Cause},
    inode, mapping, setattr, space, File, InvalidateGuard, Locked, Udfrs,
};
use crate::volume::data::Location;
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*};
use kernel_fs::{
    file::Fallocate,
    iomap::{self, Operations},
    sched,
};

/// Returns the bytes from `size` to the end of its block.
fn tail(inode: &Locked, size: u64) -> Range<u64> {
    size..size.next_multiple_of(inode.block_size())
}

/// On a write-once medium, makes sure that the block that `edge` cuts through can be appended anew.
fn reserve_at(inode: &Locked, edge: u64) -> Result {
    if !inode::mount(inode).is_write_once() || edge % inode.block_size() == 0 {
        return Ok(());
    }
    change_node(inode, Cause::Request, |writer, node| {
        writer.reserve_for_zeros(node, edge - 1)
    })
}

/// Zeroes the rest of the last block, before the file grows over it.
///
/// `gap` says whether any of that stays as it is, rather than being written next.
pub(super) fn prepare_to_grow(inode: &Locked, gap: bool) -> Result {
    let (mount, tail) = (inode::mount(inode), tail(inode, inode.size()));
    // A later block may reach the device first, and take the recorded size past this one. What
    // another system or a longer file left here has to be gone from the device by then.
    let stale = {
        let mut state = inode.data().lock();
        let last = mount.block_size().block_of(tail.start);
        !tail.is_empty() && !state.clean_tail && {
            let run = mount.check(state.node.map(mount.volume(), last))?;
            matches!(run.location, Location::Written(_))
        }
    };
    if stale || gap {
        reserve_at(inode, tail.start)?;
        iomap::zero_range(inode, tail.clone())?;
    }
    if stale {
        inode.write_and_wait(tail)?;
    }
    inode.data().lock().clean_tail = true;
    Ok(())
}

fn grow(inode: &InvalidateGuard<'_>, size: u64) -> Result {
    prepare_to_grow(inode, true)?;
    change_node(inode, Cause::Request, |writer, node| {
        mapping::make_room(inode, writer, node, size)?;
        writer.extend(node, size)
    })?;
    inode.set_size(size);
    Ok(())
}

/// Grows a file whose last page may have been granted. A store to that needs all of it now.
fn grow_with_grant(inode: &InvalidateGuard<'_>, size: u64) -> Result {
    let (old_size, volume) = (inode.size(), inode::mount(inode).volume());
    let last = old_size.saturating_sub(1)..old_size;
    let is_granted = inode::read_node(inode, |node| {
        let block = volume.medium.block_size.block_of(last.start);
        Ok(matches!(
            node.map(volume, block)?.location,
            Location::Preallocated(_)
        ))
    })?;
    grow(inode, size)?;
    if is_granted && old_size % PAGE_SIZE as u64 != 0 && inode.write_and_wait(0..u64::MAX).is_ok() {
        // The size has changed, so it is too late to fail.
        let _ = allocate(inode, last, 0);
    }
    Ok(())
}

fn truncate_node(inode: &InvalidateGuard<'_>, size: u64, cause: Cause) -> Result {
    change_node(inode, cause, |writer, node| {
        inode.data().outdate_mappings();
        writer.truncate(node, size)
    })
}

/// Empties a file, without writing back what is about to go.
fn empty(inode: &InvalidateGuard<'_>) -> Result {
    if inode::mount(inode).is_write_once() {
        // A full disc has to refuse while the data is still there.
        change_node(inode, Cause::Request, |writer, node| writer.admit(node))?;
    }
    // The page cache goes first, so that no write is on its way to a block that is freed.
    inode.set_size(0);
    let result = match truncate_node(inode, 0, Cause::Request) {
        // Data that had been accepted is gone, so it is too late to refuse.
        Err(EROFS | ENOMEM) => truncate_node(inode, 0, Cause::Upkeep),
        result => result,
    };
    result.inspect_err(|_| {
        let recorded = inode.data().lock().node.size();
        inode.set_size(recorded);
    })
}

fn shrink(inode: &InvalidateGuard<'_>, size: u64) -> Result {
    let old_size = inode.size();
    // The core may refuse, so the page cache stays until it has agreed. Clean and behind both
    // locks, it cannot be written to a block that is freed.
    inode.write_and_wait(size..old_size)?;
    inode.wait_for_reads(size..u64::MAX);
    if size != old_size {
        reserve_at(inode, size)?;
    }
    truncate_node(inode, size, Cause::Request)?;
    inode.set_size(size);
    if size == old_size {
        return Ok(());
    }
    inode.data().lock().clean_tail = false;
    iomap::zero_range(inode, tail(inode, size))
}

fn resize(inode: &InvalidateGuard<'_>, size: u64) -> Result {
    match size {
        0 => empty(inode),
        _ if size > inode.size() => grow_with_grant(inode, size),
        _ => shrink(inode, size),
    }
}

pub(super) fn truncate(inode: &Locked, size: u64) -> Result {
    inode::mount(inode).check_writable()?;
    inode.wait_for_direct_io();
    resize(&inode.lock_invalidate(), size)
}

/// Makes `range` read as zeros, and frees the blocks that it covers whole.
fn punch(inode: &InvalidateGuard<'_>, range: Range<u64>) -> Result {
    let size = inode::mount(inode).block_size();
    let zero =
        |range: Range<u64>| iomap::zero_range(inode, range.start..range.end.min(inode.size()));
    let blocks = size.block_from(range.start)..size.block_of(range.end);
    if range.start < inode.size() {
        let end = range.end.min(inode.size());
        // Data in the entry is zeroed whatever the edges.
        let first = if Udfrs::is_inline(inode) {
            1
        } else {
            range.start
        };
        reserve_at(inode, first).and_then(|()| reserve_at(inode, end))?;
    }
    if blocks.is_empty() || Udfrs::is_inline(inode) {
        return zero(range);
    }
    let whole = size.bytes(blocks.start.0)..size.bytes(blocks.end.0);
    inode.wait_for_reads(whole.clone());
    change_node(inode, Cause::Request, |writer, node| {
        inode.data().outdate_mappings();
        writer.punch(node, blocks.clone())
    })?;
    inode.truncate_page_cache(whole.clone());
    zero(range.start..whole.start)?;
    zero(whole.end..range.end)
}

/// Preallocates `range`, in steps that each fit a commit. The file grows along up to `new_size`.
fn allocate(inode: &InvalidateGuard<'_>, range: Range<u64>, new_size: u64) -> Result {
    // A store through a mapping needs all of its page, as far as that is inside the file.
    let page = PAGE_SIZE as u64;
    let inside = range.end.next_multiple_of(page).min(inode.size());
    let (mut next, end) = (range.start / page * page, range.end.max(inside));
    while next < end {
        if sched::fatal_signal_pending() {
            return Err(EINTR);
        }
        next = change_node(inode, Cause::Request, |writer, node| {
            mapping::make_room(inode, writer, node, end)?;
            inode.data().outdate_mappings();
            writer.preallocate(node, next..end)
        })?;
        if next.min(new_size) > inode.size() {
            grow(inode, next.min(new_size))?;
        }
    }
    Ok(())
}

fn allocate_and_grow(inode: &InvalidateGuard<'_>, range: Range<u64>) -> Result {
    let (mount, old_size) = (inode::mount(inode), inode.size());
    let past_end = mount.block_size().block_from(old_size);
    let past_end = inode::read_node(inode, |node| node.map(mount.volume(), past_end))?;
    // UDF has no holes past the end of a file, so a gap has to be inside it to stay one.
    if range.start > old_size {
        change_node(inode, Cause::Request, |writer, node| {
            writer.check_grant(node, range.clone())
        })?;
        grow(inode, range.start)?;
    }
    let result = allocate(inode, range.clone(), range.end);
    // Going back would also free what an earlier call has granted past the end.
    if result.is_err() && past_end.location == Location::Hole {
        resize(inode, old_size)?;
    }
    result
}

pub(super) fn fallocate(
    file: &File,
    mode: Fallocate,
    range: Range<u64>,
    keep_size: bool,
) -> Result {
    let inode = file.inode().lock();
    inode::mount(&inode).check_writable()?;
    if mode != Fallocate::Punch {
        (inode::mount(&inode).volume().check_preallocation()).or(Err(EOPNOTSUPP))?;
    }
    let grows = !keep_size && range.end > inode.size();
    if grows {
        inode.check_size(range.end)?;
    }
    file.modified(&inode)?;
    inode.wait_for_direct_io();
    let inode = inode.lock_invalidate();
    // The core frees and preallocates only while none of the file's data is on its way.
    inode.write_and_wait(0..u64::MAX)?;

    if mode != Fallocate::Allocate {
        punch(&inode, range.clone())?;
    }
    if grows {
        allocate_and_grow(&inode, range)?;
    } else if mode != Fallocate::Punch {
        allocate(&inode, range, 0)?;
    }
    let endangered = change_node(&inode, Cause::Upkeep, |w, node| Ok(w.endangered(node)))?;
    if let Some(blocks) = endangered {
        space::fill_with_zeros(&inode, blocks, Cause::Request)?;
    }
    if mode != Fallocate::Punch {
        change_node(&inode, Cause::Upkeep, |w, node| w.check_grants_hold(node))?;
    }
    setattr::sync_if_asked(&inode)
}
