// SPDX-License-Identifier: GPL-2.0

//! Reading back what has been recorded. Even a drive that checks its writes may report a failure to
//! another program.

use crate::runs::{Run, Runs};
use anyhow::{anyhow, Context, Result};
use std::hash::{DefaultHasher, Hasher};
use udfrs_core::{
    format::address::Sector,
    media::mmc::{Drive, Fault, FaultKind, SECTOR_SIZE},
};

/// The sectors that are judged together. They share an ECC block on a DVD or Blu-ray disc.
const PIECE: usize = 16;
/// The failed reads after which a disc is given up. Each can take a drive many seconds.
const MOST_FAILURES: usize = 64;

/// Sectors that have been written.
struct Written {
    /// Those of the volume.
    sectors: Run,
    /// Where the first of them went, which differs if it has a spare.
    target: u64,
    digests: Vec<u64>,
}

/// What has been written, and has yet to be read back.
#[derive(Default)]
pub(super) struct Unverified(Vec<Written>);

/// How a disc differs from what was written to it.
pub(super) struct Mismatch {
    /// The sectors of the volume that differ or cannot be read.
    pub(super) sectors: Runs,
    /// What is wrong with the first of them.
    pub(super) cause: anyhow::Error,
}

fn digests(bytes: &[u8]) -> impl Iterator<Item = u64> + '_ {
    bytes.chunks(PIECE * SECTOR_SIZE).map(|piece| {
        let mut hasher = DefaultHasher::new();
        hasher.write(piece);
        hasher.finish()
    })
}

/// Sets apart the failures that concern only the sectors that were read.
fn of_medium(result: Result<(), Fault>) -> Result<Option<Fault>> {
    match result {
        Err(fault) if matches!(fault.kind, FaultKind::Medium | FaultKind::Blank) => Ok(Some(fault)),
        result => result.map(|()| None).context("the disc does not read back"),
    }
}

impl Unverified {
    /// Takes note that `bytes` for these `sectors` have been written at `target`.
    pub(super) fn note(&mut self, sectors: Run, target: u64, bytes: &[u8]) {
        let digests = digests(bytes).collect();
        self.0.push(Written {
            sectors,
            target,
            digests,
        });
    }

    /// Reads it all from the disc itself.
    pub(super) fn verify(
        self,
        drive: Drive<'_>,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Option<Mismatch>> {
        let length = |written: &Written| written.sectors.end - written.sectors.start;
        let (total, mut done) = (self.0.iter().map(length).sum(), 0);
        let (mut sectors, mut first, mut failures) = (Runs::default(), None, 0);
        'all: for written in &self.0 {
            progress(done, total);
            let mut bytes = vec![0; length(written) as usize * SECTOR_SIZE];
            let failed = of_medium(match done {
                0 => drive.read_back(Sector(written.target), &mut bytes),
                _ => drive.read_back_more(Sector(written.target), &mut bytes),
            })?;
            done += length(written);
            let pieces = bytes.chunks_mut(PIECE * SECTOR_SIZE).zip(&written.digests);
            for (index, (piece, &expected)) in (0..).step_by(PIECE).zip(pieces) {
                let (start, count) = (written.target + index, (piece.len() / SECTOR_SIZE) as u64);
                let again = failed.map(|_| of_medium(drive.read_back_more(Sector(start), piece)));
                let fault = again.transpose()?.flatten();
                if fault.is_none() && digests(piece).eq([expected]) {
                    continue;
                }
                let own = written.sectors.start + index;
                sectors.insert(own..own + count);
                first.get_or_insert((start, fault));
                failures += usize::from(fault.is_some());
                if failures == MOST_FAILURES {
                    break 'all;
                }
            }
        }
        Ok(first.map(|(start, fault)| {
            let mut text = format!(
                "{} blocks do not read back as they were written, the first at {start}",
                sectors.count()
            );
            if failures == MOST_FAILURES {
                text += ", and the rest was not tried";
            }
            let cause = match fault {
                Some(fault) => anyhow::Error::new(fault).context(text),
                None => anyhow!(text),
            };
            Mismatch { sectors, cause }
        }))
    }
}
