// SPDX-License-Identifier: GPL-2.0

//! Keeping the list of SHA-256 sums in the root of a volume true.
//!
//! The list may be the user's own work, so it is edited by the line: those of files that change are
//! dropped, new ones are appended, and all others stay as they are.

use super::{
    compare::{read_all, xattrs_of},
    perform::find,
    plan::{scratch_file, Attributes, Place, NO_SCRATCH},
};
use crate::{
    mkfs::checksums,
    store,
    sums::{self, Digest, Sha256, Sum},
};
use anyhow::{Context, Result};
use std::{
    collections::BTreeSet,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
};
use tempfile::SpooledTempFile;
use udfrs_core::{format::entry::NO_OWNER, inode::Kind, mount::Mount};

/// Stands for a path, in less memory.
pub(super) type Key = [u8; 16];

pub(super) fn key(path: &[u8]) -> Key {
    let sum = Sha256::digest(path);
    std::array::from_fn(|index| sum[index])
}

/// Where the list is.
pub(super) fn place() -> Place {
    Place(sums::NAME.into())
}

/// The list as it is before the change.
pub(super) struct List {
    /// A copy, since reading a disc would interrupt its recording.
    text: SpooledTempFile,
    /// Whether the volume has it.
    pub(super) exists: bool,
    /// What its next version gets.
    pub(super) attributes: Attributes,
}

impl List {
    /// Reads the list. If there is none, it is empty.
    pub(super) fn read(mount: &Mount) -> Result<Self> {
        let file = find(mount, &place())?;
        let file = file.filter(|file| file.with_node(|_, node| node.kind() == Kind::Regular));
        let like = file.clone().map_or_else(|| mount.root(), Ok)?;
        let (has, now) = (like.with_node(|_, node| node.attributes()), store::now());
        let mut list = Self {
            text: scratch_file(),
            exists: file.is_some(),
            attributes: Attributes {
                mode: file.as_ref().map_or(checksums::MODE, |_| has.mode),
                uid: has.uid.unwrap_or(NO_OWNER),
                gid: has.gid.unwrap_or(NO_OWNER),
                accessed: now,
                modified: now,
                changed: now,
                xattrs: Vec::new(),
            },
        };
        if let Some(file) = &file {
            read_all(file, 0..has.size, |piece| {
                list.text.write_all(piece).context(NO_SCRATCH)
            })?;
            let xattrs = xattrs_of(file)?.into_iter();
            list.attributes.xattrs = xattrs.map(|(name, value)| (name, Some(value))).collect();
        }
        Ok(list)
    }

    /// Shows `visit` each path and sum. Returns what is wrong with the first line that is no such.
    pub(super) fn each(
        &mut self,
        mut visit: impl FnMut(Place, Sum) -> Result<()>,
    ) -> Result<Option<anyhow::Error>> {
        self.text.rewind().context(NO_SCRATCH)?;
        let mut flaw = None;
        for entry in sums::entries(BufReader::new(&mut self.text)) {
            match entry {
                Ok((path, sum)) => visit(Place(path), sum)?,
                Err(error) => _ = flaw.get_or_insert(error),
            }
        }
        Ok(flaw)
    }
}

/// The changes to a list.
pub(super) struct Edits {
    dropped: BTreeSet<Key>,
    added: BufWriter<SpooledTempFile>,
}

impl Edits {
    pub(super) fn new() -> Self {
        Self {
            dropped: BTreeSet::new(),
            added: BufWriter::new(scratch_file()),
        }
    }

    /// Gives the file at `place` a line with this `sum`, or none.
    pub(super) fn set(&mut self, place: &Place, sum: Option<Sum>) -> Result<()> {
        self.dropped.insert(key(&place.0));
        let line = sum.map_or_else(Vec::new, |sum| sums::line(&place.0, &sum));
        self.added.write_all(&line).context(NO_SCRATCH)
    }

    /// Returns the next version of `list`, to be read from its start.
    pub(super) fn apply(&mut self, list: &mut List) -> io::Result<SpooledTempFile> {
        /// Longer than any line that has a meaning.
        const LONGEST: u64 = 2 << 20;
        list.text.rewind()?;
        let (mut old, mut new) = (
            BufReader::new(&mut list.text),
            BufWriter::new(scratch_file()),
        );
        let (mut line, mut is_ended) = (Vec::new(), true);
        while (&mut old).take(LONGEST).read_until(b'\n', &mut line)? != 0 {
            let entry = sums::entries(&line[..]).next().and_then(Result::ok);
            if entry.is_none_or(|(path, _)| !self.dropped.contains(&key(&path))) {
                new.write_all(&line)?;
                is_ended = line.ends_with(b"\n");
            }
            line.clear();
        }
        if !is_ended {
            new.write_all(b"\n")?;
        }
        self.added.rewind()?;
        io::copy(self.added.get_mut(), &mut new)?;
        new.rewind()?;
        Ok(new.into_inner()?)
    }
}
