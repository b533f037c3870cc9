// SPDX-License-Identifier: GPL-2.0

//! Recording a change to a long chain of AEDs by overwriting only those that it touches.
//!
//! Each AED goes on describing the same blocks of the file, with the help of new AEDs if it
//! overflows. So any of these writes may arrive without the others, as long as the size stays. Only
//! the entry's count of recorded blocks can then be wrong, and recovery corrects that.

use super::{
    copy::{descriptors, Chain, NewChain, Version},
    Inode,
};
use crate::{
    alloc::Draw,
    commit::{Commit, Stage},
    format::{
        address::{BlockAddress, FileBlock},
        chain::ChainLayout,
        entry::file_type,
        error::{Result, ResultExt},
        extent::Allocation,
    },
    host::{Box, Vec},
    txn::Txn,
    volume::{
        extents::{ExtentMap, ExtentState, Part},
        limit, Extents, Volume,
    },
};
use core::ops::Range;

/// A chain is written anew once it has so many times the AEDs that its extents alone would fill.
/// Holes and half-empty AEDs each account for a factor of two.
const MOST_SLACK: u64 = 4;

/// The entry, or one AED of the recorded chain.
struct Holder {
    /// Nothing for the entry.
    address: Option<BlockAddress>,
    next: Option<BlockAddress>,
    blocks: Range<FileBlock>,
    is_rewritten: bool,
}

fn holders(extents: &Extents) -> impl Iterator<Item = Holder> + '_ {
    let parts = extents.map.parts();
    parts.iter().enumerate().map(move |(index, part)| {
        let next = extents.chain.get(index).copied();
        let end = parts.get(index + 1).map_or(ExtentMap::BEYOND, |p| p.start);
        Holder {
            address: index.checked_sub(1).map(|index| extents.chain[index]),
            next,
            blocks: part.start..end,
            // The entry may have less room than it had, and the last AED has the end of the file.
            is_rewritten: part.has_changed || index == 0 || next.is_none(),
        }
    })
}

impl Holder {
    /// Cuts `list` into the shares of this holder and of the new AEDs that have to follow it.
    fn shares<'a>(
        &self,
        layout: &ChainLayout,
        list: &'a [Allocation],
    ) -> impl Iterator<Item = &'a [Allocation]> {
        let (has_next, in_block) = (self.next.is_some(), layout.in_block() as usize);
        let mut room = self
            .address
            .map_or(layout.in_entry() as usize, |_| in_block);
        let mut rest = Some(list);
        core::iter::from_fn(move || {
            let list = rest.take()?;
            if list.len() + usize::from(has_next) <= room {
                return Some(list);
            }
            // Within a file, each half keeps room for the next change.
            let wanted = if has_next { list.len() / 2 } else { list.len() };
            let (share, more) = list.split_at(wanted.min(room - 1));
            (rest, room) = (Some(more), in_block);
            Some(share)
        })
    }
}

impl Inode {
    /// The blocks within its size that have data.
    fn recorded_blocks(&self, map: &ExtentMap) -> u64 {
        let states = [ExtentState::Written, ExtentState::Outdated];
        let past_end = map.within(self.block_size.block_from(self.size())..ExtentMap::BEYOND);
        let past_end = past_end.filter(|extent| states.contains(&extent.state));
        states.iter().map(|&state| map.blocks(state)).sum::<u64>()
            - past_end.map(|extent| extent.length).sum::<u64>()
    }

    /// The extents, if the file is of a kind whose AEDs may be overwritten.
    fn patchable_extents(&self) -> Option<&Extents> {
        let is_plain = self.entry.file_type() == file_type::REGULAR && !self.is_immutable();
        (self.extents.as_deref()).filter(|extents| {
            is_plain
                && !extents.chain.is_empty()
                && extents.map.parts().len() == extents.chain.len() + 1
        })
    }

    /// Tells whether a power cut may have come between its AEDs and its entry. Its extents have
    /// been loaded.
    pub(crate) fn has_wrong_block_count(&self) -> bool {
        self.patchable_extents().is_some_and(|extents| {
            self.recorded_blocks(&extents.map) != self.entry.fields.blocks_recorded.get()
        })
    }

