// SPDX-License-Identifier: GPL-2.0

//! Reading the files of a volume with the driver's own code.

use crate::{
    disc::{tail::BlankTail, with_advice, Disc, Locator},
    finding::{Finding, Findings, Problem, Severity},
    image::Image,
    store::{Hosted, Store},
    text::{escape, or_absent},
};
use anyhow::{anyhow, ensure, Context, Result};
use serde::Serialize;
use std::{
    collections::BTreeSet,
    io::{self, Write},
    path::Path,
    rc::Rc,
};
use udfrs_core::{
    dir::{Cursor, Naming},
    engine::open_volume,
    format::{
        address::{BlockAddress, Sector},
        name::Utf8,
        revision::UDF_1_50,
        space::NON_ALLOCATABLE_FILE,
        time::{Time, Timestamp},
    },
    inode::Kind,
    namei::Node,
    volume::{self, Volume},
};

pub(super) const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: true,
    undelete: false,
};

std::thread_local! {
    /// Whether the core has got past damage since it was last asked.
    static WARNED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

fn warn(problem: std::fmt::Arguments<'_>) {
    WARNED.set(true);
    let _ = writeln!(io::stderr(), "udfrsctl: warning: {problem}");
}

/// An open volume.
pub struct Browser {
    pub(super) volume: Box<Volume>,
    pub(super) drive: Rc<dyn Store>,
    search: volume::Options,
    pub(super) blank_tail: BlankTail,
    /// What is wrong with the structures that belong to no file.
    pub(super) damage: Vec<Finding>,
    /// The paths that had to be left out, and why, if they are kept here and not printed.
    pub(super) complaints: Option<Vec<(Vec<u8>, String)>>,
    /// The directories that have been listed. A damaged volume may lead to one again.
    listed: BTreeSet<BlockAddress>,
    /// Whether anything had to be left out.
    incomplete: bool,
}

/// A file, and the path that led to it.
pub struct Found {
    /// The path, from the root and without a slash at either end.
    pub path: Vec<u8>,
    /// The file.
    pub node: Node,
}

impl Found {
    /// The last part of the path.
    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or(&[])
    }
}

/// What `ls` reports of a file.
#[derive(Serialize)]
pub struct FileInfo {
    path: String,
    kind: &'static str,
    /// What stands for the kind in a long listing.
    #[serde(skip)]
    letter: char,
    mode: String,
    links: u32,
    uid: Option<u32>,
    gid: Option<u32>,
    size: u64,
    modified: String,
    target: Option<String>,
}

impl FileInfo {
    /// The line that `ls` prints.
    pub fn line(&self, long: bool) -> String {
        if !long {
            return self.path.clone();
        }
        let (uid, gid) = (or_absent(self.uid, "-"), or_absent(self.gid, "-"));
        let mut line = format!(
            "{} {} {:>3} {uid:>5} {gid:>5} {:>12} {} {}",
            self.letter, self.mode, self.links, self.size, self.modified, self.path
        );
        if let Some(target) = &self.target {
            line += &format!(" -> {target}");
        }
        line
    }
}

pub(super) fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let separator: &[u8] = if directory.is_empty() { b"" } else { b"/" };
    [directory, separator, name].concat()
}

impl Browser {
    /// Opens the volume at `path` for reading.
    pub fn open(path: &Path, locator: Locator) -> Result<Self> {
        Self::new(Rc::new(Image::open(path, locator, None)?), locator, None)
    }

    /// Opens the volume on `drive` for reading, as it is or as it was in a `generation`.
    pub fn new(
        drive: Rc<impl Store + 'static>,
        locator: Locator,
        generation: Option<u32>,
    ) -> Result<Self> {
        let mut findings = Findings::default();
        let disc = Disc::open(&*drive, locator, &mut findings).map_err(with_advice)?;
        ensure!(
            generation.is_none() || disc.vat.is_some(),
            "only a volume with a VAT has generations"
        );
        let mut damage = findings.judge(disc.state()).0;
        damage.retain(|finding| finding.severity == Severity::Error);
        let search = volume::Options {
            generation,
            ..(&disc).into()
        };
        let volume = open_volume(Hosted::new(drive.clone(), warn), &search);
        let volume = volume.map_err(|error| match generation {
            Some(_) => error.into(),
            None => with_advice(error),
        })?;
        // The driver's code is given the session, and knows of no other.
        let lost = damage
            .iter()
            .find(|finding| finding.problem == Problem::SessionDamaged && disc.vat.is_none());
        lost.inspect(|finding| warn(format_args!("{}", finding.summary())));
        Ok(Self {
            volume: Box::new(volume),
            drive: drive.clone(),
            search,
            blank_tail: disc.blank_tail.clone(),
            incomplete: lost.is_some(),
            damage,
            complaints: None,
            listed: BTreeSet::new(),
        })
    }

    /// Goes to the generation that ends with the VAT at `sector`, without following the chain.
    pub(super) fn go_to(&mut self, sector: Sector) -> Result<()> {
        self.search.last_block = Some(sector.0 as u32);
        // What there is to warn of has been said when the newest was opened.
        self.volume = Box::new(open_volume(
            Hosted::new(self.drive.clone(), |_| ()),
            &self.search,
        )?);
        Ok(())
    }

    /// Tells whether anything had to be left out, or may be hidden behind an unreadable block.
    pub fn is_incomplete(&self) -> bool {
        self.incomplete || self.volume.may_be_outdated()
    }

