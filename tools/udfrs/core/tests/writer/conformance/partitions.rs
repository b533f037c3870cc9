// SPDX-License-Identifier: GPL-2.0

//! Virtual, sparable and metadata partitions.

use super::{
    image::*,
    space::{free_blocks, used_blocks},
    specimens::{self, files, volumes, Specimen, State},
    volume::{assert_defined, assert_revisions, counts, dstring, LINUX},
};
use crate::disk::Event;
use std::collections::BTreeSet;
use udfrs::mkfs::layout::Media;

fn with_vat() -> impl Iterator<Item = (&'static Specimen, &'static File)> {
    volumes(|image| image.vat.is_some()).map(|image| (image, image.vat.as_ref().unwrap()))
}

fn with_map(name: &'static str) -> impl Iterator<Item = (&'static Specimen, &'static [u8])> {
    let found = volumes(move |image| image.map(name).is_some());
    found.map(move |image| (image, image.map(name).unwrap()))
}

const SPARABLE: &str = "*UDF Sparable Partition";
const METADATA: &str = "*UDF Metadata Partition";

#[test]
fn a_vat_ends_a_write_once_partition_that_stays_open() {
    for (image, vat) in with_vat() {
        assert_eq!(
            (image.access, image.start + image.length),
            (2, specimens::SECTORS)
        );
        assert_eq!(
            (vat.entry.location, vat.links()),
            (image.last - image.start, 0)
        );
        let sequence = image.integrity_sequence();
        assert_eq!(
            (sequence.len(), sequence[0].u32(28)),
            (2, 0),
            "one open descriptor"
        );
        // The free blocks of the virtual partition, and the size of each.
        assert_eq!(
            [84, 88, 92].map(|at| sequence[0].u32(at)),
            [UNSET, image.length, UNSET]
        );
    }
}

#[test]
fn the_header_of_a_vat_sums_the_volume_up() {
    for (image, vat) in with_vat().filter(|(image, _)| image.revision >= 0x200) {
        let header = &vat.data;
        assert_eq!((vat.kind(), header.u16(0), header.u16(2)), (248, 152, 0));
        assert_eq!(dstring(&header[4..132]), "LinuxUDF");
        assert_eq!([header.u32(136), header.u32(140)], counts(image));
        assert_revisions(image, &header[144..]);
    }
}

#[test]
fn the_vat_of_1_50_has_a_trailer_and_an_attribute() {
    for image in volumes(|image| image.vat.is_some() && image.revision == 0x150) {
        let vat = image.vat.as_ref().unwrap();
        let trailer = &vat.data[vat.data.len() - 36..];
        assert_defined(image, trailer, "*UDF Virtual Alloc Tbl", LINUX);

        let (space, attribute) = vat.attributes.split_at(24);
        assert_eq!(
            [space.u32(16), space.u32(20)],
            [24, vat.attributes.len() as u64]
        );
        assert_eq!(
            [attribute.u32(0), attribute.u32(8)],
            [2048, attribute.len() as u64]
        );
        assert_eq!(attribute.len() % 4, 0);
        assert_defined(image, &attribute[16..], "*UDF VAT LVExtension", LINUX);
        let sum: u64 = attribute[..48].iter().map(|&byte| u64::from(byte)).sum();
        assert_eq!([attribute.u16(48), attribute.u64(50)], [sum, vat.id()]);
        assert_eq!([attribute.u32(58), attribute.u32(62)], counts(image));
        assert_eq!(dstring(&attribute[66..194]), "LinuxUDF");
    }
}

#[test]
fn each_vat_leads_to_the_one_before_and_shares_its_id_with_no_file() {
    for (image, newest) in with_vat() {
        let previous = |vat: &File| match vat.kind() {
            248 => vat.data.u32(132),
            _ => vat.data.u32(vat.data.len() - 4),
        };
        let (mut block, mut count) = (newest.address.block, 0);
        while block != UNSET {
            let vat = image.load(physical(block));
            assert_eq!(vat.kind(), newest.kind());
            assert!(image.files.iter().all(|file| file.id() != vat.id()));
            assert!(previous(&vat) == UNSET || previous(&vat) < block);
            (block, count) = (previous(&vat), count + 1);
        }
        assert_eq!(count > 1, image.file("/a").is_some());
    }
}

