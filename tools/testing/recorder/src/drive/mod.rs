// SPDX-License-Identifier: GPL-2.0

//! The drive: its state between commands, and the conditions that come before any command.

mod busy;
mod cache;
mod features;
mod format;
mod information;
pub mod opcode;
mod pages;
mod quirks;
mod report;
mod sessions;
mod structure;
mod toc;
mod transfer;
mod tray;
mod wire;

pub use report::{Counters, Rejection, Status, TrackStatus};

use crate::{
    disc::Layout,
    sense::{require, Failure, Outcome},
    Disc, Habit, Memory, Sense, Settings, Storage,
};
use busy::Busy;
use cache::Cache;
use opcode::*;
use pages::Pages;
use serde::Deserialize;
use std::collections::VecDeque;
use wire::Cdb;

/// What the drive can do. The kernel asks only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Model {
    /// Writes every profile.
    #[default]
    Writer,
    /// Writes nothing, and sees only closed sessions.
    Reader,
}

/// Makes commands fail without being executed.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Fault {
    /// Without one, every command that needs the disc.
    pub opcode: Option<u8>,
    /// How many such commands succeed first.
    pub after: u32,
    pub times: u32,
    pub sense: Sense,
}

/// How many failed probes are remembered.
const PROBE_LOG: usize = 64;

#[derive(Clone)]
pub struct Drive<S = Memory> {
    pub settings: Settings,
    pub counters: Counters,
    /// Commands that would have changed the disc or the write parameters, had they been legal.
    pub refused: Vec<Rejection>,
    /// The latest of [`Counters::failed_probes`].
    pub probes: VecDeque<Rejection>,
    /// The first that matches a command applies to it.
    pub faults: Vec<Fault>,
    model: Model,
    disc: Option<Disc<S>>,
    tray_open: bool,
    locked: bool,
    events: VecDeque<tray::Event>,
    attention: Option<Sense>,
    deferred: Option<Sense>,
    busy: Option<Busy>,
    formatting: bool,
    cache: Cache,
    pages: Pages,
    quirks: quirks::State,
    /// Where the last read or write ended.
    head: u32,
}

impl<S: Storage> Drive<S> {
    /// Returns an empty drive.
    pub fn new(model: Model) -> Self {
        Self {
            settings: Settings::default(),
            counters: Counters::default(),
            refused: Vec::new(),
            probes: VecDeque::new(),
            faults: Vec::new(),
            model,
            disc: None,
            tray_open: false,
            locked: false,
            events: VecDeque::new(),
            attention: None,
            deferred: None,
            busy: None,
            formatting: false,
            cache: Cache::default(),
            pages: Pages::default(),
            quirks: Default::default(),
            head: 0,
        }
    }

    /// Returns a drive that holds `disc`, and has already told the host so.
    pub fn with_disc(model: Model, disc: Disc<S>) -> Self {
        let disc = Some(disc);
        Self {
            disc,
            ..Self::new(model)
        }
    }

    /// Returns the disc, which lacks what is still in the write cache.
    pub fn disc(&self) -> Option<&Disc<S>> {
        self.disc.as_ref()
    }

    pub fn disc_mut(&mut self) -> Option<&mut Disc<S>> {
        self.disc.as_mut()
    }

    /// Executes `command` with the data `sent`, and returns how much of `reply` it filled.
    pub fn execute(
        &mut self,
        command: &[u8],
        sent: &[u8],
        reply: &mut [u8],
    ) -> Result<usize, Sense> {
        let cdb = Cdb::new(command);
        let opcode = cdb.0[0];
        *self.counters.commands.entry(opcode).or_default() += 1;
        if let Some(sense) = self.condition(opcode).or_else(|| self.balk(&cdb)) {
            return Err(self.reword(sense));
        }
        let starts = self.starts_recording(opcode);
        let outcome = self.format_in_background().and_then(|()| match opcode {
            READ_10 | READ_12 => self.read(&cdb, reply),
            _ => self.dispatch(&cdb, sent).map(|data| {
                let length = data.len().min(allocation_length(&cdb)).min(reply.len());
                reply[..length].copy_from_slice(&data[..length]);
                length
            }),
        });
        let outcome = outcome.map_err(|failure| self.log(command, opcode, failure));
        self.afterwards(&cdb, starts, outcome)
    }

    /// Returns what the drive must report instead of executing a command.
    fn condition(&mut self, opcode: u8) -> Option<Sense> {
        let always_answered = matches!(
            opcode,
            INQUIRY | REQUEST_SENSE | GET_CONFIGURATION | GET_EVENT_STATUS_NOTIFICATION
        );
        let needs_no_disc = matches!(opcode, PREVENT_ALLOW_MEDIUM_REMOVAL | READ_BUFFER_CAPACITY);
        let needs_disc = !always_answered && !needs_no_disc;
        if !always_answered {
            if let Some(sense) = self.attention.take().or_else(|| self.deferred.take()) {
                return Some(sense);
            }
        }
        let applies = |f: &&mut Fault| f.times > 0 && f.opcode.map_or(needs_disc, |o| o == opcode);
        if let Some(fault) = self.faults.iter_mut().find(applies) {
            if fault.after == 0 {
                fault.times -= 1;
                self.counters.injected += 1;
                return Some(fault.sense);
            }
            fault.after -= 1;
        }
        needs_disc.then(|| self.poll_busy(opcode)).flatten()
    }

