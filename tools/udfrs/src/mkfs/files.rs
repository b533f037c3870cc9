// SPDX-License-Identifier: GPL-2.0

//! Writing the files of a new volume.

use super::{
    checksums::Summer,
    layout::Mirror,
    original::Original,
    output::Output,
    placement::{bare_entry, extents, file_set_blocks, stays_home, virtual_block},
    tree::{Content, Node},
    Plan,
};
use crate::{
    record::{self, Link},
    runs::{Run, Runs},
    text::escape_path,
};
use anyhow::{Context, Result};
use std::os::unix::fs::FileExt;
use udfrs_core::format::{
    address::BlockAddress,
    entry::file_type,
    extent::{Allocation, ExtentKind, LongAd},
    fid::Fid,
    id_mapping::{MappingEntry, MappingHeader},
    tag::id,
    IntoBytes,
};

/// What a pass over the files writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    All,
    /// What lies in the area for data, in ascending order.
    Data,
    /// The rest.
    Structures,
}

impl Plan {
    /// The address of the block with this index among the entries.
    pub(super) fn home(&self, index: u64) -> BlockAddress {
        let block = match self.layout.home() {
            0 => self.at.home.start + index,
            _ => virtual_block(&self.layout, index),
        };
        BlockAddress {
            partition: self.layout.home(),
            block: block as u32,
        }
    }

    /// The first sector of the data of the file `node`, which is no directory.
    pub(super) fn first_sector(&self, node: usize) -> u64 {
        self.at.partition.start + self.at.data.start + self.places[node].data.unwrap_or(0)
    }

    fn put_home(&self, out: &mut Output<'_>, index: u64, bytes: &[u8]) -> Result<()> {
        if self.layout.metadata == Some(Mirror::Duplicate) {
            self.put(out, self.at.mirror.start + index, bytes)?;
        }
        self.put(out, self.at.home.start + index, bytes)
    }

    fn icb(&self, node: usize, id: u64) -> LongAd {
        LongAd::icb(self.home(self.places[node].entry), id, self.layout.size)
    }

    fn links(&self, node: &Node) -> Vec<Link> {
        let above = &self.tree.nodes[node.parent];
        let mut parent = Link::parent(self.icb(node.parent, above.id));
        // A stream directory may belong to any kind of file.
        if !matches!(above.content, Content::Directory(_)) {
            parent.characteristics &= !Fid::DIRECTORY;
        }
        let children = node.children().iter().map(|child| Link {
            characteristics: child.characteristics,
            icb: self.icb(child.node, child.id),
            name: child.name.clone(),
        });
        [parent].into_iter().chain(children).collect()
    }

    fn id_mapping(&self) -> Vec<u8> {
        let address = |node: usize| self.home(self.places[node].entry);
        let mut names = Vec::new();
        for (parent, node) in self
            .tree
            .nodes
            .iter()
            .enumerate()
            .filter(|(_, n)| n.kind == file_type::DIRECTORY)
        {
            for child in node.children() {
                names.push((child.id, parent, child.node));
            }
        }
        names.sort_unstable();
        let entry = |&(id, parent, node): &(u64, usize, usize)| {
            MappingEntry::new(id as u32, address(parent), address(node))
        };
        let entries: Vec<_> = names.iter().map(entry).collect();
        [
            MappingHeader::new(names.len()).as_bytes(),
            entries.as_bytes(),
        ]
        .concat()
    }

    fn non_allocatable(&self) -> Vec<Allocation> {
        let size = self.layout.size;
        let extents = |run: Run| {
            let (first, bytes) = (super::physical(run.start), size.bytes(run.end - run.start));
            record::extents(ExtentKind::Allocated, first, bytes, size)
        };
        self.defects.unusable.iter().flat_map(extents).collect()
    }

    fn write_file_set(&self, out: &mut Output<'_>) -> Result<()> {
        let (size, sealer) = (self.layout.size, self.sealer());
        let names = &self.names;
        let mut set = record::file_set(self.stamp(), names.label, names.file_set, self.domain());
        set.root = self.icb(0, 0);
        if let Some(streams) = self.system_streams {
            set.system_streams = self.icb(streams, 0);
        }
        let location = self.home(0).block;
        let bytes = record::sealed(set.as_bytes(), id::FILE_SET, location, size, sealer)?;
        self.put_home(out, 0, &bytes)?;
        (1..file_set_blocks(&self.layout)).try_for_each(|index| {
            let bytes = record::terminator(self.home(index).block, size, sealer)?;
            self.put_home(out, index, &bytes)
        })
    }

