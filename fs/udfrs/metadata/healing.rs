// SPDX-License-Identifier: GPL-2.0

//! Healing a bad copy of the metadata file from the good one (UDF 2.2.13).
//!
//! The good copy is never written for that, so a power cut only leaves the rest to the next mount.

use super::{first_block, map_of, MetadataPartition};
use crate::{
    alloc::{Allocator, BlockSet, Search, FULL},
    commit::{Commit, Stage, Until},
    format::{
        address::{BlockAddress, FileBlock, Sector},
        error::{Error, Result, ResultExt},
        tag::Tag,
    },
    host::Vec,
    txn::Txn,
    volume::{
        extents::{Extent, ExtentMap},
        Replica, Run, Volume,
    },
};
use core::{num::NonZeroU64, ops::Range};

/// The blocks that are read from one copy before turning to the other, which lies far away.
const SLICE: u64 = 512;
/// The blocks that a mount of a clean volume compares.
const SAMPLE: u64 = 4096;

/// The runs of `slice` that are `used`, and no holes.
fn used_runs(
    volume: &Volume,
    slice: Run,
    used: &mut dyn FnMut(BlockAddress) -> Result<bool>,
) -> Result<Vec<Run>> {
    volume.medium.device.pause()?;
    let mut runs: Vec<Run> = Vec::new();
    for address in (0..slice.length).map(|index| slice.address + index) {
        if !used(address)? || volume.resolve(address).is_err() {
            continue;
        }
        match runs.last_mut() {
            Some(last) if last.address + last.length == address => last.length += 1,
            _ => runs.push(Run::block(address))?,
        }
    }
    Ok(runs)
}

fn blocks_of(runs: &[Run]) -> impl Iterator<Item = BlockAddress> + '_ {
    runs.iter()
        .flat_map(|run| (0..run.length).map(|index| run.address + index))
}

fn read_ahead(volume: &Volume, runs: &[Run], replica: Replica) {
    for run in runs {
        if let Ok((sector, length)) = volume.resolve_replica(run.address, replica) {
            volume.medium.read_ahead(sector, length.min(run.length));
        }
    }
}

/// Adds writes over bad copies to a commit. It has to be given the blocks in ascending order.
struct Restorer<'a> {
    volume: &'a Volume,
    commit: &'a mut Commit,
    stage: Stage,
    /// For each of the two files, the last packet that was restored as a whole.
    packets: [Range<Sector>; 2],
}

impl<'a> Restorer<'a> {
    fn new(volume: &'a Volume, commit: &'a mut Commit, stage: Stage) -> Self {
        Self {
            volume,
            commit,
            stage,
            packets: Default::default(),
        }
    }

    fn read(&self, sector: Sector) -> Result<Option<Vec<u8>>> {
        let mut block = self.volume.medium.new_block()?;
        let read = self.volume.medium.read(sector, &mut block).or_damage()?;
        Ok(read.ok().map(|()| block))
    }

    /// Writes the copy of `address` that readers get over the other one.
    fn restore(&mut self, address: BlockAddress) -> Result {
        let [good, bad] = copies(self.volume, address)?;
        let unreadable = self.read(bad)?.is_none();
        let Some(grid) = self.volume.medium.grid().filter(|_| unreadable) else {
            let mut block = self.volume.medium.new_block()?;
            self.volume.medium.read(good, &mut block)?;
            return self.commit.put_sector(self.stage, bad, block);
        };

        // A packet that cannot be read can only be written whole, unused blocks included.
        let packet = grid.packet(bad);
        if self.packets.contains(&packet) {
            return Ok(());
        }
        let first = u64::from(address.block).saturating_sub(bad.0 - packet.start.0);
        let end = u64::from(address.block) + (packet.end.0 - bad.0);
        for block in (first..end).map(|block| block as u32) {
            let Ok([one, other]) = copies(self.volume, BlockAddress { block, ..address }) else {
                continue;
            };
            for (from, to) in [(one, other), (other, one)] {
                if packet.contains(&to) && self.read(to)?.is_none() {
                    if let Some(bytes) = self.read(from)? {
                        self.commit.put_sector(self.stage, to, bytes)?;
                    }
                }
            }
        }
        self.packets[usize::from(bad > good)] = packet;
        Ok(())
    }
}

/// The sector that readers get `address` from, and that of its other copy.
fn copies(volume: &Volume, address: BlockAddress) -> Result<[Sector; 2]> {
    let sector = |replica| Result::Ok(volume.resolve_replica(address, replica)?.0);
    Ok([sector(Replica::Main)?, sector(Replica::Mirror)?])
}

