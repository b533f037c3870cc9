// SPDX-License-Identifier: GPL-2.0

//! Bios whose parts go to different places, or are served without the device.
//!
//! C header: [`include/linux/bio.h`](srctree/include/linux/bio.h)

use super::SECTOR_SHIFT;
use crate::bindings;
use core::ops::Range;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::Opaque,
};

/// What becomes of the start of a [`Transfer`].
pub enum Route {
    /// The device does it, at these addresses. They may reach past the end of the transfer.
    Device(Range<u64>),
    /// It has been copied. That may be any part of the transfer but an empty one.
    Served,
}

/// The bytes of a bio that nothing has been done about yet.
///
/// It needs no lifetime parameter: callers only get a reference to it, and cannot make a second
/// value to swap it out with.
///
/// # Invariants
///
/// While this value lives, it owns `bio`, which has not been submitted.
struct Rest {
    bio: *mut bindings::bio,
}

impl Rest {
    fn len(&self) -> usize {
        // SAFETY: We own the bio. Parts in flight touch only its count and status.
        unsafe { (*self.bio).bi_iter.bi_size as usize }
    }

    /// Takes up to `len` bytes off the front, and calls `copy` for each piece within one page, with
    /// the page, the offset in it, and the place of the piece among those bytes.
    fn take(&mut self, len: usize, mut copy: impl FnMut(*mut bindings::page, usize, Range<usize>)) {
        let (mut done, len) = (0, len.min(self.len()));
        while done < len {
            // SAFETY: We own the bio, and it has bytes left.
            let segment = unsafe { bindings::bio_iovec(self.bio) };
            let piece = (len - done).min(segment.bv_len as usize);
            copy(
                segment.bv_page,
                segment.bv_offset as usize,
                done..done + piece,
            );
            // SAFETY: As above, and it has at least that many.
            unsafe { bindings::bio_advance(self.bio, piece as c_uint) };
            done += piece;
        }
    }
}

/// The memory that a read has yet to fill.
pub struct Sink(Rest);

impl Sink {
    /// Returns how many bytes are wanted.
    pub fn left(&self) -> usize {
        self.0.len()
    }

    /// Delivers the next bytes. Those that are not wanted are ignored.
    pub fn put(&mut self, bytes: &[u8]) {
        self.0.take(bytes.len(), |page, offset, piece| {
            let piece = &bytes[piece];
            // SAFETY: The piece fits in the page, which is set aside for the read.
            unsafe { bindings::memcpy_to_page(page, offset, piece.as_ptr(), piece.len()) };
        });
    }
}

/// The bytes that a write has yet to store.
pub struct Source(Rest);

impl Source {
    /// Returns how many there are.
    pub fn left(&self) -> usize {
        self.0.len()
    }

    /// Fills `out` with the next bytes, as far as there are any.
    pub fn get(&mut self, out: &mut [u8]) {
        self.0.take(out.len(), |page, offset, piece| {
            let piece = &mut out[piece];
            // SAFETY: The piece lies in the page, which the write holds.
            unsafe { bindings::memcpy_from_page(piece.as_mut_ptr(), page, offset, piece.len()) };
        });
    }
}

/// What is left of a read or a write.
pub enum Transfer<'a> {
    /// Of a read.
    Read(&'a mut Sink),
    /// Of a write.
    Write(&'a mut Source),
}

/// A reserve of bios for splitting others, so that writeback always makes progress.
///
/// # Invariants
///
/// `set` is initialised.
#[pin_data(PinnedDrop)]
pub(crate) struct Router {
    #[pin]
    set: Opaque<bindings::bio_set>,
}

impl Router {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and zeroed as `bioset_init` expects.
            set <- Opaque::try_ffi_init(|slot: *mut bindings::bio_set| unsafe {
                slot.write_bytes(0, 1);
                to_result(bindings::bioset_init(slot, bindings::BIO_POOL_SIZE, 0, 0))
            }),
        })
    }

    /// Submits `bio`, doing with each part what `route` says. It completes once they all have.
    ///
    /// # Safety
    ///
    /// The caller must hand over `bio`, which must be a read or write that has not been submitted.
    pub(crate) unsafe fn submit(
        &self,
        bio: *mut bindings::bio,
        route: impl Fn(u64, Transfer<'_>) -> Result<Route>,
    ) {
        // SAFETY: We own `bio` until we submit or end it.
        unsafe {
            match self.split(bio, route) {
                Ok(()) if (*bio).bi_iter.bi_size != 0 => bindings::submit_bio(bio),
                Ok(()) => bindings::bio_endio(bio),
                Err(_) => bindings::bio_io_error(bio),
            }
        }
    }

    /// Deals with `bio` until it is empty, or is a single part for the device.
    ///
    /// # Safety
    ///
    /// The caller must own `bio`, which must be a read or write that has not been submitted.
    unsafe fn split(
        &self,
        bio: *mut bindings::bio,
        route: impl Fn(u64, Transfer<'_>) -> Result<Route>,
    ) -> Result {
        // SAFETY: The caller owns `bio`.
        let (start, size, writes) = unsafe {
            let iter = &raw const (*bio).bi_iter;
            let writes = bindings::op_is_write((*bio).bi_opf);
            ((*iter).bi_sector << SECTOR_SHIFT, (*iter).bi_size, writes)
        };
        // INVARIANT: The caller lends us `bio`, and only one of these is in use at a time.
        let rest = || Rest { bio };
        let end = start + u64::from(size);
        while let left @ 1.. = rest().len() as u64 {
            let route = if writes {
                route(end - left, Transfer::Write(&mut Source(rest())))
            } else {
                route(end - left, Transfer::Read(&mut Sink(rest())))
            };
            let copied = rest().len() as u64 != left;
            let target = match route? {
                Route::Served if copied => continue,
                Route::Device(target) if !copied && left % (1 << SECTOR_SHIFT) == 0 => target,
                _ => return Err(EIO),
            };
            let run = target.end.saturating_sub(target.start);
            if run >= left {
                // SAFETY: The caller owns `bio`.
                unsafe { (*bio).bi_iter.bi_sector = target.start >> SECTOR_SHIFT };
                break;
            }
            let sectors = (run >> SECTOR_SHIFT) as c_int;
            if sectors == 0 {
                return Err(EIO);
            }
            // SAFETY: The caller owns `bio`, and `set` is initialised.
            let part = from_err_ptr(unsafe {
                bindings::bio_split(bio, sectors, bindings::GFP_NOIO, self.set.get())
            })?;
            // SAFETY: We own `part`, which has no completion yet.
            unsafe {
                (*part).bi_iter.bi_sector = target.start >> SECTOR_SHIFT;
                bindings::bio_chain(part, bio);
                bindings::submit_bio(part);
            }
        }
        Ok(())
    }
}

#[pinned_drop]
impl PinnedDrop for Router {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `set` is initialised. A part is freed before its parent completes.
        unsafe { bindings::bioset_exit(self.set.get()) };
    }
}
