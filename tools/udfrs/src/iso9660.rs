// SPDX-License-Identifier: GPL-2.0

//! What writing and reading a bridge share: the volume descriptors of ISO 9660 (ECMA-119), and the
//! boot catalog of El Torito.

use serde::Serialize;
use udfrs_core::media::mmc::SECTOR_SIZE;

/// The kinds of volume descriptor.
#[allow(missing_docs)]
pub mod kind {
    pub const BOOT: u8 = 0;
    pub const PRIMARY: u8 = 1;
    pub const SUPPLEMENTARY: u8 = 2;
    pub const TERMINATOR: u8 = 255;
}

/// What follows the kind: the standard's identifier, and the version.
pub const STANDARD: &[u8] = b"CD001\x01";
/// The name of the volume in a primary or supplementary descriptor.
pub const LABEL: std::ops::Range<usize> = 40..72;
/// Where a supplementary descriptor says that it is Joliet's. A letter for the level follows.
pub const JOLIET: (usize, &[u8]) = (88, b"%/");
/// Where a boot record says that it is El Torito's.
pub const EL_TORITO: (usize, &[u8]) = (7, b"EL TORITO SPECIFICATION");
/// Where it has the block of the catalog.
pub const CATALOG_BLOCK: usize = 71;
/// The unit in which a catalog counts what is loaded.
pub const LOAD_UNIT: u64 = 512;
/// The sizes of the floppy disks that firmware emulates, for the emulations 1 to 3.
pub const FLOPPIES: [u64; 3] = [1200 << 10, 1440 << 10, 2880 << 10];

const ROW: usize = 32;
const VALIDATION: u8 = 1;
const KEY: [u8; 2] = [0x55, 0xaa];
const BOOTABLE: u8 = 0x88;
const SECTION: u8 = 0x90;
const LAST_SECTION: u8 = 0x91;
const EXTENSION: u8 = 0x44;

/// The little-endian number of `length` bytes at `offset`.
pub fn number(bytes: &[u8], offset: usize, length: usize) -> u64 {
    let bytes = bytes[offset..][..length].iter().rev();
    bytes.fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// A field of `length` bytes with as much of `text` as fits, and then spaces.
pub fn field(text: &str, length: usize, is_joliet: bool) -> Vec<u8> {
    let (width, last) = if is_joliet { (2, 0xffff) } else { (1, 0x7e) };
    let characters = text.chars().chain(std::iter::repeat(' ')).map(u32::from);
    let units = characters.map(|own| if own > last { b'_'.into() } else { own as u16 });
    let bytes = units.flat_map(|unit| unit.to_be_bytes().into_iter().skip(2 - width));
    bytes.take(length).collect()
}

/// The kind of firmware that an entry is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Platform {
    Bios = 0,
    Efi = 0xef,
    Other = 0xff,
}

impl Platform {
    fn of(id: u8) -> Self {
        let mut known = [Self::Bios, Self::Efi].into_iter();
        known.find(|&own| own as u8 == id).unwrap_or(Self::Other)
    }

    /// Its name, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bios => "bios",
            Self::Efi => "efi",
            Self::Other => "other",
        }
    }
}

/// An entry of a boot catalog.
#[derive(Clone, Copy, Debug)]
pub struct BootEntry {
    /// Who uses it.
    pub platform: Platform,
    /// 0 for none, 1 to 3 for one of [`FLOPPIES`], and 4 for a disk.
    pub emulation: u8,
    /// How many [`LOAD_UNIT`]s firmware loads.
    pub load: u16,
    /// The first block of the image.
    pub block: u32,
}

fn sum_of_words(row: &[u8]) -> u16 {
    let words = row
        .chunks(2)
        .map(|word| u16::from_le_bytes([word[0], word[1]]));
    words.fold(0, u16::wrapping_add)
}

