// SPDX-License-Identifier: GPL-2.0

//! mkfs.udfrs, judged by the checker and by programs that share nothing with it.

mod common;

use common::{contents, fsck, mkfs, outcome, run, LAYOUTS};
use serde_json::Value;
use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};
use tempfile::TempDir;

/// A directory with a plain tree in `tree`, and the path for an image in it.
fn workplace() -> (TempDir, PathBuf, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let (tree, image) = (
        directory.path().join("tree"),
        directory.path().join("image"),
    );
    common::plain_tree(&tree);
    (directory, tree, image)
}

fn make(options: &str, tree: &Path, image: &Path) -> Value {
    let _ = fs::remove_file(image);
    // Other readers look for a VAT only at the end, so it gets no room after it.
    let is_vat = |word| ["cdr", "dvdr", "dvd+r", "hddvdr", "bdr", "--vat"].contains(&word);
    let has_open_vat = options.split(' ').any(is_vat) && !options.contains("--closed");
    let output = run(mkfs(options)
        .args(["--json", "-l", "Label", "--from"])
        .arg(tree)
        .arg(image)
        .args((!has_open_vat).then_some("6000")));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn printed(command: &mut Command) -> String {
    let output = run(command);
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn every_layout_passes_the_strict_check() {
    let (_directory, tree, image) = workplace();
    fs::remove_dir_all(&tree).unwrap();
    common::posix_tree(&tree);
    for options in LAYOUTS {
        make(options, &tree, &image);
        run(&mut fsck("-n --strict", &image));
        for more in [&["--from", tree.to_str().unwrap()][..], &["5003"]] {
            fs::remove_file(&image).unwrap();
            run(mkfs(options).arg(&image).args(more));
            run(&mut fsck("-n --strict", &image));
        }
    }
}

#[test]
fn blkid_and_udfinfo_accept_every_layout() {
    let (_directory, tree, image) = workplace();
    for options in LAYOUTS {
        let made = make(options, &tree, &image);
        let [uuid, revision] = ["uuid", "revision"].map(|key| made[key].as_str().unwrap());
        let probed = printed(
            Command::new("blkid")
                .args(["-p", "-o", "export"])
                .arg(&image),
        );
        let described = printed(Command::new("udfinfo").arg(&image));
        for (said, line) in [
            (&probed, "TYPE=udf".into()),
            (&probed, "LABEL=Label".into()),
            (&probed, format!("UUID={uuid}")),
            (&probed, format!("BLOCK_SIZE={}", made["block_size"])),
            (&described, "label=Label".into()),
            (&described, "integrity=closed".into()),
            (&described, format!("udfwriterev={revision}")),
            (&described, format!("numfiles={}", made["files"])),
            (&described, format!("numdirs={}", made["directories"])),
        ] {
            assert!(
                said.lines().any(|own| own == line),
                "{options}: no {line} in\n{said}"
            );
        }
        // The anchor that closes a session has to lie in the partition (UDF 6.11.2.2).
        let expected = "Warning: Partition Space overlaps with other blocks";
        let described = described.replacen(expected, "", options.contains("--closed").into());
        assert!(
            !described.contains("Warning") && !described.contains("Error"),
            "{options}: {described}"
        );
    }
}

#[test]
fn udfclient_extracts_the_tree_from_every_layout() {
    let (directory, tree, image) = workplace();
    let script = directory.path().join("script");
    for (number, options) in LAYOUTS.iter().enumerate() {
        let made = make(options, &tree, &image);
        let out = directory.path().join(number.to_string());
        let uuid = made["uuid"].as_str().unwrap();
        fs::write(
            &script,
            format!(
                "cd /{uuid}LinuxUDF:Label:Label:Label\nget . {}\nquit\n",
                out.display()
            ),
        )
        .unwrap();
        let mut client = Command::new("udfclient");
        client
            .args(["-b", &made["block_size"].to_string()])
            .arg(&image);
        let said = printed(client.stdin(File::open(&script).unwrap()));
        assert!(out.exists(), "{options}: {said}");
        let mut extracted = contents(&out);
        extracted.remove("Non-Allocatable Space");
        assert!(extracted == contents(&tree), "{options}: {said}");
    }
}

#[test]
fn seven_zip_extracts_the_tree_from_the_layouts_it_knows() {
    let (directory, tree, image) = workplace();
    let mut tried = 0;
    for (number, options) in LAYOUTS.iter().enumerate() {
        let made = make(options, &tree, &image);
        let layout = made["layout"].as_str().unwrap();
        if layout.contains("VAT")
            || layout.contains("sparable")
            || ![512, 2048].contains(&made["block_size"].as_u64().unwrap())
        {
            continue;
        }
        let out = directory.path().join(number.to_string());
        let (status, said) = outcome(
            Command::new("7z")
                .args(["x", "-tudf", "-y"])
                .arg(format!("-o{}", out.display()))
                .arg(&image),
        );
        assert!(
            status == 0 && contents(&out) == contents(&tree),
            "{options}: {said}"
        );
        tried += 1;
    }
    assert!(tried >= 15);
}

#[test]
fn a_fixed_date_gives_the_same_bytes() {
    let [first, second] = [0, 1].map(|later| {
        let (_directory, tree, image) = workplace();
        let touched = SystemTime::now() + Duration::from_secs(later * 1000);
        File::open(tree.join("small"))
            .unwrap()
            .set_modified(touched)
            .unwrap();
        // Whatever was in the file before must not matter.
        fs::write(&image, common::noise(later, 4 << 20)).unwrap();
        run(mkfs("-m bd --force --from")
            .arg(&tree)
            .arg(&image)
            .env("SOURCE_DATE_EPOCH", "1700000000"));
        fs::read(image).unwrap()
    });
    assert!(first == second);
}

#[test]
fn a_filesystem_is_overwritten_only_by_force() {
    let (_directory, _, image) = workplace();
    File::create(&image).unwrap().set_len(8 << 20).unwrap();
    run(Command::new("mkfs.ext4").arg("-q").arg(&image));
    for occupant in ["ext4", "UDF"] {
        let before = fs::read(&image).unwrap();
        let (status, said) = outcome(mkfs("").arg(&image));
        assert!(
            status == 1 && said.contains(occupant) && said.contains("--force"),
            "{said}"
        );
        run(mkfs("-n").arg(&image));
        assert!(fs::read(&image).unwrap() == before);
        run(mkfs("--force -b 2048").arg(&image));
    }
    let probed = printed(Command::new("blkid").arg("-p").arg(&image));
    assert!(
        probed.contains("TYPE=\"udf\"") && probed.contains("PTTYPE=\"dos\""),
        "{probed}"
    );
}

#[test]
fn it_says_who_can_write() {
    let (_directory, _, image) = workplace();
    for (options, who) in [
        ("", "only root can"),
        ("--mode 0777", "everyone can"),
        (
            "--uid 1000 --gid 5 --mode 775",
            "only user 1000 and group 5 can",
        ),
        ("-m dvd", "nobody can"),
    ] {
        let said = printed(mkfs(options).arg("-n").arg(&image).arg("5000"));
        assert!(said.contains(who) && !image.exists(), "{said}");
    }
}

#[test]
fn bad_requests_are_refused_and_leave_nothing() {
    let (_directory, tree, image) = workplace();
    fs::write(tree.join("n".repeat(255)), "").unwrap();
    let from = format!("--from {}", tree.display());
    for (options, blocks, complaint) in [
        ("", "100", "too small"),
        ("", "4294967296", "--blocksize"),
        ("-r 2.01 --metadata=shared", "5000", "2.50"),
        ("-m cdr -r 1.02", "5000", "1.50"),
        ("-m cdrw --vat", "5000", "excludes"),
        ("--closed", "5000", "VAT"),
        ("-m bdr-pow -r 2.50", "5000", "2.60"),
        ("--packetlen 3", "5000", "packet"),
        ("-u 123", "5000", "hexadecimal"),
        ("--vid 0123456789012345678901234567890", "5000", "too long"),
        (&from, "5000", "name too long"),
    ] {
        let (status, said) = outcome(mkfs(options).arg(&image).arg(blocks));
        assert!(
            status == 1 && said.contains(complaint) && !image.exists(),
            "{options}: {said}"
        );
    }
}

#[test]
fn the_largest_volume_stays_sparse() {
    let (_directory, _, image) = workplace();
    run(mkfs("--space=unalloctable").arg(&image).arg("4294967295"));
    run(&mut fsck("-n --strict", &image));
    assert!(image.metadata().unwrap().blocks() < 10_000);
}
