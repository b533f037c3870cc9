// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, which a file system keeps in the form of their extended attributes.
//!
//! The entries of an access ACL that mirror the mode are taken from the mode whenever it is read.
//! So chmod(2) changes nothing that is stored, and the two can never disagree.
//!
//! C header: [`include/linux/posix_acl.h`](srctree/include/linux/posix_acl.h)

use super::{Action, Operations};
use crate::{
    bindings,
    inode::{Inode, Locked, PERMISSIONS},
    to_errno, FileSystem,
};
use core::{mem::ManuallyDrop, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

pub(super) const ACCESS: c_int = bindings::ACL_TYPE_ACCESS as c_int;
pub(super) const DEFAULT: c_int = bindings::ACL_TYPE_DEFAULT as c_int;

/// Returns the name of the attribute that holds the ACL of type `kind`.
pub(super) fn name(kind: c_int) -> &'static [u8] {
    match kind {
        ACCESS => b"system.posix_acl_access",
        _ => b"system.posix_acl_default",
    }
}

/// An ACL, or none.
///
/// # Invariants
///
/// The pointer is null, or this value owns a reference to it.
pub(super) struct Acl(pub(super) *mut bindings::posix_acl);

impl Acl {
    /// Parses and checks what a file system has stored.
    fn parse(value: &[u8]) -> Result<Self> {
        let namespace = &raw mut bindings::init_user_ns;
        // SAFETY: The value is readable for its length.
        let acl = unsafe {
            bindings::posix_acl_from_xattr(namespace, value.as_ptr().cast(), value.len())
        };
        // INVARIANT: The function returns a new reference, or null for an ACL without entries.
        let acl = Self(from_err_ptr(acl)?);
        if !acl.0.is_null() {
            // SAFETY: We own a reference.
            to_result(unsafe { bindings::posix_acl_valid(namespace, acl.0) })?;
        }
        Ok(acl)
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: We own a reference, and null is accepted.
        unsafe { bindings::posix_acl_release(self.0) };
    }
}

/// Returns the value of the attribute for `acl`, unless that is null.
///
/// # Safety
///
/// `acl` must be null or valid.
pub(super) unsafe fn to_value(acl: *const bindings::posix_acl) -> Result<Option<KVec<u8>>> {
    if acl.is_null() {
        return Ok(None);
    }
    let (namespace, mut size) = (&raw mut bindings::init_user_ns, 0);
    // SAFETY: The ACL is valid.
    let value =
        unsafe { bindings::posix_acl_to_xattr(namespace, acl, &mut size, bindings::GFP_NOFS) };
    if value.is_null() {
        return Err(ENOMEM);
    }
    // SAFETY: These are `size` initialised bytes from `kmalloc`, which are now ours.
    Ok(Some(unsafe {
        KVec::from_raw_parts(value.cast(), size, size)
    }))
}

fn load<T: Operations>(inode: &Inode<T>, kind: c_int) -> Result<Acl> {
    let Some(value) = T::get(inode, name(kind))? else {
        return Ok(Acl(ptr::null_mut()));
    };
    let mut acl = Acl::parse(&value).map_err(|error| match error {
        error if error == ENOMEM => error,
        _ => T::report_bad_acl(inode),
    })?;
    if kind == ACCESS && !acl.0.is_null() {
        let (flags, mode) = (bindings::GFP_NOFS, inode.attributes().permissions);
        // SAFETY: We own a reference. It is exchanged for one to the result, or for null.
        to_result(unsafe { bindings::__posix_acl_chmod(&mut acl.0, flags, mode) })?;
    }
    Ok(acl)
}

/// The `get_inode_acl` operation of an inode.
///
/// # Safety
///
/// Only the VFS may call it, for an inode of `T`.
pub(crate) unsafe extern "C" fn get<T: Operations>(
    inode: *mut bindings::inode,
    kind: c_int,
    rcu: bool,
) -> *mut bindings::posix_acl {
    if rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: The inode is ours.
    match load(unsafe { Inode::<T>::from_raw(inode) }, kind) {
        Ok(acl) => ManuallyDrop::new(acl).0,
        // An ACL that cannot be read grants nothing. Any other errno would shut out root too.
        Err(error) if kind == ACCESS && error != ENOMEM && error != EINTR => EACCES.to_ptr(),
        Err(error) => error.to_ptr(),
    }
}

/// The `set_acl` operation of an inode.
///
/// # Safety
///
/// Only the VFS may call it, for an inode of `T`.
pub(crate) unsafe extern "C" fn set<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    mut acl: *mut bindings::posix_acl,
    kind: c_int,
) -> c_int {
    // SAFETY: The VFS holds the lock of the dentry's inode.
    let inode = unsafe { Locked::<T>::from_raw((*dentry).d_inode) };
    let mut store = || {
        let mut mode = inode.attributes().permissions;
        if kind == ACCESS && !acl.is_null() {
            // SAFETY: The inode and the ACL are valid. The caller keeps its reference.
            to_result(unsafe {
                bindings::posix_acl_update_mode(idmap, inode.as_raw(), &mut mode, &mut acl)
            })?;
        }
        // SAFETY: The ACL is null or valid.
        let value = unsafe { to_value(acl) }?;
        let action = value.as_deref().map_or(Action::Clear, Action::Set);
        match kind {
            ACCESS => T::set_access_acl(inode, name(kind), action, mode & PERMISSIONS),
            _ => T::set(inode, name(kind), action),
        }
    };
    let result = store();
    // SAFETY: The inode is valid. Even a change that failed to become durable has been made.
    unsafe { bindings::forget_cached_acl(inode.as_raw(), kind) };
    to_errno(result)
}

impl<T: FileSystem> Locked<T> {
    /// Has the access ACL read again, after a change to the mode.
    pub(crate) fn forget_access_acl(&self) {
        // SAFETY: The inode is valid.
        unsafe { bindings::forget_cached_acl(self.as_raw(), ACCESS) };
    }

    /// Sets the permission, set-ID and sticky bits, without dirtying it.
    pub fn set_permissions(&self, permissions: u16) {
        let mode = self.kind().mode() | (permissions & PERMISSIONS);
        // SAFETY: The inode is valid and locked. Readers of the mode take no lock.
        unsafe { (&raw mut (*self.as_raw()).i_mode).write_volatile(mode) };
    }
}
