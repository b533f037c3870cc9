// SPDX-License-Identifier: GPL-2.0

//! DVD-Video and Blu-ray movies.

use crate::{
    common::{self, ctl, fsck, memory::Memory, mkfs, noise, outcome, run},
    Studio,
};
use serde_json::Value;
use std::fs;
use udfrs::{
    disc::{file::File, Disc, Locator},
    store::Drive,
    sums::{Digest, Sha256},
};

const BLOCK: usize = 2048;

fn sum(data: &[u8]) -> Value {
    let digits = Sha256::digest(data)
        .into_iter()
        .map(|byte| format!("{byte:02x}"));
    digits.collect::<Vec<_>>().concat().into()
}

/// A DVD that dvdauthor has made, with two title sets, and menus in all three sets.
fn authored() -> Studio {
    let studio = Studio::new();
    let frames = (0..12).map(|seed| [&b"FRAME\n"[..], &noise(seed, 352 * 288 * 3 / 2)].concat());
    let header = b"YUV4MPEG2 W352 H288 F25:1 Ip A59:54 C420mpeg2\n".to_vec();
    let video = Vec::from_iter([header].into_iter().chain(frames)).concat();
    fs::write(studio.home.path().join("raw"), video).unwrap();
    studio.shell(
        "mpeg2enc -f 8 -a 2 -o video <raw; mplex -f 8 -o clip video
        pgc='<pgc><vob file=\"clip\"/></pgc>'
        set=\"<titleset><menus>$pgc</menus><titles>$pgc$pgc</titles></titleset>\"
        echo \"<dvdauthor><vmgm><menus>$pgc</menus></vmgm>$set$set</dvdauthor>\" >plan
        VIDEO_FORMAT=PAL dvdauthor -o tree -x plan",
    );
    studio
}

fn video_ts(studio: &Studio, name: &str) -> Vec<u8> {
    fs::read(studio.tree.join("VIDEO_TS").join(name)).unwrap()
}

fn number(bytes: &[u8], offset: usize) -> usize {
    u32::from_be_bytes(bytes[offset..][..4].try_into().unwrap()) as usize
}

/// Adds `blocks` to the numbers at `offsets` of an IFO, and of its BUP.
fn shift(studio: &Studio, stem: &str, offsets: &[usize], blocks: i32) {
    let mut bytes = video_ts(studio, &format!("{stem}.IFO"));
    for &offset in offsets {
        let moved = (number(&bytes, offset) as i32 + blocks).to_be_bytes();
        bytes[offset..][..4].copy_from_slice(&moved);
    }
    for extension in ["IFO", "BUP"] {
        studio.put(&format!("VIDEO_TS/{stem}.{extension}"), &bytes);
    }
}

/// Where in VIDEO_TS.IFO the four titles have the blocks of their sets.
fn title_rows(studio: &Studio) -> [usize; 4] {
    let table = number(&video_ts(studio, "VIDEO_TS.IFO"), 0xc4) * BLOCK;
    [0, 1, 2, 3].map(|title| table + 16 + 12 * title)
}

/// Asserts that libdvdread finds the `wanted` bytes, and that they lie where a player goes for them.
fn assert_plays(studio: &Studio, wanted: &dyn Fn(&str) -> Vec<u8>) {
    let (found, image) = (studio.ask("dvd"), fs::read(&studio.image).unwrap());
    let first = found["blocks"]["VIDEO_TS.IFO"].as_u64().unwrap() as usize;
    let at = |block: usize| &image[block * BLOCK..];
    let rows = title_rows(studio).map(|row| first + number(at(first), row));
    let mut checked = 0;
    for (stem, start) in [
        ("VIDEO_TS", first),
        ("VTS_01_0", rows[0]),
        ("VTS_02_0", rows[2]),
    ] {
        let field = |offset| start + number(at(start), offset);
        let copy = start + field(0x0c) - field(0x1c);
        let mut parts = vec![("IFO", start), ("VOB", field(0xc0)), ("BUP", copy)];
        parts.extend((start != first).then(|| ("", field(0xc4))));
        for (extension, block) in parts {
            let name = match extension {
                "" => format!("{}1.VOB", &stem[..7]),
                _ => format!("{stem}.{extension}"),
            };
            assert_eq!(found["blocks"][&name], block, "{name}");
            assert_eq!(found["sums"][&name], sum(&wanted(&name)), "{name}");
            assert!(at(block).starts_with(&wanted(&name)), "{name}");
            checked += 1;
        }
    }
    assert_eq!(found["blocks"].as_object().unwrap().len(), checked);
}

