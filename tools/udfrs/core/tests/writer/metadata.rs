// SPDX-License-Identifier: GPL-2.0

//! Metadata partitions: growing, shrinking, and the mirror.

use crate::{
    behaviour::{assert_spotless, file, mounted},
    disk::{Disk, Event},
    host::Host,
    judge::{self, Reading},
    model::Tree,
    packets::{burn, mount},
    volumes::layout,
};
use fastrand::Rng;
use udfrs_core::{engine::Policy, format::error::ErrorKind, inode::Kind};
use udfrs_recorder::Profile;

/// The blocks that one file gets, if it asks for all.
fn largest_file(host: &mut Host) -> u64 {
    let root = host.volume().root();
    let large = file(host, root, "large");
    let blocks = (0..)
        .take_while(|n| host.write(large, n * 512, &[1; 512]).is_ok())
        .count();
    host.unlink(root, "large").unwrap();
    blocks as u64
}

#[test]
fn the_room_of_deleted_entries_goes_back_to_data() {
    for mirror in ["shared", "duplicate"] {
        let (disk, mut host, root) = mounted(layout(512, mirror), 8000);
        let free = host.usage().free;
        let fresh = largest_file(&mut host);
        assert!(fresh * 100 >= free * 98, "{fresh} of {free} blocks");
        let count = (0..)
            .take_while(|n| {
                host.create(root, &format!("{n}"), Kind::Regular, "")
                    .is_ok()
            })
            .count();
        assert!(host.usage().free < 200, "{:?}", host.usage());
        host.unmount();
        assert_spotless(&disk);

        // The last file stays, so that only a hole can give the room back.
        let mut host = Host::mount(&disk, Policy::default()).unwrap();
        host.rename((root, &format!("{}", count - 1)), (root, "0"), false)
            .unwrap();
        (1..count - 1).for_each(|n| host.unlink(root, &format!("{n}")).unwrap());
        let after = largest_file(&mut host);
        println!("{mirror}: {count} files; {fresh} blocks before, {after} after");
        assert!(after * 100 >= fresh * 95);
        host.unmount();
        assert_spotless(&disk);
    }
}

/// Zeroes every block of one copy of the metadata file.
fn erase(disk: &Disk, replica: usize) {
    let survey = udfrs::check::survey(disk, Default::default()).unwrap();
    let blocks = survey.disc.blocks_of(1).map(udfrs::runs::address_of);
    let sectors: Vec<_> = blocks
        .filter_map(|block| survey.disc.sector(block, replica).ok())
        .collect();
    sectors
        .iter()
        .for_each(|sector| disk.put(sector.0 * 512, &[0; 512]));
}

fn filled(mirror: &'static str) -> Disk {
    let (disk, mut host, root) = mounted(layout(512, mirror), 2000);
    for n in 0..100 {
        let made = file(&mut host, root, &format!("{n:030}"));
        (0..n % 3 * 30).for_each(|block| host.write(made, block * 1024, &[n as u8; 100]).unwrap());
        host.write_back(made);
        if host.usage().free < 300 {
            break;
        }
    }
    host.unmount();
    disk
}

#[test]
fn either_copy_is_enough() {
    let whole = filled("duplicate");
    let tree = Reading::of(&whole).tree;
    for replica in 0..2 {
        let disk = whole.fork();
        erase(&disk, replica);
        assert_eq!(Reading::of(&disk).tree.differs(&tree), None);
    }
}

#[test]
fn bad_blocks_are_healed_when_they_are_met() {
    let disk = filled("duplicate");
    let mut tree = Reading::of(&disk).tree;
    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    erase(&disk, 0);
    for (path, id) in tree.paths().into_iter().skip(1) {
        let found = host.find(&path);
        assert!(host.read(found) == *tree.files[&id].data);
    }
    // A change to a block must start from its good copy.
    let (root, name) = (host.volume().root(), format!("{:030}", 7));
    host.unlink(root, &name).unwrap();
    tree.names(0).remove(&name);
    host.unmount();

    // Nothing has had a reason to read the file set descriptor again, or its terminator.
    let findings = judge::check(&disk).findings;
    assert!(findings.len() <= 2, "{findings:?}");
    Host::mount(&disk, Policy::default()).unwrap();
    erase(&disk, 1);
    assert_eq!(Reading::of(&disk).tree.differs(&tree.named()), None);
}

/// The byte at which the entry of one of the two metadata files is.
fn entry_of(disk: &Disk, replica: usize) -> u64 {
    let disc = udfrs::check::survey(disk, Default::default()).unwrap().disc;
    let files = &disc.partitions[1].metadata().unwrap().files;
    disc.sector(files[replica].as_ref().unwrap().address, 0)
        .unwrap()
        .0
        * 512
}

