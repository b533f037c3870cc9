// SPDX-License-Identifier: GPL-2.0

//! Copying the files of a catalog, in the order of the medium, and on from where a run left off.

use super::{
    catalog::{Catalog, Doubt, Id, Kind, Node, Piece, LOST_FOUND, SUPERSEDED},
    files::key_of,
    journal::{Journal, Record},
    medium::{Medium, UNIT},
    survey::Zeros,
    target::{staged, Target},
};
use crate::{acl, cli::Progress, ctl::restore, disc::is_blank};
use anyhow::Result;
use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags, Stat, Timespec, Timestamps},
    io::Errno,
};
use std::{
    collections::{btree_map::Entry, BTreeMap, BTreeSet},
    fs::File,
    io,
    os::{fd::AsFd, unix::fs::FileExt},
    time::{Duration, Instant},
};

/// How often what has been copied is made durable and gets its names.
const INTERVAL: Duration = Duration::from_secs(10);
/// The most files that wait for that.
const MOST_WAITING: usize = 16_384;
/// In place of the bytes that a file still wants: it needs nothing more in this run.
const DONE: u64 = u64::MAX;

/// One pass over a catalog.
pub struct Saver<'s> {
    catalog: &'s Catalog,
    target: &'s mut Target,
    journal: &'s mut Journal,
    zeros: Zeros,
    /// The bytes on the medium that each node still wants.
    wanted: Vec<u64>,
    /// The files that are being copied, and whether the journal knows less of each.
    active: BTreeMap<Id, (Record, bool)>,
    /// The files that have all their data, and wait for their names.
    waiting: Vec<Id>,
    /// The nodes that lack bytes which are not on the medium.
    holed: BTreeSet<Id>,
    open: Option<(Id, File)>,
    due: Instant,
    /// Why the target did not take a node.
    failures: BTreeMap<Id, String>,
}

fn times(node: &Node) -> Timestamps {
    let time = Timespec {
        tv_sec: node.modified.seconds,
        tv_nsec: node.modified.nanoseconds.into(),
    };
    Timestamps {
        last_access: time,
        last_modification: time,
    }
}

/// Gives each further name of a file a key of its own.
pub fn key_links(catalog: &mut Catalog) {
    for id in catalog.ids() {
        if catalog[id].kind == Kind::Link {
            catalog[id].key = key_of(&[&catalog[id].key.to_le_bytes(), &catalog.path(id)]);
        }
    }
}

/// What changes when a file is written to or replaced.
fn stamp(found: &Stat) -> u64 {
    key_of(&[
        &found.st_size.to_le_bytes(),
        &found.st_mtime.to_le_bytes(),
        &found.st_mtime_nsec.to_le_bytes(),
    ])
}

fn is_saved(node: &Node) -> bool {
    use Kind::*;
    matches!(node.kind, File | Symlink | Fifo | Socket | Link)
}

impl<'s> Saver<'s> {
    /// Prepares to save `catalog`, whose pieces are sorted by their source.
    pub fn new(
        catalog: &'s Catalog,
        target: &'s mut Target,
        journal: &'s mut Journal,
        zeros: Zeros,
    ) -> Self {
        target.reset();
        Self {
            catalog,
            target,
            journal,
            zeros,
            wanted: vec![0; catalog.nodes.len()],
            active: BTreeMap::new(),
            waiting: Vec::new(),
            holed: catalog.losses.iter().map(|loss| loss.node).collect(),
            open: None,
            due: Instant::now() + INTERVAL,
            failures: BTreeMap::new(),
        }
    }

