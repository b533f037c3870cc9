// SPDX-License-Identifier: GPL-2.0

//! What programs do all day: how many flushes it takes, and that no power cut in it does harm.

use crate::{
    crash::History,
    model::{Id, Xattrs},
    session::{Operation, Operation::*, Session},
    volumes::{self, Layout},
};
use udfrs_core::inode::Kind;

const ROOT: Id = 0;

/// Does operations that have to succeed.
struct Script<'a> {
    session: &'a mut Session,
    note: &'a mut dyn FnMut(&Session, Operation),
    block: usize,
}

fn place(directory: Id, name: impl ToString) -> (Id, String) {
    (directory, name.to_string())
}

impl Script<'_> {
    fn run(&mut self, operation: Operation) {
        self.session.apply(&operation).unwrap();
        (self.note)(self.session, operation);
    }

    fn find(&self, name: &str) -> Id {
        self.session.tree.child(ROOT, name).unwrap()
    }

    fn make(&mut self, place: (Id, String), kind: Kind) -> Id {
        self.run(Create(place.clone(), kind, String::new(), Xattrs::new()));
        self.session.tree.child(place.0, &place.1).unwrap()
    }

    fn put(&mut self, place: (Id, String)) -> Id {
        let file = self.make(place, Kind::Regular);
        self.run(Write(file, 0, 2 * self.block));
        file
    }

    fn fsync(&mut self, file: Id) {
        self.run(WriteBack(file));
        self.run(Commit);
    }
}

struct Workload {
    prepare: fn(&mut Script<'_>),
    step: fn(&mut Script<'_>, usize),
    /// The most flushes for each step, apart from those that open and close the volume.
    flushes: usize,
}

const STEPS: usize = 24;

impl Workload {
    fn history(&self, layout: Layout, steps: usize) -> History {
        let blank = layout.make(if layout.policy.record { 6000 } else { 1200 });
        let (disk, block) = (blank.fork(), layout.block_size);
        disk.0.piece.set(Some(block));
        let mut session = Session::new(layout, &disk, 0);
        (self.prepare)(&mut Script {
            session: &mut session,
            note: &mut |_, _| (),
            block,
        });
        session.apply(&Remount).unwrap();
        History::record(layout, &blank, session, |session, note| {
            let mut script = Script {
                session,
                note,
                block,
            };
            (0..steps).for_each(|index| (self.step)(&mut script, index));
        })
    }

    fn check(&self) {
        let plain = volumes::layout(512, "");
        let history = self.history(plain, STEPS);
        let (flushes, _) = history.cost();
        assert!(flushes <= self.flushes * STEPS + 12, "{flushes} flushes");
        assert!(history.examine(0, false, |_| true).unwrap() >= 10);
        for layout in [volumes::all(), volumes::overwrite_layouts()].concat() {
            println!("{layout:?}");
            self.history(layout, 3).examine(1, false, |_| true).unwrap();
        }
    }
}

fn two_directories(script: &mut Script<'_>) {
    script.make(place(ROOT, "from"), Kind::Directory);
    script.make(place(ROOT, "to"), Kind::Directory);
}

fn subdirectories(script: &mut Script<'_>) {
    two_directories(script);
    for index in 0..STEPS {
        script.make(place(script.find("from"), index), Kind::Directory);
    }
}

fn files(script: &mut Script<'_>) {
    (0..STEPS).for_each(|index| _ = script.put(place(ROOT, index)));
}

#[test]
fn delivering_to_a_maildir() {
    let step = |script: &mut Script<'_>, index| {
        let (from, to) = (script.find("from"), script.find("to"));
        let file = script.put(place(from, index));
        script.fsync(file);
        script.run(Rename(place(from, index), place(to, index)));
        script.run(SyncDirectory(to));
    };
    Workload {
        prepare: two_directories,
        step,
        flushes: 4,
    }
    .check();
}

#[test]
fn a_failed_flush_does_not_lose_the_removals_of_a_paused_commit() {
    let step = |script: &mut Script<'_>, index| {
        let (from, to) = (script.find("from"), script.find("to"));
        script.make(place(from, index), Kind::Regular);
        script.run(Commit);
        script.run(Rename(place(from, index), place(to, index)));
        script.run(SyncDirectory(to));
        if index % 2 == 0 {
            script.make(place(ROOT, index), Kind::Regular);
        }
        script.session.host.disk.0.fails_a_flush.set(true);
        script.session.host.try_end_commit().unwrap_err();
        script.run(Commit);
    };
    let workload = Workload {
        prepare: two_directories,
        step,
        flushes: 0,
    };
    let history = workload.history(volumes::layout(512, ""), 4);
    history.examine(0, false, |_| true).unwrap();
}

