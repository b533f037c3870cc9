// SPDX-License-Identifier: GPL-2.0

//! Finding out, from the tree alone, what the bookkeeping of a volume should say.

use crate::{
    alloc::BlockSet,
    commit::Counts,
    dir::{Cursor, Slot},
    format::{
        address::BlockAddress,
        error::{Error, Result},
        fid::Fid,
        id_mapping::MappingEntry,
        integrity::Summary,
        tag::Tag,
    },
    host::{Box, Map, Vec},
    inode::Inode,
    namei::Node,
    volume::{Run, Volume},
    xattr::Streams,
};

/// What a walk through the whole tree finds.
pub(super) struct Scan<'a> {
    volume: &'a Volume,
    /// For each partition, the blocks that nothing has claimed.
    pub(super) unowned: Vec<BlockSet>,
    /// The entries that have been met, to tell a hard link from a block with two owners.
    entries: Vec<BlockSet>,
    /// For each file whose link count is wrong so far, the links that it has beyond its count.
    pub(super) surplus: Map<BlockAddress, i64>,
    /// The unique IDs in the names of files that have several.
    link_ids: Map<(BlockAddress, u32), ()>,
    /// The FIDs that a power cut has left with a bad CRC, or with the unique ID of
    /// the name that was being moved.
    pub(super) flawed: Vec<(BlockAddress, u32)>,
    /// The files whose AEDs are newer or older than their count of recorded blocks.
    pub(super) miscounted: Vec<BlockAddress>,
    /// The names that are not flawed, if they were asked for.
    pub(super) names: Option<Vec<MappingEntry>>,
    /// The directories that have yet to be read.
    waiting: Vec<BlockAddress>,
    files: u32,
    directories: u32,
    highest_unique_id: u64,
}

/// Adds `run` to the set of its partition or takes it out, and returns how many that changed.
pub(super) fn assign(sets: &mut [BlockSet], run: Run, member: bool) -> Result<u64> {
    let set = sets.get_mut(usize::from(run.address.partition));
    set.map_or(Ok(0), |set| set.assign(run.blocks(), member))
}

fn claim(volume: &Volume, unowned: &mut [BlockSet], run: Run) -> Result {
    // Files may share what is never written.
    let shared = volume.is_read_only_half(run.address.partition);
    if !shared && assign(unowned, run, false)? != run.length {
        return Err(Error::corrupt("a block has two owners").at(run.address));
    }
    Ok(())
}

impl<'a> Scan<'a> {
    /// Walks the tree. `unowned` has every block that there is, for each partition.
    pub(super) fn run(
        volume: &'a Volume,
        unowned: Vec<BlockSet>,
        list_names: bool,
    ) -> Result<Box<Self>> {
        let mut entries = Vec::new();
        for set in unowned.iter() {
            entries.push(BlockSet::new(set.length() as u32)?)?;
        }
        let mut scan = Box::new(Self {
            volume,
            unowned,
            entries,
            surplus: Map::new(),
            link_ids: Map::new(),
            flawed: Vec::new(),
            miscounted: Vec::new(),
            names: list_names.then(Vec::new),
            waiting: Vec::new(),
            files: 0,
            directories: 0,
            highest_unique_id: 0,
        })?;

        if let Some(streams) = volume.system_streams()? {
            Streams::load(volume, streams)?
                .blocks(volume, &mut |run| claim(volume, &mut scan.unowned, run))?;
        }
        // The root's parent FID stands for its name.
        scan.meet(volume.root(), None)?;
        while let Some(directory) = scan.waiting.pop() {
            scan.read_directory(directory)?;
        }
        Ok(scan)
    }

    /// Has `counts` say what was found.
    pub(super) fn correct(&self, counts: &mut Counts) {
        counts.set_summary(Summary {
            files: self.files.into(),
            directories: self.directories.into(),
            ..counts.summary()
        });
        counts.use_unique_id(self.highest_unique_id);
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
        let first = assign(&mut self.entries, Run::block(address), true)? != 0;
        if first {
            node.all_blocks(self.volume, &mut |run| {
                claim(self.volume, &mut self.unowned, run)
            })?;
            if self.volume.may_be_torn() && node.has_wrong_block_count() {
                self.miscounted.push(address)?;
            }
            let id = node.unique_id();
            self.highest_unique_id = self.highest_unique_id.max(id);
            if let Some(streams) = node.entry().fields.stream_directory.target() {
                self.find_flawed_streams(streams)?;
            }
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

    fn find_flawed_streams(&mut self, address: BlockAddress) -> Result {
        let mut directory = Inode::load(self.volume, address)?;
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(&mut directory, self.volume)? {
            if self.is_unsealed(&slot) {
                self.flawed.push((address, slot.offset))?;
            }
        }
        Ok(())
    }

    fn is_unsealed(&self, slot: &Slot<'_>) -> bool {
        self.volume.may_be_torn() && Tag::intact(slot.bytes).is_err()
    }

    fn read_directory(&mut self, address: BlockAddress) -> Result {
        let mut directory = Node::load(self.volume, address)?;
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(&mut directory, self.volume)? {
            let may_be_torn = self.volume.may_be_torn();
            let mut flawed = self.is_unsealed(&slot);
            if !slot.fid.is(Fid::DELETED | Fid::PARENT) {
                let (file, id) = (slot.fid.icb.address(), slot.fid.icb.unique_id.get());
                if self.volume.has_extended_entries() {
                    self.highest_unique_id = self.highest_unique_id.max(id.into());
                }
                if self.meet(file, Some(address))? && may_be_torn {
                    flawed |= self.link_ids.get(&(file, id)).is_some();
                    self.link_ids.insert((file, id), ())?;
                }
                if let Some(names) = self.names.as_mut().filter(|_| !flawed) {
                    names.push(MappingEntry::new(id, address, file))?;
                }
            }
            if flawed {
                self.flawed.push((address, slot.offset))?;
            }
        }
        cursor.check_complete()
    }
}
