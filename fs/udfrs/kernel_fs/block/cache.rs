// SPDX-License-Identifier: GPL-2.0

//! Metadata I/O through the device's cache.
//!
//! The device writes a dirty buffer whenever it likes, so none is ever marked dirty: writes go
//! straight through. A buffer counts as cached only if this code filled it.

use super::{
    bio::plugged,
    buffer::{Batch, Buffer},
    Device,
};
use crate::bindings;
use core::ops::Range;
use kernel::prelude::*;

impl Device {
    /// Returns the size of the device's buffers, which is the superblock's block size.
    #[inline]
    pub fn buffer_size(&self) -> u32 {
        // SAFETY: The device is valid, and so is the inode behind its mapping.
        unsafe { 1 << (*(*(*self.as_raw()).bd_mapping).host).i_blkbits }
    }

    /// Returns the blocks that `range` touches.
    fn blocks(&self, range: Range<u64>) -> Range<u64> {
        let size = u64::from(self.buffer_size());
        range.start / size..range.end.div_ceil(size)
    }

    /// Returns whether the byte at `address` can be read without I/O.
    pub fn is_cached(&self, address: u64) -> bool {
        Buffer::find(self, address / u64::from(self.buffer_size()))
            .is_some_and(|buffer| buffer.is_trusted())
    }

    /// Runs `work` while the cache has a buffer for each block of `range`, filled or not.
    pub fn with_buffers(&self, range: Range<u64>, work: impl FnOnce()) {
        let _no_fs = crate::sched::NoFs::enter();
        let mut held = KVec::new();
        // Failures are ignored: without a reference, a buffer is just more likely to be reclaimed.
        for buffer in self
            .blocks(range)
            .map_while(|at| Buffer::get(self, at).ok())
        {
            let _ = held.push(buffer, GFP_KERNEL | kernel::alloc::flags::__GFP_NOWARN);
        }
        work();
    }

    /// Brings `range` into the cache, in as few requests as possible.
    pub fn prefetch(&self, range: Range<u64>) -> Result {
        plugged(|| {
            let mut batch = Batch::new(self, bindings::req_op_REQ_OP_READ);
            for block in self.blocks(range) {
                let buffer = Buffer::get(self, block)?;
                if buffer.is_trusted() {
                    continue;
                }
                let buffer = batch.lock(buffer)?;
                if !buffer.is_trusted() {
                    batch.add(buffer);
                }
            }
            batch.wait()
        })
    }

    /// Fills `out` with the bytes at `address`.
    pub fn read(&self, mut address: u64, mut out: &mut [u8]) -> Result {
        let size = u64::from(self.buffer_size());
        let end = address.checked_add(out.len() as u64).ok_or(EIO)?;
        while address < end {
            let block = address / size;
            let buffer = Buffer::find(self, block).map_or_else(|| Buffer::get(self, block), Ok)?;
            if !buffer.is_trusted() {
                self.prefetch(address..end)?;
            }
            let buffer = buffer.lock();
            if !buffer.is_trusted() {
                return Err(EIO);
            }
            let offset = address % size;
            let len = (size - offset).min(end - address);
            let (part, rest) = out.split_at_mut(len as usize);
            buffer.read(offset as usize, part)?;
            out = rest;
            address += len;
        }
        Ok(())
    }

    /// Puts whole blocks that have reached `address` in some other way into the cache.
    pub fn remember(&self, address: u64, bytes: &[u8]) -> Result {
        let size = u64::from(self.buffer_size());
        if address % size != 0 || bytes.len() as u64 % size != 0 {
            return Err(EINVAL);
        }
        for (bytes, block) in bytes.chunks(size as usize).zip(address / size..) {
            let mut buffer = Buffer::get(self, block)?.lock();
            buffer.write(bytes)?;
            buffer.set_trusted(true);
        }
        Ok(())
    }

    /// Puts a block that was read from `address` into the cache, unless it is there already.
    ///
    /// `is_current` says whether it still holds. No write of the block can happen meanwhile.
    pub fn offer(&self, address: u64, bytes: &[u8], is_current: impl FnOnce() -> bool) -> Result {
        let mut buffer = Buffer::get(self, address / u64::from(self.buffer_size()))?.lock();
        if !buffer.is_trusted() && is_current() {
            buffer.write(bytes)?;
            buffer.set_trusted(true);
        }
        Ok(())
    }

    /// Updates those of the whole blocks at `address` that are cached. It allocates nothing.
    pub fn refresh(&self, address: u64, bytes: &[u8]) -> Result {
        let size = u64::from(self.buffer_size());
        for (bytes, block) in bytes.chunks(size as usize).zip(address / size..) {
            if let Some(buffer) = Buffer::find(self, block).filter(Buffer::is_trusted) {
                buffer.lock().write(bytes)?;
            }
        }
        Ok(())
    }

    /// Drops the pages that `range` touches from the cache, unless they are in use.
    pub fn forget(&self, range: Range<u64>) {
        let page = |byte: u64| (byte >> bindings::PAGE_SHIFT) as c_ulong;
        let (first, last) = (page(range.start), page(range.end.saturating_sub(1)));
        // SAFETY: The device is valid, and so is its mapping.
        unsafe { bindings::invalidate_mapping_pages((*self.as_raw()).bd_mapping, first, last) };
    }

    /// Writes runs of whole blocks, each to its address, and waits for all of them.
    ///
    /// They reach the device in no particular order.
    pub fn write<'a>(&self, runs: impl IntoIterator<Item = (u64, &'a [u8])>) -> Result {
        let size = u64::from(self.buffer_size());
        plugged(|| {
            let mut batch = Batch::new(self, bindings::req_op_REQ_OP_WRITE);
            for (address, bytes) in runs {
                if address % size != 0 || bytes.len() as u64 % size != 0 {
                    return Err(EINVAL);
                }
                for (bytes, block) in bytes.chunks(size as usize).zip(address / size..) {
                    let mut buffer = batch.lock(Buffer::get(self, block)?)?;
                    buffer.write(bytes)?;
                    batch.add(buffer);
                }
            }
            batch.wait()
        })
    }
}
