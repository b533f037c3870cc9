// SPDX-License-Identifier: GPL-2.0

//! Where a volume with a VAT goes on, and how each of its sessions starts and ends (UDF 6.11).

use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{Anchor, LogicalVolume, Recognition, ANCHOR_DISTANCE, RECOGNITION_START},
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ExtentAd,
        integrity::Integrity,
        put,
        tag::{id, Tag},
        vat::VatGap,
        view_mut, FromZeros,
    },
    host::Vec,
    media::{
        append::track::{Content, Geometry, OpenTrack},
        mmc::SECTOR_SIZE,
    },
    volume::{
        vat::{Passed, VatFile},
        Volume,
    },
};
use core::num::NonZeroU64;

/// Where a later session has its main and reserve sequence, and its integrity sequence. Each has
/// an ECC block of its own, and all come before the anchor that leads to them.
const SEQUENCES: [u64; 2] = [32, 64];
const INTEGRITY: u64 = 96;
const SEQUENCE_BLOCKS: u64 = 32;
/// The ECC blocks of Blu-ray and DVD.
const IMAGE_UNITS: [u64; 2] = [32, 16];
/// The bytes in a terminating descriptor.
const TERMINATOR_SIZE: usize = 512;

/// The part of the medium that has yet to be recorded.
struct Frontier {
    geometry: Geometry,
    track: u16,
    session: Sector,
    next: Sector,
    end: Sector,
}

impl Frontier {
    /// The sectors that ending the session can take.
    fn reserve(&self) -> u64 {
        // The next mount of an image may take it to have larger ECC blocks.
        ANCHOR_DISTANCE + self.geometry.unit.get().max(IMAGE_UNITS[0]) + 2 * self.geometry.link
    }

    /// Tells whether the session is a later one, and has yet to get its anchor.
    fn lacks_head(&self) -> bool {
        self.session.0 != 0 && self.next <= self.session + ANCHOR_DISTANCE
    }
}

impl Volume {
    fn frontier(&self) -> Result<Frontier> {
        let vat = self.with_vat(|vat| vat.address)?;
        let (partition, last) = (self.partition(vat.partition)?, self.resolve(vat)?.0);
        let end = partition.start + partition.length.into();
        self.check_no_hidden_vat(vat)?;
        let Some(drive) = self.medium.device.drive() else {
            return self.frontier_of_image(vat);
        };
        let track = drive.open_track()?;
        if track.next <= last || self.medium.block_size.length() != SECTOR_SIZE {
            return Err(
                Error::read_only("the drive's tracks do not match the volume").at(track.next),
            );
        }
        // Beyond the VAT that the user has picked, there may be later ones.
        if self.layout.passed.is_none() {
            self.pass_later_blocks(vat)?;
        }
        Ok(Frontier {
            geometry: Geometry::of(&drive.disc()?),
            track: track.number,
            session: track.session_start,
            next: track.next,
            end: end.min(track.next + track.free),
        })
    }

    /// Looks at all that follows `vat`, which the mount has not.
    fn pass_later_blocks(&self, vat: BlockAddress) -> Result<Passed> {
        let mut passed = Passed::default();
        let mut later = vat.block + 1..self.blocks_before(vat.partition, u64::MAX)?;
        match self.previous_vat_entry(vat.partition, &mut later, &mut passed)? {
            Some(later) => Err(Error::read_only("a later VAT exists").at(later)),
            None => self.check_all_was_read(vat, passed),
        }?;
        // The mount may have seen the start of the same gap.
        let seen = |gap: VatGap| gap.first.get() > vat.block;
        if !self.with_vat(|vat| vat.frame.gap)?.is_some_and(seen) {
            self.note_gap(passed)?;
        }
        Ok(passed)
    }

    /// An image has no drive to ask, so it goes on after the last block that is not blank.
    fn frontier_of_image(&self, vat: BlockAddress) -> Result<Frontier> {
        let passed = (self.layout.passed).map_or_else(|| self.pass_later_blocks(vat), Ok)?;
        let blocks = self.blocks_before(vat.partition, u64::MAX)?;
        // A device that has been used for something else is nowhere blank.
        let used = passed.used.filter(|&used| used + 1 < blocks);
        let last = vat.block.max(used.max(passed.candidate).unwrap_or(0));
        let start = self.partition(vat.partition)?.start;
        // The image of a DVD or a Blu-ray disc stays fit to be burnt.
        let vat_end = start.0 + u64::from(vat.block) + 1;
        let unit = IMAGE_UNITS.into_iter().find(|unit| vat_end % unit == 0);
        Ok(Frontier {
            geometry: Geometry {
                unit: unit.and_then(NonZeroU64::new).unwrap_or(NonZeroU64::MIN),
                link: 0,
            },
            track: 0,
            session: Sector(0),
            next: start + u64::from(last) + 1,
            end: start + blocks.into(),
        })
    }

