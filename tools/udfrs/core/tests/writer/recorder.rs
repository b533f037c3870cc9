// SPDX-License-Identifier: GPL-2.0

//! The emulated recorder, as the core's transport.

use crate::scsi;
use std::{
    cell::{Cell, RefCell},
    time::Duration,
};
use udfrs_core::media::mmc::{Data, Reply, Transport};
use udfrs_recorder::{opcode, Drive};

pub struct Recorder {
    pub drive: RefCell<Drive>,
    /// If another program gets in before each SYNCHRONIZE CACHE, the errors that it has had.
    pub meddler: Cell<Option<u32>>,
}

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        let (sent, reply) = scsi::buffers(data);
        let mut drive = self.drive.borrow_mut();
        if let (Some(errors), opcode::SYNCHRONIZE_CACHE) = (self.meddler.get(), cdb[0]) {
            let failed = drive.execute(cdb, &[], &mut []).is_err();
            self.meddler.set(Some(errors + u32::from(failed)));
        }
        let refused = drive.refused.len();
        let outcome = scsi::execute(&mut drive, cdb, sent, reply);
        drive.refused[refused..]
            .iter()
            .for_each(|refusal| println!("{refusal:?}"));
        outcome
    }

    fn max_transfer(&self) -> usize {
        // That of usb-storage, which is no multiple of any packet.
        120 << 10
    }

    fn sleep(&self, _: Duration) {}

    fn other_failures(&self) -> u32 {
        self.meddler.get().unwrap_or(0)
    }
}
