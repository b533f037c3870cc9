// SPDX-License-Identifier: GPL-2.0

//! The engine's platform outside the kernel, for FUSE, the tools, the tests and the fuzzer.
//!
//! It stands where `ops` and the VFS stand in the kernel, and takes the same locks. It has no
//! timer: its user calls [`Mount::end_interval`] when that is [due](Mount::due), or commits when
//! it likes.

extern crate std;

mod data;
mod names;
mod pages;

pub use crate::engine::names::Target;
use crate::{
    dir::Naming,
    engine::{
        self, commit,
        node::{self, nlink, Handle, Shared},
        platform::Platform,
        Engine, Failure, Policy,
    },
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result},
        name::Utf8,
    },
    host::Mutex,
    inode::DELETED,
    media::Device,
    namei::{NewFile, Node},
    volume::Volume,
};
use core::{cell::Cell, time::Duration};
use pages::Pages;
use std::{
    boxed::Box,
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Instant,
    vec::Vec,
};

/// How names are shown without any mount option.
pub const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: false,
    undelete: false,
};

/// The bytes of dirty pages at which all are written back.
const MOST_DIRTY: usize = 32 << 20;
/// Whenever inodes and their caches have grown by so many bytes, those that were not used in that
/// time are dropped.
const SWEEP_BYTES: u64 = 32 << 20;
/// What an inode counts for, without its caches.
const INODE_BYTES: u64 = 2 << 10;

struct Inode {
    handle: Handle,
    size: Cell<u64>,
    /// Keeps writes and changes of the size apart, or lookups and changes to names.
    lock: Mutex<()>,
    /// Keeps reads and stores from starting.
    invalidate: Mutex<()>,
    pages: Pages,
    /// Whether it was reached through a deleted name, with `undelete`. Its blocks may be another
    /// file's by now, so it is never changed, and is not in the table.
    is_deleted: bool,
    /// Whether it has been opened since the last sweep.
    is_used: Cell<bool>,
    /// Whether its last write was a long one.
    is_streaming: Cell<bool>,
    /// What writeback has lost, until [`File::sync`] has told of it.
    lost: Cell<Option<Failure>>,
}

/// A mounted volume. Dropping it writes nothing, as a power cut would.
pub struct Mount {
    this: Weak<Self>,
    engine: Box<Engine>,
    /// How names are shown.
    pub naming: Naming<'static>,
    /// Whether changes set the times of files, as system calls do.
    pub keeps_times: Cell<bool>,
    /// The bytes at which writeback ends a transfer.
    pub longest_write: Cell<usize>,
    inodes: Mutex<BTreeMap<BlockAddress, Rc<Inode>>>,
    /// The bytes of pages that have been dirtied since all were written back.
    dirtied: Cell<usize>,
    /// The bytes that inodes and their caches have grown by since the last sweep.
    grown: Cell<u64>,
    due: Cell<Option<Instant>>,
    /// What writeback has lost, until [`Mount::sync`] has told of it.
    lost: Cell<Option<Failure>>,
}

/// An open file of any kind. One without a name is freed when the last of these is dropped.
#[derive(Clone)]
pub struct File {
    mount: Rc<Mount>,
    inode: Rc<Inode>,
}

impl Platform for Mount {
    fn engine(&self) -> &Engine {
        &self.engine
    }

    fn start_interval(&self, delay: Duration) {
        (self.due).set(self.due.get().or_else(|| Some(Instant::now() + delay)));
    }

    fn write_back_all(&self) {
        self.dirtied.set(0);
        self.files().iter().for_each(File::write_back_unasked);
    }
}

impl Mount {
    /// Mounts `volume`, read-only.
    pub fn new(volume: Volume<impl Device + 'static>, naming: Naming<'static>) -> Result<Rc<Self>> {
        let engine = Box::new(Engine::new(volume)?);
        Ok(Rc::new_cyclic(|this| Self {
            this: this.clone(),
            engine,
            naming,
            keeps_times: false.into(),
            longest_write: (1 << 20).into(),
            inodes: Mutex::default(),
            dirtied: 0.into(),
            grown: 0.into(),
            due: None.into(),
            lost: Cell::default(),
        }))
    }

