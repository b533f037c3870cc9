// SPDX-License-Identifier: GPL-2.0

//! The habits of reading and writing that cut across commands.

use super::{allocation_length, cache::Cache, opcode::*, wire::Cdb, Drive};
use crate::{Habit, Sense, Storage, SECTOR};
use std::ops::Range;

/// A bad cable damages one write in so many.
const DAMAGED_WRITE: u64 = 61;

/// What those habits remember.
#[derive(Clone, Default)]
pub(super) struct State {
    /// What was last written, whether or not it has been recorded, and however well.
    pub buffer: Cache,
    /// A read has come during a recording, and SYNCHRONIZE CACHE has not since.
    pub interrupted: bool,
    writes: u64,
}

impl<S: Storage> Drive<S> {
    pub(super) fn is_recording(&self) -> bool {
        self.cache.sectors() > 0 || self.layout().is_ok_and(|layout| layout.is_writing())
    }

    pub(super) fn starts_recording(&self, opcode: u8) -> bool {
        is_write(opcode) && !self.is_recording()
    }

    /// Returns the error with which the drive turns down a legal command.
    pub(super) fn balk(&mut self, cdb: &Cdb) -> Option<Sense> {
        let opcode = cdb.0[0];
        if is_write(opcode) {
            self.quirks.writes += 1;
            if self.has(Habit::BadCable) && self.quirks.writes % DAMAGED_WRITE == 0 {
                return Some(Sense::PARITY_ERROR);
            }
            if self.has(Habit::ReadsBreakWrites) && self.quirks.interrupted {
                return Some(Sense::SEQUENCE_ERROR);
            }
        }
        // Linux itself asks for too much of other pages, and of the whole list of features.
        let reply = match opcode {
            _ if !self.has(Habit::ExactLengths) => return None,
            MODE_SENSE_10 if cdb.0[2] == 0x05 => self.mode_sense(cdb),
            GET_CONFIGURATION if cdb.0[1] & 3 == 2 => self.configuration(cdb),
            _ => return None,
        };
        (reply.ok()?.len() < allocation_length(cdb)).then_some(Sense::COMMUNICATION_TIMEOUT)
    }

    /// Returns an error as this drive puts it.
    pub(super) fn reword(&self, mut sense: Sense) -> Sense {
        let (bad, servo) = (Sense::WRITE_ERROR, Sense::TRACKING_FAILURE);
        if self.has(Habit::ServoErrors) && (sense.key, sense.asc) == (bad.key, bad.asc) {
            (sense.key, sense.asc, sense.ascq) = (servo.key, servo.asc, servo.ascq);
        }
        sense
    }

    /// Takes note of a command that has been executed, and returns what the host is told.
    pub(super) fn afterwards(
        &mut self,
        cdb: &Cdb,
        started_recording: bool,
        outcome: Result<usize, Sense>,
    ) -> Result<usize, Sense> {
        let opcode = cdb.0[0];
        self.quirks.interrupted &= opcode != SYNCHRONIZE_CACHE;
        if matches!(opcode, FORMAT_UNIT | BLANK) || is_write(opcode) && outcome.is_err() {
            self.quirks.buffer = Cache::default();
        }
        if started_recording && outcome.is_ok() && self.has(Habit::WarnsOfCalibration) {
            return Err(Sense::CALIBRATION_AREA_ALMOST_FULL);
        }
        outcome.map_err(|sense| self.reword(sense))
    }

    pub(super) fn fill_buffer(&mut self, start: u32, data: &[u8]) {
        if self.has(Habit::IgnoresFua) {
            self.quirks.buffer.push(start, data);
            self.quirks.buffer.trim(self.settings.cache);
        }
    }

    /// Serves a read from the buffer, if that has it all. Any other read empties the buffer.
    pub(super) fn read_buffer(&mut self, range: &Range<u32>, reply: &mut [u8]) -> bool {
        for (sector, out) in range.clone().zip(reply.chunks_exact_mut(SECTOR)) {
            let Some(held) = self.quirks.buffer.get(sector) else {
                self.quirks.buffer = Cache::default();
                return false;
            };
            out.copy_from_slice(held);
        }
        true
    }
}