    fn dispatch(&mut self, cdb: &Cdb, sent: &[u8]) -> Outcome<Vec<u8>> {
        let opcode = cdb.0[0];
        if changes_disc(opcode) || opcode == SEND_OPC_INFORMATION {
            require(self.writes(), Sense::INVALID_OPCODE, "the drive only reads")?;
        }
        match opcode {
            INQUIRY => return self.inquiry(cdb),
            REQUEST_SENSE => return Ok(self.request_sense().to_bytes().into()),
            GET_CONFIGURATION => return self.configuration(cdb),
            GET_EVENT_STATUS_NOTIFICATION => return self.event_status(cdb),
            MODE_SENSE_6 | MODE_SENSE_10 => return self.mode_sense(cdb),
            READ_CAPACITY => return self.capacity(),
            READ_FORMAT_CAPACITIES => return self.format_capacities(),
            READ_TOC => return self.toc(cdb),
            READ_DISC_INFORMATION => return self.disc_information(cdb),
            READ_TRACK_INFORMATION => return self.track_information(cdb),
            READ_DISC_STRUCTURE => return self.disc_structure(cdb),
            READ_BUFFER_CAPACITY => return Ok(self.buffer_capacity(cdb)),
            GET_PERFORMANCE => return self.performance(cdb),
            TEST_UNIT_READY | REZERO_UNIT | SEEK | SEND_OPC_INFORMATION => drop(self.layout()?),
            SET_CD_SPEED | SET_STREAMING => {}
            MODE_SELECT_6 | MODE_SELECT_10 => self.mode_select(cdb, sent)?,
            START_STOP_UNIT => self.start_stop(cdb)?,
            PREVENT_ALLOW_MEDIUM_REMOVAL => self.prevent_removal(cdb),
            WRITE_10 | WRITE_12 | WRITE_AND_VERIFY => self.write(cdb, sent)?,
            VERIFY => self.verify(cdb.u32(2), cdb.u16(7))?,
            SYNCHRONIZE_CACHE => self.synchronize_cache(cdb)?,
            RESERVE_TRACK => self.reserve_track(cdb)?,
            CLOSE_TRACK_SESSION => self.close(cdb)?,
            FORMAT_UNIT => self.format_unit(cdb, sent)?,
            BLANK => self.blank(cdb)?,
            _ => return Err(Sense::INVALID_OPCODE.because("an unknown command")),
        }
        Ok(Vec::new())
    }

    fn request_sense(&mut self) -> Sense {
        let pending = self
            .deferred
            .take()
            .or_else(|| self.poll_busy(REQUEST_SENSE));
        pending.unwrap_or(Sense::NONE)
    }

    fn log(&mut self, command: &[u8], opcode: u8, failure: Failure) -> Sense {
        let Failure { sense, why, legal } = failure;
        let command = command.into();
        let rejection = Rejection {
            command,
            sense,
            why,
        };
        let changes = changes_disc(opcode) || takes_data(opcode);
        if sense == Sense::INTERNAL_FAILURE || changes && !legal && sense.is_illegal_request() {
            self.refused.push(rejection);
        } else if !changes && !sense.deferred {
            self.counters.failed_probes += 1;
            if self.probes.len() == PROBE_LOG {
                self.probes.pop_front();
            }
            self.probes.push_back(rejection);
        }
        sense
    }

    fn has(&self, habit: Habit) -> bool {
        self.settings.habits.has(habit)
    }

    fn writes(&self) -> bool {
        self.model == Model::Writer
    }

    /// Returns the disc, if the drive is ready.
    fn loaded(&self) -> Outcome<&Disc<S>> {
        require(!self.tray_open, Sense::TRAY_OPEN, "the tray is open")?;
        let disc = self.disc.as_ref().ok_or_else(no_disc)?;
        let legible = self.writes() || !self.tracks(disc.layout()).is_empty();
        require(legible, Sense::UNREADABLE_FORMAT, "no session is closed")?;
        Ok(disc)
    }

    fn loaded_mut(&mut self) -> Outcome<&mut Disc<S>> {
        self.loaded()?;
        self.disc.as_mut().ok_or_else(no_disc)
    }

    fn layout(&self) -> Outcome<&Layout> {
        self.loaded().map(Disc::layout)
    }
}

fn no_disc() -> Failure {
    Sense::NO_MEDIUM.because("the drive is empty")
}

/// Returns the most that the host wants of a reply.
fn allocation_length(cdb: &Cdb) -> usize {
    let length = match cdb.0[0] {
        INQUIRY => cdb.u16(3),
        REQUEST_SENSE | MODE_SENSE_6 => cdb.0[4].into(),
        READ_DISC_STRUCTURE => cdb.u16(8),
        READ_CAPACITY | GET_PERFORMANCE => u32::MAX,
        _ => cdb.u16(7),
    };
    length as usize
}
