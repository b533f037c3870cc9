// SPDX-License-Identifier: GPL-2.0

//! A volume in memory, with the means to damage it and to cut its power.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    io,
};
use udfrs::{
    check::{check, Options, Report},
    disc::{file::File, Disc, Locator},
    finding::Findings,
    record,
    store::{Source, Store},
};
use udfrs_core::format::{
    address::BlockAddress, entry::Entry, extent::Allocation, fid::Fid, tag::Tag, view_mut,
    FromBytes, IntoBytes, KnownLayout,
};

#[derive(Clone)]
pub struct Memory {
    pub bytes: RefCell<Vec<u8>>,
    /// How many more writes succeed.
    pub writes_left: Cell<usize>,
    /// What each block held before it was written, back to the last flush.
    unflushed: RefCell<Vec<(usize, Vec<u8>)>>,
    block: usize,
}

impl Source for Memory {
    fn size(&self) -> u64 {
        self.bytes.borrow().len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.bytes.borrow().as_slice().read_at(offset, buffer)
    }
}

impl Store for Memory {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        for (index, block) in bytes.chunks(self.block).enumerate() {
            let left = self.writes_left.get().checked_sub(1);
            self.writes_left
                .set(left.ok_or(io::Error::other("no power"))?);
            let start = offset as usize + index * self.block;
            let place = &mut self.bytes.borrow_mut()[start..][..block.len()];
            self.unflushed.borrow_mut().push((start, place.to_vec()));
            place.copy_from_slice(block);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.writes_left.get() == 0 {
            return Err(io::Error::other("no power"));
        }
        self.unflushed.borrow_mut().clear();
        Ok(())
    }
}

impl Memory {
    pub fn new(bytes: Vec<u8>) -> Self {
        let mut memory = Self {
            bytes: bytes.into(),
            writes_left: usize::MAX.into(),
            unflushed: RefCell::default(),
            block: 512,
        };
        memory.block = memory.disc().size.length();
        memory
    }

    /// Brings the power back, having lost some of the writes since the last flush.
    pub fn restart(&self, random: &mut fastrand::Rng) {
        for (start, old) in self
            .unflushed
            .take()
            .into_iter()
            .rev()
            .filter(|_| random.bool())
        {
            self.bytes.borrow_mut()[start..][..old.len()].copy_from_slice(&old);
        }
        self.writes_left.set(usize::MAX);
    }

