// SPDX-License-Identifier: GPL-2.0

//! What a disk holds, by the word of a fresh read-only mount and of the checker.

use crate::{
    disk::Disk,
    host::{read_only, xattrs},
    model::{File, Id, Tree},
};
use std::collections::BTreeMap;
use udfrs::{
    check::Report,
    finding::{Finding, Problem},
};
use udfrs_core::{
    dir::Cursor,
    format::{
        address::{BlockAddress, FileBlock, Sector},
        entry::Entry,
        error::Result,
        extent::Form,
        name::Utf8,
    },
    inode::{Kind, Location},
    mount::{self, Mount, NAMING},
    namei::Node,
    volume::{Options, Volume},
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

fn read_data(file: &mount::File) -> Result<Vec<u8>> {
    match file.with_node(|_, node| node.kind()) {
        Kind::Symlink => {
            file.with_node(|volume, node| Ok(node.link_target(volume, &Utf8)?.to_vec()))
        }
        Kind::Regular => file.read(0..u64::MAX),
        _ => Ok(Vec::new()),
    }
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
        let reading = Self::of_mount(&read_only(disk, &Options::default()).unwrap());
        assert_eq!(disk.events(), events, "reading wrote");
        reading
    }

    pub fn of_mount(mount: &Mount) -> Self {
        let mut reading = Self::default();
        reading.visit(mount, mount.volume().root(), &mut BTreeMap::new());
        reading
    }

    fn visit(
        &mut self,
        mount: &Mount,
        address: BlockAddress,
        seen: &mut BTreeMap<BlockAddress, Id>,
    ) -> Option<Id> {
        if let Some(&id) = seen.get(&address) {
            assert!(!self.tree.is_directory(id), "directory {id} has two names");
            return Some(id);
        }
        let volume = mount.volume();
        let entry = volume.resolve(address).unwrap().0;
        let Ok(opened) = mount.open(address) else {
            self.damaged.push(vec![entry]);
            return None;
        };
        let (id, kind) = opened.with_node(|_, node| (node.attributes().unique_id, node.kind()));
        seen.insert(address, id);
        let first = &volume.partitions()[0];
        // A directory in a metadata partition lies in blocks that the metadata file owns.
        let data = opened
            .with_node(sectors)
            .into_iter()
            .filter(|&sector| sector >= first.start)
            .map(|sector| BlockAddress {
                partition: first.physical,
                block: (sector.0 - first.start.0) as u32,
            });
        self.blocks.extend(data.chain([address]));
        let mut file = File::new(kind, &read_data(&opened).unwrap());
        match opened.with_node(xattrs) {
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
        if kind != Kind::Directory {
            return Some(id);
        }

        // Only a damaged directory cannot tell that a name is absent.
        if opened.lookup(b"absent").is_err() {
            self.damaged.push(opened.with_node(sectors));
            self.incomplete.push(id);
        }
        let mut cursor = Cursor::new(0);
        while let Ok(Some(listed)) = opened.with_node(|_, node| cursor.next(node, volume, NAMING)) {
            let name = String::from_utf8(listed.name.to_vec()).unwrap();
            if name == ".." {
                continue;
            }
            match self.visit(mount, listed.target.address, seen) {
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

/// Tells whether a session has caused `finding`, on a volume whose check was `first`. It shuffles
/// deleted names, which are unique only in their own places.
pub fn is_new(finding: &Finding, first: &Report) -> bool {
    !first.has(finding.problem) && finding.problem != Problem::DeletedNameRepeats
}

/// Asserts that `disk` is closed, sound, and holds `tree`.
pub fn assert_holds(disk: &Disk, first: &Report, tree: &Tree) {
    none(&check(disk), |finding| is_new(finding, first)).unwrap();
    assert_eq!(Reading::of(disk).tree.differs(&tree.named()), None);
}
