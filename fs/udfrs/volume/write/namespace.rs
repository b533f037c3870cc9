// SPDX-License-Identifier: GPL-2.0

//! Making files, and giving and taking their names.

use super::{
    changes::{Changes, Update},
    edit::{Existing, Vacancy},
    Writer, Xattr,
};
use crate::{
    format::{
        address::BlockAddress,
        attribute,
        entry::{file_type, Entry},
        error::{Error, ErrorKind, Result},
        extent::{Form, LongAd},
        fid::Fid,
        name::{suits_windows, Name},
        note::Step,
        symlink,
        time::Time,
    },
    host::{Box, Vec},
    volume::{
        data::Extents,
        directory::Naming,
        node::{Kind, Node},
        space::Run,
        Volume,
    },
};

pub(super) const COMMIT_FIRST: Error =
    Error::new(ErrorKind::CommitFirst, "the change has to follow a commit");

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

/// Where a name will go.
pub(super) enum Destination {
    Vacant(Vacancy),
    /// The entry that has the name, or had it until after the last commit.
    Taken(Existing),
}

impl Destination {
    pub(super) fn occupy(
        self,
        directory: &mut Node,
        volume: &Volume,
        with: (u8, LongAd),
    ) -> Result<Step> {
        match self {
            Self::Vacant(vacancy) => directory.insert(volume, vacancy, with),
            Self::Taken(entry) => directory.replace(volume, entry, with),
        }
    }
}

impl Node {
    pub(super) fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// What a directory entry with the unique ID `id` says of this file.
    pub(super) fn icb(&self, volume: &Volume, id: u64) -> LongAd {
        let mut icb = LongAd::new(self.address, volume.medium.block_size.get());
        icb.unique_id = (id as u32).into();
        icb
    }

    /// What a parent entry says of this directory.
    pub(super) fn as_parent(&self, volume: &Volume) -> (u8, LongAd) {
        let id = self.entry.fields.end.unique_id.get();
        (Fid::DIRECTORY | Fid::PARENT, self.icb(volume, id))
    }

    pub(super) fn check_room_for_link(&self) -> Result {
        let shown = u32::from(self.link_count(self.names())) + u32::from(self.is_directory());
        match shown < u16::MAX.into() {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::TooManyLinks, "too many links")),
        }
    }

    pub(super) fn gain_link(&mut self) {
        self.set_names(self.names().saturating_add(1));
        self.changes.raised = true;
    }

    /// Lowers the link count, but on the disc only once the link has gone from there.
    pub(super) fn lose_link(&mut self, durable: bool) {
        // A directory keeps the link of its own name, even if its count was wrong.
        self.set_names(
            self.names()
                .saturating_sub(1)
                .max(self.is_directory().into()),
        );
        self.changes.lost_links = self.changes.lost_links.saturating_add(durable.into());
    }

    /// Finds the live entry that gives `name` to `node`.
    pub(super) fn find_link(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
        node: &Node,
    ) -> Result<Existing> {
        node.check_mutable()?;
        let entry = self
            .find(volume, naming, name)?
            .filter(|entry| !entry.removed);
        let entry = entry.filter(|entry| entry.fid.icb.address() == node.address);
        let entry = entry.ok_or(Error::new(ErrorKind::NotFound, "no such name"))?;
        if node.names() == 0 || node.address == volume.root() {
            return Err(Error::corrupt("name of a file that should have none").at(node.address));
        }
        Ok(entry)
    }

    pub(super) fn check_empty(&mut self, volume: &Volume, naming: Naming<'_>) -> Result {
        if !self.is_directory() {
            return Ok(());
        }
        let index = self.best_index(volume, naming)?;
        match index.live {
            0 => index.damage.map_or(Ok(()), Err),
            _ => Err(Error::new(
                ErrorKind::NotEmpty,
                "the directory is not empty",
            )),
        }
    }
}

