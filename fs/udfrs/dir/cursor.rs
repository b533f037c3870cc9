// SPDX-License-Identifier: GPL-2.0

//! Reading the FIDs of a directory.

use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        error::{Error, ErrorKind, Result, ResultExt},
        fid::Fid,
        name::{Charset, Name},
        slice,
        tag::{id, Tag},
        view, view_mut, U16,
    },
    host::Vec,
    inode::Inode,
    volume::{limit, Replica, Volume},
};

/// How names are shown. The charset has to be the same in every call on one volume.
#[derive(Clone, Copy)]
pub struct Naming<'a> {
    /// The encoding that programs use.
    pub charset: &'a dyn Charset,
    /// Whether hidden FIDs are shown.
    pub unhide: bool,
    /// Whether deleted FIDs are shown.
    pub undelete: bool,
}

impl Naming<'_> {
    pub(crate) fn shows(&self, slot: &Slot<'_>) -> bool {
        (self.unhide || !slot.fid.is(Fid::HIDDEN))
            && (!slot.fid.is(Fid::DELETED) || (self.undelete && !slot.is_filler()))
    }
}

/// What a name leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// The address of the file.
    pub address: BlockAddress,
    /// Whether the FID says that the file is a directory.
    pub is_directory: bool,
    /// Whether the FID is a deleted one, whose file's blocks may be anyone's by now.
    pub is_deleted: bool,
    /// Whether the FID names a stream that belongs to the file system.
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

/// A FID of a directory, as programs see it.
pub struct Listed {
    /// The name; `..` for the parent.
    pub name: Name,
    /// What it leads to.
    pub target: Target,
    /// The byte of the directory at which the FID starts.
    pub offset: u32,
}

