// SPDX-License-Identifier: GPL-2.0

//! The choices that mount options make for writing.

use crate::{
    format::error::{Error, Result},
    recording::rules,
    volume::Volume,
};

/// How a volume is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Whether small files and directories keep their data in their entry.
    pub embed: bool,
    /// Whether files get short allocation descriptors rather than long ones.
    pub short_descriptors: bool,
    /// Whether deleted names forget the address of their file.
    pub strict: bool,
    /// Whether names that Windows cannot open are refused.
    pub windows_names: bool,
    /// Whether a write-once medium may be written.
    pub record: bool,
    /// Whether packets are read back, unless that is left to the kind of disc.
    pub verify: Option<bool>,
    /// Whether commits behind a VAT leave the VAT out. They free memory, but nothing of them counts
    /// before the first commit without this, which makes one generation of them all.
    pub withhold_vat: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            embed: true,
            short_descriptors: false,
            strict: true,
            windows_names: false,
            verify: None,
            record: false,
            withhold_vat: false,
        }
    }
}

impl Policy {
    /// Fails, with an error of kind `ReadOnly`, if it does not let `volume` be written.
    pub fn check(&self, volume: &Volume) -> Result {
        if rules(volume).commits_use_up_room && !self.record {
            let cause = "a write-once volume is written only with the option \"record\"";
            return Err(Error::read_only(cause));
        }
        Ok(())
    }
}
