// SPDX-License-Identifier: GPL-2.0

//! Piecing together a VAT, a metadata file or a sparing table from the locations in tags.

use super::{
    catalog::Doubt,
    scan::{Kind, Mark},
    volume::{Layer, Volume},
};
use crate::{
    disc::{
        is_blank,
        metadata::{Metadata, Piece, LEAST_UNIT},
        partition::Mapping,
    },
    finding::Findings,
    runs::{Run, Runs},
};
use std::collections::{BTreeMap, BTreeSet};
use udfrs_core::{
    format::{
        address::BlockAddress,
        partition::{MetadataMap, NO_BLOCK},
    },
    volume::limit,
};

/// The descriptors of a metadata partition that are all equally far from their locations.
#[derive(Default)]
struct Group {
    /// From the first location to the last.
    blocks: Run,
    /// The block of the physical partition that has the first.
    physical: u32,
    crcs: Vec<(u32, u16)>,
}

impl Volume<'_> {
    /// Fills in what is lost of the way from an address to its sector. `nested` holds images.
    pub fn remap(&mut self, marks: &[Mark], nested: &Runs) {
        let is_own = |mark: &&Mark| !nested.touches(&(mark.offset..mark.offset + 1));
        let inner = || {
            marks
                .iter()
                .filter(|mark| !mark.is_of_volume())
                .filter(is_own)
        };
        if !self.host().is_physical() {
            return;
        }
        if self.doubt == Some(Doubt::Sparing) {
            self.find_spares(inner());
        }
        // What follows another descriptor in its block is only the data of a small file.
        let mut last = None;
        let first_in_block = inner().filter_map(|mark| Some((self.physical(mark)?, mark)));
        let first_in_block =
            first_in_block.filter(|(block, _)| last.replace(*block) != Some(*block));
        let is_layered = |mark: &Mark| !matches!(mark.kind, Kind::Vat | Kind::Metadata);
        let blocks = first_in_block.filter(|(_, mark)| is_layered(mark));
        match self.layer {
            Layer::None => return,
            Layer::Vat => self.mend_vat(&Vec::from_iter(blocks)),
            Layer::Metadata(map) => {
                let mut groups = BTreeMap::<u32, Group>::new();
                for (block, mark) in blocks {
                    let group = groups.entry(block.wrapping_sub(mark.location)).or_default();
                    let at = u64::from(mark.location);
                    if group.crcs.is_empty() || at < group.blocks.start {
                        (group.blocks.start, group.physical) = (at, block);
                    }
                    group.blocks.end = group.blocks.end.max(at + 1);
                    group.crcs.push((mark.location, mark.crc));
                }
                self.mend_metadata(map, groups.into_values().collect());
            }
        }
        if self.is_described && self.is_remapped {
            self.disc.file_set = None;
            self.disc.load_file_set(&mut Findings::default());
        }
    }

    /// A descriptor outside the partition is in a spare, and its location tells for which packet.
    fn find_spares<'m>(&mut self, marks: impl Iterator<Item = &'m Mark>) {
        let (size, sectors) = (self.disc.size, self.host().sectors());
        let (Layer::None, Mapping::Sparable(sparing)) = (
            self.layer,
            &mut self.disc.partitions[usize::from(self.home)].mapping,
        ) else {
            return;
        };
        for mark in marks {
            let within = mark.location % u32::from(sparing.map.packet_length.get());
            let sector = mark.sector(size).filter(|at| !sectors.contains(at));
            let spare = sector.and_then(|at| u32::try_from(at).ok()?.checked_sub(within));
            (sparing.moved).extend(spare.map(|spare| (mark.location - within, spare)));
        }
    }

    /// Replaces the table of the virtual partition, and returns the one that it had.
    pub fn set_table(&mut self, table: Vec<u32>) -> Vec<u32> {
        let partition = &mut self.disc.partitions[usize::from(self.home)];
        partition.length = table.len() as u32;
        match std::mem::replace(&mut partition.mapping, Mapping::Virtual(table)) {
            Mapping::Virtual(old) => old,
            _ => Vec::new(),
        }
    }

    /// Adds what was recorded after the newest VAT, and puts earlier versions in for lost blocks.
    fn mend_vat(&mut self, blocks: &[(u32, &Mark)]) {
        let mut table = self.set_table(Vec::new());
        let newest = self.disc.vat.as_ref().map(|vat| vat.file.address.block);
        let blocks =
            (blocks.iter()).filter(|(_, mark)| u64::from(mark.location) < limit::VAT_ENTRIES);
        let later = blocks.clone().filter(|(block, _)| Some(*block) > newest);
        // The data of a directory may be in the physical partition, where no entry maps it.
        let is_physical =
            |block: u32, mark: &Mark| mark.kind == Kind::Names && block == mark.location;
        for &(block, mark) in later {
            let at = mark.location as usize;
            table.resize(table.len().max(at + 1), NO_BLOCK);
            if table[at] == NO_BLOCK || !is_physical(block, mark) {
                table[at] = block;
                self.is_remapped = true;
                self.doubt = self.doubt.max(Some(Doubt::VatLost));
            }
        }
        let intact = BTreeSet::from_iter(blocks.clone().map(|(block, _)| *block));
        let partition = self.disc.partitions[usize::from(self.home)].host;
        for &(earlier, mark) in blocks
            .rev()
            .filter(|(block, mark)| !is_physical(*block, mark))
        {
            let Some(entry) = table.get_mut(mark.location as usize) else {
                continue;
            };
            let block = *entry;
            let is_lost = || {
                let bytes = self.disc.read(BlockAddress { partition, block });
                bytes.map_or(true, |bytes| is_blank(&bytes))
            };
            if block != NO_BLOCK && earlier < block && !intact.contains(&block) && is_lost() {
                *entry = earlier;
                self.outdated.insert(mark.location);
                self.is_remapped = true;
            }
        }
        self.set_table(table);
    }

    /// Finds the blocks of a metadata file or mirror whose entry is lost.
    fn mend_metadata(&mut self, map: MetadataMap, mut groups: Vec<Group>) {
        let home = usize::from(self.home);
        let old = self.disc.partitions[home].metadata();
        let intact = old.map_or([false; 2], |old| old.files.each_ref().map(Option::is_some));
        let known = old.zip(intact.iter().position(|&intact| intact));
        if intact == [true; 2] || (known.is_some() && map.flags & MetadataMap::DUPLICATE == 0) {
            return;
        }
        let mut pieces = [Vec::new(), Vec::new()];
        let mut crcs = BTreeMap::new();
        if let Some((old, replica)) = known {
            pieces[0].clone_from(&old.pieces[replica]);
            let is_known = |group: &mut Group| {
                old.resolve(group.blocks.start as u32, replica) == Some(group.physical)
            };
            groups.retain_mut(|group| {
                if is_known(group) {
                    crcs.extend(group.crcs.drain(..));
                }
                !is_known(group)
            });
        }
        // The first copy in the session is the current one. Those of earlier formats lie later.
        let session = (self.disc.session.0).saturating_sub(self.host().sectors().start);
        groups.sort_by_key(|group| (u64::from(group.physical) < session, group.physical));
        let (is_known, mut is_disputed) = (known.is_some(), false);
        let mut covered = pieces
            .each_ref()
            .map(|own: &Vec<Piece>| own.iter().map(Piece::blocks).collect::<Runs>());
        for group in groups {
            let common = group
                .crcs
                .iter()
                .filter_map(|(at, crc)| Some(crcs.get(at)? == crc));
            let (same, all) =
                common.fold((0, 0), |(same, all), is| (same + usize::from(is), all + 1));
            let replica = usize::from(is_known || covered[0].touches(&group.blocks));
            if 2 * same < all || covered[replica].touches(&group.blocks) {
                is_disputed |= u64::from(group.physical) >= session && same < all;
                continue;
            }
            pieces[replica].push(Piece {
                start: group.blocks.start as u32,
                block: group.physical,
                length: (group.blocks.end - group.blocks.start) as u32,
            });
            covered[replica].insert(group.blocks);
            if replica == 0 {
                crcs.extend(group.crcs);
            }
        }
        let length = covered[0].iter().last().map_or(0, |run| run.end);
        let length = u32::try_from(length.next_multiple_of(LEAST_UNIT.into())).unwrap_or(u32::MAX);
        for pieces in &mut pieces[usize::from(is_known)..] {
            stretch(pieces, self.host().length);
        }
        if pieces[1].is_empty() {
            pieces[1] = pieces[0].clone();
        }
        if is_disputed && !is_known {
            self.doubt = self.doubt.max(Some(Doubt::Layout));
        }
        self.is_remapped = true;
        self.disc.from_mirror.borrow_mut().clear();
        let partition = &mut self.disc.partitions[home];
        if !is_known {
            partition.length = length;
        }
        partition.mapping = Mapping::Metadata(Box::new(Metadata {
            map,
            files: [None, None],
            pieces,
            is_in_order: false,
        }));
    }
}

/// Makes `pieces` reach each other, since blocks that are lost or have no tag lie between them.
/// Where that is wrong, the tags there do not fit.
fn stretch(pieces: &mut [Piece], host_length: u32) {
    pieces.sort_by_key(|piece| piece.start);
    let mut end = 0;
    for (index, piece) in pieces.iter_mut().enumerate() {
        let unit = if index == 0 { u32::MAX } else { LEAST_UNIT };
        let back = (piece.start % unit).min(piece.start - end).min(piece.block);
        end = piece.start.saturating_add(piece.length);
        (piece.start, piece.block) = (piece.start - back, piece.block - back);
    }
    let mut next = u32::MAX;
    for piece in pieces.iter_mut().rev() {
        piece.length = (next - piece.start).min(host_length.saturating_sub(piece.block));
        next = piece.start;
    }
}
