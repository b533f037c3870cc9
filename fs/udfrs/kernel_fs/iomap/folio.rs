// SPDX-License-Identifier: GPL-2.0

//! The contents of folios.

use crate::{bindings, inode::Inode, FileSystem};
use core::marker::PhantomData;
use kernel::prelude::*;

/// The first bytes of a locked folio. They may be mapped by programs, so they are only ever copied.
///
/// # Invariants
///
/// For `'a`, `raw` is valid and locked, and holds at least `len` bytes.
pub struct Folio<'a> {
    raw: *mut bindings::folio,
    len: usize,
    _lifetime: PhantomData<&'a bindings::folio>,
}

impl Folio<'_> {
    /// Wraps the first `len` bytes of a folio.
    ///
    /// # Safety
    ///
    /// The arguments must satisfy the invariant.
    pub(super) unsafe fn from_raw(raw: *mut bindings::folio, len: usize) -> Self {
        Self {
            raw,
            len,
            _lifetime: PhantomData,
        }
    }

    /// Wraps the first `len` bytes of a folio, and zeroes them.
    ///
    /// # Safety
    ///
    /// The arguments must satisfy the invariant.
    pub(super) unsafe fn zeroed(raw: *mut bindings::folio, len: usize) -> Self {
        // SAFETY: The caller promises it.
        unsafe {
            bindings::folio_zero_range(raw, 0, len);
            Self::from_raw(raw, len)
        }
    }

    /// Fills `out` from the folio, starting at the file offset `position`.
    pub fn read(&self, position: u64, out: &mut [u8]) -> Result {
        // SAFETY: The folio is valid and locked.
        let start = unsafe { bindings::folio_pos(self.raw) } as u64;
        let offset = usize::try_from(position.checked_sub(start).ok_or(EINVAL)?)?;
        if offset > self.len || out.len() > self.len - offset {
            return Err(EINVAL);
        }
        // SAFETY: Both hold that many bytes.
        unsafe { bindings::memcpy_from_folio(out.as_mut_ptr(), self.raw, offset, out.len()) };
        Ok(())
    }

    /// Copies `bytes` to its start.
    pub fn write(&mut self, bytes: &[u8]) -> Result {
        if bytes.len() > self.len {
            return Err(EINVAL);
        }
        // SAFETY: Both hold that many bytes.
        unsafe { bindings::memcpy_to_folio(self.raw, 0, bytes.as_ptr(), bytes.len()) };
        Ok(())
    }
}

/// Returns how many bytes of the block that ends at `end` lie past the end of the file.
///
/// Another system may have left anything there, and a memory mapping must show zeros.
pub(super) fn past_end<T: FileSystem>(inode: &Inode<T>, end: u64) -> usize {
    end.saturating_sub(inode.size()).min(inode.block_size()) as usize
}
