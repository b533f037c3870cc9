// SPDX-License-Identifier: GPL-2.0

//! Reading the entries of a directory.

use super::{
    limit,
    node::{Kind, Node},
    partition::Replica,
    Volume,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        error::{Error, ErrorKind, Result, ResultExt},
        fid::Fid,
        name::{Charset, Name},
        put, slice,
        tag::{id, Tag},
        view, view_mut, U16,
    },
    host::Vec,
};

/// How names are shown. It has to be the same in every call on one volume.
#[derive(Clone, Copy)]
pub struct Naming<'a> {
    /// The host's encoding.
    pub charset: &'a dyn Charset,
    /// Whether hidden entries are shown.
    pub unhide: bool,
    /// Whether deleted entries are shown.
    pub undelete: bool,
}

impl Naming<'_> {
    pub(super) fn shows(&self, fid: &Fid) -> bool {
        (self.unhide || !fid.is(Fid::HIDDEN)) && (self.undelete || !fid.is(Fid::DELETED))
    }
}

/// What a name leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// The address of the file.
    pub address: BlockAddress,
    /// Whether the entry says that the file is a directory.
    pub is_directory: bool,
    /// Whether the entry is a deleted one, whose file's blocks may be anyone's by now.
    pub is_deleted: bool,
    /// Whether the entry names a stream that belongs to the file system.
    pub is_metadata: bool,
}

impl From<&Fid> for Target {
    fn from(fid: &Fid) -> Self {
        Self {
            address: fid.icb.address(),
            is_directory: fid.is(Fid::DIRECTORY | Fid::PARENT),
            is_deleted: fid.is(Fid::DELETED),
            is_metadata: fid.is(Fid::METADATA),
        }
    }
}

/// An entry of a directory, as the host shows it.
pub struct Listed {
    /// The name; `..` for the parent.
    pub name: Name,
    /// What it leads to.
    pub target: Target,
    /// The byte of the directory at which the entry starts.
    pub offset: u32,
}

/// An entry as it is recorded.
pub(super) struct Slot<'a> {
    pub(super) offset: u32,
    pub(super) fid: &'a Fid,
    pub(super) bytes: &'a [u8],
}

impl<'a> Slot<'a> {
    pub(super) fn new(offset: u32, bytes: &'a [u8]) -> Result<Self> {
        let fid = view(bytes, 0)?;
        Ok(Self { offset, fid, bytes })
    }

    /// The name on the host, unless there is none or it cannot be decoded.
    pub(super) fn name(&self, charset: &dyn Charset) -> Option<Name> {
        Name::decode_file_name(self.recorded_name()?, charset)
    }

    fn recorded_name(&self) -> Option<&[u8]> {
        let name = slice(
            self.bytes,
            self.fid.name_offset(),
            self.fid.name_length.into(),
        );
        name.ok().filter(|_| !self.fid.is(Fid::PARENT))
    }

    /// Shows `view` the name on the host. Decoding takes stack, which the caller's I/O needs too.
    #[inline(never)]
    pub(super) fn with_name<T>(
        &self,
        charset: &dyn Charset,
        view: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        match Name::as_plain(self.recorded_name()?, charset) {
            Some(name) => Some(view(name)),
            None => self.name(charset).map(|name| view(&name)),
        }
    }

    pub(super) fn is_named(&self, charset: &dyn Charset, name: &[u8]) -> bool {
        self.with_name(charset, |shown| shown == name) == Some(true)
    }
}

const BAD_ENTRY: Error = Error::corrupt("bad directory entry");

/// A position in a directory, with the blocks around it.
///
/// It must not outlive a change to the directory; its offset may.
pub struct Cursor {
    offset: u32,
    /// A block, and a second one once an entry has crossed into it.
    window: Vec<u8>,
    held: [Option<(FileBlock, Replica)>; 2],
    /// Whether an entry has to start at the offset. Otherwise the next intact one is sought.
    aligned: bool,
    /// The first damage that was skipped.
    pub(super) damage: Option<Error>,
}

impl Cursor {
    /// Starts at the first entry at or after the byte `offset`.
    pub fn new(offset: u64) -> Self {
        Self {
            offset: offset.min(limit::DIRECTORY_BYTES).next_multiple_of(4) as u32,
            window: Vec::new(),
            held: [None; 2],
            aligned: offset == 0,
            damage: None,
        }
    }

    /// Where to start again, to get the entries that have not been returned.
    pub fn offset(&self) -> u32 {
        self.offset
    }

