// SPDX-License-Identifier: GPL-2.0

//! The kinds of recording, and the rules that each sets for the rest of the core.

use crate::{alloc::Reuse, volume::Volume};
use core::time::Duration;

/// How a volume takes changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Any block can be written again.
    InPlace,
    /// Blocks are appended, and a VAT leads to the newest version of each descriptor.
    Vat,
    /// Data is appended, and the drive lets descriptors be overwritten by remapping them.
    PseudoOverwrite,
}

/// All that code outside this folder may know of the kind of recording.
pub struct Rules {
    /// Whether file data gets a new place each time that it is written, and only then. Blocks
    /// cannot be preallocated or discarded, and some of them are blank and cannot be read.
    pub appends_data: bool,
    /// Whether the same holds for the blocks of directories, which then lie among file data.
    pub appends_directories: bool,
    /// Whether a commit is whole or absent after a power cut. It then needs no order among its
    /// blocks and no intent, and the volume needs no recovery.
    pub atomic_commits: bool,
    /// Whether writing an AED again costs no more than a new one does.
    pub(crate) overwrites_aeds: bool,
    /// Whether every commit uses up room for good, so that there should be few.
    pub commits_use_up_room: bool,
    /// The time between commits, and for which a volume has to be idle to be closed.
    pub commit_interval: Duration,
    /// Which freed blocks can be given out again. Free space is recorded only if all can.
    pub(crate) reuse: Reuse,
}

const IN_PLACE: Rules = Rules {
    appends_data: false,
    appends_directories: false,
    atomic_commits: false,
    overwrites_aeds: true,
    commits_use_up_room: false,
    commit_interval: Duration::from_secs(3),
    reuse: Reuse::All,
};

const PSEUDO_OVERWRITE: Rules = Rules {
    appends_data: true,
    appends_directories: false,
    atomic_commits: false,
    overwrites_aeds: false,
    commits_use_up_room: true,
    commit_interval: Duration::from_secs(30),
    reuse: Reuse::Nothing,
};

const VAT: Rules = Rules {
    appends_directories: true,
    atomic_commits: true,
    overwrites_aeds: true,
    reuse: Reuse::Entries,
    ..PSEUDO_OVERWRITE
};

impl Kind {
    pub(super) fn of(volume: &Volume) -> Self {
        if !volume.medium.is_write_once() {
            Self::InPlace
        } else if volume.has_vat() {
            Self::Vat
        } else {
            Self::PseudoOverwrite
        }
    }
}

impl Rules {
    /// Tells whether the volume has a record of its free space.
    pub(crate) fn records_free_space(&self) -> bool {
        self.reuse == Reuse::All
    }
}

/// The rules for writing `volume`.
pub fn rules(volume: &Volume) -> &'static Rules {
    match Kind::of(volume) {
        Kind::InPlace => &IN_PLACE,
        Kind::Vat => &VAT,
        Kind::PseudoOverwrite => &PSEUDO_OVERWRITE,
    }
}
