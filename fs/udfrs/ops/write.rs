// SPDX-License-Identifier: GPL-2.0

//! write(2), through the page cache or past it.

use super::{
    change::{change_node, Cause},
    inode, resize, Locked, Udfrs,
};
use crate::volume::write::LARGEST_FILE;
use core::ops::Range;
use kernel::{iov::IovIterSource, prelude::*};
use kernel_fs::{
    file::Iocb,
    iomap::{self, Direct},
};

/// Gives back the space that a short write reserved in `range` and did not fill.
fn release_unused(inode: &Locked, range: Range<u64>) {
    let size = inode::mount(inode).block_size();
    let blocks = size.block_of(range.start)..size.block_from(range.end);
    inode.wait_for_direct_io();
    let inode = inode.lock_invalidate();
    // Once the data in these blocks has arrived, whatever is still reserved there is unused. After
    // a failure it stays so until the inode is evicted.
    let written = inode.write_and_wait(size.bytes(blocks.start.0)..size.bytes(blocks.end.0));
    let _ = written.and_then(|()| {
        change_node(&inode, Cause::Upkeep, |writer, node| {
            inode.data().outdate_mappings();
            writer.abandon(node, blocks.clone())
        })
    });
}

pub(super) fn write(mut iocb: Iocb<'_, Udfrs>, from: &mut IovIterSource<'_>) -> Result<usize> {
    let file = iocb.file();
    let inode = file.inode().lock();
    inode::mount(&inode).check_writable()?;
    let count = iocb.check_write(&inode, from, LARGEST_FILE)?;
    if count == 0 {
        return Ok(0);
    }
    let range = iocb.position()..iocb.position() + count as u64;
    file.modified(&inode)?;
    if range.end > inode.size() {
        resize::prepare_to_grow(&inode, range.start > inode.size())?;
    }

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
        release_unused(&inode, range.start + result.unwrap_or(0) as u64..range.end);
    }

    drop(inode);
    match (result, unsynced) {
        (Ok(written @ 1..), Some(mut iocb)) => iocb.sync_written(written),
        _ => result,
    }
}
