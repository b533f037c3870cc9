// SPDX-License-Identifier: GPL-2.0

//! The directory that files are rescued into.
//!
//! A file is made under its key in a private directory, and gets its name only once its state is
//! known. Names are used one at a time, relative to an open directory. No symbolic link is followed,
//! and nothing is replaced.

use super::catalog::{Catalog, Id, ROOT};
use crate::ctl::destination::{enter, existing, open_directory, rename};
use rustix::{
    fs::{self, AtFlags, Mode, Stat},
    io::{Errno, Result},
};
use std::{
    collections::HashMap,
    fs::File,
    io,
    os::fd::{AsFd, OwnedFd},
    path::Path,
};
use udfrs_core::format::name::NAME_MAX;

/// The private directory.
const PRIVATE: &str = ".udfrs-rescue";

/// A directory that is open.
struct Level {
    node: Id,
    directory: OwnedFd,
    /// With a slash at its end.
    path: Vec<u8>,
}

/// The target, and the way to the directory that was last used.
pub struct Target {
    /// The private directory.
    pub private: OwnedFd,
    levels: Vec<Level>,
    /// The last number that was added to a name, for those that needed one.
    taken: HashMap<Vec<u8>, u64>,
}

/// The name of a file in the private directory.
pub fn staged(key: u64) -> String {
    format!("{key:016x}")
}

/// `name` with `~NUMBER` unless that is 0, and `suffix`. It is cut between characters to fit.
fn variant(name: &[u8], number: u64, suffix: &str) -> Vec<u8> {
    let suffix = match number {
        0 => suffix.into(),
        _ => format!("~{number}{suffix}"),
    };
    let mut end = name.len().min(NAME_MAX - suffix.len());
    while end > 0 && name.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
        end -= 1;
    }
    [&name[..end], suffix.as_bytes()].concat()
}

/// What is left of `name` for a file system that refuses it, as FAT does many.
fn plain(name: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-#".contains(byte);
    let bytes = name.iter().take(100);
    bytes
        .map(|byte| if is_plain(byte) { *byte } else { b'_' })
        .chain(*b"_")
        .collect()
}

/// Calls `make` with the variants of `name` from `number` on, until one is not taken.
fn first_free<T>(
    name: &[u8],
    number: &mut u64,
    suffix: &str,
    mut make: impl FnMut(&[u8]) -> Result<T>,
) -> Result<(T, Vec<u8>)> {
    let (mut name, mut is_plain) = (name.to_vec(), false);
    loop {
        let candidate = variant(&name, *number, suffix);
        let result = match &*candidate {
            b"" | b"." | b".." => Err(Errno::INVAL),
            name if name.contains(&b'/') => Err(Errno::INVAL),
            name if name.eq_ignore_ascii_case(PRIVATE.as_bytes()) => Err(Errno::EXIST),
            name => make(name),
        };
        match result {
            Err(Errno::EXIST | Errno::NOTDIR | Errno::LOOP) => *number += 1,
            Err(Errno::INVAL | Errno::ILSEQ | Errno::NAMETOOLONG) if !is_plain => {
                (name, is_plain) = (plain(&name), true)
            }
            result => return Ok((result?, candidate)),
        }
    }
}

impl Target {
    /// Opens `path`, which is made if need be.
    pub fn open(path: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(path)?;
        let directory: OwnedFd = File::open(path)?.into();
        Ok(Self {
            private: enter(&directory, PRIVATE.as_bytes(), Mode::RWXU)?.0,
            levels: vec![Level {
                node: ROOT,
                directory,
                path: Vec::new(),
            }],
            taken: HashMap::new(),
        })
    }

    /// Forgets the nodes of a catalog.
    pub fn reset(&mut self) {
        self.levels.truncate(1);
        self.taken.clear();
    }

    /// Opens the directory for `id`, making it and those above it if need be.
    pub fn directory(&mut self, catalog: &Catalog, id: Id) -> Result<&OwnedFd> {
        let mut chain = Vec::from_iter(catalog.ancestry(id));
        chain.reverse();
        let open = self.levels[1..].iter().zip(&chain);
        let common = open.take_while(|(level, &id)| level.node == id).count();
        self.levels.truncate(1 + common);
        for &node in &chain[common..] {
            let above = &self.levels[self.levels.len() - 1];
            // It has to take more files in a later run.
            let mode = Mode::from_raw_mode((catalog[node].mode & 0o777).into()) | Mode::RWXU;
            let name = catalog.name(catalog[node].label);
            let ((directory, _), name) =
                first_free(name, &mut 0, "", |name| enter(&above.directory, name, mode))?;
            let path = [&above.path, &name, &b"/"[..]].concat();
            self.levels.push(Level {
                node,
                directory,
                path,
            });
        }
        Ok(&self.levels[self.levels.len() - 1].directory)
    }

    /// Moves the file with this `key` from the private directory to `name` in `directory`, or to a
    /// free name like it. `announce` is told the path first.
    pub fn publish(
        &mut self,
        key: u64,
        catalog: &Catalog,
        (directory, name): (Id, &[u8]),
        suffix: &str,
        mut announce: impl FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        self.directory(catalog, directory)?;
        let level = &self.levels[self.levels.len() - 1];
        let wanted = [&level.path, name, suffix.as_bytes()].concat();
        let mut number = self.taken.get(&wanted).copied().unwrap_or(0);
        first_free(name, &mut number, suffix, |name| {
            if existing(&level.directory, name)?.is_some() {
                return Err(Errno::EXIST);
            }
            announce([&level.path, name].concat())?;
            rename(
                self.private.as_fd(),
                &staged(key),
                level.directory.as_fd(),
                name,
            )
        })?;
        if number != 0 {
            self.taken.insert(wanted, number);
        }
        Ok(())
    }

    /// The open directory of the file at `path`, and its name there.
    pub fn find<'p>(&self, path: &'p [u8]) -> Result<(OwnedFd, &'p [u8])> {
        let mut directory = rustix::io::dup(&self.levels[0].directory)?;
        let mut names = path.split(|&byte| byte == b'/').peekable();
        loop {
            match names.next() {
                None | Some(b"" | b"." | b"..") => return Err(Errno::NOENT),
                Some(name) if names.peek().is_none() => return Ok((directory, name)),
                Some(name) => directory = open_directory(&directory, name)?,
            }
        }
    }

    /// What is at `path`.
    pub fn stat(&self, path: &[u8]) -> Result<Stat> {
        let (directory, name) = self.find(path)?;
        fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)
    }

    /// Moves the file at `path` back into the private directory.
    pub fn withdraw(&self, path: &[u8], key: u64) -> Result<()> {
        let (directory, name) = self.find(path)?;
        fs::renameat(directory, name, &self.private, staged(key))?;
        // The directories in lost+found were made only for their files.
        let ends = (0..path.len()).rev().filter(|&end| path[end] == b'/');
        for end in ends.filter(|_| path.starts_with(b"lost+found/")) {
            let (directory, name) = self.find(&path[..end])?;
            if fs::unlinkat(directory, name, AtFlags::REMOVEDIR).is_err() {
                break;
            }
        }
        Ok(())
    }
}
