// SPDX-License-Identifier: GPL-2.0

//! The state of the current task.
//!
//! C header: [`include/linux/sched/mm.h`](srctree/include/linux/sched/mm.h)

use crate::bindings;
use kernel::{prelude::*, types::NotThreadSafe};

/// While this lives, no allocation by the current task re-enters a file system to reclaim memory.
#[must_use]
pub struct NoFs {
    saved: c_uint,
    _not_send: NotThreadSafe,
}

impl NoFs {
    /// Opens the scope.
    #[inline]
    pub fn enter() -> Self {
        Self {
            // SAFETY: It only sets a flag of the current task.
            saved: unsafe { bindings::memalloc_nofs_save() },
            _not_send: NotThreadSafe::default(),
        }
    }
}

impl Drop for NoFs {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `saved` came from `memalloc_nofs_save` in this task.
        unsafe { bindings::memalloc_nofs_restore(self.saved) };
    }
}

/// Returns whether the current task has a fatal signal pending.
#[inline]
pub fn fatal_signal_pending() -> bool {
    // SAFETY: The helper has no preconditions.
    unsafe { bindings::current_is_killed() }
}

/// Returns whether the current task is reclaiming memory, and so must wait for no lock.
#[inline]
pub fn is_reclaiming() -> bool {
    // SAFETY: The helper has no preconditions.
    unsafe { bindings::current_is_reclaiming() }
}

/// Returns whether the current task is a thread of the kernel.
#[inline]
pub fn is_kernel_thread() -> bool {
    // SAFETY: The helper has no preconditions.
    unsafe { bindings::current_is_kthread() }
}
