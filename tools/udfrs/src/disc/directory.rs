// SPDX-License-Identifier: GPL-2.0

//! The entries of a directory, and what can be saved of a damaged one.

use super::{file::File, Disc};
use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
};
use udfrs_core::{
    format::{
        address::{BlockAddress, BlockSize},
        extent::Form,
        fid::Fid,
        name::{Name, Utf8},
        slice,
        tag::{id, Tag},
        view,
    },
    volume::limit,
};

/// The most blocks that differ from their mirror for which both copies are tried.
const MOST_DISPUTES: usize = 64;

/// The data of a directory.
pub struct Directory {
    pub(crate) bytes: Vec<u8>,
    /// Where each block of the data is.
    pub(crate) blocks: Vec<BlockAddress>,
    pub(crate) size: BlockSize,
}

/// An entry of a directory.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    /// The byte of the directory at which it starts.
    pub offset: usize,
    /// Its fixed part.
    pub fid: &'a Fid,
    /// All of it.
    pub bytes: &'a [u8],
    /// Whether its tag is valid.
    pub intact: bool,
}

impl<'a> Slot<'a> {
    /// The name as it is recorded.
    pub fn recorded_name(&self) -> &'a [u8] {
        slice(
            self.bytes,
            self.fid.name_offset(),
            self.fid.name_length.into(),
        )
        .unwrap_or(&[])
    }

    /// The name as Linux shows it.
    pub fn name(&self) -> Option<Name> {
        Name::decode_file_name(self.recorded_name(), &Utf8)
    }

    /// Tells whether this is the entry for the parent.
    pub fn is_parent(&self) -> bool {
        self.fid.is(Fid::PARENT) && !self.fid.is(Fid::DELETED)
    }

    /// Tells whether the entry gives a file a name.
    pub fn is_name(&self) -> bool {
        !self.fid.is(Fid::PARENT | Fid::DELETED)
    }
}

impl Directory {
    /// The block that holds the byte at `offset`.
    pub fn block_at(&self, offset: usize) -> BlockAddress {
        let index = (offset / self.size.length()).min(self.blocks.len() - 1);
        self.blocks[index]
    }

    fn slot(&self, offset: usize) -> Option<Slot<'_>> {
        let fid: &Fid = view(&self.bytes, offset).ok()?;
        if fid.tag.id.get() != id::FILE_IDENTIFIER || fid.size() > self.size.length() {
            return None;
        }
        let bytes = slice(&self.bytes, offset, fid.size()).ok()?;
        let intact = Tag::intact(bytes).is_ok();
        Some(Slot {
            offset,
            fid,
            bytes,
            intact,
        })
    }

    /// The first intact entry that starts after the byte `start`, and before `end`.
    fn next_intact(&self, start: usize, end: usize) -> Option<usize> {
        let mut later = (start + 4..end).step_by(4);
        later.find(|&at| self.slot(at).is_some_and(|slot| slot.intact))
    }

    /// Where to go on after `slot`, unless it is too damaged to count as an entry.
    fn after(&self, slot: &Slot<'_>) -> Option<usize> {
        let end = slot.offset + slot.bytes.len();
        if slot.intact {
            return Some(end);
        }
        let swallowed = self.next_intact(slot.offset, end);
        let fits = swallowed.is_none() && (end == self.bytes.len() || self.slot(end).is_some());
        // The drivers accept an entry whose CRC length matches its size, whatever the CRC.
        let lengths_agree =
            Tag::SIZE + usize::from(slot.fid.tag.crc_length.get()) == slot.bytes.len();
        (fits || lengths_agree).then(|| swallowed.unwrap_or(end))
    }

    /// Goes through the entries, and the stretches between them that hold none.
    pub fn parts(&self) -> impl Iterator<Item = Result<Slot<'_>, Range<usize>>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            let (start, end) = (offset, self.bytes.len());
            if start >= end {
                return None;
            }
            let slot = self.slot(start);
            if let Some((slot, next)) = slot.and_then(|slot| Some((slot, self.after(&slot)?))) {
                offset = next;
                return Some(Ok(slot));
            }
            offset = self.next_intact(start, end).unwrap_or(end);
            Some(Err(start..offset))
        })
    }

    /// Goes through the entries.
    pub fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        self.parts().flatten()
    }

    /// Where the parent entry leads.
    pub fn parent(&self) -> Option<BlockAddress> {
        Some(self.slots().find(Slot::is_parent)?.fid.icb.address())
    }

    fn intact_bytes(&self) -> usize {
        self.slots()
            .filter(|slot| slot.intact)
            .map(|slot| slot.bytes.len())
            .sum()
    }

    fn swap_block(&mut self, index: usize, other: &mut [u8]) {
        let own = self.bytes.chunks_mut(self.size.length()).nth(index);
        let own = own.unwrap_or_default();
        own.swap_with_slice(&mut other[..own.len()]);
    }
}

