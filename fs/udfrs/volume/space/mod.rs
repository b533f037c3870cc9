// SPDX-License-Identifier: GPL-2.0

//! The free space of a partition: who may count on it, and which blocks they get.

mod bitmap;
mod freed;
mod group;
mod packets;
pub(super) mod set;
mod table;
pub(super) mod units;
mod unreadable;

use super::{write::commit::Commit, Volume};
use crate::{
    format::{
        address::BlockAddress,
        descriptor::PartitionHeader,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ShortAd,
    },
    host::Vec,
};
pub(super) use bitmap::GROUPS_PER_COMMIT;
use bitmap::{Bitmap, Due};
use core::{ops::Range, slice};
use freed::Divided;
use set::{BlockSet, GROUP_BYTES};
use table::Table;

pub(super) const FULL: Error = Error::new(ErrorKind::NoSpace, "the volume is full");

/// The groups that a mount reads. That is the whole bitmap of all but huge volumes.
const SURVEY_AT_MOUNT: usize = 1024;
/// The blocks that are set aside for entries at a time, so that they can be read together.
const ENTRY_WINDOW: u64 = 256;
/// One file's headroom is at most this fraction of the free space.
const HEADROOM_SHARE: u64 = 16;
/// The free runs that are compared, when none is as long as a file wants.
const RUNS_COMPARED: usize = 64;
/// The free blocks that stay in memory besides the promised ones, for the change that is under way.
const WORKING_BLOCKS: u64 = 1 << 16;
/// The most blocks that one change takes, so that its part of the bitmap fits a commit.
pub(super) const LARGEST_STEP: u64 = GROUPS_PER_COMMIT as u64 * group::GROUP_BITS;

/// How much of the reserve pool a change may use.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Draw {
    #[default]
    Nothing,
    /// For a change that may lengthen a list of extents for good.
    Half,
    /// For one that only needs the list to exist twice during a commit.
    All,
}

/// Blocks that lie in order in a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) address: BlockAddress,
    pub(super) length: u64,
}

impl Run {
    pub(super) fn block(address: BlockAddress) -> Self {
        Self { address, length: 1 }
    }

    pub(super) fn blocks(&self) -> Range<u64> {
        let start = u64::from(self.address.block);
        start..start + self.length
    }
}

enum Record {
    Bitmap(Bitmap),
    Table(Table),
    /// The bitmap of a metadata partition, which its owner records; and whether it has changed.
    Held(bool),
    /// An unallocated set and a freed one.
    Divided(Divided),
}

pub(super) struct Space {
    pub(super) partition: u16,
    /// The blocks that are known to be free. A bitmap is read only as far as it is needed.
    free: BlockSet,
    record: Record,
    /// How many of them have been promised. It may exceed them until a commit has completed.
    reserved: u64,
    /// How many more are kept for rewriting lists of extents on a full volume.
    pool: u64,
    /// The free blocks in groups that have never been read, going by the recorded count. Nothing is
    /// ever promised on its word.
    unread: u64,
    /// On a medium with packets, at least so many of the free blocks can be written.
    writable: u64,
    /// Where the next data goes, and the next entries.
    cursor: u64,
    entry_window: Range<u64>,
}

