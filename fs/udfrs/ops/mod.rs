// SPDX-License-Identifier: GPL-2.0

//! The glue between the VFS and the engine.
//!
//! The engine's locks come after `i_rwsem`, the invalidate lock and a folio. None of them is held
//! across a copy to or from user space, and holding one keeps reclaim out of the file system.
//! Reclaim by other tasks only tries them.

mod charset;
mod create;
mod dir;
mod disk;
mod drive;
mod entries;
mod evict;
mod export;
mod file;
mod inode;
mod ioctl;
mod log;
mod mapping;
mod mount;
mod namei;
mod options;
mod platform;
mod readahead;
mod reclaim;
mod setattr;
mod super_block;
mod sysfs;
mod trim;
mod write;
mod xattr;

use kernel::prelude::*;

/// The file system type.
pub(crate) struct Udfrs;

impl kernel_fs::FileSystem for Udfrs {
    const NAME: &'static CStr = c"udfrs";
    type Data = mount::Mount;
    type InodeData = inode::InodeData;
}

type File = kernel_fs::file::File<Udfrs>;
type Inode = kernel_fs::inode::Inode<Udfrs>;
type InodeRef<'a> = kernel_fs::inode::Ref<'a, Udfrs>;
type SuperBlock = kernel_fs::super_block::SuperBlock<Udfrs>;
type Dentry = kernel_fs::dentry::Dentry<Udfrs>;
type Locked = kernel_fs::inode::Locked<Udfrs>;
type InvalidateGuard<'a> = kernel_fs::inode::InvalidateGuard<'a, Udfrs>;