    /// Returns the next entry that `naming` shows.
    ///
    /// Damaged entries are logged and skipped. An unreadable block gives an error, and the
    /// cursor moves past it.
    pub fn next(
        &mut self,
        directory: &mut Node,
        volume: &Volume,
        naming: Naming<'_>,
    ) -> Result<Option<Listed>> {
        let address = directory.address;
        while let Some(slot) = self.next_slot(directory, volume)? {
            let name = match slot.name(naming.charset) {
                _ if !naming.shows(slot.fid) => continue,
                Some(name) => name,
                None if slot.fid.is(Fid::DELETED) => continue,
                None if slot.fid.is(Fid::PARENT) => Name::new(b"..")?,
                None => {
                    let damage = Error::corrupt("undecodable name in a directory");
                    volume.medium.device.warn(&damage.at(address));
                    directory.skipped_damage = true;
                    continue;
                }
            };
            return Ok(Some(Listed {
                name,
                target: slot.fid.into(),
                offset: slot.offset,
            }));
        }
        Ok(None)
    }

    /// Returns the next entry of any kind.
    pub(super) fn next_slot(
        &mut self,
        directory: &mut Node,
        volume: &Volume,
    ) -> Result<Option<Slot<'_>>> {
        let size = directory.directory_size(volume)?;
        let from_start = self.offset == 0;
        let mut seeking = self.damage.is_some() && !self.aligned;
        while self.offset < size {
            let offset = self.offset;
            let error = match self.fetch(directory, volume, offset, seeking).or_damage()? {
                Ok(length) => {
                    (self.offset, self.aligned) = (offset + length as u32, true);
                    return self.slot(volume, offset, length).map(Some);
                }
                Err(error) => error,
            };

            let block_size = volume.medium.block_size.get();
            self.offset = match error.cause == BAD_ENTRY.cause {
                true => offset + 4,
                false => (offset + 1).next_multiple_of(block_size),
            };
            let expected = core::mem::replace(&mut self.aligned, false);
            seeking = true;
            if error.kind == ErrorKind::Io {
                self.damage.get_or_insert(error);
                return Err(error);
            }
            if self.damage.is_none() && (expected || error.cause != BAD_ENTRY.cause) {
                self.damage = Some(error);
                volume.medium.device.warn(&error);
                directory.skipped_damage = true;
            }
        }
        match self.damage {
            Some(damage) if from_start => Err(damage),
            _ => Ok(None),
        }
    }

    /// Returns the entry that starts at `offset`.
    pub(super) fn slot_at(
        &mut self,
        directory: &mut Node,
        volume: &Volume,
        offset: u32,
    ) -> Result<Slot<'_>> {
        let length = self.fetch(directory, volume, offset, false)?;
        self.slot(volume, offset, length)
    }

    fn slot(&self, volume: &Volume, offset: u32, length: usize) -> Result<Slot<'_>> {
        let start = volume.medium.block_size.within(offset.into());
        Slot::new(offset, slice(&self.window, start, length)?)
    }

    /// Brings the entry at `offset` into the window, from the best copy, and returns its length.
    fn fetch(
        &mut self,
        node: &mut Node,
        volume: &Volume,
        offset: u32,
        strict: bool,
    ) -> Result<usize> {
        use Replica::{Main, Mirror};
        if node.embedded().is_some() || !volume.is_mirrored(node.location.partition) {
            return self.parse(node, volume, offset, [Main; 2], strict);
        }
        let size = volume.medium.block_size;
        for replicas in [
            [Main, Main],
            [Main, Mirror],
            [Mirror, Main],
            [Mirror, Mirror],
        ] {
            let Ok(length) = self
                .parse(node, volume, offset, replicas, true)
                .or_damage()?
            else {
                continue;
            };
            let blocks =
                size.block_of(offset.into()).0..size.blocks(u64::from(offset) + length as u64);
            for (block, _) in blocks
                .zip(replicas)
                .filter(|(_, replica)| *replica == Mirror)
            {
                let address = node.written_at(volume, FileBlock(block))?.address;
                // The entries can be pieced together, but neither copy is fit to build on.
                if !volume.note_mirror_use(address)? {
                    let both = Error::corrupt("both copies of a directory's block are damaged");
                    self.damage.get_or_insert(both.at(address));
                }
                // The replicas of that block have changed places.
                self.held = [None; 2];
            }
            return Ok(length);
        }
        self.parse(node, volume, offset, [Main; 2], strict)
    }

    fn parse(
        &mut self,
        node: &mut Node,
        volume: &Volume,
        offset: u32,
        replicas: [Replica; 2],
        strict: bool,
    ) -> Result<usize> {
        let block_size = volume.medium.block_size;
        let (block, start) = (
            block_size.block_of(offset.into()),
            block_size.within(offset.into()),
        );
        let left = node.entry.size().saturating_sub(offset.into());
        let bad = |node: &mut Node| {
            let extent = node.written_at(volume, block);
            BAD_ENTRY.at(extent.map_or(node.location, |extent| extent.address))
        };

        let mut length = size_of::<Fid>();
        for _header_then_whole in 0..2 {
            if length as u64 > left || length > block_size.length() {
                return Err(bad(node));
            }
            self.hold(0, node, volume, (block, replicas[0]))?;
            if view::<U16>(&self.window, start)?.get() != id::FILE_IDENTIFIER {
                return Err(bad(node));
            }
            if start + length > block_size.length() {
                self.hold(1, node, volume, (block + 1, replicas[1]))?;
            }
            length = view::<Fid>(&self.window, start)?.size();
        }

        // `udf` checks only the lengths, so directories with bad CRCs may be in use.
        let bytes = slice(&self.window, start, length)?;
        let fid: &Fid = view(bytes, 0)?;
        let covered = Tag::SIZE + usize::from(fid.tag.crc_length.get());
        // After a power cut, a bad CRC means a torn block. That does no harm to a deleted entry, and
        // one that crosses a block is changed in such a way that either half alone is right.
        let aftermath = &volume.layout.aftermath;
        let suspect =
            aftermath.wary && !fid.is(Fid::DELETED) && start + length <= block_size.length();
        if (strict || suspect || covered != length) && Tag::intact(bytes).is_err() {
            return Err(bad(node));
        }
        if let Some(step) = aftermath.step_at(node.address, offset) {
            let bytes = &mut self.window[start..start + length];
            let fid: &mut Fid = view_mut(bytes, 0)?;
            (fid.characteristics, fid.icb) = (step.characteristics, step.icb);
            Tag::reseal(bytes)?;
        }
        Ok(length)
    }

    /// Fills one half of the window.
    fn hold(
        &mut self,
        half: usize,
        node: &mut Node,
        volume: &Volume,
        wanted: (FileBlock, Replica),
    ) -> Result {
        if self.held[half] == Some(wanted) {
            return Ok(());
        }
        let size = volume.medium.block_size.length();
        if self.window.len() <= half * size {
            self.window.resize((half + 1) * size, 0)?;
        }
        if self.held[1] == Some(wanted) {
            self.window.copy_within(size.., 0);
        } else {
            self.held[half] = None;
            volume.medium.device.pause()?;
            let buffer = &mut self.window[half * size..][..size];
            node.read_directory_block(volume, wanted.0, wanted.1, buffer)?;
        }
        self.held[half] = Some(wanted);
        Ok(())
    }
}

