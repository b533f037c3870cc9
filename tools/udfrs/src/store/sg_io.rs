// SPDX-License-Identifier: GPL-2.0

//! Raw commands to a drive, through the `SG_IO` ioctl. This is the tools' only `unsafe`.

#![allow(unsafe_code)]

use rustix::ioctl::{ioctl, Opcode, Updater};
use std::{
    ffi::{c_int, c_uint},
    fs::File,
    ptr, thread,
    time::Duration,
};
use udfrs_core::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};

const SG_IO: Opcode = 0x2285;
const NO_DATA: c_int = -1;
const TO_DEVICE: c_int = -2;
const FROM_DEVICE: c_int = -3;
const STATUS_BUSY: u8 = 0x08;

/// `struct sg_io_hdr`.
#[repr(C)]
struct Header {
    interface: c_int,
    direction: c_int,
    cdb_length: u8,
    sense_room: u8,
    vectors: u16,
    data_length: c_uint,
    data: *mut u8,
    cdb: *const u8,
    sense: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    id: c_int,
    user: *mut u8,
    status: u8,
    masked_status: u8,
    message_status: u8,
    sense_length: u8,
    host_status: u16,
    driver_status: u16,
    residue: c_int,
    duration: c_uint,
    information: c_uint,
}

/// An open drive. Unless it is open for writing, Linux lets only root send commands that write.
pub struct SgIo(pub File);

impl Transport for SgIo {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let (direction, data, length) = match data {
            Data::None => (NO_DATA, ptr::null_mut(), 0),
            Data::In(bytes) => (FROM_DEVICE, bytes.as_mut_ptr(), bytes.len()),
            Data::Out(bytes) => (TO_DEVICE, bytes.as_ptr().cast_mut(), bytes.len()),
        };
        let (Ok(cdb_length), Ok(data_length)) = (cdb.len().try_into(), length.try_into()) else {
            return Reply::Lost;
        };
        let mut sense = [0; SENSE_LENGTH];
        let mut header = Header {
            interface: b'S'.into(),
            direction,
            cdb_length,
            sense_room: SENSE_LENGTH as u8,
            vectors: 0,
            data_length,
            data,
            cdb: cdb.as_ptr(),
            sense: sense.as_mut_ptr(),
            timeout: timeout.as_millis().try_into().unwrap_or(c_uint::MAX),
            flags: 0,
            id: 0,
            user: ptr::null_mut(),
            status: 0,
            masked_status: 0,
            message_status: 0,
            sense_length: 0,
            host_status: 0,
            driver_status: 0,
            residue: 0,
            duration: 0,
            information: 0,
        };
        // SAFETY: `Header` is what `SG_IO` takes. Its three buffers have the lengths that it gives
        // and outlive the call, and the data is written only if it came from `Data::In`.
        let sent = unsafe { ioctl(&self.0, Updater::<SG_IO, Header>::new(&mut header)) };
        match (sent, header.host_status, header.status) {
            (Err(_), ..) => Reply::Lost,
            _ if header.sense_length != 0 => Reply::Check(sense),
            (_, 0, 0) => Reply::Good(length.saturating_sub(header.residue.max(0) as usize)),
            (_, 0, STATUS_BUSY) => Reply::Busy,
            _ => Reply::Lost,
        }
    }

    fn max_transfer(&self) -> usize {
        // The longest ECC block, which every adapter takes.
        64 << 10
    }

    fn sleep(&self, time: Duration) {
        thread::sleep(time);
    }
}
