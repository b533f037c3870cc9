// SPDX-License-Identifier: GPL-2.0

//! Idmapped mounts.
//!
//! C header: [`include/linux/mnt_idmapping.h`](srctree/include/linux/mnt_idmapping.h)

use crate::bindings;
use kernel::types::Opaque;

/// How the mount that an operation came through translates user and group IDs.
///
/// # Invariants
///
/// The idmap is valid.
#[repr(transparent)]
pub struct Idmap(Opaque<bindings::mnt_idmap>);

impl Idmap {
    /// Borrows an idmap.
    ///
    /// # Safety
    ///
    /// `idmap` must be valid for all of `'a`.
    pub(crate) unsafe fn from_raw<'a>(idmap: *mut bindings::mnt_idmap) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariant.
        unsafe { &*idmap.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::mnt_idmap {
        self.0.get()
    }
}
