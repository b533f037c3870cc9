// SPDX-License-Identifier: GPL-2.0

//! Writes to preallocated blocks, which a full volume must not refuse.

use crate::{
    disk::Disk,
    host::Host,
    judge::check,
    volumes::{layout, Layout},
};
use udfrs_core::{format::address::BlockAddress, inode::Kind};

const GRANTED: usize = 600 << 10;

/// Takes every block that a file can have.
pub fn fill(host: &mut Host) {
    let root = host.volume().root();
    let filler = host.create(root, "filler", Kind::Regular, "").unwrap();
    let mut end = 0;
    for length in [64 << 10, 512] {
        while host.write(filler, end, &vec![1; length]).is_ok() {
            end += length as u64;
        }
    }
    let names = (0..).map(|number| format!("{number}"));
    let made = names.take_while(|name| host.create(root, name, Kind::Fifo, "").is_ok());
    assert!(made.count() < 200);
}

fn granted(layout: Layout, size: usize) -> (Disk, Host, BlockAddress) {
    let disk = layout.make(4000);
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let file = (host.create(host.volume().root(), "file", Kind::Regular, "")).unwrap();
    host.preallocate(file, 0..GRANTED as u64).unwrap();
    host.set_size(file, size as u64).unwrap();
    (disk, host, file)
}

fn assert_has(disk: &Disk, layout: Layout, file: BlockAddress, model: &[u8]) {
    let findings = check(disk).findings;
    assert!(findings.is_empty(), "{layout:?}: {findings:?}");
    assert!(Host::mount(disk, layout.policy).unwrap().read(file) == model);
}

#[test]
fn scattered_writes_succeed_whenever_the_volume_fills_up() {
    for layout in ["", "--space=unalloctable", "duplicate"].map(|flags| layout(512, flags)) {
        for before_filling in [0, 400] {
            let (disk, mut host, file) = granted(layout, GRANTED);
            let mut model = vec![0; GRANTED];
            let mut blocks = Vec::from_iter(0..GRANTED / 512);
            fastrand::Rng::with_seed(1).shuffle(&mut blocks);
            for (count, block) in blocks.into_iter().take(800).enumerate() {
                if count == before_filling {
                    // Nothing in memory remembers the promise.
                    host.unmount();
                    host = Host::mount(&disk, layout.policy).unwrap();
                    fill(&mut host);
                }
                let part = &mut model[block * 512..][..512];
                part.fill(1 + count as u8 % 200);
                let written = host.write(file, block as u64 * 512, part);
                assert_eq!(written, Ok(()), "{layout:?}, write {count}");
            }
            host.unmount();
            assert_has(&disk, layout, file, &model);
        }
    }
}

#[test]
fn appending_to_blocks_past_the_end_succeeds_on_a_full_volume() {
    let layout = layout(512, "");
    let disk = layout.make(4000);
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let [file, other] = ["a", "b"].map(|name| host.create(root, name, Kind::Regular, "").unwrap());
    // They take turns, so that the list of extents does not fit the entry.
    for end in (1..=60).map(|step| step * 5120) {
        for node in [file, other] {
            host.preallocate(node, 0..end).unwrap();
        }
    }
    fill(&mut host);
    let model = Vec::from_iter((0..60 * 5120).map(|at| (at % 251) as u8));
    for (part, offset) in model.chunks(7000).zip((0..).step_by(7000)) {
        host.write(file, offset, part).unwrap();
        host.sync();
    }
    host.unmount();
    assert_has(&disk, layout, file, &model);
}