    /// The volume.
    pub fn volume(&self) -> &Volume {
        &self.engine.volume
    }

    /// Makes the mount writable, and repairs a volume that was left open.
    pub fn start_writing(&self, policy: Policy) -> Result {
        engine::mount::start_writing(self, policy, &mut |address| {
            if let Some(inode) = self.inodes.lock().get(&address) {
                inode.handle.lock().node = Node::load(self.volume(), address)?;
            }
            Ok(())
        })
    }

    fn file(&self, inode: &Rc<Inode>) -> File {
        File {
            mount: self.this.upgrade().expect("a mount lives in its `Rc`"),
            inode: inode.clone(),
        }
    }

    fn files(&self) -> Vec<File> {
        let inodes = self.inodes.lock();
        inodes.values().map(|inode| self.file(inode)).collect()
    }

    /// Opens the file that directories know as `address`.
    pub fn open(&self, address: BlockAddress) -> Result<File> {
        self.open_as(address, false)
    }

    /// The same, by way of a deleted name if it `is_deleted`.
    pub fn open_as(&self, address: BlockAddress, is_deleted: bool) -> Result<File> {
        self.sweep();
        let mut inodes = self.inodes.lock();
        if let Some(inode) = inodes.get(&address).filter(|_| !is_deleted) {
            inode.is_used.set(true);
            return Ok(self.file(inode));
        }
        let shared = match self.engine.dirty_node(address).filter(|_| !is_deleted) {
            Some(shared) => shared,
            None => self.engine.read_node(address)?,
        };
        if nlink(&shared.lock(0).node) == 0 {
            return Err(DELETED.at(address));
        }
        let inode = self.new_inode(shared, is_deleted);
        if !is_deleted {
            inodes.insert(address, inode.clone());
        }
        Ok(self.file(&inode))
    }

    fn new_inode(&self, shared: Shared, is_deleted: bool) -> Rc<Inode> {
        self.grown.set(self.grown.get() + INODE_BYTES);
        let size = shared.lock(0).node.size();
        Rc::new(Inode {
            handle: Handle::new(shared),
            size: size.into(),
            lock: Mutex::default(),
            invalidate: Mutex::default(),
            pages: Pages::default(),
            is_deleted,
            is_used: true.into(),
            is_streaming: false.into(),
            lost: None.into(),
        })
    }

    /// Logs the failure of a read, and acts on damage. What has become of a file that `is_deleted`
    /// is no damage to the volume.
    pub fn check<T>(&self, is_deleted: bool, result: Result<T>) -> Result<T> {
        if is_deleted {
            let device = &self.volume().medium.device;
            return result
                .inspect_err(|error| _ = error.deserves_log().then(|| device.warn(error)));
        }
        Ok((self.engine.check(result)).inspect_err(|_| commit::record_damage_soon(self))?)
    }

    /// Opens the root directory.
    pub fn root(&self) -> Result<File> {
        self.open(self.volume().root())
    }

    /// Gives an inode to a node that has just been made.
    fn adopt(&self, shared: Shared) -> Result<File> {
        self.sweep();
        let inode = self.new_inode(shared, false);
        let (mut inodes, address) = (self.inodes.lock(), inode.handle.address);
        if inodes.contains_key(&address) {
            return Err(Error::corrupt("a block in use was marked as free").at(address));
        }
        Ok(self.file(inodes.entry(address).or_insert(inode)))
    }

    /// Makes a file without a name.
    pub fn create_unnamed(&self, new: &NewFile<'_>) -> Result<File> {
        self.adopt(engine::names::create_unnamed(self, new)?)
    }

