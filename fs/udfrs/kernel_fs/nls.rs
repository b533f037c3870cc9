// SPDX-License-Identifier: GPL-2.0

//! Legacy character sets.
//!
//! C header: [`include/linux/nls.h`](srctree/include/linux/nls.h)

use crate::{bindings, to_count};
use core::ptr::NonNull;
use kernel::prelude::*;

/// The most bytes that one character takes in any character set.
pub const MAX_CHAR_SIZE: usize = bindings::NLS_MAX_CHARSET_SIZE as usize;

/// A loaded character set.
///
/// # Invariants
///
/// The pointer came from `load_nls`, and this value owns that reference.
pub struct Table(NonNull<bindings::nls_table>);

// SAFETY: Any thread may unload a table.
unsafe impl Send for Table {}
// SAFETY: The conversion functions keep no state.
unsafe impl Sync for Table {}

impl Table {
    /// Loads the character set called `name`, and its module if need be.
    pub fn load(name: &CStr) -> Option<Self> {
        // SAFETY: `name` is a C string.
        // INVARIANT: A non-null result carries a reference.
        NonNull::new(unsafe { bindings::load_nls(name.as_char_ptr()) }).map(Self)
    }

    /// Returns its canonical name.
    pub fn name(&self) -> &CStr {
        // SAFETY: The table, and so its name, lives as long as our reference.
        unsafe { CStr::from_char_ptr((*self.0.as_ptr()).charset) }
    }

    /// Encodes a UTF-16 unit, and returns the number of bytes written to `out`.
    pub fn encode(&self, unit: u16, out: &mut [u8; MAX_CHAR_SIZE]) -> Result<usize> {
        // SAFETY: The table is valid, by the invariant.
        let uni2char = unsafe { (*self.0.as_ptr()).uni2char }.ok_or(EINVAL)?;
        // SAFETY: `out` has room for the given number of bytes.
        to_count(unsafe { uni2char(unit, out.as_mut_ptr(), MAX_CHAR_SIZE as c_int) })
    }

    /// Decodes the first character of `bytes`, and returns it with its length.
    pub fn decode(&self, bytes: &[u8]) -> Result<(u16, usize)> {
        // Single-byte tables read their byte without looking at the length.
        if bytes.is_empty() {
            return Err(EINVAL);
        }
        // SAFETY: The table is valid, by the invariant.
        let char2uni = unsafe { (*self.0.as_ptr()).char2uni }.ok_or(EINVAL)?;
        let available = bytes.len().min(MAX_CHAR_SIZE) as c_int;
        let mut unit = 0;
        // SAFETY: `bytes` holds `available` bytes, at least one, and `unit` is valid for writes.
        let len = to_count(unsafe { char2uni(bytes.as_ptr(), available, &mut unit) })?;
        Ok((unit, len))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: We own a reference, by the invariant.
        unsafe { bindings::unload_nls(self.0.as_ptr()) };
    }
}
