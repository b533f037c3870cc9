// SPDX-License-Identifier: GPL-2.0

//! The note that udfrs leaves in an open integrity descriptor, after the implementation use
//! that UDF defines. A closed descriptor never has one.

use super::{address::BlockAddress, extent::LongAd, time::Timestamp, U16, U32};

on_disc! {
    /// Says that udfrs opened the volume, and what it may have been in the middle of.
    Note[18] {
        version: U16,
        flags: U16,
        steps: U16,
        // `udf` keeps the implementation identifier when it writes, but renews the time.
        recorded: Timestamp,
    }

    /// A directory entry as it has to end up. The steps follow the note.
    Step[28] {
        directory_block: U32,
        directory_partition: U16,
        characteristics: u8,
        reserved: u8,
        offset: U32,
        icb: LongAd,
    }
}

impl Note {
    /// The only version so far. A volume with a later one is not written.
    pub const VERSION: u16 = 1;
    /// Another system left the volume open before, so nothing may be freed on its behalf.
    pub const INHERITED: u16 = 1;
    /// The steps count only if the first one has happened.
    pub const GUARDED: u16 = 2;
    /// The most steps: two names, and the parent entries of two directories.
    pub const MOST_STEPS: usize = 4;
}

impl Step {
    /// The directory that holds the entry.
    pub fn directory(&self) -> BlockAddress {
        BlockAddress {
            partition: self.directory_partition.get(),
            block: self.directory_block.get(),
        }
    }
}
