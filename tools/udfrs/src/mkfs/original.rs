// SPDX-License-Identifier: GPL-2.0

//! A file of the host whose data goes onto a new volume.

use crate::{
    runs::{Run, Runs},
    store,
    text::escape_path,
};
use anyhow::{ensure, Context, Result};
use std::{
    fs::{File, Metadata},
    io,
    ops::Range,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::SystemTime,
};
use udfrs_core::format::address::BlockSize;

/// The unit of `st_blocks`.
const STAT_BLOCK: u64 = 512;
/// The bytes that are copied at once.
const PIECE: u64 = 4 << 20;

/// A regular file, as it was when the tree was listed.
pub struct Original {
    pub(super) path: PathBuf,
    pub(super) length: u64,
    /// The bytes that are not to be recorded.
    pub(super) holes: Runs,
    modified: SystemTime,
}

/// Opens a file to copy, which must not have been replaced by a link to another.
fn open(path: &Path) -> io::Result<File> {
    let flags = rustix::fs::OFlags::NOFOLLOW | rustix::fs::OFlags::NONBLOCK;
    File::options()
        .read(true)
        .custom_flags(flags.bits() as i32)
        .open(path)
}

impl Original {
    pub(super) fn new(path: &Path, found: &Metadata) -> io::Result<Self> {
        let (length, mut holes) = (found.len(), Runs::default());
        if found.blocks() < length / STAT_BLOCK {
            let (file, mut offset) = (open(path)?, 0);
            while let Some(data) = store::next_data(&file, offset)? {
                holes.insert(offset..data.start);
                offset = data.end;
            }
            holes.insert(offset..length);
        }
        Ok(Self {
            path: path.into(),
            length,
            holes,
            modified: found.modified()?,
        })
    }

    /// The blocks of the file that are not wholly in a hole.
    pub(super) fn data(&self, size: BlockSize) -> Runs {
        let bytes = self.holes.gaps(0..self.length);
        bytes
            .map(|run| size.block_of(run.start).0..size.blocks(run.end))
            .collect()
    }

    /// Hands `take` the open file and these runs of `blocks`, as pieces of whole blocks but for the last.
    pub(super) fn copy(
        &self,
        blocks: impl IntoIterator<Item = Run>,
        size: BlockSize,
        mut take: impl FnMut(&File, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let name = || escape_path(&self.path);
        let file = open(&self.path).with_context(name)?;
        for run in blocks {
            let end = size.bytes(run.end).min(self.length);
            for offset in (size.bytes(run.start)..end).step_by(PIECE as usize) {
                take(&file, offset..end.min(offset + PIECE))?;
            }
        }
        let found = file.metadata()?;
        let holes_may_have_moved = !self.holes.is_empty() && found.modified()? != self.modified;
        ensure!(
            found.len() == self.length && !holes_may_have_moved,
            "{}: it changed while it was copied",
            name()
        );
        Ok(())
    }
}
