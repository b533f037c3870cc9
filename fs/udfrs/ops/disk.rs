// SPDX-License-Identifier: GPL-2.0

//! The block device, as the core sees it.

use super::{drive::Recorder, entries::Entries, log::Log};
use crate::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    host::Vec,
    media::{
        mmc::{Disc, Drive, WriteMode},
        Device,
    },
    volume,
};
use core::ops::Range;
use kernel::{
    current,
    prelude::{CStr, KBox, Pin},
    sync::atomic::{Atomic, Relaxed},
    task::Pid,
};
use kernel_fs::{
    block, sched,
    time::{self, Timespec},
};

impl From<Timespec> for Time {
    fn from(time: Timespec) -> Self {
        Self {
            seconds: time.seconds,
            nanoseconds: time.nanoseconds,
        }
    }
}

impl From<Time> for Timespec {
    fn from(time: Time) -> Self {
        Self {
            seconds: time.seconds,
            nanoseconds: time.nanoseconds,
        }
    }
}

/// The device under a volume.
pub(super) struct Disk {
    pub(super) block: block::Device,
    pub(super) log: Pin<KBox<Log>>,
    /// There is one if descriptors are written in no other way than [`Device::write`].
    pub(super) entries: Option<Pin<KBox<Entries>>>,
    /// The optical drive, if it holds a disc that some drive could write.
    drive: Option<Recorder>,
    /// The disc, as it was when it was mounted.
    pub(super) disc: Option<Disc>,
    /// The bytes of the disc that are known to be there.
    recorded: Atomic<u64>,
    /// The ID of the task that a fatal signal must not interrupt, or 0.
    shielded: Atomic<Pid>,
    /// Whether that task is impatient.
    impatient: Atomic<bool>,
    /// Where the last read-ahead that failed began and ended.
    failed_hint: [Atomic<u64>; 2],
    /// Whether the device may have dropped writes that it had accepted.
    flush_failed: Atomic<bool>,
}

impl Disk {
    pub(super) fn new(block: block::Device, name: &CStr) -> kernel::error::Result<Self> {
        let drive = match block.scsi_cdrom() {
            Some(scsi) => Some(Recorder::new(scsi, Log::new(name)?)),
            None => None,
        };
        let disc = drive.as_ref().and_then(|to| Drive::new(to).disc().ok());
        Ok(Self {
            block,
            log: Log::new(name)?,
            entries: None,
            drive: drive.filter(|_| disc.is_some_and(|disc| disc.write_mode != WriteMode::None)),
            disc,
            recorded: Atomic::new(0),
            shielded: Atomic::new(0),
            impatient: Atomic::new(false),
            failed_hint: [Atomic::new(0), Atomic::new(0)],
            flush_failed: Atomic::new(false),
        })
    }

    /// Makes sure that bios can reach all that is recorded.
    ///
    /// `sr` does not see a disc grow, and cuts the capacity short at a read error near the end.
    pub(super) fn keep_capacity(&self) {
        if let Some(drive) = &self.drive {
            // Of two tasks that race, the one that set too little goes round again.
            while self.block.size() < self.recorded.load(Relaxed) {
                drive.scsi.set_size(self.recorded.load(Relaxed));
            }
        }
    }

    /// Names the drive that is about to write, or says why there is none that can.
    pub(super) fn announce_drive(&self) -> Result {
        if let Some(drive) = self.drive() {
            if let Ok(identity) = drive.identity() {
                self.log.inform(format_args!("writing with {identity}"));
            }
            return Ok(());
        }
        match self.disc {
            Some(disc) => disc.check_writable(),
            None if self.block.cdrom().is_some() => Err(Error::read_only(
                "the drive does not say what disc it holds",
            )),
            None => Ok(()),
        }
    }

