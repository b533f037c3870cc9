// SPDX-License-Identifier: GPL-2.0

//! Images of write-once discs. With a VAT they are only appended to, and whole at each generation.

use crate::{
    disk::{Disk, Event},
    host::{read_only, Host},
    judge::{self, assert_holds, entry_at, Reading},
    model::Tree,
    seeds,
    session::{Operation, Session},
    volumes::{layout, overwrite_layouts, virtual_layouts, Layout},
};
use fastrand::Rng;
use std::ops::ControlFlow;
use udfrs::finding::Problem;
use udfrs_core::{
    engine::{open_volume, Policy},
    format::{
        address::{BlockAddress, Sector},
        error::ErrorKind,
        name::Utf8,
    },
    inode::{Kind, Update},
    volume::{Generation, Options, Volume},
};

pub fn open(disk: &Disk, generation: Option<u32>) -> Box<Volume> {
    let options = Options {
        generation,
        ..Options::default()
    };
    Box::new(open_volume(disk.clone(), &options).unwrap())
}

/// The newest first.
pub fn generations(volume: &Volume) -> Vec<Generation> {
    let mut all = Vec::new();
    let mut visit = |generation| {
        all.push(generation);
        ControlFlow::Continue(())
    };
    volume.generations(&mut visit).unwrap();
    all
}

fn assert_only_appended(disk: &Disk, after: Sector, layout: Layout) {
    let mut next = (after.0 + 1) * layout.block_size as u64;
    for event in disk.0.trace.borrow().iter() {
        if let Event::Write(offset, block) = event {
            assert_eq!(*offset, next, "a write is not at the next writable address");
            next += block.len() as u64;
        }
    }
}

/// Runs random operations, and returns how many the disc was too full for.
fn run(layout: Layout, blank: &Disk, seed: u64) -> usize {
    println!("{layout:?}, seed {seed}");
    let (disk, first) = (blank.fork(), judge::check(blank));
    let mut session = Session::new(layout, &disk, seed);
    let refused = session.run(400, &disk, &first);
    session.apply(&Operation::Remount).unwrap();
    if layout.mirror().is_none() {
        udfrs_core::recording::end_session(&open(&disk, None)).unwrap();
    }
    assert_holds(&disk, &first, &session.tree);
    assert_eq!(*disk.0.warnings.borrow(), [""; 0]);
    refused
}

#[test]
fn random_operations_agree_with_the_model() {
    for layout in [virtual_layouts(), overwrite_layouts()].concat() {
        let blank = layout.make(layout.mirror().map_or(5000, |_| 9000));
        for seed in seeds(3, 120) {
            assert_eq!(run(layout, &blank, seed), 0);
        }
    }
}

#[test]
fn a_full_disc_stays_whole_and_closable() {
    for layout in [virtual_layouts(), overwrite_layouts()].concat() {
        for seed in seeds(12, 240) {
            let blank =
                layout.make(layout.mirror().map_or(150, |_| 600) + 13 * (seed as usize % 12));
            assert!(run(layout, &blank, seed) > 0, "the disc never filled up");
        }
    }
}

/// Returns the disk, and what each generation from the second on holds.
fn history(layout: Layout, blank: &Disk, seed: u64, count: usize) -> (Disk, Vec<Tree>) {
    let disk = blank.fork();
    let trees = add_generations(layout, &disk, seed, count);
    (disk, trees)
}

/// Starts from an empty volume, and returns what each new generation holds.
pub fn add_generations(layout: Layout, disk: &Disk, seed: u64, count: usize) -> Vec<Tree> {
    // An even seed, with which nothing is changed behind the writer's back.
    let mut session = Session::new(layout, disk, 2 * seed);
    let mut trees = Vec::new();
    while trees.len() < count {
        for _ in 0..6 {
            match session.choose() {
                Operation::Commit | Operation::BeginCommit | Operation::SyncDirectory(_) => (),
                Operation::Rest | Operation::Remount => (),
                operation => session.apply(&operation).unwrap(),
            }
        }
        session.host.sync();
        if generations(session.host.volume())[0].number as usize > trees.len() + 1 {
            trees.push(session.tree.named());
        }
    }
    trees
}