impl Disc<'_> {
    /// Reads the data of a directory. What cannot be read is zeros.
    pub fn read_directory(&self, file: &File) -> Directory {
        let mut directory = Directory {
            bytes: Vec::new(),
            blocks: Vec::new(),
            size: self.size,
        };
        if file.entry.form() == Form::Embedded {
            directory.bytes = file.entry.content.to_vec();
        }
        let most = self
            .size
            .blocks(limit::DIRECTORY_BYTES.min(self.source.size()));
        for block in self.blocks_in(file).take(most as usize) {
            let bytes = block.and_then(|block| self.read_replica(block, 0).ok());
            directory
                .bytes
                .extend(bytes.unwrap_or_else(|| vec![0; self.size.length()]));
            directory.blocks.push(block.unwrap_or(file.location));
        }
        directory.bytes.truncate(file.entry.size() as usize);
        if directory.blocks.is_empty() {
            directory.blocks.push(file.location);
        } else if self.is_mirrored(file.location.partition)
            && directory.intact_bytes() < directory.bytes.len()
        {
            self.consult_mirror(&mut directory);
        }
        directory
    }

    /// Shows `visit` the path of the file at `top` and of those below it, the nearest first, until
    /// that returns something. It goes only to the paths that are `wanted`, and gives up early on a
    /// huge or deep tree.
    pub fn search<T>(
        &self,
        top: BlockAddress,
        wanted: impl Fn(&[u8]) -> bool,
        mut visit: impl FnMut(&[u8], &File) -> Option<T>,
    ) -> Option<T> {
        const MOST_FILES: usize = 1 << 18;
        const LONGEST_PATH: usize = 512;
        let (mut pending, mut seen) = (VecDeque::from([(Vec::new(), top)]), BTreeSet::from([top]));
        // Files that share no blocks cannot have more than the medium.
        let mut blocks_left = self.sectors();
        while let Some((path, address)) = pending.pop_front() {
            let Ok(file) = self.read_file(address) else {
                continue;
            };
            let names = if file.is_directory() {
                file.entry.size()
            } else {
                0
            };
            let blocks = file.chain.len() as u64 + self.size.blocks(names);
            blocks_left = blocks_left.checked_sub(blocks)?;
            if let Some(found) = visit(&path, &file) {
                return Some(found);
            }
            let directory = (names != 0).then(|| self.read_directory(&file));
            for slot in directory.iter().flat_map(Directory::slots) {
                let name = slot
                    .name()
                    .filter(|_| slot.is_name() && seen.len() < MOST_FILES);
                let below = name.map(|name| [&path[..], b"/", &name].concat());
                let address = slot.fid.icb.address();
                let is_due =
                    |own: &Vec<u8>| own.len() < LONGEST_PATH && wanted(own) && seen.insert(address);
                pending.extend(below.filter(is_due).map(|below| (below, address)));
            }
        }
        None
    }

    /// Takes from the mirror each block that makes more of `directory` intact.
    fn consult_mirror(&self, directory: &mut Directory) {
        let own = directory.bytes.chunks(self.size.length());
        let mut disputes: Vec<(usize, Vec<u8>)> = (directory.blocks.iter().zip(own).enumerate())
            .filter_map(|(index, (&block, own))| {
                let other = self.read_replica(block, 1).ok()?;
                (!other.starts_with(own)).then_some((index, other))
            })
            .collect();
        let group = disputes.len().div_ceil(MOST_DISPUTES).max(1);
        for group in disputes.chunks_mut(group) {
            let before = directory.intact_bytes();
            group
                .iter_mut()
                .for_each(|(at, other)| directory.swap_block(*at, other));
            if directory.intact_bytes() > before {
                let taken = group.iter().map(|(at, _)| directory.blocks[*at]);
                self.from_mirror.borrow_mut().extend(taken);
            } else {
                group
                    .iter_mut()
                    .for_each(|(at, other)| directory.swap_block(*at, other));
            }
        }
    }
}