impl Space {
    /// Starts to read the record that `header` points at. `claimed` is the recorded free count.
    ///
    /// With `disposable`, a damaged table counts as an empty one.
    pub(super) fn load(
        volume: &Volume,
        partition: u16,
        header: &PartitionHeader,
        claimed: Option<u32>,
        disposable: bool,
    ) -> Result<Self> {
        let load = |places, claimed| Self::load_set(volume, partition, places, claimed, disposable);
        let unallocated = [header.unallocated_bitmap, header.unallocated_table];
        let freed = [header.freed_bitmap, header.freed_table];
        match [unallocated, freed].map(|set| set.iter().any(|place| place.bytes() != 0)) {
            [true, true] => Self::divided(volume, partition, [unallocated, freed], disposable),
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
        disposable: bool,
    ) -> Result<Self> {
        let mut free = BlockSet::new(volume.partition(partition)?.length)?;
        let record = match bitmap.bytes() {
            0 => {
                let mut table = Table::new(partition, table);
                match table.load(volume, &mut free).or_damage()? {
                    Err(damage) if !disposable => return Err(damage),
                    _ => Record::Table(table),
                }
            }
            _ => Record::Bitmap(Bitmap::new(volume, partition, bitmap, &free)?),
        };
        let mut space = Self {
            record,
            unread: claimed.unwrap_or(0).into(),
            ..Self::held(partition, free)
        };
        space.survey(volume, 0..space.free.groups().min(SURVEY_AT_MOUNT))?;
        Ok(space)
    }

    /// Makes the space of a metadata partition.
    pub(super) fn held(partition: u16, free: BlockSet) -> Self {
        Self {
            partition,
            free,
            record: Record::Held(false),
            reserved: 0,
            pool: 0,
            unread: 0,
            writable: 0,
            cursor: 0,
            entry_window: 0..0,
        }
    }

    fn survey(&mut self, volume: &Volume, groups: Range<usize>) -> Result {
        let Record::Bitmap(bitmap) = &mut self.record else {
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
        match &self.record {
            Record::Bitmap(bitmap) => Some(bitmap),
            _ => None,
        }
    }

    /// Drops parts of a bitmap from memory, if it takes too much. Promised blocks stay.
    fn trim_cache(&mut self) {
        if let Record::Bitmap(bitmap) = &mut self.record {
            bitmap.trim_cache(&mut self.free, self.reserved + self.pool + WORKING_BLOCKS);
        }
    }

    /// Makes the count of free blocks exact, by reading what has never been read.
    fn recount(&mut self, volume: &Volume) -> Result {
        for group in 0..self.free.groups() {
            if self.bitmap().is_none_or(|all| all.unread_blocks() == 0) {
                break;
            }
            self.survey(volume, group..group + 1)?;
            self.trim_cache();
        }
        Ok(())
    }

    /// What has a record on the disc: this space, or the two sets that it is divided into.
    fn sets(&self) -> &[Self] {
        match &self.record {
            Record::Divided(divided) => &divided.sets,
            _ => slice::from_ref(self),
        }
    }

    fn sets_mut(&mut self) -> &mut [Self] {
        match self {
            Self {
                record: Record::Divided(divided),
                ..
            } => &mut divided.sets,
            whole => slice::from_mut(whole),
        }
    }

    /// The blocks that the record itself takes.
    pub(super) fn own_blocks(&self, visit: &mut dyn FnMut(Run) -> Result) -> Result {
        self.sets().iter().try_for_each(|set| match &set.record {
            Record::Bitmap(bitmap) => visit(bitmap.run()),
            Record::Table(table) => table.own_blocks(visit),
            Record::Held(_) | Record::Divided(_) => Ok(()),
        })
    }

    /// The free blocks, promised ones included.
    pub(super) fn free_blocks(&self) -> u64 {
        self.free.members() + self.bitmap().map_or(0, Bitmap::dropped_free) + self.unread
    }

    pub(super) fn reserved(&self) -> u64 {
        self.reserved
    }

    /// The free blocks that have not been promised, those of the pool included.
    pub(super) fn unpromised(&self) -> u64 {
        self.free_blocks().saturating_sub(self.reserved)
    }

    pub(super) fn pool(&self) -> u64 {
        self.pool
    }

    pub(super) fn set_pool(&mut self, blocks: u64) {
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

    /// The blocks that are known to be free, and are neither promised nor in the pool.
    pub(super) fn available(&self) -> u64 {
        (self.free.members()).saturating_sub(self.withheld(Draw::Nothing))
    }

    /// No more blocks than this are free, whatever the unread part of a bitmap says.
    fn most_free(&self) -> u64 {
        let absent = |bitmap: &Bitmap| bitmap.dropped_free() + bitmap.unread_blocks();
        self.free.members() + self.bitmap().map_or(0, absent)
    }

    /// Makes sure that `blocks` can be taken or promised.
    pub(super) fn ensure(&mut self, volume: &Volume, blocks: u64, draw: Draw) -> Result {
        let needed = self.withheld(draw).saturating_add(blocks);
        while !self.has_room(volume, blocks, draw)? {
            let possible = self.most_free() >= needed;
            let group = match &mut self.record {
                Record::Bitmap(bitmap) if possible => bitmap.next_absent().ok_or(FULL)?,
                _ => return Err(FULL),
            };
            self.survey(volume, group..group + 1)?;
        }
        Ok(())
    }

    /// Fails unless `blocks` seem to be available. Unlike [`Space::ensure`], it believes a recorded
    /// count that is high enough, and keeps nothing in memory.
    pub(super) fn expect(&mut self, volume: &Volume, blocks: u64) -> Result {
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
    pub(super) fn has_backlog(&self) -> bool {
        match &self.record {
            Record::Bitmap(bitmap) => bitmap.groups_due() >= GROUPS_PER_COMMIT,
            _ => self.is_behind(),
        }
    }

    /// Tells whether more has changed than one commit writes.
    pub(super) fn is_behind(&self) -> bool {
        match &self.record {
            Record::Bitmap(bitmap) => bitmap.is_behind(),
            Record::Divided(divided) => divided.is_behind(&self.free),
            Record::Table(_) | Record::Held(_) => false,
        }
    }

    /// How many groups of a bitmap have been read so far.
    pub(super) fn groups_read(&self) -> usize {
        self.bitmap().map_or(0, Bitmap::reads)
    }

    /// Changes a promise from `old` blocks to `new`, without asking whether they exist.
    pub(super) fn promise(&mut self, old: u64, new: u64) {
        self.reserved = self.reserved - old + new;
    }

    /// Has the next descriptor get the first free block.
    pub(super) fn rewind(&mut self) {
        (self.cursor, self.entry_window) = (0, 0..0);
    }

    /// Takes a block for a descriptor, near the last one.
    pub(super) fn take_descriptor(&mut self, volume: &Volume) -> Result<BlockAddress> {
        let run = self.take_writable(volume, &mut |space| space.choose_descriptor(volume))?;
        Ok(run.address)
    }

    fn choose_descriptor(&mut self, volume: &Volume) -> Result<Range<u64>> {
        let packets = self.packets(volume);
        let block = match self.free.run(self.entry_window.clone(), 1) {
            Some(block) => block,
            None => {
                let whole = packets.and_then(|packets| self.choose_packets(packets, 1));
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
    /// If someone else got there first, the next `headroom` blocks at the new place are passed
    /// over, so that it does not happen again at once. They stay free for anyone who needs them.
    pub(super) fn take_data(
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
                let blocks = whole.map_or_else(|| self.choose(wanted), Ok)?;
                self.cursor = blocks.end + headroom;
                blocks
            }
        };
        Ok(blocks)
    }

    /// The first run from the cursor on that has `wanted` blocks, or else the longest of a few.
    fn choose(&self, wanted: u64) -> Result<Range<u64>> {
        let (mut from, mut wrapped) = (self.cursor, false);
        let mut best = 0..0;
        for _ in 0..RUNS_COMPARED {
            match self.free.run(from..self.free.length(), wanted) {
                Some(run) if run.end - run.start == wanted => return Ok(run),
                Some(run) => {
                    from = run.end;
                    if run.end - run.start > best.end - best.start {
                        best = run;
                    }
                }
                None if wrapped => break,
                None => (from, wrapped) = (0, true),
            }
        }
        (!best.is_empty()).then_some(best).ok_or(FULL)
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
        match &mut self.record {
            Record::Bitmap(bitmap) => bitmap.touch(blocks, due),
            Record::Divided(divided) => divided.touch(blocks),
            Record::Table(Table { changed, .. }) | Record::Held(changed) => *changed = true,
        }
    }

    /// Undoes the taking of `run`, before anything else has happened.
    pub(super) fn put_back(&mut self, run: Run) {
        // The set has the memory, and the next commit has these blocks of the record anyway.
        let _ = self.free.assign_prepared(run.blocks(), true);
    }

    /// Marks `run` as free or used, and returns how many of its blocks were not already.
    pub(super) fn mark(&mut self, volume: &Volume, run: Run, free: bool) -> Result<u64> {
        let blocks = run.blocks();
        let groups = self.free.groups_of(&blocks);
        if !free || groups.len() <= 2 {
            self.survey(volume, groups)?;
            return self.assign(blocks, free);
        }
        // What the disc says of the groups in between no longer matters, so they are not read.
        let between = groups.start + 1..groups.end - 1;
        self.survey(volume, groups.start..between.start)?;
        self.survey(volume, between.end..groups.end)?;
        let changed = self.assign(blocks, true)?;
        if let Record::Bitmap(bitmap) = &mut self.record {
            between.for_each(|group| bitmap.take_as_read(group, &self.free));
            self.unread = self.unread.min(bitmap.unread_blocks());
        }
        Ok(changed)
    }

    pub(super) fn is_free(&mut self, volume: &Volume, address: BlockAddress) -> Result<bool> {
        let blocks = Run::block(address).blocks();
        self.trim_cache();
        self.survey(volume, self.free.groups_of(&blocks))?;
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
            self.survey(volume, group..self.free.groups().min(group + 2))?;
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
    pub(super) fn rebuild(
        &mut self,
        volume: &Volume,
        unowned: &BlockSet,
        may_free: bool,
    ) -> Result<bool> {
        let mut old = Vec::filled(GROUP_BYTES, 0)?;
        for group in 0..self.free.groups() {
            self.trim_cache();
            self.survey(volume, group..group + 1)?;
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
                // The disc is no worse for the wait than it has been.
                self.touch(self.free.span(group), Due::Eventually);
            }
        }
        Ok(self.free_blocks() == unowned.members())
    }

    /// The blocks that the record needs only while the volume is closed.
    pub(super) fn spare_blocks(&self) -> impl Iterator<Item = BlockAddress> + '_ {
        self.sets().iter().flat_map(|set| match &set.record {
            Record::Table(table) => table.chain.iter().copied(),
            _ => [].iter().copied(),
        })
    }

    pub(super) fn take_spare_block(&mut self) -> Option<BlockAddress> {
        self.sets_mut()
            .iter_mut()
            .find_map(|set| set.chain()?.pop())
    }

    fn chain(&mut self) -> Option<&mut Vec<BlockAddress>> {
        match &mut self.record {
            Record::Table(table) => Some(&mut table.chain),
            _ => None,
        }
    }

    /// Adds the changes to `commit`. A table is recorded whole only if `closing`.
    pub(super) fn record(&mut self, volume: &Volume, commit: &mut Commit, closing: bool) -> Result {
        match self.record {
            Record::Divided(_) => self.record_divided(volume, commit, closing),
            _ => self.record_set(volume, commit, closing),
        }
    }

    fn record_set(&mut self, volume: &Volume, commit: &mut Commit, closing: bool) -> Result {
        match &mut self.record {
            Record::Bitmap(bitmap) => bitmap.record(volume, &self.free, commit),
            Record::Table(_) => table::record(self, volume, commit, closing),
            Record::Held(_) | Record::Divided(_) => Ok(()),
        }
    }

    /// Notes that a commit has taken the changes.
    pub(super) fn recorded(&mut self) {
        for set in self.sets_mut() {
            match &mut set.record {
                Record::Bitmap(bitmap) => bitmap.recorded(&mut set.free),
                Record::Table(Table { changed, .. }) | Record::Held(changed) => *changed = false,
                Record::Divided(_) => (),
            }
        }
    }

    /// Notes that that commit has been written.
    pub(super) fn written(&mut self) {
        if let Record::Bitmap(bitmap) = &mut self.record {
            bitmap.written();
        }
        self.trim_cache();
    }
}

impl Volume {
    /// Counts the free blocks of a volume whose integrity descriptor does not.
    pub(super) fn count_free_blocks(&self, partition: u16) -> Result<u64> {
        let header = self.partition_descriptor(partition)?.header;
        let mut space = Space::load(self, partition, &header, None, false)?;
        space.recount(self)?;
        Ok(space.free_blocks())
    }
}
