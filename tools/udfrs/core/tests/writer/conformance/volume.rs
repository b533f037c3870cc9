// SPDX-License-Identifier: GPL-2.0

//! The descriptors of a volume as a whole.

use super::{
    image::*,
    specimens::{volumes, State},
};
use udfrs::mkfs::{
    layout::Media,
    names::{Names, Naming},
};
use udfrs_core::format::time::Time;

const OURS: &[u8; 32] = b"\0*Linux udfrs\0\0\0\0\0\0\0\0\0\0\0\x04\x05\0\0\0\0\0\0";

pub fn assert_ours(field: &[u8]) {
    assert_eq!(field[..32], *OURS);
}

/// Checks an identifier that has the revision and then `rest` as its suffix.
pub fn assert_defined(image: &Image, field: &[u8], identifier: &str, rest: [u8; 2]) {
    assert_eq!((field[0], field.entity(0)), (0, identifier));
    assert_eq!(field.u16(24), image.revision);
    assert_eq!(field[26..32], [rest[0], rest[1], 0, 0, 0, 0]);
}

pub const LINUX: [u8; 2] = [4, 5];

fn assert_cs0(field: &[u8]) {
    assert!(field.starts_with(b"\0OSTA Compressed Unicode") && field[24..64].is_zero());
}

pub fn dstring(field: &[u8]) -> String {
    let (&length, rest) = field.split_last().unwrap();
    let (used, gap) = rest.split_at(length.into());
    assert!(length != 1 && gap.is_zero(), "{field:?}");
    match length {
        0 => String::new(),
        _ => text(used),
    }
}

/// Every descriptor that is in use.
pub fn descriptors(image: &Image) -> Vec<Tagged> {
    let mut all = image.sequences().concat();
    all.extend(image.anchors().into_iter().map(|at| image.tagged(at)));
    all.extend(image.integrity_sequence());
    all.extend(image.sparing.iter().cloned());
    all.extend(
        image
            .blocks(&image.file_set_extent())
            .map(|at| image.at(at)),
    );
    for set in image.space_sets().iter().flatten() {
        all.push(Tagged::new(set.address.block, &image.content(set)));
    }
    for file in image.every_file() {
        all.push(file.entry.clone());
        all.extend(file.list.chain.iter().map(|link| image.at(link.address)));
        all.extend(file.names.iter().map(|name| name.fid.clone()));
        if !file.attributes.is_empty() {
            all.push(Tagged::new(file.address.block, &file.attributes));
        }
    }
    if let Some(bitmap) = image.metadata.get(2) {
        let first = image.block_of(bitmap, 0).unwrap_or(bitmap.address);
        all.push(Tagged::new(first.block, &bitmap.data));
    }
    all
}

#[test]
fn the_first_32_kib_are_left_to_the_host() {
    for image in volumes(|_| true) {
        assert!(image.bytes(0, 32768).is_zero());
        assert_eq!(image.descriptor(tag::UNALLOCATED).u32(20), 0, "extents");
    }
}

#[test]
fn the_recognition_sequence_has_one_extended_area() {
    for image in volumes(|_| true) {
        let standard = ["NSR02", "NSR03"][usize::from(image.revision >= 0x200)];
        let step = image.size.max(2048);
        for (name, index) in ["BEA01", standard, "TEA01"].into_iter().zip(0..) {
            let found = image.bytes(32768 + index * step, step);
            assert_eq!(found[..7], *format!("\0{name}\x01").as_bytes());
            assert!(found[7..].is_zero());
        }
        assert!(image.bytes(32768 + 3 * step, step).is_zero());
    }
}

#[test]
fn a_finished_volume_has_anchors_at_its_end() {
    for image in volumes(|_| true) {
        let wanted = match (&image.vat, image.state) {
            (None, _) => &[256, image.last - 256, image.last][..],
            (_, State::Closed) => &[256, image.last - 256],
            _ => &[256],
        };
        assert_eq!(image.anchors(), wanted);
        for &sector in wanted {
            assert_eq!(image.read(sector)[16..], image.read(256)[16..]);
        }
    }
}

