// SPDX-License-Identifier: GPL-2.0

//! The way from the core to an optical drive.

use crate::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};
use core::time::Duration;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Full, Relaxed},
    time::{delay::fsleep, Delta, Msecs},
};
use kernel_fs::block::{Outcome, Scsi, Transfer};

/// An optical drive.
pub(super) struct Recorder {
    pub(super) scsi: Scsi,
    /// The commands of ours that it has failed.
    failures: Atomic<u32>,
    /// The tasks that are sending a command, and [`GONE`].
    senders: Atomic<i32>,
}

/// The bit that is set among the senders once there may be no more.
const GONE: i32 = i32::MIN;

impl Recorder {
    pub(super) fn new(scsi: Scsi) -> Self {
        Self {
            scsi,
            failures: Atomic::new(0),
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
            Ok(Outcome::Sense) => {
                self.failures.add(1, Relaxed);
                Reply::Check(sense)
            }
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
        reply
    }

    fn max_transfer(&self) -> usize {
        self.scsi.max_transfer()
    }

    fn other_failures(&self) -> u32 {
        (self.scsi.error_count()).wrapping_sub(self.failures.load(Relaxed))
    }

    fn sleep(&self, time: Duration) {
        fsleep(Delta::from_millis(time.as_millis().try_into().unwrap_or(0)));
    }
}
