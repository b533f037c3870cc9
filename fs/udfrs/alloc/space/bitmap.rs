// SPDX-License-Identifier: GPL-2.0

//! A space bitmap, which is read and written piece by piece (4/14.12, UDF 2.3.8).
//!
//! The bitmap of a large volume does not fit in memory, nor in one commit. So a group of it is read
//! when it is needed, and may be dropped again. A block that is taken has to be marked as used by
//! the commit that gives it an owner. One that is freed may stay marked as used for some commits,
//! since the volume is open meanwhile, and recovery would find it.

use super::{
    set::{BlockSet, BIAS, GROUP_BYTES},
    Run,
};
use crate::{
    commit::{Commit, Stage},
    format::{
        address::{BlockAddress, BlockSize},
        error::{Error, Result},
        extent::ShortAd,
        put,
        space::SpaceBitmap,
        tag::{id, Tag},
        view, IntoBytes,
    },
    host::Vec,
    volume::{Replica, Volume},
};
use core::ops::Range;

/// The groups that one commit writes, unless blocks have been taken from more. That is 1 MiB.
pub(crate) const GROUPS_PER_COMMIT: usize = 256;
/// The memory that the groups may take before some are dropped.
const CACHE_BYTES: usize = 4 << 20;

/// By when a change has to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Due {
    /// By the next commit.
    Now,
    /// Before the volume is closed.
    Eventually,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Presence {
    #[default]
    Unread,
    InMemory,
    /// It has been dropped from memory, and has so many free blocks.
    Dropped(u16),
}

#[derive(Clone, Copy, Default)]
struct GroupState {
    presence: Presence,
    /// A bit for each block of the bitmap in this group that the next commit has to write.
    changed: u8,
    /// The same, for any later commit.
    deferred: u8,
    /// The low bits of the number of the last commit that had the group.
    commit: u16,
}

pub(super) struct Bitmap {
    run: Run,
    block_size: BlockSize,
    header: SpaceBitmap,
    groups: Vec<GroupState>,
    /// The groups with changed blocks, and those with deferred ones. Each has room for all.
    changed: Vec<u32>,
    deferred: Vec<u32>,
    /// The number of the last commit, and whether that is still being written.
    commit: u16,
    committing: bool,
    /// No group before this one has free blocks that are not in memory.
    first_absent: usize,
    /// The blocks in the unread groups, and the free ones in the dropped groups.
    unread_blocks: u64,
    dropped_free: u64,
    /// How often a group has been read, and that count when the memory was last looked at.
    reads: usize,
    reads_at_trim: usize,
}

impl Bitmap {
    pub(super) fn new(
        volume: &Volume,
        partition: u16,
        place: ShortAd,
        free: &BlockSet,
    ) -> Result<Self> {
        let block_size = volume.medium.block_size;
        let address = BlockAddress {
            partition,
            block: place.block.get(),
        };
        let length = block_size.blocks(place.bytes().into());
        volume.check_extent(address, length)?;
        let header =
            volume.read_descriptor(address, |block| view::<SpaceBitmap>(block, 0).copied())?;
        if header.tag.id.get() != id::SPACE_BITMAP {
            return Err(Error::corrupt("not a space bitmap").at(address));
        }
        if 8 * block_size.bytes(length) < BIAS + free.length()
            || u64::from(header.bits.get()) < free.length()
        {
            return Err(Error::corrupt("space bitmap smaller than its partition").at(address));
        }

        let mut bitmap = Self {
            run: Run { address, length },
            block_size,
            header,
            groups: Vec::filled(free.groups(), GroupState::default())?,
            changed: Vec::new(),
            deferred: Vec::new(),
            commit: 0,
            committing: false,
            first_absent: 0,
            unread_blocks: free.length(),
            dropped_free: 0,
            reads: 0,
            reads_at_trim: 0,
        };
        bitmap.changed.reserve(free.groups())?;
        bitmap.deferred.reserve(free.groups())?;
        // A CRC over the bits could not be kept right while they are written piece by piece.
        let fields = (size_of::<SpaceBitmap>() - Tag::SIZE) as u16;
        if header.tag.crc_length.get() > fields {
            bitmap.header.tag.crc_length = fields.into();
            Tag::reseal(bitmap.header.as_mut_bytes())?;
            bitmap.touch(0..1, Due::Now);
        }
        Ok(bitmap)
    }

    pub(super) fn run(&self) -> Run {
        self.run
    }

    pub(super) fn unread_blocks(&self) -> u64 {
        self.unread_blocks
    }

    pub(super) fn dropped_free(&self) -> u64 {
        self.dropped_free
    }

    pub(super) fn reads(&self) -> usize {
        self.reads
    }

    /// The first group that is not in memory, and may have free blocks.
    pub(super) fn next_absent(&mut self) -> Option<usize> {
        self.first_absent += self.groups[self.first_absent..].iter().position(|state| {
            !matches!(state.presence, Presence::InMemory | Presence::Dropped(0))
        })?;
        Some(self.first_absent)
    }

    fn blocks_per_group(&self) -> u64 {
        self.block_size.blocks(GROUP_BYTES as u64)
    }

