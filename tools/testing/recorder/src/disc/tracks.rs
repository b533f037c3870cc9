// SPDX-License-Identifier: GPL-2.0

//! Ending packets, and reserving and closing tracks and sessions.

use super::layout::{Layout, Mode, Track, CD_LINK};
use crate::sense::{require, Outcome, Sense};

const CD_RUN_OUT: u32 = 2;
const CD_PRE_GAP: u32 = 150;
/// Four seconds.
const CD_SHORTEST_TRACK: u32 = 300;
const CD_MOST_TRACKS: usize = 99;

impl Layout {
    pub fn is_writing(&self) -> bool {
        self.tracks.iter().any(|track| track.writing)
    }

    /// Stops recording: pads the last unit, and writes the link that the mode needs.
    pub fn end_recording(&mut self) {
        let Some(index) = self.tracks.iter().position(|track| track.writing) else {
            return;
        };
        let padded = self.unit(self.tracks[index].next - 1).end;
        let track = &mut self.tracks[index];
        track.writing = false;
        let padded = padded.min(track.end);
        // DVD-R and BD-R keep the address of the host's last sector. The others cannot tell.
        if self.profile.is_plus_r() || matches!(track.mode, Some(Mode::FixedPackets(_))) {
            track.recorded = padded;
        }
        let link = match track.mode {
            Some(Mode::VariablePackets) => CD_LINK,
            Some(Mode::Incremental) => self.profile.packet(),
            _ => 0,
        };
        track.next = (padded + link).min(track.end);
        let (next, mode) = (track.next, track.mode);
        let full = next >= track.limit() && !track.reserved;
        self.spoil(padded..next);
        if full || matches!(mode, Some(Mode::TrackAtOnce | Mode::DiscAtOnce)) {
            self.seal(index);
        }
        if mode == Some(Mode::DiscAtOnce) {
            self.seal_session(true);
        }
    }

    pub fn close_track(&mut self, index: usize) {
        let track = &self.tracks[index];
        if !track.is_closed() && (track.reserved || !track.is_blank()) {
            self.seal(index);
        }
    }

    /// Pads a reserved track to its end, or ends the last one and begins another after it.
    fn seal(&mut self, index: usize) {
        let (cd, packet) = (self.is_cd(), self.profile.packet());
        let track = &mut self.tracks[index];
        track.damaged = false;
        if track.reserved {
            track.next = track.end;
            return;
        }
        let (disc_end, session) = (track.end, track.session);
        let following = if cd {
            let data_end = track.recorded.max(track.start + CD_SHORTEST_TRACK);
            track.end = (data_end + CD_RUN_OUT).min(disc_end);
            track.next = track.end;
            let end = track.end;
            self.spoil(data_end..end);
            end + CD_PRE_GAP
        } else {
            let following = track.next;
            track.end = track.recorded.next_multiple_of(packet);
            track.next = track.end;
            following
        };
        self.begin_track(session, following);
    }

    /// Adds the invisible track at `start`, if the disc has room for one.
    fn begin_track(&mut self, session: u32, start: u32) -> bool {
        let end = self.capacity();
        let room = match self.is_cd() {
            true => start + CD_SHORTEST_TRACK <= end && self.tracks.len() < CD_MOST_TRACKS,
            false => start < end,
        };
        if room {
            self.tracks.push(Track::blank(session, start..end));
        }
        room
    }

    pub fn close_session(&mut self, finalise: bool) -> Outcome {
        if self.finalised {
            return Err(Sense::SEQUENCE_ERROR.because("the disc is finalised"));
        }
        let invisible = |track: &Track| track.is_blank() && !track.reserved;
        let complete = self.tracks.iter().all(|t| t.is_closed() || invisible(t));
        require(complete, Sense::INCOMPLETE_TRACK, "a track is still open")?;
        let open = |track: &Track| track.session > self.closed_sessions && track.is_closed();
        if self.tracks.iter().any(open) {
            self.seal_session(finalise);
        } else if finalise && !self.is_cd() {
            // A CD says in a session's lead-in that it is the last, so an empty one cannot.
            require(!self.is_blank(), Sense::SEQUENCE_ERROR, "the disc is blank")?;
            self.tracks.retain(Track::is_closed);
            self.finalised = true;
        }
        Ok(())
    }

