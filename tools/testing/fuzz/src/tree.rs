// SPDX-License-Identifier: GPL-2.0

//! Reading all that can be reached on a volume, as the kernel would.

use crate::medium::Medium;
use std::{collections::BTreeMap, ops::ControlFlow};
use udfrs_core::{
    format::{
        address::{BlockAddress, FileBlock},
        error::{Error, Result},
        name::{Charset, CHARACTER_MAX},
    },
    host::Box,
    media::Route,
    volume::{
        data::Location,
        directory::{Cursor, Naming},
        node::{Kind, Node},
        Volume,
    },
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

/// The inodes and dentries of a mount. As in the kernel, a directory has only one name.
pub struct Tree<'a> {
    pub volume: &'a Volume,
    pub medium: &'a Medium,
    pub naming: Naming<'static>,
    pub nodes: BTreeMap<BlockAddress, Box<Node>>,
    pub names: Vec<Name>,
    /// The first error of any call.
    pub error: Option<Error>,
}

impl<'a> Tree<'a> {
    pub fn read(volume: &'a Volume, medium: &'a Medium, naming: Naming<'static>) -> Result<Self> {
        let mut tree = Self {
            volume,
            medium,
            naming,
            nodes: [(volume.root(), Node::load(volume, volume.root())?)].into(),
            names: Vec::new(),
            error: None,
        };
        tree.note(volume.usage());
        tree.note(volume.label(naming.charset, 255));
        tree.note(volume.primary_name(naming.charset, 31));
        if volume.has_vat() {
            tree.note(volume.generations(&mut |_| ControlFlow::Continue(())));
        }
        let mut waiting = vec![volume.root()];
        while let Some(address) = waiting.pop() {
            let mut node = tree.nodes.remove(&address).unwrap();
            tree.read_file(&mut node);
            if node.kind() == Kind::Directory {
                tree.read_directory(&mut node, &mut waiting);
            }
            tree.nodes.insert(address, node);
        }
        Ok(tree)
    }

    /// Takes the result of a call.
    pub fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        self.medium.rest();
        self.error = self.error.or(result.as_ref().err().copied());
        result.ok()
    }

    fn read_directory(&mut self, directory: &mut Node, waiting: &mut Vec<BlockAddress>) {
        let (volume, naming, parent) = (self.volume, self.naming, directory.address());
        self.note(directory.parent(volume));
        self.note(directory.lookup(volume, naming, b"absent"));
        // A program may seek anywhere.
        self.note(Cursor::new(44).next(directory, volume, naming));
        let mut cursor = Cursor::new(0);
        for _ in 0..MOST_ENTRIES {
            let Some(Some(listed)) = self.note(cursor.next(directory, volume, naming)) else {
                break;
            };
            let name = listed.name.to_vec();
            assert!(
                !name.is_empty() && !name.contains(&b'/') && !name.contains(&0),
                "the name {name:?} is unfit for the host"
            );
            let Some(Some(target)) = self.note(directory.lookup(volume, naming, &name)) else {
                continue;
            };
            let file = target.address;
            let known = |old: &Name| old.parent == parent && old.name == name;
            let is_directory = |node: &Box<Node>| node.kind() == Kind::Directory;
            if file == parent
                || self.nodes.get(&file).is_some_and(is_directory)
                || self.names.iter().any(known)
            {
                continue;
            }
            let is_new = !self.nodes.contains_key(&file);
            if is_new {
                let Some(mut node) = self.note(Node::load(volume, file)) else {
                    continue;
                };
                // What is reached through a deleted name is never changed.
                if target.is_deleted {
                    self.read_file(&mut node);
                    continue;
                }
                self.nodes.insert(file, node);
                waiting.push(file);
            }
            self.names.push(Name { parent, name, file });
        }
    }

    pub fn read_file(&mut self, node: &mut Node) {
        let (volume, charset) = (self.volume, self.naming.charset);
        let size = node.attributes().size;
        assert_ne!(volume.inode_number(node.address()), 0);
        let mut xattrs = Vec::new();
        self.note(node.list_xattrs(volume, charset, &mut |name| xattrs.push(name.concat())));
        for name in xattrs.iter().take(MOST_ENTRIES) {
            self.note(node.xattr(volume, charset, name));
        }
        self.note(node.stream_directory(volume));
        match node.kind() {
            Kind::Symlink => _ = self.note(node.link_target(volume, charset)),
            Kind::Regular => {
                let last = volume.medium.block_size.block_of(size.min(i64::MAX as u64));
                self.note(node.map(volume, last));
                let mut block = FileBlock(0);
                for _ in 0..MOST_RUNS {
                    match self.note(read_run(volume, node, block)) {
                        Some(blocks) if blocks <= last - block => block = block + blocks,
                        _ => break,
                    }
                }
            }
            _ => (),
        }
    }
}

/// Reads the first block of the run at `block`, and returns the length of the run.
fn read_run(volume: &Volume, node: &mut Node, block: FileBlock) -> Result<u64> {
    let (mapping, size) = (node.map(volume, block)?, volume.medium.block_size);
    assert_ne!(mapping.blocks, 0, "iomap would never get on");
    if let Location::Written(sector) = mapping.location {
        let bytes = size.bytes(sector.0)..size.bytes(sector.0 + 1);
        if let Route::Device(bytes) = volume.medium.read_data(bytes, &mut |_| ())? {
            assert!(!bytes.is_empty(), "a bio would never get on");
        }
    }
    Ok(mapping.blocks)
}
