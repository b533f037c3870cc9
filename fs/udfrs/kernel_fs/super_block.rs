// SPDX-License-Identifier: GPL-2.0

//! Superblocks.
//!
//! C header: [`include/linux/fs/super_types.h`](srctree/include/linux/fs/super_types.h)

mod device;
mod new;
mod operations;

use crate::{bindings, sysfs::Attributes, FileSystem};
use core::marker::PhantomData;
use kernel::{
    prelude::*,
    time::{msecs_to_jiffies, Msecs},
    types::Opaque,
};

pub(crate) use device::get_tree;
pub use new::New;
pub(crate) use new::{fill, kill_sb};
pub use operations::{Operations, Statistics};

/// What `s_fs_info` points to.
///
/// # Invariants
///
/// `work` is initialised to run [`Operations::delayed_work`] on `sb`, and is disabled before `sb`
/// stops being mounted.
#[pin_data]
struct Info<T: FileSystem> {
    // Dropped first, as they point at `data`.
    attributes: Attributes<T>,
    data: Pin<KBox<T::Data>>,
    sb: *mut bindings::super_block,
    #[pin]
    work: Opaque<bindings::delayed_work>,
}

/// A mounted file system of type `T`.
///
/// # Invariants
///
/// The superblock is valid, has a block device, and its `s_fs_info` is an [`Info<T>`].
#[repr(transparent)]
pub struct SuperBlock<T: FileSystem>(Opaque<bindings::super_block>, PhantomData<T>);

impl<T: FileSystem> SuperBlock<T> {
    /// Borrows a superblock.
    ///
    /// # Safety
    ///
    /// `sb` must satisfy the invariants for all of `'a`.
    pub(crate) unsafe fn from_raw<'a>(sb: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*sb.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    fn info(&self) -> &Info<T> {
        // SAFETY: By the invariants.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }

    /// Returns the file system's own state.
    pub fn data(&self) -> &T::Data {
        &self.info().data
    }

    /// Returns whether it is mounted read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: The superblock is valid. A remount may change the flags at any time.
        let flags = unsafe { (&raw const (*self.as_raw()).s_flags).read_volatile() };
        flags & bindings::SB_RDONLY != 0
    }

    /// Writes back every dirty inode and waits, unless a mount operation is in progress.
    pub fn try_sync_inodes(&self) {
        // SAFETY: The superblock is valid, and `sync_inodes_sb` runs with `s_umount` held.
        unsafe {
            let s_umount = &raw mut (*self.as_raw()).s_umount;
            if bindings::down_read_trylock(s_umount) != 0 {
                bindings::sync_inodes_sb(self.as_raw());
                bindings::up_read(s_umount);
            }
        }
    }

    /// Has [`Operations::delayed_work`] called after `delay`, unless a call is already due.
    pub fn queue_delayed_work(&self, delay: Msecs) {
        let work = self.info().work.get();
        // SAFETY: `work` is initialised, and is disabled before it is freed.
        unsafe {
            bindings::queue_delayed_work(
                bindings::system_freezable_wq,
                work,
                msecs_to_jiffies(delay),
            )
        };
    }
}