    /// Makes all changes and all data durable.
    pub fn sync(&self) -> Result {
        self.write_back_all();
        commit::commit(self)?;
        self.lost.take().map_or(Ok(()), |lost| Err(lost.0))
    }

    /// When [`Self::end_interval`] has to be called.
    pub fn due(&self) -> Option<Instant> {
        self.due.get()
    }

    /// Commits all that has changed. After an idle interval, it leaves the volume clean.
    pub fn end_interval(&self) {
        self.due.set(None);
        self.write_back_all();
        commit::end_interval(self);
    }

    /// Leaves the volume clean and a disc fit to eject.
    pub fn unmount(&self) -> Result {
        self.write_back_all();
        // The mount tells of any loss, so no inode has to stay for that.
        self.drop_inodes(|inode| {
            inode.lost.set(None);
            true
        });
        commit::stop_writing(self)?;
        self.lost.take().map_or(Ok(()), |lost| Err(lost.0))
    }

    fn note_dirty(&self, bytes: usize) {
        self.dirtied.set(self.dirtied.get() + bytes);
    }

    fn limit_dirty_pages(&self) {
        if self.dirtied.get() >= MOST_DIRTY {
            self.write_back_all();
        }
    }

    fn sweep(&self) {
        if self.grown.get() >= SWEEP_BYTES {
            self.grown.set(0);
            self.drop_inodes(|inode| !inode.is_used.take());
        }
    }

    /// Drops all that a lack of memory would.
    pub fn shrink(&self) {
        self.drop_inodes(|_| true);
    }

    /// Drops the `chosen` inodes, or the caches of those that are still needed.
    fn drop_inodes(&self, chosen: impl Fn(&Inode) -> bool) {
        self.inodes.lock().retain(|_, inode| {
            if !chosen(inode) {
                return true;
            }
            let has_news = inode.pages.has_dirty() || inode.lost.get().is_some();
            let stays = Rc::strong_count(inode) > 1 || has_news;
            if stays {
                inode.handle.lock().node.drop_caches();
            } else {
                node::release(self, &inode.handle);
            }
            stays
        });
    }
}

impl File {
    /// The address that directories know it by.
    pub fn address(&self) -> BlockAddress {
        self.inode.handle.address
    }

    /// Shows `read` the node, whose caches it may fill.
    pub fn with_node<T>(&self, read: impl FnOnce(&Volume, &mut Node) -> T) -> T {
        let node = &mut self.inode.handle.lock().node;
        let before = node.cached_bytes();
        let result = read(self.mount.volume(), node);
        let grown = &self.mount.grown;
        grown.set(grown.get() + node.cached_bytes().saturating_sub(before));
        result
    }

    /// The same, with the result and any damage that was skipped passed to [`Mount::check`].
    pub fn read_node<T>(&self, read: impl FnOnce(&Volume, &mut Node) -> Result<T>) -> Result<T> {
        let (result, has_skipped) =
            self.with_node(|volume, node| (read(volume, node), node.has_skipped_damage()));
        if has_skipped && !self.is_deleted() {
            self.mount.volume().note_damage();
            commit::record_damage_soon(&*self.mount);
        }
        self.mount.check(self.is_deleted(), result)
    }

    /// Tells whether it was reached through a deleted name.
    pub fn is_deleted(&self) -> bool {
        self.inode.is_deleted
    }

    /// Fails if that is so.
    pub fn check_changeable(&self) -> Result {
        if self.is_deleted() {
            let cause = "a deleted file cannot be changed";
            return Err(Error::new(ErrorKind::NotPermitted, cause));
        }
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let mut inodes = self.mount.inodes.lock();
        let is_unnamed = self.with_node(|_, node| nlink(node) == 0);
        // The table has one reference, and this is the other.
        if is_unnamed && Rc::strong_count(&self.inode) == 2 {
            inodes.remove(&self.address());
            node::release(&*self.mount, &self.inode.handle);
        }
    }
}
