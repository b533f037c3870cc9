// SPDX-License-Identifier: GPL-2.0

//! Bringing inodes into memory.

use super::{operations::Table, Attributes, Inode, Operations, Ref, Type, PERMISSIONS};
use crate::{
    bindings, dentry::Dentry, file, iomap, super_block::SuperBlock, to_loff, xattr, FileSystem,
    Idmap,
};
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};
use kernel::{error::to_result, prelude::*, types::ForeignOwnable};

/// The result of looking for an inode in memory.
pub enum Found<'a, T: FileSystem> {
    /// It was there.
    Cached(Ref<'a, T>),
    /// It was not, and others who look for it wait until this is initialised or dropped.
    New(New<'a, T>),
}

impl<T: FileSystem> SuperBlock<T> {
    /// Finds the inode numbered `ino`, or makes room for it.
    pub fn iget(&self, ino: u64) -> Result<Found<'_, T>> {
        // SAFETY: The superblock is valid.
        let inode = unsafe { bindings::iget_locked(self.as_raw(), ino) };
        let inode = NonNull::new(inode).ok_or(ENOMEM)?;
        // SAFETY: We own a reference.
        if unsafe { bindings::inode_is_new(inode.as_ptr()) } {
            // INVARIANT: `iget_locked` returns a new inode only to the task that created it.
            return Ok(Found::New(New(inode, PhantomData)));
        }
        // SAFETY: We own a reference, and an inode stays hashed only if it was initialised.
        Ok(Found::Cached(unsafe { Ref::from_raw(inode.as_ptr()) }))
    }

    /// Finds the inode numbered `ino`, if it is in memory.
    pub fn find_inode(&self, ino: u64) -> Option<Ref<'_, T>> {
        // SAFETY: The superblock is valid.
        let inode = NonNull::new(unsafe { bindings::ilookup(self.as_raw(), ino) })?;
        // SAFETY: We own a reference, and `ilookup` waits until an inode is initialised.
        Some(unsafe { Ref::from_raw(inode.as_ptr()) })
    }
}

/// An inode for a file that is being created, which has no number yet.
///
/// # Invariants
///
/// This value owns a reference to an uninitialised inode of a superblock of `T` that lives for
/// `'a`. Only a walk of all inodes can find it, and that calls no operation but eviction.
pub struct Unhashed<'a, T: FileSystem>(NonNull<bindings::inode>, PhantomData<&'a SuperBlock<T>>);

impl<'a, T: FileSystem> Unhashed<'a, T> {
    /// Allocates an inode, and works out the attributes of a new file in `dir`, extended ones too.
    pub fn new(
        idmap: &Idmap,
        dir: &'a Inode<T>,
        name: Option<&Dentry<T>>,
        kind: Type,
        permissions: u16,
    ) -> Result<(Self, Attributes, xattr::Initial)> {
        // SAFETY: The superblock is valid.
        let inode = unsafe { bindings::new_inode(dir.super_block().as_raw()) };
        // INVARIANT: A new inode has no number and no dentry.
        let this = Self(NonNull::new(inode).ok_or(ENOMEM)?, PhantomData);
        let mode = kind.mode() | (permissions & PERMISSIONS);
        let name = name.map_or(ptr::null(), Dentry::raw_name);
        // SAFETY: The inode is ours. It is left without a type until it is initialised.
        let (attributes, xattrs) = unsafe {
            bindings::inode_init_owner(idmap.as_raw(), inode, dir.as_raw(), mode);
            bindings::simple_inode_init_ts(inode);
            let xattrs = xattr::Initial::new(inode, dir, name);
            let attributes = Attributes::load(inode);
            (*inode).i_mode = 0;
            (attributes, xattrs)
        };
        Ok((this, attributes, xattrs?))
    }

    /// Gives it its number. This fails if another inode in memory has that number.
    pub fn insert(self, ino: u64) -> Result<New<'a, T>> {
        // SAFETY: The inode is ours.
        to_result(unsafe {
            (*self.0.as_ptr()).i_ino = ino;
            bindings::insert_inode_locked(self.0.as_ptr())
        })?;
        // INVARIANT: `insert_inode_locked` marked it as new, and the reference moves over.
        Ok(New(ManuallyDrop::new(self).0, PhantomData))
    }
}

impl<T: FileSystem> Drop for Unhashed<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::iput(self.0.as_ptr()) };
    }
}

/// The target of a symbolic link, ready to be kept with its inode.
///
/// # Invariants
///
/// The last byte is NUL, and the length fits in a `c_int`.
pub struct LinkTarget(KVec<u8>);

impl LinkTarget {
    /// Copies a target.
    pub fn new(target: &[u8]) -> Result<Self> {
        c_int::try_from(target.len() + 1)?;
        let mut bytes = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
        bytes.extend_from_slice(target, GFP_KERNEL)?;
        bytes.push(0, GFP_KERNEL)?;
        // INVARIANT: Both were just seen to.
        Ok(Self(bytes))
    }
}

