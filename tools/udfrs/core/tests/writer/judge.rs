// SPDX-License-Identifier: GPL-2.0

//! What a disk holds, by the word of a fresh read-only mount and of the checker.

use crate::{
    disk::Disk,
    host::{stored_block, xattrs, NAMING},
    model::{File, Id, Tree},
};
use std::collections::BTreeMap;
use udfrs::{check::Report, finding::Finding};
use udfrs_core::{
    format::{
        address::{BlockAddress, FileBlock, Sector},
        entry::Entry,
        error::Result,
        extent::Form,
        name::Utf8,
    },
    volume::{data::Location, directory::Cursor, node::*, Options, Volume},
};

#[derive(Default)]
pub struct Reading {
    pub tree: Tree,
    /// The entries, and the data in the first partition.
    pub blocks: Vec<BlockAddress>,
    /// The sectors of each file that could not be read whole.
    pub damaged: Vec<Vec<Sector>>,
    /// The directories with a damaged entry, or that name a damaged file.
    pub incomplete: Vec<Id>,
    /// The files whose streams are damaged.
    pub without_xattrs: Vec<Id>,
}

fn read_data(volume: &Volume, node: &mut Node) -> Result<Vec<u8>> {
    let size = node.attributes().size;
    let mut data = Vec::new();
    match node.kind() {
        Kind::Symlink => return Ok(node.link_target(volume, &Utf8)?.to_vec()),
        Kind::Regular => {
            for block in 0..volume.medium.block_size.blocks(size) {
                data.extend(stored_block(volume, node, block)?);
            }
        }
        _ => (),
    }
    data.truncate(size as usize);
    Ok(data)
}

/// The sectors of the data of `node`.
pub fn sectors(volume: &Volume, node: &mut Node) -> Vec<Sector> {
    let blocks = 0..volume.medium.block_size.blocks(node.attributes().size);
    let mappings = blocks.filter_map(|block| node.map(volume, FileBlock(block)).ok());
    let sector = |location| match location {
        Location::Written(sector) => Some(sector),
        _ => None,
    };
    mappings
        .filter_map(|mapping| sector(mapping.location))
        .collect()
}

pub fn entry_at(volume: &Volume, address: BlockAddress) -> Result<Entry> {
    let mut block = vec![0; volume.medium.block_size.length()];
    volume.medium.read(volume.resolve(address)?.0, &mut block)?;
    Entry::decode(&block, address.block)
}

/// The sectors of the stream directory of the file at `owner`.
fn stream_directory(volume: &Volume, owner: BlockAddress) -> Vec<Sector> {
    let fields = entry_at(volume, owner).unwrap().fields;
    let address = fields.stream_directory.target().unwrap();
    let mut blocks = vec![address];
    let entry = entry_at(volume, address).ok();
    if let Some(entry) = entry.filter(|entry| entry.form() != Form::Embedded) {
        for extent in entry.form().decode(&entry.content, address.partition) {
            let length = volume.medium.block_size.blocks(extent.bytes.into());
            blocks.extend((0..length).map(|index| extent.address + index));
        }
    }
    let sector = |block| volume.resolve(block).unwrap().0;
    blocks.into_iter().map(sector).collect()
}

impl Reading {
    pub fn of(disk: &Disk) -> Self {
        let events = disk.events();
        let volume = Volume::open(disk.clone(), &Options::default()).unwrap();
        let reading = Self::of_volume(&volume);
        assert_eq!(disk.events(), events, "reading wrote");
        reading
    }

    pub fn of_volume(volume: &Volume) -> Self {
        let mut reading = Self::default();
        reading.visit(volume, volume.root(), &mut BTreeMap::new());
        reading
    }

    fn visit(
        &mut self,
        volume: &Volume,
        address: BlockAddress,
        seen: &mut BTreeMap<BlockAddress, Id>,
    ) -> Option<Id> {
        if let Some(&id) = seen.get(&address) {
            assert!(!self.tree.is_directory(id), "directory {id} has two names");
            return Some(id);
        }
        let entry = volume.resolve(address).unwrap().0;
        let Ok(mut node) = Node::load(volume, address) else {
            self.damaged.push(vec![entry]);
            return None;
        };
        let id = node.attributes().unique_id;
        seen.insert(address, id);
        let first = &volume.partitions()[0];
        // A directory in a metadata partition lies in blocks that the metadata file owns.
        let data = sectors(volume, &mut node)
            .into_iter()
            .filter(|&sector| sector >= first.start)
            .map(|sector| BlockAddress {
                partition: first.host,
                block: (sector.0 - first.start.0) as u32,
            });
        self.blocks.extend(data.chain([address]));
        let mut file = File::new(node.kind(), &read_data(volume, &mut node).unwrap());
        match xattrs(volume, &mut node) {
            Ok(xattrs) => file.xattrs = xattrs,
            Err(_) => {
                self.damaged.push(stream_directory(volume, address));
                self.without_xattrs.push(id);
            }
        }
        assert!(
            self.tree.files.insert(id, file).is_none(),
            "unique ID {id} is shared"
        );
        if node.kind() != Kind::Directory {
            return Some(id);
        }

        // Only a damaged directory cannot tell that a name is absent.
        if node.lookup(volume, NAMING, b"absent").is_err() {
            self.damaged.push(sectors(volume, &mut node));
            self.incomplete.push(id);
        }
        let mut cursor = Cursor::new(0);
        while let Ok(Some(listed)) = cursor.next(&mut node, volume, NAMING) {
            let name = String::from_utf8(listed.name.to_vec()).unwrap();
            if name == ".." {
                continue;
            }
            match self.visit(volume, listed.target.address, seen) {
                Some(child) => {
                    let twice = self.tree.names(id).insert(name, child).is_some();
                    assert!(!twice, "directory {id} has a name twice");
                }
                None => self.incomplete.push(id),
            }
        }
        Some(id)
    }
}

pub fn check(disk: &Disk) -> Report {
    udfrs::check::check(disk, Default::default()).unwrap()
}

/// Fails with the first finding that `matters`.
pub fn none(
    report: &Report,
    matters: impl Fn(&Finding) -> bool,
) -> std::result::Result<(), String> {
    report
        .findings
        .iter()
        .find(|f| matters(f))
        .map_or(Ok(()), |finding| Err(finding.to_string()))
}

/// Asserts that `disk` is closed, sound, and holds `tree`.
pub fn assert_holds(disk: &Disk, first: &Report, tree: &Tree) {
    none(&check(disk), |finding| !first.has(finding.problem)).unwrap();
    assert_eq!(Reading::of(disk).tree.differs(&tree.named()), None);
}
