// SPDX-License-Identifier: GPL-2.0

//! A host for the core that does what the kernel does, with a page cache and delayed writeback.

use crate::{disk::Disk, model::Xattrs};
use std::{collections::BTreeMap, ops::Range};
use udfrs_core::{
    format::{
        address::{BlockAddress, FileBlock},
        error::{ErrorKind, Result},
        name::Utf8,
    },
    media::Device,
    volume::{data::Location, directory::Naming, node::*, write::*, Options, Usage, Volume},
};

pub const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: false,
    undelete: false,
};

/// Repeats what must not fail for want of memory.
pub fn insist<T>(mut call: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match call() {
            Err(error) if error.kind == ErrorKind::NoMemory => (),
            result => return result,
        }
    }
}

/// What the disc has of one block of a file.
pub fn stored_block(volume: &Volume, node: &mut Node, block: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; volume.medium.block_size.length()];
    match (
        node.map(volume, FileBlock(block))?.location,
        node.embedded(),
    ) {
        (_, Some(data)) if block == 0 => bytes[..data.len()].copy_from_slice(data),
        (Location::Written(sector), _) => volume.medium.read(sector, &mut bytes)?,
        _ => (),
    }
    Ok(bytes)
}

pub fn xattrs(volume: &Volume, node: &mut Node) -> Result<Xattrs> {
    let mut names = Vec::new();
    node.list_xattrs(volume, &Utf8, &mut |name| names.push(name.concat()))?;
    let mut xattrs = Xattrs::new();
    for name in names {
        let value = node.xattr(volume, &Utf8, &name)?.unwrap().to_vec();
        let twice = xattrs.insert(String::from_utf8(name).unwrap(), value.into());
        assert!(twice.is_none(), "an xattr is listed twice");
    }
    Ok(xattrs)
}

struct Inode {
    node: udfrs_core::host::Box<Node>,
    size: u64,
    dirty: BTreeMap<u64, Vec<u8>>,
    open: bool,
}

pub struct Host {
    pub disk: Disk,
    volume: Box<Volume>,
    pub ledger: udfrs_core::host::Box<Ledger>,
    inodes: BTreeMap<BlockAddress, Inode>,
    /// A commit that has been made but not written, while changes go on.
    in_flight: Option<(Commit, Vec<BlockAddress>)>,
}

impl Host {
    pub fn mount(disk: &Disk, policy: Policy) -> Result<Self> {
        let volume: Box<Volume> =
            Box::new(insist(|| Volume::open(disk.clone(), &Options::default()))?);
        Ok(Self {
            disk: disk.clone(),
            ledger: insist(|| Ledger::open(&volume, policy))?,
            volume,
            inodes: BTreeMap::new(),
            in_flight: None,
        })
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    pub fn usage(&self) -> Usage {
        self.ledger.usage(&self.volume)
    }

    pub fn writer(&mut self) -> Writer<'_> {
        Writer {
            volume: &self.volume,
            ledger: &mut self.ledger,
        }
    }

    fn keep(&mut self, node: udfrs_core::host::Box<Node>) -> BlockAddress {
        let (address, size) = (node.address(), node.attributes().size);
        let inode = Inode {
            node,
            size,
            dirty: BTreeMap::new(),
            open: false,
        };
        assert!(
            self.inodes.insert(address, inode).is_none(),
            "{address:?} is in use"
        );
        address
    }

    fn inode(&mut self, address: BlockAddress) -> &mut Inode {
        if !self.inodes.contains_key(&address) {
            self.keep(insist(|| Node::load(&self.volume, address)).unwrap());
        }
        self.inodes.get_mut(&address).unwrap()
    }

