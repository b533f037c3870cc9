// SPDX-License-Identifier: GPL-2.0

//! Seeded random operations, done to a volume and to a model.

use crate::{
    disk::Disk,
    host::Host,
    judge::{self, assert_holds},
    model::{mark, File, Id, Tree, Xattrs},
    streams::narrow,
    volumes::Layout,
};
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use udfrs::check::Report;
use udfrs_core::{
    format::{
        address::BlockAddress,
        error::{ErrorKind, Result},
        fid::Fid,
        tag::Tag,
        view, view_mut,
    },
    inode::Kind,
    media::Device,
    xattr::Xattr,
};

/// A name in a directory.
type Place = (Id, String);

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Place, Kind, String, Xattrs),
    CreateUnnamed,
    Link(Place, Id),
    Unlink(Place),
    Rename(Place, Place),
    Exchange(Place, Place),
    Write(Id, usize, usize),
    SetSize(Id, usize),
    Preallocate(Id, u64, u64),
    Punch(Id, usize, usize),
    SetXattr(Id, String, Vec<u8>),
    RemoveXattr(Id, String),
    Open(Id),
    Close(Id),
    WriteBack(Id),
    BeginCommit,
    Commit,
    SyncDirectory(Id),
    Rest,
    Shrink,
    Remount,
}

pub struct Session {
    pub host: Host,
    pub tree: Tree,
    /// The files with data that only the page cache may have.
    pub unwritten: BTreeSet<Id>,
    layout: Layout,
    addresses: BTreeMap<Id, BlockAddress>,
    /// The highest ID of a file that has ever had a name.
    last_named: Id,
    /// The open files, and whether each may get a name although it has none.
    open: BTreeMap<Id, bool>,
    pub rng: Rng,
    /// One operation in so many is a commit or the like.
    calm: u32,
    /// Whether most operations are on the data of a few files.
    data_heavy: bool,
    /// Whether the volume is filled up again and again.
    pub tight: bool,
}

impl Session {
    pub fn new(layout: Layout, disk: &Disk, seed: u64) -> Self {
        let host = Host::mount(disk, layout.policy).unwrap();
        let mut rng = Rng::with_seed(seed);
        let mut session = Self {
            addresses: [(0, host.volume().root())].into(),
            tree: Tree {
                files: [(0, File::new(Kind::Directory, &[]))].into(),
            },
            last_named: 0,
            unwritten: BTreeSet::new(),
            open: BTreeMap::new(),
            calm: [3, 8, 30][rng.usize(..3)],
            data_heavy: seed % 3 == 2,
            tight: false,
            host,
            layout,
            rng,
        };
        if seed % 2 == 1 {
            session.start_as_others_do();
        }
        session
    }

    /// Gives the root entries that cross blocks, and deleted ones, as other systems leave them.
    fn start_as_others_do(&mut self) {
        for _ in 0..self.layout.block_size / 50 {
            let place = (0, self.name());
            if self.tree.child(0, &place.1).is_none() {
                let create = Operation::Create(place, Kind::Regular, String::new(), Xattrs::new());
                let _ = self.apply(&create);
            }
        }
        self.host.rest();
        let (root, disk) = (self.addresses[&0], self.host.disk.clone());
        let size = self.host.attributes(root).size as usize;
        let sectors = self.host.with_node(root, judge::sectors);
        if sectors.is_empty() {
            return;
        }
        let block_size = self.layout.block_size;

        let old: Vec<u8> = sectors
            .iter()
            .flat_map(|at| disk.bytes(at.0 * block_size as u64, block_size))
            .collect();
        let (mut entries, mut rest) = (Vec::new(), &old[..size]);
        while !rest.is_empty() {
            let entry;
            (entry, rest) = rest.split_at(view::<Fid>(rest, 0).unwrap().size());
            entries.push(entry.to_vec());
        }
        // From UDF 2.01 on, no tag may cross a block on a write-once disc.
        let strict = self.layout.policy.record && !self.layout.flags.contains("1.50");
        loop {
            // A name that is never deleted would keep the directory from shrinking.
            self.rng
                .shuffle(&mut entries[1 + self.layout.hidden_files()..]);
            let mut end = 0;
            let splits = |entry: &Vec<u8>| {
                end += entry.len();
                end % block_size > block_size - Tag::SIZE
            };
            if !strict || !entries.iter().any(splits) {
                break;
            }
        }
        let mut new = Vec::new();
        for mut entry in entries {
            let location = view::<Tag>(&old, new.len() / block_size * block_size)
                .unwrap()
                .location;
            view_mut::<Tag>(&mut entry, 0)
                .unwrap()
                .relocate(location.get());
            new.extend(entry);
        }
        new.resize(old.len(), 0);
        // That finds the mirror's copies too.
        for at in (0..disk.size()).step_by(block_size) {
            let found = old
                .chunks(block_size)
                .position(|block| *block == disk.bytes(at, block_size));
            found.inspect(|index| disk.put(at, &new[index * block_size..][..block_size]));
        }
        self.host = Host::mount(&disk, self.layout.policy).unwrap();
    }

