// SPDX-License-Identifier: GPL-2.0

//! The state of a walk through the tree, and the order in which it goes.

use super::{id_mapping::IdMapping, Totals};
use crate::{
    disc::{file::File, is_ours, Disc},
    finding::{Finding, Findings, Problem},
    fix::{Change, Edit, Fix},
    runs::{run_at, Runs},
};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use udfrs_core::format::{
    address::BlockAddress,
    descriptor::FileSet,
    entry::file_type,
    error::{Error, Place, Result},
};

/// A path: a name, after the prefix with this index.
#[derive(Clone, Copy)]
pub(super) struct Path<'a> {
    pub(super) prefix: Option<usize>,
    pub(super) name: &'a [u8],
}

/// A [`Path`] that is kept for later.
pub(super) struct KeptPath(Option<usize>, Box<[u8]>);

impl Path<'_> {
    pub(super) fn top(name: &[u8]) -> Path<'_> {
        Path { prefix: None, name }
    }

    pub(super) fn keep(self) -> KeptPath {
        KeptPath(self.prefix, self.name.into())
    }
}

impl KeptPath {
    pub(super) fn get(&self) -> Path<'_> {
        Path {
            prefix: self.0,
            name: &self.1,
        }
    }
}

/// The role in which the walk has reached a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It is the root directory.
    Root,
    /// It is any other file of the tree.
    Named,
    /// It holds the streams, or is a stream, of the file with this unique ID.
    Stream(u64),
    /// It holds the attributes of the file with this unique ID.
    Attributes(u64),
}

/// A directory that is still to be walked.
pub(super) struct Pending {
    pub(super) address: BlockAddress,
    pub(super) path: KeptPath,
    pub(super) role: Role,
    /// The directory that names it, or the file whose streams it holds.
    pub(super) parent: BlockAddress,
    /// Where in that directory the name is.
    pub(super) offset: Option<usize>,
}

/// The names of a file, unless it is known to have just one.
pub(super) struct Links {
    pub(super) recorded: u16,
    pub(super) found: u64,
    pub(super) path: KeptPath,
}

/// What a first walk found to be shared.
#[derive(Default)]
pub(super) struct Suspects {
    /// The blocks with more than one owner.
    pub(super) contested: Runs,
    /// The blocks that hold descriptors, which therefore cannot be anyone's data.
    pub(super) structures: Runs,
    /// The unique IDs of more than one file.
    pub(super) ids: BTreeSet<u64>,
}

