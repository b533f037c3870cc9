// SPDX-License-Identifier: GPL-2.0

//! Changing a volume that may be damaged, as the kernel would under `errors=continue`.
//!
//! A change that is refused is only noted. An error from here ends all writing.

use crate::tree::{kind, Name, Tree};
use fastrand::Rng;
use std::ops::Range;
use udfrs_core::{
    engine::{
        admin, commit,
        node::nlink,
        platform::{File as _, Platform},
        resize::Fallocate,
        Outcome, Policy,
    },
    format::{
        address::{BlockAddress, Sector},
        error::{Error, Result},
    },
    inode::{Kind, Update},
    mount::{File, Target},
    namei::NewFile,
    xattr::Xattr,
};

/// What files are filled with.
pub const DATA: u8 = 0xd5;

pub struct Changer {
    pub tree: Tree,
}

impl Changer {
    pub fn new(tree: Tree, policy: Policy) -> Result<Self> {
        tree.mount.engine().set_continue_on_errors(true);
        tree.mount.start_writing(policy)?;
        // The holder of the writer cannot be killed.
        tree.medium.pauses_left.set(None);
        tree.medium.unkillable.set(None);
        Ok(Self { tree })
    }

    fn file(&self, address: BlockAddress) -> &File {
        &self.tree.files[&address]
    }

    /// Notes the result of a change, and tells whether it was made.
    fn made<T>(&mut self, result: std::result::Result<T, impl Into<Error>>) -> bool {
        self.tree.note(result.map_err(Into::into)).is_some()
    }

    /// Asks once more after a failure, which writes the same commit again.
    fn twice(&self, call: fn(&dyn Platform) -> Outcome) -> Result {
        Ok(call(&*self.tree.mount).or_else(|_| call(&*self.tree.mount))?)
    }

    pub fn commit(&mut self) -> Result {
        self.twice(commit::commit)?;
        // The shrinker comes for some of them.
        for file in self.tree.files.values().step_by(2) {
            file.with_node(|_, node| node.drop_caches());
        }
        Ok(())
    }

    pub fn close(&mut self) -> Result {
        self.tree.mount.write_back_all();
        self.twice(commit::commit_and_close)
    }

