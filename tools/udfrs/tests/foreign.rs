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
        assert!(clean(&name, &image).totals.directories >= 1, "{name}");
    }
}

#[test]
fn a_volume_too_small_for_the_first_anchor_is_found() {
    for blocks in [88, 200, 256, 257, 258, 300] {
        let mut image = common::mkudffs("-m hd -b 2048", blocks);
        clean(&format!("{blocks} blocks"), &image);
        // A drive may report run-out blocks after the last one.
        image.extend([0; 2 * 2048]);
        clean(&format!("{blocks} blocks and two more"), &image);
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
        assert_eq!(report.totals.directories, 1, "{options}");
    }
}
