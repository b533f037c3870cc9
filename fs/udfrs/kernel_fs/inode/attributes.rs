// SPDX-License-Identifier: GPL-2.0

//! An inode's type, owner, mode and times.

use super::{Inode, Locked};
use crate::{bindings, time::Timespec, to_loff, FileSystem, Idmap};
use kernel::{error::to_result, prelude::*};

/// The bits of a mode that are not its type.
pub(crate) const PERMISSIONS: u16 = 0o7777;

/// The type of an inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    /// A regular file.
    Regular,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
    /// A character device, with its major and minor number.
    Character(u32, u32),
    /// A block device, with its major and minor number.
    Block(u32, u32),
}

impl Type {
    pub(super) fn from_raw(mode: bindings::umode_t, device: bindings::dev_t) -> Result<Self> {
        // SAFETY: The helpers only do arithmetic.
        let (major, minor) = unsafe { (bindings::major(device), bindings::minor(device)) };
        Ok(match u32::from(mode) & bindings::S_IFMT {
            bindings::S_IFREG => Self::Regular,
            bindings::S_IFDIR => Self::Directory,
            bindings::S_IFLNK => Self::Symlink,
            bindings::S_IFIFO => Self::Fifo,
            bindings::S_IFSOCK => Self::Socket,
            bindings::S_IFCHR => Self::Character(major, minor),
            bindings::S_IFBLK => Self::Block(major, minor),
            _ => return Err(EINVAL),
        })
    }

    /// Returns the bits that stand for it in a mode.
    pub(crate) fn mode(self) -> bindings::umode_t {
        (match self {
            Self::Regular => bindings::S_IFREG,
            Self::Directory => bindings::S_IFDIR,
            Self::Symlink => bindings::S_IFLNK,
            Self::Fifo => bindings::S_IFIFO,
            Self::Socket => bindings::S_IFSOCK,
            Self::Character(..) => bindings::S_IFCHR,
            Self::Block(..) => bindings::S_IFBLK,
        }) as bindings::umode_t
    }

    pub(super) fn device(self) -> bindings::dev_t {
        match self {
            // SAFETY: The helper only does arithmetic.
            Self::Character(major, minor) | Self::Block(major, minor) => unsafe {
                bindings::mkdev(major, minor)
            },
            _ => 0,
        }
    }
}

/// The attributes that programs can set.
#[derive(Clone, Copy)]
pub struct Attributes {
    /// The permission, set-ID and sticky bits.
    pub permissions: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// When it was last read.
    pub atime: Timespec,
    /// When its contents last changed.
    pub mtime: Timespec,
    /// When it last changed in any way.
    pub ctime: Timespec,
}

impl Attributes {
    /// Reads an inode's attributes.
    ///
    /// # Safety
    ///
    /// `inode` must be valid.
    pub(super) unsafe fn load(inode: *mut bindings::inode) -> Self {
        // SAFETY: The inode is valid. The VFS, too, reads these fields without a lock.
        unsafe {
            Self {
                permissions: (&raw const (*inode).i_mode).read_volatile() & PERMISSIONS,
                uid: bindings::i_uid_read(inode),
                gid: bindings::i_gid_read(inode),
                atime: Timespec::from_raw(bindings::inode_get_atime(inode)),
                mtime: Timespec::from_raw(bindings::inode_get_mtime(inode)),
                ctime: Timespec::from_raw(bindings::inode_get_ctime(inode)),
            }
        }
    }

    /// Sets the attributes of an inode whose mode holds only its type.
    ///
    /// # Safety
    ///
    /// `inode` must be valid, and not yet visible to other tasks.
    pub(super) unsafe fn store(&self, inode: *mut bindings::inode) {
        // SAFETY: The inode is ours alone.
        unsafe {
            (*inode).i_mode |= self.permissions & PERMISSIONS;
            bindings::i_uid_write(inode, self.uid);
            bindings::i_gid_write(inode, self.gid);
            bindings::inode_set_atime_to_ts(inode, self.atime.into_raw());
            bindings::inode_set_mtime_to_ts(inode, self.mtime.into_raw());
            bindings::inode_set_ctime_to_ts(inode, self.ctime.into_raw());
        }
    }
}

impl<T: FileSystem> Inode<T> {
    /// Returns the type.
    pub fn kind(&self) -> Type {
        // SAFETY: The inode is valid. Its type and device are constant.
        let (mode, device) = unsafe {
            (
                (&raw const (*self.as_raw()).i_mode).read_volatile(),
                (*self.as_raw()).i_rdev,
            )
        };
        // The mode of an initialised inode came from a `Type`.
        Type::from_raw(mode, device).unwrap_or(Type::Regular)
    }

    /// Returns the attributes.
    pub fn attributes(&self) -> Attributes {
        // SAFETY: The inode is valid.
        unsafe { Attributes::load(self.as_raw()) }
    }

