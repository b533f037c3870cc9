// SPDX-License-Identifier: GPL-2.0

//! Where a volume with a VAT goes on, and how each of its sessions starts and ends (UDF 6.11).

use super::commit::{add_vat_entry, vat_entries};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{
            Anchor, LogicalVolume, Recognition, Terminator, ANCHOR_DISTANCE, RECOGNITION_START,
        },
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
    recording::check_writable,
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

fn frontier(volume: &Volume) -> Result<Frontier> {
    let vat = volume.with_vat(|vat| vat.address)?;
    let (partition, last) = (volume.partition(vat.partition)?, volume.resolve(vat)?.0);
    let end = partition.start + partition.length.into();
    volume.check_no_hidden_vat(vat)?;
    let Some(drive) = volume.medium.device.drive() else {
        return frontier_of_image(volume, vat);
    };
    let track = drive.open_track()?;
    if track.next <= last || volume.medium.block_size.length() != SECTOR_SIZE {
        return Err(Error::read_only("the drive's tracks do not match the volume").at(track.next));
    }
    // Beyond the VAT that the user has picked, there may be later ones.
    if volume.passed().is_none() {
        pass_later_blocks(volume, vat)?;
    }
    Ok(Frontier {
        geometry: Geometry::of(&drive.disc()?),
        track: track.number,
        session: track.session_start,
        next: track.next,
        end: end.min(track.next + track.free),
    })
}

/// Looks at all the blocks after `vat`. The mount has not, if the user named the last block.
fn pass_later_blocks(volume: &Volume, vat: BlockAddress) -> Result<Passed> {
    let mut passed = Passed::default();
    let mut later = vat.block + 1..volume.blocks_before(vat.partition, u64::MAX)?;
    match volume.previous_vat_entry(vat.partition, &mut later, &mut passed)? {
        Some(later) => Err(Error::read_only("a later VAT exists").at(later)),
        None => volume.check_all_was_read(vat, passed),
    }?;
    // The mount may have seen the start of the same gap.
    let seen = |gap: VatGap| gap.first.get() > vat.block;
    if !volume.with_vat(|vat| vat.frame.gap)?.is_some_and(seen) {
        volume.note_gap(passed)?;
    }
    Ok(passed)
}

