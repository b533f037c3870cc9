// SPDX-License-Identifier: GPL-2.0

//! Reading the named streams of a file (UDF 3.3.5), as the host's extended attributes.

use super::{
    directory::{Cursor, Naming},
    extents::State,
    node::Node,
    partition::Replica,
    Volume,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        entry::{file_type, flag},
        error::{Error, ErrorKind, Result},
        fid::Fid,
        name::{Charset, Utf8},
        xattr::{xattr_in, StreamName, NAME_MAX, VALUE_MAX},
    },
    host::{Box, Map, Vec},
};

pub(super) const TOO_BIG: Error =
    Error::new(ErrorKind::TooBig, "the stream is too large for an xattr");

/// A stream that the disc does not have yet. It never changes: a new value is a new stream.
pub(super) struct FreshStream {
    pub(super) node: Box<Node>,
    pub(super) value: Vec<u8>,
}

/// The streams of one file. They are recorded and settled with it.
pub(super) struct Streams {
    pub(super) directory: Box<Node>,
    pub(super) fresh: Map<BlockAddress, FreshStream>,
}

/// How the names of streams are shown. The options that apply to files have no say.
pub(super) fn naming(charset: &dyn Charset) -> Naming<'_> {
    Naming {
        charset,
        unhide: true,
        undelete: false,
    }
}

impl Streams {
    pub(super) fn new(directory: Box<Node>) -> Self {
        let fresh = Map::new();
        Self { directory, fresh }
    }

    /// Loads the stream directory at `address`.
    pub(super) fn load(volume: &Volume, address: BlockAddress) -> Result<Self> {
        let mut directory = Node::load_system(volume, address)?;
        directory.choose_replicas(volume)?;
        match directory.entry.file_type() {
            file_type::STREAM_DIRECTORY => Ok(Self::new(directory)),
            _ => Err(Error::corrupt("not a stream directory").at(address)),
        }
    }

    /// Shows `visit` the stream at `address`.
    pub(super) fn with_stream<T>(
        &mut self,
        volume: &Volume,
        address: BlockAddress,
        visit: impl FnOnce(&mut Node) -> Result<T>,
    ) -> Result<T> {
        if let Some(fresh) = self.fresh.get_mut(&address) {
            return visit(&mut fresh.node);
        }
        let mut stream = Node::load_system(volume, address)?;
        match stream.entry.file_type() {
            file_type::REGULAR | file_type::UNSPECIFIED | file_type::REAL_TIME => {
                visit(&mut stream)
            }
            _ => Err(Error::corrupt("not a stream").at(address)),
        }
    }
}

impl Volume {
    /// Tells whether files can have streams, as they can from UDF 2.00 on.
    pub fn has_streams(&self) -> bool {
        self.has_extended_entries()
    }

    /// The system stream directory. Before UDF 2.00, its field was reserved.
    pub(super) fn system_streams(&self) -> Result<Option<BlockAddress>> {
        let file_set = self.read_file_set(self.layout.file_set.address)?;
        Ok((file_set.system_streams.target()).filter(|_| self.has_streams()))
    }

    /// The system stream directory and the stream called `name`, if there is one.
    pub(super) fn find_system_stream(&self, name: &str) -> Result<Option<[Box<Node>; 2]>> {
        let Some(address) = self.system_streams()? else {
            return Ok(None);
        };
        let mut directory = Node::load_system(self, address)?;
        let found = directory.lookup(self, naming(&Utf8), name.as_bytes())?;
        found
            .map(|found| Ok([directory, Node::load(self, found.address)?]))
            .transpose()
    }
}

impl Node {
    /// Tells whether the file has a stream directory, without which it has no xattrs.
    pub fn has_streams(&self) -> bool {
        self.entry.fields.stream_directory.target().is_some()
    }

    /// Tells whether this is a stream, and so no file of the tree.
    pub fn is_stream(&self) -> bool {
        self.entry.file_type() == file_type::STREAM_DIRECTORY
            || (self.entry.fields.base.icb.flags.get() & flag::STREAM != 0 && !self.has_streams())
    }

