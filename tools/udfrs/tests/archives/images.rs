// SPDX-License-Identifier: GPL-2.0

//! Partition tables, sessions, raw sectors, containers, and images that are cut short.

use crate::{expect, Place};
use std::fs;
use udfrs::{image::Image, runs::Runs, store::Source};

/// Makes `disk`, with this table, and the image at each of these MiB.
fn partition(place: &Place, table: &str, starts: &str) {
    place.sh(&format!(
        "rm -f disk; truncate -s 20M disk; printf '{table}' | sfdisk -q disk
         for at in {starts}; do dd if=image of=disk bs=1M seek=$at conv=notrunc; done"
    ));
}

#[test]
fn a_volume_is_found_in_its_partition() {
    let place = Place::new();
    place.make("-l Inner");
    for table in [
        r"2048,2048,83\n8192,6000,7\n",
        r"2048,2048,83\n4096,,5\n4200,100,83\n8192,6000,7\n",
        r"label:gpt\n2048,2048\n8192,6000\n",
    ] {
        partition(&place, table, "4");
        place.gives_all("disk");
        expect(place.ctl("info disk"), 0, &["Inner"]);
        expect(place.fsck("-n --strict disk"), 0, &["clean"]);
    }
    // The second GPT will do.
    place.sh("dd if=/dev/zero of=disk count=34 conv=notrunc");
    expect(place.ctl("verify disk --against tree"), 0, &[]);
    // An MBR that counts in sectors of 4096 bytes.
    partition(&place, r"2048,750,7\n", "8");
    place.gives_all("disk");
}

#[test]
fn of_several_volumes_the_user_chooses() {
    let place = Place::new();
    place.make("");
    partition(&place, r"label:gpt\n2048,6000\n16384,6000\n", "1 8");
    expect(
        place.ctl("ls disk"),
        1,
        &["partitions 1, 2 each", "--partition"],
    );
    expect(place.fsck("-y disk"), 8, &["--partition"]);
    expect(place.ctl("ls --partition 3 disk"), 1, &["no partition 3"]);
    expect(place.ctl("rm --partition 1 disk b/3"), 0, &[]);
    expect(place.ctl("ls --partition 1 disk b/3"), 1, &["no such file"]);
    expect(place.ctl("ls --partition 2 disk b/3"), 0, &[]);
    expect(place.ctl("label --partition 2 disk Second"), 0, &[]);
    assert_eq!(place.ctl("label --partition 2 disk").1, "Second\n");
    assert_ne!(place.ctl("label --partition 1 disk").1, "Second\n");
}

#[test]
fn a_change_stays_within_the_partition() {
    let place = Place::new();
    place.make("");
    place.zero(64 * 512..76 * 512);
    partition(&place, r"label:gpt\n2048,12288\n14336,2048\n", "1");
    let outside = || {
        let disk = fs::read(place.directory.path().join("disk")).unwrap();
        [&disk[..1 << 20], &disk[7 << 20..]].concat()
    };
    let before = outside();
    expect(place.fsck("-y disk"), 1, &["repaired"]);
    expect(place.ctl("grow disk"), 0, &["has grown"]);
    expect(place.ctl("rm disk a/1"), 0, &[]);
    expect(place.ctl("add disk tree/a/1 --to a"), 0, &[]);
    expect(place.ctl("close disk"), 1, &["partition"]);
    assert!(outside() == before);
    place.sh("dd if=disk of=image bs=1M skip=1 count=6; udfinfo image | grep -x behindblocks=0");
    expect(place.fsck("-n --strict image"), 0, &[]);
    place.gives_all("image");
}

#[test]
fn a_map_counts_from_the_start_of_the_disk() {
    let place = Place::new();
    place.make("");
    let bad = place.offset("b/3");
    partition(&place, r"2048,6000,7\n", "1");
    place.sh("mv disk image");
    let in_file = bad + (1 << 20)..bad + (1 << 20) + 512;
    place.scratch(in_file.clone());
    expect(place.ctl("extract --mapfile map image out"), 1, &["/b/3"]);
    assert_eq!(place.extracted(), ["a/1", "a/2", "b/film"]);
    let map = place.directory.path().join("map");
    let image = Image::open(&place.image, Default::default(), Some(&map)).unwrap();
    assert_eq!(
        image.missing(),
        Runs::from_iter(std::iter::once(bad..bad + 512))
    );
    assert_eq!(image.file_bytes(bad..bad + 512), in_file);
}

#[test]
fn an_image_that_is_cut_short_gives_what_it_has() {
    let place = Place::new();
    for options in ["", "-m dvd", "-m bd", "-m cdrw"] {
        place.make(options);
        place.sh(&format!(
            "truncate -s {} image",
            place.offset("b/film") + 100_001
        ));
        expect(
            place.ctl("extract image out"),
            1,
            &["/b/film", "the image ends before it"],
        );
        assert_eq!(place.extracted(), ["a/1", "a/2", "b/3"], "{options}");
        expect(place.fsck("-y image"), 4, &["/b/film", "udfrsctl rescue"]);
    }
    place.make("-m dvdr");
    place.sh(&format!("truncate -s {} image", place.offset("b/film")));
    expect(place.ctl("ls image"), 1, &["no VAT", "udfrsctl rescue"]);
    expect(place.fsck("-n image"), 8, &["no VAT", "udfrsctl rescue"]);
}

