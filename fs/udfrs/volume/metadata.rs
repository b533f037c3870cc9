// SPDX-License-Identifier: GPL-2.0

//! The metadata partition: the content of the metadata file, and of its mirror (UDF 2.2.13).

use super::{
    extents::{ExtentMap, State},
    node::Node,
    partition::Replica,
    Volume,
};
use crate::format::{
    address::{BlockAddress, FileBlock},
    entry::file_type,
    error::{Error, ErrorKind, Result, ResultExt},
    partition::MetadataMap,
};

pub(super) struct MetadataFiles {
    /// The extents of each [`Replica`]; none if its entry is bad.
    maps: [ExtentMap; 2],
    duplicated: bool,
}

impl MetadataFiles {
    pub(super) fn load(volume: &Volume, map: &MetadataMap, partition: u16) -> Result<Self> {
        let load = |block: u32| {
            let address = BlockAddress { partition, block };
            let mut node = Node::load_system(volume, address)?;
            match node.entry.file_type() {
                file_type::METADATA | file_type::METADATA_MIRROR => node.take_extents(volume),
                _ => Err(Error::corrupt("not a metadata file").at(address)),
            }
        };
        let main = load(map.file.get()).or_damage()?;
        let mirror = load(map.mirror.get()).or_damage()?;
        let (maps, duplicated) = match (main, mirror) {
            (Ok(main), Ok(mirror)) => {
                let duplicated = !main.iter().eq(mirror.iter());
                ([main, mirror], duplicated)
            }
            (Ok(only), Err(damage)) | (Err(damage), Ok(only)) => {
                volume.medium.device.warn(&damage);
                ([only, ExtentMap::default()], false)
            }
            (Err(damage), Err(_)) => {
                let both = Error::new(ErrorKind::Io, "the metadata file and its mirror are bad");
                return Err(both.at(damage.place));
            }
        };
        Ok(Self { maps, duplicated })
    }

    pub(super) fn is_duplicated(&self) -> bool {
        self.duplicated
    }

    /// The block of the host partition that holds `block`, and the run from there on.
    pub(super) fn resolve(&self, block: u32, replica: Replica) -> Result<(u32, u64)> {
        let block = FileBlock(block.into());
        let find = |map: &ExtentMap| map.at(block).filter(|e| e.state == State::Written);
        let extent = find(&self.maps[replica as usize]).or_else(|| find(&self.maps[1]));
        let extent = extent.ok_or(Error::corrupt("block not in the metadata file"))?;
        Ok((extent.address.block, extent.length))
    }
}
