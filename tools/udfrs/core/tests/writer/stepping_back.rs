// SPDX-License-Identifier: GPL-2.0

//! A read error never leads back to an older state of the volume without a word.

use crate::{
    discs::{self, check, close, recording, WITH_VAT},
    disk::Disk,
    host::{read_only, Host},
    judge::{self, Reading},
    packets::{burn, mount, noise, put_file, BLOCK},
    recording::{generations, open},
    volumes::{layout, Layout},
};
use udfrs::{
    disc::{Disc, Locator},
    finding::Problem,
    repair::{repair, Scope},
};
use udfrs_core::{
    format::{address::Sector, error::ErrorKind},
    media::Device,
    namei::Node,
};
use udfrs_recorder::Profile;

const FOLLOWS: &str = "recorded data follows the VAT in use";
const WENT_ON: &str = "recording went on past data";

fn record(disk: &Disk, layout: Layout, name: &str) {
    let (mut host, root) = mount(disk, layout);
    put_file(&mut host, root, name, &noise(0, 100_000));
    host.unmount();
}

fn names(disk: &Disk) -> Vec<String> {
    Reading::of(disk).tree.names(0).keys().cloned().collect()
}

/// What a read-only mount logs.
fn warnings(disk: &Disk) -> String {
    disk.0.warnings.take();
    let outdated = open(disk, None).may_be_outdated();
    let warnings = disk.0.warnings.take().join("\n");
    assert_eq!(outdated, !warnings.is_empty(), "{warnings}");
    warnings
}

fn newest_vat(disk: &Disk) -> u32 {
    generations(&open(disk, None))[0].sector.0 as u32
}

/// Scratches the ECC block that ends with the VAT in use, or 16 sectors of a CD.
fn scratch_newest_vat(disk: &Disk) {
    let length = disk.drive().unwrap().disc().unwrap().packet.max(16);
    let end = newest_vat(disk) + 1;
    disk.scratch(end - length..end);
}

#[test]
fn a_scratch_on_the_last_ecc_block_loses_nothing() {
    for profile in WITH_VAT {
        for files in [&[][..], &["one", "two"]] {
            let disk = discs::format(profile, 8192, None);
            (files.iter()).for_each(|name| record(&disk, recording(), name));
            assert_eq!(warnings(&disk), "", "{profile:?}");
            let count = generations(&open(&disk, None)).len();
            assert_eq!(count, files.len() + 1, "a copy is no generation");
            scratch_newest_vat(&disk);
            assert_eq!(names(&disk), files, "{profile:?}");
            assert_eq!(generations(&open(&disk, None)).len(), count);
        }
    }
}

#[test]
fn a_lost_vat_is_reported_and_stays_so() {
    for profile in WITH_VAT {
        for closed_first in [false, true] {
            println!("{profile:?}, {closed_first}");
            let disk = discs::format(profile, 32_768, None);
            record(&disk, recording(), "one");
            let first = newest_vat(&disk) + 1;
            record(&disk, recording(), "two");
            // No trace of the second recording can be read.
            disk.scratch(first..newest_vat(&disk) + 1);
            assert_eq!(names(&disk), ["one"]);
            assert!(warnings(&disk).contains(FOLLOWS));
            assert!(check(&disk).has(Problem::VatNotLast));

            if closed_first {
                close(&disk, false);
                assert!(warnings(&disk).contains(WENT_ON));
            }
            record(&disk, recording(), "three");
            record(&disk, recording(), "four");
            close(&disk, true);
            assert_eq!(names(&disk), ["four", "one", "three"]);
            assert!(warnings(&disk).contains(WENT_ON));
            let report = check(&disk);
            judge::none(&report, |finding| finding.problem != Problem::VatGap).unwrap();
            assert!(report.findings[0].to_string().contains("so far: 1"));
            assert!(!open(&disk, Some(1)).may_be_outdated());
        }
    }
}

/// A copy that ddrescue made has zeros there. The old format of the VAT has two attributes then.
#[test]
fn a_vat_that_an_image_lacks_is_reported_and_stays_so() {
    for layout in [layout(2048, "--vat -r 2.01"), layout(512, "--vat -r 1.50")] {
        let (disk, size) = (layout.make(2000), layout.block_size);
        let first = judge::check(&disk);
        record(&disk, layout, "one");
        record(&disk, layout, "two");
        for left in [&["one", "two"][..], &["one"]] {
            disk.put(u64::from(newest_vat(&disk)) * size as u64, &vec![0; size]);
            assert_eq!(names(&disk), left);
            assert!(warnings(&disk).contains(FOLLOWS));
        }
        record(&disk, layout, "three");
        assert!(warnings(&disk).contains(WENT_ON));
        let report = judge::check(&disk);
        assert!(report.has(Problem::VatGap));
        let expected = |problem| first.has(problem) || problem == Problem::VatGap;
        judge::none(&report, |finding| !expected(finding.problem)).unwrap();
    }
}