impl Node {
    pub(super) fn directory_size(&self, volume: &Volume) -> Result<u32> {
        if self.kind != Kind::Directory {
            return Err(Error::corrupt("not a directory").at(self.address));
        }
        let limit = (limit::DIRECTORY_BYTES, limit::past::DIRECTORY_BYTES);
        // One that is being changed has passed, and may outgrow what a disc has recorded so far.
        if self.changes.blocks.is_empty() {
            (volume.check_size(self.entry.size(), limit)).at(self.address)?;
        }
        Ok(self.entry.size() as u32)
    }

    pub(super) fn read_directory_block(
        &mut self,
        volume: &Volume,
        block: FileBlock,
        replica: Replica,
        buffer: &mut [u8],
    ) -> Result {
        let held = self.changes.blocks.get(&block).map(|held| &*held.bytes);
        if let Some(data) = held.or(self.embedded()) {
            return put(buffer, 0, data).map(drop);
        }
        let extent = self.written_at(volume, block)?;
        // A block by itself lies among entries, except where it may lie beside blank sectors.
        match extent.length == 1 && !volume.medium.is_write_once() {
            true => volume.read_around(extent.address),
            false => volume.read_ahead(extent.run()),
        }
        volume.read_replica(extent.address, replica, buffer)
    }

    /// After a power cut, finds the torn blocks of a directory that has a mirror.
    ///
    /// The two copies may be of different ages, so a block has to come from one of them as a
    /// whole, and not only from the tear on.
    #[inline(never)]
    pub(super) fn choose_replicas(&mut self, volume: &Volume) -> Result {
        if self.kind == Kind::Directory
            && volume.layout.aftermath.wary
            && volume.is_mirrored(self.location.partition)
        {
            let mut cursor = Cursor::new(0);
            while let Ok(Some(_)) = cursor.next_slot(self, volume).or_damage()? {}
        }
        Ok(())
    }

    /// The address of the directory that holds this one.
    pub fn parent(&mut self, volume: &Volume) -> Result<BlockAddress> {
        Ok(self.parent_slot(volume)?.1)
    }

    /// The offset and the target of the parent entry.
    pub(super) fn parent_slot(&mut self, volume: &Volume) -> Result<(u32, BlockAddress)> {
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(self, volume)? {
            if slot.fid.is(Fid::PARENT) {
                return Ok((slot.offset, slot.fid.icb.address()));
            }
        }
        Err(Error::corrupt("directory without a parent entry").at(self.address))
    }
}