    fn name(&mut self) -> String {
        // Few enough that names collide, and of lengths that leave all kinds of gaps.
        let number = self.rng.usize(..24 + self.layout.block_size / 128);
        let letter = if number % 5 == 4 { "ж" } else { "n" };
        format!(
            "{number}{}",
            letter.repeat(number * number * 7 % 97 * (number % 3) % 120)
        )
    }

    /// Gives the files without xattrs plain entries, as some systems do. It follows a remount.
    pub fn narrow_entries(&mut self) {
        for (id, file) in &self.tree.files {
            if file.xattrs.is_empty() && id % 2 == 0 {
                narrow(&self.host, self.addresses[id]);
            }
        }
        self.host = Host::mount(&self.host.disk, self.layout.policy).unwrap();
    }

    fn xattr(&mut self) -> (String, Vec<u8>) {
        let number = self.rng.usize(..8);
        let space = ["user", "trusted"][number / 4];
        let longest = [1, 40, self.layout.block_size, 3 * self.layout.block_size];
        let longest = longest[self.rng.usize(..4)];
        let length = self.rng.usize(..longest);
        (
            format!("{space}.{number}{}", "x".repeat(number / 2 * 60)),
            vec![self.rng.u8(..); length],
        )
    }

    /// Changes an xattr, mostly of a file that has some.
    fn choose_xattr(&mut self) -> Option<Operation> {
        let any = self.rng.u32(..3) == 0;
        let files = self.tree.files.iter();
        let files: Vec<_> = files.filter(|(_, f)| any || !f.xattrs.is_empty()).collect();
        let (&id, file) = self.rng.choice(files)?;
        if self.rng.u32(..3) == 0 {
            let name = self.rng.choice(file.xattrs.keys())?;
            return Some(Operation::RemoveXattr(id, name.clone()));
        }
        let (name, value) = self.xattr();
        Some(Operation::SetXattr(id, name, value))
    }

    pub fn choose(&mut self) -> Operation {
        loop {
            if let Some(operation) = self.try_choose() {
                return operation;
            }
        }
    }

