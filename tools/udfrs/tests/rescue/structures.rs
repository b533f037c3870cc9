// SPDX-License-Identifier: GPL-2.0

//! Each kind of structure is lost, and things that only look like files are there.

use crate::{
    common::{memory::Memory, noise},
    kit::*,
};
use std::ops::Range;
use udfrs::runs::Runs;
use udfrs_core::{
    format::{
        partition::{SparingEntry, SparingTable},
        tag::{id, Tag},
    },
    inode::Kind,
};

/// The blocks that start with a descriptor for which `chosen` holds, given its tag and file type.
fn descriptors(image: &[u8], chosen: impl Fn(u16, u8) -> bool) -> Vec<Range<u64>> {
    let size = Memory::new(image.to_vec()).disc().size.length();
    let blocks = (0..).step_by(size).zip(image.chunks(size));
    let found = blocks
        .filter(|(_, block)| Tag::intact(block).is_ok_and(|tag| chosen(tag.id.get(), block[27])));
    let found = Vec::from_iter(found.map(|(at, _)| at..at + size as u64));
    assert!(!found.is_empty());
    found
}

fn is_of_volume(tag: u16, _: u8) -> bool {
    (id::PRIMARY_VOLUME..=id::INTEGRITY).contains(&tag)
}

/// The entry of a VAT or of a metadata file.
fn is_map(tag: u16, kind: u8) -> bool {
    matches!(
        (tag, kind),
        (
            id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY,
            0 | 248 | 250..=252
        )
    )
}

/// Every copy of the entry of the file at `path`.
fn entry(image: &[u8], path: &str) -> Vec<Range<u64>> {
    let memory = Memory::new(image.to_vec());
    let (disc, address) = (memory.disc(), memory.file(path).address);
    let sectors = (0..2).map(|replica| disc.sector(address, replica).unwrap().0);
    sectors
        .map(|at| disc.size.bytes(at)..disc.size.bytes(at + 1))
        .collect()
}

fn without(image: &[u8], lost: impl IntoIterator<Item = Range<u64>>) -> Rescued {
    Rescued::of(&Scratched::new(image, lost), PLAIN)
}

const KINDS: [&str; 9] = [
    "",
    "-b 4096",
    "-r 2.50",
    "-m dvd",
    "-m bd",
    "-m cdrw",
    "-m dvd+rw -r 2.50",
    "-m cdr -r 1.50",
    "-m dvdr",
];

#[test]
fn paths_outlive_all_that_leads_to_the_root() {
    let files = sample();
    for options in KINDS {
        let image = master(options, &files, None);
        for (case, chosen) in [
            (
                "anchors",
                &(|tag, _| tag == id::ANCHOR) as &dyn Fn(u16, u8) -> bool,
            ),
            ("volume descriptors", &is_of_volume),
            ("file set and maps", &|tag, kind| {
                tag == id::FILE_SET || is_map(tag, kind)
            }),
            ("all of them", &|tag, kind| {
                is_of_volume(tag, kind) || tag == id::FILE_SET || is_map(tag, kind)
            }),
        ] {
            without(&image, descriptors(&image, chosen))
                .has_just(&files, &format!("{options}: {case}"));
        }
    }
}

#[test]
fn names_outlive_the_entries_of_their_directories() {
    let files = sample();
    for options in ["-m dvd", "-m bd", "--ad=short", "-m dvdr --ad=long"] {
        let image = master(options, &files, None);
        for lost in [&[""][..], &["a"], &["many"], &["", "a"], &["a", "a/deep"]] {
            // Behind a VAT the names lie apart from their entry, so nothing tells whose they are.
            if options.contains("dvdr") && lost.contains(&"a/deep") {
                continue;
            }
            let rescued = without(&image, lost.iter().flat_map(|path| entry(&image, path)));
            rescued.has_just(&files, &format!("{options}: {lost:?}"));
            assert_eq!(rescued.list["complete"], false);
        }
    }
}

#[test]
fn a_file_without_a_name_is_whole_where_the_volume_vouches_for_it() {
    let files = sample();
    for options in ["", "-r 2.50 -b 2048", "-m dvdr"] {
        let image = master(options, &files, None);
        let rescued = without(&image, entry(&image, "b"));
        for (_, data) in files.iter().filter(|(path, _)| path.starts_with("b/")) {
            let [(status, path)] = rescued.holding(data)[..] else {
                panic!("{:#}", rescued.list)
            };
            assert!(
                status == "whole" && path.starts_with("lost+found/#"),
                "{options}: {status} {path}"
            );
        }
    }
}

#[test]
fn a_mirror_without_an_entry_still_fills_gaps() {
    let (files, image) = (sample(), master("-m bd", &sample(), None));
    let mut lost = descriptors(&image, |tag, kind| is_map(tag, kind) && kind == 251);
    lost.push(entry(&image, "a/small")[0].clone());
    let rescued = without(&image, lost);
    rescued.has_just(&files, "mirror");
    assert_eq!(rescued.list["complete"], true);
}

