// SPDX-License-Identifier: GPL-2.0

//! Optical drives.
//!
//! C header: [`include/linux/cdrom.h`](srctree/include/linux/cdrom.h)

use super::Device;
use crate::bindings;
use core::{marker::PhantomData, mem::ManuallyDrop, ptr::NonNull};
use kernel::{error::to_result, prelude::*};

/// The optical drive behind a block device. Its addresses count the disc's sectors.
///
/// # Invariants
///
/// `info` belongs to a device that is open for `'a`.
pub struct Cdrom<'a> {
    info: NonNull<bindings::cdrom_device_info>,
    _device: PhantomData<&'a Device>,
}

impl Device {
    /// Returns the optical drive, if this is one.
    pub fn cdrom(&self) -> Option<Cdrom<'_>> {
        // SAFETY: The device is valid.
        let info = NonNull::new(unsafe { bindings::bdev_to_cdi(self.as_raw()) })?;
        // INVARIANT: `self` keeps the device open.
        Some(Cdrom {
            info,
            _device: PhantomData,
        })
    }
}

impl Cdrom<'_> {
    /// Returns where the last session starts, if the disc has several.
    pub fn last_session(&self) -> Result<Option<u32>> {
        let mut session = bindings::cdrom_multisession {
            addr: bindings::cdrom_addr {
                lba: ManuallyDrop::new(0),
            },
            xa_flag: 0,
            addr_format: bindings::CDROM_LBA as u8,
        };
        // SAFETY: `info` is valid, by the invariant, and `session` is valid for writes.
        to_result(unsafe { bindings::cdrom_multisession(self.info.as_ptr(), &mut session) })?;
        // SAFETY: `lba` was initialised above, and is the format that was asked for.
        let start = unsafe { *session.addr.lba };
        Ok((session.xa_flag != 0).then_some(start.try_into()?))
    }

    /// Returns the last recorded sector or, on some drives, one a little past it.
    pub fn last_written(&self) -> Result<u32> {
        let mut last = 0;
        // SAFETY: `info` is valid, by the invariant, and `last` is valid for writes.
        to_result(unsafe { bindings::cdrom_get_last_written(self.info.as_ptr(), &mut last) })?;
        Ok(last.try_into()?)
    }
}
