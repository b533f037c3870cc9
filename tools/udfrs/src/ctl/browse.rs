// SPDX-License-Identifier: GPL-2.0

//! Reading the files of a volume with the driver's own code.

use crate::{
    disc::{Disc, Locator},
    finding::Findings,
    image::Image,
    store::{self, Hosted, Store},
    text::{escape, or_absent},
};
use anyhow::{ensure, Context, Result};
use serde::Serialize;
use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
    rc::Rc,
};
use udfrs_core::{
    dir::{Cursor, Naming},
    engine::open_volume,
    format::{
        address::{BlockAddress, FileBlock},
        name::Utf8,
        revision::UDF_1_50,
        space::NON_ALLOCATABLE_FILE,
        time::{Time, Timestamp},
    },
    inode::{Kind, Location},
    namei::Node,
    volume::Volume,
};

pub(super) const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: true,
    undelete: false,
};
/// The bytes that are read at once.
const PIECE: u64 = 1 << 20;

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
    drive: Rc<dyn Store>,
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

fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let separator: &[u8] = if directory.is_empty() { b"" } else { b"/" };
    [directory, separator, name].concat()
}

impl Browser {
    /// Opens the volume at `path` for reading.
    pub fn open(path: &Path, locator: Locator) -> Result<Self> {
        Self::new(Rc::new(Image::open(path, locator, None)?), locator)
    }

    /// Opens the volume on `drive` for reading.
    pub fn new(drive: Rc<impl Store + 'static>, locator: Locator) -> Result<Self> {
        let options = (&Disc::open(&*drive, locator, &mut Findings::default())?).into();
        let volume = Box::new(open_volume(Hosted::new(drive.clone(), warn), &options)?);
        Ok(Self {
            volume,
            drive,
            listed: BTreeSet::new(),
            incomplete: false,
        })
    }

    /// Tells whether anything had to be left out, or may be hidden behind an unreadable block.
    pub fn is_incomplete(&self) -> bool {
        self.incomplete || self.volume.may_be_outdated()
    }

    /// Reports that the file at `path` was left out, in whole or in part.
    pub fn complain(&mut self, path: &[u8], error: &anyhow::Error) {
        self.incomplete = true;
        let _ = writeln!(io::stderr(), "udfrsctl: /{}: {error:#}", escape(path));
    }

    /// Goes to `path`, without following symbolic links.
    pub fn find(&self, path: &[u8]) -> Result<Found> {
        let mut found = Found {
            path: Vec::new(),
            node: Node::load(&self.volume, self.volume.root())?,
        };
        for name in path
            .split(|&byte| byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
        {
            let missing = || format!("{}: no such file on the volume", escape(path));
            ensure!(
                found.node.kind() == Kind::Directory && name != b"..",
                missing()
            );
            let target = found
                .node
                .lookup(&self.volume, NAMING, name)?
                .with_context(missing)?;
            found = Found {
                path: join(&found.path, name),
                node: Node::load(&self.volume, target.address)?,
            };
        }
        Ok(found)
    }

    /// The names in `directory` that can be read, in order, and where they lead.
    pub fn list(&mut self, directory: &mut Found) -> Vec<(Vec<u8>, BlockAddress)> {
        let (mut names, mut cursor) = (Vec::new(), Cursor::new(0));
        if !self.listed.insert(directory.node.address()) {
            self.complain(
                &directory.path,
                &anyhow::anyhow!("the directory has another name too"),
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
        self.incomplete |= WARNED.get();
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

    /// Shows `visit` where the data of a file is on the device: in pieces, each with its offset.
    fn locate(
        &self,
        node: &mut Node,
        mut visit: impl FnMut(u64, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let (medium, length) = (&self.volume.medium, node.attributes().size);
        let (size, mut block) = (medium.block_size, FileBlock(0));
        while block < size.block_from(length) {
            let mapping = node.map(&self.volume, block)?;
            let mut blocks = mapping.blocks.min(size.block_from(length) - block);
            if let Location::Written(sector) = mapping.location {
                let (sector, run) = medium.relocate(sector);
                blocks = blocks.min(run).min(size.blocks(PIECE));
                let (offset, start) = (size.bytes(block.0), size.bytes(sector.0));
                visit(
                    offset,
                    start..start + size.bytes(blocks).min(length - offset),
                )?;
            }
            block = block + blocks;
        }
        Ok(())
    }

    fn read_piece(&self, bytes: Range<u64>) -> Result<Vec<u8>> {
        let (size, length) = (self.volume.medium.block_size, bytes.end - bytes.start);
        let mut piece = vec![0; size.bytes(size.blocks(length)) as usize];
        (self.drive.read_at(bytes.start, &mut piece))
            .with_context(|| format!("cannot read block {}", size.block_of(bytes.start).0))?;
        piece.truncate(length as usize);
        Ok(piece)
    }

    /// Hands `take` the data of a file in pieces, each with its offset. Holes are left out.
    pub fn read(
        &self,
        node: &mut Node,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> Result<()> {
        if let Some(data) = node.embedded() {
            return Ok(take(0, data)?);
        }
        self.locate(node, |offset, bytes| {
            Ok(take(offset, &self.read_piece(bytes)?)?)
        })
    }

    /// Copies the data of a file to the empty `target`. `progress` is told the bytes of each piece.
    pub fn copy(
        &self,
        node: &mut Node,
        target: &File,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        if let Some(data) = node.embedded() {
            progress(data.len() as u64);
            return Ok(target.write_all_at(data, 0)?);
        }
        let mut end = 0;
        self.locate(node, |offset, bytes| {
            let length = bytes.end - bytes.start;
            end = offset + length;
            progress(length);
            let source = self.drive.plain_file().filter(|_| length == PIECE);
            // The kernel does not say which side has failed, so a read and a write find that out.
            if source
                .is_none_or(|from| store::copy_range(from, bytes.clone(), target, offset).is_err())
            {
                target.write_all_at(&self.read_piece(bytes)?, offset)?;
            }
            Ok(())
        })?;
        if end < node.size() {
            target.set_len(node.size())?;
        }
        Ok(())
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
