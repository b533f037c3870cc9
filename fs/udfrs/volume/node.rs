// SPDX-License-Identifier: GPL-2.0

//! A file of any kind: its entry, and what is built from it on demand.

use super::{
    data::Extents, extents::State, index::Index, limit, partition::Partition, streams::Streams,
    write::changes::Changes, Volume,
};
use crate::{
    format::{
        address::{BlockAddress, BlockSize},
        attribute,
        entry::{file_type, Entry, IndirectEntry, NO_OWNER, STRATEGY_CHAINED, STRATEGY_DIRECT},
        error::{Error, ErrorKind, Result, ResultExt},
        extent::{ExtentKind, Form},
        name::Charset,
        symlink,
        tag::{id, Tag},
        time::Time,
        view,
    },
    host::{Box, Vec},
};

/// The file has no name left, and its blocks may have been freed.
pub const DELETED: Error = Error::new(ErrorKind::Stale, "the file has been deleted");

const HIDDEN_ENTRY: Error = Error::new(
    ErrorKind::Io,
    "an unreadable indirect entry may hide a newer version of a file",
);
const NO_NUMBERS: Error = Error::new(ErrorKind::Io, "device node without numbers");

/// The kinds of file that POSIX knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    Regular,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A block device, with its major and minor number.
    BlockDevice(u32, u32),
    /// A character device, with its major and minor number.
    CharacterDevice(u32, u32),
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

/// What `stat` shows of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// The kind of file.
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    /// The owner, if one is recorded.
    pub uid: Option<u32>,
    /// The group, if one is recorded.
    pub gid: Option<u32>,
    /// `st_nlink`: a directory counts its own `.`, and a stream directory does not count.
    pub links: u32,
    /// The length of the data. For a symbolic link, that is not the length of its target.
    pub size: u64,
    /// The blocks of data; 1 if there is data in the entry.
    pub blocks: u64,
    /// The last access.
    pub accessed: Time,
    /// The last change to the data.
    pub modified: Time,
    /// The last change to anything.
    pub changed: Time,
    /// The creation.
    pub created: Time,
    /// Tells this file from earlier ones at its address.
    pub unique_id: u64,
}

/// A file of any kind. There must be only one for each address.
pub struct Node {
    /// The address that directories know the file by.
    pub(super) address: BlockAddress,
    /// Where the prevailing entry is, which differs only under strategy 4096.
    pub(super) location: BlockAddress,
    pub(super) block_size: BlockSize,
    pub(super) kind: Kind,
    pub(super) entry: Entry,
    pub(super) extents: Option<Extents>,
    pub(super) index: Option<Index>,
    pub(super) streams: Option<Streams>,
    pub(super) changes: Changes,
    pub(super) skipped_damage: bool,
}

impl Node {
    /// Loads the file that directories know as `address`.
    pub fn load(volume: &Volume, address: BlockAddress) -> Result<Box<Self>> {
        let mut node = Self::load_system(volume, address)?;
        node.choose_replicas(volume)?;
        node.read_attribute_file(volume)?;
        node.find_fixed_blocks(volume)?;
        match node.entry.fields.base.link_count.get() {
            0 => Err(Error::new(ErrorKind::Stale, "file without links").at(address)),
            _ => Ok(node),
        }
    }

    /// Loads a file that need not have a name.
    #[inline(never)]
    pub(super) fn load_system(volume: &Volume, address: BlockAddress) -> Result<Box<Self>> {
        let (location, entry) = volume.walk_icb(address, &mut |_| Ok(()))?;
        Self::of_entry(volume, address, location, entry)
    }

    /// Apart from the reading, as both take much stack.
    #[inline(never)]
    fn of_entry(
        volume: &Volume,
        address: BlockAddress,
        location: BlockAddress,
        mut entry: Box<Entry>,
    ) -> Result<Box<Self>> {
        let mut node = Box::new(Self {
            address,
            location,
            block_size: volume.medium.block_size,
            kind: kind_of(&entry).at(location)?,
            entry: entry.take(),
            extents: None,
            index: None,
            skipped_damage: false,
            streams: None,
            changes: Changes::default(),
        })?;
        node.mark_recorded();
        node.changes.fixed = volume
            .virtual_partition()
            .is_some_and(|p| p != location.partition);
        Ok(node)
    }

    /// Loads the file that holds the attributes that are not in the entry (UDF 3.3.3.5).
    pub(super) fn attribute_file(&self, volume: &Volume) -> Result<Option<Box<Self>>> {
        let Some(address) = self.entry.fields.attribute_file.target() else {
            return Ok(None);
        };
        let file = Self::load_system(volume, address)?;
        match file.entry.file_type() {
            file_type::ATTRIBUTES => Ok(Some(file)),
            _ => Err(Error::corrupt("not a file of attributes").at(address)),
        }
    }

