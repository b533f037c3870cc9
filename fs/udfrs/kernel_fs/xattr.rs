// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the POSIX ACLs that are kept among them.
//!
//! A file system stores values under full names, such as `user.origin`, and understands none of
//! them. The VFS has checked the caller's rights.
//!
//! C header: [`include/linux/xattr.h`](srctree/include/linux/xattr.h)

pub(crate) mod acl;
mod initial;

use crate::{
    bindings, cred,
    errno::ENODATA,
    inode::{Inode, Locked, Type},
    to_errno, FileSystem,
};
use core::{marker::PhantomData, ops::Deref, ptr, slice};
use kernel::prelude::*;

pub use initial::Initial;

/// What is to become of an attribute.
#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// It gets this value.
    Set(&'a [u8]),
    /// The same, but it must not exist yet.
    Create(&'a [u8]),
    /// The same, but it must exist.
    Replace(&'a [u8]),
    /// It must exist, and goes.
    Remove,
    /// It goes if it exists.
    Clear,
}

/// The operations on the attributes of an inode.
pub trait Operations: FileSystem {
    /// A value that has been read.
    type Value: Deref<Target = [u8]>;

    /// Reads an attribute, if there is one of that name.
    fn get(inode: &Inode<Self>, name: &[u8]) -> Result<Option<Self::Value>>;

    /// Adds the name of every attribute to `list`.
    fn list(inode: &Inode<Self>, list: &mut List<'_>) -> Result;

    /// Changes an attribute, and the inode's ctime.
    fn set(inode: &Inode<Self>, name: &[u8], action: Action<'_>) -> Result;

    /// The same for the access ACL, together with the `permissions` that it implies.
    fn set_access_acl(
        inode: &Locked<Self>,
        name: &[u8],
        action: Action<'_>,
        permissions: u16,
    ) -> Result;

    /// Logs that what is stored as an ACL is none, and returns the errno for that.
    fn report_bad_acl(inode: &Inode<Self>) -> Error;
}

/// The answer to listxattr(2). It leaves out the names that the caller could not read.
pub struct List<'a> {
    /// It is empty if only the length is asked for.
    buffer: &'a mut [u8],
    length: usize,
    takes_user_names: bool,
}

impl List<'_> {
    /// Adds the name that `parts` make up.
    pub fn add(&mut self, parts: &[&[u8]]) {
        let name = || parts.iter().copied().flatten();
        let is_in = |space: &[u8]| {
            let space = &space[..space.len() - 1];
            name().take(space.len()).eq(space)
        };
        if (is_in(bindings::XATTR_USER_PREFIX) && !self.takes_user_names)
            || (is_in(bindings::XATTR_TRUSTED_PREFIX) && !cred::is_sys_admin())
        {
            return;
        }
        for &byte in Iterator::chain(name(), &[0]) {
            if let Some(place) = self.buffer.get_mut(self.length) {
                *place = byte;
            }
            self.length = self.length.saturating_add(1);
        }
    }
}

/// Returns the length of an answer, unless a buffer of `size` bytes was given and is too short.
fn answer_length(length: usize, size: usize) -> Result<c_int> {
    match size {
        1.. if length > size => Err(ERANGE),
        _ => length.try_into().or(Err(E2BIG)),
    }
}

/// Borrows the value of an attribute.
///
/// # Safety
///
/// Unless `size` is 0, `value` must be readable for that many bytes for all of `'a`.
unsafe fn borrow_value<'a>(value: *const c_void, size: usize) -> &'a [u8] {
    match size {
        0 => &[],
        // SAFETY: The caller promises it.
        _ => unsafe { slice::from_raw_parts(value.cast(), size) },
    }
}

/// The C handlers of `T`. Their functions get initialised inodes of `T` that outlive the call.
pub(crate) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(crate) const HANDLERS: &'static [*const bindings::xattr_handler; 4] = &[
        &Self::handler(bindings::XATTR_USER_PREFIX),
        &Self::handler(bindings::XATTR_TRUSTED_PREFIX),
        &Self::handler(bindings::XATTR_SECURITY_PREFIX),
        ptr::null(),
    ];

    const fn handler(prefix: &'static [u8]) -> bindings::xattr_handler {
        bindings::xattr_handler {
            prefix: prefix.as_ptr(),
            get: Some(Self::get),
            set: Some(Self::set),
            ..pin_init::zeroed()
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn get(
        handler: *const bindings::xattr_handler,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        name: *const c_char,
        buffer: *mut c_void,
        size: usize,
    ) -> c_int {
        // SAFETY: The inode is ours, and `name` is the rest of a C string with this prefix.
        let (inode, name) = unsafe {
            let name = CStr::from_char_ptr(bindings::xattr_full_name(handler, name));
            (Inode::from_raw(inode), name.to_bytes())
        };
        let copy = |value: T::Value| {
            // `Deref` need not give the same bytes twice.
            let value: &[u8] = &value;
            let length = answer_length(value.len(), size)?;
            if size != 0 {
                // SAFETY: `buffer` has room for `size` bytes, and the value is no longer.
                unsafe { ptr::copy_nonoverlapping(value.as_ptr(), buffer.cast(), value.len()) };
            }
            Ok(length)
        };
        T::get(inode, name)
            .and_then(|value| copy(value.ok_or(ENODATA)?))
            .unwrap_or_else(Error::to_errno)
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn set(
        handler: *const bindings::xattr_handler,
        _idmap: *mut bindings::mnt_idmap,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        name: *const c_char,
        value: *const c_void,
        size: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: The inode is ours, `name` is the rest of a C string with this prefix, and the
        // value has `size` bytes.
        let (inode, name, bytes) = unsafe {
            let name = CStr::from_char_ptr(bindings::xattr_full_name(handler, name));
            (Inode::from_raw(inode), name, borrow_value(value, size))
        };
        let action = match flags as u32 {
            _ if value.is_null() => Action::Remove,
            0 => Action::Set(bytes),
            bindings::XATTR_CREATE => Action::Create(bytes),
            bindings::XATTR_REPLACE => Action::Replace(bytes),
            _ => return EINVAL.to_errno(),
        };
        to_errno(T::set(inode, name.to_bytes(), action))
    }

    /// The `listxattr` operation of an inode.
    ///
    /// # Safety
    ///
    /// Only the VFS may call it, for an inode of `T`.
    pub(crate) unsafe extern "C" fn list(
        dentry: *mut bindings::dentry,
        buffer: *mut c_char,
        size: usize,
    ) -> isize {
        // SAFETY: The dentry leads to our inode, and `buffer` is ours to fill for `size` bytes.
        let (inode, buffer) = unsafe {
            let inode = Inode::<T>::from_raw((*dentry).d_inode);
            if !inode.has_xattr_handlers() {
                return 0;
            }
            if size == 0 {
                (inode, &mut [][..])
            } else {
                ptr::write_bytes(buffer, 0, size);
                (inode, slice::from_raw_parts_mut(buffer, size))
            }
        };
        let mut list = List {
            buffer,
            length: 0,
            takes_user_names: matches!(
                inode.kind(),
                Type::Regular | Type::Directory | Type::Socket
            ),
        };
        T::list(inode, &mut list)
            .and_then(|()| answer_length(list.length, size))
            .unwrap_or_else(Error::to_errno) as isize
    }
}

impl<T: FileSystem> Inode<T> {
    fn has_xattr_handlers(&self) -> bool {
        // SAFETY: The superblock is valid, and the field is constant once it has inodes.
        !unsafe { (*self.super_block().as_raw()).s_xattr }.is_null()
    }
}
