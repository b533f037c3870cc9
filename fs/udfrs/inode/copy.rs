// SPDX-License-Identifier: GPL-2.0

//! Copying the changes of an inode to a commit.

use super::{Inode, Kind};
use crate::{
    alloc::Frees,
    commit::{Commit, Stage, Stages},
    format::{
        address::{BlockAddress, BlockSize, FileBlock},
        entry::{file_type, flag, Entry},
        error::Result,
        extent::{Allocation, ExtentKind},
    },
    host::{Box, Vec},
    txn::Txn,
    volume::{
        extents::{ExtentMap, ExtentState, Part},
        Run, Volume,
    },
};
use core::ops::{DerefMut, Range};

/// The AEDs of a version, and which blocks each of them and the entry describe.
#[derive(Default)]
pub(super) struct Chain {
    pub(super) aeds: Vec<BlockAddress>,
    pub(super) parts: Vec<Part>,
    /// Whether the AEDs of the version before are among them.
    pub(super) keeps_old: bool,
}

impl Chain {
    /// Adds the entry or an `aed`, which describes the blocks from `start` on.
    pub(super) fn add(&mut self, aed: Option<BlockAddress>, start: FileBlock) -> Result {
        self.aeds.extend_from_slice(aed.as_slice())?;
        Ok(self.parts.push(Part::new(start))?)
    }
}

/// What an inode will be, once a commit has copied it.
pub(crate) struct Version {
    pub(crate) entry: Entry,
    /// There is one if the allocation descriptors have changed or are gone.
    chain: Option<Chain>,
    /// The first block that it no longer has.
    end: FileBlock,
}

impl Version {
    /// The version that has all its data in `entry`.
    #[inline(never)]
    pub(crate) fn embedded(entry: Entry) -> Result<Box<Self>> {
        Ok(Box::new(Self {
            entry,
            chain: Some(Chain::default()),
            end: FileBlock(0),
        })?)
    }
}

/// The blocks that have been taken for new AEDs. They are put back if the copy fails.
pub(crate) struct NewChain(Vec<BlockAddress>);

impl NewChain {
    pub(super) fn take(&mut self, txn: &mut Txn<'_>, partition: u16) -> Result<BlockAddress> {
        self.0.reserve(1)?;
        let block = txn.take_descriptor(partition)?;
        self.0.push(block)?;
        Ok(block)
    }
}

