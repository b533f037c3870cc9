// SPDX-License-Identifier: GPL-2.0

//! The mutex that `kernel::sync` lacks.
//!
//! C header: [`include/linux/mutex.h`](srctree/include/linux/mutex.h)

use crate::bindings;
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    ops::{Deref, DerefMut},
};
use kernel::{
    prelude::*,
    sync::LockClassKey,
    types::{NotThreadSafe, Opaque},
};

/// A mutex of which one task may hold several, provided that it takes them in a fixed order.
///
/// # Invariants
///
/// `mutex` is initialised, and protects `data`.
#[pin_data]
pub struct NestedMutex<T> {
    #[pin]
    mutex: Opaque<bindings::mutex>,
    data: UnsafeCell<T>,
}

// SAFETY: Only the data is tied to anything.
unsafe impl<T: Send> Send for NestedMutex<T> {}
// SAFETY: One task at a time gets the data.
unsafe impl<T: Send> Sync for NestedMutex<T> {}

impl<T> NestedMutex<T> {
    /// Creates a mutex in the lock class `key`.
    pub fn new(
        data: T,
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and the name and key live for ever.
            mutex <- Opaque::ffi_init(|slot| unsafe {
                bindings::__mutex_init(slot, name.as_char_ptr(), key.as_ptr())
            }),
            data: UnsafeCell::new(data),
        })
    }

    /// Locks it. `depth` is how many of its class the task already holds.
    pub fn lock(&self, depth: u32) -> NestedGuard<'_, T> {
        // SAFETY: The mutex is initialised.
        unsafe { bindings::mutex_lock_at_depth(self.mutex.get(), depth) };
        // INVARIANT: We just locked it.
        NestedGuard(self, PhantomData)
    }

    /// Locks it, unless that would mean waiting.
    pub fn try_lock(&self) -> Option<NestedGuard<'_, T>> {
        // SAFETY: The mutex is initialised.
        let locked = unsafe { bindings::mutex_try_lock(self.mutex.get()) };
        // INVARIANT: The guard is made only if we just locked it.
        locked.then(|| NestedGuard(self, PhantomData))
    }
}

/// Unlocks a [`NestedMutex`] when dropped.
///
/// # Invariants
///
/// The current task holds the mutex, on behalf of this value.
#[must_use]
pub struct NestedGuard<'a, T>(&'a NestedMutex<T>, NotThreadSafe);

impl<T> Deref for NestedGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: We hold the mutex.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for NestedGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: We hold the mutex.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for NestedGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We hold the mutex.
        unsafe { bindings::mutex_unlock(self.0.mutex.get()) };
    }
}
