// SPDX-License-Identifier: GPL-2.0

//! Making a directory longer.

use super::{
    slots::{fit, SHORTEST_FILLER},
    Directory,
};
use crate::{
    commit::Stage,
    format::{
        address::FileBlock,
        error::{
            Error,
            ErrorKind::{Io, NoMemory, NoSpace},
            Result,
        },
    },
    txn::Txn,
    volume::{extents::ExtentMap, limit, Run},
};

/// The most blocks that a directory moves to stay in one extent. They name 5,000 clips of a movie.
const MOST_MOVED: u64 = 128;
/// The same where the old blocks never come free.
const MOST_MOVED_FOR_GOOD: u64 = 32;

impl Directory {
    /// Appends a deleted FID: room for `need` bytes, or else the rest of the last block.
    ///
    /// If it stays unused, the next commit cuts it off.
    pub(super) fn grow(&mut self, txn: &mut Txn<'_>, need: u32) -> Result {
        let (volume, size) = (txn.volume, txn.volume.medium.block_size);
        let start = self.size() as u32;
        let room = size.get() - size.within(start.into()) as u32;
        let end = start + fit(need, room).unwrap_or(room.max(SHORTEST_FILLER));
        if u64::from(end) > limit::DIRECTORY_BYTES {
            return Err(Error::new(NoSpace, "the directory is too large"));
        }
        self.keep_in_memory(volume, &(start.saturating_sub(1)..end))?;
        self.built_index()?.free.reserve(1)?;
        if !self.fits_entry(end.into()) {
            self.expand(txn)?;
        }
        let last = size.block_of((end - 1).into());
        if self.embedded().is_none() && self.written_at(volume, last).is_err() {
            match self.add_block_in_line(txn, last) {
                Ok(true) => (),
                Err(error) if !matches!(error.kind, NoSpace | NoMemory | Io) => return Err(error),
                _ => self.add_block(txn, last)?,
            }
        }
        self.extend_directory(txn, end.into())?;
        self.fill_gap(volume, start..end)
    }

    /// Adds the block `last` so that the directory is one extent, as players need it. If the next
    /// block is taken, the others move. Tells whether it has done so.
    #[inline(never)]
    fn add_block_in_line(&mut self, txn: &mut Txn<'_>, last: FileBlock) -> Result<bool> {
        let (volume, partition) = (txn.volume, self.location().partition);
        let is_for_good = txn.rules().commits_use_up_room;
        let most = [MOST_MOVED, MOST_MOVED_FOR_GOOD][usize::from(is_for_good)];
        // A run for it could share a packet with file data, which rewriting it would put at risk.
        let is_beside_data =
            volume.medium.grid().is_some() && partition == txn.allocator.data_partition();
        if !volume.suits_players()
            || is_beside_data
            || !(1..=most).contains(&last.0)
            || self.first_in(&(last..ExtentMap::BEYOND)).is_some()
        {
            return Ok(false);
        }

        let first = self.written_at(volume, FileBlock(0))?;
        let next = Run::block(first.address + last.0);
        let is_in_line = first.length == last.0 && next.address.partition == partition;
        txn.ensure(partition, 1)?;
        if is_in_line && txn.allocator.space(partition).is_all_free(volume, next)? {
            self.place_blocks(txn, last..last + 1, Some(next.address), 0)?;
            return Ok(true);
        }
        // The tags would cross blocks too, and each names its place.
        if self.has_crossing_fids(volume)? {
            return Ok(false);
        }
        self.keep_in_memory(volume, &(0..self.size() as u32))?;
        txn.charge(|costs| last.0 * costs.new)?;
        // With as much room again, it moves only each time that it has doubled.
        let headroom = if is_for_good { 0 } else { last.0 + 1 };
        self.place_blocks(txn, FileBlock(0)..last + 1, None, headroom)?;
        for block in 0..last.0 {
            if let Some(dirty) = self.dirty_block_mut(FileBlock(block)) {
                dirty.stages.add(Stage::Fresh);
            }
        }
        self.contents.has_moved = true;
        Ok(true)
    }
}
