// SPDX-License-Identifier: GPL-2.0

//! The integrity sequence.

use super::{is_blank, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
};
use udfrs_core::{
    format::{
        address::Sector,
        error::{Error, ResultExt},
        integrity::{Integrity, IntegrityUse},
        note::Note,
        tag::id,
        view, U32,
    },
    volume::limit,
};

/// The least length of the sequence on a medium that can be rewritten (UDF 2.2.4.6).
pub const INTEGRITY_BYTES: u32 = 8192;

/// An intact integrity descriptor.
pub struct IntegrityBlock {
    /// Where it is.
    pub sector: Sector,
    /// Its start.
    pub head: Integrity,
    /// All of it.
    pub block: Vec<u8>,
}

impl IntegrityBlock {
    /// Who wrote it, with the counts and revisions.
    pub fn usage(&self) -> Option<&IntegrityUse> {
        view(self.head.implementation_use(&self.block), 0).ok()
    }

    /// The recorded free blocks and size of a partition.
    pub fn figures(&self, partition: u16) -> Option<(u32, u32)> {
        let free = self.head.free_offset(partition)?;
        let size = free + size_of::<U32>() * self.head.partitions.get() as usize;
        let get = |offset: usize| view::<U32>(&self.block, offset).ok().map(|n| n.get());
        get(free).zip(get(size))
    }

    /// Tells whether udfrs noted the steps of a move, which it does before making them.
    pub(super) fn has_intent(&self) -> bool {
        self.note().is_some_and(|note| note.steps.get() != 0)
    }

    /// Tells whether the descriptor is open only because udfrs has met damage.
    pub(super) fn is_at_rest(&self) -> bool {
        (self.note()).is_some_and(|note| note.has(Note::AT_REST) && note.is_current(&self.head))
    }

    fn note(&self) -> Option<&Note> {
        Note::find(&self.head, &self.block)
    }
}

impl Disc<'_> {
    pub(crate) fn load_integrity(&mut self, findings: &mut Findings) {
        let mut sectors = self.sectors_of(&self.logical.integrity);
        let start = Sector(sectors.start);
        let unwritten =
            self.is_mastered() && self.read_sectors(start, 1).is_ok_and(|b| is_blank(&b));
        if sectors.is_empty() || unwritten {
            return findings.add(Finding::new(Problem::IntegrityForm, start, "there is none"));
        }
        let mut damage = Some(Error::corrupt("the sequence has no end").at(start));
        for _ in 0..limit::SEQUENCE_BLOCKS {
            let Some(sector) = sectors.next().map(Sector) else {
                damage = None;
                break;
            };
            let read = self.read_tagged(sector, id::INTEGRITY);
            match read.and_then(|block| Ok((*Integrity::decode(&block).at(sector)?, block))) {
                Ok((head, block)) => {
                    if head.next.length.get() != 0 {
                        sectors = self.sectors_of(&head.next);
                    }
                    self.integrity = Some(IntegrityBlock {
                        sector,
                        head,
                        block,
                    });
                }
                Err(error) => {
                    damage = self.integrity.is_none().then_some(error);
                    let block = self.read_sectors(sector, 1);
                    let end = self.check_end(id::INTEGRITY, block, sector, sector.0 as u32);
                    if let Some(finding) = end.filter(|_| damage.is_none()) {
                        findings.add(finding);
                    }
                    break;
                }
            }
        }
        if let Some(damage) = damage {
            self.integrity = None;
            findings
                .add(Finding::from_error(Problem::IntegrityDamaged, damage).fix(Fix::Integrity));
        }
        if let Some(last) = &self.integrity {
            if last.note().is_some_and(|note| note.has(Note::DAMAGED)) {
                findings.add(
                    Finding::new(Problem::DamageRecorded, last.sector, "").fix(Fix::Integrity),
                );
            }
        }
        let short = self.is_overwritable() && self.logical.integrity.length.get() < INTEGRITY_BYTES;
        let detail = "its extent is shorter than 8 KiB";
        findings.add_if(short, Problem::IntegrityForm, start, detail);
    }
}