#[test]
fn a_file_with_a_damaged_entry_does_not_get_its_name() {
    let files = Files::from([("file".into(), noise(1, 5000))]);
    let memory = Memory::new(master("-m dvd", &files, None));
    // Its checksum no longer holds.
    memory.flip(memory.entry("file"), 36);
    let rescued = Rescued::of(&memory, PLAIN);
    assert_eq!(
        rescued.holding(&files["file"]),
        [("unsure", "file.damaged")]
    );
}

#[test]
fn spared_packets_are_followed() {
    let files = sample();
    let memory = Memory::new(master("-m cdrw", &files, None));
    let disc = memory.disc();
    let (partition, large) = (
        &disc.partitions[0],
        files.iter().max_by_key(|(_, data)| data.len()).unwrap().0,
    );
    let sparing = partition.sparing().unwrap();
    let blocks = [
        memory.file("a").address,
        memory.file(large).extents[0].address,
    ];
    for (index, (address, spare)) in blocks.into_iter().zip(sparing.spares()).enumerate() {
        let first = address.block / 32 * 32;
        let from = (partition.sectors().start as usize + first as usize) * 2048;
        let mut bytes = memory.bytes.borrow_mut();
        bytes.copy_within(from..from + 32 * 2048, spare.start as usize * 2048);
        bytes[from..][..32 * 2048].fill(0x55);
        drop(bytes);
        let offset = size_of::<SparingTable>() + index * size_of::<SparingEntry>();
        for table in sparing.tables() {
            memory.edit(table.0, offset, |entry: &mut SparingEntry| {
                entry.original = first.into()
            });
        }
    }
    let image = memory.bytes.borrow().clone();
    without(&image, []).has_just(&files, "sound");
    without(&image, descriptors(&image, is_of_volume)).has_just(&files, "no descriptors");
    // Only the packet with descriptors tells where it belongs.
    let rescued = without(
        &image,
        descriptors(&image, |tag, _| tag == id::SPARING_TABLE),
    );
    assert!(rescued.files["a/small"] == files["a/small"]);
    assert_eq!(rescued.item(large)["status"], "unsure");
}

#[test]
fn an_image_among_the_files_stays_a_file() {
    let inner = Files::from_iter((0..90).map(|n| (format!("in/{n}"), noise(500 + n, 3000))));
    for (outer, nested) in [
        ("-m dvd", "-m dvd"),
        ("", "-m bd"),
        ("-m bd", "-m bd"),
        ("-m dvdr", "-m dvdr"),
        ("-m cdr", ""),
        ("-r 2.50", "-m cdr"),
    ] {
        let mut files = sample();
        files.insert("a/disc.iso".into(), master(nested, &inner, None));
        let image = master(outer, &files, None);
        let start = image
            .windows(64)
            .position(|at| at == &inner["in/0"][..64])
            .unwrap();
        let within = files["a/disc.iso"]
            .windows(64)
            .position(|at| at == &inner["in/0"][..64])
            .unwrap();
        let stored = (start - within) as u64..(start - within + files["a/disc.iso"].len()) as u64;
        let lost = descriptors(&image, |tag, kind| {
            is_of_volume(tag, kind) || tag == id::FILE_SET || is_map(tag, kind)
        });
        let mut lost = Runs::from_iter(lost);
        lost.remove(stored);
        without(&image, lost.iter()).has_just(&files, &format!("{nested} on {outer}"));

        // Without its entry, what it holds comes back apart from the tree.
        lost.extend(entry(&image, "a/disc.iso"));
        let mut rescued = without(&image, lost.iter());
        for (status, path) in inner.values().flat_map(|data| rescued.holding(data)) {
            assert!(
                status == "unsure" && path.starts_with("lost+found/volume-at-"),
                "{outer}: {path}"
            );
        }
        rescued
            .files
            .retain(|path, _| !path.starts_with("lost+found/"));
        files.remove("a/disc.iso");
        rescued.has_just(&files, &format!("{nested} on {outer}, without its entry"));
    }
}

#[test]
fn the_files_of_an_earlier_format_are_not_passed_off_as_current() {
    let old = Files::from_iter((0..400).map(|n| (format!("old/{n}"), noise(500 + n, 200))));
    let files = Files::from_iter((0..3).map(|n| (format!("d/{n}"), noise(n, 3000))));
    for (before, now) in [
        ("", ""),
        ("-b 2048", ""),
        ("-r 2.50", ""),
        ("-r 2.50", "-r 2.50"),
        ("", "--read-only"),
    ] {
        let blocks = if before.contains("2048") { 1500 } else { 6000 };
        let (mut image, earlier) = (
            master(now, &files, Some(6000)),
            master(before, &old, Some(blocks)),
        );
        let partition = Memory::new(image.clone()).disc().partitions[0].sectors();
        for at in partition.map(|sector| sector as usize * 512).skip(40) {
            if image[at..][..512] == [0; 512] {
                image[at..][..512].copy_from_slice(&earlier[at..][..512]);
            }
        }
        let all = Rescued::of(&&image[..], DELETED);
        assert!(
            old.values().any(|data| !all.holding(data).is_empty()),
            "{before}"
        );
        let bare = descriptors(&image, is_of_volume);
        for (rescued, may_show) in [
            (without(&image, entry(&image, "d")), now == "--read-only"),
            (without(&image, [entry(&image, "d"), bare].concat()), true),
            (all, true),
        ] {
            assert!(
                files.values().all(|data| !rescued.holding(data).is_empty()),
                "{before}, {now}: {}",
                rescued.list["notes"]
            );
            for (status, path) in old.values().flat_map(|data| rescued.holding(data)) {
                assert!(
                    may_show && status == "unsure" && path.starts_with("lost+found/"),
                    "{before}, {now}: {status} {path}"
                );
            }
        }
    }
}