/// The writes that make the other copy of `runs` like the one that readers get.
fn differences(volume: &Volume, runs: &[Run]) -> Result<Commit> {
    read_ahead(volume, runs, Replica::Main);
    read_ahead(volume, runs, Replica::Mirror);
    let (mut main, mut mirror) = (volume.medium.new_block()?, volume.medium.new_block()?);
    let mut commit = Commit::default();
    let mut restorer = Restorer::new(volume, &mut commit, Stage::Fresh);
    for address in blocks_of(runs) {
        let first = volume.read_replica(address, Replica::Main, &mut main);
        let second = volume.read_replica(address, Replica::Mirror, &mut mirror);
        match (first.or_damage()?, second.or_damage()?) {
            (Ok(()), Ok(())) if *main == *mirror => continue,
            (Ok(()), _) => (),
            (Err(damage), Err(_)) => return Err(damage),
            // Recovery's scan does not read every block that is in use, so this may be news.
            (Err(damage), Ok(())) => {
                if !volume.note_mirror_use(address)? {
                    return Err(damage);
                }
            }
        }
        restorer.restore(address)?;
    }
    Ok(commit)
}

/// Writes zeros to a lost `entry`. Its packet need not be readable if it holds nothing else.
fn erase_entry(txn: &mut Txn<'_>, entry: BlockAddress) -> Result {
    let (volume, (sector, _)) = (txn.volume, txn.volume.resolve(entry)?);
    if let Some(packet) = volume.medium.grid().map(|grid| grid.packet(sector)) {
        let (start, mut alone) = (volume.partition(entry.partition)?.start, true);
        for other in (packet.start.0..packet.end.0).filter(|&other| other != sector.0) {
            let block = other.checked_sub(start.0).map_or(u32::MAX, |at| at as u32);
            alone &= txn
                .allocator
                .is_free(volume, BlockAddress { block, ..entry })?;
        }
        if alone {
            volume.medium.mark_empty(packet);
        }
    }
    let mut writes = Commit::default();
    writes.put(volume, Stage::Fresh, entry, volume.medium.new_block()?)?;
    writes.write_stages(&volume.medium, Until::End)
}

impl MetadataPartition {
    fn slices(&self, volume: &Volume) -> u64 {
        self.blocks(volume).div_ceil(SLICE)
    }

    fn slice(&self, volume: &Volume, index: u64) -> Run {
        let address = BlockAddress {
            partition: self.partition,
            block: (index * SLICE) as u32,
        };
        let length = SLICE.min(self.blocks(volume) - index * SLICE);
        Run { address, length }
    }

    fn owned_runs(&self, volume: &Volume, index: u64, unowned: &BlockSet) -> Result<Vec<Run>> {
        used_runs(volume, self.slice(volume, index), &mut |address| {
            Ok(unowned.first(Run::block(address).blocks(), true).is_none())
        })
    }

    /// Makes sure that the place of a lost entry is no one else's, since it will be written.
    ///
    /// `unowned` has the blocks of the physical partition that the tree does not own.
    pub(crate) fn check_lost_place(&self, unowned: &BlockSet, structures: &[Run]) -> Result {
        let Some(place) = self.lost.map(|lost| self.files[lost as usize].address()) else {
            return Ok(());
        };
        let covers = |run: &&Run| {
            run.address.partition == place.partition && run.blocks().contains(&place.block.into())
        };
        let owners = structures.iter().filter(covers).count();
        match unowned.first(Run::block(place).blocks(), true) {
            Some(_) if owners == 1 => Ok(()),
            _ => Err(Error::corrupt("the place of a metadata file's entry is taken").at(place)),
        }
    }

    /// Tells whether a copy of the metadata file is seen to be bad.
    ///
    /// Of a large file it compares the start, and a part that differs from mount to mount.
    pub(crate) fn needs_healing(&self, volume: &Volume, allocator: &mut Allocator) -> Result<bool> {
        let slices = NonZeroU64::new(self.slices(volume));
        let Some(slices) = slices.filter(|_| volume.is_mirrored(self.partition)) else {
            return Ok(self.lost.is_some());
        };
        let start = volume.medium.device.now().seconds as u64 % slices;
        let mut compared = 0;
        for index in (0..1).chain(start.max(1)..slices.get()).chain(1..start) {
            let slice = self.slice(volume, index);
            let runs = used_runs(volume, slice, &mut |address| {
                Ok(!allocator.is_free(volume, address)?)
            })?;
            let found = differences(volume, &runs).or_damage()?;
            if !found.is_ok_and(|writes| writes.is_empty()) {
                let differ = Error::corrupt("the metadata file and its mirror differ");
                volume.medium.device.warn(&differ.at(slice.address));
                return Ok(true);
            }
            compared += runs.iter().map(|run| run.length).sum::<u64>();
            if compared >= SAMPLE {
                break;
            }
        }
        Ok(self.lost.is_some())
    }

