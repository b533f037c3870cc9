// SPDX-License-Identifier: GPL-2.0

//! The way from the core to an optical drive.

use crate::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};
use core::time::Duration;
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta, Msecs},
};
use kernel_fs::block::{Outcome, Scsi, Transfer};

impl Transport for Scsi {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let transfer = match data {
            Data::None => Transfer::None,
            Data::In(bytes) => Transfer::In(bytes),
            Data::Out(bytes) => Transfer::Out(bytes),
        };
        let timeout = timeout.as_millis().try_into().unwrap_or(Msecs::MAX);
        let mut sense = [0; SENSE_LENGTH];
        match Scsi::execute(self, cdb, transfer, &mut sense, timeout) {
            Ok(Outcome::Good(moved)) => Reply::Good(moved),
            Ok(Outcome::Sense) => Reply::Check(sense),
            Err(error) if error == ENOMEM => Reply::Busy,
            Err(_) => Reply::Lost,
        }
    }

    fn max_transfer(&self) -> usize {
        Scsi::max_transfer(self)
    }

    fn sleep(&self, time: Duration) {
        fsleep(Delta::from_millis(time.as_millis().try_into().unwrap_or(0)));
    }
}
