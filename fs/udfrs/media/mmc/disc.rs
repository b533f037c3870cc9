// SPDX-License-Identifier: GPL-2.0

//! What kind of disc is in the drive, and whether and how the drive can write it.

use super::{command, number, Drive, Fault, FaultKind};
use crate::format::error::{self, Error, ErrorKind};

const GET_CONFIGURATION: u8 = 0x46;
pub(super) const READ_DISC_INFORMATION: u8 = 0x51;

/// The profile of a DVD-R DL that is recorded one layer after the other.
const DVD_R_DL: u32 = 0x15;

const RANDOM_WRITABLE: u16 = 0x20;
const INCREMENTAL_WRITABLE: u16 = 0x21;
const DEFECT_MANAGEMENT: u16 = 0x24;
const RESTRICTED_OVERWRITE: u16 = 0x26;
const MOUNT_RAINIER: u16 = 0x28;
const DVD_PLUS_RW: u16 = 0x2a;
const DVD_PLUS_R: u16 = 0x2b;
const RIGID_RESTRICTED_OVERWRITE: u16 = 0x2c;
const PSEUDO_OVERWRITE: u16 = 0x38;
const DVD_PLUS_R_DL: u16 = 0x3b;
const BD_WRITE: u16 = 0x41;

/// Each track takes a command to ask about. No disc has as many.
const MOST_TRACKS: u16 = 8192;
/// The sectors between two packets of a CD: two of run-out, a link, and four of run-in.
const CD_LINK: u32 = 7;
/// The sectors that a DVD-R is told to give to a link. A whole ECC block keeps the data aligned.
pub(super) const DVD_LINK: u8 = 16;

/// The kind of a disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// A pressed disc, or any disc in a drive that cannot tell the difference.
    Rom,
    /// CD-R.
    CdR,
    /// CD-RW.
    CdRw,
    /// DVD-R, of one or two layers.
    DvdR,
    /// DVD-R DL, recorded by layer jump.
    DvdRLayerJump,
    /// DVD-RW that is blank, or recorded like a DVD-R.
    DvdRwSequential,
    /// DVD-RW that is formatted for restricted overwrite.
    DvdRw,
    /// DVD-RAM.
    DvdRam,
    /// DVD+R.
    DvdPlusR,
    /// DVD+R DL.
    DvdPlusRDl,
    /// DVD+RW.
    DvdPlusRw,
    /// BD-R in sequential recording mode.
    BdR,
    /// BD-RE.
    BdRe,
    /// Any other.
    Unknown,
}

impl Profile {
    fn from_code(code: u32) -> Self {
        match code {
            0x08 | 0x10 | 0x40 | 0x50 => Self::Rom,
            0x09 => Self::CdR,
            0x0a => Self::CdRw,
            0x11 | DVD_R_DL => Self::DvdR,
            0x12 => Self::DvdRam,
            0x13 => Self::DvdRw,
            0x14 => Self::DvdRwSequential,
            0x16 => Self::DvdRLayerJump,
            0x1a => Self::DvdPlusRw,
            0x1b => Self::DvdPlusR,
            0x2b => Self::DvdPlusRDl,
            0x41 => Self::BdR,
            0x43 => Self::BdRe,
            _ => Self::Unknown,
        }
    }

    /// Tells whether the disc is a recordable CD.
    pub fn is_cd(self) -> bool {
        matches!(self, Self::CdR | Self::CdRw)
    }
}

/// How a disc is written, as it is formatted now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    /// Not at all, by udfrs.
    None,
    /// Once, at the next writable address.
    Sequential,
    /// At the next writable address of a track, or over a recorded sector, which uses up another.
    PseudoOverwrite,
    /// Anywhere, in whole packets.
    Packets,
    /// Anywhere, by the sector.
    Random,
}

/// How far a disc or a session has been recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It holds nothing.
    Blank,
    /// It can take more.
    Open,
    /// A session is closed; a disc is finalised, or formatted for rewriting.
    Complete,
}

impl Status {
    fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Blank,
            1 => Self::Open,
            _ => Self::Complete,
        }
    }
}

