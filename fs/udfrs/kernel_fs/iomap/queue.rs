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
/// `completed` heads a list, linked through `io_private` and newest first, of ioends of `T` whose
/// bios have completed. Whoever adds to the empty list queues `work`, which runs [`Self::run`].
#[pin_data]
pub struct Queue<T: Operations> {
    // Dropped first, which waits for `work`.
    workqueue: Workqueue,
    #[pin]
    work: Opaque<bindings::work_struct>,
    completed: Atomic<*mut bindings::iomap_ioend>,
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

    /// Hands a completed writeback bio to the work queue. This runs in an interrupt.
    ///
    /// # Safety
    ///
    /// `bio` must be that of an ioend of `T`, have completed, and hold its queue in `bi_private`.
    pub(super) unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The folios under writeback keep the superblock, and so its queue, alive.
        let (this, ioend) = unsafe {
            (
                &*(*bio).bi_private.cast::<Self>(),
                container_of!(bio, bindings::iomap_ioend, io_bio),
            )
        };
        let mut head = this.completed.load(Relaxed);
        loop {
            // SAFETY: The ioend is ours until it is on the list.
            unsafe { (*ioend).io_private = head.cast() };
            match this.completed.cmpxchg(head, ioend, Release) {
                Ok(_) => break,
                Err(changed) => head = changed,
            }
        }
        if head.is_null() {
            // SAFETY: Each run takes the one list that it was queued for, so this ioend is still
            // unfinished and keeps the queue alive.
            unsafe { bindings::queue_work(this.workqueue.0.as_ptr(), this.work.get()) };
        }
    }

    /// Finishes the completed ioends, oldest first.
    ///
    /// # Safety
    ///
    /// `work` must be the running work item of a `Queue<T>`.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: `work` lies in a queue, which waits for it before it is freed.
        let completed = unsafe { &(*container_of!(Opaque::cast_from(work), Self, work)).completed };
        let mut newest = completed.xchg(ptr::null_mut(), Acquire);
        let mut oldest = ptr::null_mut::<bindings::iomap_ioend>();
        while !newest.is_null() {
            // SAFETY: The list is ours now.
            let next = unsafe { (&raw mut (*newest).io_private).replace(oldest.cast()) };
            (oldest, newest) = (newest, next.cast());
        }
        while !oldest.is_null() {
            let ioend = oldest;
            // SAFETY: The ioend is ours, and its folios keep its inode alive until it is finished.
            let (inode, start, len, status) = unsafe {
                oldest = (*ioend).io_private.cast();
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
}
