// SPDX-License-Identifier: GPL-2.0

//! The commands that the drive knows.

pub const TEST_UNIT_READY: u8 = 0x00;
pub const REZERO_UNIT: u8 = 0x01;
pub const REQUEST_SENSE: u8 = 0x03;
pub const FORMAT_UNIT: u8 = 0x04;
pub const INQUIRY: u8 = 0x12;
pub const MODE_SELECT_6: u8 = 0x15;
pub const MODE_SENSE_6: u8 = 0x1a;
pub const START_STOP_UNIT: u8 = 0x1b;
pub const PREVENT_ALLOW_MEDIUM_REMOVAL: u8 = 0x1e;
pub const READ_FORMAT_CAPACITIES: u8 = 0x23;
pub const READ_CAPACITY: u8 = 0x25;
pub const READ_10: u8 = 0x28;
pub const WRITE_10: u8 = 0x2a;
pub const SEEK: u8 = 0x2b;
pub const WRITE_AND_VERIFY: u8 = 0x2e;
pub const VERIFY: u8 = 0x2f;
pub const SYNCHRONIZE_CACHE: u8 = 0x35;
pub const READ_TOC: u8 = 0x43;
pub const GET_CONFIGURATION: u8 = 0x46;
pub const GET_EVENT_STATUS_NOTIFICATION: u8 = 0x4a;
pub const READ_DISC_INFORMATION: u8 = 0x51;
pub const READ_TRACK_INFORMATION: u8 = 0x52;
pub const RESERVE_TRACK: u8 = 0x53;
pub const SEND_OPC_INFORMATION: u8 = 0x54;
pub const MODE_SELECT_10: u8 = 0x55;
pub const MODE_SENSE_10: u8 = 0x5a;
pub const CLOSE_TRACK_SESSION: u8 = 0x5b;
pub const READ_BUFFER_CAPACITY: u8 = 0x5c;
pub const BLANK: u8 = 0xa1;
pub const READ_12: u8 = 0xa8;
pub const WRITE_12: u8 = 0xaa;
pub const GET_PERFORMANCE: u8 = 0xac;
pub const READ_DISC_STRUCTURE: u8 = 0xad;
pub const SET_STREAMING: u8 = 0xb6;
pub const SET_CD_SPEED: u8 = 0xbb;

/// Returns the length of a command that begins with `opcode`.
pub fn length(opcode: u8) -> usize {
    match opcode >> 5 {
        0 => 6,
        4 => 16,
        5 => 12,
        _ => 10,
    }
}

/// Whether the drive looks at data that comes with the command.
pub fn takes_data(opcode: u8) -> bool {
    is_write(opcode) || matches!(opcode, FORMAT_UNIT | MODE_SELECT_6 | MODE_SELECT_10)
}

pub(super) fn is_write(opcode: u8) -> bool {
    matches!(opcode, WRITE_10 | WRITE_12 | WRITE_AND_VERIFY)
}

pub fn changes_disc(opcode: u8) -> bool {
    is_write(opcode)
        || matches!(
            opcode,
            FORMAT_UNIT | RESERVE_TRACK | CLOSE_TRACK_SESSION | BLANK
        )
}
