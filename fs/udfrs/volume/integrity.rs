// SPDX-License-Identifier: GPL-2.0

//! The integrity sequence, whose last descriptor says what state the volume is in (3/8.8.2).

use super::{limit, Volume};
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ExtentAd,
        integrity::{Integrity, IntegrityUse},
        revision::NEWEST_REVISION,
        tag::{id, Tag},
        view, U32,
    },
    host::Vec,
};

/// The prevailing integrity descriptor.
pub(super) struct IntegrityRecord {
    pub(super) sector: Sector,
    pub(super) head: Integrity,
    pub(super) block: Vec<u8>,
}

impl IntegrityRecord {
    /// Decodes the `block` from `sector`, if it holds a descriptor.
    fn decode(sector: Sector, block: Vec<u8>) -> Result<Option<Self>> {
        if Tag::require(&block, sector.0, id::INTEGRITY).is_err() {
            return Ok(None);
        }
        let head = *Integrity::decode(&block).at(sector)?;
        Ok(Some(Self {
            sector,
            head,
            block,
        }))
    }

    /// The recorded count of free blocks in `partition`.
    pub(super) fn free_blocks(&self, partition: u16) -> Option<u32> {
        let count: &U32 = view(&self.block, self.head.free_offset(partition)?).ok()?;
        (count.get() != Integrity::UNKNOWN).then_some(count.get())
    }

    pub(super) fn usage(&self) -> Option<&IntegrityUse> {
        view(self.head.implementation_use(&self.block), 0).ok()
    }
}

impl Volume {
    /// Loads the last descriptor of the sequence. Reading can do without one.
    #[inline(never)]
    pub(super) fn load_integrity(&mut self, extent: ExtentAd) -> Result {
        match self.find_integrity(extent).or_damage()? {
            Ok(record) => self.layout.integrity = record,
            Err(damage) => self.medium.device.warn(&damage),
        }
        let usage = self.layout.integrity.as_ref().and_then(|i| i.usage());
        self.layout.summary = usage.map(|usage| usage.summary);
        Ok(())
    }

    /// Refuses a volume that only a later revision than ours may read.
    ///
    /// UDF 2.60 volumes should ask for 2.50, but some do not.
    pub(super) fn check_revision(&self) -> Result {
        match self.layout.summary {
            Some(summary) if summary.minimum_read.get() > NEWEST_REVISION => Err(Error::new(
                ErrorKind::Invalid,
                "the minimum read revision is later than UDF 2.60",
            )),
            _ => Ok(()),
        }
    }

    /// Reads the descriptor at `sector`, unless the sequence has ended there.
    pub(super) fn read_integrity(&self, sector: Sector) -> Result<Option<IntegrityRecord>> {
        let mut block = self.medium.new_block()?;
        match self.medium.read(sector, &mut block).or_damage()? {
            Ok(()) => IntegrityRecord::decode(sector, block),
            Err(_) => Ok(None),
        }
    }

    fn find_integrity(&self, extent: ExtentAd) -> Result<Option<IntegrityRecord>> {
        let mut sectors = self.sectors_of(extent);
        let (mut last, mut extents) = (None, 1);
        for _ in 0..limit::SEQUENCE_BLOCKS {
            let Some(sector) = sectors.next() else {
                return Ok(last);
            };
            self.medium.device.pause()?;
            let mut block = self.medium.new_block()?;
            let unreadable = self.medium.read(sector, &mut block).or_damage()?.is_err();
            // Behind a VAT the descriptor is never written, and may be the last that is recorded.
            if (unreadable || Tag::is_damaged(&block, id::INTEGRITY))
                && last.is_some()
                && !self.has_vat()
            {
                let cause = "an unreadable block may hide a newer integrity descriptor";
                self.fall_back(Error::new(ErrorKind::Io, cause).at(sector))?;
            }
            if unreadable {
                return Ok(last);
            }
            let Some(record) = IntegrityRecord::decode(sector, block)? else {
                return Ok(last);
            };
            let head = last.insert(record).head;
            if head.next.length.get() != 0 {
                extents += 1;
                if extents > limit::SEQUENCE_EXTENTS {
                    return Err(limit::past::SEQUENCE_EXTENTS.at(sector));
                }
                sectors = self.sectors_of(head.next);
            }
        }
        Err(limit::past::SEQUENCE_BLOCKS.at(Sector::from(extent.location.get())))
    }
}
