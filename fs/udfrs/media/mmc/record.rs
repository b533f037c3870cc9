// SPDX-License-Identifier: GPL-2.0

//! Getting the drive ready to write, and reserving and closing tracks and sessions.

use super::{
    address, command, disc::DVD_LINK, number, Data, Disc, Drive, Fault, FaultKind, Profile, Status,
    Track, WriteMode, PROMPT, SECTOR_SIZE, SLOW,
};
use crate::format::{
    address::Sector,
    error::{self, Error, ErrorKind},
};

const RESERVE_TRACK: u8 = 0x53;
const MODE_SELECT: u8 = 0x55;
const MODE_SENSE: u8 = 0x5a;
const CLOSE_TRACK_SESSION: u8 = 0x5b;

const CLOSE_TRACK: u8 = 1;
const CLOSE_SESSION: u8 = 2;
const FINALISE_DVD_PLUS_R: u8 = 5;
const FINALISE_BD_R: u8 = 6;

/// What the write parameters page (MMC-6, 7.5) is to say.
#[derive(Clone, Copy)]
pub(super) struct Parameters {
    pub(super) fixed_packet: Option<u32>,
    pub(super) mode_2: bool,
    pub(super) copy_permitted: bool,
    pub(super) more_sessions: bool,
}

impl Drive<'_> {
    /// Sets the write parameters, on the discs that have them: CD, the DVD-R family and DVD+R.
    pub(super) fn set_parameters(&self, profile: Profile, to: Parameters) -> Result<(), Fault> {
        const PAGE: u8 = 0x05;
        const HEADER: usize = 8;
        const SHORTEST: usize = 52;
        const NO_BLOCK_DESCRIPTORS: u8 = 0x08;
        const PAGE_FORMAT: u8 = 0x10;
        const UNDERRUN_PROTECTION: u8 = 0x40;
        const LINK_SIZE_VALID: u8 = 0x20;
        const NEXT_SESSION_ALLOWED: u8 = 0xc0;
        const FIXED_PACKETS: u8 = 0x20;
        const INCREMENTAL_DATA: u8 = 5;
        const COPY_PERMITTED: u8 = 2;
        const MODE_1: u8 = 8;
        const MODE_2_FORM_1: u8 = 10;
        const XA_DISC: u8 = 0x20;

        use Profile::{DvdPlusR, DvdR, DvdRwSequential};
        if !profile.is_cd() && !matches!(profile, DvdR | DvdRwSequential | DvdPlusR) {
            return Ok(());
        }
        let mut list = [0; 72];
        let page = u32::from(PAGE) << 24;
        let cdb = command(MODE_SENSE, NO_BLOCK_DESCRIPTORS, page, list.len() as u16);
        let length = |head: &[u8]| number(head, 0, 2) as usize + 2;
        self.ask_exactly(cdb, &mut list, HEADER, length, HEADER + SHORTEST)?;
        // Some drives send a block descriptor all the same.
        let start = HEADER + number(&list, 6, 2) as usize;
        let end = start + 2 + number(&list, start + 1, 1) as usize;
        let page = (list.get_mut(start..end)).and_then(|page| page.first_chunk_mut::<SHORTEST>());
        let page = page.filter(|page| page[0] & 0x3f == PAGE);
        let page = page.ok_or(Fault::new(FaultKind::Garbled))?;

        // The write type, which is 0 for packets, is in the low bits of byte 2.
        page[2..].fill(0);
        page[0] = PAGE;
        page[2] = UNDERRUN_PROTECTION;
        page[3] = INCREMENTAL_DATA;
        page[4] = MODE_1;
        page[15] = 150;
        if to.more_sessions {
            page[3] |= NEXT_SESSION_ALLOWED;
        }
        if to.copy_permitted || profile == DvdPlusR {
            page[3] |= COPY_PERMITTED;
        }
        if to.mode_2 && profile.is_cd() {
            page[4] = MODE_2_FORM_1;
            page[8] = XA_DISC;
            page[50] = 0x08;
        }
        let mut fixed_packet = to.fixed_packet;
        if !profile.is_cd() {
            fixed_packet = Some(16);
        }
        if matches!(profile, DvdR | DvdRwSequential) {
            page[2] |= LINK_SIZE_VALID;
            page[5] = DVD_LINK;
        }
        if let Some(packet) = fixed_packet {
            page[3] |= FIXED_PACKETS;
            page[10..14].copy_from_slice(&packet.to_be_bytes());
        }

        list[..6].fill(0);
        let cdb = command(MODE_SELECT, PAGE_FORMAT, 0, end as u16);
        match self.send(&cdb, Data::Out(&list[..end]), PROMPT) {
            // The oldest recorders have no protection from underruns.
            Err(fault) if fault.kind == FaultKind::Refused && profile.is_cd() => {
                list[start + 2] &= !UNDERRUN_PROTECTION;
                self.send(&cdb, Data::Out(&list[..end]), PROMPT)
            }
            result => result,
        }
        .map(drop)
    }

    /// Sets the write parameters to go on as the disc was begun.
    pub(super) fn continue_disc(&self, disc: &Disc, more_sessions: bool) -> Result<(), Fault> {
        if disc.mount_rainier {
            return Ok(());
        }
        let last = if disc.profile.is_cd() {
            self.last_used_track(disc)?
        } else {
            None
        };
        let parameters = Parameters {
            fixed_packet: (disc.write_mode == WriteMode::Packets).then_some(disc.packet),
            mode_2: last.is_some_and(|track| track.mode_2),
            copy_permitted: last.is_some_and(|track| track.copy_permitted),
            more_sessions: more_sessions && !disc.one_session,
        };
        let result = self.set_parameters(disc.profile, parameters);
        // MMC says that DVD+R needs no write parameters, so a refusal is harmless. They are sent
        // because some drives finalise the disc without them.
        let unknown = |fault: Fault| matches!(fault.kind, FaultKind::Refused | FaultKind::Garbled);
        if disc.profile == Profile::DvdPlusR && result.is_err_and(unknown) {
            return Ok(());
        }
        result
    }

    /// Fails unless a fixed packet of so many `sectors` can go to the drive in one command.
    pub fn check_packet(&self, sectors: u32) -> error::Result {
        if sectors as usize > self.0.max_transfer() / SECTOR_SIZE {
            let cause = "the drive's adapter cannot carry a whole packet of this disc";
            return Err(Error::read_only(cause));
        }
        Ok(())
    }

    /// Gets the drive ready to write the disc, however that is recorded. No data is changed.
    ///
    /// Fails with [`ErrorKind::ReadOnly`] and the reason if it cannot be written.
    pub fn prepare(&self) -> error::Result<Disc> {
        let disc = self.disc()?;
        disc.check_writable()?;
        if disc.write_mode == WriteMode::Packets {
            self.check_packet(disc.packet)?;
        }
        self.continue_disc(&disc, disc.is_write_once())?;
        if disc.format_suspended {
            self.resume_format(&disc)?;
        }
        Ok(disc)
    }

    /// Does as [`Self::prepare`], and returns the track to append to, which is the last.
    pub fn open_track(&self) -> error::Result<Track> {
        self.last_track(&self.prepare()?)
    }

    /// Returns the track to append to, or says why there is none.
    pub fn last_track(&self, disc: &Disc) -> error::Result<Track> {
        let cause = if disc.is_write_once() {
            match self.track(disc.last_track)? {
                track if track.open => return Ok(track),
                track if track.damaged => {
                    "the last track is damaged, and takes no more until udfrsctl close has run"
                }
                _ => "the disc has no writable address",
            }
        } else {
            "the disc is formatted for rewriting, not for appending"
        };
        Err(Error::read_only(cause))
    }

    /// Splits the open track that holds `sector`, so that a new one starts there (BD-R).
    ///
    /// `sector` starts an ECC block and is unrecorded. Later tracks get new numbers.
    pub fn split_track(&self, sector: Sector) -> Result<(), Fault> {
        const BY_ADDRESS: u8 = 1;
        let cdb = command(RESERVE_TRACK, BY_ADDRESS, address(sector)?, 0);
        let result = self.send(&cdb, Data::None, SLOW);
        result.map(drop).map_err(|fault| fault.at(sector))
    }

    fn close(&self, function: u8, track: u16) -> Result<(), Fault> {
        const IMMEDIATE: u8 = 1;
        let operand = (u32::from(function) << 24) | u32::from(track);
        let cdb = command(CLOSE_TRACK_SESSION, IMMEDIATE, operand, 0);
        self.send(&cdb, Data::None, SLOW)?;
        self.await_immediate(match function {
            CLOSE_TRACK => "closing a track",
            _ => "closing the session",
        })
    }

    /// Closes the last track if it is damaged and has no writable address. If the disc has room,
    /// the session goes on in a new track.
    pub fn close_damaged_track(&self) -> error::Result {
        let track = self.track(self.prepare()?.last_track)?;
        if track.damaged && !track.open {
            self.close(CLOSE_TRACK, track.number)?;
        }
        Ok(())
    }

    /// Closes the tracks of the open session, and then the session. With `finalise`, no other can
    /// follow it.
    ///
    /// The session has to hold data, as not every kind of disc can be finalised otherwise.
    pub fn close_session(&self, finalise: bool) -> error::Result {
        self.synchronize()?;
        let disc = self.disc()?;
        disc.check_closing(finalise)?;
        if disc.write_mode != WriteMode::Sequential || disc.session_status != Status::Open {
            return Err(Error::new(ErrorKind::Invalid, "no session is open"));
        }
        self.continue_disc(&disc, !finalise)?;
        for track in self.tracks_from(disc.session_track.max(1), &disc) {
            let track = track?;
            let number = track.number;
            // The blank track at the end stands for the rest of the disc.
            if (track.open || track.damaged) && !(track.blank && number == disc.last_track) {
                self.close(CLOSE_TRACK, number)?;
            }
        }
        let function = match disc.profile {
            Profile::DvdPlusR | Profile::DvdPlusRDl if finalise => FINALISE_DVD_PLUS_R,
            Profile::BdR if finalise => FINALISE_BD_R,
            _ => CLOSE_SESSION,
        };
        // The drive may have gone back to its default parameters, which finalise the disc.
        self.continue_disc(&disc, !finalise)?;
        self.close(function, 0)?;
        if self.disc()?.session_status == Status::Open {
            let cause = "the drive has left the session open";
            return Err(Error::new(ErrorKind::Io, cause));
        }
        Ok(())
    }

    /// Leaves a disc that has been written fit to eject. A background format is suspended, once
    /// it has reached the last sector that was written. Drives that only read need that.
    pub fn finish(&self) -> Result<(), Fault> {
        self.synchronize()?;
        if self.disc()?.formatting {
            self.close(CLOSE_SESSION, 0)?;
        }
        Ok(())
    }
}
