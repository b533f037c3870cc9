// SPDX-License-Identifier: GPL-2.0

//! Finding the file entry (FE or EFE) that prevails in an ICB, and reading the volume's own files.

use super::{
    extents::{ExtentMap, ExtentState},
    limit,
    partition::Partition,
    Extents, Volume,
};
use crate::{
    format::{
        address::BlockAddress,
        attribute,
        entry::{file_type, Entry, IndirectEntry, STRATEGY_CHAINED, STRATEGY_DIRECT},
        error::{Error, ErrorKind, Result, ResultExt},
        extent::Form,
        slice,
        tag::{id, Tag},
        view,
    },
    host::Box,
};

const HIDDEN_ENTRY: Error = Error::new(
    ErrorKind::Io,
    "an unreadable indirect entry may hide a newer version of a file",
);
pub(crate) const NO_NUMBERS: Error = Error::new(ErrorKind::Io, "device node without numbers");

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

impl Kind {
    /// Tells whether a new file may be of this kind. `udf` has 8 bits for each device number.
    pub fn is_recordable(self) -> bool {
        match self {
            Self::BlockDevice(major, minor) | Self::CharacterDevice(major, minor) => {
                major.max(minor) <= u8::MAX.into()
            }
            _ => true,
        }
    }
}

pub(crate) fn kind_of(entry: &Entry) -> Result<Kind> {
    let numbers = || {
        // Those in a file of attributes are read when the inode is loaded.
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
            |(other, index): (&Partition, u16)| index != partition && other.physical == partition;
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
    pub(crate) fn walk_icb(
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

/// A file that a partition is made of, such as a VAT, as it is recorded.
pub(crate) struct SystemFile {
    pub(crate) address: BlockAddress,
    pub(crate) entry: Box<Entry>,
    extents: Extents,
}

impl SystemFile {
    pub(super) fn load(volume: &Volume, address: BlockAddress) -> Result<Self> {
        let (location, entry) = volume.walk_icb(address, &mut |_| Ok(()))?;
        kind_of(&entry).at(location)?;
        let mut extents = Extents::default();
        extents.load(volume, &entry, location)?;
        Ok(Self {
            address,
            entry,
            extents,
        })
    }

    /// Fills `out` from the byte `offset` on.
    pub(super) fn read_at(&self, volume: &Volume, offset: u64, out: &mut [u8]) -> Result {
        if self.entry.form() != Form::Embedded {
            return self.extents.read_at(volume, offset, out).at(self.address);
        }
        out.copy_from_slice(slice(&self.entry.content, offset as usize, out.len())?);
        Ok(())
    }

    /// The extents that can be read, as long as there are any.
    pub(super) fn into_map(self) -> Result<ExtentMap> {
        match self.extents.damage {
            _ if self.extents.map.blocks(ExtentState::Written) != 0 => Ok(self.extents.map),
            Some((_, damage)) => Err(damage),
            None => Err(Error::corrupt("system file without data").at(self.address)),
        }
    }
}
