// SPDX-License-Identifier: GPL-2.0

//! The tree: making files, and giving, moving and taking their names.
//!
//! # Invariants
//!
//! - Each operation first plans, which may fail and changes no name. It then applies its plans, which
//!   cannot fail.
//! - On the disc, a link count is never less than the names of its file. So a count rises before the
//!   name appears, and falls after it has gone.
//! - A file without names keeps its blocks until [`Node::delete`].

mod id_mapping;
mod node;
mod rename;
mod system;

use crate::{
    commit::COMMIT_FIRST,
    dir::{first_content, Destination, Directory, Found, Link, Naming, Newcomer},
    format::{
        error::{Error, ErrorKind, Result},
        fid::Fid,
        name::{suits_windows, Name},
        symlink,
        time::Time,
    },
    host::Vec,
    inode::{Inode, Kind, NewInode},
    txn::Txn,
    xattr::{Initial, Xattr},
};
pub(crate) use id_mapping::IdMapping;
pub use node::Node;
pub(crate) use rename::Directories;
pub(crate) use system::{find_non_allocatable_file, non_allocatable_blocks};

/// A file to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// Its kind.
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    /// The owner, unless none is to be recorded.
    pub uid: Option<u32>,
    /// The group, unless none is to be recorded.
    pub gid: Option<u32>,
    /// All its times.
    pub now: Time,
    /// The target, if it is a symbolic link.
    pub target: &'a [u8],
    /// The xattrs that it has from the start. Their names are ASCII.
    pub xattrs: &'a [Xattr<'a>],
}

/// What a change to names is made with.
pub(crate) struct Namespace<'a> {
    pub(crate) txn: Txn<'a>,
    pub(crate) id_mapping: &'a mut IdMapping,
}

