// SPDX-License-Identifier: GPL-2.0

//! File entries and their lists of extents.

use udfrs_core::{
    format::{
        address::{BlockAddress, BlockSize},
        entry::{Entry, NO_OWNER},
        error::{Error, Result},
        extent::{Allocation, AllocationExtent, ExtentKind, Form},
        tag::Sealer,
        time::Timestamp,
    },
    host,
};

/// Describes `bytes` from `address` on, in extents of at most `longest` blocks.
pub fn extents(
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
    extents(
        ExtentKind::Recorded,
        address,
        bytes,
        size.longest_extent(),
        size,
    )
    .collect()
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
    extents(
        ExtentKind::Recorded,
        address,
        size.bytes(blocks),
        longest - longest % unit,
        size,
    )
    .collect()
}

/// A list of extents that starts in `room` bytes of an entry.
#[derive(Clone, Copy)]
pub struct List {
    /// The form of its descriptors.
    pub form: Form,
    /// The bytes that the entry has for it.
    pub room: usize,
    /// The size of the blocks that continue it.
    pub size: BlockSize,
}

impl List {
    /// How many blocks it takes to continue a list of `count` extents.
    pub fn chain_length(self, count: usize) -> usize {
        let first = self.room / self.form.size();
        let each = (self.size.length() - AllocationExtent::SIZE) / self.form.size();
        // Each block gives one place to the descriptor that leads to it.
        count.saturating_sub(first).div_ceil(each - 1)
    }

    /// Returns the part for the entry, and then one block for each address in `chain`.
    pub fn encode(
        self,
        mut extents: &[Allocation],
        chain: &[BlockAddress],
        sealer: Sealer,
    ) -> Result<(Vec<u8>, Vec<Vec<u8>>)> {
        let mut fill = |list: &mut [u8], mut end: usize, next: Option<&BlockAddress>| {
            let places =
                ((list.len() - end) / self.form.size()).saturating_sub(next.is_some().into());
            let own;
            (own, extents) = extents.split_at(places.min(extents.len()));
            let link = next.map(|&address| Allocation {
                kind: ExtentKind::Continuation,
                bytes: self.size.get(),
                address,
            });
            for extent in own.iter().chain(&link) {
                end = self.form.encode(list, end, extent)?;
            }
            Ok::<_, Error>(end)
        };
        let mut first = vec![0; self.room];
        let end = fill(&mut first, 0, chain.first())?;
        first.truncate(end);
        let mut blocks = Vec::new();
        for (index, address) in chain.iter().enumerate() {
            let mut block = vec![0; self.size.length()];
            let end = fill(&mut block, AllocationExtent::SIZE, chain.get(index + 1))?;
            AllocationExtent::seal(&mut block, end, address.block, &sealer)?;
            blocks.push(block);
        }
        match extents {
            [] => Ok((first, blocks)),
            _ => Err(Error::corrupt("no room for the list of extents")),
        }
    }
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
    let list = List {
        form: entry.form(),
        room: entry.room(size.length()),
        size,
    };
    let (first, blocks) = list.encode(extents, chain, sealer)?;
    entry.content = host::Vec::copy_of(&first)?;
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
    (entry.fields.base.uid, entry.fields.base.gid) = (NO_OWNER.into(), NO_OWNER.into());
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

    #[test]
    fn a_chain_is_just_long_enough() {
        let size = BlockSize::ALL[0];
        for form in [Form::Short, Form::Long] {
            let list = List {
                form,
                room: 296,
                size,
            };
            for count in 0..200 {
                let all: Vec<_> = extents(
                    ExtentKind::Recorded,
                    BlockAddress::default(),
                    size.bytes(count),
                    1,
                    size,
                )
                .collect();
                let chain = vec![BlockAddress::default(); list.chain_length(all.len())];
                assert!(list.encode(&all, &chain, Sealer::default()).is_ok());
                assert!(
                    chain.is_empty() || list.encode(&all, &chain[1..], Sealer::default()).is_err()
                );
            }
        }
    }
}
