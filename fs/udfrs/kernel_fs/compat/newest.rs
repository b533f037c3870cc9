// SPDX-License-Identifier: GPL-2.0

//! The newest series.

use crate::bindings;
use kernel::module_param::ModuleParamAccess;

pub(crate) use crate::{
    bindings::{fs_bdev_file_open_by_dev, fs_bdev_file_release},
    inode::create,
};

/// The errnos that not every series has in its prelude.
pub mod errno {
    pub use kernel::error::code::{
        EFSCORRUPTED, EILSEQ, ENAMETOOLONG, ENODATA, ENOTEMPTY, EOPNOTSUPP, ESTALE,
    };
}

/// Declares a module as `kernel::module!` does, with parameters that are all of the type `bool`.
#[macro_export]
macro_rules! module {
    ($($fields:tt)*) => {
        ::kernel::prelude::module! { $($fields)* }
    };
}

/// Returns the value of a parameter of [`module!`](crate::module).
pub fn is_set(parameter: &ModuleParamAccess<bool>) -> bool {
    parameter.value()
}

/// Marks a folio as up to date, for iomap too, and unlocks it.
///
/// # Safety
///
/// The caller must hand over the lock of `folio`, a folio of a file of ours that it has filled.
pub(crate) unsafe fn end_filled_read(folio: *mut bindings::folio) {
    // SAFETY: The caller promises it.
    unsafe {
        bindings::iomap_folio_mark_uptodate(folio);
        bindings::folio_unlock(folio);
    }
}
