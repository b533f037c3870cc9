// SPDX-License-Identifier: GPL-2.0

//! Metadata partitions: growing, shrinking, and the mirror.

use crate::{
    behaviour::{assert_spotless, file, mounted},
    disk::Disk,
    host::Host,
    judge::{self, Reading},
    volumes::layout,
};
use udfrs_core::volume::{node::Kind, write::Policy};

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

fn filled() -> Disk {
    let (disk, mut host, root) = mounted(layout(512, "duplicate"), 2000);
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
    let whole = filled();
    let tree = Reading::of(&whole).tree;
    for replica in 0..2 {
        let disk = whole.fork();
        erase(&disk, replica);
        assert_eq!(Reading::of(&disk).tree.differs(&tree), None);
    }
}

#[test]
fn bad_blocks_are_healed_when_they_are_met() {
    let disk = filled();
    let mut tree = Reading::of(&disk).tree;
    erase(&disk, 0);
    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    for (path, id) in tree.paths().into_iter().skip(1) {
        let found = host.find(&path);
        assert!(host.read(found) == *tree.files[&id].data);
    }
    // A change to a block must start from its good copy.
    let (root, name) = (host.volume().root(), format!("{:030}", 7));
    host.unlink(root, &name).unwrap();
    tree.names(0).remove(&name);
    host.unmount();

    // Nothing has had a reason to read the terminator after the file set descriptor.
    assert!(
        judge::check(&disk).findings.len() <= 1,
        "{:?}",
        judge::check(&disk).findings
    );
    erase(&disk, 1);
    assert_eq!(Reading::of(&disk).tree.differs(&tree.named()), None);
}