    fn try_choose(&mut self) -> Option<Operation> {
        use Operation::*;
        let paths = self.tree.paths();
        let tree = self.tree.clone();
        let mut directories: Vec<_> = paths.iter().filter(|p| tree.is_directory(p.1)).collect();
        directories.truncate(1 + self.rng.usize(..8));
        let (to_path, directory) = self.rng.choice(directories)?;
        let new = (*directory, self.name());
        let taken = tree.child(new.0, &new.1);
        let (path, id) = self.rng.choice(&paths)?;
        let old = path
            .split_last()
            .map(|(name, parent)| (tree.at(parent).unwrap(), name.clone()));
        let regular = tree
            .files
            .iter()
            .filter(|(_, file)| file.kind == Kind::Regular);
        let regular: Vec<Id> = regular
            .map(|(&id, _)| id)
            .take(if self.data_heavy { 3 } else { 99 })
            .collect();
        let file = self.rng.choice(regular);
        let block = self.layout.block_size;
        let reach = match self.data_heavy {
            true => [block, 120 * block, 120 * block][self.rng.usize(..3)],
            false => [block / 4, block, 6 * block][self.rng.usize(..3)],
        };
        let offset = self.rng.usize(..reach);
        let length = 1 + self.rng.usize(..reach.min(3 * block));

        if self.rng.u32(..self.calm) == 0 {
            let choices = [
                Commit,
                Commit,
                BeginCommit,
                BeginCommit,
                BeginCommit,
                SyncDirectory(new.0),
                SyncDirectory(new.0),
                Rest,
                Shrink,
                Remount,
            ];
            return self.rng.choice(choices);
        }
        let free = self.host.usage().free;
        let write_once = self.layout.policy.record;
        if self.tight && free > 40 && !write_once {
            let file =
                file.filter(|&file| self.host.attributes(self.addresses[&file]).blocks < 200);
            if let Some(file) = file {
                let end = tree.files[&file].data.len() as u64
                    + (free - self.rng.u64(..20)) * block as u64;
                return Some(Preallocate(file, end - 1, end));
            }
        }
        let streams = self.host.volume().has_streams();
        if streams && self.rng.u32(..5) == 0 {
            return self.choose_xattr();
        }
        let choice = match self.data_heavy && self.rng.u32(..5) != 0 {
            true => self.rng.u32(70..96),
            false => self.rng.u32(..100),
        };
        let is_empty = |id: Id| tree.files[&id].names.is_empty();
        Some(match choice {
            0..=26 if taken.is_none() => {
                let kinds = [
                    Kind::Regular,
                    Kind::Regular,
                    Kind::Regular,
                    Kind::Directory,
                    Kind::Directory,
                    Kind::Symlink,
                    Kind::BlockDevice(8, 300),
                ];
                let target = vec!["step"; 1 + self.rng.usize(..50)].join("/");
                let count = self.rng.usize(..12).saturating_sub(9) * usize::from(streams);
                let xattrs = (0..count).map(|_| self.xattr()).map(|(n, v)| (n, v.into()));
                let xattrs = xattrs.collect();
                Create(new, self.rng.choice(kinds)?, target, xattrs)
            }
            27 => CreateUnnamed,
            28..=32 if taken.is_none() => {
                let named = |id: &Id| paths.iter().any(|p| p.1 == *id);
                Link(new, file.filter(|id| named(id) || self.open[id])?)
            }
            33..=46 if is_empty(*id) => Unlink(old?),
            47..=65 if !to_path.starts_with(path) => match taken {
                Some(victim) if victim == *id || !is_empty(victim) => return None,
                Some(victim) if tree.is_directory(victim) != tree.is_directory(*id) => return None,
                _ => Rename(old?, new),
            },
            66..=69 if !to_path.starts_with(path) && taken? != *id => {
                let other = [&to_path[..], std::slice::from_ref(&new.1)].concat();
                (!path.starts_with(&other)).then_some(Exchange(old?, new))?
            }
            70..=85 => Write(file?, offset, length),
            86..=87 => SetSize(file?, if self.rng.u32(..4) == 0 { 0 } else { offset }),
            88..=89 if !write_once => Preallocate(file?, offset as u64, (offset + length) as u64),
            90..=92 => Punch(file?, offset, offset + length),
            93..=95 => WriteBack(file?),
            96 => Open(file.filter(|id| !self.open.contains_key(id))?),
            97.. => Close(*self.rng.choice(self.open.keys())?),
            _ => return None,
        })
    }

