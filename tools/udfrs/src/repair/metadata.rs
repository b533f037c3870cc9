// SPDX-License-Identifier: GPL-2.0

//! Making the metadata file or its mirror anew.

use super::editor::Editor;
use crate::{
    disc::metadata::{Metadata, Piece, REPLICA_TYPES},
    record,
    runs::{address_of, run_at, Runs},
};
use anyhow::{ensure, Context, Result};
use udfrs_core::format::{address::BlockAddress, extent::ExtentKind, partition::MetadataMap};

/// The extents for rebuilding `replica`: those of the other file, and any that are `used` and that
/// only `replica` has.
fn merged(metadata: &Metadata, replica: usize, used: &Runs) -> Vec<Piece> {
    let mut pieces = metadata.pieces[1 - replica].clone();
    let covered: Runs = pieces.iter().map(Piece::blocks).collect();
    for own in &metadata.pieces[replica] {
        let only_here = covered.gaps(own.blocks()).filter(|run| used.touches(run));
        pieces.extend(only_here.map(|run| Piece {
            start: run.start as u32,
            block: own.block + (run.start as u32 - own.start),
            length: (run.end - run.start) as u32,
        }));
    }
    pieces.sort_by_key(|piece| piece.start);
    pieces
}

impl Editor<'_> {
    /// Gives the metadata file (0) or its mirror (1) the good copy of every block in use.
    pub(super) fn rebuild_metadata_file(&mut self, partition: u16, replica: usize) -> Result<()> {
        let (size, found) = (self.disc.size, self.disc.partition(partition)?);
        let metadata = found.metadata().context("no metadata partition")?;
        let (host, map) = (found.host, metadata.map);
        let at = |partition: u16, block: u64| BlockAddress {
            partition,
            block: block as u32,
        };
        let all = run_at(at(partition, 0), metadata.end().into());
        let used: Runs = (self.used.within(all.clone()))
            .map(|run| run.start - all.start..run.end - all.start)
            .collect();
        let mut pieces = merged(metadata, replica, &used);
        let end = pieces.last().context("both metadata files are damaged")?;
        let source = metadata.files[1 - replica].as_ref();
        let length = match source.map(|file| file.entry.size()) {
            Some(length) if size.blocks(length) >= end.blocks().end => length,
            _ => size.bytes(end.blocks().end),
        };
        let place = at(host, [map.file, map.mirror][replica].get().into());
        let is_sound = metadata.files[replica].is_some();
        if !is_sound {
            self.require_unused(place)?;
        }

        // The check does not count the blocks of a damaged metadata file as used. They may hold the
        // only good copy, so keep them from being allocated.
        for block in used.iter().flatten() {
            let address = at(partition, block);
            let good = self.disc.physical(address, self.disc.good_replica(address));
            self.used.extend(good.map(|block| run_at(block, 1)));
        }
        for piece in &mut pieces {
            let from = at(host, piece.block.into());
            let is_duplicate = map.flags & MetadataMap::DUPLICATE != 0;
            if is_duplicate {
                let alignment = map.alignment_unit.get().max(1).into();
                let run = self.allocate_run(host, piece.length.into(), alignment)?;
                piece.block = address_of(run.start).block;
            }
            for (index, block) in (0..).zip(piece.blocks()) {
                let other = || self.disc.read(from + index).ok();
                let in_use = used.touches(&(block..block + 1));
                let good = in_use.then(|| self.disc.read(at(partition, block)).ok());
                if is_duplicate {
                    let bytes = good.flatten().or_else(other);
                    let to = at(host, piece.block.into()) + index;
                    self.write(to, &bytes.unwrap_or_else(|| vec![0; size.length()]))?;
                } else {
                    ensure!(
                        good.flatten().is_none_or(|good| other() == Some(good)),
                        "neither the metadata file nor its mirror leads to all blocks"
                    );
                }
            }
        }

        let (mut extents, mut next) = (Vec::new(), 0);
        let hole = |bytes| {
            let nowhere = BlockAddress::default();
            record::extents(ExtentKind::Hole, nowhere, bytes, size)
        };
        for piece in &pieces {
            let (first, unit) = (at(host, piece.block.into()), map.allocation_unit.get());
            extents.extend(hole(size.bytes(u64::from(piece.start) - next)));
            extents.extend(record::whole_units(first, piece.length.into(), unit, size));
            next = piece.blocks().end;
        }
        extents.extend(hole(length.saturating_sub(size.bytes(next))));
        let mut entry = self.system_entry(REPLICA_TYPES[replica]);
        entry.set_size(length);
        self.set_extents(&mut entry, host, &extents)?;
        self.overwrite(
            place,
            &record::entry_block(&entry, place, size, self.disc.sealer())?,
        )
    }
}
