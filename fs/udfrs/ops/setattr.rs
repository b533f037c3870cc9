// SPDX-License-Identifier: GPL-2.0

//! Changing a file's attributes and size.

use super::Udfrs;
use kernel::prelude::*;
use kernel_fs::inode::Change;

pub(super) fn setattr(_change: &Change<'_, Udfrs>) -> Result {
    Err(EROFS)
}
