// SPDX-License-Identifier: GPL-2.0

//! Limits on everything whose size the disc controls. Each lies far above what real discs hold.

/// Descriptors in the recognition sequence.
pub const RECOGNITION_DESCRIPTORS: u64 = 4096;
/// Pointers in a volume descriptor sequence.
pub const SEQUENCE_POINTERS: u32 = 64;
/// Blocks in a sequence of volume, integrity or file set descriptors.
pub const SEQUENCE_BLOCKS: u32 = 65_536;
/// Partition descriptors.
pub const PARTITIONS: usize = 64;
/// Extents in a sequence of integrity or file set descriptors.
pub const SEQUENCE_EXTENTS: u32 = 1000;
/// Entries in a VAT.
pub const VAT_ENTRIES: u64 = 1 << 24;
/// Unreadable sectors in a row, in the search for a VAT.
pub const VAT_UNREADABLE: u32 = 4096;
/// Entries that look like a VAT and are none, in that search.
pub const VAT_CANDIDATES: u32 = 64;
/// Generations that another system has recorded, and that are counted.
pub const GENERATIONS: u32 = 1 << 20;
/// Indirect entries on the way to a file's entry.
pub const INDIRECT_ENTRIES: usize = 1024;
/// Allocation descriptors of one file.
pub const DESCRIPTORS: u64 = 1 << 21;
/// Bytes in a directory.
pub const DIRECTORY_BYTES: u64 = 1 << 30;
/// Bytes in the data of a symbolic link.
pub const SYMLINK_BYTES: u64 = 16_384;
/// Bytes in the Unique ID Mapping stream of a volume that is written.
pub const ID_MAPPING_BYTES: u64 = 1 << 28;
/// Bytes in a file of extended attributes.
pub const ATTRIBUTE_FILE_BYTES: u64 = 1 << 20;
