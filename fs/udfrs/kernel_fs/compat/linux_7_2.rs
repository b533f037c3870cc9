// SPDX-License-Identifier: GPL-2.0

//! Linux 7.2.

use crate::{bindings, inode};
use core::{mem, ptr};
use kernel::{module_param::ModuleParamAccess, prelude::*};

/// The errnos that the `kernel` crate lacks.
pub mod errno {
    use crate::bindings;
    use kernel::error::Error;

    macro_rules! declare {
        ($($name:ident),*) => {$(
            #[doc = concat!("`", stringify!($name), "`.")]
            // SAFETY: An `Error` has one field of this size, which holds a negated errno. Its
            // constructors are private, or not `const`.
            pub const $name: Error = unsafe { core::mem::transmute(-(bindings::$name as i32)) };
        )*};
    }

    declare! { EFSCORRUPTED, EILSEQ, ENAMETOOLONG, ENODATA, ENOTEMPTY, EOPNOTSUPP, ESTALE }
}

/// Declares a module as `kernel::module!` does. That knows no `bool`, so a number stands for each.
#[macro_export]
macro_rules! module {
    (
        type: $type:ty,
        name: $name:tt,
        description: $description:tt,
        license: $license:tt,
        alias: $alias:tt,
        params: {$(
            $parameter:ident: bool { default: $default:expr, description: $about:tt, },
        )*},
    ) => {
        ::kernel::prelude::module! {
            type: $type,
            name: $name,
            description: $description,
            license: $license,
            alias: $alias,
            params: {$(
                $parameter: u8 { default: if $default { 1 } else { 0 }, description: $about, },
            )*},
        }
    };
}

/// Returns the value of a parameter of [`module!`](crate::module).
pub fn is_set(parameter: &ModuleParamAccess<u8>) -> bool {
    *parameter.value() != 0
}

/// [`inode::create`], with one more argument.
///
/// # Safety
///
/// As for that function.
pub(crate) unsafe extern "C" fn create<O: inode::Operations>(
    idmap: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: bindings::umode_t,
    _exclusive: bool,
) -> c_int {
    // SAFETY: The caller promises it.
    unsafe { inode::create::<O>(idmap, dir, dentry, mode) }
}

/// Opens a device for a superblock, which is also its `holder`.
///
/// # Safety
///
/// `holder` must be a superblock that outlives the result.
pub(crate) unsafe fn fs_bdev_file_open_by_dev(
    device: bindings::dev_t,
    mode: bindings::blk_mode_t,
    holder: *mut c_void,
    _sb: *mut bindings::super_block,
) -> *mut bindings::file {
    let operations = &raw const bindings::fs_holder_ops;
    // SAFETY: These operations take the holder for a superblock, which it is.
    unsafe { bindings::bdev_file_open_by_dev(device, mode, holder, operations) }
}

/// Closes it again.
///
/// # Safety
///
/// The caller must hand over a result of [`fs_bdev_file_open_by_dev`].
pub(crate) unsafe fn fs_bdev_file_release(
    file: *mut bindings::file,
    _sb: *mut bindings::super_block,
) {
    // SAFETY: The caller promises it.
    unsafe { bindings::bdev_fput(file) };
}

/// Marks a folio as up to date, for iomap too, and unlocks it.
///
/// Only a read changes what iomap knows of each block, so this makes one that moves no data.
///
/// # Safety
///
/// The caller must hand over the lock of `folio`, a folio of a file of ours that it has filled.
pub(crate) unsafe fn end_filled_read(folio: *mut bindings::folio) {
    const MAP: &bindings::iomap_ops = &bindings::iomap_ops {
        iomap_begin: Some(map_all),
        iomap_end: None,
        iomap_next: None,
    };
    const READ: &bindings::iomap_read_ops = &bindings::iomap_read_ops {
        read_folio_range: Some(finish_at_once),
        submit_read: None,
        bio_set: ptr::null_mut(),
    };
    // SAFETY: Zeroes are valid for the rest of the context. iomap unlocks the folio.
    unsafe {
        let mut context = bindings::iomap_read_folio_ctx {
            ops: READ,
            cur_folio: folio,
            ..mem::zeroed()
        };
        bindings::iomap_read_folio(MAP, &mut context, ptr::null_mut());
    }
}

/// # Safety
///
/// Only iomap may call it, for [`end_filled_read`].
unsafe extern "C" fn map_all(
    _inode: *mut bindings::inode,
    position: bindings::loff_t,
    length: bindings::loff_t,
    _flags: c_uint,
    iomap: *mut bindings::iomap,
    _source: *mut bindings::iomap,
) -> c_int {
    // SAFETY: `iomap` is ours to fill.
    let iomap = unsafe { &mut *iomap };
    iomap.type_ = bindings::IOMAP_MAPPED as u16;
    (iomap.offset, iomap.length) = (position, length as u64);
    0
}

/// # Safety
///
/// Only iomap may call it, for [`end_filled_read`].
unsafe extern "C" fn finish_at_once(
    iter: *const bindings::iomap_iter,
    context: *mut bindings::iomap_read_folio_ctx,
    len: usize,
) -> c_int {
    // SAFETY: iomap is waiting for this range of its folio, which has been filled.
    unsafe {
        let folio = (*context).cur_folio;
        let offset = ((*iter).pos - bindings::folio_pos(folio)) as usize;
        bindings::iomap_finish_folio_read(folio, offset, len, 0);
    }
    0
}
