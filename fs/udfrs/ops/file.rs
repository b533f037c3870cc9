// SPDX-License-Identifier: GPL-2.0

//! Open regular files.

use super::{inode, ioctl, platform::Quiet, readahead, setattr, write, File, Inode, Udfrs};
use crate::engine::{commit, resize};
use core::ops::Range;
use kernel::{
    iov::{IovIterDest, IovIterSource},
    prelude::*,
};
use kernel_fs::{
    file::{Area, Fallocate, Iocb, Operations, Whence},
    iomap,
};

/// Makes the inode durable, with its names and the data that has been written back.
pub(super) fn sync_inode(inode: &Inode) -> Result {
    // With `lazytime`, the VFS holds times back.
    setattr::record_times(inode);
    Ok(commit::commit(inode.super_block())?)
}

/// The file operations of a regular file.
pub(super) struct RegularFile;

#[vtable]
impl Operations for RegularFile {
    type FileSystem = Udfrs;

    fn llseek(file: &File, offset: i64, whence: Whence) -> Result<u64> {
        iomap::llseek(file, offset, whence)
    }

    fn fsync(file: &File, range: Range<u64>) -> Result {
        // What did arrive is worth committing, even if some of it did not.
        let written = file.write_and_wait(range);
        written.and(sync_inode(file.inode()))
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        ioctl::ioctl(file, command, argument)
    }

    fn read_iter(mut iocb: Iocb<'_, Udfrs>, to: &mut IovIterDest<'_>) -> Result<usize> {
        if iocb.is_direct() {
            return iomap::direct_read(&iocb.file().inode().lock_shared(), iocb, to);
        }
        if iocb.position() == 0 {
            readahead::read_ahead(iocb.file());
        }
        iocb.buffered_read(to)
    }

    fn write_iter(iocb: Iocb<'_, Udfrs>, from: &mut IovIterSource<'_>) -> Result<usize> {
        write::write(iocb, from)
    }

    fn fallocate(file: &File, mode: Fallocate, range: Range<u64>, keep_size: bool) -> Result {
        let mode = match mode {
            Fallocate::Allocate => resize::Fallocate::Allocate,
            Fallocate::Zero => resize::Fallocate::Zero,
            Fallocate::Punch => resize::Fallocate::Punch,
        };
        let inode = file.inode().lock();
        resize::check_fallocate(inode::mount(&inode).engine(), mode)?;
        if !keep_size && range.end > inode.size() {
            inode.check_size(range.end)?;
        }
        file.modified(&inode)?;
        resize::fallocate(&Quiet::new(&inode), mode, range, keep_size)?;
        setattr::sync_if_asked(&inode)
    }

    fn mmap_prepare(area: Area<'_, Udfrs>) -> Result {
        iomap::mmap_prepare(area);
        Ok(())
    }
}
