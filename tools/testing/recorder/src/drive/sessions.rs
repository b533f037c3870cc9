// SPDX-License-Identifier: GPL-2.0

//! RESERVE TRACK and CLOSE TRACK/SESSION.

use super::{wire::Cdb, Drive};
use crate::{
    disc::Mode,
    profile::Family,
    sense::{require, Outcome},
    Profile, Sense, Storage,
};

const STOP_FORMAT: u8 = 0;
const TRACK: u8 = 1;
const SESSION: u8 = 2;
const FINALISE_DVD_RW: u8 = 3;
const FINALISE_FOR_PLAYERS: u8 = 5;
const FINALISE: u8 = 6;

impl<S: Storage> Drive<S> {
    pub(super) fn reserve_track(&mut self, cdb: &Cdb) -> Outcome {
        let layout = self.layout()?;
        let sequential = layout.format.is_none() && !layout.profile.needs_format();
        require(
            sequential,
            Sense::INCOMPATIBLE_MEDIUM,
            "the disc has no tracks",
        )?;
        let mode = self.pages.mode(layout.profile)?;
        let by_address = cdb.bit(1, 0);
        let splits = layout.profile.family() == Family::Bd;
        require(
            splits || !by_address,
            Sense::INVALID_FIELD,
            "only a BD-R can be split",
        )?;
        let whole_disc = mode != Mode::DiscAtOnce || layout.is_blank();
        require(
            whole_disc,
            Sense::ILLEGAL_MODE,
            "disc-at-once needs a blank disc",
        )?;
        self.flush()?;
        self.loaded_mut()?.change(|layout| match by_address {
            true => layout.split(cdb.u32(2)),
            false => layout.reserve(cdb.u32(5), mode),
        })?
    }

    pub(super) fn close(&mut self, cdb: &Cdb) -> Outcome {
        let function = cdb.0[2] & 7;
        let outcome = self.flush().and_then(|()| match function {
            _ if self.layout()?.format.is_some() => self.close_formatted(function),
            TRACK => self.close_track(cdb.u16(4) as usize),
            _ => self.close_session(function),
        });
        self.finish(outcome, cdb.bit(1, 0), Sense::OPERATION_IN_PROGRESS)
    }

    fn close_track(&mut self, number: usize) -> Outcome {
        let layout = self.layout()?;
        let count = layout.tracks.len();
        let incomplete = number == 0xff && layout.profile.uses_write_parameters();
        let number = if incomplete { count } else { number };
        require(
            (1..=count).contains(&number),
            Sense::INVALID_FIELD,
            "no such track",
        )?;
        Ok(self
            .loaded_mut()?
            .change(|layout| layout.close_track(number - 1))?)
    }

    fn close_session(&mut self, function: u8) -> Outcome {
        let profile = self.layout()?.profile;
        let obeys = profile == Profile::DvdPlusR && self.has(crate::Habit::PlusRObeysParameters);
        let finalise = match function {
            SESSION if profile == Profile::DvdRDl => true,
            SESSION if profile.uses_write_parameters() || obeys => {
                !self.pages.allows_next_session()
            }
            SESSION if profile.is_plus_r() || profile == Profile::BdR => false,
            FINALISE_FOR_PLAYERS if profile.is_plus_r() => true,
            FINALISE
                if profile.is_plus_r() || matches!(profile, Profile::BdR | Profile::BdRPow) =>
            {
                true
            }
            _ => return Err(Sense::INVALID_FIELD.because("not a close function of this disc")),
        };
        self.loaded_mut()?
            .change(|layout| layout.close_session(finalise))?
    }

    fn close_formatted(&mut self, function: u8) -> Outcome {
        match (self.layout()?.profile, function) {
            (Profile::DvdPlusRw, STOP_FORMAT) | (Profile::DvdPlusRw | Profile::CdMrw, SESSION) => {
                self.formatting = false;
            }
            (Profile::CdRw, SESSION) => {}
            (Profile::DvdRw, SESSION | FINALISE_DVD_RW) => self.loaded_mut()?.change(|layout| {
                if let Some(format) = &mut layout.format {
                    format.growing = false;
                    format.size = format.size.max(layout.profile.packet());
                    format.done = format.size;
                }
            })?,
            _ => return Err(Sense::INVALID_FIELD.because("not a close function of this disc")),
        }
        Ok(())
    }
}