/// The disc in a drive, as it was when the drive was asked.
#[derive(Clone, Copy, Debug)]
pub struct Disc {
    /// Its kind.
    pub profile: Profile,
    /// How it is written.
    pub write_mode: WriteMode,
    /// The sectors in an ECC block or fixed packet: never 0, and 1 on a CD of variable packets.
    pub packet: u32,
    /// The sectors lost each time that [`Drive::synchronize`] ends a packet: on CD and DVD-R.
    pub link: u32,
    /// Whether the drive replaces bad sectors by itself.
    pub manages_defects: bool,
    /// Whether it is formatted as Mount Rainier.
    pub mount_rainier: bool,
    /// Whether the drive is formatting it in the background.
    pub formatting: bool,
    /// Whether such a format has been stopped before its end.
    pub(super) format_suspended: bool,
    /// Whether closing its first session finalises it, as on a DVD-R DL.
    pub one_session: bool,
    /// How far it has been recorded.
    pub status: Status,
    /// How far its last session has been recorded.
    pub session_status: Status,
    /// The number of the first track of the last session, which may be blank.
    pub session_track: u16,
    /// The number of the last track, which may be blank.
    pub last_track: u16,
    /// Whether the drive has what it takes to write it.
    drive_writes: bool,
}

impl Disc {
    /// Tells whether each write uses up part of the disc.
    pub fn is_write_once(&self) -> bool {
        matches!(
            self.write_mode,
            WriteMode::Sequential | WriteMode::PseudoOverwrite
        )
    }

    /// Fails with [`ErrorKind::ReadOnly`] and the reason, unless the drive can write it.
    pub fn check_writable(&self) -> error::Result {
        let cause = match (self.profile, self.status) {
            (Profile::Rom, _) => "the disc is pressed, or the drive cannot record",
            (Profile::DvdRLayerJump, _) => "layer-jump discs cannot be written",
            (Profile::Unknown, _) => "this kind of disc cannot be written",
            (_, Status::Complete) if self.is_write_once() => "the disc is finalised",
            (_, Status::Blank) if !self.is_write_once() => "the disc is not formatted",
            _ if !self.drive_writes => "the drive cannot write this disc",
            _ => return Ok(()),
        };
        Err(Error::read_only(cause))
    }

    /// Fails if closing a session would finalise the disc, unless the user wants to `finalise` it.
    pub fn check_closing(&self, finalise: bool) -> error::Result {
        self.check_writable()?;
        if self.one_session && !finalise {
            return Err(Error::new(
                ErrorKind::Invalid,
                "a DVD-R DL has only one session, so closing it finalises the disc; \
                 udfrsctl close --final does that",
            ));
        }
        Ok(())
    }
}

fn is_listed(feature: u16, configuration: &[u8]) -> bool {
    number(configuration, 0, 4) >= 8 && number(configuration, 8, 2) == feature.into()
}

