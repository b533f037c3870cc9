// SPDX-License-Identifier: GPL-2.0

//! Changing a volume that may be damaged, as the kernel would under `errors=continue`.
//!
//! A change that is refused is only noted. An error from here ends all writing.

use crate::tree::{Name, Tree};
use fastrand::Rng;
use std::ops::Range;
use udfrs_core::{
    format::{
        address::{BlockAddress, FileBlock, Sector},
        error::{Error, ErrorKind, Result},
    },
    host::Box,
    media::Route,
    volume::{
        data::Location,
        node::{Kind, Node},
        write::*,
    },
};

/// What files are filled with.
pub const DATA: u8 = 0xd5;
/// The commits that the kernel makes before it closes a volume.
const FOLLOW_UPS: usize = 5;

pub struct Changer<'a> {
    pub tree: Tree<'a>,
    ledger: Box<Ledger>,
    /// The nodes that go with the next commit.
    deleted: Vec<BlockAddress>,
}

fn insist<T>(mut call: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match call() {
            Err(error) if error.kind == ErrorKind::NoMemory => (),
            result => return result,
        }
    }
}

fn is_dead(node: &Node) -> bool {
    node.attributes().links <= u32::from(node.kind() == Kind::Directory)
}

/// Writes one reserved block of a file that is to be `size` bytes long.
fn write_back(w: &mut Writer<'_>, node: &mut Node, block: FileBlock, size: u64) -> Result {
    let (medium, block_size) = (&w.volume.medium, w.volume.medium.block_size);
    if medium.is_write_once() {
        let data = w.volume.append_data(1, &mut |_, out| {
            out.fill(DATA);
            Ok(())
        })?;
        return insist(|| w.appended(node, block, data, size));
    }
    insist(|| w.place(node, block, u64::MAX))?;
    let sector = match insist(|| node.map(w.volume, block))?.location {
        Location::Written(sector) | Location::Unwritten(sector) => sector,
        other => panic!("a reserved block is {other:?}"),
    };
    let bytes = block_size.bytes(sector.0)..block_size.bytes(sector.0 + 1);
    if let Route::Device(bytes) = medium.write_data(bytes, &mut |part| part.fill(DATA))? {
        (medium.device).write_direct(bytes.start, &[DATA; 4096][..block_size.length()])?;
    }
    let bytes = block_size.bytes(block.0)..size.min(block_size.bytes(block.0 + 1));
    insist(|| w.arrived(node, bytes.clone()))
}

impl<'a> Changer<'a> {
    pub fn new(mut tree: Tree<'a>, policy: Policy) -> Result<Self> {
        let ledger = Ledger::open(tree.volume, policy)?;
        // The holder of the ledger cannot be killed.
        tree.medium.pauses_left.set(None);
        tree.medium.unkillable.set(None);
        for &address in ledger.repaired() {
            if let Some(node) = tree.nodes.get_mut(&address) {
                *node = Node::load(tree.volume, address)?;
            }
        }
        Ok(Self {
            tree,
            ledger,
            deleted: Vec::new(),
        })
    }

