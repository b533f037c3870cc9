// SPDX-License-Identifier: GPL-2.0

//! All that the driver can read of a volume, in a form that can be compared.

use crate::{changes::DATA, image::Image, medium::Medium, seed::Seed};
use std::collections::BTreeMap;
use udfrs_core::{
    dir::{Cursor, Naming},
    engine::open_volume,
    format::{
        address::{BlockAddress, FileBlock},
        name::Utf8,
    },
    inode::{Kind, Location},
    mount,
    namei::Node,
    volume::{Options, Volume},
};

const SECTOR: usize = 512;
const NAMING: Naming<'static> = Naming {
    unhide: true,
    ..mount::NAMING
};
/// What stands for a stream directory among the names in its file.
const STREAMS: &[u8] = b"/streams";

/// The sectors of a seed that hold the data of files, which is all alike until it is stamped.
pub struct Stamps(Vec<usize>);

impl Stamps {
    pub fn of(seed: &Seed) -> Self {
        let starts = (0..seed.image.size).step_by(SECTOR);
        Self(
            starts
                .filter(|&start| seed.image.bytes(start, 8) == [DATA; 8])
                .collect(),
        )
    }

    /// Numbers those sectors, so that none can pass for another.
    pub fn apply(&self, image: &mut Image) {
        for &start in &self.0 {
            if image.bytes(start, 8) == [DATA; 8] {
                image.write(start + 4, &(start as u32).to_le_bytes());
            }
        }
    }
}

#[derive(PartialEq)]
pub struct File {
    pub kind: Kind,
    /// Whether its entry says that it is a stream, or a structure such as a file of attributes.
    pub is_special: bool,
    /// Where a symbolic link leads.
    pub target: Vec<u8>,
    /// The sectors by their offset. Those are left out that hold no data of any file: zeros, and
    /// the descriptors that a damaged extent has come to cover.
    pub data: BTreeMap<u64, Vec<u8>>,
}

#[derive(PartialEq)]
pub struct Readable {
    pub root: BlockAddress,
    /// The files, streams and directories of either, by their address.
    pub files: BTreeMap<BlockAddress, File>,
    /// Where each name in each directory leads.
    pub names: BTreeMap<(BlockAddress, Vec<u8>), BlockAddress>,
}

fn data_of(volume: &Volume, node: &mut Node) -> BTreeMap<u64, Vec<u8>> {
    if let Some(data) = node.embedded() {
        return Some((0, data.to_vec()))
            .filter(|_| !data.is_empty())
            .into_iter()
            .collect();
    }
    let (size, length) = (volume.medium.block_size, node.size());
    let (mut data, mut block) = (BTreeMap::new(), FileBlock(0));
    let mut bytes = vec![0; size.length()];
    while block < size.block_from(length) {
        let Ok(mapping) = node.map(volume, block) else {
            break;
        };
        let Location::Written(sector) = mapping.location else {
            block = block + mapping.blocks;
            continue;
        };
        if sector.0 >= volume.medium.sectors() {
            block = block + mapping.blocks;
            continue;
        }
        if volume.medium.read(sector, &mut bytes).is_ok() {
            let start = size.bytes(block.0);
            let offsets = (start..length).step_by(SECTOR);
            for (offset, part) in offsets.zip(bytes.chunks(SECTOR)) {
                if part.starts_with(&[DATA; 4]) {
                    let end = part.iter().rposition(|&byte| byte != 0).unwrap() + 1;
                    data.insert(offset, part[..end.min((length - offset) as usize)].to_vec());
                }
            }
        }
        block = block + 1;
    }
    data
}

/// The files that a lookup of each listed name finds.
fn children(volume: &Volume, directory: &mut Node) -> Vec<(Vec<u8>, Node)> {
    let (mut cursor, mut found) = (Cursor::new(0), Vec::new());
    loop {
        let offset = cursor.offset();
        match cursor.next(directory, volume, NAMING) {
            Ok(Some(listed)) => {
                let target = directory
                    .lookup(volume, NAMING, &listed.name)
                    .ok()
                    .flatten();
                let node = target.and_then(|target| Node::load(volume, target.address).ok());
                found.extend(node.map(|node| (listed.name.to_vec(), node)));
            }
            Err(_) if cursor.offset() != offset => (),
            _ => return found,
        }
    }
}

impl Readable {
    /// Mounts `medium` read-only, if the driver can.
    pub fn of(medium: &Medium, options: &Options) -> Option<Self> {
        let volume: &Volume = &open_volume(medium.clone(), options).ok()?;
        let root = Node::load(volume, volume.root()).ok();
        let mut waiting = vec![(root.filter(|root| root.kind() == Kind::Directory)?, false)];
        let mut all = Self {
            root: volume.root(),
            files: BTreeMap::new(),
            names: BTreeMap::new(),
        };
        while let Some((mut node, holds_streams)) = waiting.pop() {
            let (address, kind) = (node.address(), node.kind());
            if all.files.contains_key(&address) {
                continue;
            }
            let (mut target, mut data) = Default::default();
            match kind {
                Kind::Regular => data = data_of(volume, &mut node),
                Kind::Symlink => target = node.link_target(volume, &Utf8).ok()?.to_vec(),
                _ => (),
            }
            let is_special = !node.can_have_a_name();
            all.files.insert(
                address,
                File {
                    kind,
                    is_special,
                    target,
                    data,
                },
            );

            if let Ok(Some(streams)) = node
                .stream_directory(volume)
                .map(|s| s.filter(|_| !holds_streams))
            {
                all.names
                    .insert((address, STREAMS.into()), streams.address());
                waiting.push((streams, true));
            }
            if kind != Kind::Directory {
                continue;
            }
            for (name, mut child) in children(volume, &mut node) {
                let opens = match child.kind() {
                    Kind::Regular => true,
                    _ if holds_streams => false,
                    Kind::Symlink => child.link_target(volume, &Utf8).is_ok(),
                    _ => true,
                };
                if opens {
                    all.names.insert((address, name), child.address());
                    waiting.push((child, false));
                }
            }
        }
        Some(all)
    }
}
