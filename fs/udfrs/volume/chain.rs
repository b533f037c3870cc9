// SPDX-License-Identifier: GPL-2.0

//! Lists of allocation descriptors, and the chains of blocks that continue them (4/12).

use super::{
    limit,
    write::commit::{Commit, Stage},
    Volume,
};
use crate::{
    format::{
        address::{BlockAddress, BlockSize},
        error::{Error, ErrorKind, Result, ResultExt},
        extent::{Allocation, AllocationExtent, ExtentKind, Form},
        tag::{id, Tag},
    },
    host::{Map, Vec},
};

impl Volume {
    /// Shows `visit` each descriptor, continuations included, of the list that starts with
    /// `first` in the block `home`.
    pub(super) fn walk_chain(
        &self,
        form: Form,
        first: &[u8],
        mut home: BlockAddress,
        visit: &mut dyn FnMut(Allocation) -> Result,
    ) -> Result {
        let mut list = Vec::copy_of(first)?;
        let mut seen = Map::new();
        let mut budget = 0..limit::DESCRIPTORS;
        loop {
            let mut next = None;
            for allocation in form.decode(&list, home.partition) {
                if budget.next().is_none() {
                    return Err(limit::past::DESCRIPTORS.at(home));
                }
                visit(allocation).at(home)?;
                if allocation.kind == ExtentKind::Continuation {
                    next = Some(allocation.address);
                    break;
                }
            }
            let Some(next) = next else {
                return Ok(());
            };
            if seen.get(&next).is_some() {
                return Err(Error::corrupt("allocation descriptors form a loop").at(next));
            }
            seen.insert(next, ())?;
            self.medium.device.pause()?;
            // On a disc, the chain of a VAT or a metadata file may lie beside blank sectors.
            let remapped = (self.partition(next.partition)).is_ok_and(|home| home.is_remapped());
            if remapped || self.medium.device.drive().is_none() {
                self.read_around(next);
            }
            (list, home) = (self.read_continuation(next)?, next);
        }
    }

    fn read_continuation(&self, address: BlockAddress) -> Result<Vec<u8>> {
        let descriptors = |block: &[u8]| Ok(Vec::copy_of(AllocationExtent::descriptors(block)?)?);
        let verified = self.read_descriptor(address, |block| {
            Tag::require(block, address.block.into(), id::ALLOCATION_EXTENT)?;
            descriptors(block)
        });
        // `udf` has never checked these tags, so discs with bad ones may be in use.
        verified.or_damage()?.or_else(|damage| {
            if self.layout.aftermath.wary {
                return Err(damage);
            }
            self.read_descriptor(address, |block| match descriptors(block)? {
                list if list.is_empty() => Err(damage),
                list => Ok(list),
            })
        })
    }
}

/// How a list of descriptors is spread over an entry and a chain.
#[derive(Clone, Copy)]
pub(super) struct ChainLayout {
    form: Form,
    in_entry: u64,
    in_block: u64,
}

impl ChainLayout {
    /// Makes the layout for an entry that has `room` bytes for descriptors.
    pub(super) fn new(form: Form, room: usize, size: BlockSize) -> Result<Self> {
        if room < form.size() {
            let cause = "the attributes leave no room in the entry";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        Ok(Self {
            form,
            in_entry: (room / form.size()) as u64,
            in_block: ((size.length() - AllocationExtent::SIZE) / form.size()) as u64,
        })
    }

    /// The descriptors that need no chain.
    pub(super) fn in_entry(&self) -> u64 {
        self.in_entry
    }

    /// The blocks in the chain for `count` descriptors. Each costs one more to point at it.
    pub(super) fn blocks(&self, count: u64) -> u64 {
        count
            .saturating_sub(self.in_entry)
            .div_ceil(self.in_block - 1)
    }

    /// Spreads `list` over the entry and `chain`. Adds the chain's blocks to `commit`, and
    /// returns the entry's part.
    pub(super) fn encode(
        &self,
        volume: &Volume,
        mut list: &[Allocation],
        chain: &[BlockAddress],
        commit: &mut Commit,
    ) -> Result<Vec<u8>> {
        let mut fill =
            |block: &mut [u8], mut end: usize, room: u64, next: Option<&BlockAddress>| {
                let count = (room as usize - usize::from(next.is_some())).min(list.len());
                let link = next.map(|&address| Allocation {
                    kind: ExtentKind::Continuation,
                    bytes: volume.medium.block_size.get(),
                    address,
                });
                for allocation in list[..count].iter().chain(&link) {
                    end = self.form.encode(block, end, allocation)?;
                }
                list = &list[count..];
                Result::Ok(end)
            };
        let mut first = volume.medium.new_block()?;
        let end = fill(&mut first, 0, self.in_entry, chain.first())?;
        first.truncate(end);
        for (index, &address) in chain.iter().enumerate() {
            let mut block = volume.medium.new_block()?;
            let end = fill(
                &mut block,
                AllocationExtent::SIZE,
                self.in_block,
                chain.get(index + 1),
            )?;
            AllocationExtent::seal(&mut block, end, address.block, &volume.layout.sealer)?;
            commit.put(volume, Stage::Fresh, address, block)?;
        }
        Ok(first)
    }
}
