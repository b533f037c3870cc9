// SPDX-License-Identifier: GPL-2.0

//! Turning the changes of a node into the writes of a commit.

use super::{
    changes::Stages,
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        entry::{file_type, flag, Entry},
        error::{ErrorKind, Result},
        extent::{Allocation, ExtentKind, Form},
        fid::Fid,
        put,
        tag::Tag,
        view, view_mut,
    },
    host::{Box, Map, Vec},
    volume::{
        data::BEYOND,
        extents::{ExtentMap, State},
        node::{Kind, Node},
        partition::Replica,
        space::{Draw, Run},
        Volume,
    },
};

/// The stages in which a block of a directory can change.
const DIRECTORY_STAGES: [Stage; 5] = [
    Stage::Fresh,
    Stage::Name,
    Stage::Reparent,
    Stage::Unname,
    Stage::Release,
];

/// What a node is to be, once it has been recorded.
struct Outcome {
    entry: Entry,
    /// The new chain, if the descriptors have been made anew or are gone.
    chain: Option<Vec<BlockAddress>>,
    /// The first block that it no longer has.
    end: FileBlock,
}

impl Writer<'_> {
    /// Adds the changes of `node` and its streams to `commit`. After a failure, it can go on.
    pub fn record(&mut self, node: &mut Node, commit: &mut Commit) -> Result {
        self.keep_promises()?;
        if let Some(streams) = node.streams.as_mut().filter(|_| node.changes.dirty) {
            self.record_streams(streams, commit)?;
        }
        self.record_node(node, commit)
    }

    /// Adds the changes of `node` alone to `commit`. A failure changes nothing.
    pub(super) fn record_node(&mut self, node: &mut Node, commit: &mut Commit) -> Result {
        if !node.changes.dirty {
            return Ok(());
        }
        let mut taken = Vec::new();
        let planned = commit.atomically(|commit| {
            let outcome = match node.is_directory() && !node.changes.deleted {
                true => self.record_directory(node, commit, &mut taken)?,
                false => self.record_file(node, commit, &mut taken)?,
            };
            if let (Some(extents), Some(_)) = (&mut node.extents, &outcome.chain) {
                extents.map.reserve(1)?;
                let cut = extents.map.within(outcome.end..BEYOND).count();
                self.ledger.freed.reserve(extents.chain.len() + cut)?;
            }
            Ok(outcome)
        });
        match planned {
            Ok(outcome) => self.adopt(node, outcome),
            Err(error) => {
                taken.iter().for_each(|&block| {
                    self.ledger
                        .space_of(block.partition)
                        .put_back(Run::block(block))
                });
                Err(error)
            }
        }
    }

    /// Makes `node` what it has been recorded as. The memory for that has been reserved.
    #[inline(never)]
    fn adopt(&mut self, node: &mut Node, mut outcome: Box<Outcome>) -> Result {
        if let (Some(extents), Some(chain)) = (&mut node.extents, outcome.chain.take()) {
            for extent in extents.map.within(outcome.end..BEYOND) {
                self.ledger.free(extent.run())?;
            }
            extents.map.clear(outcome.end, BEYOND)?;
            for &block in core::mem::replace(&mut extents.chain, chain).iter() {
                self.ledger.free(Run::block(block))?;
            }
        }
        node.entry = outcome.entry.take();
        node.mark_recorded();

        // Until the commit has been written, the held blocks are the only copies.
        let kept = if node.embedded().is_some() {
            FileBlock(0)
        } else {
            outcome.end
        };
        let mut from = FileBlock(0);
        while let Some(block) = node.changes.blocks.ceiling(&from) {
            match node.changes.blocks.get_mut(&block) {
                Some(held) if block < kept => held.stages = Stages::default(),
                _ => drop(node.changes.blocks.remove(&block)),
            }
            from = block + 1;
        }

        let edits = core::mem::replace(&mut node.changes.edits, Map::new());
        let mut removals = edits.iter().filter(|(_, edit)| edit.is_removal());
        let size = node.entry.size();
        let updated = removals.try_for_each(|(&end, edit)| {
            node.forget(
                self.volume,
                edit.start..end,
                edit.hash,
                u64::from(end) <= size,
            )
        });
        match (&mut node.index, updated) {
            (Some(index), Ok(())) => index.free.cut(size as u32),
            _ => node.index = None,
        }
        let changes = &mut node.changes;
        (changes.dirty, changes.remapped, changes.lost_links) = (false, false, 0);
        (changes.raised, changes.committing) = (false, true);
        changes.changed_blocks = 0;
        self.rebalance(node);
        Ok(())
    }

    /// Adds `entry` to `commit`. Before the last stages, it still counts the links that go.
    fn put_entry(
        &self,
        node: &Node,
        entry: &mut Entry,
        stage: Stage,
        commit: &mut Commit,
    ) -> Result {
        let count = entry.fields.base.link_count;
        if (Stage::Describe..Stage::Release).contains(&stage) && node.changes.lost_links != 0 {
            let names = node.names().saturating_add(node.changes.lost_links);
            entry.fields.base.link_count = node.link_count(names).into();
        }
        let mut block = self.volume.medium.new_block()?;
        entry.encode(&mut block, node.location.block, &self.volume.layout.sealer)?;
        entry.fields.base.link_count = count;
        commit.put(self.volume, stage, node.location, block)
    }

    /// Adds the new `entry` in `stage`, and again at the end if its link count falls.
    fn put_final_entry(
        &self,
        node: &Node,
        entry: &mut Entry,
        stage: Stage,
        commit: &mut Commit,
    ) -> Result {
        if node.changes.recorded.is_none() || self.volume.has_vat() {
            return self.put_entry(node, entry, Stage::Fresh, commit);
        }
        if !node.changes.deleted {
            self.put_entry(node, entry, stage, commit)?;
        }
        match node.changes.deleted || node.changes.lost_links != 0 {
            true => self.put_entry(node, entry, Stage::Release, commit),
            false => Ok(()),
        }
    }

    /// Makes the entry of `node` for a length of `size`, with new descriptors and a new chain.
    fn describe(
        &mut self,
        node: &mut Node,
        (size, end): (u64, FileBlock),
        commit: &mut Commit,
        taken: &mut Vec<BlockAddress>,
    ) -> Result<Box<Outcome>> {
        let layout = self.chain_layout(node)?;
        let list = descriptors(self.volume, &node.extents(self.volume)?.map, size, end)?;
        let blocks = layout.blocks(list.len() as u64);
        taken.reserve(blocks as usize)?;
        for _ in 0..blocks {
            taken.push(self.take_descriptor(node.location.partition)?)?;
        }
        let mut entry =
            node.entry
                .with_content(&layout.encode(self.volume, &list, taken, commit)?)?;
        let recorded = list
            .iter()
            .filter(|allocation| allocation.kind == ExtentKind::Recorded);
        let block_size = self.volume.medium.block_size;
        let blocks: u64 = recorded.map(|a| block_size.blocks(a.bytes.into())).sum();
        entry.fields.blocks_recorded = blocks.into();
        entry.set_form(self.form_for(node));
        entry.set_size(size);
        entry.change_flags(flag::CONTIGUOUS | flag::NON_RELOCATABLE, 0);
        let chain = Some(Vec::copy_of(taken)?);
        Ok(Box::new(Outcome { entry, chain, end })?)
    }

    /// Has `bytes` and then zeros recorded as `block` of `node`, before its entry.
    pub(super) fn put_data(
        &mut self,
        node: &mut Node,
        block: FileBlock,
        bytes: &[u8],
        commit: &mut Commit,
    ) -> Result {
        if self.appends_data_of(node) {
            self.ledger.freed.reserve(1)?;
            let old = node.move_block(self.volume, block, bytes)?;
            return self.ledger.free(Run::block(old));
        }
        let mut whole = self.volume.medium.new_block()?;
        put(&mut whole, 0, bytes)?;
        let address = node.written_at(self.volume, block)?.address;
        commit.put(self.volume, Stage::Fresh, address, whole)
    }

    #[inline(never)]
    fn unchanged(node: &Node) -> Result<Box<Outcome>> {
        Ok(Box::new(Outcome {
            entry: node.entry.with_content(&node.entry.content)?,
            chain: None,
            end: BEYOND,
        })?)
    }

    /// The outcome for a `directory` whose first `size` bytes go into its entry.
    #[inline(never)]
    fn embedded(&self, directory: &mut Node, size: u64) -> Result<Box<Outcome>> {
        Ok(Box::new(Outcome {
            entry: embedded_entry(self.volume, directory, Stage::Release, size)?,
            chain: Some(Vec::new()),
            end: FileBlock(0),
        })?)
    }

    #[inline(never)]
    fn record_file(
        &mut self,
        node: &mut Node,
        commit: &mut Commit,
        taken: &mut Vec<BlockAddress>,
    ) -> Result<Box<Outcome>> {
        let held = node.changes.blocks.get(&FileBlock(0));
        if let Some(held) = held.filter(|held| held.stages.has(Stage::Fresh)) {
            let bytes = Vec::copy_of(&held.bytes)?;
            self.put_data(node, FileBlock(0), &bytes, commit)?;
        }
        let mut outcome = match node.changes.remapped {
            true => self.describe(node, (node.entry.size(), BEYOND), commit, taken)?,
            false => Self::unchanged(node)?,
        };
        commit.follows_data |= node.changes.remapped && node.kind == Kind::Regular;
        let stage = match node.entry.file_type() {
            file_type::METADATA_BITMAP => Stage::Room,
            file_type::METADATA => Stage::Map,
            file_type::METADATA_MIRROR => Stage::Mirror,
            _ => Stage::Describe,
        };
        self.put_final_entry(node, &mut outcome.entry, stage, commit)?;
        Ok(outcome)
    }

    /// The size of `directory` without the deleted entries at its end.
    #[inline(never)]
    fn trimmed_size(&mut self, directory: &mut Node) -> Result<u32> {
        let whole = directory.entry.size() as u32;
        // What no longer fits a widened entry moves to a block first, and shrinks only later.
        let room = directory.entry.room(self.volume.medium.block_size.length());
        if (directory.changes.recorded).is_some_and(|old| old.embedded && old.size > room as u64) {
            return Ok(whole);
        }
        let mut size = whole;
        while let Some(index) = directory
            .index
            .as_ref()
            .filter(|_| !directory.changes.blocks.is_empty())
        {
            let removal = directory
                .changes
                .edits
                .get(&size)
                .filter(|edit| edit.is_removal());
            match removal
                .map(|edit| edit.start)
                .or(index.free.ending_at(size).map(|run| run.start))
            {
                Some(start) => size = start,
                None => break,
            }
        }
        if size == whole || directory.changes.remapped || directory.embedded().is_some() {
            return Ok(size);
        }
        // Removing a name reserves nothing, so that it works on a full volume.
        let (block_size, layout) = (self.volume.medium.block_size, self.chain_layout(directory)?);
        let end = block_size.block_from(size.into());
        let list = descriptors(
            self.volume,
            &directory.extents(self.volume)?.map,
            size.into(),
            end,
        )?;
        match self.ledger.space_of(directory.location.partition).ensure(
            self.volume,
            layout.blocks(list.len() as u64),
            Draw::Nothing,
        ) {
            Ok(()) => Ok(size),
            Err(error) if error.kind == ErrorKind::NoMemory => Err(error),
            Err(_) => Ok(whole),
        }
    }

    #[inline(never)]
    fn record_directory(
        &mut self,
        node: &mut Node,
        commit: &mut Commit,
        taken: &mut Vec<BlockAddress>,
    ) -> Result<Box<Outcome>> {
        let (volume, block_size) = (self.volume, self.volume.medium.block_size);
        let size = u64::from(self.trimmed_size(node)?);
        let recorded = node.changes.recorded;
        let in_blocks = recorded.is_some_and(|recorded| !recorded.embedded);
        let old_size = recorded.map_or(0, |recorded| recorded.size);
        let shrinks = size < old_size;
        let embeds = size <= node.entry.room(block_size.length()) as u64
            && match recorded {
                Some(recorded) if recorded.embedded => true,
                Some(_) => shrinks && self.ledger.policy.embed,
                None => node.embedded().is_some() || self.ledger.policy.embed,
            };
        let end = block_size.block_from(size);

        if volume.has_vat() && !embeds {
            self.append_directory(node, size)?;
        }
        let mut outcome = if embeds {
            self.embedded(node, size)?
        } else if size < node.entry.size() || node.changes.remapped {
            self.describe(node, (size, end), commit, taken)?
        } else {
            Self::unchanged(node)?
        };

        let mut last = if shrinks {
            Stage::Unname
        } else {
            Stage::Extend
        };
        if volume.has_vat() {
            // The commit is whole or absent, so only the outcome counts.
        } else if embeds && !in_blocks {
            // All that happens to the directory happens to its entry.
            let stages = node
                .changes
                .blocks
                .get(&FileBlock(0))
                .map(|held| held.stages);
            let stages = stages.filter(|_| recorded.is_some()).unwrap_or_default();
            let adds = stages.has(Stage::Fresh) || stages.has(Stage::Name);
            if stages.has(Stage::Unname) {
                last = Stage::Unname;
            } else if stages.has(Stage::Reparent) {
                last = last.max(Stage::Reparent);
            }
            if adds && last > Stage::Extend {
                let mut entry = embedded_entry(volume, node, Stage::Extend, size.max(old_size))?;
                self.put_entry(node, &mut entry, Stage::Extend, commit)?;
            }
        } else {
            put_blocks(volume, node, end, commit)?;
            if in_blocks && node.changes.raised {
                let mut entry = node.entry.with_content(&node.entry.content)?;
                entry.set_size(old_size);
                // The old descriptors may fit only the plain entry that this one was.
                if entry.content.len() > entry.room(block_size.length()) {
                    entry.set_extended(false);
                }
                self.put_entry(node, &mut entry, Stage::Describe, commit)?;
            }
        }
        self.put_final_entry(node, &mut outcome.entry, last, commit)?;
        Ok(outcome)
    }
}

