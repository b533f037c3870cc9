// SPDX-License-Identifier: GPL-2.0

//! The checker finds no error on what other programs write.

mod common;

use udfrs::check::{check, Options, Report};

fn clean(name: &str, image: &[u8]) -> Report {
    let report = check(&image, Options::default()).unwrap_or_else(|e| panic!("{name}: {e}"));
    assert!(report.is_clean(), "{name}: {:#?}", report.findings);
    report
}

#[test]
fn the_corpus_is_clean() {
    for (name, image) in common::corpus().into_iter().flatten() {
        assert!(clean(&name, &image).census.directories >= 1, "{name}");
    }
}

#[test]
fn every_layout_of_mkudffs_is_clean() {
    for options in [
        "-m hd",
        "-m hd -r 1.02",
        "-m hd -b 1024 --ad=long --noefe",
        "-m hd -b 4096 --space=unalloctable",
        "-m hd --space=freedbitmap",
        "-m hd --space=freedtable",
        "-m hd --strategy=4096",
        "-m dvd",
        "-m dvdram",
        "-m dvdrw",
        "-m dvdr",
        "-m cdrw",
        "-m cdrw -r 1.50",
        "-m cdr",
        "-m cdr -r 1.50",
        "-m cdr --closed",
        "-m bdr -r 2.50",
    ] {
        let report = clean(options, &common::mkudffs(options, 5000));
        assert_eq!(report.census.directories, 1, "{options}");
    }
}
