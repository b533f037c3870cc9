// SPDX-License-Identifier: GPL-2.0

//! Reading the data of a file, and telling just where that fails.

use super::browse::Browser;
use crate::{
    disc::{is_blank, tail::first_blank},
    runs::Run,
    store::{self, next_data},
};
use anyhow::Result;
use std::{fmt, fs::File, io, os::unix::fs::FileExt};
use udfrs_core::{format::address::FileBlock, inode::Location, namei::Node};

/// The bytes that are read at once.
const PIECE: u64 = 1 << 20;

const BLANK: &str = "it lies in a run of zeros that has wiped out the end of the volume";

/// The first block of a file that does not give its data.
#[derive(Debug)]
pub(super) struct BadBlock {
    /// Its number on the medium.
    pub(super) block: u64,
    /// Where in the file it is.
    pub(super) offset: u64,
    cause: io::Error,
}

impl fmt::Display for BadBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (block, offset) = (self.block, self.offset);
        write!(f, "cannot read block {block}, at byte {offset} of the file")
    }
}

impl std::error::Error for BadBlock {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.cause)
    }
}

/// Where the data of a file is. It can be read from this without going back to the entry.
#[derive(PartialEq, Eq)]
pub(super) enum Layout {
    /// The data itself.
    Embedded(Vec<u8>),
    /// Each offset in the file, with the bytes of the medium that it starts. Holes are left out.
    Extents(Vec<(u64, Run)>),
}

impl Layout {
    /// Where on the medium the data starts, unless it takes no room there.
    pub(super) fn start(&self) -> Option<u64> {
        self.pieces().next().map(|(_, bytes)| bytes.start)
    }

    fn extents(&self) -> &[(u64, Run)] {
        match self {
            Self::Embedded(_) => &[],
            Self::Extents(extents) => extents,
        }
    }

    fn pieces(&self) -> impl Iterator<Item = (u64, Run)> + '_ {
        self.extents().iter().flat_map(|(offset, bytes)| {
            let piece = move |at: u64| (offset + (at - bytes.start), at..bytes.end.min(at + PIECE));
            bytes.clone().step_by(PIECE as usize).map(piece)
        })
    }
}

impl Browser {
    /// Finds the data of a file.
    pub(super) fn layout(&self, node: &mut Node) -> Result<Layout> {
        if let Some(data) = node.embedded() {
            return Ok(Layout::Embedded(data.to_vec()));
        }
        let (medium, length) = (&self.volume.medium, node.attributes().size);
        let (size, mut block) = (medium.block_size, FileBlock(0));
        let mut extents: Vec<(u64, Run)> = Vec::with_capacity(1);
        while block < size.block_from(length) {
            let mapping = node.map(&self.volume, block)?;
            let mut blocks = mapping.blocks.min(size.block_from(length) - block);
            if let Location::Written(sector) = mapping.location {
                let (sector, run) = medium.relocate(sector);
                blocks = blocks.min(run);
                let (offset, start) = (size.bytes(block.0), size.bytes(sector.0));
                let end = start + size.bytes(blocks).min(length - offset);
                match extents.last_mut() {
                    Some((at, last)) if last.end == start && start - last.start == offset - *at => {
                        last.end = end
                    }
                    _ => extents.push((offset, start..end)),
                }
            }
            block = block + blocks;
        }
        Ok(Layout::Extents(extents))
    }

    /// Blames the byte `at` of the medium, among the `bytes` that are at `offset` in their file.
    fn bad_block(&self, offset: u64, bytes: &Run, at: u64, cause: io::Error) -> BadBlock {
        let size = self.volume.medium.block_size;
        BadBlock {
            block: size.block_of(at).0,
            offset: offset + (size.bytes(size.block_of(at).0) - bytes.start),
            cause,
        }
    }

    /// The first block of a file with zeros that may never have been copied.
    pub(super) fn blank_block(&self, layout: &Layout) -> Option<BadBlock> {
        layout.extents().iter().find_map(|(offset, bytes)| {
            let start = self.blank_tail.start(&*self.drive)?;
            let at = first_blank(start, self.volume.medium.block_size, bytes)?;
            Some(self.bad_block(*offset, bytes, at, io::Error::other(BLANK)))
        })
    }

    /// Reads the `bytes` of the medium that are at `offset` in their file.
    fn read_piece(&self, offset: u64, bytes: Run) -> Result<Vec<u8>, BadBlock> {
        let (size, length) = (self.volume.medium.block_size, bytes.end - bytes.start);
        let mut piece = vec![0; size.bytes(size.blocks(length)) as usize];
        if self.drive.read_at(bytes.start, &mut piece).is_err() {
            let starts = (bytes.start..).step_by(size.length());
            for (block, at) in piece.chunks_mut(size.length()).zip(starts) {
                let bad = |cause| self.bad_block(offset, &bytes, at, cause);
                self.drive.read_at(at, block).map_err(bad)?;
            }
        }
        piece.truncate(length as usize);
        Ok(piece)
    }

