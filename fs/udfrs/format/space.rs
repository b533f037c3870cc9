// SPDX-License-Identifier: GPL-2.0

//! Records of free space (4/14.11, 4/14.12).

use super::{entry::IcbTag, tag::Tag, U32};

on_disc! {
    /// The start of a bitmap, in which a set bit is a free block.
    SpaceBitmap[24] {
        tag: Tag,
        bits: U32,
        bytes: U32,
    }

    /// The start of a table, which lists the free extents with short descriptors.
    SpaceEntry[40] {
        tag: Tag,
        icb: IcbTag,
        descriptors_length: U32,
    }
}
