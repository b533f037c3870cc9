// SPDX-License-Identifier: GPL-2.0

//! The file set descriptor (FSD), which leads to the root directory (4/8.3).

use super::{limit, sequence::Descriptors, Run, Volume};
use crate::format::{
    address::BlockAddress,
    descriptor::FileSet,
    error::{Error, ErrorKind, Result, ResultExt},
    extent::LongAd,
    partition::NO_BLOCK,
    tag::{id, Tag},
    view,
};
use crate::host::{Box, Vec};

/// The prevailing file set descriptor.
#[derive(Default)]
pub(crate) struct FileSetInfo {
    pub(crate) address: BlockAddress,
    pub(crate) root: BlockAddress,
    /// The file that owns the bad blocks, under UDF 1.50.
    pub(crate) non_allocatable: Option<BlockAddress>,
    /// The extents of the whole sequence.
    pub(crate) blocks: Vec<Run>,
    /// The block at which the sequence ends, if that may have held a newer descriptor.
    unreadable: Option<BlockAddress>,
}

impl Volume {
    #[inline(never)]
    pub(super) fn load_file_set(&mut self, descriptors: &Descriptors) -> Result {
        self.check_revision()?;
        self.layout.file_set = self.find_file_set(descriptors.logical()?.file_set)?;
        if let Some(address) = self.layout.file_set.unreadable {
            let cause = "an unreadable block may hide a newer file set descriptor";
            self.fall_back(Error::new(ErrorKind::Io, cause).at(address))?;
        }
        self.load_replay();
        self.load_damage();
        Ok(())
    }

    pub(crate) fn file_set(&self) -> &FileSetInfo {
        &self.layout.file_set
    }

    pub(crate) fn set_non_allocatable_file(&mut self, address: Option<BlockAddress>) {
        self.layout.file_set.non_allocatable = address;
    }

    /// The system stream directory. Before UDF 2.00, its field was reserved.
    pub(crate) fn system_streams(&self) -> Result<Option<BlockAddress>> {
        let file_set = self.read_file_set(self.layout.file_set.address)?;
        Ok((file_set.system_streams.target()).filter(|_| self.has_streams()))
    }

    /// Reads the sequence at `extent`. The highest file set number prevails (UDF 2.3.2).
    pub(super) fn find_file_set(&self, mut extent: LongAd) -> Result<FileSetInfo> {
        let first = extent.address();
        if first.block == NO_BLOCK && first.partition == u16::MAX {
            return Err(Error::new(ErrorKind::Invalid, "no file set address"));
        }
        let (mut best, mut info) = (None, FileSetInfo::default());
        let (mut index, mut extents, mut past) = (0, 1, limit::past::SEQUENCE_BLOCKS);
        for _ in 0..limit::SEQUENCE_BLOCKS {
            self.medium.device.pause()?;
            let address = extent.address() + index;
            let mut is_end = false;
            let found = match (
                self.decode_file_set(address, &mut is_end).or_damage()?,
                &best,
            ) {
                (Ok(found), _) => found,
                (Err(error), None) => return Err(error),
                (Err(_), Some(_)) => {
                    if !is_end && self.resolve(address).is_ok() {
                        info.unreadable = Some(address);
                    }
                    return Ok(info);
                }
            };
            let rank = (found.number.get(), found.descriptor_number.get());
            if best < Some(rank) {
                best = Some(rank);
                info.address = address;
                info.root = found.root.address();
            }
            let length = self.medium.block_size.blocks(extent.bytes().into()).max(1);
            if index == 0 {
                info.blocks.push(Run { address, length })?;
            }
            index += 1;
            if found.next.target().is_some() {
                if extents == limit::SEQUENCE_EXTENTS {
                    past = limit::past::SEQUENCE_EXTENTS;
                    break;
                }
                (extent, index, extents) = (found.next, 0, extents + 1);
            } else if index >= length {
                return Ok(info);
            }
        }
        // `udf` reads only the first descriptor, so the volume may well be in use.
        self.medium.device.warn(&past.at(first));
        Ok(info)
    }

    pub(crate) fn read_file_set(&self, address: BlockAddress) -> Result<Box<FileSet>> {
        self.decode_file_set(address, &mut false)
    }

    /// Sets `is_end` if the block can be read, and is not even a damaged file set descriptor.
    fn decode_file_set(&self, address: BlockAddress, is_end: &mut bool) -> Result<Box<FileSet>> {
        let decode = |block: &[u8]| {
            *is_end |= !Tag::is_damaged(block, id::FILE_SET);
            let id = Tag::verify(block, address.block.into())?;
            let file_set: &FileSet = view(block, 0)?;
            Ok((id == id::FILE_SET)
                .then(|| Box::new(*file_set))
                .transpose()?)
        };
        self.read_descriptor(address, decode)
            .map_err(|error| error.into_kind(ErrorKind::Io))?
            .ok_or(Error::new(ErrorKind::Invalid, "not a file set descriptor").at(address))
    }
}
