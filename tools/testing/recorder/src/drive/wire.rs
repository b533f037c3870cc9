// SPDX-License-Identifier: GPL-2.0

//! The big-endian fields of commands and replies.

/// A command descriptor block, padded with zeros.
pub(super) struct Cdb(pub [u8; 16]);

impl Cdb {
    pub fn new(command: &[u8]) -> Self {
        let mut padded = [0; 16];
        padded
            .iter_mut()
            .zip(command)
            .for_each(|(to, from)| *to = *from);
        Self(padded)
    }

    pub fn bit(&self, byte: usize, bit: u8) -> bool {
        (self.0[byte] >> bit) & 1 != 0
    }

    pub fn u16(&self, at: usize) -> u32 {
        number(&self.0[at..at + 2])
    }

    pub fn u32(&self, at: usize) -> u32 {
        number(&self.0[at..at + 4])
    }
}

pub(super) fn number(field: &[u8]) -> u32 {
    field
        .iter()
        .fold(0, |sum, &byte| (sum << 8) | u32::from(byte))
}

pub(super) fn put16(data: &mut [u8], at: usize, value: u32) {
    data[at..at + 2].copy_from_slice(&value.to_be_bytes()[2..]);
}

pub(super) fn put32(data: &mut [u8], at: usize, value: u32) {
    data[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

/// Fills in a leading field of `width` bytes that counts the bytes after it.
pub(super) fn with_length(mut data: Vec<u8>, width: usize) -> Vec<u8> {
    let length = ((data.len() - width) as u32).to_be_bytes();
    data[..width].copy_from_slice(&length[4 - width..]);
    data
}

/// Returns `bit` if `set`, else 0.
pub(super) fn flag(set: bool, bit: u8) -> u8 {
    u8::from(set) * bit
}

/// Returns a CD address as minute, second and frame.
pub(super) fn msf(sector: u32) -> [u8; 3] {
    let frames = sector + 150;
    match u8::try_from(frames / 75 / 60) {
        Ok(minute) => [minute, (frames / 75 % 60) as u8, (frames % 75) as u8],
        Err(_) => [0xff, 59, 74],
    }
}
