// SPDX-License-Identifier: GPL-2.0

//! The credentials of the current task.

use crate::bindings;
use kernel::prelude::*;

/// Translates a user ID of the current task's namespace, if it has a mapping there.
pub fn uid_from_current_ns(uid: u32) -> Option<u32> {
    // SAFETY: The helper has no preconditions.
    Some(unsafe { bindings::current_uid_to_init_ns(uid) }).filter(|&id| id != u32::MAX)
}

/// Translates a group ID of the current task's namespace, if it has a mapping there.
pub fn gid_from_current_ns(gid: u32) -> Option<u32> {
    // SAFETY: The helper has no preconditions.
    Some(unsafe { bindings::current_gid_to_init_ns(gid) }).filter(|&id| id != u32::MAX)
}

/// Returns the user and group ID that stand for an unknown owner.
pub fn overflow_ids() -> (u32, u32) {
    // SAFETY: Both are plain integers, which a sysctl may change at any time.
    unsafe {
        (
            (&raw const bindings::overflowuid).read_volatile() as u32,
            (&raw const bindings::overflowgid).read_volatile() as u32,
        )
    }
}

/// Fails with [`EPERM`] unless the current task has `CAP_SYS_ADMIN`.
pub fn require_sys_admin() -> Result {
    // SAFETY: The capability number is valid.
    let capable = unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) };
    capable.then_some(()).ok_or(EPERM)
}

/// Returns whether the current task has `CAP_SYS_ADMIN`. A lack of it is not audited.
pub(crate) fn is_sys_admin() -> bool {
    let namespace = &raw mut bindings::init_user_ns;
    // SAFETY: The namespace and the capability number are valid.
    unsafe { bindings::ns_capable_noaudit(namespace, bindings::CAP_SYS_ADMIN as c_int) }
}
