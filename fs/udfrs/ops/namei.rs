// SPDX-License-Identifier: GPL-2.0

//! Finding and changing the names in a directory.

use super::{
    inode::{self, Origin},
    setattr, Dentry, Inode, InodeRef, Udfrs,
};
use crate::format::{error::ErrorKind, name::Name};
use kernel::prelude::*;
use kernel_fs::inode::{Change, Operations, Stat};

/// The inode operations of a directory.
pub(super) struct Directory;

#[vtable]
impl Operations for Directory {
    type FileSystem = Udfrs;

    fn getattr(inode: &Inode, stat: &mut Stat<'_>) {
        inode::getattr(inode, stat);
    }

    fn setattr(change: &Change<'_, Udfrs>) -> Result {
        setattr::setattr(change)
    }

    fn lookup<'a>(dir: &'a Inode, dentry: &Dentry) -> Result<Option<InodeRef<'a>>> {
        let (mount, name) = (inode::mount(dir), dentry.name());
        let found = dir
            .data()
            .node()
            .lookup(mount.volume(), mount.naming(), name);
        let Some(target) = mount.check(found)? else {
            return match Name::encode(name, mount.charset()) {
                Err(error) if error.kind == ErrorKind::NameTooLong => Err(ENAMETOOLONG),
                _ => Ok(None),
            };
        };
        let origin = match target.is_deleted {
            true => Origin::Deleted,
            false => dir.data().origin,
        };
        mount.check(inode::get(dir.super_block(), target.address, origin).map(Some))
    }
}
