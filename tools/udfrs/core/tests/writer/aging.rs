// SPDX-License-Identifier: GPL-2.0

//! A volume that has long been nearly full keeps its free space together.

use crate::{
    host::Host,
    judge,
    volumes::{layout, Layout},
};
use fastrand::Rng;
use udfrs_core::{format::error::ErrorKind, inode::Kind};

const BLOCKS: usize = 60_000;

/// Makes a file of up to 128 KiB, with each order of size as likely as any other.
fn add(host: &mut Host, rng: &mut Rng, name: &str) -> Result<(), ErrorKind> {
    let (root, size) = (host.volume().root(), 1024.0 * 128f64.powf(rng.f64()));
    let file = host.create(root, name, Kind::Regular, "");
    (file.and_then(|file| host.preallocate(file, 0..size as u64))).map_err(|error| error.kind)
}

/// Makes and deletes files at random, with a tenth of the volume free.
fn aged(layout: Layout, rng: &mut Rng) -> Host {
    let mut host = Host::mount(&layout.make(BLOCKS), layout.policy).unwrap();
    let (root, mut names) = (host.volume().root(), Vec::new());
    for step in 0..40_000 {
        let usage = host.usage();
        if usage.free > usage.blocks / 10 {
            names.push(step.to_string());
            add(&mut host, rng, &step.to_string()).unwrap();
        } else {
            let name = names.swap_remove(rng.usize(..names.len()));
            host.unlink(root, &name).unwrap();
        }
        if step % 100 == 0 {
            host.commit();
            host.disk.0.trace.take();
        }
    }
    host.rest();
    host
}

#[test]
fn a_large_file_gets_few_extents() {
    let mut host = aged(layout(2048, ""), &mut Rng::with_seed(1));
    let (root, blocks) = (host.volume().root(), host.usage().free / 2);
    let file = host.create(root, "large", Kind::Regular, "").unwrap();
    host.write(file, 0, &vec![1; blocks as usize * 2048])
        .unwrap();
    host.sync();
    let sectors = host.with_node(file, judge::sectors);
    let extents = sectors.chunk_by(|a, b| *a + 1 == *b).count();
    assert!(
        sectors.len() as u64 == blocks && extents <= 4,
        "{extents} extents"
    );
}

#[test]
fn a_metadata_partition_can_grow_until_the_volume_is_full() {
    let rng = &mut Rng::with_seed(2);
    let mut host = aged(layout(2048, "duplicate"), rng);
    let root = host.volume().root();
    let refusal = (0..).find_map(|index| {
        let file = host.create(root, &format!("small {index}"), Kind::Regular, "");
        file.and_then(|file| host.preallocate(file, 0..3000)).err()
    });
    assert_eq!(refusal.unwrap().kind, ErrorKind::NoSpace);
    let usage = host.usage();
    assert!(usage.free * 50 < usage.blocks, "{usage:?}");
}
