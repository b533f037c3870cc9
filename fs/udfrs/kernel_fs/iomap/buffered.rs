// SPDX-License-Identifier: GPL-2.0

//! Dirtying the page cache: writes and zeroing.

use super::{mapping, Folio, Operations};
use crate::{
    bindings,
    file::Iocb,
    inode::{Inode, Locked},
    to_count, to_errno, to_loff,
};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{error::to_result, iov::IovIterSource, prelude::*};

/// Writes to the page cache, extending the file if need be.
pub fn buffered_write<T: Operations>(
    locked: &Locked<T>,
    iocb: &mut Iocb<'_, T>,
    from: &mut IovIterSource<'_>,
) -> Result<usize> {
    iocb.file().check_inode(locked)?;
    // SAFETY: The inode is locked and is one that the tables serve.
    to_count(unsafe {
        bindings::iomap_file_buffered_write(
            iocb.as_raw(),
            from.as_raw(),
            mapping::Table::<T>::TABLE,
            Table::<T>::WRITE,
            ptr::null_mut(),
        )
    })
}

/// Zeroes, in the page cache, the parts of `range` that have data.
pub fn zero_range<T: Operations>(locked: &Locked<T>, range: Range<u64>) -> Result {
    if range.is_empty() {
        return Ok(());
    }
    let start = to_loff(range.start);
    // SAFETY: The inode is locked and is one that the tables serve.
    to_result(unsafe {
        bindings::iomap_zero_range(
            locked.as_raw(),
            start,
            to_loff(range.end) - start,
            ptr::null_mut(),
            mapping::Table::<T>::TABLE,
            Table::<T>::WRITE,
            ptr::null_mut(),
        )
    })
}

/// The C tables of `T`. Their functions get inodes and files of `T` that outlive the call.
struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const WRITE: &'static bindings::iomap_write_ops = &bindings::iomap_write_ops {
        get_folio: None,
        put_folio: None,
        iomap_valid: Some(Self::iomap_valid),
        read_folio_range: Some(Self::read_folio_range),
    };

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn iomap_valid(
        inode: *mut bindings::inode,
        iomap: *const bindings::iomap,
    ) -> bool {
        // SAFETY: The inode is ours, and `iomap` is valid.
        let (inode, sequence) = unsafe { (Inode::from_raw(inode), (*iomap).validity_cookie) };
        T::sequence(inode) == sequence
    }

    /// Reads the blocks that a write covers only in part.
    ///
    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn read_folio_range(
        iter: *const bindings::iomap_iter,
        folio: *mut bindings::folio,
        position: bindings::loff_t,
        len: usize,
    ) -> c_int {
        // SAFETY: `iter` is valid and unchanged during the call, and its inode is ours.
        let (inode, iomap) = unsafe { (Inode::<T>::from_raw((*iter).inode), &(*iter).iomap) };
        if iomap.flags & mapping::INLINE != 0 {
            // SAFETY: The folio is locked. The mapping is the first block, so `len` bytes are.
            let mut folio = unsafe { Folio::zeroed(folio, len) };
            // The inode's lock keeps the data from moving.
            return to_errno(
                T::read_inline(inode, &mut folio).and_then(|read| read.then_some(()).ok_or(EIO)),
            );
        }
        let sb = inode.super_block();
        let address = iomap.addr + (position - iomap.offset) as u64;
        let read = bindings::req_op_REQ_OP_READ;
        let zeros = super::folio::past_end(inode, position as u64 + len as u64).min(len);
        // SAFETY: The allocation cannot fail, as it may sleep, and gives a bio with room for one
        // range. The folio is locked and holds that range until the bio has completed.
        unsafe {
            let bio =
                bindings::blk_next_bio(ptr::null_mut(), iomap.bdev, 1, read, bindings::GFP_NOFS);
            (*bio).bi_iter.bi_sector = address >> bindings::SECTOR_SHIFT;
            let offset = (position - bindings::folio_pos(folio)) as usize;
            bindings::bio_add_folio_nofail(bio, folio, len, offset);
            let error = super::Queue::submit_and_wait(sb, bio);
            bindings::bio_put(bio);
            bindings::folio_zero_range(folio, offset + len - zeros, zeros);
            error
        }
    }
}
