// SPDX-License-Identifier: GPL-2.0

//! Repairs to directories, and `lost+found`.

use super::{editor::Editor, entry::extents_of};
use crate::{
    disc::file::File,
    fix::Edit,
    record::{self, Link},
};
use anyhow::{Context, Result};
use std::collections::{BTreeSet, HashSet};
use udfrs_core::format::{
    address::BlockAddress,
    entry::{file_type, flag, Entry},
    extent::Form,
    fid::Fid,
    name::{Name, Utf8},
    revision::UDF_2_00,
};

const LOST_AND_FOUND: &str = "lost+found";
/// The most bytes that count as the extension of a name, with its dot.
const LONGEST_EXTENSION: usize = 8;

fn shown(recorded: &[u8]) -> Option<String> {
    String::from_utf8(Name::decode_file_name(recorded, &Utf8)?.to_vec()).ok()
}

/// The recorded form of `stem` and `suffix`, with as much of the stem as fits.
fn fitted(mut stem: String, suffix: &str) -> Vec<u8> {
    loop {
        match Name::encode_file_name(format!("{stem}{suffix}").as_bytes(), &Utf8) {
            Ok(name) => return name.to_vec(),
            Err(_) if stem.pop().is_some() => (),
            Err(_) => return Vec::new(),
        }
    }
}

/// `wanted`, or else the first of `stem~1.ext`, `stem~2.ext` and so on that is not `taken`.
fn unique_name(wanted: &str, taken: &mut HashSet<String>) -> Vec<u8> {
    let is_extension = |&dot: &usize| {
        dot > 0 && wanted.len() - dot <= LONGEST_EXTENSION && wanted[dot..].is_ascii()
    };
    let dot = wanted.rfind('.').filter(is_extension);
    let (stem, extension) = wanted.split_at(dot.unwrap_or(wanted.len()));
    let mut name = fitted(stem.into(), extension);
    for number in 1u64.. {
        if shown(&name).is_some_and(|text| taken.insert(text)) {
            break;
        }
        name = fitted(stem.into(), &format!("~{number}{extension}"));
    }
    name
}

fn names_in(links: &[Link]) -> HashSet<String> {
    links.iter().filter_map(|link| shown(&link.name)).collect()
}

