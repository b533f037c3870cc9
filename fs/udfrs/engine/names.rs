// SPDX-License-Identifier: GPL-2.0

//! Making files, and changing names. The platform has checked what the VFS would, such as that a
//! move makes no loop.

use super::{
    change::{change, Cause, Room},
    node::Shared,
    platform::{File, Platform},
    Outcome,
};
use crate::{
    dir::{Directory, Naming},
    format::error::Result,
    namei::{Directories, Namespace, NewFile, Node},
};

/// The part that a file has in a change to names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The directory of the name, or of the old name.
    Directory,
    /// The directory of the new name, if that is another one.
    NewDirectory,
    /// The file that gets or loses the name.
    File,
    /// The file that had the new name.
    Other,
}

/// Is shown each node once its names have changed, still locked, so that its times join the same
/// commit.
pub type Notify<'a> = &'a dyn Fn(Role, &mut Node);

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    /// The directory.
    pub directory: &'a dyn File,
    /// The name, as programs give it.
    pub name: &'a [u8],
}

/// What has the name that a file is given.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// Nothing.
    Vacant,
    /// A file that loses it.
    Replace(&'a dyn File),
    /// A file that gets the old name instead.
    Exchange(&'a dyn File),
}

/// Makes a file, and returns the node for its inode.
pub fn create(
    at: Name<'_>,
    naming: Naming<'_>,
    new: &NewFile<'_>,
    notify: Notify<'_>,
) -> Outcome<Shared> {
    let (platform, mut room) = (at.directory.platform(), Room::new()?);
    change(platform, Cause::Request, |writer, nodes| {
        let mut parent = nodes.lock(at.directory.handle())?;
        let mut namespace = writer.namespace(&platform.engine().volume);
        let made = nodes.create(&mut room, || {
            namespace.create(parent.directory()?, naming, at.name, new)
        })?;
        notify(Role::Directory, &mut parent);
        Ok(made)
    })
}

/// Makes a regular file without a name.
pub fn create_unnamed(platform: &dyn Platform, new: &NewFile<'_>) -> Outcome<Shared> {
    let mut room = Room::new()?;
    change(platform, Cause::Request, |writer, nodes| {
        nodes.create(&mut room, || {
            writer
                .namespace(&platform.engine().volume)
                .create_unnamed(new)
        })
    })
}

/// Runs `apply`, which gives `file` a name in `directory` or takes one.
fn relink(
    directory: &dyn File,
    file: &dyn File,
    notify: Notify<'_>,
    apply: &dyn Fn(&mut Namespace<'_>, &mut Directory, &mut Node) -> Result,
) -> Outcome {
    let platform = directory.platform();
    change(platform, Cause::Request, |writer, nodes| {
        let mut parent = nodes.lock(directory.handle())?;
        let mut node = nodes.lock(file.handle())?;
        let mut namespace = writer.namespace(&platform.engine().volume);
        apply(&mut namespace, parent.directory()?, &mut node)?;
        notify(Role::Directory, &mut parent);
        notify(Role::File, &mut node);
        Ok(())
    })
}

/// Gives `file` another name.
pub fn link(at: Name<'_>, naming: Naming<'_>, file: &dyn File, notify: Notify<'_>) -> Outcome {
    relink(at.directory, file, notify, &|namespace, directory, node| {
        namespace.link(directory, naming, at.name, node)
    })
}

/// Takes a name from `file`.
pub fn unlink(at: Name<'_>, naming: Naming<'_>, file: &dyn File, notify: Notify<'_>) -> Outcome {
    // Other changes need not wait for these reads. The removal itself meets any error again.
    let volume = &file.platform().engine().volume;
    let _ = file.handle().lock().node.prepare_to_remove(volume, naming);
    relink(at.directory, file, notify, &|namespace, directory, node| {
        namespace.unlink(directory, naming, at.name, node)
    })
}

/// Moves `file` from one name to another.
pub fn rename(
    [from, to]: [Name<'_>; 2],
    naming: Naming<'_>,
    file: &dyn File,
    target: Target<'_>,
    notify: Notify<'_>,
) -> Outcome {
    // A power cut has to leave the old contents under a name or the new, and never an empty file.
    if let Target::Exchange(other) = target {
        other.write_and_wait(0..u64::MAX)?;
    }
    if !matches!(target, Target::Vacant) {
        file.write_and_wait(0..u64::MAX)?;
    }
    let (platform, names) = (file.platform(), [from.name, to.name]);
    let moves = from.directory.handle().address != to.directory.handle().address;
    change(platform, Cause::Request, |writer, nodes| {
        let mut old_parent = nodes.lock(from.directory.handle())?;
        let mut new_parent = moves
            .then(|| nodes.lock(to.directory.handle()))
            .transpose()?;
        let mut node = nodes.lock(file.handle())?;
        let directories = Directories {
            from: old_parent.directory()?,
            to: new_parent.as_deref_mut().map(Node::directory).transpose()?,
        };
        let mut namespace = writer.namespace(&platform.engine().volume);
        match target {
            Target::Vacant => namespace.rename(directories, naming, names, &mut node, None)?,
            Target::Replace(other) => {
                let mut other = nodes.lock(other.handle())?;
                namespace.rename(directories, naming, names, &mut node, Some(&mut other))?;
                notify(Role::Other, &mut other);
            }
            Target::Exchange(other) => {
                let mut other = nodes.lock(other.handle())?;
                namespace.exchange(directories, naming, names, [&mut node, &mut other])?;
                notify(Role::Other, &mut other);
            }
        }
        notify(Role::File, &mut node);
        notify(Role::Directory, &mut old_parent);
        if let Some(new_parent) = &mut new_parent {
            notify(Role::NewDirectory, new_parent);
        }
        Ok(())
    })
}
