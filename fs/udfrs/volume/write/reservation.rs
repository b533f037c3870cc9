// SPDX-License-Identifier: GPL-2.0

//! The space that a node needs, so that neither its data nor a commit can run out.

use super::Writer;
use crate::{
    format::{
        address::FileBlock,
        error::{Error, ErrorKind, Result},
        extent::Form,
        revision::UDF_2_00,
    },
    volume::{
        chain::ChainLayout,
        extents::{Extent, ExtentMap, State},
        limit,
        node::Node,
        space::{Draw, FULL},
    },
};

/// The entries of a VAT that are kept for the chains of directories.
const VIRTUAL_SPARE: u64 = 1 << 16;

/// What decides how much space a node needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Shape {
    /// The extents, where each block that expects data counts as one, as it may end up alone.
    pieces: u64,
    /// The blocks that are no holes, those that expect data, and those that need a new place.
    mapped: u64,
    expecting: u64,
    delayed: u64,
    /// No extent ends after this, nor does the file.
    pub(super) reach: FileBlock,
    /// Whether the next commit makes the descriptors anew.
    pub(super) remapped: bool,
    /// Whether later ones may have to, without anyone there to hear of a failure.
    pub(super) growing: bool,
    /// How much of the reserve pool its descriptors may use.
    pub(super) draw: Draw,
}

impl Shape {
    #[inline(always)]
    fn count(&mut self, state: State, extents: u64, blocks: u64, apply: impl Fn(u64, u64) -> u64) {
        let expecting = state.expects_data();
        self.pieces = apply(self.pieces, if expecting { blocks } else { extents });
        self.mapped = apply(self.mapped, blocks);
        if expecting {
            self.expecting = apply(self.expecting, blocks);
        }
        if matches!(state, State::Delayed | State::Outdated) {
            self.delayed = apply(self.delayed, blocks);
        }
    }

    /// Allows for `blocks` more blocks in `state`, in `extents` extents.
    pub(super) fn add(&mut self, state: State, extents: u64, blocks: u64) {
        self.count(state, extents, blocks, u64::saturating_add);
    }

    /// Allows for the removal of `extent`, which may be part of a longer one.
    pub(super) fn remove(&mut self, extent: &Extent) {
        self.count(extent.state, 1, extent.length, u64::saturating_sub);
    }

    /// Allows for the ends of extents that a change cuts through.
    pub(super) fn split(&mut self, cuts: u64) {
        self.pieces += cuts;
    }
}

