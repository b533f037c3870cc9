// SPDX-License-Identifier: GPL-2.0

//! Transfers between the device and the caller's own buffers, past the cache.
//!
//! They allocate nothing, so they work even while the caller holds up other bios.

use super::{Device, SECTOR_SHIFT};
use crate::bindings;
use kernel::{error::to_result, prelude::*, types::Opaque};

/// The pieces of memory in one request: enough for 64 KiB that are not contiguous.
const SEGMENTS: usize = 17;

impl Device {
    /// Fills `bytes`, which are whole sectors on the heap, from `address`.
    pub fn read_direct(&self, address: u64, bytes: &mut [u8]) -> Result {
        let read = bindings::req_op_REQ_OP_READ;
        // SAFETY: The bytes are ours to overwrite.
        unsafe { self.transfer(read, address, bytes.as_mut_ptr(), bytes.len()) }
    }

    /// Writes `bytes`, which are whole sectors on the heap, to `address`, and waits.
    pub fn write_direct(&self, address: u64, bytes: &[u8]) -> Result {
        let write = bindings::req_op_REQ_OP_WRITE;
        // SAFETY: A write only reads the bytes.
        unsafe { self.transfer(write, address, bytes.as_ptr().cast_mut(), bytes.len()) }
    }

    /// # Safety
    ///
    /// The `len` bytes at `start` must be valid for `operation`.
    unsafe fn transfer(
        &self,
        operation: bindings::req_op,
        address: u64,
        start: *mut u8,
        len: usize,
    ) -> Result {
        // SAFETY: Both only look at the address.
        let (mapped, linear) = unsafe {
            (
                bindings::is_vmalloc_addr(start.cast()),
                bindings::virt_addr_valid(start.cast()),
            )
        };
        let sector = u64::from(self.logical_block_size()) - 1;
        let memory = self.memory_alignment() as usize - 1;
        if !(mapped || linear) || (address | len as u64) & sector != 0 || start.addr() & memory != 0
        {
            return Err(EINVAL);
        }
        let (len, mut done) = (c_int::try_from(len)? as c_uint, 0);
        while done < len {
            let bio = Opaque::<bindings::bio>::uninit();
            let segments = Opaque::<[bindings::bio_vec; SEGMENTS]>::uninit();
            let (bio, segments) = (bio.get(), segments.get().cast());
            let first = start.wrapping_add(done as usize).cast();
            // SAFETY: The bio and its segments stay in place until it has completed and has been
            // taken down. The caller vouches for the memory, which is of the kind that each call
            // takes.
            let (size, status) = unsafe {
                bindings::bio_init(bio, self.as_raw(), segments, SEGMENTS as u16, operation);
                (*bio).bi_iter.bi_sector = (address + u64::from(done)) >> SECTOR_SHIFT;
                // A request that is cut short ends with a whole sector.
                let most = (SEGMENTS as c_uint - 1) << bindings::PAGE_SHIFT;
                let size = if mapped { most.min(len - done) } else { len };
                if !mapped {
                    bindings::bio_add_virt_nofail(bio, first, size);
                } else if !bindings::bio_add_vmalloc(bio, first, size) {
                    bindings::bio_uninit(bio);
                    return Err(EINVAL);
                }
                let status = bindings::submit_bio_wait(bio);
                bindings::bio_uninit(bio);
                if mapped && operation == bindings::req_op_REQ_OP_READ {
                    bindings::invalidate_kernel_vmap_range(first, size as c_int);
                }
                (size, status)
            };
            to_result(status)?;
            done += size;
        }
        Ok(())
    }
}
