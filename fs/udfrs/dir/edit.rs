// SPDX-License-Identifier: GPL-2.0

//! Adding, changing and deleting single FIDs: first a plan, and then its application.

use super::{
    cursor::{checked_size, Cursor, Naming, Slot},
    filler::encode_filler,
    index::Index,
    slots::fit,
    Directory, Link,
};
use crate::{
    commit::{Stage, COMMIT_FIRST},
    format::{
        address::FileBlock,
        entry::flag,
        error::{Error, Result},
        extent::LongAd,
        fid::Fid,
        ident::EntityId,
        name::deleted_compression,
        note::Step,
        put,
        revision::UDF_2_01,
        tag::Tag,
        view, view_mut, FromZeros,
    },
    host::Vec,
    inode::Inode,
    txn::Txn,
    volume::{Replica, Volume},
};
use core::ops::{Deref, Range};

pub(super) const UNPLANNED: Error = Error::corrupt("directory changed without a plan");

/// What the disc has of a FID that has been changed.
pub(super) struct Replaced {
    pub(super) bytes: Vec<u8>,
    /// The stages before this one write the old bytes.
    pub(super) until: Stage,
    /// Whether the FID is deleted from then on.
    is_deleted: bool,
}

/// A change to a FID that no commit has taken yet.
pub(super) struct Edit {
    pub(super) start: u32,
    /// The hash of its name.
    pub(super) hash: Option<u32>,
    /// Nothing if the FID is a new one.
    pub(super) replaces: Option<Replaced>,
}

impl Edit {
    pub(super) fn is_removal(&self) -> bool {
        (self.replaces.as_ref()).is_some_and(|old| old.until == Stage::Unname && old.is_deleted)
    }
}

/// A FID that exists.
pub(crate) struct Found {
    start: u32,
    hash: Option<u32>,
    /// The FID as it was before any pending removal, and room to change it in.
    bytes: Vec<u8>,
    scratch: Vec<u8>,
    pub(crate) fid: Fid,
    /// Whether it has been removed since the last commit.
    pub(crate) removed: bool,
    /// What the last commit recorded there, unless the FID is newer.
    recorded: Option<Fid>,
}

impl Found {
    fn range(&self) -> Range<u32> {
        self.start..self.start + self.bytes.len() as u32
    }

    fn crosses_block(&self, volume: &Volume) -> bool {
        let size = volume.medium.block_size;
        size.within(self.start.into()) + self.bytes.len() > size.length()
    }

    pub(crate) fn is_on_disc(&self) -> bool {
        self.recorded.is_some()
    }

    pub(crate) fn link(&self) -> Link {
        Link {
            characteristics: self.fid.characteristics,
            icb: self.fid.icb,
        }
    }

    /// The stage in which it can be made to name another file, which may be a new one.
    fn stage_to_replace(&self, txn: &Txn<'_>, newcomer: Newcomer) -> Result<Stage> {
        if txn.rules().atomic_commits {
            return Ok(Stage::Name);
        }
        // If the file that the disc has there, or anything in it, lives on under a new name,
        // that name has to get to the disc first.
        let lives_on = self.recorded.is_some_and(|old| {
            txn.names.has_moved(old.icb.address())
                || (old.is(Fid::DIRECTORY) && txn.names.has_any_moved())
        });
        match (lives_on, newcomer, self.crosses_block(txn.volume)) {
            (false, _, crosses) if !(crosses && self.removed) => Ok(Stage::Name),
            (true, Newcomer::CanWait, false) => Ok(Stage::Unname),
            _ => Err(COMMIT_FIRST),
        }
    }
}

/// What the file that gets a name means for the order of a commit.
#[derive(Clone, Copy)]
pub(crate) enum Newcomer {
    /// The disc lacks it, and it leads to no other file. So no removal waits for its name.
    CanWait,
    /// Its name has to appear before any is removed.
    Urgent,
}

impl Newcomer {
    pub(crate) fn of(file: &Inode) -> Self {
        if file.recorded().is_none() && !file.is_directory() {
            return Self::CanWait;
        }
        Self::Urgent
    }
}

/// A FID that exists, with all that it takes to change it once.
pub(crate) struct Planned(Found);

impl Deref for Planned {
    type Target = Found;

    fn deref(&self) -> &Found {
        &self.0
    }
}

/// Room for a new FID, with all that it takes to fill it.
pub(crate) struct FreeSlot {
    run: Range<u32>,
    hash: u32,
    name: Vec<u8>,
}

/// Where a name will go.
pub(crate) enum Destination {
    Free(FreeSlot),
    /// The FID that has the name, or had it until after the last commit, and when it changes.
    Taken(Planned, Stage),
}

