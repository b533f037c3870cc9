// SPDX-License-Identifier: GPL-2.0

//! A file of the tree, whole: its inode, its FIDs if it is a directory, and its xattrs.

use crate::{
    commit::Commit,
    dir::{Directory, Naming, Target},
    format::{
        address::{BlockAddress, FileBlock},
        error::{Error, ErrorKind, Result, ResultExt},
        name::Charset,
    },
    host::{Box, Vec},
    inode::Inode,
    txn::Txn,
    volume::{limit, Visit, Volume},
    xattr::{Expect, Initial, Streams, Xattr, Xattrs},
};
use core::ops::{Deref, DerefMut};

enum Body {
    File(Box<Inode>),
    Directory(Directory),
}

impl Body {
    fn inode(&mut self) -> &mut Inode {
        match self {
            Self::File(inode) => inode,
            Self::Directory(directory) => directory,
        }
    }
}

/// A file of any kind. There must be only one for each address.
pub struct Node {
    body: Body,
    xattrs: Xattrs,
}

impl Deref for Node {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        match &self.body {
            Body::File(inode) => inode,
            Body::Directory(directory) => directory,
        }
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Inode {
        self.body.inode()
    }
}

impl Node {
    /// Makes the node of the inode that `make` returns. Nothing can fail after that.
    pub(super) fn new(
        is_directory: bool,
        make: impl FnOnce() -> Result<Box<Inode>>,
    ) -> Result<Self> {
        let body = if is_directory {
            Body::Directory(Directory::new(make)?)
        } else {
            Body::File(make()?)
        };
        let xattrs = Xattrs::default();
        Ok(Self { body, xattrs })
    }

    /// Loads a file that need not have a name.
    pub(crate) fn load_unnamed(volume: &Volume, address: BlockAddress) -> Result<Self> {
        let inode = Inode::load(volume, address)?;
        Self::new(inode.is_directory(), || Ok(inode))
    }

    /// Loads the file that directories know as `address`.
    pub fn load(volume: &Volume, address: BlockAddress) -> Result<Self> {
        let mut node = Self::load_unnamed(volume, address)?;
        if let Body::Directory(directory) = &mut node.body {
            directory.choose_replicas(volume)?;
        }
        node.read_attribute_file(volume)?;
        if node.has_read_only_blocks(volume)? {
            node.set_read_only();
        }
        if node.names() == 0 {
            return Err(Error::new(ErrorKind::Stale, "file without links").at(address));
        }
        Ok(node)
    }

    /// Tells whether it has blocks in the read-only one of two partitions (UDF 2), or is the
    /// Non-Allocatable Space (UDF 3.3.7.2).
    #[inline(never)]
    fn has_read_only_blocks(&mut self, volume: &Volume) -> Result<bool> {
        let mut found = volume.file_set().non_allocatable == Some(self.address());
        if let Some(half) = volume.read_only_half() {
            let walked = self.all_blocks(volume, &mut |run| {
                found |= run.address.partition == half;
                Ok(())
            });
            // Such a block may lie behind the damage.
            found |= walked.or_damage()?.is_err();
        }
        Ok(found)
    }

    /// The inode of a file that is no directory.
    pub(super) fn into_inode(self) -> Result<Box<Inode>> {
        match self.body {
            Body::File(inode) => Ok(inode),
            Body::Directory(directory) => {
                Err(Error::corrupt("not a stream").at(directory.address()))
            }
        }
    }

    pub(crate) fn directory(&mut self) -> Result<&mut Directory> {
        match &mut self.body {
            Body::Directory(directory) => Ok(directory),
            Body::File(inode) => Err(Error::corrupt("not a directory").at(inode.address())),
        }
    }

    pub(super) fn if_directory(&mut self) -> Option<&mut Directory> {
        match &mut self.body {
            Body::Directory(directory) => Some(directory),
            Body::File(_) => None,
        }
    }