#[test]
fn replacing_a_file_durably() {
    let step = |script: &mut Script<'_>, index| {
        let file = script.put(place(ROOT, "new"));
        script.fsync(file);
        script.run(Rename(place(ROOT, "new"), place(ROOT, index)));
    };
    Workload {
        prepare: files,
        step,
        flushes: 3,
    }
    .check();
}

#[test]
fn a_transaction_with_a_rollback_journal() {
    let step = |script: &mut Script<'_>, _| {
        let (database, journal) = (script.find("0"), script.put(place(ROOT, "journal")));
        script.fsync(journal);
        script.run(SyncDirectory(ROOT));
        for file in [journal, database] {
            script.run(Write(file, 0, 100));
            script.fsync(file);
        }
        script.run(Unlink(place(ROOT, "journal")));
    };
    Workload {
        prepare: files,
        step,
        flushes: 5,
    }
    .check();
}

#[test]
fn saving_with_a_backup() {
    let step = |script: &mut Script<'_>, index| {
        script.run(Rename(place(ROOT, index), place(ROOT, format!("{index}~"))));
        script.put(place(ROOT, index));
    };
    Workload {
        prepare: files,
        step,
        flushes: 0,
    }
    .check();
}

#[test]
fn moving_directories() {
    let step = |script: &mut Script<'_>, index| {
        let (from, to) = (script.find("from"), script.find("to"));
        script.run(Rename(place(from, index), place(to, index)));
    };
    Workload {
        prepare: subdirectories,
        step,
        flushes: 0,
    }
    .check();
}

#[test]
fn renaming_directories() {
    let step = |script: &mut Script<'_>, index| {
        let from = script.find("from");
        script.run(Rename(
            place(from, index),
            place(from, format!("{index}.old")),
        ));
    };
    Workload {
        prepare: subdirectories,
        step,
        flushes: 0,
    }
    .check();
}

#[test]
fn exchanging_a_file_for_a_new_one() {
    let step = |script: &mut Script<'_>, index| {
        let name = place(ROOT, format!("{index}.new"));
        let file = script.make(name.clone(), Kind::Regular);
        script.run(Commit);
        script.run(Write(file, 0, 2 * script.block));
        script.run(Exchange(name, place(ROOT, index)));
        script.run(Commit);
    };
    Workload {
        prepare: files,
        step,
        flushes: 8,
    }
    .check();
}

/// With blocks of 512 bytes, its list of extents takes ten AEDs or more.
const EXTENTS: usize = 300;

const FRAGMENTED: Workload = Workload {
    prepare: |script| {
        let file = script.make(place(ROOT, "sparse"), Kind::Regular);
        for index in 0..EXTENTS * 512 / script.block {
            script.run(Write(file, 6 * index * script.block, script.block));
        }
    },
    // Each change lengthens the list in two places, so that full AEDs overflow.
    step: |script, index| {
        let (file, block) = (script.find("sparse"), script.block);
        let extents = EXTENTS * 512 / block - 1;
        for extent in [index % extents, index * 37 % extents] {
            script.run(Write(file, (6 * extent + 3) * block, block));
        }
        if index % 3 == 2 {
            let start = 6 * (index * 11 % extents) * block;
            script.run(Punch(file, start, start + block));
        }
        script.fsync(file);
    },
    flushes: 2,
};

#[test]
fn changing_a_fragmented_file() {
    FRAGMENTED.check();
}

#[test]
fn a_change_to_a_fragmented_file_writes_few_of_its_aeds() {
    for layout in [volumes::layout(512, ""), volumes::virtual_layouts()[0]] {
        let (_, blocks) = FRAGMENTED.history(layout, STEPS).cost();
        assert!(blocks <= 10 * STEPS, "{layout:?}: {blocks} blocks");
    }
}
