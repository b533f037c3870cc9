// SPDX-License-Identifier: GPL-2.0

//! write(2), through the page cache or past it.

use super::{inode, platform::Quiet, Udfrs};
use crate::{engine::resize, inode::LARGEST_FILE};
use kernel::{iov::IovIterSource, prelude::*};
use kernel_fs::{
    file::Iocb,
    iomap::{self, Direct},
};

pub(super) fn write(mut iocb: Iocb<'_, Udfrs>, from: &mut IovIterSource<'_>) -> Result<usize> {
    let file = iocb.file();
    let inode = file.inode().lock();
    inode::mount(&inode).engine().check_writable()?;
    let count = iocb.check_write(&inode, from, LARGEST_FILE)?;
    if count == 0 {
        return Ok(0);
    }
    let range = iocb.position()..iocb.position() + count as u64;
    file.modified(&inode)?;
    resize::prepare_for_write(&*inode, &range)?;

    let (result, unsynced) = if !iocb.is_direct() {
        (iomap::buffered_write(&inode, &mut iocb, from), Some(iocb))
    } else {
        match iomap::direct_write(&inode, iocb, from) {
            Direct::Finished(result) => (result, None),
            Direct::Partial(mut iocb, direct) => {
                let buffered = iomap::buffered_write(&inode, &mut iocb, from);
                (
                    iocb.finish_direct_fallback(from, direct, buffered),
                    Some(iocb),
                )
            }
        }
    };
    if result != Ok(count) && result != Err(EIOCBQUEUED) {
        let unused = range.start + result.unwrap_or(0) as u64..range.end;
        resize::release_unused(&Quiet::new(&inode), unused);
    }

    drop(inode);
    match (result, unsynced) {
        (Ok(written @ 1..), Some(mut iocb)) => iocb.sync_written(written),
        _ => result,
    }
}
