// SPDX-License-Identifier: GPL-2.0

//! One tree of ISO 9660: its directories, and the path tables that list them (ECMA-119 9).

use super::names::Alphabet;
use crate::{
    mkfs::tree::{Content, Node, Tree},
    text::escape,
};
use anyhow::{Context, Result};
use udfrs_core::{
    format::{entry::file_type, time::Timestamp},
    media::mmc::SECTOR_SIZE,
};

/// The bytes in a directory record before the identifier.
const RECORD_HEADER: usize = 33;
const DIRECTORY_FLAG: u8 = 2;
/// The identifiers of a directory itself, and of its parent.
const OWN: &[u8] = &[0];
const PARENT: &[u8] = &[1];

/// A number in both byte orders.
pub(super) fn both(number: u32) -> Vec<u8> {
    [number.to_le_bytes(), number.to_be_bytes()].concat()
}

/// The same, for one of 16 bits.
pub(super) fn both_short(number: u16) -> Vec<u8> {
    [number.to_le_bytes(), number.to_be_bytes()].concat()
}

/// What a record leads to.
#[derive(Clone, Copy)]
enum Target {
    /// The file with this index in the tree.
    File(usize),
    /// The directory with this index in the hierarchy.
    Directory(usize),
}

struct Directory {
    node: usize,
    parent: u16,
    identifier: Vec<u8>,
    records: Vec<(Vec<u8>, Target)>,
    /// Its blocks, counted from the start of the bridge's area.
    first: u64,
    blocks: u64,
}

/// Where things lie on the medium.
pub(super) struct Addresses<'a> {
    /// The first block of the bridge's area.
    pub(super) area: u64,
    /// That of the data of the file with this index.
    pub(super) data: &'a dyn Fn(usize) -> u64,
}

/// The directories, in the order of the path table.
pub(super) struct Hierarchy {
    pub(super) alphabet: Alphabet,
    directories: Vec<Directory>,
    /// The first block of each path table, counted as for a directory, and the bytes in one.
    pub(super) tables: [u64; 2],
    pub(super) table_bytes: u32,
}

/// Why ISO 9660 cannot hold `node`.
fn obstacle(node: &Node) -> Option<&'static str> {
    match node.kind {
        _ if node.length() > u32::MAX.into() => Some("it has 4 GiB or more"),
        file_type::REGULAR | file_type::REAL_TIME | file_type::DIRECTORY => None,
        _ => Some("it is a link or a special file"),
    }
}

/// Where a record with an identifier of this `length` starts and ends, after `used` bytes.
fn span(used: usize, length: usize) -> (usize, usize) {
    let size = (RECORD_HEADER + length).next_multiple_of(2);
    let fits = used % SECTOR_SIZE + size <= SECTOR_SIZE;
    let start = if fits {
        used
    } else {
        used.next_multiple_of(SECTOR_SIZE)
    };
    (start, start + size)
}

