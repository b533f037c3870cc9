// SPDX-License-Identifier: GPL-2.0

//! No wrong file gets a real name, and no loss goes untold.

use crate::{common::contents, expect, Place};
use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Command,
};

#[test]
fn a_bad_sector_is_named_and_a_second_run_adds_its_file() {
    let place = Place::new();
    place.sh("ln tree/a/1 tree/b/twin; ln -s 1 tree/a/link; mkfifo tree/pipe; chmod 555 tree/b");
    place.make("-m dvd");
    place.sh("cp image sound");
    let bad = place.offset("b/film") + (1 << 20) + 5 * 2048;
    place.scratch(bad + 512..bad + 1024);
    let words = format!("/b/film: cannot read block {}, at byte 1058816", bad / 2048);
    expect(place.ctl("extract --mapfile map image out"), 1, &[&words]);
    assert_eq!(place.extracted(), ["a/1", "a/2", "a/link", "b/3", "b/twin"]);

    assert_eq!(expect(place.ctl("extract sound out"), 0, &[]), "");
    assert!(contents(&place.out) == contents(&place.tree));
    let facts = |found: fs::Metadata| (found.mode(), found.mtime());
    let [ours, theirs] = [&place.out, &place.tree].map(|top| top.join("b").metadata().unwrap());
    assert_eq!(facts(ours), facts(theirs));
    place.sh("chmod 755 tree/b out/b");
}

#[test]
fn a_second_run_keeps_what_the_user_has_changed() {
    let place = Place::new();
    place.sh("truncate -s 3M tree/holes; setfacl -m u:7:rx tree/a; setfattr -n user.x -v y tree/a");
    place.make("");
    expect(place.ctl("extract image out"), 0, &[]);
    assert_eq!(expect(place.ctl("extract image out"), 0, &[]), "");
    place.sh("for f in a/2 holes; do printf mine | dd of=out/$f seek=9 conv=notrunc; done");
    place.sh("chmod 711 out/b");
    let before = contents(&place.out);
    let said = expect(
        place.ctl("extract image out"),
        1,
        &["/a/2: another", "/holes: another"],
    );
    assert_eq!(said.lines().count(), 2, "{said}");
    assert!(contents(&place.out) == before);
    assert_eq!(
        place.out.join("b").metadata().unwrap().mode() & 0o7777,
        0o711
    );
}

#[test]
fn a_killed_run_leaves_no_wrong_file_and_the_next_completes_it() {
    let place = Place::new();
    fs::set_permissions(place.tree.join("b"), fs::Permissions::from_mode(0o751)).unwrap();
    place.make("");
    // The limit on the size of a file kills it in the middle of the film.
    let status = Command::new("sh")
        .args([
            "-c",
            "ulimit -c 0; ulimit -f 500; exec $0 extract image out",
        ])
        .arg(env!("CARGO_BIN_EXE_udfrsctl"))
        .current_dir(&place.directory)
        .status();
    assert_eq!(status.unwrap().code(), None);
    let left = contents(&place.out);
    assert!(left.contains_key("b/3") && !left.contains_key("b/film"));
    assert!(left
        .keys()
        .any(|path| path.starts_with("b/.udfrs-extract-")));

    expect(place.ctl("extract image out"), 0, &[]);
    assert!(contents(&place.out) == contents(&place.tree));
    assert_eq!(
        place.out.join("b").metadata().unwrap().mode() & 0o7777,
        0o751
    );
}

#[test]
fn a_tail_of_zeros_is_told_without_a_map() {
    let place = Place::new();
    for (options, size) in [
        ("", 512),
        ("-m dvd", 2048),
        ("-m bd", 2048),
        ("-m cdrw", 2048),
    ] {
        place.make(options);
        let start = place.offset("a/2") + 49_000;
        place.zero(start..place.size());
        let block = format!("block {}", start / size);
        expect(
            place.ctl("extract image out"),
            1,
            &["/a/2", "/b/film", &block, "run of zeros"],
        );
        assert_eq!(place.extracted(), ["a/1"], "{options}");
        expect(
            place.ctl("verify image"),
            1,
            &["unreadable: /a/2", "unreadable: /b/3"],
        );

        let before = fs::read(&place.image).unwrap();
        expect(place.fsck("-p image"), 4, &["/a/2"]);
        let said = expect(
            place.fsck("-y image"),
            4,
            &["/a/2", &block, "/b/3", "udfrsctl rescue"],
        );
        assert!(
            !said.contains("/a/1") && fs::read(&place.image).unwrap() == before,
            "{said}"
        );
    }
}