/// Adds the held blocks of `directory` before `end` to `commit`, in each stage that changes them.
#[inline(never)]
fn put_blocks(
    volume: &Volume,
    directory: &mut Node,
    end: FileBlock,
    commit: &mut Commit,
) -> Result {
    let mut from = FileBlock(0);
    while let Some(block) = directory
        .changes
        .blocks
        .ceiling(&from)
        .filter(|&block| block < end)
    {
        from = block + 1;
        let stages = directory
            .changes
            .blocks
            .get(&block)
            .map(|held| held.stages)
            .unwrap_or_default();
        let address = directory.written_at(volume, block)?.address;
        for stage in DIRECTORY_STAGES
            .into_iter()
            .filter(|&stage| stages.has(stage))
        {
            // Appended names show only with the directory's entry, but those in place at once.
            if stage != Stage::Fresh || !stages.has(Stage::Name) {
                let bytes = block_at(volume, directory, block, stage.max(Stage::Name), address)?;
                commit.put(volume, stage, address, bytes)?;
            }
        }
    }
    Ok(())
}

/// The entry of `directory` with its first `size` bytes embedded, as they are after `stage`.
#[inline(never)]
fn embedded_entry(volume: &Volume, directory: &mut Node, stage: Stage, size: u64) -> Result<Entry> {
    let bytes = block_at(volume, directory, FileBlock(0), stage, directory.location)?;
    let mut entry = directory.entry.with_content(&bytes[..size as usize])?;
    entry.set_form(Form::Embedded);
    entry.set_size(size);
    entry.fields.blocks_recorded = 0.into();
    Ok(entry)
}