    /// Notes the failure of one node. One that would hit all others too ends the run.
    fn attempt(&mut self, id: Id, step: impl FnOnce(&mut Self) -> io::Result<()>) -> Result<()> {
        let Err(error) = step(self) else {
            return Ok(());
        };
        let errno = Errno::from_io_error(&error);
        if matches!(
            errno,
            Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO)
        ) {
            return Err(error.into());
        }
        self.failures.insert(id, error.to_string());
        self.wanted[id as usize] = DONE;
        Ok(())
    }

    fn is_staged(&self, key: u64) -> bool {
        fs::statat(&self.target.private, staged(key), AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Tells whether the file of `record` is still under its name. One that has changed there is
    /// the user's.
    fn is_in_place(&self, key: u64, record: &Record) -> bool {
        !self.is_staged(key)
            && (self.target.stat(&record.path)).is_ok_and(|found| stamp(&found) == record.stamp)
    }

    /// Takes up what earlier runs have of a node. A run that `is_idle` moves nothing.
    fn resume(&mut self, id: Id, is_idle: bool) -> Result<()> {
        let key = self.catalog[id].key;
        let mut record = self.journal.get(key)?;
        if record.path.is_empty() && record.have.is_empty() {
            return Ok(());
        }
        if self.is_in_place(key, &record) {
            if is_idle || (record.is_whole && record.is_settled && record.zeros.is_empty()) {
                self.wanted[id as usize] = DONE;
                return Ok(());
            }
            self.target.withdraw(&record.path, key)?;
        }
        if !self.is_staged(key) {
            record = Record::default();
        }
        for zeros in std::mem::take(&mut record.zeros).iter() {
            record.have.remove(zeros);
        }
        if !record.have.is_empty() {
            // It may have been made read-only when it seemed whole.
            let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
            let _ = fs::openat(&self.target.private, staged(key), flags, Mode::empty())
                .and_then(|file| fs::fchmod(file, Mode::RUSR | Mode::WUSR));
        }
        (record.is_whole, record.path) = (false, Vec::new());
        self.journal.put(key, &record)
    }

    /// Takes away the real names of files that an earlier run was unsure of, and this one does not
    /// find. Returns how many files of earlier runs it does not find.
    ///
    /// Also returns the keys of what only the first round took for a file, which are left staged.
    /// That is nothing if the medium `has_worsened`.
    fn set_aside(&mut self, has_worsened: bool) -> Result<(u64, Vec<u64>)> {
        let mut others = BTreeSet::from_iter(self.journal.keys());
        for node in self.catalog.nodes.iter().filter(|node| is_saved(node)) {
            others.remove(&node.key);
        }
        let (mut count, mut mistakes) = (0, Vec::new());
        for key in others {
            let record = self.journal.get(key)?;
            let is_in_place = self.is_in_place(key, &record);
            let is_mistake = !has_worsened && !self.journal.is_old(key);
            let is_misplaced = !record.is_settled && !record.path.starts_with(b"lost+found/");
            if is_in_place && (is_mistake || is_misplaced) {
                self.target.withdraw(&record.path, key)?;
            }
            if is_mistake && self.is_staged(key) {
                mistakes.push(key);
                continue;
            } else if self.is_staged(key) {
                self.supersede(key)?;
            } else if !is_in_place {
                if !record.path.is_empty() {
                    self.journal.put(key, &Record::default())?;
                }
                continue;
            }
            count += 1;
        }
        Ok((count, mistakes))
    }

    /// Keeps a staged file that the catalog lacks, under the name that it had.
    fn supersede(&mut self, key: u64) -> Result<()> {
        let (record, number) = (self.journal.get(key)?, staged(key) + ".partial");
        let name = record.path.rsplit(|&byte| byte == b'/').next();
        let name = (name.filter(|name| !name.is_empty())).unwrap_or(number.as_bytes());
        Ok(self.move_out(key, (SUPERSEDED, name), "", record.clone())?)
    }

    fn move_out(
        &mut self,
        key: u64,
        place: (Id, &[u8]),
        suffix: &str,
        mut record: Record,
    ) -> io::Result<()> {
        let found = fs::statat(&self.target.private, staged(key), AtFlags::SYMLINK_NOFOLLOW)?;
        record.stamp = stamp(&found);
        let announce = |path| {
            record.path = path;
            let failure = |error: anyhow::Error| {
                let errno = error.downcast_ref().and_then(Errno::from_io_error);
                errno.unwrap_or(Errno::IO)
            };
            self.journal.put(key, &record).map_err(failure)
        };
        Ok(self
            .target
            .publish(key, self.catalog, place, suffix, announce)?)
    }

    /// The record of a node, which is held in memory from now on.
    fn activate(&mut self, id: Id) -> Result<&mut (Record, bool)> {
        Ok(match self.active.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert((self.journal.get(self.catalog[id].key)?, false)),
        })
    }

    /// Removes what an interrupted run may have left under a key, and returns that name.
    fn vacate(&self, key: u64) -> String {
        let _ = fs::unlinkat(&self.target.private, staged(key), AtFlags::empty());
        staged(key)
    }

    /// Opens the staged file of an active node.
    fn file(&mut self, id: Id) -> io::Result<&File> {
        let file = match self.open.take() {
            Some((open, file)) if open == id => file,
            _ => {
                let (key, mut flags) = (self.catalog[id].key, OFlags::WRONLY | OFlags::NOFOLLOW);
                if self
                    .active
                    .get(&id)
                    .is_none_or(|(record, _)| record.have.is_empty())
                {
                    self.vacate(key);
                    flags |= OFlags::CREATE | OFlags::EXCL;
                }
                fs::openat(
                    &self.target.private,
                    staged(key),
                    flags,
                    Mode::RUSR | Mode::WUSR,
                )?
                .into()
            }
        };
        Ok(&self.open.insert((id, file)).1)
    }

    fn write(&mut self, id: Id, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file(id)?.write_all_at(bytes, offset)?;
        self.wanted[id as usize] -= bytes.len() as u64;
        if let Some((record, is_ahead)) = self.active.get_mut(&id) {
            record.have.insert(offset..offset + bytes.len() as u64);
            let sectors = (offset..)
                .step_by(UNIT as usize)
                .zip(bytes.chunks(UNIT as usize));
            let zeros = sectors.filter(|(_, sector)| self.zeros != Zeros::Read && is_blank(sector));
            (record.zeros).extend(zeros.map(|(at, sector)| at..at + sector.len() as u64));
            *is_ahead = true;
        }
        Ok(())
    }

    fn copy(
        &mut self,
        medium: &Medium<'_>,
        piece: &Piece,
        show: &mut dyn FnMut(u64),
    ) -> Result<()> {
        let id = piece.node;
        let gaps = Vec::from_iter(self.activate(id)?.0.have.gaps(piece.bytes()));
        for gap in gaps {
            medium.salvage(piece.locate(&gap), |source, bytes| {
                if self.wanted[id as usize] != DONE {
                    self.activate(id)?;
                    let offset = piece.offset + (source - piece.source);
                    self.attempt(id, |saver| saver.write(id, offset, bytes))?;
                }
                show(bytes.len() as u64);
                self.pace()
            })?;
        }
        if self.wanted[id as usize] == 0 && !self.holed.contains(&id) {
            self.finish(id)?;
        } else if self.active.get(&id).is_some_and(|(_, is_ahead)| !is_ahead) {
            self.active.remove(&id);
        }
        Ok(())
    }

    /// Gives a staged file its size, mode and time.
    fn shape(&mut self, id: Id, is_whole: bool) -> io::Result<()> {
        let node = &self.catalog[id];
        let file = self.file(id)?;
        // A damaged entry may claim any size.
        file.set_len(node.size)
            .or_else(|error| if is_whole { Err(error) } else { Ok(()) })?;
        let own = if is_whole { 0o400 } else { 0o600 };
        let made = restore::Target::Open(file.as_fd());
        // FAT, for one, keeps no modes. The data matters more.
        let _ =
            (made.disinherit(acl::ACCESS)).and_then(|()| made.set_mode(node.mode & 0o777 | own));
        let _ = fs::futimens(file, &times(node));
        Ok(())
    }

    /// Makes another name for a file that is whole, or else a copy.
    fn link(&mut self, id: Id, first: &Record) -> io::Result<()> {
        let (directory, name) = self.target.find(&first.path)?;
        let new = self.vacate(self.catalog[id].key);
        if fs::linkat(
            &directory,
            name,
            &self.target.private,
            &new,
            AtFlags::empty(),
        )
        .is_ok()
        {
            return Ok(());
        }
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let mut original = File::from(fs::openat(&directory, name, flags, Mode::empty())?);
        io::copy(&mut original, &mut self.file(id)?).map(drop)
    }

    /// Makes the staged form of a node that has all that it can get, and queues it for its name.
    fn finish(&mut self, id: Id) -> Result<()> {
        let (node, catalog) = (&self.catalog[id], self.catalog);
        let is_whole = self.wanted[id as usize] == 0 && !self.holed.contains(&id);
        let first = match node.kind {
            Kind::Link => self.journal.get(catalog[node.size as Id].key)?,
            _ => Record::default(),
        };
        self.wanted[id as usize] = DONE;
        let has_data = !self.activate(id)?.0.have.is_empty();
        if !(is_whole || has_data) || (node.kind == Kind::Link && !first.is_whole) {
            self.active.remove(&id);
            return Ok(());
        }
        self.attempt(id, |saver| {
            let special = |kind| {
                let mode = Mode::from_raw_mode((node.mode & 0o777).into());
                fs::mknodat(&saver.target.private, saver.vacate(node.key), kind, mode, 0)
            };
            match (node.kind, catalog.targets.get(&id)) {
                (Kind::Link, _) => saver.link(id, &first)?,
                (Kind::Fifo, _) => special(FileType::Fifo)?,
                (Kind::Socket, _) => special(FileType::Socket)?,
                (_, Some(text)) => {
                    fs::symlinkat(&**text, &saver.target.private, saver.vacate(node.key))?
                }
                _ => saver.shape(id, is_whole)?,
            }
            saver.waiting.push(id);
            Ok(())
        })?;
        let is_settled = self.doubt(id).is_none() && !catalog.is_below(id, LOST_FOUND);
        let is_suspect = self.zeros == Zeros::Suspect;
        let (record, is_ahead) = self.activate(id)?;
        // A further name has to go whenever the first does.
        record.zeros.extend(first.zeros.iter());
        record.is_settled = is_settled && (!is_suspect || record.zeros.is_empty());
        (record.is_whole, *is_ahead) = (is_whole, true);
        self.pace()
    }

    /// What speaks against a node, or against the file that it is another name of.
    fn doubt(&self, id: Id) -> Option<Doubt> {
        let node = &self.catalog[id];
        match node.kind {
            Kind::Link => node.doubt.max(self.catalog[node.size as Id].doubt),
            _ => node.doubt,
        }
    }

    fn pace(&mut self) -> Result<()> {
        if self.active.len() >= MOST_WAITING || Instant::now() >= self.due {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Makes all data durable, and only then names the files that wait and notes the others.
    fn checkpoint(&mut self) -> Result<()> {
        if self.active.values().any(|(_, is_ahead)| *is_ahead) {
            fs::syncfs(&self.target.private)?;
        }
        self.waiting.sort_unstable();
        for id in std::mem::take(&mut self.waiting) {
            let (node, (directory, name)) = (&self.catalog[id], self.catalog.place(id));
            let (record, _) = self.active.remove(&id).unwrap_or_default();
            let suffix = match self.doubt(id) {
                _ if !record.is_whole => ".partial",
                Some(Doubt::Earlier) => ".earlier",
                Some(Doubt::Damaged) => ".damaged",
                _ => "",
            };
            self.attempt(id, |saver| {
                saver.move_out(node.key, (directory, &name), suffix, record)
            })?;
        }
        for (id, (record, is_ahead)) in std::mem::take(&mut self.active) {
            if is_ahead && !self.failures.contains_key(&id) {
                self.journal.put(self.catalog[id].key, &record)?;
            }
        }
        self.due = Instant::now() + INTERVAL;
        Ok(())
    }

    fn finish_all(&mut self, chosen: impl Fn(&Self, Id) -> bool) -> Result<()> {
        for id in self.catalog.ids() {
            if self.wanted[id as usize] != DONE && is_saved(&self.catalog[id]) && chosen(self, id) {
                self.finish(id)?;
            }
        }
        self.checkpoint()
    }

    /// Copies what can be read. Returns how many files of earlier runs are not in the catalog.
    pub fn run(&mut self, medium: &Medium<'_>) -> Result<u64> {
        let catalog = self.catalog;
        // Such a catalog says nothing against the files of earlier runs.
        let is_idle = medium.is_stopped() || catalog.is_empty();
        for id in catalog.ids().filter(|&id| is_saved(&catalog[id])) {
            self.resume(id, is_idle)?;
        }
        if is_idle {
            return Ok(0);
        }
        let (mut others, mistakes) = self.set_aside(medium.has_worsened())?;
        let (mut total, mut done) = (0, 0);
        for piece in &catalog.pieces {
            if self.wanted[piece.node as usize] != DONE {
                let have = self.journal.get(catalog[piece.node].key)?.have;
                let bytes: u64 = have
                    .gaps(piece.bytes())
                    .map(|gap| gap.end - gap.start)
                    .sum();
                self.wanted[piece.node as usize] += bytes;
                total += bytes;
            }
        }
        let progress = Progress::new("copying, MiB");
        let mut show = |bytes: u64| {
            done += bytes;
            progress.show(done >> 20, total >> 20);
        };
        for piece in catalog.pieces.iter().take_while(|_| !medium.is_stopped()) {
            if self.wanted[piece.node as usize] != DONE {
                self.copy(medium, piece, &mut show)?;
            }
        }
        // Whole files come first, so that no made-up name takes a real one.
        let is_link = |id: Id| catalog[id].kind == Kind::Link;
        self.finish_all(|saver, id| {
            !is_link(id) && saver.wanted[id as usize] == 0 && !saver.holed.contains(&id)
        })?;
        self.finish_all(|_, id| is_link(id))?;
        self.finish_all(|_, _| true)?;
        // Their data may not be had again, unless this round has read all that the first did.
        for key in mistakes {
            if medium.is_stopped() || medium.has_worsened() {
                self.supersede(key)?;
                others += 1;
            } else {
                self.vacate(key);
                self.journal.put(key, &Record::default())?;
            }
        }
        Ok(others)
    }

    /// Makes the directories that are still missing, and gives all their times.
    pub fn close(mut self) -> Result<BTreeMap<Id, String>> {
        let catalog = self.catalog;
        let directories = || {
            catalog
                .ids()
                .filter(|&id| catalog[id].kind == Kind::Directory)
        };
        for id in directories() {
            self.attempt(id, |saver| {
                Ok(saver.target.directory(catalog, id).map(drop)?)
            })?;
        }
        for id in directories().filter(|&id| catalog[id].modified != Default::default()) {
            let directory = self.target.directory(catalog, id);
            let _ = directory.and_then(|directory| fs::futimens(directory, &times(&catalog[id])));
        }
        Ok(self.failures)
    }
}
