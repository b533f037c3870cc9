// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and ACLs, which the core keeps as named streams.

use super::{
    inode::{self, Origin},
    setattr, Inode, Locked, Udfrs,
};
use crate::{
    engine::attributes::{change_xattr, XattrChange},
    format::error,
    host,
    inode::Update,
    namei::Node,
    xattr::Expect,
};
use kernel::prelude::*;
use kernel_fs::{
    errno::{ENAMETOOLONG, ENODATA},
    xattr::{Action, List, Operations},
};

/// Turns the errno of a call on files into that of the same failure on xattrs.
fn xattr_errno(error: Error) -> Error {
    [(ENOENT, ENODATA), (EFBIG, E2BIG), (ENAMETOOLONG, ERANGE)]
        .into_iter()
        .find_map(|(from, to)| (error == from).then_some(to))
        .unwrap_or(error)
}

/// Reads the streams of `inode`. Those of a deleted file may be anyone's blocks by now.
fn read<T: Default>(inode: &Inode, read: impl FnOnce(&mut Node) -> error::Result<T>) -> Result<T> {
    if inode.data().origin == Origin::Deleted {
        return Ok(T::default());
    }
    let result = read(&mut inode.data().lock().node);
    inode::mount(inode).check(result).map_err(xattr_errno)
}

/// Changes an xattr, and with it the permissions of the locked inode if any are given.
fn change(
    inode: &Inode,
    name: &[u8],
    action: Action<'_>,
    permissions: Option<(&Locked, u16)>,
) -> Result {
    let change = match action {
        Action::Set(value) => XattrChange::Set(value, Expect::Anything),
        Action::Create(value) => XattrChange::Set(value, Expect::Absent),
        Action::Replace(value) => XattrChange::Set(value, Expect::Present),
        Action::Remove => XattrChange::Remove,
        Action::Clear => XattrChange::Clear,
    };
    change_xattr(inode, inode::mount(inode).charset(), name, change, &|| {
        // A mode that only a mount option imposes must not be recorded.
        let changed = permissions.filter(|&(_, new)| new != inode.attributes().permissions);
        if let Some((inode, permissions)) = changed {
            inode.set_permissions(permissions);
        }
        inode.set_ctime(inode.current_time());
        Update {
            mode: changed.map(|(_, permissions)| permissions),
            ..setattr::times(inode)
        }
    })
    .map_err(|failure| xattr_errno(failure.into()))?;
    setattr::sync_if_asked(inode)
}

impl Operations for Udfrs {
    type Value = host::Vec<u8>;

    fn get(inode: &Inode, name: &[u8]) -> Result<Option<Self::Value>> {
        let mount = inode::mount(inode);
        read(inode, |node| {
            node.xattr(mount.volume(), mount.charset(), name)
        })
    }

    fn list(inode: &Inode, list: &mut List<'_>) -> Result {
        let mount = inode::mount(inode);
        read(inode, |node| {
            node.list_xattrs(mount.volume(), mount.charset(), &mut |name| list.add(&name))
        })
    }

    fn set(inode: &Inode, name: &[u8], action: Action<'_>) -> Result {
        change(inode, name, action, None)
    }

    fn set_access_acl(inode: &Locked, name: &[u8], action: Action<'_>, permissions: u16) -> Result {
        change(inode, name, action, Some((inode, permissions)))
    }

    fn report_bad_acl(inode: &Inode) -> Error {
        let damage = error::Error::corrupt("a stream holds no valid ACL");
        let log = &inode::mount(inode).disk().log;
        log.report(damage.at(inode.data().address))
    }
}