    /// Reports that the file at `path` was left out, in whole or in part.
    pub fn complain(&mut self, path: &[u8], error: &anyhow::Error) {
        self.incomplete = true;
        match &mut self.complaints {
            Some(kept) => kept.push((path.to_vec(), format!("{error:#}"))),
            None => drop(writeln!(
                io::stderr(),
                "udfrsctl: /{}: {error:#}",
                escape(path)
            )),
        }
    }

    /// Goes to `path`, without following symbolic links.
    pub fn find(&self, path: &[u8]) -> Result<Found> {
        let missing = || format!("{}: no such file on the volume", escape(path));
        self.look_up(path)?.with_context(missing)
    }

    /// The same, for a file that need not be there.
    pub(super) fn look_up(&self, path: &[u8]) -> Result<Option<Found>> {
        let root = Node::load(&self.volume, self.volume.root());
        let mut found = Found {
            path: Vec::new(),
            node: root.map_err(with_advice).context("the root directory")?,
        };
        for name in path
            .split(|&byte| byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
        {
            if found.node.kind() != Kind::Directory || name == b".." {
                return Ok(None);
            }
            let Some(target) = found.node.lookup(&self.volume, NAMING, name)? else {
                return Ok(None);
            };
            found = Found {
                path: join(&found.path, name),
                node: Node::load(&self.volume, target.address)?,
            };
        }
        Ok(Some(found))
    }

    /// The names in `directory` that can be read, in order, and where they lead.
    pub fn list(&mut self, directory: &mut Found) -> Vec<(Vec<u8>, BlockAddress)> {
        let (mut names, mut cursor) = (Vec::new(), Cursor::new(0));
        if !self.listed.insert(directory.node.address()) {
            self.complain(
                &directory.path,
                &anyhow!("the directory has another name too"),
            );
            return names;
        }
        WARNED.set(false);
        loop {
            let offset = cursor.offset();
            match cursor.next(&mut directory.node, &self.volume, NAMING) {
                Ok(Some(listed)) => {
                    names.push((join(&directory.path, &listed.name), listed.target.address))
                }
                Ok(None) => break,
                Err(error) => {
                    self.complain(&directory.path, &error.into());
                    if cursor.offset() == offset {
                        break;
                    }
                }
            }
        }
        if WARNED.get() {
            self.complain(
                &directory.path,
                &anyhow!("the directory is damaged, and may lack names"),
            );
        }
        let parent = join(&directory.path, b"..");
        let bad_blocks = NON_ALLOCATABLE_FILE.as_bytes();
        names.retain(|(path, _)| {
            *path != parent && (path != bad_blocks || self.volume.revision() != UDF_1_50)
        });
        names.sort();
        names
    }

    /// Loads a file that [`Browser::list`] returned, or complains.
    pub fn load(&mut self, (path, address): (Vec<u8>, BlockAddress)) -> Option<Found> {
        let node =
            Node::load(&self.volume, address).map_err(|error| self.complain(&path, &error.into()));
        Some(Found {
            path,
            node: node.ok()?,
        })
    }

    /// The target of a symbolic link.
    pub fn link_target(&self, node: &mut Node) -> Result<Vec<u8>> {
        Ok(node.link_target(&self.volume, &Utf8)?.to_vec())
    }

    fn describe(&mut self, found: &mut Found) -> FileInfo {
        let attributes = found.node.attributes();
        let (kind, letter) = match attributes.kind {
            Kind::Regular => ("file", '-'),
            Kind::Directory => ("directory", 'd'),
            Kind::Symlink => ("link", 'l'),
            Kind::BlockDevice(..) => ("block device", 'b'),
            Kind::CharacterDevice(..) => ("character device", 'c'),
            Kind::Fifo => ("pipe", 'p'),
            Kind::Socket => ("socket", 's'),
        };
        let target = (attributes.kind == Kind::Symlink).then(|| self.link_target(&mut found.node));
        let target = target.and_then(|target| {
            target
                .map_err(|error| self.complain(&found.path, &error))
                .ok()
        });
        FileInfo {
            path: escape(&found.path),
            kind,
            letter,
            mode: format!("{:04o}", attributes.mode),
            links: attributes.links,
            uid: attributes.uid,
            gid: attributes.gid,
            size: target
                .as_ref()
                .map_or(attributes.size, |target| target.len() as u64),
            modified: utc(attributes.modified),
            target: target.as_deref().map(escape),
        }
    }

    /// Shows `visit` the file at `path`, or else what is in that directory or, if `deep`, below.
    pub fn ls(
        &mut self,
        path: &[u8],
        deep: bool,
        mut visit: impl FnMut(FileInfo) -> io::Result<()>,
    ) -> Result<()> {
        let mut top = self.find(path)?;
        if top.node.kind() != Kind::Directory {
            return Ok(visit(self.describe(&mut top))?);
        }
        let mut pending: Vec<_> = self.list(&mut top).into_iter().rev().collect();
        while let Some(next) = pending.pop() {
            let Some(mut found) = self.load(next) else {
                continue;
            };
            visit(self.describe(&mut found))?;
            if deep && found.node.kind() == Kind::Directory {
                pending.extend(self.list(&mut found).into_iter().rev());
            }
        }
        Ok(())
    }
}

pub(super) fn utc(time: Time) -> String {
    let Timestamp {
        year,
        month,
        day,
        hour,
        minute,
        second,
        ..
    } = Timestamp::new(time, 0);
    format!(
        "{:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z",
        year.get()
    )
}
