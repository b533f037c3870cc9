// SPDX-License-Identifier: GPL-2.0

//! The VFS operations, which lock and then call the portable core.
//!
//! # Locks
//!
//! In order: `i_rwsem`, the invalidate lock, a folio, the committer, the ledger, nodes, and the
//! lists of unsettled and of reclaimable nodes.
//!
//! A reader takes one node. A change takes the ledger and then its nodes, in any order, as no one
//! else holds more than one. A commit holds the ledger only to copy the changes, and writes them
//! without it; it locks no folio and drops no inode.
//!
//! None of our locks is held across a copy to or from user space, and holding one keeps reclaim out
//! of the file system. Reclaim by other tasks only tries them.

mod change;
mod charset;
mod commit;
mod create;
mod dir;
mod disk;
mod drive;
mod evict;
mod export;
mod file;
mod health;
mod inode;
mod ioctl;
mod lock;
mod log;
mod mapping;
mod mount;
mod namei;
mod node;
mod options;
mod reclaim;
mod resize;
mod setattr;
mod siblings;
mod space;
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
