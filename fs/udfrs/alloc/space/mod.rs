// SPDX-License-Identifier: GPL-2.0

//! The free space of one partition: how much is reserved, and which blocks come next.

mod bitmap;
mod divided;
mod gaps;
mod group;
mod packets;
pub(super) mod set;
mod table;
pub(super) mod units;
mod unreadable;

use crate::{
    commit::Commit,
    format::{
        address::BlockAddress,
        descriptor::PartitionHeader,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ShortAd,
    },
    host::Vec,
    volume::{Run, Visit, Volume},
};
pub(super) use bitmap::GROUPS_PER_COMMIT;
use bitmap::{Bitmap, Due};
use core::{ops::Range, slice};
use divided::Divided;
use set::{BlockSet, GROUP_BYTES};
use table::Table;

pub(crate) const FULL: Error = Error::new(ErrorKind::NoSpace, "the volume is full");

/// The groups that a mount reads. That is the whole bitmap of all but huge volumes.
const GROUPS_AT_MOUNT: usize = 1024;
/// The blocks that are set aside for entries at a time, so that they can be read together.
const ENTRY_WINDOW: u64 = 256;
/// The longest run that a directory takes from there, so that it is read with its files' entries.
pub(crate) const LONGEST_AMONG_ENTRIES: u64 = 12;
/// One file's headroom is at most this fraction of the free space.
const HEADROOM_SHARE: u64 = 16;
/// The free blocks that stay in memory besides the reserved ones, for the change that is under way.
const WORKING_BLOCKS: u64 = 1 << 16;
/// The most blocks that one change takes, so that its part of the bitmap fits a commit.
pub(crate) const LARGEST_STEP: u64 = GROUPS_PER_COMMIT as u64 * group::GROUP_BITS;

/// How much of the reserve pool a change may use.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Draw {
    #[default]
    Nothing,
    /// For a change that may lengthen a list of extents for good.
    Half,
    /// For one that only needs the list to exist twice during a commit.
    All,
}

/// How the free space is recorded.
enum OnDisc {
    Bitmap(Bitmap),
    Table(Table),
    /// Not at all, or by someone else, as the bitmap of a metadata partition is.
    External {
        changed: bool,
    },
    /// An unallocated set and a freed one.
    Divided(Divided),
}

/// The free space of a partition.
pub(crate) struct Space {
    partition: u16,
    /// The blocks that are known to be free. A bitmap is read only as far as it is needed.
    free: BlockSet,
    on_disc: OnDisc,
    /// How many of them have been reserved. It may exceed them until a commit has completed.
    reserved: u64,
    /// How many more are kept for rewriting lists of extents on a full volume.
    pool: u64,
    /// The free blocks in groups that have never been read, going by the recorded count. That count
    /// may be wrong, so none of them is reserved.
    unread: u64,
    /// On a medium with packets, at least so many of the free blocks can be written.
    writable: u64,
    /// Where the next data goes, and the next entries.
    cursor: u64,
    entry_window: Range<u64>,
    /// The blocks before this one are taken last, so that the metadata file can grow into them.
    floor: u64,
}

impl Space {
    /// Starts to read the bitmap or table that `header` points at. `claimed` is the recorded free count.
    ///
    /// With `tolerate_damage`, a damaged table counts as an empty one.
    pub(crate) fn load(
        volume: &Volume,
        partition: u16,
        header: &PartitionHeader,
        claimed: Option<u32>,
        tolerate_damage: bool,
    ) -> Result<Self> {
        let load =
            |places, claimed| Self::load_set(volume, partition, places, claimed, tolerate_damage);
        let unallocated = [header.unallocated_bitmap, header.unallocated_table];
        let freed = [header.freed_bitmap, header.freed_table];
        match [unallocated, freed].map(|set| set.iter().any(|place| place.bytes() != 0)) {
            [true, true] => Self::divided(volume, partition, [unallocated, freed], tolerate_damage),
            [false, true] => load(freed, claimed),
            [_, false] => load(unallocated, claimed),
        }
    }

