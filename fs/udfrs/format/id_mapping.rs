// SPDX-License-Identifier: GPL-2.0

//! The Unique ID Mapping stream (UDF 3.3.7.1).

use super::{address::BlockAddress, ident::EntityId, FromZeros, IntoBytes, U16, U32};

/// The name of the stream, in the system stream directory.
pub const NAME: &str = "*UDF Unique ID Mapping Data";

on_disc! {
    /// The start of the Unique ID Mapping Data. Its entries follow, in order of unique ID.
    MappingHeader[48] {
        implementation: EntityId,
        flags: U32,
        count: U32,
        reserved: [u8; 8],
    }

    /// A Unique ID Mapping Entry: the directory and the file of the FID that has one unique ID.
    MappingEntry[16] {
        unique_id: U32,
        parent_block: U32,
        object_block: U32,
        parent_partition: U16,
        object_partition: U16,
    }
}

/// The offset of the entry at `index`, and so the length of a stream with `index` entries.
pub fn offset_of(index: usize) -> usize {
    size_of::<MappingHeader>() + index * size_of::<MappingEntry>()
}

impl MappingHeader {
    /// Makes the header for `count` entries.
    pub fn new(count: usize) -> Self {
        // The flag for index mode stays clear: it needs consecutive IDs, and files without a name
        // leave gaps.
        Self {
            implementation: EntityId::UDFRS,
            count: (count as u32).into(),
            ..Self::new_zeroed()
        }
    }
}

impl MappingEntry {
    /// Makes the entry of a name in `parent` that leads to `object`.
    pub fn new(unique_id: u32, parent: BlockAddress, object: BlockAddress) -> Self {
        Self {
            unique_id: unique_id.into(),
            parent_block: parent.block.into(),
            object_block: object.block.into(),
            parent_partition: parent.partition.into(),
            object_partition: object.partition.into(),
        }
    }

    /// Tells whether the name exists. The entry of one that is gone has only its ID.
    pub fn is_valid(&self) -> bool {
        self.as_bytes()[size_of::<U32>()..]
            .iter()
            .any(|&byte| byte != 0)
    }
}
