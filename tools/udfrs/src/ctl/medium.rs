// SPDX-License-Identifier: GPL-2.0

//! What a drive says about its disc, whatever is recorded on it.

use crate::store::{Optical, Source};
use anyhow::Result;
use serde::Serialize;
use std::io::{self, Write};
use udfrs_core::media::mmc::{Disc, Profile, Status, Track, WriteMode, SECTOR_SIZE};

/// What `udfrsctl info` reports of a drive and its disc.
#[derive(Serialize)]
pub struct MediumInfo {
    drive: Option<String>,
    kind: &'static str,
    recording: &'static str,
    state: &'static str,
    bytes: Option<u64>,
    free_bytes: Option<u64>,
    sessions: Vec<Session>,
}

#[derive(Serialize)]
struct Session {
    start: u64,
    blocks: u64,
    state: &'static str,
    damaged: bool,
}

/// The name under which this kind of disc is sold.
pub fn kind(disc: &Disc) -> &'static str {
    match disc.profile {
        Profile::Rom => "read-only disc",
        Profile::CdR => "CD-R",
        Profile::CdRw => "CD-RW",
        Profile::DvdR if disc.one_session => "DVD-R DL",
        Profile::DvdR => "DVD-R",
        Profile::DvdRLayerJump => "DVD-R DL",
        Profile::DvdRw | Profile::DvdRwSequential => "DVD-RW",
        Profile::DvdRam => "DVD-RAM",
        Profile::DvdPlusR => "DVD+R",
        Profile::DvdPlusRDl => "DVD+R DL",
        Profile::DvdPlusRw => "DVD+RW",
        Profile::BdR => "BD-R",
        Profile::BdRe => "BD-RE",
        Profile::Unknown => "unknown",
    }
}

fn recording(disc: &Disc) -> &'static str {
    match disc.write_mode {
        _ if disc.mount_rainier => "Mount Rainier",
        WriteMode::None if disc.profile == Profile::DvdRLayerJump => "layer jump",
        WriteMode::None => "none",
        WriteMode::Sequential => "sequential",
        WriteMode::PseudoOverwrite => "pseudo-overwrite",
        WriteMode::Packets => "packets",
        WriteMode::Random => "random",
    }
}

fn state(disc: &Disc) -> &'static str {
    match (disc.status, disc.write_mode) {
        (Status::Blank, _) => "blank",
        (_, WriteMode::Packets | WriteMode::Random) => "formatted",
        // A drive that takes a disc for a pressed one cannot tell whether it takes more.
        _ if matches!(disc.profile, Profile::Rom | Profile::Unknown) => "read-only",
        (Status::Complete, _) => "finalised",
        _ if disc.session_status == Status::Blank => "closed",
        _ => "open",
    }
}

/// Every track of the disc, unless it is overwritten in place or the drive only reads it.
pub fn tracks(optical: &Optical) -> Result<Vec<Track>> {
    let (drive, disc) = (optical.drive(), optical.disc());
    if !disc.is_write_once() {
        return Ok(Vec::new());
    }
    Ok(drive.tracks_from(1, disc).collect::<Result<_, _>>()?)
}

fn sessions(disc: &Disc, tracks: &[Track]) -> Vec<Session> {
    let describe = |tracks: &[Track]| {
        let (first, last) = (&tracks[0], tracks.iter().rfind(|track| !track.blank)?);
        let is_open = disc.session_status == Status::Open && first.number >= disc.session_track;
        Some(Session {
            start: first.start.0,
            blocks: last.recorded(disc).end.0.saturating_sub(first.start.0),
            state: if is_open { "open" } else { "closed" },
            damaged: tracks.iter().any(|track| track.damaged),
        })
    };
    let sessions = tracks.chunk_by(|one, next| one.session == next.session);
    sessions.filter_map(describe).collect()
}

/// The bytes that a write-once disc can still take.
pub fn free_bytes(disc: &Disc, tracks: &[Track]) -> Option<u64> {
    let free: u64 = tracks.iter().map(|track| track.free).sum();
    match disc.status {
        _ if !disc.is_write_once() => None,
        Status::Complete => Some(0),
        _ => Some(free * SECTOR_SIZE as u64),
    }
}

/// Asks the drive about itself and its disc.
pub fn gather(optical: &Optical) -> Result<MediumInfo> {
    let (drive, disc, tracks) = (optical.drive(), optical.disc(), tracks(optical)?);
    let capacity = match tracks.last() {
        Some(last) => Some(last.end.0 * SECTOR_SIZE as u64),
        None if disc.status == Status::Blank => {
            let sectors = drive.format_capacity(udfrs_core::media::mmc::Format::Rewritable);
            sectors.ok().map(|sectors| sectors * SECTOR_SIZE as u64)
        }
        None => Some(optical.size()),
    };
    let unformatted = capacity.filter(|_| disc.status == Status::Blank);
    Ok(MediumInfo {
        drive: drive.identity().ok().map(|identity| identity.to_string()),
        kind: kind(disc),
        recording: recording(disc),
        state: state(disc),
        bytes: capacity,
        free_bytes: free_bytes(disc, &tracks).or(unformatted),
        sessions: sessions(disc, &tracks),
    })
}

impl MediumInfo {
    /// The facts about the disc, as names and values for people.
    pub fn lines(&self) -> Vec<(String, String)> {
        let mut lines = vec![
            ("disc".into(), self.kind.into()),
            ("disc recording".into(), self.recording.into()),
            ("disc state".into(), self.state.into()),
        ];
        for (name, bytes) in [
            ("disc bytes", self.bytes),
            ("disc free bytes", self.free_bytes),
        ] {
            lines.extend(bytes.map(|bytes| (name.into(), bytes.to_string())));
        }
        for (number, session) in (1..).zip(&self.sessions) {
            let mut text = format!(
                "{}, {} blocks from block {}",
                session.state, session.blocks, session.start
            );
            if session.damaged {
                text += ", with a damaged track";
            }
            lines.push((format!("disc session {number}"), text));
        }
        lines
    }

    /// Prints the drive, and the facts about the disc.
    pub fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        let drive = self.drive.as_deref().unwrap_or("unknown");
        writeln!(out, "{:24}{drive}", "drive:")?;
        for (name, value) in self.lines() {
            writeln!(out, "{:24}{value}", name + ":")?;
        }
        Ok(())
    }
}
