// SPDX-License-Identifier: GPL-2.0

//! Direct I/O.

use super::{mapping, Operations, Queue};
use crate::{
    bindings,
    file::{File, Iocb},
    inode::{Inode, Locked, SharedGuard},
    to_count, to_errno, to_loff,
};
use core::{marker::PhantomData, ptr};
use kernel::{
    iov::{IovIterDest, IovIterSource},
    prelude::*,
};

/// How a direct write ended.
pub enum Direct<'a, T: Operations> {
    /// The request is done with, or is in flight if this is [`EIOCBQUEUED`].
    Finished(Result<usize>),
    /// It wrote this many bytes, and the rest must go through the page cache.
    Partial(Iocb<'a, T>, usize),
}

/// Reads from the device, or through the page cache if the data is kept with the inode.
pub fn direct_read<T: Operations>(
    locked: &SharedGuard<'_, T>,
    mut iocb: Iocb<'_, T>,
    to: &mut IovIterDest<'_>,
) -> Result<usize> {
    iocb.file().check_inode(locked)?;
    if T::is_inline(locked) {
        return iocb.buffered_read(to);
    }
    iocb.file().accessed();
    // SAFETY: The iterator is valid, the inode is locked, and the request is not used again.
    unsafe { Table::transfer(&iocb, to.as_raw(), 0) }
}

/// Writes to the device, extending the file if need be.
pub fn direct_write<'a, T: Operations>(
    locked: &Locked<T>,
    iocb: Iocb<'a, T>,
    from: &mut IovIterSource<'_>,
) -> Direct<'a, T> {
    if let Err(error) = iocb.file().check_inode(locked) {
        return Direct::Finished(Err(error));
    }
    let start = iocb.position();
    let end = start + from.len() as u64;
    // The size changes only under the inode's lock, and the zeros around a partial block must not
    // race with another write to that block.
    let alone = end > locked.size() || (start | end) % locked.block_size() != 0;
    if alone {
        locked.wait_for_direct_io();
    }
    let flags = if alone {
        bindings::IOMAP_DIO_FORCE_WAIT
    } else {
        0
    };
    // SAFETY: The iterator is valid, the inode is locked, and a queued request is dropped.
    match unsafe { Table::transfer(&iocb, from.as_raw(), flags) } {
        Ok(written) if !from.is_empty() => Direct::Partial(iocb, written),
        Err(ENOTBLK) => Direct::Partial(iocb, 0),
        result => Direct::Finished(result),
    }
}

/// The `iomap_dio_ops` of `T`. Its functions get inodes and files of `T` that outlive the call.
struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const READ: &'static bindings::iomap_dio_ops = &bindings::iomap_dio_ops {
        end_io: None,
        submit_io: Some(Self::submit_io),
        bio_set: ptr::null_mut(),
    };

    const WRITE: &'static bindings::iomap_dio_ops = &bindings::iomap_dio_ops {
        end_io: Some(Self::end_write::<false>),
        ..*Self::READ
    };

    const WRITE_AND_WAIT: &'static bindings::iomap_dio_ops = &bindings::iomap_dio_ops {
        end_io: Some(Self::end_write::<true>),
        ..*Self::READ
    };

    /// Runs a transfer in the direction of `iter`.
    ///
    /// # Safety
    ///
    /// `iter` must be valid, and the inode locked: for a write, exclusively. `iocb` must not be
    /// used again if the result is [`EIOCBQUEUED`].
    unsafe fn transfer(
        iocb: &Iocb<'_, T>,
        iter: *mut bindings::iov_iter,
        flags: u32,
    ) -> Result<usize> {
        // SAFETY: `iter` is valid.
        let table = match unsafe { (*iter).data_source } {
            true if flags & bindings::IOMAP_DIO_FORCE_WAIT != 0 => Self::WRITE_AND_WAIT,
            true => Self::WRITE,
            false => Self::READ,
        };
        let mappings = mapping::Table::<T>::TABLE;
        // SAFETY: The inode is one that the tables serve, and the caller promises the rest.
        let result = to_count(unsafe {
            bindings::iomap_dio_rw(
                iocb.as_raw(),
                iter,
                mappings,
                table,
                flags,
                ptr::null_mut(),
                0,
            )
        });
        if result == Err(EIOCBQUEUED) {
            iocb.set_queued();
        }
        result
    }

    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn submit_io(
        iter: *const bindings::iomap_iter,
        bio: *mut bindings::bio,
        _offset: bindings::loff_t,
    ) {
        // SAFETY: The inode is ours, and iomap hands over the bio for submission.
        unsafe { Queue::submit(Inode::<T>::from_raw((*iter).inode).super_block(), bio) };
    }

    /// Completes a direct write. Only a synchronous one (`WAITED`) may extend the file: an
    /// asynchronous one may complete after a truncation, and must not undo it.
    ///
    /// # Safety
    ///
    /// Only iomap may call it, through this table.
    unsafe extern "C" fn end_write<const WAITED: bool>(
        iocb: *mut bindings::kiocb,
        size: isize,
        error: c_int,
        flags: c_uint,
    ) -> c_int {
        // SAFETY: The request is valid until it completes, and holds a file of ours.
        let (file, start) =
            unsafe { (File::<T>::from_raw((*iocb).ki_filp), (*iocb).ki_pos as u64) };
        let (inode, end) = (file.inode(), start + size as u64);
        let old_size = inode.size();
        let extends = WAITED && end > old_size;
        // A plain overwrite may complete in an interrupt, and changes nothing that is recorded.
        let overwrite = flags & bindings::IOMAP_DIO_UNWRITTEN == 0 && !extends;
        // SAFETY: The request is valid.
        let queued = unsafe { (*iocb).ki_complete.is_some() };
        if error != 0 && queued && flags & bindings::IOMAP_DIO_UNWRITTEN != 0 {
            // The caller cannot give these blocks back, and here another write may be using them.
            // Eviction can, so have that follow the last close.
            // SAFETY: The inode is valid, and a failure completes in a task.
            unsafe { bindings::d_mark_dontcache(inode.as_raw()) };
        }
        if error != 0 || size == 0 || overwrite {
            return error;
        }
        to_errno(T::end_write(inode, start..end).map(|()| {
            if extends {
                // SAFETY: An extending write is waited for, so this task holds the inode's lock.
                unsafe {
                    bindings::i_size_write(inode.as_raw(), to_loff(end));
                    bindings::pagecache_isize_extended(
                        inode.as_raw(),
                        to_loff(old_size),
                        to_loff(start),
                    );
                }
            }
        }))
    }
}
