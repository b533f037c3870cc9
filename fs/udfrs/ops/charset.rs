// SPDX-License-Identifier: GPL-2.0

//! Names in the character set that `iocharset=` chooses.

use crate::format::name::{Charset, CHARACTER_MAX};
use kernel_fs::nls::Table;

impl Charset for Table {
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize> {
        Table::encode(self, u32::from(character).try_into().ok()?, out).ok()
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        let (unit, length) = Table::decode(self, bytes).ok()?;
        Some((char::from_u32(unit.into())?, length))
    }
}
