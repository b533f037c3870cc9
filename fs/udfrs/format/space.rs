// SPDX-License-Identifier: GPL-2.0

//! Records of free space (4/14.11, 4/14.12).

use super::{entry::IcbTag, tag::Tag, U32};

on_disc! {
    /// The start of a space bitmap descriptor (SBD). A set bit is a free block.
    SpaceBitmap[24] {
        tag: Tag,
        bits: U32,
        bytes: U32,
    }

    /// The start of an unallocated space entry (USE), which lists the free extents with short
    /// allocation descriptors.
    SpaceEntry[40] {
        tag: Tag,
        icb: IcbTag,
        descriptors_length: U32,
    }
}

/// The name of the system stream that owns the blocks that are known to be bad (UDF 3.3.7.2).
pub const NON_ALLOCATABLE_STREAM: &str = "*UDF Non-Allocatable Space";
/// The name of the file in the root that does so under UDF 1.50.
pub const NON_ALLOCATABLE_FILE: &str = "Non-Allocatable Space";
