// SPDX-License-Identifier: GPL-2.0

//! Reading a change back from a write-once disc.
//!
//! The volume is opened anew, past the drive's cache, as any later reader would find it.

use super::{
    compare::{has_body, read_all, reduce},
    list,
    perform::{find, Done},
    plan::{Action, Place},
};
use crate::store::{Optical, Source, Store};
use anyhow::{ensure, Context, Result};
use std::{
    hash::{DefaultHasher, Hasher},
    io,
    ops::Range,
    rc::Rc,
};
use udfrs_core::{
    format::address::Sector,
    inode::Kind,
    media::mmc::SECTOR_SIZE,
    mount::{File, Mount},
};

const SECTOR: u64 = SECTOR_SIZE as u64;

/// A disc as it is now, read past the cache of its drive.
pub(super) struct Uncached {
    real: Rc<dyn Store>,
    size: u64,
}

impl Uncached {
    /// `optical` is the drive of `real`.
    pub(super) fn new(real: Rc<dyn Store>, optical: &Optical) -> Result<Self> {
        let drive = optical.drive();
        let session = drive.last_session(&drive.disc()?)?.unwrap_or_default();
        // This makes even a drive that ignores the request drop its cache. The mount judges the rest.
        let _ = drive.read_back(session.start + 16, &mut [0; SECTOR_SIZE]);
        let size = session.end.0 * SECTOR;
        Ok(Self { real, size })
    }
}

impl Source for Uncached {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let drive = self.optical().ok_or(io::ErrorKind::Unsupported)?.drive();
        let skipped = (offset % SECTOR) as usize;
        let mut bytes = vec![0; (skipped + buffer.len()).next_multiple_of(SECTOR_SIZE)];
        (drive.read_back_more(Sector(offset / SECTOR), &mut bytes)).map_err(io::Error::other)?;
        buffer.copy_from_slice(&bytes[skipped..][..buffer.len()]);
        Ok(())
    }

    fn optical(&self) -> Option<&Optical> {
        self.real.optical()
    }
}

impl Store for Uncached {
    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Compares a volume with the steps that were carried out on it.
pub(super) struct Verifier<'a> {
    pub(super) mount: &'a Mount,
    pub(super) done: &'a Done,
    /// The index of the next digest in `done`.
    pub(super) next: usize,
    pub(super) progress: &'a dyn Fn(u64),
}

impl Verifier<'_> {
    fn open(&self, place: &Place) -> Result<File> {
        find(self.mount, place)?.context("it is missing")
    }

    /// Checks the regular file at `place`, which was written in these `runs` of bytes.
    fn check_data(
        &mut self,
        place: &Place,
        runs: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<File> {
        let (length, digest) = self.done.digests[self.next];
        self.next += 1;
        let (file, mut hasher) = (self.open(place)?, DefaultHasher::new());
        for run in runs {
            read_all(&file, run.start..run.end.min(length), |piece| {
                hasher.write(piece);
                (self.progress)(piece.len() as u64);
                Ok(())
            })?;
        }
        let found = (file.with_node(|_, node| node.size()), hasher.finish());
        ensure!(found == (length, digest), "its data differs");
        Ok(file)
    }

    /// Fails unless the volume shows what this step did.
    pub(super) fn verify(&mut self, place: &Place, action: Action) -> Result<()> {
        (self.progress)(0);
        let size = self.mount.volume().medium.block_size;
        match action {
            Action::Make(body, mut attributes) => {
                let file = if body.kind == Kind::Regular {
                    let data = body.data.map(|data| data.data(size)).unwrap_or_default();
                    let bytes = |run: Range<u64>| size.bytes(run.start)..size.bytes(run.end);
                    self.check_data(place, data.iter().map(bytes))?
                } else {
                    let file = self.open(place)?;
                    ensure!(has_body(&file, &body, None, self.progress)?, "it differs");
                    file
                };
                ensure!(
                    !reduce(&file, &mut attributes, true)?,
                    "its attributes differ"
                );
            }
            Action::Link(first) => {
                let is_same = self.open(place)?.address() == self.open(&first)?.address();
                ensure!(is_same, "it is not the same file as {first}");
            }
            Action::Adjust(mut attributes) => {
                let file = self.open(place)?;
                for (name, value) in std::mem::take(&mut attributes.xattrs) {
                    let charset = self.mount.naming.charset;
                    let found = file.with_node(|on, node| node.xattr(on, charset, &name))?;
                    ensure!(found.as_deref() == value.as_deref(), "its xattrs differ");
                }
                ensure!(
                    !reduce(&file, &mut attributes, false)?,
                    "its attributes differ"
                );
            }
            Action::Touch => drop(self.open(place)?),
            Action::Remove => ensure!(find(self.mount, place)?.is_none(), "it is still there"),
            Action::SetLine(_) => (),
            Action::WriteList if self.next == self.done.digests.len() => (),
            Action::WriteList => drop(self.check_data(&list::place(), Some(0..u64::MAX))?),
        }
        Ok(())
    }
}
