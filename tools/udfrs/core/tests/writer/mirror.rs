// SPDX-License-Identifier: GPL-2.0

//! The two copies of a block of the metadata file lie far apart, however the file has grown.

use crate::{
    discs,
    disk::Disk,
    host::Host,
    judge,
    packets::burn,
    volumes::{layout, Layout},
};
use udfrs::{
    disc::{Disc, Locator},
    mkfs::layout::Mirror,
};
use udfrs_core::inode::Kind;
use udfrs_recorder::Profile;

/// Makes `files` files in three mounts. Returns the least distance between the copies of an entry.
fn least_distance(disk: &Disk, layout: Layout, files: usize) -> u64 {
    let mut entries = Vec::new();
    for _ in 0..3 {
        let mut host = Host::mount(disk, layout.policy).unwrap();
        let root = host.volume().root();
        for _ in 0..files / 3 {
            let name = entries.len().to_string();
            entries.push(host.create(root, &name, Kind::Regular, "").unwrap());
        }
        host.unmount();
    }
    let disc = Disc::open(disk, Locator::default(), &mut Default::default()).unwrap();
    let distance = |&entry| {
        let [main, mirror] = [0, 1].map(|replica| disc.sector(entry, replica).unwrap().0);
        main.abs_diff(mirror)
    };
    entries.iter().map(distance).min().unwrap()
}

/// The copies take a quarter of the volume, and are at least half of it apart.
#[test]
fn in_place() {
    const BLOCKS: usize = 12_288;
    let images = [
        layout(2048, "duplicate"),
        layout(1024, "duplicate sparable"),
    ];
    let images = images.map(|layout| (layout.make(BLOCKS), layout));
    let disc = burn(Profile::BdRe, "duplicate", BLOCKS as u32);
    for (disk, layout) in images.into_iter().chain([disc]) {
        let distance = least_distance(&disk, layout, BLOCKS / 8);
        assert!(distance > BLOCKS as u64 / 2, "{layout:?}: {distance}");
        judge::none(&judge::check(&disk), |_| true).unwrap();
    }
}

/// Both outgrow their first tracks, on a volume that is too small for data to get another.
#[test]
fn with_pseudo_overwrite() {
    const BLOCKS: usize = 8192;
    let layout = layout(2048, "duplicate pow");
    let disc = discs::format(Profile::BdRPow, BLOCKS as u32, Some(Mirror::Duplicate));
    for disk in [layout.make(BLOCKS), disc] {
        let distance = least_distance(&disk, layout, BLOCKS / 8);
        assert!(distance > BLOCKS as u64 / 8, "{distance}");
    }
}
