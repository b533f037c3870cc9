// SPDX-License-Identifier: GPL-2.0

//! Allocation descriptors, and the blocks that continue a list of them (4/14.14, 4/14.5).

use super::{
    address::{BlockAddress, BlockSize, Sector},
    error::{Error, ErrorKind, Result},
    put,
    revision::UDF_2_01,
    slice,
    tag::{id, Sealer, Tag},
    view, FromZeros, U16, U32,
};
use crate::host::Vec;

on_disc! {
    /// An extent descriptor (`extent_ad`): a run of sectors.
    ExtentAd[8] {
        length: U32,
        location: U32,
    }

    /// A short allocation descriptor (`short_ad`): a run of blocks in the descriptor's partition.
    ShortAd[8] {
        length: U32,
        block: U32,
    }

    /// A long allocation descriptor (`long_ad`): a run of blocks in any partition. Only a FID uses
    /// `unique_id`.
    LongAd[16] {
        length: U32,
        block: U32,
        partition: U16,
        flags: U16,
        unique_id: U32,
    }

    /// The start of an allocation extent descriptor (AED), a block that continues a list of
    /// allocation descriptors.
    AllocationExtent[24] {
        tag: Tag,
        previous: U32,
        descriptors_length: U32,
    }
}

const LENGTH_BITS: u32 = 30;
const LENGTH_MASK: u32 = (1 << LENGTH_BITS) - 1;

impl ExtentAd {
    /// Describes `blocks` blocks from `sector` on.
    pub fn new(sector: Sector, blocks: u64, size: BlockSize) -> Self {
        Self {
            length: (size.bytes(blocks) as u32).into(),
            location: (sector.0 as u32).into(),
        }
    }
}

impl ShortAd {
    /// The length in bytes, without the extent's kind.
    pub fn bytes(&self) -> u32 {
        self.length.get() & LENGTH_MASK
    }
}

impl LongAd {
    /// Describes `bytes` recorded bytes at `address`.
    pub fn new(address: BlockAddress, bytes: u32) -> Self {
        Self {
            length: bytes.into(),
            block: address.block.into(),
            partition: address.partition.into(),
            ..Self::new_zeroed()
        }
    }

    /// The ICB field of a FID that leads to the entry at `address` and has the unique ID `id`.
    ///
    /// UDF requires the ID from 2.00 on (UDF 2.3.4.3). Before that its bytes are implementation
    /// use (UDF 2.3.10.1), and hold it too, since recovery tells hard links apart by it.
    pub fn icb(address: BlockAddress, id: u64, size: BlockSize) -> Self {
        Self {
            unique_id: (id as u32).into(),
            ..Self::new(address, size.get())
        }
    }

    /// The first block.
    pub fn address(&self) -> BlockAddress {
        BlockAddress {
            partition: self.partition.get(),
            block: self.block.get(),
        }
    }

    /// The length in bytes, without the extent's kind.
    pub fn bytes(&self) -> u32 {
        self.length.get() & LENGTH_MASK
    }

    /// The first block, unless the field is unused.
    pub fn target(&self) -> Option<BlockAddress> {
        (self.bytes() != 0).then(|| self.address())
    }
}

/// What an allocation descriptor says about its extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentKind {
    /// The blocks hold data.
    Recorded = 0,
    /// The blocks belong to the file, and read as zeros.
    Allocated = 1,
    /// There are no blocks.
    Hole = 2,
    /// The list goes on in this block.
    Continuation = 3,
}

/// An allocation descriptor of either form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// What the extent is.
    pub kind: ExtentKind,
    /// Its length in bytes, less than 2^30.
    pub bytes: u32,
    /// Its first block.
    pub address: BlockAddress,
}

/// How an entry records where its data is (4/14.6.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// With [`ShortAd`]s.
    Short = 0,
    /// With [`LongAd`]s.
    Long = 1,
    /// The data is in the entry.
    Embedded = 3,
}

impl Form {
    /// The bits of the ICB flags that hold the form.
    pub const MASK: u16 = 7;

    /// Takes the form from ICB flags.
    pub fn from_flags(flags: u16) -> Result<Self> {
        match flags & Self::MASK {
            0 => Ok(Self::Short),
            1 => Ok(Self::Long),
            3 => Ok(Self::Embedded),
            2 => Err(Error::new(
                ErrorKind::Unsupported,
                "extended allocation descriptors",
            )),
            _ => Err(Error::corrupt("unknown kind of allocation descriptor")),
        }
    }

