// SPDX-License-Identifier: GPL-2.0

//! Several tasks at once, under a seeded scheduler, on a volume that keeps filling up.
//!
//! No schedule may deadlock, show a file the data of another, or lose what was synchronised.

use crate::{
    disk::{Disk, Event, Request},
    host::Host,
    judge::{self, Reading},
    model::{mark, Id, Tree},
    seeds,
    volumes::{layout, Layout, JUNK},
};
use fastrand::Rng;
use shuttle::{
    future::{block_on, spawn_local},
    scheduler::RandomScheduler,
    thread::{self, Thread},
    Config, FailurePersistence, MaxSteps, Runner,
};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    rc::Rc,
    sync::{Arc, Mutex},
    time::Duration,
};
use udfrs::{check::Report, finding::Problem};
use udfrs_core::{
    engine::{admin, commit, platform::File as _, resize::Fallocate, until_memory, Failure},
    format::{
        address::Sector,
        error::{ErrorKind, Result},
    },
    host::{fail_allocation, set_scheduler, Scheduler},
    inode::Kind,
    media::Device,
    mount::{File, Target},
};

const WRITERS: usize = 4;
const READERS: usize = 3;
/// The names that each writer has, and the operations that it does.
const NAMES: usize = 2;
const OPERATIONS: usize = 100;
/// Writers start their changes within so many blocks of a file.
const REACH: usize = 64;
/// The other tasks give up after so many rounds within one operation of the writers, so that a
/// deadlock ends the run. A livelock ends it after so many switches.
const MOST_ROUNDS: usize = 1000;
const MOST_STEPS: usize = 30_000_000;
const CUTS: usize = 12;

/// The tasks that wait, by what they wait for.
#[derive(Default)]
struct Parking(RefCell<BTreeMap<usize, BTreeMap<usize, Thread>>>);

impl Scheduler for Parking {
    fn switch(&self) {
        pass(1);
    }

    fn wait(&self, key: usize) {
        // A task may wake without cause and wait again, and must still be listed only once.
        let task = thread::current();
        (self.0.borrow_mut().entry(key).or_default()).insert(task.id().into(), task);
        thread::park();
    }

    fn wake(&self, key: usize) {
        let waiting = self.0.borrow_mut().remove(&key).unwrap_or_default();
        waiting.values().for_each(Thread::unpark);
    }
}

/// Lets the others run, so many times.
fn pass(turns: usize) {
    (0..turns).for_each(|_| thread::sleep(Duration::ZERO));
}

fn name(writer: usize, number: usize) -> String {
    format!("{writer}-{number}")
}

fn id_of(file: &File) -> Id {
    file.with_node(|_, node| node.attributes().unique_id)
}

/// Tells whether `data`, which starts at an even offset, can be that of the file `id`.
fn is_own(id: Id, data: &[u8]) -> bool {
    (data.iter().step_by(2)).all(|&byte| byte == 0 || byte == mark(id))
}

/// What a name leads to, if the power fails after any of these numbers of `events`.
struct Promise {
    name: String,
    data: Vec<u8>,
    events: Range<usize>,
}

/// Shows that the runs have met what they are meant to.
#[derive(Debug, Default)]
struct Tally {
    full: usize,
    out_of_memory: usize,
    reads: usize,
    promises_kept: usize,
}

struct World {
    host: Host,
    layout: Layout,
    root: File,
    writing: Cell<usize>,
    rounds_left: Cell<usize>,
    promises: RefCell<Vec<Promise>>,
    tally: Arc<Mutex<Tally>>,
}

impl World {
    fn open(&self, name: &str) -> Option<File> {
        until_memory(|| self.root.lookup(name.as_bytes())).unwrap()
    }

    /// Only a lack of space or memory may refuse a call.
    fn granted<T>(&self, result: Result<T>) -> Option<T> {
        let mut tally = self.tally.lock().unwrap();
        match result {
            Ok(value) => return Some(value),
            Err(error) if error.kind == ErrorKind::NoSpace => tally.full += 1,
            Err(error) if error.kind == ErrorKind::NoMemory => tally.out_of_memory += 1,
            Err(error) => panic!("{error}"),
        }
        None
    }

