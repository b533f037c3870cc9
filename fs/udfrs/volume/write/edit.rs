// SPDX-License-Identifier: GPL-2.0

//! Changes to single entries of a directory.
//!
//! Each comes in two parts: a plan, which may fail and leaves the names as they were, and its
//! application, which has all the memory and space that it needs.

use super::{
    changes::{HeldBlock, Stages},
    commit::Stage,
    slots::{fit, SHORTEST_FILLER},
    Writer,
};
use crate::{
    format::{
        address::FileBlock,
        entry::flag,
        error::{Error, ErrorKind, Result},
        extent::LongAd,
        fid::Fid,
        ident::EntityId,
        name::{deleted_compression, NARROW},
        note::Step,
        put,
        tag::Tag,
        view, view_mut, FromZeros,
    },
    host::Vec,
    volume::{
        directory::{Cursor, Naming, Slot},
        index::Index,
        limit,
        node::Node,
        partition::Replica,
        Volume,
    },
};
use core::ops::Range;

/// A change to an entry that no commit has taken yet.
pub(super) struct Edit {
    pub(super) start: u32,
    /// The hash of its name.
    pub(super) hash: Option<u32>,
    /// What the disc has, and until which stage; nothing if the entry is a new one.
    pub(super) replaces: Option<(Vec<u8>, Stage)>,
}

impl Edit {
    pub(super) fn is_removal(&self) -> bool {
        matches!(self.replaces, Some((_, Stage::Unname)))
    }
}

/// An entry that exists, with all that it takes to change it once.
pub(super) struct Existing {
    pub(super) start: u32,
    hash: Option<u32>,
    /// The entry as it was before any pending removal, and room to change it in.
    bytes: Vec<u8>,
    scratch: Vec<u8>,
    pub(super) fid: Fid,
    /// Whether the entry has been removed since the last commit.
    pub(super) removed: bool,
    /// What the last commit recorded there, unless the entry is newer.
    pub(super) recorded: Option<Fid>,
}

impl Existing {
    fn range(&self) -> Range<u32> {
        self.start..self.start + self.bytes.len() as u32
    }

    pub(super) fn crosses_block(&self, volume: &Volume) -> bool {
        let size = volume.medium.block_size;
        size.within(self.start.into()) + self.bytes.len() > size.length()
    }
}

/// Room for a new entry.
pub(super) struct Vacancy {
    pub(super) run: Range<u32>,
    hash: u32,
    name: Vec<u8>,
}

const NO_INDEX: Error = Error::corrupt("directory changed without its index");

impl Node {
    fn built_index(&mut self) -> Result<&mut Index> {
        self.index.as_mut().ok_or(NO_INDEX)
    }

    /// Reads all that a change to this directory needs, so that it can be made without I/O.
    pub fn prepare_directory(&mut self, volume: &Volume, naming: Naming<'_>) -> Result {
        self.check_mutable()?;
        self.sound_extents(volume)?;
        self.best_index(volume, naming)?.damage.map_or(Ok(()), Err)
    }

    /// Where the blocks that a commit has recorded end. What follows can be written at any time.
    fn visible_end(&self) -> u32 {
        let recorded = self.changes.recorded.filter(|recorded| !recorded.embedded);
        recorded.map_or(0, |recorded| recorded.size as u32)
    }

    /// Brings the blocks of `bytes` into memory.
    fn hold(&mut self, volume: &Volume, bytes: &Range<u32>) -> Result {
        // A commit has to come by, even if the plan is dropped, to let go of the blocks.
        self.changes.dirty = true;
        let size = volume.medium.block_size;
        for block in size.block_of(bytes.start.into()).0..size.blocks(bytes.end.into()) {
            let block = FileBlock(block);
            if self.changes.blocks.get(&block).is_none() {
                let mut bytes = volume.medium.new_block()?;
                if size.bytes(block.0) < self.entry.size() {
                    self.read_directory_block(volume, block, Replica::Main, &mut bytes)?;
                    self.check_packet_of(volume, block)?;
                }
                let stages = Stages::default();
                self.changes
                    .blocks
                    .insert(block, HeldBlock { bytes, stages })?;
            }
        }
        Ok(())
    }