#[test]
fn behind_a_vat_entries_are_virtual_and_data_is_physical() {
    for (image, file) in files(|image, _| image.vat.is_some()) {
        assert!(file.address.partition == 1 && file.form() != SHORT);
        let mut data = file
            .list
            .extents
            .iter()
            .filter(|extent| extent.kind != HOLE);
        assert!(data.all(|extent| extent.address.partition == 0));
        assert_eq!(image.file_set_extent().length, image.size);
    }
    for (image, _) in with_vat() {
        let blocks = image.virtual_blocks.iter().zip(0..);
        let listed = blocks.filter(|(&place, _)| place != UNSET);
        assert!(listed.map(|(_, block)| block).eq(used_blocks(image, 1)));
    }
}

#[test]
fn a_commit_records_data_then_entries_then_the_vat() {
    let choices = specimens::choose(Media::Cdr, 0x201, 2048);
    let (disk, _) = specimens::make(&choices);
    let mut host = specimens::mount(&disk, &choices);
    let root = host.volume().root();
    crate::packets::put_file(&mut host, root, "new", &[1; 9000]);
    host.unmount();

    let image = Image::of(&disk, 2048);
    let (new, vat) = (image.file("/new").unwrap(), image.vat.as_ref().unwrap());
    let first = |file: &File| image.block_of(file, 0).unwrap();
    let order = [first(new), new.address, first(vat), vat.address].map(|at| image.sector(at));
    assert!(order.is_sorted(), "{order:?}");
    let trace = disk.0.trace.borrow();
    let last = trace.iter().rev().find_map(|event| match event {
        Event::Write(offset, bytes) => Some((offset + bytes.len() as u64) / 2048 - 1),
        Event::Flush => None,
    });
    assert_eq!(last, Some(order[3]));
}

/// Checks the copies of the sparing table, and returns its sequence number.
pub fn assert_tables(image: &Image) -> u64 {
    let (map, table) = (image.map(SPARABLE).unwrap(), &image.sparing[0]);
    let packet = map.u16(40);
    assert_eq!(map.u32(44), table.len() as u64);
    let places = BTreeSet::from_iter(image.sparing.iter().map(|copy| copy.location));
    assert!(places.len() >= 2 && places.len() == usize::from(map[42]));
    assert!(places.iter().all(|place| place % packet == 0));
    assert!(image.sparing.iter().all(|copy| copy[16..] == table[16..]));

    let entries = Vec::from_iter(table[56..].chunks(8).map(|e| (e.u32(0), e.u32(4))));
    assert!(entries.is_sorted_by_key(|entry| entry.0));
    for &(original, spare) in &entries {
        assert!([UNSET, 0xffff_fff0].contains(&original) || original % packet == 0);
        assert!(spare % packet == 0 && spare + packet <= image.start);
    }
    let spares = BTreeSet::from_iter(entries.iter().map(|entry| entry.1));
    assert_eq!(spares.len(), entries.len());
    table.u32(52)
}

#[test]
fn a_sparable_partition_is_whole_packets_and_has_its_tables() {
    for (image, map) in with_map(SPARABLE) {
        assert_eq!(
            [image.start, image.length].map(|at| at % map.u16(40)),
            [0; 2]
        );
        assert_eq!(assert_tables(image), 0);
        assert!(image.sparing[1].location > image.start + image.length);
    }
}

#[test]
fn each_relocation_is_sorted_into_every_table_under_a_higher_number() {
    let choices = specimens::choose(Media::Dvdrw, 0x200, 2048);
    let (disk, _) = specimens::make(&choices);
    let before = Image::of(&disk, 2048);
    let (mut host, mut number) = (specimens::mount(&disk, &choices), 0);
    for block in [700, 5, 37, 350] {
        let start = host.volume().partitions()[0].start;
        let spare = host.spare(start + block).unwrap();
        let image = Image::of(&disk, 2048);
        assert_eq!(image.sector(physical(block)), spare.0);
        assert_eq!(image.block(physical(block)), before.block(physical(block)));
        assert!(std::mem::replace(&mut number, assert_tables(&image)) < number);
    }
}

#[test]
fn only_a_sparable_volume_lists_non_allocatable_space() {
    for image in volumes(|_| true) {
        let path = match image.revision {
            0x200.. => ":*UDF Non-Allocatable Space",
            _ => "/Non-Allocatable Space",
        };
        let list = image.file(path);
        assert_eq!(list.is_some(), image.map(SPARABLE).is_some());
        assert!(list.is_none_or(|list| list.flags() & (1 << 10) != 0 && list.size() == 0));
    }
}

