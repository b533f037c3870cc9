// SPDX-License-Identifier: GPL-2.0

//! What an administrator does to a whole volume: relabelling, sparing and discarding.

use super::{
    change::{change, Cause},
    commit,
    platform::Platform,
    space, Outcome,
};
use crate::format::{address::Sector, label::Label, name::Charset};
use core::ops::Range;

/// Changes the label, and makes that durable.
pub fn set_label(platform: &dyn Platform, text: &[u8], charset: &dyn Charset) -> Outcome {
    let volume = &platform.engine().volume;
    change(platform, Cause::Request, |writer, _| {
        let txn = writer.txn(volume);
        (txn.recording).set_label(volume, txn.allocator, &Label::new(text, charset)?)
    })?;
    commit::commit(platform)
}

/// Moves the packet that holds `sector` to a spare, and returns the sector's new place.
pub fn spare(platform: &dyn Platform, sector: Sector) -> Outcome<Sector> {
    let volume = &platform.engine().volume;
    change(platform, Cause::Request, |writer, _| {
        writer.spare(volume, sector)
    })
}

/// Hands `discard` each free run among `sectors` that is at least `shortest` long. No file can get
/// a run during that call, although no lock is held.
///
/// Returns how many sectors that was.
pub fn trim(
    platform: &dyn Platform,
    mut sectors: Range<Sector>,
    shortest: u64,
    discard: &mut dyn FnMut(Range<Sector>) -> Outcome,
) -> Outcome<u64> {
    // What has been freed counts as free only after a commit.
    commit::commit_changes(platform)?;
    let (volume, mut trimmed) = (&platform.engine().volume, 0);
    while let Some(range) = change(platform, Cause::Request, |writer, _| {
        (writer.txn(volume).allocator).begin_trim(volume, sectors.clone(), shortest)
    })? {
        sectors.start = range.sectors.end;
        trimmed += range.sectors.end.0 - range.sectors.start.0;
        let discarded = discard(range.sectors.clone());
        let mut range = Some(range);
        change(platform, Cause::Background, |writer, _| {
            if let Some(range) = range.take() {
                writer.txn(volume).allocator.end_trim(volume, range);
            }
            Ok(())
        })?;
        discarded?;
        space::check_signals(platform)?;
    }
    Ok(trimmed)
}
