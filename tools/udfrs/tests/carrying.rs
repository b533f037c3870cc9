// SPDX-License-Identifier: GPL-2.0

//! `--from` and `extract` carry xattrs, ACLs and holes, or say what they could not.

mod common;

use common::attributes::{mode, setfacl, sparse, workplace, xattrs};
use common::{contents, ctl, fsck, mkfs, noise, outcome, run, LAYOUTS};
use rustix::fs::{setxattr, XattrFlags};
use serde_json::Value;
use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    process::Command,
};

#[test]
fn every_layout_carries_what_it_can_and_reports_the_rest() {
    let (_directory, [tree, image, out]) = workplace();
    fs::create_dir(tree.join("dir")).unwrap();
    fs::write(tree.join("file"), noise(1, 3000)).unwrap();
    fs::hard_link(tree.join("file"), tree.join("dir/link")).unwrap();
    // Enough extents for a chain of blocks, with a hole at each end.
    let offsets = (1..150).map(|index| index * 8192);
    sparse(&tree.join("sparse"), 2_000_001, offsets);
    let names = ["", "dir", "file", "dir/link", "sparse"];
    for (name, length) in names.into_iter().zip([0, 1, 2000, 2000, 300]) {
        for key in ["user.a", "user.日本語 and a name that fills the directory"] {
            let value = noise(2, length / key.len() * 6);
            setxattr(tree.join(name), key, &value, XattrFlags::empty()).unwrap();
        }
    }
    setfacl("--set u::rw,u:1000:rw,g::-,o::-", &tree.join("file"));
    setfacl("-m d:g:5:rx", &tree.join("dir"));

    for options in LAYOUTS {
        let _ = (fs::remove_file(&image), fs::remove_dir_all(&out));
        let mut command = mkfs(options);
        let made = command.args(["--json", "--from"]).arg(&tree).arg(&image);
        let made = made.output().unwrap();
        let report: Value = serde_json::from_slice(&made.stdout).unwrap();
        run(&mut fsck("-n --strict", &image));
        run(ctl("extract", &image).arg(&out));
        assert!(contents(&out) == contents(&tree), "{options}");
        let used = out.join("sparse").metadata().unwrap().blocks() * 512;
        assert_eq!(used < 1_000_000, *options != "-m dvd", "{options}");

        let left_out = report["left_out"].as_array().unwrap().len();
        if report["revision"].as_str().unwrap() < "2" || options.contains("--noefe") {
            assert_eq!((made.status.code(), left_out), (Some(1), 10), "{options}");
            assert_eq!(mode(&out.join("file")), 0o600, "{options}");
            continue;
        }
        assert_eq!((made.status.code(), left_out), (Some(0), 0), "{options}");
        for name in names {
            let facts = |top: &Path| {
                let path = top.join(name);
                (xattrs(&path), mode(&path), path.metadata().unwrap().nlink())
            };
            assert!(facts(&out) == facts(&tree), "{options}: {name}");
        }
    }
}

#[test]
fn without_its_acl_a_file_is_open_to_nobody_new() {
    let (_directory, [tree, image, out]) = workplace();
    let files = [
        ("u::rw,u:7:rw,g::-,o::-", 0o600),
        ("u::rw,u:7:rw,g::r,o::r", 0o644),
        ("u::rw,u:7:-,g::r,o::r", 0o600),
        ("u::rw,g:7:-,g::rw,o::r", 0o660),
        ("u::rw,u:7:rw,g::rw,m::r,o::rw", 0o644),
    ];
    for (acl, _) in files {
        File::create(tree.join(acl)).unwrap();
        setfacl(&format!("--set {acl}"), &tree.join(acl));
    }
    for (making, status, extracting) in [
        ("-r 1.50", 1, "extract"),
        ("--no-xattrs", 0, "extract"),
        ("", 0, "extract --no-xattrs"),
    ] {
        let _ = (fs::remove_file(&image), fs::remove_dir_all(&out));
        let (got, said) = outcome(mkfs(making).arg("--from").arg(&tree).arg(&image));
        assert_eq!(got, status, "{said}");
        assert_eq!(said.contains("narrowed to 0600"), status == 1, "{said}");
        run(ctl(extracting, &image).arg(&out));
        for (acl, wanted) in files {
            let path = out.join(acl);
            assert_eq!((mode(&path), xattrs(&path).len()), (wanted, 0), "{acl}");
        }
    }
}

#[test]
fn the_target_hands_down_no_acl_and_keeps_its_own() {
    let (_directory, [tree, image, out]) = workplace();
    fs::create_dir(tree.join("dir")).unwrap();
    fs::write(tree.join("file"), "secret").unwrap();
    run(Command::new("mkfifo").arg("-m666").arg(tree.join("fifo")));
    setfacl("-m u:8:rwx", &tree);
    run(mkfs("--from").arg(&tree).arg(&image));
    fs::create_dir(&out).unwrap();
    setfacl("-m d:u:7:rwx", &out);
    let before = xattrs(&out);
    let (status, said) = outcome(ctl("extract", &image).arg(&out));
    assert!(status == 1 && said.contains("was there before"), "{said}");
    assert_eq!(xattrs(&out), before);
    for name in ["dir", "file", "fifo"] {
        let facts = |top: &Path| (xattrs(&top.join(name)), mode(&top.join(name)));
        assert_eq!(facts(&out), facts(&tree), "{name}");
    }
}

#[test]
fn holes_take_no_room_unless_that_is_asked_for() {
    let (_directory, [tree, image, out]) = workplace();
    let offsets = [0, 5 << 30, (1 << 40) - 100];
    sparse(&tree.join("file"), 1 << 40, offsets.into_iter());
    run(mkfs("-m bd --from").arg(&tree).arg(&image));
    assert!(image.metadata().unwrap().len() < 2 << 20);
    run(&mut fsck("-n --strict", &image));
    run(ctl("extract", &image).arg(&out));
    let copy = File::open(out.join("file")).unwrap();
    assert_eq!(copy.metadata().unwrap().len(), 1 << 40);
    for offset in offsets {
        let mut bytes = vec![0; 100];
        copy.read_exact_at(&mut bytes, offset).unwrap();
        assert_eq!(bytes, noise(offset, 100));
    }

    // 7-Zip is one of the readers that know no holes.
    sparse(&tree.join("file"), 1 << 20, [500_000].into_iter());
    run(mkfs("-f --no-holes -m cd --from").arg(&tree).arg(&image));
    let read = run(Command::new("7z").args(["x", "-so", "-tudf"]).arg(&image));
    assert!(read.stdout == fs::read(tree.join("file")).unwrap());
}

#[test]
fn the_directories_above_a_file_are_open_to_nobody_new() {
    let (_directory, [tree, image, out]) = workplace();
    fs::create_dir_all(tree.join("private/shared")).unwrap();
    fs::write(tree.join("private/shared/file"), "secret").unwrap();
    setfacl("--set u::rwx,g::-,o::-", &tree.join("private"));
    setfacl(
        "--set u::rwx,u:7:rx,g::-,o::-",
        &tree.join("private/shared"),
    );
    run(mkfs("--mode 0777 --from").arg(&tree).arg(&image));
    run(ctl("extract", &image).arg(&out).arg("private/shared/file"));
    assert_eq!(
        ["private", "private/shared"].map(|name| mode(&out.join(name))),
        [0o700; 2]
    );

    let usual = mode(&out);
    fs::remove_dir_all(&out).unwrap();
    run(ctl("extract", &image).arg(&out));
    assert_eq!(mode(&out), usual);
}
