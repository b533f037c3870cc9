// SPDX-License-Identifier: GPL-2.0

//! Inodes.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

mod attributes;
mod lock;
mod new;
mod operations;

use crate::{
    bindings,
    super_block::{self, SuperBlock},
    time::Timespec,
    to_loff, FileSystem,
};
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::{Deref, Range},
};
use kernel::{
    error::to_result,
    prelude::*,
    types::{ForeignOwnable, Opaque},
};

pub(crate) use attributes::PERMISSIONS;
pub use attributes::{Attributes, Change, Stat, Type};
pub use lock::{Guard, InvalidateGuard, Locked, SharedGuard};
pub use new::{Found, LinkTarget, New, Parameters, Unhashed};
pub(crate) use operations::create;
pub use operations::{Fiemap, Operations, Rename, Target};

/// An inode of `T`.
///
/// # Invariants
///
/// The inode is valid and was initialised through [`New`], so that its `i_private` is the boxed
/// [`FileSystem::InodeData`] and its address space is run by iomap.
#[repr(transparent)]
pub struct Inode<T: FileSystem>(Opaque<bindings::inode>, PhantomData<T>);

impl<T: FileSystem> Inode<T> {
    /// Borrows an inode.
    ///
    /// # Safety
    ///
    /// `inode` must satisfy the invariants for all of `'a`.
    pub(crate) unsafe fn from_raw<'a>(inode: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*inode.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    pub(crate) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: The inode is valid.
        unsafe { &raw mut (*self.as_raw()).i_data }
    }

    /// Returns the file system's own state.
    pub fn data(&self) -> &T::InodeData {
        // SAFETY: By the invariants.
        unsafe { &*(*self.as_raw()).i_private.cast() }
    }

    /// Returns the superblock.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: A superblock outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// Returns the inode number.
    pub fn ino(&self) -> u64 {
        // SAFETY: The inode is valid, and the field is constant.
        unsafe { (*self.as_raw()).i_ino }
    }

    /// Returns the number that tells it from earlier inodes with the same inode number.
    pub fn generation(&self) -> u32 {
        // SAFETY: The inode is valid, and the field is constant.
        unsafe { (*self.as_raw()).i_generation }
    }

    /// Returns the size of its blocks.
    pub fn block_size(&self) -> u64 {
        // SAFETY: The inode is valid, and the field is constant.
        1 << unsafe { (*self.as_raw()).i_blkbits }
    }

    /// Returns the size.
    pub fn size(&self) -> u64 {
        // SAFETY: The inode is valid.
        unsafe { bindings::i_size_read(self.as_raw()) as u64 }
    }

    /// Returns the present time, rounded as the file system records it.
    pub fn current_time(&self) -> Timespec {
        // SAFETY: The inode is valid.
        Timespec::from_raw(unsafe { bindings::current_time(self.as_raw()) })
    }

    /// Returns whether changes to it must be durable before they return.
    pub fn is_sync(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_is_sync(self.as_raw()) }
    }

    /// Returns whether changes to the names in it must be durable before they return.
    pub fn is_dirsync(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_is_dirsync(self.as_raw()) }
    }

    /// Writes back the dirty page cache in `range`, and waits for it.
    pub fn write_and_wait(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        let (first, last) = (to_loff(range.start), to_loff(range.end - 1));
        // SAFETY: The mapping is valid.
        to_result(unsafe { bindings::filemap_write_and_wait_range(self.mapping(), first, last) })
    }
}

/// A counted reference to an inode, which cannot outlive its superblock.
///
/// # Invariants
///
/// This value owns a reference.
pub struct Ref<'a, T: FileSystem>(&'a Inode<T>);

impl<T: FileSystem> Ref<'_, T> {
    /// Takes over a reference.
    ///
    /// # Safety
    ///
    /// The caller must own a reference to `inode`, which must satisfy the invariants of [`Inode`],
    /// and the superblock must outlive the result.
    unsafe fn from_raw(inode: *mut bindings::inode) -> Self {
        // SAFETY: The reference keeps the inode valid until `drop`.
        Self(unsafe { Inode::from_raw(inode) })
    }

    /// Hands the reference to the caller.
    pub(crate) fn into_raw(self) -> *mut bindings::inode {
        ManuallyDrop::new(self).as_raw()
    }
}

impl<T: FileSystem> Deref for Ref<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for Ref<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::iput(self.as_raw()) };
    }
}

/// An inode that is leaving memory.
pub struct Evicted<'a, T: FileSystem> {
    /// Its superblock.
    pub sb: &'a SuperBlock<T>,
    /// Its link count.
    pub nlink: u32,
    /// The file system's own state.
    pub data: Pin<KBox<T::InodeData>>,
}

/// The `evict_inode` operation of `T`.
///
/// # Safety
///
/// Only the VFS may call it, for an inode of `T`.
pub(crate) unsafe extern "C" fn evict_inode<T: super_block::Operations>(
    inode: *mut bindings::inode,
) {
    // SAFETY: The inode is ours alone. Once its page cache has gone, no operation can reach
    // `i_private`, which is null or came from `into_foreign`.
    let (sb, nlink, data) = unsafe {
        bindings::truncate_inode_pages_final(&raw mut (*inode).i_data);
        bindings::clear_inode(inode);
        (
            SuperBlock::from_raw((*inode).i_sb),
            bindings::inode_nlink(inode),
            Pin::<KBox<T::InodeData>>::try_from_foreign((*inode).i_private),
        )
    };
    if let Some(data) = data {
        T::evict_inode(Evicted { sb, nlink, data });
    }
}

/// The `free_inode` operation, which runs once no path walk can be using a link's target.
///
/// # Safety
///
/// Only the VFS may call it, for an inode that came from this module.
pub(crate) unsafe extern "C" fn free_inode(inode: *mut bindings::inode) {
    // SAFETY: The inode came from the VFS's own cache. A symbolic link owns its target.
    unsafe {
        if u32::from((*inode).i_mode) & bindings::S_IFMT == bindings::S_IFLNK {
            bindings::kfree(bindings::inode_cached_link(inode).cast());
        }
        bindings::free_inode_nonrcu(inode);
    }
}