#[test]
fn an_entry_that_deleting_has_left_alone_is_not_current() {
    let (files, image) = (sample(), master("", &sample(), None));
    let mut after = change(&image, |mount| {
        open(mount, "a")
            .unlink(b"small", &open(mount, "a/small"))
            .unwrap()
    });
    let place = entry(&image, "a/small")[0].clone();
    let place = place.start as usize..place.end as usize;
    after[place.clone()].copy_from_slice(&image[place]);
    assert_eq!(
        without(&after, entry(&after, "b")).holding(&files["a/small"]),
        []
    );
    let rescued = Rescued::of(&&after[..], DELETED);
    let [("unsure", path)] = rescued.holding(&files["a/small"])[..] else {
        panic!("{:#}", rescued.list)
    };
    assert!(path.starts_with("lost+found/deleted/"));
}

#[test]
fn earlier_generations_give_deleted_files_and_stand_in_for_lost_entries() {
    let [first, second, gone] = [1, 2, 3].map(|seed| noise(seed, 5000));
    let files = Files::from([
        ("d/kept".into(), first.clone()),
        ("d/gone".into(), gone.clone()),
    ]);
    let image = change(&master("-m dvdr", &files, Some(3000)), |mount| {
        open(mount, "d/kept").write_all(0, &second).unwrap();
        mount.sync().unwrap();
        open(mount, "d")
            .unlink(b"gone", &open(mount, "d/gone"))
            .unwrap();
        create(&open(mount, "d"), "empty", Kind::Regular);
    });
    let mut expected = Files::from([("d/kept".into(), second), ("d/empty".into(), Vec::new())]);
    without(&image, []).has_just(&expected, "current");

    let rescued = without(&image, entry(&image, "d/kept"));
    assert_eq!(rescued.holding(&first), [("unsure", "d/kept.earlier")]);
    assert!(!rescued.files.contains_key("d/kept"));
    let rescued = without(&image, entry(&image, "d"));
    assert_eq!(rescued.holding(&expected["d/kept"]), [("unsure", "d/kept")]);
    assert_eq!(rescued.holding(&gone), []);

    expected.extend([
        ("lost+found/deleted/d/kept".into(), first),
        ("lost+found/deleted/d/gone".into(), gone),
    ]);
    let rescued = Rescued::of(&&image[..], DELETED);
    rescued.has_just(&expected, "deleted");
    assert_eq!(rescued.item("lost+found/deleted/d/gone")["deleted"], true);
}

#[test]
fn an_earlier_session_is_kept_apart() {
    let (old, new) = (Files::from([("old".into(), noise(1, 9000))]), sample());
    let (mut image, second) = (
        master("-m dvd", &old, None),
        Memory::new(master("-m dvd", &new, None)),
    );
    let start = image.len() as u32 / 2048;
    let own = descriptors(&second.bytes.borrow(), is_of_volume);
    let partition = second.disc().partitions[0].sectors();
    for sector in own
        .iter()
        .map(|bytes| bytes.start / 2048)
        .filter(|at| !partition.contains(at))
    {
        second.poke(sector, |block| {
            let places: &[usize] = match block[0].into() {
                id::ANCHOR => &[12, 20, 28],
                id::PARTITION => &[12, 188],
                id::LOGICAL_VOLUME => &[12, 436],
                _ => &[12],
            };
            for &at in places {
                let moved = u32::from_le_bytes(block[at..][..4].try_into().unwrap()) + start;
                block[at..][..4].copy_from_slice(&moved.to_le_bytes());
            }
            Tag::reseal(block).unwrap();
        });
    }
    image.extend(second.bytes.take());
    without(&image, []).has_just(&new, "sound");
    let later = |chosen: &dyn Fn(u16, u8) -> bool| {
        descriptors(&image, chosen)
            .into_iter()
            .filter(|at| at.start / 2048 > start.into())
    };
    without(&image, later(&|tag, _| tag == id::ANCHOR)).has_just(&new, "no anchors");
    let rescued = without(&image, later(&is_of_volume));
    assert!(new.values().all(|data| rescued.holding(data).len() == 1));
    assert_eq!(rescued.list["complete"], false);
    assert_eq!(rescued.holding(&old["old"]), [("unsure", "old")]);
    let rescued = Rescued::of(&&image[..], DELETED);
    assert_eq!(
        rescued.holding(&old["old"]),
        [("unsure", "lost+found/volume-at-589824/old")]
    );
}
