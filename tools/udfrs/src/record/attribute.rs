// SPDX-License-Identifier: GPL-2.0

//! The attributes that UDF defines.

use udfrs_core::format::{attribute::PrivateAttribute, IntoBytes};

/// What the data of an attribute that UDF defines starts with (UDF 3.3.4.5).
pub fn attribute_checksum(attribute: &PrivateAttribute) -> u16 {
    attribute
        .as_bytes()
        .iter()
        .map(|&byte| u16::from(byte))
        .sum()
}
