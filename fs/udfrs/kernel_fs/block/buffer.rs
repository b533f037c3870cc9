// SPDX-License-Identifier: GPL-2.0

//! Buffer heads.
//!
//! C header: [`include/linux/buffer_head.h`](srctree/include/linux/buffer_head.h)

use super::{bio::Chain, Device};
use crate::bindings;
use core::{
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};
use kernel::prelude::*;

/// Set while a buffer holds what this file system last read or wrote.
const TRUSTED: c_uint = bindings::bh_state_bits_BH_PrivateStart;

/// One block in the device's cache.
///
/// # Invariants
///
/// This value owns a reference to the buffer head.
pub(super) struct Buffer(NonNull<bindings::buffer_head>);

impl Buffer {
    /// Finds or creates the buffer of a block, without reading it.
    ///
    /// No cgroup pays for it. One that is full of inodes cannot reclaim them here, and would kill a
    /// program instead.
    pub(super) fn get(device: &Device, block: u64) -> Result<Self> {
        let size = device.buffer_size();
        if block >= device.size() / u64::from(size) {
            return Err(EIO);
        }
        // SAFETY: The device is valid, and `size` is its block size.
        let bh = unsafe {
            bindings::bdev_getblk_uncharged(device.as_raw(), block, size, bindings::GFP_BUFFER)
        };
        // INVARIANT: A non-null result carries a reference.
        NonNull::new(bh).map(Self).ok_or(EIO)
    }

    /// Finds the buffer of a block, if there is one.
    pub(super) fn find(device: &Device, block: u64) -> Option<Self> {
        let size = device.buffer_size();
        // SAFETY: The device is valid, and `size` is its block size.
        let bh = unsafe { bindings::__find_get_block_nonatomic(device.as_raw(), block, size) };
        // INVARIANT: A non-null result carries a reference.
        NonNull::new(bh).map(Self)
    }

    pub(super) fn is_trusted(&self) -> bool {
        // SAFETY: We own a reference.
        unsafe { bindings::buffer_test(self.0.as_ptr(), TRUSTED) }
    }

    pub(super) fn lock(self) -> Locked {
        // SAFETY: We own a reference.
        unsafe { bindings::lock_buffer(self.0.as_ptr()) };
        // INVARIANT: We just locked it.
        Locked(self)
    }

    fn try_lock(self) -> Result<Locked, Self> {
        // SAFETY: We own a reference.
        if unsafe { bindings::trylock_buffer(self.0.as_ptr()) } {
            // INVARIANT: We just locked it.
            Ok(Locked(self))
        } else {
            Err(self)
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::__brelse(self.0.as_ptr()) };
    }
}

/// A locked buffer.
///
/// Programs can still change its bytes through the device node, so they are only ever copied.
///
/// # Invariants
///
/// This value owns the buffer's lock.
pub(super) struct Locked(Buffer);

impl Locked {
    fn as_raw(&self) -> *mut bindings::buffer_head {
        self.0 .0.as_ptr()
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.0.is_trusted()
    }

    pub(super) fn set_trusted(&mut self, trusted: bool) {
        // SAFETY: The buffer is valid and locked.
        unsafe {
            bindings::buffer_assign(self.as_raw(), bindings::bh_state_bits_BH_Uptodate, trusted);
            bindings::buffer_assign(self.as_raw(), TRUSTED, trusted);
        }
    }

    /// Returns a pointer to `len` bytes at `offset`, if the buffer holds them.
    fn bytes(&self, offset: usize, len: usize) -> Result<*mut u8> {
        // SAFETY: Both fields are constant while we hold a reference.
        let (data, size) = unsafe { ((*self.as_raw()).b_data, (*self.as_raw()).b_size) };
        if offset > size || len > size - offset {
            return Err(EINVAL);
        }
        Ok(data.wrapping_add(offset))
    }

    pub(super) fn read(&self, offset: usize, out: &mut [u8]) -> Result {
        let source = self.bytes(offset, out.len())?;
        // SAFETY: The source lies in the buffer, which is never in high memory.
        unsafe { bindings::memcpy(out.as_mut_ptr().cast(), source.cast(), out.len()) };
        Ok(())
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result {
        let target = self.bytes(0, bytes.len())?;
        // SAFETY: The target lies in the buffer, which is never in high memory.
        unsafe { bindings::memcpy(target.cast(), bytes.as_ptr().cast(), bytes.len()) };
        Ok(())
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // SAFETY: We own the lock.
        unsafe { bindings::unlock_buffer(self.as_raw()) };
    }
}

/// Buffers that are read, or written, together.
///
/// # Invariants
///
/// `held` heads a list, linked through `b_private`, of forgotten [`Locked`] values: one for each
/// buffer in `chain`.
pub(super) struct Batch<'a> {
    chain: Chain<'a>,
    held: *mut bindings::buffer_head,
    held_bytes: usize,
}

impl<'a> Batch<'a> {
    /// Bounds the memory that a batch pins.
    const MAX_BYTES: usize = kernel::sizes::SZ_8M;

    pub(super) fn new(device: &'a Device, operation: bindings::req_op) -> Self {
        Self {
            chain: Chain::new(device, operation | bindings::REQ_META | bindings::REQ_SYNC),
            held: ptr::null_mut(),
            held_bytes: 0,
        }
    }

    /// Locks a buffer, never waiting for one while it holds others.
    pub(super) fn lock(&mut self, buffer: Buffer) -> Result<Locked> {
        if self.held_bytes >= Self::MAX_BYTES {
            self.wait()?;
        }
        buffer.try_lock().or_else(|buffer| {
            self.wait()?;
            Ok(buffer.lock())
        })
    }

    /// Starts the transfer of a buffer.
    pub(super) fn add(&mut self, buffer: Locked) {
        let bh = ManuallyDrop::new(buffer).as_raw();
        // SAFETY: The buffer stays referenced and locked until `wait`, which sets its bytes and
        // `b_private` aside for us. A buffer lies in its folio.
        // INVARIANT: The forgotten buffer joins both the list and the chain.
        unsafe {
            let (size, folio) = ((*bh).b_size, bindings::bh_folio(bh));
            // A buffer pins all of its folio, which its neighbour may have pinned already.
            if self.held.is_null() || bindings::bh_folio(self.held) != folio {
                self.held_bytes += bindings::folio_size(folio);
            }
            (*bh).b_private = self.held.cast();
            self.held = bh;
            self.chain.add(
                (*bh).b_blocknr * size as u64,
                folio,
                bindings::bh_offset(bh),
                size,
            );
        }
    }

    /// Waits for the transfers. The buffers are trusted if all succeeded, and none otherwise.
    pub(super) fn wait(&mut self) -> Result {
        let result = self.chain.wait();
        while let Some(bh) = NonNull::new(self.held) {
            // SAFETY: By the invariant, `bh` is ours and `b_private` is the rest of the list.
            let rest = unsafe { (&raw mut (*bh.as_ptr()).b_private).replace(ptr::null_mut()) };
            self.held = rest.cast();
            // INVARIANT: This revives the value that `add` forgot.
            Locked(Buffer(bh)).set_trusted(result.is_ok());
        }
        self.held_bytes = 0;
        result
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        // Anything left here belongs to a caller that is already returning an error.
        let _ = self.wait();
    }
}