/// What every inode starts with.
pub struct Parameters<T: FileSystem> {
    /// The owner, mode and times.
    pub attributes: Attributes,
    /// The size. A symbolic link has the length of its target instead.
    pub size: u64,

    /// The link count.
    pub nlink: u32,
    /// What tells it from earlier inodes with the same number.
    pub generation: u32,
    /// Whether nothing may change it, not even its access time.
    pub immutable: bool,
    /// Whether it may have ACLs. If not, the VFS never asks for them.
    pub may_have_acls: bool,
    /// The file system's own state.
    pub data: Pin<KBox<T::InodeData>>,
}

/// An inode that has its number and is waiting to be initialised.
///
/// # Invariants
///
/// This value owns a reference to an uninitialised inode of a superblock of `T` that lives for
/// `'a`. The inode is in the state `I_NEW`, which keeps every other task off it.
pub struct New<'a, T: FileSystem>(NonNull<bindings::inode>, PhantomData<&'a SuperBlock<T>>);

impl<'a, T: iomap::Operations> New<'a, T> {
    /// Makes it a regular file.
    pub fn init_regular<I, F>(self, parameters: Parameters<T>) -> Ref<'a, T>
    where
        I: Operations<FileSystem = T>,
        F: file::Operations<FileSystem = T>,
    {
        self.set_file_operations::<F>();
        self.finish(Type::Regular, Table::<I>::TABLE, parameters)
    }

    /// Makes it a directory.
    pub fn init_directory<I, F>(self, parameters: Parameters<T>) -> Ref<'a, T>
    where
        I: Operations<FileSystem = T>,
        F: file::Operations<FileSystem = T>,
    {
        const { assert!(I::HAS_LOOKUP, "the kernel calls `lookup` on any directory") };
        self.set_file_operations::<F>();
        self.finish(Type::Directory, Table::<I>::TABLE, parameters)
    }

    /// Makes it a symbolic link.
    pub fn init_symlink<I>(self, target: LinkTarget, parameters: Parameters<T>) -> Ref<'a, T>
    where
        I: Operations<FileSystem = T>,
    {
        let len = target.0.iter().take_while(|&&byte| byte != 0).count();
        let (link, _, _) = target.0.into_raw_parts();
        // SAFETY: The inode is ours, and `link` is a C string of that length from `kmalloc`, which
        // `free_inode` frees.
        unsafe { bindings::inode_set_cached_link(self.0.as_ptr(), link, len as c_int) };
        let size = len as u64;
        self.finish(
            Type::Symlink,
            Table::<I>::SYMLINK_TABLE,
            Parameters { size, ..parameters },
        )
    }

    /// Makes it a device, a named pipe or a socket.
    ///
    /// # Panics
    ///
    /// If `kind` is none of those.
    pub fn init_special<I>(self, kind: Type, parameters: Parameters<T>) -> Ref<'a, T>
    where
        I: Operations<FileSystem = T>,
    {
        assert!(!matches!(
            kind,
            Type::Regular | Type::Directory | Type::Symlink
        ));
        // SAFETY: The inode is ours.
        unsafe { bindings::init_special_inode(self.0.as_ptr(), kind.mode(), kind.device()) };
        self.finish(kind, Table::<I>::TABLE, parameters)
    }

    fn set_file_operations<F: file::Operations<FileSystem = T>>(&self) {
        // SAFETY: The inode is ours.
        unsafe { bindings::inode_set_fop(self.0.as_ptr(), file::Table::<F>::TABLE) };
    }

    fn finish(
        self,
        kind: Type,
        operations: &'static bindings::inode_operations,
        parameters: Parameters<T>,
    ) -> Ref<'a, T> {
        let inode = ManuallyDrop::new(self).0.as_ptr();
        // SAFETY: The inode is ours until it is unlocked. The first stores establish the
        // invariants of `Inode`, and the reference moves over.
        unsafe {
            (*inode).i_private = parameters.data.into_foreign();
            (*inode).i_data.a_ops = iomap::AddressSpace::<T>::TABLE;
            bindings::mapping_set_large_folios(&raw mut (*inode).i_data);
            (*inode).i_op = operations;
            (*inode).i_mode = kind.mode();
            (*inode).i_size = to_loff(parameters.size);
            (*inode).i_generation = parameters.generation;
            if parameters.immutable {
                (*inode).i_flags |= bindings::S_IMMUTABLE | bindings::S_NOATIME;
            }
            if !parameters.may_have_acls {
                bindings::cache_no_acl(inode);
            }
            parameters.attributes.store(inode);
            bindings::set_nlink(inode, parameters.nlink);
            bindings::unlock_new_inode(inode);
            Ref::from_raw(inode)
        }
    }
}

impl<T: FileSystem> Drop for New<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own a reference to an inode in the state `I_NEW`.
        unsafe { bindings::iget_failed(self.0.as_ptr()) };
    }
}
