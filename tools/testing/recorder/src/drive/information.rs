// SPDX-License-Identifier: GPL-2.0

//! READ CAPACITY, READ DISC INFORMATION and READ TRACK INFORMATION.

use super::{
    toc::LEAD_IN,
    wire::{flag, msf, put32, with_length, Cdb},
    Drive,
};
use crate::{
    disc::{recorded_end, Layout, Mode, Track},
    sense::{require, Outcome},
    Habit, Profile, Sense, Storage, SECTOR,
};

/// Returns the control field of a data track, which says whether it is in packets.
pub(super) fn track_mode(layout: &Layout, track: &Track) -> u8 {
    match track.mode {
        Some(Mode::FixedPackets(_)) if layout.copy_permitted => 7,
        Some(Mode::VariablePackets | Mode::FixedPackets(_)) => 5,
        _ if layout.profile.is_plus_r() => 7,
        _ => 4,
    }
}

impl<S: Storage> Drive<S> {
    /// Returns the tracks as this drive sees them, with its cache counted as written.
    pub(super) fn tracks(&self, layout: &Layout) -> Vec<Track> {
        if let Some(format) = layout.format {
            let size = if self.writes() {
                format.size
            } else {
                format.done
            };
            if !self.writes() && (format.growing || size == 0) {
                return Vec::new();
            }
            let end = if format.growing {
                layout.capacity()
            } else {
                size
            };
            return vec![Track {
                next: size,
                recorded: size,
                mode: layout
                    .is_cd()
                    .then_some(Mode::FixedPackets(layout.profile.packet())),
                ..Track::blank(1, 0..end)
            }];
        }
        let mut tracks = layout.tracks.clone();
        if !self.writes() && !layout.is_pow() {
            tracks.retain(|track| track.session <= layout.closed_sessions);
        }
        if let Some(cached) = self.cache.newest() {
            if let Some(track) = layout
                .track_index(cached.start)
                .map(|index| &mut tracks[index])
            {
                (track.next, track.recorded, track.writing) = (cached.end, cached.end, true);
            }
        }
        tracks
    }

    /// Returns the tracks that a table of contents lists.
    pub(super) fn complete_tracks(&self, layout: &Layout) -> Vec<Track> {
        if layout.is_pow() {
            return vec![Track::blank(1, 0..layout.capacity())];
        }
        let mut tracks = self.tracks(layout);
        tracks.retain(|track| match layout.format {
            Some(format) => !format.growing,
            None => track.session <= layout.closed_sessions,
        });
        tracks
    }

    pub(super) fn capacity(&self) -> Outcome<Vec<u8>> {
        let layout = self.layout()?;
        let mut end = self
            .complete_tracks(layout)
            .last()
            .map_or(0, |track| track.end);
        if !self.has(Habit::ClosedCapacity) {
            end = end.max(recorded_end(&self.tracks(layout)));
        }
        Ok([end.saturating_sub(1), SECTOR as u32]
            .map(u32::to_be_bytes)
            .concat())
    }

    pub(super) fn disc_information(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const TRACK_RESOURCES: u8 = 1;
        const POW_RESOURCES: u8 = 2;
        let layout = self.layout()?;
        let tracks = self.tracks(layout);
        let mut data = vec![0; 16];
        data[2] = (cdb.0[1] & 7) << 5;
        match cdb.0[1] & 7 {
            0 => data = self.standard_information(layout, &tracks),
            TRACK_RESOURCES if matches!(layout.profile, Profile::BdR | Profile::BdRPow) => {
                let open = tracks.iter().filter(|track| !track.is_closed()).count();
                let counts = [7927, tracks.len(), layout.profile.open_track_limit(), open];
                data.truncate(4);
                data.extend(
                    counts
                        .iter()
                        .flat_map(|&count| (count as u16).to_be_bytes()),
                );
            }
            POW_RESOURCES if layout.is_pow() => {
                let clusters =
                    tracks.iter().map(Track::free).sum::<u32>() / layout.profile.packet();
                for at in [4, 8, 12] {
                    put32(&mut data, at, clusters);
                }
            }
            _ => return Err(Sense::INVALID_FIELD.because("no such data type")),
        }
        Ok(with_length(data, 2))
    }

