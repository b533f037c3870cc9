// SPDX-License-Identifier: GPL-2.0

//! The kinds of disc, and their fixed properties.

use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// A kind of disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Profile {
    CdR,
    CdRw,
    CdMrw,
    DvdR,
    DvdRDl,
    DvdRw,
    DvdPlusR,
    DvdPlusRDl,
    DvdPlusRw,
    DvdRam,
    BdR,
    BdRPow,
    BdRe,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Cd,
    Dvd,
    Bd,
}

use Profile::*;

impl Profile {
    pub const ALL: [Self; 13] = [
        CdR, CdRw, CdMrw, DvdR, DvdRDl, DvdRw, DvdPlusR, DvdPlusRDl, DvdPlusRw, DvdRam, BdR,
        BdRPow, BdRe,
    ];

    pub fn name(self) -> &'static str {
        match self {
            CdR => "cd-r",
            CdRw => "cd-rw",
            CdMrw => "cd-mrw",
            DvdR => "dvd-r",
            DvdRDl => "dvd-r-dl",
            DvdRw => "dvd-rw",
            DvdPlusR => "dvd+r",
            DvdPlusRDl => "dvd+r-dl",
            DvdPlusRw => "dvd+rw",
            DvdRam => "dvd-ram",
            BdR => "bd-r",
            BdRPow => "bd-r-pow",
            BdRe => "bd-re",
        }
    }

    /// Returns the sectors in an ECC block, or in a packet of a formatted CD.
    pub fn packet(self) -> u32 {
        match self.family() {
            Family::Cd | Family::Bd => 32,
            Family::Dvd => 16,
        }
    }

    pub fn rewritable(self) -> bool {
        matches!(self, CdRw | CdMrw | DvdRw | DvdPlusRw | DvdRam | BdRe)
    }

    pub(crate) fn family(self) -> Family {
        match self {
            CdR | CdRw | CdMrw => Family::Cd,
            DvdR | DvdRDl | DvdRw | DvdPlusR | DvdPlusRDl | DvdPlusRw | DvdRam => Family::Dvd,
            BdR | BdRPow | BdRe => Family::Bd,
        }
    }

    /// Returns the sectors of a full-sized disc, before and after formatting.
    pub(crate) fn capacities(self) -> (u32, u32) {
        match self {
            CdR | CdRw => (359_847, 295_264),
            CdMrw => (359_847, 276_800),
            DvdR | DvdRw => (2_298_496, 2_297_888),
            DvdPlusR | DvdPlusRw => (2_295_104, 2_295_104),
            DvdRDl => (4_171_712, 4_171_712),
            DvdPlusRDl => (4_173_824, 4_173_824),
            DvdRam => (2_295_072, 2_236_704),
            BdR | BdRPow | BdRe => (12_219_392, 11_826_176),
        }
    }

    /// Whether the disc takes no write until it is formatted.
    pub(crate) fn needs_format(self) -> bool {
        matches!(self, DvdPlusRw | DvdRam | BdRe)
    }

    /// Whether the drive replaces the formatted disc's bad sectors by itself.
    pub(crate) fn has_spares(self) -> bool {
        matches!(self, CdMrw | DvdRam | BdRPow | BdRe)
    }

    /// Whether the formatted disc takes only whole packets.
    pub(crate) fn restricts_overwrite(self) -> bool {
        matches!(self, CdRw | DvdRw)
    }

    /// Whether the write parameters page governs sequential recording.
    pub(crate) fn uses_write_parameters(self) -> bool {
        matches!(self, CdR | CdRw | CdMrw | DvdR | DvdRDl | DvdRw)
    }

    pub(crate) fn is_plus_r(self) -> bool {
        matches!(self, DvdPlusR | DvdPlusRDl)
    }

    /// Returns the sectors between the end of `session` and the first track of the next.
    pub(crate) fn session_gap(self, session: u32) -> u32 {
        match self.family() {
            // Lead-out, lead-in and pre-gap.
            Family::Cd if session == 1 => 6750 + 4500 + 150,
            Family::Cd => 2250 + 4500 + 150,
            // Closure and intro.
            Family::Dvd if self.is_plus_r() => 2048,
            // A border zone. A real one grows with the radius.
            Family::Dvd => 6144,
            Family::Bd => 0,
        }
    }

    /// Returns how many tracks can be open at once.
    pub(crate) fn open_track_limit(self) -> usize {
        match self {
            DvdR | DvdRDl | DvdRw => 3,
            _ => 16,
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Profile {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|profile| profile.name() == name);
        found.ok_or_else(|| format!("the profiles are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

impl TryFrom<String> for Profile {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl From<Profile> for String {
    fn from(profile: Profile) -> Self {
        profile.name().into()
    }
}