#[test]
fn a_dvd_plays_at_the_addresses_that_its_ifo_files_give() {
    let studio = authored();
    studio.put("About.txt", "It sorts before the video.");
    studio.master("-m dvd-video");
    assert_plays(&studio, &|name| video_ts(&studio, name));
    assert!(studio.master("-m dvd").contains("-m dvd-video"));

    // Other authoring programs leave gaps, and long titles come in parts.
    shift(&studio, "VIDEO_TS", &[0x0c], 7);
    shift(&studio, "VIDEO_TS", &title_rows(&studio)[..2], 20);
    shift(&studio, "VIDEO_TS", &title_rows(&studio)[2..], 100);
    shift(&studio, "VTS_01_0", &[0xc0, 0xc4, 0x0c], 3);
    shift(&studio, "VTS_01_0", &[0xc4, 0x0c], 16);
    shift(&studio, "VTS_01_0", &[0x0c], 31);
    let titles = video_ts(&studio, "VTS_02_1.VOB");
    studio.put("VIDEO_TS/VTS_02_1.VOB", &titles[..5 * BLOCK]);
    studio.put("VIDEO_TS/VTS_02_2.VOB", &titles[5 * BLOCK..]);
    studio.shell("ln -f tree/VIDEO_TS/VTS_02_0.IFO tree/VIDEO_TS/VTS_02_0.BUP");
    studio.master("-m dvd-video --checksums");
    assert_plays(&studio, &|name| match name {
        "VTS_02_1.VOB" => titles.clone(),
        _ => video_ts(&studio, name),
    });
    run(&mut ctl("verify", &studio.image));
    studio.shell("7z x -tiso -oiso image; diff -r -x SHA256SUMS tree iso");
    studio.assert_reproducible("-m dvd-video --checksums");
}

#[test]
fn a_dvd_that_breaks_a_rule_is_refused_with_the_file_and_the_rule() {
    let studio = authored();
    studio.shell("mv tree good");
    for (change, file, rule) in [
        ("mv $PWD ../video_ts", "VIDEO_TS", "in capitals"),
        ("mv VTS_01_1.VOB vts_01_1.vob", "vts_01_1.vob", "capitals"),
        ("rm VTS_02_0.BUP", "VTS_02_0.BUP", "missing"),
        ("rm VTS_02_0.VOB", "VTS_02_0.VOB", "missing"),
        (
            "truncate -s -2048 VTS_01_1.VOB",
            "VTS_01_1.VOB",
            "1 blocks before",
        ),
        ("truncate -s 0 VIDEO_TS.VOB", "VIDEO_TS.VOB", "cut short"),
        ("rm VTS_02_*", "VTS_02_0.IFO", "missing"),
        ("truncate -s 1G VTS_02_1.VOB", "VTS_02_1.VOB", "1 GiB"),
        (
            "truncate -s +1 VTS_01_1.VOB",
            "VTS_01_1.VOB",
            "whole blocks",
        ),
        (
            "truncate -s +4096 VTS_01_1.VOB",
            "VTS_01_1.VOB",
            "2 blocks too long",
        ),
        ("truncate -s +2048 VTS_01_0.BUP", "VTS_01_0.BUP", "copy of"),
        (
            "truncate -s 2048 VIDEO_TS.[IB]*",
            "VIDEO_TS.IFO",
            "past its end",
        ),
        (
            "cp VTS_01_1.VOB VTS_01_3.VOB",
            "VTS_01_3.VOB",
            "no IFO leads",
        ),
        (
            "cp VIDEO_TS.IFO VTS_01_0.IFO",
            "VTS_01_0.IFO",
            "DVDVIDEO-VTS",
        ),
        (
            "ln -sf VTS_01_1.VOB VTS_02_1.VOB",
            "VTS_02_1.VOB",
            "no link",
        ),
    ] {
        studio.shell(&format!(
            "rm -rf tree; cp -r good tree; cd tree/VIDEO_TS; {change}"
        ));
        studio.refuses("-m dvd-video", &[file, rule]);
    }
    studio.shell("rm -r tree; mv good tree");
    studio.refuses("-m dvd-video -r 2.01", &["1.02"]);
    shift(&studio, "VIDEO_TS", &title_rows(&studio)[2..], 1 << 30);
    studio.refuses("-m dvd-video", &["VIDEO_TS.IFO", "past the end of any DVD"]);
}

fn sums(studio: &Studio) -> Value {
    let files = common::contents(&studio.tree).into_iter();
    let files = files.filter(|(name, _)| !name.ends_with('/'));
    Value::from_iter(files.map(|(name, data)| (name, sum(&data))))
}

