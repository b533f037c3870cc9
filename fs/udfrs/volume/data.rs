// SPDX-License-Identifier: GPL-2.0

//! Where the data of a file is.

use super::{
    extents::{Extent, ExtentMap, State},
    node::Node,
    partition::Replica,
    Volume,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock, Sector},
        entry::Entry,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::{Allocation, ExtentKind, Form},
        slice,
    },
    host::Vec,
};

/// Where a run of a file's blocks is. Sectors come before sparing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// Nowhere: it reads as zeros.
    Hole,
    /// Space is reserved, and the data is still in the host's cache.
    Delayed,
    /// At this sector, but it reads as zeros, and no data has been reserved for it.
    Preallocated(Sector),
    /// At this sector, but it reads as zeros until its data has arrived.
    Unwritten(Sector),
    /// At this sector.
    Written(Sector),
}

/// A run of a file's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The blocks in the run. The hole after the last extent reaches past the largest file.
    pub blocks: u64,
    /// Where the first one is.
    pub location: Location,
}

/// A block past the end of every file.
pub(super) const BEYOND: FileBlock = FileBlock(1 << 54);

pub(super) const NOT_RECORDED: Error = Error::corrupt("part of the data is not recorded");

/// What the allocation descriptors of a file say.
#[derive(Default)]
pub(super) struct Extents {
    pub(super) map: ExtentMap,
    /// The blocks that continue the recorded descriptors.
    pub(super) chain: Vec<BlockAddress>,
    /// The first block that the descriptors fail to describe, and why.
    pub(super) damage: Option<(FileBlock, Error)>,
}

impl Extents {
    /// Adds those of `entry`, which is at `location`.
    #[inline(never)]
    fn load(&mut self, volume: &Volume, entry: &Entry, location: BlockAddress) -> Result {
        if entry.form() == Form::Embedded {
            return Ok(());
        }
        let size = volume.medium.block_size;
        let body = size.block_from(entry.size());
        let mut start = FileBlock(0);
        let mut add = |allocation: Allocation| {
            let (length, address) = (size.blocks(allocation.bytes.into()), allocation.address);
            let state = match allocation.kind {
                ExtentKind::Continuation => return Ok(self.chain.push(address)?),
                ExtentKind::Hole => None,
                ExtentKind::Recorded => Some(State::Written),
                ExtentKind::Allocated => Some(State::Unwritten),
            };
            if let Some(state) = state {
                volume.check_extent(address, length)?;
                let extent = Extent {
                    start,
                    length,
                    state,
                    address,
                };
                // What is recorded past the end of the file must not show if the file grows.
                if extent.end() > body {
                    let state = State::Unwritten;
                    self.map.set(Extent { state, ..extent })?;
                }
                if start < body {
                    self.map.set(extent.before(body))?;
                }
            }
            start = start + length;
            Ok(())
        };
        let walked = volume.walk_chain(entry.form(), &entry.content, location, &mut add);
        if let Err(damage) = walked.or_damage()? {
            if start >= body {
                volume.medium.device.warn(&damage);
            }
            self.damage = Some((start, damage));
        }
        Ok(())
    }

    /// The extent that holds `block`, or else the length of the hole from there on.
    pub(super) fn find(&self, block: FileBlock) -> Result<core::result::Result<Extent, u64>> {
        let end = match self.damage {
            Some((from, damage)) if block >= from => return Err(damage),
            Some((from, _)) => from,
            None => BEYOND.max(block + 1),
        };
        Ok(match self.map.from(block) {
            Some(extent) if extent.start == block => Ok(extent),
            next => Err(next.map_or(end, |next| next.start) - block),
        })
    }
}

impl Node {
    /// The extents, which are loaded on first use.
    pub(super) fn extents(&mut self, volume: &Volume) -> Result<&mut Extents> {
        if self.extents.is_none() {
            let extents = self.extents.get_or_insert_default();
            (extents.load(volume, &self.entry, self.location))
                .inspect_err(|_| self.extents = None)?;
            let damage = self.extents.as_ref().and_then(|extents| extents.damage);
            self.skipped_damage |= damage.is_some_and(|(_, why)| why.kind == ErrorKind::Corrupt);
        }
        Ok(self.extents.get_or_insert_default())
    }

