// SPDX-License-Identifier: GPL-2.0

//! How a command fails.

use serde::{Deserialize, Serialize};
use std::{fmt, io};

/// The sense data of a CHECK CONDITION.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
    /// The error is that of an earlier command, and this one was not executed.
    #[serde(default)]
    pub deferred: bool,
    /// The sector at fault.
    #[serde(default)]
    pub sector: Option<u32>,
    /// How far an operation has come, in parts of 65536.
    #[serde(default)]
    pub progress: Option<u16>,
}

impl Sense {
    pub const NONE: Self = Self::new(0, 0, 0);
    pub const CALIBRATION_AREA_ALMOST_FULL: Self = Self::new(1, 0x73, 0x01);
    pub const NOT_READY: Self = Self::new(2, 0x04, 0x00);
    pub const FORMAT_IN_PROGRESS: Self = Self::new(2, 0x04, 0x04);
    pub const OPERATION_IN_PROGRESS: Self = Self::new(2, 0x04, 0x07);
    pub const LONG_WRITE_IN_PROGRESS: Self = Self::new(2, 0x04, 0x08);
    pub const UNREADABLE_FORMAT: Self = Self::new(2, 0x30, 0x02);
    pub const NO_MEDIUM: Self = Self::new(2, 0x3a, 0x01);
    pub const TRAY_OPEN: Self = Self::new(2, 0x3a, 0x02);
    pub const WRITE_ERROR: Self = Self::new(3, 0x0c, 0x00);
    pub const REALLOCATION_FAILED: Self = Self::new(3, 0x0c, 0x02);
    pub const READ_ERROR: Self = Self::new(3, 0x11, 0x00);
    pub const COMMUNICATION_TIMEOUT: Self = Self::new(4, 0x08, 0x01);
    pub const TRACKING_FAILURE: Self = Self::new(4, 0x09, 0x01);
    pub const INTERNAL_FAILURE: Self = Self::new(4, 0x44, 0x00);
    pub const PARAMETER_LIST_LENGTH: Self = Self::new(5, 0x1a, 0x00);
    pub const INVALID_OPCODE: Self = Self::new(5, 0x20, 0x00);
    pub const OUT_OF_RANGE: Self = Self::new(5, 0x21, 0x00);
    pub const INVALID_WRITE_ADDRESS: Self = Self::new(5, 0x21, 0x02);
    pub const INVALID_FIELD: Self = Self::new(5, 0x24, 0x00);
    pub const INVALID_PARAMETER: Self = Self::new(5, 0x26, 0x00);
    pub const SEQUENCE_ERROR: Self = Self::new(5, 0x2c, 0x00);
    pub const INCOMPATIBLE_MEDIUM: Self = Self::new(5, 0x30, 0x00);
    pub const NOT_FORMATTED: Self = Self::new(5, 0x30, 0x10);
    pub const REMOVAL_PREVENTED: Self = Self::new(5, 0x53, 0x02);
    pub const ILLEGAL_MODE: Self = Self::new(5, 0x64, 0x00);
    pub const INCOMPLETE_TRACK: Self = Self::new(5, 0x72, 0x03);
    pub const NO_MORE_TRACKS: Self = Self::new(5, 0x72, 0x05);
    pub const MEDIUM_CHANGED: Self = Self::new(6, 0x28, 0x00);
    pub const POWER_ON: Self = Self::new(6, 0x29, 0x00);
    pub const PARITY_ERROR: Self = Self::new(0xb, 0x47, 0x00);

    pub const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self {
            key,
            asc,
            ascq,
            deferred: false,
            sector: None,
            progress: None,
        }
    }

    /// Returns the sense data in fixed format.
    pub fn to_bytes(self) -> [u8; 18] {
        let mut data = [0; 18];
        data[0] = 0x70 | u8::from(self.deferred) | (u8::from(self.sector.is_some()) << 7);
        data[2] = self.key;
        data[3..7].copy_from_slice(&self.sector.unwrap_or(0).to_be_bytes());
        data[7] = 10;
        data[12] = self.asc;
        data[13] = self.ascq;
        if let Some(progress) = self.progress {
            data[15] = 0x80;
            data[16..].copy_from_slice(&progress.to_be_bytes());
        }
        data
    }

    pub fn at(self, sector: u32) -> Self {
        let sector = Some(sector);
        Self { sector, ..self }
    }

    pub fn defer(self) -> Self {
        let deferred = true;
        Self { deferred, ..self }
    }

    pub(crate) fn is_illegal_request(self) -> bool {
        self.key == 5
    }

    pub(crate) fn because(self, why: impl Into<String>) -> Failure {
        let why = why.into();
        Failure {
            sense: self,
            why,
            legal: false,
        }
    }

    /// Fails a command that is legal, and that most drives would carry out.
    pub(crate) fn by_habit(self) -> Failure {
        Failure {
            legal: true,
            ..self.because("the drive's habit")
        }
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:X}/{:02X}/{:02X}", self.key, self.asc, self.ascq)
    }
}

/// What the host is told, and the reason that a real drive would keep to itself.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub sense: Sense,
    pub why: String,
    /// The host is not to blame.
    pub legal: bool,
}

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// Fails with `sense` unless `condition` holds.
pub(crate) fn require(condition: bool, sense: Sense, why: &str) -> Outcome {
    condition.then_some(()).ok_or_else(|| sense.because(why))
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Sense::INTERNAL_FAILURE.because(format!("the disc's file: {error}"))
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::other(failure.why)
    }
}
