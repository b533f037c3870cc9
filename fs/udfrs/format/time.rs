// SPDX-License-Identifier: GPL-2.0

//! Timestamps (1/7.3, UDF 2.1.4).

use super::U16;

on_disc! {
    /// A timestamp: a local time and its zone.
    Timestamp[12] {
        type_and_zone: U16,
        year: U16,
        month: u8,
        day: u8,
        hour: u8,
        minute: u8,
        second: u8,
        centiseconds: u8,
        hundreds_of_microseconds: u8,
        microseconds: u8,
    }
}

/// A time since the start of 1970, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// The fraction, less than a second.
    pub nanoseconds: u32,
}

impl Time {
    /// The first second of the year 1.
    pub const MIN_SECONDS: i64 = -62_135_596_800;
    /// The last second of the year 9999.
    pub const MAX_SECONDS: i64 = 253_402_300_799;
    /// The finest step that a timestamp holds, in nanoseconds.
    pub const GRANULARITY: u32 = 1000;
}

const LOCAL_TIME: u16 = 1;
const NO_ZONE: i16 = -2047;
const DAY: i64 = 86_400;

/// The days from 1970 to the first of a month. Months outside 1 to 12 run into other years.
fn days_before(year: i64, month: i64) -> i64 {
    // Counting from March puts the leap day at the end of the year.
    let months = year * 12 + month - 3;
    let (year, month) = (months.div_euclid(12), months.rem_euclid(12));
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 - 719_468
}

impl Timestamp {
    /// Records `time` as the local time of a zone `zone` minutes east of UTC.
    pub fn new(time: Time, zone: i16) -> Self {
        let utc = time.seconds.clamp(Time::MIN_SECONDS, Time::MAX_SECONDS);
        let local = utc + i64::from(zone) * 60;
        let fits = (Time::MIN_SECONDS..=Time::MAX_SECONDS).contains(&local);
        let (local, zone) = match zone {
            -1440..=1440 if fits => (local, zone),
            _ => (utc, 0),
        };
        let (days, second) = (local.div_euclid(DAY), local.rem_euclid(DAY));

        // 4800 months have 146,097 days, which places the month to within one.
        let mut month = (days * 4800).div_euclid(146_097) + 2;
        while days_before(1970, month) > days {
            month -= 1;
        }
        let microseconds = time.nanoseconds / Time::GRANULARITY;
        Self {
            type_and_zone: ((LOCAL_TIME << 12) | (zone as u16 & 0xfff)).into(),
            year: ((1970 + (month - 1).div_euclid(12)) as u16).into(),
            month: (month - 1).rem_euclid(12) as u8 + 1,
            day: (days - days_before(1970, month)) as u8 + 1,
            hour: (second / 3600) as u8,
            minute: (second / 60 % 60) as u8,
            second: (second % 60) as u8,
            centiseconds: (microseconds / 10_000 % 100) as u8,
            hundreds_of_microseconds: (microseconds / 100 % 100) as u8,
            microseconds: (microseconds % 100) as u8,
        }
    }

    /// The time in UTC. Real discs have invalid timestamps, so this accepts any fields.
    pub fn time(&self) -> Time {
        let word = self.type_and_zone.get();
        let zone = match (word << 4) as i16 >> 4 {
            zone if word >> 12 == LOCAL_TIME && zone != NO_ZONE => i64::from(zone),
            _ => 0,
        };
        let days = days_before(self.year.get().into(), self.month.into()) + i64::from(self.day) - 1;
        let minutes = i64::from(self.hour) * 60 + i64::from(self.minute) - zone;
        let seconds = days * DAY + minutes * 60 + i64::from(self.second);
        let fraction = [
            self.centiseconds,
            self.hundreds_of_microseconds,
            self.microseconds,
        ];
        let microseconds = fraction.iter().try_fold(0, |sum, &part| {
            (part < 100).then_some(sum * 100 + u32::from(part))
        });
        Time {
            seconds: seconds.clamp(Time::MIN_SECONDS, Time::MAX_SECONDS),
            nanoseconds: microseconds.unwrap_or(0) * Time::GRANULARITY,
        }
    }
}
