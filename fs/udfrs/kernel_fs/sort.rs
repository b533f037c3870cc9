// SPDX-License-Identifier: GPL-2.0

//! Sorting.
//!
//! The sorts in `core` take kilobytes of stack, and objtool does not know their panics.
//!
//! C header: [`include/linux/sort.h`](srctree/include/linux/sort.h)

use crate::bindings;
use core::ptr;
use kernel::prelude::*;

/// Sorts `items` in place by `key`. Equal items may change places.
pub fn sort_by_key<T, K: Ord, F: Fn(&T) -> K>(items: &mut [T], key: F) {
    /// # Safety
    ///
    /// `a` and `b` must point to items, and `key` to the function.
    unsafe extern "C" fn compare<T, K: Ord, F: Fn(&T) -> K>(
        a: *const c_void,
        b: *const c_void,
        key: *const c_void,
    ) -> c_int {
        // SAFETY: The caller promises it.
        let (a, b, key) = unsafe { (&*a.cast::<T>(), &*b.cast::<T>(), &*key.cast::<F>()) };
        key(a).cmp(&key(b)) as c_int
    }

    // SAFETY: The first three arguments describe `items`, which may be moved as plain bytes. A
    // heapsort stays within them whatever the comparisons say.
    unsafe {
        bindings::sort_r_nonatomic(
            items.as_mut_ptr().cast(),
            items.len(),
            size_of::<T>(),
            Some(compare::<T, K, F>),
            None,
            ptr::from_ref(&key).cast(),
        )
    };
}
