// SPDX-License-Identifier: GPL-2.0

//! Superblock operations.

use super::{Info, SuperBlock};
use crate::{
    bindings,
    inode::{self, Inode},
    sysfs::Attribute,
    to_errno, FileSystem,
};
use core::marker::PhantomData;
use kernel::{container_of, prelude::*, seq_file::SeqFile, types::Opaque};

/// The figures that statfs(2) reports.
pub struct Statistics {
    /// The capacity, in blocks.
    pub blocks: u64,
    /// The blocks that are not in use.
    pub free_blocks: u64,
    /// Those of them that files can have.
    pub available_blocks: u64,
    /// The inodes that exist or can still be created.
    pub files: u64,
    /// The inodes that can still be created.
    pub free_files: u64,
    /// The length of the longest name.
    pub max_name_len: u32,
}

/// The operations on a mounted file system, `struct super_operations`.
pub trait Operations: FileSystem {
    /// The files in the directory of a mount in sysfs.
    const ATTRIBUTES: &'static [Attribute<Self>];

    /// Notes that the VFS has changed the times of an inode.
    fn dirty_inode(inode: &Inode<Self>);

    /// Writes back an inode that was dirtied. Reclaim never calls it.
    fn write_inode(inode: &Inode<Self>);

    /// Lets go of an inode that is leaving memory. Its page cache is already gone.
    fn evict_inode(inode: inode::Evicted<'_, Self>);

    /// Returns how many objects, besides inodes and dentries, reclaim could get back.
    ///
    /// Any allocation that may sleep can lead here, so it takes no lock that one is made under.
    fn count_cached_objects(sb: &SuperBlock<Self>) -> u64;

    /// Looks at `wanted` of those objects, and returns how many it has freed.
    ///
    /// Only an allocation that may enter a file system leads here.
    fn free_cached_objects(sb: &SuperBlock<Self>, wanted: u64) -> u64;

    /// Finishes an unmount. No inodes are left.
    fn put_super(sb: &SuperBlock<Self>);

    /// Writes back what belongs to no inode, and with `wait` makes everything durable.
    fn sync_fs(sb: &SuperBlock<Self>, wait: bool) -> Result;

    /// Leaves the device consistent, and unchanged until [`Self::unfreeze_fs`].
    fn freeze_fs(sb: &SuperBlock<Self>) -> Result;

    /// Ends a freeze.
    fn unfreeze_fs(sb: &SuperBlock<Self>) -> Result;

    /// Returns the file system's size and free space.
    fn statfs(sb: &SuperBlock<Self>) -> Result<Statistics>;

    /// Prints the mount options, each after a comma.
    fn show_options(sb: &SuperBlock<Self>, out: &SeqFile);

    /// Notes that the device has gone.
    fn shutdown(sb: &SuperBlock<Self>);

    /// Runs the work that [`SuperBlock::queue_delayed_work`] asked for.
    ///
    /// It does not run while the system is suspended or hibernated, nor once an unmount has begun.
    fn delayed_work(sb: &SuperBlock<Self>);
}

/// The C table of `T`. Its functions get superblocks and inodes of `T` that outlive the call.
pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const TABLE: &'static bindings::super_operations = &bindings::super_operations {
        free_inode: Some(inode::free_inode),
        dirty_inode: Some(Self::dirty_inode),
        write_inode: Some(Self::write_inode),
        evict_inode: Some(inode::evict_inode::<T>),
        nr_cached_objects: Some(Self::nr_cached_objects),
        free_cached_objects: Some(Self::free_cached_objects),
        put_super: Some(Self::put_super),
        sync_fs: Some(Self::sync_fs),
        freeze_fs: Some(Self::freeze_fs),
        unfreeze_fs: Some(Self::unfreeze_fs),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),

        shutdown: Some(Self::shutdown),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn dirty_inode(inode: *mut bindings::inode, _flags: c_int) {
        // SAFETY: Only initialised inodes are ever dirtied.
        T::dirty_inode(unsafe { Inode::from_raw(inode) });
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn write_inode(
        inode: *mut bindings::inode,
        _control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: Only initialised inodes are ever dirtied, and so written back.
        T::write_inode(unsafe { Inode::from_raw(inode) });
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn nr_cached_objects(
        sb: *mut bindings::super_block,
        control: *mut bindings::shrink_control,
    ) -> c_long {
        // The objects are charged to no cgroup, so freeing them would not help one.
        // SAFETY: `control` is valid for the call.
        if !unsafe { bindings::mem_cgroup_shrink_is_root(control) } {
            return 0;
        }
        // SAFETY: The shrinker calls this only once `sb` is born, and goes before it is killed.
        let count = T::count_cached_objects(unsafe { SuperBlock::from_raw(sb) });
        // The caller adds other counts to it.
        count.min(i32::MAX as u64) as c_long
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn free_cached_objects(
        sb: *mut bindings::super_block,
        control: *mut bindings::shrink_control,
    ) -> c_long {
        // SAFETY: `sb` is a mounted superblock of `T`, and `control` is valid for the call.
        let (sb, wanted) = unsafe { (SuperBlock::from_raw(sb), (*control).nr_to_scan) };
        T::free_cached_objects(sb, wanted as u64).min(i32::MAX as u64) as c_long
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn put_super(sb: *mut bindings::super_block) {
        // SAFETY: `sb` is a mounted superblock of `T`.
        T::put_super(unsafe { SuperBlock::from_raw(sb) });
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn sync_fs(sb: *mut bindings::super_block, wait: c_int) -> c_int {
        // SAFETY: `sb` is a mounted superblock of `T`.
        to_errno(T::sync_fs(unsafe { SuperBlock::from_raw(sb) }, wait != 0))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn freeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: `sb` is a mounted superblock of `T`.
        to_errno(T::freeze_fs(unsafe { SuperBlock::from_raw(sb) }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn unfreeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: `sb` is a mounted superblock of `T`.
        to_errno(T::unfreeze_fs(unsafe { SuperBlock::from_raw(sb) }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn statfs(
        dentry: *mut bindings::dentry,
        out: *mut kernel::bindings::kstatfs,
    ) -> c_int {
        // SAFETY: The dentry belongs to a superblock of `T`, and `out` is ours to fill.
        let (sb, out) = unsafe { ((*dentry).d_sb, &mut *out.cast::<bindings::kstatfs>()) };
        // SAFETY: The superblock is mounted, so these fields are constant.
        unsafe {
            out.f_type = (*sb).s_magic as c_long;
            out.f_bsize = (*sb).s_blocksize as c_long;
            out.f_fsid = bindings::sb_dev_fsid(sb);
        }
        // SAFETY: `sb` is a mounted superblock of `T`.
        let sb = unsafe { SuperBlock::from_raw(sb) };
        to_errno(T::statfs(sb).map(|figures| {
            out.f_blocks = figures.blocks;
            out.f_bfree = figures.free_blocks;
            out.f_bavail = figures.available_blocks;
            out.f_files = figures.files;
            out.f_ffree = figures.free_files;
            out.f_namelen = figures.max_name_len as c_long;
        }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn show_options(
        out: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The dentry belongs to a superblock of `T`, and `out` is ours for the call.
        let (sb, out) = unsafe { (SuperBlock::from_raw((*root).d_sb), SeqFile::from_raw(out)) };
        T::show_options(sb, out);
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn shutdown(sb: *mut bindings::super_block) {
        // SAFETY: `sb` is a mounted superblock of `T`.
        T::shutdown(unsafe { SuperBlock::from_raw(sb) });
    }

    /// # Safety
    ///
    /// `work` must be the running work item of an [`Info<T>`].
    pub(super) unsafe extern "C" fn delayed_work(work: *mut bindings::work_struct) {
        // SAFETY: `work` lies in an `Info<T>`, whose superblock is mounted while it can run.
        let sb = unsafe {
            let work = Opaque::cast_from(container_of!(work, bindings::delayed_work, work));
            SuperBlock::from_raw((*container_of!(work, Info<T>, work)).sb)
        };
        T::delayed_work(sb);
    }
}
