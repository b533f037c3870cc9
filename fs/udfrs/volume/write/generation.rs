// SPDX-License-Identifier: GPL-2.0

//! Recording a commit behind a VAT: its virtual blocks, the table, and last of all the entry that
//! makes them count (UDF 2.2.11).

use super::{budget::Budget, commit::Commit, id_mapping::IdMapping, state::State, Ledger, Writer};
use crate::{
    format::{
        address::BlockAddress,
        entry::Entry,
        error::{Error, ErrorKind, Result},
        extent::{Allocation, ExtentKind, Form},
        partition::NO_BLOCK,
        tag::Tag,
        time::Timestamp,
        vat::VatFrame,
        view_mut, U32,
    },
    host::{Box, Vec},
    media::{
        append::track::{Content, OpenTrack},
        mmc::Profile,
    },
    volume::{
        limit,
        space::{set::BlockSet, Space},
        vat::Vat,
        Volume,
    },
};
use core::ops::Range;

/// The virtual blocks that a DVD-R keeps for video recorders (UDF 6.12.3).
const KEPT_ON_DVD_R: Range<u64> = 2..256;

/// How far the second copy of a VAT is from the first, on a medium whose ECC blocks are not known.
/// None has longer ones.
pub(super) const COPY_DISTANCE: u64 = 32;

/// What tells the entry of one generation's VAT from that of another.
#[derive(Clone, Copy)]
pub(in crate::volume) struct Stamp {
    number: u32,
    next_unique_id: u64,
    recorded: Timestamp,
}

/// A block of the virtual partition, and its new content unless it is no longer in use.
pub(super) struct VirtualWrite {
    pub(super) block: u32,
    pub(super) bytes: Option<Vec<u8>>,
}

/// The VAT that ends a commit. It has all the memory that recording it takes.
pub(super) struct NewVat {
    entry: Entry,
    frame: VatFrame,
    stamp: Stamp,
}

impl Vat {
    /// The blocks in the file, if the table had `more` entries.
    pub(super) fn blocks(&self, volume: &Volume, more: u64) -> u64 {
        let size = self.frame.size(self.table.len() as u64 + more);
        volume.medium.block_size.blocks(size)
    }

    /// Has the blocks that hold `bytes` of the file recorded anew.
    fn touch(&mut self, volume: &Volume, bytes: Range<u64>) {
        let size = volume.medium.block_size;
        let places = self.places.iter_mut().take(size.blocks(bytes.end) as usize);
        places
            .skip(size.block_of(bytes.start).0 as usize)
            .for_each(|place| *place = NO_BLOCK);
    }

    fn grow(&mut self, volume: &Volume, entries: u64) -> Result {
        let old = self.table.len() as u64;
        let blocks = self.blocks(volume, entries.saturating_sub(old));
        self.places.resize(blocks as usize, NO_BLOCK)?;
        if entries > old {
            self.table.resize(entries as usize, U32::new(NO_BLOCK))?;
            self.touch(volume, self.frame.bytes_of(old..entries));
        }
        Ok(())
    }

    fn set(&mut self, volume: &Volume, block: u32, place: u32) {
        if let Some(entry) = self.table.get_mut(block as usize) {
            entry.set(place);
            let block = u64::from(block);
            self.touch(volume, self.frame.bytes_of(block..block + 1));
        }
    }

    /// The runs of the file's blocks that lie in order. Each one without a place is a run.
    fn runs(&self) -> impl Iterator<Item = &[u32]> {
        (self.places).chunk_by(|&a, &b| b != NO_BLOCK && a.checked_add(1) == Some(b))
    }

    /// Gives `entry` the size and the extents of the file.
    fn describe(&self, volume: &Volume, entry: &mut Entry) -> Result {
        let (size, mut end) = (volume.medium.block_size, 0);
        let mut left = self.frame.size(self.table.len() as u64);
        entry.set_size(left);
        entry.fields.blocks_recorded = size.blocks(left).into();
        for run in self.runs() {
            let bytes = left.min(size.bytes(run.len() as u64));
            let allocation = Allocation {
                kind: ExtentKind::Recorded,
                bytes: bytes as u32,
                address: BlockAddress {
                    block: run[0],
                    ..self.address
                },
            };
            end = Form::Short.encode(&mut entry.content, end, &allocation)?;
            left -= bytes;
        }
        entry.content.truncate(end);
        Ok(())
    }
}

