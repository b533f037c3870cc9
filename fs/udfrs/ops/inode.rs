// SPDX-License-Identifier: GPL-2.0

//! Inodes: loading them, and showing them as the mount options say.

use super::{
    dir::DirectoryFile, file::RegularFile, lock::Guard, mount::Mount, namei::Directory,
    options::Settings, setattr, Inode, InodeRef, SuperBlock, Udfrs,
};
use crate::{
    format::{
        address::BlockAddress,
        error::{self, ErrorKind},
        time::Time,
    },
    volume::node::{self, Kind, Node},
};
use kernel::{new_mutex, prelude::*, sync::Mutex};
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
#[pin_data]
pub(crate) struct InodeData {
    pub(super) address: BlockAddress,
    pub(super) origin: Origin,
    created: Time,
    #[pin]
    node: Mutex<Node>,
}

impl InodeData {
    pub(super) fn node(&self) -> Guard<'_, Node> {
        Guard::new(&self.node)
    }
}

/// Returns the mount that `inode` belongs to.
pub(super) fn mount(inode: &Inode) -> &Mount {
    inode.super_block().data()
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
fn shown(recorded: &node::Attributes, settings: &Settings) -> Attributes {
    let (no_uid, no_gid) = cred::overflow_ids();
    let masked = |forced: Option<u16>| forced.unwrap_or(recorded.mode) & !settings.umask;
    Attributes {
        permissions: match recorded.kind {
            Kind::Symlink => 0o777,
            Kind::Directory => masked(settings.dmode),
            _ => masked(settings.mode),
        },
        uid: settings.uid.forced.or(recorded.uid).unwrap_or(no_uid),
        gid: settings.gid.forced.or(recorded.gid).unwrap_or(no_gid),
        atime: recorded.accessed.into(),
        mtime: recorded.modified.into(),
        ctime: recorded.changed.into(),
    }
}

const NO_MEMORY: error::Error = error::Error::new(ErrorKind::NoMemory, "out of memory");

/// Returns the inode of the file that directories know as `address`.
pub(super) fn get(
    sb: &SuperBlock,
    address: BlockAddress,
    origin: Origin,
) -> error::Result<InodeRef<'_>> {
    let mount = sb.data();
    let volume = mount.volume();
    let key = match origin {
        Origin::Live => volume.inode_number(address),
        Origin::Deleted => volume.inode_number(address) | DELETED_KEY,
    };
    let new = match sb.iget(key).or(Err(NO_MEMORY))? {
        Found::Cached(inode) if inode.data().address == address => return Ok(inode),
        Found::Cached(_) => {
            return Err(error::Error::corrupt("file entry in two partitions at once").at(address))
        }
        Found::New(new) => new,
    };

    let mut node = Node::load(volume, address)?;
    let recorded = node.attributes();
    let target = match recorded.kind {
        Kind::Symlink => {
            let target = node.link_target(volume, mount.charset())?;
            Some(LinkTarget::new(&target).or(Err(NO_MEMORY))?)
        }
        _ => None,
    };
    let data = pin_init!(InodeData {
        address,
        origin,
        created: recorded.created,
        node <- new_mutex!(node),
    });
    let parameters = Parameters {
        attributes: shown(&recorded, &mount.settings()),
        size: recorded.size,
        allocated: volume.medium.block_size.bytes(recorded.blocks),
        nlink: recorded.links,
        generation: recorded.unique_id as u32,
        data: KBox::pin_init(data, GFP_KERNEL).or(Err(NO_MEMORY))?,
    };
    Ok(init(new, recorded.kind, target, parameters))
}

/// Gives an inode the operations of its kind. A symbolic link, and nothing else, has a `target`.
fn init<'a>(
    new: New<'a, Udfrs>,
    kind: Kind,
    target: Option<LinkTarget>,
    parameters: Parameters<Udfrs>,
) -> InodeRef<'a> {
    match (kind, target) {
        (_, Some(target)) => new.init_symlink::<Special>(target, parameters),
        (Kind::Regular | Kind::Symlink, _) => new.init_regular::<Regular, RegularFile>(parameters),
        (Kind::Directory, _) => new.init_directory::<Directory, DirectoryFile>(parameters),
        (special, _) => new.init_special::<Special>(special.into(), parameters),
    }
}

/// Returns the inode number that programs see.
pub(super) fn number(inode: &Inode) -> u64 {
    inode.ino() & !DELETED_KEY
}

/// The part of `getattr` that every kind of inode shares.
pub(super) fn getattr(inode: &Inode, stat: &mut Stat<'_>) {
    stat.set_ino(number(inode));
    stat.set_btime(inode.data().created.into());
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
