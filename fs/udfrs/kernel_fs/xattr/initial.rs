// SPDX-License-Identifier: GPL-2.0

//! The attributes that a new file starts with: inherited ACLs, and security labels.

use super::{
    acl::{self, Acl},
    borrow_value,
};
use crate::{bindings, inode::Inode, to_errno, FileSystem};
use core::ptr;
use kernel::{error::to_result, prelude::*};

/// The attributes that have to be stored with a new file.
#[derive(Default)]
pub struct Initial(KVec<(KVec<u8>, KVec<u8>)>);

fn join(parts: &[&[u8]]) -> Result<KVec<u8>> {
    let mut bytes = KVec::new();
    for part in parts {
        bytes.extend_from_slice(part, GFP_KERNEL)?;
    }
    Ok(bytes)
}

impl Initial {
    /// Works them out for `inode` in `dir`, and applies the default ACL or the umask to its mode.
    ///
    /// # Safety
    ///
    /// `inode` must be a new inode of the superblock of `dir`, which has its owner and mode and is
    /// not yet visible to other tasks. `name` must be null, or valid for the call.
    pub(crate) unsafe fn new<T: FileSystem>(
        inode: *mut bindings::inode,
        dir: &Inode<T>,
        name: *const bindings::qstr,
    ) -> Result<Self> {
        let mut this = Self::default();
        if !dir.has_xattr_handlers() {
            return Ok(this);
        }
        let (mut default, mut access) = (Acl(ptr::null_mut()), Acl(ptr::null_mut()));
        // SAFETY: The inode is ours alone. Each pointer stays null, or gets a reference.
        to_result(unsafe {
            let mode = &raw mut (*inode).i_mode;
            bindings::posix_acl_create(dir.as_raw(), mode, &mut default.0, &mut access.0)
        })?;
        for (kind, inherited) in [(acl::ACCESS, &access), (acl::DEFAULT, &default)] {
            // SAFETY: The ACL is null or valid.
            if let Some(value) = unsafe { acl::to_value(inherited.0) }? {
                this.0
                    .push((join(&[acl::name(kind)])?, value), GFP_KERNEL)?;
            }
        }
        // SAFETY: Both inodes and the name are valid, and `add_labels` gets `this` to itself.
        to_result(unsafe {
            let (dir, data) = (dir.as_raw(), (&raw mut this).cast());
            bindings::security_inode_init_security(inode, dir, name, Some(Self::add_labels), data)
        })?;
        Ok(this)
    }

    /// # Safety
    ///
    /// `labels` must end with one that has no name, and `this` must be valid for writes.
    unsafe extern "C" fn add_labels(
        _inode: *mut bindings::inode,
        mut labels: *const bindings::xattr,
        this: *mut c_void,
    ) -> c_int {
        // SAFETY: The caller promises it.
        let this = unsafe { &mut *this.cast::<Self>() };
        let mut add_all = || {
            // SAFETY: The pointer has not gone past the end of the array.
            while let Some(label) = unsafe { labels.as_ref() }.filter(|l| !l.name.is_null()) {
                // SAFETY: The name is a C string, the value has that length, and a label follows.
                let (name, value) = unsafe {
                    labels = labels.add(1);
                    let value = borrow_value(label.value, label.value_len);
                    (CStr::from_char_ptr(label.name).to_bytes(), value)
                };
                let label = (join(&[b"security.", name])?, join(&[value])?);
                this.0.push(label, GFP_KERNEL)?;
            }
            Ok(())
        };
        to_errno(add_all())
    }

    /// Goes through the names and values.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }
}
