// SPDX-License-Identifier: GPL-2.0

//! Inodes: loading them, and showing them as the mount options say.

use super::{
    dir::DirectoryFile, evict, file::RegularFile, mount::Mount, namei::Directory, setattr, Inode,
    InodeRef, SuperBlock, Udfrs,
};
use crate::{
    engine::{
        commit,
        node::{nlink, Handle, Shared},
        options::Settings,
    },
    format::{address::BlockAddress, error},
    inode::{self, Kind},
    namei::Node,
};
use core::ops::Deref;
use kernel::{alloc::flags::GFP_KERNEL_ACCOUNT, prelude::*, sync::atomic::Atomic};
use kernel_fs::{
    cred,
    inode::{
        Attributes, Change, Fiemap, Found, LinkTarget, New, Operations, Parameters, Stat, Type,
    },
    iomap,
};

/// How an inode was reached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// Through names that exist.
    Live,
    /// Through a deleted name, with `undelete`. Its blocks may be another file's by now, so it is
    /// never changed, and is cached apart from whatever lives at its address.
    Deleted,
}

/// Sets the inodes of [`Origin::Deleted`] apart in the inode cache.
const DELETED_KEY: u64 = 1 << 63;

/// What is kept for each inode.
pub(crate) struct InodeData {
    handle: Handle,
    pub(super) origin: Origin,
    /// Whether the node has yet to get the times of the inode.
    pub(super) times_deferred: Atomic<bool>,
    /// The next of the evictions that have been put off, once this is one.
    pub(super) next_deferred: Option<Pin<KBox<InodeData>>>,
}

// Nothing points into it.
impl Unpin for InodeData {}

impl InodeData {
    pub(super) fn new(shared: Shared, origin: Origin) -> Self {
        Self {
            handle: Handle::new(shared),
            origin,
            times_deferred: Atomic::new(false),
            next_deferred: None,
        }
    }
}

impl Deref for InodeData {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

/// Returns the mount that `inode` belongs to.
pub(super) fn mount(inode: &Inode) -> &Mount {
    inode.super_block().data()
}

/// Runs `read`, which may build the node's extent map or index.
pub(super) fn with_node<T>(inode: &Inode, read: impl FnOnce(&mut Node) -> T) -> T {
    let mut state = inode.data().lock();
    let result = read(&mut state.node);
    (mount(inode).reclaimable).note(&inode.data().shared, &mut state);
    if state.node.has_skipped_damage() && inode.data().origin == Origin::Live {
        mount(inode).volume().note_damage();
        commit::record_damage_soon(inode.super_block());
    }
    result
}

/// The same, and converts its result.
pub(super) fn read_node<T>(
    inode: &Inode,
    read: impl FnOnce(&mut Node) -> error::Result<T>,
) -> Result<T> {
    check(
        inode.super_block(),
        inode.data().origin,
        with_node(inode, read),
    )
}

/// Converts a result of reading a file. What has become of a deleted one is no damage to the volume.
pub(super) fn check<T>(sb: &SuperBlock, origin: Origin, result: error::Result<T>) -> Result<T> {
    let mount = sb.data();
    match origin {
        Origin::Live => (mount.check(result)).inspect_err(|_| commit::record_damage_soon(sb)),
        Origin::Deleted => result.map_err(|error| mount.disk().log.report(error)),
    }
}

impl From<Kind> for Type {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Regular => Self::Regular,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::BlockDevice(major, minor) => Self::Block(major, minor),
            Kind::CharacterDevice(major, minor) => Self::Character(major, minor),
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
        }
    }
}

/// Applies the mount options to what is recorded.
fn shown(recorded: &inode::Attributes, settings: &Settings) -> Attributes {
    let (no_uid, no_gid) = cred::overflow_ids();
    Attributes {
        permissions: settings.permissions(recorded),
        uid: settings.uid.forced.or(recorded.uid).unwrap_or(no_uid),
        gid: settings.gid.forced.or(recorded.gid).unwrap_or(no_gid),
        atime: recorded.accessed.into(),
        mtime: recorded.modified.into(),
        ctime: recorded.changed.into(),
    }
}

/// Returns the inode of the file that directories know as `address`.
pub(super) fn get(
    sb: &SuperBlock,
    address: BlockAddress,
    origin: Origin,
) -> error::Result<InodeRef<'_>> {
    get_if(sb, address, origin, &|_| true)
}