    /// Follows a hint with `fetch`.
    ///
    /// A bad sector can take a drive many seconds, so no hint is followed into the range of one
    /// that failed. A block that matters is read again, by itself.
    fn follow_hint(&self, bytes: Range<u64>, fetch: impl FnOnce() -> kernel::error::Result) {
        let [from, to] = &self.failed_hint;
        let overlaps = bytes.start < to.load(Relaxed) && from.load(Relaxed) < bytes.end;
        if !overlaps && fetch().is_err() {
            from.store(bytes.start, Relaxed);
            to.store(bytes.end, Relaxed);
        }
    }

    /// Reads `bytes` into the cache of entries, and what that does not take into the device's.
    ///
    /// Returns whether that has worked, which it does not during a write.
    #[inline(never)]
    fn fetch_entries(&self, bytes: Range<u64>) -> kernel::error::Result<bool> {
        let Some((entries, since)) = (self.entries.as_ref()).and_then(|to| Some((to, to.quiet()?)))
        else {
            return Ok(false);
        };
        let Ok(mut all) = Vec::filled((bytes.end - bytes.start) as usize, 0) else {
            return Ok(false);
        };
        self.block.read_direct(bytes.start, &mut all)?;
        let size = self.block.buffer_size() as usize;
        for (offset, block) in bytes.step_by(size).zip(all.chunks(size)) {
            if !entries.add(since, offset, block) {
                self.block
                    .offer(offset, block, || entries.is_still_quiet(since))?;
            }
        }
        Ok(entries.is_still_quiet(since))
    }

    /// Writes through the device's cache, so that programs which read the device see the blocks.
    /// Those that `entries` keeps then leave that cache.
    fn write_and_keep(
        &self,
        entries: &Entries,
        runs: &mut dyn Iterator<Item = (u64, &[u8])>,
    ) -> kernel::error::Result {
        let (size, mut kept) = (self.block.buffer_size() as usize, Vec::<Range<u64>>::new());
        let blocks =
            runs.flat_map(|(start, bytes)| (start..).step_by(size).zip(bytes.chunks(size)));
        let blocks = blocks.inspect(|&(offset, block)| {
            if entries.replace(offset, block) {
                match kept.last_mut().filter(|last| last.end == offset) {
                    Some(last) => last.end += size as u64,
                    // Without memory for that, reclaim finds them.
                    None => _ = kept.push(offset..offset + size as u64),
                }
            }
        });
        entries.while_writing(|| self.block.write(blocks))?;
        kept.iter().for_each(|run| self.block.forget(run.clone()));
        Ok(())
    }

    /// Ends all commands to a drive that is being removed.
    pub(super) fn disconnect_drive(&self) {
        self.drive.iter().for_each(Recorder::disconnect);
    }

    /// Adds what `cdrom` knows about a disc, where the user has not said. The core asks a recorder
    /// for better.
    pub(super) fn ask_drive(&self, options: &mut volume::Options) {
        let Some(drive) = self.block.cdrom() else {
            return;
        };
        if options.session.is_none() {
            options.drive_session = drive.last_session().ok().flatten().unwrap_or(0).into();
        }
        if options.last_block.is_none() {
            // Drives differ on whether this is the last sector or the one after it. The search for
            // an anchor looks on both sides.
            let end = drive.last_written().ok();
            options.drive_last_sector = end.and_then(|end| u64::from(end).checked_sub(1));
        }
    }
}

