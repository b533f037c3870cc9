// SPDX-License-Identifier: GPL-2.0

//! Where the data of a file is, and which blocks the file owns.

use super::Inode;
use crate::{
    format::{
        address::{FileBlock, Sector},
        entry::STRATEGY_DIRECT,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::Form,
    },
    host::{Box, Vec},
    volume::{
        extents::{Extent, ExtentMap, ExtentState},
        Extents, Run, Visit, Volume,
    },
};
use core::ops::Range;

/// Where a run of a file's blocks is. Sectors come before sparing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// Nowhere: it reads as zeros.
    Hole,
    /// Space is reserved, and the data is still in the page cache.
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

impl Inode {
    /// The extents, which are loaded on first use.
    pub(super) fn extents(&mut self, volume: &Volume) -> Result<&mut Extents> {
        let extents = match self.extents.take() {
            Some(extents) => extents,
            None => self.load_extents(volume)?,
        };
        Ok(self.extents.insert(extents))
    }

    #[inline(never)]
    fn load_extents(&mut self, volume: &Volume) -> Result<Box<Extents>> {
        let mut extents = Box::charged(Extents::default())?;
        extents.load(volume, &self.entry, self.location)?;
        self.skipped_damage |=
            (extents.damage).is_some_and(|(_, why)| why.kind == ErrorKind::Corrupt);
        Ok(extents)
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
    pub(crate) fn sound_extents(&mut self, volume: &Volume) -> Result<&Extents> {
        let extents = self.extents_up_to(volume, FileBlock(u64::MAX))?;
        match extents.damage {
            Some((_, damage)) => Err(damage),
            None => Ok(extents),
        }
    }

    /// The data of the file, if it is in the entry. [`Self::map`] shows only a hole then.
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
                    blocks: hole
                        .ok()
                        .and_then(|hole| hole.err())
                        .unwrap_or(ExtentMap::BEYOND.0),
                    location: Location::Hole,
                })
            }
        };
        let place = |location: fn(Sector) -> Location| {
            let (sector, run) = volume.resolve(extent.address)?;
            Ok::<_, Error>((location(sector), run))
        };
        let (location, run) = match extent.state {
            ExtentState::Delayed => (Location::Delayed, u64::MAX),
            ExtentState::Preallocated => place(Location::Preallocated)?,
            ExtentState::Claimed | ExtentState::Placed => place(Location::Unwritten)?,
            ExtentState::Written | ExtentState::Outdated => place(Location::Written)?,
        };
        let blocks = extent.length.min(run);
        Ok(Mapping { blocks, location })
    }

    /// The most data that the entry can hold, if it holds the file's data now.
    pub(crate) fn embedded_room(&self) -> Option<usize> {
        self.embedded().map(|_| self.room_in_entry())
    }

    /// The bytes in the entry that data or allocation descriptors can have.
    pub(crate) fn room_in_entry(&self) -> usize {
        self.entry.room(self.block_size.length())
    }

    /// Tells whether the data is in the entry, and could be `size` bytes long there.
    pub(crate) fn fits_entry(&self, size: u64) -> bool {
        self.embedded_room().is_some_and(|room| size <= room as u64)
    }

    /// The blocks that have any of `bytes`.
    pub(super) fn blocks_of(&self, bytes: &Range<u64>) -> Range<FileBlock> {
        self.block_size.block_of(bytes.start)..self.block_size.block_from(bytes.end)
    }

    /// The extents, if they have been loaded.
    pub(crate) fn loaded_map(&self) -> Option<&ExtentMap> {
        self.extents.as_ref().map(|extents| &extents.map)
    }

    /// The first extent within `blocks`, cut to them.
    pub(crate) fn first_in(&self, blocks: &Range<FileBlock>) -> Option<Extent> {
        self.loaded_map()?.within(blocks.clone()).next()
    }

    /// The extent that holds `block`, unless that is a hole.
    pub(crate) fn extent_at(
        &mut self,
        volume: &Volume,
        block: FileBlock,
    ) -> Result<Option<Extent>> {
        Ok(self.extents(volume)?.find(block)?.ok())
    }

    /// The written extent that holds `block` of a file that may have no holes.
    pub(crate) fn written_at(&mut self, volume: &Volume, block: FileBlock) -> Result<Extent> {
        let address = self.address;
        self.extents_up_to(volume, block)?
            .written_at(block)
            .at(address)
    }

    /// Reads a small file that the core has to understand, unless it is past `limit`.
    pub(crate) fn read_all(&mut self, volume: &Volume, limit: (u64, Error)) -> Result<Vec<u8>> {
        if let Some(data) = self.embedded() {
            return Ok(Vec::copy_of(data)?);
        }
        let (size, address) = (self.entry.size(), self.address);
        volume.check_size(size, limit).at(address)?;
        // A symbolic link that has just been made has one block, which the disc lacks.
        if let Some(data) =
            (self.dirty_block(FileBlock(0))).and_then(|block| block.get(..size as usize))
        {
            return Ok(Vec::copy_of(data)?);
        }
        let mut data = Vec::filled(size as usize, 0)?;
        let last = self.block_size.block_of(size.saturating_sub(1));
        (self
            .extents_up_to(volume, last)?
            .read_at(volume, 0, &mut data))
        .at(address)?;
        Ok(data)
    }

    /// Shows `visit` the blocks of the entry, its AEDs and its data.
    pub(crate) fn own_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        let is_direct = self.entry.fields.base.icb.strategy.get() == STRATEGY_DIRECT;
        if is_direct && self.address == self.location {
            visit(Run::block(self.address))?;
        } else {
            volume.walk_icb(self.address, &mut |block| visit(Run::block(block)))?;
        }
        let extents = self.sound_extents(volume)?;
        for extent in extents.map.iter() {
            if extent.state != ExtentState::Delayed {
                visit(extent.run())?;
            }
        }
        extents
            .chain
            .iter()
            .try_for_each(|&block| visit(Run::block(block)))
    }

    /// About how many bytes the extents take in memory.
    pub(crate) fn cached_bytes(&self) -> u64 {
        self.loaded_map().map_or(0, ExtentMap::bytes)
    }

    /// Frees the extents unless they know more than the disc, and returns whether it did.
    pub(crate) fn drop_extents(&mut self) -> bool {
        let is_as_loaded = self.is_clean()
            && !self.is_deleted()
            && self.reservation.is_empty()
            && self.reservation.pending_size <= self.entry.size()
            && !self.expects_data();
        if is_as_loaded {
            self.extents = None;
        }
        is_as_loaded
    }
}
