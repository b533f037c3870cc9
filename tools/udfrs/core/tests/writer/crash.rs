// SPDX-License-Identifier: GPL-2.0

//! Power cuts: every prefix of the writes, and random parts of those that were not flushed.

use crate::{
    disk::{Disk, Event, SECTOR},
    host::Host,
    judge::{self, Reading},
    model::{mark, Id, Tree, Xattrs},
    seeds,
    session::{Operation, Session},
    sparing,
    volumes::{self, Layout},
};
use fastrand::Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};
use udfrs::{
    check::Report,
    finding::{Finding, Problem, Severity},
    runs::run_at,
};
use udfrs_core::{
    format::{address::Sector, error::ErrorKind},
    inode::Kind,
};

type Verdict<T = ()> = Result<T, String>;

/// The state after an operation.
struct Moment {
    operation: Operation,
    tree: Tree,
    unwritten: BTreeSet<Id>,
    /// Those of files without a name too, whose last name the disk may still have.
    xattrs: BTreeMap<Id, Xattrs>,
    /// The events on the disk so far.
    events: usize,
}

pub struct History {
    layout: Layout,
    start: Disk,
    first: Report,
    events: Vec<Event>,
    moments: Vec<Moment>,
}

fn require(condition: bool, complaint: impl FnOnce() -> String) -> Verdict {
    condition.then_some(()).ok_or_else(complaint)
}

impl History {
    fn make(layout: Layout, blank: &Disk, seed: u64, operations: usize) -> Self {
        Self::with_wear(layout, blank, seed, operations, &[])
    }

    /// The `worn` sectors fail every write that the history holds.
    fn with_wear(
        layout: Layout,
        blank: &Disk,
        seed: u64,
        operations: usize,
        worn: &[Sector],
    ) -> Self {
        let disk = blank.fork();
        disk.0.piece.set(Some(layout.block_size));
        let mut session = Session::new(layout, &disk, seed);
        // A full volume has to use its blocks again and again.
        session.tight = seed / 2 % 2 == 1;
        // Enough files to be worth losing.
        for _ in 0..60 {
            session.step();
        }
        session.apply(&Operation::Remount).unwrap();
        session.narrow_entries();
        let offsets = worn
            .iter()
            .map(|sector| sector.0 * layout.block_size as u64);
        disk.0.worn.borrow_mut().extend(offsets);
        Self::record(layout, blank, session, |session, note| {
            for _ in 0..operations {
                let (operation, done) = session.step();
                // A write may have been refused only in part.
                if done || matches!(operation, Operation::Write(..)) {
                    note(session, operation);
                }
            }
        })
    }

    /// Records what `work` does to `session`, which is at rest. It notes each operation when done.
    pub fn record(
        layout: Layout,
        blank: &Disk,
        mut session: Session,
        work: impl FnOnce(&mut Session, &mut dyn FnMut(&Session, Operation)),
    ) -> Self {
        let disk = session.host.disk.clone();
        let start = disk.fork();
        disk.0.trace.borrow_mut().clear();

        let mut moments = Vec::new();
        let mut note = |session: &Session, operation| {
            moments.push(Moment {
                operation,
                tree: session.tree.named(),
                unwritten: session.unwritten.clone(),
                xattrs: (session.tree.files.iter())
                    .map(|(&id, file)| (id, file.xattrs.clone()))
                    .collect(),
                events: disk.events(),
            });
        };
        note(&session, Operation::Remount);
        work(&mut session, &mut note);
        session.apply(&Operation::Remount).unwrap();
        note(&session, Operation::Remount);
        Self {
            layout,
            first: judge::check(blank),
            start,
            events: disk.0.trace.take(),
            moments,
        }
    }

    /// How many flushes it has, and how many blocks it writes.
    pub fn cost(&self) -> (usize, usize) {
        let flushes = self.events.iter().filter(|e| matches!(e, Event::Flush));
        let flushes = flushes.count();
        (flushes, self.events.len() - flushes)
    }

