// SPDX-License-Identifier: GPL-2.0

//! The system streams, and the attributes that UDF defines.

use udfrs_core::format::{address::BlockAddress, attribute::PrivateAttribute, IntoBytes};

/// The name of the stream that leads from unique IDs to files (UDF 3.3.7.1).
pub const ID_MAPPING: &str = "*UDF Unique ID Mapping Data";
/// The bytes before its entries.
pub const ID_MAPPING_HEADER: usize = 48;
/// Where among them the number of entries is.
pub const ID_MAPPING_COUNT: usize = 36;
/// The bytes in an entry.
pub const ID_MAPPING_ENTRY: usize = 16;

/// The entry for a name in `parent` that has this `id` and leads to `object`.
pub fn id_mapping_entry(
    id: u32,
    parent: BlockAddress,
    object: BlockAddress,
) -> [u8; ID_MAPPING_ENTRY] {
    let partitions = u32::from(parent.partition) | (u32::from(object.partition) << 16);
    let words = [id, parent.block, object.block, partitions].map(u32::to_le_bytes);
    std::array::from_fn(|at| words.as_flattened()[at])
}

/// What the data of an attribute that UDF defines starts with (UDF 3.3.4.5).
pub fn attribute_checksum(attribute: &PrivateAttribute) -> u16 {
    attribute
        .as_bytes()
        .iter()
        .map(|&byte| u16::from(byte))
        .sum()
}

/// The name of the stream, or under UDF 1.50 the file, that owns bad packets (UDF 3.3.7.2).
pub const NON_ALLOCATABLE: &str = "*UDF Non-Allocatable Space";