    /// Takes device numbers and the creation time from that file, if the entry lacks them.
    #[inline(never)]
    fn read_attribute_file(&mut self, volume: &Volume) -> Result {
        let embedded = &self.entry.attributes;
        let is_device = matches!(self.kind, Kind::BlockDevice(..) | Kind::CharacterDevice(..));
        let lacks_numbers = is_device && attribute::device(embedded).is_none();
        let lacks_time = !self.entry.is_extended() && attribute::creation_time(embedded).is_none();
        if !lacks_numbers && !lacks_time {
            return Ok(());
        }
        let limit = (
            limit::ATTRIBUTE_FILE_BYTES,
            limit::past::ATTRIBUTE_FILE_BYTES,
        );
        let read = |mut file: Box<Self>| file.read_all(volume, limit);
        let space =
            (self.attribute_file(volume)).and_then(|file| file.map_or(Ok(Vec::new()), read));
        let space = match space.or_damage()? {
            Err(damage) if lacks_numbers => return Err(damage),
            // A file can do without its creation time.
            space => space.unwrap_or_default(),
        };
        if let Some(&created) = attribute::creation_time(&space).filter(|_| lacks_time) {
            self.entry.fields.created = created;
        }
        match &mut self.kind {
            Kind::BlockDevice(major, minor) | Kind::CharacterDevice(major, minor)
                if lacks_numbers =>
            {
                (*major, *minor) = attribute::device(&space).ok_or(NO_NUMBERS.at(self.location))?;
            }
            _ => (),
        }
        Ok(())
    }

    /// The address that directories know the file by.
    pub fn address(&self) -> BlockAddress {
        self.address
    }

    /// The kind of file.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Tells whether it is of a kind that directories name, and no stream or file of the volume.
    pub fn can_have_a_name(&self) -> bool {
        let of_volume = [
            file_type::ATTRIBUTES,
            file_type::VAT,
            file_type::METADATA,
            file_type::METADATA_MIRROR,
            file_type::METADATA_BITMAP,
        ];
        !self.is_stream() && !of_volume.contains(&self.entry.file_type())
    }

    /// What `stat` shows.
    pub fn attributes(&self) -> Attributes {
        let fields = &self.entry.fields;
        let owner = |id: u32| (id != NO_OWNER).then_some(id);
        Attributes {
            kind: self.kind,
            mode: self.entry.mode(),
            uid: owner(fields.base.uid.get()),
            gid: owner(fields.base.gid.get()),
            links: self.links(),
            size: self.entry.size(),
            blocks: self.blocks(),
            accessed: fields.accessed.time(),
            modified: fields.modified.time(),
            changed: fields.changed.time(),
            created: self.created(),
            unique_id: fields.end.unique_id.get(),
        }
    }

    /// [`Attributes::links`] alone.
    pub fn links(&self) -> u32 {
        u32::from(self.names()) + u32::from(self.kind == Kind::Directory)
    }

    /// [`Attributes::size`] alone.
    pub fn size(&self) -> u64 {
        self.entry.size()
    }

    /// [`Attributes::created`] alone.
    pub fn created(&self) -> Time {
        let attribute = match self.entry.is_extended() {
            true => None,
            false => attribute::creation_time(&self.entry.attributes),
        };
        attribute.unwrap_or(&self.entry.fields.created).time()
    }

    /// [`Attributes::blocks`] alone.
    pub fn blocks(&self) -> u64 {
        let blocks = match (self.entry.form(), &self.extents) {
            (Form::Embedded, _) => (self.entry.size() != 0).into(),
            (_, Some(extents)) => State::ALL
                .iter()
                .map(|&state| extents.map.blocks(state))
                .sum(),
            // The recorded count leaves out preallocated blocks. Those in the entry come free.
            (form, _) => form
                .decode(&self.entry.content, self.location.partition)
                .filter(|allocation| allocation.kind == ExtentKind::Allocated)
                .map(|allocation| self.block_size.blocks(allocation.bytes.into()))
                .fold(self.entry.fields.blocks_recorded.get(), u64::saturating_add),
        };
        blocks.min(u32::MAX.into())
    }

    /// The link count, without the parent entry of a stream directory (UDF 3.3.5.1).
    pub(super) fn names(&self) -> u16 {
        let fields = &self.entry.fields;
        match fields.base.link_count.get() {
            count @ 2.. if fields.stream_directory.target().is_some() => count - 1,
            count => count,
        }
    }

    /// The extended attributes in the entry, as they are recorded.
    pub fn embedded_attributes(&self) -> &[u8] {
        &self.entry.attributes
    }