#[test]
fn both_sequences_are_whole_terminated_and_apart() {
    use tag::*;
    for image in volumes(|_| true) {
        let [main, reserve] = image.sequences();
        let mut ids = Vec::from_iter(main.iter().map(|found| found.u16(0)));
        ids[..main.len() - 1].sort();
        let each_once = [PRIMARY, INFORMATION, PARTITION, LOGICAL, UNALLOCATED];
        assert_eq!(ids, [&each_once[..], &[TERMINATOR]].concat());
        assert!((main.iter().map(|d| &d[16..])).eq(reserve.iter().map(|d| &d[16..])));

        let anchor = image.read(256);
        let [first, second] = [16, 24].map(|at| {
            let (sectors, start) = (anchor.u32(at) / image.size, anchor.u32(at + 4));
            assert!(sectors >= 16);
            // No medium has ECC blocks of more than 32 sectors.
            start / 32..(start + sectors).div_ceil(32)
        });
        assert!(first.end <= second.start);
        assert!(image.vat.is_some() || anchor.u32(28) >= image.start + image.length);

        let ends = |run: &[Tagged]| run.last().unwrap().u16(0) == TERMINATOR;
        assert!(ends(&image.integrity_sequence()));
        let set = Vec::from_iter(
            image
                .blocks(&image.file_set_extent())
                .map(|at| image.at(at)),
        );
        assert!(set[0].u16(0) == FILE_SET && (set.len() == 1 || set.len() == 2 && ends(&set)));
    }
}

#[test]
fn every_tag_is_sealed_for_its_place() {
    assert_eq!(crc(&[0x70, 0x6a, 0x77]), 0x3299);
    for image in volumes(|_| true) {
        for found in descriptors(image) {
            let (id, covered) = (found.u16(0), found.u16(10) as usize);
            assert_eq!(found.u32(12), found.location, "the location of tag {id}");
            assert_eq!(found.u16(2), 2 + u64::from(image.revision >= 0x200));
            assert_eq!((found[4], found[5]), (checksum(&found), 0));
            assert_eq!(found.u16(6), 0, "the serial number of tag {id}");
            let wanted = match id {
                tag::BITMAP => 8,
                tag::CONTINUATION if image.revision < 0x201 => 8,
                _ => found.len() - 16,
            };
            assert_eq!(covered, wanted, "the CRC length of tag {id}");
            assert_eq!(found.u16(8), u64::from(crc(&found[16..][..covered])));
        }
    }
}

#[test]
fn identifiers_have_their_suffixes_and_reserved_fields_are_zero() {
    for image in volumes(|_| true) {
        for found in descriptors(image) {
            let domain = |at| assert_defined(image, &found[at..], "*OSTA UDF Compliant", [0; 2]);
            let (ours, reserved) = match found.u16(0) {
                tag::SPARING_TABLE => {
                    assert_defined(image, &found[16..], "*UDF Sparing Table", LINUX);
                    (None, 50..52)
                }
                tag::PRIMARY => (Some(388), 490..512),
                tag::ANCHOR => (None, 32..512),
                tag::INFORMATION => {
                    assert_defined(image, &found[20..], "*UDF LV Info", LINUX);
                    (Some(352), 0..0)
                }
                tag::PARTITION => (Some(196), 356..512),
                tag::LOGICAL => {
                    domain(216);
                    (Some(272), 0..0)
                }
                tag::TERMINATOR => (None, 16..512),
                tag::INTEGRITY => (Some(80 + 8 * image.maps.len()), 48..72),
                tag::FILE_SET => {
                    domain(416);
                    (None, 480..512)
                }
                tag::NAME if found.u16(36) != 0 => (Some(38), 0..0),
                tag::ENTRY => (Some(128), 26..27),
                tag::EXTENDED_ENTRY => (Some(168), 132..136),
                _ => continue,
            };
            ours.inspect(|&at| assert_ours(&found[at..]));
            assert!(found[reserved].is_zero(), "tag {}", found.u16(0));
        }
        for map in image.maps.iter().filter(|map| map[0] == 2) {
            assert_defined(image, &map[4..], map.entity(4), LINUX);
            assert!(map[2..4].is_zero());
        }
    }
}

#[test]
fn the_volume_is_one_of_one_and_uses_cs0() {
    for image in volumes(|_| true) {
        let [primary, information, logical] =
            [tag::PRIMARY, tag::INFORMATION, tag::LOGICAL].map(|id| image.descriptor(id));
        let set = image.file_set();
        assert_eq!([56, 58, 60, 62].map(|at| primary.u16(at)), [1, 1, 2, 3]);
        assert_eq!([28, 30].map(|at| set.u16(at)), [3, 3]);
        let lists = [primary.u32(64), primary.u32(68), set.u32(32), set.u32(36)];
        assert_eq!(lists, [1; 4]);
        for field in [
            &primary[200..],
            &primary[264..],
            &information[52..],
            &logical[20..],
            &set[48..],
            &set[240..],
        ] {
            assert_cs0(field);
        }
        assert!(primary[344] == 0 && primary.entity(344).starts_with('*'));

        let labels = [&logical[84..212], &information[116..244], &set[112..240]];
        assert_eq!(labels.map(dstring), ["LinuxUDF"; 3]);
        assert_eq!(
            [&primary[24..56], &set[304..336]].map(dstring),
            ["LinuxUDF"; 2]
        );
        assert_eq!(dstring(&information[244..280]), "");
    }
}

