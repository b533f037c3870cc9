// SPDX-License-Identifier: GPL-2.0

//! The submission and completion of file data's bios.

use super::Operations;
use crate::{
    bindings,
    block::route::Router,
    inode::Inode,
    super_block::{self, SuperBlock},
    to_errno,
};
use core::{
    marker::PhantomData,
    ptr::{self, NonNull},
};
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::atomic::{Acquire, Atomic, Relaxed, Release},
    types::Opaque,
};

/// A work queue that makes progress without allocating.
///
/// # Invariants
///
/// This value owns the queue.
struct Workqueue(NonNull<bindings::workqueue_struct>);

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: We own the queue.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// What one superblock needs to move file data, even when memory is short.
///
/// # Invariants
///
/// `completed` heads a list, linked through `bi_private` and newest first, of completed bios of
/// `T`: those of ioends, and failed reads into the page cache. Whoever adds to the empty list
/// queues `work`, which runs [`Self::run`].
#[pin_data]
pub struct Queue<T: Operations> {
    // Dropped first, which waits for `work`.
    workqueue: Workqueue,
    #[pin]
    work: Opaque<bindings::work_struct>,
    completed: Atomic<*mut bindings::bio>,
    #[pin]
    router: Router,
    _file_system: PhantomData<T>,
}

// SAFETY: Nothing in it is tied to a thread.
unsafe impl<T: Operations> Send for Queue<T> {}
// SAFETY: The list is atomic, and work queues and bio sets do their own locking.
unsafe impl<T: Operations> Sync for Queue<T> {}

impl<T: Operations> Queue<T> {
    /// Creates the queue of a new superblock.
    pub fn new(sb: &super_block::New<'_>) -> Result<Pin<KBox<Self>>> {
        // SAFETY: Both names are C strings, which are copied.
        let raw = unsafe {
            bindings::alloc_reclaim_workqueue(T::NAME.as_char_ptr(), sb.id().as_char_ptr())
        };
        // INVARIANT: The queue is new.
        let workqueue = Workqueue(NonNull::new(raw).ok_or(ENOMEM)?);
        KBox::pin_init(
            try_pin_init!(Self {
                workqueue,
                // SAFETY: `slot` is valid for writes, and is the field that `run` expects.
                work <- Opaque::ffi_init(|slot| unsafe { bindings::init_work(slot, Some(Self::run)) }),
                completed: Atomic::new(ptr::null_mut()),
                router <- Router::new(),
                _file_system: PhantomData,
            }),
            GFP_KERNEL,
        )
    }

    /// Submits a bio, as [`Operations::route`] says.
    ///
    /// # Safety
    ///
    /// The caller must hand over `bio`, an unsubmitted read or write of file data of `sb`.
    pub(super) unsafe fn submit(sb: &SuperBlock<T>, bio: *mut bindings::bio) {
        let router = &T::queue(sb).router;
        // SAFETY: The caller promises it.
        unsafe { router.submit(bio, |address, transfer| T::route(sb, address, transfer)) };
    }

    /// Submits a bio and waits for it. The caller keeps its reference.
    ///
    /// # Safety
    ///
    /// The caller must own `bio`, an unsubmitted read or write of file data of `sb`.
    pub(super) unsafe fn submit_and_wait(sb: &SuperBlock<T>, bio: *mut bindings::bio) -> c_int {
        /// # Safety
        ///
        /// `sb` must be a live `SuperBlock<T>`, and `bio` fit for [`Queue::submit`].
        unsafe extern "C" fn submit<T: Operations>(bio: *mut bindings::bio, sb: *mut c_void) {
            // SAFETY: The caller promises it.
            unsafe { Queue::submit(&*sb.cast::<SuperBlock<T>>(), bio) };
        }
        // SAFETY: `bio_await` calls `submit` with these arguments, before it returns.
        unsafe {
            bindings::bio_await(bio, ptr::from_ref(sb).cast_mut().cast(), Some(submit::<T>));
            bindings::blk_status_to_errno((*bio).bi_status)
        }
    }

    /// Completes a read, zeroing as many bytes at its end as `bi_private` says.
    ///
    /// # Safety
    ///
    /// `bio` must be a completed read that iomap built for the page cache of an inode of `T`.
    pub(super) unsafe extern "C" fn end_read(bio: *mut bindings::bio) {
        // SAFETY: The bio is ours. Its locked folios keep their inode, and so the queue, alive.
        unsafe {
            if (*bio).bi_status == 0 {
                return finish_read(bio, (*bio).bi_private.addr());
            }
            // Reporting an error takes locks that an interrupt may not.
            let mut first = pin_init::zeroed::<bindings::folio_iter>();
            bindings::bio_first_folio(&mut first, bio);
            let inode = Inode::<T>::from_raw(bindings::folio_inode(first.folio));
            Self::defer(T::queue(inode.super_block()), bio);
        }
    }

