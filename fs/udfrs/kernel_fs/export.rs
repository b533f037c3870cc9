// SPDX-License-Identifier: GPL-2.0

//! File handles, as NFS uses them.
//!
//! C header: [`include/linux/exportfs.h`](srctree/include/linux/exportfs.h)

use crate::{
    bindings,
    errno::ESTALE,
    inode::{Inode, Ref},
    super_block::SuperBlock,
    to_errno, FileSystem,
};
use core::{marker::PhantomData, slice};
use kernel::prelude::*;

/// A file handle.
#[derive(Clone, Copy)]
pub struct Handle<'a> {
    /// Its layout, one of `enum fid_type`.
    pub kind: u8,
    /// Its contents.
    pub words: &'a [u32],
}

/// Room for a file handle that is being encoded.
pub type Words = [u32; 8];

/// The operations that make a file system exportable, `struct export_operations`.
pub trait Operations: FileSystem {
    /// Builds in `words` a handle for `inode`, which also names `parent` if that is given.
    fn encode_fh<'a>(
        inode: &Inode<Self>,
        parent: Option<&Inode<Self>>,
        words: &'a mut Words,
    ) -> Handle<'a>;

    /// Returns the inode that an untrusted handle names.
    fn fh_to_inode<'a>(sb: &'a SuperBlock<Self>, handle: Handle<'_>) -> Result<Ref<'a, Self>>;

    /// Returns the parent that an untrusted handle names.
    fn fh_to_parent<'a>(sb: &'a SuperBlock<Self>, handle: Handle<'_>) -> Result<Ref<'a, Self>>;

    /// Returns the parent of a directory.
    fn get_parent(child: &Inode<Self>) -> Result<Ref<'_, Self>>;

    /// Makes the changes to an inode, and to the names in it, durable.
    fn commit_metadata(inode: &Inode<Self>) -> Result;
}

/// The C table of `T`. Its functions get superblocks and inodes of `T` that outlive the call.
pub(crate) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(crate) const TABLE: &'static bindings::export_operations = &bindings::export_operations {
        encode_fh: Some(Self::encode_fh),
        fh_to_dentry: Some(Self::decode::<false>),
        fh_to_parent: Some(Self::decode::<true>),
        get_parent: Some(Self::get_parent),
        commit_metadata: Some(Self::commit_metadata),
        // SAFETY: Zeroes are valid for optional functions, flags and pointers.
        ..unsafe { core::mem::zeroed() }
    };

    fn obtain_alias(inode: Result<Ref<'_, T>>) -> *mut bindings::dentry {
        match inode {
            // SAFETY: `d_obtain_alias` takes over the reference.
            Ok(inode) => unsafe { bindings::d_obtain_alias(inode.into_raw()) },
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn encode_fh(
        inode: *mut bindings::inode,
        out: *mut u32,
        len: *mut c_int,
        parent: *mut bindings::inode,
    ) -> c_int {
        // SAFETY: Both are initialised inodes of `T`, though `parent` may be null.
        let (inode, parent) = unsafe {
            (
                Inode::from_raw(inode),
                (!parent.is_null()).then(|| Inode::from_raw(parent)),
            )
        };
        let mut words = Words::default();
        let handle = T::encode_fh(inode, parent, &mut words);
        let needed = handle.words.len().try_into().unwrap_or(c_int::MAX);
        // SAFETY: `len` is valid for reads and writes.
        if unsafe { len.replace(needed) } < needed {
            return bindings::fid_type_FILEID_INVALID as c_int;
        }
        // SAFETY: `out` has room for as many words as `len` said.
        unsafe { out.copy_from_nonoverlapping(handle.words.as_ptr(), handle.words.len()) };
        handle.kind.into()
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn decode<const PARENT: bool>(
        sb: *mut bindings::super_block,
        fid: *mut bindings::fid,
        len: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        let (Ok(len @ 1..), Ok(kind)) = (usize::try_from(len), u8::try_from(kind)) else {
            return ESTALE.to_ptr();
        };
        // SAFETY: `sb` is a mounted superblock of `T`, and `fid` holds `len` words.
        let (sb, words) = unsafe {
            (
                SuperBlock::from_raw(sb),
                slice::from_raw_parts(fid.cast(), len),
            )
        };
        let find = if PARENT {
            T::fh_to_parent
        } else {
            T::fh_to_inode
        };
        Self::obtain_alias(find(sb, Handle { kind, words }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn get_parent(child: *mut bindings::dentry) -> *mut bindings::dentry {
        // SAFETY: `child` is a positive dentry of `T`.
        Self::obtain_alias(T::get_parent(unsafe { Inode::from_raw((*child).d_inode) }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn commit_metadata(inode: *mut bindings::inode) -> c_int {
        // SAFETY: The inode is ours.
        to_errno(T::commit_metadata(unsafe { Inode::from_raw(inode) }))
    }
}