/// A `block` of `directory` as it is after `stage`, for writing to `address`.
fn block_at(
    volume: &Volume,
    directory: &mut Node,
    block: FileBlock,
    stage: Stage,
    address: BlockAddress,
) -> Result<Vec<u8>> {
    let mut bytes = volume.medium.new_block()?;
    directory.read_directory_block(volume, block, Replica::Main, &mut bytes)?;
    let first = volume.medium.block_size.bytes(block.0) as u32;
    let span = first..first + bytes.len() as u32;
    let edits = &directory.changes.edits;
    let following = |&end: &u32| edits.ceiling(&(end + 1));
    for end in core::iter::successors(following(&span.start), following) {
        let Some(edit) = edits.get(&end).filter(|edit| edit.start < span.end) else {
            break;
        };
        let Some((old, until)) = &edit.replaces else {
            continue;
        };
        // An entry that crosses a block goes with its deleted bit alone. The rest follows.
        let crosses = edit.start < span.start || end > span.end;
        let halfway = crosses && stage == Stage::Unname && edit.is_removal();
        if stage < *until || halfway {
            for at in edit.start.max(span.start)..end.min(span.end) {
                let index = (at - edit.start) as usize;
                let flag = halfway && index == core::mem::offset_of!(Fid, characteristics);
                bytes[(at - span.start) as usize] =
                    old[index] | if flag { Fid::DELETED } else { 0 };
            }
        }
    }

    // The first block's entries may have come from the directory's entry, or be going there.
    let mut offset = 0;
    while block.0 == 0 && (offset as u64) < directory.entry.size() {
        let Ok(fid) = view::<Fid>(&bytes, offset).copied() else {
            break;
        };
        view_mut::<Tag>(&mut bytes, offset)?.relocate(address.block);
        offset += fid.size();
    }
    Ok(bytes)
}

