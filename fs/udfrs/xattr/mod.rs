// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, which are the named streams of a file (UDF 3.3.5).
//!
//! # Invariants
//!
//! - A value is never overwritten. It gets a stream of its own, which a commit writes before the one
//!   block that gives it the name.
//! - The stream directory comes with the first stream and goes with the last, each time through one
//!   write of the owner's entry.
//! - Streams are locked and committed with their owner, which is dirty whenever one of them is.

mod write;

use crate::{
    dir::{Cursor, Directory, Naming},
    format::{
        address::{BlockAddress, FileBlock},
        entry::file_type,
        error::{Error, ErrorKind, Result},
        fid::Fid,
        name::Charset,
        xattr::{xattr_in, StreamName, NAME_MAX, VALUE_MAX},
    },
    host::{Box, Map, Vec},
    inode::Inode,
    volume::{extents::ExtentState, Replica, Visit, Volume},
};
pub(crate) use write::Initial;
pub use write::{Expect, Xattr};

const TOO_BIG: Error = Error::new(ErrorKind::TooBig, "the stream is too large for an xattr");

/// How the names of streams are shown. The options that apply to files have no say.
pub(crate) fn naming(charset: &dyn Charset) -> Naming<'_> {
    Naming {
        charset,
        unhide: true,
        undelete: false,
    }
}

/// A stream that the disc does not have yet.
struct NewStream {
    inode: Box<Inode>,
    value: Vec<u8>,
}

/// A stream directory, and its streams that are not on the disc.
pub(crate) struct Streams {
    directory: Directory,
    new: Map<BlockAddress, NewStream>,
}

impl Streams {
    fn new(directory: Directory) -> Self {
        let new = Map::new();
        Self { directory, new }
    }

    /// Loads the stream directory at `address`.
    pub(crate) fn load(volume: &Volume, address: BlockAddress) -> Result<Self> {
        let mut directory = Directory::load(volume, address)?;
        directory.choose_replicas(volume)?;
        if directory.entry().file_type() != file_type::STREAM_DIRECTORY {
            return Err(Error::corrupt("not a stream directory").at(address));
        }
        Ok(Self::new(directory))
    }

    pub(crate) fn into_directory(self) -> Directory {
        self.directory
    }

    /// Shows `visit` the stream at `address`.
    fn with_stream<T>(
        &mut self,
        volume: &Volume,
        address: BlockAddress,
        visit: impl FnOnce(&mut Inode) -> Result<T>,
    ) -> Result<T> {
        if let Some(new) = self.new.get_mut(&address) {
            return visit(&mut new.inode);
        }
        let mut stream = Inode::load(volume, address)?;
        match stream.entry().file_type() {
            file_type::REGULAR | file_type::UNSPECIFIED | file_type::REAL_TIME => {
                visit(&mut stream)
            }
            _ => Err(Error::corrupt("not a stream").at(address)),
        }
    }

    /// Shows `visit` the blocks of the directory and of each stream.
    pub(crate) fn blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        self.directory.own_blocks(volume, visit)?;
        let (mut cursor, mut seen) = (Cursor::new(0), Map::new());
        while let Some(slot) = cursor.next_slot(&mut self.directory, volume)? {
            let stream = slot.fid.icb.address();
            if !slot.fid.is(Fid::PARENT | Fid::DELETED) && seen.get(&stream).is_none() {
                seen.insert(stream, ())?;
                self.with_stream(volume, stream, |stream| stream.own_blocks(volume, visit))?;
            }
        }
        cursor.check_complete()
    }

    fn list(
        &mut self,
        volume: &Volume,
        charset: &dyn Charset,
        visit: &mut dyn FnMut([&[u8]; 2]),
    ) -> Result {
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(&mut self.directory, volume)? {
            if !slot.fid.is(Fid::DELETED | Fid::PARENT) {
                slot.with_name(charset, |stream| {
                    xattr_in(stream, slot.fid.is(Fid::METADATA)).map(&mut *visit)
                });
            }
        }
        cursor.check_complete()
    }

    /// Fails if `name`, which no stream has, is listed for one whose name is too long.
    #[inline(never)]
    fn refuse_cut_name(&mut self, volume: &Volume, charset: &dyn Charset, name: &[u8]) -> Result {
        let mut is_listed = false;
        if name.len() == NAME_MAX {
            self.list(volume, charset, &mut |[space, rest]| {
                is_listed |= name.strip_prefix(space) == Some(rest);
            })?;
        }
        if is_listed {
            return Err(TOO_BIG);
        }
        Ok(())
    }
}

