// SPDX-License-Identifier: GPL-2.0

//! The core's commands and replies, in the terms of the emulated recorder. It is a crate of
//! its own, so that the recorder shares no code with the driver.

use udfrs_core::media::mmc::{Data, Reply, SENSE_LENGTH};
use udfrs_recorder::Drive;

/// What is sent with a command, and the room for its reply.
pub fn buffers(data: Data<'_>) -> (&[u8], &mut [u8]) {
    match data {
        Data::None => (&[], &mut []),
        Data::In(bytes) => (&[], bytes),
        Data::Out(bytes) => (bytes, &mut []),
    }
}

pub fn execute(drive: &mut Drive, cdb: &[u8], sent: &[u8], reply: &mut [u8]) -> Reply {
    match drive.execute(cdb, sent, reply) {
        Ok(filled) => Reply::Good(filled.max(sent.len())),
        Err(sense) => {
            let (short, mut bytes) = (sense.to_bytes(), [0; SENSE_LENGTH]);
            bytes[..short.len()].copy_from_slice(&short);
            Reply::Check(bytes)
        }
    }
}