#[test]
fn old_data_on_a_used_device_is_no_gap() {
    let layout = layout(2048, "--vat -r 2.01");
    let disk = layout.make(500);
    let partition = open(&disk, None).partitions()[0].start.0 * BLOCK as u64;
    let end = partition + u64::from(open(&disk, None).partitions()[0].length) * BLOCK as u64;
    let first = (u64::from(newest_vat(&disk)) + 1) * BLOCK as u64;
    disk.put(first, &noise(0, (end - first) as usize));
    assert_eq!(warnings(&disk), "");
    record(&disk, layout, "one");
    assert_eq!(
        (names(&disk), warnings(&disk)),
        (vec!["one".into()], "".into())
    );
}

fn assert_only_readable(disk: &Disk, layout: Layout, warning: &str) {
    disk.recorder().counters = Default::default();
    disk.0.warnings.take();
    let mount = read_only(disk, &Default::default()).unwrap();
    mount.root().unwrap();
    let warnings = disk.0.warnings.take().join("\n");
    assert!(warnings.contains(warning), "{warnings}");
    assert!(mount.volume().may_be_outdated());
    let refusal = mount.start_writing(layout.policy).unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::ReadOnly);
    assert!(refusal.cause.contains("newer descriptor"), "{refusal}");
    // Each volume descriptor is in both sequences, so the tools compare what they have of them.
    if !warning.contains("volume descriptor") {
        let outcome = repair(disk, Default::default(), Scope::All).unwrap();
        assert!(outcome.obstacle.unwrap().contains("newer descriptor"));
    }
    assert_eq!(disk.recorder().counters.sectors_written, 0);
}

fn scratch(disk: &Disk, sector: Sector) {
    disk.scratch(sector.0 as u32..sector.0 as u32 + 1);
}

fn disc(disk: &Disk) -> Disc<'_> {
    Disc::open(disk, Locator::default(), &mut Default::default()).unwrap()
}

#[test]
fn a_sequence_whose_end_cannot_be_read_is_not_written() {
    let (disk, layout) = burn(Profile::DvdRam, "-r 2.01", 4096);
    let integrity = Sector::from(disc(&disk).logical.integrity.location.get());
    scratch(&disk, integrity + 1);
    assert_only_readable(&disk, layout, "newer integrity descriptor");

    let (disk, layout) = burn(Profile::DvdRam, "-r 2.01", 4096);
    let anchor = disc(&disk).anchor;
    for extent in [anchor.main, anchor.reserve] {
        let is_terminator = |sector: &u64| disk.bytes(sector * BLOCK as u64, 2) == [8, 0];
        let end = (extent.location.get().into()..).find(is_terminator);
        scratch(&disk, Sector(end.unwrap()));
    }
    assert_only_readable(&disk, layout, "neither volume descriptor sequence");

    let (disk, layout) = burn(Profile::DvdRam, "shared", 4096);
    let file_set = disc(&disk).file_set.unwrap().0;
    let terminator = disc(&disk).sector(file_set + 1, 0).unwrap();
    scratch(&disk, terminator);
    assert_only_readable(&disk, layout, "newer file set descriptor");
}

#[test]
fn an_entry_that_may_have_a_newer_version_is_not_written() {
    let image = layout(512, "-r 2.01 --strategy=4096").make(400);
    let host = Host::mount(&image, Default::default()).unwrap();
    let (volume, root) = (host.volume(), host.volume().root());
    image.0.glitch.set(Some(image.0.reads.get() + 1));
    let error = Node::load(volume, root).err().unwrap();
    assert_eq!(
        (error.kind, error.place),
        (ErrorKind::Io, (root + 1).into())
    );

    let (disk, layout) = burn(Profile::DvdRam, "-r 2.01 --strategy=4096", 4096);
    let volume = open(&disk, None);
    scratch(&disk, volume.resolve(volume.root() + 1).unwrap().0);
    assert_only_readable(&disk, layout, "newer version of a file");
}
