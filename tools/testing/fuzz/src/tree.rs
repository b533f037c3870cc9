// SPDX-License-Identifier: GPL-2.0

//! Reading all that can be reached on a volume, as the kernel would.

use crate::medium::Medium;
use std::{collections::BTreeMap, ops::ControlFlow, rc::Rc};
use udfrs_core::{
    dir::{Cursor, Naming},
    engine::{
        io::{self, Purpose},
        open_volume,
        platform::File as _,
    },
    format::{
        address::BlockAddress,
        error::{Error, Result},
        name::{Charset, CHARACTER_MAX},
    },
    inode::Kind,
    mount::{File, Mount},
    namei::Node,
    volume::{Options, Volume},
};

/// A damaged directory can be long, and each of its entries would be another call.
const MOST_ENTRIES: usize = 200;
const MOST_RUNS: usize = 100;

/// ISO 8859-1, which stands for the NLS tables.
pub struct Latin;

impl Charset for Latin {
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize> {
        out[0] = character.try_into().ok()?;
        Some(1)
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        Some(((*bytes.first()?).into(), 1))
    }
}

#[derive(Clone)]
pub struct Name {
    pub parent: BlockAddress,
    pub name: Vec<u8>,
    pub file: BlockAddress,
}

pub fn kind(file: &File) -> Kind {
    file.with_node(|_, node| node.kind())
}

/// The inodes and dentries of a mount. As in the kernel, a directory has only one name.
pub struct Tree {
    pub mount: Rc<Mount>,
    pub medium: Medium,
    pub files: BTreeMap<BlockAddress, File>,
    pub names: Vec<Name>,
    /// The first error of any call.
    pub error: Option<Error>,
}

impl Tree {
    /// Mounts `medium` read-only, and reads it.
    pub fn read(medium: &Medium, options: &Options, naming: Naming<'static>) -> Result<Self> {
        let mount = Mount::new(open_volume(medium.clone(), options)?, naming)?;
        let (volume, root) = (mount.volume(), mount.root()?);
        let mut tree = Self {
            mount: mount.clone(),
            medium: medium.clone(),
            files: [(root.address(), root.clone())].into(),
            names: Vec::new(),
            error: None,
        };
        tree.note(udfrs_core::engine::recorded_usage(volume));
        tree.note(volume.label(naming.charset, 255));
        tree.note(volume.primary_name(naming.charset, 31));
        if volume.has_generations() {
            tree.note(volume.generations(&mut |_| ControlFlow::Continue(())));
        }
        let mut waiting = vec![root];
        while let Some(file) = waiting.pop() {
            tree.read_file(&file);
            if kind(&file) == Kind::Directory {
                tree.read_directory(&file, &mut waiting);
            }
        }
        // The blocks of deleted files may be used again.
        mount.shrink();
        Ok(tree)
    }

    /// Takes the result of a call.
    pub fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        self.medium.rest();
        self.error = self.error.or(result.as_ref().err().copied());
        result.ok()
    }

    fn ask<T>(
        &mut self,
        file: &File,
        call: impl FnOnce(&Volume, &mut Node) -> Result<T>,
    ) -> Option<T> {
        self.note(file.with_node(call))
    }

    fn read_directory(&mut self, directory: &File, waiting: &mut Vec<File>) {
        let (naming, parent) = (self.mount.naming, directory.address());
        self.ask(directory, |volume, node| node.parent(volume));
        self.note(directory.lookup(b"absent"));
        // A program may seek anywhere.
        self.ask(directory, |volume, node| {
            Cursor::new(44).next(node, volume, naming)
        });
        let mut cursor = Cursor::new(0);
        for _ in 0..MOST_ENTRIES {
            let next = self.ask(directory, |volume, node| cursor.next(node, volume, naming));
            let Some(Some(listed)) = next else {
                break;
            };
            let name = listed.name.to_vec();
            assert!(
                !name.is_empty() && !name.contains(&b'/') && !name.contains(&0),
                "the name {name:?} is unfit for the host"
            );
            let found = self.ask(directory, |volume, node| node.lookup(volume, naming, &name));
            let Some(Some(target)) = found else {
                continue;
            };
            let file = target.address;
            let known = |old: &Name| old.parent == parent && old.name == name;
            if self.files.get(&file).map(kind) == Some(Kind::Directory)
                || self.names.iter().any(known)
            {
                continue;
            }
            let is_new = !self.files.contains_key(&file);
            if is_new {
                let Some(opened) = self.note(self.mount.open(file)) else {
                    continue;
                };
                // What is reached through a deleted name is never changed.
                if target.is_deleted {
                    self.read_file(&opened);
                    continue;
                }
                self.files.insert(file, opened.clone());
                waiting.push(opened);
            }
            self.names.push(Name { parent, name, file });
        }
    }

    fn read_file(&mut self, file: &File) {
        let charset = self.mount.naming.charset;
        assert_ne!(self.mount.volume().inode_number(file.address()), 0);
        let mut xattrs = Vec::new();
        self.ask(file, |volume, node| {
            node.list_xattrs(volume, charset, &mut |name| xattrs.push(name.concat()))
        });
        for name in xattrs.iter().take(MOST_ENTRIES) {
            self.ask(file, |volume, node| node.xattr(volume, charset, name));
        }
        self.ask(file, |volume, node| node.stream_directory(volume));
        match kind(file) {
            Kind::Symlink => _ = self.ask(file, |volume, node| node.link_target(volume, charset)),
            Kind::Regular => self.read_data(file),
            _ => (),
        }
    }

    /// Reads the first block of each run.
    fn read_data(&mut self, file: &File) {
        let (size, mut offset) = (file.size().min(i64::MAX as u64), 0);
        self.ask(file, |_, node| io::map(file, node, size, Purpose::Report));
        for _ in 0..MOST_RUNS {
            let Some(run) = self.ask(file, |_, node| io::map(file, node, offset, Purpose::Read))
            else {
                break;
            };
            assert!(run.range.end > offset, "iomap would never get on");
            if self.note(file.read(offset..offset + 1)).is_none() || run.range.end > size {
                break;
            }
            offset = run.range.end;
        }
    }
}
