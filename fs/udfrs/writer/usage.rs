// SPDX-License-Identifier: GPL-2.0

//! How much of a volume is free.

use super::Writer;
use crate::{
    alloc::Space,
    format::error::{Result, ResultExt},
    recording::{check_writable, rules},
    volume::Volume,
};

/// What `statfs` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The blocks in the partition.
    pub blocks: u64,
    /// How many of them are free.
    pub free: u64,
    /// How many of those files can have. The rest is the reserve pool.
    pub available: u64,
    /// The names of files and directories.
    pub names: u64,
}

/// The figures that a volume records about itself. They may have to be counted, so the caller should
/// keep them.
pub fn recorded_usage(volume: &Volume) -> Result<Usage> {
    let files = volume.partition(volume.file_set().address.partition)?;
    let (mut free, mut summary) = (0, volume.summary());
    if rules(volume).records_free_space() {
        let lvid = volume.read_lvid().or_damage()?.ok();
        summary = lvid.as_ref().and_then(|lvid| Some(lvid.usage()?.summary));
        free = match lvid.and_then(|lvid| lvid.free_blocks(files.physical)) {
            Some(recorded @ 1..) => recorded.into(),
            _ if check_writable(volume).or_damage()?.is_err() => 0,
            _ => Space::count_free(volume, files.physical)
                .or_damage()?
                .unwrap_or(0),
        };
    }
    let blocks = files.length.into();
    Ok(Usage {
        blocks,
        free: free.min(blocks),
        available: free.min(blocks),
        names: summary.map_or(0, |summary| summary.names()),
    })
}

impl Writer {
    /// What `statfs` reports. Blocks count as free from the moment that they are given up, and
    /// those of a metadata partition as the blocks that it would give back for them.
    pub(crate) fn usage(&self, volume: &Volume) -> Usage {
        let (mut free, mut pool) = (0, 0);
        let mut count = |space: &Space, copies: u64| {
            let blocks = self.allocator.soon_free(space);
            free += copies * blocks;
            pool += copies * blocks.min(space.pool());
        };
        count(self.allocator.data_space(), 1);
        if let (Some(space), Some(metadata)) = (self.allocator.entry_space(), self.metadata()) {
            count(space, metadata.copies());
        }
        let free = self
            .recording
            .likely_room(volume, &self.allocator)
            .unwrap_or(free);
        let partition = volume.partition(self.allocator.data_partition());
        let blocks = partition.map_or(0, |partition| partition.length.into());
        Usage {
            blocks,
            free: free.min(blocks),
            available: (free - pool).min(blocks),
            names: self.counts.summary().names(),
        }
    }
}