pub(super) struct Walk<'a> {
    pub(super) disc: &'a Disc<'a>,
    pub(super) findings: Findings,
    pub(super) known: Suspects,
    /// The sectors that the medium lacks, if any of them may be in a partition.
    pub(super) missing: Option<Runs>,
    pub(super) totals: Totals,
    /// The entries that have been visited.
    pub(super) entries: Runs,
    /// The blocks of those entries, and every other block that is not a file's data.
    pub(super) structures: Runs,
    pub(super) data: Runs,
    pub(super) contested: Runs,
    /// The blocks that reading the files takes: their descriptors, and what is recorded.
    pub(super) in_files: Runs,
    pub(super) links: BTreeMap<BlockAddress, Links>,
    /// The streams that a name outside their own directory has led to, and how to remove that.
    pub(super) stray_streams: BTreeMap<BlockAddress, (KeptPath, Fix)>,
    pub(super) ids: Vec<u64>,
    pub(super) name_ids: Vec<u32>,
    /// The shared unique IDs whose first owner has been seen. That file keeps the ID.
    pub(super) kept_ids: BTreeSet<u64>,
    /// The files that deleted entries still lead to, with the blocks of those entries.
    pub(super) deleted: Vec<(BlockAddress, BlockAddress)>,
    pub(super) id_mapping: Option<IdMapping>,
    pub(super) pending: Vec<Pending>,
    /// Directories whose parent entry points elsewhere than to the directory that named them. They
    /// are walked last, so that their true parent can claim them first.
    doubtful: VecDeque<Pending>,
    prefixes: Vec<KeptPath>,
    progress: Option<&'a dyn Fn(u64, u64)>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        disc: &'a Disc<'a>,
        reserved: Runs,
        known: Suspects,
        progress: Option<&'a dyn Fn(u64, u64)>,
    ) -> Self {
        let missing = disc.missing();
        let matters = (disc.partitions.iter()).any(|own| missing.touches(&own.sectors()));
        Self {
            disc,
            missing: matters.then_some(missing),
            findings: Findings::default(),
            known,
            totals: Totals::default(),
            entries: Runs::default(),
            structures: reserved,
            data: Runs::default(),
            contested: Runs::default(),
            in_files: Runs::default(),
            links: BTreeMap::new(),
            stray_streams: BTreeMap::new(),
            ids: Vec::new(),
            name_ids: Vec::new(),
            kept_ids: BTreeSet::new(),
            deleted: Vec::new(),
            id_mapping: None,
            pending: Vec::new(),
            doubtful: VecDeque::new(),
            prefixes: Vec::new(),
            progress,
        }
    }

    pub(super) fn report(&mut self, path: Path<'_>, mut finding: Finding) {
        if self.findings.has_room(finding.problem) {
            let up = |path: &Path<'_>| Some(self.prefixes[path.prefix?].get());
            let mut parts: Vec<&[u8]> = std::iter::successors(Some(path), up)
                .map(|p| p.name)
                .collect();
            parts.reverse();
            finding.path = Some(parts.concat());
        }
        self.findings.add(finding);
    }

    /// Reports, without a fix, each of `rules` that is broken.
    pub(super) fn flag<const N: usize>(
        &mut self,
        path: Path<'_>,
        problem: Problem,
        place: impl Into<Place> + Copy,
        rules: [(bool, &str); N],
    ) {
        for (_, detail) in rules.into_iter().filter(|rule| rule.0) {
            self.report(path, Finding::new(problem, place, detail));
        }
    }

    /// Makes the prefix of the paths in a directory.
    pub(super) fn enter(&mut self, path: Path<'_>, role: Role) -> usize {
        let separator: &[u8] = match role {
            Role::Root => b"",
            Role::Stream(_) => b":",
            _ => b"/",
        };
        self.prefixes.push(KeptPath(
            path.prefix,
            [path.name, separator].concat().into(),
        ));
        self.prefixes.len() - 1
    }

    pub(super) fn is_visited(&self, address: BlockAddress) -> bool {
        self.entries.touches(&run_at(address, 1))
    }

    /// Reads a file that has to be of type `kind`.
    pub(super) fn read_as(&self, address: BlockAddress, kind: u8) -> Result<File> {
        let file = self.disc.read_file(address)?;
        if file.entry.file_type() == kind {
            Ok(file)
        } else {
            Err(Error::corrupt("wrong file type").at(address))
        }
    }

    pub(super) fn file_set(&mut self, address: BlockAddress, set: &FileSet) {
        let root = set.root.address();
        let system = set
            .system_streams
            .target()
            .map(|at| (at, file_type::STREAM_DIRECTORY));
        for (top, kind) in system.into_iter().chain([(root, file_type::DIRECTORY)]) {
            let (name, role, problem, fix): (&[u8], _, _, _) = match kind {
                file_type::DIRECTORY => (b"/", Role::Root, Problem::RootDamaged, Fix::Root),
                _ => (
                    b"(system)",
                    Role::Stream(0),
                    Problem::SystemStreamsDamaged,
                    Fix::FileSet,
                ),
            };
            let path = Path::top(name);
            match self.disc.read_top(top, kind) {
                Ok(_) => self.pending.push(Pending {
                    address: top,
                    path: path.keep(),
                    role,
                    parent: top,
                    offset: None,
                }),
                Err(error) => {
                    // If the address is out of range or holds another structure, the file set
                    // descriptor is at fault.
                    let elsewhere = !self.disc.contains(top, 1)
                        || self
                            .disc
                            .read_file(top)
                            .is_ok_and(|other| other.damage.is_none())
                        || top == address;
                    let fix = if elsewhere { Fix::FileSet } else { fix };
                    if fix == Fix::Root {
                        self.structures.insert(run_at(top, 1));
                    }
                    self.report(path, Finding::from_error(problem, error).fix(fix));
                }
            }
            self.drain();
        }
        self.check_id_mapping();
        self.check_names();
    }

    /// Walks every directory that is pending, and those that they lead to.
    pub(super) fn drain(&mut self) {
        loop {
            let certain = self.pending.pop().map(|next| (next, false));
            let Some((next, doubted)) =
                certain.or_else(|| Some((self.doubtful.pop_front()?, true)))
            else {
                return;
            };
            if self.is_visited(next.address) {
                let finding = match next.offset {
                    Some(offset) => Finding::new(Problem::DirectoryLinked, next.address, "")
                        .fix(Fix::Directory(next.parent, Edit::Remove(offset))),
                    None => {
                        Finding::new(Problem::StreamsLost, next.address, "it is another file's")
                            .fix(Fix::Entry(next.parent, Change::DropStreams))
                    }
                };
                self.report(next.path.get(), finding);
                continue;
            }
            let Ok(file) = self.disc.read_file(next.address) else {
                continue;
            };
            let directory = self.disc.read_directory(&file);
            if !doubted && next.parent != next.address && directory.parent() != Some(next.parent) {
                self.doubtful.push_back(next);
                continue;
            }

            self.visit(&file, next.path.get(), next.role);
            if let Some(links) = self
                .links
                .get_mut(&next.parent)
                .filter(|_| next.parent != next.address)
            {
                links.found += 1;
            }
            self.totals.directories += u64::from(matches!(next.role, Role::Root | Role::Named));
            self.list(&file, &directory, &next);
        }
    }

    pub(super) fn show_progress(&self) {
        if let Some(progress) = self.progress {
            let recorded = self.disc.summary().map(|summary| summary.names());
            progress(
                self.totals.files + self.totals.directories,
                recorded.unwrap_or(0),
            );
        }
    }

    /// What a second walk has to look out for, if anything.
    pub(super) fn suspects(&mut self) -> Option<Suspects> {
        self.ids.sort_unstable();
        let pairs = self.ids.windows(2).filter(|pair| pair[0] == pair[1]);
        let ids: BTreeSet<u64> = pairs.map(|pair| pair[0]).collect();
        (!ids.is_empty() || !self.contested.is_empty()).then(|| Suspects {
            contested: std::mem::take(&mut self.contested),
            structures: std::mem::take(&mut self.structures),
            ids,
        })
    }

    /// Tells whether the entry at `address` is on a write-once medium, and another system may have
    /// set its link count. The driver copies a wrong count when it rewrites an entry, so udfrs is
    /// at fault only if it made the volume too.
    fn is_foreign_for_good(&self, address: BlockAddress) -> bool {
        let is_own = |file: File| {
            is_ours(&file.entry.fields.end.implementation)
                && is_ours(&self.disc.logical.implementation)
        };
        !self.disc.is_overwritable() && !self.disc.read_file(address).is_ok_and(is_own)
    }

    pub(super) fn check_links(&mut self) {
        for (address, links) in std::mem::take(&mut self.links) {
            // A count that has reached its limit stays there.
            let found = u16::try_from(links.found).unwrap_or(u16::MAX);
            let problem = match links.recorded {
                recorded if recorded == found => continue,
                1.. if self.disc.is_mastered() => Problem::LinkCountForm,
                1.. if self.is_foreign_for_good(address) => Problem::LinkCountForm,
                recorded if recorded < found => Problem::LinkCountLow,
                _ => Problem::LinkCountHigh,
            };
            let finding = Finding::figure(problem, address, links.recorded, found);
            let finding = finding.fix(Fix::LinkCount(address, found));
            self.report(links.path.get(), finding);
        }
    }

    /// The blocks in use, and the findings.
    pub(super) fn finish(mut self) -> (Runs, Findings) {
        self.structures.extend(self.data.iter());
        (self.structures, self.findings)
    }
}
