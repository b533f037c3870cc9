// SPDX-License-Identifier: GPL-2.0

//! Commands that failed, and what the drive's sense data say of them (SPC-4, 4.5).

use super::number;
use crate::format::{
    address::Sector,
    command::{FailedCommand, Sense},
    error::{Error, ErrorKind},
};
use core::fmt;

/// The bytes of sense data that are looked at.
pub const SENSE_LENGTH: usize = 32;

const RECOVERED_ERROR: u8 = 1;
const NOT_READY: u8 = 2;
const MEDIUM_ERROR: u8 = 3;
const HARDWARE_ERROR: u8 = 4;
const ILLEGAL_REQUEST: u8 = 5;
const UNIT_ATTENTION: u8 = 6;
const DATA_PROTECT: u8 = 7;
const BLANK_CHECK: u8 = 8;
const ABORTED_COMMAND: u8 = 0xb;

const COMMUNICATION_FAILURE: u8 = 0x08;
const SERVO_FAILURE: u8 = 0x09;
const WRITE_ERROR: u8 = 0x0c;
const READ_ERROR: u8 = 0x11;
const MEDIUM_MAY_HAVE_CHANGED: u8 = 0x28;
const ILLEGAL_MODE: u8 = 0x64;
/// It is about the areas in which drives calibrate their lasers, and note what they have recorded.
const RECORDING_CONTROL: u8 = 0x73;

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// The drive stayed busy for too long.
    Busy,
    /// The drive was reset or the disc changed. Its cache and write parameters may be gone.
    Attention,
    /// There is no disc.
    NoDisc,
    /// A sector could not be read or written: the disc is bad there.
    Medium,
    /// Nothing is recorded in the sector.
    Blank,
    /// The drive cannot calibrate its laser on the disc, or note what it records. No spare helps.
    Exhausted,
    /// The disc is write-protected.
    Protected,
    /// The command, or its address, does not suit the drive or the disc.
    Refused,
    /// The reply makes no sense.
    Garbled,
    /// The command or its data were damaged on their way, again and again.
    Communication,
    /// There was no reply.
    Lost,
    /// The drive itself is at fault.
    Hardware,
}

/// A failed command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// Why it failed.
    pub kind: FaultKind,
    /// Whether this is a deferred error: an earlier write failed after the drive had accepted it.
    /// The command that got the report has not been carried out.
    pub deferred: bool,
    /// The sector that failed or, if the drive names none, the first of the failed transfer.
    pub sector: Option<Sector>,
    /// What the drive said.
    pub sense: Sense,
    /// The operation code of the command, unless the fault is not that of any one.
    pub operation: Option<u8>,
}

impl Fault {
    pub(super) fn new(kind: FaultKind) -> Self {
        Self {
            kind,
            deferred: false,
            sector: None,
            sense: Sense::default(),
            operation: None,
        }
    }

    /// Names the command `cdb` as the one that failed.
    pub(super) fn of(mut self, cdb: &[u8]) -> Self {
        self.operation = cdb.first().copied();
        self
    }

    /// Sets the failed sector, unless the drive has named one or the error is deferred.
    pub(super) fn at(mut self, sector: Sector) -> Self {
        if !self.deferred {
            self.sector = self.sector.or(Some(sector));
        }
        self
    }

    /// The unit attention for a disc change, for when another program has received the real one.
    pub(super) fn disc_changed() -> Self {
        let mut fault = Self::new(FaultKind::Attention);
        fault.sense.key = UNIT_ATTENTION;
        fault.sense.code = MEDIUM_MAY_HAVE_CHANGED;
        fault
    }

    /// Marks a failed read-back as a deferred error of the write that it checks.
    pub(super) fn of_earlier_write(mut self) -> Self {
        self.deferred = true;
        self
    }

    /// Tells whether the drive refused a write for its write parameters, as it does after a reset.
    pub fn is_illegal_mode(&self) -> bool {
        self.kind == FaultKind::Refused && self.sense.code == ILLEGAL_MODE
    }

    /// Tells whether the drive was reset, and has not said that the disc changed.
    pub fn is_reset(&self) -> bool {
        self.kind == FaultKind::Attention && self.sense.code != MEDIUM_MAY_HAVE_CHANGED
    }

