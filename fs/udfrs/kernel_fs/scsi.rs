// SPDX-License-Identifier: GPL-2.0

//! Raw commands to an optical drive.
//!
//! No C file system does this, so it reaches past what the kernel offers to them. It has bindings
//! and helpers of its own, and nothing else in this crate depends on it.
//!
//! C header: [`include/scsi/scsi_cmnd.h`](srctree/include/scsi/scsi_cmnd.h)

mod bindings;

use crate::block::Device;
use core::{ptr, slice};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    time::{msecs_to_jiffies, Msecs},
};

/// The data of a command. It has to be on the heap or the stack.
pub enum Transfer<'a> {
    /// There is none.
    None,
    /// The drive fills this.
    In(&'a mut [u8]),
    /// The drive takes this.
    Out(&'a [u8]),
}

/// How a command ended.
pub enum Outcome {
    /// It succeeded, and moved this many bytes.
    Good(usize),
    /// It left sense data.
    Sense,
}

/// A block device that is a SCSI CD-ROM drive.
///
/// # Invariants
///
/// The device belongs to the `sr` driver, so its requests carry a `struct scsi_cmnd`.
#[derive(Clone)]
pub struct Scsi(Device);

impl Device {
    /// Returns the drive, if this is one that takes SCSI commands.
    pub fn scsi_cdrom(&self) -> Option<Scsi> {
        // SAFETY: The device is valid, and so is its disk.
        let major = unsafe { (*(*self.as_raw()).bd_disk).major };
        // INVARIANT: Only `sr` registers optical drives under that number.
        (major == bindings::SCSI_CDROM_MAJOR as c_int && self.cdrom().is_some())
            .then(|| Scsi(self.clone()))
    }
}

/// # Invariants
///
/// We own the request, which came from `scsi_alloc_request`.
struct Request(*mut bindings::request);

impl Drop for Request {
    fn drop(&mut self) {
        // SAFETY: We own it, and it is not running.
        unsafe { bindings::blk_mq_free_request(self.0) };
    }
}

impl Scsi {
    /// Returns the most bytes that a command can move, wherever in memory they lie.
    pub fn max_transfer(&self) -> usize {
        // SAFETY: The device is valid, and so is its queue.
        let (sectors, segments) = unsafe {
            let limits = &raw const (*(*self.0.as_raw()).bd_queue).limits;
            ((*limits).max_sectors, (*limits).max_segments)
        };
        // A buffer that does not start a page touches one more.
        let pages = u32::from(segments).clamp(2, bindings::BIO_MAX_VECS) - 1;
        (pages as usize * kernel::page::PAGE_SIZE).min((sectors as usize) << bindings::SECTOR_SHIFT)
    }

    /// Returns how many commands the drive has been sent, from any source and with each retry.
    ///
    /// The SCSI device's error count would not do: libata completes failed commands without it.
    pub fn command_count(&self) -> u32 {
        // SAFETY: The device is a SCSI one, by the invariant.
        unsafe { bindings::bdev_scsi_command_count(self.0.as_raw()) as u32 }
    }

    /// Returns how often the drive has reported a new disc, to anyone.
    pub fn new_media_count(&self) -> u32 {
        // SAFETY: The device is a SCSI one, by the invariant.
        unsafe { bindings::bdev_scsi_new_media_count(self.0.as_raw()) as u32 }
    }

    /// Sets the capacity, which the driver learns only when the disc changes.
    pub fn set_size(&self, bytes: u64) {
        // SAFETY: The device is valid, and so is its disk.
        unsafe {
            bindings::set_capacity((*self.0.as_raw()).bd_disk, bytes >> bindings::SECTOR_SHIFT)
        };
    }

    /// Sends a command once, and waits for it. It is not ordered against bios.
    ///
    /// Whole sectors on the heap are sent with reserved memory alone. Other data is copied, which
    /// can fail with [`ENOMEM`].
    ///
    /// No command may be under way or begun once the file system's `shutdown` has returned. Unlike
    /// a bio, it would wait for the removal of the drive, which waits for writeback.
    pub fn execute(
        &self,
        cdb: &[u8],
        transfer: Transfer<'_>,
        sense: &mut [u8],
        timeout: Msecs,
    ) -> Result<Outcome> {
        let (operation, data, len) = match transfer {
            Transfer::None => (bindings::req_op_REQ_OP_DRV_IN, ptr::null_mut(), 0),
            Transfer::In(to) => (bindings::req_op_REQ_OP_DRV_IN, to.as_mut_ptr(), to.len()),
            Transfer::Out(from) => (
                bindings::req_op_REQ_OP_DRV_OUT,
                from.as_ptr().cast_mut(),
                from.len(),
            ),
        };
        // SAFETY: It only looks at the address.
        let mappable = len == 0 || unsafe { bindings::has_pages(data.cast()) };
        if !mappable || cdb.len() > bindings::MAX_COMMAND_SIZE as usize {
            return Err(EINVAL);
        }
        // SAFETY: The device is a SCSI one, by the invariant.
        let request = unsafe { bindings::bdev_scsi_alloc_request(self.0.as_raw(), operation) };
        // INVARIANT: It was just allocated.
        let request = Request(from_err_ptr(request)?);
        if len != 0 {
            let len = len.try_into()?;
            // SAFETY: The data has pages, and stays borrowed until the request has ended. It is
            // written only if it came from `Transfer::In`.
            to_result(unsafe {
                bindings::blk_rq_map_kern(request.0, data.cast(), len, bindings::GFP_NOIO)
            })?;
        }
        // SAFETY: We own the request and its command, whose `cmnd` has room for `cdb`.
        let command = unsafe {
            let command = bindings::blk_mq_rq_to_scsi_cmnd(request.0);
            let bytes = (&raw mut (*command).cmnd).cast::<u8>();
            bytes.copy_from_nonoverlapping(cdb.as_ptr(), cdb.len());
            (*command).cmd_len = cdb.len() as u16;
            (*command).allowed = 0;
            (*request.0).timeout = msecs_to_jiffies(timeout) as c_uint;
            (*request.0).rq_flags |= bindings::RQF_QUIET;
            command
        };
        // SAFETY: The request is ready, and is ours again once this returns.
        let status = unsafe { bindings::blk_execute_rq(request.0, false) };
        // SAFETY: The command has ended, and its sense buffer has at least that size.
        let (result, left, received) = unsafe {
            let received = (*command).sense_len.min(bindings::SCSI_SENSE_BUFFERSIZE) as usize;
            let received = slice::from_raw_parts((*command).sense_buffer, received);
            ((*command).result, (*command).resid_len as usize, received)
        };
        match (status, result) {
            (0, 0) => Ok(Outcome::Good(len.saturating_sub(left))),
            _ if received.is_empty() => Err(EIO),
            _ => {
                sense.iter_mut().zip(received).for_each(|(to, &b)| *to = b);
                Ok(Outcome::Sense)
            }
        }
    }
}