impl Hierarchy {
    /// Lays out `tree` from the block `next` on. `tell` is given a line for each file that is left
    /// out or renamed.
    pub(super) fn new(
        tree: &Tree,
        alphabet: Alphabet,
        next: &mut u64,
        tell: &mut dyn FnMut(String),
    ) -> Result<Self> {
        let mut pending = vec![(0, 0, OWN.to_vec(), String::new())];
        let mut directories = Vec::new();
        while let Some((node, parent, identifier, path)) = pending.get(directories.len()).cloned() {
            let (mut names, mut nodes) = (Vec::new(), Vec::new());
            for child in tree.nodes[node].children() {
                let (name, file) = (child.shown_name(), &tree.nodes[child.node]);
                if let Some(cause) = obstacle(file) {
                    tell(format!(
                        "{path}{}: only UDF shows it, as {cause}",
                        escape(&name)
                    ));
                    continue;
                }
                let is_directory = matches!(file.content, Content::Directory(_));
                names.push((String::from_utf8_lossy(&name).into_owned(), is_directory));
                nodes.push(child.node);
            }
            let new = alphabet.assign(&names);
            let mut order = Vec::from_iter(0..names.len());
            order.sort_by_cached_key(|&at| alphabet.rank(&new[at]));

            let own = directories.len();
            let mut records = vec![
                (OWN.to_vec(), Target::Directory(own)),
                (PARENT.to_vec(), Target::Directory(parent)),
            ];
            for at in order {
                let ((name, is_directory), mut target) = (&names[at], Target::File(nodes[at]));
                let path = format!("{path}{}", escape(name.as_bytes()));
                if new[at] != *name {
                    tell(format!(
                        "{path}: Joliet calls it {}",
                        escape(new[at].as_bytes())
                    ));
                }
                let identifier = alphabet.identifier(&new[at], *is_directory);
                if *is_directory {
                    target = Target::Directory(pending.len());
                    pending.push((nodes[at], own, identifier.clone(), path + "/"));
                }
                records.push((identifier, target));
            }
            let bytes = (records.iter()).fold(0, |used, (name, _)| span(used, name.len()).1);
            let blocks = bytes.div_ceil(SECTOR_SIZE) as u64;
            directories.push(Directory {
                node,
                parent: (u16::try_from(parent + 1).ok())
                    .context("ISO 9660 cannot number more than 65,535 directories")?,
                identifier,
                records,
                first: *next,
                blocks,
            });
            *next += blocks;
        }
        let mut this = Self {
            alphabet,
            directories,
            tables: [0; 2],
            table_bytes: 0,
        };
        let bytes = this.path_table(0, false).len();
        let blocks = bytes.div_ceil(SECTOR_SIZE) as u64;
        (this.tables, this.table_bytes) = ([*next, *next + blocks], bytes as u32);
        *next += 2 * blocks;
        Ok(this)
    }

    fn path_table(&self, area: u64, is_big_endian: bool) -> Vec<u8> {
        let mut table = Vec::new();
        for directory in &self.directories {
            let block = both((area + directory.first) as u32);
            let (parent, half) = (both_short(directory.parent), usize::from(is_big_endian));
            table.extend([directory.identifier.len() as u8, 0]);
            table.extend(
                block[4 * half..][..4]
                    .iter()
                    .chain(&parent[2 * half..][..2]),
            );
            table.extend(&directory.identifier);
            table.resize(table.len().next_multiple_of(2), 0);
        }
        table
    }

    fn record(&self, tree: &Tree, at: &Addresses<'_>, name: &[u8], target: Target) -> Vec<u8> {
        let (node, block, length, flags) = match target {
            Target::File(node) => (node, (at.data)(node), tree.nodes[node].length(), 0),
            Target::Directory(index) => {
                let own = &self.directories[index];
                let length = own.blocks * SECTOR_SIZE as u64;
                (own.node, at.area + own.first, length, DIRECTORY_FLAG)
            }
        };
        let time = Timestamp::new(tree.nodes[node].times[1], 0);
        let year = (time.year.get().clamp(1900, 2155) - 1900) as u8;
        let size = span(0, name.len()).1;
        let mut record = [
            &[size as u8, 0][..],
            &both(block as u32),
            &both(length as u32),
            &[
                year,
                time.month,
                time.day,
                time.hour,
                time.minute,
                time.second,
                0,
            ],
            &[flags, 0, 0],
            &both_short(1),
            &[name.len() as u8],
            name,
        ]
        .concat();
        record.resize(size, 0);
        record
    }

    /// The record of the root, for a volume descriptor.
    pub(super) fn root(&self, tree: &Tree, at: &Addresses<'_>) -> Vec<u8> {
        self.record(tree, at, OWN, Target::Directory(0))
    }

    /// Hands `put` the first block and the bytes of each directory and path table.
    pub(super) fn write(
        &self,
        tree: &Tree,
        at: &Addresses<'_>,
        put: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        for directory in &self.directories {
            let mut bytes = Vec::new();
            for (name, target) in &directory.records {
                bytes.resize(span(bytes.len(), name.len()).0, 0);
                bytes.extend(self.record(tree, at, name, *target));
            }
            put(at.area + directory.first, &bytes)?;
        }
        for (first, is_big_endian) in self.tables.into_iter().zip([false, true]) {
            put(at.area + first, &self.path_table(at.area, is_big_endian))?;
        }
        Ok(())
    }
}