    /// The part of a held block that `bytes` start in, which is to change in `stage`.
    fn held(&mut self, volume: &Volume, bytes: Range<u32>, stage: Stage) -> Result<&mut [u8]> {
        let size = volume.medium.block_size;
        let appended = stage == Stage::Name && bytes.start >= self.visible_end();
        let held = self
            .changes
            .blocks
            .get_mut(&size.block_of(bytes.start.into()));
        let held = held.ok_or(NO_INDEX)?;
        self.changes.changed_blocks += u64::from(held.stages == Stages::default());
        held.stages.add(if appended { Stage::Fresh } else { stage });
        self.entry.change_flags(flag::SORTED, 0);
        let rest = &mut held.bytes[size.within(bytes.start.into())..];
        let length = bytes.len().min(rest.len());
        Ok(&mut rest[..length])
    }

    fn store(
        &mut self,
        volume: &Volume,
        mut offset: u32,
        mut bytes: &[u8],
        stage: Stage,
    ) -> Result {
        while !bytes.is_empty() {
            let part = self.held(volume, offset..offset + bytes.len() as u32, stage)?;
            let (now, later) = bytes.split_at(part.len());
            part.copy_from_slice(now);
            (offset, bytes) = (offset + now.len() as u32, later);
        }
        Ok(())
    }

    /// The block that the tag of an entry at `offset` has to name.
    pub(super) fn tag_location(&mut self, volume: &Volume, offset: u32) -> Result<u32> {
        if self.embedded().is_some() {
            return Ok(self.location.block);
        }
        let block = volume.medium.block_size.block_of(offset.into());
        Ok(self.written_at(volume, block)?.address.block)
    }

    /// Writes a new entry over `bytes`, which lie in one held block.
    fn write_entry(
        &mut self,
        volume: &Volume,
        bytes: Range<u32>,
        characteristics: u8,
        icb: LongAd,
        name: &[u8],
    ) -> Result {
        let location = self.tag_location(volume, bytes.start)?;
        let out = self.held(volume, bytes, Stage::Name)?;
        Fid::encode(
            out,
            characteristics,
            icb,
            name,
            location,
            &volume.layout.sealer,
        )
    }

    /// Fills `bytes` with one deleted entry, and makes them free.
    fn fill(&mut self, volume: &Volume, bytes: Range<u32>) -> Result {
        let mut name = [b'_'; Fid::LEAST_PADDING];
        name[0] = volume.deleted_compression(NARROW);
        // What is too little to be padding goes into the name.
        let spare = bytes.len() - SHORTEST_FILLER as usize;
        let name = &name[..2 + if spare < Fid::LEAST_PADDING { spare } else { 0 }];
        let (size, unused) = (volume.medium.block_size, LongAd::new_zeroed());
        if size.within(bytes.start.into()) + bytes.len() <= size.length() {
            self.write_entry(volume, bytes.clone(), Fid::DELETED, unused, name)?;
        } else {
            let mut short = [0; SHORTEST_FILLER as usize];
            let location = self.tag_location(volume, bytes.start)?;
            Fid::encode(
                &mut short,
                Fid::DELETED,
                unused,
                name,
                location,
                &volume.layout.sealer,
            )?;
            self.store(volume, bytes.start, &short, Stage::Name)?;
        }
        self.free_slot(volume, bytes)
    }

    fn free_slot(&mut self, volume: &Volume, bytes: Range<u32>) -> Result {
        // An entry across the recorded end would overrun it, if its block got there first.
        let seam = self
            .changes
            .recorded
            .map_or(0, |recorded| recorded.size as u32);
        self.built_index()?
            .free
            .add(bytes, volume.medium.block_size, seam)
    }

    fn edit_at(&self, start: u32) -> Option<&Edit> {
        let edit = self
            .changes
            .edits
            .get(&self.changes.edits.ceiling(&(start + 1))?)?;
        (edit.start == start).then_some(edit)
    }

    /// Prepares a change to the entry at `start`.
    pub(super) fn existing(
        &mut self,
        volume: &Volume,
        start: u32,
        hash: Option<u32>,
    ) -> Result<Existing> {
        let edit = self.edit_at(start);
        let durable = self.changes.recorded.is_some() && edit.is_none_or(|e| e.replaces.is_some());
        let replaced = edit.and_then(|edit| edit.replaces.as_ref());
        let old = replaced
            .map(|(old, _)| view::<Fid>(old, 0).copied())
            .transpose()?;
        let (bytes, removed) = match replaced {
            Some((old, Stage::Unname)) => (Vec::copy_of(old)?, true),
            _ => (
                Vec::copy_of(Cursor::new(0).slot_at(self, volume, start)?.bytes)?,
                false,
            ),
        };
        let fid = *view(&bytes, 0)?;
        Ok(Existing {
            start,
            hash,
            fid,
            scratch: Vec::copy_of(&bytes)?,
            bytes,
            removed,
            recorded: durable.then_some(old.unwrap_or(fid)),
        })
    }

