// SPDX-License-Identifier: GPL-2.0

//! What build systems and other systems' users ask of mkfs.udfrs.

use crate::{
    common::{self, memory::Memory, mkfs, outcome, run, LAYOUTS},
    Studio,
};
use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

#[test]
fn a_pipe_gets_the_bytes_of_the_image() {
    let studio = Studio::new();
    common::posix_tree(&studio.tree);
    studio.put("docs/long", common::noise(1, 5 << 20));
    for (options, size) in LAYOUTS.iter().zip([None, Some("12M")].into_iter().cycle()) {
        let make = |target: &OsStr| {
            let mut command = studio.mkfs(&format!("{options} --checksums --json"));
            run(command
                .arg(target)
                .args(size)
                .env("SOURCE_DATE_EPOCH", "1700000000"))
        };
        let piped = make("-".as_ref());
        let report: serde_json::Value =
            serde_json::from_slice(&make(studio.image.as_ref()).stdout).unwrap();
        assert!(
            piped.stdout == fs::read(&studio.image).unwrap(),
            "{options}"
        );
        assert_eq!(report["bytes"], piped.stdout.len(), "{options}");
    }
    let program = env!("CARGO_BIN_EXE_mkfs-udfrs");
    studio.shell(&format!(
        "mkfifo fifo; cat fifo >image & '{program}' -m dvd --from tree fifo; wait"
    ));
    assert!(common::extracted(&studio.image) == common::contents(&studio.tree));
}

#[test]
fn patterns_leave_out_names_or_paths() {
    let studio = Studio::new();
    for path in [
        "a.o", "b.c", "d/a.o", "d/top", "d/e/f.c", "d/g.c", "top/x", ".git/x", "d/.git", "d/e/.h.o",
    ] {
        studio.put(path, "");
    }
    // What is left out need not be fit for a volume.
    studio.put(&format!("top/{}", "n".repeat(255)), "");
    studio.master("--exclude *.o --exclude /top --exclude .git/ --exclude d/*.c");
    let found = Vec::from_iter(common::extracted(&studio.image).into_keys());
    assert_eq!(found, ["b.c", "d/", "d/.git", "d/e/", "d/e/f.c", "d/top"]);
    studio.master("--exclude ./top --exclude [^b].[[:alpha:]] --exclude d/**/top --exclude \\.*");
    let found = Vec::from_iter(common::extracted(&studio.image).into_keys());
    assert_eq!(found, ["b.c", "d/", "d/e/"]);
}

#[test]
fn one_owner_gets_all_files() {
    let studio = Studio::new();
    studio.put("d/f", "data");
    let _ = std::os::unix::fs::chown(studio.tree.join("d/f"), Some(7), Some(7));
    for (options, top, rest) in [
        ("--all-root", (0, 0), (0, 0)),
        (
            "--force-uid 5 --force-gid -1 --uid 9",
            (9, u32::MAX),
            (5, u32::MAX),
        ),
    ] {
        studio.master(options);
        let memory = Memory::new(fs::read(&studio.image).unwrap());
        let owner = |path| {
            let base = memory.file(path).entry.fields.base;
            (base.uid.get(), base.gid.get())
        };
        assert_eq!(["", "d", "d/f"].map(owner), [top, rest, rest]);
    }
}

#[test]
fn all_bad_names_are_reported_at_once() {
    let studio = Studio::new();
    let bad = studio.tree.join(OsStr::from_bytes(b"latin\xe9"));
    fs::create_dir(&bad).unwrap();
    fs::write(bad.join("mark\u{feff}"), "").unwrap();
    studio.put(&format!("d/{}", "n".repeat(255)), "");
    studio.refuses("", &["3 files", "latin\\xe9: ", "/mark\\xef", "nnn: "]);
}

#[test]
fn it_says_what_windows_would_not_accept() {
    let studio = Studio::new();
    for (options, size, remark) in [
        ("", "137GB", None),
        ("-m bdre", "100GB", None),
        ("", "138GB", Some("chkdsk reports errors")),
        ("-b 2048", "1G", Some("sectors of 2048 bytes")),
        ("-b 4096", "1G", Some("RAW")),
        ("--space unalloctable", "1G", Some("chkdsk refuses")),
    ] {
        let (status, said) = outcome(mkfs(options).arg("-n").arg(&studio.image).arg(size));
        assert_eq!(
            (status, said.contains("Windows")),
            (0, remark.is_some()),
            "{said}"
        );
        assert!(said.contains(remark.unwrap_or_default()), "{said}");
    }
    // The bitmap of the largest volume is shorter than it could be.
    let report = run(mkfs("-n --json").arg(&studio.image).arg("4294967295")).stdout;
    let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
    assert!(report["free_blocks"].as_u64().unwrap() < (1 << 32) - (1 << 20) - 1_000_000);
}
