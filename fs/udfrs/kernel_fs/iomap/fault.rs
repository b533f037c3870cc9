// SPDX-License-Identifier: GPL-2.0

//! Memory mappings, and the first store to each of their folios.

use super::{mapping, Operations};
use crate::{
    bindings,
    file::{Area, File},
    inode::Inode,
};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    page::PAGE_SIZE,
    prelude::*,
};

/// Serves a memory mapping from the page cache, reserving space at write faults.
pub fn mmap_prepare<T: Operations>(area: Area<'_, T>) {
    // SAFETY: `desc` is ours to set up, and its file is one that the table serves.
    unsafe {
        File::<T>::from_raw((*area.desc).file).accessed();
        (*area.desc).vm_ops = Table::<T>::AREA;
    }
}

/// The C table of `T`. Its functions get files of `T` that outlive the call.
struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const AREA: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        fault: Some(bindings::filemap_fault),
        map_pages: Some(bindings::filemap_map_pages),
        page_mkwrite: Some(Self::page_mkwrite),
        ..pin_init::zeroed()
    };

    /// Replaces the large folio that caches `range` with the single page at `index`.
    ///
    /// # Safety
    ///
    /// The invalidate lock of `inode` must be held.
    unsafe fn shrink_folio(inode: &Inode<T>, range: Range<u64>, index: c_ulong) -> Result {
        inode.write_and_wait(range)?;
        // SAFETY: The mapping is valid, and locked as `read_cache_folio` expects. That returns a
        // reference to a folio, of the least size if it is new.
        unsafe {
            to_result(bindings::invalidate_inode_pages2_range(
                inode.mapping(),
                index,
                index,
            ))?;
            let folio = bindings::read_cache_folio(inode.mapping(), index, None, ptr::null_mut());
            bindings::folio_put(from_err_ptr(folio)?);
        }
        Ok(())
    }

    /// Reserves space for the folio of `fault`, and leaves that locked and dirty if there is any.
    ///
    /// # Safety
    ///
    /// `fault` must be the argument of a `page_mkwrite` operation on `inode`, whose invalidate lock
    /// must be held.
    unsafe fn make_writable(
        inode: &Inode<T>,
        fault: *mut bindings::vm_fault,
    ) -> bindings::vm_fault_t {
        // SAFETY: The fault holds a reference to its folio, so that cannot be split.
        let (start, size, index) = unsafe {
            let folio = bindings::vmf_folio(fault);
            (
                bindings::folio_pos(folio) as u64,
                bindings::folio_size(folio),
                bindings::vmf_index(fault),
            )
        };
        let range = start..start + size as u64;
        for attempt in 0.. {
            // SAFETY: The table serves the inode, and the caller holds the locks.
            let result = unsafe {
                bindings::iomap_page_mkwrite(fault, mapping::Table::<T>::TABLE, ptr::null_mut())
            };
            if result != bindings::VM_FAULT_SIGBUS {
                return result;
            }
            if !T::make_room(inode, range.clone(), attempt) {
                break;
            }
        }
        // A store needs one page. The rest of the folio may be holes that there is no room for.
        if size == PAGE_SIZE {
            return bindings::VM_FAULT_SIGBUS;
        }
        // SAFETY: The caller holds the invalidate lock.
        match unsafe { Self::shrink_folio(inode, range, index) } {
            // If another task has dirtied the folio meanwhile, the next fault tries again.
            Ok(()) | Err(EBUSY) => bindings::VM_FAULT_NOPAGE,
            Err(_) => bindings::VM_FAULT_SIGBUS,
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn page_mkwrite(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: The area maps a file of ours, which it holds during the fault. The locks are
        // those that `iomap_page_mkwrite` expects, taken in the VFS's order.
        unsafe {
            let file = File::<T>::from_raw(bindings::vmf_file(fault));
            let (sb, pages) = (file.inode().super_block().as_raw(), file.inode().mapping());
            bindings::sb_start_pagefault(sb);
            bindings::file_update_time(file.as_raw());
            bindings::filemap_invalidate_lock_shared(pages);
            let result = Self::make_writable(file.inode(), fault);
            bindings::filemap_invalidate_unlock_shared(pages);
            bindings::sb_end_pagefault(sb);
            result
        }
    }
}
