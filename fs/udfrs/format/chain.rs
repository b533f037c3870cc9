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

    /// Ends the entry's `list` of a space table, which has a descriptor even if it is empty (4/12).
    pub fn end_space_table(list: &mut Vec<u8>) -> Result {
        Ok(list.resize(list.len().max(Form::Short.size()), 0)?)
    }

    /// The descriptors that need no chain.
    pub fn in_entry(&self) -> u64 {
        self.in_entry
    }

    /// The descriptors in one AED.
    pub fn in_block(&self) -> u64 {
        self.in_block
    }

    /// The AEDs that `count` descriptors need. Each AED takes one more descriptor to point at it.
    pub fn blocks(&self, count: u64) -> u64 {
        count
            .saturating_sub(self.in_entry)
            .div_ceil(self.in_block.max(2) - 1)
    }

    /// Cuts `list` into the shares of the entry and of so many AEDs, and fills each in turn.
    pub fn shares<'a>(
        &self,
        mut list: &'a [Allocation],
        aeds: usize,
    ) -> impl Iterator<Item = &'a [Allocation]> {
        let (in_entry, in_block) = (self.in_entry as usize, self.in_block as usize);
        (0..=aeds).map(move |index| {
            let room = if index == 0 { in_entry } else { in_block };
            let share;
            (share, list) = list.split_at((room - usize::from(index < aeds)).min(list.len()));
            share
        })
    }

    /// Returns a block with `list` and a link to any `next` AED from `start` on, and where they end.
    fn fill(
        &self,
        start: usize,
        list: &[Allocation],
        next: Option<BlockAddress>,
    ) -> Result<(Vec<u8>, usize)> {
        let (mut block, mut end) = (Vec::filled(self.size.length(), 0)?, start);
        let link = next.map(|address| Allocation {
            kind: ExtentKind::Continuation,
            bytes: self.size.get(),
            address,
        });
        for allocation in list.iter().chain(&link) {
            end = self.form.encode(&mut block, end, allocation)?;
        }
        Ok((block, end))
    }

    /// Makes the entry's part of a list, which may go on in `next`.
    pub fn encode_in_entry(
        &self,
        list: &[Allocation],
        next: Option<BlockAddress>,
    ) -> Result<Vec<u8>> {
        let (mut bytes, end) = self.fill(0, list, next)?;
        bytes.truncate(end);
        Ok(bytes)
    }

    /// Makes the sealed AED at `address`.
    pub fn encode_aed(
        &self,
        address: BlockAddress,
        list: &[Allocation],
        next: Option<BlockAddress>,
        sealer: &Sealer,
    ) -> Result<Vec<u8>> {
        let (mut block, end) = self.fill(AllocationExtent::SIZE, list, next)?;
        AllocationExtent::seal(&mut block, end, address.block, sealer)?;
        Ok(block)
    }

    /// Spreads `list` over the entry and an AED at each address in `chain`. Hands each sealed AED
    /// to `put`, and returns the entry's part. Fails if `chain` is too short.
    pub fn encode(
        &self,
        list: &[Allocation],
        chain: &[BlockAddress],
        sealer: &Sealer,
        put: &mut dyn FnMut(BlockAddress, Vec<u8>) -> Result,
    ) -> Result<Vec<u8>> {
        if self.blocks(list.len() as u64) > chain.len() as u64 {
            return Err(Error::corrupt("no room for the list of extents"));
        }
        let mut shares = self.shares(list, chain.len());
        let first = self.encode_in_entry(shares.next().unwrap_or(&[]), chain.first().copied())?;
        for (index, (&address, share)) in chain.iter().zip(shares).enumerate() {
            let next = chain.get(index + 1).copied();
            put(address, self.encode_aed(address, share, next, sealer)?)?;
        }
        Ok(first)
    }
}