#[test]
fn a_later_session_is_found_without_its_first_anchor() {
    const START: u64 = 1000;
    let place = Place::new();
    place.sh(&format!(
        "mkdir first; touch first/old; genisoimage -quiet -udf -o sound first
         genisoimage -quiet -udf -C 0,{START} tree | dd of=sound bs=2048 seek={START}"
    ));
    let lose = |first: u64, end: u64| {
        place.sh("cp sound image");
        place.zero((START + first) * 2048..(START + end) * 2048);
    };
    lose(256, 257);
    place.gives_all("image");
    assert_eq!(place.json("info image")["sessions"][1]["start"], START);
    place.scratch((START + 256) * 2048..(START + 257) * 2048);
    place.gives_all("--mapfile map image");
    // Now the recognition sequence is lost too, and the image goes on past the last anchor.
    place.zero(START * 2048..(START + 32) * 2048);
    place.sh("truncate -s +2M image");
    place.gives_all("image");
    // Without its descriptors the session is lost, which is told.
    lose(32, 100);
    expect(place.ctl("ls image"), 1, &["old", "a session is damaged"]);
}

/// The bytes of a CD that holds `image`, in sectors of this `mode` and length.
fn raw(image: &[u8], mode: u8, length: usize) -> Vec<u8> {
    // ECMA-130, 14.3.
    let edc = |bytes: &[u8]| {
        let shift = |code: u32, _| (code >> 1) ^ ((code & 1) * 0xd801_8001);
        (bytes.iter()).fold(0, |code, &byte| (0..8).fold(code ^ u32::from(byte), shift))
    };
    let sectors = (150u32..).zip(image.chunks(2048)).map(|(at, data)| {
        let time =
            [at / 4500, at / 75 % 60, at % 75].map(|part| (part / 10 * 16 + part % 10) as u8);
        let subheader: &[u8] = if mode == 2 {
            &[0, 0, 8, 0, 0, 0, 8, 0]
        } else {
            &[]
        };
        let mut sector = [&[0][..], &[0xff; 10], &[0], &time, &[mode], subheader, data].concat();
        sector.extend(edc(&sector[if mode == 2 { 16 } else { 0 }..]).to_le_bytes());
        sector.resize(length, 0);
        sector
    });
    sectors.flatten().collect()
}

#[test]
fn raw_sectors_are_read_and_checked() {
    let place = Place::new();
    place.make("-m cdrw --sparspace=64");
    let (image, sector) = (
        fs::read(&place.image).unwrap(),
        place.offset("a/2") / 2048 + 3,
    );
    for (mode, length) in [(1, 2352), (2, 2352), (1, 2448)] {
        fs::write(&place.image, raw(&image, mode, length)).unwrap();
        place.zero(0..5000);
        place.gives_all("image");
        expect(place.fsck("-n --strict image"), 0, &[]);
        expect(place.ctl("rm image a/1"), 1, &["raw sectors"]);
        expect(place.ctl("label image New"), 1, &["raw sectors"]);
        place.patch(sector * length as u64 + 100, b"four");
        expect(
            place.ctl("verify image"),
            1,
            &[&format!("/a/2: cannot read block {sector},")],
        );
    }
}

#[test]
fn a_container_is_read_or_named() {
    let place = Place::new();
    place.make("-m dvd");
    for (make, words) in [
        ("gzip -1 < image > x", "gzip"),
        ("head -c 40000 image | xz > x", "xz"),
        ("7z a -tzip -mx0 x.zip image; mv x.zip x", "zip archive"),
        ("tar cf x image", "tar archive"),
        (r"printf 'QFI\373' | cat - image > x", "qemu-img"),
        ("printf conectix | cat - image > x", "dynamic VHD"),
        (
            "head -c 9999 image > x; printf koly >> x; truncate -s +508 x",
            "DMG",
        ),
        (
            "head -c 307200 /dev/zero | cat - image > x; printf NER5 >> x; truncate -s +8 x",
            "NRG",
        ),
        ("echo MEDIA DESCRIPTOR > x", "MDF"),
        ("genisoimage -quiet -o x tree", "only one of ISO 9660"),
    ] {
        place.sh(&format!("rm -f x; {make}"));
        expect(place.ctl("ls x"), 1, &[words]);
        expect(place.fsck("-y x"), 8, &[words]);
    }
    place.sh("cp image x; printf NER5 >> x; truncate -s +8 x");
    place.gives_all("x");
    expect(place.ctl("label x New"), 1, &["only read"]);
    // The footer of a VHD is no part of the disk.
    place.make("");
    place.sh("printf conectix >> image; truncate -s +504 image");
    expect(place.fsck("-n --strict image"), 0, &[]);
}