    pub fn disc(&self) -> Disc<'_> {
        Disc::open(self, Locator::default(), &mut Findings::default()).unwrap()
    }

    pub fn check(&self) -> Report {
        check(self, Options::default()).unwrap()
    }

    /// The data of every file in the tree, holes included.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let (disc, mut found) = (self.disc(), BTreeMap::new());
        let mut pending = vec![(String::new(), self.file(""))];
        while let Some((path, file)) = pending.pop() {
            if !file.is_directory() {
                let read = |at: Option<BlockAddress>| {
                    at.map_or(vec![0; self.block], |at| disc.read(at).unwrap())
                };
                let mut data: Vec<u8> = disc.blocks_in(&file).flat_map(read).collect();
                data.truncate(file.entry.size() as usize);
                found.insert(
                    path[1..].into(),
                    disc.read_data(&file, u64::MAX).unwrap_or(data),
                );
                continue;
            }
            for slot in disc
                .read_directory(&file)
                .slots()
                .filter(|slot| slot.is_name())
            {
                let name = String::from_utf8(slot.name().unwrap().to_vec()).unwrap();
                pending.push((
                    format!("{path}/{name}"),
                    disc.read_file(slot.fid.icb.address()).unwrap(),
                ));
            }
        }
        found
    }

    /// The offset in `directory` and the target of the entry `name`, which is `..` for the parent.
    fn slot(&self, directory: &File, name: &str) -> (usize, BlockAddress) {
        let directory = self.disc().read_directory(directory);
        let mut slots = directory.slots();
        let slot = slots.find(|slot| slot.name().as_deref().unwrap_or(b"..") == name.as_bytes());
        slot.map(|slot| (slot.offset, slot.fid.icb.address()))
            .expect(name)
    }

    pub fn file(&self, path: &str) -> File {
        let disc = self.disc();
        let root = disc
            .read_file(disc.file_set.unwrap().1.root.address())
            .unwrap();
        let names = path.split('/').filter(|name| !name.is_empty());
        names.fold(root, |directory, name| {
            disc.read_file(self.slot(&directory, name).1).unwrap()
        })
    }

    /// The sector of the main copy of a block.
    pub fn sector(&self, address: BlockAddress) -> u64 {
        self.disc().sector(address, 0).unwrap().0
    }

    /// The sector of the entry of a file.
    pub fn entry(&self, path: &str) -> u64 {
        self.sector(self.file(path).address)
    }

    pub fn poke(&self, sector: u64, change: impl FnOnce(&mut [u8])) {
        change(&mut self.bytes.borrow_mut()[sector as usize * self.block..][..self.block]);
    }

    pub fn zero(&self, sector: u64) {
        self.poke(sector, |block| block.fill(0));
    }

    pub fn flip(&self, sector: u64, byte: usize) {
        self.poke(sector, |block| block[byte] ^= 0x10);
    }

    /// Changes the `T` at `offset` in the descriptor at `sector`, and reseals it.
    pub fn edit<T: FromBytes + IntoBytes + KnownLayout>(
        &self,
        sector: u64,
        offset: usize,
        change: impl FnOnce(&mut T),
    ) {
        self.poke(sector, |block| {
            change(view_mut(block, offset).unwrap());
            Tag::reseal(block).unwrap();
        });
    }

    fn write(&self, address: BlockAddress, block: &[u8]) {
        let disc = self.disc();
        for replica in [0, 1] {
            self.poke(disc.sector(address, replica).unwrap().0, |old| {
                old.copy_from_slice(block)
            });
        }
    }

    pub fn edit_entry(&self, path: &str, change: impl FnOnce(&mut Entry)) {
        let (mut file, disc) = (self.file(path), self.disc());
        change(&mut file.entry);
        self.write(
            file.address,
            &record::entry_block(&file.entry, file.address, disc.size, disc.sealer()).unwrap(),
        );
    }

    /// Changes the extents of a file, which may go on in the blocks of `chain`.
    pub fn edit_extents(
        &self,
        path: &str,
        chain: &[BlockAddress],
        change: impl FnOnce(&mut Vec<Allocation>),
    ) {
        let (mut extents, disc) = (self.file(path).extents, self.disc());
        change(&mut extents);
        self.edit_entry(path, |entry| {
            let blocks =
                record::set_extents(entry, &extents, chain, disc.size, disc.sealer()).unwrap();
            chain
                .iter()
                .zip(blocks)
                .for_each(|(&at, block)| self.write(at, &block));
        });
    }

    /// Changes the bytes of the directory entry at `path`.
    pub fn poke_name(&self, path: &str, change: impl FnOnce(&mut [u8])) {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (directory, disc) = (self.file(parent), self.disc());
        let offset = self.slot(&directory, name).0;
        if directory.extents.is_empty() {
            return self.edit_entry(parent, |entry| change(&mut entry.content[offset..]));
        }
        let address = disc.read_directory(&directory).block_at(offset);
        let mut block = disc.read(address).unwrap();
        change(&mut block[offset % self.block..]);
        self.write(address, &block);
    }

    /// Changes the directory entry at `path` and its name, and reseals it.
    pub fn edit_name(&self, path: &str, change: impl FnOnce(&mut Fid, &mut [u8])) {
        self.poke_name(path, |bytes| {
            let (fid, rest) = Fid::mut_from_prefix(bytes).unwrap();
            let name = &mut rest[fid.implementation_length.get().into()..];
            change(fid, name);
            Tag::reseal(bytes).unwrap();
        });
    }
}
