// SPDX-License-Identifier: GPL-2.0

//! A file of the host whose data goes onto a volume.

use crate::{
    runs::{Run, Runs},
    store,
    text::escape_path,
};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use std::{
    ffi::OsString,
    fs::{File, Metadata},
    io::{self, Read},
    ops::Range,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
};
use udfrs_core::format::address::BlockSize;

/// The unit of `st_blocks`.
const STAT_BLOCK: u64 = 512;
/// The bytes that are copied at once.
const PIECE: u64 = 4 << 20;

/// A regular file, as it was when the tree was listed.
#[derive(Serialize, Deserialize)]
pub struct Original {
    path: OsString,
    pub(crate) length: u64,
    /// The bytes that are not to be recorded.
    holes: Runs,
    modified: (i64, i64),
}

/// Opens a file to copy, which must not have been replaced by a link to another.
fn open(path: &Path) -> io::Result<File> {
    let flags = rustix::fs::OFlags::NOFOLLOW | rustix::fs::OFlags::NONBLOCK;
    File::options()
        .read(true)
        .custom_flags(flags.bits() as i32)
        .open(path)
}

fn modified(found: &Metadata) -> (i64, i64) {
    (found.mtime(), found.mtime_nsec())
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
            modified: modified(found),
        })
    }

    /// Where it is on the host.
    pub(crate) fn path(&self) -> &Path {
        self.path.as_ref()
    }

    /// Has its holes recorded as zeros.
    pub(crate) fn fill_holes(&mut self) {
        self.holes = Runs::default();
    }

    /// Reads all of it.
    pub(super) fn read(&self) -> Result<Vec<u8>> {
        self.read_start(self.length)
    }

    /// Reads as much of its first `length` bytes as it has.
    pub(super) fn read_start(&self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.length) as usize];
        (open(self.path()).and_then(|mut file| file.read_exact(&mut bytes)))
            .with_context(|| escape_path(self.path()))?;
        Ok(bytes)
    }

    /// The blocks of the file that are not wholly in a hole.
    pub(crate) fn data(&self, size: BlockSize) -> Runs {
        let bytes = self.holes.gaps(0..self.length);
        bytes
            .map(|run| size.block_of(run.start).0..size.blocks(run.end))
            .collect()
    }

    /// Hands `take` the open file and these runs of `blocks`, as pieces of whole blocks but for the last.
    pub(crate) fn copy(
        &self,
        blocks: impl IntoIterator<Item = Run>,
        size: BlockSize,
        mut take: impl FnMut(&File, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let name = || escape_path(self.path());
        let file = open(self.path()).with_context(name)?;
        for run in blocks {
            let end = size.bytes(run.end).min(self.length);
            for offset in (size.bytes(run.start)..end).step_by(PIECE as usize) {
                take(&file, offset..end.min(offset + PIECE))?;
            }
        }
        let found = file.metadata()?;
        let holes_may_have_moved = !self.holes.is_empty() && modified(&found) != self.modified;
        ensure!(
            found.len() == self.length && !holes_may_have_moved,
            "{}: it changed while it was copied",
            name()
        );
        Ok(())
    }
}
