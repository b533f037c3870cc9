// SPDX-License-Identifier: GPL-2.0

//! The note that udfrs leaves in an open integrity descriptor, after the implementation use
//! that UDF defines. A closed descriptor never has one.

use super::{
    address::{BlockAddress, BlockSize},
    extent::LongAd,
    ident::EntityId,
    integrity::{Integrity, IntegrityUse},
    time::Timestamp,
    view, IntoBytes, U16, U32,
};

on_disc! {
    /// udfrs's own addition to an LVID: it opened the volume, and may have been cut off in a
    /// rename.
    Note[18] {
        version: U16,
        flags: U16,
        steps: U16,
        // A copy of the LVID's time. The `udf` driver renews that time and keeps the rest, so a
        // difference shows that it has written since.
        recorded: Timestamp,
    }

    /// What one FID has to hold once the rename is done. The steps follow the note.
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
    /// The latest version. A volume with a later one is not written.
    pub const VERSION: u16 = 2;
    /// Another system left the volume open before udfrs did, so recovery must free no blocks.
    pub const INHERITED: u16 = 1;
    /// The steps count only if the first one has happened.
    pub const GUARDED: u16 = 2;
    /// Damage was met, so only fsck may close the volume.
    pub const DAMAGED: u16 = 4;
    /// The volume was unmounted cleanly, and is open only because of `DAMAGED`. It needs no
    /// recovery.
    pub const AT_REST: u16 = 8;
    /// The only step is a [`Step::route`], along which directories are moving. It needs version 2.
    pub const ROUTE: u16 = 16;
    /// The most directories that move along a route.
    pub const MOST_MOVES: usize = 1024;
    /// The most steps: two names, and the parent entries of two directories.
    pub const MOST_STEPS: usize = 4;

    /// The earliest version that knows `flags`.
    pub fn version_for(flags: u16) -> u16 {
        if flags & Self::ROUTE == 0 {
            return 1;
        }
        Self::VERSION
    }

    /// Tells whether this release knows its version.
    pub fn is_understood(&self) -> bool {
        (1..=Self::VERSION).contains(&self.version.get())
    }

    /// The note in the integrity descriptor `block`, which starts with `head`.
    pub fn find<'a>(head: &Integrity, block: &'a [u8]) -> Option<&'a Self> {
        let bytes = head.implementation_use(block);
        let usage: &IntegrityUse = view(bytes, 0).ok()?;
        let ours = head.state.get() != Integrity::CLOSED
            && usage.implementation.identifier == EntityId::UDFRS.identifier;
        view(bytes, size_of::<IntegrityUse>()).ok().filter(|_| ours)
    }

    /// Tells whether no other system has written the descriptor since.
    pub fn is_current(&self, head: &Integrity) -> bool {
        self.recorded.as_bytes() == head.recorded.as_bytes()
    }

    /// Tells whether `flag` is set.
    pub fn has(&self, flag: u16) -> bool {
        self.flags.get() & flag != 0
    }
}

impl Step {
    /// Has the FID at `offset` in `directory` hold `characteristics` and `icb`.
    pub fn new(directory: BlockAddress, offset: u32, characteristics: u8, icb: LongAd) -> Self {
        Self {
            directory_block: directory.block.into(),
            directory_partition: directory.partition.into(),
            characteristics,
            reserved: 0,
            offset: offset.into(),
            icb,
        }
    }

    /// Says that a directory which both `from` and `to` name has moved.
    pub fn route(from: BlockAddress, to: BlockAddress) -> Self {
        Self::new(from, 0, 0, LongAd::icb(to, 0, BlockSize::ALL[0]))
    }

    /// The directory that holds the entry.
    pub fn directory(&self) -> BlockAddress {
        BlockAddress {
            partition: self.directory_partition.get(),
            block: self.directory_block.get(),
        }
    }
}
