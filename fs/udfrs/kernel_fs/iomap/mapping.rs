// SPDX-License-Identifier: GPL-2.0

//! Mappings, and the table through which iomap asks for them.

use super::{Intent, Operations};
use crate::{bindings, inode::Inode, to_errno, to_loff};
use core::{marker::PhantomData, mem, ops::Range};
use kernel::prelude::*;

/// What lies behind a range of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    /// Nothing.
    Hole,
    /// A reservation, whose data is in the page cache.
    Delayed,
    /// Data at this address.
    Mapped(u64),
    /// Space at this address, which reads as zeros.
    Unwritten(u64),
    /// Data that is kept with the inode. The range must be the first block.
    Inline,
}

/// A range of a file and what lies behind it, `struct iomap`.
pub struct Mapping {
    /// The range, in whole blocks.
    pub range: Range<u64>,
    /// What lies behind it.
    pub backing: Backing,
    /// The [`Operations::sequence`] for which this holds.
    pub sequence: u64,
}

/// Marks a mapping of inline data that is presented to iomap as an ordinary block.
pub(super) const INLINE: u16 = bindings::IOMAP_F_PRIVATE as u16;

impl Mapping {
    /// Fills in `iomap`, provided that this maps whole blocks and `position` among them.
    pub(super) fn store<T: Operations>(
        &self,
        inode: &Inode<T>,
        position: u64,
        iomap: &mut bindings::iomap,
    ) -> Result {
        let Range { start, end } = self.range;
        if !self.range.contains(&position) || (start | end) % inode.block_size() != 0 {
            return Err(EIO);
        }
        let (kind, address) = match self.backing {
            Backing::Hole => (bindings::IOMAP_HOLE, u64::MAX),
            Backing::Delayed => (bindings::IOMAP_DELALLOC, u64::MAX),
            Backing::Mapped(address) => (bindings::IOMAP_MAPPED, address),
            Backing::Unwritten(address) => (bindings::IOMAP_UNWRITTEN, address),
            Backing::Inline if end == inode.block_size() => (bindings::IOMAP_INLINE, u64::MAX),
            Backing::Inline => return Err(EIO),
        };
        iomap.type_ = kind as u16;
        iomap.addr = address;
        iomap.offset = to_loff(start);
        // The last block that a file can have ends one byte past the largest offset.
        iomap.length = end.min(1 << 63).saturating_sub(start);
        // Every write may leave metadata to commit, so `O_DSYNC` cannot do with FUA alone.
        iomap.flags = bindings::IOMAP_F_DIRTY as u16;
        iomap.validity_cookie = self.sequence;
        // SAFETY: The superblock is valid, and its device is constant.
        iomap.bdev = unsafe { (*inode.super_block().as_raw()).s_bdev };
        Ok(())
    }
}

/// The `iomap_ops` of `T`. Its functions get inodes of `T` that outlive the call.
pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const TABLE: &'static bindings::iomap_ops = &bindings::iomap_ops {
        iomap_next: Some(Self::next),
        // SAFETY: Zeroes are valid for optional functions.
        ..unsafe { mem::zeroed() }
    };

    fn map(inode: &Inode<T>, range: Range<u64>, flags: u32, iomap: &mut bindings::iomap) -> Result {
        let has = |flag| flags & flag != 0;
        let direct = has(bindings::IOMAP_DIRECT);
        let intent = match has(bindings::IOMAP_WRITE) {
            true if direct => Intent::DirectWrite,
            true if has(bindings::IOMAP_FAULT) => Intent::Fault,
            true => Intent::Write,
            false if has(bindings::IOMAP_REPORT) => Intent::Report,
            false => Intent::Read,
        };
        let position = range.start;
        let mut mapping = T::begin(inode, range, intent)?;
        // A page fault dirtied this range after the direct read had flushed the page cache. The two
        // race, so the read may see the hole that was there before.
        if direct && mapping.backing == Backing::Delayed {
            mapping.backing = Backing::Hole;
        }
        mapping.store(inode, position, iomap)?;
        if intent == Intent::Report {
            // swapon(2) rejects `IOMAP_F_DIRTY` mappings, but has already synchronised the file.
            iomap.flags = 0;
            return Ok(());
        }
        if mapping.backing != Backing::Inline {
            return Ok(());
        }
        if direct {
            return Err(ENOTBLK);
        }
        // Reads of inline data never come this way, and writes fetch it through `INLINE`.
        if !has(bindings::IOMAP_WRITE | bindings::IOMAP_ZERO) {
            return Err(EIO);
        }
        iomap.type_ = bindings::IOMAP_MAPPED as u16;
        iomap.flags |= INLINE;
        Ok(())
    }

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn next(
        iter: *const bindings::iomap_iter,
        iomap: *mut bindings::iomap,
        source: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: These are the arguments of this operation.
        unsafe { bindings::iomap_iter_next(iter, iomap, source, Some(Self::begin)) }
    }

    /// # Safety
    ///
    /// It may be called only on behalf of [`Self::next`].
    unsafe extern "C" fn begin(
        inode: *mut bindings::inode,
        position: bindings::loff_t,
        length: bindings::loff_t,
        flags: c_uint,
        iomap: *mut bindings::iomap,
        _source: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: The inode is ours, and `iomap` is ours to fill.
        let (inode, iomap) = unsafe { (Inode::from_raw(inode), &mut *iomap) };
        let start = position as u64;
        to_errno(Self::map(
            inode,
            start..start.saturating_add(length as u64),
            flags,
            iomap,
        ))
    }
}