/// A FID as it is recorded.
pub(crate) struct Slot<'a> {
    pub(crate) offset: u32,
    pub(crate) fid: &'a Fid,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Slot<'a> {
    pub(crate) fn new(offset: u32, bytes: &'a [u8]) -> Result<Self> {
        let fid = view(bytes, 0)?;
        Ok(Self { offset, fid, bytes })
    }

    /// The name as programs see it, unless there is none or it cannot be decoded.
    pub(crate) fn name(&self, charset: &dyn Charset) -> Option<Name> {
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

    /// Shows `view` the name as programs see it. Decoding takes stack, which the caller's I/O needs too.
    #[inline(never)]
    pub(crate) fn with_name<T>(
        &self,
        charset: &dyn Charset,
        view: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        match Name::as_plain(self.recorded_name()?, charset) {
            Some(name) => Some(view(name)),
            None => self.name(charset).map(|name| view(&name)),
        }
    }

    pub(crate) fn is_named(&self, charset: &dyn Charset, name: &[u8]) -> bool {
        self.with_name(charset, |shown| shown == name) == Some(true)
    }
}

const BAD_ENTRY: Error = Error::corrupt("bad directory entry");

/// Why there is no FID at an offset.
#[derive(Clone, Copy)]
enum Miss {
    /// What is there is none. One may follow in the same block.
    Garbage(Error),
    /// The block cannot be had.
    Block(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Block(error)
    }
}

impl From<Miss> for Error {
    fn from(miss: Miss) -> Self {
        let (Miss::Garbage(error) | Miss::Block(error)) = miss;
        error
    }
}

type Fetched = core::result::Result<usize, Miss>;

/// The size of `directory`, unless it is none or past the limit.
pub(super) fn checked_size(directory: &Inode, volume: &Volume) -> Result<u32> {
    if !directory.is_directory() {
        return Err(Error::corrupt("not a directory").at(directory.address()));
    }
    // One that is being changed has passed this check, and may outgrow what a disc has recorded.
    if !directory.has_dirty_blocks() {
        let limit = (limit::DIRECTORY_BYTES, limit::past::DIRECTORY_BYTES);
        volume
            .check_size(directory.size(), limit)
            .at(directory.address())?;
    }
    Ok(directory.size() as u32)
}

/// A position in a directory, with the blocks around it.
///
/// It must not outlive a change to the directory; its offset may.
pub struct Cursor {
    offset: u32,
    /// A block, and a second one once a FID has crossed into it.
    window: Vec<u8>,
    loaded: [Option<(FileBlock, Replica)>; 2],
    /// Whether a FID has to start at the offset. Otherwise the next intact one is sought.
    aligned: bool,
    /// The first damage that was skipped.
    damage: Option<Error>,
}

impl Cursor {
    /// Starts at the first FID at or after the byte `offset`.
    pub fn new(offset: u64) -> Self {
        Self {
            offset: offset.min(limit::DIRECTORY_BYTES).next_multiple_of(4) as u32,
            window: Vec::new(),
            loaded: [None; 2],
            aligned: offset == 0,
            damage: None,
        }
    }

    /// Where to start again, to get the FIDs that have not been returned.
    pub fn offset(&self) -> u32 {
        self.offset
    }

    /// The first damage that has been skipped, for those who need every FID.
    pub(crate) fn check_complete(&self) -> Result {
        self.damage.map_or(Ok(()), Err)
    }

    /// Returns the next FID that `naming` shows.
    ///
    /// Damaged FIDs are logged and skipped. An unreadable block gives an error, and the
    /// cursor moves past it.
    pub fn next(
        &mut self,
        directory: &mut Inode,
        volume: &Volume,
        naming: Naming<'_>,
    ) -> Result<Option<Listed>> {
        let address = directory.address();
        while let Some(slot) = self.next_slot(directory, volume)? {
            let name = match slot.name(naming.charset) {
                _ if !naming.shows(&slot) => continue,
                Some(name) => name,
                None if slot.fid.is(Fid::DELETED) => continue,
                None if slot.fid.is(Fid::PARENT) => Name::new(b"..")?,
                None => {
                    let damage = Error::corrupt("undecodable name in a directory");
                    volume.medium.device.warn(&damage.at(address));
                    directory.note_skipped_damage();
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

    /// Returns the next FID of any kind.
    pub(crate) fn next_slot(
        &mut self,
        directory: &mut Inode,
        volume: &Volume,
    ) -> Result<Option<Slot<'_>>> {
        let size = checked_size(directory, volume)?;
        let from_start = self.offset == 0;
        let mut seeking = self.damage.is_some() && !self.aligned;
        while self.offset < size {
            let offset = self.offset;
            let (error, is_garbage) = match self.fetch(directory, volume, offset, seeking) {
                Ok(length) => {
                    self.offset = offset + length as u32;
                    self.aligned = true;
                    return self.slot(volume, offset, length).map(Some);
                }
                Err(Miss::Block(error)) if error.is_transient() => return Err(error),
                Err(Miss::Block(error)) => (error, false),
                Err(Miss::Garbage(error)) => (error, true),
            };

            self.offset = if is_garbage {
                offset + 4
            } else {
                (offset + 1).next_multiple_of(volume.medium.block_size.get())
            };
            let expected = core::mem::replace(&mut self.aligned, false);
            seeking = true;
            if error.kind == ErrorKind::Io {
                self.damage.get_or_insert(error);
                return Err(error);
            }
            if self.damage.is_none() && (expected || !is_garbage) {
                self.damage = Some(error);
                volume.medium.device.warn(&error);
                directory.note_skipped_damage();
            }
        }
        match self.damage {
            Some(damage) if from_start => Err(damage),
            _ => Ok(None),
        }
    }

    /// Returns the FID that starts at `offset`.
    pub(crate) fn slot_at(
        &mut self,
        directory: &mut Inode,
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

    /// Brings the FID at `offset` into the window, from the best copy, and returns its length.
    fn fetch(
        &mut self,
        directory: &mut Inode,
        volume: &Volume,
        offset: u32,
        strict: bool,
    ) -> Fetched {
        use Replica::{Main, Mirror};
        if directory.embedded().is_some() || !volume.is_mirrored(directory.location().partition) {
            return self.parse(directory, volume, offset, [Main; 2], strict);
        }
        let size = volume.medium.block_size;
        for replicas in [
            [Main, Main],
            [Main, Mirror],
            [Mirror, Main],
            [Mirror, Mirror],
        ] {
            let parsed = self.parse(directory, volume, offset, replicas, true);
            let Ok(length) = parsed.map_err(Error::from).or_damage()? else {
                continue;
            };
            let blocks =
                size.block_of(offset.into()).0..size.blocks(u64::from(offset) + length as u64);
            for (block, _) in blocks
                .zip(replicas)
                .filter(|(_, replica)| *replica == Mirror)
            {
                let address = directory.written_at(volume, FileBlock(block))?.address;
                // The FIDs can be pieced together, but neither copy is fit to build on.
                if !volume.note_mirror_use(address)? {
                    let both = Error::corrupt("both copies of a directory's block are damaged");
                    self.damage.get_or_insert(both.at(address));
                }
                // The replicas of that block have changed places.
                self.loaded = [None; 2];
            }
            return Ok(length);
        }
        self.parse(directory, volume, offset, [Main; 2], strict)
    }

    fn parse(
        &mut self,
        directory: &mut Inode,
        volume: &Volume,
        offset: u32,
        replicas: [Replica; 2],
        strict: bool,
    ) -> Fetched {
        let block_size = volume.medium.block_size;
        let (block, start) = (
            block_size.block_of(offset.into()),
            block_size.within(offset.into()),
        );
        let left = directory.size().saturating_sub(offset.into());
        let bad = |directory: &mut Inode| {
            let extent = directory.written_at(volume, block);
            Miss::Garbage(
                BAD_ENTRY.at(extent.map_or(directory.location(), |extent| extent.address)),
            )
        };

        let mut length = size_of::<Fid>();
        for _header_then_whole in 0..2 {
            if length as u64 > left || length > block_size.length() {
                return Err(bad(directory));
            }
            self.load(0, directory, volume, (block, replicas[0]))?;
            if view::<U16>(&self.window, start)?.get() != id::FILE_IDENTIFIER {
                return Err(bad(directory));
            }
            if start + length > block_size.length() {
                self.load(1, directory, volume, (block + 1, replicas[1]))?;
            }
            length = view::<Fid>(&self.window, start)?.size();
        }

        // `udf` checks only the lengths, so directories with bad CRCs may be in use.
        let bytes = slice(&self.window, start, length)?;
        let fid: &Fid = view(bytes, 0)?;
        let covered = Tag::SIZE + usize::from(fid.tag.crc_length.get());
        // After a power cut, a bad CRC means a torn block. That does no harm to a deleted FID, and
        // one that crosses a block is changed in such a way that either half alone is right.
        let suspect =
            volume.may_be_torn() && !fid.is(Fid::DELETED) && start + length <= block_size.length();
        if (strict || suspect || covered != length) && Tag::intact(bytes).is_err() {
            return Err(bad(directory));
        }
        if let Some(step) = volume.replay().step_at(directory.address(), offset) {
            let bytes = &mut self.window[start..start + length];
            let fid: &mut Fid = view_mut(bytes, 0)?;
            fid.characteristics = step.characteristics;
            fid.icb = step.icb;
            Tag::reseal(bytes)?;
        }
        Ok(length)
    }

    /// Fills one half of the window.
    fn load(
        &mut self,
        half: usize,
        directory: &mut Inode,
        volume: &Volume,
        wanted: (FileBlock, Replica),
    ) -> Result {
        if self.loaded[half] == Some(wanted) {
            return Ok(());
        }
        let size = volume.medium.block_size.length();
        if self.window.len() <= half * size {
            self.window.resize((half + 1) * size, 0)?;
        }
        if self.loaded[1] == Some(wanted) {
            self.window.copy_within(size.., 0);
        } else {
            self.loaded[half] = None;
            volume.medium.device.pause()?;
            let buffer = &mut self.window[half * size..][..size];
            directory.read_block(volume, wanted.0, wanted.1, buffer)?;
        }
        self.loaded[half] = Some(wanted);
        Ok(())
    }
}
