// SPDX-License-Identifier: GPL-2.0

//! Transfers past any cache: through the drive's own commands, or else through the device.

use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result},
    },
    host::Vec,
    media::{
        mmc::{Drive, Fault, FaultKind, Target, SECTOR_SIZE},
        Medium,
    },
};

/// The deferred errors that a drive may have saved up.
const MOST_REPORTS: usize = 1024;

/// How often a packet is written by itself, if a reset may be why it did not arrive.
const ATTEMPTS: usize = 3;

type Reply = core::result::Result<(), Fault>;

/// The way to the medium. Sectors come after sparing.
///
/// A transfer returns `false` if the medium is bad there, and an error if anything else is wrong.
pub(super) struct Port {
    /// Why the disc in the drive may no longer be the one that was mounted.
    lost: Option<Error>,
    /// The disc, if there is a drive.
    pub(super) target: Option<Target>,
    /// Why the drive may have dropped the latest writes, through no fault of the disc.
    reset: Option<Error>,
    /// Whether the drive has been made ready to write, since it last emptied its cache.
    ready: bool,
    /// Whether it has written since it last read anything back.
    written: bool,
    scratch: Vec<u8>,
}

/// The drive's number for `sector`.
fn on_disc(medium: &Medium, sector: Sector) -> Sector {
    Sector(medium.block_size.bytes(sector.0) / SECTOR_SIZE as u64)
}

fn from_device(result: Result) -> Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(error) if error.kind == ErrorKind::Io => Ok(false),
        Err(error) => Err(error.into_kind(ErrorKind::Io)),
    }
}

impl Port {
    /// Makes a port that reads up to `bytes` at a time.
    pub(super) fn new(bytes: usize) -> Result<Self> {
        Ok(Self {
            lost: None,
            target: None,
            reset: None,
            ready: false,
            written: false,
            scratch: Vec::filled(bytes, 0)?,
        })
    }

    /// Sends a command, and once more after news that leaves the same disc in the drive.
    fn ask(&mut self, drive: Drive<'_>, mut send: impl FnMut(Drive<'_>) -> Reply) -> Result<bool> {
        self.lost.map_or(Ok(()), Err)?;
        let same = self.target.iter().try_for_each(|to| drive.check_target(to));
        let mut reply = same.and_then(|()| send(drive));
        if let Some(reset) = reply.err().filter(Fault::is_reset) {
            self.reset = Some(reset.into());
            reply = send(drive);
        }
        self.judge(reply)
    }

    /// Sends a command that writes. A reset makes it return `false`, as a bad disc does.
    fn command(&mut self, drive: Drive<'_>, send: impl FnOnce(Drive<'_>) -> Reply) -> Result<bool> {
        self.lost.map_or(Ok(()), Err)?;
        self.written = true;
        let reply = send(drive);
        self.ready &= reply.is_ok();
        match reply {
            Err(fault) if fault.is_reset() || fault.is_illegal_mode() => {
                self.reset = Some(fault.into());
                Ok(false)
            }
            reply => self.judge(reply),
        }
    }

    fn judge(&mut self, reply: Reply) -> Result<bool> {
        let Err(fault) = reply else {
            return Ok(true);
        };
        match fault.kind {
            FaultKind::Medium | FaultKind::Blank => Ok(false),
            _ if fault.is_reset() => Err(fault.into()),
            FaultKind::Attention | FaultKind::NoDisc => Err(*self.lost.insert(fault.into())),
            _ => Err(fault.into()),
        }
    }

    pub(super) fn read(&mut self, medium: &Medium, at: Sector, bytes: &mut [u8]) -> Result<bool> {
        match medium.device.drive() {
            Some(drive) => self.ask(drive, |drive| drive.read(on_disc(medium, at), bytes)),
            None => from_device((medium.device).read_direct(medium.block_size.bytes(at.0), bytes)),
        }
    }

    /// The most bytes that [`Self::read_and`] takes.
    pub(super) fn capacity(&self) -> usize {
        self.scratch.len()
    }

    /// Reads `length` bytes into the port's own buffer, and shows them to `then`.
    pub(super) fn read_and(
        &mut self,
        medium: &Medium,
        at: Sector,
        length: usize,
        then: impl FnOnce(&[u8]),
    ) -> Result<bool> {
        let mut scratch = core::mem::take(&mut self.scratch);
        let read = self.read(medium, at, &mut scratch[..length]);
        if read == Ok(true) {
            then(&scratch[..length]);
        }
        self.scratch = scratch;
        read
    }

    /// Hands over `bytes`. A drive's refusal may be about an earlier write.
    pub(super) fn write(&mut self, medium: &Medium, at: Sector, bytes: &[u8]) -> Result<bool> {
        match medium.device.drive() {
            Some(drive) => {
                let unready = self.target.filter(|_| !self.ready);
                self.ready = true;
                self.command(drive, |drive| {
                    unready.iter().try_for_each(|target| drive.resume(target))?;
                    drive.write(on_disc(medium, at), bytes)
                })
            }
            None => from_device((medium.device).write_direct(medium.block_size.bytes(at.0), bytes)),
        }
    }

    /// Waits until no write is outstanding, and tells whether none has failed meanwhile.
    pub(super) fn synchronize(&mut self, medium: &Medium) -> Result<bool> {
        let Some(drive) = medium.device.drive() else {
            return from_device(medium.device.flush());
        };
        self.ready = false;
        for reports in 0..MOST_REPORTS {
            if self.command(drive, |drive| drive.synchronize())? {
                return Ok(reports == 0);
            }
        }
        Err(Error::new(
            ErrorKind::Io,
            "the drive cannot empty its cache",
        ))
    }

    /// Tells whether the medium itself holds `bytes`.
    pub(super) fn holds(&mut self, medium: &Medium, mut at: Sector, bytes: &[u8]) -> Result<bool> {
        let mut scratch = core::mem::take(&mut self.scratch);
        let mut same = Ok(true);
        for part in bytes.chunks(scratch.len().max(1)) {
            let found = &mut scratch[..part.len()];
            let read = match medium.device.drive() {
                Some(drive) if core::mem::take(&mut self.written) => {
                    self.ask(drive, |d| d.read_back(on_disc(medium, at), found))
                }
                Some(drive) => self.ask(drive, |d| d.read_back_more(on_disc(medium, at), found)),
                None => self.read(medium, at, found),
            };
            same = read.map(|read| read && found == part);
            if same != Ok(true) {
                break;
            }
            at = at + medium.block_size.blocks(part.len() as u64);
        }
        self.scratch = scratch;
        same
    }

    /// Writes `bytes` by themselves, and tells whether they are certain to have arrived.
    pub(super) fn record(&mut self, medium: &Medium, at: Sector, bytes: &[u8]) -> Result<bool> {
        let drive = medium.device.drive();
        for _ in 0..ATTEMPTS {
            let watch = drive.map(|drive| (drive, drive.watch()));
            self.reset = None;
            let accepted = self.write(medium, at, bytes)?;
            if self.synchronize(medium)? && accepted && self.holds(medium, at, bytes)? {
                medium.device.refresh(medium.block_size.bytes(at.0), bytes);
                return Ok(true);
            }
            // Another program may have had the news of a reset.
            let disturbed = watch.is_some_and(|(drive, watch)| drive.is_disturbed(watch));
            if self.reset.is_none() && !disturbed {
                break;
            }
        }
        self.reset.map_or(Ok(false), Err)
    }
}