    /// Starts to read one set of blocks, from its bitmap or else its table.
    fn load_set(
        volume: &Volume,
        partition: u16,
        [bitmap, table]: [ShortAd; 2],
        claimed: Option<u32>,
        tolerate_damage: bool,
    ) -> Result<Self> {
        let mut free = BlockSet::new(volume.partition(partition)?.length)?;
        let on_disc = match bitmap.bytes() {
            0 => {
                let mut table = Table::new(partition, table);
                match table.load(volume, &mut free).or_damage()? {
                    Err(damage) if !tolerate_damage => return Err(damage),
                    _ => OnDisc::Table(table),
                }
            }
            _ => OnDisc::Bitmap(Bitmap::new(volume, partition, bitmap, &free)?),
        };
        let mut space = Self {
            on_disc,
            unread: claimed.unwrap_or(0).into(),
            ..Self::external(partition, free)
        };
        space.read_groups(volume, 0..space.free.groups().min(GROUPS_AT_MOUNT))?;
        Ok(space)
    }

    /// Counts the free blocks of a volume whose LVID does not.
    pub(crate) fn count_free(volume: &Volume, partition: u16) -> Result<u64> {
        let header = volume.partition_descriptor(partition)?.header;
        let mut space = Self::load(volume, partition, &header, None, false)?;
        space.recount(volume)?;
        Ok(space.free_blocks())
    }

    pub(crate) fn partition(&self) -> u16 {
        self.partition
    }

    /// Makes a space that has no bitmap or table of its own.
    pub(crate) fn external(partition: u16, free: BlockSet) -> Self {
        Self {
            partition,
            free,
            on_disc: OnDisc::External { changed: false },
            reserved: 0,
            pool: 0,
            unread: 0,
            writable: 0,
            cursor: 0,
            entry_window: 0..0,
            floor: 0,
        }
    }

    fn read_groups(&mut self, volume: &Volume, groups: Range<usize>) -> Result {
        let OnDisc::Bitmap(bitmap) = &mut self.on_disc else {
            self.unread = 0;
            return Ok(());
        };
        for group in groups {
            let found = bitmap.read(volume, group, &mut self.free)?;
            self.unread = self.unread.saturating_sub(found);
        }
        self.unread = self.unread.min(bitmap.unread_blocks());
        Ok(())
    }

    fn bitmap(&self) -> Option<&Bitmap> {
        match &self.on_disc {
            OnDisc::Bitmap(bitmap) => Some(bitmap),
            _ => None,
        }
    }

    /// Drops parts of a bitmap from memory, if it takes too much. Reserved blocks stay.
    fn trim_cache(&mut self) {
        if let OnDisc::Bitmap(bitmap) = &mut self.on_disc {
            bitmap.trim_cache(&mut self.free, self.reserved + self.pool + WORKING_BLOCKS);
        }
    }

    /// Makes the count of free blocks exact, by reading what has never been read.
    fn recount(&mut self, volume: &Volume) -> Result {
        for group in 0..self.free.groups() {
            if self.bitmap().is_none_or(|all| all.unread_blocks() == 0) {
                break;
            }
            self.read_groups(volume, group..group + 1)?;
            self.trim_cache();
        }
        Ok(())
    }

    /// What has a bitmap or table on the disc: this space, or the two sets that it is divided into.
    fn sets(&self) -> &[Self] {
        match &self.on_disc {
            OnDisc::Divided(divided) => &divided.sets,
            _ => slice::from_ref(self),
        }
    }

    fn sets_mut(&mut self) -> &mut [Self] {
        match self {
            Self {
                on_disc: OnDisc::Divided(divided),
                ..
            } => &mut divided.sets,
            whole => slice::from_mut(whole),
        }
    }