    /// Runs `call` on several different nodes.
    pub fn with<T>(
        &mut self,
        addresses: &[BlockAddress],
        call: impl FnOnce(&mut Writer<'_>, &mut [&mut Node]) -> T,
    ) -> T {
        let mut taken = Vec::new();
        for &address in addresses {
            self.inode(address);
            taken.push(self.inodes.remove(&address).unwrap());
        }
        let mut nodes: Vec<_> = taken.iter_mut().map(|inode| &mut *inode.node).collect();
        let result = call(&mut self.writer(), &mut nodes);
        self.inodes.extend(addresses.iter().copied().zip(taken));
        result
    }

    /// Like `with`, and commits first where the core asks for that or space may come free.
    fn change<T>(
        &mut self,
        addresses: &[BlockAddress],
        mut call: impl FnMut(&mut Writer<'_>, &mut [&mut Node]) -> Result<T>,
    ) -> Result<T> {
        let (mut committed, mut synced) = (false, false);
        loop {
            match self.with(addresses, &mut call) {
                Err(error) if error.kind == ErrorKind::CommitFirst => {
                    assert!(
                        !std::mem::replace(&mut committed, true),
                        "one commit must do"
                    );
                    self.commit();
                }
                Err(error) if error.kind == ErrorKind::NoSpace && !synced => {
                    synced = true;
                    self.sync();
                    self.commit();
                }
                result => return result,
            }
        }
    }

    pub fn find(&mut self, path: &[String]) -> BlockAddress {
        path.iter().fold(self.volume.root(), |directory, name| {
            self.lookup(directory, name)
                .unwrap_or_else(|| panic!("no {path:?}"))
        })
    }

    pub fn lookup(&mut self, directory: BlockAddress, name: &str) -> Option<BlockAddress> {
        let found = self.with(&[directory], |w, n| {
            insist(|| n[0].lookup(w.volume, NAMING, name.as_bytes()))
        });
        found.unwrap().map(|target| target.address)
    }

    pub fn attributes(&mut self, address: BlockAddress) -> Attributes {
        self.inode(address).node.attributes()
    }

    fn new_file<'a>(&self, kind: Kind, target: &'a str) -> NewFile<'a> {
        NewFile {
            kind,
            mode: 0o755,
            uid: Some(1),
            gid: Some(2),
            now: self.disk.now(),
            target: target.as_bytes(),
            xattrs: &[],
        }
    }

    pub fn create(
        &mut self,
        directory: BlockAddress,
        name: &str,
        kind: Kind,
        target: &str,
    ) -> Result<BlockAddress> {
        self.create_with(directory, name, kind, target, &[])
    }

