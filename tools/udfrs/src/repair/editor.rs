// SPDX-License-Identifier: GPL-2.0

//! Writing to a volume that has just been checked.

use super::guard::{Guard, Holding};
use crate::{
    check::{Survey, Totals},
    disc::{
        file::File,
        partition::Partition,
        space::{free_in, SpaceMap},
        Disc,
    },
    finding::Problem,
    record::{self, Figures},
    runs::{address_of, Run, Runs},
    store::{self, Store},
};
use anyhow::{Context, Result};
use udfrs_core::format::{
    address::{BlockAddress, Sector},
    entry::Entry,
    extent::{Allocation, LongAd},
    ident::{known, EntityId},
    integrity::{usable_unique_id, Integrity, IntegrityUse, Summary},
    time::Timestamp,
};

/// Who holds a volume open during a repair. If the driver mounts the volume before the repair is
/// finished, it frees nothing and leaves the volume marked as damaged.
const REPAIRER: EntityId = EntityId::new(known::REPAIRER, EntityId::UDFRS.suffix);

const FULL: &str = "the volume has too little free space";

/// A volume, with the knowledge of which of its blocks are in use.
pub struct Editor<'a> {
    store: &'a dyn Store,
    /// The volume. It reads what has been written since.
    pub disc: Disc<'a>,
    /// The blocks that are in use, or have been given out since.
    pub used: Runs,
    /// The records of free space, as the check found them.
    pub maps: Vec<SpaceMap>,
    guard: Guard,
    /// Free blocks that could not be read.
    unreadable: Runs,
    /// Whether any block has more than one owner.
    pub(super) has_cross_links: bool,
    totals: Totals,
    next_id: u64,
    pub(super) now: Timestamp,
}

impl<'a> Editor<'a> {
    /// Prepares to change the volume on `store`, of which `survey` was made.
    pub fn new(store: &'a dyn Store, survey: Survey<'a>) -> Self {
        let Survey {
            disc,
            report,
            used,
            in_files,
            maps,
        } = survey;
        let recorded = disc
            .integrity
            .as_ref()
            .map(|integrity| integrity.head.next_unique_id.get());
        let recorded = recorded.filter(|&id| id <= i64::MAX as u64).unwrap_or(0);
        let next_id = usable_unique_id(recorded.max(report.totals.highest_id + 1));
        Self {
            store,
            guard: Guard::new(&disc, &in_files),
            unreadable: Runs::default(),
            has_cross_links: report.has(Problem::CrossLink),
            disc,
            used,
            maps,
            totals: report.totals,
            next_id,
            now: Timestamp::new(store::now(), 0),
        }
    }

    /// Writes whole blocks from `sector` on.
    pub fn write_sectors(&self, sector: Sector, bytes: &[u8]) -> Result<()> {
        let end = sector.0 + self.disc.size.blocks(bytes.len() as u64);
        anyhow::ensure!(
            end <= self.disc.sectors(),
            "block {} is past the end of the device",
            sector.0
        );
        let forbids = |p: &Partition| !p.is_overwritable() && p.sectors().contains(&sector.0);
        let mut physical = self.disc.partitions.iter().filter(|p| p.is_physical());
        anyhow::ensure!(
            !(self.disc.is_overwritable() && physical.any(forbids)),
            "block {} is in a read-only partition",
            sector.0
        );
        self.store
            .write_at(self.disc.size.bytes(sector.0), bytes)
            .context("cannot write")
    }

    /// Makes all that was written durable.
    pub fn flush(&self) -> Result<()> {
        self.store.flush().context("cannot write")
    }

    /// Writes a structure from `sector` on, unless something else is there.
    pub(super) fn restore(&self, sector: Sector, bytes: &[u8]) -> Result<()> {
        let end = sector.0 + self.disc.size.blocks(bytes.len() as u64);
        self.guard.admit(sector.0..end, Holding::of(bytes))?;
        self.write_sectors(sector, bytes)
    }

    fn replicas(&self, address: BlockAddress) -> impl Iterator<Item = usize> {
        0..=usize::from(self.disc.is_mirrored(address.partition))
    }

    /// Fails if any copy of the block at `address` is needed to read the volume.
    pub(super) fn require_unused(&self, address: BlockAddress) -> Result<()> {
        self.replicas(address).try_for_each(|replica| {
            let sector = self.disc.sector(address, replica)?.0;
            self.guard.admit(sector..sector + 1, Holding::Block)
        })
    }

    /// Writes every copy of the block at `address`, unless something else is there.
    pub fn write(&self, address: BlockAddress, block: &[u8]) -> Result<()> {
        self.require_unused(address)?;
        self.overwrite(address, block)
    }

    /// Replaces every copy of a descriptor that was found at `address`.
    pub(super) fn overwrite(&self, address: BlockAddress, block: &[u8]) -> Result<()> {
        self.replicas(address)
            .try_for_each(|replica| self.write_sectors(self.disc.sector(address, replica)?, block))
    }

    /// Takes `blocks` blocks that lie in order, from a multiple of `alignment` on.
    pub fn allocate_run(&mut self, partition: u16, blocks: u64, alignment: u64) -> Result<Run> {
        let all = self.disc.blocks_of(partition);
        let fit = |gap: Run| {
            let start = all.start + (gap.start - all.start).next_multiple_of(alignment);
            (start + blocks <= gap.end).then_some(start..start + blocks)
        };
        loop {
            let mut gaps = self.vacant(partition).into_iter();
            let run = gaps.find_map(fit).context(FULL)?;
            if self.are_readable(run.clone()) {
                self.used.insert(run.clone());
                return Ok(run);
            }
        }
    }