    pub(crate) fn correct_block_count(&mut self, volume: &Volume) -> Result {
        self.sound_extents(volume)?;
        if let Some(blocks) = self.loaded_map().map(|map| self.recorded_blocks(map)) {
            self.entry_mut().fields.blocks_recorded = blocks.into();
        }
        Ok(())
    }

    /// Tells whether the recorded holders can go on describing the blocks that they do.
    fn keeps_its_parts(&self, txn: &Txn<'_>, extents: &Extents) -> bool {
        let Some(recorded) = self.recorded().filter(|_| txn.rules().overwrites_aeds) else {
            return false;
        };
        let end = self.block_size.block_from(self.size().min(recorded.size));
        // The descriptors have to add up to the size, which changes with another write.
        (self.size() == recorded.size || txn.rules().atomic_commits)
            && self.next_form(txn) == self.entry.form()
            && (extents.map.parts().last()).is_some_and(|last| last.start < end)
            && (extents.chain.iter()).all(|aed| aed.partition == self.location.partition)
    }

    /// Tells whether a patch writes less than a new chain, and has all that it needs.
    #[inline(never)]
    fn is_worth_patching(&self, txn: &mut Txn<'_>, extents: &Extents) -> Result<bool> {
        let (layout, map) = (self.chain_layout(txn)?, &extents.map);
        let recorded = ExtentState::ALL
            .into_iter()
            .filter(|state| state.is_recorded());
        let fewest = layout.blocks(recorded.map(|state| map.extents(state)).sum());
        let (mut rewritten, mut new) = (0, 0);
        for holder in holders(extents).filter(|holder| holder.is_rewritten) {
            let list = descriptors(self.block_size, map, self.size(), holder.blocks.clone())?;
            new += holder.shares(&layout, &list).count() as u64 - 1;
            rewritten += u64::from(holder.address.is_some());
            if rewritten + new >= fewest {
                return Ok(false);
            }
            if let Some(address) = holder.address {
                if (txn
                    .allocator
                    .check_packet(txn.volume, address)
                    .or_damage()?)
                .is_err()
                {
                    return Ok(false);
                }
            }
        }
        let length = extents.chain.len() as u64 + new;
        if length > MOST_SLACK * fewest || (length + 1) * layout.in_block() > limit::DESCRIPTORS {
            return Ok(false);
        }
        // The reservation stays whole, since no old AED comes free to refill it.
        let space = txn.allocator.space(self.location.partition);
        Ok(new == 0 || (space.ensure(txn.volume, new, Draw::Nothing).or_damage()?).is_ok())
    }

    /// Adds the AEDs that have changed to `commit`, unless the chain has to be written anew.
    #[inline(never)]
    pub(super) fn patch(
        &self,
        txn: &mut Txn<'_>,
        commit: &mut Commit,
        taken: &mut NewChain,
    ) -> Result<Option<Box<Version>>> {
        let Some(extents) = self.patchable_extents() else {
            return Ok(None);
        };
        if !self.keeps_its_parts(txn, extents) || !self.is_worth_patching(txn, extents)? {
            return Ok(None);
        }
        let (layout, mut first) = (self.chain_layout(txn)?, Vec::new());
        let mut chain = Chain {
            keeps_old: true,
            ..Chain::default()
        };
        for holder in holders(extents) {
            let (mut address, mut start) = (holder.address, holder.blocks.start);
            chain.add(address, start)?;
            if !holder.is_rewritten {
                continue;
            }
            let list = descriptors(
                self.block_size,
                &extents.map,
                self.size(),
                holder.blocks.clone(),
            )?;
            let (mut shares, mut stage) =
                (holder.shares(&layout, &list).peekable(), Stage::Describe);
            while let Some(share) = shares.next() {
                let mut next = holder.next;
                if shares.peek().is_some() {
                    next = Some(taken.take(txn, self.location.partition)?);
                    start = Part::end(self.block_size, start, share);
                    chain.add(next, start)?;
                }
                match address {
                    Some(aed) => {
                        let block = layout.encode_aed(aed, share, next, txn.volume.sealer())?;
                        commit.put(txn.volume, stage, aed, block)?;
                    }
                    None => first = layout.encode_in_entry(share, next)?,
                }
                (address, stage) = (next, Stage::Fresh);
            }
        }
        let blocks = self.recorded_blocks(&extents.map);
        (self.version_with(txn, &first, blocks, self.size(), chain, ExtentMap::BEYOND)).map(Some)
    }
}
