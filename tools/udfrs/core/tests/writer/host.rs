// SPDX-License-Identifier: GPL-2.0

//! A [`Mount`] as most tests like it: files go by address, and what should not fail panics.

use crate::{disk::Disk, model::Xattrs};
use std::{cell::Cell, collections::BTreeMap, ops::Range, rc::Rc, time::Duration};
use udfrs_core::{
    engine::{
        admin, commit, open_volume, platform::Platform, resize::Fallocate, until_memory, Engine,
        Policy, Usage,
    },
    format::{
        address::{BlockAddress, Sector},
        error::Result,
        name::Utf8,
    },
    inode::{Attributes, Kind, Update},
    media::Device,
    mount::{File, Mount, Target, NAMING},
    namei::{NewFile, Node},
    volume::{Options, Volume},
    xattr::Xattr,
};

pub fn read_only(disk: &Disk, options: &Options) -> Result<Rc<Mount>> {
    let mount = until_memory(|| Mount::new(open_volume(disk.clone(), options)?, NAMING))?;
    // So that even small files have several writes in flight.
    mount.longest_write.set(3 * 512);
    Ok(mount)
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

/// A mount that notes when the engine wants the next interval to end.
struct Timed<'a>(&'a Mount, Cell<Option<Duration>>);

impl Platform for Timed<'_> {
    fn engine(&self) -> &Engine {
        self.0.engine()
    }

    fn start_interval(&self, delay: Duration) {
        self.1.set(self.1.get().or(Some(delay)));
    }

    fn write_back_all(&self) {
        self.0.write_back_all();
    }
}

pub struct Host {
    pub disk: Disk,
    pub mount: Rc<Mount>,
    open: BTreeMap<BlockAddress, File>,
}

impl Drop for Host {
    /// A power cut: not even the open files are let go of.
    fn drop(&mut self) {
        self.engine().kill();
    }
}

impl Host {
    /// Mounts as with `errors=continue`.
    pub fn mount(disk: &Disk, policy: Policy) -> Result<Self> {
        let mount = read_only(disk, &Options::default())?;
        mount.engine().set_continue_on_errors(true);
        until_memory(|| mount.start_writing(policy))?;
        Ok(Self {
            disk: disk.clone(),
            mount,
            open: BTreeMap::new(),
        })
    }

    pub fn engine(&self) -> &Engine {
        self.mount.engine()
    }

    pub fn volume(&self) -> &Volume {
        self.mount.volume()
    }

    pub fn usage(&self) -> Usage {
        self.engine().usage().unwrap()
    }

    pub fn file(&self, address: BlockAddress) -> File {
        until_memory(|| self.mount.open(address)).unwrap()
    }

    pub fn with_node<T>(
        &self,
        file: BlockAddress,
        read: impl FnOnce(&Volume, &mut Node) -> T,
    ) -> T {
        self.file(file).with_node(read)
    }

    pub fn find(&mut self, path: &[String]) -> BlockAddress {
        path.iter().fold(self.volume().root(), |directory, name| {
            self.lookup(directory, name)
                .unwrap_or_else(|| panic!("no {path:?}"))
        })
    }

    pub fn lookup(&mut self, directory: BlockAddress, name: &str) -> Option<BlockAddress> {
        let found = self.with_node(directory, |volume, node| {
            until_memory(|| node.lookup(volume, NAMING, name.as_bytes()))
        });
        found.unwrap().map(|target| target.address)
    }

    fn child(&mut self, directory: BlockAddress, name: &str) -> Option<File> {
        self.lookup(directory, name).map(|found| self.file(found))
    }

    pub fn attributes(&mut self, file: BlockAddress) -> Attributes {
        self.with_node(file, |_, node| node.attributes())
    }

    pub fn update(&mut self, file: BlockAddress, update: &Update) -> Result {
        self.file(file).update(update)
    }