impl Writer<'_> {
    /// Refuses to change names while an exchange or a directory move waits for its commit.
    pub(super) fn check_no_intent(&self) -> Result {
        self.ledger
            .names
            .intent
            .as_ref()
            .map_or(Ok(()), |_| Err(COMMIT_FIRST))
    }

    /// Checks that `entry` can be made to name another file in the stage that adds names.
    pub(super) fn check_replaceable(&self, entry: &Existing) -> Result {
        if self.volume.has_vat() {
            return Ok(());
        }
        // If the file that the disc has there, or anything in it, lives on under a new name,
        // that name has to get to the disc first.
        let moved = &self.ledger.names.moved;
        let recorded = entry.recorded.filter(|old| {
            moved.get(&old.icb.address()).is_some() || (old.is(Fid::DIRECTORY) && !moved.is_empty())
        });
        match recorded.is_some() || (entry.removed && entry.crosses_block(self.volume)) {
            true => Err(COMMIT_FIRST),
            false => Ok(()),
        }
    }

    /// Turns a new name into the form that is recorded, or refuses it.
    #[inline(never)]
    fn encode_name(&self, naming: Naming<'_>, name: &[u8]) -> Result<Vec<u8>> {
        let recorded = Name::encode_file_name(name, naming.charset)?;
        if self.ledger.policy.windows_names && !suits_windows(&recorded) {
            return Err(Error::new(
                ErrorKind::Invalid,
                "Windows cannot open this name",
            ));
        }
        Ok(Vec::copy_of(&recorded)?)
    }

    /// Prepares to add `name`, which no live entry may have.
    pub(super) fn plan_name(
        &mut self,
        directory: &mut Node,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Destination> {
        if directory.names() == 0 {
            return Err(Error::new(
                ErrorKind::NotFound,
                "the directory has been removed",
            ));
        }
        let recorded = self.encode_name(naming, name)?;
        let found = directory.find(self.volume, naming, name)?;
        self.admit_names(directory)?;
        // A commit cuts an emptied directory short, but only down to its last name.
        let long = directory.entry.size() > self.volume.medium.block_size.get().into()
            && !self.volume.medium.is_write_once();
        if long && directory.changes.dirty && directory.index(self.volume, naming)?.live == 0 {
            return Err(COMMIT_FIRST);
        }
        match found {
            None => self
                .plan_insert(directory, name, recorded)
                .map(Destination::Vacant),
            Some(entry) if !entry.removed => {
                Err(Error::new(ErrorKind::Exists, "the name is taken"))
            }
            // Taking the old entry's place keeps the disc from ever having the name twice.
            Some(entry) => {
                self.check_replaceable(&entry)?;
                directory.plan_change(self.volume, &entry)?;
                Ok(Destination::Taken(entry))
            }
        }
    }

    /// Takes note that `node` is about to get a new name.
    pub(super) fn plan_move(&mut self, node: &Node) -> Result {
        if node.changes.recorded.is_some() {
            self.ledger.names.moved.insert(node.address, ())?;
        }
        Ok(())
    }

    /// Makes a file called `name` in `directory`.
    pub fn create(
        &mut self,
        directory: &mut Node,
        naming: Naming<'_>,
        name: &[u8],
        new: &NewFile<'_>,
    ) -> Result<Box<Node>> {
        self.check_no_intent()?;
        let is_directory = new.kind == Kind::Directory;
        let mut content = Vec::new();
        match new.kind {
            Kind::Directory => {
                directory.check_room_for_link()?;
                content.resize(Fid::SHORTEST, 0)?;
                let (characteristics, icb) = directory.as_parent(self.volume);
                // A commit fills in the location.
                Fid::encode(
                    &mut content,
                    characteristics,
                    icb,
                    &[],
                    0,
                    &self.volume.layout.sealer,
                )?;
            }
            Kind::Symlink => content = symlink::encode(new.target, naming.charset)?,
            _ => (),
        }
        if content.len() > self.volume.medium.block_size.length() {
            return Err(Error::new(
                ErrorKind::NameTooLong,
                "the target is longer than a block",
            ));
        }
        let destination = self.plan_name(directory, naming, name)?;
        self.plan_mapping()?;
        let mut node = self.make(new, content)?;

        let characteristics = if is_directory { Fid::DIRECTORY } else { 0 };
        let id = node.entry.fields.end.unique_id.get();
        let icb = node.icb(self.volume, id);
        self.map_name(id, directory.address, node.address);
        destination.occupy(directory, self.volume, (characteristics, icb))?;
        node.gain_link();
        if is_directory {
            directory.gain_link();
        }
        self.count_name(&node, 1);
        Ok(node)
    }

    /// Makes a regular file that has no name yet.
    pub fn create_unnamed(&mut self, new: &NewFile<'_>) -> Result<Box<Node>> {
        let node = self.make(
            &NewFile {
                kind: Kind::Regular,
                ..*new
            },
            Vec::new(),
        )?;
        self.ledger.holders += 1;
        Ok(node)
    }

    /// Makes a file that holds `content`. A failure changes nothing.
    pub(super) fn make(&mut self, new: &NewFile<'_>, content: Vec<u8>) -> Result<Box<Node>> {
        self.plan_endowment(new.xattrs)?;
        let mut node = self.make_unnumbered(new, content)?;
        self.endow(&mut node, new.xattrs)?;
        let state = &mut self.ledger.state;
        state.use_unique_id(state.next_unique_id());
        Ok(node)
    }

    /// Like [`Writer::make`], but without xattrs, and the next unique ID is not used up.
    pub(super) fn make_unnumbered(
        &mut self,
        new: &NewFile<'_>,
        content: Vec<u8>,
    ) -> Result<Box<Node>> {
        let partition = self.ledger.home();
        self.spend(|budget| budget.fresh)?;
        self.ensure(partition, 1)?;
        let address = self
            .ledger
            .space_of(partition)
            .take_descriptor(self.volume)?;
        let made = self.make_at(address, new, content);
        if made.is_err() {
            let space = self.ledger.space_of(partition);
            space.put_back(Run::block(address));
        }
        made
    }

    #[inline(never)]
    fn make_at(
        &mut self,
        address: BlockAddress,
        new: &NewFile<'_>,
        content: Vec<u8>,
    ) -> Result<Box<Node>> {
        let volume = self.volume;
        let (kind, numbers) = match new.kind {
            Kind::Regular => (file_type::REGULAR, None),
            Kind::Directory => (file_type::DIRECTORY, None),
            Kind::Symlink => (file_type::SYMLINK, None),
            Kind::BlockDevice(major, minor) => (file_type::BLOCK_DEVICE, Some((major, minor))),
            Kind::CharacterDevice(major, minor) => {
                (file_type::CHARACTER_DEVICE, Some((major, minor)))
            }
            Kind::Fifo => (file_type::FIFO, None),
            Kind::Socket => (file_type::SOCKET, None),
        };
        let now = volume.timestamp(new.now);
        let mut entry = Entry::new(volume.has_extended_entries(), kind, Form::Embedded, now);
        entry.fields.end.unique_id = self.ledger.state.next_unique_id().into();
        if let Some(numbers) = numbers {
            entry.attributes =
                attribute::device_space(numbers, address.block, &volume.layout.sealer)?;
        }
        entry.set_size(content.len() as u64);
        entry.content = content;
        let mut node = Box::new(Node {
            address,
            location: address,
            block_size: volume.medium.block_size,
            kind: new.kind,
            entry,
            extents: Some(Extents::default()),
            index: None,
            skipped_damage: false,
            streams: None,
            changes: Changes::default(),
        })?;
        let update = Update {
            mode: Some(new.mode),
            uid: Some(new.uid),
            gid: Some(new.gid),
            ..Update::default()
        };
        node.update(volume, &update);
        node.changes.dirty = true;
        let too_long = node
            .embedded_room(volume)
            .is_some_and(|room| node.entry.content.len() > room);
        if too_long || !self.ledger.policy.embed {
            self.expand(&mut node)?;
        }
        Ok(node)
    }

    pub(super) fn count_name(&mut self, node: &Node, change: i32) {
        self.ledger.state.count(node.is_directory(), change);
        self.ledger.names.count += 1;
    }

    /// Gives `node`, which is no directory, one more name.
    pub fn link(
        &mut self,
        directory: &mut Node,
        naming: Naming<'_>,
        name: &[u8],
        node: &mut Node,
    ) -> Result {
        self.check_no_intent()?;
        node.check_mutable()?;
        node.check_room_for_link()?;
        if node.is_directory() {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "a directory has only one name",
            ));
        }
        let destination = self.plan_name(directory, naming, name)?;
        self.plan_mapping()?;
        self.plan_move(node)?;
        self.admit(node)?;

        let id = self.ledger.state.next_unique_id();
        destination.occupy(directory, self.volume, (0, node.icb(self.volume, id)))?;
        self.ledger.state.use_unique_id(id);
        self.map_name(id, directory.address, node.address);
        self.ledger.holders -= u64::from(node.names() == 0);
        node.gain_link();
        self.count_name(node, 1);
        Ok(())
    }

    /// Takes `name` from `node`, which has to be empty if it is a directory.
    ///
    /// A node without names keeps its blocks until [`Writer::delete`].
    pub fn unlink(
        &mut self,
        directory: &mut Node,
        naming: Naming<'_>,
        name: &[u8],
        node: &mut Node,
    ) -> Result {
        self.check_no_intent()?;
        let entry = directory.find_link(self.volume, naming, name, node)?;
        node.check_empty(self.volume, naming)?;
        self.admit_names(directory)?;
        self.admit(node)?;
        directory.plan_change(self.volume, &entry)?;

        let durable = entry.recorded.is_some();
        self.remap_name(&entry.fid.icb, None);
        directory.remove(self.volume, entry, self.ledger.policy.strict)?;
        self.drop_name(directory, node, durable);
        Ok(())
    }

    /// Takes note that `node` has lost a name in `directory`.
    pub(super) fn drop_name(&mut self, directory: &mut Node, node: &mut Node, durable: bool) {
        if node.is_directory() {
            directory.lose_link(durable);
            node.changes.lost_links = node.changes.lost_links.saturating_add(node.names());
            node.set_names(0);
        } else {
            node.lose_link(durable);
        }
        self.ledger.holders += u64::from(node.names() == 0);
        self.count_name(node, -1);
    }
}
