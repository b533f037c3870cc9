// SPDX-License-Identifier: GPL-2.0

//! After random operations, an overwritable volume is sound and agrees with the model.

use crate::{
    disk::Disk,
    host::Host,
    judge::{self, assert_holds, Reading},
    seeds,
    session::{Operation, Session},
    volumes::{self, Layout},
};
use udfrs::finding::Severity;
use udfrs_core::{format::error::ErrorKind, host::fail_allocation};

/// Runs random operations, and returns how many the volume was too full for.
fn run(layout: Layout, blank: &Disk, seed: u64, tight: bool) -> usize {
    println!("{layout:?}, seed {seed}");
    let (disk, first) = (blank.fork(), judge::check(blank));
    let free = Host::mount(&disk, layout.policy).unwrap().usage().free;
    let mut session = Session::new(layout, &disk, seed);
    session.tight = tight;
    let refused = session.run(500, &disk, &first);
    session.delete_everything();
    assert_holds(&disk, &first, &session.tree);
    // The mapping stream does not go back into its entry.
    assert!((0..=u64::from(layout.is_mapped())).contains(&(free - session.host.usage().free)));
    assert_eq!(*disk.0.warnings.borrow(), [""; 0]);
    refused
}

#[test]
fn random_operations_agree_with_the_model() {
    for layout in volumes::all() {
        let blank = layout.make(3000);
        for seed in seeds(6, 120) {
            assert_eq!(run(layout, &blank, seed, false), 0);
        }
    }
}

#[test]
fn random_operations_agree_with_the_model_on_a_full_volume() {
    for layout in volumes::all() {
        let blank = layout.make(300);
        let refused: usize = seeds(6, 120)
            .map(|seed| run(layout, &blank, seed, true))
            .sum();
        assert!(refused > 0, "the volume never filled up");
    }
}

/// Has each allocation of each operation fail in turn.
#[test]
fn failed_allocations_leave_a_sound_volume() {
    let mut failures = 0;
    for (layout, index) in volumes::all().into_iter().zip(0..) {
        let blank = layout.make(600);
        let first = judge::check(&blank);
        for seed in seeds(2, 24).map(|seed| seed + index) {
            println!("{layout:?}, seed {seed}");
            let disk = blank.fork();
            let mut session = Session::new(layout, &disk, seed);
            for count in 0..150 {
                let operation = session.choose();
                // What has to be tried again hides its failure, so it meets a random one.
                let start = match operation {
                    Operation::Commit
                    | Operation::BeginCommit
                    | Operation::SyncDirectory(_)
                    | Operation::Rest
                    | Operation::Remount => session.rng.usize(..40),
                    _ => 0,
                };
                for after in start.. {
                    fail_allocation(Some(after));
                    let result = session.apply(&operation);
                    failures += usize::from(fail_allocation(None).is_none());
                    match result {
                        Ok(()) => break,
                        Err(error) => assert_eq!(error.kind, ErrorKind::NoMemory),
                    }
                    session.assert_agrees();
                    if count % 2 == 0 {
                        session.apply(&Operation::Rest).unwrap();
                        judge::none(&judge::check(&disk), |f| f.severity == Severity::Error)
                            .unwrap();
                        assert_eq!(Reading::of(&disk).tree.differs(&session.tree.named()), None);
                    }
                }
            }
            session.apply(&Operation::Remount).unwrap();
            assert_holds(&disk, &first, &session.tree);
        }
    }
    println!("{failures} allocations failed");
    assert!(failures > 5000);
}