#[test]
fn the_volume_set_is_named_after_the_time_and_a_label_is_never_empty() {
    let now = Time {
        seconds: 0x6543_21ab,
        nanoseconds: 0,
    };
    let names = Names::new(&Naming::default(), now, 0xc0ffee).unwrap();
    assert!(dstring(&names.volume_set).starts_with("654321ab00c0ffee"));
    let empty = Naming {
        label: Some(String::new()),
        ..Naming::default()
    };
    assert!(Names::new(&empty, now, 0).is_err());
}

#[test]
fn the_maps_lead_to_one_aligned_partition() {
    for image in volumes(|_| true) {
        let [logical, partition] = [tag::LOGICAL, tag::PARTITION].map(|id| image.descriptor(id));
        assert_eq!(logical.u32(212), image.size);
        assert_eq!(logical.u32(268), image.maps.len() as u64);
        let contents = ["+NSR02", "+NSR03"][usize::from(image.revision >= 0x200)];
        assert_eq!(partition.entity(24), contents);
        assert_eq!(image.start % 32, 0);

        let kind = |map: &Vec<u8>| {
            let at = if map[0] == 1 { 2 } else { 36 };
            assert_eq!([map.u16(at), map.u16(at + 2)], [1, partition.u16(22)]);
            match map[..2] {
                [1, 6] => "plain".into(),
                [2, 64] => map.entity(4).replace("*UDF ", "").replace(" Partition", ""),
                _ => panic!("{map:?}"),
            }
        };
        let kinds = Vec::from_iter(image.maps.iter().map(kind)).join(" ");
        let allowed = [
            "plain",
            "Sparable",
            "plain Virtual",
            "plain Metadata",
            "Sparable Metadata",
        ];
        assert!(allowed.contains(&&*kinds), "{kinds}");
    }
}

/// The names of files and of directories.
pub fn counts(image: &Image) -> [u64; 2] {
    let directories = image.files.iter().filter(|file| file.kind() == 4);
    let names = Vec::from_iter(directories.flat_map(File::children));
    let below = names.iter().filter(|name| name.is(bit::DIRECTORY)).count();
    [names.len() - below, below + 1].map(|count| count as u64)
}

/// Checks the minimum read, minimum write and maximum write revision.
pub fn assert_revisions(image: &Image, field: &[u8]) {
    assert_eq!(field.u16(0), image.revision.min(0x250));
    assert_eq!(field.u16(2), image.revision);
    assert!((image.revision..=0x260).contains(&field.u16(4)));
}

#[test]
fn the_integrity_descriptor_sums_the_volume_up() {
    for image in volumes(|image| image.vat.is_none()) {
        let (integrity, partitions) = (image.integrity(), image.maps.len());
        assert!(image.descriptor(tag::LOGICAL).u32(432) >= 8192);
        assert_eq!(
            (integrity.u32(28), integrity.u32(72)),
            (1, partitions as u64)
        );
        // mkfs.udfrs has been told that it is 1970, and the driver that it is 2023.
        let year = if image.state == State::Made {
            1970
        } else {
            2023
        };
        assert_eq!(integrity.u16(18), year);

        let (tables, usage) = integrity[80..].split_at(8 * partitions);
        assert_eq!([usage.u32(32), usage.u32(36)], counts(image));
        assert_revisions(image, &usage[40..]);
        let sizes = image.metadata.first().map(|main| main.size() / image.size);
        for (index, size) in [image.length].into_iter().chain(sizes).enumerate() {
            let free = match image.access {
                0 => UNSET,
                1 => 0,
                _ => super::space::free_blocks(image, index as u64).len() as u64,
            };
            let recorded = [index, partitions + index].map(|at| tables.u32(4 * at));
            assert_eq!(recorded, [free, size], "partition {index}");
        }
    }
}

#[test]
fn no_structure_is_of_another_revision() {
    for image in volumes(|_| true) {
        let is_old = image.revision < 0x200;
        if is_old {
            assert!(!image.every_file().any(File::is_extended));
            assert!(image.file_set()[464..480].is_zero());
        } else {
            assert!(image.file("/Non-Allocatable Space").is_none());
        }
        let vat = image.vat.as_ref().map(File::kind);
        assert!(vat.is_none_or(|kind| kind == if is_old { 0 } else { 248 }));
    }
    for image in volumes(|image| image.preset() == Some(Media::Hd)) {
        assert!(image.files.iter().all(File::is_extended));
    }
}
