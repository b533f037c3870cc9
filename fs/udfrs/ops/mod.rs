// SPDX-License-Identifier: GPL-2.0

//! The VFS operations, which lock and then call the portable core.

mod charset;
mod dir;
mod disk;
mod export;
mod file;
mod inode;
mod ioctl;
mod lock;
mod log;
mod mapping;
mod mount;
mod namei;
mod options;
mod setattr;
mod super_block;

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
