// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the structures in a partition that are not files of the tree.

use super::editor::Editor;
use crate::{
    disc::{
        scan::SCAN_BLOCKS,
        space::{free_in, SpaceKind, SpaceMap},
    },
    record,
    runs::{address_of, run_at, Runs},
    text,
};
use anyhow::{ensure, Result};
use udfrs_core::format::{
    address::BlockAddress,
    chain::ChainLayout,
    descriptor::FileSet,
    entry::{file_type, Entry},
    extent::LongAd,
    partition::NO_BLOCK,
    revision::UDF_2_00,
    tag::id,
    FromZeros, IntoBytes,
};

impl Editor<'_> {
    pub(super) fn system_entry(&self, kind: u8) -> Entry {
        record::system_entry(self.disc.revision() >= UDF_2_00, kind, self.now)
    }

    /// Writes the blocks of a bitmap that differ, the one with its header last.
    fn write_bitmap(
        &self,
        partition: u16,
        free: &Runs,
        place: impl Fn(u64) -> BlockAddress,
    ) -> Result<()> {
        let size = self.disc.size;
        let update = |index: u64, block: &[u8]| match self.disc.read(place(index)) {
            Ok(old) if old == block => Ok(()),
            _ => self.write(place(index), block),
        };
        let mut header = Vec::new();
        let (all, sealer) = (self.disc.blocks_of(partition), self.disc.sealer());
        for piece in record::bitmap(all, free, place(0).block, size, sealer) {
            let (first, bytes) = piece?;
            for (index, block) in (first..).zip(bytes.chunks(size.length())) {
                match index {
                    0 => header = block.to_vec(),
                    _ => update(index, block)?,
                }
            }
        }
        self.flush()?;
        update(0, &header)
    }

    /// Writes a table of `free`, and of the blocks that continued the old one.
    fn write_table(&mut self, map: &SpaceMap, mut free: Runs) -> Result<()> {
        let size = self.disc.size;
        free.extend(map.blocks.iter());
        free.remove(run_at(map.address, 1));
        let mut chain = Vec::new();
        let layout = ChainLayout::of_space_table(size)?;
        let needed = |free: &Runs| layout.blocks(record::table_extents(free, size).len() as u64);
        while let missing @ 1.. = needed(&free).saturating_sub(chain.len() as u64) {
            chain.extend(self.allocate(map.partition, missing)?);
            chain
                .iter()
                .for_each(|&block| free.remove(run_at(block, 1)));
        }
        for (address, block) in record::table(&free, map.address, &chain, size, self.disc.sealer())?
        {
            if address == map.address {
                self.flush()?;
            }
            self.write(address, &block)?;
        }
        Ok(())
    }

    fn write_bitmap_file(&mut self, map: &SpaceMap, free: &Runs, bytes: u64) -> Result<()> {
        let (size, host) = (self.disc.size, map.address.partition);
        let file = map
            .free
            .as_ref()
            .and_then(|_| self.disc.read_file(map.address).ok());
        let own: Vec<BlockAddress> = file
            .iter()
            .flat_map(|file| self.disc.blocks_in(file).flatten())
            .collect();
        if own.len() as u64 >= size.blocks(bytes) {
            return self.write_bitmap(map.partition, free, |index| own[index as usize]);
        }
        let first = address_of(self.allocate_run(host, size.blocks(bytes), 1)?.start);
        self.write_bitmap(map.partition, free, |index| first + index)?;
        let mut entry = self.system_entry(file_type::METADATA_BITMAP);
        entry.set_size(bytes);
        self.set_extents(&mut entry, host, &record::recorded(first, bytes, size))?;
        self.write_entry(map.address, &entry)
    }

    /// Records as free the blocks of `partition` that are not in use, and those that are about to
    /// be `released`.
    pub fn record_space(&mut self, partition: u16, released: &Runs) -> Result<()> {
        let maps: Vec<SpaceMap> = self
            .maps
            .iter()
            .filter(|map| map.partition == partition)
            .cloned()
            .collect();
        let bytes = record::bitmap_bytes(self.disc.partition(partition)?.length);
        let mut listed = Runs::default();
        for (index, map) in maps.iter().enumerate() {
            let all = self.disc.blocks_of(partition);
            let unused = self.used.gaps(all.clone()).chain(released.within(all));
            let mut free: Runs = unused.flat_map(|run| listed.gaps(run)).collect();
            if index + 1 < maps.len() {
                // Blocks that wait to be erased keep waiting.
                free = map
                    .free
                    .iter()
                    .flat_map(Runs::iter)
                    .flat_map(|run| free.within(run))
                    .collect();
                listed.extend(free.iter());
            }
            match map.kind {
                SpaceKind::Bitmap(blocks) => {
                    ensure!(
                        self.disc.size.bytes(blocks) >= bytes,
                        "the place of the space bitmap is too small"
                    );
                    self.write_bitmap(partition, &free, |index| map.address + index)?;
                }
                SpaceKind::Table => self.write_table(map, free)?,
                SpaceKind::File => self.write_bitmap_file(map, &free, bytes)?,
            }
        }
        self.flush()
    }

    /// Tells whether there is a directory of type `kind` at `address` that is its own parent.
    fn is_top(&self, address: BlockAddress, kind: u8) -> bool {
        let file = self
            .disc
            .read_file(address)
            .ok()
            .filter(|file| file.entry.file_type() == kind);
        file.is_some_and(|file| self.disc.read_directory(&file).parent() == Some(address))
    }

    /// The root, and the system stream directory if it lies before it or close by.
    ///
    /// Fails if there is no entry at all. The partition may then not be where it is said to be, and
    /// a new root would give all of it away as free.
    fn find_tops(&self, partition: u16) -> Result<[Option<BlockAddress>; 2]> {
        let (mut tops, mut has_entries): ([Option<BlockAddress>; 2], _) = ([None; 2], false);
        for (address, block) in self.disc.scan(self.disc.blocks_of(partition), 0) {
            if tops[0].is_some_and(|root| u64::from(address.block - root.block) > 2 * SCAN_BLOCKS) {
                break;
            }
            let Ok(entry) = Entry::decode(&block, address.block) else {
                continue;
            };
            has_entries = true;
            let kinds = [file_type::DIRECTORY, file_type::STREAM_DIRECTORY];
            for (top, kind) in tops.iter_mut().zip(kinds) {
                if top.is_none() && entry.file_type() == kind && self.is_top(address, kind) {
                    *top = Some(address);
                }
            }
        }
        ensure!(
            has_entries || self.disc.file_set.is_some(),
            "no root directory was found, nor any file"
        );
        Ok(tops)
    }

    /// Makes an empty root in a new place. The remains of the old one may still have names in them.
    fn place_root(&mut self, partition: u16) -> Result<BlockAddress> {
        let free = free_in(&self.maps, partition).unwrap_or_default();
        let unused = free.iter().flat_map(|run| self.used.gaps(run)).flatten();
        let found = (unused.take(SCAN_BLOCKS as usize).map(address_of))
            .find(|&at| self.disc.read(at).is_ok());
        let root = match found {
            Some(root) => root,
            None => self.allocate(partition, 1)?[0],
        };
        self.make_directory(root, 0, 0o755, root)?;
        self.flush()?;
        Ok(root)
    }

    pub(super) fn rebuild_file_set(&mut self) -> Result<()> {
        let disc = &self.disc;
        let (label, domain) = (disc.logical.label, disc.logical.domain);
        let identifier = record::shortened(&text::dstring(&label)).unwrap_or_default();
        let new = record::file_set(self.now, label, identifier, domain);
        let (address, mut set) = disc
            .file_set
            .unwrap_or((disc.logical.file_set.address(), new));
        let leads_to = |icb: LongAd, kind: u8| {
            (icb.target()).is_some_and(|address| disc.read_top(address, kind).is_ok())
        };
        if !leads_to(set.system_streams, file_type::STREAM_DIRECTORY) {
            set.system_streams = LongAd::new_zeroed();
        }
        if disc.file_set.is_none()
            || disc
                .read_top(set.root.address(), file_type::DIRECTORY)
                .is_err()
        {
            let [mut root, streams] = self.find_tops(address.partition)?;
            // A root that is lost is made anew in the next round, if its place is known.
            let may_know_place =
                (disc.file_set).is_some_and(|(_, old)| old.as_bytes() != set.as_bytes());
            // Otherwise it needs a free block. Only a check of a volume with a file set tells which
            // blocks the files without a name have, so that comes first, with a root that is nowhere.
            let nowhere = BlockAddress {
                block: NO_BLOCK,
                ..address
            };
            if root.is_none() && set.root.address() == nowhere {
                root = Some(self.place_root(address.partition)?);
            } else if root.is_none() && !may_know_place {
                root = Some(nowhere);
            }
            set.root = root.map_or(set.root, |root| self.icb(root, 0));
            set.system_streams = streams.map_or(set.system_streams, |streams| self.icb(streams, 0));
        }
        self.write_file_set(address, &set)
    }

    /// Seals the file set descriptor `set`, and writes it to `address`.
    pub fn write_file_set(&self, address: BlockAddress, set: &FileSet) -> Result<()> {
        let (size, sealer) = (self.disc.size, self.disc.sealer());
        let block = record::sealed(set.as_bytes(), id::FILE_SET, address.block, size, sealer)?;
        match self.disc.file_set {
            Some((own, _)) if own == address => self.overwrite(address, &block),
            _ => self.write(address, &block),
        }
    }
}