    /// The blocks that the bitmap or table itself takes.
    pub(crate) fn own_blocks(&self, visit: Visit<'_>) -> Result {
        self.sets().iter().try_for_each(|set| match &set.on_disc {
            OnDisc::Bitmap(bitmap) => visit(bitmap.run()),
            OnDisc::Table(table) => table.own_blocks(visit),
            OnDisc::External { .. } | OnDisc::Divided(_) => Ok(()),
        })
    }

    /// The free blocks, reserved ones included.
    pub(crate) fn free_blocks(&self) -> u64 {
        self.free.members() + self.bitmap().map_or(0, Bitmap::dropped_free) + self.unread
    }

    pub(crate) fn reserved(&self) -> u64 {
        self.reserved
    }

    /// The free blocks that have not been reserved, those of the pool included.
    pub(crate) fn unreserved(&self) -> u64 {
        self.free_blocks().saturating_sub(self.reserved)
    }

    pub(crate) fn pool(&self) -> u64 {
        self.pool
    }

    pub(crate) fn set_pool(&mut self, blocks: u64) {
        self.pool = blocks;
    }

    /// The free blocks that a change which may `draw` on the pool has to leave alone.
    fn withheld(&self, draw: Draw) -> u64 {
        self.reserved
            + match draw {
                Draw::Nothing => self.pool,
                Draw::Half => self.pool / 2,
                Draw::All => 0,
            }
    }

    /// The blocks that are known to be free, and are neither reserved nor in the pool.
    pub(crate) fn available(&self) -> u64 {
        (self.free.members()).saturating_sub(self.withheld(Draw::Nothing))
    }

    /// No more blocks than this are free, whatever the unread part of a bitmap says.
    fn most_free(&self) -> u64 {
        let absent = |bitmap: &Bitmap| bitmap.dropped_free() + bitmap.unread_blocks();
        self.free.members() + self.bitmap().map_or(0, absent)
    }

    /// Makes sure that `blocks` can be taken or reserved.
    pub(crate) fn ensure(&mut self, volume: &Volume, blocks: u64, draw: Draw) -> Result {
        let needed = self.withheld(draw).saturating_add(blocks);
        while !self.has_room(volume, blocks, draw)? {
            let possible = self.most_free() >= needed;
            let group = match &mut self.on_disc {
                OnDisc::Bitmap(bitmap) if possible => bitmap.next_absent().ok_or(FULL)?,
                _ => return Err(FULL),
            };
            self.read_groups(volume, group..group + 1)?;
        }
        Ok(())
    }

    /// Fails unless `blocks` seem to be available. Unlike [`Space::ensure`], it believes a recorded
    /// count that is high enough, and keeps nothing in memory.
    pub(crate) fn expect(&mut self, volume: &Volume, blocks: u64) -> Result {
        let needed = self.withheld(Draw::Nothing).saturating_add(blocks);
        if self.free_blocks() < needed && needed <= self.most_free() {
            self.recount(volume)?;
        }
        if self.free_blocks() < needed {
            return Err(FULL);
        }
        Ok(())
    }

    /// Tells whether so much has been taken that a commit should come before any more is.
    pub(crate) fn has_backlog(&self) -> bool {
        match &self.on_disc {
            OnDisc::Bitmap(bitmap) => bitmap.groups_due() >= GROUPS_PER_COMMIT,
            _ => self.is_behind(),
        }
    }

    /// Tells whether more has changed than one commit writes.
    pub(crate) fn is_behind(&self) -> bool {
        match &self.on_disc {
            OnDisc::Bitmap(bitmap) => bitmap.is_behind(),
            OnDisc::Divided(divided) => divided.is_behind(&self.free),
            OnDisc::Table(_) | OnDisc::External { .. } => false,
        }
    }

    /// How many groups of a bitmap have been read so far.
    pub(super) fn groups_read(&self) -> usize {
        self.bitmap().map_or(0, Bitmap::reads)
    }

    /// Changes a reservation from `old` blocks to `new`. The caller has made sure of any more.
    pub(crate) fn change_reservation(&mut self, old: u64, new: u64) {
        self.reserved = self.reserved - old + new;
    }

