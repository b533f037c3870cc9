// SPDX-License-Identifier: GPL-2.0

//! Opening a volume, and rebuilding what a power cut may have left wrong.
//!
//! The order of a commit keeps the tree sound. It does not keep the record of free space, the counts
//! in the LVID or the link counts exact. So a volume that was left open is scanned before it is
//! written again, and those are made to fit the tree.
//!
//! # Invariants
//!
//! - Nothing is written unless all of the tree can be read.
//! - Recovery commits like any change, so it can be cut off and run again.
//! - On a volume that another system left open, no block is freed and no link count is lowered.

mod intent;
mod scan;

use crate::{
    alloc::BlockSet,
    commit::Stage,
    dir::Link,
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::LongAd,
        fid::Fid,
        id_mapping::MappingEntry,
        note::Step,
        FromZeros,
    },
    host::{Box, Vec},
    media::Device,
    namei::{find_non_allocatable_file, IdMapping, Node},
    recording::{check_writable, rules},
    txn::Policy,
    volume::{Options, Volume},
    writer::Writer,
};
use scan::{assign, Scan};

/// Finds the volume on `device`. Nothing is written.
pub fn open_volume<D: Device + 'static>(device: D, options: &Options) -> Result<Volume<D>> {
    let mut volume = Volume::new(device);
    find(&mut volume, options)?;
    Ok(volume)
}

fn find(volume: &mut Volume, options: &Options) -> Result {
    volume.find(options)?;
    intent::read(volume)?;
    let bad_blocks = find_non_allocatable_file(volume)?;
    volume.set_non_allocatable_file(bad_blocks);
    Ok(())
}

/// The engine's commits, for recovery to use.
pub(crate) trait Commits {
    /// Has the next commit record `node`, which has been repaired.
    fn add(&mut self, node: Node) -> Result;

    /// Commits those nodes, and the changes of `writer`.
    fn commit(&mut self, writer: &mut Writer) -> Result;

    /// Commits what is left, and marks the volume as clean if it is.
    fn close(&mut self, writer: &mut Writer) -> Result;
}

/// Prepares to write `volume`. It is recovered if it was left open, or if a copy of its metadata
/// file is bad.
///
/// Nothing else is written until there is a change to commit. Unless the host is at fault, an error
/// is of kind [`ErrorKind::ReadOnly`].
pub(crate) fn open_writer(
    volume: &Volume,
    policy: Policy,
    commits: &mut dyn Commits,
) -> Result<Box<Writer>> {
    check_writable(volume)?;
    let opened = volume.without_fallback(|| {
        let mut writer = Writer::load(volume, policy)?;
        Recovery {
            volume,
            writer: &mut writer,
            commits,
        }
        .start()?;
        Ok(writer)
    });
    opened.map_err(|error| error.into_kind(ErrorKind::ReadOnly))
}

struct Recovery<'a> {
    volume: &'a Volume,
    writer: &'a mut Writer,
    commits: &'a mut dyn Commits,
}

// Its steps are not inlined, so that their stack frames do not add up.
impl<'a> Recovery<'a> {
    fn start(&mut self) -> Result {
        let volume = self.volume;
        if rules(volume).atomic_commits {
            self.writer.load_id_mapping(volume)?;
            return self.writer.start_recording(volume, None);
        }
        self.writer.start_packets(volume)?;
        self.start_recording()?;
        if self.is_needed()? {
            self.recover()?;
        } else {
            self.writer.protect_structures(volume)?;
            self.writer.check_own_packets(volume)?;
            self.writer.load_id_mapping(volume)?;
        }
        if rules(volume).records_free_space() {
            self.writer.txn(volume).allocator.set_up_pool(volume)?;
        }
        // A bad copy of a sparing table is put right at once.
        if volume.medium.has_pending_writes() {
            volume.medium.flush()?;
        }
        Ok(())
    }

    #[inline(never)]
    fn start_recording(&mut self) -> Result {
        let volume = self.volume;
        if !self.writer.needs_scan(volume) {
            return self.writer.start_recording(volume, None);
        }
        let mut scan = self.scan()?;
        for &run in self.writer.structures(volume)?.iter() {
            assign(&mut scan.unowned, run, false)?;
        }
        let unowned = &scan.unowned[usize::from(volume.data_partition())];
        self.writer.start_recording(volume, Some(unowned))
    }

    #[inline(never)]
    fn is_needed(&mut self) -> Result<bool> {
        let mut is_needed = self.writer.txn(self.volume).counts.at_mount().is_open();
        self.writer.change_metadata(self.volume, |metadata, txn| {
            is_needed = is_needed || metadata.needs_healing(txn.volume, txn.allocator)?;
            Ok(())
        })?;
        Ok(is_needed)
    }

