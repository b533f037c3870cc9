// SPDX-License-Identifier: GPL-2.0

//! What a device holds before it is formatted, and what goes before the volume.

use super::output::REQUEST;
use crate::store::{self, Source, Store};
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, path::Path, process::Command};
use udfrs_core::format::{
    address::BlockSize,
    descriptor::{ANCHOR_DISTANCE, RECOGNITION_START},
    tag::{id, Tag},
};

/// What becomes of the first 32 KiB, which UDF leaves to the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[allow(missing_docs)]
pub enum BootArea {
    Preserve,
    Erase,
    Mbr,
}

impl BootArea {
    /// The bytes at the start of the device that are left alone.
    pub fn kept(self) -> u64 {
        match self {
            Self::Preserve => RECOGNITION_START,
            Self::Erase | Self::Mbr => 0,
        }
    }
}

/// How far from either end of a volume an anchor of any block size may be.
const REACH: u64 = 4096 * (2 * ANCHOR_DISTANCE + 1);
/// The bytes that are searched for anchors at once. A read error hides no more than these.
const SEARCH_STEP: u64 = 64 << 10;

const SIGNATURES: [(&str, usize, &[u8]); 20] = [
    ("a UDF volume", 0x8001, b"BEA01"),
    ("an ISO 9660 or UDF volume", 0x8001, b"CD001"),
    ("an ext2, ext3 or ext4 filesystem", 0x438, b"\x53\xef"),
    ("an XFS filesystem", 0, b"XFSB"),
    ("a Btrfs filesystem", 0x10040, b"_BHRfS_M"),
    ("an F2FS filesystem", 0x400, b"\x10\x20\xf5\xf2"),
    ("an EROFS filesystem", 0x400, b"\xe2\xe1\xf5\xe0"),
    ("a SquashFS filesystem", 0, b"hsqs"),
    ("an NTFS filesystem", 3, b"NTFS    "),
    ("an exFAT filesystem", 3, b"EXFAT   "),
    ("a FAT filesystem", 0x36, b"FAT"),
    ("a FAT filesystem", 0x52, b"FAT32"),
    ("an HFS+ filesystem", 0x400, b"H+\0\x04"),
    ("an APFS container", 0x20, b"NXSB"),
    ("a LUKS container", 0, b"LUKS\xba\xbe"),
    ("an LVM volume", 0x200, b"LABELONE"),
    ("part of a RAID", 0x1000, b"\xfc\x4e\x2b\xa9"),
    ("swap space", 0xff6, b"SWAPSPACE2"),
    ("a partition table", 0x200, b"EFI PART"),
    ("a partition table", BOOT_MARK_OFFSET, &BOOT_MARK),
];
const SIGNATURE_BYTES: u64 = 0x10200;
const BOOT_MARK: [u8; 2] = [0x55, 0xaa];
const BOOT_MARK_OFFSET: usize = 510;
const DISK_ID_OFFSET: usize = 440;
const PARTITION_OFFSET: usize = 446;
/// The partition type that Windows expects for UDF.
const PARTITION_TYPE: u8 = 7;
const HEADS: u32 = 255;
const SECTORS_PER_TRACK: u32 = 63;

/// What `source`, which is at `path`, holds. The blkid program, if there is one, knows the rest.
pub fn occupant(source: &dyn Source, path: &Path) -> io::Result<Option<String>> {
    let mut start = vec![0; source.size().min(SIGNATURE_BYTES) as usize];
    source.read_at(0, &mut start)?;
    let mut signatures = SIGNATURES.iter();
    if let Some(found) = signatures
        .find(|(_, at, magic)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic)))
    {
        return Ok(Some(found.0.into()));
    }
    let probe = Command::new("blkid")
        .args(["-p", "-o", "value", "-s", "TYPE", "--"])
        .arg(path)
        .output();
    let kind = probe
        .map(|output| crate::text::escape(output.stdout.trim_ascii()))
        .unwrap_or_default();
    Ok((!kind.is_empty()).then(|| format!("data of type {kind}")))
}

