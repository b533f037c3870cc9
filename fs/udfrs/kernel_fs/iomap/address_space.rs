// SPDX-License-Identifier: GPL-2.0

//! Filling the page cache, and writing it back.

use super::{folio, mapping, Backing, Folio, Operations, Queue};
use crate::{bindings, compat, inode::Inode, to_errno};
use core::{marker::PhantomData, mem, ptr};
use kernel::prelude::*;

/// The C tables of `T`. Their functions get inodes of `T`, and their folios, that outlive the call.
pub(crate) struct AddressSpace<T>(PhantomData<T>);

impl<T: Operations> AddressSpace<T> {
    pub(crate) const TABLE: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            read_folio: Some(Self::read_folio),
            readahead: Some(Self::readahead),
            writepages: Some(Self::writepages),
            bmap: Some(Self::bmap),
            #[cfg(CONFIG_SWAP)]
            swap_activate: Some(Self::swap_activate),
            dirty_folio: Some(bindings::iomap_dirty_folio),
            release_folio: Some(bindings::iomap_release_folio),
            invalidate_folio: Some(bindings::iomap_invalidate_folio),
            is_partially_uptodate: Some(bindings::iomap_is_partially_uptodate),
            error_remove_folio: Some(bindings::generic_error_remove_folio),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(bindings::filemap_migrate_folio),
            ..pin_init::zeroed()
        };

    const READ: &'static bindings::iomap_read_ops = &bindings::iomap_read_ops {
        read_folio_range: Some(bindings::iomap_bio_read_folio_range),
        submit_read: Some(Self::submit_read),
        bio_set: ptr::null_mut(),
    };

    const WRITEBACK: &'static bindings::iomap_writeback_ops = &bindings::iomap_writeback_ops {
        writeback_range: Some(Self::writeback_range),
        writeback_submit: Some(Self::writeback_submit),
    };

    fn read_context() -> bindings::iomap_read_folio_ctx {
        bindings::iomap_read_folio_ctx {
            ops: Self::READ,
            // SAFETY: Zeroes are valid for pointers and offsets.
            ..unsafe { mem::zeroed() }
        }
    }

    /// Fills `folio` if the inode keeps its data, and returns whether it does.
    ///
    /// # Safety
    ///
    /// `folio` must be a locked folio of `inode` that is not up to date.
    unsafe fn read_inline(inode: &Inode<T>, folio: *mut bindings::folio) -> Result<bool> {
        // SAFETY: The folio is valid and locked.
        let (position, size) = unsafe { (bindings::folio_pos(folio), bindings::folio_size(folio)) };
        if position != 0 || !T::is_inline(inode) {
            return Ok(false);
        }
        let rest = inode.block_size() as usize;
        // A write may already have filled the block that holds all the data.
        // SAFETY: As above.
        if !unsafe { bindings::iomap_is_partially_uptodate(folio, 0, rest) } {
            // SAFETY: As above, and a folio holds at least one block.
            let mut block = unsafe { Folio::zeroed(folio, rest) };
            if !T::read_inline(inode, &mut block)? {
                return Ok(false);
            }
        }
        // SAFETY: As above. Nothing lay beyond the block while the data was inline.
        unsafe { bindings::folio_zero_range(folio, rest, size - rest) };
        Ok(true)
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn read_folio(
        _file: *mut bindings::file,
        folio: *mut bindings::folio,
    ) -> c_int {
        // SAFETY: The folio is locked, not up to date, and belongs to an inode of ours.
        let inline =
            unsafe { Self::read_inline(Inode::from_raw(bindings::folio_inode(folio)), folio) };
        match inline {
            Ok(false) => {}
            Ok(true) => {
                // SAFETY: The folio has been filled, and unlocking it falls to us.
                unsafe { compat::end_filled_read(folio) };
                return 0;
            }
            Err(error) => {
                // SAFETY: Unlocking the folio falls to us.
                unsafe { bindings::folio_unlock(folio) };
                return to_errno(Err(error));
            }
        }
        let mut context = Self::read_context();
        context.cur_folio = folio;
        // SAFETY: The tables serve the folio's inode, and iomap unlocks the folio.
        unsafe {
            bindings::iomap_read_folio(mapping::Table::<T>::TABLE, &mut context, ptr::null_mut())
        };
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn readahead(control: *mut bindings::readahead_control) {
        // The folios that are not taken here are left to `read_folio`.
        // SAFETY: The request is for an inode of ours.
        if T::is_inline(unsafe { Inode::from_raw(bindings::readahead_inode(control)) }) {
            return;
        }
        let mut context = Self::read_context();
        context.rac = control;
        // SAFETY: The tables serve the request's inode.
        unsafe {
            bindings::iomap_readahead(mapping::Table::<T>::TABLE, &mut context, ptr::null_mut())
        };
    }

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn submit_read(
        iter: *const bindings::iomap_iter,
        context: *mut bindings::iomap_read_folio_ctx,
    ) {
        // SAFETY: The inode is ours, and `read_ctx` is the unsubmitted bio that
        // `iomap_bio_read_folio_range` built.
        unsafe {
            let inode = Inode::<T>::from_raw((*iter).inode);
            let bio = (*context).read_ctx.cast::<bindings::bio>();
            let end = (*context).read_ctx_file_offset as u64 + u64::from((*bio).bi_iter.bi_size);
            (*bio).bi_private = ptr::without_provenance_mut(folio::past_end(inode, end));
            (*bio).bi_end_io = Some(Queue::<T>::end_read);
            (*context).read_ctx = ptr::null_mut();
            Queue::submit(inode.super_block(), bio);
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn bmap(pages: *mut bindings::address_space, block: u64) -> u64 {
        // SAFETY: The mapping belongs to an inode of ours.
        if T::is_inline(unsafe { Inode::from_raw((*pages).host) }) {
            // Zero would mean a hole. This becomes `ERANGE`.
            return u64::MAX;
        }
        // SAFETY: The table serves the mapping's inode.
        unsafe { bindings::iomap_bmap(pages, block, mapping::Table::<T>::TABLE) }
    }

    /// Vets a swap file. Without this operation, swapon(2) would trust `bmap` on any medium.
    ///
    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    #[cfg(CONFIG_SWAP)]
    unsafe extern "C" fn swap_activate(
        area: *mut bindings::swap_info_struct,
        file: *mut bindings::file,
        span: *mut bindings::sector_t,
    ) -> c_int {
        // SAFETY: The file's mapping belongs to an inode of ours.
        let inode = unsafe { Inode::<T>::from_raw((*(*file).f_mapping).host) };
        if !T::is_in_place(inode.super_block()) {
            return EINVAL.to_errno();
        }
        // SAFETY: These are the arguments of this operation, and the table serves the inode.
        unsafe { bindings::iomap_swapfile_activate(area, file, span, mapping::Table::<T>::TABLE) }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn writepages(
        pages: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: The mapping belongs to an inode that the table serves, and zeroes are a valid
        // start for the rest of the context.
        unsafe {
            bindings::iomap_writepages(&mut bindings::iomap_writepage_ctx {
                inode: (*pages).host,
                wbc: control,
                ops: Self::WRITEBACK,
                ..mem::zeroed()
            })
        }
    }

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn writeback_range(
        context: *mut bindings::iomap_writepage_ctx,
        folio: *mut bindings::folio,
        position: u64,
        len: c_uint,
        end: u64,
    ) -> isize {
        // SAFETY: The context is ours for the call, and so is its inode. The folio is locked.
        let (inode, iomap, data) = unsafe {
            (
                Inode::<T>::from_raw((*context).inode),
                &mut (*context).iomap,
                Folio::from_raw(folio, bindings::folio_size(folio)),
            )
        };
        let mapped = iomap.offset as u64..iomap.offset as u64 + iomap.length;
        // A hole may have got a reservation since, which outdates no mapping.
        let reusable = u32::from(iomap.type_) != bindings::IOMAP_HOLE
            && mapped.contains(&position)
            && iomap.validity_cookie == T::sequence(inode);
        if !reusable {
            let range = position..position + u64::from(len);
            let result = T::map_writeback(inode, range, &data).and_then(|mut mapping| {
                match mapping.backing {
                    Backing::Delayed => return Err(EIO),
                    // It is stored already, so there is nothing to submit.
                    Backing::Inline => mapping.backing = Backing::Hole,
                    _ => {}
                }
                mapping.store(inode, position, iomap)
            });
            if result.is_err() {
                return to_errno(result) as isize;
            }
        }
        // SAFETY: The context maps `position`, and the rest are this operation's arguments.
        unsafe { bindings::iomap_add_to_ioend(context, folio, position as i64, end as i64, len) }
    }

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn writeback_submit(
        context: *mut bindings::iomap_writepage_ctx,
        error: c_int,
    ) -> c_int {
        // SAFETY: `wb_ctx` is the unsubmitted ioend that `iomap_add_to_ioend` built for an inode of
        // ours, which is what `Queue::end_writeback` expects. On an error, iomap fails it.
        unsafe {
            let sb = Inode::<T>::from_raw((*context).inode).super_block();
            let bio = &raw mut (*(*context).wb_ctx.cast::<bindings::iomap_ioend>()).io_bio;
            (*bio).bi_private = ptr::from_ref(T::queue(sb)).cast_mut().cast();
            (*bio).bi_end_io = Some(Queue::<T>::end_writeback);
            if error != 0 {
                return bindings::iomap_ioend_writeback_submit(context, error);
            }
            Queue::submit(sb, bio);
            0
        }
    }
}