// The plans.
impl Directory {
    pub(super) fn built_index(&mut self) -> Result<&mut Index> {
        self.contents.index.as_mut().ok_or(UNPLANNED)
    }

    /// Brings the blocks of `bytes` into memory.
    pub(super) fn keep_in_memory(&mut self, volume: &Volume, bytes: &Range<u32>) -> Result {
        // Only a commit lets go of the blocks, so there has to be one even if the plan is dropped.
        self.mark_dirty();
        let size = volume.medium.block_size;
        for block in size.block_of(bytes.start.into()).0..size.blocks(bytes.end.into()) {
            let block = FileBlock(block);
            if self.dirty_block(block).is_some() {
                continue;
            }
            let mut bytes = volume.medium.new_block()?;
            if size.bytes(block.0) < self.size() {
                self.read_block(volume, block, Replica::Main, &mut bytes)?;
                if self.embedded().is_none() && volume.medium.grid().is_some() {
                    volume.check_packet(self.written_at(volume, block)?.address)?;
                }
            }
            self.keep_block(block, bytes)?;
        }
        Ok(())
    }

    fn edit_at(&self, start: u32) -> Option<&Edit> {
        let edits = &self.contents.edits;
        (edits.get(&edits.ceiling(&(start + 1))?)).filter(|edit| edit.start == start)
    }

    fn read_fid(&mut self, volume: &Volume, start: u32, hash: Option<u32>) -> Result<Found> {
        let edit = self.edit_at(start);
        let on_disc = self.recorded().is_some() && edit.is_none_or(|edit| edit.replaces.is_some());
        let removed = edit.is_some_and(Edit::is_removal);
        let replaced = edit.and_then(|edit| edit.replaces.as_ref());
        let old = (replaced.map(|old| view::<Fid>(&old.bytes, 0).copied())).transpose()?;
        let bytes = match replaced.filter(|_| removed) {
            Some(old) => Vec::copy_of(&old.bytes)?,
            None => Vec::copy_of(Cursor::new(0).slot_at(self, volume, start)?.bytes)?,
        };
        let fid = *view(&bytes, 0)?;
        Ok(Found {
            start,
            hash,
            fid,
            scratch: Vec::copy_of(&bytes)?,
            bytes,
            removed,
            recorded: on_disc.then_some(old.unwrap_or(fid)),
        })
    }

    /// Finds the FID at `offset`, unless the directory ends before it.
    pub(crate) fn find_at(&mut self, volume: &Volume, offset: u32) -> Result<Option<Found>> {
        if offset >= checked_size(self, volume)? {
            return Ok(None);
        }
        self.read_fid(volume, offset, None).map(Some)
    }

    pub(crate) fn find_parent(&mut self, volume: &Volume) -> Result<Found> {
        let (start, _) = self.parent(volume)?;
        self.read_fid(volume, start, None)
    }

