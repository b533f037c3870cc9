// SPDX-License-Identifier: GPL-2.0

//! All that differs between the supported series of Linux.
//!
//! The rest of the crate is written for the newest. An older one has a file here that gives it the
//! same items, and that goes when the series is dropped. The `Makefile` sets its `cfg`.

#[cfg_attr(linux_7_2, path = "compat/linux_7_2.rs")]
#[cfg_attr(not(linux_7_2), path = "compat/newest.rs")]
mod series;

pub(crate) use series::{create, end_filled_read, fs_bdev_file_open_by_dev, fs_bdev_file_release};
pub use series::{errno, is_set};
