// SPDX-License-Identifier: GPL-2.0

//! The blocks that a file or the volume itself owns, and the freeing of a file's.

use super::Writer;
use crate::{
    format::{
        address::{BlockAddress, Sector},
        entry::STRATEGY_DIRECT,
        error::{ErrorKind, Result},
        extent::Form,
        fid::Fid,
    },
    host::{Map, Vec},
    volume::{
        data::Extents, directory::Cursor, extents::State, limit, node::Node, space::Run,
        streams::Streams, Volume,
    },
};

pub(super) type Visit<'a> = &'a mut dyn FnMut(Run) -> Result;

impl Node {
    /// Shows `visit` the blocks of the entry, its descriptors and its data.
    pub(super) fn own_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        match self.entry.fields.base.icb.strategy.get() {
            STRATEGY_DIRECT if self.address == self.location => {
                visit(Run::block(self.address))?;
            }
            _ => drop(volume.walk_icb(self.address, &mut |block| visit(Run::block(block)))?),
        }
        let extents = self.sound_extents(volume)?;
        for extent in extents.map.iter().filter(|e| e.state != State::Delayed) {
            visit(extent.run())?;
        }
        extents
            .chain
            .iter()
            .try_for_each(|&block| visit(Run::block(block)))
    }

    /// Shows `visit` every block that goes with the file: its attributes and streams too.
    pub(super) fn all_blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        self.own_blocks(volume, visit)?;
        if let Some(mut attributes) = self.attribute_file(volume)? {
            attributes.own_blocks(volume, visit)?;
        }
        let streams = self.streams(volume)?;
        streams.map_or(Ok(()), |streams| streams.blocks(volume, visit))
    }
}

impl Volume {
    /// Shows `visit` the blocks of the stream directory at `address`, and of its streams.
    pub(super) fn stream_blocks(&self, address: BlockAddress, visit: Visit<'_>) -> Result {
        Streams::load(self, address)?.blocks(self, visit)
    }
}

impl Streams {
    /// Shows `visit` the blocks of the directory and of each stream.
    fn blocks(&mut self, volume: &Volume, visit: Visit<'_>) -> Result {
        self.directory.own_blocks(volume, visit)?;
        let (mut cursor, mut seen) = (Cursor::new(0), Map::new());
        while let Some(slot) = cursor.next_slot(&mut self.directory, volume)? {
            let stream = slot.fid.icb.address();
            if !slot.fid.is(Fid::PARENT | Fid::DELETED) && seen.get(&stream).is_none() {
                seen.insert(stream, ())?;
                self.with_stream(volume, stream, |stream| stream.own_blocks(volume, visit))?;
            }
        }
        cursor.damage.map_or(Ok(()), Err)
    }
}

impl Writer<'_> {
    /// Lists the blocks of the descriptors that belong in a partition, but to no file.
    pub(super) fn descriptors(&mut self) -> Result<Vec<Run>> {
        let (volume, layout) = (self.volume, &self.volume.layout);
        let mut runs = Vec::copy_of(&layout.file_set.blocks)?;
        self.ledger
            .space
            .own_blocks(&mut |run| Ok(runs.push(run)?))?;

        self.with_store(|_, store| store.own_blocks(volume, &mut |run| Ok(runs.push(run)?)))?;
        Ok(runs)
    }

    /// Lists the blocks of the partitions that hold the volume's own structures.
    pub(super) fn structures(&mut self) -> Result<Vec<Run>> {
        let (volume, mut runs) = (self.volume, self.descriptors()?);
        // Descriptors of the volume belong outside the partition, but not every formatter has kept
        // to that. Spares and sparing tables may lie anywhere.
        let index = self.ledger.space.partition;
        let partition = volume.partition(index)?;
        let inside = partition.start..partition.start + partition.length.into();
        let descriptors = volume.descriptor_sectors(|place| inside.contains(&place))?;
        for sectors in descriptors.iter().chain(&*volume.medium.sparing_areas()?) {
            let block = |at: Sector| at.clamp(inside.start, inside.end).0 - inside.start.0;
            let (start, end) = (block(sectors.start), block(sectors.end));
            if start < end {
                let address = BlockAddress {
                    partition: index,
                    block: start as u32,
                };
                let length = end - start;
                runs.push(Run { address, length })?;
            }
        }
        Ok(runs)
    }

    /// Makes sure that a wrong record of free space cannot give away the volume's structures,
    /// or blocks that are known to be bad.
    pub(super) fn protect_structures(&mut self) -> Result {
        let (volume, mut runs) = (self.volume, self.structures()?);
        runs.push(Run::block(volume.root()))?;
        volume.non_allocatable_blocks(&mut |run| Ok(runs.push(run)?))?;
        for &run in runs.iter() {
            let partition = run.address.partition;
            if !volume.is_read_only_half(partition) {
                self.ledger.space_of(partition).mark(volume, run, false)?;
            }
        }
        Ok(())
    }

    /// Frees a node that has no names, once the host has no more use for it.
    ///
    /// If it runs out of memory, it can be called again. If the node is damaged, its blocks are
    /// left for the next mount to find.
    pub fn delete(&mut self, node: &mut Node) -> Result {
        if node.names() != 0 || node.changes.deleted {
            return Ok(());
        }
        let mut runs = Vec::new();
        let address = node.address;
        let mut gather = |run| match runs.len() < limit::FREED_EXTENTS {
            true => Ok(runs.push(run)?),
            false => Err(limit::past::FREED_EXTENTS.at(address)),
        };
        match node.all_blocks(self.volume, &mut gather) {
            Ok(()) => (),
            Err(error) if error.kind == ErrorKind::NoMemory => return Err(error),
            Err(damage) => {
                self.volume.medium.device.warn(&damage);
                if damage.kind == ErrorKind::Corrupt {
                    self.volume.note_damage();
                }
                self.ledger.leaked = true;
                runs.truncate(0);
            }
        }
        self.ledger.freed.reserve(runs.len())?;
        runs.iter().try_for_each(|&run| self.ledger.free(run))?;

        self.forget_streams(node);
        (node.extents, node.index) = (Some(Extents::default()), None);
        node.entry.content = Vec::new();
        node.entry.set_form(Form::Embedded);
        node.entry.set_size(0);
        node.entry.fields.blocks_recorded = 0.into();
        let changes = &mut node.changes;
        (changes.blocks, changes.edits) = (Map::new(), Map::new());
        (changes.deleted, changes.remapped, changes.coming_size) = (true, false, 0);
        // What is left on the disc must not pass for a file, to NFS or to fsck.
        // Nothing leads to an entry that is not in the VAT, and an overwrite has to be paid for.
        changes.dirty = changes.recorded.is_some()
            && !self.volume.has_vat()
            && (changes.dirty || self.spend(|budget| budget.rewrite).is_ok());
        self.rebalance(node);
        self.ledger.holders -= 1;
        Ok(())
    }
}
