// SPDX-License-Identifier: GPL-2.0

//! Files that hold an image in a form of their own.

use super::raw;
use std::{fs::File, os::unix::fs::FileExt};

const UNPACK: &str = "unpack it first";
const QEMU: &str = "convert it first, with qemu-img convert -O raw";
const CONVERT: &str = "convert it to a plain image first";

/// The bytes that follow the disk in a VHD of fixed size.
const VHD_FOOTER: u64 = 512;
const VHD_MARK: &[u8] = b"conectix";

/// The offset of a mark, from the end if it is negative; the mark; what has it; and what helps.
const MARKS: [(i64, &[u8], &str, &str); 25] = [
    (0, b"\x1f\x8b\x08", "compressed with gzip", UNPACK),
    (0, b"\xfd7zXZ\0", "compressed with xz", UNPACK),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", UNPACK),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4", UNPACK),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (0, b"PK\x03\x04", "a zip archive", UNPACK),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", UNPACK),
    (0, b"Rar!\x1a\x07", "a RAR archive", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"QFI\xfb", "a qcow2 image", QEMU),
    (0, VHD_MARK, "a dynamic VHD image", QEMU),
    (0, b"vhdxfile", "a VHDX image", QEMU),
    (0, b"KDMV", "a VMDK image", QEMU),
    (64, b"\x7f\x10\xda\xbe", "a VDI image", QEMU),
    (
        -512,
        b"koly",
        "a DMG image",
        "convert it first, with dmg2img",
    ),
    (
        -12,
        b"NER5",
        "an NRG image",
        "convert it first, with nrg2iso",
    ),
    (
        -8,
        b"NERO",
        "an NRG image",
        "convert it first, with nrg2iso",
    ),
    (
        0,
        b"EVF\x09\x0d\x0a",
        "an EWF image",
        "convert it first, with ewfexport",
    ),
    (
        0,
        b"MComprHD",
        "a CHD image",
        "convert it first, with chdman",
    ),
    (0, b"CISO", "a CSO image", CONVERT),
    (0, b"IsZ!", "an ISZ image", CONVERT),
    (
        0,
        b"MEDIA DESCRIPTOR",
        "an MDS file",
        "name the MDF file beside it",
    ),
    (0, b"[CloneCD]", "a CCD file", "name the IMG file beside it"),
    (0, b"FILE \"", "a cue sheet", "name the BIN file beside it"),
    (
        0,
        raw::SYNC,
        "a raw track from the middle of a CD",
        "make an image of the whole disc",
    ),
];

fn has(file: &File, offset: Option<u64>, mark: &[u8]) -> bool {
    let mut found = vec![0; mark.len()];
    offset.is_some_and(|at| file.read_exact_at(&mut found, at).is_ok()) && found == mark
}

/// The bytes at the start of `file` that are left without a footer.
pub(super) fn without_footer(file: &File, size: u64) -> u64 {
    let footer = size.checked_sub(VHD_FOOTER);
    let is_fixed = has(file, footer, VHD_MARK) && !has(file, Some(0), VHD_MARK);
    footer.filter(|_| is_fixed).unwrap_or(size)
}

/// What `file` is and what to do about it, if it is a container; and whether its end tells that.
pub(super) fn identify(file: &File, size: u64) -> Option<(String, bool)> {
    let (offset, _, what, advice) = MARKS.iter().find(|&&(offset, mark, ..)| {
        let base = if offset < 0 { size } else { 0 };
        has(file, base.checked_add_signed(offset), mark)
    })?;
    Some((format!("this is {what}; {advice}"), *offset < 0))
}
