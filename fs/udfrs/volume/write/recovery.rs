// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the bookkeeping of a volume that was left open, from its tree.

use super::{
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result},
        extent::LongAd,
        fid::Fid,
        tag::Tag,
        FromZeros,
    },
    host::{Map, Vec},
    volume::{
        directory::Cursor,
        node::Node,
        space::{set::BlockSet, Run},
        Volume,
    },
};

/// What a walk through the whole tree finds.
struct Census<'a> {
    volume: &'a Volume,
    unowned: BlockSet,
    /// The entries that have been met, to tell a hard link from a block with two owners.
    entries: BlockSet,
    /// For each file whose link count is wrong so far, the links that it has beyond its count.
    surplus: Map<BlockAddress, i64>,
    /// The unique IDs in the names of files that have several.
    link_ids: Map<(BlockAddress, u32), ()>,
    /// The directory entries that a power cut has left with a bad CRC, or with the unique ID of
    /// the name that was being moved.
    flawed: Vec<(BlockAddress, u32)>,
    /// The directories that have yet to be read.
    waiting: Vec<BlockAddress>,
    files: u32,
    directories: u32,
    highest_unique_id: u64,
}

fn claim(unowned: &mut BlockSet, run: Run) -> Result {
    match unowned.assign(run.blocks(), false)? == run.length {
        true => Ok(()),
        false => Err(Error::corrupt("a block has two owners").at(run.address)),
    }
}

impl<'a> Census<'a> {
    fn take(volume: &'a Volume) -> Result<Self> {
        let length = volume.partition(0)?.length;
        let mut census = Self {
            volume,
            unowned: BlockSet::new(length)?,
            entries: BlockSet::new(length)?,
            surplus: Map::new(),
            link_ids: Map::new(),
            flawed: Vec::new(),
            waiting: Vec::new(),
            files: 0,
            directories: 0,
            highest_unique_id: 0,
        };
        census.unowned.assign(0..length.into(), true)?;
        let file_set = volume.read_file_set(volume.layout.file_set.address)?;
        if let Some(streams) = volume.system_streams(&file_set) {
            volume.stream_blocks(streams, &mut |run| claim(&mut census.unowned, run))?;
        }
        // The root's parent entry stands for its name.
        census.meet(volume.root(), None)?;
        while let Some(directory) = census.waiting.pop() {
            census.read_directory(directory)?;
        }
        Ok(census)
    }

    fn count_links(&mut self, address: BlockAddress, links: i64) -> Result {
        match self.surplus.remove(&address).unwrap_or(0) + links {
            0 => Ok(()),
            surplus => Ok(self.surplus.insert(address, surplus)?),
        }
    }

    /// Counts a name in `parent` of the file at `address`, and tells whether it may have others.
    fn meet(&mut self, address: BlockAddress, parent: Option<BlockAddress>) -> Result<bool> {
        self.volume.medium.device.pause()?;
        let mut node = Node::load(self.volume, address)?;
        let first = self.entries.assign(Run::block(address).blocks(), true)? != 0;
        if first {
            node.all_blocks(self.volume, &mut |run| claim(&mut self.unowned, run))?;
            let id = node.entry.fields.end.unique_id.get();
            self.highest_unique_id = self.highest_unique_id.max(id);
        }
        self.count_links(address, 1 - if first { node.names().into() } else { 0 })?;
        if !node.is_directory() {
            self.files = self.files.saturating_add(1);
            return Ok(node.names() > 1);
        }
        if !first {
            return Err(Error::corrupt("a directory has two names").at(address));
        }
        self.directories += 1;
        self.waiting.push(address)?;
        parent.map_or(Ok(()), |parent| self.count_links(parent, 1))?;
        Ok(false)
    }

    fn read_directory(&mut self, address: BlockAddress) -> Result {
        let mut directory = Node::load(self.volume, address)?;
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(&mut directory, self.volume)? {
            let wary = self.volume.layout.aftermath.wary;
            let mut flawed = wary && Tag::intact(slot.bytes).is_err();
            if !slot.fid.is(Fid::DELETED | Fid::PARENT) {
                let link = (slot.fid.icb.address(), slot.fid.icb.unique_id.get());
                if self.volume.has_extended_entries() {
                    self.highest_unique_id = self.highest_unique_id.max(link.1.into());
                }
                if self.meet(link.0, Some(address))? && wary {
                    flawed |= self.link_ids.get(&link).is_some();
                    self.link_ids.insert(link, ())?;
                }
            }
            if flawed {
                self.flawed.push((address, slot.offset))?;
            }
        }
        cursor.damage.map_or(Ok(()), Err)
    }
}