    fn writer(&mut self) -> Writer<'_> {
        Writer {
            volume: self.tree.volume,
            ledger: &mut self.ledger,
        }
    }

    /// Runs `call` on the nodes at `addresses`, which are all different.
    fn with<T, const N: usize>(
        &mut self,
        addresses: [BlockAddress; N],
        call: impl FnOnce(&mut Writer<'_>, [&mut Node; N]) -> T,
    ) -> T {
        let mut nodes = addresses.map(|address| self.tree.nodes.remove(&address).unwrap());
        let result = call(&mut self.writer(), nodes.each_mut().map(|node| &mut **node));
        self.tree.nodes.extend(addresses.into_iter().zip(nodes));
        result
    }

    /// The same, and once more after a commit if that may help.
    pub fn change<T, const N: usize>(
        &mut self,
        addresses: [BlockAddress; N],
        mut call: impl FnMut(&mut Writer<'_>, [&mut Node; N]) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut result = self.with(addresses, &mut call);
        let kind = result.as_ref().err().map(|error| error.kind);
        if let Some(ErrorKind::CommitFirst | ErrorKind::NoSpace) = kind {
            self.commit()?;
            result = self.with(addresses, &mut call);
        }
        Ok(self.tree.note(result))
    }

    pub fn commit(&mut self) -> Result {
        let (volume, mut commit) = (self.tree.volume, Commit::default());
        let ledger = &mut *self.ledger;
        let nodes = self.tree.nodes.values_mut();
        let mut unsettled: Vec<_> = nodes.filter(|node| !node.is_settled()).collect();
        for node in &mut unsettled {
            insist(|| Writer { volume, ledger }.record(node, &mut commit))?;
        }
        insist(|| ledger.finish(volume, &mut commit))?;
        // A commit that has failed is written again.
        commit.write(volume).or_else(|_| commit.write(volume))?;
        unsettled.iter_mut().for_each(|node| node.settle());
        ledger.complete(volume);
        for file in self.deleted.drain(..) {
            self.tree.nodes.remove(&file);
        }
        // The shrinker comes for some of them.
        for node in self.tree.nodes.values_mut().step_by(2) {
            node.shed_caches();
        }
        Ok(())
    }

    pub fn close(&mut self) -> Result {
        let volume = self.tree.volume;
        self.commit()?;
        for _ in 0..FOLLOW_UPS {
            if self.ledger.has_changes(volume) {
                self.commit()?;
            }
        }
        let closing = insist(|| self.ledger.close(volume))?;
        closing.map_or(Ok(()), |mut commit| commit.write(volume))
    }

    fn adopt(&mut self, node: Box<Node>) -> Result<BlockAddress> {
        let address = node.address();
        match self.tree.nodes.insert(address, node) {
            Some(_) => Err(Error::corrupt("the block of a new file is in use")),
            None => Ok(address),
        }
    }

    fn new_file<'b>(&self, kind: Kind, xattrs: &'b [Xattr<'b>]) -> NewFile<'b> {
        NewFile {
            kind,
            mode: 0o755,
            uid: Some(1),
            gid: None,
            now: self.tree.volume.medium.device.now(),
            target: b"/one/../two/./three",
            xattrs,
        }
    }

    pub fn create(
        &mut self,
        parent: BlockAddress,
        name: Vec<u8>,
        kind: Kind,
        xattrs: &[Xattr<'_>],
    ) -> Result<Option<BlockAddress>> {
        let (new, naming) = (self.new_file(kind, xattrs), self.tree.naming);
        let made = self.change([parent], |w, [into]| w.create(into, naming, &name, &new))?;
        let file = made.map(|node| self.adopt(node)).transpose()?;
        (self.tree.names).extend(file.map(|file| Name { parent, name, file }));
        Ok(file)
    }

    pub fn write(&mut self, file: BlockAddress, bytes: Range<u64>) -> Result {
        if (self.change([file], |w, [node]| w.reserve(node, bytes.clone()))?).is_none() {
            return Ok(());
        }
        let written = self.with([file], |w, [node]| {
            let size = node.attributes().size.max(bytes.end);
            let block_size = w.volume.medium.block_size;
            let written = match node.embedded() {
                Some(_) => insist(|| w.write_embedded(node, &vec![DATA; size as usize])),
                None => (block_size.block_of(bytes.start).0..block_size.blocks(bytes.end))
                    .try_for_each(|block| write_back(w, node, FileBlock(block), size)),
            };
            written.and(insist(|| w.abandon_all(node)))
        });
        self.tree.note(written);
        Ok(())
    }

    pub fn set_xattr(&mut self, file: BlockAddress, name: &[u8], length: usize) -> Result {
        let (charset, value) = (self.tree.naming.charset, &vec![DATA; length]);
        let xattr = Xattr { name, value };
        self.change([file], |w, [node]| {
            w.set_xattr(node, charset, xattr, Expect::Anything)
        })
        .map(drop)
    }

    /// Frees `file` if it has neither links nor a dentry.
    fn evict(&mut self, file: BlockAddress) {
        let is_named = |name: &Name| name.file == file || name.parent == file;
        if is_dead(&self.tree.nodes[&file]) && !self.tree.names.iter().any(is_named) {
            let deleted = self.with([file], |w, [node]| insist(|| w.delete(node)));
            self.tree.note(deleted);
            self.deleted.push(file);
        }
    }

    pub fn unlink(&mut self, index: usize) -> Result {
        let (Name { parent, name, file }, naming) =
            (self.tree.names[index].clone(), self.tree.naming);
        let unlinked = self.change([parent, file], |w, [parent, file]| {
            w.unlink(parent, naming, &name, file)
        })?;
        if unlinked.is_some() {
            self.tree.names.remove(index);
            self.evict(file);
        }
        Ok(())
    }

    fn link(&mut self, parent: BlockAddress, name: Vec<u8>, file: BlockAddress) -> Result {
        let naming = self.tree.naming;
        let linked = self.change([parent, file], |w, [parent, file]| {
            w.link(parent, naming, &name, file)
        })?;
        (self.tree.names).extend(linked.map(|()| Name { parent, name, file }));
        Ok(())
    }

    fn is_within(&self, directory: BlockAddress, top: BlockAddress) -> bool {
        let parent = |of: &_| Some(self.tree.names.iter().find(|name| name.file == *of)?.parent);
        std::iter::successors(Some(directory), parent).any(|above| above == top)
    }

    /// Gives the file of the name at `index` one that is not in use.
    pub fn rename(&mut self, index: usize, parent: BlockAddress, name: Vec<u8>) -> Result {
        let (old, naming) = (self.tree.names[index].clone(), self.tree.naming);
        let names = [&*old.name, &*name];
        let done = match parent == old.parent {
            _ if self.is_within(parent, old.file) => None,
            true => self.change([parent, old.file], |w, [from, file]| {
                w.rename(Directories { from, to: None }, naming, names, file, None)
            })?,
            false => self.change([old.parent, parent, old.file], |w, [from, to, file]| {
                w.rename(
                    Directories { from, to: Some(to) },
                    naming,
                    names,
                    file,
                    None,
                )
            })?,
        };
        if done.is_some() {
            self.tree.names[index] = Name {
                parent,
                name,
                ..old
            };
        }
        Ok(())
    }

    /// Moves one name over another, or exchanges the two.
    fn displace(&mut self, indices: [usize; 2], exchange: bool) -> Result {
        let ([old, new], naming) = (
            indices.map(|i| self.tree.names[i].clone()),
            self.tree.naming,
        );
        let is_directory = |name: &Name| self.tree.nodes[&name.file].kind() == Kind::Directory;
        if old.file == new.file
            || self.is_within(new.parent, old.file)
            || self.is_within(old.parent, new.file)
            || (!exchange && is_directory(&old) != is_directory(&new))
        {
            return Ok(());
        }
        let names = [&*old.name, &*new.name];
        let apply = |w: &mut Writer<'_>, both: Directories<'_>, [one, other]: [&mut Node; 2]| {
            match exchange {
                true => w.exchange(both, naming, names, [one, other]),
                false => w.rename(both, naming, names, one, Some(other)),
            }
        };
        let done = match old.parent == new.parent {
            true => self.change([old.parent, old.file, new.file], |w, [from, one, other]| {
                apply(w, Directories { from, to: None }, [one, other])
            }),
            false => self.change(
                [old.parent, new.parent, old.file, new.file],
                |w, [from, to, one, other]| {
                    apply(w, Directories { from, to: Some(to) }, [one, other])
                },
            ),
        };
        if done?.is_some() {
            self.tree.names[indices[0]].file = new.file;
            self.tree.names[indices[1]].file = old.file;
            if !exchange {
                self.tree.names.remove(indices[0]);
                self.evict(new.file);
            }
        }
        Ok(())
    }

    fn change_data(&mut self, file: BlockAddress, rng: &mut Rng) -> Result {
        let size = self.tree.nodes[&file].attributes().size;
        let block_size = self.tree.volume.medium.block_size;
        let block = u64::from(block_size.get());
        let starts = [0, rng.u64(..40 * block), size, size / 2, rng.u64(..1 << 43)];
        let start = starts[rng.usize(..9) / 2].min(i64::MAX as u64 / 2);
        let bytes = start..start + 1 + (rng.u64(..4 * block) >> (4 * rng.u8(..3)));
        let (choice, length) = (rng.u32(..9), rng.u64(..1000) * block);
        if choice < 3 {
            return self.write(file, bytes);
        }
        let changed = self.change([file], |w, [node]| match choice {
            3..=4 if start > size => w.extend(node, start),
            3..=4 => w.truncate(node, start),
            5 => w.preallocate(node, bytes.clone()).and_then(|_| {
                let blocks = block_size.block_of(start)..block_size.block_from(bytes.end);
                w.fill_with_zeros(node, blocks).map(drop)
            }),
            6 => w.preallocate(node, start..start + length).map(drop),
            7 => w.punch(
                node,
                block_size.block_of(start)..block_size.block_from(bytes.end),
            ),
            _ => {
                let reserved = (w.reserve(node, bytes.clone()))
                    .and_then(|()| w.place(node, block_size.block_of(start), 2))
                    .and_then(|()| w.reserve_for_zeros(node, size));
                reserved.and(insist(|| w.abandon_all(node)))
            }
        });
        changed.map(drop)
    }

    fn change_volume(&mut self, rng: &mut Rng) -> Result {
        let (volume, charset) = (self.tree.volume, self.tree.naming.charset);
        match rng.u32(..6) {
            0 => drop(self.change([], |w, []| w.set_label(b"label", charset))?),
            1 => {
                let sectors = Sector(rng.u64(..1000))..Sector(u64::MAX);
                if let Some(Some(loan)) = self.tree.note(self.ledger.lend(volume, sectors, 2)) {
                    self.ledger.repay(volume, loan);
                }
            }
            2 => drop(self.change([], |w, []| w.spare(Sector(rng.u64(..2000))))?),
            3 => {
                let new = self.new_file(Kind::Regular, &[]);
                if let Some(node) = self.change([], |w, []| w.create_unnamed(&new))? {
                    let file = self.adopt(node)?;
                    self.change_data(file, rng)?;
                    self.evict(file);
                }
            }
            4 => self.close()?,
            _ => {
                self.tree.note(self.ledger.is_free(volume, volume.root()));
                let usage = self.ledger.usage(volume);
                assert!(usage.free <= usage.blocks);
                if self.ledger.is_tight(volume) || self.ledger.has_backlog() {
                    self.commit()?;
                }
            }
        }
        Ok(())
    }

    /// Makes a change of any kind.
    pub fn step(&mut self, rng: &mut Rng) -> Result {
        let (volume, charset) = (self.tree.volume, self.tree.naming.charset);
        let is_directory = |file: &_| self.tree.nodes[file].kind() == Kind::Directory;
        let files = self.tree.names.iter().map(|name| name.file);
        let directories: Vec<_> = files.chain([volume.root()]).filter(is_directory).collect();
        let Some(parent) = rng.choice(directories) else {
            return Ok(());
        };
        let letter = ["n", "n", "é", "ж", "🐧", ":"][rng.usize(..6)];
        let name = format!(
            "{}{}",
            rng.u16(..),
            letter.repeat(rng.usize(..130) >> rng.u8(..6))
        );
        let (name, count) = (name.into_bytes(), self.tree.names.len());
        let [index, other] = [(); 2].map(|()| rng.usize(..count.max(1)));
        let file = self.tree.names.get(index).map_or(parent, |name| name.file);
        let kind = self.tree.nodes[&file].kind();
        let xattr = [
            &b"user.a"[..],
            b"user.b",
            b"trusted.c",
            b"system.posix_acl_access",
        ];
        let xattr = xattr[rng.usize(..4)];
        let streams = volume.has_streams();
        match rng.u32(..24) {
            0..=5 if kind == Kind::Regular => self.change_data(file, rng),
            6..=9 if count != 0 => self.unlink(index),
            10..=11 if count != 0 => self.rename(index, parent, name),
            12..=13 if count != 0 => self.displace([index, other], rng.bool()),
            14 if kind != Kind::Directory && !is_dead(&self.tree.nodes[&file]) => {
                self.link(parent, name, file)
            }
            15..=16 if streams => self.set_xattr(file, xattr, rng.usize(..5000) >> rng.u8(..8)),
            17 if streams => {
                (self.change([file], |w, [node]| w.remove_xattr(node, charset, xattr))).map(drop)
            }
            18 => {
                let update = Update {
                    mode: Some(rng.u16(..0o10000)),
                    uid: Some(Some(rng.u32(..))),
                    ..Update::default()
                };
                let updated = self.change([file], |w, [node]| {
                    w.admit(node).map(|()| node.update(volume, &update))
                });
                updated.map(drop)
            }
            19..=20 => self.change_volume(rng),
            21 => self.commit(),
            _ => {
                let kinds = [
                    Kind::Regular,
                    Kind::Directory,
                    Kind::Symlink,
                    Kind::BlockDevice(8, 1),
                ];
                let value = &[DATA; 30];
                let xattrs = [Xattr { name: xattr, value }];
                let xattrs = &xattrs[..usize::from(streams && rng.bool())];
                (self.create(parent, name, kinds[rng.usize(..4)], xattrs)).map(drop)
            }
        }
    }
}