    /// Puts `group` into `free`, unless it is there already.
    ///
    /// Returns how many free blocks it has, if it had never been read.
    pub(super) fn read(
        &mut self,
        volume: &Volume,
        group: usize,
        free: &mut BlockSet,
    ) -> Result<u64> {
        let presence = self.groups[group].presence;
        if presence == Presence::InMemory {
            return Ok(0);
        }
        volume.medium.device.pause()?;
        let mut bytes = Vec::filled(GROUP_BYTES, 0)?;
        let blocks = group as u64 * self.blocks_per_group()..self.run.length;
        for (index, buffer) in blocks.zip(bytes.chunks_mut(self.block_size.length())) {
            let rest = Run {
                length: self.run.length - index,
                address: self.run.address + index,
            };
            volume.read_ahead(rest);
            volume.read_replica(rest.address, Replica::Main, buffer)?;
        }
        free.import(group, bytes);
        self.reads += 1;
        self.take_as_read(group, free);
        if presence == Presence::Unread {
            return Ok(free.group(group).members());
        }
        Ok(0)
    }

    /// Takes `free` to have `group` from now on, whatever the disc says of it.
    pub(super) fn take_as_read(&mut self, group: usize, free: &BlockSet) {
        let span = free.span(group);
        match core::mem::replace(&mut self.groups[group].presence, Presence::InMemory) {
            Presence::Unread => self.unread_blocks -= span.end - span.start,
            Presence::Dropped(members) => self.dropped_free -= u64::from(members),
            Presence::InMemory => (),
        }
    }

    /// Drops groups from `free` if they take too much memory, but keeps `needed` free blocks.
    pub(super) fn trim_cache(&mut self, free: &mut BlockSet, needed: u64) {
        if self.reads - self.reads_at_trim < CACHE_BYTES / GROUP_BYTES {
            return;
        }
        self.reads_at_trim = self.reads;
        let mut total: usize = (0..free.groups()).map(|at| free.group(at).bytes()).sum();
        for (index, state) in self.groups.iter_mut().enumerate().rev() {
            if total <= CACHE_BYTES {
                break;
            }
            let (bytes, members) = (free.group(index).bytes(), free.group(index).members());
            let on_its_way = self.committing && state.commit == self.commit;
            let on_disc = state.changed == 0 && state.deferred == 0 && !on_its_way;
            if bytes != 0 && on_disc && free.members() - members >= needed {
                free.clear(index);
                state.presence = Presence::Dropped(members as u16);
                self.dropped_free += members;
                self.first_absent = self.first_absent.min(index);
                total -= bytes;
            }
        }
    }

    /// The groups that the next commit has to write.
    pub(super) fn groups_due(&self) -> usize {
        self.changed.len()
    }

    /// Tells whether more has changed than one commit writes.
    pub(super) fn is_behind(&self) -> bool {
        self.changed.len() + self.deferred.len() > GROUPS_PER_COMMIT
    }

    /// Notes that the bits of `blocks` have changed.
    pub(super) fn touch(&mut self, blocks: Range<u64>, due: Due) {
        let holder = |block: u64| self.block_size.block_of((block + BIAS) / 8).0;
        for index in holder(blocks.start)..=holder(blocks.end.saturating_sub(1)) {
            let group = self.block_size.bytes(index) / GROUP_BYTES as u64;
            let part = index - group * self.blocks_per_group();
            let Some(state) = self.groups.get_mut(group as usize) else {
                break;
            };
            let (parts, list) = match due {
                Due::Now => (&mut state.changed, &mut self.changed),
                Due::Eventually => (&mut state.deferred, &mut self.deferred),
            };
            if *parts == 0 {
                let _ = list.push(group as u32);
            }
            *parts |= 1 << part;
        }
    }

    /// Adds what is due to `commit`, and as much of the rest as fits.
    pub(super) fn copy_to(
        &mut self,
        volume: &Volume,
        free: &BlockSet,
        commit: &mut Commit,
    ) -> Result {
        while self.changed.len() < GROUPS_PER_COMMIT {
            let Some(group) = self.deferred.pop() else {
                break;
            };
            let state = &mut self.groups[group as usize];
            if state.changed == 0 {
                let _ = self.changed.push(group);
            }
            state.changed |= core::mem::take(&mut state.deferred);
        }

        let mut bytes = Vec::filled(GROUP_BYTES, 0)?;
        for &group in self.changed.iter() {
            free.export(group as usize, &mut bytes);
            if group == 0 {
                put(&mut bytes, 0, &self.header)?;
            }
            let blocks = u64::from(group) * self.blocks_per_group()..self.run.length;
            let parts = bytes.chunks(self.block_size.length()).enumerate();
            for (index, (part, block)) in blocks.zip(parts) {
                if self.groups[group as usize].changed & (1 << part) != 0 {
                    let block = Vec::copy_of(block)?;
                    commit.put(volume, Stage::Fresh, self.run.address + index, block)?;
                }
            }
        }
        Ok(())
    }

    /// Notes that a commit has taken what [`Bitmap::copy_to`] added.
    pub(super) fn begin_commit(&mut self, free: &mut BlockSet) {
        self.commit = self.commit.wrapping_add(1);
        self.committing = true;
        while let Some(group) = self.changed.pop() {
            let state = &mut self.groups[group as usize];
            state.changed = 0;
            state.commit = self.commit;
            free.compact(group as usize);
        }
    }

    /// Notes that the commit has been written.
    pub(super) fn end_commit(&mut self) {
        self.committing = false;
    }
}