    /// Finds the entry called `name`, hidden or not: a live one, or else a pending removal.
    pub(super) fn find(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<Existing>> {
        self.prepare_directory(volume, naming)?;
        let names = &self.built_index()?.names;
        let hash = names.hash(name);
        let mut best: Option<Existing> = None;
        for start in names.find(hash).into_iter().flatten() {
            let found = self.existing(volume, start, Some(hash))?;
            let named = Slot::new(start, &found.bytes)?.is_named(naming.charset, name);
            if !found.fid.is(Fid::DELETED)
                && named
                && best
                    .as_ref()
                    .is_none_or(|best| (found.removed, start) < (best.removed, best.start))
            {
                best = Some(found);
            }
        }
        Ok(best)
    }

    /// Finds the parent entry.
    pub(super) fn find_parent(&mut self, volume: &Volume) -> Result<Existing> {
        let (start, _) = self.parent_slot(volume)?;
        self.existing(volume, start, None)
    }

    /// Reserves what it takes to change `entry`, and one other entry of this directory.
    pub(super) fn plan_change(&mut self, volume: &Volume, entry: &Existing) -> Result {
        self.hold(volume, &entry.range())?;
        self.changes.edits.reserve(2)?;
        self.index
            .as_mut()
            .map_or(Ok(()), |index| index.free.reserve(2))
    }

    /// Gives `entry` other characteristics and another file, from `stage` on.
    pub(super) fn change(
        &mut self,
        volume: &Volume,
        entry: Existing,
        (characteristics, icb): (u8, LongAd),
        stage: Stage,
    ) -> Result<Step> {
        let (range, crosses) = (entry.range(), entry.crosses_block(volume));
        let Existing {
            start,
            hash,
            bytes,
            mut scratch,
            ..
        } = entry;
        let location = self.tag_location(volume, start)?;
        let length = scratch.len();
        let fid: &mut Fid = view_mut(&mut scratch, 0)?;
        (fid.characteristics, fid.icb) = (characteristics, icb);
        fid.tag.location = location.into();
        fid.tag.crc_length = ((length - Tag::SIZE) as u16).into();
        let fid = *fid;
        if usize::from(fid.implementation_length.get()) >= Fid::LEAST_PADDING {
            put(&mut scratch, size_of::<Fid>(), &EntityId::UDFRS)?;
        }
        if fid.is(Fid::DELETED) && fid.name_length != 0 {
            scratch[fid.name_offset()] = volume.deleted_compression(scratch[fid.name_offset()]);
        }
        Tag::reseal(&mut scratch)?;

        let in_effect = if entry.recorded.is_some() {
            stage
        } else {
            Stage::Name
        };
        self.store(volume, start, &scratch, in_effect)?;
        if crosses && in_effect == Stage::Unname {
            self.store(volume, start, &scratch, Stage::Release)?;
        }
        match self.changes.edits.get_mut(&range.end) {
            Some(Edit {
                replaces: Some((_, until)),
                ..
            }) => *until = stage,
            None if entry.recorded.is_some() => {
                let replaces = Some((bytes, stage));
                self.changes.edits.insert(
                    range.end,
                    Edit {
                        start,
                        hash,
                        replaces,
                    },
                )?;
            }
            _ => (),
        }
        Ok(self.step(start, characteristics, icb))
    }

    fn step(&self, offset: u32, characteristics: u8, icb: LongAd) -> Step {
        Step {
            directory_block: self.address.block.into(),
            directory_partition: self.address.partition.into(),
            characteristics,
            reserved: 0,
            offset: offset.into(),
            icb,
        }
    }

    /// Deletes `entry`. Its room is free at once if no commit has recorded it.
    pub(super) fn remove(
        &mut self,
        volume: &Volume,
        entry: Existing,
        strict: bool,
    ) -> Result<Step> {
        let (range, hash, durable) = (entry.range(), entry.hash, entry.recorded.is_some());
        let icb = if strict {
            LongAd::new_zeroed()
        } else {
            entry.fid.icb
        };
        let characteristics = entry.fid.characteristics | Fid::DELETED;
        let step = self.change(volume, entry, (characteristics, icb), Stage::Unname)?;
        self.built_index()?.live -= 1;
        if !durable {
            self.changes.edits.remove(&range.end);
            self.forget(volume, range, hash, true)?;
        }
        Ok(step)
    }

    /// Takes the deleted entry in `bytes` out of the index, and makes its room free if
    /// that is `kept`.
    pub(super) fn forget(
        &mut self,
        volume: &Volume,
        bytes: Range<u32>,
        hash: Option<u32>,
        kept: bool,
    ) -> Result {
        if let Some(hash) = hash {
            self.built_index()?.names.remove(hash, bytes.start);
        }
        match kept {
            true => self.free_slot(volume, bytes),
            false => Ok(()),
        }
    }

    /// Makes `entry`, which may be a pending removal, name another file.
    pub(super) fn replace(
        &mut self,
        volume: &Volume,
        entry: Existing,
        with: (u8, LongAd),
    ) -> Result<Step> {
        self.built_index()?.live += u32::from(entry.removed);
        self.change(volume, entry, with, Stage::Name)
    }

    /// Puts a new entry into `vacancy`.
    pub(super) fn insert(
        &mut self,
        volume: &Volume,
        vacancy: Vacancy,
        (characteristics, icb): (u8, LongAd),
    ) -> Result<Step> {
        let Vacancy { run, hash, name } = vacancy;
        let need = Fid::size_for(name.len()) as u32;
        let (start, end) = (
            run.start,
            run.start + fit(need, run.end - run.start).ok_or(NO_INDEX)?,
        );
        let index = self.built_index()?;

        index.free.remove(run.clone());
        index.names.insert(hash, start)?;
        index.live += 1;
        self.write_entry(volume, start..end, characteristics, icb, &name)?;
        if end < run.end {
            self.fill(volume, end..run.end)?;
        }
        let (hash, replaces) = (Some(hash), None);
        self.changes.edits.insert(
            end,
            Edit {
                start,
                hash,
                replaces,
            },
        )?;
        Ok(self.step(start, characteristics, icb))
    }
}

impl Volume {
    /// The compression ID of a deleted name. Revisions before 2.00 know no special one.
    fn deleted_compression(&self, id: u8) -> u8 {
        match self.has_extended_entries() {
            true => deleted_compression(id),
            false => id,
        }
    }
}

impl Writer<'_> {
    /// Finds or makes room for the host's `name`, which is recorded as `recorded`.
    pub(super) fn plan_insert(
        &mut self,
        directory: &mut Node,
        name: &[u8],
        recorded: Vec<u8>,
    ) -> Result<Vacancy> {
        let need = Fid::size_for(recorded.len()) as u32;
        let run = loop {
            match directory.built_index()?.free.find(need) {
                Some(run) => break run,
                None => self.grow(directory, need)?,
            }
        };
        directory.hold(self.volume, &run)?;
        directory.changes.edits.reserve(2)?;
        let index = directory.built_index()?;
        index.free.reserve(2)?;
        index.names.reserve()?;
        let hash = index.names.hash(name);
        Ok(Vacancy {
            run,
            hash,
            name: recorded,
        })
    }

