// SPDX-License-Identifier: GPL-2.0

//! Images of a CD that have all 2352 bytes of each sector (ECMA-130, 14).

use crc::{Crc, Table, CRC_32_CD_ROM_EDC};
use std::{fs::File, ops::Range, os::unix::fs::FileExt};

/// The user data of a sector.
pub(super) const DATA: u64 = 2048;
pub(super) const SYNC: &[u8] = b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0";
/// The bytes of a sector in the image: without the subchannels, and with them.
const STRIDES: [u64; 2] = [2352, 2448];
/// The address of sector 0, which follows a pause of two seconds.
const FIRST_ADDRESS: u64 = 150;

static EDC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_CD_ROM_EDC);

/// The bytes that each sector takes up, if `file` is such an image.
///
/// A sector has to tell the address at which it is found. So the first ones may be lost, and a raw
/// image that is stored on a volume does not count.
pub(super) fn stride(file: &File) -> Option<u64> {
    let is_at = |stride: u64, sector: u64| {
        let (mut head, address) = ([0; 15], sector + FIRST_ADDRESS);
        let time = [address / (60 * 75), address / 75 % 60, address % 75];
        file.read_exact_at(&mut head, sector * stride).is_ok()
            && head.starts_with(SYNC)
            && head[SYNC.len()..] == time.map(|part| (part / 10 * 16 + part % 10) as u8)
    };
    (STRIDES.into_iter()).find(|&stride| (0..18).any(|power| is_at(stride, 1 << power)))
}

/// The bytes of the image that hold these bytes of user data.
pub(super) fn enclosing(bytes: Range<u64>, stride: u64) -> Range<u64> {
    (bytes.start / DATA).saturating_mul(stride)..bytes.end.div_ceil(DATA).saturating_mul(stride)
}

/// The user data of `sector`, unless it has none or fails its check.
pub(super) fn data(sector: &[u8]) -> Option<&[u8]> {
    const FORM_2: u8 = 0x20;
    let (checked, start) = match sector.strip_prefix(SYNC)?[3] {
        1 => (0, 16),
        2 if sector[18] & FORM_2 == 0 => (16, 24),
        _ => return None,
    };
    let end = start + DATA as usize;
    // Some programs leave the code out.
    let code = &sector[end..end + 4];
    let is_sound = code == [0; 4] || code == EDC.checksum(&sector[checked..end]).to_le_bytes();
    is_sound.then(|| &sector[start..end])
}
