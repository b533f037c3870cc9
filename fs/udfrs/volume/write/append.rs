// SPDX-License-Identifier: GPL-2.0

//! Giving the blocks of files new places on a write-once medium.
//!
//! The host's data goes from [`Writer::reserve`] through [`Volume::append_data`] to
//! [`Writer::appended`]. A block that the core fills has no place until a commit appends it.

use super::{changes::Stages, Writer};
use crate::{
    format::{
        address::{BlockAddress, FileBlock, Sector},
        error::{Error, ErrorKind, Result},
        fid::Fid,
        partition::NO_BLOCK,
        tag::{id, Tag},
        view, view_mut,
    },
    host::Vec,
    media::append::track::{Content, OpenTrack},
    volume::{
        data::NOT_RECORDED,
        extents::{Extent, State},
        node::Node,
        partition::Replica,
        space::Run,
        vat::looks_like_vat,
        Volume,
    },
};

/// Blocks of data that lie in order, and that no file has yet.
#[derive(Clone, Copy, Debug)]
pub struct Appended(Run);

impl Appended {
    /// How many they are.
    pub fn blocks(&self) -> u64 {
        self.0.length
    }
}

type Fill<'a> = &'a mut dyn FnMut(&mut [u8], BlockAddress) -> Result;

impl Volume {
    /// Fails if blocks cannot be set aside for a file.
    pub fn check_preallocation(&self) -> Result {
        let cause = "a write-once medium cannot keep blocks for later";
        match self.medium.is_write_once() {
            true => Err(Error::new(ErrorKind::Unsupported, cause)),
            false => Ok(()),
        }
    }

    /// The block of the physical partition that `sector` is.
    pub(super) fn host_address(&self, sector: Sector) -> Result<BlockAddress> {
        let (partition, _) = self.written_partitions();
        let block = sector.0.checked_sub(self.partition(partition)?.start.0);
        let block = block.and_then(|block| u32::try_from(block).ok());
        let outside = Error::corrupt("the next writable address is outside the partition");
        Ok(BlockAddress {
            partition,
            block: block.ok_or(outside.at(sector))?,
        })
    }

    /// Has `fill` make the next block, and adds it unless a reader could take it for the volume's
    /// own. That happens only to a stored disc image, or to a forgery.
    fn try_add(&self, tail: &mut OpenTrack, content: Content, fill: Fill<'_>) -> Result<bool> {
        tail.slot(&self.medium)?;
        let sector = tail.next();
        let (address, block) = (self.host_address(sector)?, tail.slot(&self.medium)?);
        fill(block, address)?;
        let is_anchor =
            view::<Tag>(block, 0)?.id.get() == id::ANCHOR && Tag::verify(block, sector.0).is_ok();
        if is_anchor || looks_like_vat(block, address.block) {
            return Ok(false);
        }
        tail.advance(&self.medium, content).map(|()| true)
    }

    /// Adds the block that `fill` makes for the address that it is given, and returns that.
    pub(super) fn add_block(
        &self,
        tail: &mut OpenTrack,
        content: Content,
        fill: Fill<'_>,
    ) -> Result<BlockAddress> {
        loop {
            let mut place = BlockAddress::default();
            let mut noting = |block: &mut [u8], address| {
                place = address;
                fill(block, address)
            };
            if self.try_add(tail, content, &mut noting)? {
                return Ok(place);
            }
            // A tag fits one place only.
            tail.pad_to(&self.medium, tail.next() + 1)?;
        }
    }

    /// Appends `bytes`, and zeros for the rest of their block.
    pub(super) fn append_copy(&self, bytes: &[u8], content: Content) -> Result<BlockAddress> {
        self.medium.append(|tail| {
            self.add_block(tail, content, &mut |block, _| {
                let (used, rest) = block.split_at_mut(bytes.len());
                used.copy_from_slice(bytes);
                rest.fill(0);
                Ok(())
            })
        })
    }

    /// Appends the first of `blocks` blocks of data, and as many more as can follow it in order.
    ///
    /// `read` copies the one with an index, perhaps twice. It needs no lock but the host's on the
    /// data, and they can be read at once.
    pub fn append_data(
        &self,
        blocks: u64,
        read: &mut dyn FnMut(u64, &mut [u8]) -> Result,
    ) -> Result<Appended> {
        self.medium.append(|tail| {
            let address = self.add_block(tail, Content::Data, &mut |block, _| read(0, block))?;
            let (first, mut length) = (self.resolve(address)?.0, 1);
            while length < blocks
                && tail.next() == first + length
                && !tail.is_full()
                && self.try_add(tail, Content::Data, &mut |block, _| read(length, block))?
            {
                length += 1;
            }
            Ok(Appended(Run { address, length }))
        })
    }
}

impl Node {
    /// Appends `bytes`, which `block` of this file is from now on, and returns where it was.
    pub(super) fn move_block(
        &mut self,
        volume: &Volume,
        block: FileBlock,
        bytes: &[u8],
    ) -> Result<BlockAddress> {
        self.extents(volume)?.map.reserve(1)?;
        let address = volume.append_copy(bytes, Content::Descriptor)?;
        self.set_place(volume, block, address)
    }

    fn set_place(
        &mut self,
        volume: &Volume,
        block: FileBlock,
        address: BlockAddress,
    ) -> Result<BlockAddress> {
        let missing = NOT_RECORDED.at(self.address);
        let map = &mut self.extents(volume)?.map;
        let old = map.at(block).ok_or(missing)?.before(block + 1);
        map.set(Extent { address, ..old })?;
        self.remap();
        Ok(old.address)
    }
}

