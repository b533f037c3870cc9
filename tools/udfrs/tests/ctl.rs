// SPDX-License-Identifier: GPL-2.0

//! udfrsctl, used as a user would.

mod common;

use common::{contents, ctl, extracted, fsck, memory::Memory, mkfs, outcome, run, LAYOUTS};
use serde_json::Value;
use std::{
    fs::{self, File},
    os::unix::fs::{symlink, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
};
use udfrs::{
    check::Options,
    ctl::grow::grow,
    repair::{repair, Scope},
};

struct Place {
    directory: tempfile::TempDir,
    tree: PathBuf,
    image: PathBuf,
    out: PathBuf,
}

impl Place {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let [tree, image, out] = ["tree", "image", "out"].map(|name| directory.path().join(name));
        common::posix_tree(&tree);
        Self {
            directory,
            tree,
            image,
            out,
        }
    }

    fn make(&self, options: &str) -> &Path {
        run(mkfs(options)
            .args(["--force", "--from"])
            .arg(&self.tree)
            .arg({
                let _ = fs::remove_file(&self.image);
                &self.image
            })
            .arg("3000"));
        &self.image
    }

    fn damage(&self, change: impl FnOnce(&Memory)) {
        let volume = Memory::new(fs::read(&self.image).unwrap());
        change(&volume);
        fs::write(&self.image, volume.bytes.take()).unwrap();
    }
}

fn json(command: &mut Command) -> Value {
    serde_json::from_slice(&run(command.arg("--json")).stdout).unwrap()
}

fn enlarge(image: &Path, bytes: u64) {
    let file = File::options().write(true).open(image).unwrap();
    file.set_len(file.metadata().unwrap().len() + bytes)
        .unwrap();
}

#[test]
fn the_driver_s_code_extracts_every_layout() {
    let place = Place::new();
    for options in LAYOUTS {
        assert!(
            extracted(place.make(options)) == contents(&place.tree),
            "{options}"
        );
    }
}

#[test]
fn modes_links_times_and_owners_make_the_round_trip() {
    let place = Place::new();
    let first = place.tree.join("first");
    // Only root can give a file away.
    let _ = std::os::unix::fs::chown(&first, Some(1234), Some(5678));
    fs::set_permissions(&first, fs::Permissions::from_mode(0o4751)).unwrap();
    run(Command::new("mkfifo").arg(place.tree.join("pipe")));
    run(ctl("extract --privileged", place.make("")).arg(&place.out));
    let facts = |top: &Path, path: &str| {
        let found = top.join(path).symlink_metadata().unwrap();
        (
            found.mode(),
            found.uid(),
            found.gid(),
            found.nlink(),
            found.mtime(),
            found.mtime_nsec() / 1000,
        )
    };
    for path in [
        "first",
        "docs",
        "docs/a",
        "docs/second",
        "empty",
        "link",
        "pipe",
    ] {
        assert_eq!(facts(&place.out, path), facts(&place.tree, path), "{path}");
    }
    let plain = place.directory.path().join("plain");
    run(ctl("extract", &place.image)
        .arg(&plain)
        .args(["first", "/docs/deep"]));
    assert_eq!(facts(&plain, "first").0 & 0o7777, 0o751);
    assert!(contents(&plain).keys().eq([
        "docs/",
        "docs/deep/",
        "docs/deep/c",
        "docs/deep/deeper/",
        "docs/deep/deeper/d",
        "first"
    ]));
}

#[test]
fn extract_never_leaves_its_target() {
    let place = Place::new();
    let outside = place.directory.path().join("outside");
    fs::create_dir(&outside).unwrap();
    symlink(&outside, place.tree.join("doca")).unwrap();
    symlink(outside.join("file"), place.tree.join("smalk")).unwrap();
    fs::write(place.tree.join("..Xoutside"), "up").unwrap();
    fs::create_dir_all(place.tree.join("XX/outside/made")).unwrap();
    place.make("");
    place.damage(|volume| {
        // A link and a directory or file of one name, in either order, and names that are paths.
        volume.edit_name("doca", |_, name| name[4] = b's');
        volume.edit_name("smalk", |_, name| name[5] = b'l');
        volume.edit_name("..Xoutside", |_, name| name[3] = b'/');
        volume.edit_name("XX", |_, name| name[1..3].fill(b'.'));
    });
    fs::create_dir(&place.out).unwrap();
    symlink(&outside, place.out.join("many")).unwrap();
    symlink(outside.join("large"), place.out.join("large")).unwrap();
    fs::write(place.out.join("block"), "mine").unwrap();

    let (status, said) = outcome(ctl("extract", &place.image).arg(&place.out));
    assert!(
        status == 1
            && ["/docs", "/small", "/many", "/large", "/block"]
                .iter()
                .all(|name| said.contains(name)),
        "{said}"
    );
    for path in ["many/000", "../outside"] {
        assert_eq!(
            outcome(ctl("extract", &place.image).arg(&place.out).arg(path)).0,
            1
        );
    }
    assert!(contents(&outside).is_empty());
    assert_eq!(place.directory.path().read_dir().unwrap().count(), 4);
    assert_eq!(fs::read(place.out.join("block")).unwrap(), b"mine");
    assert_eq!(
        fs::read(place.out.join("first")).unwrap(),
        common::noise(50, 3000)
    );
}

