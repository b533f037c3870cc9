// SPDX-License-Identifier: GPL-2.0

//! Finding and changing the names in a directory.

use super::{
    change::{change, Cause},
    commit,
    create::{create, Place},
    inode::{self, Origin},
    setattr, Dentry, Inode, InodeRef, Locked, Udfrs,
};
use crate::{
    format::{
        address::FileBlock,
        error::{self, ErrorKind},
        name::{Name, NAME_MAX},
    },
    volume::{
        directory::Naming,
        node::{Kind, Node},
        write::{Directories, Writer},
    },
};
use kernel::prelude::*;
use kernel_fs::{
    inode::{Change, Operations, Rename, Stat, Target, Type},
    time::Timespec,
};

/// Brings an inode and its node into line, after it has been given another name.
fn renamed(inode: &Inode, node: &mut Node, now: Timespec) {
    inode.set_ctime(now);
    setattr::copy_times(inode, node);
}

/// The same, after its link count may have changed.
fn relinked(inode: &Locked, node: &mut Node, now: Timespec) {
    inode.set_nlink(inode::nlink(node));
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

/// Runs `apply`, which gives `inode` a name in `dir` or takes one, on their nodes.
fn relink(
    dir: &Locked,
    inode: &Locked,
    apply: impl Fn(&mut Writer<'_>, &mut Node, Naming<'_>, &mut Node) -> error::Result,
) -> Result {
    let (naming, now) = (inode::mount(dir).naming(), dir.current_time());
    change(dir.super_block(), Cause::Request, |writer, nodes| {
        let (mut parent, mut node) = (nodes.lock(dir.data())?, nodes.lock(inode.data())?);
        apply(writer, &mut parent, naming, &mut node)?;
        directory_changed(dir, &mut parent, now);
        relinked(inode, &mut node, now);
        Ok(())
    })?;
    sync_names(dir);
    Ok(())
}

/// Reads what removing `inode` needs, so that other writers do not wait for that.
fn prepare_to_remove(inode: &Inode) {
    let (mount, node) = (inode::mount(inode), &mut inode.data().lock().node);
    // The removal itself meets any error again.
    let _ = match node.kind() {
        Kind::Directory => node.prepare_directory(mount.volume(), mount.naming()),
        _ => node.map(mount.volume(), FileBlock(0)).map(drop),
    };
}

/// Writes back the files that a rename puts under a name that exists, so that a power cut leaves
/// the old contents there or the new, and never an empty file.
fn write_back_replacements(rename: &Rename<'_, Udfrs>) -> Result {
    let everything = 0..u64::MAX;
    match rename.target {
        Target::Vacant => return Ok(()),
        Target::Replace(_) => (),
        Target::Exchange(other) => other.write_and_wait(everything.clone())?,
    }
    rename.source.write_and_wait(everything)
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
        let origin = match target.is_deleted {
            true => Origin::Deleted,
            false => dir.data().origin,
        };
        let inode = inode::get(dir.super_block(), target.address, origin);
        // A name that is in use has to lead to a file that has links.
        if origin == Origin::Live && matches!(&inode, Err(e) if e.kind == ErrorKind::Stale) {
            mount.volume().note_damage();
        }
        inode::check(dir.super_block(), origin, inode.map(Some))
    }

    fn create<'a>(
        dir: &'a Locked,
        dentry: &Dentry,
        kind: Type,
        permissions: u16,
    ) -> Result<InodeRef<'a>> {
        create(Place::Named(dir, dentry), kind, permissions, &[])
    }

    fn symlink<'a>(dir: &'a Locked, dentry: &Dentry, target: &[u8]) -> Result<InodeRef<'a>> {
        create(Place::Named(dir, dentry), Type::Symlink, 0o777, target)
    }

    fn tmpfile(dir: &Inode, permissions: u16) -> Result<InodeRef<'_>> {
        create(Place::Unnamed(dir), Type::Regular, permissions, &[])
    }

    fn link(dir: &Locked, dentry: &Dentry, inode: &Locked) -> Result {
        relink(dir, inode, |writer, parent, naming, node| {
            writer.link(parent, naming, dentry.name(), node)
        })
    }

    fn unlink(dir: &Locked, dentry: &Dentry, inode: &Locked) -> Result {
        prepare_to_remove(inode);
        relink(dir, inode, |writer, parent, naming, node| {
            writer.unlink(parent, naming, dentry.name(), node)
        })
    }

    fn rename(rename: &Rename<'_, Udfrs>) -> Result {
        write_back_replacements(rename)?;
        let Rename {
            old_dir,
            new_dir,
            source,
            ..
        } = *rename;
        let (naming, now) = (inode::mount(old_dir).naming(), old_dir.current_time());
        let names = [rename.old.name(), rename.new.name()];
        let moves = old_dir.ino() != new_dir.ino();
        change(old_dir.super_block(), Cause::Request, |writer, nodes| {
            let mut from = nodes.lock(old_dir.data())?;
            let mut to = moves.then(|| nodes.lock(new_dir.data())).transpose()?;
            let mut node = nodes.lock(source.data())?;
            let directories = Directories {
                from: &mut from,
                to: to.as_deref_mut(),
            };
            match rename.target {
                Target::Vacant => writer.rename(directories, naming, names, &mut node, None)?,
                Target::Replace(victim) => {
                    let mut other = nodes.lock(victim.data())?;
                    writer.rename(directories, naming, names, &mut node, Some(&mut other))?;
                    relinked(victim, &mut other, now);
                }
                Target::Exchange(second) => {
                    let mut other = nodes.lock(second.data())?;
                    writer.exchange(directories, naming, names, [&mut node, &mut other])?;
                    renamed(second, &mut other, now);
                }
            }
            renamed(source, &mut node, now);
            directory_changed(old_dir, &mut from, now);
            if let Some(to) = &mut to {
                directory_changed(new_dir, to, now);
            }
            Ok(())
        })?;
        sync_names(old_dir);
        Ok(())
    }
}
