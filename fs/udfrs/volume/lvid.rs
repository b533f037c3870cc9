// SPDX-License-Identifier: GPL-2.0

//! The logical volume integrity descriptor (LVID), which says whether the volume is open and has
//! its counts. The last one of the integrity sequence prevails (3/8.8.2).

use super::{limit, Volume};
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ExtentAd,
        ident::known,
        integrity::{Integrity, IntegrityUse},
        note::Note,
        revision::NEWEST_REVISION,
        tag::{id, Tag},
        view, U32,
    },
    host::Vec,
};

/// An LVID as it is recorded.
pub(crate) struct Lvid {
    pub(crate) sector: Sector,
    pub(crate) head: Integrity,
    pub(crate) block: Vec<u8>,
}

impl Lvid {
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
    pub(crate) fn free_blocks(&self, partition: u16) -> Option<u32> {
        let count: &U32 = view(&self.block, self.head.free_offset(partition)?).ok()?;
        (count.get() != Integrity::UNKNOWN).then_some(count.get())
    }

    pub(crate) fn usage(&self) -> Option<&IntegrityUse> {
        view(self.head.implementation_use(&self.block), 0).ok()
    }

    /// Tells whether a writer may have been cut off.
    pub(crate) fn is_open(&self) -> bool {
        self.head.state.get() != Integrity::CLOSED
            && !self.note().is_some_and(|(note, _)| note.has(Note::AT_REST))
    }

    /// Tells whether udfrs has met damage, or fsck has not finished a repair.
    pub(crate) fn records_damage(&self) -> bool {
        // This much of a note still counts after `udf` has written to the volume.
        let noted = Note::find(&self.head, &self.block).is_some_and(|note| note.has(Note::DAMAGED));
        let repairing = self.head.state.get() != Integrity::CLOSED
            && (self.usage()).is_some_and(|usage| usage.implementation.is(known::REPAIRER));
        noted || repairing
    }

    /// The note and what follows it, if udfrs was the last to write this open descriptor.
    pub(crate) fn note(&self) -> Option<(&Note, &[u8])> {
        let bytes = self.head.implementation_use(&self.block);
        let note = Note::find(&self.head, &self.block)?;
        note.is_current(&self.head).then_some((
            note,
            &bytes[size_of::<IntegrityUse>() + size_of::<Note>()..],
        ))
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

    /// Where the prevailing LVID is.
    pub(crate) fn lvid_sector(&self) -> Option<Sector> {
        self.layout.integrity.as_ref().map(|lvid| lvid.sector)
    }

    /// Reads the prevailing LVID again, since the volume may have been written meanwhile.
    pub(crate) fn read_lvid(&self) -> Result<Lvid> {
        let missing = Error::read_only("no valid integrity descriptor");
        let sector = self.lvid_sector().ok_or(missing)?;
        let mut block = self.medium.new_block()?;
        self.medium
            .read(sector, &mut block)
            .or_damage()?
            .or(Err(missing))?;
        Lvid::decode(sector, block)?.ok_or(missing)
    }

    fn find_integrity(&self, extent: ExtentAd) -> Result<Option<Lvid>> {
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
            let Some(record) = Lvid::decode(sector, block)? else {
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
