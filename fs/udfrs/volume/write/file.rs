// SPDX-License-Identifier: GPL-2.0

//! Changes to the size and the blocks of a regular file.
//!
//! The data itself is the host's. A block goes from a hole through [`Writer::reserve`],
//! [`Writer::place`] and [`Writer::arrived`], and no commit records it before the last of these.

use super::{
    changes::{HeldBlock, Stages},
    commit::Stage,
    Writer,
};
use crate::{
    format::{
        address::FileBlock,
        error::{Error, ErrorKind, Result},
        extent::Form,
        put,
    },
    host::Vec,
    media::append::track::Content,
    volume::{
        data::BEYOND,
        extents::{Extent, ExtentMap, State},
        node::{Kind, Node},
        partition::OUTSIDE,
        space::{Draw, Run},
        Volume,
    },
};
use core::ops::Range;

/// The size that a file can be made to grow to. `udf` opens none that is larger.
pub const LARGEST_FILE: u64 = 1 << 42;
pub(super) const TOO_LARGE: Error = Error::new(ErrorKind::TooBig, "the file would be too large");

/// The blocks of a directory that lie among the entries.
const SHORT_DIRECTORY: u64 = 4;
/// A file that grows beside others gets room for so many times its size, each time that it has to
/// move on. So its extents grow with the logarithm of its size.
const HEADROOM: u64 = 4;

impl Node {
    /// The most data that the entry can hold, if it holds the file's data now.
    pub fn embedded_room(&self, volume: &Volume) -> Option<usize> {
        self.embedded()
            .map(|_| self.entry.room(volume.medium.block_size.length()))
    }

    fn fits_entry(&self, volume: &Volume, size: u64) -> bool {
        self.embedded_room(volume)
            .is_some_and(|room| size <= room as u64)
    }

    pub(super) fn write_embedded(&mut self, volume: &Volume, data: &[u8]) -> Result {
        self.check_mutable()?;
        if !self.fits_entry(volume, data.len() as u64) {
            return Err(Error::new(
                ErrorKind::Invalid,
                "the data does not fit the entry",
            ));
        }
        self.entry.content = Vec::copy_of(data)?;
        self.entry.set_size(data.len() as u64);
        self.changes.dirty = true;
        Ok(())
    }

    /// Tells whether blocks are reserved for data that has yet to arrive.
    pub fn expects_data(&self) -> bool {
        (self.extents.as_ref()).is_some_and(|all| all.map.expects_data())
    }

    /// Tells whether the ledger has to hear of it when the host lets go of this node.
    pub fn needs_release(&self) -> bool {
        self.expects_data()
            || self.changes.awaits_embedded
            || self.changes.coming_size > self.entry.size()
            || (self.names() == 0 && !self.changes.deleted)
    }

    pub(super) fn remap(&mut self) {
        (self.changes.dirty, self.changes.remapped) = (true, true);
    }

    fn resize(&mut self, size: u64) -> Result {
        if self.embedded().is_some() {
            self.entry.content.resize(size as usize, 0)?;
            self.changes.dirty = true;
        } else if size != self.entry.size() {
            self.remap();
        }
        self.entry.set_size(size);
        Ok(())
    }

    /// The first extent within `blocks`, cut to them.
    pub(super) fn first_in(&self, blocks: &Range<FileBlock>) -> Option<Extent> {
        self.extents.as_ref()?.map.within(blocks.clone()).next()
    }
}