/// An image has no drive to ask, so it goes on after the last block that is not blank.
fn frontier_of_image(volume: &Volume, vat: BlockAddress) -> Result<Frontier> {
    let passed = (volume.passed()).map_or_else(|| pass_later_blocks(volume, vat), Ok)?;
    let blocks = volume.blocks_before(vat.partition, u64::MAX)?;
    // A device that has been used for something else is nowhere blank.
    let used = passed.used.filter(|&used| used + 1 < blocks);
    let last = vat.block.max(used.max(passed.candidate).unwrap_or(0));
    let start = volume.partition(vat.partition)?.start;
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
pub(super) fn start_session(volume: &Volume) -> Result<Geometry> {
    let frontier = frontier(volume)?;
    start_at(volume, &frontier).map(|()| frontier.geometry)
}

fn start_at(volume: &Volume, frontier: &Frontier) -> Result {
    let end = Sector(frontier.end.0.saturating_sub(frontier.reserve()));
    let mut track = OpenTrack::new(
        &volume.medium,
        frontier.geometry,
        frontier.track,
        frontier.next..end,
    )?;
    if frontier.lacks_head() {
        if end <= frontier.session + ANCHOR_DISTANCE {
            return Err(Error::read_only("the disc has no room for another session"));
        }
        // These descriptors fit the track's buffer, so nothing is written until the first change.
        add_head(volume, &mut track, frontier)?;
        track.mark();
    }
    let mut tracks = Vec::new();
    tracks.push(track)?;
    volume
        .medium
        .start_appending(frontier.geometry, tracks, [0; 3])
}

fn extent_at(volume: &Volume, sector: Sector, blocks: u64) -> ExtentAd {
    ExtentAd::new(sector, blocks, volume.medium.block_size)
}

/// Has `fill` make the block at `sector` from zeros, unless that was recorded before a cut.
fn add_at(
    volume: &Volume,
    track: &mut OpenTrack,
    sector: Sector,
    fill: &mut dyn FnMut(&mut [u8]) -> Result,
) -> Result {
    if sector < track.next() {
        return Ok(());
    }
    track.pad_to(&volume.medium, sector)?;
    let block = track.slot(&volume.medium)?;
    block.fill(0);
    fill(block)?;
    track.advance(&volume.medium, Content::Data)
}

fn add_terminator(volume: &Volume, track: &mut OpenTrack, sector: Sector) -> Result {
    add_at(volume, track, sector, &mut |block| {
        Terminator::encode(block, sector.0 as u32, volume.sealer())
    })
}

fn add_anchor(
    volume: &Volume,
    track: &mut OpenTrack,
    sector: Sector,
    sequences: [ExtentAd; 2],
) -> Result {
    add_at(volume, track, sector, &mut |block| {
        Anchor::encode(block, sequences, sector.0 as u32, volume.sealer())
    })
}

/// The volume descriptors, from the first sequence that is whole.
fn volume_descriptors(volume: &Volume) -> Result<Vec<Vec<u8>>> {
    let mut failure = Error::read_only("no volume descriptor sequence can be copied");
    for extent in volume.sequences().into_iter().flatten() {
        let mut blocks = Vec::new();
        let walked = volume.walk_sequence(extent, &mut |_, _, block| {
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
/// After a power cut, a link may lie in the middle of the session's own sequences. The anchor then
/// leads to those of an earlier session.
fn sequences_for(volume: &Volume, frontier: &Frontier) -> Result<[ExtentAd; 2]> {
    let own = SEQUENCES.map(|offset| extent_at(volume, frontier.session + offset, SEQUENCE_BLOCKS));
    let torn = frontier.next != frontier.session && frontier.geometry.link != 0;
    let sequences = if torn || !frontier.lacks_head() {
        volume.sequences()
    } else {
        Some(own)
    };
    sequences.ok_or(Error::read_only("no volume descriptor sequence"))
}

/// Adds what a reader looks for at the start of a session. It describes the same partition.
fn add_head(volume: &Volume, track: &mut OpenTrack, frontier: &Frontier) -> Result {
    let session = frontier.session;
    let first = session + volume.medium.block_size.block_of(RECOGNITION_START).0;
    for (descriptor, index) in Recognition::sequence(volume.revision()).iter().zip(0..) {
        add_at(volume, track, first + index, &mut |block| {
            put(block, 0, descriptor).map(drop)
        })?;
    }

    let moved = |block: &mut [u8], sector: Sector| {
        view_mut::<Tag>(block, 0)?.relocate(sector.0 as u32);
        Tag::reseal(block)
    };
    let descriptors = volume_descriptors(volume)?;
    for start in SEQUENCES.map(|offset| session + offset) {
        for (old, index) in descriptors.iter().zip(0..) {
            add_at(volume, track, start + index, &mut |block| {
                block.copy_from_slice(old);
                if view_mut::<Tag>(block, 0)?.id.get() == id::LOGICAL_VOLUME {
                    view_mut::<LogicalVolume>(block, 0)?.integrity =
                        extent_at(volume, session + INTEGRITY, 2);
                }
                moved(block, start + index)
            })?;
        }
        add_terminator(volume, track, start + descriptors.len() as u64)?;
    }

    let integrity = volume.read_lvid()?;
    add_at(volume, track, session + INTEGRITY, &mut |block| {
        block.copy_from_slice(&integrity.block);
        view_mut::<Integrity>(block, 0)?.next = ExtentAd::new_zeroed();
        moved(block, session + INTEGRITY)
    })?;
    add_terminator(volume, track, session + INTEGRITY + 1)?;
    add_anchor(
        volume,
        track,
        session + ANCHOR_DISTANCE,
        sequences_for(volume, frontier)?,
    )
}

/// Notes in the entry of `vat` that recorded blocks follow it. Once that entry has been copied to the
/// end of the session, no reader could tell any more.
#[inline(never)]
fn carry_gap(volume: &Volume, vat: &mut VatFile) -> Result {
    let gap = volume.with_vat(|vat| vat.frame.gap)?;
    if gap.is_none_or(|gap| gap.first.get() <= vat.file.address.block) {
        return Ok(());
    }
    vat.frame.gap = gap;
    let entry = &mut vat.file.entry;
    vat.frame.set_attributes(entry, 0, volume.sealer())?;
    if entry.content.len() > entry.room(volume.medium.block_size.length()) {
        let cause = "data follows a VAT that has no room to say so; record a change first";
        return Err(Error::new(ErrorKind::Unsupported, cause).at(vat.file.address));
    }
    Ok(())
}

/// Records what a drive that only reads needs at the end of a session: an anchor, and 256
/// sectors later the entry of the newest VAT once more. Returns the last sector.
///
/// Nothing is written if the open session ends like that already. The caller has the drive
/// close the session afterwards, and opens the volume again before any other change.
pub fn end_session(volume: &Volume) -> Result<Sector> {
    check_writable(volume)?;
    let frontier = frontier(volume)?;
    let mut vat = volume.newest_vat()?;
    let (last, _) = volume.resolve(vat.file.address)?;
    let mut block = volume.medium.new_block()?;
    let second = Sector(last.0.saturating_sub(ANCHOR_DISTANCE));
    if second > frontier.session + ANCHOR_DISTANCE
        && frontier.next <= last + 1 + frontier.geometry.link
        && volume.read_anchor(second, &mut block)?.is_some()
    {
        return Ok(last);
    }

    let first = volume.read_anchor(frontier.session + ANCHOR_DISTANCE, &mut block)?;
    let sequences = first.map(|anchor| [anchor.main, anchor.reserve]);
    let sequences = sequences.map_or_else(|| sequences_for(volume, &frontier), Ok)?;
    vat.file.entry.fields.checkpoint = volume.generation_of(&vat)?.into();
    carry_gap(volume, &mut vat)?;
    start_at(volume, &frontier)?;
    let last = volume.medium.append(|track| {
        track.extend(frontier.reserve());
        let lead = frontier.geometry.unit.get() - 1 + frontier.geometry.link;
        if track.next() + lead + ANCHOR_DISTANCE >= frontier.end {
            return Err(Error::new(ErrorKind::NoSpace, "no room to end the session"));
        }
        track.keep_together(&volume.medium, ANCHOR_DISTANCE + 1)?;
        track.pad_for(&volume.medium, ANCHOR_DISTANCE + 1)?;
        let anchor = track.next();
        add_anchor(volume, track, anchor, sequences)?;
        let gap = ANCHOR_DISTANCE + 1 - vat_entries(volume);
        track.pad_to(&volume.medium, anchor + gap)?;
        add_vat_entry(volume, track, &mut vat.file.entry)
    })?;
    Ok(volume.resolve(last)?.0)
}
