// SPDX-License-Identifier: GPL-2.0

//! Inode operations.

use super::{attributes::PERMISSIONS, Change, Inode, Locked, Ref, Stat, Type};
use crate::{bindings, compat, dentry::Dentry, to_errno, xattr, FileSystem, Idmap};
use core::{marker::PhantomData, ptr};
use kernel::{error::VTABLE_DEFAULT_ERROR, prelude::*};

/// What a rename finds under the new name.
pub enum Target<'a, T: FileSystem> {
    /// Nothing.
    Vacant,
    /// An inode that loses that name.
    Replace(&'a Locked<T>),
    /// An inode that gets the old name.
    Exchange(&'a Inode<T>),
}

/// A rename. The two directories may be the same.
pub struct Rename<'a, T: FileSystem> {
    /// The directory that holds the old name.
    pub old_dir: &'a Locked<T>,
    /// The old name.
    pub old: &'a Dentry<T>,
    /// The inode that moves.
    pub source: &'a Inode<T>,
    /// The directory that holds the new name.
    pub new_dir: &'a Locked<T>,
    /// The new name.
    pub new: &'a Dentry<T>,
    /// What has the new name now.
    pub target: Target<'a, T>,
}

/// A request for a file's extents, to be passed to [`iomap::fiemap`](crate::iomap::fiemap).
///
/// # Invariants
///
/// The fields are the arguments of a `fiemap` operation that runs for `'a`.
pub struct Fiemap<'a> {
    pub(crate) info: *mut bindings::fiemap_extent_info,
    pub(crate) start: u64,
    pub(crate) len: u64,
    _lifetime: PhantomData<&'a mut bindings::fiemap_extent_info>,
}

type Fs<O> = <O as Operations>::FileSystem;

