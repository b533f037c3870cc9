// SPDX-License-Identifier: GPL-2.0

//! The VAT in memory, and which blocks of its file the next generation has to record anew.

use super::Volume;
use crate::{
    format::{
        address::BlockAddress,
        entry::Entry,
        error::{Error, Result},
        extent::{Allocation, ExtentKind, Form},
        partition::NO_BLOCK,
        time::Timestamp,
        vat::VatFrame,
        U32,
    },
    host::Vec,
};
use core::ops::Range;

/// The longest run that a look-up reports. Entries are read ahead by so many.
const LONGEST_RUN: usize = 64;

/// What tells the entry of one generation's VAT from that of another.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) number: u32,
    pub(crate) next_unique_id: u64,
    pub(crate) recorded: Timestamp,
}

/// The VAT in use.
pub(crate) struct Vat {
    /// For each virtual block, a block of the physical partition.
    table: Vec<U32>,
    /// What the file has besides the table.
    pub(crate) frame: VatFrame,
    /// The entry of the VAT that was last recorded.
    pub(crate) address: BlockAddress,
    /// Where each block of that file is, or [`NO_BLOCK`] if it has changed or is not known.
    places: Vec<u32>,
    /// The stamp of that VAT, if this mount has recorded it and its second copy is still to come.
    pub(crate) uncopied: Option<Stamp>,
}

impl Vat {
    pub(super) fn new(table: Vec<U32>, frame: VatFrame, address: BlockAddress) -> Self {
        Self {
            table,
            frame,
            address,
            places: Vec::new(),
            uncopied: None,
        }
    }

    pub(crate) fn table(&self) -> &[U32] {
        &self.table
    }

    /// The block of the physical partition that holds `block`, and the run from there on.
    pub(crate) fn resolve(&self, block: u32) -> Result<(u32, u64)> {
        let entries = self.table.get(block as usize..).unwrap_or(&[]);
        match entries.first().map(|entry| entry.get()) {
            None | Some(NO_BLOCK) => Err(Error::corrupt("block not in the VAT")),
            Some(first) => {
                let row = entries.iter().take(LONGEST_RUN).zip(first..NO_BLOCK);
                let run = row.take_while(|(entry, next)| entry.get() == *next).count();
                Ok((first, run as u64))
            }
        }
    }

    /// The blocks in the file, if the table had `more` entries.
    pub(crate) fn blocks(&self, volume: &Volume, more: u64) -> u64 {
        let size = self.frame.size(self.table.len() as u64 + more);
        volume.medium.block_size.blocks(size)
    }

    /// Has the blocks that hold `bytes` of the file recorded anew.
    fn touch(&mut self, volume: &Volume, bytes: Range<u64>) {
        let size = volume.medium.block_size;
        let places = self.places.iter_mut().take(size.blocks(bytes.end) as usize);
        places
            .skip(size.block_of(bytes.start).0 as usize)
            .for_each(|place| *place = NO_BLOCK);
    }

    /// Makes room for so many `entries`.
    pub(crate) fn grow(&mut self, volume: &Volume, entries: u64) -> Result {
        let old = self.table.len() as u64;
        let blocks = self.blocks(volume, entries.saturating_sub(old));
        self.places.resize(blocks as usize, NO_BLOCK)?;
        if entries > old {
            self.table.resize(entries as usize, U32::new(NO_BLOCK))?;
            self.touch(volume, self.frame.bytes_of(old..entries));
        }
        Ok(())
    }

    /// Has the virtual `block` be at `place` from now on.
    pub(crate) fn set(&mut self, volume: &Volume, block: u32, place: u32) {
        if let Some(entry) = self.table.get_mut(block as usize) {
            entry.set(place);
            let block = u64::from(block);
            self.touch(volume, self.frame.bytes_of(block..block + 1));
        }
    }

    /// The runs of the file's blocks that lie in order. Each one without a place is a run.
    fn runs(&self) -> impl Iterator<Item = &[u32]> {
        (self.places).chunk_by(|&a, &b| b != NO_BLOCK && a.checked_add(1) == Some(b))
    }

    /// Gives `entry` the size and the extents of the file.
    pub(crate) fn describe(&self, volume: &Volume, entry: &mut Entry) -> Result {
        let (size, mut end) = (volume.medium.block_size, 0);
        let mut left = self.frame.size(self.table.len() as u64);
        entry.set_size(left);
        entry.fields.blocks_recorded = size.blocks(left).into();
        for run in self.runs() {
            let bytes = left.min(size.bytes(run.len() as u64));
            let allocation = Allocation {
                kind: ExtentKind::Recorded,
                bytes: bytes as u32,
                address: BlockAddress {
                    block: run[0],
                    ..self.address
                },
            };
            end = Form::Short.encode(&mut entry.content, end, &allocation)?;
            left -= bytes;
        }
        entry.content.truncate(end);
        Ok(())
    }

    /// Starts a new file, which shares the unchanged blocks of earlier ones as long as that takes at
    /// most so many `extents`. Returns how many blocks it has.
    pub(crate) fn start_file(&mut self, volume: &Volume, extents: usize) -> usize {
        self.touch(volume, self.frame.own_bytes(self.table.len() as u64));
        if self.runs().count() > extents {
            self.share_nothing();
        }
        self.places.len()
    }

    /// Has the next file record all of its blocks.
    pub(crate) fn share_nothing(&mut self) {
        self.places.fill(NO_BLOCK);
    }

    /// Tells whether the block of the file at `index` has yet to be recorded.
    pub(crate) fn lacks_place(&self, index: usize) -> bool {
        self.places[index] == NO_BLOCK
    }

    pub(crate) fn set_place(&mut self, index: usize, place: u32) {
        self.places[index] = place;
    }
}
