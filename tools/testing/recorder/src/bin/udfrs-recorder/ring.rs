// SPDX-License-Identifier: GPL-2.0

//! The command ring of target_core_user: see `linux/target_core_user.h`.

use anyhow::{ensure, Result};
use std::{
    fs::File,
    io::{Read, Write},
    sync::atomic::Ordering,
};
use udfrs_recorder::{opcode, Sense};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

// Offsets in the mailbox.
const VERSION: usize = 0;
const RING_OFFSET: usize = 4;
const RING_SIZE: usize = 8;
const HEAD: usize = 12;
const TAIL: usize = 64;

// Offsets in an entry. The response overlays the request.
const USER_FLAGS: usize = 7;
const VECTOR_COUNT: usize = 8;
const CDB_OFFSET: usize = 24;
const VECTORS: usize = 48;
const STATUS: usize = 8;
const READ_LENGTH: usize = 12;
const SENSE: usize = 16;

const OPERATION_MASK: u32 = 7;
const COMMAND: u32 = 1;
const HAS_READ_LENGTH: u8 = 2;
const CHECK_CONDITION: u8 = 2;

/// Executes a command, given the data sent and room for the reply.
pub trait Handler: FnMut(&[u8], &[u8], &mut [u8]) -> Result<usize, Sense> {}
impl<F: FnMut(&[u8], &[u8], &mut [u8]) -> Result<usize, Sense>> Handler for F {}

pub struct Ring {
    device: File,
    shared: MmapRegion,
    buffer: Vec<u8>,
}

impl Ring {
    pub fn new(device: File, size: usize) -> Result<Self> {
        let shared = MmapRegion::from_file(FileOffset::new(device.try_clone()?, 0), size)?;
        let version: u16 = shared.as_volatile_slice().read_obj(VERSION)?;
        ensure!(version == 2, "the ring is of version {version}");
        Ok(Self {
            device,
            shared,
            buffer: Vec::new(),
        })
    }

    /// Answers the commands that are queued, then waits for more.
    pub fn serve(&mut self, handler: &mut impl Handler) -> Result<()> {
        let (ring, size) = (self.word(RING_OFFSET)?, self.word(RING_SIZE)?);
        let mut tail = self.word(TAIL)?;
        while tail != self.word(HEAD)? {
            let entry = (ring + tail) as usize;
            let header = self.word(entry)?;
            if header & OPERATION_MASK == COMMAND {
                self.answer(entry, handler)?;
            }
            tail = (tail + (header & !OPERATION_MASK)) % size;
            self.shared
                .as_volatile_slice()
                .store(tail, TAIL, Ordering::Release)?;
            self.device.write_all(&[0; 4])?;
        }
        Ok(self.device.read_exact(&mut [0; 4])?)
    }

    fn word(&self, at: usize) -> Result<u32> {
        Ok(self
            .shared
            .as_volatile_slice()
            .load(at, Ordering::Acquire)?)
    }

    fn answer(&mut self, entry: usize, handler: &mut impl Handler) -> Result<()> {
        let shared = self.shared.as_volatile_slice();
        let cdb_at = shared.read_obj::<u64>(entry + CDB_OFFSET)? as usize;
        let mut cdb = [0; 16];
        let cdb = &mut cdb[..opcode::length(shared.read_obj(cdb_at)?)];
        shared.read_slice(cdb, cdb_at)?;

        let (mut pieces, mut total) = (Vec::new(), 0);
        for index in 0..self.word(entry + VECTOR_COUNT)? as usize {
            let [at, length]: [usize; 2] = shared.read_obj(entry + VECTORS + 16 * index)?;
            pieces.push((at, total..total + length));
            total += length;
        }
        if self.buffer.len() < total {
            self.buffer.resize(total, 0);
        }
        let buffer = &mut self.buffer[..total];
        let outcome = if opcode::takes_data(cdb[0]) {
            for (at, part) in pieces {
                shared.read_slice(&mut buffer[part], at)?;
            }
            handler(cdb, buffer, &mut [])
        } else {
            let outcome = handler(cdb, &[], buffer);
            buffer[outcome.unwrap_or(0)..].fill(0);
            for (at, part) in pieces {
                shared.write_slice(&buffer[part], at)?;
            }
            outcome
        };
        match outcome {
            Ok(length) => {
                shared.write_obj(0u8, entry + STATUS)?;
                shared.write_obj(length as u32, entry + READ_LENGTH)?;
                shared.write_obj(HAS_READ_LENGTH, entry + USER_FLAGS)?;
            }
            Err(mut sense) => {
                // A failure carries no data here, but sr would trust all before a named sector.
                if matches!(cdb[0], opcode::READ_10 | opcode::READ_12) && !sense.deferred {
                    sense.sector = None;
                }
                shared.write_obj(CHECK_CONDITION, entry + STATUS)?;
                shared.write_slice(&[0; 96], entry + SENSE)?;
                shared.write_slice(&sense.to_bytes(), entry + SENSE)?;
            }
        }
        Ok(())
    }
}