    fn seal_session(&mut self, finalise: bool) {
        self.tracks.retain(Track::is_closed);
        self.closed_sessions += 1;
        let session = self.closed_sessions;
        if self.profile.is_plus_r() {
            // The fragments of a closed session count as one track.
            self.tracks.dedup_by(|later, first| {
                let merge = later.session == first.session;
                if merge {
                    (first.end, first.next, first.recorded) = (later.end, later.end, later.end);
                }
                merge
            });
        }
        let end = self.tracks.last().map_or(0, |track| track.end);
        let start = end + self.profile.session_gap(session);
        self.finalised = finalise || !self.begin_track(session + 1, start);
    }

    /// Makes the first `size` sectors of the invisible track a track of their own.
    pub fn reserve(&mut self, size: u32, mode: Mode) -> Outcome {
        let invisible = self.tracks.last().filter(|t| t.is_blank() && !t.reserved);
        let Some(&Track { start, end, .. }) = invisible else {
            return Err(Sense::SEQUENCE_ERROR.because("the last track is not blank"));
        };
        let fits = (1..=end - start).contains(&size);
        require(fits, Sense::INVALID_FIELD, "no room for such a track")?;
        self.may_open_track()?;
        let (size, gap) = match mode {
            _ if self.is_cd() => (size.max(CD_SHORTEST_TRACK), CD_RUN_OUT + CD_PRE_GAP),
            Mode::Incremental => (size.next_multiple_of(16), 16),
            _ if self.profile.is_plus_r() => (size.next_multiple_of(16), 16),
            _ => (size.next_multiple_of(self.profile.packet()), 0),
        };
        let index = self.tracks.len() - 1;
        let track = &mut self.tracks[index];
        (track.end, track.reserved, track.mode) = ((start + size).min(end), true, Some(mode));
        let session = track.session;
        self.begin_track(session, start + size + gap);
        Ok(())
    }

    /// Splits the open track that holds `sector` in two.
    pub fn split(&mut self, sector: u32) -> Outcome {
        let aligned = sector % self.profile.packet() == 0;
        require(aligned, Sense::INVALID_FIELD, "a split inside a cluster")?;
        let splits = |t: &Track| t.start < sector && (t.next..t.end).contains(&sector);
        let Some(index) = self.tracks.iter().position(splits) else {
            return Err(Sense::INVALID_FIELD.because("a split outside a track's blank part"));
        };
        if sector > self.tracks[index].next {
            self.may_open_track()?;
        }
        let first = &mut self.tracks[index];
        let mut second = Track::blank(first.session, sector..first.end);
        second.reserved = first.reserved;
        (first.end, first.reserved) = (sector, true);
        self.tracks.insert(index + 1, second);
        Ok(())
    }

    fn may_open_track(&self) -> Outcome {
        let open = self.tracks.iter().filter(|t| !t.is_closed()).count();
        let allowed = open < self.profile.open_track_limit();
        require(allowed, Sense::NO_MORE_TRACKS, "too many open tracks")
    }

    /// Uses up a cluster for a pseudo-overwrite of `sector`, at the nearest writable address.
    pub fn relocate(&mut self, sector: u32) -> Outcome {
        let open = self.tracks.iter_mut().filter(|track| track.free() > 0);
        let Some(track) = open.min_by_key(|track| track.next.abs_diff(sector)) else {
            return Err(Sense::INVALID_WRITE_ADDRESS.because("no cluster is left to overwrite to"));
        };
        track.next += self.profile.packet();
        track.recorded = track.next;
        Ok(())
    }

    /// Returns the disc to the state in which it left the factory, but for its wear.
    pub fn erase(&mut self) {
        self.format = None;
        self.tracks = vec![Track::blank(1, 0..self.capacity())];
        self.closed_sessions = 0;
        self.finalised = false;
        self.quickly_blanked = false;
        self.stored.clear();
        self.unreadable.clear();
    }
}
