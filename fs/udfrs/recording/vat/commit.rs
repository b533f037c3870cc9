// SPDX-License-Identifier: GPL-2.0

//! Writing a commit behind a VAT: its virtual blocks, the table, and last of all the entry that
//! makes them count (UDF 2.2.11).

use crate::{
    commit::{Commit, Counts, VirtualWrite},
    format::{
        address::BlockAddress,
        entry::Entry,
        error::{Error, Result},
        extent::Form,
        partition::NO_BLOCK,
        tag::Tag,
        vat::VatFrame,
        view_mut,
    },
    host::{Box, Vec},
    media::append::track::{Content, OpenTrack},
    recording::append::{add_block, append_copy, physical_address},
    volume::{Stamp, Volume},
};

/// How far the second copy of a VAT is from the first, on a medium whose ECC blocks are not known.
/// No medium has longer ones.
pub(in crate::recording) const COPY_DISTANCE: u64 = 32;

/// The VAT that ends a commit. It has all the memory that writing it takes.
pub(in crate::recording) struct NewVat {
    entry: Entry,
    frame: VatFrame,
    stamp: Stamp,
    /// Whether only the table in memory changes, for a later VAT to record.
    pub(super) withheld: bool,
}

impl NewVat {
    /// Prepares the VAT of the generation `number`, for a commit that has all its blocks.
    pub(super) fn plan(
        volume: &Volume,
        commit: &Commit,
        counts: &Counts,
        number: u32,
    ) -> Result<Box<Self>> {
        let used = commit
            .virtual_writes()
            .iter()
            .filter(|write| write.bytes.is_some());
        let entries = used.map(|write| u64::from(write.block) + 1).max();
        let frame = volume.with_vat(|vat| {
            vat.grow(volume, entries.unwrap_or(0)).map(|()| VatFrame {
                summary: vat.frame.summary.map(|_| counts.summary_to_record(volume)),
                previous: vat.address.block,
                ..vat.frame
            })
        })??;
        let stamp = Stamp {
            number,
            next_unique_id: counts.next_unique_id(),
            recorded: volume.timestamp(volume.medium.device.now()),
        };
        Self::new(volume, &frame, stamp)
    }

    fn new(volume: &Volume, frame: &VatFrame, stamp: Stamp) -> Result<Box<Self>> {
        let extended = volume.has_extended_entries();
        let mut entry = Entry::new(extended, frame.file_type(), Form::Short, stamp.recorded);
        // It stands in for the counter of the LVID (UDF 3.2.1.1).
        entry.fields.end.unique_id = stamp.next_unique_id.into();
        entry.fields.checkpoint = stamp.number.into();
        frame.set_attributes(&mut entry, 0, volume.sealer())?;
        entry.content = Vec::filled(entry.room(volume.medium.block_size.length()), 0)?;
        Ok(Box::new(Self {
            entry,
            frame: *frame,
            stamp,
            withheld: false,
        })?)
    }

    /// Appends `writes` and the VAT, and makes them durable with all the data before them.
    pub(in crate::recording) fn write(
        &mut self,
        volume: &Volume,
        writes: &[VirtualWrite],
    ) -> Result {
        for write in writes {
            let place = match &write.bytes {
                Some(bytes) => append_copy(volume, bytes)?.block,
                None => NO_BLOCK,
            };
            volume.with_vat(|vat| vat.set(volume, write.block, place))?;
        }
        if self.withheld {
            return Ok(());
        }
        volume.medium.append(|track| self.add_file(volume, track))?;
        volume.with_vat(|vat| vat.uncopied = Some(self.stamp))
    }

    /// Writes the last VAT once more, as the same generation, sharing no ECC block with the first.
    pub(super) fn write_copy(volume: &Volume, stamp: Stamp) -> Result {
        let mut copy = Self::new(volume, &volume.with_vat(|vat| vat.frame)?, stamp)?;
        let (first, _) = volume.resolve(volume.with_vat(|vat| vat.address)?)?;
        volume.with_vat(|vat| vat.share_nothing())?;
        volume.medium.append(|track| {
            if track.unit() == 1 {
                track.pad_to(&volume.medium, first + COPY_DISTANCE)?;
            }
            copy.add_file(volume, track)
        })?;
        volume.with_vat(|vat| vat.uncopied = None)
    }

    fn add_file(&mut self, volume: &Volume, track: &mut OpenTrack) -> Result {
        self.add_table(volume, track)?;
        volume.with_vat(|vat| vat.describe(volume, &mut self.entry))??;
        let address = add_vat_entry(volume, track, &mut self.entry)?;
        volume.with_vat(|vat| vat.address = address)
    }

    /// Adds the blocks of the file that have changed. The others are those of earlier VATs.
    fn add_table(&self, volume: &Volume, track: &mut OpenTrack) -> Result {
        let extents = self.entry.content.len() / Form::Short.size();
        let blocks = volume.with_vat(|vat| {
            // The label may have changed since the plan, and then another VAT follows.
            vat.frame = VatFrame {
                label: vat.frame.label,
                ..self.frame
            };
            vat.start_file(volume, extents)
        })?;
        for index in 0..blocks {
            if volume.with_vat(|vat| vat.lacks_place(index))? {
                let offset = volume.medium.block_size.bytes(index as u64);
                let address = add_block(volume, track, Content::Data, &mut |block, _| {
                    volume.with_vat(|vat| vat.frame.encode(vat.table(), offset, block))
                })?;
                volume.with_vat(|vat| vat.set_place(index, address.block))?;
            }
        }
        Ok(())
    }
}

/// How many times the entry of a VAT is recorded in a row.
///
/// If a drive leaves an open session out of its capacity, `udf` cannot reach the last sector.
pub(super) fn vat_entries(volume: &Volume) -> u64 {
    1 + u64::from(volume.medium.device.drive().is_some())
}

/// Records `entry` at the end of an ECC block, where readers look for a VAT.
pub(super) fn add_vat_entry(
    volume: &Volume,
    track: &mut OpenTrack,
    entry: &mut Entry,
) -> Result<BlockAddress> {
    let (medium, mut address) = (&volume.medium, BlockAddress::default());
    track.pad_for(medium, vat_entries(volume))?;
    track.keep_together(medium, vat_entries(volume))?;
    track.barrier(medium)?;
    for _ in 0..vat_entries(volume) {
        address = physical_address(volume, track.next())?;
        if let Ok(tag) = view_mut::<Tag>(&mut entry.attributes, 0) {
            tag.relocate(address.block);
        }
        let block = track.slot(medium)?;
        block.fill(0);
        (entry.encode(block, address.block, volume.sealer()))
            .map_err(|_| Error::corrupt("the VAT does not fit its entry").at(address))?;
        track.advance(medium, Content::Descriptor)?;
    }
    track.record(medium)?;
    track.mark();
    Ok(address)
}
