// SPDX-License-Identifier: GPL-2.0

//! Names and attributes. The caller checks what the VFS would, such as that a move makes no loop.

use super::File;
use crate::{
    engine::{
        attributes::{self, XattrChange},
        names::{self, Name, Role, Target},
    },
    format::{
        error::{ErrorKind, Result},
        name::{self, NAME_MAX},
    },
    inode::Update,
    namei::{NewFile, Node},
    xattr::Expect,
};

impl File {
    fn name<'a>(&'a self, name: &'a [u8]) -> Name<'a> {
        Name {
            directory: self,
            name,
        }
    }

    /// The times that a change gives a file, if the mount keeps them.
    fn stamp(&self, is_modified: bool) -> Update {
        let device = &self.mount.volume().medium.device;
        let now = self.mount.keeps_times.get().then(|| device.now());
        Update {
            modified: now.filter(|_| is_modified),
            changed: now,
            ..Update::default()
        }
    }

    fn stamp_names(&self, role: Role, node: &mut Node) {
        let is_directory = matches!(role, Role::Directory | Role::NewDirectory);
        node.update(self.mount.volume(), &self.stamp(is_directory));
    }

    pub(super) fn stamp_data(&self) {
        if self.mount.keeps_times.get() {
            attributes::record_times(self, &|| self.stamp(true));
        }
    }

    /// Opens the file of this `name` in a directory.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<File>> {
        let naming = self.mount.naming;
        // Or the file could be freed before it is opened.
        let _locked = self.inode.lock.lock();
        let Some(target) = self.read_node(|volume, node| node.lookup(volume, naming, name))? else {
            // No byte of a name takes more than two on the disc.
            return match (name.len() > NAME_MAX / 2)
                .then(|| name::Name::encode(name, naming.charset))
            {
                Some(Err(error)) if error.kind == ErrorKind::NameTooLong => Err(error),
                _ => Ok(None),
            };
        };
        let is_deleted = target.is_deleted || self.is_deleted();
        let file = self.mount.open_as(target.address, is_deleted);
        // A name that is in use has to lead to a file that has links.
        if !is_deleted && matches!(&file, Err(error) if error.kind == ErrorKind::Stale) {
            self.mount.volume().note_damage();
        }
        self.mount.check(is_deleted, file.map(Some))
    }

    /// Makes a file in a directory.
    pub fn create(&self, name: &[u8], new: &NewFile<'_>) -> Result<File> {
        self.check_changeable()?;
        // Or a lookup could open the file before it has its inode.
        let _locked = self.inode.lock.lock();
        let stamp = |role, node: &mut Node| self.stamp_names(role, node);
        let made = names::create(self.name(name), self.mount.naming, new, &stamp)?;
        self.mount.adopt(made)
    }

    /// Gives `file` another name, in a directory.
    pub fn link(&self, name: &[u8], file: &File) -> Result {
        self.check_changeable().and(file.check_changeable())?;
        let stamp = |role, node: &mut Node| self.stamp_names(role, node);
        Ok(names::link(
            self.name(name),
            self.mount.naming,
            file,
            &stamp,
        )?)
    }

    /// Takes the `name` that `file` has in a directory.
    pub fn unlink(&self, name: &[u8], file: &File) -> Result {
        file.check_changeable()?;
        let _locked = self.inode.lock.lock();
        let stamp = |role, node: &mut Node| self.stamp_names(role, node);
        Ok(names::unlink(
            self.name(name),
            self.mount.naming,
            file,
            &stamp,
        )?)
    }

    /// Moves this file from a name in one directory to a name in the same or another.
    pub fn rename(
        &self,
        (from, old): (&File, &[u8]),
        (to, new): (&File, &[u8]),
        target: Target<'_>,
    ) -> Result {
        self.check_changeable().and(to.check_changeable())?;
        let _locked = to.inode.lock.lock();
        let both = [from.name(old), to.name(new)];
        let stamp = |role, node: &mut Node| self.stamp_names(role, node);
        Ok(names::rename(
            both,
            self.mount.naming,
            self,
            target,
            &stamp,
        )?)
    }

    /// Changes the owner, mode or times.
    pub fn update(&self, update: &Update) -> Result {
        self.check_changeable()?;
        Ok(attributes::update(self, &|| *update)?)
    }

    /// Sets an xattr, or removes it if there is no `value`.
    pub fn set_xattr(&self, name: &[u8], value: Option<&[u8]>) -> Result {
        let change = value.map_or(XattrChange::Remove, |value| {
            XattrChange::Set(value, Expect::Anything)
        });
        self.change_xattr(name, change, None)
    }

    /// Changes an xattr, and with it the permissions if there is a `mode`.
    pub fn change_xattr(&self, name: &[u8], change: XattrChange<'_>, mode: Option<u16>) -> Result {
        self.check_changeable()?;
        let (_locked, charset) = (self.inode.lock.lock(), self.mount.naming.charset);
        let update = || Update {
            mode,
            ..self.stamp(false)
        };
        Ok(attributes::change_xattr(
            self, charset, name, change, &update,
        )?)
    }
}