#[test]
fn a_damaged_tree_is_listed_as_far_as_it_goes() {
    let place = Place::new();
    place.make("");
    place.damage(|volume| {
        let docs = volume.file("docs").address.block;
        volume.edit_name("docs/deep/deeper", |fid, _| fid.icb.block.set(docs));
        volume.zero(volume.entry("small"));
    });
    let (status, said) = outcome(&mut ctl("ls -R", &place.image));
    assert!(
        status == 1
            && said.contains("docs/deep/c\n")
            && said.contains("/small: ")
            && said.contains("another name"),
        "{said}"
    );
}

#[test]
fn names_from_the_disc_are_escaped() {
    let place = Place::new();
    fs::write(place.tree.join("a\x1b[2J\nb"), "").unwrap();
    let (_, made) = outcome(
        mkfs("-l \x1b]0;x\x07 --from")
            .arg(&place.tree)
            .arg(&place.image),
    );
    let shown =
        ["ls -l", "info", "label"].map(|command| outcome(&mut ctl(command, &place.image)).1);
    place.damage(|volume| volume.zero(volume.entry("a\x1b[2J\nb")));
    let (_, checked) = outcome(&mut fsck("-n", &place.image));
    for said in shown.into_iter().chain([made, checked]) {
        assert!(said.contains(r"\x1b") && !said.contains('\x1b'), "{said}");
    }
}

#[test]
fn ls_and_info_report_in_json() {
    let place = Place::new();
    let image = place.make("-m cdrw -r 2.50 -l Disc");
    let link = &json(ctl("ls", image).arg("link"))[0];
    assert!(
        link["kind"] == "link" && link["target"] == "docs/../small",
        "{link}"
    );
    assert_eq!(
        json(&mut ctl("ls -R", image)).as_array().unwrap().len(),
        contents(&place.tree).len()
    );

    let info = json(&mut ctl("info", image));
    for (pointer, value) in [
        ("/label", "Disc"),
        ("/revision", "2.50"),
        ("/state", "closed"),
        ("/writer", "*Linux udfrs"),
        ("/partitions/0/kind", "sparable"),
        ("/partitions/1/kind", "duplicated metadata"),
        ("/map/0/what", "recognition sequence"),
    ] {
        assert_eq!(info.pointer(pointer).unwrap(), value);
    }
    let checked = json(&mut fsck("-n", image));
    let free = checked["blocks"].as_u64().unwrap() - checked["used_blocks"].as_u64().unwrap();
    assert_eq!(info["free_bytes"], free * 2048);
}

#[test]
fn the_corpus_is_described_and_its_sessions_are_found() {
    let image = tempfile::NamedTempFile::new().unwrap();
    for (name, bytes) in common::corpus().into_iter().flatten() {
        fs::write(&image, bytes).unwrap();
        let info = json(&mut ctl("info", image.path()));
        let sessions = info["sessions"].as_array().unwrap();
        let starts: Vec<String> = sessions
            .iter()
            .map(|session| session["start"].to_string())
            .collect();
        let expected = if name.contains("multi") {
            name.as_str()
        } else {
            "multi-0-"
        };
        assert!(
            expected.contains(&format!("multi-{}-", starts.join("-"))),
            "{name}: {starts:?}"
        );
        let labels: std::collections::BTreeSet<_> = sessions
            .iter()
            .map(|session| session["label"].as_str())
            .collect();
        assert!(
            labels.len() == sessions.len() && sessions.last().unwrap()["label"] == info["label"],
            "{info}"
        );
    }
}

