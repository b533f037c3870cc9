// SPDX-License-Identifier: GPL-2.0

//! Work on a bitmap that is far larger than a commit.

use crate::{
    disk::{Disk, Event},
    host::Host,
    judge::check,
};
use std::{os::unix::fs::FileExt, process::Command, time::Duration};
use udfrs_core::{
    engine::Policy,
    format::{address::BlockAddress, error::ErrorKind},
    inode::Kind,
};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// With blocks of 512 bytes, its bitmap has 12 MiB.
const SIZE: u64 = 48 * GIB;
/// The blocks that 4 KiB of the bitmap stand for.
const GROUP: u64 = 32_768;

fn large_disk() -> Disk {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("volume");
    let mut mkudffs = Command::new("mkudffs");
    mkudffs.args(["--new-file", "-m", "hd", "-b", "512"]);
    let made = mkudffs.arg(&path).arg((SIZE / 512).to_string()).output();
    assert!(made.unwrap().status.success());
    let (file, disk) = (std::fs::File::open(path).unwrap(), Disk::sparse(SIZE));
    for (start, length) in [(0, 13 * MIB), (SIZE - MIB, MIB)] {
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, start).unwrap();
        disk.put(start, &bytes);
    }
    disk
}

fn mount(disk: &Disk) -> Host {
    Host::mount(disk, Policy::default()).unwrap()
}

/// The most bytes that were written between two flushes.
fn largest_stage(disk: &Disk) -> u64 {
    let length = |event: &Event| match event {
        Event::Write(_, bytes) => bytes.len() as u64,
        Event::Flush => 0,
    };
    let trace = disk.0.trace.borrow();
    let stages = trace.split(|event| matches!(event, Event::Flush));
    stages
        .map(|stage| stage.iter().map(length).sum())
        .max()
        .unwrap()
}

fn assert_clean(disk: &Disk) {
    let findings = check(disk).findings;
    assert!(findings.is_empty(), "{findings:?}");
}

#[test]
fn a_huge_file_comes_and_goes_in_small_commits() {
    let disk = large_disk();
    let mut host = mount(&disk);
    let (root, free) = (host.volume().root(), host.usage().free);
    let file = host.create(root, "huge", Kind::Regular, "").unwrap();
    let refused = host.preallocate(file, 0..SIZE).unwrap_err();
    assert_eq!(
        (refused.kind, host.usage().free),
        (ErrorKind::NoSpace, free - 1)
    );
    host.preallocate(file, 0..46 * GIB).unwrap();
    host.set_size(file, 46 * GIB).unwrap();
    host.unmount();
    assert_clean(&disk);

    let mut host = mount(&disk);
    host.unlink(root, "huge").unwrap();
    host.commit();
    assert_eq!(host.usage().free, free);
    // Blocks that the disc still calls used are taken again.
    let file = host.create(root, "next", Kind::Regular, "").unwrap();
    host.preallocate(file, 0..6 * GIB).unwrap();
    host.set_size(file, 6 * GIB).unwrap();
    // The bitmap is still behind, so the next commit follows at once.
    assert_eq!(host.end_interval(), Some(Duration::ZERO));
    let (cut, free) = (disk.fork(), host.usage().free);
    host.unmount();
    assert_clean(&disk);

    assert_eq!(mount(&cut).usage().free, free);
    assert_clean(&cut);
    for disk in [disk, cut] {
        assert!((MIB / 2..=2 * MIB + 8192).contains(&largest_stage(&disk)));
    }
}

#[test]
fn a_fragmented_bitmap_does_not_stay_in_memory() {
    let disk = large_disk();
    let host = mount(&disk);
    let (root, start) = (host.volume().root(), host.volume().partitions()[0].start);
    let (groups, free) = (SIZE / 512 / GROUP - 1, host.usage().free);
    // Every other block after the first group is marked as used.
    disk.put(
        start.0 * 512 + 4096,
        &vec![0x55; (groups as usize - 1) * 4096],
    );
    let free = free - (groups - 1) * GROUP / 2;

    let mut host = mount(&disk);
    let reads_of = |group: u64, within: u64| {
        let before = disk.0.reads.get();
        let block = (group * GROUP + within) as u32;
        let address = BlockAddress { block, ..root };
        let is_free = host.engine().is_free(address);
        assert_eq!(is_free, within % 2 == 0, "block {block}");
        disk.0.reads.get() - before
    };
    (1..groups).for_each(|group| _ = reads_of(group, 0));
    let dropped = (1..groups)
        .step_by(8)
        .filter(|&at| reads_of(at, 1) != 0)
        .count();
    assert!(
        dropped as u64 > groups / 8 / 4,
        "{dropped} of {groups} were read again"
    );

    // What is not in memory is still counted, and can be had.
    let file = host.create(root, "file", Kind::Regular, "").unwrap();
    let end = BlockAddress {
        block: (groups * GROUP) as u32,
        ..root
    };
    assert!(host.engine().is_free(end));
    assert_eq!(host.usage().free, free - 1);
    host.write(file, 0, &[7; 100_000]).unwrap();
    host.sync();
    assert_eq!(host.read(file), [7; 100_000]);
}