impl NewVat {
    /// Prepares the VAT of the generation `number`, for a commit that has all its blocks.
    fn plan(volume: &Volume, commit: &Commit, state: &State, number: u32) -> Result<Box<Self>> {
        let used = commit.virtual_writes.iter().filter(|w| w.bytes.is_some());
        let entries = used.map(|write| u64::from(write.block) + 1).max();
        let frame = volume.with_vat(|vat| {
            vat.grow(volume, entries.unwrap_or(0)).map(|()| VatFrame {
                summary: vat.frame.summary.map(|_| state.written_summary(volume)),
                previous: vat.address.block,
                ..vat.frame
            })
        })??;
        let stamp = Stamp {
            number,
            next_unique_id: state.next_unique_id(),
            recorded: volume.timestamp(volume.medium.device.now()),
        };
        Self::new(volume, &frame, stamp)
    }

    fn new(volume: &Volume, frame: &VatFrame, stamp: Stamp) -> Result<Box<Self>> {
        let extended = volume.has_extended_entries();
        let mut entry = Entry::new(extended, frame.file_type(), Form::Short, stamp.recorded);
        // It stands in for the counter of the integrity descriptor (UDF 3.2.1.1).
        entry.fields.end.unique_id = stamp.next_unique_id.into();
        entry.fields.checkpoint = stamp.number.into();
        frame.set_attributes(&mut entry, 0, &volume.layout.sealer)?;
        entry.content = Vec::filled(entry.room(volume.medium.block_size.length()), 0)?;
        Ok(Box::new(Self {
            entry,
            frame: *frame,
            stamp,
        })?)
    }

    /// Appends `writes` and the VAT, and makes them durable with all the data before them.
    pub(super) fn record(&mut self, volume: &Volume, writes: &[VirtualWrite]) -> Result {
        for write in writes {
            let place = match &write.bytes {
                Some(bytes) => volume.append_copy(bytes, Content::Descriptor)?.block,
                None => NO_BLOCK,
            };
            volume.with_vat(|vat| vat.set(volume, write.block, place))?;
        }
        volume.medium.append(|tail| self.add_file(volume, tail))?;
        volume.with_vat(|vat| vat.uncopied = Some(self.stamp))
    }

    fn add_file(&mut self, volume: &Volume, tail: &mut OpenTrack) -> Result {
        self.add_table(volume, tail)?;
        volume.with_vat(|vat| vat.describe(volume, &mut self.entry))??;
        let address = volume.add_vat_entry(tail, &mut self.entry)?;
        volume.with_vat(|vat| vat.address = address)
    }

    /// Adds the blocks of the file that have changed. The others are those of earlier VATs.
    fn add_table(&self, volume: &Volume, tail: &mut OpenTrack) -> Result {
        let extents = self.entry.content.len() / Form::Short.size();
        let blocks = volume.with_vat(|vat| {
            // The label may have changed since the plan, and then another VAT follows.
            vat.frame = VatFrame {
                label: vat.frame.label,
                ..self.frame
            };
            vat.touch(volume, vat.frame.own_bytes(vat.table.len() as u64));
            if vat.runs().count() > extents {
                vat.places.fill(NO_BLOCK);
            }
            vat.places.len()
        })?;
        for index in 0..blocks {
            if volume.with_vat(|vat| vat.places[index])? == NO_BLOCK {
                let offset = volume.medium.block_size.bytes(index as u64);
                let address = volume.add_block(tail, Content::Data, &mut |block, _| {
                    volume.with_vat(|vat| vat.frame.encode(&vat.table, offset, block))
                })?;
                volume.with_vat(|vat| vat.places[index] = address.block)?;
            }
        }
        Ok(())
    }
}

impl Volume {
    /// How many times the entry of a VAT is recorded in a row.
    ///
    /// If a drive leaves an open session out of its capacity, `udf` cannot reach the last sector.
    pub(super) fn vat_entries(&self) -> u64 {
        1 + u64::from(self.medium.device.drive().is_some())
    }

    /// Records `entry` at the end of an ECC block, where readers look for a VAT.
    pub(super) fn add_vat_entry(
        &self,
        tail: &mut OpenTrack,
        entry: &mut Entry,
    ) -> Result<BlockAddress> {
        let (medium, mut address) = (&self.medium, BlockAddress::default());
        tail.pad_for(medium, self.vat_entries())?;
        tail.keep_together(medium, self.vat_entries())?;
        tail.barrier(medium)?;
        for _ in 0..self.vat_entries() {
            address = self.host_address(tail.next())?;
            if let Ok(tag) = view_mut::<Tag>(&mut entry.attributes, 0) {
                tag.relocate(address.block);
            }
            let block = tail.slot(medium)?;
            block.fill(0);
            (entry.encode(block, address.block, &self.layout.sealer))
                .map_err(|_| Error::corrupt("the VAT does not fit its entry").at(address))?;
            tail.advance(medium, Content::Descriptor)?;
        }
        tail.record(medium)?;
        tail.mark();
        Ok(address)
    }
}

