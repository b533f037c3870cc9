// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the bookkeeping of a volume that was left open or needs healing, from its tree.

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
        id_mapping::MappingEntry,
        FromZeros,
    },
    host::{Box, Vec},
    volume::{node::Node, space::set::BlockSet},
};

impl<'a> Writer<'a> {
    /// Rebuilds the ledger, and records it. Nothing is written unless all the tree can be read.
    #[inline(never)]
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
        self.with_store(Self::publish_metadata)?;
        let (mut census, mut exact) = self.survey_and_heal(inherited)?;
        let census = &mut *census;
        volume.confirm_guard()?;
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
            let icb = self.renew_entry(directory, offset)?;
            if let (Some(names), Some(icb)) = (&mut census.names, icb) {
                names.push(MappingEntry::new(
                    icb.unique_id.get(),
                    directory,
                    icb.address(),
                ))?;
            }
        }
        for (&address, &surplus) in census.surplus.iter() {
            if volume.is_read_only_half(address.partition) {
                continue;
            }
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

        if let Some(names) = &mut census.names {
            self.rebuild_id_mapping(names)?;
        }
        self.ledger.state.inherited = !exact;
        self.ledger.forced = true;
        self.close()
    }

    /// Returns the census that fits the healed tree, and whether the free space is exact.
    fn survey_and_heal(&mut self, inherited: bool) -> Result<(Box<Census<'a>>, bool)> {
        loop {
            let (mut census, before) = (self.take_census()?, self.bad_blocks());
            let exact = self.rebuild_space(&mut census.unowned, inherited)?;
            // Otherwise a mirror, which may lag behind, has replaced a block that was counted.
            if self.bad_blocks() == before {
                if let Some(files) = self.volume.metadata(self.ledger.home()) {
                    files.absolve();
                }
                return Ok((census, exact));
            }
        }
    }

    /// How many blocks of the metadata file are taken from its mirror.
    fn bad_blocks(&self) -> usize {
        let files = self.volume.metadata(self.ledger.home());
        files.map_or(0, |files| files.placement.with(|p| p.bad.iter().count()))
    }

    pub(super) fn take_census(&mut self) -> Result<Box<Census<'a>>> {
        loop {
            // The start of a torn block may have been believed before the mirror took its place.
            let before = self.bad_blocks();
            let census = self.walk_tree().or_damage()?;
            if self.bad_blocks() == before {
                return census;
            }
        }
    }

    #[inline(never)]
    fn walk_tree(&mut self) -> Result<Box<Census<'a>>> {
        let volume = self.volume;
        let mut all = Vec::new();
        for (partition, index) in volume.partitions().iter().zip(0..) {
            let mut blocks = BlockSet::new(partition.length)?;
            match &mut self.ledger.store {
                Some(store) if index == store.partition => {
                    blocks = store.mapped(partition.length)?
                }
                _ => _ = blocks.assign(0..partition.length.into(), true)?,
            }
            all.push(blocks)?;
        }
        let mapped = volume.has_id_mapping()?;
        Census::take(volume, all, mapped)
    }

    /// Frees what the tree does not own, unless that is `inherited`, and heals the metadata file.
    ///
    /// Returns whether the free space is then exact.
    #[inline(never)]
    fn rebuild_space(&mut self, unowned: &mut [BlockSet], inherited: bool) -> Result<bool> {
        let (volume, structures) = (self.volume, self.structures()?);
        let (host, home) = (self.ledger.space.partition, self.ledger.home());
        self.with_store(|_, store| {
            store.check_lost_place(&unowned[usize::from(host)], &structures)
        })?;
        for &run in structures.iter() {
            assign(unowned, run, false)?;
        }
        if self.ledger.budget.is_some() {
            // No block is free, so no later mount could tell a difference that does not matter.
            let none = BlockSet::new(0)?;
            return self
                .with_store(|writer, store| writer.heal_metadata(store, &none))
                .map(|()| true);
        }
        let mut exact = true;
        for (unowned, partition) in unowned.iter().zip(0..) {
            if !volume.is_read_only_half(partition) {
                let space = self.ledger.space_of(partition);
                exact &= space.rebuild(volume, unowned, !inherited)?;
            }
        }
        self.with_store(|writer, store| writer.heal_metadata(store, &unowned[usize::from(home)]))?;
        Ok(exact)
    }

    /// Seals an entry anew. A live one gets a unique ID that is right for it.
    ///
    /// Returns its ICB field, if it is a name in the tree.
    fn renew_entry(&mut self, directory: BlockAddress, offset: u32) -> Result<Option<LongAd>> {
        let (volume, mut name) = (self.volume, None);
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
                let in_tree = !fid.is(Fid::PARENT) && !file.is_stream();
                name = in_tree.then_some(fid.icb);
            }
            Ok((fid.characteristics, fid.icb))
        })?;
        Ok(name)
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