/// The operations on an inode, `struct inode_operations`.
///
/// An operation that returns an inode has it attached to the dentry on its behalf. A new one must
/// be of the type that was asked for, or the operation fails with [`EIO`].
#[vtable]
pub trait Operations: Sized + 'static {
    /// The file system that the inode belongs to.
    type FileSystem: xattr::Operations;

    /// Adds to what statx(2) reports.
    fn getattr(inode: &Inode<Fs<Self>>, stat: &mut Stat<'_>);

    /// Changes attributes.
    fn setattr(change: &Change<'_, Fs<Self>>) -> Result;

    /// Reports a file's extents.
    fn fiemap(_inode: &Inode<Fs<Self>>, _request: Fiemap<'_>) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Finds the inode that has a name.
    fn lookup<'a>(
        _dir: &'a Inode<Fs<Self>>,
        _dentry: &Dentry<Fs<Self>>,
    ) -> Result<Option<Ref<'a, Fs<Self>>>> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Creates anything but a symbolic link. This serves `create`, `mkdir` and `mknod`.
    fn create<'a>(
        _idmap: &Idmap,
        _dir: &'a Locked<Fs<Self>>,
        _dentry: &Dentry<Fs<Self>>,
        _kind: Type,
        _permissions: u16,
    ) -> Result<Ref<'a, Fs<Self>>> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Creates a symbolic link.
    fn symlink<'a>(
        _idmap: &Idmap,
        _dir: &'a Locked<Fs<Self>>,
        _dentry: &Dentry<Fs<Self>>,
        _target: &[u8],
    ) -> Result<Ref<'a, Fs<Self>>> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Creates a regular file without a name.
    fn tmpfile<'a>(
        _idmap: &Idmap,
        _dir: &'a Inode<Fs<Self>>,
        _permissions: u16,
    ) -> Result<Ref<'a, Fs<Self>>> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Gives `inode` another name.
    fn link(
        _dir: &Locked<Fs<Self>>,
        _dentry: &Dentry<Fs<Self>>,
        _inode: &Locked<Fs<Self>>,
    ) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Removes a name of `inode`. This serves `unlink` and `rmdir`.
    fn unlink(
        _dir: &Locked<Fs<Self>>,
        _dentry: &Dentry<Fs<Self>>,
        _inode: &Locked<Fs<Self>>,
    ) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Moves or exchanges names. The VFS has already enforced `RENAME_NOREPLACE`.
    fn rename(_rename: &Rename<'_, Fs<Self>>) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

/// Fails unless a new inode is of type `kind`. The VFS assumes that it is, without checking.
fn expect<T: FileSystem>(kind: Type, inode: Ref<'_, T>) -> Result<Ref<'_, T>> {
    (inode.kind().mode() == kind.mode())
        .then_some(inode)
        .ok_or(EIO)
}

/// The `create` operation of `O`.
///
/// # Safety
///
/// Only the VFS may call it, through the table of `O`.
pub(crate) unsafe extern "C" fn create<O: Operations>(
    idmap: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: bindings::umode_t,
) -> c_int {
    // SAFETY: Both operations get the same arguments and locks.
    unsafe { Table::<O>::mknod(idmap, dir, dentry, mode | Type::Regular.mode(), 0) }
}

/// The C table of `O`.
///
/// Its functions get initialised inodes of `O::FileSystem`, their dentries and an idmap, which
/// outlive the call and are locked as `Documentation/filesystems/locking.rst` says.
pub(super) struct Table<O>(PhantomData<O>);

impl<O: Operations> Table<O> {
    pub(super) const TABLE: &'static bindings::inode_operations = &bindings::inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        fileattr_get: Some(Self::fileattr_get),
        listxattr: Some(xattr::Table::<Fs<O>>::list),
        get_inode_acl: Some(xattr::acl::get::<Fs<O>>),
        set_acl: Some(xattr::acl::set::<Fs<O>>),
        fiemap: optional!(O::HAS_FIEMAP, Self::fiemap),
        lookup: optional!(O::HAS_LOOKUP, Self::lookup),
        create: optional!(O::HAS_CREATE, compat::create::<O>),
        mkdir: optional!(O::HAS_CREATE, Self::mkdir),
        mknod: optional!(O::HAS_CREATE, Self::mknod),
        symlink: optional!(O::HAS_SYMLINK, Self::symlink),
        tmpfile: optional!(O::HAS_TMPFILE, Self::tmpfile),
        link: optional!(O::HAS_LINK, Self::link),
        unlink: optional!(O::HAS_UNLINK, Self::unlink),
        rmdir: optional!(O::HAS_UNLINK, Self::unlink),
        rename: optional!(O::HAS_RENAME, Self::rename),
        ..pin_init::zeroed()
    };

    /// The table for an inode that keeps its target in `i_link`.
    pub(super) const SYMLINK_TABLE: &'static bindings::inode_operations =
        &bindings::inode_operations {
            get_link: Some(bindings::simple_get_link),
            ..*Self::TABLE
        };

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn getattr(
        idmap: *mut bindings::mnt_idmap,
        path: *const bindings::path,
        stat: *mut bindings::kstat,
        request_mask: u32,
        _flags: c_uint,
    ) -> c_int {
        // SAFETY: The path leads to our inode, and `stat` is ours to fill.
        let (inode, stat) = unsafe {
            let inode = (*(*path).dentry).d_inode;
            bindings::generic_fillattr(idmap, request_mask, inode, stat);
            bindings::generic_fill_statx_attr(inode, stat);
            (Inode::from_raw(inode), &mut *stat)
        };
        O::getattr(inode, &mut Stat(stat));
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn setattr(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        attr: *mut bindings::iattr,
    ) -> c_int {
        // SAFETY: These are the arguments of this operation.
        let change = unsafe { Change::prepare(idmap, dentry, attr) };
        to_errno(change.and_then(|change| O::setattr(&change)))
    }

    /// Shows lsattr(1) whether the inode is immutable, the only flag that it can be given.
    ///
    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn fileattr_get(
        dentry: *mut bindings::dentry,
        attributes: *mut bindings::file_kattr,
    ) -> c_int {
        // SAFETY: The dentry has an inode. `i_flags` is aligned, and other bits of it may change.
        let inode_flags = unsafe { (&raw const (*(*dentry).d_inode).i_flags).read_volatile() };
        let flags = match inode_flags & bindings::S_IMMUTABLE {
            0 => 0,
            _ => bindings::FS_IMMUTABLE_FL,
        };
        // SAFETY: `attributes` is ours to fill.
        unsafe { bindings::fileattr_fill_flags(attributes, flags) };
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn fiemap(
        inode: *mut bindings::inode,
        info: *mut bindings::fiemap_extent_info,
        start: u64,
        len: u64,
    ) -> c_int {
        // INVARIANT: These are the arguments of this operation.
        let request = Fiemap {
            info,
            start,
            len,
            _lifetime: PhantomData,
        };
        // SAFETY: The inode is ours.
        to_errno(O::fiemap(unsafe { Inode::from_raw(inode) }, request))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn lookup(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        _flags: c_uint,
    ) -> *mut bindings::dentry {
        // SAFETY: The VFS holds the directory's lock, at least shared.
        let (dir, name) = unsafe { (Inode::from_raw(dir), Dentry::from_raw(dentry)) };
        match O::lookup(dir, name) {
            // SAFETY: `d_splice_alias` takes over the reference, and accepts null.
            Ok(inode) => unsafe {
                bindings::d_splice_alias(inode.map_or(ptr::null_mut(), Ref::into_raw), dentry)
            },
            Err(error) => error.to_ptr(),
        }
    }

    /// Attaches the inode that `create` returns to `dentry`.
    ///
    /// # Safety
    ///
    /// `dir` must be a locked directory of ours, and `dentry` a negative dentry in it.
    unsafe fn instantiate<'a>(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        kind: Type,
        create: impl FnOnce(&'a Locked<Fs<O>>, &Dentry<Fs<O>>) -> Result<Ref<'a, Fs<O>>>,
    ) -> Result<*mut bindings::dentry> {
        // SAFETY: The caller promises it.
        let (dir, name) = unsafe { (Locked::from_raw(dir), Dentry::from_raw(dentry)) };
        let inode = expect(kind, create(dir, name)?)?;
        if kind != Type::Directory {
            // SAFETY: The dentry is negative, and takes over the reference.
            unsafe { bindings::d_instantiate(dentry, inode.into_raw()) };
            return Ok(ptr::null_mut());
        }
        // A guessed file handle may already have given the directory its only dentry.
        // SAFETY: The dentry is negative and unhashed, and the reference is taken over.
        Ok(unsafe {
            bindings::d_drop(dentry);
            bindings::d_splice_alias(inode.into_raw(), dentry)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn mknod(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: bindings::umode_t,
        device: bindings::dev_t,
    ) -> c_int {
        // SAFETY: The VFS holds the directory's lock, and the dentry is negative.
        let result = Type::from_raw(mode, device).and_then(|kind| unsafe {
            Self::instantiate(dir, dentry, kind, |dir, name| {
                O::create(Idmap::from_raw(idmap), dir, name, kind, mode & PERMISSIONS)
            })
        });
        to_errno(result.map(drop))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn mkdir(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: bindings::umode_t,
    ) -> *mut bindings::dentry {
        // SAFETY: The VFS holds the directory's lock, and the dentry is negative.
        let result = unsafe {
            Self::instantiate(dir, dentry, Type::Directory, |dir, name| {
                O::create(
                    Idmap::from_raw(idmap),
                    dir,
                    name,
                    Type::Directory,
                    mode & PERMISSIONS,
                )
            })
        };
        result.unwrap_or_else(Error::to_ptr)
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn symlink(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        target: *const c_char,
    ) -> c_int {
        // SAFETY: The VFS holds the directory's lock, the dentry is negative, and `target` is a C
        // string that outlives the call.
        let result = unsafe {
            let target = CStr::from_char_ptr(target).to_bytes();
            Self::instantiate(dir, dentry, Type::Symlink, |dir, name| {
                O::symlink(Idmap::from_raw(idmap), dir, name, target)
            })
        };
        to_errno(result.map(drop))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn tmpfile(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        file: *mut bindings::file,
        mode: bindings::umode_t,
    ) -> c_int {
        // SAFETY: The idmap outlives the call, and the directory is ours.
        let (idmap, dir) = unsafe { (Idmap::from_raw(idmap), Inode::from_raw(dir)) };
        let inode = O::tmpfile(idmap, dir, mode & PERMISSIONS);
        match inode.and_then(|inode| expect(Type::Regular, inode)) {
            // SAFETY: `d_tmpfile` takes over the reference, and drops the link that it expects.
            Ok(inode) => unsafe {
                bindings::set_nlink(inode.as_raw(), 1);
                bindings::d_tmpfile(file, inode.into_raw());
                bindings::finish_open_simple(file, 0)
            },
            Err(error) => error.to_errno(),
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn link(
        old: *mut bindings::dentry,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The VFS holds the locks of the directory and of the inode of `old`.
        let (dir, name, inode) = unsafe {
            (
                Locked::from_raw(dir),
                Dentry::from_raw(dentry),
                Locked::from_raw((*old).d_inode),
            )
        };
        // SAFETY: The dentry is negative, and takes over the new reference.
        to_errno(O::link(dir, name, inode).map(|()| unsafe {
            bindings::ihold(inode.as_raw());
            bindings::d_instantiate(dentry, inode.as_raw());
        }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn unlink(dir: *mut bindings::inode, dentry: *mut bindings::dentry) -> c_int {
        // SAFETY: The VFS holds the locks of the directory and of the dentry's inode.
        let (dir, name, inode) = unsafe {
            (
                Locked::from_raw(dir),
                Dentry::from_raw(dentry),
                Locked::from_raw((*dentry).d_inode),
            )
        };
        to_errno(O::unlink(dir, name, inode))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn rename(
        _idmap: *mut bindings::mnt_idmap,
        old_dir: *mut bindings::inode,
        old: *mut bindings::dentry,
        new_dir: *mut bindings::inode,
        new: *mut bindings::dentry,
        flags: c_uint,
    ) -> c_int {
        if flags & !(bindings::RENAME_NOREPLACE | bindings::RENAME_EXCHANGE) != 0 {
            return EINVAL.to_errno();
        }
        // SAFETY: The VFS holds the locks of both directories, and of an inode that is replaced.
        let rename = unsafe {
            Rename {
                old_dir: Locked::from_raw(old_dir),
                old: Dentry::from_raw(old),
                source: Inode::from_raw((*old).d_inode),
                new_dir: Locked::from_raw(new_dir),
                new: Dentry::from_raw(new),
                target: match (*new).d_inode {
                    target if target.is_null() => Target::Vacant,
                    target if flags & bindings::RENAME_EXCHANGE != 0 => {
                        Target::Exchange(Inode::from_raw(target))
                    }
                    target => Target::Replace(Locked::from_raw(target)),
                },
            }
        };
        to_errno(O::rename(&rename))
    }
}
