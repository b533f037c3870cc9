// SPDX-License-Identifier: GPL-2.0

//! Recording behind a virtual allocation table (VAT), on a medium that is only appended to.
//!
//! Entries have virtual addresses, and the VAT says where the newest version of each is. A commit
//! appends the changed ones and a new VAT, which makes a generation.

mod commit;
mod session;

use super::{credits::Credits, writable::check_other_partitions, Bookkeeping, Recording};
use crate::{
    alloc::{Allocator, BlockSet, Space, FULL},
    commit::Commit,
    format::{
        descriptor::access,
        error::{require, Error, ErrorKind, Result},
        partition::NO_BLOCK,
        vat::RESERVED_ON_DVD_R,
        U32,
    },
    host::Box,
    media::mmc::Profile,
    volume::{limit, partition::PartitionKind, Volume},
};
pub(super) use commit::{NewVat, COPY_DISTANCE};
pub use session::end_session;

/// The entries of a VAT that are kept for the AEDs of directories, which reserve none.
const SPARE_ENTRIES: u64 = 1 << 16;

/// Fails unless the `space` of a virtual partition has so many `blocks`, and plenty more.
pub(crate) fn check_free_entries(space: &Space, blocks: u64) -> Result {
    let half = space.available() / 2;
    if blocks > half || half < SPARE_ENTRIES {
        return Err(FULL);
    }
    Ok(())
}

fn virtual_partition(volume: &Volume) -> Result<u16> {
    (volume.virtual_partition()).ok_or(Error::read_only("the volume has no VAT"))
}

/// Fails unless the partitions can be written behind a VAT.
pub(super) fn check_partitions(volume: &Volume) -> Result {
    let index = virtual_partition(volume)?;
    let partition = volume.partition(index)?;
    let check = |condition, cause| require(condition, cause, partition.descriptor);
    check(!volume.is_historic(), "a generation can only be read")?;
    check_other_partitions(volume, Some(index))?;
    check(
        volume.partition(partition.physical)?.kind() == PartitionKind::Plain,
        "a VAT cannot be written on a sparable partition",
    )?;
    let descriptor = volume.partition_descriptor(partition.physical)?;
    check(
        descriptor.access.get() != access::READ_ONLY,
        "the partition's access type forbids writing",
    )?;
    check(
        descriptor.header.unallocated_bitmap.bytes() == 0
            && descriptor.header.unallocated_table.bytes() == 0,
        "a VAT cannot be written beside a space bitmap or table",
    )?;
    check(
        volume.root().partition == index,
        "the root directory is not behind the VAT",
    )
}

/// The virtual blocks that the VAT does not map.
fn free_entries(volume: &Volume) -> Result<BlockSet> {
    let mut free = BlockSet::new(limit::VAT_ENTRIES as u32)?;
    free.assign(0..limit::VAT_ENTRIES, true)?;
    volume.with_vat(|vat| {
        let is_used = |entry: &U32| entry.get() != NO_BLOCK;
        let mut next = 0;
        for run in vat.table().chunk_by(|a, b| is_used(a) == is_used(b)) {
            let blocks = next..next + run.len() as u64;
            next = blocks.end;
            if is_used(&run[0]) {
                free.assign(blocks, false)?;
            }
        }
        Result::Ok(())
    })??;
    if let Some(drive) = volume.medium.device.drive() {
        if drive.disc()?.profile == Profile::DvdR {
            free.assign(RESERVED_ON_DVD_R, false)?;
        }
    }
    Ok(free)
}

impl Recording {
    /// Takes the free entries and the counts from the VAT, and gets ready to append.
    #[inline(never)]
    pub(super) fn start_behind_vat(
        &mut self,
        volume: &Volume,
        books: Bookkeeping<'_>,
    ) -> Result<Credits> {
        let space = Space::external(virtual_partition(volume)?, free_entries(volume)?);
        books.allocator.set_entry_space(Box::new(space)?);
        let vat = volume.newest_vat()?;
        self.generation = volume.generation_of(&vat)?;
        if let Some(summary) = vat.frame.summary {
            books.counts.set_summary(summary);
        }
        (books.counts).use_unique_id(vat.file.entry.fields.end.unique_id.get());
        Ok(Credits::behind_vat(session::start_session(volume)?))
    }

    /// Tells whether a VAT has to be recorded, even if no file has changed.
    pub(super) fn needs_vat(&self, volume: &Volume, allocator: &Allocator) -> bool {
        // Unmapping the entries of files that were deleted while open can wait, if the disc is full.
        volume.medium.progress().unsealed
            || (!allocator.freed().is_empty() && !self.is_nearly_full(volume, allocator))
    }

    /// Unmaps the entries that have been freed, and prepares the VAT that ends `commit`.
    pub(super) fn plan_vat(
        &mut self,
        volume: &Volume,
        books: Bookkeeping<'_>,
        commit: &mut Commit,
        withhold: bool,
    ) -> Result<Box<NewVat>> {
        let room = books.allocator.prepare_commit()?;
        let number = self.generation.saturating_add(1);
        let mut vat = commit.atomically(|commit| {
            for block in books.allocator.freed().iter().flat_map(|run| run.blocks()) {
                commit.unmap(block as u32)?;
            }
            NewVat::plan(volume, commit, books.counts, number)
        })?;
        // The entry of the VAT has that ID.
        books.counts.take_unique_id();
        books.allocator.begin_commit(room);
        vat.withheld = withhold;
        if !withhold {
            self.generation = number;
        }
        Ok(vat)
    }

    /// Writes the last VAT of this mount once more, so that one scratch cannot take it.
    #[inline(never)]
    pub(super) fn write_second_vat(&self, volume: &Volume) -> Result {
        let (Some(credits), Some(stamp)) = (&self.credits, volume.with_vat(|vat| vat.uncopied)?)
        else {
            return Ok(());
        };
        // Only a disc that something else has filled lacks the room.
        if volume.medium.progress().room < credits.second_vat(volume) {
            let full = Error::new(ErrorKind::NoSpace, "no room for a second copy of the VAT");
            volume.medium.device.warn(&full);
            return Ok(());
        }
        NewVat::write_copy(volume, stamp)
    }
}