#[test]
fn the_label_changes_for_every_reader() {
    let place = Place::new();
    for options in ["", "-r 1.02", "-m cdrw -r 2.50", "-m bd"] {
        let image = place.make(options);
        run(ctl("label", image).arg("Gr\u{fc}n"));
        assert_eq!(outcome(&mut ctl("label", image)).1, "Gr\u{fc}n\n");
        assert_eq!(
            outcome(Command::new("udflabel").arg("--utf8").arg(image)).1,
            "Gr\u{fc}n\n"
        );
        run(&mut fsck("-n --strict", image));
    }
    assert_eq!(
        outcome(ctl("label", &place.image).arg("x".repeat(127))).0,
        1
    );
    assert!(outcome(ctl("label", place.make("-m cdr")).arg("New"))
        .1
        .contains("write-once"));
}

#[test]
fn only_soft_protection_can_be_cleared() {
    let place = Place::new();
    let image = place.make("");
    for (state, flags) in [
        ("on", "softwriteprotect=yes"),
        ("off", "softwriteprotect=no"),
        ("permanent", "hardwriteprotect=yes"),
    ] {
        run(ctl("protect", image).arg(state));
        assert_eq!(json(&mut ctl("protect", image))["protection"], state);
        assert!(outcome(Command::new("udfinfo").arg(image))
            .1
            .contains(flags));
        assert_eq!(
            outcome(ctl("label", image).arg("New")).0,
            i32::from(state != "off")
        );
        run(&mut fsck("-n --strict", image));
    }
    assert!(outcome(ctl("protect", image).arg("off"))
        .1
        .contains("permanent"));
}

#[test]
fn a_volume_grows_to_fill_its_device() {
    let place = Place::new();
    for options in [
        "",
        "-r 1.02 -b 4096",
        "--space=unalloctable",
        "-m mo",
        "-r 2.50",
        "-m cdrw --spartable=4",
        "-m cdrw -r 2.50",
    ] {
        let image = place.make(options);
        assert!(outcome(&mut ctl("grow", image)).1.contains("no room"));
        let free = || {
            json(&mut ctl("info", image))["free_bytes"]
                .as_u64()
                .unwrap()
        };
        let before = free();
        enlarge(image, 100 << 20);
        run(&mut fsck("-n", image));
        run(&mut ctl("grow", image));
        run(&mut fsck("-n --strict", image));
        assert!(free() - before > 99 << 20, "{options}");
        let (_, said) = outcome(Command::new("udfinfo").arg(image));
        assert!(
            said.contains("behindblocks=0") && !said.contains("Warning"),
            "{options}: {said}"
        );
        assert!(extracted(image) == contents(&place.tree), "{options}");
    }
    assert!(outcome(&mut ctl("grow", place.make("-m dvd")))
        .1
        .contains("read-only"));
}

#[test]
fn the_disks_of_other_systems_grow_too() {
    let image = tempfile::NamedTempFile::new().unwrap();
    for (name, bytes) in common::corpus()
        .into_iter()
        .flatten()
        .filter(|(name, _)| name.contains("hdd"))
    {
        fs::write(&image, bytes).unwrap();
        enlarge(image.path(), 20 << 20);
        let grown = json(&mut ctl("grow", image.path()));
        assert!(
            grown["new_blocks"].as_u64().unwrap() > 2 * grown["old_blocks"].as_u64().unwrap(),
            "{name}"
        );
        run(&mut fsck("-n", image.path()));
    }
}

#[test]
fn growing_can_be_cut_off_anywhere() {
    let (place, mut random) = (Place::new(), fastrand::Rng::with_seed(1));
    for options in ["", "--space=unalloctable", "-m cdrw -b 1024 -r 2.50"] {
        enlarge(place.make(options), 2 << 20);
        let start = Memory::new(fs::read(&place.image).unwrap());
        let files = start.files();
        for cut in 0.. {
            let volume = start.clone();
            volume.writes_left.set(cut);
            if grow(&volume, Options::default(), None).is_ok() {
                break;
            }
            assert!(cut < 1000);
            volume.restart(&mut random);
            let outcome = repair(&volume, Options::default(), Scope::Safe).unwrap();
            assert!(
                outcome.report.is_clean() && volume.files() == files,
                "{options} at {cut}: {:#?}",
                outcome.report.findings
            );
        }
    }
}

#[test]
fn the_search_for_a_vat_skips_the_holes_of_an_image() {
    let place = Place::new();
    run(mkfs("-m bdr --from")
        .arg(&place.tree)
        .arg(&place.image)
        .arg("500000000"));
    // Reading that terabyte would take hours.
    let within_a_minute = |command: &mut Command| {
        run(Command::new("timeout")
            .arg("60")
            .arg(command.get_program())
            .args(command.get_args()))
    };
    within_a_minute(&mut fsck("-n", &place.image));
    within_a_minute(ctl("extract", &place.image).arg(&place.out));
    assert!(contents(&place.out) == contents(&place.tree));
}