    /// The bytes in one descriptor.
    pub fn size(self) -> usize {
        match self {
            Self::Long => size_of::<LongAd>(),
            _ => size_of::<ShortAd>(),
        }
    }

    /// Goes through a `list` that lies in `partition`. A zero length ends it.
    pub fn decode(self, list: &[u8], partition: u16) -> impl Iterator<Item = Allocation> + '_ {
        list.chunks_exact(self.size()).map_while(move |bytes| {
            let short: &ShortAd = view(bytes, 0).ok()?;
            let allocation = Allocation {
                kind: match short.length.get() >> LENGTH_BITS {
                    0 => ExtentKind::Recorded,
                    1 => ExtentKind::Allocated,
                    2 => ExtentKind::Hole,
                    _ => ExtentKind::Continuation,
                },
                bytes: short.bytes(),
                address: BlockAddress {
                    partition: view::<LongAd>(bytes, 0).map_or(partition, |l| l.partition.get()),
                    block: short.block.get(),
                },
            };
            (allocation.bytes != 0).then_some(allocation)
        })
    }

    /// Returns a proper list for a file of `size` bytes, if `list` uses all 32 bits for lengths.
    ///
    /// The DVDs of a game console give a file of up to 4 GiB one extent, whose length runs into
    /// the two bits of its kind. Read by the rules, such a list would end before its file does.
    pub fn split_long_extents(
        self,
        list: &[u8],
        size: u64,
        block_size: usize,
    ) -> Result<Option<Vec<u8>>> {
        let extents = || {
            let all = list.chunks_exact(self.size());
            let all = all.filter_map(|bytes| Some((view::<ShortAd>(bytes, 0).ok()?, bytes)));
            all.take_while(|(extent, _)| extent.length.get() != 0)
        };
        let lengths = || extents().map(|(extent, _)| extent.length.get());
        let is_continuation = |length: u32| {
            length >> LENGTH_BITS == ExtentKind::Continuation as u32
                && (1..=block_size).contains(&((length & LENGTH_MASK) as usize))
        };
        if lengths().all(|length| length <= LENGTH_MASK)
            || lengths().map(u64::from).sum::<u64>() != size
            || lengths().any(is_continuation)
        {
            return Ok(None);
        }
        let blocks = LENGTH_MASK >> block_size.trailing_zeros();
        let mut split = Vec::new();
        for (extent, bytes) in extents() {
            let (mut left, mut block) = (extent.length.get(), extent.block.get());
            while left != 0 {
                let length = if left > LENGTH_MASK {
                    blocks * block_size as u32
                } else {
                    left
                };
                let part = ShortAd {
                    length: length.into(),
                    block: block.into(),
                };
                let start = split.len();
                split.extend_from_slice(bytes)?;
                put(&mut split, start, &part)?;
                left -= length;
                block = block.saturating_add(blocks);
            }
        }
        Ok(Some(split))
    }

    /// Writes `allocation` at `offset`, and returns the offset that follows it.
    pub fn encode(self, list: &mut [u8], offset: usize, allocation: &Allocation) -> Result<usize> {
        let length = ((allocation.kind as u32) << LENGTH_BITS) | allocation.bytes;
        let long = LongAd::new(allocation.address, length);
        let (length, block) = (long.length, long.block);
        match self {
            Self::Long => put(list, offset, &long),
            _ => put(list, offset, &ShortAd { length, block }),
        }
    }
}

impl AllocationExtent {
    /// The bytes before the descriptors.
    pub const SIZE: usize = size_of::<Self>();

    /// The descriptors in a continuation `block`.
    pub fn descriptors(block: &[u8]) -> Result<&[u8]> {
        let length = view::<Self>(block, 0)?.descriptors_length.get();
        slice(block, Self::SIZE, length as usize)
    }

    /// Finishes a continuation `block` whose descriptors end at `end`.
    pub fn seal(block: &mut [u8], end: usize, location: u32, sealer: &Sealer) -> Result {
        let header = Self {
            descriptors_length: ((end - Self::SIZE) as u32).into(),
            ..Self::new_zeroed()
        };
        put(block, 0, &header)?;
        // Readers older than UDF 2.01 know only a CRC over the header (UDF 2.3.11.1).
        let covers_list = sealer.revision >= UDF_2_01;
        let covered = if covers_list { end } else { Self::SIZE };
        sealer.seal(&mut block[..covered], id::ALLOCATION_EXTENT, location)
    }
}