    fn rounds(&self) -> impl Iterator<Item = usize> + '_ {
        (0..).take_while(|_| {
            let left = self.rounds_left.get();
            self.rounds_left.set(left.saturating_sub(1));
            self.writing.get() != 0 && left != 0
        })
    }

    /// Has to come before a change to the file of this `name`.
    fn end_promises(&self, name: &str) {
        let mut promises = self.promises.borrow_mut();
        for promise in promises.iter_mut().filter(|promise| promise.name == name) {
            promise.events.end = promise.events.end.min(self.host.disk.events() + 1);
        }
    }

    /// Changes the data of `file`, and `model` to match.
    fn change_data(&self, file: &File, model: &mut Vec<u8>, rng: &mut Rng) {
        let (block, own, odd) = (self.layout.block_size, mark(id_of(file)), rng.u8(1..));
        let start = rng.usize(..REACH * block) / 2 * 2;
        let end = start + rng.usize(1..REACH * block / 2);
        let (bytes, old_size) = (start as u64..end as u64, model.len());
        let content = |length: usize| [own, odd].repeat(length)[..length].to_vec();
        let put = |model: &mut Vec<u8>, start: usize, written: Result<usize>| {
            if let Some(length) = self.granted(written) {
                model.resize(model.len().max(start + length), 0);
                model[start..][..length].copy_from_slice(&content(length));
            }
        };
        match rng.u32(..16) {
            0..5 => put(model, start, file.write(bytes.start, &content(end - start))),
            5..7 => {
                let (start, data) = (start / block * block, content(rng.usize(1..8) * block));
                put(model, start, file.write_direct(start as u64, &data));
            }
            7 => match self.granted(file.store(bytes.start, own)) {
                Some(true) => model[start] = own,
                Some(false) => assert!(start >= old_size),
                None => (),
            },
            8..11 => {
                let size = start * usize::from(rng.u32(..6) != 0);
                if self.granted(file.truncate(size as u64)).is_some() {
                    model.resize(size, 0);
                }
            }
            11 if !self.layout.policy.record => {
                let keep_size = rng.bool();
                let done = self.granted(file.fallocate(Fallocate::Allocate, bytes, keep_size));
                let (most, size) = (if keep_size { 0 } else { end }, file.size() as usize);
                // One that fails may have got part of the way.
                let least = done.map_or(0, |()| most);
                assert!((old_size.max(least)..=old_size.max(most)).contains(&size));
                model.resize(size, 0);
            }
            _ => {
                if (self.granted(file.fallocate(Fallocate::Punch, bytes, true))).is_some() {
                    model[start.min(old_size)..end.min(old_size)].fill(0);
                }
            }
        }
    }

    /// Works on files that no other task changes, and returns what they hold in the end.
    fn write(&self, writer: usize, mut rng: Rng) -> BTreeMap<String, Vec<u8>> {
        let mut models = BTreeMap::new();
        for _ in 0..OPERATIONS {
            self.rounds_left.set(MOST_ROUNDS);
            let [name, other] = [(); 2].map(|()| name(writer, rng.usize(..NAMES)));
            let Some(file) = self.open(&name) else {
                assert!(!models.contains_key(&name), "{name} is lost");
                let new = self.host.new_file(Kind::Regular, "");
                if (self.granted(self.root.create(name.as_bytes(), &new))).is_some() {
                    models.insert(name, Vec::new());
                }
                continue;
            };
            let choice = rng.u32(..24);
            if choice >= 6 {
                self.end_promises(&name);
            }
            match choice {
                0..5 => {
                    file.sync().unwrap();
                    self.promises.borrow_mut().push(Promise {
                        data: models[&name].clone(),
                        events: self.host.disk.events()..usize::MAX,
                        name,
                    });
                }
                5 => assert!(
                    file.read(0..u64::MAX).unwrap() == models[&name],
                    "{name} is wrong"
                ),
                6 => {
                    if (self.granted(self.root.unlink(name.as_bytes(), &file))).is_some() {
                        models.remove(&name);
                    }
                }
                7 if other != name => {
                    self.end_promises(&other);
                    let victim = self.open(&other);
                    let target = victim
                        .as_ref()
                        .map_or(Target::Vacant, |file| Target::Replace(file));
                    let [from, to] = [&name, &other].map(|name| (&self.root, name.as_bytes()));
                    if self.granted(file.rename(from, to, target)).is_some() {
                        let model = models.remove(&name).unwrap();
                        models.insert(other, model);
                    }
                }
                _ => self.change_data(&file, models.get_mut(&name).unwrap(), &mut rng),
            }
        }
        self.writing.set(self.writing.get() - 1);
        models
    }

    fn read(&self, mut rng: Rng) {
        let block = self.layout.block_size as u64;
        for _ in self.rounds() {
            let Some(file) = self.open(&name(rng.usize(..WRITERS), rng.usize(..NAMES))) else {
                continue;
            };
            let start = rng.u64(..=file.size() / block) * block;
            let data = file.read(start..start + block).unwrap();
            assert!(is_own(id_of(&file), &data), "a read got stale data");
            self.tally.lock().unwrap().reads += usize::from(data.iter().any(|&byte| byte != 0));
        }
    }

    /// Does what the kernel's workers and an administrator do.
    fn tend(&self, mut rng: Rng) {
        let (mount, block) = (&*self.host.mount, self.layout.block_size as u64);
        let mut discard = |free: Range<Sector>| {
            let junk = vec![JUNK; ((free.end.0 - free.start.0) * block) as usize];
            (self.host.disk.write_direct(free.start.0 * block, &junk)).map_err(Failure)
        };
        for _ in self.rounds() {
            pass(rng.usize(..100));
            match rng.u32(..8) {
                0..2 => commit::end_interval(mount),
                2..4 => mount.shrink(),
                4..6 => _ = fail_allocation(Some(rng.usize(..100))),
                _ => {
                    let trimmed = admin::trim(mount, Sector(0)..Sector(u64::MAX), 1, &mut discard);
                    self.granted(trimmed.map_err(Into::into));
                }
            }
        }
    }

    /// Judges the `disk` that a power cut has left after so many `events`.
    fn examine(&self, disk: &Disk, events: usize, first: &Report) {
        let reading = Reading::of(disk);
        assert!(reading.damaged.is_empty(), "cut at {events}: damage");
        for (&id, file) in &reading.tree.files {
            assert!(is_own(id, &file.data), "cut at {events}: stale data");
        }
        let (found, promises) = (contents(&reading.tree), self.promises.borrow());
        for promise in (promises.iter()).filter(|promise| promise.events.contains(&events)) {
            let kept = found.get(&promise.name) == Some(&promise.data);
            assert!(kept, "cut at {events}: {} has lost data", promise.name);
            self.tally.lock().unwrap().promises_kept += 1;
        }
        Host::mount(disk, self.layout.policy).unwrap().unmount();
        judge::none(&judge::check(disk), |finding| {
            // What was appended after the last VAT stays where it is.
            !first.has(finding.problem) && finding.problem != Problem::VatNotLast
        })
        .unwrap();
        assert_eq!(Reading::of(disk).tree.differs(&reading.tree), None);
    }

    /// Cuts the power at random moments, and loses some of the writes since the last flush.
    fn cut_power(&self, blank: &Disk, first: &Report, rng: &mut Rng) {
        let (durable, mut cached) = (blank.fork(), Vec::new());
        let trace = self.host.disk.0.trace.take();
        for (index, event) in trace.iter().enumerate() {
            match event {
                Event::Write(offset, bytes) => cached.push((*offset, bytes)),
                Event::Flush => (cached.drain(..)).for_each(|(at, bytes)| durable.put(at, bytes)),
            }
            if rng.usize(..trace.len()) < CUTS {
                let cut = durable.fork();
                let arrived = cached.iter().filter(|_| rng.bool());
                arrived.for_each(|(at, bytes)| cut.put(*at, bytes));
                self.examine(&cut, index + 1, first);
            }
        }
    }
}