    /// Has the next descriptor get the first free block.
    pub(crate) fn rewind(&mut self) {
        self.cursor = self.floor;
        self.entry_window = 0..0;
    }

    /// Has the blocks before `floor` taken only when no others will do.
    pub(crate) fn set_floor(&mut self, floor: u64) {
        self.floor = floor;
        self.rewind();
    }

    /// Takes a block for a descriptor, near the last one.
    pub(crate) fn take_descriptor(&mut self, volume: &Volume) -> Result<BlockAddress> {
        let run = self.take_writable(volume, &mut |space| space.choose_descriptor(volume))?;
        Ok(run.address)
    }

    fn choose_descriptor(&mut self, volume: &Volume) -> Result<Range<u64>> {
        let packets = self.packets(volume);
        let block = match self.free.run(self.entry_window.clone(), 1) {
            Some(block) => block,
            None => {
                let whole = packets.and_then(|packets| self.choose_packets(packets, 1));
                if let Some(gap) = whole
                    .is_none()
                    .then(|| self.choose_gap(volume, 1))
                    .flatten()
                {
                    return Ok(gap);
                }
                let block = whole.map_or_else(|| self.choose(1), Ok)?;
                self.entry_window = block.start..block.start + ENTRY_WINDOW;
                self.cursor = self.entry_window.end;
                block
            }
        };
        self.entry_window.start = block.end;
        Ok(block)
    }

    /// Takes between one and `wanted` blocks for data, at `goal` if that is free.
    ///
    /// If another file has taken the goal, the cursor skips `headroom` blocks after the new place,
    /// so that this file can go on growing there. They stay free for anyone who needs them.
    pub(crate) fn take_data(
        &mut self,
        volume: &Volume,
        goal: Option<BlockAddress>,
        wanted: u64,
        headroom: u64,
    ) -> Result<Run> {
        self.take_writable(volume, &mut |space| {
            space.choose_data(volume, goal, wanted, headroom)
        })
    }

    fn choose_data(
        &mut self,
        volume: &Volume,
        goal: Option<BlockAddress>,
        wanted: u64,
        headroom: u64,
    ) -> Result<Range<u64>> {
        let packets = self.packets(volume);
        let goal = goal.filter(|goal| goal.partition == self.partition);
        let goal = goal.map(|goal| Run::block(goal).blocks());
        let headroom =
            (goal.as_ref()).map_or(0, |_| headroom.min(self.available() / HEADROOM_SHARE));
        let blocks = match goal.and_then(|goal| self.free.run(goal, wanted)) {
            Some(blocks) => blocks,
            None => {
                let whole = packets.and_then(|packets| {
                    (self.go_on_in_packet(packets, wanted))
                        .or_else(|| self.choose_packets(packets, wanted))
                });
                let may_fill_gap = whole.is_none() && headroom == 0;
                if let Some(gap) = may_fill_gap
                    .then(|| self.choose_gap(volume, wanted))
                    .flatten()
                {
                    return Ok(gap);
                }
                let blocks = whole.map_or_else(|| self.choose(wanted), Ok)?;
                self.cursor = blocks.end + headroom;
                blocks
            }
        };
        Ok(blocks)
    }

    /// Takes just so many `blocks` in one run: at any `goal`, or else where the next descriptors
    /// leave `headroom` more after them.
    pub(crate) fn take_run(
        &mut self,
        volume: &Volume,
        goal: Option<BlockAddress>,
        blocks: u64,
        headroom: u64,
    ) -> Result<Run> {
        self.take_writable(volume, &mut |space| {
            let room = match goal {
                Some(goal) => space.free.run(Run::block(goal).blocks(), blocks),
                None => (space.room_among_entries(blocks + headroom))
                    .or_else(|| space.choose(blocks + headroom).ok()),
            };
            let room = (room.filter(|room| room.end - room.start >= blocks)).ok_or(FULL)?;
            if goal.is_none() {
                space.cursor = space.cursor.max(room.end);
                if space.entry_window.contains(&room.start) {
                    space.entry_window.start = room.end.min(space.entry_window.end);
                }
            }
            Ok(room.start..room.start + blocks)
        })
    }