    /// Yields the data of a file in pieces, each with its offset. Holes are left out.
    pub(super) fn pieces<'a>(
        &'a self,
        layout: &'a Layout,
    ) -> impl Iterator<Item = Result<(u64, Vec<u8>), BadBlock>> + 'a {
        let mut blank = self.blank_block(layout);
        self.pieces_even_if_blank(layout).map(move |piece| {
            let (offset, piece) = piece?;
            let reached = blank.take_if(|bad| bad.offset < offset + piece.len() as u64);
            reached.map_or(Ok((offset, piece)), Err)
        })
    }

    /// The same, for a caller that can tell whether the zeros of a [`Self::blank_block`] are right.
    pub(super) fn pieces_even_if_blank<'a>(
        &'a self,
        layout: &'a Layout,
    ) -> impl Iterator<Item = Result<(u64, Vec<u8>), BadBlock>> + 'a {
        let embedded = match layout {
            Layout::Embedded(data) => Some(Ok((0, data.clone()))),
            Layout::Extents(_) => None,
        };
        let read = |(offset, bytes)| Ok((offset, self.read_piece(offset, bytes)?));
        embedded.into_iter().chain(layout.pieces().map(read))
    }

    /// Hands `take` the data of a file in pieces, each with its offset. Holes are left out.
    pub fn read(
        &self,
        node: &mut Node,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> Result<()> {
        for piece in self.pieces(&self.layout(node)?) {
            let (offset, piece) = piece?;
            take(offset, &piece)?;
        }
        Ok(())
    }

    /// Copies the data of a file to the empty `target`. `progress` is told the bytes of each piece.
    pub fn copy(
        &self,
        node: &mut Node,
        target: &File,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        let (layout, mut end) = (self.layout(node)?, 0);
        if let Layout::Embedded(data) = &layout {
            progress(data.len() as u64);
            return Ok(target.write_all_at(data, 0)?);
        }
        if let Some(bad) = self.blank_block(&layout) {
            return Err(bad.into());
        }
        for (offset, bytes) in layout.pieces() {
            let length = bytes.end - bytes.start;
            end = offset + length;
            progress(length);
            // The kernel does not say which side has failed, so a read and a write find that out.
            if (self.drive.plain_file().filter(|_| length == PIECE))
                .is_none_or(|from| store::copy_range(from, bytes.clone(), target, offset).is_err())
            {
                target.write_all_at(&self.read_piece(offset, bytes)?, offset)?;
            }
        }
        if end < node.size() {
            target.set_len(node.size())?;
        }
        Ok(())
    }
}

/// A comparison of a file on the volume with one of the host that is as long.
pub(super) struct Comparison {
    other: File,
    /// The bytes that are known to be the same.
    same: u64,
    differs: bool,
}

impl Comparison {
    pub(super) fn new(other: File) -> Self {
        Self {
            other,
            same: 0,
            differs: false,
        }
    }

    fn read(&self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.other.read_exact_at(&mut bytes, self.same)?;
        Ok(bytes)
    }

    fn advance(&mut self, length: usize, difference: Option<usize>) {
        self.same += difference.unwrap_or(length) as u64;
        self.differs = difference.is_some();
    }

    /// Compares the hole that reaches up to `end`.
    fn take_hole(&mut self, end: u64) -> io::Result<()> {
        while !self.differs && self.same < end {
            let data = next_data(&self.other, self.same)?.unwrap_or(end..end);
            self.same = data.start.min(end);
            let theirs = self.read((data.end.min(end) - self.same).min(PIECE))?;
            let find = || theirs.iter().position(|&byte| byte != 0);
            self.advance(theirs.len(), (!is_blank(&theirs)).then(find).flatten());
        }
        Ok(())
    }

    /// Compares the next `piece`, which is at `offset`.
    pub(super) fn take(&mut self, offset: u64, piece: &[u8]) -> io::Result<()> {
        self.take_hole(offset)?;
        if !self.differs {
            let theirs = self.read(piece.len() as u64)?;
            let find = || theirs.iter().zip(piece).position(|(a, b)| a != b);
            self.advance(piece.len(), (theirs != piece).then(find).flatten());
        }
        Ok(())
    }

    /// The offset of the first byte that differs in files of this `size`.
    pub(super) fn finish(mut self, size: u64) -> io::Result<Option<u64>> {
        self.take_hole(size)?;
        Ok(self.differs.then_some(self.same))
    }
}
