// SPDX-License-Identifier: GPL-2.0

//! What an error keeps of a command that an optical drive failed, for a bug report.

use core::fmt;

/// The drive's own code for a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sense {
    /// The sense key.
    pub key: u8,
    /// The additional sense code.
    pub code: u8,
    /// Its qualifier.
    pub qualifier: u8,
}

/// A command, and the drive's answer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailedCommand {
    /// Its operation code.
    pub operation: u8,
    /// It is all zeros if the drive sent none.
    pub sense: Sense,
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}/{:02x}/{:02x}", self.key, self.code, self.qualifier)
    }
}

/// The name that MMC gives to an operation.
fn name(operation: u8) -> Option<&'static str> {
    Some(match operation {
        0x00 => "TEST UNIT READY",
        0x03 => "REQUEST SENSE",
        0x04 => "FORMAT UNIT",
        0x12 => "INQUIRY",
        0x1b => "START STOP UNIT",
        0x1e => "PREVENT ALLOW MEDIUM REMOVAL",
        0x23 => "READ FORMAT CAPACITIES",
        0x25 => "READ CAPACITY",
        0x28 => "READ",
        0x2a => "WRITE",
        0x35 => "SYNCHRONIZE CACHE",
        0x46 => "GET CONFIGURATION",
        0x51 => "READ DISC INFORMATION",
        0x52 => "READ TRACK INFORMATION",
        0x53 => "RESERVE TRACK",
        0x54 => "SEND OPC INFORMATION",
        0x55 => "MODE SELECT",
        0x58 => "REPAIR TRACK",
        0x5a => "MODE SENSE",
        0x5b => "CLOSE TRACK/SESSION",
        0xa1 => "BLANK",
        _ => return None,
    })
}

impl fmt::Display for FailedCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match name(self.operation) {
            Some(name) => f.write_str(name)?,
            None => write!(f, "command {:02x}h", self.operation)?,
        }
        if self.sense != Sense::default() {
            write!(f, ", sense {}", self.sense)?;
        }
        Ok(())
    }
}
