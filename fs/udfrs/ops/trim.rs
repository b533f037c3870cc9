// SPDX-License-Identifier: GPL-2.0

//! Discarding free space.

use super::{log, SuperBlock};
use crate::{engine::admin, format::address::Sector};
use kernel::prelude::*;
use kernel_fs::errno::EOPNOTSUPP;

/// Discards the free runs of at least `shortest` bytes, among the `length` from `start` on.
///
/// Returns how many bytes that was.
pub(super) fn trim(sb: &SuperBlock, start: u64, length: u64, shortest: u64) -> Result<u64> {
    let mount = sb.data();
    let (device, size) = (&mount.disk().block, mount.block_size());
    let granularity = device
        .discard_granularity()
        .filter(|_| !mount.engine().rules().appends_data);
    let granularity = granularity.ok_or(EOPNOTSUPP)?;
    if length < size.bytes(1) || start >= device.size() {
        return Err(EINVAL);
    }
    let shortest = size.blocks(shortest.max(granularity.into())).max(1);
    let end = Sector(size.block_of(start.saturating_add(length)).0);
    let sectors = Sector(size.blocks(start))..end;
    // The errno of the device is worth more to the program than the engine's word for it.
    let mut discarded = Ok(());
    let trimmed = admin::trim(sb, sectors, shortest, &mut |run| {
        discarded = device.discard(size.bytes(run.start.0)..size.bytes(run.end.0));
        discarded.map_err(log::failure)
    });
    discarded?;
    Ok(size.bytes(trimmed?))
}