    /// The target of a symbolic link.
    pub fn link_target(&mut self, volume: &Volume, charset: &dyn Charset) -> Result<Vec<u8>> {
        let limit = (limit::SYMLINK_BYTES, limit::past::SYMLINK_BYTES);
        symlink::decode(&self.read_all(volume, limit)?, charset).at(self.address)
    }
}

fn kind_of(entry: &Entry) -> Result<Kind> {
    let numbers = || {
        // Those in a file of attributes come with `Node::load`.
        let elsewhere = entry.fields.attribute_file.target().map(|_| (0, 0));
        (attribute::device(&entry.attributes).or(elsewhere)).ok_or(NO_NUMBERS)
    };
    Ok(match entry.file_type() {
        file_type::DIRECTORY | file_type::STREAM_DIRECTORY => Kind::Directory,
        file_type::SYMLINK => Kind::Symlink,
        file_type::BLOCK_DEVICE => numbers().map(|n| Kind::BlockDevice(n.0, n.1))?,
        file_type::CHARACTER_DEVICE => numbers().map(|n| Kind::CharacterDevice(n.0, n.1))?,
        file_type::FIFO => Kind::Fifo,
        file_type::SOCKET => Kind::Socket,
        file_type::REGULAR
        | file_type::UNSPECIFIED
        | file_type::ATTRIBUTES
        | file_type::VAT..=file_type::METADATA_BITMAP => Kind::Regular,
        _ => return Err(Error::corrupt("unknown file type")),
    })
}

impl Volume {
    /// Tells whether entries belong in `partition`. One under a metadata partition or a VAT is for
    /// file data, which may look like anything.
    pub fn can_hold_entries(&self, partition: u16) -> bool {
        let lies_on_it =
            |(other, index): (&Partition, u16)| index != partition && other.host == partition;
        partition == self.root().partition || !self.partitions().iter().zip(0..).any(lies_on_it)
    }

    /// Tells whether the entry at `address` can be read without a request.
    pub fn is_cached(&self, address: BlockAddress) -> bool {
        (self.resolve(address)).is_ok_and(|(sector, _)| self.medium.is_cached(sector))
    }

    /// The kind of the file at `address`, as the disc has it.
    pub fn kind_at(&self, address: BlockAddress) -> Result<Kind> {
        self.read_around(address);
        kind_of(&self.walk_icb(address, &mut |_| Ok(()))?.1).at(address)
    }

    /// Finds the prevailing entry of the ICB at `address`, and shows `visit` each of its blocks.
    pub(super) fn walk_icb(
        &self,
        mut address: BlockAddress,
        visit: &mut dyn FnMut(BlockAddress) -> Result,
    ) -> Result<(BlockAddress, Box<Entry>)> {
        let first = address;
        let mut older = None;
        for _ in 0..=limit::INDIRECT_ENTRIES {
            let mut blank = false;
            let entry = self.read_descriptor(address, |block| {
                blank = block.iter().all(|&byte| byte == 0);
                Ok(Box::new(Entry::decode(block, address.block)?)?)
            });
            let entry = match (entry, older) {
                (Ok(entry), _) => entry,
                // An ICB may be linked before anything is recorded in it (UDF 6.6).
                (Err(_), Some(older)) if blank => return visit(address).map(|()| older),
                (Err(error), _) => return Err(error),
            };
            visit(address)?;
            match entry.fields.base.icb.strategy.get() {
                STRATEGY_DIRECT => return Ok((address, entry)),
                STRATEGY_CHAINED => (),
                _ => {
                    let cause = "unknown ICB strategy";
                    return Err(Error::new(ErrorKind::Unsupported, cause).at(address));
                }
            }

            let second = address + 1;
            let mut damaged = false;
            let link = self.read_descriptor(second, |block| {
                damaged |= Tag::is_damaged(block, id::INDIRECT_ENTRY);
                Ok(match Tag::verify(block, second.block.into())? {
                    id::INDIRECT_ENTRY => Some(view::<IndirectEntry>(block, 0)?.next.target()),
                    id::TERMINAL_ENTRY => Some(None),
                    _ => None,
                })
            });
            let link = link.or_damage()?;
            let has_second = entry.fields.base.icb.maximum_entries.get() > 1;
            if link.is_err_and(|error| damaged || (has_second && error.kind == ErrorKind::Io)) {
                self.fall_back(HIDDEN_ENTRY.at(second))?;
            }
            let link = link.ok().flatten();
            // The second block belongs to the ICB even while nothing is recorded in it.
            if link.is_some() || (has_second && self.resolve(second).is_ok()) {
                visit(second)?;
            }
            match link.flatten() {
                Some(next) => (older, address) = (Some((address, entry)), next),
                None => return Ok((address, entry)),
            }
            self.medium.device.pause()?;
        }
        Err(limit::past::INDIRECT_ENTRIES.at(first))
    }
}
