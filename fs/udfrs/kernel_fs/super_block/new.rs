// SPDX-License-Identifier: GPL-2.0

//! The birth and death of a superblock.

use super::{operations::Table, Info, SuperBlock};
use crate::{
    bindings, block,
    context::{self, Context},
    export,
    sysfs::Attributes,
    to_loff, xattr, FileSystem, Registration,
};
use core::{marker::PhantomData, ops::RangeInclusive};
use kernel::{
    error::to_result,
    prelude::*,
    types::{ForeignOwnable, Opaque},
};

/// A superblock that is being set up. Its block size starts as the device's logical block size.
///
/// # Invariants
///
/// For `'a`, `sb` is valid, has its device open, has no inodes, and is used by no other task.
pub struct New<'a> {
    sb: *mut bindings::super_block,
    has_xattrs: bool,
    _lifetime: PhantomData<&'a mut bindings::super_block>,
}

impl New<'_> {
    /// Returns the device's name.
    pub fn id(&self) -> &CStr {
        // SAFETY: `s_id` is a C string, set when the device was opened.
        unsafe { CStr::from_char_ptr((&raw const (*self.sb).s_id).cast()) }
    }

    /// Returns the device.
    pub fn device(&self) -> block::Device {
        // SAFETY: The device is open, by the invariant.
        unsafe { block::Device::from_raw_file((*self.sb).s_bdev_file) }
    }

    /// Sets the block size, which is also the unit of the device's cache.
    pub fn set_block_size(&mut self, size: u32) -> Result {
        // SAFETY: The superblock is ours, and the size is checked.
        match unsafe { bindings::sb_set_blocksize(self.sb, size.try_into()?) } {
            0 => Err(EINVAL),
            _ => Ok(()),
        }
    }

    /// Sets the number that identifies the type to statfs(2).
    pub fn set_magic(&mut self, magic: u32) {
        // SAFETY: The superblock is ours.
        unsafe { (*self.sb).s_magic = magic as c_ulong };
    }

    /// Sets the limits on a file's size and link count.
    pub fn set_limits(&mut self, max_bytes: u64, max_links: u32) {
        // SAFETY: The superblock is ours.
        unsafe {
            (*self.sb).s_maxbytes = to_loff(max_bytes.min(bindings::MAX_LFS_FILESIZE as u64));
            (*self.sb).s_max_links = max_links;
        }
    }

    /// Sets which times can be recorded: their range in seconds, and their step in nanoseconds.
    pub fn set_time_limits(&mut self, range: RangeInclusive<i64>, granularity: u32) {
        // SAFETY: The superblock is ours.
        unsafe {
            (*self.sb).s_time_min = *range.start();
            (*self.sb).s_time_max = *range.end();
            (*self.sb).s_time_gran = granularity;
        }
    }

    /// Has extended attributes and POSIX ACLs supported. Otherwise they get `EOPNOTSUPP`.
    pub fn enable_xattrs(&mut self) {
        self.has_xattrs = true;
    }

    /// Empties the device's cache, where an earlier mount may have left its own state bits.
    fn reset_cache(&mut self) -> Result {
        // SAFETY: The device is open, by the invariant.
        let size = unsafe {
            let bdev = (*self.sb).s_bdev;
            to_result(bindings::sync_blockdev(bdev))?;
            bindings::invalidate_bdev(bdev);
            bindings::bdev_logical_block_size(bdev)
        };
        self.set_block_size(size)
    }
}

/// Sets up a superblock.
///
/// # Safety
///
/// `sb` must be the argument of a `fill_super` callback of `get_tree_bdev`, for the type of `T`.
pub(crate) unsafe fn fill<T: context::Operations>(
    sb: *mut bindings::super_block,
    options: &mut T::Options,
    context: &Context,
) -> Result {
    // INVARIANT: The caller promises it.
    let mut new = New {
        sb,
        has_xattrs: false,
        _lifetime: PhantomData,
    };
    new.reset_cache()
        .map_err(|error| context.fail(error, fmt!("cannot use the device or its sector size")))?;
    let data = T::fill_super(&mut new, options, context)?;
    let id = new.id();
    let info = KBox::try_pin_init(
        try_pin_init!(Info::<T> {
            // SAFETY: The superblock is of our type, and the data is pinned and dropped later.
            attributes: unsafe { Attributes::new(id, Registration::directory(sb), &*data)? },
            data,
            sb,
            // SAFETY: `slot` is valid for writes, and is the field that the function expects.
            work <- Opaque::ffi_init(|slot| unsafe {
                bindings::init_delayed_work(slot, Some(Table::<T>::delayed_work))
            }),
        }),
        GFP_KERNEL,
    )?;
    // SAFETY: The superblock is ours, and these stores establish the invariants of `SuperBlock`.
    let mounted = unsafe {
        (*sb).s_fs_info = info.into_foreign();
        (*sb).s_op = Table::<T>::TABLE;
        (*sb).s_export_op = core::ptr::from_ref(export::Table::<T>::TABLE).cast();
        if new.has_xattrs {
            (*sb).s_xattr = xattr::Table::<T>::HANDLERS.as_ptr();
            (*sb).s_flags |= bindings::SB_POSIXACL;
        }
        SuperBlock::<T>::from_raw(sb)
    };
    let root = T::init_root(mounted, context)?;
    // SAFETY: `d_make_root` takes over the reference, even when it fails.
    let root = unsafe { bindings::d_make_root(root.into_raw()) };
    if root.is_null() {
        // SAFETY: `work` is initialised.
        unsafe { bindings::disable_delayed_work_sync(mounted.info().work.get()) };
        T::put_super(mounted);
        return Err(ENOMEM);
    }
    // SAFETY: The superblock is ours.
    unsafe { (*sb).s_root = root };
    Ok(())
}

/// The `kill_sb` operation of `T`.
///
/// # Safety
///
/// Only the VFS may call it, for a superblock of the type that was registered for `T`.
pub(crate) unsafe extern "C" fn kill_sb<T: FileSystem>(sb: *mut bindings::super_block) {
    // SAFETY: `s_fs_info` is null or came from `into_foreign`. The box is dropped on return, after
    // the last operation has run.
    let info = unsafe { Pin::<KBox<Info<T>>>::try_from_foreign((*sb).s_fs_info) };
    if let Some(info) = &info {
        // The device can be mounted again as soon as it is let go.
        info.attributes.remove();
        // SAFETY: `work` is initialised.
        unsafe { bindings::disable_delayed_work_sync(info.work.get()) };
    }
    // SAFETY: The superblock came from `get_tree_bdev`.
    unsafe { bindings::kill_block_super(sb) };
}
