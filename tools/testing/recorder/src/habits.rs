// SPDX-License-Identifier: GPL-2.0

//! The ways in which real drives are reported to differ from MMC, and from one another.

use clap::ValueEnum;
use serde::Deserialize;
use std::fmt;

/// One thing that some drives do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Habit {
    // In reading and writing.
    /// A read first empties the write cache, which ends a packet and moves the next writable
    /// address, as SYNCHRONIZE CACHE does.
    ReadsFlush,
    /// After a read during a recording, writes get a sequence error until SYNCHRONIZE CACHE.
    ReadsBreakWrites,
    /// A reset brings no unit attention, as when the host adapter has cleared it.
    ResetsQuietly,
    /// Any CD-RW is said to have defect management.
    ClaimsDefectManagement,
    /// The restricted overwrite feature is left out.
    OmitsRestrictedOverwrite,
    /// What was last written is read from the buffer, even when unit access is forced.
    IgnoresFua,
    /// A read that forces unit access is refused.
    RejectsFua,
    /// A formatted CD-RW is written only in the track mode that it was formatted in.
    ChecksTrackMode,
    /// A write of more than 64 KiB is refused.
    ShortWrites,
    /// Closing a session finalises a DVD+R, unless the write parameters allow another.
    PlusRObeysParameters,
    /// A bad spot gives a servo error, and not a write error.
    ServoErrors,
    /// Every 61st write is damaged on its way, and not executed.
    BadCable,
    /// Each write that starts a recording warns that the calibration area is almost full.
    WarnsOfCalibration,
    /// Asking for more of the write parameters, or of one feature, than there is times out.
    ExactLengths,

    // In describing, formatting, blanking and closing a disc.
    /// READ CAPACITY counts closed sessions only, as MMC has it, and not all that is recorded.
    ClosedCapacity,
    /// The next writable address of a blank CD is -150.
    OffersPreGap,
    /// TEST UNIT READY succeeds during a blank, format or close. Other commands find it busy.
    ReadyEarly,
    /// During a blank, format or close it answers 2/04/00, which names no cause.
    NotReadyWithoutCause,
    /// After a blank, format or close it announces a new disc, with 6/28/00.
    AnnouncesAfterwards,
    /// Its sense data tell how far a blank, format or close has come.
    ReportsProgress,
    /// It lists incremental writing for a DVD-RW that was blanked quickly, and then refuses it.
    HidesQuickBlank,
    /// A write does not resume a suspended background format, and fails beyond the formatted part.
    StaysSuspended,
    /// It formats a CD-RW only with format code 7.
    OldFormatCode,
}

/// A set of habits.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Habits(u64);

impl Habits {
    /// Returns every habit that there is.
    pub fn all() -> impl Iterator<Item = Habit> {
        Habit::value_variants().iter().copied()
    }

    pub fn has(self, habit: Habit) -> bool {
        self.0 & (1 << habit as u8) != 0
    }

    pub fn set(&mut self, habit: Habit, on: bool) {
        self.0 = self.0 & !(1 << habit as u8) | (u64::from(on) << habit as u8);
    }
}

impl FromIterator<Habit> for Habits {
    fn from_iter<I: IntoIterator<Item = Habit>>(habits: I) -> Self {
        let mut set = Self::default();
        habits.into_iter().for_each(|habit| set.set(habit, true));
        set
    }
}

impl fmt::Debug for Habits {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let habits = Self::all().filter(|&habit| self.has(habit));
        out.debug_list().entries(habits).finish()
    }
}

/// A kind of drive, with the habits that go together in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Temperament {
    /// Has none
    #[default]
    Plain,
    /// Holds the host to the letter of MMC
    Strict,
    /// Has the faults of early CD and DVD recorders
    Old,
    /// Has nearly every habit
    Awkward,
}

const STRICT: &[Habit] = &[
    Habit::ChecksTrackMode,
    Habit::ShortWrites,
    Habit::ClosedCapacity,
    Habit::ReportsProgress,
];

const OLD: &[Habit] = &[
    Habit::ReadsBreakWrites,
    Habit::ClaimsDefectManagement,
    Habit::OmitsRestrictedOverwrite,
    Habit::RejectsFua,
    Habit::PlusRObeysParameters,
    Habit::BadCable,
    Habit::WarnsOfCalibration,
    Habit::ExactLengths,
    Habit::ReadsFlush,
    Habit::OffersPreGap,
    Habit::ReadyEarly,
    Habit::NotReadyWithoutCause,
    Habit::StaysSuspended,
    Habit::OldFormatCode,
];

/// Those that would hide another, or that only fill the log.
const NOT_AWKWARD: &[Habit] = &[
    Habit::BadCable,
    Habit::RejectsFua,
    Habit::WarnsOfCalibration,
    Habit::OldFormatCode,
];

impl Temperament {
    pub fn habits(self) -> Habits {
        let has = |habit: &Habit| match self {
            Self::Plain => false,
            Self::Strict => STRICT.contains(habit),
            Self::Old => OLD.contains(habit),
            Self::Awkward => !NOT_AWKWARD.contains(habit),
        };
        Habits::all().filter(has).collect()
    }
}
