// SPDX-License-Identifier: GPL-2.0

//! Recording in place, on a medium whose blocks can be written again.

use crate::{
    format::{
        descriptor::{access, PartitionDescriptor},
        error::{require, Result},
    },
    volume::partition::Partition,
};

/// Fails unless `partition` may be overwritten, and has a record of its free space.
/// `metadata_bitmap` says whether a metadata partition has its bitmap, if there is one.
pub(super) fn check_partition(
    partition: &Partition,
    descriptor: &PartitionDescriptor,
    metadata_bitmap: Option<bool>,
) -> Result {
    let check = |condition, cause| require(condition, cause, partition.descriptor);
    check(
        descriptor.access.get() != access::WRITE_ONCE,
        "a write-once partition without a VAT cannot be written",
    )?;
    check(
        matches!(
            descriptor.access.get(),
            access::REWRITABLE | access::OVERWRITABLE
        ),
        "the partition's access type forbids overwriting",
    )?;
    check(
        matches!(
            super::writable::space_sets(descriptor),
            [1, 0] | [0, 1] | [1, 1]
        ),
        "the partition needs either a space bitmap or a space table",
    )?;
    check(
        metadata_bitmap != Some(false),
        "the metadata partition has no bitmap",
    )
}