#[test]
fn each_generation_keeps_its_own_contents() {
    for layout in virtual_layouts() {
        let blank = layout.make(3000);
        let (disk, trees) = history(layout, &blank, 1, 50);
        assert_only_appended(&disk, generations(&open(&blank, None))[0].sector, layout);
        // The entry that ends a session is no generation of its own.
        udfrs_core::recording::end_session(&open(&disk, None)).unwrap();
        let all = generations(&open(&disk, None));
        assert!(all.iter().map(|g| g.number).eq((1..=51).rev()));
        for (tree, generation) in trees.iter().zip(all.iter().rev().skip(1)) {
            let options = Options {
                generation: Some(generation.number),
                ..Options::default()
            };
            let mount = read_only(&disk, &options).unwrap();
            assert_eq!(Reading::of_mount(&mount).tree.differs(tree), None);
            let names = generation.summary.unwrap().names();
            assert_eq!(names as usize, tree.paths().len());
            let refusal = mount.start_writing(layout.policy).unwrap_err();
            assert_eq!(refusal.kind, ErrorKind::ReadOnly);
        }
        for generation in [Some(0), Some(52)] {
            let options = Options {
                generation,
                ..Options::default()
            };
            let error = open_volume(disk.clone(), &options).err().unwrap();
            assert_eq!(error.cause, "no such generation");
        }
    }
}

#[test]
fn every_cut_shows_the_last_whole_generation() {
    let mut states = 0;
    for (layout, seed) in virtual_layouts().into_iter().zip(0..) {
        let blank = layout.make(seeds(1000, 3000).end as usize);
        let first = judge::check(&blank);
        let (disk, trees) = history(layout, &blank, seed, seeds(8, 60).end as usize);
        let ends: Vec<_> = generations(&open(&disk, None))
            .iter()
            .map(|g| g.sector.0)
            .collect();
        let (durable, mut cached) = (blank.fork(), Vec::new());
        let mut rng = Rng::with_seed(seed);
        for event in disk.0.trace.borrow().iter() {
            let Event::Write(offset, block) = event else {
                cached
                    .drain(..)
                    .for_each(|(at, block): (u64, &[u8])| durable.put(at, block));
                continue;
            };
            cached.push((*offset, block));
            let sector = offset / layout.block_size as u64;
            // A disc has all before the cut. A device with a cache has any of it.
            for odds in [4, 2] {
                let cut = durable.fork();
                let arrived = cached.iter().filter(|_| rng.u32(..4) < odds);
                let last = arrived.inspect(|(at, block)| cut.put(*at, block)).last();
                let reach = sector - u64::from(last.is_none_or(|last| last.0 != *offset));
                let whole = ends.iter().filter(|&&end| end <= reach).count() - 1;
                let mut tree = Reading::of(&cut).tree;
                let expected = whole.checked_sub(1).map(|index| trees[index].clone());
                assert_eq!(
                    tree.differs(&expected.unwrap_or(Reading::of(&blank).tree)),
                    None
                );
                let report = judge::check(&cut);
                judge::none(&report, |finding| {
                    !first.has(finding.problem) && finding.problem != Problem::VatNotLast
                })
                .unwrap();

                let mut host = Host::mount(&cut, layout.policy).unwrap();
                assert_eq!(cut.events(), 0, "mounting wrote");
                let file = host
                    .create(host.volume().root(), "later", Kind::Regular, "")
                    .unwrap();
                let id = host.attributes(file).unique_id;
                host.unmount();
                assert!(tree
                    .files
                    .insert(id, crate::model::File::new(Kind::Regular, &[]))
                    .is_none());
                tree.names(0).insert("later".into(), id);
                assert_eq!(Reading::of(&cut).tree.differs(&tree.named()), None);
                let later = judge::check(&cut);
                assert_eq!(later.has(Problem::VatGap), report.has(Problem::VatNotLast));
                judge::none(&later, |finding| {
                    !first.has(finding.problem) && finding.problem != Problem::VatGap
                })
                .unwrap();
                states += 1;
            }
        }
    }
    println!("{states} crash states");
    assert!(states > 300);
}

#[test]
fn nothing_is_written_unasked() {
    let layout = layout(2048, "--vat -r 2.01");
    let (disk, _) = history(layout, &layout.make(2000), 0, 3);
    let events = disk.events();
    let refusal = Host::mount(&disk, Policy::default()).err().unwrap();
    assert!(refusal.kind == ErrorKind::ReadOnly && refusal.cause.contains("\"record\""));

    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let update = Update {
        accessed: Some(host.volume().medium.device.now()),
        ..Update::default()
    };
    host.update(root, &update).unwrap();
    host.unmount();
    assert_eq!(disk.events(), events);
}