#[test]
fn libbluray_lists_and_splices_a_mastered_movie() {
    let Some(original) = common::corpus_image("bdinfo-rs-bluray-2.50-tsmuxer.img") else {
        return;
    };
    let studio = Studio::new();
    fs::write(&studio.image, original).unwrap();
    run(ctl("extract", &studio.image).arg(&studio.tree));
    let play = || {
        let titles = String::from_utf8(studio.shell("bd_list_titles -a image")).unwrap();
        (titles, studio.shell("bd_splice -t 1 image"))
    };
    let wanted = play();
    assert!(wanted.0.contains("00000.mpls") && wanted.1.len() > 1 << 20);
    studio.shell("chmod -R u+w tree");
    studio.master("-m bd");
    assert!(play() == wanted);
}

fn movie(clips: u64) -> Studio {
    let studio = Studio::new();
    for clip in 0..clips {
        studio.put(&format!("BDMV/STREAM/{clip:05}.m2ts"), noise(clip, 6144));
        studio.put(&format!("BDMV/CLIPINF/{clip:05}.clpi"), noise(clip, 300));
    }
    studio.put("BDMV/index.bdmv", "index");
    studio.put("CERTIFICATE/id.bdmv", "id");
    studio.put("CERTIFICATE/BACKUP/id.bdmv", "id");
    studio.shell("cd tree/BDMV; mkdir BACKUP; cp -al CLIPINF index.bdmv BACKUP");
    studio
}

#[test]
fn streams_are_aligned_real_time_files_between_originals_and_backups() {
    let studio = movie(100);
    studio.put("BDMV/STREAM/00100.m2ts", [0; 61_440]);
    studio.master("-m bd");
    assert_eq!(studio.ask("tree"), sums(&studio));
    let memory = Memory::new(fs::read(&studio.image).unwrap());
    let mut places = Vec::new();
    for name in sums(&studio).as_object().unwrap().keys() {
        let file = memory.file(name);
        let (sector, is_stream) = (
            memory.sector(file.extents[0].address),
            name.contains("STREAM"),
        );
        assert_eq!(
            file.entry.file_type(),
            if is_stream { 249 } else { 5 },
            "{name}"
        );
        assert!(
            file.link_count() == 1 && (!is_stream || sector % 32 == 0),
            "{name}"
        );
        places.push((
            sector,
            u8::from(is_stream) + 2 * u8::from(name.contains("BACKUP")),
        ));
    }
    places.sort();
    assert!(places.is_sorted_by_key(|place| place.1));
    studio.assert_reproducible("-m bd");
}

#[test]
fn a_long_stream_is_cut_between_its_units() {
    let studio = movie(1);
    studio.shell("truncate -s 1200M tree/BDMV/STREAM/00000.m2ts");
    // Its zeros would fill the disk, so the image is made sparse on its way.
    let program = env!("CARGO_BIN_EXE_mkfs-udfrs");
    studio.shell(&format!(
        "'{program}' -m bd --from tree - | dd bs=1M iflag=fullblock conv=sparse of=image"
    ));
    run(&mut fsck("-n --strict", &studio.image));
    let drive = Drive::open(&studio.image).unwrap();
    let disc = Disc::open(&drive, Locator::default(), &mut Default::default()).unwrap();
    let find = |path: &[u8], file: &File| path.ends_with(b".m2ts").then(|| file.extents.clone());
    let extents = disc
        .search(disc.file_set.unwrap().1.root.address(), |_| true, find)
        .unwrap();
    assert_eq!(extents.len(), 2);
    assert_eq!(extents[0].bytes % (3 << 16), 0);
}

#[test]
fn fsck_warns_of_a_movie_just_if_libudfread_cannot_open_it() {
    let (studio, other) = (movie(100), Studio::new());
    for number in 0..1500 {
        other.put(&format!("other/{number}"), noise(number, 3000));
    }
    // The smaller volume has no room to keep the metadata file in one extent.
    for (options, blocks, is_within_reach) in [
        ("-m bdre", "65536", true),
        ("-m bdr-pow", "131072", true),
        ("-b 2048", "16384", true),
        ("-m bdre", "10000", false),
    ] {
        run(mkfs(options).arg("-f").arg(&studio.image).arg(blocks));
        for source in [other.tree.join("other"), studio.tree.join(".")] {
            run(ctl("add", &studio.image).arg(source));
        }
        let mut found = studio.ask("tree");
        found
            .as_object_mut()
            .unwrap()
            .retain(|name, _| !name.starts_with("other/"));
        assert_eq!(
            found == sums(&studio),
            is_within_reach,
            "{options} {blocks}"
        );
        let (status, said) = outcome(&mut fsck("-n", &studio.image));
        assert!(
            status == 0 && said.contains("libudfread") != is_within_reach,
            "{said}"
        );
        fs::remove_file(&studio.image).unwrap();
    }
}