    /// The next `wanted` blocks of the entry window, if they are few and all free.
    fn room_among_entries(&self, wanted: u64) -> Option<Range<u64>> {
        let room = self.free.run(self.entry_window.clone(), wanted)?;
        (wanted <= LONGEST_AMONG_ENTRIES && room.end - room.start == wanted).then_some(room)
    }

    /// The first run from the cursor on that has `wanted` blocks, or else the longest.
    fn choose(&mut self, wanted: u64) -> Result<Range<u64>> {
        (self.free.first_fit(self.cursor.max(self.floor), wanted))
            .or_else(|| self.free.first_fit(self.floor, wanted))
            .or_else(|| self.free.first_or_longest(wanted))
            .ok_or(FULL)
    }

    fn take(&mut self, blocks: Range<u64>) -> Result<Run> {
        self.assign(blocks.clone(), false)?;
        Ok(Run {
            address: BlockAddress {
                partition: self.partition,
                block: blocks.start as u32,
            },
            length: blocks.end - blocks.start,
        })
    }

    fn assign(&mut self, blocks: Range<u64>, free: bool) -> Result<u64> {
        let changed = self.free.assign(blocks.clone(), free)?;
        if !free {
            self.writable = self.writable.saturating_sub(changed);
        }
        if changed != 0 {
            self.touch(blocks, if free { Due::Eventually } else { Due::Now });
        }
        Ok(changed)
    }

    fn touch(&mut self, blocks: Range<u64>, due: Due) {
        match &mut self.on_disc {
            OnDisc::Bitmap(bitmap) => bitmap.touch(blocks, due),
            OnDisc::Divided(divided) => divided.touch(blocks),
            OnDisc::Table(Table { changed, .. }) | OnDisc::External { changed } => *changed = true,
        }
    }

    /// Undoes the taking of `run`, before anything else has happened.
    pub(crate) fn put_back(&mut self, run: Run) {
        // It cannot fail: taking the run prepared the set, and made that part of the bitmap dirty.
        let _ = self.free.assign_prepared(run.blocks(), true);
    }

    /// Marks `run` as free or used, and returns how many of its blocks were not already.
    pub(crate) fn mark(&mut self, volume: &Volume, run: Run, free: bool) -> Result<u64> {
        let blocks = run.blocks();
        let groups = self.free.groups_of(&blocks);
        if !free || groups.len() <= 2 {
            self.read_groups(volume, groups)?;
            return self.assign(blocks, free);
        }
        // What the disc says of the groups in between no longer matters, so they are not read.
        let between = groups.start + 1..groups.end - 1;
        self.read_groups(volume, groups.start..between.start)?;
        self.read_groups(volume, between.end..groups.end)?;
        let changed = self.assign(blocks, true)?;
        if let OnDisc::Bitmap(bitmap) = &mut self.on_disc {
            between.for_each(|group| bitmap.take_as_read(group, &self.free));
            self.unread = self.unread.min(bitmap.unread_blocks());
        }
        Ok(changed)
    }

    pub(crate) fn is_free(&mut self, volume: &Volume, address: BlockAddress) -> Result<bool> {
        let blocks = Run::block(address).blocks();
        self.trim_cache();
        self.read_groups(volume, self.free.groups_of(&blocks))?;
        Ok(self.free.first(blocks, true).is_some())
    }

