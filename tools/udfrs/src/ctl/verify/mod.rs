// SPDX-License-Identifier: GPL-2.0

//! Reading every file of a volume, and comparing it with its checksum and its original.
//!
//! The tree is walked first, and the data is then read in the order in which the files start on
//! the medium. So a drive goes over the disc once.

mod report;

pub use report::{Fault, Report};

use super::{
    browse::{join, Browser, Found},
    data::{Comparison, Layout},
    extract::kind_of,
};
use crate::{
    sums::{self, Digest, Sha256, Sum, Sums},
    text::{escape, escape_path},
};
use anyhow::{Context, Result};
use report::Problem;
use rustix::fs::FileType;
use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::{self, BufReader, Cursor, Read},
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};
use udfrs_core::{format::address::BlockAddress, inode::Kind};

/// The bad lines of a list after which it is taken to be something else.
const BAD_LINES_MAX: usize = 100;

/// The names of one file that are checked in one reading. Each may have an original open.
const NAMES_MAX: usize = 256;

/// A file or stream that is still to be read.
struct Job {
    path: Vec<u8>,
    size: u64,
    layout: Layout,
    sum: Option<Sum>,
    has_original: bool,
}

/// What a verification is asked to do.
pub struct Request<'a> {
    /// The file or tree on the volume.
    pub path: &'a [u8],
    /// What that should be a copy of.
    pub against: Option<&'a Path>,
    /// Is told of each fault when it is found.
    pub tell: &'a mut dyn FnMut(&Fault) -> io::Result<()>,
    /// Is told the bytes that are done, and all that there are.
    pub progress: &'a dyn Fn(u64, u64),
}

struct Verification<'a> {
    browser: Browser,
    request: Request<'a>,
    /// The path of the request, as the browser spells it.
    top: Vec<u8>,
    /// The sums of the files that have not been met yet.
    sums: Sums,
    jobs: Vec<Job>,
    /// The files whose streams have been planned, under any of their names.
    owners: BTreeSet<BlockAddress>,
    report: Report,
}

/// Reads pieces one after the other.
struct Joined<I>(I, Cursor<Vec<u8>>);

impl<I: Iterator<Item = io::Result<Vec<u8>>>> Read for Joined<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.position() == self.1.get_ref().len() as u64 {
            self.1 = Cursor::new(self.0.next().transpose()?.unwrap_or_default());
        }
        self.1.read(buffer)
    }
}

/// A sum that is being taken, and the bytes that it covers.
#[derive(Default)]
struct Hasher(Sha256, u64);

impl Hasher {
    /// Adds the zeros up to `offset`, and then `piece`. `progress` is told how far those have come.
    fn take(&mut self, offset: u64, piece: &[u8], progress: &dyn Fn(u64)) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        for at in (self.1..offset).step_by(ZEROS.len()) {
            self.0
                .update(&ZEROS[..(offset - at).min(ZEROS.len() as u64) as usize]);
            progress(at);
        }
        self.0.update(piece);
        self.1 = offset + piece.len() as u64;
    }
}