    /// The moments whose states a cut before the event `cut` may show: from the last commit
    /// that was waited for, to the operation that was under way.
    fn window(&self, cut: usize) -> &[Moment] {
        let last = self.moments.partition_point(|moment| moment.events <= cut);
        let waited = |moment: &Moment| {
            matches!(
                moment.operation,
                Operation::Commit | Operation::Rest | Operation::Remount
            )
        };
        let first = self.moments[..last].iter().rposition(waited).unwrap();
        &self.moments[first..self.moments.len().min(last + 1)]
    }

    /// Checks every crash state, and returns their number. `is_flush` picks the flushes that work.
    pub fn examine(
        &self,
        seed: u64,
        torn: bool,
        is_flush: impl Fn(usize) -> bool,
    ) -> Verdict<usize> {
        let mut rng = Rng::with_seed(seed);
        let durable = self.start.fork();
        let mut cached: Vec<(u64, Rc<[u8]>)> = Vec::new();
        let (mut states, mut flushes) = (0, 0);
        for (index, event) in self.events.iter().enumerate() {
            let mut examine = |arrives: &mut dyn FnMut() -> bool, unit: usize| {
                let (disk, mut torn) = (durable.fork(), BTreeSet::new());
                for (offset, block) in &cached {
                    let parts = block.chunks(unit).zip((*offset..).step_by(unit));
                    let arrived = parts
                        .filter(|_| arrives())
                        .map(|(part, at)| disk.put(at, part));
                    if (1..block.len() / unit).contains(&arrived.count()) {
                        torn.insert(offset / block.len() as u64);
                    }
                }
                states += 1;
                let verdict = self.examine_state(&disk, self.window(index), &torn);
                verdict.map_err(|complaint| format!("cut at event {index}: {complaint}"))
            };
            let block_size = self.layout.block_size;
            match event {
                Event::Write(offset, block) => {
                    if !torn {
                        examine(&mut || true, block_size)?;
                    }
                    cached.push((*offset, block.clone()));
                }
                Event::Flush => {
                    flushes += 1;
                    if !is_flush(flushes) {
                        continue;
                    }
                    let unit = if torn { SECTOR } else { block_size };
                    for _ in 0..(2 * (cached.len() * block_size / unit).saturating_sub(1)).min(8) {
                        let odds = rng.u32(1..4);
                        examine(&mut || rng.u32(..4) < odds, unit)?;
                    }
                    cached
                        .drain(..)
                        .for_each(|(offset, block)| durable.put(offset, &block));
                }
            }
        }
        Ok(states)
    }

    fn examine_state(&self, disk: &Disk, window: &[Moment], torn: &BTreeSet<u64>) -> Verdict {
        let reading = Reading::of(disk);
        keeps_promises(&reading, window)?;
        if !reading.damaged.is_empty() {
            let is_torn = |sectors: &Vec<_>| sectors.iter().any(|s: &Sector| torn.contains(&s.0));
            require(reading.damaged.iter().all(is_torn), || {
                "damage to a file that was not torn".into()
            })?;
            let refusal = Host::mount(disk, self.layout.policy)
                .err()
                .map(|error| error.kind);
            return require(
                refusal == Some(ErrorKind::ReadOnly) && disk.events() == 0,
                || "a damaged volume was written".into(),
            );
        }

        // Other systems may get the volume as it is, and go on writing to it.
        if torn.is_empty() {
            let survey = udfrs::check::survey(disk, Default::default()).unwrap();
            for free in survey.maps.iter().filter_map(|map| map.free.as_ref()) {
                let exposed = reading
                    .blocks
                    .iter()
                    .find(|&&block| free.touches(&run_at(block, 1)));
                require(exposed.is_none(), || {
                    format!("{exposed:?} is in use and marked as free")
                })?;
            }
            judge::none(&survey.report, |finding| match finding.problem {
                // The mirror of a new entry may arrive first.
                Problem::MetadataBlockDamaged => reading
                    .blocks
                    .iter()
                    .any(|&block| finding.place == block.into()),
                _ => finding.severity == Severity::Error,
            })?;
        }
        Host::mount(disk, self.layout.policy)
            .map_err(|error| error.to_string())?
            .unmount();
        // A tear may leave odd bytes in a deleted entry.
        let odd = |finding: &Finding| !torn.is_empty() && finding.problem == Problem::NameForm;
        judge::none(&judge::check(disk), |f| {
            judge::is_new(f, &self.first) && !odd(f)
        })
        .map_err(|finding| format!("after recovery: {finding}"))?;
        Reading::of(disk)
            .tree
            .differs(&reading.tree)
            .map_or(Ok(()), Err)
    }
}

