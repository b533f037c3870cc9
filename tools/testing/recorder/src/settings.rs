// SPDX-License-Identifier: GPL-2.0

//! What a test chooses about a drive.

use crate::{Habit, Habits, Temperament};
use serde::Deserialize;

/// Behaviour in which real drives differ.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(from = "Choices")]
pub struct Settings {
    /// The sectors that the write cache holds.
    pub cache: u32,
    /// How many commands find the drive busy after one with the Immed bit.
    pub busy_polls: u32,
    /// The sectors that background formatting covers during each command.
    pub format_speed: u32,
    pub habits: Habits,
}

impl Default for Settings {
    fn default() -> Self {
        Temperament::Plain.into()
    }
}

impl From<Temperament> for Settings {
    fn from(temperament: Temperament) -> Self {
        Self {
            cache: 1024,
            busy_polls: 2,
            format_speed: 256,
            habits: temperament.habits(),
        }
    }
}

/// Settings as a request gives them: a temperament, and what is to differ from it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Choices {
    temperament: Temperament,
    habits: Vec<Habit>,
    without: Vec<Habit>,
    cache: Option<u32>,
    busy_polls: Option<u32>,
    format_speed: Option<u32>,
    reads_flush: Option<bool>,
    closed_capacity: Option<bool>,
}

impl From<Choices> for Settings {
    fn from(choices: Choices) -> Self {
        let usual = Self::from(choices.temperament);
        let mut habits = usual.habits;
        for (list, on) in [(choices.habits, true), (choices.without, false)] {
            list.into_iter().for_each(|habit| habits.set(habit, on));
        }
        for (habit, on) in [
            (Habit::ReadsFlush, choices.reads_flush),
            (Habit::ClosedCapacity, choices.closed_capacity),
        ] {
            habits.set(habit, on.unwrap_or(habits.has(habit)));
        }
        Self {
            cache: choices.cache.unwrap_or(usual.cache),
            busy_polls: choices.busy_polls.unwrap_or(usual.busy_polls),
            format_speed: choices.format_speed.unwrap_or(usual.format_speed),
            habits,
        }
    }
}