impl Editor<'_> {
    fn parent_link(&self, address: BlockAddress) -> Result<Link> {
        let parent = self.disc.read_file(address)?;
        let mut link = Link::parent(self.icb(address, parent.unique_id()));
        if !parent.is_directory() {
            link.characteristics = Fid::PARENT;
        }
        Ok(link)
    }

    /// The entries of the directory `file` that can be read and are not deleted, after `edits`.
    pub(super) fn edited_links(&self, file: &File, edits: &[Edit]) -> Result<Vec<Link>> {
        let directory = self.disc.read_directory(file);
        let asked = edits.iter().find_map(|edit| match edit {
            Edit::Parent(address) => Some(*address),
            _ => None,
        });
        let parent = asked.or(directory.parent()).unwrap_or(file.address);
        let edits: BTreeSet<&Edit> = edits.iter().collect();
        let (mut links, mut renamed) = (vec![self.parent_link(parent)?], Vec::new());
        for slot in directory
            .slots()
            .filter(|s| s.is_name() && !edits.contains(&Edit::Remove(s.offset)))
        {
            let flip = if edits.contains(&Edit::Retype(slot.offset)) {
                Fid::DIRECTORY
            } else {
                0
            };
            let link = Link {
                characteristics: slot.fid.characteristics ^ flip,
                icb: slot.fid.icb,
                name: slot.recorded_name().into(),
            };
            if edits.contains(&Edit::Rename(slot.offset)) {
                renamed.push(link)
            } else {
                links.push(link)
            }
        }
        let mut taken = names_in(&links);
        for link in renamed {
            let name = unique_name(
                shown(&link.name).as_deref().unwrap_or("unnamed"),
                &mut taken,
            );
            links.push(Link { name, ..link });
        }
        Ok(links)
    }

    /// Gives the directory `file` new data, which comes into force when its entry is written.
    ///
    /// On a full volume the old blocks are overwritten, if they are `reusable`. An interruption
    /// can then lose names, whose files the next repair puts in `lost+found`.
    pub(super) fn set_links(
        &mut self,
        file: &mut File,
        links: &[Link],
        reusable: bool,
    ) -> Result<()> {
        let (size, sealer) = (self.disc.size, self.disc.sealer());
        let length = record::directory_size(links, size);
        file.entry.change_flags(flag::SORTED | flag::CONTIGUOUS, 0);
        if length <= file.entry.room(size.length()) as u64 {
            let data = record::directory(links, |_| file.location.block, size, sealer)?;
            return Ok(record::embed(&mut file.entry, &data)?);
        }
        let (partition, needed) = (file.location.partition, size.blocks(length));
        let blocks = self.allocate(partition, needed).or_else(|full| {
            let own = self
                .disc
                .blocks_in(file)
                .flatten()
                .filter(|block| block.partition == partition);
            let mut own: Vec<BlockAddress> = own.take(needed as usize).collect();
            own.sort();
            (reusable && !self.has_cross_links && own.len() as u64 == needed)
                .then_some(own)
                .ok_or(full)
        })?;
        let own: BTreeSet<BlockAddress> = self.disc.blocks_in(file).flatten().collect();
        for &address in blocks.iter().filter(|address| !own.contains(address)) {
            self.require_unused(address)?;
        }
        let data = record::directory(links, |index| blocks[index as usize].block, size, sealer)?;
        for (&address, block) in blocks
            .iter()
            .zip(record::padded(data, size).chunks(size.length()))
        {
            self.overwrite(address, block)?;
        }
        file.entry.set_form(Form::Short);
        file.entry.set_size(length);
        let extents = extents_of(&blocks, length, size);
        self.set_extents(&mut file.entry, partition, &extents)
    }

    /// Writes an empty directory that belongs to root.
    pub(super) fn make_directory(
        &mut self,
        address: BlockAddress,
        id: u64,
        mode: u16,
        parent: BlockAddress,
    ) -> Result<()> {
        let extended = self.disc.revision() >= UDF_2_00;
        let mut entry = Entry::new(extended, file_type::DIRECTORY, Form::Embedded, self.now);
        entry.set_mode(mode);
        entry.fields.base.link_count = 1.into();
        entry.fields.end.unique_id = id.into();
        let links = [Link::parent(self.icb(parent, 0))];
        let (size, sealer) = (self.disc.size, self.disc.sealer());
        let bytes = record::directory(&links, |_| address.block, size, sealer)?;
        record::embed(&mut entry, &bytes)?;
        self.write_entry(address, &entry)
    }

    fn root(&self) -> Result<BlockAddress> {
        Ok(self
            .disc
            .file_set
            .context("there is no file set")?
            .1
            .root
            .address())
    }

    pub(super) fn make_root(&mut self) -> Result<()> {
        let root = self.root()?;
        self.make_directory(root, 0, 0o755, root)
    }

    fn write_directory(&mut self, mut file: File, links: &[Link]) -> Result<()> {
        self.set_links(&mut file, links, true)?;
        self.flush()?;
        self.rewrite_entry(&file)
    }

    /// Finds or makes `lost+found`. If a file has that name, it gets a number.
    fn lost_and_found(&mut self) -> Result<BlockAddress> {
        let root = self.disc.read_file(self.root()?)?;
        let mut links = self.edited_links(&root, &[])?;
        let is_directory = |link: &&Link| link.characteristics & Fid::DIRECTORY != 0;
        let others: Vec<Link> = links
            .iter()
            .filter(|link| !is_directory(link))
            .cloned()
            .collect();
        let name = unique_name(LOST_AND_FOUND, &mut names_in(&others));
        if let Some(link) = links
            .iter()
            .filter(is_directory)
            .find(|link| shown(&link.name) == shown(&name))
        {
            return Ok(link.icb.address());
        }
        let (address, id) = (
            self.allocate(root.location.partition, 1)?[0],
            self.take_id(),
        );
        self.make_directory(address, id, 0o700, root.address)?;
        links.push(Link {
            characteristics: Fid::DIRECTORY,
            icb: self.icb(address, id),
            name,
        });
        self.write_directory(root, &links)?;
        Ok(address)
    }

    /// Names each of `orphans` after its block, and after its old name if that is known.
    /// The next round corrects the parent entries and the link counts.
    pub(super) fn reconnect(&mut self, orphans: &[(BlockAddress, Option<&[u8]>)]) -> Result<()> {
        let home = self.lost_and_found()?;
        let home = self.disc.read_file(home)?;
        let mut links = self.edited_links(&home, &[])?;
        let mut taken = names_in(&links);
        for &(address, old) in orphans {
            let mut file = self.disc.read_file(address)?;
            if file.is_stream() {
                file.entry.change_flags(flag::STREAM, 0);
                file.entry.fields.end.unique_id = self.take_id().into();
                self.rewrite_entry(&file)?;
            }
            let old = old
                .and_then(shown)
                .map_or(String::new(), |old| format!("-{old}"));
            let id = self.take_id();
            links.push(Link {
                characteristics: if file.is_directory() {
                    Fid::DIRECTORY
                } else {
                    0
                },
                icb: self.icb(address, id),
                name: unique_name(&format!("#{}{old}", address.block), &mut taken),
            });
        }
        self.write_directory(home, &links)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_name_keeps_its_extension_and_fits() {
        let long = "n".repeat(250) + ".txt";
        let mut taken =
            HashSet::from(["a.txt".into(), "a~1.txt".into(), ".rc".into(), long.clone()]);
        let mut rename = |name: &str| shown(&unique_name(name, &mut taken)).unwrap();
        assert_eq!(
            ["a.txt", ".rc", "new"].map(&mut rename),
            ["a~2.txt", ".rc~1", "new"]
        );
        assert_eq!(rename(&long), "n".repeat(248) + "~1.txt");
    }
}