/// Adds the blocks of a file to a commit, and returns the version that they describe.
type Plan<F> = fn(&mut F, &mut Txn<'_>, &mut Commit, &mut NewChain) -> Result<Box<Version>>;

/// Has `plan` add `file` to `commit` if it is dirty, and makes it what was added.
///
/// A failure changes nothing.
pub(crate) fn copy_with<F: DerefMut<Target = Inode>>(
    file: &mut F,
    txn: &mut Txn<'_>,
    commit: &mut Commit,
    plan: Plan<F>,
) -> Result {
    if !file.is_dirty() {
        return Ok(());
    }
    file.check_not_broken()?;
    let mut chain = NewChain(Vec::new());
    let planned = commit.atomically(|commit| {
        let version = plan(file, txn, commit, &mut chain)?;
        let frees = file.prepare_to_adopt(txn, &version)?;
        Ok((version, frees))
    });
    let (version, frees) = planned.inspect_err(|_| {
        for &block in chain.0.iter() {
            txn.allocator.put_back(Run::block(block));
        }
    })?;
    file.adopt(txn, version, frees);
    Ok(())
}

impl Inode {
    /// Adds the changes of a file that is no directory to `commit`. A failure changes nothing.
    pub(crate) fn copy_to(mut self: &mut Self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        copy_with(&mut self, txn, commit, |inode, txn, commit, chain| {
            inode.plan_copy(txn, commit, chain)
        })
    }

    #[inline(never)]
    fn plan_copy(
        &mut self,
        txn: &mut Txn<'_>,
        commit: &mut Commit,
        chain: &mut NewChain,
    ) -> Result<Box<Version>> {
        let first = FileBlock(0);
        if let Some(bytes) = self
            .dirty_block(first)
            .filter(|_| self.stages_of(first).has(Stage::Fresh))
        {
            let bytes = Vec::copy_of(bytes)?;
            self.copy_block_to(txn, commit, first, &bytes)?;
        }
        let mut version = if !self.has_dirty_extents() {
            self.same_extents()?
        } else if let Some(patched) = self.patch(txn, commit, chain)? {
            patched
        } else {
            self.describe(txn, commit, chain, self.entry.size(), ExtentMap::BEYOND)?
        };
        if self.has_dirty_extents() && self.kind == Kind::Regular {
            commit.follow_earlier_writes();
        }
        let stage = match self.entry.file_type() {
            file_type::METADATA_BITMAP => Stage::BitmapLength,
            file_type::METADATA => Stage::Map,
            file_type::METADATA_MIRROR => Stage::Mirror,
            _ if self.has_dirty_extents() => Stage::Describe,
            _ => self.update_stage(),
        };
        self.put_final_entry(txn, commit, stage, &mut version.entry)?;
        Ok(version)
    }

    /// The first stage that can have its entry, if that has the allocation descriptors it had.
    pub(crate) fn update_stage(&self) -> Stage {
        // The stream directory may be a new one.
        if self.has_streams() {
            return Stage::Describe;
        }
        Stage::Update
    }

    fn prepare_to_adopt(&mut self, txn: &mut Txn<'_>, version: &Version) -> Result<Frees> {
        let mut runs = 0;
        if let (Some(extents), Some(chain)) = (&mut self.extents, &version.chain) {
            extents.map.reserve(1)?;
            runs = extents.map.within(version.end..ExtentMap::BEYOND).count();
            if !chain.keeps_old {
                runs += extents.chain.len();
            }
        }
        txn.allocator.reserve_frees(runs)
    }

    /// Becomes `version`, and frees the old AEDs and the blocks that it no longer has.
    #[inline(never)]
    fn adopt(&mut self, txn: &mut Txn<'_>, mut version: Box<Version>, mut frees: Frees) {
        if let (Some(extents), Some(chain)) = (&mut self.extents, version.chain.take()) {
            let cut = version.end..ExtentMap::BEYOND;
            super::resize::free_within(txn, &mut frees, &extents.map, cut.clone());
            let old = core::mem::replace(&mut extents.chain, chain.aeds);
            for &block in old.iter().filter(|_| !chain.keeps_old) {
                txn.allocator.free(&mut frees, Run::block(block));
            }
            let cleared = extents.map.clear(cut.start, cut.end);
            extents.map.set_parts(chain.parts);
            self.expect_success(cleared);
        }
        self.entry = version.entry.take();
        // Readers need the blocks in memory until the commit has been written.
        let end = if self.embedded().is_some() {
            FileBlock(0)
        } else {
            version.end
        };
        self.retain_blocks(|block, dirty| {
            dirty.stages = Stages::default();
            block < end
        });
        self.begin_commit();
        self.update_reservation(txn);
    }

    /// Adds `entry` to `commit`. Before the last stages, it still counts the links that go.
    pub(crate) fn put_entry(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        stage: Stage,
        entry: &mut Entry,
    ) -> Result {
        let count = entry.fields.base.link_count;
        if (Stage::Update..Stage::Release).contains(&stage) && self.stale_links() != 0 {
            let names = self.names().saturating_add(self.stale_links());
            entry.fields.base.link_count = self.link_count(names).into();
        }
        let mut block = volume.medium.new_block()?;
        entry.encode(&mut block, self.location.block, volume.sealer())?;
        entry.fields.base.link_count = count;
        commit.put(volume, stage, self.location, block)
    }

    /// Adds the new `entry` in `stage`, and again at the end if its link count falls.
    pub(crate) fn put_final_entry(
        &self,
        txn: &Txn<'_>,
        commit: &mut Commit,
        stage: Stage,
        entry: &mut Entry,
    ) -> Result {
        if self.recorded().is_none() || txn.rules().atomic_commits {
            return self.put_entry(txn.volume, commit, Stage::Fresh, entry);
        }
        if !self.is_deleted() {
            self.put_entry(txn.volume, commit, stage, entry)?;
        }
        if self.is_deleted() || self.stale_links() != 0 {
            self.put_entry(txn.volume, commit, Stage::Release, entry)?;
        }
        Ok(())
    }

    /// The version whose allocation descriptors are those that the entry has.
    #[inline(never)]
    pub(crate) fn same_extents(&self) -> Result<Box<Version>> {
        Ok(Box::new(Version {
            entry: self.entry.with_content(&self.entry.content)?,
            chain: None,
            end: ExtentMap::BEYOND,
        })?)
    }

    /// The AEDs that it would need if it were cut to `size` bytes.
    pub(crate) fn chain_length_at(&mut self, txn: &Txn<'_>, size: u64) -> Result<u64> {
        let (block_size, layout) = (self.block_size, self.chain_layout(txn)?);
        let map = &self.extents(txn.volume)?.map;
        let list = descriptors(
            block_size,
            map,
            size,
            FileBlock(0)..block_size.block_from(size),
        )?;
        Ok(layout.blocks(list.len() as u64))
    }

    /// The version with `size` bytes and the blocks before `end`. Its AEDs are added to `commit`.
    pub(crate) fn describe(
        &mut self,
        txn: &mut Txn<'_>,
        commit: &mut Commit,
        taken: &mut NewChain,
        size: u64,
        end: FileBlock,
    ) -> Result<Box<Version>> {
        let (block_size, layout) = (self.block_size, self.chain_layout(txn)?);
        let list = descriptors(
            block_size,
            &self.extents(txn.volume)?.map,
            size,
            FileBlock(0)..end,
        )?;
        let (mut chain, mut start) = (Chain::default(), FileBlock(0));
        let aeds = layout.blocks(list.len() as u64) as usize;
        if aeds != 0 {
            for (index, share) in layout.shares(&list, aeds).enumerate() {
                let aed = (index != 0).then(|| taken.take(txn, self.location.partition));
                chain.add(aed.transpose()?, start)?;
                start = Part::end(block_size, start, share);
            }
        }
        let first = commit.put_chain(txn.volume, &layout, &list, &chain.aeds)?;
        let recorded = list
            .iter()
            .filter(|allocation| allocation.kind == ExtentKind::Recorded);
        let blocks = recorded
            .map(|allocation| block_size.blocks(allocation.bytes.into()))
            .sum();
        self.version_with(txn, &first, blocks, size, chain, end)
    }

    /// The version whose entry has the descriptors `first`, and counts so many recorded `blocks`.
    #[inline(never)]
    pub(super) fn version_with(
        &self,
        txn: &Txn<'_>,
        first: &[u8],
        blocks: u64,
        size: u64,
        chain: Chain,
        end: FileBlock,
    ) -> Result<Box<Version>> {
        let mut entry = self.entry.with_content(first)?;
        entry.fields.blocks_recorded = blocks.into();
        entry.set_form(self.next_form(txn));
        entry.set_size(size);
        entry.change_flags(flag::CONTIGUOUS | flag::NON_RELOCATABLE, 0);
        let chain = Some(chain);
        Ok(Box::new(Version { entry, chain, end })?)
    }
}

/// The allocation descriptors for `blocks` of a file of `size` bytes whose extents are in `map`.
///
/// All together add up to the size exactly, and only what is allocated past it follows
/// (UDF 2.3.6.4).
pub(super) fn descriptors(
    block_size: BlockSize,
    map: &ExtentMap,
    size: u64,
    blocks: Range<FileBlock>,
) -> Result<Vec<Allocation>> {
    let body = block_size.block_from(size);
    let mut list = Vec::new();
    let mut add =
        |kind: ExtentKind, mut from: FileBlock, to: FileBlock, mut address: BlockAddress| {
            while from < to {
                let stop = if from < body { to.min(body) } else { to };
                let stop = stop.min(from + block_size.longest_extent());
                let last_byte = if stop == body {
                    size
                } else {
                    block_size.bytes(stop.0)
                };
                let is_past_end = from >= body && kind == ExtentKind::Recorded;
                list.push(Allocation {
                    kind: if is_past_end {
                        ExtentKind::Allocated
                    } else {
                        kind
                    },
                    bytes: (last_byte - block_size.bytes(from.0)) as u32,
                    address,
                })?;
                if kind != ExtentKind::Hole {
                    address = address + (stop - from);
                }
                from = stop;
            }
            Result::Ok(())
        };
    let mut next = blocks.start;
    for extent in map.within(blocks.clone()) {
        let kind = match extent.state {
            ExtentState::Written | ExtentState::Outdated => ExtentKind::Recorded,
            ExtentState::Preallocated | ExtentState::Claimed => ExtentKind::Allocated,
            ExtentState::Placed | ExtentState::Delayed => continue,
        };
        add(
            ExtentKind::Hole,
            next,
            extent.start,
            BlockAddress::default(),
        )?;
        next = extent.end();
        add(kind, extent.start, next, extent.address)?;
    }
    add(
        ExtentKind::Hole,
        next,
        body.min(blocks.end),
        BlockAddress::default(),
    )?;
    Ok(list)
}
