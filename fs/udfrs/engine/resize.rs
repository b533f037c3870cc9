// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a regular file, and the space behind it.
//!
//! A block that is freed may be another file's after the next commit. So blocks are freed only
//! from a [`QuietFile`], once its page cache has no read or write of them in flight.

use super::{
    change::{change_node, Cause},
    commit, io,
    platform::{File, LockedFile, QuietFile},
    space, Engine, Failure, Outcome,
};
use crate::{
    format::{
        address::BlockSize,
        error::{Error, ErrorKind},
    },
    host::PAGE_SIZE,
    inode::Location,
};
use core::ops::Range;

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallocate {
    /// Give its holes space.
    Allocate,
    /// Make it read as zeros, and give it space.
    Zero,
    /// Make it a hole.
    Punch,
}

fn engine(file: &impl File) -> &Engine {
    file.platform().engine()
}

fn block_size(file: &impl File) -> BlockSize {
    engine(file).volume.medium.block_size
}

/// The bytes from `offset` to the end of its block, unless it starts one.
fn rest_of_block(file: &impl File, offset: u64) -> Range<u64> {
    let size = block_size(file);
    offset..size.bytes(size.blocks(offset))
}

/// Where the block with the byte at `offset` is.
fn location(file: &impl File, offset: u64) -> Outcome<Location> {
    let (engine, block) = (engine(file), block_size(file).block_of(offset));
    let mapping = file.handle().lock().node.map(&engine.volume, block);
    let checked = engine.check(mapping);
    Ok((checked.inspect_err(|_| commit::record_damage_soon(file.platform())))?.location)
}

/// On a write-once medium, makes sure that the block that `edge` cuts through can be appended anew.
fn reserve_at(file: &impl LockedFile, edge: u64) -> Outcome {
    if !engine(file).rules().appends_data || rest_of_block(file, edge).is_empty() {
        return Ok(());
    }
    change_node(file, Cause::Request, |txn, node| {
        node.reserve_for_zeros(txn, edge - 1)
    })
}

/// Zeroes the rest of the last block, before the file grows over it.
///
/// `gap` says whether any of that stays as it is, rather than being written next.
fn prepare_to_grow(file: &impl LockedFile, gap: bool) -> Outcome {
    let rest = rest_of_block(file, file.size());
    // A later block may reach the device first, and take the recorded size past this one. What
    // another system or a longer file left here has to be gone from the device by then.
    let is_known = rest.is_empty() || file.handle().lock().zeros_past_end;
    let stale = !is_known && matches!(location(file, rest.start)?, Location::Written(_));
    if stale || gap {
        reserve_at(file, rest.start)?;
        file.zero(rest.clone())?;
    }
    if stale {
        file.write_and_wait(rest)?;
    }
    file.handle().lock().zeros_past_end = true;
    Ok(())
}

/// Has to come before a write to `range`, which may make the file longer.
pub fn prepare_for_write(file: &impl LockedFile, range: &Range<u64>) -> Outcome {
    if range.end <= file.size() {
        return Ok(());
    }
    prepare_to_grow(file, range.start > file.size())
}

/// Gives back the space that a short write reserved in `range` and did not fill.
pub fn release_unused(file: &impl QuietFile, range: Range<u64>) {
    let size = block_size(file);
    let blocks = size.block_of(range.start)..size.block_from(range.end);
    // Once the data in these blocks has arrived, whatever is still reserved there is unused. After
    // a failure it stays so until the inode is evicted.
    let written = file.write_and_wait(size.bytes(blocks.start.0)..size.bytes(blocks.end.0));
    let _ = written.and_then(|()| {
        change_node(file, Cause::Background, |txn, node| {
            file.handle().outdate_mappings();
            node.unreserve(txn, blocks.clone())
        })
    });
}

fn grow(file: &impl QuietFile, size: u64) -> Outcome {
    prepare_to_grow(file, true)?;
    change_node(file, Cause::Request, |txn, node| {
        io::unembed_for(file, txn, node, size)?;
        node.extend(txn, size)
    })?;
    file.set_size(size);
    Ok(())
}

/// Grows a file whose last page may be preallocated. A store to that needs all of it now.
fn grow_preallocated(file: &impl QuietFile, size: u64) -> Outcome {
    let old_size = file.size();
    let is_preallocated = old_size % PAGE_SIZE != 0
        && !engine(file).rules().appends_data
        && matches!(location(file, old_size - 1)?, Location::Preallocated(_));
    grow(file, size)?;
    if is_preallocated && file.write_and_wait(0..u64::MAX).is_ok() {
        // The size has changed, so it is too late to fail.
        let _ = allocate(file, old_size - 1..old_size, 0);
    }
    Ok(())
}

fn truncate_node(file: &impl QuietFile, size: u64, cause: Cause) -> Outcome {
    change_node(file, cause, |txn, node| {
        file.handle().outdate_mappings();
        node.truncate(txn, size)
    })
}

/// Empties a file, without writing back what is about to go.
fn empty(file: &impl QuietFile) -> Outcome {
    // The page cache goes first, so that no write is on its way to a block that is freed.
    file.set_size(0);
    let result = match truncate_node(file, 0, Cause::Request) {
        // Data that had been accepted is gone, so it is too late to refuse.
        Err(Failure(error)) if matches!(error.kind, ErrorKind::ReadOnly | ErrorKind::NoMemory) => {
            truncate_node(file, 0, Cause::Background)
        }
        result => result,
    };
    result.inspect_err(|_| {
        let recorded = file.handle().lock().node.size();
        file.set_size(recorded);
    })
}