/// Each block of the file is the entry of the volume's first VAT, made out for where it would go.
#[test]
fn a_vat_in_a_stored_file_is_never_the_volumes_own() {
    let layout = layout(2048, "--vat -r 2.01");
    let disk = layout.make(3000);
    let old = generations(&open(&disk, None))[0].sector;
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let file = host.create(root, "image", Kind::Regular, "").unwrap();
    host.commit();

    let volume = open(&disk, None);
    let block = |sector: Sector| (sector.0 - volume.partitions()[0].start.0) as u32;
    let address = BlockAddress {
        partition: 0,
        block: block(old),
    };
    let (entry, next) = (
        entry_at(&volume, address).unwrap(),
        generations(&volume)[0].sector + 1,
    );
    let mut data = vec![0; 600 * 2048];
    let sealer = udfrs_core::format::tag::Sealer {
        version: 3,
        serial: 1,
        revision: 0x201,
    };
    for (bytes, index) in data.chunks_mut(2048).zip(0..) {
        // Later blocks allow for a writer that moves them on.
        entry
            .encode(bytes, block(next) + index + index / 100, &sealer)
            .unwrap();
    }
    host.write(file, 0, &data).unwrap();
    host.write_back(file);
    assert!(disk.events() > 512, "no data has reached the disc");
    assert_eq!(generations(&open(&disk, None)).len(), 2);
    assert!(host.read(file) == data);
    host.unmount();
    assert!(Host::mount(&disk, layout.policy).unwrap().read(file) == data);
}

#[test]
fn a_failed_write_ends_recording() {
    let layout = layout(2048, "--vat -r 2.01");
    let (disk, trees) = history(layout, &layout.make(2000), 0, 3);
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    host.create(host.volume().root(), "lost", Kind::Regular, "")
        .unwrap();
    disk.0.writes_left.set(Some(1));
    host.begin_commit();
    assert_eq!(host.try_end_commit().unwrap_err().kind, ErrorKind::Io);
    disk.0.writes_left.set(None);
    assert_eq!(host.try_end_commit().unwrap_err().kind, ErrorKind::Io);
    assert_eq!(Reading::of(&disk).tree.differs(&trees[2]), None);
}

#[test]
fn a_chosen_last_block_cannot_fork_history() {
    let layout = layout(2048, "--vat -r 2.01");
    let (disk, _) = history(layout, &layout.make(2000), 0, 3);
    for (generation, writable) in generations(&open(&disk, None)).iter().zip([true, false]) {
        let options = Options {
            last_block: Some(generation.sector.0 as u32),
            ..Options::default()
        };
        let mount = read_only(&disk, &options).unwrap();
        assert_eq!(mount.start_writing(layout.policy).is_ok(), writable);
    }
}

#[test]
fn the_label_goes_into_the_vat() {
    for layout in virtual_layouts() {
        let disk = layout.make(600);
        let before = open(&disk, None).label(&Utf8, 99).unwrap().to_vec();
        let mut host = Host::mount(&disk, layout.policy).unwrap();
        host.set_label(b"later").unwrap();
        host.unmount();
        assert_eq!(*open(&disk, None).label(&Utf8, 99).unwrap(), *b"later");
        assert_eq!(*open(&disk, Some(1)).label(&Utf8, 99).unwrap(), *before);
    }
}

/// A large table is mostly shared with earlier VATs, and never outgrows its entry.
#[test]
fn a_commit_records_only_the_changed_part_of_the_table() {
    let layout = layout(512, "--vat -r 2.01");
    let (disk, first) = (layout.make(30_000), judge::check(&layout.make(600)));
    let mut host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    let create = |index| {
        host.create(root, &format!("{index}"), Kind::Regular, "")
            .unwrap()
    };
    let files: Vec<_> = (0..8000).map(create).collect();
    host.commit();
    let events = disk.events();
    for &file in files.iter().step_by(80) {
        host.write(file, 0, b"changed").unwrap();
        host.sync();
    }
    // The table has 63 blocks.
    assert!(
        disk.events() - events < 100 * 40,
        "{}",
        disk.events() - events
    );
    host.unmount();
    judge::none(&judge::check(&disk), |f| !first.has(f.problem)).unwrap();
}
