// SPDX-License-Identifier: GPL-2.0

//! The block device under a file system.
//!
//! C header: [`include/linux/blkdev.h`](srctree/include/linux/blkdev.h)

mod bio;
mod buffer;
mod cache;
mod cdrom;
mod direct;
pub(crate) mod route;

use crate::bindings;
use core::ops::Range;
use kernel::{error::to_result, fs::File, prelude::*, sync::aref::ARef};

pub use bio::plugged;
pub use cdrom::Cdrom;

const SECTOR_SHIFT: u32 = bindings::SECTOR_SHIFT;

/// An open block device.
///
/// # Invariants
///
/// `file` is a block device, opened by the kernel.
#[derive(Clone)]
pub struct Device {
    file: ARef<File>,
}

impl Device {
    /// Takes a reference to an open block device.
    ///
    /// # Safety
    ///
    /// `file` must be a live result of `bdev_file_open_by_dev` or its relatives.
    pub(crate) unsafe fn from_raw_file(file: *mut bindings::file) -> Self {
        // SAFETY: The file is live and has no descriptor, so no `fdget_pos` call is active on it.
        let file = unsafe { File::from_raw_file(file) };
        // INVARIANT: The caller promises it.
        Self { file: file.into() }
    }

    /// Returns a pointer that is valid for as long as `self`.
    #[inline]
    pub(crate) fn as_raw(&self) -> *mut bindings::block_device {
        // SAFETY: `file` is a block device, by the invariant.
        unsafe { bindings::file_bdev(self.file.as_ptr()) }
    }

    /// Returns its capacity.
    #[inline]
    pub fn size(&self) -> u64 {
        // SAFETY: The device is valid.
        unsafe { bindings::bdev_nr_bytes(self.as_raw()) }
    }

    /// Returns the size of the smallest unit that it transfers.
    pub fn logical_block_size(&self) -> u32 {
        // SAFETY: The device is valid.
        unsafe { bindings::bdev_logical_block_size(self.as_raw()) }
    }

    /// Returns the alignment that it needs of memory for direct I/O.
    pub fn memory_alignment(&self) -> u32 {
        // SAFETY: The device is valid.
        unsafe { bindings::bdev_dma_alignment(self.as_raw()) + 1 }
    }

    /// Makes every completed write durable.
    pub fn flush(&self) -> Result {
        // SAFETY: The device is valid.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_raw()) })
    }

    /// Returns the smallest size worth discarding, or nothing if it cannot discard.
    pub fn discard_granularity(&self) -> Option<u32> {
        // SAFETY: The device is valid.
        unsafe {
            (bindings::bdev_max_discard_sectors(self.as_raw()) != 0)
                .then(|| bindings::bdev_discard_granularity(self.as_raw()))
        }
    }

    /// Tells it that the contents of `range` are no longer needed.
    pub fn discard(&self, range: Range<u64>) -> Result {
        let start = range.start.div_ceil(1 << SECTOR_SHIFT);
        let count = (range.end >> SECTOR_SHIFT).saturating_sub(start);
        // SAFETY: The device is valid, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.as_raw(), start, count, bindings::GFP_NOFS)
        })
    }
}
