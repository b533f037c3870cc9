// SPDX-License-Identifier: GPL-2.0

//! Spreading a list of allocation descriptors over an entry and a chain of allocation extent
//! descriptors (AEDs; 4/12, 4/14.5).

use super::{
    address::{BlockAddress, BlockSize},
    error::{Error, ErrorKind, Result},
    extent::{Allocation, AllocationExtent, ExtentKind, Form},
    space::SpaceEntry,
    tag::Sealer,
};
use crate::host::Vec;

/// How many allocation descriptors fit into an entry, and into each AED that continues it.
#[derive(Clone, Copy)]
pub struct ChainLayout {
    form: Form,
    size: BlockSize,
    in_entry: u64,
    in_block: u64,
}

impl ChainLayout {
    /// Makes the layout for an entry that has `room` bytes for descriptors.
    pub fn new(form: Form, room: usize, size: BlockSize) -> Result<Self> {
        if room < form.size() {
            let cause = "the attributes leave no room in the entry";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        Ok(Self {
            form,
            size,
            in_entry: (room / form.size()) as u64,
            in_block: ((size.length() - AllocationExtent::SIZE) / form.size()) as u64,
        })
    }

    /// Makes the layout for an unallocated space entry (USE).
    pub fn of_space_table(size: BlockSize) -> Result<Self> {
        Self::new(Form::Short, size.length() - size_of::<SpaceEntry>(), size)
    }

    /// The descriptors that need no chain.
    pub fn in_entry(&self) -> u64 {
        self.in_entry
    }

    /// The AEDs that `count` descriptors need. Each AED takes one more descriptor to point at it.
    pub fn blocks(&self, count: u64) -> u64 {
        count
            .saturating_sub(self.in_entry)
            .div_ceil(self.in_block - 1)
    }

    /// Spreads `list` over the entry and an AED at each address in `chain`. Hands each sealed AED
    /// to `put`, and returns the entry's part. Fails if `chain` is too short.
    pub fn encode(
        &self,
        mut list: &[Allocation],
        chain: &[BlockAddress],
        sealer: &Sealer,
        put: &mut dyn FnMut(BlockAddress, Vec<u8>) -> Result,
    ) -> Result<Vec<u8>> {
        if self.blocks(list.len() as u64) > chain.len() as u64 {
            return Err(Error::corrupt("no room for the list of extents"));
        }
        let mut fill = |mut end: usize, room: u64, next: Option<&BlockAddress>| {
            let mut block = Vec::filled(self.size.length(), 0)?;
            let count = (room as usize - usize::from(next.is_some())).min(list.len());
            let link = next.map(|&address| Allocation {
                kind: ExtentKind::Continuation,
                bytes: self.size.get(),
                address,
            });
            for allocation in list[..count].iter().chain(&link) {
                end = self.form.encode(&mut block, end, allocation)?;
            }
            list = &list[count..];
            Result::Ok((block, end))
        };
        let (mut first, end) = fill(0, self.in_entry, chain.first())?;
        first.truncate(end);
        for (index, &address) in chain.iter().enumerate() {
            let next = chain.get(index + 1);
            let (mut block, end) = fill(AllocationExtent::SIZE, self.in_block, next)?;
            AllocationExtent::seal(&mut block, end, address.block, sealer)?;
            put(address, block)?;
        }
        Ok(first)
    }
}