    /// Tells whether the command has been carried out all the same.
    pub(super) fn is_recovered(&self) -> bool {
        self.sense.key == RECOVERED_ERROR && !self.deferred
    }

    /// The drive's warning that the disc will soon take no more, if this is one.
    pub(super) fn warning(&self) -> Option<Error> {
        let is_warning = (self.sense.key, self.sense.code) == (RECOVERED_ERROR, RECORDING_CONTROL);
        is_warning.then(|| Error {
            cause: "the disc can be written only a few more times, whatever room it has",
            ..(*self).into()
        })
    }

    /// Decodes sense data.
    pub(super) fn from_sense(bytes: &[u8; SENSE_LENGTH]) -> Self {
        const VALID: u8 = 0x80;
        let (key, code, qualifier, information) = match bytes[0] & !VALID {
            0x70 | 0x71 => {
                let information = (bytes[0] & VALID != 0).then(|| number(bytes, 3, 4));
                (bytes[2] & 0xf, bytes[12], bytes[13], information)
            }
            0x72 | 0x73 => {
                // The information descriptor has type 0, and so comes first.
                let valid = bytes[7] >= 12 && bytes[8] == 0 && bytes[10] & VALID != 0;
                let information = valid.then(|| number(bytes, 16, 4));
                (bytes[1] & 0xf, bytes[2], bytes[3], information)
            }
            _ => return Self::new(FaultKind::Garbled),
        };
        let deferred = bytes[0] & 1 != 0;
        let kind = match (key, code, qualifier) {
            // If it is deferred, the earlier write is safe, and this command has to be sent again.
            (RECOVERED_ERROR, ..) => FaultKind::Busy,
            // Becoming ready, or a format, an operation or a long write in progress.
            (NOT_READY, 0x04, 0x01 | 0x04 | 0x07 | 0x08) if !deferred => FaultKind::Busy,
            (NOT_READY, 0x3a, _) => FaultKind::NoDisc,
            (NOT_READY, 0x30, _) | (ILLEGAL_REQUEST, ..) => FaultKind::Refused,
            (MEDIUM_ERROR | HARDWARE_ERROR, RECORDING_CONTROL, _) => FaultKind::Exhausted,
            // A drive loses the track at a bad spot.
            (MEDIUM_ERROR, ..) | (HARDWARE_ERROR, SERVO_FAILURE, _) => FaultKind::Medium,
            (ABORTED_COMMAND, ..) | (_, COMMUNICATION_FAILURE, _) if !deferred => {
                FaultKind::Communication
            }
            (UNIT_ATTENTION, ..) => FaultKind::Attention,
            (DATA_PROTECT, ..) => FaultKind::Protected,
            (BLANK_CHECK, ..) => FaultKind::Blank,
            _ => FaultKind::Hardware,
        };
        Self {
            kind,
            deferred,
            sector: information.map(Sector::from),
            sense: Sense {
                key,
                code,
                qualifier,
            },
            operation: None,
        }
    }

    fn cause(&self) -> &'static str {
        match self.kind {
            FaultKind::Busy => "the drive stays busy",
            _ if self.deferred => "the drive reports that an earlier write failed",
            FaultKind::Attention => "the drive was reset, or the disc changed",
            FaultKind::NoDisc => "no disc in the drive",
            FaultKind::Medium if self.sense.code == READ_ERROR => "read error",
            FaultKind::Medium if self.sense.code == WRITE_ERROR => "write error",
            FaultKind::Medium if self.operation == Some(super::WRITE) => "write error",
            FaultKind::Medium => "bad disc",
            FaultKind::Blank => "blank sector",
            FaultKind::Exhausted => "the disc's calibration or management area is full or bad",
            FaultKind::Protected => "the disc is write-protected",
            FaultKind::Refused => "the drive refused a command",
            FaultKind::Garbled => "the drive's reply makes no sense",
            FaultKind::Communication => "the connection to the drive keeps failing",
            FaultKind::Lost => "the drive does not answer",
            FaultKind::Hardware => "the drive has failed",
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let mut error = Self::new(ErrorKind::Io, fault.cause());
        let sense = fault.sense;
        error.command = (fault.operation).map(|operation| FailedCommand { operation, sense });
        fault.sector.map_or(error, |sector| error.at(sector))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Error::from(*self).fmt(f)
    }
}

impl core::error::Error for Fault {}