    /// Writes the data of `original` from the block `first` on, or returns it if it goes into the
    /// entry. `progress` is told the blocks of each piece.
    fn write_copy(
        &self,
        out: &mut Output<'_>,
        (index, original): (usize, &Original),
        first: Option<BlockAddress>,
        mut progress: impl FnMut(u64),
    ) -> Result<Vec<u8>> {
        let (size, mut data) = (self.layout.size, Vec::new());
        let mut summer = self.sums.as_ref().map(|_| Summer::default());
        let mut next = first.map(|first| self.at.partition.start + u64::from(first.block));
        // What fits into an entry lies in the first block.
        let runs = first.map_or_else(|| std::iter::once(0..1).collect(), |_| original.data(size));
        let patch = self.patch_for(index);
        original.copy(runs.iter(), size, |file, piece| {
            let length = piece.end - piece.start;
            if let (Some(sector), None, None) = (next, &summer, &patch) {
                out.copy(sector, file, original.path(), piece)?;
            } else {
                data.resize(length as usize, 0);
                (file.read_exact_at(&mut data, piece.start))
                    .with_context(|| escape_path(original.path()))?;
                patch.iter().for_each(|patch| patch(&mut data));
                if let Some(summer) = &mut summer {
                    summer.take(piece.start, &data);
                }
                next.map_or(Ok(()), |sector| out.put(sector, &data))?;
            }
            if let Some(next) = &mut next {
                *next += size.blocks(length);
                progress(size.blocks(length));
            }
            Ok(())
        })?;
        if let Some((sums, summer)) = self.sums.as_ref().zip(summer) {
            sums.borrow_mut()[index] = summer.finish(original.length);
        }
        Ok(if first.is_some() { Vec::new() } else { data })
    }

    /// The paths of the files whose entry or data lies among these `sectors`.
    pub(super) fn files_in(&self, sectors: &Runs) -> Vec<Vec<u8>> {
        let (size, mut paths) = (self.layout.size, Vec::new());
        let touches = |zone: &Run, first: u64, blocks: u64| {
            let start = zone.start + first;
            blocks != 0 && sectors.touches(&self.in_partition(&(start..start + blocks)))
        };
        self.tree.walk(|path, index| {
            let (node, place) = (&self.tree.nodes[index], self.places[index]);
            let blocks = match &node.content {
                Content::Copy(original) => original.data(size).count(),
                _ => size.blocks(place.size),
            };
            let zone = [&self.at.data, &self.at.home][usize::from(stays_home(node, &self.layout))];
            if touches(&self.at.home, place.entry, 1 + place.chain)
                || place.data.is_some_and(|first| touches(zone, first, blocks))
            {
                paths.push(path.to_vec());
            }
        });
        paths
    }

    /// Writes a `part` of the file set, and tells `progress` how many blocks are done.
    pub(super) fn write_files(
        &self,
        out: &mut Output<'_>,
        part: Part,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        if part != Part::Data {
            self.write_file_set(out)?;
        }
        let (size, sealer) = (self.layout.size, self.sealer());
        let mut done = 0;
        for &index in &self.order {
            let (node, place) = (&self.tree.nodes[index], self.places[index]);
            let at_home = stays_home(node, &self.layout);
            if part == Part::Data && (place.data.is_none() || at_home) {
                continue;
            }
            let address = self.home(place.entry);
            let first = place.data.map(|index| {
                if at_home {
                    self.home(index)
                } else {
                    super::physical(self.at.data.start + index)
                }
            });
            let data = match &node.content {
                Content::Bytes(bytes) => bytes.clone(),
                Content::IdMapping => self.id_mapping(),
                Content::Directory(_) => {
                    let location = |index: u64| first.map_or(address, |first| first + index).block;
                    record::directory(&self.links(node), location, size, sealer)?
                }
                Content::Copy(original) if part == Part::Structures && first.is_some() => original
                    .copy([], size, |_, _| Ok(()))
                    .map(|()| Vec::new())?,
                Content::Copy(original) => {
                    self.write_copy(out, (index, original), first, |blocks| {
                        done += blocks;
                        progress(done);
                    })?
                }
                Content::Checksums(_) => self.sums.as_ref().map_or_else(Vec::new, |sums| {
                    self.tree.checksums(|index| sums.borrow()[index])
                }),
                Content::Device(..) | Content::NonAllocatable => Vec::new(),
            };

            let mut entry = bare_entry(node, &self.layout, address.block, sealer)?;
            let mut rest = Vec::new();
            if let Some(first) = first {
                let chain: Vec<_> = (1..=place.chain)
                    .map(|at| self.home(place.entry + at))
                    .collect();
                entry.set_size(place.size);
                let extents = match node.content {
                    Content::NonAllocatable => self.non_allocatable(),
                    _ => extents(node, place.size, first, size),
                };
                rest = record::set_extents(&mut entry, &extents, &chain, size, sealer)?.concat();
                if at_home {
                    rest.extend(data);
                } else if !data.is_empty() && part != Part::Structures {
                    self.put(out, first.block.into(), &data)?;
                }
            } else {
                record::embed(&mut entry, &data)?;
            }
            if let Some(directory) = node.streams {
                let streams = self.tree.nodes[directory].children().iter();
                let bytes: u64 = streams.map(|stream| self.places[stream.node].size).sum();
                entry.fields.stream_directory = self.icb(directory, node.id);
                entry.fields.object_size = (place.size + bytes).into();
            }
            let bytes = [record::entry_block(&entry, address, size, sealer)?, rest].concat();
            if part != Part::Data {
                self.put_home(out, place.entry, &bytes)?;
            }
            done += size.blocks(bytes.len() as u64);
            progress(done);
        }
        Ok(())
    }
}
