// SPDX-License-Identifier: GPL-2.0

//! The tray, its lock, and the events that tell the host of both.

use super::{
    cache::Cache,
    pages::Pages,
    wire::{flag, with_length, Cdb},
    Drive,
};
use crate::{
    sense::{require, Outcome},
    Disc, Sense, Storage, Tear,
};
use std::io;

#[derive(Clone, Copy)]
pub(super) enum Event {
    EjectRequest = 1,
    NewMedium = 2,
    Removal = 3,
}

impl<S: Storage> Drive<S> {
    /// Puts `disc` in place of any other, and closes the tray.
    pub fn insert(&mut self, disc: Disc<S>) -> io::Result<()> {
        self.remove()?;
        self.disc = Some(disc);
        self.close_tray();
        Ok(())
    }

    /// Takes the disc out, whether or not the tray is locked, once the cache is recorded.
    pub fn remove(&mut self) -> io::Result<Option<Disc<S>>> {
        if self.disc.is_some() && !self.tray_open {
            if self.cache.sectors() > 0 {
                self.cut_power(u32::MAX, Tear::None)?;
            }
            self.open_tray()?;
        }
        Ok(self.disc.take())
    }

    /// Presses the eject button, and returns whether the tray opened.
    pub fn press_eject(&mut self) -> io::Result<bool> {
        if self.locked {
            self.events.push_back(Event::EjectRequest);
            return Ok(false);
        }
        self.disc = self.remove()?;
        self.tray_open = true;
        Ok(true)
    }

    pub fn close_tray(&mut self) {
        self.tray_open = false;
        self.announce_disc();
    }

    fn open_tray(&mut self) -> io::Result<()> {
        if let Some(disc) = &mut self.disc {
            disc.end_recording()?;
            self.events = [Event::Removal].into();
        }
        self.forget_disc();
        self.attention = None;
        self.tray_open = true;
        Ok(())
    }

    pub(super) fn forget_disc(&mut self) {
        self.cache = Cache::default();
        self.pages = Pages::default();
        self.quirks = Default::default();
        (self.deferred, self.busy, self.formatting) = (None, None, false);
    }

    pub(super) fn announce_disc(&mut self) {
        if self.disc.is_some() && !self.tray_open {
            self.events = [Event::NewMedium].into();
            self.attention = Some(Sense::MEDIUM_CHANGED);
        }
    }

    pub(super) fn start_stop(&mut self, cdb: &Cdb) -> Outcome {
        let (moves_tray, start) = (cdb.bit(4, 1), cdb.bit(4, 0));
        let power_condition = cdb.0[4] >> 4 != 0;
        if power_condition || start && !moves_tray {
            return Ok(());
        }
        if start {
            if self.tray_open {
                self.close_tray();
            }
            return Ok(());
        }
        require(
            !moves_tray || !self.locked,
            Sense::REMOVAL_PREVENTED,
            "the tray is locked",
        )?;
        require(
            !self.formatting,
            Sense::FORMAT_IN_PROGRESS,
            "formatting was not stopped",
        )?;
        if self.loaded().is_ok() {
            self.flush()?;
        }
        if moves_tray && !self.tray_open {
            self.open_tray()?;
        }
        Ok(())
    }

    pub(super) fn prevent_removal(&mut self, cdb: &Cdb) {
        let persistent = cdb.bit(4, 1);
        if !persistent {
            self.locked = cdb.bit(4, 0);
        }
    }

    pub(super) fn event_status(&mut self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const MEDIA_CLASS: u8 = 4;
        const NO_EVENT: u8 = 0x80;
        require(
            cdb.bit(1, 0),
            Sense::INVALID_FIELD,
            "events are only polled",
        )?;
        if !cdb.bit(4, MEDIA_CLASS) {
            return Ok(with_length(vec![0, 0, NO_EVENT, 1 << MEDIA_CLASS], 2));
        }
        let has_room = cdb.u16(7) > 4;
        let event = has_room.then(|| self.events.pop_front()).flatten();
        let present = self.disc.is_some() && !self.tray_open;
        let state = flag(self.tray_open, 1) | flag(present, 2);
        let code = event.map_or(0, |event| event as u8);
        Ok(with_length(
            vec![0, 0, MEDIA_CLASS, 1 << MEDIA_CLASS, code, state, 0, 0],
            2,
        ))
    }
}