impl Writer<'_> {
    pub(super) fn covering(&self, bytes: &Range<u64>) -> Range<FileBlock> {
        let size = self.volume.medium.block_size;
        size.block_of(bytes.start)..size.block_from(bytes.end)
    }

    /// Checks that `node` may be changed up to the byte `end`, and makes its entry fit for that.
    ///
    /// Returns whether the data is in blocks.
    pub(super) fn prepare(&mut self, node: &mut Node, end: u64) -> Result<bool> {
        node.check_mutable()?;
        if end > LARGEST_FILE {
            return Err(TOO_LARGE);
        }
        self.admit(node)?;
        node.sound_extents(self.volume)?;
        if node.embedded().is_some() && !node.fits_entry(self.volume, end) {
            self.expand(node)?;
        }
        Ok(node.embedded().is_none())
    }

    /// Moves the data of `node` out of its entry, if it is there.
    pub fn expand(&mut self, node: &mut Node) -> Result {
        node.check_mutable()?;
        let Some(data) = node.embedded() else {
            return Ok(());
        };
        let mut held = None;
        self.admit(node)?;
        if !data.is_empty() && node.changes.blocks.is_empty() {
            let mut bytes = self.volume.medium.new_block()?;
            put(&mut bytes, 0, data)?;
            let stages = Stages::default();
            held = Some(HeldBlock { bytes, stages });
            node.changes.blocks.reserve(1)?;
        }
        self.chain_layout(node)?;
        if node.entry.size() != 0 {
            // Readers of a regular file go to the device, so its data cannot wait for a commit.
            let now = held.take_if(|_| node.kind == Kind::Regular);
            self.add_block_with(node, FileBlock(0), now.as_ref().map(|held| &*held.bytes))?;
        }
        if let Some(held) = held {
            node.changes.blocks.insert(FileBlock(0), held)?;
        }
        if let Some(held) = node.changes.blocks.get_mut(&FileBlock(0)) {
            held.stages.add(Stage::Fresh);
        }
        self.leave_entry(node);
        Ok(())
    }

    /// Has the entry of `node` describe its blocks from now on, unless it does already.
    pub(super) fn leave_entry(&self, node: &mut Node) {
        if node.embedded().is_some() {
            node.entry.content = Vec::new();
            node.entry.set_form(self.form_for(node));
            node.remap();
        }
    }

    /// Like [`Writer::expand`], for a file of which the host has `cached` bytes to write back.
    pub fn expand_cached(&mut self, node: &mut Node, cached: u64) -> Result {
        let only_cached = node.embedded().is_some_and(<[u8]>::is_empty);
        self.expand(node)?;
        if only_cached {
            // The entry was all the room that those bytes had, so they need a block or the entry.
            if let Err(error) = self.reserve(node, 0..cached) {
                self.embed_empty(node)?;
                self.rebalance(node);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Gives `node` a written `block`, whose content the core supplies.
    pub(super) fn add_block(&mut self, node: &mut Node, block: FileBlock) -> Result {
        self.add_block_with(node, block, None)
    }

    /// The same, and writes any `content` to it at once. A failure changes nothing.
    fn add_block_with(
        &mut self,
        node: &mut Node,
        block: FileBlock,
        content: Option<&[u8]>,
    ) -> Result {
        node.sound_extents(self.volume)?.map.reserve(1)?;
        let mut shape = self.shape(node);
        shape.add(State::Written, 1, 1);
        (shape.reach, shape.remapped) = (shape.reach.max(block + 1), true);
        self.with_room(node, &shape, |writer, node| {
            let address = match node.first_in(&(block..block + 1)) {
                _ if writer.appends_data_of(node) => {
                    writer.spend(|_| 1)?;
                    match content {
                        Some(bytes) => writer.volume.append_copy(bytes, Content::Descriptor)?,
                        None => writer.no_place(),
                    }
                }
                Some(preallocated) => preallocated.address,
                None => {
                    writer.ensure(writer.partitions_of(node)[1], 1)?;
                    let run = writer.take_data(node, block, 1)?;
                    if let Some(Err(error)) = content.map(|bytes| writer.write_now(run, bytes)) {
                        writer.ledger.space_of(run.address.partition).put_back(run);
                        return Err(error);
                    }
                    run.address
                }
            };
            writer.set(node, block, Run::block(address), State::Written)?;
            node.remap();
            Ok(())
        })
    }

    /// Writes `bytes` to each block of `run`, which is file data.
    pub(super) fn write_now(&self, run: Run, bytes: &[u8]) -> Result {
        let (first, together) = self.volume.resolve(run.address)?;
        if together < run.length {
            return Err(OUTSIDE.at(run.address));
        }
        (self.volume.medium).write((0..run.length).map(|index| (first + index, bytes)))
    }

    /// Takes up to `wanted` blocks for `block` of `node`, next to those before it if possible.
    pub(super) fn take_data(
        &mut self,
        node: &mut Node,
        block: FileBlock,
        wanted: u64,
    ) -> Result<Run> {
        let map = &mut node.extents(self.volume)?.map;
        map.reserve(1)?;
        let before = block.0.checked_sub(1).and_then(|b| map.at(FileBlock(b)));
        let goal = before
            .filter(|e| e.state != State::Delayed)
            .map(|e| e.address + 1);
        let space = self.ledger.space_of(self.partitions_of(node)[1]);
        // A short directory is read along with its entries. Any is written again and again, which
        // the packets of file data are spared.
        let in_packets = self.volume.medium.grid().is_some();
        if node.is_directory() && (block.0 < SHORT_DIRECTORY || in_packets) {
            return space.take_descriptor(self.volume).map(Run::block);
        }
        let headroom = match node.is_directory() || block.0 >= self.volume.window() {
            true => HEADROOM * (block.0 + wanted),
            false => 0,
        };
        space.take_data(self.volume, goal, wanted, headroom)
    }

    pub(super) fn set(
        &mut self,
        node: &mut Node,
        start: FileBlock,
        run: Run,
        state: State,
    ) -> Result {
        node.extents(self.volume)?.map.set(Extent {
            start,
            length: run.length,
            state,
            address: run.address,
        })
    }

    /// Makes sure that `bytes` of `node` can be written back. Reserving twice costs nothing.
    ///
    /// Bytes that fit the entry of a file whose data is there need no block.
    pub fn reserve(&mut self, node: &mut Node, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        if !self.prepare(node, bytes.end)? {
            return self.reserve_embedded(node);
        }
        let blocks = self.covering(&bytes);
        let mut shape = self.shape(node);
        let (mut holes, mut changes) = (blocks.end - blocks.start, 1);
        let mut splits = false;
        let appends = self.volume.medium.is_write_once();
        let once_reserved = |state: State| match (state, appends) {
            (State::Unwritten, false) => Some(State::Claimed),
            (State::Unwritten, true) => Some(State::Delayed),
            (State::Written, true) => Some(State::Outdated),
            _ => None,
        };
        let map = &mut node.extents(self.volume)?.map;
        for extent in map.within(blocks.clone()) {
            (holes, changes) = (holes - extent.length, changes + 2);
            if let Some(state) = once_reserved(extent.state) {
                splits = true;
                shape.remove(&extent);
                shape.add(state, 1, extent.length);
                shape.split(
                    u64::from(extent.start == blocks.start) + u64::from(extent.end() == blocks.end),
                );
            }
        }
        shape.add(State::Delayed, 1, holes);
        shape.reach = shape.reach.max(blocks.end);
        shape.growing |= bytes.end > node.entry.size();
        // A write to blocks that the file has must not fail on a full volume.
        if holes == 0 {
            shape.draw = if splits { Draw::Half } else { Draw::All };
        }
        self.with_room(node, &shape, |writer, node| {
            let map = &mut node.extents(writer.volume)?.map;
            map.reserve(changes)?;
            let mut start = blocks.start;
            while start < blocks.end {
                let found = map.within(start..blocks.end).next();
                let extent = match found {
                    Some(extent) if extent.start == start => extent,
                    next => Extent {
                        start,
                        length: next.map_or(blocks.end, |next| next.start) - start,
                        state: State::Delayed,
                        address: Default::default(),
                    },
                };
                match once_reserved(extent.state) {
                    Some(state) => map.set(Extent { state, ..extent })?,
                    None if found != Some(extent) => map.set(extent)?,
                    None => (),
                }
                start = extent.end();
            }
            node.changes.coming_size = node.changes.coming_size.max(bytes.end);
            Ok(())
        })
    }

    /// Replaces all the data of a file that has it in its entry, and with it the size.
    pub fn write_embedded(&mut self, node: &mut Node, data: &[u8]) -> Result {
        self.charge(node);
        node.write_embedded(self.volume, data)?;
        if core::mem::take(&mut node.changes.awaits_embedded) {
            self.rebalance(node);
        }
        Ok(())
    }

    /// Gives a place to reserved blocks from `block` on: at least that one, and at most `most`.
    ///
    /// It does nothing unless `block` is [`Delayed`](crate::volume::data::Location::Delayed), and
    /// never runs out of space. On a write-once medium, data gets its place as it is appended.
    pub fn place(&mut self, node: &mut Node, block: FileBlock, most: u64) -> Result {
        if self.volume.medium.is_write_once() {
            return Ok(());
        }
        let found = node.first_in(&(block..block + most.clamp(1, BEYOND.0)));
        let Some(extent) = found.filter(|e| e.start == block && e.state == State::Delayed) else {
            return Ok(());
        };
        let run = self.take_data(node, block, extent.length)?;
        self.set(node, block, run, State::Placed)?;
        self.rebalance(node);
        Ok(())
    }

    /// Takes note that the device has `bytes` of `node`, which is at least that long from now on.
    ///
    /// If it runs out of memory, it has to be called again.
    pub fn arrived(&mut self, node: &mut Node, bytes: Range<u64>) -> Result {
        if bytes.is_empty() || node.changes.deleted || node.embedded().is_some() {
            return Ok(());
        }
        let blocks = self.covering(&bytes);
        let map = &mut node.extents(self.volume)?.map;
        let awaits = |e: &Extent| !matches!(e.state, State::Written | State::Delayed);
        let count = map.within(blocks.clone()).filter(awaits).count();
        map.reserve(count)?;
        let mut start = blocks.start;
        loop {
            let Some(extent) = map.within(start..blocks.end).find(awaits) else {
                break;
            };
            map.set(Extent {
                state: State::Written,
                ..extent
            })?;
            start = extent.end();
        }
        if count != 0 {
            node.remap();
        }
        node.resize(node.entry.size().max(bytes.end))?;
        self.rebalance(node);
        Ok(())
    }

    /// Gives back what was reserved for `blocks`, whose data will never arrive.
    pub fn abandon(&mut self, node: &mut Node, blocks: Range<FileBlock>) -> Result {
        let size = self.volume.medium.block_size;
        let bytes = size.bytes(blocks.start.0)..size.bytes(blocks.end.0);
        let result = match &mut node.extents {
            Some(extents) => self.withdraw(&mut extents.map, blocks),
            None => Ok(()),
        };
        if bytes.end >= node.changes.coming_size && result.is_ok() {
            node.changes.coming_size = node.changes.coming_size.min(bytes.start);
        }
        self.rebalance(node);
        result
    }

    /// Gives back all that was reserved for `node`, when the host has dropped its data.
    pub fn abandon_all(&mut self, node: &mut Node) -> Result {
        node.changes.awaits_embedded = false;
        self.abandon(node, FileBlock(0)..BEYOND)
    }

    fn withdraw(&mut self, map: &mut ExtentMap, mut blocks: Range<FileBlock>) -> Result {
        let expects = |extent: &Extent| extent.state.expects_data();
        while map.expects_data() {
            let Some(extent) = map.within(blocks.clone()).find(expects) else {
                break;
            };
            self.ledger.freed.reserve(1)?;
            match extent.state {
                State::Claimed => map.set(Extent {
                    state: State::Unwritten,
                    ..extent
                })?,
                State::Outdated => map.set(Extent {
                    state: State::Written,
                    ..extent
                })?,
                _ => map.clear(extent.start, extent.end())?,
            }
            if extent.state == State::Placed {
                self.ledger.free(extent.run())?;
            }
            blocks.start = extent.end();
        }
        Ok(())
    }

    /// Sets the size of `node`, and frees everything past it.
    ///
    /// The host zeroes the rest of the last block.
    pub fn truncate(&mut self, node: &mut Node, size: u64) -> Result {
        if !self.prepare(node, size)? {
            return node.resize(size);
        }
        let end = self.volume.medium.block_size.block_from(size);
        self.remove(node, end..BEYOND, Some(size))?;
        // If that fails, the file is just as empty.
        if size == 0 && self.ledger.policy.embed && self.embed_empty(node).is_ok() {
            self.rebalance(node);
        }
        Ok(())
    }

    /// Has an empty file keep its data in its entry from now on.
    fn embed_empty(&mut self, node: &mut Node) -> Result {
        let chain = &mut node.extents(self.volume)?.chain;
        self.ledger.freed.reserve(chain.len())?;
        while let Some(block) = chain.pop() {
            self.ledger.free(Run::block(block))?;
        }
        node.entry.content = Vec::new();
        node.entry.set_form(Form::Embedded);
        node.entry.fields.blocks_recorded = 0.into();
        (node.changes.dirty, node.changes.remapped) = (true, false);
        Ok(())
    }

    /// Makes `node` at least `size` bytes long, and keeps what is allocated past that.
    ///
    /// The host has zeroed the rest of the old last block, and waited for that.
    pub fn extend(&mut self, node: &mut Node, size: u64) -> Result {
        if size <= node.entry.size() {
            return Ok(());
        }
        let mut shape = Default::default();
        if self.prepare(node, size)? {
            shape = self.shape(node);
            shape.reach = shape
                .reach
                .max(self.volume.medium.block_size.block_from(size));
            shape.remapped = true;
            shape.draw = Draw::Half;
        }
        self.with_room(node, &shape, |_, node| node.resize(size))
    }

    /// Makes whole `blocks` a hole. No data of the file may be on its way.
    ///
    /// UDF has no holes past the end of a file, so blocks there go only if all later ones do.
    pub fn punch(&mut self, node: &mut Node, mut blocks: Range<FileBlock>) -> Result {
        if !self.prepare(node, 0)? {
            return Ok(());
        }
        if node.first_in(&(blocks.end..BEYOND)).is_some() {
            let size = node.entry.size().max(node.changes.coming_size);
            blocks.end = blocks
                .end
                .min(self.volume.medium.block_size.block_from(size));
        }
        self.remove(node, blocks, None)
    }

    /// Frees `blocks`, and sets the size if one is given.
    pub(super) fn remove(
        &mut self,
        node: &mut Node,
        blocks: Range<FileBlock>,
        size: Option<u64>,
    ) -> Result {
        let mut shape = self.shape(node);
        let map = &mut node.extents(self.volume)?.map;
        let mut count = 0;
        for extent in map.within(blocks.clone()) {
            shape.remove(&extent);
            count += 1;
        }
        map.reserve(1)?;
        self.ledger.freed.reserve(count)?;
        shape.split(count.min(if size.is_some() { 1 } else { 2 }) as u64);
        shape.remapped |= count != 0 || size.is_some_and(|size| size != node.entry.size());
        shape.draw = Draw::Half;
        if size.is_some() {
            (shape.reach, shape.growing) = (blocks.start, false);
            shape.draw = Draw::All;
        }
        self.with_room(node, &shape, |writer, node| {
            let map = &mut node.extents(writer.volume)?.map;
            for extent in map
                .within(blocks.clone())
                .filter(|e| e.state != State::Delayed)
            {
                writer.ledger.free(extent.run())?;
            }
            map.clear(blocks.start, blocks.end)?;
            if count != 0 {
                node.remap();
            }
            size.map_or(Ok(()), |size| {
                node.changes.coming_size = 0;
                node.resize(size)
            })
        })
    }
}