    /// Gets ready to append, and keeps the room for ending the session. Nothing is written.
    #[inline(never)]
    pub(super) fn start_session(&self) -> Result<Geometry> {
        let frontier = self.frontier()?;
        self.start_at(&frontier).map(|()| frontier.geometry)
    }

    fn start_at(&self, frontier: &Frontier) -> Result {
        let end = Sector(frontier.end.0.saturating_sub(frontier.reserve()));
        let mut tail = OpenTrack::new(
            &self.medium,
            frontier.geometry,
            frontier.track,
            frontier.next..end,
        )?;
        if frontier.lacks_head() {
            if end <= frontier.session + ANCHOR_DISTANCE {
                return Err(Error::read_only("the disc has no room for another session"));
            }
            // It is less than a batch, so it waits for whatever is written first.
            self.add_head(&mut tail, frontier)?;
            tail.mark();
        }
        let mut tails = Vec::new();
        tails.push(tail)?;
        self.medium
            .start_appending(frontier.geometry, tails, [0; 3])
    }

    fn extent_at(&self, sector: Sector, blocks: u64) -> ExtentAd {
        ExtentAd {
            length: (self.medium.block_size.bytes(blocks) as u32).into(),
            location: (sector.0 as u32).into(),
        }
    }

    /// Has `fill` make the block at `sector` from zeros, unless that was recorded before a cut.
    fn add_at(
        &self,
        tail: &mut OpenTrack,
        sector: Sector,
        fill: &mut dyn FnMut(&mut [u8]) -> Result,
    ) -> Result {
        if sector < tail.next() {
            return Ok(());
        }
        tail.pad_to(&self.medium, sector)?;
        let block = tail.slot(&self.medium)?;
        block.fill(0);
        fill(block)?;
        tail.advance(&self.medium, Content::Data)
    }

    fn add_terminator(&self, tail: &mut OpenTrack, sector: Sector) -> Result {
        self.add_at(tail, sector, &mut |block| {
            (self.layout.sealer).seal(
                &mut block[..TERMINATOR_SIZE],
                id::TERMINATOR,
                sector.0 as u32,
            )
        })
    }

    fn add_anchor(&self, tail: &mut OpenTrack, sector: Sector, sequences: [ExtentAd; 2]) -> Result {
        self.add_at(tail, sector, &mut |block| {
            let anchor: &mut Anchor = view_mut(block, 0)?;
            [anchor.main, anchor.reserve] = sequences;
            (self.layout.sealer).seal(
                &mut block[..size_of::<Anchor>()],
                id::ANCHOR,
                sector.0 as u32,
            )
        })
    }

    /// The volume descriptors, from the first sequence that is whole.
    fn volume_descriptors(&self) -> Result<Vec<Vec<u8>>> {
        let mut failure = Error::read_only("no volume descriptor sequence can be copied");
        for &extent in self.layout.sequences.iter().flatten() {
            let mut blocks = Vec::new();
            let walked = self.walk_sequence(extent, &mut |_, _, block| {
                if blocks.len() as u64 + 1 == SEQUENCE_BLOCKS {
                    return Err(Error::read_only(
                        "too many volume descriptors for a new session",
                    ));
                }
                Ok(blocks.push(Vec::copy_of(block)?)?)
            });
            match walked.or_damage()? {
                Ok(()) if !blocks.is_empty() => return Ok(blocks),
                other => failure = other.err().unwrap_or(failure),
            }
        }
        Err(failure)
    }

    /// The sequences that the anchor of a session will lead to, if it has none yet.
    ///
    /// The link after a power cut may have torn its own, so then it makes do with earlier ones.
    fn sequences_for(&self, frontier: &Frontier) -> Result<[ExtentAd; 2]> {
        let own =
            SEQUENCES.map(|offset| self.extent_at(frontier.session + offset, SEQUENCE_BLOCKS));
        let torn = frontier.next != frontier.session && frontier.geometry.link != 0;
        let sequences = if torn || !frontier.lacks_head() {
            self.layout.sequences
        } else {
            Some(own)
        };
        sequences.ok_or(Error::read_only("no volume descriptor sequence"))
    }