    /// Sets the time of the last change to its contents, without dirtying it.
    pub fn set_mtime(&self, time: Timespec) {
        // SAFETY: The inode is valid, and the times have no lock.
        unsafe { bindings::inode_set_mtime_to_ts(self.as_raw(), time.into_raw()) };
    }

    /// Sets the time of the last change of any kind, without dirtying it.
    pub fn set_ctime(&self, time: Timespec) {
        // SAFETY: The inode is valid, and the times have no lock.
        unsafe { bindings::inode_set_ctime_to_ts(self.as_raw(), time.into_raw()) };
    }
}

/// A change of attributes that the current task is allowed to make, `struct iattr`.
///
/// # Invariants
///
/// `attr` is valid for `'a`, and passed `setattr_prepare` for `inode` and `idmap`.
pub struct Change<'a, T: FileSystem> {
    idmap: &'a Idmap,
    inode: &'a Locked<T>,
    attr: *mut bindings::iattr,
}

impl<'a, T: FileSystem> Change<'a, T> {
    /// Checks a change.
    ///
    /// # Safety
    ///
    /// The pointers must be the arguments of a `setattr` operation of `T` that runs for `'a`.
    pub(super) unsafe fn prepare(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        attr: *mut bindings::iattr,
    ) -> Result<Self> {
        // SAFETY: The pointers are valid, and the VFS holds the lock of the dentry's inode.
        let (idmap, inode) = unsafe {
            to_result(bindings::setattr_prepare(idmap, dentry, attr))?;
            (Idmap::from_raw(idmap), Locked::from_raw((*dentry).d_inode))
        };
        // INVARIANT: The check passed.
        Ok(Self { idmap, inode, attr })
    }

    fn has(&self, flag: u32) -> bool {
        // SAFETY: `attr` is valid.
        unsafe { (*self.attr).ia_valid & flag != 0 }
    }

    /// Returns the inode to change.
    pub fn inode(&self) -> &'a Locked<T> {
        self.inode
    }

    /// Returns the new size, if one is asked for.
    pub fn size(&self) -> Option<u64> {
        self.has(bindings::ATTR_SIZE).then(|| {
            // SAFETY: `attr` is valid, and the flag says that the field is set.
            (unsafe { (*self.attr).ia_size }) as u64
        })
    }

    /// Returns the new owner, if one is asked for.
    pub fn uid(&self) -> Option<u32> {
        self.has(bindings::ATTR_UID).then(|| {
            // SAFETY: `attr` is valid, and the flag says that the field is set.
            unsafe { bindings::iattr_uid(self.idmap.as_raw(), self.inode.as_raw(), self.attr) }
        })
    }

    /// Returns the new group, if one is asked for.
    pub fn gid(&self) -> Option<u32> {
        self.has(bindings::ATTR_GID).then(|| {
            // SAFETY: `attr` is valid, and the flag says that the field is set.
            unsafe { bindings::iattr_gid(self.idmap.as_raw(), self.inode.as_raw(), self.attr) }
        })
    }

    /// Returns whether the permissions change.
    pub fn sets_permissions(&self) -> bool {
        self.has(bindings::ATTR_MODE)
    }

    /// Copies all but the size to the inode, without dirtying it.
    pub fn apply(&self) {
        // SAFETY: The inode is locked, and `attr` was checked for it.
        unsafe { bindings::setattr_copy(self.idmap.as_raw(), self.inode.as_raw(), self.attr) };
        if self.sets_permissions() {
            self.inode.forget_access_acl();
        }
    }
}

/// The answer to statx(2), filled in from the inode.
pub struct Stat<'a>(pub(super) &'a mut bindings::kstat);

impl Stat<'_> {
    /// Reports another number than the one that the inode is cached under.
    pub fn set_ino(&mut self, ino: u64) {
        self.0.ino = ino;
    }

    /// Reports another size than the inode's.
    pub fn set_size(&mut self, size: u64) {
        self.0.size = to_loff(size);
    }

    /// Sets how many bytes the file takes up on the device.
    pub fn set_allocated(&mut self, bytes: u64) {
        self.0.blocks = bytes >> bindings::SECTOR_SHIFT;
    }

    /// Adds the time of creation.
    pub fn set_btime(&mut self, time: Timespec) {
        self.0.result_mask |= bindings::STATX_BTIME;
        self.0.btime = time.into_raw();
    }

    /// Adds the alignment that direct I/O needs of memory and of file offsets.
    pub fn set_direct_io_alignment(&mut self, memory: u32, offset: u32) {
        self.0.result_mask |= bindings::STATX_DIOALIGN;
        self.0.dio_mem_align = memory;
        self.0.dio_offset_align = offset;
    }
}
