// SPDX-License-Identifier: GPL-2.0

//! The metadata partition: the content of the metadata file, and of its mirror (UDF 2.2.13).

use super::{
    extents::{Extent, ExtentMap, ExtentState},
    icb::SystemFile,
    Replica, Volume,
};
use crate::{
    format::{
        address::{BlockAddress, FileBlock},
        entry::file_type,
        error::{Error, ErrorKind, Result, ResultExt},
        partition::MetadataMap,
    },
    host::{Lock, Map},
};
use core::sync::atomic::{AtomicBool, Ordering};

/// What changes while the volume is mounted.
#[derive(Default)]
struct Placement {
    /// The extents of each [`Replica`]; none if its entry is bad.
    maps: [ExtentMap; 2],
    /// The blocks that were found bad in the metadata file, and are taken from the mirror.
    bad: Map<u32, ()>,
    /// Those of them that no commit has healed.
    unhealed: Map<u32, ()>,
}

/// Where the blocks of a metadata partition are, for readers.
pub(crate) struct MetadataFiles {
    pub(crate) map: MetadataMap,
    placement: Lock<Placement>,
    duplicated: AtomicBool,
}

impl MetadataFiles {
    pub(crate) fn load(volume: &Volume, map: &MetadataMap, partition: u16) -> Result<Self> {
        let load = |block: u32| {
            let address = BlockAddress { partition, block };
            let file = SystemFile::load(volume, address)?;
            match file.entry.file_type() {
                file_type::METADATA | file_type::METADATA_MIRROR => file.into_map(),
                _ => Err(Error::corrupt("not a metadata file").at(address)),
            }
        };
        let main = load(map.file.get()).or_damage()?;
        let mirror = load(map.mirror.get()).or_damage()?;
        let maps = match (main, mirror) {
            (Ok(main), Ok(mirror)) => [main, mirror],
            (Ok(only), Err(damage)) | (Err(damage), Ok(only)) => {
                volume.medium.device.warn(&damage);
                [only, ExtentMap::default()]
            }
            (Err(damage), Err(_)) => {
                let both = Error::new(ErrorKind::Io, "the metadata file and its mirror are bad");
                return Err(both.at(damage.place));
            }
        };
        let files = Self {
            map: *map,
            placement: Lock::new(Placement::default())?,
            duplicated: AtomicBool::new(false),
        };
        files.set_maps(maps);
        Ok(files)
    }

    pub(crate) fn set_maps(&self, maps: [ExtentMap; 2]) {
        let elsewhere = |extent: Extent| {
            let twin = maps[1].at(extent.start);
            twin.is_some_and(|twin| twin.address != extent.address)
        };
        let duplicated = maps[0].iter().any(elsewhere);
        self.placement.with(|placement| placement.maps = maps);
        self.duplicated.store(duplicated, Ordering::Relaxed);
    }

    pub(crate) fn is_duplicated(&self) -> bool {
        self.duplicated.load(Ordering::Relaxed)
    }

    /// The block of the physical partition that holds `block`, and the run from there on.
    ///
    /// For a block that is known to be bad, the two replicas change places.
    pub(crate) fn resolve(&self, block: u32, replica: Replica) -> Result<(u32, u64)> {
        let extent = self.placement.with(|placement| {
            let wanted = replica as usize ^ usize::from(placement.bad.get(&block).is_some());
            [wanted, wanted ^ 1].into_iter().find_map(|index| {
                let extent = placement.maps[index].at(FileBlock(block.into()));
                extent.filter(|extent| extent.state == ExtentState::Written)
            })
        });
        let extent = extent.ok_or(Error::corrupt("block not in the metadata file"))?;
        Ok((extent.address.block, extent.length))
    }

    /// Takes note that only the mirror has `block` intact. Returns whether that is news.
    pub(crate) fn mark_bad(&self, block: u32) -> Result<bool> {
        self.placement.with(|placement| {
            if placement.bad.get(&block).is_some() {
                return Ok(false);
            }
            placement.bad.reserve(1)?;
            placement.unhealed.insert(block, ())?;
            placement.bad.insert(block, ())?;
            Ok(true)
        })
    }

    /// How many blocks are taken from the mirror.
    pub(crate) fn bad_blocks(&self) -> usize {
        self.placement
            .with(|placement| placement.bad.iter().count())
    }

    /// The first bad block that no commit has healed.
    pub(crate) fn first_unhealed(&self) -> Option<u32> {
        self.placement
            .with(|placement| placement.unhealed.ceiling(&0))
    }

    /// Takes note that a commit has the good copy of `block`. It is still read from the mirror.
    pub(crate) fn mark_healed(&self, block: u32) {
        self.placement
            .with(|placement| placement.unhealed.delete(&block));
    }

    /// Takes note that both copies of every block are good on the disc.
    pub(crate) fn mark_all_good(&self) {
        self.placement.with(|placement| {
            placement.bad = Map::new();
            placement.unhealed = Map::new();
        });
    }

    /// Runs `change`, which does no I/O, on the extents of one replica.
    pub(crate) fn change_map(
        &self,
        replica: Replica,
        change: impl FnOnce(&mut ExtentMap) -> Result,
    ) -> Result {
        self.placement
            .with(|placement| change(&mut placement.maps[replica as usize]))
    }
}