    /// Finds the FID called `name`, hidden or not: a live one, or else a pending removal.
    pub(crate) fn find(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<Found>> {
        self.prepare(volume, naming)?;
        self.find_in_index(volume, naming, name)
    }

    /// Not inlined, so that its stack frame does not add to that of building the index.
    #[inline(never)]
    fn find_in_index(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<Found>> {
        let names = &self.built_index()?.names;
        let hash = names.hash(name);
        let rank = |found: &Found| (found.removed, found.start);
        let mut best: Option<Found> = None;
        for start in names.find(hash).into_iter().flatten() {
            let found = self.read_fid(volume, start, Some(hash))?;
            let is_named = Slot::new(start, &found.bytes)?.is_named(naming.charset, name);
            if is_named
                && !found.fid.is(Fid::DELETED)
                && best.as_ref().is_none_or(|best| rank(&found) < rank(best))
            {
                best = Some(found);
            }
        }
        Ok(best)
    }

    /// Takes what it needs to change `found`, and one other FID of this directory.
    pub(crate) fn plan_change(&mut self, volume: &Volume, found: Found) -> Result<Planned> {
        self.keep_in_memory(volume, &found.range())?;
        self.contents.edits.reserve(2)?;
        if let Some(index) = &mut self.contents.index {
            index.free.reserve(2)?;
        }
        Ok(Planned(found))
    }

    /// Plans to have `found` name another file.
    pub(crate) fn plan_replacement(
        &mut self,
        txn: &Txn<'_>,
        found: Found,
        newcomer: Newcomer,
    ) -> Result<Destination> {
        let stage = found.stage_to_replace(txn, newcomer)?;
        Ok(Destination::Taken(
            self.plan_change(txn.volume, found)?,
            stage,
        ))
    }

    /// Plans where `name` goes, which is recorded as `recorded`. `found` is the FID that has or had it.
    pub(crate) fn plan_name(
        &mut self,
        txn: &mut Txn<'_>,
        found: Option<Found>,
        name: &[u8],
        recorded: Vec<u8>,
        newcomer: Newcomer,
    ) -> Result<Destination> {
        // Taking the old FID's place keeps the disc from ever having the name twice.
        if let Some(found) = found {
            return self.plan_replacement(txn, found, newcomer);
        }
        let need = Fid::size_for(recorded.len()) as u32;
        let run = loop {
            match self.built_index()?.free.find(need) {
                Some(run) => break run,
                None => self.grow(txn, need)?,
            }
        };
        self.keep_in_memory(txn.volume, &run)?;
        self.contents.edits.reserve(2)?;
        let index = self.built_index()?;
        index.free.reserve(2)?;
        index.names.reserve()?;
        Ok(Destination::Free(FreeSlot {
            run,
            hash: index.names.hash(name),
            name: recorded,
        }))
    }
}

// Applying them. Each returns the step that an intent would log for it.
impl Directory {
    /// Has the FID at `destination` say `link`.
    pub(crate) fn add(&mut self, volume: &Volume, destination: Destination, link: Link) -> Step {
        match destination {
            Destination::Free(slot) => {
                let (start, added) = (slot.run.start, self.insert(volume, slot, link));
                self.step(start, link, added)
            }
            Destination::Taken(fid, stage) => {
                let revived = u32::from(fid.removed);
                let counted = self.built_index().map(|index| index.live += revived);
                self.expect_success(counted);
                self.change(volume, fid, link, stage)
            }
        }
    }

    /// Has `fid` say `link`, from `stage` on.
    pub(crate) fn change(
        &mut self,
        volume: &Volume,
        fid: Planned,
        link: Link,
        stage: Stage,
    ) -> Step {
        let (start, changed) = (fid.start, self.rewrite(volume, fid.0, link, stage));
        self.step(start, link, changed)
    }

    /// Deletes `fid`. Its room is free at once if no commit has recorded it.
    pub(crate) fn remove(&mut self, txn: &Txn<'_>, fid: Planned) -> Step {
        let link = Link {
            characteristics: fid.fid.characteristics | Fid::DELETED,
            icb: if txn.policy.strict {
                LongAd::new_zeroed()
            } else {
                fid.fid.icb
            },
        };
        let (start, removed) = (fid.start, self.delete(txn.volume, fid.0, link));
        self.step(start, link, removed)
    }

    fn step(&mut self, offset: u32, link: Link, applied: Result) -> Step {
        self.expect_success(applied);
        Step::new(self.address(), offset, link.characteristics, link.icb)
    }

    fn insert(&mut self, volume: &Volume, slot: FreeSlot, link: Link) -> Result {
        let FreeSlot { run, hash, name } = slot;
        let need = Fid::size_for(name.len()) as u32;
        let (start, end) = (
            run.start,
            run.start + fit(need, run.end - run.start).ok_or(UNPLANNED)?,
        );
        let index = self.built_index()?;
        index.free.remove(run.clone());
        index.names.insert(hash, start)?;
        index.live += 1;
        self.encode(volume, start..end, link, &name)?;
        if end < run.end {
            self.fill_gap(volume, end..run.end)?;
        }
        let edit = Edit {
            start,
            hash: Some(hash),
            replaces: None,
        };
        Ok(self.contents.edits.insert(end, edit)?)
    }

    fn rewrite(&mut self, volume: &Volume, found: Found, link: Link, stage: Stage) -> Result {
        let (range, crosses) = (found.range(), found.crosses_block(volume));
        let mut new = found.scratch;
        let length = new.len();
        let fid: &mut Fid = view_mut(&mut new, 0)?;
        fid.characteristics = link.characteristics;
        fid.icb = link.icb;
        fid.tag.location = self.tag_location(volume, range.start)?.into();
        fid.tag.crc_length = ((length - Tag::SIZE) as u16).into();
        let fid = *fid;
        if usize::from(fid.implementation_length.get()) >= Fid::LEAST_PADDING {
            put(&mut new, size_of::<Fid>(), &EntityId::UDFRS)?;
        }
        let has_deleted_name = fid.is(Fid::DELETED) && fid.name_length != 0;
        if has_deleted_name && volume.revision() >= UDF_2_01 {
            new[fid.name_offset()] = deleted_compression(new[fid.name_offset()]);
        }
        Tag::reseal(&mut new)?;
        // A name that still leads to a file stays, and so does one that one write cannot change.
        let is_spent = has_deleted_name && link.icb.target().is_none() && !crosses;
        if is_spent && volume.revision() < UDF_2_01 {
            encode_filler(volume, &mut new, range.start, fid.tag.location.get())?;
        }

        // A FID that the disc lacks appears there as it is by then.
        let in_effect = if found.recorded.is_some() {
            stage
        } else {
            Stage::Name
        };
        self.store(volume, range.start, &new, in_effect)?;
        if crosses && in_effect == Stage::Unname {
            self.store(volume, range.start, &new, Stage::Release)?;
        }
        let is_deleted = fid.is(Fid::DELETED);
        match self.contents.edits.get_mut(&range.end) {
            Some(Edit {
                replaces: Some(old),
                ..
            }) => (old.until, old.is_deleted) = (stage, is_deleted),
            None if found.recorded.is_some() => {
                let edit = Edit {
                    start: range.start,
                    hash: found.hash,
                    replaces: Some(Replaced {
                        bytes: found.bytes,
                        until: stage,
                        is_deleted,
                    }),
                };
                self.contents.edits.insert(range.end, edit)?;
            }
            _ => (),
        }
        Ok(())
    }

    fn delete(&mut self, volume: &Volume, found: Found, link: Link) -> Result {
        let (range, hash, on_disc) = (found.range(), found.hash, found.is_on_disc());
        self.rewrite(volume, found, link, Stage::Unname)?;
        self.built_index()?.live -= 1;
        if on_disc {
            return Ok(());
        }
        self.contents.edits.delete(&range.end);
        self.unindex(range.start, hash)?;
        self.free_slot(volume, range)
    }

    /// Takes the deleted FID at `start` out of the index.
    pub(super) fn unindex(&mut self, start: u32, hash: Option<u32>) -> Result {
        if let Some(hash) = hash {
            self.built_index()?.names.remove(hash, start);
        }
        Ok(())
    }

    /// Lets new FIDs have `bytes`.
    pub(super) fn free_slot(&mut self, volume: &Volume, bytes: Range<u32>) -> Result {
        // A FID across the recorded end would overrun the directory, if its block got there first.
        let seam = self.recorded().map_or(0, |recorded| recorded.size as u32);
        (self.built_index()?.free).add(bytes, volume.medium.block_size, seam)
    }

    /// The part of a block in memory that `bytes` start in, which is to change in `stage`.
    pub(super) fn bytes_to_change(
        &mut self,
        volume: &Volume,
        bytes: Range<u32>,
        stage: Stage,
    ) -> Result<&mut [u8]> {
        // What lies past the recorded end shows only with the entry, so it can be written first.
        let in_blocks = self.recorded().filter(|recorded| !recorded.embedded);
        let visible_end = in_blocks.map_or(0, |recorded| recorded.size as u32);
        let is_appended = stage == Stage::Name && bytes.start >= visible_end;
        self.entry_mut().change_flags(flag::SORTED, 0);

        let (size, start) = (volume.medium.block_size, bytes.start.into());
        let block = self
            .inode
            .dirty_block_mut(size.block_of(start))
            .ok_or(UNPLANNED)?;
        // A move has paid only for writing the block once.
        let has_only_moved = self.contents.has_moved && block.stages.is_only(Stage::Fresh);
        let is_first = !block.has_changed() || (has_only_moved && !is_appended);
        self.contents.changed_blocks += u64::from(is_first);
        block
            .stages
            .add(if is_appended { Stage::Fresh } else { stage });
        let rest = &mut block.bytes[size.within(start)..];
        let length = bytes.len().min(rest.len());
        Ok(&mut rest[..length])
    }

    pub(super) fn store(
        &mut self,
        volume: &Volume,
        mut offset: u32,
        mut bytes: &[u8],
        stage: Stage,
    ) -> Result {
        while !bytes.is_empty() {
            let part = self.bytes_to_change(volume, offset..offset + bytes.len() as u32, stage)?;
            let (now, later) = bytes.split_at(part.len());
            part.copy_from_slice(now);
            offset += now.len() as u32;
            bytes = later;
        }
        Ok(())
    }

    /// The block that the tag of a FID at `offset` has to name.
    pub(super) fn tag_location(&mut self, volume: &Volume, offset: u32) -> Result<u32> {
        if self.embedded().is_some() {
            return Ok(self.location().block);
        }
        let block = volume.medium.block_size.block_of(offset.into());
        Ok(self.written_at(volume, block)?.address.block)
    }

    /// Writes a new FID over `bytes`, which lie in one block that is in memory.
    fn encode(&mut self, volume: &Volume, bytes: Range<u32>, link: Link, name: &[u8]) -> Result {
        let location = self.tag_location(volume, bytes.start)?;
        let out = self.bytes_to_change(volume, bytes, Stage::Name)?;
        Fid::encode(
            out,
            link.characteristics,
            link.icb,
            name,
            location,
            volume.sealer(),
        )
    }
}
