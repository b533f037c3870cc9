// SPDX-License-Identifier: GPL-2.0

//! An optical drive and its discs, modelled on the MMC command set.
//!
//! A [`Drive`] executes SCSI commands on the [`Disc`] in it. It has no clock, so the same
//! commands always give the same result. With the default [`Memory`] storage, a clone of
//! either shares the sectors and is cheap.

mod disc;
mod drive;
mod habits;
mod profile;
mod sense;
mod settings;
mod storage;

pub use disc::{Defect, Disc, History, Recipe, Tear};
pub use drive::{opcode, Counters, Drive, Fault, Model, Rejection, Status, TrackStatus};
pub use habits::{Habit, Habits, Temperament};
pub use profile::Profile;
pub use sense::Sense;
pub use settings::Settings;
pub use storage::{DiscFile, Memory, Storage};

/// The size of a sector, in bytes.
pub const SECTOR: usize = 2048;

fn bytes(sectors: u32) -> usize {
    sectors as usize * SECTOR
}

fn sectors(data: &[u8]) -> u32 {
    (data.len() / SECTOR) as u32
}

fn round_down(sector: u32, unit: u32) -> u32 {
    sector - sector % unit
}