/// The descriptors of a file of `size` bytes whose blocks before `end` are in `map`.
///
/// They add up to the size exactly, and only what is allocated past it follows (UDF 2.3.6.4).
fn descriptors(
    volume: &Volume,
    map: &ExtentMap,
    size: u64,
    end: FileBlock,
) -> Result<Vec<Allocation>> {
    let block_size = volume.medium.block_size;
    let body = block_size.block_from(size);
    let mut list = Vec::new();
    let mut add =
        |kind: ExtentKind, mut from: FileBlock, to: FileBlock, mut address: BlockAddress| {
            while from < to {
                let stop = if from < body { to.min(body) } else { to };
                let stop = stop.min(from + block_size.longest_extent());
                let last_byte = if stop == body {
                    size
                } else {
                    block_size.bytes(stop.0)
                };
                let in_tail = from >= body && kind == ExtentKind::Recorded;
                list.push(Allocation {
                    kind: if in_tail { ExtentKind::Allocated } else { kind },
                    bytes: (last_byte - block_size.bytes(from.0)) as u32,
                    address,
                })?;
                if kind != ExtentKind::Hole {
                    address = address + (stop - from);
                }
                from = stop;
            }
            Result::Ok(())
        };
    let mut next = FileBlock(0);
    for extent in map.iter().take_while(|extent| extent.start < end) {
        let kind = match extent.state {
            State::Written | State::Outdated => ExtentKind::Recorded,
            State::Unwritten | State::Claimed => ExtentKind::Allocated,
            State::Placed | State::Delayed => continue,
        };
        add(
            ExtentKind::Hole,
            next,
            extent.start,
            BlockAddress::default(),
        )?;
        next = extent.end().min(end);
        add(kind, extent.start, next, extent.address)?;
    }
    add(ExtentKind::Hole, next, body, BlockAddress::default())?;
    Ok(list)
}
