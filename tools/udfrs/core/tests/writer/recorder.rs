// SPDX-License-Identifier: GPL-2.0

//! The emulated recorder, as the core's transport.

use std::{cell::RefCell, time::Duration};
use udfrs_core::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};
use udfrs_recorder::Drive;

pub struct Recorder(pub RefCell<Drive>);

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        let (sent, reply): (&[u8], &mut [u8]) = match data {
            Data::None => (&[], &mut []),
            Data::In(bytes) => (&[], bytes),
            Data::Out(bytes) => (bytes, &mut []),
        };
        let mut drive = self.0.borrow_mut();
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
}
