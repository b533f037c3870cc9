// SPDX-License-Identifier: GPL-2.0

//! Block I/O.
//!
//! C header: [`include/linux/bio.h`](srctree/include/linux/bio.h)

use super::{Device, SECTOR_SHIFT};
use crate::bindings;
use core::{mem, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::Opaque,
};

/// Runs `submit` with the current task's I/O held back, so that the block layer can merge it.
pub(super) fn plugged<R>(submit: impl FnOnce() -> R) -> R {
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
    /// Those bytes must lie in one page, and stay set aside for it until [`Self::wait`] returns.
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
        // SAFETY: `blk_next_bio` accepts null, chains and submits `last` otherwise, and cannot fail
        // when it may sleep. An empty bio has room for one page.
        // INVARIANT: The new bio takes the place of the old.
        unsafe {
            self.last = bindings::blk_next_bio(
                self.last,
                self.device.as_raw(),
                bindings::BIO_MAX_VECS,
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

/// A reserve of bios for splitting others, so that writeback always makes progress.
///
/// # Invariants
///
/// `set` is initialised.
#[pin_data(PinnedDrop)]
pub(crate) struct Splitter {
    #[pin]
    set: Opaque<bindings::bio_set>,
}

impl Splitter {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and zeroed as `bioset_init` expects.
            set <- Opaque::try_ffi_init(|slot: *mut bindings::bio_set| unsafe {
                slot.write_bytes(0, 1);
                to_result(bindings::bioset_init(slot, bindings::BIO_POOL_SIZE, 0, 0))
            }),
        })
    }

    /// Sends each part of `bio` where `relocate` says it belongs.
    ///
    /// All parts but the last are split off and submitted. `bio` is left holding the last, for the
    /// caller to submit, and completes once they all have.
    ///
    /// # Safety
    ///
    /// The caller must own `bio`, which must be a read or write that has not been submitted.
    pub(crate) unsafe fn redirect(
        &self,
        bio: *mut bindings::bio,
        relocate: impl Fn(u64) -> (u64, u64),
    ) {
        loop {
            // SAFETY: The caller owns `bio`. Parts in flight touch only its count and status.
            let (sector, size) = unsafe { ((*bio).bi_iter.bi_sector, (*bio).bi_iter.bi_size) };
            let (address, run) = relocate(sector << SECTOR_SHIFT);
            let target = address >> SECTOR_SHIFT;
            if run >= u64::from(size) {
                // SAFETY: As above.
                unsafe { (*bio).bi_iter.bi_sector = target };
                return;
            }
            let sectors = (run >> SECTOR_SHIFT) as c_int;
            // SAFETY: The caller owns `bio`, `set` is initialised, and `bio_split` checks the size.
            let split =
                unsafe { bindings::bio_split(bio, sectors, bindings::GFP_NOIO, self.set.get()) };
            let Ok(part) = from_err_ptr(split) else {
                // Only an empty run gets here. Aim past the end of the device, so that the bio
                // fails instead of going to the wrong place.
                // SAFETY: As above.
                unsafe { (*bio).bi_iter.bi_sector = u64::MAX >> SECTOR_SHIFT };
                return;
            };
            // SAFETY: We own `part`, which has no completion yet.
            unsafe {
                (*part).bi_iter.bi_sector = target;
                bindings::bio_chain(part, bio);
                bindings::submit_bio(part);
            }
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Splitter {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `set` is initialised. A part is freed before its parent completes.
        unsafe { bindings::bioset_exit(self.set.get()) };
    }
}
