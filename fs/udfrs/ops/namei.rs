// SPDX-License-Identifier: GPL-2.0

//! Finding and changing the names in a directory.

use super::{
    create::{create, Place},
    inode::{self, Origin},
    setattr, Dentry, Inode, InodeRef, Locked, Udfrs,
};
use crate::{
    dir::Naming,
    engine::{
        commit,
        names::{self, Notify, Role},
        node::nlink,
        platform::File,
        Outcome,
    },
    format::{
        error::ErrorKind,
        name::{Name, NAME_MAX},
    },
    namei::Node,
};
use core::cell::OnceCell;
use kernel::prelude::*;
use kernel_fs::{
    errno::ENAMETOOLONG,
    inode::{Change, Operations, Rename, Stat, Target, Type},
    time::Timespec,
    Idmap,
};

/// Brings an inode and its node into line, after it has been given another name.
fn renamed(inode: &Inode, node: &mut Node, now: Timespec) {
    inode.set_ctime(now);
    setattr::copy_times(inode, node);
}

/// The same, after its link count may have changed.
fn relinked(inode: &Locked, node: &mut Node, now: Timespec) {
    inode.set_nlink(nlink(node));
    renamed(inode, node, now);
}

/// The same, after the names in a directory have changed.
pub(super) fn directory_changed(dir: &Locked, node: &mut Node, now: Timespec) {
    dir.set_mtime(now);
    relinked(dir, node, now);
}

/// Makes a change to the names in `dir` durable, if the mount asks for that.
///
/// A failure cannot be returned, as the VFS would take it that the names are unchanged. It is
/// logged, and the next `fsync` meets it again.
pub(super) fn sync_names(dir: &Inode) {
    if dir.is_dirsync() {
        let _ = commit::commit(dir.super_block());
    }
}

fn name_in<'a>(directory: &'a Locked, dentry: &'a Dentry) -> names::Name<'a> {
    let name = dentry.name();
    names::Name { directory, name }
}

/// Runs `apply`, which gives `inode` a name in `dir` or takes one.
fn relink(
    dir: &Locked,
    dentry: &Dentry,
    inode: &Locked,
    apply: fn(names::Name<'_>, Naming<'_>, &dyn File, Notify<'_>) -> Outcome,
) -> Result {
    let (naming, now) = (inode::mount(dir).naming(), dir.current_time());
    apply(
        name_in(dir, dentry),
        naming,
        inode,
        &|role, node| match role {
            Role::Directory => directory_changed(dir, node, now),
            _ => relinked(inode, node, now),
        },
    )?;
    sync_names(dir);
    Ok(())
}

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
        let found = inode::read_node(dir, |node| {
            node.lookup(mount.volume(), mount.naming(), name)
        })?;
        let Some(target) = found else {
            // No byte of a name takes more than two on the disc.
            let too_long = name.len() > NAME_MAX / 2
                && Name::encode(name, mount.charset())
                    .is_err_and(|error| error.kind == ErrorKind::NameTooLong);
            return if too_long {
                Err(ENAMETOOLONG)
            } else {
                Ok(None)
            };
        };
        let origin = if target.is_deleted {
            Origin::Deleted
        } else {
            dir.data().origin
        };
        let inode = inode::get(dir.super_block(), target.address, origin);
        // A name that is in use has to lead to a file that has links.
        if origin == Origin::Live && matches!(&inode, Err(e) if e.kind == ErrorKind::Stale) {
            mount.volume().note_damage();
        }
        inode::check(dir.super_block(), origin, inode.map(Some))
    }

    fn create<'a>(
        idmap: &Idmap,
        dir: &'a Locked,
        dentry: &Dentry,
        kind: Type,
        permissions: u16,
    ) -> Result<InodeRef<'a>> {
        create(idmap, Place::Named(dir, dentry), kind, permissions, &[])
    }

    fn symlink<'a>(
        idmap: &Idmap,
        dir: &'a Locked,
        dentry: &Dentry,
        target: &[u8],
    ) -> Result<InodeRef<'a>> {
        create(
            idmap,
            Place::Named(dir, dentry),
            Type::Symlink,
            0o777,
            target,
        )
    }

    fn tmpfile<'a>(idmap: &Idmap, dir: &'a Inode, permissions: u16) -> Result<InodeRef<'a>> {
        create(idmap, Place::Unnamed(dir), Type::Regular, permissions, &[])
    }

    fn link(dir: &Locked, dentry: &Dentry, inode: &Locked) -> Result {
        relink(dir, dentry, inode, names::link)
    }

    fn unlink(dir: &Locked, dentry: &Dentry, inode: &Locked) -> Result {
        relink(dir, dentry, inode, names::unlink)
    }

    fn rename(rename: &Rename<'_, Udfrs>) -> Result {
        let (old_dir, new_dir) = (rename.old_dir, rename.new_dir);
        let target = match rename.target {
            Target::Vacant => names::Target::Vacant,
            Target::Replace(victim) => names::Target::Replace(victim),
            Target::Exchange(other) => names::Target::Exchange(other),
        };
        let both = [name_in(old_dir, rename.old), name_in(new_dir, rename.new)];
        // Data may be written back first, so the time is taken afterwards.
        let time = OnceCell::new();
        let notify = |role, node: &mut Node| {
            let now = *time.get_or_init(|| old_dir.current_time());
            match (role, &rename.target) {
                (Role::Directory, _) => directory_changed(old_dir, node, now),
                (Role::NewDirectory, _) => directory_changed(new_dir, node, now),
                (Role::Other, Target::Replace(victim)) => relinked(victim, node, now),
                (Role::Other, Target::Exchange(other)) => renamed(other, node, now),
                _ => renamed(rename.source, node, now),
            }
        };
        names::rename(
            both,
            inode::mount(old_dir).naming(),
            rename.source,
            target,
            &notify,
        )?;
        sync_names(old_dir);
        Ok(())
    }
}