    /// Adds what a reader looks for at the start of a session. It describes the same partition.
    fn add_head(&self, tail: &mut OpenTrack, frontier: &Frontier) -> Result {
        let session = frontier.session;
        let first = session + self.medium.block_size.block_of(RECOGNITION_START).0;
        for (descriptor, index) in Recognition::sequence(self.revision()).iter().zip(0..) {
            self.add_at(tail, first + index, &mut |block| {
                put(block, 0, descriptor).map(drop)
            })?;
        }

        let moved = |block: &mut [u8], sector: Sector| {
            view_mut::<Tag>(block, 0)?.relocate(sector.0 as u32);
            Tag::reseal(block)
        };
        let descriptors = self.volume_descriptors()?;
        for start in SEQUENCES.map(|offset| session + offset) {
            for (old, index) in descriptors.iter().zip(0..) {
                self.add_at(tail, start + index, &mut |block| {
                    block.copy_from_slice(old);
                    if view_mut::<Tag>(block, 0)?.id.get() == id::LOGICAL_VOLUME {
                        view_mut::<LogicalVolume>(block, 0)?.integrity =
                            self.extent_at(session + INTEGRITY, 2);
                    }
                    moved(block, start + index)
                })?;
            }
            self.add_terminator(tail, start + descriptors.len() as u64)?;
        }

        let integrity = self.current_integrity()?;
        self.add_at(tail, session + INTEGRITY, &mut |block| {
            block.copy_from_slice(&integrity.block);
            view_mut::<Integrity>(block, 0)?.next = ExtentAd::new_zeroed();
            moved(block, session + INTEGRITY)
        })?;
        self.add_terminator(tail, session + INTEGRITY + 1)?;
        self.add_anchor(
            tail,
            session + ANCHOR_DISTANCE,
            self.sequences_for(frontier)?,
        )
    }

    /// Has the entry of `file` tell of any blocks after it, which its copy is about to hide.
    #[inline(never)]
    fn carry_gap(&self, file: &mut VatFile) -> Result {
        let gap = self.with_vat(|vat| vat.frame.gap)?;
        if gap.is_none_or(|gap| gap.first.get() <= file.node.address.block) {
            return Ok(());
        }
        file.frame.gap = gap;
        let entry = &mut file.node.entry;
        file.frame.set_attributes(entry, 0, &self.layout.sealer)?;
        if entry.content.len() > entry.room(self.medium.block_size.length()) {
            let cause = "data follows a VAT that has no room to say so; record a change first";
            return Err(Error::new(ErrorKind::Unsupported, cause).at(file.node.address));
        }
        Ok(())
    }

    /// Records what a drive that only reads needs at the end of a session: an anchor, and 256
    /// sectors later the entry of the newest VAT once more. Returns the last sector.
    ///
    /// Nothing is written if the open session ends like that already. The caller has the drive
    /// close the session afterwards, and opens the volume again before any other change.
    pub fn end_session(&self) -> Result<Sector> {
        self.check_writable()?;
        let frontier = self.frontier()?;
        let mut file = self.newest_vat()?;
        let (last, _) = self.resolve(file.node.address)?;
        let mut block = self.medium.new_block()?;
        let second = Sector(last.0.saturating_sub(ANCHOR_DISTANCE));
        if second > frontier.session + ANCHOR_DISTANCE
            && frontier.next <= last + 1 + frontier.geometry.link
            && self.read_anchor(second, &mut block)?.is_some()
        {
            return Ok(last);
        }

        let first = self.read_anchor(frontier.session + ANCHOR_DISTANCE, &mut block)?;
        let sequences = first.map(|anchor| [anchor.main, anchor.reserve]);
        let sequences = sequences.map_or_else(|| self.sequences_for(&frontier), Ok)?;
        file.node.entry.fields.checkpoint = self.generation_of(&file)?.into();
        self.carry_gap(&mut file)?;
        self.start_at(&frontier)?;
        let last = self.medium.append(|tail| {
            tail.extend(frontier.reserve());
            let lead = frontier.geometry.unit.get() - 1 + frontier.geometry.link;
            if tail.next() + lead + ANCHOR_DISTANCE >= frontier.end {
                return Err(Error::new(ErrorKind::NoSpace, "no room to end the session"));
            }
            tail.keep_together(&self.medium, ANCHOR_DISTANCE + 1)?;
            tail.pad_for(&self.medium, ANCHOR_DISTANCE + 1)?;
            let anchor = tail.next();
            self.add_anchor(tail, anchor, sequences)?;
            let gap = ANCHOR_DISTANCE + 1 - self.vat_entries();
            tail.pad_to(&self.medium, anchor + gap)?;
            self.add_vat_entry(tail, &mut file.node.entry)
        })?;
        Ok(self.resolve(last)?.0)
    }
}
