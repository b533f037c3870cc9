// SPDX-License-Identifier: GPL-2.0

//! The end of a sequence whose last descriptor counts. Damage there may hide a newer descriptor.

use super::Disc;
use crate::{
    finding::{Finding, Problem},
    fix::Fix,
    record,
};
use udfrs_core::format::{
    address::Sector,
    error::Result,
    tag::{id, Tag},
};

impl Disc<'_> {
    /// Examines `block`, which was read from `sector` and ends a sequence of descriptors of this
    /// `kind`. `location` is what its tag would say.
    pub(super) fn check_end(
        &self,
        kind: u16,
        block: Result<Vec<u8>>,
        sector: Sector,
        location: u32,
    ) -> Option<Finding> {
        // On a medium that is not overwritable, an unrecorded block is a normal end of a sequence.
        if !self.is_overwritable() {
            return None;
        }
        let Ok(block) = block else {
            return Some(Finding::new(Problem::NewerUnreadable, sector, ""));
        };
        if !Tag::is_damaged(&block, kind) {
            return None;
        }
        let end = match kind {
            id::INDIRECT_ENTRY => vec![0; block.len()],
            _ => record::terminator(location, self.size, self.sealer()).ok()?,
        };
        let fix = Fix::Restore(vec![(sector, end)]);
        Some(Finding::new(Problem::NewerDamaged, sector, "").fix(fix))
    }
}
