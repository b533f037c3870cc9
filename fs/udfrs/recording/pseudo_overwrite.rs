// SPDX-License-Identifier: GPL-2.0

//! Pseudo-overwrite: the tracks that a volume goes on in (UDF 6.15).
//!
//! There is no record of free space. Data and new units of the metadata file are appended, each to
//! a track of their own, and only descriptors that exist already are overwritten.

use super::{append::physical_address, credits::Credits, writable::space_sets};
use crate::{
    alloc::BlockSet,
    format::{
        address::{BlockAddress, Sector},
        descriptor::PartitionDescriptor,
        error::{require, Error, Result},
        partition::TRACK_SHARE,
    },
    host::Vec,
    media::{
        append::{
            track::{Geometry, OpenTrack, BATCH},
            TrackUse, MOST_TRACKS,
        },
        mmc::Drive,
    },
    volume::{
        partition::{Partition, PartitionKind},
        Replica, Run, Volume,
    },
};
use core::{cmp::Reverse, num::NonZeroU64, ops::Range};

/// What the choice of tracks has to know of the metadata file.
#[derive(Clone, Copy)]
pub(crate) struct MetadataLayout {
    pub(crate) alignment: NonZeroU64,
    /// 2 if the mirror has blocks of its own, and otherwise 1.
    pub(crate) copies: u64,
    /// For each [`Replica`], the block of the physical partition after its last extent.
    pub(crate) ends: [u64; 2],
}

/// The sectors that a track has left.
struct Remainder {
    track: u16,
    sectors: Range<Sector>,
}

impl Remainder {
    fn length(&self) -> u64 {
        self.sectors.end.0.saturating_sub(self.sectors.start.0)
    }
}

/// Fails unless `partition` is laid out for pseudo-overwrite.
pub(super) fn check_partition(
    partition: &Partition,
    descriptor: &PartitionDescriptor,
    metadata_bitmap: Option<bool>,
) -> Result {
    require(
        partition.kind() == PartitionKind::Plain
            && space_sets(descriptor) == [0; 2]
            && metadata_bitmap == Some(false),
        "pseudo-overwrite allows neither sparing nor a record of free space",
        partition.descriptor,
    )
}

/// Keeps only the longest of `tracks`, as many as may be open.
fn keep_longest(tracks: &mut Vec<Remainder>) {
    tracks.sort_unstable_by_key(|track| Reverse(track.length()));
    let usable = tracks.iter().filter(|track| track.length() != 0).count();
    tracks.truncate(usable.min(MOST_TRACKS));
}

fn tracks_of_drive(
    drive: &Drive<'_>,
    partition: &Partition,
    unit: NonZeroU64,
) -> Result<Vec<Remainder>> {
    let end = Sector(partition.sectors().end.0 / unit * unit.get());
    let mut tracks = Vec::new();
    for track in drive.open_tracks()?.iter() {
        if track.next >= partition.start {
            tracks.push(Remainder {
                track: track.number,
                sectors: track.next..end.min(track.next + track.free),
            })?;
        }
    }
    keep_longest(&mut tracks);
    Ok(tracks)
}

/// An image has no tracks, so the longest runs that nothing owns stand in for them. One that
/// holds all the room for the `metadata` file to grow into is cut where that ends.
fn tracks_of_image(
    unowned: &BlockSet,
    start: Sector,
    unit: NonZeroU64,
    metadata: Range<u64>,
) -> Result<Vec<Remainder>> {
    let round_down = |block: u64| start + block / unit * unit.get();
    let mut tracks = Vec::new();
    for run in unowned.runs(u64::MAX) {
        let is_cut = (run.start..metadata.end).contains(&metadata.start) && metadata.end < run.end;
        let cut = if is_cut { metadata.end } else { run.end };
        for part in [run.start..cut, cut..run.end] {
            tracks.push(Remainder {
                track: 0,
                sectors: round_down(part.start + unit.get() - 1)..round_down(part.end),
            })?;
        }
        keep_longest(&mut tracks);
    }
    Ok(tracks)
}

/// Gets ready to append. For an image, `unowned` has the blocks that nothing owns.
#[inline(never)]
pub(super) fn start(
    volume: &Volume,
    metadata: Option<MetadataLayout>,
    unowned: Option<&BlockSet>,
) -> Result<Credits> {
    let (medium, drive) = (&volume.medium, volume.medium.device.drive());
    let metadata = metadata.ok_or(Error::read_only(
        "pseudo-overwrite needs a metadata partition",
    ))?;
    let geometry = match &drive {
        Some(drive) => Geometry::of(&drive.disc()?),
        None => Geometry {
            unit: metadata.alignment,
            link: 0,
        },
    };
    let partition = volume.partition(volume.data_partition())?;
    if BATCH % geometry.unit != 0
        || geometry.unit.get() % metadata.alignment != 0
        || partition.start.0 % metadata.alignment != 0
    {
        return Err(Error::read_only(
            "the metadata partition is not aligned to ECC blocks",
        ));
    }

    let tracks = match (&drive, unowned) {
        (Some(drive), _) => tracks_of_drive(drive, partition, geometry.unit)?,
        (None, Some(unowned)) => {
            let (end, unit) = (metadata.ends[0], geometry.unit);
            // A small volume needs its few tracks to keep the mirror apart.
            let room = u64::from(partition.length) / TRACK_SHARE / BATCH * BATCH;
            let room = end..(end + room) / unit * unit.get();
            tracks_of_image(unowned, partition.start, unit, room)?
        }
        (None, None) => Vec::new(),
    };
    if tracks.is_empty() {
        return Err(Error::read_only("the disc has no writable address"));
    }
    let mut open = Vec::new();
    for Remainder { track, sectors } in tracks.iter() {
        open.push(OpenTrack::new(medium, geometry, *track, sectors.clone())?)?;
    }

    // Each copy of the metadata file goes on where it ends, and the data elsewhere.
    let start_of = |index: &usize| tracks[*index].sectors.start;
    let following = |end: u64| {
        let later = (0..tracks.len()).filter(|index| start_of(index) >= partition.start + end);
        later.min_by_key(start_of).unwrap_or(0)
    };
    let [main, mirror] = metadata.ends.map(following);
    let data = (0..tracks.len()).find(|index| ![main, mirror].contains(index));
    medium.start_appending(geometry, open, [data.unwrap_or(0), main, mirror])?;

    // A drive overwrites a block by recording its whole ECC block somewhere else.
    let lost = drive.map_or(0, |_| geometry.unit.get());
    Ok(Credits::with_overwrite(geometry, metadata.copies, lost))
}

/// Takes the next block of the track for data.
pub(super) fn claim_block(volume: &Volume) -> Result<BlockAddress> {
    physical_address(volume, volume.medium.claim(TrackUse::Data, 1, false)?)
}

/// Takes the next `length` blocks of the track for a `replica` of the metadata file.
pub(super) fn claim_units(volume: &Volume, replica: Replica, length: u64) -> Result<Run> {
    let usage = match replica {
        Replica::Main => TrackUse::Metadata,
        Replica::Mirror => TrackUse::Mirror,
    };
    let address = physical_address(volume, volume.medium.claim(usage, length, true)?)?;
    Ok(Run { address, length })
}