impl Verification<'_> {
    fn add(&mut self, fault: Fault) -> Result<()> {
        (self.request.tell)(&fault)?;
        self.report.faults.push(fault);
        Ok(())
    }

    fn fault(
        &mut self,
        path: &[u8],
        problem: Problem,
        detail: impl std::fmt::Display,
    ) -> Result<()> {
        self.add(Fault::new(Some(path), problem, detail))
    }

    /// Reports what the browser has had to leave out.
    fn take_complaints(&mut self) -> Result<()> {
        for (path, cause) in self
            .browser
            .complaints
            .replace(Vec::new())
            .unwrap_or_default()
        {
            self.sums.remove(&path);
            self.fault(&path, Problem::Unreadable, cause)?;
        }
        Ok(())
    }

    /// Reads as much of the list as there is.
    fn load_sums(&mut self) -> Result<()> {
        let name = sums::NAME.as_bytes();
        let list = self.browser.look_up(name).and_then(|found| {
            let found = found.filter(|found| found.node.kind() == Kind::Regular);
            found
                .map(|mut list| self.browser.layout(&mut list.node))
                .transpose()
        });
        self.report.checksums = !matches!(list, Ok(None));
        let mut errors = Vec::new();
        match list {
            Ok(None) => (),
            Err(error) => errors.push(error),
            Ok(Some(layout)) => {
                let pieces = self.browser.pieces(&layout);
                let pieces = pieces.map(|piece| Ok(piece.map_err(io::Error::other)?.1));
                for entry in sums::entries(BufReader::new(Joined(pieces, Cursor::default()))) {
                    match entry {
                        Ok((path, sum)) => drop(self.sums.insert(path, sum)),
                        Err(_) if errors.len() == BAD_LINES_MAX => break,
                        Err(error) => errors.push(error),
                    }
                }
            }
        }
        let top = Path::new(OsStr::from_bytes(&self.top));
        (self.sums).retain(|path, _| Path::new(OsStr::from_bytes(path)).starts_with(top));
        // A list cannot hold its own sum.
        self.sums.remove(name);
        (errors.iter()).try_for_each(|error| self.fault(name, Problem::Unchecked, error))
    }

    /// Where the original of the file at `path` would be.
    fn original(&self, path: &[u8]) -> PathBuf {
        let names = path[self.top.len()..].split(|&byte| byte == b'/');
        let mut original = PathBuf::from(self.request.against.unwrap_or(Path::new("")));
        original.extend(names.filter(|name| !name.is_empty()).map(OsStr::from_bytes));
        original
    }

    /// The result of something that was done to the original of `path`, which is reported if bad.
    fn of_original<T>(&mut self, path: &[u8], result: io::Result<T>) -> Result<Option<T>> {
        if let Err(error) = &result {
            let detail = format!("{}: {error}", escape_path(&self.original(path)));
            self.fault(path, Problem::Unchecked, detail)?;
        }
        Ok(result.ok())
    }

    fn original_names(&mut self, path: &[u8]) -> Result<Option<BTreeSet<OsString>>> {
        let names = fs::read_dir(self.original(path))
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        self.of_original(path, names)
    }

    /// Reports the originals with these `names` in the directory at `path`, and all below them.
    fn miss(&mut self, path: &[u8], names: BTreeSet<OsString>) -> Result<()> {
        let below = |path: &[u8], names: BTreeSet<OsString>| -> Vec<_> {
            (names.iter().rev().map(|name| join(path, name.as_bytes()))).collect()
        };
        let mut pending = below(path, names);
        while let Some(path) = pending.pop() {
            self.sums.remove(&path);
            let original = self.original(&path);
            let detail = format!("only {} has it", escape_path(&self.original(&self.top)));
            self.fault(&path, Problem::Missing, detail)?;
            if original
                .symlink_metadata()
                .is_ok_and(|found| found.is_dir())
            {
                pending.extend(below(
                    &path,
                    self.original_names(&path)?.unwrap_or_default(),
                ));
            }
        }
        Ok(())
    }

    /// Compares the kind and size of `found` with its original. Tells whether they agree.
    fn resembles_original(&mut self, found: &Found) -> Result<bool> {
        let (path, attributes) = (&found.path, found.node.attributes());
        let original = self.original(path);
        // The user may name the top by a symbolic link.
        let theirs = if *path == self.top && attributes.kind != Kind::Symlink {
            original.metadata()
        } else {
            original.symlink_metadata()
        };
        let Some(theirs) = self.of_original(path, theirs)? else {
            return Ok(false);
        };
        let detail = if (FileType::from_raw_mode(theirs.mode()), theirs.rdev())
            != kind_of(attributes.kind)
        {
            "the original is another kind of file".into()
        } else if theirs.is_file() && theirs.len() != attributes.size {
            format!(
                "it has {} bytes, and the original {}",
                attributes.size,
                theirs.len()
            )
        } else {
            return Ok(true);
        };
        self.fault(path, Problem::Differs, detail).map(|()| false)
    }

    fn check_link(&mut self, found: &mut Found, has_original: bool) -> Result<()> {
        let ours = match self.browser.link_target(&mut found.node) {
            Ok(target) if has_original => target,
            Ok(_) => return Ok(()),
            Err(error) => return self.add(Fault::unreadable(&found.path, &error)),
        };
        // UDF records the parts of a target, and not the slashes between them.
        match self.of_original(&found.path, self.original(&found.path).read_link())? {
            Some(theirs) if theirs != Path::new(OsStr::from_bytes(&ours)) => {
                let (ours, theirs) = (escape(&ours), escape_path(&theirs));
                let detail = format!("it leads to {ours}, and the original to {theirs}");
                self.fault(&found.path, Problem::Differs, detail)
            }
            _ => Ok(()),
        }
    }

    /// Notes that a file is to be read. One that takes no time is checked at once.
    fn plan(&mut self, found: &mut Found, sum: Option<Sum>, has_original: bool) -> Result<()> {
        let job = match self.browser.layout(&mut found.node) {
            Ok(layout) => Job {
                path: found.path.clone(),
                size: found.node.size(),
                layout,
                sum,
                has_original,
            },
            Err(error) => return self.add(Fault::unreadable(&found.path, &error)),
        };
        let sums_a_hole =
            sum.is_some() && job.size > 0 && job.layout == Layout::Extents(Vec::new());
        if job.layout.start().is_none() && !sums_a_hole {
            return self.read(&[job], &|_| ());
        }
        self.jobs.push(job);
        Ok(())
    }

    fn plan_streams(&mut self, owner: &Found) -> Result<()> {
        let node = match owner.node.stream_directory(&self.browser.volume) {
            Ok(Some(node)) if self.owners.insert(owner.node.address()) => node,
            Ok(_) => return Ok(()),
            Err(error) => {
                return self.fault(
                    &owner.path,
                    Problem::Unreadable,
                    format!("its streams: {error}"),
                )
            }
        };
        let path = owner.path.clone();
        for (mut path, address) in self.browser.list(&mut Found { path, node }) {
            if owner.path.is_empty() {
                path.insert(0, b':');
            }
            path[owner.path.len()] = b':';
            if let Some(mut stream) = self.browser.load((path, address)) {
                self.plan(&mut stream, None, false)?;
            }
        }
        Ok(())
    }

    /// Goes through the tree at `top`, and does all that takes no blocks of data.
    fn walk(&mut self, top: Found) -> Result<()> {
        // With each name goes whether it has an original, unless there is none to look for.
        let mut pending = vec![(
            (top.path, top.node.address()),
            self.request.against.map(|_| true),
        )];
        while let Some((next, has_original)) = pending.pop() {
            let Some(mut found) = self.browser.load(next) else {
                self.take_complaints()?;
                continue;
            };
            let (kind, is_list) = (found.node.kind(), found.path == sums::NAME.as_bytes());
            let is_extra = has_original == Some(false);
            if is_extra && !is_list {
                let detail = format!("{} lacks it", escape_path(&self.original(&self.top)));
                self.fault(&found.path, Problem::Extra, detail)?;
            }
            let has_original = has_original == Some(true) && self.resembles_original(&found)?;
            let sum = self.sums.remove(&found.path);
            match kind {
                Kind::Regular => {
                    self.report.files += 1;
                    self.report.without_checksum += u64::from(sum.is_none() && !is_list);
                    self.plan(&mut found, sum, has_original)?;
                }
                // sha256sum follows a link, and what that leads to has a line of its own.
                Kind::Symlink => self.check_link(&mut found, has_original)?,
                _ if sum.is_some() => {
                    let detail = format!("it is no regular file, but {} lists it", sums::NAME);
                    self.fault(&found.path, Problem::Differs, detail)?;
                }
                _ => (),
            }
            self.plan_streams(&found)?;
            if kind == Kind::Directory {
                let mut theirs = is_extra.then(BTreeSet::new);
                if has_original {
                    theirs = self.original_names(&found.path)?;
                }
                for name in self.browser.list(&mut found).into_iter().rev() {
                    let last = name.0.rsplit(|&byte| byte == b'/').next().unwrap_or(&[]);
                    let is_there = theirs
                        .as_mut()
                        .map(|names| names.remove(OsStr::from_bytes(last)));
                    pending.push((name, is_there));
                }
                self.take_complaints()?;
                self.miss(&found.path, theirs.unwrap_or_default())?;
            }
            self.take_complaints()?;
        }
        for path in std::mem::take(&mut self.sums).into_keys() {
            self.fault(&path, Problem::Missing, format!("{} lists it", sums::NAME))?;
        }
        Ok(())
    }

    fn unreadable(&mut self, names: &[Job], error: &anyhow::Error) -> Result<()> {
        (names.iter()).try_for_each(|job| self.add(Fault::unreadable(&job.path, error)))
    }

    /// Reads the data that these `names` share. `progress` is told how far in it that has come.
    fn read(&mut self, names: &[Job], progress: &dyn Fn(u64)) -> Result<()> {
        let has_sum = names.iter().any(|job| job.sum.is_some());
        let blank = self.browser.blank_block(&names[0].layout);
        let blank = blank.map(anyhow::Error::from);
        let has_witness = has_sum || names.iter().any(|job| job.has_original);
        if let Some(error) = blank.as_ref().filter(|_| !has_witness) {
            return self.unreadable(names, error);
        }
        let mut hasher = has_sum.then(Hasher::default);
        let open = |job: &Job| File::open(self.original(&job.path)).map(Comparison::new);
        let comparisons = names.iter().map(|job| job.has_original.then(|| open(job)));
        let mut comparisons: Vec<_> = comparisons.collect();
        let read: Result<()> = self
            .browser
            .pieces_even_if_blank(&names[0].layout)
            .try_for_each(|piece| {
                let (offset, piece) = piece?;
                self.report.bytes += piece.len() as u64;
                hasher
                    .iter_mut()
                    .for_each(|sum| sum.take(offset, &piece, progress));
                progress(offset + piece.len() as u64);
                for comparison in comparisons.iter_mut().flatten() {
                    if let Ok(Err(error)) = comparison.as_mut().map(|one| one.take(offset, &piece))
                    {
                        *comparison = Err(error);
                    }
                }
                Ok(())
            });
        if let Err(error) = read {
            return self.unreadable(names, &error);
        }
        let sum = hasher.map(|mut hasher| {
            hasher.take(names[0].size, &[], progress);
            Sum::from(hasher.0.finalize())
        });
        let finish = |done: io::Result<Comparison>| done?.finish(names[0].size);
        let differences = comparisons
            .into_iter()
            .map(|one| one.map(finish).transpose());
        let differences: Vec<_> = differences.collect();
        let is_confirmed = (has_sum && names.iter().any(|job| job.sum == sum))
            || differences.iter().any(|one| matches!(one, Ok(Some(None))));
        if let Some(error) = blank.filter(|_| !is_confirmed) {
            return self.unreadable(names, &error);
        }
        for (job, difference) in names.iter().zip(differences) {
            if job.sum.is_some() && job.sum != sum {
                let detail = format!("its checksum is not the one in {}", sums::NAME);
                self.fault(&job.path, Problem::Differs, detail)?;
            }
            let difference = self.of_original(&job.path, difference)?.flatten();
            self.report.compared += u64::from(difference.is_some());
            if let Some(offset) = difference.flatten() {
                let detail = format!("from the original, first at byte {offset}");
                let mut fault = Fault::new(Some(&job.path), Problem::Differs, detail);
                fault.offset = Some(offset);
                self.add(fault)?;
            }
        }
        Ok(())
    }

    fn read_all(&mut self) -> Result<()> {
        let mut jobs = std::mem::take(&mut self.jobs);
        jobs.sort_unstable_by(|a, b| (a.layout.start(), &a.path).cmp(&(b.layout.start(), &b.path)));
        let files = jobs.chunk_by(|a, b| a.size == b.size && a.layout == b.layout);
        let files: Vec<_> = files.flat_map(|names| names.chunks(NAMES_MAX)).collect();
        let total = (files.iter()).fold(0, |sum: u64, names| sum.saturating_add(names[0].size));
        let (progress, mut done) = (self.request.progress, 0u64);
        for names in files {
            self.read(names, &|bytes| progress(done.saturating_add(bytes), total))?;
            done = done.saturating_add(names[0].size);
        }
        Ok(())
    }
}

/// Verifies what `request` names. Fails only if that cannot be begun.
pub fn verify(mut browser: Browser, request: Request<'_>) -> Result<Report> {
    if let Some(original) = request.against {
        original
            .symlink_metadata()
            .with_context(|| escape_path(original))?;
    }
    browser.complaints = Some(Vec::new());
    let top = browser.find(request.path)?;
    let mut work = Verification {
        browser,
        request,
        top: top.path.clone(),
        sums: Sums::new(),
        jobs: Vec::new(),
        owners: BTreeSet::new(),
        report: Report::default(),
    };
    for damage in std::mem::take(&mut work.browser.damage) {
        work.add(Fault::new(None, Problem::Damaged, damage.summary()))?;
    }
    work.load_sums()?;
    work.walk(top)?;
    work.read_all()?;
    if work.browser.is_incomplete() && work.report.faults.is_empty() {
        let detail = "a part of the volume is lost, and may have had newer files";
        work.add(Fault::new(None, Problem::Damaged, detail))?;
    }
    work.report.sound = work.report.faults.is_empty();
    Ok(work.report)
}