/// The catalog of `entries`. The first is the default one, and each other gets a section.
pub fn catalog(entries: &[BootEntry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        let mut header = [0; ROW];
        header[1] = entry.platform as u8;
        if index == 0 {
            header[0] = VALIDATION;
            header[ROW - 2..].copy_from_slice(&KEY);
            let checksum = sum_of_words(&header).wrapping_neg();
            header[ROW - 4..ROW - 2].copy_from_slice(&checksum.to_le_bytes());
        } else {
            header[0] = [SECTION, LAST_SECTION][usize::from(index + 1 == entries.len())];
            header[2] = 1;
        }
        let mut row = [0; ROW];
        row[..2].copy_from_slice(&[BOOTABLE, entry.emulation]);
        row[6..8].copy_from_slice(&entry.load.to_le_bytes());
        row[8..12].copy_from_slice(&entry.block.to_le_bytes());
        bytes.extend([header, row].concat());
    }
    bytes
}

/// The bootable entries in the first `block` of a catalog, unless it is none.
pub fn boot_entries(block: &[u8; SECTOR_SIZE]) -> Option<Vec<BootEntry>> {
    let mut rows = block.chunks(ROW);
    let first = (rows.next())
        .filter(|row| row[0] == VALIDATION && row.ends_with(&KEY) && sum_of_words(row) == 0)?;
    let (mut platform, mut left, mut entries) = (Platform::of(first[1]), 1, Vec::new());
    for row in rows {
        match row[0] {
            EXTENSION => (),
            mark if left != 0 => {
                left -= 1;
                entries.extend((mark == BOOTABLE).then(|| BootEntry {
                    platform,
                    emulation: row[1] & 0xf,
                    load: number(row, 6, 2) as u16,
                    block: number(row, 8, 4) as u32,
                }));
            }
            SECTION | LAST_SECTION => {
                (platform, left) = (Platform::of(row[1]), number(row, 2, 2) as u16)
            }
            _ => break,
        }
    }
    Some(entries)
}

/// The boot information table, in which the loaders of SYSLINUX and GRUB are told where they lie.
pub mod info_table {
    /// The bytes of the image that it takes, with those that are reserved.
    pub const BYTES: std::ops::Range<usize> = 8..64;
    /// Its first field: the block of the primary volume descriptor.
    const PRIMARY: u32 = 16;

    fn word(image: &[u8], index: usize) -> u32 {
        super::number(image, BYTES.start + 4 * index, 4) as u32
    }

    /// The length that the table in `image` gives, if it has one for this `block`.
    pub fn length(image: &[u8], block: u32) -> Option<u32> {
        let is_filled =
            image.len() > BYTES.end && [0, 1].map(|at| word(image, at)) == [PRIMARY, block];
        is_filled.then(|| word(image, 2))
    }

    /// Tells whether `image` has a table: a filled one, SYSLINUX's blank, or the zeros that GRUB's
    /// first instructions jump over.
    pub fn is_in(image: &[u8]) -> bool {
        const BLANK: u32 = 0xdead_beef;
        const CALL_AND_JUMP: &[u8] = b"\xe8\x00\x00\xeb";
        image.len() > BYTES.end
            && if image.starts_with(CALL_AND_JUMP) && word(image, 0) == 0 {
                image[BYTES].iter().all(|&byte| byte == 0)
            } else {
                word(image, 0) == PRIMARY && [BLANK, image.len() as u32].contains(&word(image, 2))
            }
    }

    /// Fills in the table of an `image` that goes to `block`.
    pub fn fill(image: &mut [u8], block: u32) {
        let word = |bytes: &[u8]| super::number(bytes, 0, bytes.len()) as u32;
        let checksum = image[BYTES.end..]
            .chunks(4)
            .map(word)
            .fold(0, u32::wrapping_add);
        let fields = [PRIMARY, block, image.len() as u32, checksum].map(u32::to_le_bytes);
        image[BYTES.start..][..16].copy_from_slice(fields.as_flattened());
    }
}