    fn add(&mut self, address: BlockAddress, file: File) -> Id {
        let id = self.host.attributes(address).unique_id;
        assert!(
            self.addresses.insert(id, address).is_none(),
            "unique ID {id} came twice"
        );
        self.tree.files.insert(id, file);
        id
    }

    /// Does `operation` to the volume and, if that works, to the model.
    pub fn apply(&mut self, operation: &Operation) -> Result {
        use Operation::*;
        let at = |id: &Id| self.addresses[id];
        match operation {
            Create((directory, name), kind, target, xattrs) => {
                let initial = xattrs.iter().map(|(name, value)| Xattr {
                    name: name.as_bytes(),
                    value,
                });
                let initial: Vec<_> = initial.collect();
                let address =
                    (self.host).create_with(at(directory), name, *kind, target, &initial)?;
                let data = if *kind == Kind::Symlink {
                    target.as_bytes()
                } else {
                    &[]
                };
                let id = self.add(address, File::new(*kind, data));
                self.tree.xattrs(id).clone_from(xattrs);
                self.tree.names(*directory).insert(name.clone(), id);
            }
            CreateUnnamed => {
                let address = self.host.create_unnamed()?;
                let id = self.add(address, File::new(Kind::Regular, &[]));
                self.open.insert(id, true);
            }
            Link((directory, name), id) => {
                self.host.link(at(directory), name, at(id))?;
                self.tree.names(*directory).insert(name.clone(), *id);
                self.open
                    .entry(*id)
                    .and_modify(|linkable| *linkable = false);
            }
            Unlink((directory, name)) => {
                self.host.unlink(at(directory), name)?;
                self.tree.names(*directory).remove(name);
            }
            Rename(from, to) | Exchange(from, to) => {
                let exchange = matches!(operation, Exchange(..));
                self.host
                    .rename((at(&from.0), &from.1), (at(&to.0), &to.1), exchange)?;
                let id = self.tree.names(from.0).remove(&from.1).unwrap();
                if let Some(other) = self.tree.names(to.0).insert(to.1.clone(), id) {
                    self.unwritten.remove(&id);
                    if exchange {
                        self.unwritten.remove(&other);
                        self.tree.names(from.0).insert(from.1.clone(), other);
                    }
                }
            }
            &Write(id, offset, length) => {
                let odd = self.rng.u8(1..);
                let byte = |at: usize| if at % 2 == 0 { mark(id) } else { odd };
                let bytes: Vec<u8> = (offset..offset + length).map(byte).collect();
                let (file, mut end) = (self.host.file(at(&id)), offset);
                // What a short write has taken stays, even if the rest is refused.
                while end < offset + length {
                    let (start, left) = (end, &bytes[end - offset..]);
                    end += file.write(start as u64, left)?;
                    let data = self.tree.data(id);
                    data.resize(data.len().max(end), 0);
                    data[start..end].copy_from_slice(&left[..end - start]);
                    self.unwritten.insert(id);
                }
            }
            &SetSize(id, size) => {
                self.host.set_size(at(&id), size as u64)?;
                self.tree.data(id).resize(size, 0);
                self.unwritten.insert(id);
            }
            &Preallocate(id, start, end) => self.host.preallocate(at(&id), start..end)?,
            &Punch(id, start, end) => {
                self.host.punch(at(&id), start as u64..end as u64)?;
                self.tree
                    .data(id)
                    .iter_mut()
                    .take(end)
                    .skip(start)
                    .for_each(|byte| *byte = 0);
                self.unwritten.insert(id);
            }
            SetXattr(id, name, value) => {
                self.host.set_xattr(at(id), name, value)?;
                self.tree
                    .xattrs(*id)
                    .insert(name.clone(), value.clone().into());
            }
            RemoveXattr(id, name) => {
                let removed = self.host.remove_xattr(at(id), name);
                assert!(
                    self.layout.policy.record
                        || !removed.is_err_and(|error| error.kind == ErrorKind::NoSpace)
                );
                removed?;
                self.tree.xattrs(*id).remove(name);
            }
            Open(id) => {
                self.host.open(at(id));
                self.open.insert(*id, false);
            }
            Close(id) => {
                self.host.close(at(id));
                self.open.remove(id);
            }
            WriteBack(id) => {
                self.host.write_back(at(id));
                self.unwritten.remove(id);
            }
            BeginCommit => self.host.begin_commit(),
            Commit => self.host.commit(),
            SyncDirectory(id) => self.host.file(at(id)).sync_directory().unwrap(),
            Shrink => self.host.shrink(),
            Rest => {
                self.host.rest();
                self.unwritten.clear();
            }
            Remount => {
                for id in std::mem::take(&mut self.open).keys() {
                    self.host.close(at(id));
                }
                self.apply(&Rest)?;
                let events = self.host.disk.events();
                self.host = Host::mount(&self.host.disk, self.layout.policy)?;
                assert_eq!(
                    self.host.disk.events(),
                    events,
                    "the volume needed recovery"
                );
                // A full disc spends no VAT on files that never had a name, so their IDs are unused.
                if self.layout.policy.record {
                    self.addresses.retain(|&id, _| id <= self.last_named);
                }
            }
        }
        let named = self.tree.named();
        self.last_named = (named.files.keys().copied()).fold(self.last_named, Id::max);
        self.tree
            .files
            .retain(|id, _| named.files.contains_key(id) || self.open.contains_key(id));
        Ok(())
    }