impl Writer<'_> {
    /// The address of a block that has yet to be appended.
    pub(super) fn no_place(&self) -> BlockAddress {
        BlockAddress {
            partition: self.ledger.space.partition,
            block: NO_BLOCK,
        }
    }

    /// Makes sure that the entry of `node` can be recorded once its data has been written back.
    pub(super) fn reserve_embedded(&mut self, node: &mut Node) -> Result {
        if self.ledger.budget.is_none() || node.changes.awaits_embedded {
            return Ok(());
        }
        node.changes.awaits_embedded = true;
        let reserved = self.with_room(node, &self.shape(node), |_, _| Ok(()));
        node.changes.awaits_embedded = reserved.is_ok();
        self.rebalance(node);
        reserved
    }

    /// Makes sure that the host can zero part of the block of `node` that has the byte `offset`.
    ///
    /// That takes room only on a write-once medium, and only if the block has data.
    pub fn reserve_for_zeros(&mut self, node: &mut Node, offset: u64) -> Result {
        let block = self.volume.medium.block_size.block_of(offset);
        let has_data = node
            .embedded()
            .is_some_and(|data| offset < data.len() as u64)
            || (node.extents(self.volume)?.map.at(block))
                .is_some_and(|e| e.state == State::Written);
        match self.ledger.budget.is_some() && has_data {
            true => self.reserve(node, offset..offset + 1),
            false => Ok(()),
        }
    }

    /// Makes `data` the blocks of `node` from `first` on. The file reaches at least to the byte
    /// `end`, or to the end of those blocks if that comes first.
    ///
    /// If it runs out of memory, it has to be called again.
    pub fn appended(
        &mut self,
        node: &mut Node,
        first: FileBlock,
        data: Appended,
        end: u64,
    ) -> Result {
        if node.changes.deleted {
            return Ok(());
        }
        let (size, Appended(run)) = (self.volume.medium.block_size, data);
        let blocks = first..first + run.length;
        let map = &mut node.extents(self.volume)?.map;
        map.reserve(1)?;
        self.ledger
            .freed
            .reserve(map.within(blocks.clone()).count())?;
        for old in map
            .within(blocks.clone())
            .filter(|e| e.state != State::Delayed)
        {
            self.ledger.free(old.run())?;
        }
        map.set(Extent {
            start: first,
            length: run.length,
            state: State::Written,
            address: run.address,
        })?;
        if first.0 == 0 {
            node.changes.awaits_embedded = false;
        }
        self.charge(node);
        node.remap();
        (node.entry).set_size(node.entry.size().max(end.min(size.bytes(blocks.end.0))));
        self.rebalance(node);
        Ok(())
    }

    /// Appends the changed blocks of a `directory` of `size` bytes, behind a VAT.
    ///
    /// Each entry names the block that it starts in, so its tag changes with the place. If entries
    /// cross blocks, so may tags, and all blocks move. After a failure, it can be called again.
    #[inline(never)]
    pub(super) fn append_directory(&mut self, directory: &mut Node, size: u64) -> Result {
        let (volume, block_size) = (self.volume, self.volume.medium.block_size);
        let (length, end) = (block_size.length(), block_size.block_from(size));
        let changed_from = |directory: &Node, from: FileBlock| {
            let blocks = &directory.changes.blocks;
            core::iter::successors(blocks.ceiling(&from), |&at| blocks.ceiling(&(at + 1))).find(
                |at| {
                    blocks
                        .get(at)
                        .is_some_and(|held| held.stages != Stages::default())
                },
            )
        };
        let whole = directory.changes.crossing == Some(true);
        let mut next = changed_from(directory, FileBlock(0));
        if next.is_none() {
            return Ok(());
        } else if whole {
            next = Some(FileBlock(0));
        }

        let mut window = Vec::filled(2 * length, 0)?;
        // Where in the window the next entry starts.
        let mut offset = 0;
        while let Some(block) = next.filter(|&block| block < end) {
            match whole && block.0 != 0 {
                true => window.copy_within(length.., 0),
                false => directory.read_directory_block(
                    volume,
                    block,
                    Replica::Main,
                    &mut window[..length],
                )?,
            }
            if whole && block + 1 < end {
                let second = &mut window[length..];
                directory.read_directory_block(volume, block + 1, Replica::Main, second)?;
            }
            directory.extents(volume)?.map.reserve(1)?;
            self.ledger.freed.reserve(1)?;

            let used = (size - block_size.bytes(block.0)).min(length as u64) as usize;
            let first = offset;
            let address = volume.medium.append(|tail| {
                volume.add_block(tail, Content::Descriptor, &mut |out, address| {
                    offset = first;
                    while offset < used {
                        view_mut::<Tag>(&mut window, offset)?.relocate(address.block);
                        offset += view::<Fid>(&window, offset)?.size();
                    }
                    out.copy_from_slice(&window[..length]);
                    Ok(())
                })
            })?;
            offset = offset.saturating_sub(length) * usize::from(whole);
            if let Some(held) = directory.changes.blocks.get_mut(&block) {
                held.bytes.copy_from_slice(&window[..length]);
            }
            let old = directory.set_place(volume, block, address)?;
            self.ledger.free(Run::block(old))?;
            next = match whole {
                true => Some(block + 1),
                false => changed_from(directory, block + 1),
            };
        }
        Ok(())
    }
}