fn keeps_promises(reading: &Reading, window: &[Moment]) -> Verdict {
    let found = &reading.tree;
    let always = |holds: &dyn Fn(&Tree) -> bool| window.iter().all(|moment| holds(&moment.tree));
    let same_data = |since: &[Moment], id: Id| {
        let data = |moment: &Moment| moment.tree.files.get(&id).map(|file| file.data.clone());
        let first = data(&since[0]);
        let stable = since
            .iter()
            .all(|m| !m.unwritten.contains(&id) && data(m).is_none_or(|d| Some(d) == first));
        first.filter(|_| stable)
    };

    for (&id, file) in &found.files {
        for (name, &child) in &file.names {
            let known = !always(&|tree| tree.child(id, name) != Some(child));
            require(known, || {
                format!("directory {id} never gave {name} to {child}")
            })?;
        }
        let own = |&byte: &u8| byte == 0 || byte == mark(id);
        let foreign = file.kind == Kind::Regular && !file.data.iter().step_by(2).all(own);
        require(!foreign, || {
            format!("file {id} shows data that is not its own")
        })?;
        let synced = same_data(window, id);
        require(synced.is_none_or(|data| data == file.data), || {
            format!("file {id} lost data")
        })?;

        // Each xattr is whole, as it was at some moment.
        let versions = || window.iter().filter_map(|moment| moment.xattrs.get(&id));
        let names = versions().chain([&file.xattrs]).flat_map(Xattrs::keys);
        for name in names.filter(|_| !reading.without_xattrs.contains(&id)) {
            let known = versions().any(|xattrs| xattrs.get(name) == file.xattrs.get(name));
            require(known, || format!("{name} of file {id} is lost or wrong"))?;
        }
    }

    // A file that has replaced another one is whole.
    for (index, moment) in window.iter().enumerate().skip(1) {
        let places = match &moment.operation {
            Operation::Rename(_, to) => vec![to],
            Operation::Exchange(from, to) => vec![from, to],
            _ => continue,
        };
        for (directory, name) in places {
            let id = moment.tree.child(*directory, name).unwrap();
            let only_then = window[..index]
                .iter()
                .all(|m| m.tree.child(*directory, name) != Some(id));
            let replaced = window[index - 1].tree.child(*directory, name).is_some();
            if only_then && replaced && found.child(*directory, name) == Some(id) {
                let whole = same_data(&window[index..], id)
                    .is_none_or(|data| data == found.files[&id].data);
                require(whole, || format!("{name} was replaced by a partial file"))?;
            }
        }
    }

    // The last operation is still under way.
    let mut synced = 0;
    for (index, moment) in window[..window.len() - 1].iter().enumerate() {
        if let Operation::SyncDirectory(id) = moment.operation {
            synced = index;
            for (name, &child) in found.files.get(&id).iter().flat_map(|file| &file.names) {
                let known = (window[index..].iter()).any(|m| m.tree.child(id, name) == Some(child));
                require(known, || format!("{name} is back in directory {id}"))?;
            }
        }
    }

    let always = |holds: &dyn Fn(&Tree) -> bool| window[synced..].iter().all(|m| holds(&m.tree));
    for (path, id) in window[synced].tree.paths() {
        let harmed = |depth: usize| {
            found
                .at(&path[..depth])
                .is_some_and(|id| reading.incomplete.contains(&id))
        };
        if !found.files.contains_key(&0) || (0..path.len()).any(harmed) {
            continue;
        }
        let lost = found.at(&path).is_none() && always(&|tree| tree.at(&path).is_some());
        require(!lost, || format!("the name {path:?} is lost"))?;
        let lost = !found.files.contains_key(&id) && always(&|tree| tree.files.contains_key(&id));
        require(!lost || !reading.damaged.is_empty(), || {
            format!("file {id} is lost")
        })?;
    }
    Ok(())
}

