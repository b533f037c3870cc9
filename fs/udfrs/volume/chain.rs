// SPDX-License-Identifier: GPL-2.0

//! Lists of allocation descriptors, and the chains of blocks that continue them (4/12).

use super::{limit, Volume};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, Result, ResultExt},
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
                    return Err(Error::corrupt("too many allocation descriptors").at(home));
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
            self.read_descriptor(address, |block| match descriptors(block)? {
                list if list.is_empty() => Err(damage),
                list => Ok(list),
            })
        })
    }
}
