// SPDX-License-Identifier: GPL-2.0

//! Raw I/O, past the block cache: by MMC commands if there is a drive, or else by the device.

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

/// The most deferred errors that a drive is expected to have queued.
const MOST_REPORTS: usize = 1024;

/// How often a single packet is written, if a drive reset may explain the failure.
const ATTEMPTS: usize = 3;

type Reply = core::result::Result<(), Fault>;

/// Uncached reads and writes of physical sectors.
///
/// A transfer returns `false` if the medium is bad there, and an error if anything else is wrong.
pub(super) struct RawIo {
    /// Set once the disc has been removed or changed. Every later command fails with it.
    disc_gone: Option<Error>,
    /// The disc, if there is a drive.
    pub(super) target: Option<Target>,
    /// Set if a drive reset, and not a defect, may have lost the latest writes.
    reset: Option<Error>,
    /// Whether [`Drive::resume`] has run since the last SYNCHRONIZE CACHE or failed write.
    ready: bool,
    /// Whether the drive has written since the last read-back, and may answer from its own cache.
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

impl RawIo {
    /// Allocates a buffer for reads of up to `bytes`.
    pub(super) fn new(bytes: usize) -> Result<Self> {
        Ok(Self {
            disc_gone: None,
            target: None,
            reset: None,
            ready: false,
            written: false,
            scratch: Vec::filled(bytes, 0)?,
        })
    }

    /// Sends a command that reads, and repeats it once if the drive reports a reset.
    fn send_read(
        &mut self,
        drive: Drive<'_>,
        mut send: impl FnMut(Drive<'_>) -> Reply,
    ) -> Result<bool> {
        self.disc_gone.map_or(Ok(()), Err)?;
        let same = self
            .target
            .as_ref()
            .map_or(Ok(()), |to| drive.check_target(to));
        let mut reply = same.and_then(|()| send(drive));
        if let Some(reset) = reply.err().filter(Fault::is_reset) {
            self.reset = Some(reset.into());
            reply = send(drive);
        }
        self.classify(reply)
    }

    /// Sends a command that writes. A reset makes it return `false`, as a bad disc does.
    fn send_write(
        &mut self,
        drive: Drive<'_>,
        send: impl FnOnce(Drive<'_>) -> Reply,
    ) -> Result<bool> {
        self.disc_gone.map_or(Ok(()), Err)?;
        self.written = true;
        let reply = send(drive);
        self.ready &= reply.is_ok();
        match reply {
            Err(fault) if fault.is_reset() || fault.is_illegal_mode() => {
                self.reset = Some(fault.into());
                Ok(false)
            }
            reply => self.classify(reply),
        }
    }

    fn classify(&mut self, reply: Reply) -> Result<bool> {
        let Err(fault) = reply else {
            return Ok(true);
        };
        match fault.kind {
            FaultKind::Medium | FaultKind::Blank => Ok(false),
            _ if fault.is_reset() => Err(fault.into()),
            FaultKind::Attention | FaultKind::NoDisc => Err(*self.disc_gone.insert(fault.into())),
            _ => Err(fault.into()),
        }
    }

    pub(super) fn read(&mut self, medium: &Medium, at: Sector, bytes: &mut [u8]) -> Result<bool> {
        match medium.device.drive() {
            Some(drive) => self.send_read(drive, |drive| drive.read(on_disc(medium, at), bytes)),
            None => from_device((medium.device).read_direct(medium.block_size.bytes(at.0), bytes)),
        }
    }

    /// The most bytes that [`Self::read_and`] takes.
    pub(super) fn capacity(&self) -> usize {
        self.scratch.len()
    }

    /// Reads `length` bytes into the scratch buffer, and passes them to `then`.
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

    /// Starts to write `bytes`. `false` may be the deferred error of an earlier write.
    pub(super) fn write(&mut self, medium: &Medium, at: Sector, bytes: &[u8]) -> Result<bool> {
        match medium.device.drive() {
            Some(drive) => {
                let unready = self.target.filter(|_| !self.ready);
                self.ready = true;
                self.send_write(drive, |drive| {
                    if let Some(target) = &unready {
                        drive.resume(target)?;
                    }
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
            if self.send_write(drive, |drive| drive.synchronize())? {
                return Ok(reports == 0);
            }
        }
        Err(Error::new(
            ErrorKind::Io,
            "the drive cannot empty its cache",
        ))
    }

    /// Reads back from the medium, and tells whether it holds `bytes`.
    pub(super) fn verify(&mut self, medium: &Medium, mut at: Sector, bytes: &[u8]) -> Result<bool> {
        let mut scratch = core::mem::take(&mut self.scratch);
        let mut same = Ok(true);
        for part in bytes.chunks(scratch.len().max(1)) {
            let found = &mut scratch[..part.len()];
            let read = match medium.device.drive() {
                Some(drive) if core::mem::take(&mut self.written) => {
                    self.send_read(drive, |d| d.read_back(on_disc(medium, at), found))
                }
                Some(drive) => {
                    self.send_read(drive, |d| d.read_back_more(on_disc(medium, at), found))
                }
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

    /// Writes `bytes`, flushes and reads them back. Tells whether they are on the medium.
    pub(super) fn write_verified(
        &mut self,
        medium: &Medium,
        at: Sector,
        bytes: &[u8],
    ) -> Result<bool> {
        let drive = medium.device.drive();
        for _ in 0..ATTEMPTS {
            let watch = drive.map(|drive| (drive, drive.watch()));
            self.reset = None;
            let accepted = self.write(medium, at, bytes)?;
            if self.synchronize(medium)? && accepted && self.verify(medium, at, bytes)? {
                medium.device.refresh(medium.block_size.bytes(at.0), bytes);
                return Ok(true);
            }
            // The drive may have reported a reset to another program instead.
            let disturbed = watch.is_some_and(|(drive, watch)| drive.is_disturbed(watch));
            if self.reset.is_none() && !disturbed {
                break;
            }
        }
        self.reset.map_or(Ok(false), Err)
    }
}