    /// Loads the stream directory as the disc has it, for a host that reads streams like files.
    pub fn stream_directory(&self, volume: &Volume) -> Result<Option<Box<Self>>> {
        let address = self.entry.fields.stream_directory.target();
        let load = |address| Ok(Streams::load(volume, address)?.directory);
        address.map(load).transpose()
    }

    /// The streams, if there are any. Their directory is loaded on first use.
    pub(super) fn streams(&mut self, volume: &Volume) -> Result<Option<&mut Streams>> {
        if let (None, Some(address)) = (&self.streams, self.entry.fields.stream_directory.target())
        {
            self.streams = Some(Streams::load(volume, address)?);
        }
        Ok(self.streams.as_mut())
    }

    /// The value of the xattr called `name`, which includes its namespace.
    pub fn xattr(
        &mut self,
        volume: &Volume,
        charset: &dyn Charset,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let Some(streams) = self.streams(volume)? else {
            return Ok(None);
        };
        let Some(stream) = StreamName::of(name)? else {
            return Ok(None);
        };
        let found = (streams.directory).lookup(volume, naming(charset), &stream.name)?;
        let Some(target) = found.filter(|target| target.is_metadata == stream.metadata) else {
            return self.refuse_cut_name(volume, charset, name).map(|()| None);
        };
        match streams.fresh.get(&target.address) {
            Some(fresh) => Ok(Some(Vec::copy_of(&fresh.value)?)),
            None => streams.with_stream(volume, target.address, |stream| {
                stream.read_value(volume).map(Some)
            }),
        }
    }

    /// Fails if `name`, which no stream has, is listed for one whose name is too long.
    #[inline(never)]
    fn refuse_cut_name(&mut self, volume: &Volume, charset: &dyn Charset, name: &[u8]) -> Result {
        let mut is_listed = false;
        if name.len() == NAME_MAX {
            self.list_xattrs(volume, charset, &mut |[space, rest]| {
                is_listed |= name.strip_prefix(space) == Some(rest);
            })?;
        }
        match is_listed {
            true => Err(TOO_BIG),
            false => Ok(()),
        }
    }

    /// Shows `visit` the name of each xattr, in two parts. Streams that are too large to be read as
    /// one are among them, so that a program that copies xattrs does not miss them unawares.
    pub fn list_xattrs(
        &mut self,
        volume: &Volume,
        charset: &dyn Charset,
        visit: &mut dyn FnMut([&[u8]; 2]),
    ) -> Result {
        let Some(streams) = self.streams(volume)? else {
            return Ok(());
        };
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(&mut streams.directory, volume)? {
            if slot.fid.is(Fid::DELETED | Fid::PARENT) {
                continue;
            }
            slot.with_name(charset, |stream| {
                xattr_in(stream, slot.fid.is(Fid::METADATA)).map(&mut *visit)
            });
        }
        cursor.damage.map_or(Ok(()), Err)
    }

    /// Reads all of a stream that the disc has. Another system may have left holes in it.
    fn read_value(&mut self, volume: &Volume) -> Result<Vec<u8>> {
        if let Some(data) = self.embedded() {
            return Ok(Vec::copy_of(data)?);
        }
        let (size, block_size) = (self.entry.size(), volume.medium.block_size.length());
        if size > VALUE_MAX {
            return Err(TOO_BIG);
        }
        let mut value = Vec::filled((size as usize).next_multiple_of(block_size), 0)?;
        for (block, index) in value.chunks_mut(block_size).zip(0..) {
            let extent = self.extents(volume)?.find(FileBlock(index))?.ok();
            if let Some(extent) = extent.filter(|extent| extent.state == State::Written) {
                volume.read_ahead(extent.run());
                volume.read_replica(extent.address, Replica::Main, block)?;
            }
        }
        value.truncate(size as usize);
        Ok(value)
    }
}
