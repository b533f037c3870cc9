// SPDX-License-Identifier: GPL-2.0

//! Open regular files.

use super::{ioctl, File, Udfrs};
use core::ops::Range;
use kernel::{iov::IovIterDest, prelude::*};
use kernel_fs::{
    file::{Area, Iocb, Operations, Whence},
    iomap,
};

pub(super) fn fsync(file: &File, range: Range<u64>) -> Result {
    file.write_and_wait(range)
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
        fsync(file, range)
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        ioctl::ioctl(file, command, argument)
    }

    fn read_iter(mut iocb: Iocb<'_, Udfrs>, to: &mut IovIterDest<'_>) -> Result<usize> {
        match iocb.is_direct() {
            true => iomap::direct_read(&iocb.file().inode().lock_shared(), iocb, to),
            false => iocb.buffered_read(to),
        }
    }

    fn mmap_prepare(area: Area<'_, Udfrs>) -> Result {
        iomap::mmap_prepare(area);
        Ok(())
    }
}