#[test]
fn a_tail_of_zeros_that_takes_no_file_is_repaired() {
    let place = Place::new();
    place.make("");
    // A file may well end in a few zeros.
    place.sh("truncate -s -100 tree/b/film; truncate -s +100 tree/b/film");
    place.zero(place.offset("b/film") + 1_199_900..place.size());
    place.gives_all("image");
    expect(place.fsck("-y image"), 1, &["repaired"]);
    expect(place.ctl("verify image"), 0, &[]);
}

#[test]
fn a_map_a_sum_or_an_original_vouches_for_a_tail_of_zeros() {
    let place = Place::new();
    place.sh("truncate -s +9000 tree/b/film");
    for has_sums in [false, true] {
        if has_sums {
            place.sh("cd tree; sha256sum b/film > SHA256SUMS");
        }
        place.make("--no-holes");
        let end = place.offset("b/film") + 1_200_000;
        place.zero(end..place.size());
        let is_refused = |options: &str| {
            let (_, said) = place.ctl(&format!("verify image {options}"));
            assert!(said.contains(" bytes read"), "{said}");
            said.contains("unreadable: /b/film")
        };
        assert_eq!(is_refused(""), !has_sums);
        assert!(!is_refused("--against tree"));
        place.sh(&format!("printf '0 +\\n0 {} +\\n' > map", place.size()));
        expect(place.ctl("extract --mapfile map image out"), 0, &[]);
        assert!(contents(&place.out) == contents(&place.tree));
        place.zero(end - 1..end);
        assert!(is_refused("--against tree"));
    }
}

#[test]
fn one_file_is_added_to_a_directory_that_came_out_read_only() {
    let place = Place::new();
    place.sh("chmod 555 tree/b; touch -d 2001-02-03 tree/b");
    place.make("");
    expect(place.ctl("extract image out"), 0, &[]);
    place.sh("chmod 755 out/b; rm out/b/3; chmod 555 out/b; touch -r tree/b out/b");
    place.sh(&format!(
        "[ $(id -u) != 0 ] || as_user='setpriv --bounding-set -dac_override'
         $as_user {} extract image out b/3",
        env!("CARGO_BIN_EXE_udfrsctl")
    ));
    assert!(contents(&place.out) == contents(&place.tree));
    let facts = |found: fs::Metadata| (found.mode(), found.mtime());
    let [ours, theirs] = [&place.out, &place.tree].map(|top| top.join("b").metadata().unwrap());
    assert_eq!(facts(ours), facts(theirs));
    place.sh("chmod 755 tree/b out/b");
}

#[test]
fn zeros_at_the_end_of_a_sound_volume_are_data() {
    let place = Place::new();
    fs::write(place.tree.join("b/zeros"), [0; 20_000]).unwrap();
    for options in ["", "-m dvd", "-m bdr", "-m bdr-pow"] {
        place.make(&format!("{options} --no-holes"));
        expect(place.ctl("verify image --against tree"), 0, &[]);
        place.sh("truncate -s +9M image");
        expect(place.ctl("verify image --against tree"), 0, &[]);
    }
}

#[test]
fn fsck_names_the_files_that_a_map_shows_to_lack_data() {
    let place = Place::new();
    place.make("");
    let bad = place.offset("a/2") + 1024;
    place.scratch(bad..bad + 512);
    expect(
        place.fsck("-n image"),
        0,
        &["the data of files was not read"],
    );
    let (before, block) = (
        fs::read(&place.image).unwrap(),
        format!("block {}", bad / 512),
    );
    for mode in ["-n", "-p", "-y"] {
        let outcome = place.fsck(&format!("{mode} --mapfile map image"));
        let said = expect(outcome, 4, &["error: /a/2: ", &block, "udfrsctl rescue"]);
        assert_eq!(said.matches("error").count(), 1, "{said}");
    }
    assert!(fs::read(&place.image).unwrap() == before);
    place.sh("echo 0x10 >> map");
    expect(
        place.fsck("-n --mapfile map image"),
        8,
        &["the map map: line "],
    );
}