impl Ledger {
    /// Gets ready to write a volume whose virtual partition has the index `partition`.
    #[inline(never)]
    pub(super) fn start_behind_vat(&mut self, volume: &Volume, partition: u16) -> Result {
        let mut free = BlockSet::new(limit::VAT_ENTRIES as u32)?;
        free.assign(0..limit::VAT_ENTRIES, true)?;
        volume.with_vat(|vat| {
            let mut next = 0;
            let is_used = |entry: &U32| entry.get() != NO_BLOCK;
            vat.table
                .chunk_by(|a, b| is_used(a) == is_used(b))
                .try_for_each(|run| {
                    let blocks = next..next + run.len() as u64;
                    next = blocks.end;
                    match is_used(&run[0]) {
                        true => free.assign(blocks, false).map(drop),
                        false => Ok(()),
                    }
                })
        })??;
        let disc = volume.medium.device.drive().map(|drive| drive.disc());
        if disc
            .transpose()?
            .is_some_and(|disc| disc.profile == Profile::DvdR)
        {
            free.assign(KEPT_ON_DVD_R, false)?;
        }
        self.metadata_space = Some(Box::new(Space::held(partition, free))?);

        let file = volume.newest_vat()?;
        self.generation = volume.generation_of(&file)?;
        self.state.summary = file.frame.summary.unwrap_or(self.state.summary);
        self.state
            .use_unique_id(file.node.entry.fields.end.unique_id.get());
        self.id_mapping = IdMapping::load(volume)?;
        self.budget = Some(Budget::behind_vat(volume.start_session()?));
        Ok(())
    }

    /// Records the last VAT of this mount once more, so that one scratch cannot take it. The host
    /// calls it when it stops writing, after the last commit.
    ///
    /// The copy is the same generation, and shares no ECC block with the first.
    #[inline(never)]
    pub fn record_second_vat(&mut self, volume: &Volume) -> Result {
        let (Some(budget), Ok(Some(stamp))) = (&self.budget, volume.with_vat(|vat| vat.uncopied))
        else {
            return Ok(());
        };
        // Only a disc that something else has filled lacks the room.
        if volume.medium.progress().room < budget.second_vat(volume) {
            let full = Error::new(ErrorKind::NoSpace, "no room for a second copy of the VAT");
            volume.medium.device.warn(&full);
            return Ok(());
        }
        let mut copy = NewVat::new(volume, &volume.with_vat(|vat| vat.frame)?, stamp)?;
        let (first, _) = volume.resolve(volume.with_vat(|vat| vat.address)?)?;
        volume.with_vat(|vat| vat.places.fill(NO_BLOCK))?;
        volume.medium.append(|tail| {
            if tail.unit() == 1 {
                tail.pad_to(&volume.medium, first + COPY_DISTANCE)?;
            }
            copy.add_file(volume, tail)
        })?;
        volume.with_vat(|vat| vat.uncopied = None)
    }

    /// Tells whether a VAT has to be recorded, even if no node has changed.
    pub(super) fn needs_vat(&self, volume: &Volume) -> bool {
        // The entries of files that were deleted while open can wait, if the disc is full.
        self.forced
            || volume.medium.progress().unsealed
            || (!self.freed.is_empty() && !self.is_tight(volume))
    }

    /// Does [`Ledger::finish`] behind a VAT.
    pub(super) fn finish_behind_vat(&mut self, volume: &Volume, commit: &mut Commit) -> Result {
        let mut writer = Writer {
            volume,
            ledger: self,
        };
        writer.record_id_mapping(commit)?;
        self.cooling.reserve(self.freed.len())?;
        let number = self.generation.saturating_add(1);
        commit.vat = Some(commit.atomically(|commit| {
            for block in self.freed.iter().flat_map(|run| run.blocks()) {
                let (block, bytes) = (block as u32, None);
                commit.virtual_writes.push(VirtualWrite { block, bytes })?;
            }
            NewVat::plan(volume, commit, &self.state, number)
        })?);
        self.state.use_unique_id(self.state.next_unique_id());
        self.cooling.extend_from_slice(&self.freed)?;
        (self.freed, self.generation, self.forced) = (Vec::new(), number, false);
        Ok(())
    }
}