impl Namespace<'_> {
    /// Turns a new name into the form that is recorded, or refuses it.
    #[inline(never)]
    fn encode_name(&self, naming: Naming<'_>, name: &[u8]) -> Result<Vec<u8>> {
        let recorded = Name::encode_file_name(name, naming.charset)?;
        if self.txn.policy.windows_names && !suits_windows(&recorded) {
            return Err(Error::new(
                ErrorKind::Invalid,
                "Windows cannot open this name",
            ));
        }
        Ok(Vec::copy_of(&recorded)?)
    }

    /// Plans to add `name`, which no file may have.
    fn plan_name(
        &mut self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        newcomer: Newcomer,
    ) -> Result<Destination> {
        if directory.names() == 0 {
            return Err(Error::new(
                ErrorKind::NotFound,
                "the directory has been removed",
            ));
        }
        let (volume, recorded) = (self.txn.volume, self.encode_name(naming, name)?);
        let found = directory.find(volume, naming, name)?;
        directory.admit_change(&mut self.txn)?;
        // A commit shortens a directory only down to its last name. So a long one that has just
        // been emptied is committed before it gets a new name, which might land at its end.
        let is_long = directory.size() > volume.medium.block_size.get().into();
        if is_long
            && !self.txn.rules().commits_use_up_room
            && directory.is_dirty()
            && directory.count(volume, naming)? == 0
        {
            return Err(COMMIT_FIRST);
        }
        if found.as_ref().is_some_and(|found| !found.removed) {
            return Err(Error::new(ErrorKind::Exists, "the name is taken"));
        }
        directory.plan_name(&mut self.txn, found, name, recorded, newcomer)
    }

    /// Finds the FID in `directory` that gives `name` to `file`.
    fn find_name(
        &self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        file: &Inode,
    ) -> Result<Found> {
        file.check_mutable()?;
        let found = (directory.find(self.txn.volume, naming, name)?)
            .filter(|found| !found.removed && found.fid.icb.address() == file.address())
            .ok_or(Error::new(ErrorKind::NotFound, "no such name"))?;
        if file.names() == 0 || file.address() == self.txn.volume.root() {
            return Err(Error::corrupt("name of a file that should have none").at(file.address()));
        }
        Ok(found)
    }

    /// Takes note that `file` is about to get a new name.
    fn plan_move(&mut self, file: &Inode) -> Result {
        if file.recorded().is_some() {
            self.txn.names.note_move(file.address())?;
        }
        Ok(())
    }

    fn check_empty(&self, node: &mut Node, naming: Naming<'_>) -> Result {
        match node.if_directory() {
            Some(directory) => directory.check_empty(self.txn.volume, naming),
            None => Ok(()),
        }
    }

    fn count_name(&mut self, file: &mut Inode, change: i32) {
        file.update_orphan(&mut self.txn);
        self.txn.counts.count(file.is_directory(), change);
        self.txn.names.add(1);
    }

    /// Makes a file that holds `content`. A failure changes nothing.
    fn create_node(&mut self, new: &NewFile<'_>, content: Vec<u8>) -> Result<Node> {
        let txn = &mut self.txn;
        let xattrs = Initial::plan(txn, new.xattrs)?;
        let inode = NewInode {
            kind: new.kind,
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            now: new.now,
            unique_id: txn.counts.next_unique_id(),
        };
        let mut node = Node::new(new.kind == Kind::Directory, || {
            Inode::create(txn, &inode, content)
        })?;
        node.set_initial_xattrs(txn, xattrs)?;
        txn.counts.take_unique_id();
        Ok(node)
    }

    /// Makes a file called `name` in `directory`.
    pub(crate) fn create(
        &mut self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        new: &NewFile<'_>,
    ) -> Result<Node> {
        self.txn.names.check_no_intent()?;
        let volume = self.txn.volume;
        let content = match new.kind {
            Kind::Directory => {
                directory.check_room_for_link()?;
                first_content(volume, directory)?
            }
            Kind::Symlink => symlink::encode(new.target, naming.charset)?,
            _ => Vec::new(),
        };
        if content.len() > volume.medium.block_size.length() {
            return Err(Error::new(
                ErrorKind::NameTooLong,
                "the target is longer than a block",
            ));
        }
        let newcomer = match new.kind {
            Kind::Directory => Newcomer::Urgent,
            _ => Newcomer::CanWait,
        };
        let destination = self.plan_name(directory, naming, name, newcomer)?;
        self.id_mapping.plan_name(&mut self.txn)?;
        let mut node = self.create_node(new, content)?;

        let link = Link {
            characteristics: if node.is_directory() {
                Fid::DIRECTORY
            } else {
                0
            },
            icb: node.icb(node.unique_id()),
        };
        (self.id_mapping).add(
            &mut self.txn,
            node.unique_id(),
            directory.address(),
            node.address(),
        );
        directory.add(volume, destination, link);
        node.gain_link();
        if node.is_directory() {
            directory.gain_link();
        }
        self.count_name(&mut node, 1);
        Ok(node)
    }

    /// Makes a regular file that has no name yet.
    pub(crate) fn create_unnamed(&mut self, new: &NewFile<'_>) -> Result<Node> {
        let kind = Kind::Regular;
        let mut node = self.create_node(&NewFile { kind, ..*new }, Vec::new())?;
        node.update_orphan(&mut self.txn);
        Ok(node)
    }

    /// Gives `file`, which is no directory, one more name.
    pub(crate) fn link(
        &mut self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        file: &mut Inode,
    ) -> Result {
        self.txn.names.check_no_intent()?;
        file.check_mutable()?;
        file.check_room_for_link()?;
        if file.is_directory() {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "a directory has only one name",
            ));
        }
        let destination = self.plan_name(directory, naming, name, Newcomer::of(file))?;
        self.id_mapping.plan_name(&mut self.txn)?;
        self.plan_move(file)?;
        file.admit(&mut self.txn)?;

        let id = self.txn.counts.take_unique_id();
        let link = Link {
            characteristics: 0,
            icb: file.icb(id),
        };
        directory.add(self.txn.volume, destination, link);
        (self.id_mapping).add(&mut self.txn, id, directory.address(), file.address());
        file.gain_link();
        self.count_name(file, 1);
        Ok(())
    }

    /// Takes `name` from `node`, which has to be empty if it is a directory.
    pub(crate) fn unlink(
        &mut self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        node: &mut Node,
    ) -> Result {
        self.txn.names.check_no_intent()?;
        let found = self.find_name(directory, naming, name, node)?;
        self.check_empty(node, naming)?;
        self.remove_name(directory, found, node)
    }

    #[inline(never)]
    fn remove_name(&mut self, directory: &mut Directory, found: Found, node: &mut Node) -> Result {
        directory.admit_change(&mut self.txn)?;
        node.admit(&mut self.txn)?;
        let fid = directory.plan_change(self.txn.volume, found)?;

        let on_disc = fid.is_on_disc();
        self.id_mapping.remove(&fid.fid.icb);
        directory.remove(&self.txn, fid);
        self.drop_name(directory, node, on_disc);
        Ok(())
    }

    /// Takes note that `file` has lost a name in `directory`, which the disc may have too.
    fn drop_name(&mut self, directory: &mut Inode, file: &mut Inode, on_disc: bool) {
        if file.is_directory() {
            directory.lose_link(on_disc);
            file.count_stale_links(file.names());
            file.set_names(0);
        } else {
            file.lose_link(on_disc);
        }
        self.count_name(file, -1);
    }
}