    pub fn create_with(
        &mut self,
        directory: BlockAddress,
        name: &str,
        kind: Kind,
        target: &str,
        xattrs: &[Xattr<'_>],
    ) -> Result<BlockAddress> {
        let new = NewFile {
            xattrs,
            ..self.new_file(kind, target)
        };
        let node = self.change(&[directory], |w, n| {
            w.create(n[0], NAMING, name.as_bytes(), &new)
        })?;
        Ok(self.keep(node))
    }

    pub fn create_unnamed(&mut self) -> Result<BlockAddress> {
        let new = self.new_file(Kind::Regular, "");
        let node = self.change(&[], |w, _| w.create_unnamed(&new))?;
        let address = self.keep(node);
        self.open(address);
        Ok(address)
    }

    pub fn open(&mut self, address: BlockAddress) {
        self.inode(address).open = true;
    }

    pub fn close(&mut self, address: BlockAddress) {
        self.inode(address).open = false;
        self.evict_if_dead(address);
    }

    fn evict_if_dead(&mut self, address: BlockAddress) {
        let inode = self.inode(address);
        let attributes = inode.node.attributes();
        if inode.open || attributes.links > u32::from(attributes.kind == Kind::Directory) {
            return;
        }
        inode.dirty.clear();
        self.with(&[address], |w, n| {
            insist(|| w.abandon_all(n[0])).unwrap();
            insist(|| w.delete(n[0])).unwrap();
        });
        if self.inodes[&address].node.is_settled() {
            self.inodes.remove(&address);
        }
    }

    pub fn link(&mut self, directory: BlockAddress, name: &str, file: BlockAddress) -> Result {
        self.change(&[directory, file], |w, nodes| {
            let [directory, file] = nodes else {
                unreachable!()
            };
            w.link(directory, NAMING, name.as_bytes(), file)
        })
    }

    pub fn unlink(&mut self, directory: BlockAddress, name: &str) -> Result {
        let file = self.lookup(directory, name).unwrap();
        self.change(&[directory, file], |w, nodes| {
            let [directory, file] = nodes else {
                unreachable!()
            };
            w.unlink(directory, NAMING, name.as_bytes(), file)
        })?;
        self.evict_if_dead(file);
        Ok(())
    }

    pub fn rename(
        &mut self,
        from: (BlockAddress, &str),
        to: (BlockAddress, &str),
        exchange: bool,
    ) -> Result {
        let (file, other) = (
            self.lookup(from.0, from.1).unwrap(),
            self.lookup(to.0, to.1),
        );
        if let Some(other) = other {
            self.write_back(file);
            if exchange {
                self.write_back(other);
            }
        }
        let mut addresses = vec![from.0, file];
        addresses.extend(other);
        addresses.extend((to.0 != from.0).then_some(to.0));
        self.change(&addresses, |w, nodes| {
            let mut nodes = nodes.iter_mut().map(|node| &mut **node);
            let (source, file) = (nodes.next().unwrap(), nodes.next().unwrap());
            let other = other.and_then(|_| nodes.next());
            let directories = Directories {
                from: source,
                to: nodes.next(),
            };
            let names = [from.1.as_bytes(), to.1.as_bytes()];
            match exchange {
                true => w.exchange(directories, NAMING, names, [file, other.unwrap()]),
                false => w.rename(directories, NAMING, names, file, other),
            }
        })?;
        other.inspect(|&other| self.evict_if_dead(other));
        Ok(())
    }

    pub fn xattrs(&mut self, file: BlockAddress) -> Xattrs {
        self.with(&[file], |w, n| insist(|| xattrs(w.volume, n[0])))
            .unwrap()
    }

    pub fn set_xattr(&mut self, file: BlockAddress, name: &str, value: &[u8]) -> Result {
        self.flush_embedded(file);
        let name = name.as_bytes();
        self.change(&[file], |w, n| {
            w.set_xattr(n[0], &Utf8, Xattr { name, value }, Expect::Anything)
        })
    }

    pub fn remove_xattr(&mut self, file: BlockAddress, name: &str) -> Result {
        let remove =
            |w: &mut Writer<'_>, n: &mut [&mut Node]| w.remove_xattr(n[0], &Utf8, name.as_bytes());
        match self.volume.medium.is_write_once() {
            true => self.change(&[file], remove),
            false => self.with(&[file], remove),
        }
    }

    fn block_size(&self) -> u64 {
        self.volume.medium.block_size.get().into()
    }

    fn block(&mut self, file: BlockAddress, block: u64) -> Vec<u8> {
        match self.inode(file).dirty.get(&block) {
            Some(bytes) => bytes.clone(),
            None => self
                .with(&[file], |w, n| {
                    insist(|| stored_block(w.volume, n[0], block))
                })
                .unwrap(),
        }
    }

    pub fn read(&mut self, file: BlockAddress) -> Vec<u8> {
        let size = self.inode(file).size;
        let blocks = 0..size.div_ceil(self.block_size());
        let mut data: Vec<u8> = blocks.flat_map(|block| self.block(file, block)).collect();
        data.truncate(size as usize);
        data
    }

    /// Puts `data` into the page cache.
    fn dirty(&mut self, file: BlockAddress, mut offset: u64, mut data: &[u8]) {
        let size = self.block_size();
        while !data.is_empty() {
            let mut block = self.block(file, offset / size);
            let part = &mut block[(offset % size) as usize..];
            let (now, later) = data.split_at(part.len().min(data.len()));
            part[..now.len()].copy_from_slice(now);
            self.inode(file).dirty.insert(offset / size, block);
            (offset, data) = (offset + now.len() as u64, later);
        }
    }

    /// Has the entry take what only the page cache has, before the data may leave the entry.
    fn flush_embedded(&mut self, file: BlockAddress) {
        if self.inode(file).node.embedded().is_some() {
            self.write_back(file);
        }
    }

    /// Zeroes the part of one block that `bytes` are, if anything is stored there.
    fn zero(&mut self, file: BlockAddress, bytes: Range<u64>) {
        let block = bytes.start / self.block_size();
        let within = (bytes.start % self.block_size()) as usize;
        let length = (bytes.end - bytes.start) as usize;
        if self.block(file, block)[within..][..length]
            .iter()
            .any(|&byte| byte != 0)
        {
            self.dirty(file, bytes.start, &vec![0; length]);
        }
    }

    /// Zeroes what follows the end of the file in its last block, and waits for that.
    fn zero_tail(&mut self, file: BlockAddress) {
        let size = self.inode(file).size;
        let before = self.inode(file).dirty.len();
        self.zero(file, size..size.next_multiple_of(self.block_size()));
        if self.inode(file).dirty.len() != before {
            self.write_back(file);
        }
    }

    fn reserve(&mut self, file: BlockAddress, bytes: &Range<u64>) -> Result {
        loop {
            let mut blocks = match self.with(&[file], |w, n| w.must_fill(n[0], bytes)) {
                Some(blocks) => blocks,
                None => match self.change(&[file], |w, n| w.reserve(n[0], bytes.clone())) {
                    Err(full) if full.kind == ErrorKind::NoSpace => (self
                        .with(&[file], |w, n| n[0].preallocated(w.volume, bytes)))
                    .ok_or(full)?,
                    result => return result,
                },
            };
            while !blocks.is_empty() {
                blocks = self.change(&[file], |w, n| w.fill_with_zeros(n[0], blocks.clone()))?;
            }
        }
    }

    pub fn write(&mut self, file: BlockAddress, offset: u64, data: &[u8]) -> Result {
        let bytes = offset..offset + data.len() as u64;
        self.flush_embedded(file);
        if offset > self.inode(file).size {
            self.zero_tail(file);
        }
        self.reserve(file, &bytes)?;
        self.dirty(file, offset, data);
        let inode = self.inode(file);
        inode.size = inode.size.max(bytes.end);
        Ok(())
    }

    pub fn set_size(&mut self, file: BlockAddress, size: u64) -> Result {
        self.flush_embedded(file);
        if size > self.inode(file).size {
            self.zero_tail(file);
            self.change(&[file], |w, n| w.extend(n[0], size))?;
        } else {
            self.change(&[file], |w, n| w.truncate(n[0], size))?;
        }
        let blocks = size.div_ceil(self.block_size());
        let inode = self.inode(file);
        inode.size = size;
        inode.dirty.retain(|&block, _| block < blocks);
        self.zero(file, size..blocks * self.block_size());
        Ok(())
    }

    pub fn preallocate(&mut self, file: BlockAddress, mut bytes: Range<u64>) -> Result {
        self.write_back(file);
        loop {
            bytes.start = self.change(&[file], |w, n| w.preallocate(n[0], bytes.clone()))?;
            if bytes.is_empty() {
                return Ok(());
            }
            self.commit();
        }
    }

    pub fn punch(&mut self, file: BlockAddress, bytes: Range<u64>) -> Result {
        self.write_back(file);
        let size = self.block_size();
        let first = bytes.start.next_multiple_of(size).min(bytes.end);
        let last = (bytes.end / size * size).max(first);
        let blocks = FileBlock(first.div_ceil(size))..FileBlock(last / size);
        self.change(&[file], |w, n| w.punch(n[0], blocks.clone()))?;
        self.zero(file, bytes.start..first);
        self.zero(file, last..bytes.end);
        if self.inode(file).node.embedded().is_some() && blocks.contains(&FileBlock(0)) {
            self.zero(file, 0..size);
        }
        Ok(())
    }

    pub fn write_back(&mut self, file: BlockAddress) {
        self.try_write_back(file).unwrap();
    }

    pub fn try_write_back(&mut self, file: BlockAddress) -> Result {
        let block_size = self.block_size();
        let inode = self.inode(file);
        let (size, dirty) = (inode.size, std::mem::take(&mut inode.dirty));
        let mut dirty = Vec::from_iter(dirty);
        // Backwards, since nothing makes the device finish writes in order.
        if !self.volume.medium.is_write_once() {
            dirty.reverse();
        }
        for (block, bytes) in dirty {
            let written = self.with(&[file], |w, nodes| {
                let node = &mut *nodes[0];
                if node.embedded().is_some() {
                    return insist(|| w.write_embedded(node, &bytes[..size as usize]));
                }
                if w.volume.medium.is_write_once() {
                    let mut read = |_, out: &mut [u8]| {
                        out.copy_from_slice(&bytes);
                        Ok(())
                    };
                    let data = w.volume.append_data(1, &mut read)?;
                    return insist(|| w.appended(node, FileBlock(block), data, size));
                }
                // Runs are placed from their start, as the kernel places them.
                let mut from = 0;
                let sector = loop {
                    let mapping = insist(|| node.map(w.volume, FileBlock(from)))?;
                    match mapping.location {
                        _ if from + mapping.blocks <= block => from += mapping.blocks,
                        Location::Delayed => insist(|| w.place(node, FileBlock(from), u64::MAX))?,
                        Location::Written(at) | Location::Unwritten(at) => {
                            break at + (block - from)
                        }
                        Location::Hole | Location::Preallocated(_) => {
                            panic!("dirty block {block} has no reservation")
                        }
                    }
                };
                w.volume.medium.write([(sector, &*bytes)].into_iter())?;
                insist(|| w.arrived(node, block * block_size..size.min((block + 1) * block_size)))
            });
            written?;
        }
        Ok(())
    }

    /// Makes a commit, but leaves it to be written later.
    pub fn begin_commit(&mut self) {
        self.end_commit();
        if self.ledger.is_tight(&self.volume) {
            self.write_back_all();
        }
        let mut commit = Commit::default();
        let unsettled = self
            .inodes
            .iter()
            .filter(|(_, inode)| !inode.node.is_settled());
        let addresses: Vec<_> = unsettled.map(|(&address, _)| address).collect();
        for &address in &addresses {
            self.with(&[address], |w, n| insist(|| w.record(n[0], &mut commit)))
                .unwrap();
        }
        insist(|| self.ledger.finish(&self.volume, &mut commit)).unwrap();
        self.in_flight = Some((commit, addresses));
    }

    pub fn try_end_commit(&mut self) -> Result {
        let Some((commit, addresses)) = &mut self.in_flight else {
            return Ok(());
        };
        commit.write(&self.volume)?;
        for address in addresses {
            self.inodes.get_mut(address).unwrap().node.settle();
        }
        self.in_flight = None;
        self.inodes.retain(|_, inode| {
            let attributes = inode.node.attributes();
            inode.open
                || !inode.node.is_settled()
                || attributes.links > u32::from(attributes.kind == Kind::Directory)
        });
        self.ledger.complete(&self.volume);
        Ok(())
    }

    fn end_commit(&mut self) {
        self.try_end_commit().unwrap();
    }

    pub fn commit(&mut self) {
        self.begin_commit();
        self.end_commit();
    }

    fn write_back_all(&mut self) {
        for address in self.inodes.keys().copied().collect::<Vec<_>>() {
            self.write_back(address);
        }
    }

    pub fn sync(&mut self) {
        self.write_back_all();
        self.commit();
    }

    /// Does what the kernel does for a volume that is idle.
    pub fn rest(&mut self) {
        self.sync();
        while self.ledger.has_changes(&self.volume) {
            self.commit();
        }
        insist(|| self.writer().close()).unwrap();
    }

    /// Drops all that memory pressure could.
    pub fn shrink(&mut self) {
        self.inodes
            .retain(|_, inode| inode.open || !inode.dirty.is_empty() || !inode.node.is_settled());
        (self.inodes.values_mut()).for_each(|inode| inode.node.shed_caches());
    }

    pub fn unmount(mut self) {
        let open = self.inodes.iter().filter(|(_, inode)| inode.open);
        for address in open.map(|(&address, _)| address).collect::<Vec<_>>() {
            self.close(address);
        }
        self.rest();
        insist(|| self.ledger.record_second_vat(&self.volume)).unwrap();
    }
}