    /// The runs of `partition` that are not in use, nor known to be unreadable.
    fn vacant(&self, partition: u16) -> Vec<Run> {
        let gaps = self.used.gaps(self.disc.blocks_of(partition));
        gaps.flat_map(|gap| self.unreadable.gaps(gap)).collect()
    }

    /// Tells whether the free `blocks` can be read. Data that a repair moved to a bad block would
    /// be lost.
    fn are_readable(&mut self, blocks: impl IntoIterator<Item = u64>) -> bool {
        let fails = |&block: &u64| self.disc.read(address_of(block)).is_err();
        let failed = blocks.into_iter().find(fails);
        self.unreadable.extend(failed.map(|block| block..block + 1));
        failed.is_none()
    }

    /// Takes `blocks` blocks, in one run if there is one.
    pub(super) fn allocate(&mut self, partition: u16, blocks: u64) -> Result<Vec<BlockAddress>> {
        if let Ok(run) = self.allocate_run(partition, blocks, 1) {
            return Ok(run.map(address_of).collect());
        }
        let vacant = self.vacant(partition).into_iter().flatten();
        let taken: Vec<u64> = (vacant.filter(|&block| self.are_readable([block])))
            .take(blocks as usize)
            .collect();
        anyhow::ensure!(taken.len() as u64 == blocks, FULL);
        self.used
            .extend(taken.iter().map(|&block| block..block + 1));
        Ok(taken.into_iter().map(address_of).collect())
    }

    pub(super) fn take_id(&mut self) -> u64 {
        let next = usable_unique_id(self.next_id + 1);
        std::mem::replace(&mut self.next_id, next)
    }

    /// The ICB field of a FID with this unique ID that names the file at `address`.
    pub(super) fn icb(&self, address: BlockAddress, id: u64) -> LongAd {
        LongAd::icb(address, id, self.disc.size)
    }

    /// Gives `entry`, which lies in `partition`, a new list of extents.
    pub(super) fn set_extents(
        &mut self,
        entry: &mut Entry,
        partition: u16,
        extents: &[Allocation],
    ) -> Result<()> {
        let size = self.disc.size;
        let needed = record::chain_layout(entry, size)?.blocks(extents.len() as u64);
        let chain = self.allocate(partition, needed)?;
        let blocks = record::set_extents(entry, extents, &chain, size, self.disc.sealer())?;
        chain
            .iter()
            .zip(blocks)
            .try_for_each(|(&address, block)| self.write(address, &block))?;
        self.flush()
    }

    pub(super) fn rewrite_entry(&self, file: &File) -> Result<()> {
        let (size, sealer) = (self.disc.size, self.disc.sealer());
        let block = record::entry_block(&file.entry, file.location, size, sealer)?;
        self.overwrite(file.location, &block)
    }

    /// Writes an entry where there was none.
    pub(super) fn write_entry(&self, address: BlockAddress, entry: &Entry) -> Result<()> {
        let bytes = record::entry_block(entry, address, self.disc.size, self.disc.sealer())?;
        self.write(address, &bytes)
    }

    /// Marks the volume as being changed, unless there is nowhere to say so.
    pub fn open(&self) -> Result<()> {
        let marked = self.disc.state().open && self.disc.writer().identifier == REPAIRER.identifier;
        match (&self.disc.integrity, self.disc.summary()) {
            (Some(_), Some(summary)) if !marked => {
                self.write_integrity(Integrity::OPEN, REPAIRER, summary)
            }
            _ => Ok(()),
        }
    }

    /// Marks the volume as clean, with the figures of the check.
    pub fn close(&self) -> Result<()> {
        let count = |count: u64| u32::try_from(count).unwrap_or(u32::MAX).into();
        let summary = Summary {
            files: count(self.totals.files),
            directories: count(self.totals.directories),
            ..self
                .disc
                .summary()
                .unwrap_or(record::summary(self.disc.revision()))
        };
        self.write_integrity(Integrity::CLOSED, EntityId::UDFRS, summary)
    }

    fn write_integrity(
        &self,
        state: u32,
        implementation: EntityId,
        summary: Summary,
    ) -> Result<()> {
        let disc = &self.disc;
        let free = |index: u16| free_in(&self.maps, index).map_or(0, |free| free.count() as u32);
        let figures = Figures {
            now: self.now,
            state,
            next_id: self.next_id,
            partitions: (0..)
                .zip(&disc.partitions)
                .map(|(index, p)| (free(index), p.length))
                .collect(),
            usage: IntegrityUse {
                implementation,
                summary,
            },
        };
        let mut extent = disc.sectors_of(&disc.logical.integrity);
        let sector = match &disc.integrity {
            Some(integrity) => integrity.sector,
            None => {
                let first = extent
                    .next()
                    .context("there is no place for an integrity descriptor")?;
                let end = extent.end.min(first + 2);
                self.guard.admit(first..end, Holding::Integrity)?;
                if let Some(second) = extent.next() {
                    let bytes = record::terminator(second as u32, disc.size, disc.sealer())?;
                    self.write_sectors(Sector(second), &bytes)?;
                }
                Sector(first)
            }
        };
        self.flush()?;
        let bytes = figures.encode(sector.0 as u32, disc.size, disc.sealer())?;
        self.write_sectors(sector, &bytes)?;
        self.flush()
    }
}