impl Drive<'_> {
    /// Returns the header of the drive's configuration, and the start of one feature.
    fn configuration(&self, feature: u16) -> Result<[u8; 16], Fault> {
        const ONE_FEATURE: u8 = 2;
        let mut reply = [0; 16];
        let cdb = command(GET_CONFIGURATION, ONE_FEATURE, u32::from(feature) << 16, 16);
        let length = |head: &[u8]| (number(head, 0, 4) as usize).saturating_add(4);
        self.ask_exactly(cdb, &mut reply, 8, length, 8)?;
        Ok(reply)
    }

    /// If `feature` applies to the disc, returns the first byte of its data.
    fn feature(&self, feature: u16) -> Result<Option<u8>, Fault> {
        let reply = self.configuration(feature)?;
        Ok((is_listed(feature, &reply) && reply[10] & 1 != 0).then_some(reply[12]))
    }

    /// Tells whether the drive has `feature`, for this disc or for any other.
    fn lists(&self, feature: u16) -> Result<bool, Fault> {
        Ok(is_listed(feature, &self.configuration(feature)?))
    }

    fn has(&self, feature: u16) -> Result<bool, Fault> {
        Ok(self.feature(feature)?.is_some())
    }

    /// Tests a feature that readers list too, with a bit that tells writers apart.
    fn has_for_writing(&self, feature: u16) -> Result<bool, Fault> {
        Ok(self.feature(feature)?.is_some_and(|bits| bits & 1 != 0))
    }

    fn writes(&self, disc: &Disc) -> Result<bool, Fault> {
        match (disc.profile, disc.write_mode) {
            (_, WriteMode::None) => Ok(false),
            _ if disc.mount_rainier => self.has_for_writing(MOUNT_RAINIER),
            (Profile::DvdPlusR, _) => self.has_for_writing(DVD_PLUS_R),
            (Profile::DvdPlusRDl, _) => self.has_for_writing(DVD_PLUS_R_DL),
            (Profile::DvdPlusRw, _) => self.has_for_writing(DVD_PLUS_RW),
            (Profile::BdR, _) => Ok(self.has(INCREMENTAL_WRITABLE)? || self.has(BD_WRITE)?),
            // Some drives leave out restricted overwrite, and all that write packets can do it.
            (Profile::CdRw, WriteMode::Packets) => {
                Ok(self.has(RESTRICTED_OVERWRITE)? || self.lists(INCREMENTAL_WRITABLE)?)
            }
            (_, WriteMode::Packets) => self.has(RIGID_RESTRICTED_OVERWRITE),
            (_, WriteMode::Random) => self.has(RANDOM_WRITABLE),
            _ => self.has(INCREMENTAL_WRITABLE),
        }
    }

    /// Works out how the disc is written, and in units of how many sectors.
    fn write_mode(&self, disc: &Disc) -> Result<(WriteMode, u32), Fault> {
        use Profile::*;
        Ok(match disc.profile {
            Rom | Unknown | DvdRLayerJump => (WriteMode::None, 1),
            CdRw if disc.mount_rainier => (WriteMode::Random, 32),
            CdRw if disc.status != Status::Blank => match self.fixed_packets(disc)? {
                Some(packet) => (WriteMode::Packets, packet),
                None => (WriteMode::Sequential, 1),
            },
            CdR | CdRw => (WriteMode::Sequential, 1),
            DvdR | DvdRwSequential | DvdPlusR | DvdPlusRDl => (WriteMode::Sequential, 16),
            DvdRw => (WriteMode::Packets, 16),
            DvdRam | DvdPlusRw => (WriteMode::Random, 16),
            BdR if self.has(PSEUDO_OVERWRITE)? => (WriteMode::PseudoOverwrite, 32),
            BdR => (WriteMode::Sequential, 32),
            BdRe => (WriteMode::Random, 32),
        })
    }

    /// The packet length of a CD whose last track is formatted in fixed packets.
    fn fixed_packets(&self, disc: &Disc) -> Result<Option<u32>, Fault> {
        const LONGEST: u32 = 1024;
        match self
            .last_used_track(disc)?
            .and_then(|track| track.fixed_packet)
        {
            Some(packet) if packet == 0 || packet > LONGEST => Err(Fault::new(FaultKind::Garbled)),
            packet => Ok(packet),
        }
    }

    /// Asks about the disc. Nothing changes.
    pub fn disc(&self) -> Result<Disc, Fault> {
        const CD_ROM: u32 = 0x08;
        let code = match self.configuration(0) {
            Ok(reply) => number(&reply, 6, 2),
            // The oldest readers do not know the command.
            Err(fault) if fault.kind == FaultKind::Refused => CD_ROM,
            Err(fault) => return Err(fault),
        };
        let profile = Profile::from_code(code);
        let mut disc = Disc {
            profile,
            write_mode: WriteMode::None,
            packet: 1,
            link: 0,
            manages_defects: false,
            mount_rainier: false,
            formatting: false,
            format_suspended: false,
            one_session: code == DVD_R_DL,
            status: Status::Complete,
            session_status: Status::Complete,
            session_track: 1,
            last_track: 1,
            drive_writes: false,
        };
        if matches!(profile, Profile::Rom | Profile::Unknown) {
            return Ok(disc);
        }

        let mut reply = [0; 34];
        self.ask(&command(READ_DISC_INFORMATION, 0, 0, 34), &mut reply, 12)?;
        disc.status = Status::from_bits(reply[2]);
        disc.session_status = Status::from_bits(reply[2] >> 2);
        disc.session_track = u16::from_be_bytes([reply[10], reply[5]]);
        disc.last_track = u16::from_be_bytes([reply[11], reply[6]]);
        disc.format_suspended = reply[7] & 3 == 1;
        disc.formatting = reply[7] & 3 == 2;
        if disc.session_track > disc.last_track || disc.last_track > MOST_TRACKS {
            return Err(Fault::new(FaultKind::Garbled));
        }

        disc.mount_rainier = matches!(profile, Profile::CdRw | Profile::DvdPlusRw)
            && disc.status != Status::Blank
            && self.has(MOUNT_RAINIER)?;
        (disc.write_mode, disc.packet) = self.write_mode(&disc)?;
        disc.link = match profile {
            Profile::DvdR | Profile::DvdRwSequential => DVD_LINK.into(),
            _ if profile.is_cd() && disc.write_mode == WriteMode::Sequential => CD_LINK,
            _ => 0,
        };
        // Some drives claim defect management for any CD-RW, but only Mount Rainier gives it that.
        disc.manages_defects =
            disc.mount_rainier || (!profile.is_cd() && self.has(DEFECT_MANAGEMENT)?);
        disc.drive_writes = self.writes(&disc)?;
        Ok(disc)
    }
}
