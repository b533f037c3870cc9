// SPDX-License-Identifier: GPL-2.0

//! The way from the core to an optical drive.

use super::log::Log;
use crate::{
    format::error,
    media::mmc::{Data, Reply, Transport, SENSE_LENGTH},
};
use core::time::Duration;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Full, Relaxed},
    time::{delay::fsleep, Delta, Msecs},
};
use kernel_fs::scsi::{Outcome, Scsi, Transfer};

/// An optical drive.
pub(super) struct Recorder {
    pub(super) scsi: Scsi,
    /// The drive's own, so that the volume's messages cannot drown it.
    log: Pin<KBox<Log>>,
    /// Whether a warning of the drive has been logged. It repeats them with every write.
    warned: Atomic<bool>,
    /// The commands of ours whose outcome is known.
    commands: Atomic<u32>,
    /// How often it has announced the same disc anew.
    announcements: Atomic<u32>,
    /// The tasks that are sending a command, and [`GONE`].
    senders: Atomic<i32>,
}

/// The bit that is set among the senders once there may be no more.
const GONE: i32 = i32::MIN;

impl Recorder {
    pub(super) fn new(scsi: Scsi, log: Pin<KBox<Log>>) -> Self {
        Self {
            scsi,
            log,
            warned: Atomic::new(false),
            commands: Atomic::new(0),
            announcements: Atomic::new(0),
            senders: Atomic::new(0),
        }
    }

    /// Waits for the commands that are on their way, and fails all later ones.
    pub(super) fn disconnect(&self) {
        let mut now = self.senders.load(Relaxed);
        while let Err(changed) = self.senders.cmpxchg(now, now | GONE, Full) {
            now = changed;
        }
        while self.senders.load(Relaxed) != GONE {
            self.sleep(Duration::from_millis(1));
        }
    }

    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let transfer = match data {
            Data::None => Transfer::None,
            Data::In(bytes) => Transfer::In(bytes),
            Data::Out(bytes) => Transfer::Out(bytes),
        };
        let timeout = timeout.as_millis().try_into().unwrap_or(Msecs::MAX);
        let mut sense = [0; SENSE_LENGTH];
        match self.scsi.execute(cdb, transfer, &mut sense, timeout) {
            Ok(Outcome::Good(moved)) => Reply::Good(moved),
            Ok(Outcome::Sense) => Reply::Check(sense),
            Err(error) if error == ENOMEM => Reply::Busy,
            Err(_) => Reply::Lost,
        }
    }
}

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let reply = match self.senders.fetch_add(1, Full) & GONE {
            0 => self.send(cdb, data, timeout),
            _ => Reply::Lost,
        };
        self.senders.fetch_add(-1, Full);
        if !reply.may_hide_a_failure(cdb) {
            self.commands.add(1, Relaxed);
        }
        reply
    }

    fn max_transfer(&self) -> usize {
        self.scsi.max_transfer()
    }

    fn warn(&self, warning: &error::Error) {
        if !self.warned.xchg(true, Relaxed) {
            self.log.alert(format_args!("{warning}"));
        }
    }

    fn other_commands(&self) -> u32 {
        (self.scsi.command_count()).wrapping_sub(self.commands.load(Relaxed))
    }

    fn disc_changes(&self) -> u32 {
        (self.scsi.new_media_count()).wrapping_sub(self.announcements.load(Relaxed))
    }

    fn discount_disc_changes(&self, count: u32) {
        self.announcements.add(count, Relaxed);
    }

    fn sleep(&self, time: Duration) {
        fsleep(Delta::from_millis(time.as_millis().try_into().unwrap_or(0)));
    }
}
