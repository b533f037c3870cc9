// SPDX-License-Identifier: GPL-2.0

//! `udfrsctl add` and `rm` on discs.

use super::*;
use common::changing::{put, shown, try_change, Fillings};
use udfrs::sums::{self, Digest, Sha256};
use udfrs_recorder::Habit;

const DISCS: [(Profile, &str); 8] = [
    (Profile::BdR, "-m bdr-pow"),
    (Profile::BdRe, ""),
    (Profile::DvdPlusRw, ""),
    (Profile::CdRw, ""),
    (Profile::BdR, ""),
    (Profile::DvdPlusR, "--closed"),
    (Profile::DvdR, ""),
    (Profile::CdR, ""),
];

fn made(profile: Profile, options: &str) -> Recorder {
    let recorder = Recorder::blank(profile);
    recorder.mkfs(options, None).unwrap();
    recorder
}

#[test]
fn each_disc_takes_files_and_gives_them_up() {
    for (profile, options) in DISCS {
        let (top, what) = (files(), format!("{profile} {options}"));
        let (recorder, all) = (made(profile, options), top.path().join("."));
        let change = |line: &str| {
            let report = try_change(Rc::new(recorder.open()), line).expect(&what);
            report.verdict().map(|()| report).expect(&what)
        };
        let add = |options: &str| change(&format!("add {options} {}", all.display()));
        // Everything that is no question counts.
        let commands = || {
            let mut sent = recorder.0.borrow().counters.commands.clone();
            sent.retain(|code, _| ![0x00, 0x12, 0x25, 0x28, 0x46, 0x51, 0x52, 0x5a].contains(code));
            sent
        };
        let before = commands();
        assert!(add("-n").fits && commands() == before, "{what}");
        assert_eq!(add("").added, 134, "{what}");
        let before = commands();
        assert!(!add("").written && commands() == before, "{what}");

        put(top.path(), "docs/a", b"another");
        fs::remove_dir_all(top.path().join("docs/deep")).unwrap();
        assert_eq!(add("").replaced, 1, "{what}");
        assert_eq!(change("rm -r docs/deep").removed, 4, "{what}");
        recorder.holds(top.path(), &what);
    }
}

#[test]
fn what_is_said_to_fit_a_disc_does() {
    let fillings = Fillings::new();
    for (profile, options) in DISCS {
        for shape in ["small", "large"] {
            let (recorder, what) = (made(profile, options), format!("{profile} {options}"));
            let open = || Rc::new(recorder.open());
            // With pseudo-overwrite, the engine wants about 1,500 blocks in hand to grow the metadata
            // file. The margin and a commit that is forced by it come on top.
            let slack = if options.contains("pow") { 2400 } else { 200 };
            fillings.test_edge((&what, shape), &open, &|| recorder.image(), slack);
            assert_eq!(recorder.0.borrow().refused, [], "{what}");
        }
    }
}

#[test]
fn a_write_once_disc_is_read_back() {
    let top = files();
    let line = format!("add --checksums {}/.", top.path().display());
    for profile in [Profile::CdR, Profile::DvdR, Profile::BdR] {
        for (options, is_bad) in [("", false), ("", true), ("--no-verify", true)] {
            let (recorder, what) = (made(profile, ""), format!("{profile} {options} {is_bad}"));
            let recorder = recorder.with(Habit::IgnoresFua);
            if is_bad {
                recorder.wear_out(1200, Defect::Silent);
            }
            let report = try_change(Rc::new(recorder.open()), &format!("{line} {options}"));
            let (report, is_found) = (report.expect(&what), is_bad && options.is_empty());
            assert_eq!(report.read_back, options.is_empty(), "{what}");
            assert_eq!(report.differing, ["long"][..is_found.into()], "{what}");
            assert_eq!(report.verdict().is_err(), is_found, "{what}");
        }
    }
}

#[test]
fn mkfs_names_the_files_that_do_not_read_back() {
    let top = files();
    put(top.path(), "longer", &common::noise(8, 2_000_000));
    let recorder = Recorder::blank(Profile::BdR);
    recorder.wear_out(1200, Defect::Silent);
    recorder.wear_out(2400, Defect::Silent);
    let said = format!("{:#}", recorder.mkfs("", Some(top.path())).err().unwrap());
    assert!(said.contains(":\n  /long\n  /longer\nthe cause"), "{said}");
}

#[test]
fn mkfs_records_sums_on_a_disc() {
    let top = files();
    for profile in [Profile::CdR, Profile::BdR, Profile::BdRe] {
        let recorder = Recorder::blank(profile);
        recorder.mkfs("--checksums", Some(top.path())).unwrap();
        let found = shown(Rc::new(recorder.open()));
        let list = sums::parse(&found[sums::NAME][..]).unwrap();
        assert_eq!(list.len(), 129);
        for (path, sum) in list {
            let data = &found[std::str::from_utf8(&path).unwrap()];
            assert_eq!(sum[..], Sha256::digest(data)[..], "{profile}");
        }
    }
}
