// SPDX-License-Identifier: GPL-2.0

//! The names in a directory, and what is lost of them.

use super::{
    catalog::{Doubt, Id, MOST_ITEMS, ROOT},
    walk::{Lead, Quest, Role, Walk},
};
use crate::{
    acl,
    disc::{directory::Directory, file::File},
    runs::Run,
};
use udfrs_core::format::{error::Error, fid::Fid, xattr::xattr_in};

impl Walk<'_, '_> {
    /// Adds the names in `directory` to `parent`, and returns the stretches that hold none.
    pub fn take_names(
        &mut self,
        parent: Id,
        directory: &Directory,
        are_streams: bool,
        doubt: Option<Doubt>,
    ) -> Vec<Run> {
        let (volume, mut gaps) = (self.volume, Vec::new());
        for part in directory.parts() {
            let slot = match part {
                Ok(slot) => slot,
                Err(gap) => {
                    gaps.push(gap.start as u64..gap.end as u64);
                    continue;
                }
            };
            let bytes = slot.offset as u64..(slot.offset + slot.bytes.len()) as u64;
            // The end of a FID that reaches into a lost block is zeros.
            let is_cut = !slot.intact && slot.recorded_name().last().is_none_or(|&last| last == 0);
            let name = slot.name().filter(|_| !is_cut);
            if !slot.intact || (slot.is_name() && name.is_none()) {
                gaps.push(bytes);
            }
            let (address, is_directory) = (slot.fid.icb.address(), slot.fid.is(Fid::DIRECTORY));
            let is_known =
                self.quest == Quest::Generation && !is_directory && self.has_used(address);
            let Some(name) = name.filter(|_| slot.is_name() && !is_known) else {
                continue;
            };
            if self.leads.len() + self.doubtful.len() >= MOST_ITEMS {
                self.found.catalog.overflowed = true;
                break;
            }
            let xattr = xattr_in(&name, slot.fid.is(Fid::METADATA)).filter(|_| are_streams);
            if xattr.is_some_and(|[_, name]| name == acl::ACCESS) {
                self.restrict(parent);
            }
            let is_outdated = volume.is_outdated(directory.block_at(slot.offset));
            let has_id = slot.fid.tag.version.get() >= 3 && !are_streams;
            let lead = Lead {
                parent,
                label: self.found.catalog.label(&name),
                address,
                id: if has_id {
                    slot.fid.icb.unique_id.get()
                } else {
                    0
                },
                role: if are_streams {
                    Role::Stream
                } else {
                    Role::Named
                },
                doubt: doubt.max((!slot.intact || is_outdated).then_some(Doubt::Name)),
                is_directory: is_directory && !are_streams,
            };
            match lead.doubt {
                Some(_) => self.doubtful.push(lead),
                None => self.leads.push(lead),
            }
        }
        gaps
    }

    /// Reads the directory `file`, adds its names to `parent`, and returns what is lost of it.
    fn read_names(
        &mut self,
        parent: Id,
        lead: &Lead,
        file: &File,
        doubt: Option<Doubt>,
    ) -> Vec<(Run, Error)> {
        let (disc, size) = (&self.volume.disc, file.entry.size());
        let directory = disc.read_directory(file);
        if lead.role == Role::Unnamed {
            self.unnamed.insert(lead.address, directory.parent());
        }
        let gaps = self.take_names(
            parent,
            &directory,
            lead.role == Role::StreamDirectory,
            doubt,
        );
        for &block in &directory.blocks {
            self.use_up(block);
            self.found.catalog.hides_files |= self.volume.is_outdated(block);
        }
        let mut lost = Vec::new();
        for gap in gaps {
            let blocks = disc.size.block_of(gap.start).0..disc.size.blocks(gap.end);
            let blocks = blocks.map(|at| directory.block_at(disc.size.bytes(at) as usize));
            let unreadable = Vec::from_iter(blocks.filter(|&block| disc.read(block).is_err()));
            let place =
                (unreadable.first().copied()).unwrap_or(directory.block_at(gap.start as usize));
            let copies =
                Vec::from_iter(unreadable.into_iter().flat_map(|block| self.copies(block)));
            self.found.catalog.needed.extend(copies);
            lost.push((gap, Error::corrupt("no valid names are there").at(place)));
        }
        let (end, early) = (
            directory.bytes.len() as u64,
            Error::corrupt("its extents end too early"),
        );
        lost.extend((end < size).then(|| (end..size, file.broken.unwrap_or(early))));
        lost
    }

    /// Adds the names of the directory `id`.
    pub fn list(&mut self, id: Id, lead: &Lead, file: &File, doubt: Option<Doubt>) {
        self.directories.insert(lead.address, id);
        let lost = self.read_names(id, lead, file, doubt);
        if matches!(self.quest, Quest::Tree | Quest::Strays) {
            self.found.catalog.hides_files |= doubt.is_some() || !lost.is_empty();
            for (bytes, error) in lost {
                self.lose(id, bytes, error);
            }
        }
    }

    /// Adds the streams in the stream directory `file`.
    pub fn list_streams(&mut self, lead: &Lead, file: &File) {
        let doubt = self.found.catalog[lead.parent]
            .doubt
            .filter(|_| lead.parent != ROOT);
        let lost = self.read_names(
            lead.parent,
            lead,
            file,
            doubt.filter(|&doubt| Some(doubt) != self.volume.doubt),
        );
        if let Some((_, error)) = lost.first() {
            self.lose_streams(lead, *error);
        }
    }
}
