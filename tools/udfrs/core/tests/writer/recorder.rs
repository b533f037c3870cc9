// SPDX-License-Identifier: GPL-2.0

//! The emulated recorder, as the core's transport.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};
use udfrs_core::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};
use udfrs_recorder::{opcode, Drive};

pub struct Recorder {
    pub drive: RefCell<Drive>,
    /// If another program gets in before each SYNCHRONIZE CACHE, the errors that it has had.
    pub meddler: Cell<Option<u32>>,
}

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        let (sent, reply): (&[u8], &mut [u8]) = match data {
            Data::None => (&[], &mut []),
            Data::In(bytes) => (&[], bytes),
            Data::Out(bytes) => (bytes, &mut []),
        };
        let mut drive = self.drive.borrow_mut();
        if let (Some(errors), opcode::SYNCHRONIZE_CACHE) = (self.meddler.get(), cdb[0]) {
            let failed = drive.execute(cdb, &[], &mut []).is_err();
            self.meddler.set(Some(errors + u32::from(failed)));
        }
        let refused = drive.refused.len();
        let outcome = drive.execute(cdb, sent, reply);
        drive.refused[refused..]
            .iter()
            .for_each(|refusal| println!("{refusal:?}"));
        match outcome {
            Ok(filled) => Reply::Good(filled.max(sent.len())),
            Err(sense) => {
                let (short, mut bytes) = (sense.to_bytes(), [0; SENSE_LENGTH]);
                bytes[..short.len()].copy_from_slice(&short);
                Reply::Check(bytes)
            }
        }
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
