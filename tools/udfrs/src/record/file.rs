// SPDX-License-Identifier: GPL-2.0

//! File entries and their lists of extents.

use udfrs_core::{
    format::{
        address::{BlockAddress, BlockSize},
        chain::ChainLayout,
        entry::{Entry, NO_OWNER},
        error::Result,
        extent::{Allocation, ExtentKind, Form},
        tag::Sealer,
        time::Timestamp,
    },
    host,
};

/// Describes `bytes` from `address` on, in as few extents as possible.
pub fn extents(
    kind: ExtentKind,
    address: BlockAddress,
    bytes: u64,
    size: BlockSize,
) -> impl Iterator<Item = Allocation> {
    extents_up_to(kind, address, bytes, size.longest_extent(), size)
}

/// Like [`extents`], in extents of at most `longest` blocks.
pub fn extents_up_to(
    kind: ExtentKind,
    address: BlockAddress,
    bytes: u64,
    longest: u64,
    size: BlockSize,
) -> impl Iterator<Item = Allocation> {
    let step = size.bytes(longest);
    (0..bytes.div_ceil(step)).map(move |index| Allocation {
        kind,
        bytes: step.min(bytes - index * step) as u32,
        address: match kind {
            ExtentKind::Hole => BlockAddress::default(),
            _ => address + index * longest,
        },
    })
}

/// Describes `bytes` of data that lie in order from `address` on.
pub fn recorded(address: BlockAddress, bytes: u64, size: BlockSize) -> Vec<Allocation> {
    extents(ExtentKind::Recorded, address, bytes, size).collect()
}

/// Like [`recorded`], for `blocks` of a metadata file, whose extents are whole allocation units.
pub fn whole_units(
    address: BlockAddress,
    blocks: u64,
    unit: u32,
    size: BlockSize,
) -> Vec<Allocation> {
    let longest = size.longest_extent();
    let unit = u64::from(unit).clamp(1, longest);
    let (bytes, step) = (size.bytes(blocks), longest - longest % unit);
    extents_up_to(ExtentKind::Recorded, address, bytes, step, size).collect()
}

/// How the extents of `entry` are spread over it and a chain.
pub fn chain_layout(entry: &Entry, size: BlockSize) -> Result<ChainLayout> {
    // An entry that is full of attributes can still hold an empty list. With a longer list,
    // encoding the entry fails.
    let room = entry.room(size.length()).max(entry.form().size());
    ChainLayout::new(entry.form(), room, size)
}

/// The blocks of `extents` that hold data.
pub fn recorded_blocks(extents: &[Allocation], size: BlockSize) -> u64 {
    let recorded = extents
        .iter()
        .filter(|extent| extent.kind == ExtentKind::Recorded);
    recorded
        .map(|extent| size.blocks(extent.bytes.into()))
        .sum()
}

/// Puts `extents` into `entry`, and returns the block for each address in `chain`.
pub fn set_extents(
    entry: &mut Entry,
    extents: &[Allocation],
    chain: &[BlockAddress],
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<Vec<u8>>> {
    let mut blocks = Vec::new();
    entry.content =
        chain_layout(entry, size)?.encode(extents, chain, &sealer, &mut |_, block| {
            blocks.push(block.to_vec());
            Ok(())
        })?;
    entry.fields.blocks_recorded = recorded_blocks(extents, size).into();
    Ok(blocks)
}

/// Puts `data` into `entry` itself.
pub fn embed(entry: &mut Entry, data: &[u8]) -> Result {
    entry.set_form(Form::Embedded);
    entry.set_size(data.len() as u64);
    entry.fields.blocks_recorded = 0.into();
    entry.content = host::Vec::copy_of(data)?;
    Ok(())
}

/// The entry of a file that belongs to the volume, and has no name.
pub fn system_entry(extended: bool, file_type: u8, now: Timestamp) -> Entry {
    let mut entry = Entry::new(extended, file_type, Form::Short, now);
    entry.fields.base.uid = NO_OWNER.into();
    entry.fields.base.gid = NO_OWNER.into();
    entry
}

/// The block of `entry`, for `address`.
pub fn entry_block(
    entry: &Entry,
    address: BlockAddress,
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<u8>> {
    let mut block = vec![0; size.length()];
    entry.encode(&mut block, address.block, &sealer)?;
    Ok(block)
}

#[cfg(test)]
mod tests {
    use super::*;
    use udfrs_core::format::extent::AllocationExtent;

    #[test]
    fn a_chain_is_just_long_enough() {
        let size = BlockSize::ALL[0];
        for form in [Form::Short, Form::Long] {
            let layout = ChainLayout::new(form, 296, size).unwrap();
            for count in 0..200 {
                let (start, bytes) = (BlockAddress::default(), size.bytes(count));
                let all =
                    Vec::from_iter(extents_up_to(ExtentKind::Recorded, start, bytes, 1, size));
                let chain = vec![BlockAddress::default(); layout.blocks(count) as usize];
                let encode =
                    |chain| layout.encode(&all, chain, &Sealer::default(), &mut |_, _| Ok(()));
                let mut listed = 0;
                let first = layout.encode(&all, &chain, &Sealer::default(), &mut |_, block| {
                    listed += AllocationExtent::descriptors(&block)?.len();
                    Ok(())
                });
                assert_eq!(
                    (first.unwrap().len() + listed) / form.size(),
                    all.len() + chain.len()
                );
                assert!(chain.is_empty() || encode(&chain[1..]).is_err());
            }
        }
    }
}
