// SPDX-License-Identifier: GPL-2.0

//! The engine's platform outside the kernel, for the tools, the tests and the fuzzer.
//!
//! It stands where `ops` and the VFS stand in the kernel, and takes the same locks. It has no
//! timer: its user says when to commit.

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
        error::{Error, Result},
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
    vec::Vec,
};

/// How names are shown without any mount option.
pub const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: false,
    undelete: false,
};

struct Inode {
    handle: Handle,
    size: Cell<u64>,
    /// Keeps writes and changes of the size apart, or lookups and changes to names.
    lock: Mutex<()>,
    /// Keeps reads and stores from starting.
    invalidate: Mutex<()>,
    pages: Pages,
}

/// A mounted volume. Dropping it writes nothing, as a power cut would.
pub struct Mount {
    this: Weak<Self>,
    engine: Box<Engine>,
    /// How names are shown.
    pub naming: Naming<'static>,
    inodes: Mutex<BTreeMap<BlockAddress, Rc<Inode>>>,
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

    fn start_interval(&self, _delay: Duration) {}

    fn write_back_all(&self) {
        for file in self.files() {
            // `lost` keeps the failure.
            let _ = file.write_back();
        }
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
            inodes: Mutex::default(),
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
        let mut inodes = self.inodes.lock();
        if let Some(inode) = inodes.get(&address) {
            return Ok(self.file(inode));
        }
        let shared = match self.engine.dirty_node(address) {
            Some(shared) => shared,
            None => self.engine.read_node(address)?,
        };
        if nlink(&shared.lock(0).node) == 0 {
            return Err(DELETED.at(address));
        }
        Ok(self.file(inodes.entry(address).or_insert(Inode::new(shared))))
    }

    /// Opens the root directory.
    pub fn root(&self) -> Result<File> {
        self.open(self.volume().root())
    }

    /// Gives an inode to a node that has just been made.
    fn adopt(&self, shared: Shared) -> Result<File> {
        let inode = Inode::new(shared);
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

    /// Leaves the volume clean and a disc fit to eject.
    pub fn unmount(&self) -> Result {
        self.write_back_all();
        self.shrink();
        commit::stop_writing(self)?;
        self.lost.take().map_or(Ok(()), |lost| Err(lost.0))
    }

    /// Drops all that a lack of memory would.
    pub fn shrink(&self) {
        self.inodes.lock().retain(|_, inode| {
            let stays = Rc::strong_count(inode) > 1 || inode.pages.has_dirty();
            if stays {
                inode.handle.lock().node.drop_caches();
            } else {
                node::release(self, &inode.handle);
            }
            stays
        });
    }
}

impl Inode {
    fn new(shared: Shared) -> Rc<Self> {
        let size = shared.lock(0).node.size();
        Rc::new(Self {
            handle: Handle::new(shared),
            size: size.into(),
            lock: Mutex::default(),
            invalidate: Mutex::default(),
            pages: Pages::default(),
        })
    }
}

impl File {
    /// The address that directories know it by.
    pub fn address(&self) -> BlockAddress {
        self.inode.handle.address
    }

    /// Shows `read` the node, whose caches it may fill.
    pub fn with_node<T>(&self, read: impl FnOnce(&Volume, &mut Node) -> T) -> T {
        read(self.mount.volume(), &mut self.inode.handle.lock().node)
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
