// SPDX-License-Identifier: GPL-2.0

//! The revisions of UDF, as a volume records them.

/// The revision of DVD-Video.
pub const UDF_1_02: u16 = 0x0102;
/// The first revision with VATs and sparing tables.
pub const UDF_1_50: u16 = 0x0150;
/// The first revision with streams, extended entries and version 3 tags.
pub const UDF_2_00: u16 = 0x0200;
/// The corrected 2.00.
pub const UDF_2_01: u16 = 0x0201;
/// The first revision with a metadata partition.
pub const UDF_2_50: u16 = 0x0250;
/// The first revision with pseudo-overwrite.
pub const UDF_2_60: u16 = 0x0260;

/// The newest revision that there is.
pub const NEWEST_REVISION: u16 = UDF_2_60;
