// SPDX-License-Identifier: GPL-2.0

//! Reading the allocation descriptors of a file, and the chain of allocation extent descriptors
//! (AEDs) that continues them (4/12).

use super::{
    extents::{Extent, ExtentMap, ExtentState, Part},
    limit,
    partition::Partition,
    Replica, Volume,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        entry::Entry,
        error::{Error, Result, ResultExt},
        extent::{Allocation, AllocationExtent, ExtentKind, Form},
        tag::{id, Tag},
    },
    host::{Map, Vec},
};

impl Volume {
    /// Shows `visit` each descriptor, continuations included, of the list that starts with
    /// `first` in the block `holder`.
    pub(crate) fn walk_chain(
        &self,
        form: Form,
        first: &[u8],
        mut holder: BlockAddress,
        visit: &mut dyn FnMut(Allocation) -> Result,
    ) -> Result {
        let mut list = Vec::copy_of(first)?;
        let mut seen = Map::new();
        let mut allowed = 0..limit::DESCRIPTORS;
        loop {
            let mut next = None;
            for allocation in form.decode(&list, holder.partition) {
                if allowed.next().is_none() {
                    return Err(limit::past::DESCRIPTORS.at(holder));
                }
                visit(allocation).at(holder)?;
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
            let remapped = (self.partition(next.partition)).is_ok_and(Partition::is_remapped);
            if remapped || self.medium.device.drive().is_none() {
                self.read_around(next);
            }
            (list, holder) = (self.read_continuation(next)?, next);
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
            if self.layout.replay.may_be_torn {
                return Err(damage);
            }
            self.read_descriptor(address, |block| match descriptors(block)? {
                list if list.is_empty() => Err(damage),
                list => Ok(list),
            })
        })
    }
}

/// What the allocation descriptors of a file say.
#[derive(Default)]
pub(crate) struct Extents {
    pub(crate) map: ExtentMap,
    /// The AEDs that continue the recorded descriptors.
    pub(crate) chain: Vec<BlockAddress>,
    /// The first block that the descriptors fail to describe, and why.
    pub(crate) damage: Option<(FileBlock, Error)>,
}

impl Extents {
    /// Adds the extents of `entry`, which is at `location`.
    #[inline(never)]
    pub(crate) fn load(
        &mut self,
        volume: &Volume,
        entry: &Entry,
        location: BlockAddress,
    ) -> Result {
        if entry.form() == Form::Embedded {
            return Ok(());
        }
        let size = volume.medium.block_size;
        let body = size.block_from(entry.size());
        let (mut start, mut parts) = (FileBlock(0), Vec::new());
        let mut add = |allocation: Allocation| {
            let (length, address) = (size.blocks(allocation.bytes.into()), allocation.address);
            let state = match allocation.kind {
                ExtentKind::Continuation => {
                    if parts.is_empty() {
                        parts.push(Part::new(FileBlock(0)))?;
                    }
                    // An AED could outgrow a link that does not lead to all of its block. A part
                    // too few keeps the chain from being patched.
                    if allocation.bytes == size.get() {
                        parts.push(Part::new(start))?;
                    }
                    return Ok(self.chain.push(address)?);
                }
                ExtentKind::Hole => None,
                ExtentKind::Recorded => Some(ExtentState::Written),
                ExtentKind::Allocated => Some(ExtentState::Preallocated),
            };
            if let Some(state) = state {
                volume.check_extent(address, length)?;
                let extent = Extent {
                    start,
                    length,
                    state,
                    address,
                };
                // What is recorded past the end of the file must not show if the file grows.
                if extent.end() > body {
                    let state = ExtentState::Preallocated;
                    self.map.set(Extent { state, ..extent })?;
                }
                if start < body {
                    self.map.set(extent.before(body))?;
                }
            }
            start = start + length;
            Ok(())
        };
        let walked = volume.walk_chain(entry.form(), &entry.content, location, &mut add);
        if let Err(damage) = walked.or_damage()? {
            if start >= body {
                volume.medium.device.warn(&damage);
            }
            self.damage = Some((start, damage));
        }
        self.map.set_parts(parts);
        Ok(())
    }

    /// The extent that holds `block`, or else the length of the hole from there on.
    pub(crate) fn find(&self, block: FileBlock) -> Result<core::result::Result<Extent, u64>> {
        let end = match self.damage {
            Some((from, damage)) if block >= from => return Err(damage),
            Some((from, _)) => from,
            None => ExtentMap::BEYOND.max(block + 1),
        };
        Ok(match self.map.from(block) {
            Some(extent) if extent.start == block => Ok(extent),
            next => Err(next.map_or(end, |next| next.start) - block),
        })
    }

    /// The written extent that holds `block` of a file that may have no holes.
    pub(crate) fn written_at(&self, block: FileBlock) -> Result<Extent> {
        match self.find(block)? {
            Ok(extent) if extent.state == ExtentState::Written => Ok(extent),
            _ => Err(Error::corrupt("part of the data is not recorded")),
        }
    }

    /// Fills `out` from the byte `offset` on of such a file.
    pub(crate) fn read_at(&self, volume: &Volume, mut offset: u64, mut out: &mut [u8]) -> Result {
        let size = volume.medium.block_size;
        let mut buffer = volume.medium.new_block()?;
        while !out.is_empty() {
            volume.medium.device.pause()?;
            let wanted = size.block_from(offset + out.len() as u64);
            let extent = self.written_at(size.block_of(offset))?.before(wanted);
            volume.read_ahead(extent.run());
            volume.read_replica(extent.address, Replica::Main, &mut buffer)?;
            let rest = &buffer[size.within(offset)..];
            let part;
            (part, out) = out.split_at_mut(rest.len().min(out.len()));
            part.copy_from_slice(&rest[..part.len()]);
            offset += part.len() as u64;
        }
        Ok(())
    }
}