/// The xattrs of one file. Each call is given the inode of that, its `owner`.
#[derive(Default)]
pub(crate) struct Xattrs(Option<Streams>);

impl Xattrs {
    /// The streams, if there are any. Their directory is loaded on first use.
    fn streams(&mut self, volume: &Volume, owner: &Inode) -> Result<Option<&mut Streams>> {
        if let (None, Some(address)) = (&self.0, owner.entry().fields.stream_directory.target()) {
            self.0 = Some(Streams::load(volume, address)?);
        }
        Ok(self.0.as_mut())
    }

    /// Shows `visit` every block that goes with the file: those of `owner`, of its file of
    /// attributes, and of its streams.
    pub(crate) fn all_blocks(
        &mut self,
        volume: &Volume,
        owner: &mut Inode,
        visit: Visit<'_>,
    ) -> Result {
        owner.own_blocks(volume, visit)?;
        if let Some(mut attributes) = owner.attribute_file(volume)? {
            attributes.own_blocks(volume, visit)?;
        }
        match self.streams(volume, owner)? {
            Some(streams) => streams.blocks(volume, visit),
            None => Ok(()),
        }
    }

    /// The value of the xattr called `name`, which includes its namespace.
    pub(crate) fn get(
        &mut self,
        volume: &Volume,
        owner: &Inode,
        charset: &dyn Charset,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let Some(streams) = self.streams(volume, owner)? else {
            return Ok(None);
        };
        let Some(stream) = StreamName::of(name)? else {
            return Ok(None);
        };
        let found = (streams.directory).lookup(volume, naming(charset), &stream.name)?;
        let Some((_, target)) = found.filter(|(_, target)| target.is_metadata == stream.metadata)
        else {
            return streams
                .refuse_cut_name(volume, charset, name)
                .map(|()| None);
        };
        match streams.new.get(&target.address) {
            Some(new) => Ok(Some(Vec::copy_of(&new.value)?)),
            None => streams.with_stream(volume, target.address, |stream| {
                read_value(volume, stream).map(Some)
            }),
        }
    }

    /// Shows `visit` the name of each xattr, in two parts.
    pub(crate) fn list(
        &mut self,
        volume: &Volume,
        owner: &Inode,
        charset: &dyn Charset,
        visit: &mut dyn FnMut([&[u8]; 2]),
    ) -> Result {
        match self.streams(volume, owner)? {
            Some(streams) => streams.list(volume, charset, visit),
            None => Ok(()),
        }
    }
}

/// Reads all of a stream that the disc has. Another system may have left holes in it.
fn read_value(volume: &Volume, stream: &mut Inode) -> Result<Vec<u8>> {
    if let Some(data) = stream.embedded() {
        return Ok(Vec::copy_of(data)?);
    }
    let (size, block_size) = (stream.size(), volume.medium.block_size.length());
    if size > VALUE_MAX {
        return Err(TOO_BIG);
    }
    let mut value = Vec::filled((size as usize).next_multiple_of(block_size), 0)?;
    for (block, index) in value.chunks_mut(block_size).zip(0..) {
        let extent = stream.extent_at(volume, FileBlock(index))?;
        if let Some(extent) = extent.filter(|extent| extent.state == ExtentState::Written) {
            volume.read_ahead(extent.run());
            volume.read_replica(extent.address, Replica::Main, block)?;
        }
    }
    value.truncate(size as usize);
    Ok(value)
}