/// Tells bad sectors from failures that a spare would not cure, such as a full thin pool.
fn blame(error: kernel::error::Error) -> Error {
    use kernel::error::code::EIO;
    use kernel_fs::errno::{EILSEQ, ENODATA};
    match error {
        EIO | ENODATA | EILSEQ => Error::new(ErrorKind::Io, "bad sector"),
        _ => Error::new(ErrorKind::Unsupported, "the device refuses a transfer"),
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.keep_capacity();
        self.block.size()
    }

    fn sector_size(&self) -> u32 {
        self.block.logical_block_size()
    }

    fn drive(&self) -> Option<Drive<'_>> {
        self.drive.as_ref().map(|drive| Drive::new(drive))
    }

    fn grow(&self, bytes: u64) {
        let mut known = self.recorded.load(Relaxed);
        while known < bytes {
            known =
                (self.recorded.cmpxchg(known, bytes, Relaxed)).map_or_else(|now| now, |_| bytes);
        }
        self.keep_capacity();
    }

    fn remember(&self, offset: u64, block: &[u8]) {
        self.keep_capacity();
        // It fails only for a block that cannot be in the cache.
        let _ = self.block.remember(offset, block);
    }

    fn refresh(&self, offset: u64, bytes: &[u8]) {
        // It fails only for a part that is longer than a block.
        let _ = self.block.refresh(offset, bytes);
    }

    fn with_room(&self, offset: u64, length: u64, work: &mut dyn FnMut()) {
        self.block
            .with_buffers(offset..offset.saturating_add(length), work);
    }

    fn read_direct(&self, offset: u64, bytes: &mut [u8]) -> Result {
        self.block.read_direct(offset, bytes).map_err(blame)
    }

    fn write_direct(&self, offset: u64, bytes: &[u8]) -> Result {
        self.block.write_direct(offset, bytes).map_err(blame)
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        let is_one = block.len() == self.block.buffer_size() as usize;
        if is_one && (self.entries.as_ref()).is_some_and(|entries| entries.read(offset, block)) {
            return Ok(());
        }
        let result = self.block.read(offset, block);
        result.map_err(|_| Error::new(ErrorKind::Io, "read error"))
    }

    fn is_cached(&self, offset: u64) -> bool {
        (self.entries.as_ref()).is_some_and(|entries| entries.has(offset))
            || self.block.is_cached(offset)
    }

    fn read_ahead(&self, offset: u64, length: u64) {
        let bytes = offset..offset.saturating_add(length);
        self.follow_hint(bytes.clone(), || self.block.prefetch(bytes));
    }

    fn read_entries(&self, offset: u64, length: u64) {
        let bytes = offset..offset.saturating_add(length);
        self.follow_hint(bytes.clone(), || {
            if self.fetch_entries(bytes.clone())? {
                return Ok(());
            }
            self.block.prefetch(bytes)
        });
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        self.keep_capacity();
        let result = match &self.entries {
            Some(entries) => self.write_and_keep(entries, blocks),
            None => self.block.write(blocks),
        };
        result.map_err(|_| Error::new(ErrorKind::Io, "write error"))
    }

    fn flush(&self) -> Result {
        // `sr` declares no write cache, so a flush would never reach the drive.
        let result = match self.drive() {
            Some(drive) => drive.synchronize().map_err(Error::from),
            None => (self.block.flush()).or(Err(Error::new(ErrorKind::Io, "cache flush error"))),
        };
        result.inspect_err(|_| self.flush_failed.store(true, Relaxed))
    }

    fn now(&self) -> Time {
        Timespec::now().into()
    }

    fn zone(&self) -> i16 {
        time::minutes_west()
            .saturating_neg()
            .try_into()
            .unwrap_or(0)
    }

    fn warn(&self, problem: &Error) {
        self.log.warn(format_args!("{problem}"));
    }

    fn alert(&self, problem: &Error, consequence: &str) {
        self.log.alert(format_args!("{problem}; {consequence}"));
    }

    fn has_failed_a_flush(&self) -> bool {
        self.flush_failed.load(Relaxed)
    }

    fn ignore_signals(&self, ignore: bool) {
        let task = if ignore { current!().pid() } else { 0 };
        self.shielded.store(task, Relaxed);
    }

    fn set_impatient(&self, impatient: bool) {
        self.impatient.store(impatient, Relaxed);
    }

    fn is_impatient(&self) -> bool {
        self.impatient.load(Relaxed) && self.shielded.load(Relaxed) == current!().pid()
    }

    fn pause(&self) -> Result {
        kernel::task::might_sleep();
        if sched::fatal_signal_pending() && self.shielded.load(Relaxed) != current!().pid() {
            Err(Error::new(ErrorKind::Interrupted, "interrupted"))
        } else {
            Ok(())
        }
    }
}