fn examine_all(layouts: &[Layout], seeds: std::ops::Range<u64>, torn: bool) -> usize {
    let mut states = 0;
    for (&layout, index) in layouts.iter().zip(0..) {
        let blank = layout.make(if layout.policy.record { 6000 } else { 400 });
        for seed in seeds.clone().map(|seed| seed + index) {
            println!("{layout:?}, seed {seed}");
            let history = History::make(layout, &blank, seed, 150);
            states += history.examine(seed, torn, |_| true).unwrap();
        }
    }
    states
}

#[test]
fn power_cuts_keep_the_promises() {
    let seeds = seeds(2, 16);
    let least = if seeds.end > 2 { 100_000 } else { 5_000 };
    let layouts = [volumes::all(), volumes::overwrite_layouts()].concat();
    let states = examine_all(&layouts, seeds, false);
    println!("{states} crash states");
    assert!(states >= least);
}

#[test]
fn torn_blocks_harm_only_their_own_files() {
    let mut layouts = volumes::all();
    layouts.retain(|layout| layout.block_size > SECTOR);
    let states = examine_all(&layouts, seeds(1, 12), true);
    println!("{states} crash states with torn blocks");
    assert!(states >= 2_000);
}

#[test]
fn power_cuts_while_packets_move_keep_the_promises() {
    let (mut states, mut moved) = (0, 0);
    let sparable = volumes::all()
        .into_iter()
        .filter(|l| l.flags.contains("spar"));
    for layout in sparable {
        let blank = layout.make(400);
        let start = Host::mount(&blank, layout.policy)
            .unwrap()
            .volume()
            .partitions()[0]
            .start;
        for seed in seeds(2, 24) {
            println!("{layout:?}, seed {seed}");
            let mut rng = Rng::with_seed(seed);
            let mut worn: Vec<_> = (0..12).map(|_| start + rng.u64(..300)).collect();
            worn.extend([start, sparing::spare(&blank, 1)]);
            // Other systems would believe this copy, so the maps have to change as well.
            worn.extend((seed % 2 == 1).then(|| sparing::table(&blank).0[0]));
            let history = History::with_wear(layout, &blank, seed, 100, &worn);
            states += history.examine(seed, false, |_| true).unwrap();
            let last = sparing::table(&blank).0[1].0 * layout.block_size as u64;
            let is_table = |event: &&Event| matches!(event, Event::Write(at, _) if *at == last);
            moved += history.events.iter().filter(is_table).count();
        }
    }
    println!("{states} crash states, {moved} changes to the table");
    assert!(states >= 1000 && moved >= 10);
}

/// Shows that the judges can fail.
#[test]
fn a_missing_flush_breaks_the_promises() {
    let layout = volumes::layout(512, "");
    let history = History::make(layout, &layout.make(400), 0, 150);
    history.examine(0, false, |_| true).unwrap();
    for missing in 0..4 {
        // The same writes pass with every flush, so only a judge's verdict on a state counts here.
        let verdict = history.examine(0, false, |flush| flush % 4 != missing);
        println!("without flush {missing} of 4: {verdict:?}");
        assert!(verdict.is_err());
    }
}
