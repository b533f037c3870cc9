// SPDX-License-Identifier: GPL-2.0

//! Optical drives, through the SCSI Multi-Media Commands (MMC-6).
//!
//! [`Drive`] builds the commands and decodes the replies and sense data. The host's [`Transport`]
//! only delivers them.
//!
//! # Invariants
//!
//! - A drive's replies are untrusted input, as the contents of a disc are.
//! - Nothing here keeps state or allocates memory, so it is safe to call during writeback. The
//!   exception is [`Drive::open_tracks`], which returns a list.
//! - A write that the drive has accepted can still fail, as a deferred error that may go to another
//!   program. [`Drive::confirm`] and [`Drive::is_disturbed`] cover that case.

mod disc;
mod fault;
mod format;
mod identity;
mod record;
mod track;
mod transfer;
mod wait;
mod writing;

pub use crate::format::command::Sense;
pub use disc::{Disc, Profile, Status, WriteMode};
pub use fault::{Fault, FaultKind, SENSE_LENGTH};
pub use format::{Format, CD_PACKET};
pub use identity::Identity;
pub use track::Track;
pub use transfer::LONGEST_TRANSFER;
pub use wait::Activity;
pub use writing::{Burst, Target, Watch};

use crate::format::{address::Sector, error::Error};
use core::time::Duration;

/// The bytes in a sector of any disc.
pub const SECTOR_SIZE: usize = 2048;

/// The time allowed for a query or a transfer, in which a drive may have to spin up and calibrate.
const PROMPT: Duration = Duration::from_secs(200);
/// The time allowed for emptying the drive's cache.
const SLOW: Duration = Duration::from_secs(60 * 60);
/// The time allowed for closing, blanking or formatting, which can pass over the whole disc.
const WHOLE_DISC: Duration = Duration::from_secs(5 * 60 * 60);

/// How often a command is sent again after it was damaged on its way.
const RETRIES: u32 = 4;

const PREVENT_ALLOW_MEDIUM_REMOVAL: u8 = 0x1e;
const READ_CAPACITY: u8 = 0x25;
const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const SYNCHRONIZE_CACHE: u8 = 0x35;

/// The data of a command.
pub enum Data<'a> {
    /// It has none.
    None,
    /// The drive fills this.
    In(&'a mut [u8]),
    /// The drive takes this.
    Out(&'a [u8]),
}

/// How a command ended.
pub enum Reply {
    /// It succeeded, and moved this many bytes.
    Good(usize),
    /// CHECK CONDITION, with the sense data. Bytes that the drive did not send are zero.
    Check([u8; SENSE_LENGTH]),
    /// The drive did not take the command, and may later.
    Busy,
    /// The command timed out, or never reached the drive.
    Lost,
}

/// How the host delivers commands to a drive.
pub trait Transport {
    /// Sends a command once, and waits for its end.
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply;

    /// The most bytes that a command can move.
    fn max_transfer(&self) -> usize;

    /// Waits, while the drive is busy.
    fn sleep(&self, time: Duration);

    /// Shows the user what the drive is busy with. `None` ends the display.
    fn show(&self, _activity: Option<Activity>) {}

    /// Passes on a warning of the drive, which may come again.
    fn warn(&self, _warning: &Error) {}

    /// Counts the commands that others have sent to the drive, if the host can. This transport's
    /// own count too, if [`Reply::may_hide_a_failure`] holds for them.
    fn other_commands(&self) -> u32 {
        0
    }

    /// A count of the times that the drive has told anyone of a new disc, if the host keeps one.
    fn disc_changes(&self) -> u32 {
        0
    }

    /// Takes `count` off [`Self::disc_changes`], as the disc has stayed the same.
    fn discount_disc_changes(&self, _count: u32) {}
}

/// An optical drive.
#[derive(Clone, Copy)]
pub struct Drive<'a>(&'a dyn Transport);

/// Lays out a ten-byte command. Most have these fields in these places.
fn command(operation: u8, flags: u8, address: u32, length: u16) -> [u8; 10] {
    let ([a, b, c, d], [high, low]) = (address.to_be_bytes(), length.to_be_bytes());
    [operation, flags, a, b, c, d, 0, high, low, 0]
}