    /// Takes the first free run in `blocks` that has `shortest` blocks, or a piece of it.
    pub(super) fn take_within(
        &mut self,
        volume: &Volume,
        mut blocks: Range<u64>,
        shortest: u64,
    ) -> Result<Option<Run>> {
        for group in self.free.groups_of(&blocks) {
            self.trim_cache();
            self.read_groups(volume, group..self.free.groups().min(group + 2))?;
            // Half is left, so that writers are not turned away meanwhile.
            let longest = self.available().div_ceil(2).min(LARGEST_STEP);
            let span = self.free.span(group).end.min(blocks.end);
            while let Some(run) = self.free.run(blocks.start..span, u64::MAX) {
                let run = run.start..run.end.min(blocks.end);
                if run.end - run.start >= shortest && longest != 0 {
                    return self
                        .take(run.start..run.end.min(run.start + longest))
                        .map(Some);
                }
                blocks.start = run.end;
            }
            blocks.start = blocks.start.max(span);
        }
        Ok(None)
    }

    /// Marks everything outside `unowned` as used, and with `may_free` the rest as free.
    ///
    /// Returns whether the free blocks are then exactly the unowned ones.
    pub(crate) fn rebuild(
        &mut self,
        volume: &Volume,
        unowned: &BlockSet,
        may_free: bool,
    ) -> Result<bool> {
        let mut old = Vec::filled(GROUP_BYTES, 0)?;
        for group in 0..self.free.groups() {
            self.trim_cache();
            self.read_groups(volume, group..group + 1)?;
            let mut new = Vec::filled(GROUP_BYTES, 0)?;
            self.free.export(group, &mut old);
            unowned.export(group, &mut new);
            if !may_free {
                new.iter_mut()
                    .zip(old.iter())
                    .for_each(|(new, old)| *new &= old);
            }
            if *new != *old {
                self.free.import(group, new);
                // The bitmap on the disc is wrong already, and the LVID stays open until it is not.
                self.touch(self.free.span(group), Due::Eventually);
            }
        }
        Ok(self.free_blocks() == unowned.members())
    }

    /// The AEDs of a space table, which it has only while the volume is closed.
    pub(super) fn table_blocks(&self) -> impl Iterator<Item = BlockAddress> + '_ {
        self.sets().iter().flat_map(|set| match &set.on_disc {
            OnDisc::Table(table) => table.chain.iter().copied(),
            _ => [].iter().copied(),
        })
    }

    pub(super) fn take_spare_block(&mut self) -> Option<BlockAddress> {
        self.sets_mut()
            .iter_mut()
            .find_map(|set| set.chain()?.pop())
    }

    fn chain(&mut self) -> Option<&mut Vec<BlockAddress>> {
        match &mut self.on_disc {
            OnDisc::Table(table) => Some(&mut table.chain),
            _ => None,
        }
    }

    /// Adds the changes to `commit`. A table is recorded whole only if `closing`.
    pub(crate) fn copy_to(
        &mut self,
        volume: &Volume,
        commit: &mut Commit,
        closing: bool,
    ) -> Result {
        match self.on_disc {
            OnDisc::Divided(_) => self.copy_divided(volume, commit, closing),
            _ => self.copy_set(volume, commit, closing),
        }
    }

    fn copy_set(&mut self, volume: &Volume, commit: &mut Commit, closing: bool) -> Result {
        match &mut self.on_disc {
            OnDisc::Bitmap(bitmap) => bitmap.copy_to(volume, &self.free, commit),
            OnDisc::Table(_) => table::copy_to(self, volume, commit, closing),
            OnDisc::External { .. } | OnDisc::Divided(_) => Ok(()),
        }
    }

    /// Notes that a commit has taken the changes.
    pub(crate) fn begin_commit(&mut self) {
        for set in self.sets_mut() {
            match &mut set.on_disc {
                OnDisc::Bitmap(bitmap) => bitmap.begin_commit(&mut set.free),
                OnDisc::Table(Table { changed, .. }) | OnDisc::External { changed } => {
                    *changed = false
                }
                OnDisc::Divided(_) => (),
            }
        }
    }

    /// Notes that the commit has been written.
    pub(super) fn end_commit(&mut self) {
        if let OnDisc::Bitmap(bitmap) = &mut self.on_disc {
            bitmap.end_commit();
        }
        self.trim_cache();
    }
}
