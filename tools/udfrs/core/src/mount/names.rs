// SPDX-License-Identifier: GPL-2.0

//! Names and attributes. The caller checks what the VFS would, such as that a move makes no loop.

use super::File;
use crate::{
    engine::{
        attributes::{self, XattrChange},
        names::{self, Name, Target},
    },
    format::error::Result,
    inode::Update,
    namei::NewFile,
    xattr::Expect,
};

impl File {
    fn name<'a>(&'a self, name: &'a [u8]) -> Name<'a> {
        Name {
            directory: self,
            name,
        }
    }

    /// Opens the file of this `name` in a directory.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<File>> {
        // Or the file could be freed before it is opened.
        let _locked = self.inode.lock.lock();
        let found = self.with_node(|volume, node| node.lookup(volume, self.mount.naming, name))?;
        (found.map(|target| self.mount.open(target.address))).transpose()
    }

    /// Makes a file in a directory.
    pub fn create(&self, name: &[u8], new: &NewFile<'_>) -> Result<File> {
        // Or a lookup could open the file before it has its inode.
        let _locked = self.inode.lock.lock();
        let made = names::create(self.name(name), self.mount.naming, new, &|_, _| ())?;
        self.mount.adopt(made)
    }

    /// Gives `file` another name, in a directory.
    pub fn link(&self, name: &[u8], file: &File) -> Result {
        Ok(names::link(
            self.name(name),
            self.mount.naming,
            file,
            &|_, _| (),
        )?)
    }

    /// Takes the `name` that `file` has in a directory.
    pub fn unlink(&self, name: &[u8], file: &File) -> Result {
        let _locked = self.inode.lock.lock();
        Ok(names::unlink(
            self.name(name),
            self.mount.naming,
            file,
            &|_, _| (),
        )?)
    }

    /// Moves this file from a name in one directory to a name in the same or another.
    pub fn rename(
        &self,
        (from, old): (&File, &[u8]),
        (to, new): (&File, &[u8]),
        target: Target<'_>,
    ) -> Result {
        let _locked = to.inode.lock.lock();
        let both = [from.name(old), to.name(new)];
        Ok(names::rename(
            both,
            self.mount.naming,
            self,
            target,
            &|_, _| (),
        )?)
    }

    /// Changes the owner, mode or times.
    pub fn update(&self, update: &Update) -> Result {
        Ok(attributes::update(self, &|| *update)?)
    }

    /// Sets an xattr, or removes it if there is no `value`.
    pub fn set_xattr(&self, name: &[u8], value: Option<&[u8]>) -> Result {
        let (_locked, charset) = (self.inode.lock.lock(), self.mount.naming.charset);
        let change = value.map_or(XattrChange::Remove, |value| {
            XattrChange::Set(value, Expect::Anything)
        });
        Ok(attributes::change_xattr(
            self,
            charset,
            name,
            change,
            &Update::default,
        )?)
    }
}
