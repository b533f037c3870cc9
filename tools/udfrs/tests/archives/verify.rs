// SPDX-License-Identifier: GPL-2.0

//! udfrsctl verify.

use crate::{common, expect, Place};
use serde_json::{json, Value};
use std::{cell::RefCell, fs, io, rc::Rc};
use udfrs::{
    ctl::{
        browse::Browser,
        verify::{verify, Request},
    },
    store::{Source, Store},
};

const LIST: &str = "cd tree; find . -type f -exec sha256sum {} + > ../list; mv ../list SHA256SUMS";

fn faults(report: &Value) -> Vec<String> {
    let faults = report["faults"].as_array().unwrap().iter();
    let line = |fault: &Value| format!("{} {}", fault["problem"], fault["path"]).replace('"', "");
    let mut lines: Vec<_> = faults.map(line).collect();
    lines.sort();
    lines
}

#[test]
fn a_sound_volume_of_any_kind_passes() {
    let place = Place::new();
    common::posix_tree(&place.tree);
    place.sh("printf x | dd of=tree/holes seek=999; truncate -s 1M tree/holes; mkfifo tree/pipe");
    place.sh(&format!(
        "echo > 'tree/a\\b\nc'; setfattr -n user.x -v y tree tree/a/1; {LIST}"
    ));
    place.sh("setfacl -m u:7:r tree/a/1; ln tree/a/1 tree/b/twin; cd tree; sha256sum b/twin >> SHA256SUMS");
    for options in ["-b 4096", "-m cdrw -r 2.50", "-m bd", "-m dvdr"] {
        place.make(options);
        let report = place.json("verify image --against tree");
        assert_eq!(faults(&report), [""; 0], "{options}");
        assert!(
            report["sound"] == true && report["compared"] == report["files"],
            "{report}"
        );
        assert!(
            report["checksums"] == true && report["without_checksum"] == 0,
            "{report}"
        );
    }
}

#[test]
fn the_checksums_show_a_flipped_bit_and_a_missing_file() {
    let place = Place::new();
    place.sh(&format!(
        "echo > tree/gone; {LIST}; rm gone; echo > new; sed -i 's/$/\r/' SHA256SUMS"
    ));
    place.make("-m bd");
    place.patch(
        place.offset("b/film") + 1_100_000,
        &[crate::data("b/film")[1_100_000] ^ 1],
    );
    let report = place.json("verify image");
    assert_eq!(faults(&report), ["differs /b/film", "missing /gone"]);
    expect(
        place.ctl("verify image"),
        1,
        &["differs: /b/film: ", "2 faults in 6 files", "; 1 without"],
    );
    expect(
        place.ctl("verify image a"),
        0,
        &["no faults in 2 files", "; 0 without"],
    );

    place.sh("sed -i '1i junk' tree/SHA256SUMS");
    place.make("-m bd");
    expect(
        place.ctl("verify image a"),
        1,
        &["unchecked: /SHA256SUMS: line 1: ", "; 0 without"],
    );
}

#[test]
fn every_difference_from_the_originals_is_named() {
    let place = Place::new();
    place.sh("cd tree; ln -s a link; mkdir -p c/d; touch kind; truncate -s 2M holes");
    place.make("");
    expect(
        place.ctl("verify image"),
        0,
        &["6 without a checksum, as there is no SHA256SUMS"],
    );
    place.sh(
        "cd tree; ln -sfn b link; rm -r c kind; mkdir -p kind e/f; touch e/f/g; echo >> a/2
         for f in b/film holes; do printf four | dd of=$f bs=1 seek=1100000 conv=notrunc; done",
    );
    let report = place.json("verify image --against tree");
    let differing =
        ["a/2", "b/film", "holes", "kind", "link"].map(|path| format!("differs /{path}"));
    let others = [
        "extra /c",
        "extra /c/d",
        "missing /e",
        "missing /e/f",
        "missing /e/f/g",
    ];
    assert_eq!(
        faults(&report),
        [differing, others.map(String::from)].concat()
    );
    let offsets = report["faults"].as_array().unwrap().iter();
    assert!(offsets
        .filter_map(|fault| fault["offset"].as_u64())
        .eq([1_100_000; 2]));

    assert_eq!(
        faults(&place.json("verify image /a/ --against tree/a")),
        ["differs /a/2"]
    );
    expect(
        place.ctl("verify image a/1 --against tree/a/1"),
        0,
        &["1 compared"],
    );
    expect(
        place.ctl("verify image --against nowhere"),
        1,
        &["nowhere: No such file"],
    );
}

#[test]
fn what_cannot_be_read_is_named() {
    let place = Place::new();
    place.make("-m dvd");
    let bad = place.offset("a/2") + 4096;
    let volume = common::memory::Memory::new(fs::read(&place.image).unwrap());
    let entry = volume.entry("b/3") * 2048;
    place.zero(entry..entry + 2048);
    place.scratch(bad..bad + 2048);
    let report = place.json("verify --mapfile map image");
    assert_eq!(faults(&report), ["unreadable /a/2", "unreadable /b/3"]);
    let last = &report["faults"][1];
    assert_eq!(
        json!([last["block"], last["offset"]]),
        json!([bad / 2048, 4096])
    );
}

/// A medium that notes where data is read.
struct Watched(Vec<u8>, RefCell<Vec<u64>>);

impl Source for Watched {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.1.borrow_mut().push(offset);
        self.0.as_slice().read_at(offset, buffer)
    }
}

impl Store for Watched {
    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        panic!("a write");
    }

    fn flush(&self) -> io::Result<()> {
        panic!("a flush");
    }
}

#[test]
fn the_data_is_read_in_one_pass() {
    let place = Place::new();
    place.sh("ln tree/a/1 tree/b/twin");
    place.make("-m dvd");
    let volume = common::memory::Memory::new(fs::read(&place.image).unwrap());
    // A walk now meets the files in another order than they lie in.
    volume.edit_name("a", |_, name| name[1] = b'z');
    let medium = Rc::new(Watched(volume.bytes.take(), RefCell::default()));
    let browser = Browser::new(medium.clone(), Default::default(), None).unwrap();
    medium.1.take();
    let request = Request {
        path: b"",
        against: None,
        tell: &mut |_| Ok(()),
        progress: &|_, _| (),
    };
    assert!(verify(browser, request).unwrap().sound);
    let (reads, first) = (medium.1.take(), place.offset("a/1"));
    let data: Vec<_> = reads.into_iter().skip_while(|&at| at < first).collect();
    assert!(data.len() == 5 && data.is_sorted(), "{data:?}");
}

#[test]
fn the_volumes_of_other_systems_agree_with_what_is_extracted() {
    let place = Place::new();
    for (name, bytes) in common::corpus().into_iter().flatten() {
        fs::write(&place.image, bytes).unwrap();
        let (status, said) = place.ctl("extract --no-xattrs image out");
        assert!(!said.contains("run of zeros"), "{name}: {said}");
        if status == 0 {
            let found = faults(&place.json("verify image --against out"));
            assert!(
                found.iter().all(|fault| fault == "damaged null"),
                "{name}: {found:?}"
            );
        }
        place.sh("! test -e out || chmod -R u+rwx out; rm -rf out");
    }
}
