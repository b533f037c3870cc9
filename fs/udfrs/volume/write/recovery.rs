// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the bookkeeping of a volume that was left open, from its tree.

use super::{
    census::{assign, Census},
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::LongAd,
        fid::Fid,
        FromZeros,
    },
    host::Vec,
    volume::{node::Node, partition::Replica, space::set::BlockSet},
};

impl<'a> Writer<'a> {
    /// Rebuilds the ledger, and records it. Nothing is written unless all the tree can be read.
    pub(super) fn recover(&mut self) -> Result {
        let volume = self.volume;
        let inherited = self.ledger.state.inherited;
        if inherited {
            volume.medium.device.warn(&Error::new(
                ErrorKind::Corrupt,
                "another system left the volume open: if it is hibernating, writing will damage \
                 the volume; otherwise run fsck.udfrs",
            ));
        }
        let mut census = self.take_census()?;
        for &run in self.structures()?.iter() {
            assign(&mut census.unowned, run, false)?;
        }
        let mut exact = true;
        for (unowned, partition) in census.unowned.iter().zip(0..) {
            exact &= self
                .ledger
                .space_of(partition)
                .rebuild(volume, unowned, !inherited)?;
        }
        self.with_store(|writer, store| {
            writer.publish_metadata(store)?;
            let partition = writer.ledger.home();
            writer.synchronise_mirror(
                partition,
                &store.mapped(volume.partition(partition)?.length)?,
                &census.unowned[usize::from(partition)],
            )
        })?;
        let state = &mut self.ledger.state;
        state.summary.files = census.files.into();
        state.summary.directories = census.directories.into();
        state.use_unique_id(census.highest_unique_id);

        // The intent stays on the disc until it has been carried out.
        self.ledger.active = !volume.layout.aftermath.due().is_empty();
        for step in volume.layout.aftermath.due() {
            self.mend_entry(step.directory(), step.offset.get(), |_| {
                Ok((step.characteristics, step.icb))
            })?;
        }
        volume.layout.aftermath.set_replayed();
        self.ledger.active = false;
        for &(directory, offset) in census.flawed.iter() {
            self.renew_entry(directory, offset)?;
        }
        for (&address, &surplus) in census.surplus.iter() {
            if inherited && surplus < 0 {
                exact = false;
                continue;
            }
            self.mend(address, |node| {
                let names = u16::try_from(i64::from(node.names()) + surplus);
                node.set_names(names.map_err(|_| Error::corrupt("too many links").at(address))?);
                Ok(())
            })?;
        }

        self.drop_id_mapping()?;
        self.ledger.state.inherited = !exact;
        self.ledger.forced = true;
        self.close()
    }

    fn take_census(&mut self) -> Result<Census<'a>> {
        let volume = self.volume;
        let files = volume.metadata(self.ledger.home());
        let bad_blocks = || {
            files.map(|files| {
                files
                    .placement
                    .with(|placement| placement.bad.iter().count())
            })
        };
        loop {
            let mut all = Vec::new();
            for (partition, index) in volume.partitions().iter().zip(0..) {
                let mut blocks = BlockSet::new(partition.length)?;
                match &mut self.ledger.store {
                    Some(store) if index != partition.host => {
                        blocks = store.mapped(partition.length)?
                    }
                    _ => _ = blocks.assign(0..partition.length.into(), true)?,
                }
                all.push(blocks)?;
            }
            // The start of a torn block may have been believed before the mirror took its place.
            let before = bad_blocks();
            let census = Census::take(volume, all).or_damage()?;
            if bad_blocks() == before {
                return census;
            }
        }
    }

    /// Makes the two copies of each used block of a metadata partition the same. Either is sound,
    /// but what was read has to stay.
    fn synchronise_mirror(&self, partition: u16, mapped: &BlockSet, unowned: &BlockSet) -> Result {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let (mut main, mut mirror) = (medium.new_block()?, medium.new_block()?);
        let used = mapped
            .runs(u64::MAX)
            .flatten()
            .filter(|&block| unowned.first(block..block + 1, true).is_none());
        for block in used.take_while(|_| volume.is_mirrored(partition)) {
            medium.device.pause()?;
            let address = BlockAddress {
                partition,
                block: block as u32,
            };
            volume.read_replica(address, Replica::Main, &mut main)?;
            if volume
                .read_replica(address, Replica::Mirror, &mut mirror)
                .or_damage()?
                .is_err()
                || *main != *mirror
            {
                let (sector, _) = volume.resolve_replica(address, Replica::Mirror)?;
                medium.write([(sector, &*main)].into_iter())?;
            }
        }
        medium.device.flush()
    }

    /// Seals an entry anew. A live one gets a unique ID that is right for it.
    fn renew_entry(&mut self, directory: BlockAddress, offset: u32) -> Result {
        let volume = self.volume;
        let fresh = self.ledger.state.next_unique_id();
        self.ledger.state.use_unique_id(fresh);
        self.mend_entry(directory, offset, |mut fid| {
            if fid.is(Fid::DELETED) {
                fid.icb = LongAd::new_zeroed();
            } else {
                let file = Node::load(volume, fid.icb.address())?;
                let own = file.entry.fields.end.unique_id.get();
                fid.icb = file.icb(
                    volume,
                    if file.is_directory() || file.is_stream() {
                        own
                    } else {
                        fresh
                    },
                );
            }
            Ok((fid.characteristics, fid.icb))
        })
    }

    fn mend_entry(
        &mut self,
        directory: BlockAddress,
        offset: u32,
        link: impl FnOnce(Fid) -> Result<(u8, LongAd)>,
    ) -> Result {
        let volume = self.volume;
        self.mend(directory, |node| {
            // A deleted entry may have been cut off already.
            if offset >= node.directory_size(volume)? {
                return Ok(());
            }
            let entry = node.existing(volume, offset, None)?;
            node.plan_change(volume, &entry)?;
            let link = link(entry.fid)?;
            node.change(volume, entry, link, Stage::Name).map(drop)
        })
    }

    fn mend(&mut self, address: BlockAddress, change: impl FnOnce(&mut Node) -> Result) -> Result {
        let mut node = Node::load_system(self.volume, address)?;
        change(&mut node)?;
        if !node.is_stream() {
            self.ledger.repaired.push(address)?;
        }
        self.commit(&mut [&mut node])
    }

    /// Goes through all the steps of a commit, for a host that shares nothing between threads.
    pub fn commit(&mut self, nodes: &mut [&mut Node]) -> Result {
        let mut commit = Commit::default();
        nodes
            .iter_mut()
            .try_for_each(|node| self.record(node, &mut commit))?;
        self.ledger.finish(self.volume, &mut commit)?;
        commit.write(self.volume)?;
        nodes.iter_mut().for_each(|node| node.settle());
        self.ledger.complete(self.volume);
        Ok(())
    }

    /// Commits what is left and closes the volume, for the same kind of host.
    pub fn close(&mut self) -> Result {
        while self.ledger.has_changes(self.volume) {
            self.commit(&mut [])?;
        }
        let commit = self.ledger.close(self.volume)?;
        commit.map_or(Ok(()), |mut commit| commit.write(self.volume))
    }
}