    pub fn new_file<'a>(&self, kind: Kind, target: &'a str) -> NewFile<'a> {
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
        Ok(self
            .file(directory)
            .create(name.as_bytes(), &new)?
            .address())
    }

    pub fn create_unnamed(&mut self) -> Result<BlockAddress> {
        let file = (self.mount).create_unnamed(&self.new_file(Kind::Regular, ""))?;
        self.open(file.address());
        Ok(file.address())
    }

    pub fn open(&mut self, file: BlockAddress) {
        self.open.insert(file, self.file(file));
    }

    pub fn close(&mut self, file: BlockAddress) {
        self.open.remove(&file);
    }

    pub fn link(&mut self, directory: BlockAddress, name: &str, file: BlockAddress) -> Result {
        self.file(directory).link(name.as_bytes(), &self.file(file))
    }

    pub fn unlink(&mut self, directory: BlockAddress, name: &str) -> Result {
        let file = self.child(directory, name).unwrap();
        self.file(directory).unlink(name.as_bytes(), &file)
    }

    pub fn rename(
        &mut self,
        from: (BlockAddress, &str),
        to: (BlockAddress, &str),
        exchange: bool,
    ) -> Result {
        let (file, other) = (self.child(from.0, from.1).unwrap(), self.child(to.0, to.1));
        let target = match &other {
            Some(other) if exchange => Target::Exchange(other),
            Some(other) => Target::Replace(other),
            None => Target::Vacant,
        };
        file.rename(
            (&self.file(from.0), from.1.as_bytes()),
            (&self.file(to.0), to.1.as_bytes()),
            target,
        )
    }

    pub fn xattrs(&mut self, file: BlockAddress) -> Xattrs {
        self.with_node(file, |volume, node| until_memory(|| xattrs(volume, node)))
            .unwrap()
    }

    pub fn set_xattr(&mut self, file: BlockAddress, name: &str, value: &[u8]) -> Result {
        self.file(file).set_xattr(name.as_bytes(), Some(value))
    }

    pub fn remove_xattr(&mut self, file: BlockAddress, name: &str) -> Result {
        self.file(file).set_xattr(name.as_bytes(), None)
    }

    pub fn read(&mut self, file: BlockAddress) -> Vec<u8> {
        self.file(file).read(0..u64::MAX).unwrap()
    }

    /// Writes all of `data`. After a failure, the start of it may have been written.
    pub fn write(&mut self, file: BlockAddress, offset: u64, data: &[u8]) -> Result {
        self.file(file).write_all(offset, data)
    }

    pub fn set_size(&mut self, file: BlockAddress, size: u64) -> Result {
        self.file(file).truncate(size)
    }

    pub fn preallocate(&mut self, file: BlockAddress, bytes: Range<u64>) -> Result {
        self.file(file).fallocate(Fallocate::Allocate, bytes, true)
    }

    pub fn punch(&mut self, file: BlockAddress, bytes: Range<u64>) -> Result {
        self.file(file).fallocate(Fallocate::Punch, bytes, true)
    }

    pub fn write_back(&mut self, file: BlockAddress) {
        self.try_write_back(file).unwrap();
    }

    pub fn try_write_back(&mut self, file: BlockAddress) -> Result {
        self.file(file).write_back()
    }

    pub fn set_label(&mut self, text: &[u8]) -> Result {
        Ok(admin::set_label(&*self.mount, text, &Utf8)?)
    }

    pub fn spare(&mut self, sector: Sector) -> Result<Sector> {
        Ok(admin::spare(&*self.mount, sector)?)
    }

    /// Makes a commit, but leaves it to be written later.
    pub fn begin_commit(&mut self) {
        commit::begin(&*self.mount).unwrap();
    }

    /// Writes the commit that has been begun, and any later changes.
    pub fn try_end_commit(&mut self) -> Result {
        Ok(commit::commit_changes(&*self.mount)?)
    }

    pub fn commit(&mut self) {
        commit::commit(&*self.mount).unwrap();
    }

    /// Runs `call`, and returns the interval that it starts.
    pub fn interval_after(&self, call: fn(&dyn Platform)) -> Option<Duration> {
        let timed = Timed(&self.mount, Cell::default());
        call(&timed);
        timed.1.get()
    }

    pub fn end_interval(&self) -> Option<Duration> {
        self.interval_after(commit::end_interval)
    }

    pub fn sync(&mut self) {
        self.mount.sync().unwrap();
    }

    /// Makes everything durable, and marks the volume as clean if it is.
    pub fn rest(&mut self) {
        self.sync();
        commit::commit_and_close(&*self.mount).unwrap();
    }

    pub fn shrink(&mut self) {
        self.mount.shrink();
    }

    pub fn unmount(mut self) {
        self.open.clear();
        self.mount.unmount().unwrap();
    }
}
