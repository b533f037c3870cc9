// SPDX-License-Identifier: GPL-2.0

//! The partition table of a disk.

use crate::store::Source;
use gpt_disk_types::{
    BlockSize, GptHeader, GptPartitionEntryArray, MasterBootRecord, MbrPartitionRecord,
};
use std::ops::Range;

/// The sizes of a sector. An image does not tell which its disk had.
const SECTORS: [u64; 2] = [512, 4096];
/// The most partitions that are looked at, as in Linux.
const PARTITIONS_MAX: u32 = 256;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const PROTECTIVE: u8 = 0xee;

/// A partition's number, as Linux gives it, and its bytes.
pub(super) type Entry = (u32, Range<u64>);

fn read(disk: &dyn Source, offset: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length];
    disk.read_at(offset, &mut bytes).ok().map(|()| bytes)
}

fn gpt(disk: &dyn Source, sector: u64, header: u64) -> Option<Vec<Entry>> {
    let header = read(disk, header * sector, 512)?;
    let header: GptHeader = bytemuck::pod_read_unaligned(&header[..size_of::<GptHeader>()]);
    let is_sound =
        header.is_signature_valid() && header.calculate_header_crc32() == { header.header_crc32 };
    let layout = header.get_partition_entry_array_layout().ok()?;
    if !is_sound || layout.entry_size.to_u32() != 128 || layout.num_entries > 1 << 16 {
        return None;
    }
    let size = BlockSize::new(sector as u32)?;
    let start = layout.start_lba.to_u64().checked_mul(sector)?;
    let length = layout.num_bytes_rounded_to_block_as_usize(size)?;
    let mut bytes = read(disk, start, length)?;
    let array = GptPartitionEntryArray::new(layout, size, &mut bytes).ok()?;
    let entries = (0..PARTITIONS_MAX).filter_map(|index| {
        let entry = array.get_partition_entry(index).filter(|e| e.is_used())?;
        let bytes = entry.lba_range()?.to_byte_range(size)?;
        Some((index + 1, *bytes.start()..bytes.end().checked_add(1)?))
    });
    (array.calculate_crc32() == { header.partition_entry_array_crc32 }).then(|| entries.collect())
}

fn records(disk: &dyn Source, offset: u64) -> Option<[MbrPartitionRecord; 4]> {
    let table: MasterBootRecord = bytemuck::pod_read_unaligned(&read(disk, offset, 512)?);
    (table.signature == [0x55, 0xaa]).then_some(table.partitions)
}

fn mbr(disk: &dyn Source, primary: &[MbrPartitionRecord], sector: u64) -> Vec<Entry> {
    let bytes = |record: &MbrPartitionRecord, base: u64| {
        let start = base + u64::from(record.starting_lba.to_u32()) * sector;
        start..start + u64::from(record.size_in_lba.to_u32()) * sector
    };
    let is_extended = |record: &MbrPartitionRecord| EXTENDED.contains(&record.os_indicator);
    let plain = (1..).zip(primary).filter(|(_, one)| !is_extended(one));
    let mut entries: Vec<_> = plain.map(|(number, one)| (number, bytes(one, 0))).collect();
    if let Some(extended) = primary.iter().find(|one| is_extended(one)) {
        let base = bytes(extended, 0).start;
        let mut offset = base;
        for number in 5..PARTITIONS_MAX {
            let Some([logical, link, ..]) = records(disk, offset) else {
                break;
            };
            entries.push((number, bytes(&logical, offset)));
            if !is_extended(&link) {
                break;
            }
            offset = bytes(&link, base).start;
        }
    }
    entries
}

/// The partitions of `disk`. Those of an MBR come once for each size of sector, the usual first.
pub(super) fn partitions(disk: &dyn Source) -> Vec<Entry> {
    let primary = records(disk, 0);
    let mut entries = match primary {
        Some(primary) if primary.iter().all(|one| one.os_indicator != PROTECTIVE) => {
            (SECTORS.iter().flat_map(|&size| mbr(disk, &primary, size))).collect()
        }
        _ => {
            let table = SECTORS.into_iter().find_map(|size| {
                let last = (disk.size() / size).checked_sub(1)?;
                gpt(disk, size, 1).or_else(|| gpt(disk, size, last))
            });
            table.unwrap_or_default()
        }
    };
    entries.retain(|(_, bytes)| !bytes.is_empty());
    entries
}
