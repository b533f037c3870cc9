// SPDX-License-Identifier: GPL-2.0

//! An inode: the file entry (FE or EFE) of a file, its extents, and how they differ from the disc.
//!
//! Regular files, directories, streams and the volume's own files all have one. What the data means
//! is for `dir`, `xattr` and `metadata` to say.
//!
//! # Invariants
//!
//! - There is only one [`Inode`] for each address, and whoever uses it holds its lock.
//! - Every change to the entry or the extents makes the inode dirty, until a commit has copied it.
//! - A dirty inode has reserved all the blocks that its data and its next commit can take.
//! - No commit describes a block before its data has reached the device.

mod blocks;
mod copy;
mod create;
mod data;
mod dirty;
mod extents;
mod in_core;
mod patch;
mod preallocation;
mod reservation;
mod resize;
mod update;

pub use crate::volume::icb::Kind;
use crate::{
    format::{
        address::{BlockAddress, BlockSize},
        attribute,
        entry::{file_type, flag, Entry, NO_OWNER},
        error::{Error, ErrorKind, Result, ResultExt},
        extent::{ExtentKind, Form, LongAd},
        name::Charset,
        symlink,
        time::Time,
    },
    host::{Box, Vec},
    recording::can_rewrite_entry,
    volume::{
        extents::ExtentState,
        icb::{kind_of, NO_NUMBERS},
        limit, Extents, Volume,
    },
};
pub(crate) use copy::{copy_with, NewChain, Version};
pub(crate) use create::NewInode;
use dirty::DirtyState;
pub use extents::{Location, Mapping};
pub(crate) use in_core::InCoreFile;
use reservation::Reservation;
pub use resize::LARGEST_FILE;
pub use update::Update;

/// The file has no name left, and its blocks may have been freed.
pub const DELETED: Error = Error::new(ErrorKind::Stale, "the file has been deleted");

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

/// A file's entry, and the extents that are read from it on demand.
pub struct Inode {
    /// The address that directories know the file by.
    address: BlockAddress,
    /// Where the prevailing entry is, which differs only under strategy 4096.
    location: BlockAddress,
    block_size: BlockSize,
    kind: Kind,
    entry: Entry,
    /// They lie apart, since most cached files are never opened.
    extents: Option<Box<Extents>>,
    /// Whether it has blocks that must be neither written nor freed.
    read_only: bool,
    skipped_damage: bool,
    dirty: DirtyState,
    reservation: Reservation,
}

impl Inode {
    /// Loads the entry at `address`, which need not have a name.
    #[inline(never)]
    pub(crate) fn load(volume: &Volume, address: BlockAddress) -> Result<Box<Self>> {
        let (location, entry) = volume.walk_icb(address, &mut |_| Ok(()))?;
        let mut inode = Self::of_entry(volume, address, location, entry)?;
        inode.mark_recorded();
        inode.read_only = !can_rewrite_entry(volume, location);
        Ok(inode)
    }

    /// It is kept apart from the reading, as both take much stack.
    #[inline(never)]
    fn of_entry(
        volume: &Volume,
        address: BlockAddress,
        location: BlockAddress,
        mut entry: Box<Entry>,
    ) -> Result<Box<Self>> {
        Ok(Box::charged(Self {
            address,
            location,
            block_size: volume.medium.block_size,
            kind: kind_of(&entry).at(location)?,
            entry: entry.take(),
            extents: None,
            read_only: false,
            skipped_damage: false,
            dirty: DirtyState::default(),
            reservation: Reservation::default(),
        })?)
    }

    /// Loads the file that holds the attributes that are not in the entry (UDF 3.3.3.5).
    pub(crate) fn attribute_file(&self, volume: &Volume) -> Result<Option<Box<Self>>> {
        let Some(address) = self.entry.fields.attribute_file.target() else {
            return Ok(None);
        };
        let file = Self::load(volume, address)?;
        match file.entry.file_type() {
            file_type::ATTRIBUTES => Ok(Some(file)),
            _ => Err(Error::corrupt("not a file of attributes").at(address)),
        }
    }

    /// Takes device numbers and the creation time from that file, if the entry lacks them.
    #[inline(never)]
    pub(crate) fn read_attribute_file(&mut self, volume: &Volume) -> Result {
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
        let attribute = if self.entry.is_extended() {
            None
        } else {
            attribute::creation_time(&self.entry.attributes)
        };
        attribute.unwrap_or(&self.entry.fields.created).time()
    }

    /// [`Attributes::blocks`] alone.
    pub fn blocks(&self) -> u64 {
        let blocks = match (self.entry.form(), &self.extents) {
            (Form::Embedded, _) => (self.entry.size() != 0).into(),
            (_, Some(extents)) => ExtentState::ALL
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
    pub(crate) fn names(&self) -> u16 {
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

    /// Tells whether the file has a stream directory, without which it has no xattrs.
    pub fn has_streams(&self) -> bool {
        self.entry.fields.stream_directory.target().is_some()
    }

    /// Tells whether this is a stream, and so no file of the tree.
    pub fn is_stream(&self) -> bool {
        self.entry.file_type() == file_type::STREAM_DIRECTORY
            || (self.entry.fields.base.icb.flags.get() & flag::STREAM != 0 && !self.has_streams())
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Where the prevailing entry is.
    pub(crate) fn location(&self) -> BlockAddress {
        self.location
    }

    pub(crate) fn entry(&self) -> &Entry {
        &self.entry
    }

    pub(crate) fn unique_id(&self) -> u64 {
        self.entry.fields.end.unique_id.get()
    }

    /// The ICB field of a FID that names this file, and has the unique ID `id`.
    pub(crate) fn icb(&self, id: u64) -> LongAd {
        LongAd::icb(self.address, id, self.block_size)
    }

    /// Tells whether a read has gone past damage to this file, and only logged it.
    pub fn has_skipped_damage(&self) -> bool {
        self.skipped_damage
    }

    pub(crate) fn note_skipped_damage(&mut self) {
        self.skipped_damage = true;
    }

    /// Makes the file immutable, since it has blocks that must be neither written nor freed.
    pub(crate) fn set_read_only(&mut self) {
        self.read_only = true;
    }

    /// Tells whether the file must be neither changed nor deleted.
    ///
    /// Real-time files need drive commands for that (UDF 2.3.5.2.1), and the other special
    /// types belong to the volume.
    pub fn is_immutable(&self) -> bool {
        let kind = self.entry.file_type();
        self.read_only || kind >= file_type::VAT || kind == file_type::ATTRIBUTES
    }

    pub(crate) fn check_mutable(&self) -> Result {
        if self.is_deleted() {
            return Err(DELETED);
        }
        if self.is_immutable() {
            let cause = "the file's type or place forbids changes";
            return Err(Error::new(ErrorKind::NotPermitted, cause));
        }
        Ok(())
    }
}
