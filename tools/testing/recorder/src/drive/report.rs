// SPDX-License-Identifier: GPL-2.0

//! What a test can learn about the drive without sending it a command.

use super::Drive;
use crate::{Profile, Sense, Storage};
use serde::Serialize;
use std::{collections::BTreeMap, fmt};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Counters {
    /// By operation code, failed ones included.
    pub commands: BTreeMap<u8, u64>,
    pub sectors_read: u64,
    /// As the host sent them, without padding and links.
    pub sectors_written: u64,
    /// Reads and writes that did not begin where the one before ended.
    pub seeks: u64,
    /// How often each packet or ECC block of a formatted disc was recorded, by first sector.
    pub packet_writes: BTreeMap<u32, u32>,
    /// Packets and ECC blocks that the drive had to read, to write a part of them.
    pub read_modify_writes: u64,
    /// Clusters that pseudo-overwrites used up.
    pub pseudo_overwrites: u64,
    /// Questions that got an error: an unknown page or command, a blank or unreadable sector.
    pub failed_probes: u64,
    /// Commands that failed on request.
    pub injected: u64,
}

/// A command that failed, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Rejection {
    pub command: Vec<u8>,
    pub sense: Sense,
    pub why: String,
}

impl fmt::Display for Rejection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:02x?}: {}: {}", self.command, self.sense, self.why)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct TrackStatus {
    pub session: u32,
    pub start: u32,
    pub size: u32,
    pub next_writable: Option<u32>,
    pub last_recorded: Option<u32>,
    pub free: u32,
    pub closed: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    pub profile: Option<Profile>,
    pub locked: bool,
    pub tray_open: bool,
    /// Sectors that a power cut would lose.
    pub cached: u32,
    pub capacity: u32,
    pub formatted: bool,
    /// Sectors that background formatting has yet to reach.
    pub unformatted: u32,
    pub closed_sessions: u32,
    pub finalised: bool,
    pub spares: u32,
    pub tracks: Vec<TrackStatus>,
    /// That of the last track.
    pub next_writable: Option<u32>,
}

impl<S: Storage> Drive<S> {
    pub fn status(&self) -> Status {
        let drive = Status {
            locked: self.locked,
            tray_open: self.tray_open,
            cached: self.cache.sectors(),
            ..Status::default()
        };
        let Some(layout) = self.disc.as_ref().map(|disc| disc.layout()) else {
            return drive;
        };
        let tracks = self.tracks(layout);
        let describe = |track: &crate::disc::Track| TrackStatus {
            session: track.session,
            start: track.start,
            size: track.end - track.start,
            next_writable: track.next_writable(),
            last_recorded: (track.recorded > track.start).then(|| track.recorded - 1),
            free: track.free(),
            closed: track.is_closed(),
        };
        Status {
            profile: Some(layout.profile),
            capacity: layout.capacity(),
            formatted: layout.format.is_some() || layout.is_pow(),
            unformatted: layout.format.map_or(0, |format| format.size - format.done),
            closed_sessions: layout.closed_sessions,
            finalised: layout.finalised,
            spares: if layout.manages_defects() {
                layout.spares
            } else {
                0
            },
            next_writable: tracks.last().and_then(|track| track.next_writable()),
            tracks: tracks.iter().map(describe).collect(),
            ..drive
        }
    }
}
