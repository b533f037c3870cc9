// SPDX-License-Identifier: GPL-2.0

//! Making a directory longer, and filling its gaps with deleted FIDs.

use super::{
    edit::compression_when_deleted,
    slots::{fit, SHORTEST_FILLER},
    Directory, Link,
};
use crate::{
    commit::Stage,
    format::{
        error::{Error, ErrorKind, Result},
        extent::LongAd,
        fid::Fid,
        name::NARROW,
        FromZeros,
    },
    txn::Txn,
    volume::{limit, Volume},
};
use core::ops::Range;

impl Directory {
    /// Fills `bytes` with one deleted FID, and makes them free.
    pub(super) fn fill_gap(&mut self, volume: &Volume, bytes: Range<u32>) -> Result {
        let mut name = [b'_'; Fid::LEAST_PADDING];
        name[0] = compression_when_deleted(volume, NARROW);
        // What is too little to be padding goes into the name.
        let spare = bytes.len() - SHORTEST_FILLER as usize;
        let name = &name[..2 + if spare < Fid::LEAST_PADDING { spare } else { 0 }];
        let link = Link {
            characteristics: Fid::DELETED,
            icb: LongAd::new_zeroed(),
        };
        let size = volume.medium.block_size;
        if size.within(bytes.start.into()) + bytes.len() <= size.length() {
            self.encode(volume, bytes.clone(), link, name)?;
        } else {
            // Another system has left less room in the last block than any FID takes.
            let mut short = [0; SHORTEST_FILLER as usize];
            let location = self.tag_location(volume, bytes.start)?;
            Fid::encode(
                &mut short,
                link.characteristics,
                link.icb,
                name,
                location,
                volume.sealer(),
            )?;
            self.store(volume, bytes.start, &short, Stage::Name)?;
        }
        self.free_slot(volume, bytes)
    }

    /// Appends a deleted FID: room for `need` bytes, or else the rest of the last block.
    ///
    /// If it stays unused, the next commit cuts it off.
    pub(super) fn grow(&mut self, txn: &mut Txn<'_>, need: u32) -> Result {
        let (volume, size) = (txn.volume, txn.volume.medium.block_size);
        let start = self.size() as u32;
        let room = size.get() - size.within(start.into()) as u32;
        let end = start + fit(need, room).unwrap_or(room.max(SHORTEST_FILLER));
        if u64::from(end) > limit::DIRECTORY_BYTES {
            return Err(Error::new(ErrorKind::NoSpace, "the directory is too large"));
        }
        self.keep_in_memory(volume, &(start.saturating_sub(1)..end))?;
        self.built_index()?.free.reserve(1)?;
        if !self.fits_entry(end.into()) {
            self.expand(txn)?;
        }
        let last = size.block_of((end - 1).into());
        if self.embedded().is_none() && self.written_at(volume, last).is_err() {
            self.add_block(txn, last)?;
        }
        self.extend_directory(txn, end.into())?;
        self.fill_gap(volume, start..end)
    }
}
