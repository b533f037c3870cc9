// SPDX-License-Identifier: GPL-2.0

//! Block I/O.
//!
//! C header: [`include/linux/bio.h`](srctree/include/linux/bio.h)

use super::{Device, SECTOR_SHIFT};
use crate::bindings;
use core::{mem, ptr};
use kernel::{error::to_result, prelude::*, types::Opaque};

/// Runs `submit` with the current task's I/O held back, so that the block layer can merge it.
pub fn plugged<R>(submit: impl FnOnce() -> R) -> R {
    let plug = Opaque::<bindings::blk_plug>::zeroed();
    // SAFETY: `plug` stays in place until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let result = submit();
    // SAFETY: This task started `plug`.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    result
}

/// Transfers in one direction that run together and are waited for together.
///
/// # Invariants
///
/// `last` is null or an unsubmitted bio that we own, ending at the address `end`. Every earlier bio
/// is chained to it.
pub(super) struct Chain<'a> {
    device: &'a Device,
    operation: bindings::blk_opf_t,
    last: *mut bindings::bio,
    end: u64,
}

impl<'a> Chain<'a> {
    /// The pages that a bio has room for without a second allocation.
    const FEW_PAGES: u32 = 4;

    pub(super) fn new(device: &'a Device, operation: bindings::blk_opf_t) -> Self {
        Self {
            device,
            operation,
            last: ptr::null_mut(),
            end: 0,
        }
    }

    /// Adds a transfer between `address` and `len` bytes at `offset` in `folio`.
    ///
    /// # Safety
    ///
    /// Those bytes must lie in the folio, and stay set aside for it until [`Self::wait`] returns.
    pub(super) unsafe fn add(
        &mut self,
        address: u64,
        folio: *mut bindings::folio,
        offset: usize,
        len: usize,
    ) {
        let adjacent = !self.last.is_null() && self.end == address;
        self.end = address + len as u64;
        // SAFETY: We own `last`, and the caller vouches for the memory.
        if adjacent && unsafe { bindings::bio_add_folio(self.last, folio, len, offset) } {
            return;
        }
        // Room for many pages is a page itself, so it waits until a run has proved to be long.
        let pages = if adjacent {
            bindings::BIO_MAX_VECS
        } else {
            Self::FEW_PAGES
        };
        // SAFETY: `blk_next_bio` accepts null, chains and submits `last` otherwise, and cannot fail
        // when it may sleep. An empty bio has room for one range.
        // INVARIANT: The new bio takes the place of the old.
        unsafe {
            self.last = bindings::blk_next_bio(
                self.last,
                self.device.as_raw(),
                pages,
                self.operation,
                bindings::GFP_NOIO,
            );
            (*self.last).bi_iter.bi_sector = address >> SECTOR_SHIFT;
            bindings::bio_add_folio_nofail(self.last, folio, len, offset);
        }
    }

    /// Waits for everything added so far, and fails if any of it did.
    pub(super) fn wait(&mut self) -> Result {
        let last = mem::replace(&mut self.last, ptr::null_mut());
        if last.is_null() {
            return Ok(());
        }
        // SAFETY: We owned `last`, and it was not submitted.
        unsafe {
            let result = to_result(bindings::submit_bio_wait(last));
            bindings::bio_put(last);
            result
        }
    }
}
