// SPDX-License-Identifier: GPL-2.0

//! Pseudo-overwrite: the tracks that a volume goes on in (UDF 6.15).
//!
//! There is no record of free space. Data and new units of the metadata file are appended, each to
//! a track of their own, and only descriptors that exist already are overwritten.

use super::{budget::Budget, census::assign, metadata_store::map_of, Writer};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, Result},
    },
    host::Vec,
    media::{
        append::track::{Geometry, OpenTrack, BATCH},
        append::{TrackUse, MOST_TRACKS},
        mmc::Drive,
    },
    volume::{
        partition::Replica,
        space::{units::Search, Run, Space},
    },
};
use core::{cmp::Reverse, num::NonZeroU64, ops::Range};

/// The number of a track, and the sectors that it has left.
type FreeRange = (u16, Range<Sector>);

fn length((_, sectors): &FreeRange) -> u64 {
    sectors.end.0.saturating_sub(sectors.start.0)
}

impl Writer<'_> {
    fn tracks_of_drive(&self, drive: &Drive<'_>, unit: NonZeroU64) -> Result<Vec<FreeRange>> {
        let partition = self.volume.partition(self.ledger.space.partition)?;
        let end = Sector((partition.start.0 + u64::from(partition.length)) / unit * unit.get());
        let mut tracks = Vec::new();
        for track in drive
            .open_tracks()?
            .iter()
            .filter(|t| t.next >= partition.start)
        {
            tracks.push((track.number, track.next..end.min(track.next + track.free)))?;
        }
        Ok(tracks)
    }

    /// An image has no tracks, so the longest runs that nothing owns stand in for them.
    #[inline(never)]
    fn tracks_of_image(&mut self, geometry: Geometry) -> Result<Vec<FreeRange>> {
        let (host, mut census) = (self.ledger.space.partition, self.take_census()?);
        let unowned = &mut census.unowned;
        for &run in self.structures()?.iter() {
            assign(unowned, run, false)?;
        }
        let (start, unit) = (self.volume.partition(host)?.start, geometry.unit);
        let mut tracks = Vec::new();
        for run in unowned[usize::from(host)].runs(u64::MAX) {
            let [first, end] = [run.start + unit.get() - 1, run.end]
                .map(|block| start + block / unit * unit.get());
            tracks.push((0, first..end))?;
            tracks.sort_unstable_by_key(|track| Reverse(length(track)));
            tracks.truncate(MOST_TRACKS);
        }
        Ok(tracks)
    }

    /// Gets ready to write a volume with pseudo-overwrite. Nothing is written.
    #[inline(never)]
    pub(super) fn start_overwriting(&mut self) -> Result {
        let (medium, drive) = (&self.volume.medium, self.volume.medium.device.drive());
        let store = self.ledger.store.as_mut();
        let store = store.ok_or(Error::read_only(
            "pseudo-overwrite needs a metadata partition",
        ))?;
        let geometry = match &drive {
            Some(drive) => Geometry::of(&drive.disc()?),
            None => Geometry {
                unit: store.alignment,
                link: 0,
            },
        };
        let start = self.volume.partition(self.ledger.space.partition)?.start;
        if BATCH % geometry.unit != 0
            || geometry.unit.get() % store.alignment != 0
            || start.0 % store.alignment != 0
        {
            return Err(Error::read_only(
                "the metadata partition is not aligned to ECC blocks",
            ));
        }
        let copies = store.copies();
        let mut ends = [start; 2];
        for (end, file) in ends.iter_mut().zip(&mut store.files) {
            let last = map_of(file)?.iter().last();
            *end = start + last.map_or(0, |extent| extent.run().blocks().end);
        }

        let mut tracks = match &drive {
            Some(drive) => self.tracks_of_drive(drive, geometry.unit)?,
            None => self.tracks_of_image(geometry)?,
        };
        tracks.sort_unstable_by_key(|track| Reverse(length(track)));
        tracks.truncate(
            tracks
                .iter()
                .filter(|t| length(t) != 0)
                .count()
                .min(MOST_TRACKS),
        );
        if tracks.is_empty() {
            return Err(Error::read_only("the disc has no writable address"));
        }
        let mut tails = Vec::new();
        for (number, sectors) in tracks.iter() {
            tails.push(OpenTrack::new(medium, geometry, *number, sectors.clone())?)?;
        }

        // Each copy of the metadata file goes on where it ends, and the data elsewhere.
        let following = |end: Sector| {
            let later = (0..tracks.len()).filter(|&index| tracks[index].1.start >= end);
            later
                .min_by_key(|&index| tracks[index].1.start)
                .unwrap_or(0)
        };
        let [metadata, mirror] = ends.map(following);
        let data = (0..tracks.len()).find(|index| ![metadata, mirror].contains(index));
        medium.start_appending(geometry, tails, [data.unwrap_or(0), metadata, mirror])?;

        let lost = drive.map_or(0, |_| geometry.unit.get());
        self.ledger.budget = Some(Budget::with_overwrite(geometry, copies, lost));
        Ok(())
    }

    /// Takes between one unit and `wanted` blocks for a `replica` of the metadata file. `search`
    /// says where, if there is a choice.
    pub(super) fn take_units(
        &mut self,
        units: (NonZeroU64, NonZeroU64),
        replica: Replica,
        search: Search,
        wanted: u64,
    ) -> Result<Run> {
        let volume = self.volume;
        if self.ledger.budget.is_none() {
            return (self.ledger.space).take_aligned(volume, search, wanted, units);
        }
        self.afford(wanted)?;
        let lane = match replica {
            Replica::Main => TrackUse::Metadata,
            Replica::Mirror => TrackUse::Mirror,
        };
        Ok(Run {
            address: volume.host_address(volume.medium.claim(lane, wanted, true)?)?,
            length: wanted,
        })
    }

    /// Takes a block of `partition` that has been promised, for a descriptor.
    pub(super) fn take_descriptor(&mut self, partition: u16) -> Result<BlockAddress> {
        let volume = self.volume;
        match self.ledger.budget.is_some() && partition == self.ledger.space.partition {
            true => volume.host_address(volume.medium.claim(TrackUse::Data, 1, false)?),
            false => self.ledger.space_of(partition).take_descriptor(volume),
        }
    }

    /// Grows the metadata file until it has the blocks that have been promised for chains.
    ///
    /// Such a promise counts on the old chain coming free, which it never does here.
    #[inline(never)]
    pub(super) fn keep_promises(&mut self) -> Result {
        let is_short = |space: &Space| space.free_blocks() < space.reserved();
        while self.ledger.budget.is_some()
            && self.ledger.store.is_some()
            && self.ledger.metadata_space.as_deref().is_some_and(is_short)
        {
            self.prepaid(|writer| writer.with_store(Self::grow_metadata))?;
        }
        Ok(())
    }
}