impl Writer<'_> {
    /// Rebuilds the ledger, and records it. Nothing is written unless all the tree can be read.
    pub(super) fn recover(&mut self) -> Result {
        let volume = self.volume;
        let inherited = self.ledger.state.inherited;
        if inherited {
            volume.medium.device.warn(&Error::new(
                ErrorKind::Corrupt,
                "another system left the volume open: if it is hibernating, writing will damage \
                 the volume; otherwise run fsck.udfrs",
            ));
        }
        let mut census = Census::take(volume)?;
        for run in self.structures()?.iter() {
            census.unowned.assign(run.blocks(), false)?;
        }
        let mut exact = self
            .ledger
            .space
            .rebuild(volume, &census.unowned, !inherited)?;
        let state = &mut self.ledger.state;
        state.summary.files = census.files.into();
        state.summary.directories = census.directories.into();
        state.use_unique_id(census.highest_unique_id);

        // The intent stays on the disc until it has been carried out.
        self.ledger.active = !volume.layout.aftermath.due().is_empty();
        for step in volume.layout.aftermath.due() {
            self.mend_entry(step.directory(), step.offset.get(), |_| {
                Ok((step.characteristics, step.icb))
            })?;
        }
        volume.layout.aftermath.set_replayed();
        self.ledger.active = false;
        for &(directory, offset) in census.flawed.iter() {
            self.renew_entry(directory, offset)?;
        }
        for (&address, &surplus) in census.surplus.iter() {
            if inherited && surplus < 0 {
                exact = false;
                continue;
            }
            self.mend(address, |node| {
                let names = u16::try_from(i64::from(node.names()) + surplus);
                node.set_names(names.map_err(|_| Error::corrupt("too many links").at(address))?);
                Ok(())
            })?;
        }

        self.ledger.state.inherited = !exact;
        self.ledger.forced = true;
        self.commit(&mut [])?;
        self.close()
    }

    /// Seals an entry anew. Unless it is deleted, it gets a unique ID that no other has.
    fn renew_entry(&mut self, directory: BlockAddress, offset: u32) -> Result {
        let volume = self.volume;
        let fresh = self.ledger.state.next_unique_id();
        self.ledger.state.use_unique_id(fresh);
        self.mend_entry(directory, offset, |mut fid| {
            if fid.is(Fid::DELETED) {
                fid.icb = LongAd::new_zeroed();
            } else {
                let file = Node::load(volume, fid.icb.address())?;
                let own = file.entry.fields.end.unique_id.get();
                fid.icb = file.icb(volume, if file.is_directory() { own } else { fresh });
            }
            Ok((fid.characteristics, fid.icb))
        })
    }

    fn mend_entry(
        &mut self,
        directory: BlockAddress,
        offset: u32,
        link: impl FnOnce(Fid) -> Result<(u8, LongAd)>,
    ) -> Result {
        let volume = self.volume;
        self.mend(directory, |node| {
            // A deleted entry may have been cut off already.
            if u64::from(offset) >= node.entry.size() {
                return Ok(());
            }
            let entry = node.existing(volume, offset, None)?;
            node.plan_change(volume, &entry)?;
            let link = link(entry.fid)?;
            node.change(volume, entry, link, Stage::Name).map(drop)
        })
    }

    fn mend(&mut self, address: BlockAddress, change: impl FnOnce(&mut Node) -> Result) -> Result {
        let mut node = Node::load(self.volume, address)?;
        change(&mut node)?;
        self.ledger.repaired.push(address)?;
        self.commit(&mut [&mut node])
    }

    /// Goes through all the steps of a commit, for a host that shares nothing between threads.
    pub fn commit(&mut self, nodes: &mut [&mut Node]) -> Result {
        let mut commit = Commit::default();
        nodes
            .iter_mut()
            .try_for_each(|node| self.record(node, &mut commit))?;
        self.ledger.finish(self.volume, &mut commit)?;
        commit.write(self.volume)?;
        nodes.iter_mut().for_each(|node| node.settle());
        self.ledger.complete(self.volume);
        Ok(())
    }

    /// Writes what [`Ledger::close`](super::Ledger::close) gives, for the same kind of host.
    pub fn close(&mut self) -> Result {
        let commit = self.ledger.close(self.volume)?;
        commit.map_or(Ok(()), |mut commit| commit.write(self.volume))
    }
}