    /// Does a random operation. Only a full volume may make it fail.
    pub fn step(&mut self) -> (Operation, bool) {
        let operation = self.choose();
        let result = self.apply(&operation);
        assert!(
            result.is_ok() || result.unwrap_err().kind == ErrorKind::NoSpace,
            "{operation:?}: {result:?}"
        );
        (operation, result.is_ok())
    }

    /// Does `steps` operations and judges `disk`, of which `first` is the check before any.
    /// Returns how many the volume was too full for.
    pub fn run(&mut self, steps: usize, disk: &Disk, first: &Report) -> usize {
        let mut refused = 0;
        for count in 0..steps {
            let (operation, done) = self.step();
            refused += usize::from(!done);
            if count % 16 == 0 {
                self.assert_agrees();
            }
            if matches!(operation, Operation::Remount) {
                assert_holds(disk, first, &self.tree);
                self.narrow_entries();
            }
        }
        refused
    }

    /// Asserts that the mounted volume shows the model.
    pub fn assert_agrees(&mut self) {
        let paths = self.tree.paths();
        for (path, id) in &paths {
            let (address, file) = (self.host.find(path), &self.tree.files[id]);
            assert_eq!(address, self.addresses[id]);
            let links = match file.kind {
                Kind::Directory => {
                    2 + file
                        .names
                        .values()
                        .filter(|&&c| self.tree.is_directory(c))
                        .count()
                }
                _ => paths.iter().filter(|other| other.1 == *id).count(),
            };
            assert_eq!(
                self.host.attributes(address).links as usize,
                links,
                "{path:?}"
            );
            assert!(
                self.host.xattrs(address) == file.xattrs,
                "{path:?} has the wrong xattrs"
            );
            if file.kind == Kind::Regular {
                assert!(
                    self.host.read(address) == *file.data,
                    "{path:?} has the wrong data"
                );
            }
        }
        let hidden = self.layout.hidden_files();
        assert_eq!(self.host.usage().names as usize, paths.len() + hidden);
    }

    pub fn delete_everything(&mut self) {
        for name in self.tree.xattrs(0).clone().into_keys() {
            self.apply(&Operation::RemoveXattr(0, name)).unwrap();
        }
        for (path, _) in self.tree.paths().into_iter().skip(1).rev() {
            let (name, parent) = path.split_last().unwrap();
            let place = (self.tree.at(parent).unwrap(), name.clone());
            self.apply(&Operation::Unlink(place)).unwrap();
        }
        self.apply(&Operation::Remount).unwrap();
    }
}
