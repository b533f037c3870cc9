// SPDX-License-Identifier: GPL-2.0

//! A space bitmap, which is read and written piece by piece (4/14.12, UDF 2.3.8).

use super::{
    set::{BlockSet, BIAS, GROUP_BYTES},
    Run,
};
use crate::{
    format::{
        address::{BlockAddress, BlockSize},
        error::{Error, Result},
        extent::ShortAd,
        put,
        space::SpaceBitmap,
        tag::{id, Tag},
        view, IntoBytes,
    },
    host::Vec,
    volume::{
        partition::Replica,
        write::commit::{Commit, Stage},
        Volume,
    },
};
use core::ops::Range;

#[derive(Clone, Copy, Default)]
struct GroupState {
    read: bool,
    /// A bit for each block of the bitmap in this group that has to be written.
    changed: u8,
}

pub(super) struct Bitmap {
    run: Run,
    block_size: BlockSize,
    header: SpaceBitmap,
    groups: Vec<GroupState>,
    /// The groups that have changed. It has room for all of them.
    changed: Vec<u32>,
    /// No group before this one is unread.
    first_unread: usize,
    unread_blocks: u64,
}

impl Bitmap {
    pub(super) fn new(
        volume: &Volume,
        partition: u16,
        place: ShortAd,
        free: &BlockSet,
    ) -> Result<Self> {
        let block_size = volume.medium.block_size;
        let address = BlockAddress {
            partition,
            block: place.block.get(),
        };
        let length = block_size.blocks(place.bytes().into());
        volume.check_extent(address, length)?;
        let header =
            volume.read_descriptor(address, |block| view::<SpaceBitmap>(block, 0).copied())?;
        if header.tag.id.get() != id::SPACE_BITMAP {
            return Err(Error::corrupt("not a space bitmap").at(address));
        }
        if 8 * block_size.bytes(length) < BIAS + free.length()
            || u64::from(header.bits.get()) < free.length()
        {
            return Err(Error::corrupt("space bitmap smaller than its partition").at(address));
        }

        let mut bitmap = Self {
            run: Run { address, length },
            block_size,
            header,
            groups: Vec::filled(free.groups(), GroupState::default())?,
            changed: Vec::new(),
            first_unread: 0,
            unread_blocks: free.length(),
        };
        bitmap.changed.reserve(free.groups())?;
        // A CRC over the bits could not be kept right while they are written piece by piece.
        let fields = (size_of::<SpaceBitmap>() - Tag::SIZE) as u16;
        if header.tag.crc_length.get() > fields {
            bitmap.header.tag.crc_length = fields.into();
            Tag::reseal(bitmap.header.as_mut_bytes())?;
            bitmap.touch(0..1);
        }
        Ok(bitmap)
    }

    pub(super) fn run(&self) -> Run {
        self.run
    }

    pub(super) fn unread_blocks(&self) -> u64 {
        self.unread_blocks
    }

    pub(super) fn next_unread(&mut self) -> Option<usize> {
        self.first_unread += self.groups[self.first_unread..]
            .iter()
            .position(|g| !g.read)?;
        Some(self.first_unread)
    }

    fn blocks_per_group(&self) -> u64 {
        self.block_size.blocks(GROUP_BYTES as u64)
    }

    /// Puts `group` into `free`, unless it is there already.
    pub(super) fn read(&mut self, volume: &Volume, group: usize, free: &mut BlockSet) -> Result {
        if self.groups[group].read {
            return Ok(());
        }
        volume.medium.device.pause()?;
        let mut bytes = Vec::filled(GROUP_BYTES, 0)?;
        let blocks = group as u64 * self.blocks_per_group()..self.run.length;
        for (index, buffer) in blocks.zip(bytes.chunks_mut(self.block_size.length())) {
            let rest = Run {
                length: self.run.length - index,
                address: self.run.address + index,
            };
            volume.read_ahead(rest);
            volume.read_replica(rest.address, Replica::Main, buffer)?;
        }
        free.import(group, bytes);
        self.groups[group].read = true;
        let span = free.span(group);
        self.unread_blocks -= span.end - span.start;
        Ok(())
    }

    /// Notes that the bits of `blocks` have changed.
    pub(super) fn touch(&mut self, blocks: Range<u64>) {
        let holder = |block: u64| self.block_size.block_of((block + BIAS) / 8).0;
        for index in holder(blocks.start)..=holder(blocks.end.saturating_sub(1)) {
            let group = self.block_size.bytes(index) / GROUP_BYTES as u64;
            let part = index - group * self.blocks_per_group();
            let Some(state) = self.groups.get_mut(group as usize) else {
                break;
            };
            if state.changed == 0 {
                let _ = self.changed.push(group as u32);
            }
            state.changed |= 1 << part;
        }
    }

    pub(super) fn record(&self, volume: &Volume, free: &BlockSet, commit: &mut Commit) -> Result {
        let mut bytes = Vec::filled(GROUP_BYTES, 0)?;
        for &group in self.changed.iter() {
            free.export(group as usize, &mut bytes);
            if group == 0 {
                put(&mut bytes, 0, &self.header)?;
            }
            let blocks = u64::from(group) * self.blocks_per_group()..self.run.length;
            let parts = bytes.chunks(self.block_size.length()).enumerate();
            for (index, (part, block)) in blocks.zip(parts) {
                if self.groups[group as usize].changed & (1 << part) != 0 {
                    let block = Vec::copy_of(block)?;
                    commit.put(volume, Stage::Fresh, self.run.address + index, block)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn recorded(&mut self, free: &mut BlockSet) {
        while let Some(group) = self.changed.pop() {
            self.groups[group as usize].changed = 0;
            free.compact(group as usize);
        }
    }
}
