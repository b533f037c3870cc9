// SPDX-License-Identifier: GPL-2.0

//! Listing directories.

use crate::{bindings, inode::Type, to_loff};
use kernel::{prelude::*, types::Opaque};

/// Receives a directory's entries, `struct dir_context`.
///
/// # Invariants
///
/// The context is valid, and belongs to the current task.
#[repr(transparent)]
pub struct Emitter(Opaque<bindings::dir_context>);

impl Emitter {
    /// Borrows a context.
    ///
    /// # Safety
    ///
    /// `context` must be the argument of an `iterate_shared` operation that runs for `'a`.
    pub(super) unsafe fn from_raw<'a>(context: *mut bindings::dir_context) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariant.
        unsafe { &*context.cast() }
    }

    /// Returns the position of the next entry, which a program may have set to anything.
    pub fn position(&self) -> u64 {
        // SAFETY: The context is ours.
        unsafe { (*self.0.get()).pos as u64 }
    }

    /// Sets the position of the next entry.
    pub fn set_position(&self, position: u64) {
        // SAFETY: The context is ours.
        unsafe { (*self.0.get()).pos = to_loff(position) };
    }

    /// Returns whether it takes all entries at once. Only callers in the kernel do, as overlayfs.
    pub fn takes_all(&self) -> bool {
        // SAFETY: The context is ours.
        unsafe { (*self.0.get()).count == c_int::MAX }
    }

    /// Offers the entry at the present position, and returns whether it was taken.
    ///
    /// This copies to user space, and so may fault.
    pub fn emit(&self, name: &[u8], ino: u64, kind: Option<Type>) -> bool {
        let kind = kind.map_or(bindings::DT_UNKNOWN, |kind| {
            c_uint::from(kind.mode()) >> bindings::S_DT_SHIFT
        });
        c_int::try_from(name.len()).is_ok_and(|len| {
            // SAFETY: The context is ours, and `name` holds `len` bytes.
            unsafe { bindings::dir_emit(self.0.get(), name.as_ptr(), len, ino, kind) }
        })
    }
}