/// Mounts `damaged`, and then again after a power cut at each point of that.
fn assert_heals(damaged: &Disk, tree: &Tree, free: u64) {
    let heal = |disk: &Disk| {
        assert_eq!(Reading::of(disk).tree.differs(tree), None);
        assert_eq!(
            Host::mount(disk, Policy::default()).unwrap().usage().free,
            free
        );
        assert_spotless(disk);
    };
    let whole = damaged.fork();
    heal(&whole);
    let (mut rng, durable) = (Rng::with_seed(0), damaged.fork());
    let trace = whole.0.trace.take();
    for stage in trace.split(|event| matches!(event, Event::Flush)) {
        let arrive = |disk: &Disk, arrives: &mut dyn FnMut() -> bool| {
            for event in stage {
                match event {
                    Event::Write(offset, block) if arrives() => disk.put(*offset, block),
                    _ => (),
                }
            }
        };
        for _ in 0..(2 * stage.len()).min(4) {
            let cut = durable.fork();
            arrive(&cut, &mut || rng.bool());
            heal(&cut);
        }
        arrive(&durable, &mut || true);
    }
}

#[test]
fn a_mount_heals_either_copy_wherever_it_is_cut_off() {
    for (mirror, replica) in [
        ("duplicate", 0),
        ("duplicate", 1),
        ("shared", 0),
        ("shared", 1),
    ] {
        let whole = filled(mirror);
        let (tree, entry) = (Reading::of(&whole).tree, entry_of(&whole, replica));
        let free = Host::mount(&whole, Policy::default()).unwrap().usage().free;
        let disk = whole.fork();
        if mirror == "duplicate" {
            let disc = udfrs::check::survey(&whole, Default::default())
                .unwrap()
                .disc;
            let root = disc.sector(disc.file_set.unwrap().1.root.address(), replica);
            disk.put(root.unwrap().0 * 512, &[0xee; 512]);
            assert_heals(&disk, &tree, free);
            erase(&disk, replica);
            assert_heals(&disk, &tree, free);
        }
        disk.put(entry, &[0; 512]);
        assert_heals(&disk, &tree, free);
    }
}

#[test]
fn a_large_copy_is_healed_even_if_only_its_start_is_left_bad() {
    let (disk, mut host, root) = mounted(layout(512, "duplicate"), 16_000);
    (0..5000).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
    host.unmount();
    let reads = disk.0.reads.get();
    let free = Host::mount(&disk, Policy::default()).unwrap().usage().free;
    assert!(disk.0.reads.get() - reads < 10_000, "all was compared");
    erase(&disk, 1);
    for allowed in [100, 2000, 2000] {
        disk.0.writes_left.set(Some(allowed));
        assert!(Host::mount(&disk, Policy::default()).is_err());
    }
    disk.0.writes_left.set(None);
    assert_eq!(
        Host::mount(&disk, Policy::default()).unwrap().usage().free,
        free
    );
    assert_spotless(&disk);
}

#[test]
fn nothing_is_healed_from_a_copy_that_is_bad_too() {
    let disk = filled("duplicate");
    let entry = entry_of(&disk, 0);
    let disc = udfrs::check::survey(&disk, Default::default())
        .unwrap()
        .disc;
    let root = disc.sector(disc.file_set.unwrap().1.root.address(), 1);
    disk.put(root.unwrap().0 * 512, &[0; 512]);
    disk.put(entry, &[0; 512]);
    let disk = disk.fork();
    let refusal = Host::mount(&disk, Policy::default()).err().unwrap();
    assert_eq!((refusal.kind, disk.events()), (ErrorKind::ReadOnly, 0));
}

#[test]
fn an_unreadable_packet_of_one_copy_is_written_anew() {
    for (replica, part) in [(0, "root"), (1, "root"), (0, "later"), (1, "entry")] {
        let (disk, layout) = burn(Profile::DvdRw, "duplicate sparable", 4096);
        let (mut host, root) = mount(&disk, layout);
        (0..5).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
        host.unmount();
        let disc = udfrs::check::survey(&disk, Default::default())
            .unwrap()
            .disc;
        let files = &disc.partitions[1].metadata().unwrap().files;
        let sector = match part {
            "entry" => disc.sector(files[replica].as_ref().unwrap().address, 0),
            _ => disc.sector(root, replica),
        };
        let packet = sector.unwrap().0 as u32 / 16 * 16;

        let early = (part == "later").then(|| mount(&disk, layout).0);
        disk.scratch(packet..packet + 16);
        let mut host = early.unwrap_or_else(|| mount(&disk, layout).0);
        host.unlink(root, "3").unwrap();
        host.unmount();
        assert_spotless(&disk);
        assert_eq!(Reading::of(&disk).tree.files.len(), 5, "{replica} {part}");
    }
}
