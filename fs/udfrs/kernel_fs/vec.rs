// SPDX-License-Identifier: GPL-2.0

//! Filling vectors in bulk.
//!
//! The methods of `Vec` clone item by item, which for a block of bytes takes a loop of thousands.

use kernel::alloc::{AllocError, Allocator, Flags, Vec};

/// Adds copies of `items` at the end of `vec`.
#[inline]
pub fn extend_from_slice<T: Copy, A: Allocator>(
    vec: &mut Vec<T, A>,
    items: &[T],
    flags: Flags,
) -> Result<(), AllocError> {
    vec.reserve(items.len(), flags)?;
    let spare = vec.spare_capacity_mut().as_mut_ptr().cast::<T>();
    // SAFETY: There is room for the items, which cannot overlap a vector that is borrowed mutably.
    // They are `Copy`, so their bytes initialise that room.
    unsafe {
        spare.copy_from_nonoverlapping(items.as_ptr(), items.len());
        vec.inc_len(items.len());
    }
    Ok(())
}

/// Adds `count` copies of `value` at the end of `vec`.
#[inline]
pub fn extend_with<T: Copy, A: Allocator>(
    vec: &mut Vec<T, A>,
    count: usize,
    value: T,
    flags: Flags,
) -> Result<(), AllocError> {
    vec.reserve(count, flags)?;
    let spare = &mut vec.spare_capacity_mut()[..count];
    spare.fill(core::mem::MaybeUninit::new(value));
    // SAFETY: The first `count` spare items have just been initialised.
    unsafe { vec.inc_len(count) };
    Ok(())
}