    /// Makes both copies whole, after a scan of the tree has found the good one of each block.
    pub(crate) fn heal(&mut self, txn: &mut Txn<'_>, unowned: &BlockSet) -> Result {
        match self.lost {
            Some(lost) => self.replace_lost_file(txn, lost, unowned),
            None if txn.volume.is_mirrored(self.partition) => self.synchronise(txn.volume, unowned),
            None => Ok(()),
        }
    }

    /// After a power cut either copy of a block is sound. The one that the scan has read has to stay.
    fn synchronise(&self, volume: &Volume, unowned: &BlockSet) -> Result {
        // The scan had no reason to read what follows the file set descriptor.
        for address in blocks_of(&volume.file_set().blocks).take(SLICE as usize) {
            let verify = |block: &[u8]| Tag::verify(block, address.block.into());
            let _ = volume.read_descriptor(address, verify).or_damage()?;
        }
        // The start comes last, since that is where the next mount is sure to look.
        for index in (0..self.slices(volume)).rev() {
            let mut writes = differences(volume, &self.owned_runs(volume, index, unowned)?)?;
            if !writes.is_empty() {
                writes.write_stages(&volume.medium, Until::End)?;
            }
        }
        Ok(())
    }

    /// Has the next commit write the entry of the `lost` file, with a copy of its own if it had one.
    fn replace_lost_file(
        &mut self,
        txn: &mut Txn<'_>,
        lost: Replica,
        unowned: &BlockSet,
    ) -> Result {
        let volume = txn.volume;
        let copy = self
            .duplicate
            .then(|| self.place_copy(txn, lost))
            .transpose()?;
        // The old copy's blocks are free now, so its entry must never become readable again.
        erase_entry(txn, self.files[lost as usize].address())?;
        if let Some(copy) = &copy {
            self.fill_copy(volume, copy, unowned)?;
        }
        let file = &mut self.files[lost as usize];
        file.change_map(volume, |map| {
            if let Some(copy) = copy {
                *map = copy;
            }
            Ok(())
        })?;
        file.update_reservation(txn);
        self.lost = None;
        self.publish(volume)
    }

    /// Takes the blocks for a second copy, at the other end of the partition.
    fn place_copy(&self, txn: &mut Txn<'_>, lost: Replica) -> Result<ExtentMap> {
        let good = &self.files[lost as usize];
        let half = u64::from(txn.volume.partition(self.partition)?.length) / 2;
        let search = if first_block(good)? < half {
            Search::Down
        } else {
            Search::Up(0)
        };
        let (mut copy, mut start) = (ExtentMap::default(), FileBlock(0));
        while let Some(extent) = map_of(good)?.from(start) {
            let Run { address, length } =
                txn.take_units(lost, search, self.units, extent.length)?;
            copy.set(Extent {
                address,
                length,
                ..extent
            })?;
            start = extent.start + length;
        }
        Ok(copy)
    }

    /// Writes the blocks that are in use to their places in `copy`.
    fn fill_copy(&self, volume: &Volume, copy: &ExtentMap, unowned: &BlockSet) -> Result {
        for index in 0..self.slices(volume) {
            let runs = self.owned_runs(volume, index, unowned)?;
            let mut writes = Commit::default();
            read_ahead(volume, &runs, Replica::Main);
            for address in blocks_of(&runs) {
                let mut block = volume.medium.new_block()?;
                volume.read_replica(address, Replica::Main, &mut block)?;
                let target = copy.at(FileBlock(address.block.into())).ok_or(FULL)?;
                writes.put(volume, Stage::Fresh, target.address, block)?;
            }
            if !writes.is_empty() {
                writes.write_stages(&volume.medium, Until::End)?;
            }
        }
        Ok(())
    }

    /// Adds to `commit` the good copy of each block that has been found bad.
    pub(super) fn heal_blocks(&self, volume: &Volume, commit: &mut Commit) -> Result {
        let (partition, readers) = (self.partition, self.readers(volume)?);
        // It goes first, since the same commit may change the block.
        let mut restorer = Restorer::new(volume, commit, Stage::Open);
        while let Some(block) = readers.first_unhealed() {
            // What is lost in both copies is no reason to hold up the commit.
            let _ = (restorer.restore(BlockAddress { partition, block })).or_damage()?;
            readers.mark_healed(block);
        }
        Ok(())
    }
}
