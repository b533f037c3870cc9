// SPDX-License-Identifier: GPL-2.0

//! The stages of a commit.

/// The stages, in their order. A cache flush follows each that is not empty, unless it says not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// With pseudo-overwrite, those of the [`Fresh`](Self::Fresh) blocks that can be appended. Any
    /// overwrite would take that chance away.
    Append,
    /// The LVID says that the volume is open, and bad copies are healed.
    Open,
    /// Blocks that nothing leads to yet, the allocations, and the intent of a move.
    Fresh,
    /// The [`Release`](Self::Release) of the commit before, if that was left to this one. It has
    /// no flush.
    Carried,
    /// The entry of the metadata bitmap gets its new length.
    BitmapLength,
    /// The entry of the metadata file takes in new allocation units, or lets go of old ones.
    Map,
    /// The entry of its mirror follows.
    Mirror,
    /// Entries that lead to nothing new change their times and owners, and link counts rise. They
    /// are written along with [`Fresh`](Self::Fresh) or [`Describe`](Self::Describe).
    Update,
    /// The entries and AEDs of files take in new data, and their link counts rise.
    Describe,
    /// The LVID takes the intent of an exchange, which is due from then on.
    Intend,
    /// Names appear, or change their file.
    Name,
    /// A directory takes in names that were appended to a block which had to wait for
    /// [`Name`](Self::Name).
    Extend,
    /// Moved directories learn of their new parent.
    Reparent,
    /// Names disappear, or pass from a file that has moved to a new one.
    Unname,
    /// Link counts fall. Recovery would do the same, so on a plain device it has no flush.
    Release,
    /// The LVID drops the intent, or says that the volume is closed.
    Seal,
}

/// A set of stages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stages(u16);

impl Stages {
    pub(crate) fn add(&mut self, stage: Stage) {
        self.0 |= 1 << stage as u16;
    }

    pub(crate) fn has(self, stage: Stage) -> bool {
        self.0 & (1 << stage as u16) != 0
    }

    pub(crate) fn is_only(self, stage: Stage) -> bool {
        self.0 == 1 << stage as u16
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }
}
