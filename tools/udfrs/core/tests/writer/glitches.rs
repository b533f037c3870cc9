// SPDX-License-Identifier: GPL-2.0

//! A read that fails only once, while a mount recovers from a power cut.

use crate::{
    disk::{Disk, Event},
    host::Host,
    judge::{self, Reading},
    volumes::{layout, Layout},
};
use udfrs_core::inode::Kind;

/// The state of the disk after each write that records so many `moves` of directories, or an exchange.
fn cuts(layout: Layout, exchange: bool, moves: usize) -> Vec<Disk> {
    let disk = layout.make(400);
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let from = host.create(root, "from", Kind::Directory, "").unwrap();
    let to = host.create(root, "to", Kind::Directory, "").unwrap();
    let names = &["one", "two", "three"][..moves];
    for name in names {
        host.create(from, name, Kind::Directory, "").unwrap();
    }
    if exchange {
        host.create(to, "one", Kind::Regular, "").unwrap();
    }
    host.rest();
    let state = disk.fork();
    disk.0.trace.take();
    for name in names {
        host.rename((from, name), (to, name), exchange).unwrap();
    }
    host.commit();
    let apply = |event| match event {
        Event::Write(offset, block) => {
            state.put(offset, &block);
            Some(state.fork())
        }
        Event::Flush => None,
    };
    disk.0.trace.take().into_iter().filter_map(apply).collect()
}

/// Mounts `cut` with the given read failing, and again if that is refused.
///
/// Returns the recovered disk, unless the mount does not read that much.
fn recover(cut: &Disk, layout: Layout, read: u64) -> Option<Disk> {
    let disk = cut.fork();
    disk.0.glitch.set(Some(read));
    let mounted = Host::mount(&disk, layout.policy);
    disk.0.glitch.set(None);
    let met = disk.0.reads.get() > read;
    let again = |_| Host::mount(&disk, layout.policy);
    mounted.or_else(again).unwrap().unmount();
    met.then_some(disk)
}

#[test]
fn a_passing_read_error_leaves_a_rename_whole() {
    let mut recoveries = 0;
    for (flags, exchange, moves) in [
        ("", false, 1),
        ("", false, 3),
        ("", true, 1),
        ("duplicate", false, 1),
        ("duplicate", false, 3),
        ("duplicate", true, 1),
    ] {
        let layout = layout(2048, flags);
        let (first, cuts) = (
            judge::check(&layout.make(400)),
            cuts(layout, exchange, moves),
        );
        let before = Reading::of(&cuts[0]).tree;
        for (index, cut) in cuts.iter().enumerate() {
            println!("{layout:?}, exchange {exchange}, {moves} moves, cut {index}");
            let expected = Reading::of(cut).tree;
            for disk in (0..).map_while(|read| recover(cut, layout, read)) {
                // Until the commit is over, a mirror may lag behind.
                let may_lag = !flags.is_empty() && index + 1 < cuts.len();
                let lags = may_lag && Reading::of(&disk).tree.differs(&before).is_none();
                judge::assert_holds(&disk, &first, if lags { &before } else { &expected });
                recoveries += 1;
            }
        }
    }
    assert!(recoveries >= 1000, "{recoveries}");
}
