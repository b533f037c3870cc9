// SPDX-License-Identifier: GPL-2.0

//! Telling the kernel of a new partition table, through the `BLKRRPART` ioctl.

#![allow(unsafe_code)]

use rustix::{
    io::Errno,
    ioctl::{ioctl, opcode, NoArg, Opcode},
};
use std::{fs::File, io};

const BLKRRPART: Opcode = opcode::none(0x12, 95);

/// Has the kernel read the partition table of the block `device` again, if it can have one.
pub(super) fn reread(device: &File) -> io::Result<()> {
    // SAFETY: `BLKRRPART` takes no argument, and touches no memory of the caller.
    match unsafe { ioctl(device, NoArg::<BLKRRPART>::new()) } {
        // It is a partition itself, or a kind of disk that has none.
        Err(Errno::INVAL) => Ok(()),
        result => Ok(result?),
    }
}
