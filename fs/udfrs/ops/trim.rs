// SPDX-License-Identifier: GPL-2.0

//! Discarding free space.

use super::{
    change::{change, Cause},
    commit, SuperBlock,
};
use crate::format::address::Sector;
use kernel::prelude::*;
use kernel_fs::sched;

/// Discards the free runs of at least `shortest` bytes, among the `length` from `start` on.
///
/// Returns how many bytes that was.
pub(super) fn trim(sb: &SuperBlock, start: u64, length: u64, shortest: u64) -> Result<u64> {
    let mount = sb.data();
    let (device, size) = (&mount.disk().block, mount.block_size());
    let granularity = device
        .discard_granularity()
        .filter(|_| !mount.is_write_once());
    let granularity = granularity.ok_or(EOPNOTSUPP)?;
    if length < size.bytes(1) || start >= device.size() {
        return Err(EINVAL);
    }
    let shortest = size.blocks(shortest.max(granularity.into())).max(1);
    let end = Sector(size.block_of(start.saturating_add(length)).0);
    let mut next = Sector(size.blocks(start));

    // What has been freed counts as free only after a commit.
    commit::commit_changes(sb)?;
    let mut trimmed = 0;
    while let Some(loan) = change(sb, Cause::Request, |w, _| {
        w.ledger.lend(w.volume, next..end, shortest)
    })? {
        next = loan.start + loan.sectors;
        let bytes = size.bytes(loan.start.0)..size.bytes(next.0);
        trimmed += bytes.end - bytes.start;
        let discarded = device.discard(bytes);
        let mut loan = Some(loan);
        change(sb, Cause::Upkeep, |writer, _| {
            if let Some(loan) = loan.take() {
                writer.ledger.repay(writer.volume, loan);
            }
            Ok(())
        })?;
        discarded?;
        if sched::fatal_signal_pending() {
            return Err(EINTR);
        }
    }
    Ok(trimmed)
}
