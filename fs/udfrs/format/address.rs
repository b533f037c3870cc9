// SPDX-License-Identifier: GPL-2.0

//! The three kinds of address, and the size of a block.

use core::ops::{Add, Sub};

/// A block of a file, counted from the file's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileBlock(pub u64);

/// A block of a partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockAddress {
    /// The index of the partition's map.
    pub partition: u16,
    /// The block, counted from the partition's start.
    pub block: u32,
}

/// A block-sized sector of the medium, counted from the medium's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sector(pub u64);

impl Add<u64> for FileBlock {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl Sub for FileBlock {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

impl Add<u64> for BlockAddress {
    type Output = Self;

    /// Stops at `u32::MAX`, which lies outside every partition.
    fn add(self, blocks: u64) -> Self {
        let block = u64::from(self.block).saturating_add(blocks);
        Self {
            block: u32::try_from(block).unwrap_or(u32::MAX),
            ..self
        }
    }
}

impl Add<u64> for Sector {
    type Output = Self;

    fn add(self, sectors: u64) -> Self {
        Self(self.0 + sectors)
    }
}

impl From<u32> for Sector {
    fn from(sector: u32) -> Self {
        Self(sector.into())
    }
}

/// A logical block size: 512, 1024, 2048 or 4096 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockSize(u8);

impl BlockSize {
    /// Every size, in ascending order.
    pub const ALL: [Self; 4] = [Self(9), Self(10), Self(11), Self(12)];

    /// Accepts `bytes` if it is one of the four sizes.
    pub fn new(bytes: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|size| size.get() == bytes)
    }

    /// The size in bytes.
    pub fn get(self) -> u32 {
        1 << self.0
    }

    /// The size in bytes, as the length of a buffer.
    pub fn length(self) -> usize {
        1 << self.0
    }

    /// The bytes in `blocks` blocks.
    pub fn bytes(self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.get().into())
    }

    /// The blocks needed to hold `bytes`.
    pub fn blocks(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.get().into())
    }

    /// The block that holds the byte at `offset`.
    pub fn block_of(self, offset: u64) -> FileBlock {
        FileBlock(offset >> self.0)
    }

    /// The first block that starts at or after `offset`.
    pub fn block_from(self, offset: u64) -> FileBlock {
        FileBlock(self.blocks(offset))
    }

    /// How far into its block the byte at `offset` lies.
    pub fn within(self, offset: u64) -> usize {
        (offset % u64::from(self.get())) as usize
    }

    /// The blocks in the longest extent (UDF 2).
    pub fn longest_extent(self) -> u64 {
        (1 << (30 - self.0)) - 1
    }
}