/// Tells whether `file` holds only zeros from `offset` on.
pub fn is_blank(file: &File, mut offset: u64) -> io::Result<bool> {
    let mut buffer = vec![0; REQUEST];
    while let Some(data) = store::next_data(file, offset)? {
        for start in data.clone().step_by(REQUEST) {
            let piece = &mut buffer[..(data.end - start).min(REQUEST as u64) as usize];
            file.read_exact_at(piece, start)?;
            if !crate::disc::is_blank(piece) {
                return Ok(false);
            }
        }
        offset = data.end;
    }
    Ok(true)
}

fn erase(store: &dyn Store, bytes: Range<u64>) -> io::Result<()> {
    let mut old = vec![0; bytes.end.saturating_sub(bytes.start) as usize];
    // An image stays sparse if its zeros are left alone.
    if store.read_at(bytes.start, &mut old).is_ok() && crate::disc::is_blank(&old) {
        return Ok(());
    }
    old.fill(0);
    store.write_at(bytes.start, &old)
}

/// Erases both ends of the first `end` bytes, where an anchor of any block size or any other signature may be.
pub fn wipe(store: &dyn Store, end: u64, area: BootArea) -> io::Result<()> {
    erase(store, area.kept()..REACH.min(end))?;
    erase(store, end.saturating_sub(REACH).max(REACH)..end)?;
    store.flush()
}

/// Erases the anchors that an earlier volume has left at the end of `store`, past the `end` of the
/// new one. Readers look there. Whatever else lies past `end` is not ours to destroy.
///
/// Tells whether there were any.
pub fn erase_old_anchors(store: &dyn Store, end: u64) -> io::Result<bool> {
    let mut found = false;
    let sector = BlockSize::ALL[0];
    let last = sector.bytes(sector.block_of(store.size()).0);
    let first = last.saturating_sub(REACH).max(end);
    for start in (first..last).step_by(SEARCH_STEP as usize) {
        let mut bytes = vec![0; SEARCH_STEP.min(last - start) as usize];
        if store.read_at(start, &mut bytes).is_err() {
            continue;
        }
        let offsets = (start..).step_by(sector.length());
        for (candidate, offset) in bytes.chunks(sector.length()).zip(offsets) {
            let is_anchor = |size: BlockSize| {
                size.within(offset) == 0
                    && Tag::require(candidate, size.block_of(offset).0, id::ANCHOR).is_ok()
            };
            if BlockSize::ALL.into_iter().any(is_anchor) {
                store.write_at(offset, &vec![0; sector.length()])?;
                store.flush()?;
                found = true;
            }
        }
    }
    Ok(found)
}

/// The table entry of a partition that is the whole disk, the table's own sector included.
fn partition_entry(sectors: u32) -> [u8; 16] {
    let last = (sectors - 1).min(1024 * HEADS * SECTORS_PER_TRACK - 1);
    let (track, sector) = (last / SECTORS_PER_TRACK, last % SECTORS_PER_TRACK + 1);
    let (cylinder, head) = (track / HEADS, track % HEADS);
    let mut entry = [0; 16];
    entry[..8].copy_from_slice(&[
        0,
        0,
        1,
        0,
        PARTITION_TYPE,
        head as u8,
        (sector | ((cylinder >> 8) << 6)) as u8,
        cylinder as u8,
    ]);
    entry[12..].copy_from_slice(&sectors.to_le_bytes());
    entry
}

/// Makes the partition in `record` have `sectors` sectors, if it is the kind that starts at
/// sector 0. Tells whether it is.
pub fn resize_partition(record: &mut [u8], sectors: u32) -> bool {
    let is_table = record[BOOT_MARK_OFFSET..].starts_with(&BOOT_MARK);
    let entry = &mut record[PARTITION_OFFSET..][..16];
    let whole = is_table && entry[4] == PARTITION_TYPE && entry[8..12] == [0; 4];
    if whole {
        entry[1..].copy_from_slice(&partition_entry(sectors)[1..]);
    }
    whole
}

/// A master boot record whose one partition starts at sector 0. Windows wants a table, and macOS
/// wants the volume at the very start.
pub fn master_boot_record(sectors: u32, disk_id: u32) -> [u8; 512] {
    let mut record = [0; 512];
    record[DISK_ID_OFFSET..][..4].copy_from_slice(&disk_id.to_le_bytes());
    record[PARTITION_OFFSET..][..16].copy_from_slice(&partition_entry(sectors));
    record[BOOT_MARK_OFFSET..].copy_from_slice(&BOOT_MARK);
    record
}