#[test]
fn from_2_50_on_a_partition_that_can_has_a_metadata_map() {
    for image in volumes(|_| true) {
        let wanted = image.revision >= 0x250 && [0, 1, 4].contains(&image.access);
        assert_eq!(image.map(METADATA).is_some(), wanted);
    }
    for (image, map) in with_map(METADATA) {
        let packet = image.map(SPARABLE).map_or(1, |map| map.u16(40));
        let cluster = if image.size == 2048 { 32 } else { 1 };
        assert_eq!(
            [map.u32(52) % 32, map.u16(56) % packet.max(cluster)],
            [0; 2]
        );
        assert!(map[58] <= 1 && map[59..].is_zero());
        assert_eq!(image.metadata.len(), 2 + usize::from(image.access == 4));
        for (file, kind) in image.metadata.iter().zip(250..) {
            assert_eq!((file.kind(), file.links(), file.id()), (kind, 0, 0));
            assert_eq!((file.streams(), file.attribute_file()), (None, None));
        }
    }
}

#[test]
fn the_metadata_file_and_its_mirror_are_whole_aligned_units() {
    let mut holes = 0;
    for (image, map) in with_map(METADATA) {
        let (unit, alignment) = (map.u32(52) * image.size, map.u16(56));
        let [main, mirror] = [0, 1].map(|index| &image.metadata[index]);
        for file in [main, mirror] {
            let extents = &file.list.extents;
            assert_eq!((file.form(), file.size()), (SHORT, main.size()));
            assert_eq!(extents.iter().map(|e| e.length).sum::<u64>(), file.size());
            for extent in extents {
                assert!(extent.length % unit == 0 && extent.kind != ALLOCATED);
                assert!(extent.kind == HOLE || extent.address.block % alignment == 0);
                holes += usize::from(extent.kind == HOLE);
            }
        }
        assert!(mirror.address.block - main.address.block > image.length / 2);
        let used = used_blocks(image, 1);
        for block in 0..main.size() / image.size {
            let [own, copy] = [main, mirror].map(|file| image.block_of(file, block));
            assert_eq!(own.is_some(), copy.is_some());
            assert!(own.is_none() || (own != copy) == (map[58] == 1));
            let [own, copy] = [own, copy].map(|place| place.map(|at| image.block(at)));
            assert!(!used.contains(&block) || (own.is_some() && own == copy));
        }
    }
    assert_ne!(holes, 0);
}

#[test]
fn entries_and_directories_lie_in_the_metadata_partition_and_nothing_else() {
    for (image, file) in files(|image, _| !image.metadata.is_empty()) {
        assert_eq!(
            (
                image.file_set_extent().address.partition,
                file.address.partition
            ),
            (1, 1)
        );
        let wanted = match file.kind() {
            4 | 13 => (SHORT, 1),
            _ => (LONG, 0),
        };
        for extent in file
            .list
            .extents
            .iter()
            .filter(|extent| extent.kind != HOLE)
        {
            assert_eq!(
                (file.form(), extent.address.partition),
                wanted,
                "{}",
                file.path
            );
        }
    }
}

#[test]
fn the_metadata_bitmap_offers_what_is_neither_used_nor_a_hole() {
    let mut sizes = Vec::new();
    for image in volumes(|image| image.metadata.len() == 3) {
        let [main, bitmap] = [0, 2].map(|index| &image.metadata[index]);
        let blocks = main.size() / image.size;
        assert_eq!(
            (bitmap.data.u32(16), bitmap.size()),
            (blocks, 24 + blocks.div_ceil(8))
        );
        assert!(bitmap.list.extents.iter().all(|e| e.kind == RECORDED));
        let used = used_blocks(image, 1);
        let there = (0..blocks).filter(|&block| image.block_of(main, block).is_some());
        assert!(there
            .filter(|block| !used.contains(block))
            .eq(free_blocks(image, 1)));
        sizes.push((image.state, blocks));
    }
    let grown = |pair: &[(State, u64)]| pair[1].0 == State::Changed && pair[0].1 < pair[1].1;
    assert!(sizes.windows(2).any(grown), "{sizes:?}");
}
