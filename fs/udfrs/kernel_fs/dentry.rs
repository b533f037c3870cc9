// SPDX-License-Identifier: GPL-2.0

//! Directory entries.
//!
//! C header: [`include/linux/dcache.h`](srctree/include/linux/dcache.h)

use crate::{bindings, FileSystem};
use core::{marker::PhantomData, slice};
use kernel::types::Opaque;

/// A name in a directory of `T` whose lock is held.
///
/// # Invariants
///
/// The dentry is valid and cannot be renamed.
#[repr(transparent)]
pub struct Dentry<T: FileSystem>(Opaque<bindings::dentry>, PhantomData<T>);

impl<T: FileSystem> Dentry<T> {
    /// Borrows a dentry.
    ///
    /// # Safety
    ///
    /// For all of `'a`, `dentry` must be valid and belong to `T`, and its parent must be locked.
    pub(crate) unsafe fn from_raw<'a>(dentry: *mut bindings::dentry) -> &'a Self {
        // SAFETY: `Self` is transparent, and a rename needs the parent's lock.
        unsafe { &*dentry.cast() }
    }

    pub(crate) fn raw_name(&self) -> *const bindings::qstr {
        // SAFETY: The dentry is valid.
        unsafe { bindings::d_name(self.0.get()) }
    }

    /// Returns the name.
    pub fn name(&self) -> &[u8] {
        // SAFETY: The name is stable, by the invariant, and has the recorded length.
        unsafe {
            let name = self.raw_name();
            slice::from_raw_parts((*name).name, bindings::qstr_len(name) as usize)
        }
    }
}
