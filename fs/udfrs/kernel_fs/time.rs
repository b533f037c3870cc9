// SPDX-License-Identifier: GPL-2.0

//! Calendar time.
//!
//! C header: [`include/linux/time64.h`](srctree/include/linux/time64.h)

use crate::bindings;
use kernel::prelude::*;

/// A point in time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Timespec {
    /// Seconds since 1970 began, in UTC.
    pub seconds: i64,
    /// Nanoseconds since that second began.
    pub nanoseconds: u32,
}

impl Timespec {
    const MAX_NANOSECONDS: u32 = 999_999_999;

    /// Returns the present time.
    pub fn now() -> Self {
        let mut now = pin_init::zeroed();
        // SAFETY: `now` is valid for writes.
        unsafe { bindings::ktime_get_real_ts64(&mut now) };
        Self::from_raw(now)
    }

    pub(crate) fn from_raw(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec as u32,
        }
    }

    pub(crate) fn into_raw(self) -> bindings::timespec64 {
        bindings::timespec64 {
            tv_sec: self.seconds,
            tv_nsec: self.nanoseconds.min(Self::MAX_NANOSECONDS) as c_long,
        }
    }
}

/// Returns how far west of Greenwich the system's time zone lies, in minutes.
pub fn minutes_west() -> i32 {
    // SAFETY: It is a plain integer, which `settimeofday` may change at any time.
    unsafe { (&raw const bindings::sys_tz.tz_minuteswest).read_volatile() }
}
