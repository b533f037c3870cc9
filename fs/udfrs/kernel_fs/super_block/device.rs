// SPDX-License-Identifier: GPL-2.0

//! Opening a superblock's device.
//!
//! The `cdrom` driver refuses a blocking open for writing on most recordable discs. So a drive is
//! opened for reading, which checks for a disc, and then claimed for writing without blocking.

use super::SuperBlock;
use crate::{bindings, compat, context::Context, FileSystem};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

type FillSuper =
    unsafe extern "C" fn(*mut bindings::super_block, *mut bindings::fs_context) -> c_int;

/// Runs `next` while the device of `sb` is open for writing.
///
/// The open checks that the device may be written. It also stops the polling for a new disc until
/// `sb` releases the device: a poll could swallow the deferred error of a failed write.
///
/// # Safety
///
/// `sb` must be valid, with `s_dev` set and `s_umount` held.
unsafe fn while_writable(sb: *mut bindings::super_block, next: impl FnOnce() -> Result) -> Result {
    let mode = bindings::BLK_OPEN_CLAIM_FOR_WRITING;
    // SAFETY: `sb` is valid, and is its own holder.
    let file = unsafe { compat::fs_bdev_file_open_by_dev((*sb).s_dev, mode, sb.cast(), sb) };
    let file = from_err_ptr(file)?;
    let result = next();
    // SAFETY: `file` was opened for `sb` above.
    unsafe { compat::fs_bdev_file_release(file, sb) };
    result
}

impl<T: FileSystem> SuperBlock<T> {
    /// Claims an optical drive for writing, in a remount from read-only.
    pub fn claim_drive(&self, _remount: &Context) -> Result {
        // SAFETY: The superblock is valid, and a context operation runs with `s_umount` held.
        match unsafe { while_writable(self.as_raw(), || Ok(())) } {
            // Without `CONFIG_BLK_DEV_WRITE_MOUNTED`, the mount itself keeps all writers out.
            Err(error) if error == EBUSY => Ok(()),
            result => result,
        }
    }
}

/// Opens the drive of a new superblock, and fills that.
///
/// # Safety
///
/// `sb` must be a new result of `sget_dev` for `fc`, and `fill` the callback of its type.
unsafe fn set_up(
    sb: *mut bindings::super_block,
    fc: *mut bindings::fs_context,
    context: &Context,
    fill: FillSuper,
) -> Result {
    // SAFETY: `sb` is new and locked, and `fc` is valid. The superblock's own flags stay writable.
    unsafe {
        while_writable(sb, || {
            let flags = (*fc).sb_flags as c_int | bindings::SB_RDONLY as c_int;
            to_result(bindings::setup_bdev_super(sb, flags, fc))
        })
    }?;
    // SAFETY: The device is open now.
    if unsafe { bindings::bdev_read_only((*sb).s_bdev) } {
        let cause = fmt!("the drive cannot record, or is set read-only");
        return Err(context.fail(EROFS, cause));
    }
    // SAFETY: The superblock is as `get_tree_bdev` would pass it.
    to_result(unsafe { fill(sb, fc) })?;
    // SAFETY: The superblock is still ours.
    unsafe { (*sb).s_flags |= bindings::SB_ACTIVE };
    Ok(())
}

/// Does as `get_tree_bdev`, and for a writable mount of an optical drive too.
///
/// # Safety
///
/// `fc` must be the argument of the running `get_tree` operation, and `context` the same context.
/// `fill` must be fit for `get_tree_bdev`.
pub(crate) unsafe fn get_tree(
    fc: *mut bindings::fs_context,
    context: &Context,
    fill: FillSuper,
) -> Result {
    let mut device = 0;
    // SAFETY: `fc` is valid, and its source is null or a C string.
    let writable_drive = unsafe {
        (*fc).sb_flags as c_ulong & bindings::SB_RDONLY == 0
            && !(*fc).source.is_null()
            && bindings::lookup_bdev((*fc).source, &mut device) == 0
            && device >> bindings::MINORBITS == bindings::SCSI_CDROM_MAJOR
    };
    if !writable_drive {
        // SAFETY: The caller vouches for both.
        return to_result(unsafe { bindings::get_tree_bdev(fc, Some(fill)) });
    }

    // SAFETY: `fc` is ours. A superblock comes back locked, with an active reference.
    let sb = from_err_ptr(unsafe {
        (*fc).sb_flags |= bindings::SB_NOSEC as c_uint;
        bindings::sget_dev(fc.cast(), device)
    })?;
    // SAFETY: `sb` is valid and locked.
    let (root, flags) = unsafe { ((*sb).s_root, (*sb).s_flags) };
    let result = if root.is_null() {
        // SAFETY: A superblock without a root is new.
        unsafe { set_up(sb, fc, context, fill) }
    } else if flags & bindings::SB_RDONLY != 0 {
        Err(context.fail(EBUSY, fmt!("the disc is already mounted read-only")))
    } else {
        Ok(())
    };
    match result {
        // SAFETY: The context takes over the lock and the reference, along with the root.
        Ok(()) => unsafe { (*fc).root = bindings::dget((*sb).s_root) },
        // SAFETY: This gives up the lock and the reference.
        Err(_) => unsafe { bindings::deactivate_locked_super(sb) },
    }
    result
}
