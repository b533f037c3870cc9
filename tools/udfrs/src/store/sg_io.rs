// SPDX-License-Identifier: GPL-2.0

//! Raw commands to a drive, through the `SG_IO` ioctl.

#![allow(unsafe_code)]

use super::{attribute, is_optical};
use crate::cli::Progress;
use rustix::{
    fs::{flock, FlockOperation, Mode, OFlags},
    io::Errno,
    ioctl::{ioctl, Opcode, Updater},
};
use std::{
    cell::{Cell, RefCell},
    ffi::{c_int, c_uint},
    fs::{self, File},
    io::{self, Write},
    path::Path,
    ptr, thread,
    time::{Duration, Instant},
};
use udfrs_core::{
    format::error::Error,
    media::mmc::{Activity, Data, Reply, Transport, LONGEST_TRANSFER, SENSE_LENGTH},
};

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
pub struct SgIo {
    file: File,
    max_transfer: usize,
    /// The line that shows what the drive is busy with, and since when.
    activity: RefCell<Option<(Progress, Instant)>>,
    warned: Cell<bool>,
    doubts: Cell<u32>,
}

impl SgIo {
    /// Talks to the drive that `file` is.
    pub fn new(file: &File) -> io::Result<Self> {
        let found = file.metadata()?;
        if !is_optical(&found) {
            return Err(io::Error::other("not an optical drive"));
        }
        // Some USB bridges take less than burning programs send.
        let limit = fs::read_to_string(attribute(&found, "queue/max_hw_sectors_kb"));
        let limit = limit.ok().and_then(|kib| kib.trim().parse().ok());
        Ok(Self {
            file: file.try_clone()?,
            max_transfer: limit.map_or(LONGEST_TRANSFER, |kib: usize| {
                LONGEST_TRANSFER.min(kib.saturating_mul(1024))
            }),
            activity: RefCell::default(),
            warned: Cell::new(false),
            doubts: Cell::new(0),
        })
    }

    /// Opens the drive at `path` to ask and read, whether or not it has a disc.
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Self::new(&rustix::fs::open(path, flags, Mode::empty())?.into())
    }
}

/// Keeps udev from handling the events of the drive that `file` is, until that is closed. udev
/// would probe a disc that is half written, and eject it at the press of the button.
pub(super) fn hold_off_udev(file: &File) {
    // udev has the lock while it probes. Whoever keeps it longer holds udev off as well.
    for _ in 0..100 {
        if flock(file, FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK) {
            return;
        }
        thread::sleep(Duration::from_millis(100));
    }
}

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
        let sent = unsafe { ioctl(&self.file, Updater::<SG_IO, Header>::new(&mut header)) };
        match (sent, header.host_status, header.status) {
            (Err(_), ..) => Reply::Lost,
            _ if header.sense_length != 0 => Reply::Check(sense),
            (_, 0, 0) => Reply::Good(length.saturating_sub(header.residue.max(0) as usize)),
            (_, 0, STATUS_BUSY) => Reply::Busy,
            _ => Reply::Lost,
        }
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer
    }

    fn sleep(&self, time: Duration) {
        thread::sleep(time);
    }

    fn warn(&self, warning: &Error) {
        if !self.warned.replace(true) {
            let _ = writeln!(io::stderr(), "warning: {warning}");
        }
    }

    /// Changes at every call. The tools cannot see the commands of other programs, so they assume
    /// some, and read back all that they write.
    fn other_commands(&self) -> u32 {
        self.doubts.replace(self.doubts.get().wrapping_add(1))
    }

    fn show(&self, activity: Option<Activity>) {
        let Some(Activity { name, percent }) = activity else {
            self.activity.take();
            return;
        };
        let mut shown = self.activity.borrow_mut();
        let (line, began) = shown.get_or_insert_with(|| (Progress::new(name), Instant::now()));
        let seconds = began.elapsed().as_secs();
        match percent {
            Some(percent) => line.say(format_args!("{percent}% after {seconds} s")),
            None => line.say(format_args!("{seconds} s so far")),
        }
    }
}