    /// The extents, loaded anew if a failed read hid `block` last time, since that may have passed.
    fn extents_up_to(&mut self, volume: &Volume, block: FileBlock) -> Result<&mut Extents> {
        let damage = self.extents.as_ref().and_then(|extents| extents.damage);
        if damage.is_some_and(|(from, damage)| block >= from && damage.kind == ErrorKind::Io) {
            self.extents = None;
        }
        self.extents(volume)
    }

    /// The extents, unless any descriptor is damaged.
    pub(super) fn sound_extents(&mut self, volume: &Volume) -> Result<&mut Extents> {
        let extents = self.extents_up_to(volume, FileBlock(u64::MAX))?;
        match extents.damage {
            Some((_, damage)) => Err(damage),
            None => Ok(extents),
        }
    }

    /// The extents of a file that is of use as long as it has any.
    pub(super) fn take_extents(&mut self, volume: &Volume) -> Result<ExtentMap> {
        let extents = self.extents(volume)?;
        match extents.damage {
            _ if extents.map.blocks(State::Written) != 0 => Ok(core::mem::take(&mut extents.map)),
            Some((_, damage)) => Err(damage),
            None => Err(Error::corrupt("system file without data").at(self.address)),
        }
    }

    /// The data of the file, if it is in the entry. [`Node::map`] shows only a hole then.
    pub fn embedded(&self) -> Option<&[u8]> {
        (self.entry.form() == Form::Embedded).then_some(&self.entry.content)
    }

    /// Finds the longest run that starts at `block`.
    pub fn map(&mut self, volume: &Volume, block: FileBlock) -> Result<Mapping> {
        let past_end = block >= volume.medium.block_size.block_from(self.entry.size());
        let extent = match self.extents_up_to(volume, block)?.find(block) {
            Ok(Ok(extent)) => extent,
            Err(damage) if !past_end => return Err(damage),
            hole => {
                return Ok(Mapping {
                    blocks: hole.ok().and_then(|hole| hole.err()).unwrap_or(BEYOND.0),
                    location: Location::Hole,
                })
            }
        };
        let place = |location: fn(Sector) -> Location| {
            let (sector, run) = volume.resolve(extent.address)?;
            Ok::<_, Error>((location(sector), run))
        };
        let (location, run) = match extent.state {
            State::Delayed => (Location::Delayed, u64::MAX),
            State::Unwritten => place(Location::Preallocated)?,
            State::Claimed | State::Placed => place(Location::Unwritten)?,
            State::Written | State::Outdated => place(Location::Written)?,
        };
        let blocks = extent.length.min(run);
        Ok(Mapping { blocks, location })
    }

    /// The written extent that holds `block` of a file that may have no holes.
    pub(super) fn written_at(&mut self, volume: &Volume, block: FileBlock) -> Result<Extent> {
        match self.extents_up_to(volume, block)?.find(block)? {
            Ok(extent) if extent.state == State::Written => Ok(extent),
            _ => Err(NOT_RECORDED.at(self.address)),
        }
    }

    /// Reads a small file that the core has to understand, unless it is past `limit`.
    pub(super) fn read_all(&mut self, volume: &Volume, limit: (u64, Error)) -> Result<Vec<u8>> {
        let size = self.entry.size();
        if self.embedded().is_none() {
            volume.check_size(size, limit).at(self.address)?;
        }
        let mut data = Vec::filled(size as usize, 0)?;
        self.read_at(volume, 0, &mut data).map(|()| data)
    }

    /// Fills `out` from the byte `offset` on of such a file.
    pub(super) fn read_at(
        &mut self,
        volume: &Volume,
        mut offset: u64,
        mut out: &mut [u8],
    ) -> Result {
        if let Some(data) = self.embedded() {
            out.copy_from_slice(slice(data, offset as usize, out.len())?);
            return Ok(());
        }
        let (size, mut buffer) = (volume.medium.block_size, volume.medium.new_block()?);
        while !out.is_empty() {
            volume.medium.device.pause()?;
            let block = size.block_of(offset);
            match self.changes.blocks.get(&block) {
                Some(held) => buffer.copy_from_slice(&held.bytes),
                None => {
                    let wanted = size.block_from(offset + out.len() as u64);
                    let extent = self.written_at(volume, block)?.before(wanted);
                    volume.read_ahead(extent.run());
                    volume.read_replica(extent.address, Replica::Main, &mut buffer)?;
                }
            }
            let rest = &buffer[size.within(offset)..];
            let part;
            (part, out) = out.split_at_mut(rest.len().min(out.len()));
            part.copy_from_slice(&rest[..part.len()]);
            offset += part.len() as u64;
        }
        Ok(())
    }
}