/// The big-endian number of `length` bytes at `offset`. Bytes past the end count as zero.
fn number(bytes: &[u8], offset: usize, length: usize) -> u32 {
    (offset..offset + length).fold(0, |value, at| {
        (value << 8) | u32::from(bytes.get(at).copied().unwrap_or(0))
    })
}

/// A sector's number, as a command carries it.
fn address(sector: Sector) -> Result<u32, Fault> {
    u32::try_from(sector.0).map_err(|_| Fault::new(FaultKind::Refused).at(sector))
}

impl<'a> Drive<'a> {
    /// The drive at the end of `transport`.
    pub fn new(transport: &'a dyn Transport) -> Self {
        Self(transport)
    }

    /// Sends a command, and repeats it for as long as `patience` while the drive is busy.
    fn send(&self, cdb: &[u8], mut data: Data<'_>, patience: Duration) -> Result<usize, Fault> {
        let (mut waited, mut retries) = (0, 0);
        loop {
            let (borrowed, length) = match &mut data {
                Data::None => (Data::None, 0),
                Data::In(bytes) => {
                    let length = bytes.len();
                    (Data::In(bytes), length)
                }
                Data::Out(bytes) => (Data::Out(bytes), bytes.len()),
            };
            let fault = match self.0.execute(cdb, borrowed, patience.min(SLOW)) {
                Reply::Good(moved) => return Ok(moved.min(length)),
                Reply::Check(sense) => Fault::from_sense(&sense),
                Reply::Busy => Fault::new(FaultKind::Busy),
                Reply::Lost => Fault::new(FaultKind::Lost),
            };
            if let Some(warning) = fault.of(cdb).warning() {
                self.0.warn(&warning);
            }
            if fault.is_recovered() {
                return Ok(length);
            }
            if fault.kind == FaultKind::Communication && retries < RETRIES {
                retries += 1;
                continue;
            }
            if fault.kind != FaultKind::Busy || u128::from(waited) >= patience.as_millis() {
                return Err(fault.of(cdb));
            }
            // A full buffer has room again within milliseconds, but a format takes an hour.
            let pause: u64 = (waited / 8).clamp(2, 1000);
            self.0.sleep(Duration::from_millis(pause));
            waited += pause;
        }
    }

    /// Sends a command that fills at least `least` bytes of `reply`. The rest become zero.
    fn ask(&self, cdb: &[u8], reply: &mut [u8], least: usize) -> Result<(), Fault> {
        reply.fill(0);
        let moved = self.send(cdb, Data::In(reply), PROMPT)?;
        reply[moved..].fill(0);
        if moved < least {
            return Err(Fault::new(FaultKind::Garbled).of(cdb));
        }
        Ok(())
    }

    /// Like [`Self::ask`], but never asks for more bytes than the drive has, since some USB bridges
    /// hang on that. It fetches `head` bytes first, from which `length` computes the total.
    fn ask_exactly(
        &self,
        mut cdb: [u8; 10],
        reply: &mut [u8],
        head: usize,
        length: fn(&[u8]) -> usize,
        least: usize,
    ) -> Result<(), Fault> {
        let mut ask_for = |reply: &mut [u8], least| {
            cdb[7..9].copy_from_slice(&(reply.len() as u16).to_be_bytes());
            self.ask(&cdb, reply, least)
        };
        reply.fill(0);
        ask_for(&mut reply[..head], head)?;
        // ATAPI moves two bytes at a time.
        let length = length(reply)
            .min(reply.len())
            .max(least)
            .next_multiple_of(2);
        if length > head {
            ask_for(&mut reply[..length], least)?;
        }
        Ok(())
    }

    /// Locks the door. The kernel unlocks it when the drive is last closed.
    pub fn lock_door(&self) -> Result<(), Fault> {
        let cdb = [PREVENT_ALLOW_MEDIUM_REMOVAL, 0, 0, 0, 1, 0];
        self.send(&cdb, Data::None, PROMPT).map(drop)
    }

    /// The sectors of a formatted disc. Of others, it may leave out the open session.
    fn capacity(&self) -> Result<u64, Fault> {
        let mut reply = [0; 8];
        self.ask(&command(READ_CAPACITY, 0, 0, 0), &mut reply, 8)?;
        Ok(u64::from(number(&reply, 0, 4)) + 1)
    }
}
