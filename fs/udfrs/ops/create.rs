// SPDX-License-Identifier: GPL-2.0

//! Making files.

use super::{
    inode::{self, InodeData, Origin},
    namei, Dentry, Inode, InodeRef, Locked, SuperBlock,
};
use crate::{
    engine::names::{self, Name},
    format::{error, symlink},
    inode::Kind,
    namei::NewFile,
    xattr::Xattr,
};
use kernel::{alloc::flags::GFP_KERNEL_ACCOUNT, prelude::*};
use kernel_fs::{
    inode::{LinkTarget, Type, Unhashed},
    Idmap,
};

impl From<Type> for Kind {
    fn from(kind: Type) -> Self {
        match kind {
            Type::Regular => Self::Regular,
            Type::Directory => Self::Directory,
            Type::Symlink => Self::Symlink,
            Type::Block(major, minor) => Self::BlockDevice(major, minor),
            Type::Character(major, minor) => Self::CharacterDevice(major, minor),
            Type::Fifo => Self::Fifo,
            Type::Socket => Self::Socket,
        }
    }
}

/// Where a new file goes.
#[derive(Clone, Copy)]
pub(super) enum Place<'a, 'b> {
    /// Under a name in a directory.
    Named(&'a Locked, &'b Dentry),
    /// Nowhere yet, with the owner that this directory gives it.
    Unnamed(&'a Inode),
}

/// Returns the inode that has got into the cache under the number of a new file.
///
/// It is that file's if the handle of an earlier file at its address was looked up just now.
fn already_cached<'a>(sb: &'a SuperBlock, new: &InodeData) -> error::Result<InodeRef<'a>> {
    let inode = inode::get(sb, new.address, Origin::Live)?;
    if inode.data().shared.key() == new.shared.key() {
        Ok(inode)
    } else {
        Err(error::Error::corrupt("a block in use was marked as free").at(new.address))
    }
}

/// Makes a file. `target` is that of a symbolic link, and otherwise empty.
pub(super) fn create<'a>(
    idmap: &Idmap,
    place: Place<'a, '_>,
    kind: Type,
    permissions: u16,
    target: &[u8],
) -> Result<InodeRef<'a>> {
    let (dir, name): (&Inode, _) = match place {
        Place::Named(dir, name) => (dir, Some(name)),
        Place::Unnamed(dir) => (dir, None),
    };
    let mount = inode::mount(dir);
    let link = match kind {
        _ if !Kind::from(kind).is_recordable() => return Err(EINVAL),
        Type::Symlink => {
            // The link reads from the start as it will after the next mount.
            let recorded = symlink::encode(target, mount.charset());
            let shown = recorded.and_then(|recorded| symlink::decode(&recorded, mount.charset()));
            Some(LinkTarget::new(&mount.check(shown)?)?)
        }
        _ => None,
    };

    let settings = mount.settings();
    let (unhashed, mut attributes, initial) = Unhashed::new(idmap, dir, name, kind, permissions)?;
    let mut xattrs = KVec::new();
    for (name, value) in initial.iter() {
        xattrs.push(Xattr { name, value }, GFP_KERNEL)?;
    }
    let wanted = (attributes.permissions, attributes.uid, attributes.gid);
    (attributes.permissions, attributes.uid, attributes.gid) =
        settings.for_new_file(kind.into(), wanted);
    let new = NewFile {
        kind: kind.into(),
        mode: attributes.permissions,
        uid: settings.uid.recorded(attributes.uid),
        gid: settings.gid.recorded(attributes.gid),
        now: attributes.ctime.into(),
        target,
        xattrs: &xattrs,
    };
    let room = KBox::new_uninit(GFP_KERNEL_ACCOUNT)?;
    let shared = match place {
        Place::Unnamed(_) => names::create_unnamed(dir.super_block(), &new)?,
        Place::Named(dir, dentry) => {
            let at = Name {
                directory: dir,
                name: dentry.name(),
            };
            names::create(at, mount.naming(), &new, &|_, parent| {
                namei::directory_changed(dir, parent, attributes.ctime);
            })?
        }
    };

    let data = KBox::write(room, InodeData::new(shared, Origin::Live));
    let inode = match unhashed.insert(mount.volume().inode_number(data.address)) {
        Ok(inode) => inode::init(inode, data, link, |_| attributes),
        Err(_) => mount.check(already_cached(dir.super_block(), &data))?,
    };
    namei::sync_names(dir);
    Ok(inode)
}
