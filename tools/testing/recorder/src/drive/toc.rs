// SPDX-License-Identifier: GPL-2.0

//! READ TOC/PMA/ATIP. A table of contents lists closed sessions only.

use super::{
    information::track_mode,
    wire::{flag, msf, with_length, Cdb},
    Drive,
};
use crate::{
    disc::{Layout, Track},
    sense::{require, Outcome},
    Sense, Storage,
};

const TRACKS: u8 = 0;
const LAST_SESSION: u8 = 1;
const RAW: u8 = 2;
const ATIP: u8 = 4;

const LEAD_OUT: u8 = 0xaa;
/// Where the first lead-in of a recordable CD starts.
pub(super) const LEAD_IN: [u8; 3] = [97, 26, 66];

impl<S: Storage> Drive<S> {
    pub(super) fn toc(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        let layout = self.layout()?;
        // Linux still puts the format where SFF-8020 had it.
        let format = match cdb.0[2] & 0xf {
            0 => cdb.0[9] >> 6,
            format => format,
        };
        if format == ATIP && layout.is_cd() && self.writes() {
            return Ok(atip(layout));
        }
        let tracks = self.complete_tracks(layout);
        let Some(last) = tracks.last() else {
            return Err(Sense::INVALID_FIELD.because("no session is closed"));
        };
        let entry = |track: &Track, number: u8, sector: u32| {
            let [minute, second, frame] = msf(sector);
            let address = if cdb.bit(1, 1) {
                [0, minute, second, frame]
            } else {
                sector.to_be_bytes()
            };
            [[0, control(layout, track), number, 0], address].concat()
        };
        let numbered = || (1..LEAD_OUT).zip(&tracks);
        let mut data = vec![0, 0, 1, last.session as u8];
        match format {
            TRACKS => {
                let (first, count) = (cdb.0[6], numbered().count() as u8);
                require(
                    first <= count || first == LEAD_OUT,
                    Sense::INVALID_FIELD,
                    "no such track",
                )?;
                data[3] = count;
                for (number, track) in numbered().filter(|&(number, _)| number >= first) {
                    data.extend(entry(track, number, track.start));
                }
                data.extend(entry(last, LEAD_OUT, last.end));
            }
            LAST_SESSION => {
                let first = numbered().find(|(_, track)| track.session == last.session);
                data.extend(
                    first
                        .into_iter()
                        .flat_map(|(n, track)| entry(track, n, track.start)),
                );
            }
            RAW if layout.is_cd() => data.extend(raw(layout, &tracks, cdb.0[6].into())),
            _ => return Err(Sense::INVALID_FIELD.because("no such format for this disc")),
        }
        Ok(with_length(data, 2))
    }
}

/// Returns the ADR and control fields.
fn control(layout: &Layout, track: &Track) -> u8 {
    0x10 | if layout.is_cd() {
        track_mode(layout, track)
    } else {
        4
    }
}

/// Returns the Q subchannel of the lead-ins, from `first_session` on.
fn raw(layout: &Layout, tracks: &[Track], first_session: u32) -> Vec<u8> {
    let mut data = Vec::new();
    let mut number = 1;
    for session in tracks.chunk_by(|a, b| a.session == b.session) {
        let (first, last) = (&session[0], &session[session.len() - 1]);
        let mut point = |control: u8, point: u8, time: [u8; 3], value: [u8; 3]| {
            if first.session >= first_session {
                data.extend(
                    [
                        &[first.session as u8, control, 0, point][..],
                        &time,
                        &[0],
                        &value,
                    ]
                    .concat(),
                );
            }
        };
        let after = number + session.len() as u8;
        point(control(layout, first), 0xa0, [0; 3], [number, 0, 0]);
        point(control(layout, last), 0xa1, [0; 3], [after - 1, 0, 0]);
        point(control(layout, last), 0xa2, [0; 3], msf(last.end));
        for (number, track) in (number..).zip(session) {
            point(control(layout, track), number, [0; 3], msf(track.start));
        }
        if let Some(next) = layout.tracks.iter().find(|t| t.session > first.session) {
            point(
                0x54,
                0xb0,
                msf(next.start - 150),
                msf(layout.blank_capacity),
            );
        }
        number = after;
    }
    data
}

fn atip(layout: &Layout) -> Vec<u8> {
    let mut data = vec![0; 28];
    // A writing power, unrestricted use, and the type of disc.
    data[4..7].copy_from_slice(&[0xd0, 0x40, 0x80 | flag(layout.profile.rewritable(), 0x40)]);
    data[8..11].copy_from_slice(&LEAD_IN);
    data[12..15].copy_from_slice(&msf(layout.blank_capacity));
    with_length(data, 2)
}