    fn standard_information(&self, layout: &Layout, tracks: &[Track]) -> Vec<u8> {
        const EMPTY: u8 = 0;
        const INCOMPLETE: u8 = 1;
        let session = tracks.last().map_or(1, |track| track.session);
        let first = tracks
            .iter()
            .position(|t| t.session == session)
            .unwrap_or(0);
        let unused = tracks[first..].iter().all(|t| t.is_blank() && !t.reserved);
        let complete =
            layout.finalised || !self.writes() || layout.format.is_some_and(|f| !f.growing);
        let (disc_state, session_state) = match layout.format {
            Some(_) if layout.profile == Profile::DvdRam => (3, 3),
            _ if complete => (2, 3),
            // Formatting has recorded on it.
            None if layout.is_pow() => (INCOMPLETE, INCOMPLETE),
            None if unused && session == 1 => (EMPTY, EMPTY),
            None if unused => (INCOMPLETE, EMPTY),
            _ => (INCOMPLETE, INCOMPLETE),
        };
        let background = match layout.format {
            Some(format) if matches!(layout.profile, Profile::CdMrw | Profile::DvdPlusRw) => {
                if format.done == format.size {
                    3
                } else {
                    1 + u8::from(self.formatting)
                }
            }
            _ => 0,
        };
        let mut data = vec![0; 34];
        data[2] = flag(layout.profile.rewritable() && self.writes(), 0x10)
            | (session_state << 2)
            | disc_state;
        data[3] = 1;
        for (at, value) in [(4, session as usize), (5, first + 1), (6, tracks.len())] {
            (data[at], data[at + 5]) = (value as u8, (value >> 8) as u8);
        }
        // Unrestricted use.
        data[7] = 0x20 | background;
        if layout.is_cd() {
            data[8] = flag(disc_state == EMPTY, 0xff);
            if complete {
                data[16..24].fill(0xff);
            } else {
                let lead_in = tracks[first].start.checked_sub(4650).map_or(LEAD_IN, msf);
                data[17..20].copy_from_slice(&lead_in);
                data[21..24].copy_from_slice(&msf(layout.blank_capacity));
            }
        } else if !complete {
            put32(&mut data, 20, layout.capacity());
        }
        data
    }

    pub(super) fn track_information(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const BY_SECTOR: u8 = 0;
        const BY_TRACK: u8 = 1;
        const BY_SESSION: u8 = 2;
        let layout = self.layout()?;
        let tracks = self.tracks(layout);
        let wanted = cdb.u32(2);
        let index = match cdb.0[1] & 3 {
            BY_SECTOR => {
                let inside = tracks.last().is_some_and(|last| wanted < last.end);
                require(inside, Sense::OUT_OF_RANGE, "past the last track")?;
                tracks.iter().rposition(|track| track.start <= wanted)
            }
            BY_TRACK if wanted == 0xff && tracks.len() < 0xff => {
                (!layout.finalised || !layout.is_cd()).then(|| tracks.len() - 1)
            }
            BY_TRACK => (wanted as usize)
                .checked_sub(1)
                .filter(|&index| index < tracks.len()),
            BY_SESSION => tracks.iter().position(|track| track.session == wanted),
            _ => None,
        };
        let only_open = cdb.bit(1, 2);
        let index = index.and_then(|first| {
            (first..tracks.len()).find(|&i| !only_open || !tracks[i].is_closed())
        });
        let index = index.ok_or_else(|| Sense::INVALID_FIELD.because("no such track"))?;
        Ok(self.describe_track(layout, index + 1, &tracks[index]))
    }

    fn describe_track(&self, layout: &Layout, number: usize, track: &Track) -> Vec<u8> {
        let (cd, profile) = (layout.is_cd(), layout.profile);
        let writable = self.writes() && (layout.format.is_some() || !profile.needs_format());
        let next = track.next_writable().filter(|_| writable);
        // A CD has nowhere to keep it.
        let has_last = !cd && layout.format.is_none() && track.recorded > track.start;
        let (packets, fixed, blocking) = match track.mode {
            Some(Mode::FixedPackets(size)) => (true, true, size),
            Some(Mode::VariablePackets) => (true, false, 0),
            _ if cd => (false, false, 0),
            None if profile == Profile::DvdRw && layout.format.is_some() => {
                (true, true, profile.packet())
            }
            mode => {
                let incremental = layout.format.is_none() && !profile.needs_format();
                (
                    incremental && mode != Some(Mode::DiscAtOnce),
                    false,
                    profile.packet(),
                )
            }
        };
        let mut data = vec![0; 48];
        for (at, value) in [(2, number), (3, track.session as usize)] {
            (data[at], data[at + 30]) = (value as u8, (value >> 8) as u8);
        }
        data[5] = flag(track.damaged, 0x20) | track_mode(layout, track);
        let fixed_size = track.is_closed() && track.mode == Some(Mode::Seamless);
        let reserved = track.reserved || fixed_size;
        let data_mode = if cd && track.is_blank() { 0xf } else { 1 };
        data[6] = flag(reserved, 0x80)
            | flag(track.is_blank(), 0x40)
            | flag(packets, 0x20)
            | flag(fixed, 0x10)
            | data_mode;
        data[7] = flag(has_last, 2) | flag(next.is_some(), 1);
        put32(&mut data, 8, track.start);
        put32(&mut data, 12, next.unwrap_or(0));
        if cd && layout.is_blank() && self.has(Habit::OffersPreGap) {
            put32(&mut data, 12, -150_i32 as u32);
        }
        put32(&mut data, 16, next.map_or(0, |_| track.free()));
        put32(&mut data, 20, blocking);
        // Linux finds the end of a CD's data from the size and the free blocks.
        let end = if track.damaged && cd {
            track.recorded + 2
        } else {
            track.limit()
        };
        put32(&mut data, 24, end - track.start);
        put32(&mut data, 28, if has_last { track.recorded - 1 } else { 0 });
        with_length(data, 2)
    }
}
