// SPDX-License-Identifier: GPL-2.0

//! Records of free space.

use super::{extents, padded, sealed};
use crate::runs::{address_of, Run, Runs};
use udfrs_core::format::{
    address::{BlockAddress, BlockSize},
    chain::ChainLayout,
    entry::{file_type, IcbTag},
    error::Result,
    extent::{Allocation, ExtentKind, Form},
    space::{SpaceBitmap, SpaceEntry},
    tag::{id, Sealer, Tag},
    FromZeros, IntoBytes,
};

const HEADER: u64 = size_of::<SpaceBitmap>() as u64;
/// The bytes of a bitmap that are held in memory at once.
const PIECE: u64 = 1 << 20;

/// The bytes in the bitmap of a partition of `blocks` blocks.
pub fn bitmap_bytes(blocks: u32) -> u64 {
    HEADER + u64::from(blocks.div_ceil(8))
}

fn set_bits(bytes: &mut [u8], bits: Run) {
    let whole = bits.start.div_ceil(8).min(bits.end / 8)..bits.end / 8;
    bytes[whole.start as usize..whole.end as usize].fill(0xff);
    let ends = (bits.start..whole.start * 8).chain((whole.end * 8).max(bits.start)..bits.end);
    ends.for_each(|bit| bytes[bit as usize / 8] |= 1 << (bit % 8));
}

/// The bitmap in which `free` of the blocks `all` are free, for `location`. It comes in pieces
/// of whole blocks, each with the index of its first.
pub fn bitmap(
    all: Run,
    free: &Runs,
    location: u32,
    size: BlockSize,
    sealer: Sealer,
) -> impl Iterator<Item = Result<(u64, Vec<u8>)>> + '_ {
    let blocks = (all.end - all.start) as u32;
    let length = bitmap_bytes(blocks);
    (0..length).step_by(PIECE as usize).map(move |start| {
        let mut piece = vec![0; PIECE.min(length - start) as usize];
        let skipped = if start == 0 { HEADER as usize } else { 0 };
        let (head, body) = piece.split_at_mut(skipped);
        let first = all.start + 8 * start.saturating_sub(HEADER);
        for run in free.within(first..all.end.min(first + 8 * body.len() as u64)) {
            set_bits(body, run.start - first..run.end - first);
        }
        if start == 0 {
            let header = SpaceBitmap {
                tag: Tag::new_zeroed(),
                bits: blocks.into(),
                bytes: blocks.div_ceil(8).into(),
            };
            head.copy_from_slice(header.as_bytes());
            sealer.seal(head, id::SPACE_BITMAP, location)?;
        }
        Ok((size.blocks(start), padded(piece, size)))
    })
}

/// The extents that a space table lists `free` as.
pub fn table_extents(free: &Runs, size: BlockSize) -> Vec<Allocation> {
    let describe = |run: Run| {
        let bytes = size.bytes(run.end - run.start);
        extents(ExtentKind::Allocated, address_of(run.start), bytes, size)
    };
    free.iter().flat_map(describe).collect()
}

/// The blocks of a table of `free` at `address`, continued in `chain`. Its entry comes last.
pub fn table(
    free: &Runs,
    address: BlockAddress,
    chain: &[BlockAddress],
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<(BlockAddress, Vec<u8>)>> {
    let mut blocks = Vec::new();
    let extents = table_extents(free, size);
    let mut first =
        ChainLayout::of_space_table(size)?.encode(&extents, chain, &sealer, &mut |at, block| {
            blocks.push((at, block.to_vec()));
            Ok(())
        })?;
    ChainLayout::end_space_table(&mut first)?;
    let head = SpaceEntry {
        tag: Tag::new_zeroed(),
        icb: IcbTag::new(file_type::SPACE_ENTRY, Form::Short),
        descriptors_length: (first.len() as u32).into(),
    };
    let bytes = [head.as_bytes(), &first].concat();
    let entry = sealed(&bytes, id::SPACE_ENTRY, address.block, size, sealer)?;
    blocks.push((address, entry));
    Ok(blocks)
}

#[cfg(test)]
mod tests {
    #[test]
    fn just_the_bits_asked_for_are_set() {
        for (start, end) in (0..32).flat_map(|start| (start..32).map(move |end| (start, end))) {
            let mut bytes = [0; 4];
            super::set_bits(&mut bytes, start..end);
            assert_eq!(u32::from_le_bytes(bytes), (1 << end) - (1 << start));
        }
    }
}