    fn new_file<'b>(&self, kind: Kind, xattrs: &'b [Xattr<'b>]) -> NewFile<'b> {
        NewFile {
            kind,
            mode: 0o755,
            uid: Some(1),
            gid: None,
            now: self.tree.mount.volume().medium.device.now(),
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
    ) -> Option<File> {
        let made = self
            .file(parent)
            .create(&name, &self.new_file(kind, xattrs));
        let made = self.tree.note(made)?;
        let file = made.address();
        self.tree.files.insert(file, made.clone());
        self.tree.names.push(Name { parent, name, file });
        Some(made)
    }

    /// Writes `bytes`, and gives them to the device.
    pub fn write(&mut self, file: &File, bytes: Range<u64>) {
        self.made(file.write_all(bytes.start, &vec![DATA; (bytes.end - bytes.start) as usize]));
        self.made(file.write_back());
    }

    pub fn set_xattr(&mut self, file: BlockAddress, name: &[u8], length: usize) {
        self.made(self.file(file).set_xattr(name, Some(&vec![DATA; length])));
    }

    /// Lets go of `file` if it has no dentry. That frees it if it has no links either.
    fn evict(&mut self, file: BlockAddress) {
        let is_named = |name: &Name| name.file == file || name.parent == file;
        if !self.tree.names.iter().any(is_named) {
            self.tree.files.remove(&file);
        }
    }

    pub fn unlink(&mut self, index: usize) {
        let Name { parent, name, file } = self.tree.names[index].clone();
        if self.made(self.file(parent).unlink(&name, self.file(file))) {
            self.tree.names.remove(index);
            self.evict(file);
        }
    }

    fn link(&mut self, parent: BlockAddress, name: Vec<u8>, file: BlockAddress) {
        if self.made(self.file(parent).link(&name, self.file(file))) {
            self.tree.names.push(Name { parent, name, file });
        }
    }

    fn is_within(&self, directory: BlockAddress, top: BlockAddress) -> bool {
        let parent = |of: &_| Some(self.tree.names.iter().find(|name| name.file == *of)?.parent);
        std::iter::successors(Some(directory), parent).any(|above| above == top)
    }

    fn move_name(&self, old: &Name, new: &Name, target: Target<'_>) -> Result {
        let [from, to] = [old, new].map(|name| (self.file(name.parent), &*name.name));
        self.file(old.file).rename(from, to, target)
    }

    /// Gives the file of the name at `index` one that is not in use.
    pub fn rename(&mut self, index: usize, parent: BlockAddress, name: Vec<u8>) {
        let old = &self.tree.names[index].clone();
        let file = old.file;
        let new = Name { parent, name, file };
        if !self.is_within(parent, file) && self.made(self.move_name(old, &new, Target::Vacant)) {
            self.tree.names[index] = new;
        }
    }

    /// Moves one name over another, or exchanges the two.
    fn displace(&mut self, indices: [usize; 2], exchange: bool) {
        let [old, new] = indices.map(|index| self.tree.names[index].clone());
        let is_directory = |name: &Name| kind(self.file(name.file)) == Kind::Directory;
        if old.file == new.file
            || self.is_within(new.parent, old.file)
            || self.is_within(old.parent, new.file)
            || (!exchange && is_directory(&old) != is_directory(&new))
        {
            return;
        }
        let target = if exchange {
            Target::Exchange
        } else {
            Target::Replace
        };
        if self.made(self.move_name(&old, &new, target(self.file(new.file)))) {
            self.tree.names[indices[0]].file = new.file;
            self.tree.names[indices[1]].file = old.file;
            if !exchange {
                self.tree.names.remove(indices[0]);
                self.evict(new.file);
            }
        }
    }

    fn change_data(&mut self, file: &File, rng: &mut Rng) {
        let (size, block) = (
            file.size(),
            self.tree.mount.volume().medium.block_size.bytes(1),
        );
        let starts = [0, rng.u64(..40 * block), size, size / 2, rng.u64(..1 << 43)];
        let start = starts[rng.usize(..9) / 2].min(i64::MAX as u64 / 2);
        let length = 1 + (rng.u64(..4 * block) >> (4 * rng.u8(..3)));
        let (bytes, many) = (
            start..start + length,
            start..start + rng.u64(1..1000) * block,
        );
        let data = |length: u64| vec![DATA; length as usize];
        let result = match rng.u32(..11) {
            0..=1 => return self.write(file, bytes),
            2 => file.write_all(start, &data(length)),
            3..=4 => file.truncate(start),
            5 => file.fallocate(Fallocate::Zero, bytes, rng.bool()),
            6 => file.fallocate(Fallocate::Allocate, many, rng.bool()),
            7..=8 => file.fallocate(Fallocate::Punch, bytes, true),
            9 => file
                .write_direct(start / block * block, &data(2 * block))
                .map(drop),
            _ => file.store(start, DATA).map(drop),
        };
        self.made(result);
    }

    fn change_volume(&mut self, rng: &mut Rng) -> Result {
        let mount = &*self.tree.mount.clone();
        match rng.u32(..6) {
            0 => _ = self.made(admin::set_label(mount, b"label", mount.naming.charset)),
            1 => {
                let first = Sector(rng.u64(..1000));
                self.made(admin::trim(mount, first..first + 1000, 2, &mut |_| Ok(())));
            }
            2 => _ = self.made(admin::spare(mount, Sector(rng.u64(..2000)))),
            3 => {
                let made = mount.create_unnamed(&self.new_file(Kind::Regular, &[]));
                if let Some(file) = self.tree.note(made) {
                    self.change_data(&file, rng);
                }
            }
            4 => self.close()?,
            _ => {
                mount.engine().is_free(mount.volume().root());
                let usage = mount.engine().usage().unwrap();
                assert!(usage.free <= usage.blocks);
                commit::end_interval(mount);
            }
        }
        Ok(())
    }

    /// Makes a change of any kind.
    pub fn step(&mut self, rng: &mut Rng) -> Result {
        let volume = self.tree.mount.volume();
        let is_directory = |&file: &_| kind(self.file(file)) == Kind::Directory;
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
        let opened = self.file(file).clone();
        let (kind, links) = opened.with_node(|_, node| (node.kind(), nlink(node)));
        let xattr = [
            &b"user.a"[..],
            b"user.b",
            b"trusted.c",
            b"system.posix_acl_access",
        ];
        let xattr = xattr[rng.usize(..4)];
        let streams = volume.has_streams();
        match rng.u32(..24) {
            0..=5 if kind == Kind::Regular => self.change_data(&opened, rng),
            6..=9 if count != 0 => self.unlink(index),
            10..=11 if count != 0 => self.rename(index, parent, name),
            12..=13 if count != 0 => self.displace([index, other], rng.bool()),
            14 if kind != Kind::Directory && links != 0 => self.link(parent, name, file),
            15..=16 if streams => self.set_xattr(file, xattr, rng.usize(..5000) >> rng.u8(..8)),
            17 if streams => _ = self.made(opened.set_xattr(xattr, None)),
            18 => {
                let update = Update {
                    mode: Some(rng.u16(..0o10000)),
                    uid: Some(Some(rng.u32(..))),
                    ..Update::default()
                };
                self.made(opened.update(&update));
            }
            19..=20 => self.change_volume(rng)?,
            21 => self.commit()?,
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
                self.create(parent, name, kinds[rng.usize(..4)], xattrs);
            }
        }
        Ok(())
    }
}