    #[inline(never)]
    fn recover(&mut self) -> Result {
        let volume = self.volume;
        let inherited = self.writer.txn(volume).counts.is_inherited();
        if inherited {
            volume.medium.device.warn(&Error::corrupt(
                "another system left the volume open: if it is hibernating, writing will damage \
                 the volume; otherwise run fsck.udfrs",
            ));
        }
        if let Some(metadata) = self.writer.metadata() {
            metadata.publish(volume)?;
        }
        let (mut scan, space_is_exact) = self.scan_and_heal(inherited)?;
        intent::confirm_guards(volume)?;
        scan.correct(self.writer.txn(volume).counts);

        self.replay_intent()?;
        self.reseal_fids(&mut scan)?;
        for &address in scan.miscounted.iter() {
            self.repair(address, |node| node.correct_block_count(volume))?;
        }
        let links_are_exact = self.correct_link_counts(&scan, inherited)?;
        if let Some(names) = &mut scan.names {
            let changed = &mut |node| self.commits.add(node);
            if (self.writer.namespace(volume)).rebuild_id_mapping(names, changed)? {
                self.commits.commit(self.writer)?;
            }
        }
        let txn = self.writer.txn(volume);
        txn.counts
            .set_inherited(!(space_is_exact && links_are_exact));
        txn.recording.force_commit();
        self.commits.close(self.writer)
    }

    /// How many blocks of the metadata file are taken from its mirror.
    fn bad_blocks(&self) -> usize {
        let partition = self.volume.metadata_partition();
        let files = partition.and_then(|partition| self.volume.metadata(partition));
        files.map_or(0, |files| files.bad_blocks())
    }

    /// Returns the scan that fits the healed tree, and whether the free space is exact.
    #[inline(never)]
    fn scan_and_heal(&mut self, inherited: bool) -> Result<(Box<Scan<'a>>, bool)> {
        loop {
            let mut scan = self.scan()?;
            let before = self.bad_blocks();
            let is_exact = self.rebuild_space(&mut scan.unowned, inherited)?;
            // Otherwise a mirror, which may lag behind, has replaced a block that was counted.
            if self.bad_blocks() == before {
                let partition = self.volume.metadata_partition();
                if let Some(files) = partition.and_then(|partition| self.volume.metadata(partition))
                {
                    files.mark_all_good();
                }
                return Ok((scan, is_exact));
            }
        }
    }