    /// Appends a deleted entry: room for `need` bytes, or else the rest of the last block.
    ///
    /// If it stays unused, the next commit cuts it off.
    fn grow(&mut self, directory: &mut Node, need: u32) -> Result {
        let (volume, size) = (self.volume, self.volume.medium.block_size);
        let start = directory.entry.size() as u32;
        let room = size.get() - size.within(start.into()) as u32;
        let end = start + fit(need, room).unwrap_or(room.max(SHORTEST_FILLER));
        if u64::from(end) > limit::DIRECTORY_BYTES {
            return Err(Error::new(ErrorKind::NoSpace, "the directory is too large"));
        }
        directory.hold(volume, &(start.saturating_sub(1)..end))?;
        directory.built_index()?.free.reserve(1)?;
        if directory
            .embedded_room(volume)
            .is_some_and(|room| end as usize > room)
        {
            self.expand(directory)?;
        }

        let mut shape = self.shape(directory);
        if directory.embedded().is_none() {
            let last = size.block_of((end - 1).into());
            if directory.written_at(volume, last).is_err() {
                self.add_block(directory, last)?;
            }
            shape = self.shape(directory);
            shape.remapped = true;
        }
        self.with_room(directory, &shape, |_, directory| {
            directory.changes.remapped = shape.remapped;
            directory.entry.set_size(end.into());
            directory.fill(volume, start..end)
        })
    }
}