impl Writer<'_> {
    pub(super) fn shape(&self, node: &Node) -> Shape {
        let size = node.entry.size().max(node.changes.coming_size);
        let mut shape = Shape {
            reach: self.volume.medium.block_size.block_from(size),
            remapped: node.changes.remapped,
            growing: size > node.entry.size() || node.changes.awaits_embedded,
            ..Shape::default()
        };
        if let Some(extents) = &node.extents {
            shape.reach = shape.reach.max(extents.map.reach());
            for state in State::ALL {
                shape.add(state, extents.map.extents(state), extents.map.blocks(state));
            }
        }
        shape
    }

    /// Tells whether this is the volume of a DVD-RW, in which appliances know only short
    /// descriptors (UDF 6.12.2).
    fn is_for_dvd_rw(&self) -> bool {
        let medium = &self.volume.medium;
        self.volume.revision() == UDF_2_00
            && medium.spares().is_some()
            && medium.grid().is_some_and(|grid| grid.length().get() == 16)
    }

    /// The form of the descriptors that `node` has from its next commit on, if it has any.
    pub(super) fn form_for(&self, node: &Node) -> Form {
        let apart = node.location.partition != self.ledger.space.partition;
        match node.entry.form() {
            // A short descriptor cannot lead out of its partition (UDF 2.2.13, 2.3.10).
            _ if apart && self.partitions_of(node)[1] != node.location.partition => Form::Long,
            Form::Embedded if apart || self.ledger.policy.short_descriptors => Form::Short,
            Form::Embedded if self.is_for_dvd_rw() => Form::Short,
            Form::Embedded => Form::Long,
            form => form,
        }
    }

    pub(super) fn chain_layout(&self, node: &Node) -> Result<ChainLayout> {
        let size = self.volume.medium.block_size;
        ChainLayout::new(self.form_for(node), node.entry.room(size.length()), size)
    }

    /// The partitions of the descriptors of `node`, and of its data.
    pub(super) fn partitions_of(&self, node: &Node) -> [u16; 2] {
        let own = node.location.partition;
        [
            own,
            if node.is_directory() && !self.volume.has_vat() {
                own
            } else {
                self.ledger.space.partition
            },
        ]
    }

    /// Tells whether each change to the data of `node` goes to a new place.
    pub(super) fn appends_data_of(&self, node: &Node) -> bool {
        self.volume.medium.is_write_once()
            && self.partitions_of(node)[1] == self.ledger.space.partition
    }

    /// Makes sure that `blocks` of `partition` are available, with help from the other partition.
    pub(super) fn ensure(&mut self, partition: u16, blocks: u64) -> Result {
        if Some(partition) == self.volume.virtual_partition() {
            // A directory's chain gets its blocks without a promise.
            let spare = self.ledger.space_of(partition).available() / 2;
            return (blocks <= spare && spare >= VIRTUAL_SPARE)
                .then_some(())
                .ok_or(FULL);
        }
        if partition == self.ledger.space.partition && self.ledger.budget.is_some() {
            return self.afford(blocks);
        }
        if partition == self.ledger.space.partition {
            let result = self.ledger.space.ensure(self.volume, blocks, Draw::Nothing);
            return self.shrink_metadata_if_full(result);
        }
        self.with_store(|writer, store| {
            let volume = writer.volume;
            while !(writer.ledger.space_of(partition)).has_room(volume, blocks, Draw::Nothing)? {
                writer.grow_metadata(store)?;
            }
            Ok(())
        })
    }

    /// Passes on the `result` of asking the physical partition for room.
    pub(super) fn shrink_metadata_if_full(&mut self, result: Result) -> Result {
        if result.is_err_and(|error| error.kind == ErrorKind::NoSpace) {
            // That comes free with the next commit, after which the host asks again.
            self.with_store(Self::shrink_metadata)?;
        }
        result
    }

    /// Like [`Writer::ensure`], with the reserve pool as the last resort.
    fn ensure_or_draw(&mut self, partition: u16, blocks: u64, draw: Draw) -> Result {
        let result = self.ensure(partition, blocks);
        let space = self.ledger.space_of(partition);
        let is_full = result.is_err_and(|error| error.kind == ErrorKind::NoSpace);
        if is_full && draw != Draw::Nothing && space.pool() != 0 {
            return space.ensure(self.volume, blocks, draw);
        }
        result
    }

    /// The most descriptors that a node in `shape` can have.
    fn descriptors_for(&self, shape: &Shape) -> u64 {
        let holes = (shape.pieces + 1).min(shape.reach.0.saturating_sub(shape.mapped));
        let cuts = shape.reach.0 / self.volume.medium.block_size.longest_extent() + 1;
        shape.pieces + holes + cuts
    }

    /// The most descriptors that `node` has once all its data has arrived.
    pub(super) fn settled_descriptors(&self, node: &Node) -> u64 {
        let mut shape = self.shape(node);
        let extents = |map: &ExtentMap| State::ALL.iter().map(|&state| map.extents(state)).sum();
        shape.pieces = node.extents.as_ref().map_or(0, |all| extents(&all.map));
        self.descriptors_for(&shape)
    }

    /// The blocks that `node` needs for descriptors, and for data.
    fn need(&self, node: &Node, shape: &Shape) -> Result<[u64; 2]> {
        let unsettled = shape.growing || shape.expecting != 0;
        if !unsettled && !shape.remapped {
            return Ok([0; 2]);
        }
        let descriptors = self.descriptors_for(shape);
        let chain = self.chain_layout(node)?.blocks(descriptors);
        if descriptors + chain > limit::DESCRIPTORS {
            return Err(Error::new(
                ErrorKind::NoSpace,
                "the file would have too many extents",
            ));
        }
        // A new chain is written while the old one exists. If that may go on, commit after
        // commit, the two together have to be provided for.
        let recorded = node.extents.as_ref().map_or(0, |e| e.chain.len() as u64);
        let second = if unsettled {
            chain.saturating_sub(recorded)
        } else {
            0
        };
        // Where nothing is written twice, the chain and the next entry take room as data does.
        // Data for the entry may yet have to leave it.
        let budget = self
            .ledger
            .budget
            .as_ref()
            .filter(|_| self.appends_data_of(node));
        let appended = budget.map_or(0, |budget| {
            let again = u64::from(unsettled);
            (1 + again) * chain * budget.fresh
                + again * budget.rewrite
                + u64::from(node.changes.awaits_embedded)
        });
        Ok([chain + second, shape.delayed + appended])
    }

    /// Reserves what `node` needs to take on `shape`, and then runs `change`.
    pub(super) fn with_room<T>(
        &mut self,
        node: &mut Node,
        shape: &Shape,
        change: impl FnOnce(&mut Self, &mut Node) -> Result<T>,
    ) -> Result<T> {
        let need = self.need(node, shape)?;
        let mut reserve = |kind: usize| {
            let more = need[kind].saturating_sub(node.changes.reserved[kind]);
            if more != 0 {
                self.ensure_or_draw(self.partitions_of(node)[kind], more, shape.draw)?;
                self.set_reserved(node, kind, need[kind]);
            }
            Ok(())
        };
        let result = (0..need.len())
            .try_for_each(&mut reserve)
            .and_then(|()| change(self, node));
        self.rebalance(node);
        result
    }

    /// Brings the ledger's view of `node` up to date, after a change that was provided for.
    pub(super) fn rebalance(&mut self, node: &mut Node) {
        let need = self.need(node, &self.shape(node));
        for (kind, blocks) in need.into_iter().flatten().enumerate() {
            self.set_reserved(node, kind, blocks);
        }
        let holding = (node.extents.as_ref()).is_some_and(|e| e.map.blocks(State::Placed) != 0);
        let was = core::mem::replace(&mut node.changes.holding, holding);
        self.ledger.holders = self.ledger.holders + u64::from(holding) - u64::from(was);
    }

    fn set_reserved(&mut self, node: &mut Node, kind: usize, blocks: u64) {
        let old = core::mem::replace(&mut node.changes.reserved[kind], blocks);
        self.ledger
            .space_of(self.partitions_of(node)[kind])
            .promise(old, blocks);
    }
}