    /// Finds what `name` leads to in this directory.
    ///
    /// In a damaged directory, a name that is not found gives the damage as an error.
    pub fn lookup(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<Target>> {
        let found = self.directory()?.lookup(volume, naming, name)?;
        Ok(found.map(|(_, target)| target))
    }

    /// The offset of the FID called `name`, if that can be found without a scan.
    pub fn known_offset(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<u32>> {
        let Some(directory) = self
            .if_directory()
            .filter(|directory| directory.has_index())
        else {
            return Ok(None);
        };
        Ok(directory
            .lookup(volume, naming, name)?
            .map(|(offset, _)| offset))
    }

    /// The address of the directory that holds this one.
    pub fn parent(&mut self, volume: &Volume) -> Result<BlockAddress> {
        let (_, parent) = self.directory()?.parent(volume)?;
        Ok(parent)
    }

    /// Reads what removing it needs, so that other changes do not have to wait for that.
    pub(crate) fn prepare_to_remove(&mut self, volume: &Volume, naming: Naming<'_>) -> Result {
        match &mut self.body {
            Body::Directory(directory) => directory.prepare(volume, naming),
            Body::File(inode) => inode.map(volume, FileBlock(0)).map(drop),
        }
    }

    /// The value of the xattr called `name`, which includes its namespace.
    pub fn xattr(
        &mut self,
        volume: &Volume,
        charset: &dyn Charset,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        self.xattrs.get(volume, self.body.inode(), charset, name)
    }

    /// Shows `visit` the name of each xattr, in two parts. Streams that are too large to be read as
    /// one are among them, so that a program that copies xattrs does not miss them unawares.
    pub fn list_xattrs(
        &mut self,
        volume: &Volume,
        charset: &dyn Charset,
        visit: &mut dyn FnMut([&[u8]; 2]),
    ) -> Result {
        self.xattrs.list(volume, self.body.inode(), charset, visit)
    }

    pub(crate) fn set_xattr(
        &mut self,
        txn: &mut Txn<'_>,
        charset: &dyn Charset,
        xattr: Xattr<'_>,
        expect: Expect,
    ) -> Result {
        self.xattrs
            .set(txn, self.body.inode(), charset, xattr, expect)
    }

    pub(super) fn set_initial_xattrs(&mut self, txn: &mut Txn<'_>, initial: Initial<'_>) -> Result {
        self.xattrs.set_initial(txn, self.body.inode(), initial)
    }

    pub(crate) fn remove_xattr(
        &mut self,
        txn: &mut Txn<'_>,
        charset: &dyn Charset,
        name: &[u8],
    ) -> Result {
        self.xattrs.remove(txn, self.body.inode(), charset, name)
    }

    /// Loads the stream directory as the disc has it, for a tool that reads streams like files.
    pub fn stream_directory(&self, volume: &Volume) -> Result<Option<Self>> {
        let Some(address) = self.entry().fields.stream_directory.target() else {
            return Ok(None);
        };
        Ok(Some(Self {
            body: Body::Directory(Streams::load(volume, address)?.into_directory()),
            xattrs: Xattrs::default(),
        }))
    }

    /// Shows `visit` every block that goes with the file: its attributes and streams too.
    pub(crate) fn all_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        self.xattrs.all_blocks(volume, self.body.inode(), visit)
    }

    /// Tells whether it is a directory from which the next commit removes names.
    pub(crate) fn is_losing_names(&self) -> bool {
        matches!(&self.body, Body::Directory(directory) if directory.is_losing_names())
    }

    /// About how many bytes its extents and its index take in memory.
    pub fn cached_bytes(&self) -> u64 {
        match &self.body {
            Body::File(inode) => inode.cached_bytes(),
            Body::Directory(directory) => directory.cached_bytes() + directory.index_bytes(),
        }
    }

    /// Frees both, unless they know more than the disc.
    pub fn drop_caches(&mut self) {
        if let (true, Some(directory)) = (self.drop_extents(), self.if_directory()) {
            directory.drop_contents();
        }
    }

    /// Frees the file if it has no name. Nothing may use it any more.
    ///
    /// If it runs out of memory, it can be called again. If the file is damaged, its blocks are left
    /// for the next mount to find.
    pub(crate) fn delete(&mut self, txn: &mut Txn<'_>) -> Result {
        if self.names() != 0 || self.is_deleted() {
            return Ok(());
        }
        let (volume, address, mut runs) = (txn.volume, self.address(), Vec::new());
        let listed = self.all_blocks(volume, &mut |run| {
            if runs.len() == limit::FREED_EXTENTS {
                return Err(limit::past::FREED_EXTENTS.at(address));
            }
            Ok(runs.push(run)?)
        });
        match listed {
            Ok(()) => (),
            Err(error) if error.is_transient() => return Err(error),
            Err(damage) => {
                volume.medium.device.warn(&damage);
                if damage.kind == ErrorKind::Corrupt {
                    volume.note_damage();
                }
                txn.allocator.note_leak();
                runs.truncate(0);
            }
        }
        let mut frees = txn.allocator.reserve_frees(runs.len())?;

        for &run in runs.iter() {
            txn.allocator.free(&mut frees, run);
        }
        self.xattrs.forget(txn, self.body.inode());
        if let Some(directory) = self.if_directory() {
            directory.drop_contents();
        }
        self.mark_deleted(txn);
        Ok(())
    }

    /// Adds the changes of the file and its streams to `commit`. After a failure, it can go on.
    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        txn.cover_reservations()?;
        if self.is_dirty() {
            self.xattrs.copy_to(txn, commit)?;
        }
        match &mut self.body {
            Body::File(inode) => inode.copy_to(txn, commit),
            Body::Directory(directory) => directory.copy_to(txn, commit),
        }
    }

    /// Takes note that the commit that had it has been written.
    pub(crate) fn end_commit(&mut self) {
        self.body.inode().end_commit();
        self.xattrs.end_commit();
    }
}