    /// Completes writeback.
    ///
    /// # Safety
    ///
    /// `bio` must be that of an ioend of `T`, have completed, and hold its queue in `bi_private`.
    pub(super) unsafe extern "C" fn end_writeback(bio: *mut bindings::bio) {
        // SAFETY: The folios under writeback keep the superblock, and so its queue, alive.
        unsafe { Self::defer((*bio).bi_private.cast(), bio) };
    }

    /// Leaves a bio to the work queue. This runs in an interrupt.
    ///
    /// # Safety
    ///
    /// The caller must hand over a bio that is fit for `completed`, and keeps `this` alive until it
    /// is finished.
    unsafe fn defer(this: *const Self, bio: *mut bindings::bio) {
        // SAFETY: The bio keeps the queue alive.
        let this = unsafe { &*this };
        let mut head = this.completed.load(Relaxed);
        loop {
            // SAFETY: The bio is ours until it is on the list.
            unsafe { (*bio).bi_private = head.cast() };
            match this.completed.cmpxchg(head, bio, Release) {
                Ok(_) => break,
                Err(changed) => head = changed,
            }
        }
        if head.is_null() {
            // SAFETY: Each run takes the one list that it was queued for, so this bio is still
            // unfinished and keeps the queue alive.
            unsafe { bindings::queue_work(this.workqueue.0.as_ptr(), this.work.get()) };
        }
    }

    /// Finishes the completed bios, oldest first.
    ///
    /// # Safety
    ///
    /// `work` must be the running work item of a `Queue<T>`.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: `work` lies in a queue, which waits for it before it is freed.
        let completed = unsafe { &(*container_of!(Opaque::cast_from(work), Self, work)).completed };
        let mut newest = completed.xchg(ptr::null_mut(), Acquire);
        let mut oldest = ptr::null_mut::<bindings::bio>();
        while !newest.is_null() {
            // SAFETY: The list is ours now.
            let next = unsafe { (&raw mut (*newest).bi_private).replace(oldest.cast()) };
            (oldest, newest) = (newest, next.cast());
        }
        while !oldest.is_null() {
            let bio = oldest;
            // SAFETY: The bio is ours, is of one of these two kinds, and is not used again.
            unsafe {
                oldest = (*bio).bi_private.cast();
                if bindings::op_is_write((*bio).bi_opf) {
                    Self::finish_writeback(container_of!(bio, bindings::iomap_ioend, io_bio));
                } else {
                    finish_read(bio, 0);
                }
            }
        }
    }

    /// # Safety
    ///
    /// The caller must hand over an ioend of `T` whose bio has completed.
    unsafe fn finish_writeback(ioend: *mut bindings::iomap_ioend) {
        // SAFETY: The ioend is ours, and its folios keep its inode alive until it is finished.
        let (inode, start, len, status) = unsafe {
            (
                Inode::<T>::from_raw((*ioend).io_inode),
                (*ioend).io_offset as u64,
                (*ioend).io_size as u64,
                bindings::blk_status_to_errno((*ioend).io_bio.bi_status),
            )
        };
        let result = to_result(status).and_then(|()| T::end_write(inode, start..start + len));
        // SAFETY: The ioend is ours, and is not used again.
        unsafe { bindings::iomap_finish_ioends(ioend, to_errno(result)) };
    }
}

/// Zeroes the last `zeros` bytes of a read, and unlocks its folios.
///
/// # Safety
///
/// The caller must hand over a completed read that iomap built, and be a task if it has failed.
/// `zeros` may not exceed a block.
unsafe fn finish_read(bio: *mut bindings::bio, zeros: usize) {
    // SAFETY: The bio is ours. Each of its ranges stays locked until it is finished, and the last
    // holds a whole block, so all the zeros.
    unsafe {
        let error = bindings::blk_status_to_errno((*bio).bi_status);
        let mut next = pin_init::zeroed::<bindings::folio_iter>();
        bindings::bio_first_folio(&mut next, bio);
        while !next.folio.is_null() {
            let (folio, offset, length) = (next.folio, next.offset, next.length);
            bindings::bio_next_folio(&mut next, bio);
            if next.folio.is_null() && zeros != 0 {
                bindings::folio_zero_range(folio, offset + length - zeros, zeros);
            }
            bindings::iomap_finish_folio_read(folio, offset, length, error);
        }
        bindings::bio_put(bio);
    }
}
