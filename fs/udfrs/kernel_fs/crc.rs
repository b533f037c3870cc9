// SPDX-License-Identifier: GPL-2.0

//! Checksums.
//!
//! C header: [`include/linux/crc-itu-t.h`](srctree/include/linux/crc-itu-t.h)

use crate::bindings;

/// Continues the ITU-T V.41 CRC `crc` over `bytes`.
#[inline]
pub fn crc_itu_t(crc: u16, bytes: &[u8]) -> u16 {
    // SAFETY: The pointer and length describe a slice.
    unsafe { bindings::crc_itu_t(crc, bytes.as_ptr(), bytes.len()) }
}