/// Like [`get`], but the file counts as deleted unless `accept` approves of its node.
///
/// A node that is refused gets no inode, which would be in the way of the next file at its address.
pub(super) fn get_if<'a>(
    sb: &'a SuperBlock,
    address: BlockAddress,
    origin: Origin,
    accept: &dyn Fn(&Node) -> bool,
) -> error::Result<InodeRef<'a>> {
    let mount = sb.data();
    let volume = mount.volume();
    let key = match origin {
        Origin::Live => volume.inode_number(address),
        Origin::Deleted => volume.inode_number(address) | DELETED_KEY,
    };
    let new = match sb.iget(key).or(Err(error::NO_MEMORY))? {
        Found::Cached(inode) if inode.data().address == address => {
            let accepted = accept(&inode.data().lock().node);
            return accepted.then_some(inode).ok_or(inode::DELETED.at(address));
        }
        Found::Cached(_) => {
            return Err(error::Error::corrupt("file entry in two partitions at once").at(address))
        }
        Found::New(new) => new,
    };

    evict::finish_deferred(sb);
    let dirty = mount.engine().dirty_node(address);
    let shared = match dirty.filter(|_| origin == Origin::Live) {
        Some(shared) => shared,
        None => mount.engine().read_node(address)?,
    };
    let target = {
        let node = &mut shared.lock(0).node;
        if nlink(node) == 0 || !accept(node) {
            return Err(inode::DELETED.at(address));
        }
        match node.kind() {
            Kind::Symlink => Some(node.link_target(volume, mount.charset())?),
            _ => None,
        }
    };
    let target = target
        .map(|target| LinkTarget::new(&target))
        .transpose()
        .or(Err(error::NO_MEMORY))?;
    let data =
        KBox::new(InodeData::new(shared, origin), GFP_KERNEL_ACCOUNT).or(Err(error::NO_MEMORY))?;
    Ok(init(new, data, target, |recorded| {
        shown(recorded, &mount.settings())
    }))
}

/// Fills in an inode from its node. A symbolic link, and nothing else, has a `target`.
pub(super) fn init<'a>(
    new: New<'a, Udfrs>,
    data: KBox<InodeData>,
    target: Option<LinkTarget>,
    attributes: impl FnOnce(&inode::Attributes) -> Attributes,
) -> InodeRef<'a> {
    let state = data.lock();
    let (recorded, nlink) = (state.node.attributes(), nlink(&state.node));
    let (immutable, may_have_acls) = (state.node.is_immutable(), state.node.has_streams());
    drop(state);
    let parameters = Parameters {
        attributes: attributes(&recorded),
        size: recorded.size,
        nlink,
        generation: recorded.unique_id as u32,
        immutable: immutable || data.origin == Origin::Deleted,
        may_have_acls,
        data: data.into(),
    };
    match (recorded.kind, target) {
        (_, Some(target)) => new.init_symlink::<Special>(target, parameters),
        (Kind::Regular | Kind::Symlink, _) => new.init_regular::<Regular, RegularFile>(parameters),
        (Kind::Directory, _) => new.init_directory::<Directory, DirectoryFile>(parameters),
        (special, _) => new.init_special::<Special>(special.into(), parameters),
    }
}

/// Reads the file at `address` again, after a repair has changed its entry or its names.
pub(super) fn reload(sb: &SuperBlock, address: BlockAddress) -> error::Result {
    let inode = get(sb, address, Origin::Live)?;
    let inode = inode.lock();
    let node = Node::load(sb.data().volume(), address)?;
    inode.set_nlink(nlink(&node));
    inode.data().lock().node = node;
    Ok(())
}

/// Returns the inode number that programs see.
pub(super) fn number(inode: &Inode) -> u64 {
    inode.ino() & !DELETED_KEY
}

/// The part of `getattr` that every kind of inode shares.
pub(super) fn getattr(inode: &Inode, stat: &mut Stat<'_>) {
    let mount = mount(inode);
    let node = &inode.data().lock().node;
    // Embedded data may still be only in the page cache. With no blocks it would pass for a hole.
    let embedded = node.embedded().is_some() && inode.size() != 0;
    stat.set_allocated(mount.block_size().bytes(node.blocks().max(embedded.into())));
    stat.set_ino(number(inode));
    stat.set_btime(node.created().into());
    // A commit may shorten a directory, and knows nothing of inodes.
    if node.kind() == Kind::Directory {
        stat.set_size(node.size());
    }
}

/// The inode operations of a regular file.
struct Regular;

#[vtable]
impl Operations for Regular {
    type FileSystem = Udfrs;

    fn getattr(inode: &Inode, stat: &mut Stat<'_>) {
        getattr(inode, stat);
        let device = &mount(inode).disk().block;
        stat.set_direct_io_alignment(device.memory_alignment(), device.logical_block_size());
    }

    fn setattr(change: &Change<'_, Udfrs>) -> Result {
        setattr::setattr(change)
    }

    fn fiemap(inode: &Inode, request: Fiemap<'_>) -> Result {
        iomap::fiemap(inode, request)
    }
}

/// The inode operations of a symbolic link, device, pipe or socket.
struct Special;

#[vtable]
impl Operations for Special {
    type FileSystem = Udfrs;

    fn getattr(inode: &Inode, stat: &mut Stat<'_>) {
        getattr(inode, stat);
    }

    fn setattr(change: &Change<'_, Udfrs>) -> Result {
        setattr::setattr(change)
    }
}