fn contents(tree: &Tree) -> BTreeMap<String, Vec<u8>> {
    let names = tree.files[&0].names.iter();
    (names.map(|(name, id)| (name.clone(), tree.files[id].data.to_vec()))).collect()
}

/// Has each request of `disk` take a while. A reader's may take long enough for its block to be
/// freed, committed and written by another file.
fn slow_down(disk: &Disk, rng: Rng, readers: Rc<RefCell<Vec<thread::ThreadId>>>) {
    let rng = RefCell::new(rng);
    disk.0
        .current_task
        .set(Some(|| thread::current().id().into()));
    disk.on_request(move |request| {
        let is_reader = readers.borrow().contains(&thread::current().id());
        let longest = if request == Request::ReadData && is_reader {
            2000
        } else {
            4
        };
        let turns = rng.borrow_mut().usize(..longest);
        pass(turns);
    });
}

fn run(layout: Layout, blocks: usize, seed: u64, tally: Arc<Mutex<Tally>>) {
    let blank = layout.make(blocks);
    let (disk, first, mut rng) = (blank.fork(), judge::check(&blank), Rng::with_seed(seed));
    disk.0.piece.set(Some(layout.block_size));
    let host = Host::mount(&disk, layout.policy).unwrap();
    let world = Rc::new(World {
        root: host.mount.root().unwrap(),
        host,
        layout,
        writing: WRITERS.into(),
        rounds_left: MOST_ROUNDS.into(),
        promises: RefCell::default(),
        tally,
    });
    let readers = Rc::new(RefCell::new(Vec::new()));
    slow_down(&disk, rng.fork(), readers.clone());

    set_scheduler(Some(Rc::new(Parking::default())));
    let writers = Vec::from_iter((0..WRITERS).map(|writer| {
        let (world, rng) = (world.clone(), rng.fork());
        spawn_local(async move { world.write(writer, rng) })
    }));
    let others = Vec::from_iter((0..=READERS).map(|index| {
        let (world, rng, readers) = (world.clone(), rng.fork(), readers.clone());
        spawn_local(async move {
            if index == READERS {
                return world.tend(rng);
            }
            readers.borrow_mut().push(thread::current().id());
            world.read(rng);
        })
    }));
    let models = BTreeMap::from_iter(writers.into_iter().flat_map(|task| block_on(task).unwrap()));
    others.into_iter().for_each(|task| block_on(task).unwrap());
    set_scheduler(None);
    fail_allocation(None);

    world.host.mount.unmount().unwrap();
    assert_eq!(*disk.0.warnings.borrow(), [""; 0]);
    judge::none(&judge::check(&disk), |finding| !first.has(finding.problem)).unwrap();
    let found = contents(&Reading::of(&disk).tree);
    assert!(found.keys().eq(models.keys()), "the names are wrong");
    for (name, model) in &models {
        let wrong = model.iter().zip(&found[name]).position(|(a, b)| a != b);
        assert_eq!((wrong, found[name].len()), (None, model.len()), "{name}");
    }
    world.cut_power(&blank, &first, &mut rng);
}

fn explore(layout: Layout, blocks: usize) {
    let tally = Arc::new(Mutex::new(Tally::default()));
    for seed in seeds(12, 400) {
        println!("{layout:?}, seed {seed}");
        let (mut config, tally) = (Config::new(), tally.clone());
        config.stack_size = 8 << 20;
        config.max_steps = MaxSteps::FailAfter(MOST_STEPS);
        // The seed is enough to repeat a run.
        config.failure_persistence = FailurePersistence::None;
        Runner::new(RandomScheduler::new_from_seed(seed, 1), config)
            .run(move || run(layout, blocks, seed, tally.clone()));
    }
    let tally = tally.lock().unwrap();
    println!("{tally:?}");
    let counts = [
        tally.full,
        tally.out_of_memory,
        tally.reads,
        tally.promises_kept,
    ];
    assert!(counts.iter().all(|&count| count >= 20), "{tally:?}");
}

#[test]
fn tasks_share_a_plain_volume() {
    explore(layout(512, ""), 0);
}

#[test]
fn tasks_share_a_metadata_partition() {
    explore(layout(512, "duplicate"), 150);
}

#[test]
fn tasks_share_a_write_once_volume() {
    explore(layout(512, "--vat -r 2.01"), 2600);
}