fn shrink(file: &impl QuietFile, size: u64) -> Outcome {
    let old_size = file.size();
    // The node may refuse, so the page cache stays until it has agreed. Those pages are clean and
    // nothing can dirty them, so none is written to a block that is freed.
    file.write_and_wait(size..old_size)?;
    file.wait_for_reads(size..u64::MAX);
    if size != old_size {
        reserve_at(file, size)?;
    }
    truncate_node(file, size, Cause::Request)?;
    file.set_size(size);
    if size == old_size {
        return Ok(());
    }
    file.handle().lock().zeros_past_end = false;
    file.zero(rest_of_block(file, size))
}

fn resize(file: &impl QuietFile, size: u64) -> Outcome {
    if size == 0 {
        empty(file)
    } else if size > file.size() {
        grow_preallocated(file, size)
    } else {
        shrink(file, size)
    }
}

/// Sets the size of `file`. Unless it grows, all that it has past that size is freed.
pub fn truncate(file: &impl QuietFile, size: u64) -> Outcome {
    engine(file).check_writable()?;
    resize(file, size)
}

/// Makes `range` read as zeros, and frees the blocks that it covers whole.
fn punch(file: &impl QuietFile, range: Range<u64>) -> Outcome {
    let size = block_size(file);
    let zero = |range: Range<u64>| file.zero(range.start..range.end.min(file.size()));
    let blocks = size.block_from(range.start)..size.block_of(range.end);
    let is_embedded = file.handle().lock().node.embedded().is_some();
    if range.start < file.size() {
        // Data in the entry is zeroed whatever the edges.
        reserve_at(file, if is_embedded { 1 } else { range.start })?;
        reserve_at(file, range.end.min(file.size()))?;
    }
    if blocks.is_empty() || is_embedded {
        return zero(range);
    }
    let whole = size.bytes(blocks.start.0)..size.bytes(blocks.end.0);
    file.wait_for_reads(whole.clone());
    change_node(file, Cause::Request, |txn, node| {
        file.handle().outdate_mappings();
        node.punch(txn, blocks.clone())
    })?;
    file.drop_cache(whole.clone());
    zero(range.start..whole.start)?;
    zero(whole.end..range.end)
}

/// Preallocates `range`, in steps that each fit a commit. The file grows along up to `new_size`.
fn allocate(file: &impl QuietFile, range: Range<u64>, new_size: u64) -> Outcome {
    // A store through a mapping needs all of its page, as far as that is inside the file.
    let inside = range.end.next_multiple_of(PAGE_SIZE).min(file.size());
    let (mut next, end) = (range.start / PAGE_SIZE * PAGE_SIZE, range.end.max(inside));
    while next < end {
        space::check_signals(file.platform())?;
        next = change_node(file, Cause::Request, |txn, node| {
            io::unembed_for(file, txn, node, end)?;
            file.handle().outdate_mappings();
            node.preallocate(txn, next..end)
        })?;
        if next.min(new_size) > file.size() {
            grow(file, next.min(new_size))?;
        }
    }
    Ok(())
}

fn allocate_and_grow(file: &impl QuietFile, range: Range<u64>) -> Outcome {
    let old_size = file.size();
    let past_end = location(file, rest_of_block(file, old_size).end)?;
    // UDF has no holes past the end of a file, so a gap has to be inside it to stay one.
    if range.start > old_size {
        change_node(file, Cause::Request, |txn, node| {
            node.check_preallocation(txn, range.clone())
        })?;
        grow(file, range.start)?;
    }
    let result = allocate(file, range.clone(), range.end);
    // Going back would also free what an earlier call has preallocated past the end.
    if result.is_err() && past_end == Location::Hole {
        resize(file, old_size)?;
    }
    result
}

/// Makes sure that a full volume will still take writes to all the preallocated blocks of `file`.
fn secure_preallocation(file: &impl QuietFile) -> Outcome {
    let to_fill = change_node(file, Cause::Background, |txn, node| {
        Ok(node.blocks_to_fill(txn))
    })?;
    if let Some(blocks) = to_fill {
        space::fill_with_zeros(file, blocks, Cause::Request)?;
    }
    change_node(file, Cause::Background, |txn, node| {
        node.check_pool_suffices(txn)
    })
}

/// Fails if the volume cannot do `mode` to any file.
pub fn check_fallocate(engine: &Engine, mode: Fallocate) -> Outcome {
    engine.check_writable()?;
    if mode != Fallocate::Punch && engine.rules().appends_data {
        let cause = "a write-once medium cannot keep blocks for later";
        return Err(Failure(Error::new(ErrorKind::Unsupported, cause)));
    }
    Ok(())
}

/// Does `mode` to `range`. The file grows to the end of that, unless it is to `keep_size`.
pub fn fallocate(
    file: &impl QuietFile,
    mode: Fallocate,
    range: Range<u64>,
    keep_size: bool,
) -> Outcome {
    check_fallocate(engine(file), mode)?;
    // A node frees and preallocates only while none of its data is on its way.
    file.write_and_wait(0..u64::MAX)?;
    if mode != Fallocate::Allocate {
        punch(file, range.clone())?;
    }
    if mode == Fallocate::Punch {
        // The hole is there, so it is too late to fail.
        let _ = secure_preallocation(file);
        return Ok(());
    }
    if !keep_size && range.end > file.size() {
        allocate_and_grow(file, range)?;
    } else {
        allocate(file, range, 0)?;
    }
    secure_preallocation(file)
}
