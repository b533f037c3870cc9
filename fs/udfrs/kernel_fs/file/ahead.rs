// SPDX-License-Identifier: GPL-2.0

//! Reading ahead from one file into others.
//!
//! C header: [`include/linux/pagemap.h`](srctree/include/linux/pagemap.h)

use super::File;
use crate::{
    bindings,
    dentry::Dentry,
    inode::{Inode, Type},
    FileSystem,
};
use kernel::{page::PAGE_SIZE, types::Opaque};

impl<T: FileSystem> File<T> {
    /// Returns whether readahead is on for this file. fadvise(2) and the device can turn it off.
    pub fn wants_read_ahead(&self) -> bool {
        // SAFETY: The file is valid.
        unsafe { bindings::file_wants_readahead(self.as_raw()) }
    }

    /// Calls `work` with the file's parent directory and dentry, which cannot be renamed meanwhile.
    /// It does nothing for a directory or an unlinked file, or if the parent is being changed.
    pub fn try_with_parent(&self, work: impl FnOnce(&Inode<T>, &Dentry<T>)) {
        // A lookup can rename the dentry of a directory, with the parent locked only shared.
        if self.inode().kind() == Type::Directory {
            return;
        }
        // SAFETY: The file holds its dentry, and the reference to the parent keeps that one's
        // inode. Both belong to the file's superblock, and were initialised to be in the tree. A
        // parent that is locked, and still is the parent, keeps the name from changing.
        unsafe {
            let dentry = bindings::file_dentry(self.as_raw());
            if (*dentry).d_inode != self.inode().as_raw() {
                return;
            }
            let parent = bindings::dget_parent(dentry);
            let dir = (*parent).d_inode;
            if parent != dentry && bindings::inode_trylock_shared(dir) {
                if bindings::d_is_child_of(dentry, parent) {
                    work(Inode::from_raw(dir), Dentry::from_raw(dentry));
                }
                bindings::inode_unlock_shared(dir);
            }
            bindings::dput(parent);
        }
    }
}

impl<T: FileSystem> Inode<T> {
    /// Returns whether any of its data is in the page cache.
    pub fn has_cached_data(&self) -> bool {
        // SAFETY: The mapping is valid. The count may change at any time.
        unsafe { (&raw const (*self.mapping()).nrpages).read_volatile() != 0 }
    }

    /// Starts to read its first `len` bytes into the page cache. Failures are not reported.
    pub fn read_ahead(&self, len: u32) {
        let state = Opaque::<bindings::file_ra_state>::zeroed();
        let pages = (len as usize).div_ceil(PAGE_SIZE);
        // SAFETY: The mapping is valid, and `state` is zeroed as its initialiser expects. Neither
        // read-ahead nor our address space needs a file.
        unsafe {
            bindings::file_ra_state_init(state.get(), self.mapping());
            bindings::page_cache_read_start(self.mapping(), state.get(), pages);
        }
    }
}
