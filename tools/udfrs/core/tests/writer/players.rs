// SPDX-License-Identifier: GPL-2.0

//! Directories and the metadata file stay in one extent, as simple readers need them.

use crate::{
    crash::History,
    discs,
    disk::Disk,
    host::Host,
    judge,
    model::Xattrs,
    packets::burn,
    seeds,
    session::{Operation, Session},
    volumes::{layout, Layout},
};
use udfrs::{
    disc::{Disc, Locator},
    finding::{Finding, Problem},
    mkfs::layout::Mirror,
};
use udfrs_core::{
    dir::{Cursor, Naming},
    format::address::BlockAddress,
    inode::Kind,
    media::Device,
    mount::NAMING,
};
use udfrs_recorder::Profile;

fn extents(disk: &Disk, address: BlockAddress) -> Vec<BlockAddress> {
    let disc = Disc::open(disk, Locator::default(), &mut Default::default()).unwrap();
    let extents = disc.read_file(address).unwrap().extents;
    extents.iter().map(|extent| extent.address).collect()
}

/// Copies `clips` files into each of two directories by turns, over several mounts.
fn copy_movie(disk: &Disk, layout: Layout, clips: usize) {
    let mut host = Host::mount(disk, layout.policy).unwrap();
    let root = host.volume().root();
    let movie = host.create(root, "BDMV", Kind::Directory, "").unwrap();
    let directories =
        ["STREAM", "CLIPINF"].map(|name| host.create(movie, name, Kind::Directory, "").unwrap());
    for clip in 0..clips {
        for directory in directories {
            let name = format!("{clip:05}.m2ts");
            let file = host.create(directory, &name, Kind::Regular, "").unwrap();
            host.write(file, 0, &[1; 3000]).unwrap();
        }
        if clip % 400 == 399 {
            host.unmount();
            host = Host::mount(disk, layout.policy).unwrap();
        } else if clip % 90 == 89 {
            host.sync();
        }
    }
    host.unmount();
    for directory in directories {
        assert_eq!(extents(disk, directory).len(), 1, "{layout:?}");
    }
    // The checker follows the metadata file as such a reader does. A drive that overwrites puts
    // the new blocks where that file would go on.
    let is_remapped = layout.policy.record && disk.drive().is_some();
    let matters = |finding: &Finding| !is_remapped || finding.problem != Problem::OutOfReach;
    judge::none(&judge::check(disk), matters).unwrap();
}

#[test]
fn a_movie_stays_within_reach() {
    const BLOCKS: usize = 32_768;
    for layout in ["-r 2.01", "duplicate", "shared --ad=long"].map(|flags| layout(2048, flags)) {
        copy_movie(&layout.make(BLOCKS), layout, 1000);
    }
    let (disk, layout) = burn(Profile::BdRe, "duplicate", BLOCKS as u32);
    copy_movie(&disk, layout, 1000);
}

#[test]
fn so_it_does_with_pseudo_overwrite() {
    const BLOCKS: usize = 131_072;
    let layout = layout(2048, "duplicate pow");
    let disc = discs::format(Profile::BdRPow, BLOCKS as u32, Some(Mirror::Duplicate));
    copy_movie(&disc, layout, 500);
    copy_movie(&layout.make(BLOCKS / 2), layout, 500);
}

/// A walk then reads both with one request.
#[test]
fn a_small_directory_moves_among_the_entries_of_its_files() {
    let layout = layout(2048, "-r 2.01");
    let disk = layout.make(4096);
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let directory = host.create(root, "album", Kind::Directory, "").unwrap();
    let entries: Vec<_> = (0..150)
        .map(|number| format!("{number:05}.jpeg"))
        .map(|name| host.create(directory, &name, Kind::Regular, "").unwrap())
        .collect();
    host.unmount();
    let [extent] = extents(&disk, directory)[..] else {
        panic!("the directory is in pieces");
    };
    assert!((entries[0].block..entries[149].block).contains(&extent.block));
}

#[test]
fn undelete_lists_no_name_that_was_made_up() {
    for layout in ["-r 1.50", "-r 2.00", "-r 2.01"].map(|flags| layout(512, flags)) {
        let mut host = Host::mount(&layout.make(400), layout.policy).unwrap();
        let (root, names) = (
            host.volume().root(),
            ["a", "gone", &"long".repeat(60), "last"],
        );
        for name in names {
            host.create(root, name, Kind::Regular, "").unwrap();
        }
        host.sync();
        (names[..3].iter()).for_each(|name| host.unlink(root, name).unwrap());
        host.sync();
        let (mut cursor, mut listed) = (Cursor::new(0), Vec::new());
        let naming = Naming {
            undelete: true,
            ..NAMING
        };
        while let Some(next) = host.with_node(root, |volume, node| {
            cursor.next(node, volume, naming).unwrap()
        }) {
            listed.push(next.name.to_vec());
        }
        assert_eq!(listed, [&b".."[..], b"last"], "{layout:?}");
    }
}

/// Names come, go and change places in the commits that move a directory.
#[test]
fn power_cuts_while_a_directory_moves_keep_the_promises() {
    let mut moves = 0;
    let layouts =
        ["-r 2.01", "-r 1.50", "duplicate", "shared pow"].map(|flags| layout(2048, flags));
    for (layout, seed) in layouts
        .iter()
        .flat_map(|&own| seeds(2, 40).map(move |seed| (own, seed)))
    {
        println!("{layout:?}, seed {seed}");
        let blank = layout.make(if layout.policy.record { 6000 } else { 600 });
        let disk = blank.fork();
        disk.0.piece.set(Some(layout.block_size));
        let session = Session::new(layout, &disk, seed);
        let (root, mut places) = (session.host.volume().root(), Vec::new());
        let history = History::record(layout, &blank, session, |session, note| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut run = |session: &mut Session, operation| {
                session.apply(&operation).unwrap();
                note(session, operation);
            };
            let create = |place, kind| Operation::Create(place, kind, String::new(), Xattrs::new());
            run(session, create((0, "other".into()), Kind::Directory));
            let (other, mut names) = (session.tree.child(0, "other").unwrap(), Vec::new());
            for number in 0..70 {
                let new = (
                    if rng.u8(..5) == 0 { other } else { 0 },
                    format!("{number:0240}"),
                );
                let [one, two] = [0; 2].map(|_| rng.usize(..names.len().max(1)));
                let operation = match rng.u8(..10) {
                    0 if one != two => Operation::Unlink(names.swap_remove(one)),
                    1 if one != two => Operation::Exchange(names[one].clone(), names[two].clone()),
                    2 if one != two => {
                        let to = names[two].clone();
                        Operation::Rename(names.swap_remove(one), to)
                    }
                    3 if one != two => {
                        Operation::Rename(std::mem::replace(&mut names[one], new.clone()), new)
                    }
                    _ => {
                        names.push(new.clone());
                        create(new, Kind::Regular)
                    }
                };
                run(session, operation);
                match rng.u8(..12) {
                    0 => run(session, Operation::BeginCommit),
                    1 | 2 => {
                        run(session, Operation::Commit);
                        places.extend(extents(&disk, root).first().copied());
                    }
                    _ => (),
                }
            }
        });
        places.dedup();
        moves += places.len().saturating_sub(1);
        history.examine(seed, false, |_| true).unwrap();
        history.examine(seed, true, |_| true).unwrap();
    }
    assert!(moves >= 8, "{moves} moves");
}