    fn scan(&self) -> Result<Box<Scan<'a>>> {
        loop {
            // The start of a torn block may have been believed before the mirror took its place.
            let before = self.bad_blocks();
            let scan = self.scan_once().or_damage()?;
            if self.bad_blocks() == before {
                return scan;
            }
        }
    }

    #[inline(never)]
    fn scan_once(&self) -> Result<Box<Scan<'a>>> {
        let (volume, mut all) = (self.volume, Vec::new());
        for (partition, index) in volume.partitions().iter().zip(0..) {
            let mut blocks = BlockSet::new(partition.length)?;
            match self.writer.metadata() {
                Some(metadata) if index == metadata.partition() => {
                    blocks = metadata.mapped(volume)?
                }
                _ => _ = blocks.assign(0..partition.length.into(), true)?,
            }
            all.push(blocks)?;
        }
        Scan::run(volume, all, IdMapping::exists(volume)?)
    }

    /// Frees what the tree does not own, unless that is `inherited`, and heals the metadata file.
    ///
    /// Returns whether the free space is then exact.
    #[inline(never)]
    fn rebuild_space(&mut self, unowned: &mut [BlockSet], inherited: bool) -> Result<bool> {
        let (volume, structures) = (self.volume, self.writer.structures(self.volume)?);
        let physical = &mut unowned[usize::from(volume.data_partition())];
        self.writer.check_structures(volume, physical)?;
        if let Some(metadata) = self.writer.metadata() {
            metadata.check_lost_place(physical, &structures)?;
        }
        for &run in structures.iter() {
            assign(unowned, run, false)?;
        }
        if !rules(volume).records_free_space() {
            // Without a record of free space, a later mount compares all blocks of the two copies.
            let none = BlockSet::new(0)?;
            (self.writer).change_metadata(volume, |metadata, txn| metadata.heal(txn, &none))?;
            return Ok(true);
        }
        let mut is_exact = true;
        let allocator = self.writer.txn(volume).allocator;
        for (unowned, partition) in unowned.iter().zip(0..) {
            if !volume.is_read_only_half(partition) {
                is_exact &= allocator
                    .space(partition)
                    .rebuild(volume, unowned, !inherited)?;
            }
        }
        self.writer.change_metadata(volume, |metadata, txn| {
            metadata.heal(txn, &unowned[usize::from(metadata.partition())])
        })?;
        Ok(is_exact)
    }

    /// Writes the steps in the order of a commit, so that this can be cut off too.
    #[inline(never)]
    fn replay_intent(&mut self) -> Result {
        let volume = self.volume;
        let Some(due) = volume.replay().due() else {
            return Ok(());
        };
        // The intent stays on the disc until it has been carried out.
        self.writer.txn(volume).recording.keep_lvid(true);
        // A guard only gets a sound tag, and otherwise stays as readers have seen it.
        let guards = due.guards.iter().filter(|guard| guard.happened);
        self.write_steps(&mut guards.map(|guard| &guard.step), true)?;
        let is_parent = |step: &&Step| step.characteristics & Fid::PARENT != 0;
        self.write_steps(&mut due.steps().filter(is_parent), false)?;
        self.write_steps(&mut due.steps().filter(|step| !is_parent(step)), false)?;
        volume.replay().set_replayed();
        self.writer.txn(volume).recording.keep_lvid(false);
        Ok(())
    }

    /// Makes one commit of `steps`, among which those of each directory follow each other.
    #[inline(never)]
    fn write_steps(&mut self, steps: &mut dyn Iterator<Item = &Step>, are_guards: bool) -> Result {
        let (volume, mut steps) = (self.volume, steps.peekable());
        if steps.peek().is_none() {
            return Ok(());
        }
        while let Some(address) = steps.peek().map(|step| step.directory()) {
            let mut node = Node::load_unnamed(volume, address)?;
            while let Some(step) = steps.next_if(|step| step.directory() == address) {
                change_fid(volume, &mut node, step.offset.get(), |fid| {
                    Ok(Link {
                        characteristics: if are_guards {
                            fid.characteristics
                        } else {
                            step.characteristics
                        },
                        icb: step.icb,
                    })
                })?;
            }
            self.commits.add(node)?;
        }
        self.commits.commit(self.writer)
    }

    /// Gives each flawed FID a new tag. A live one gets a unique ID that is right for it.
    #[inline(never)]
    fn reseal_fids(&mut self, scan: &mut Scan<'_>) -> Result {
        let volume = self.volume;
        for &(directory, offset) in scan.flawed.iter() {
            let fresh = self.writer.txn(volume).counts.take_unique_id();
            self.repair_fid(directory, offset, |fid| {
                let mut icb = LongAd::new_zeroed();
                if !fid.is(Fid::DELETED) {
                    let file = Node::load(volume, fid.icb.address())?;
                    let has_one_name = file.is_directory() || file.is_stream();
                    icb = file.icb(if has_one_name {
                        file.unique_id()
                    } else {
                        fresh
                    });
                    let is_in_tree = !fid.is(Fid::PARENT) && !file.is_stream();
                    if let Some(names) = scan.names.as_mut().filter(|_| is_in_tree) {
                        names.push(MappingEntry::new(
                            icb.unique_id.get(),
                            directory,
                            icb.address(),
                        ))?;
                    }
                }
                let characteristics = fid.characteristics;
                Ok(Link {
                    characteristics,
                    icb,
                })
            })?;
        }
        Ok(())
    }

    /// Returns whether all are then exact.
    #[inline(never)]
    fn correct_link_counts(&mut self, scan: &Scan<'_>, inherited: bool) -> Result<bool> {
        let mut are_exact = true;
        for (&address, &surplus) in scan.surplus.iter() {
            if self.volume.is_read_only_half(address.partition) {
                continue;
            }
            if inherited && surplus < 0 {
                are_exact = false;
                continue;
            }
            self.repair(address, |node| {
                let names = u16::try_from(i64::from(node.names()) + surplus);
                node.set_names(names.or(Err(Error::corrupt("too many links").at(address)))?);
                Ok(())
            })?;
        }
        Ok(are_exact)
    }

    /// Has the FID at `offset` in `directory` say what `link` makes of it.
    fn repair_fid(
        &mut self,
        directory: BlockAddress,
        offset: u32,
        link: impl FnOnce(Fid) -> Result<Link>,
    ) -> Result {
        let volume = self.volume;
        self.repair(directory, |node| change_fid(volume, node, offset, link))
    }

    /// Changes the file at `address`, in a commit of its own.
    fn repair(
        &mut self,
        address: BlockAddress,
        change: impl FnOnce(&mut Node) -> Result,
    ) -> Result {
        let mut node = Node::load_unnamed(self.volume, address)?;
        change(&mut node)?;
        self.commits.add(node)?;
        self.commits.commit(self.writer)
    }
}

/// Has the FID at `offset` in the directory `node` say what `link` makes of it.
fn change_fid(
    volume: &Volume,
    node: &mut Node,
    offset: u32,
    link: impl FnOnce(Fid) -> Result<Link>,
) -> Result {
    let directory = node.directory()?;
    // A deleted FID may have been cut off already.
    if let Some(found) = directory.find_at(volume, offset)? {
        let planned = directory.plan_change(volume, found)?;
        let link = link(planned.fid)?;
        directory.change(volume, planned, link, Stage::Name);
    }
    Ok(())
}
