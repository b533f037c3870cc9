// SPDX-License-Identifier: GPL-2.0

//! Placing the files of a new volume, and writing them.
//!
//! All entries and directories lie together, in the order of a walk through the tree, and so
//! does all data, unless a player needs another order; streams come last in both. Listing or
//! copying the tree therefore hardly seeks.

use super::{
    arrangement::{Order, Start},
    blu_ray::STREAM_UNIT,
    checksums::Summer,
    geometry::Demand,
    layout::{Descriptors, Layout, Media, Mirror},
    original::Original,
    output::Output,
    tree::{Content, Node, Tree},
    Plan,
};
use crate::{
    record::{self, Link},
    runs::{Run, Runs},
    text::escape_path,
};
use anyhow::{bail, ensure, Context, Result};
use std::os::unix::fs::FileExt;
use udfrs_core::format::{
    address::{BlockAddress, BlockSize},
    attribute,
    chain::ChainLayout,
    descriptor::access,
    entry::{file_type, flag, Entry},
    extent::{Allocation, ExtentKind, Form, LongAd},
    fid::Fid,
    id_mapping::{self, MappingEntry, MappingHeader},
    name::{Name, Utf8},
    revision::UDF_2_00,
    space::{NON_ALLOCATABLE_FILE, NON_ALLOCATABLE_STREAM},
    tag::{id, Sealer},
    time::{Time, Timestamp},
    vat::RESERVED_ON_DVD_R,
    IntoBytes,
};
use udfrs_core::volume::limit;

/// Where a file goes. Blocks count from the start of the area for entries, or of that for data.
#[derive(Clone, Copy)]
pub struct Place {
    /// The entry. The blocks that continue its extents follow.
    entry: u64,
    chain: u64,
    /// The data, unless it is in the entry.
    data: Option<u64>,
    size: u64,
}

/// What a pass over the files writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    All,
    /// What lies in the area for data, in ascending order.
    Data,
    /// The rest.
    Structures,
}

/// The virtual block of the entry with this `index`, on a volume with a VAT.
pub fn virtual_block(layout: &Layout, index: u64) -> u64 {
    match layout.media {
        Media::Dvdr if index >= RESERVED_ON_DVD_R.start => {
            index - RESERVED_ON_DVD_R.start + RESERVED_ON_DVD_R.end
        }
        _ => index,
    }
}

/// The blocks in the file set sequence. An extent behind a VAT has only one.
pub fn file_set_blocks(layout: &Layout) -> u64 {
    2 - u64::from(layout.vat)
}

/// Adds the files that the layout calls for, and returns the index of the system stream directory.
pub fn add_system_files(tree: &mut Tree, layout: &Layout, now: Time) -> Result<Option<usize>> {
    let system = |content: Content, flags: u16| Node {
        flags,
        ..Node::new(file_type::REGULAR, content, now)
    };
    if layout.revision < UDF_2_00 {
        if layout.tables != 0 {
            let name = NON_ALLOCATABLE_FILE.as_bytes();
            let recorded = Name::encode(name, &Utf8)?;
            ensure!(
                tree.nodes[0]
                    .children()
                    .iter()
                    .all(|child| child.name != *recorded),
                "UDF 1.50 reserves the name Non-Allocatable Space"
            );
            tree.nodes
                .push(system(Content::NonAllocatable, flag::SYSTEM));
            tree.link(0, name, tree.nodes.len() - 1, Fid::HIDDEN)?;
        }
        return Ok(None);
    }

    let mut streams = Vec::new();
    streams
        .extend((layout.tables != 0).then_some((NON_ALLOCATABLE_STREAM, Content::NonAllocatable)));
    streams.extend(
        (layout.access == access::READ_ONLY).then_some((id_mapping::NAME, Content::IdMapping)),
    );
    if streams.is_empty() {
        return Ok(None);
    }
    let parent = tree.nodes.len();
    let empty = Content::Directory(Vec::new());
    let directory = Node::new(file_type::STREAM_DIRECTORY, empty, now);
    tree.nodes.push(Node {
        parent,
        links: 1,
        ..directory
    });
    for (name, content) in streams {
        tree.nodes
            .push(system(content, flag::SYSTEM | flag::STREAM));
        tree.link(parent, name.as_bytes(), tree.nodes.len() - 1, Fid::METADATA)?;
    }
    Ok(Some(parent))
}

/// Tells whether the data of `node` lies among the entries.
fn stays_home(node: &Node, layout: &Layout) -> bool {
    matches!(node.content, Content::Directory(_)) && !layout.vat
}

/// The entry of `node` for `location`, without its content.
fn bare_entry(node: &Node, layout: &Layout, location: u32, sealer: Sealer) -> Result<Entry> {
    // A short descriptor cannot lead into another partition.
    let form = match layout.descriptors {
        Descriptors::Long if layout.metadata.is_none() => Form::Long,
        _ if layout.home() == 0 || stays_home(node, layout) => Form::Short,
        _ => Form::Long,
    };
    let [accessed, modified, changed] = node.times.map(|time| Timestamp::new(time, 0));
    // No other time should precede the creation (DCN-5153).
    let created = Timestamp::new(node.times.into_iter().fold(node.times[0], Time::min), 0);
    let mut entry = Entry::new(layout.extended, node.kind, form, created);
    entry.set_mode(node.mode);
    entry.change_flags(0, node.flags);
    let fields = &mut entry.fields;
    fields.accessed = accessed;
    fields.modified = modified;
    fields.changed = changed;
    fields.base.uid = node.uid.into();
    fields.base.gid = node.gid.into();
    fields.base.link_count = node.links.into();
    fields.end.unique_id = node.id.into();
    if let Content::Device(major, minor) = node.content {
        entry.attributes = attribute::device_space((major, minor), location, &sealer)?;
    }
    Ok(entry)
}

/// The extents that the entry of the Non-Allocatable Space certainly has room for.
pub fn non_allocatable_room(layout: &Layout) -> usize {
    let entry = record::system_entry(true, file_type::REGULAR, Timestamp::new(Time::default(), 0));
    // A run that grows past the longest extent takes two.
    entry.room(layout.size.length()) / Form::Long.size() / 2
}

/// The blocks of `node`, which has `length` bytes, in runs that are all data or all hole.
fn stretches(node: &Node, length: u64, size: BlockSize) -> Vec<(ExtentKind, Run)> {
    let all = 0..size.blocks(length);
    let Content::Copy(original) = &node.content else {
        return vec![(ExtentKind::Recorded, all)];
    };
    let data = original.data(size);
    let recorded = data.iter().map(|run| (ExtentKind::Recorded, run));
    let holes = data.gaps(all).map(|run| (ExtentKind::Hole, run));
    let mut stretches: Vec<_> = recorded.chain(holes).collect();
    stretches.sort_unstable_by_key(|(_, run)| run.start);
    stretches
}

/// The most blocks in an extent of `node`.
fn longest_extent(node: &Node, size: BlockSize) -> u64 {
    let is_stream = node.kind == file_type::REAL_TIME;
    size.longest_extent() - size.longest_extent() % if is_stream { STREAM_UNIT.into() } else { 1 }
}

/// The extents of `node`, whose data lies in order from `next` on.
fn extents(node: &Node, length: u64, mut next: BlockAddress, size: BlockSize) -> Vec<Allocation> {
    let mut extents = Vec::new();
    for (kind, run) in stretches(node, length, size) {
        let bytes = size.bytes(run.end).min(length) - size.bytes(run.start);
        let longest = longest_extent(node, size);
        extents.extend(record::extents_up_to(kind, next, bytes, longest, size));
        if kind == ExtentKind::Recorded {
            next = next + (run.end - run.start);
        }
    }
    extents
}

/// Gives each file its place. Also returns the blocks among the entries that it leaves free.
pub(super) fn place(
    tree: &Tree,
    layout: &Layout,
    order: &Order,
) -> Result<(Vec<Place>, Demand, Runs)> {
    let size = layout.size;
    let mut demand = Demand {
        home: file_set_blocks(layout),
        ..Demand::default()
    };
    let mut places = Vec::with_capacity(tree.nodes.len());
    let mut gaps = Runs::default();
    for (index, node) in tree.nodes.iter().enumerate() {
        // The root follows the file set descriptor.
        if index < 2 {
            let next = demand.home.next_multiple_of(layout.separation());
            gaps.insert(demand.home..next);
            demand.home = next;
        }
        let length = match &node.content {
            Content::IdMapping => {
                let names = (tree.files + tree.directories - 1) as usize;
                id_mapping::offset_of(names) as u64
            }
            Content::Directory(children) => {
                let names = [0]
                    .into_iter()
                    .chain(children.iter().map(|child| child.name.len()));
                record::slot_sizes(names, size).iter().sum::<usize>() as u64
            }
            _ => node.length(),
        };
        let entry = bare_entry(node, layout, 0, Sealer::default())?;
        let room = entry.room(size.length());
        let mut place = Place {
            entry: demand.home,
            chain: 0,
            data: None,
            size: length,
        };
        demand.home += 1;
        // A disc gets its entries from a rehearsal, when the sums are not final.
        let stays_out =
            node.flags & flag::SYSTEM != 0 || matches!(node.content, Content::Checksums(_));
        if layout.descriptors != Descriptors::Embedded || length > room as u64 || stays_out {
            let (mut extents, mut blocks) = (0, 0);
            for (kind, run) in stretches(node, length, size) {
                extents += (run.end - run.start).div_ceil(longest_extent(node, size));
                if kind == ExtentKind::Recorded {
                    blocks += run.end - run.start;
                }
            }
            place.chain = ChainLayout::new(entry.form(), room, size)?.blocks(extents);
            if let Content::Copy(original) = &node.content {
                if extents + place.chain > limit::DESCRIPTORS {
                    let (path, cause) = (escape_path(original.path()), limit::past::DESCRIPTORS);
                    bail!("{path}: its data and holes go {cause}");
                }
            }
            demand.home += place.chain;
            // What is not at home holds its count of blocks until it gets its place.
            place.data = Some(blocks);
            if stays_home(node, layout) {
                place.data = Some(demand.home);
                demand.home += blocks;
            }
        }
        places.push(place);
    }
    for &(index, start) in order {
        let Some(data) =
            (places[index].data.as_mut()).filter(|_| !stays_home(&tree.nodes[index], layout))
        else {
            continue;
        };
        let first = match start {
            Start::Next => demand.data,
            Start::Aligned => demand.data.next_multiple_of(layout.packet.into()),
            Start::At(block) => block,
        };
        demand.data = first + std::mem::replace(data, first);
        ensure!(
            demand.data <= u32::MAX.into(),
            "the files need more blocks than UDF can count"
        );
    }
    demand.virtual_blocks = virtual_block(layout, demand.home);
    Ok((places, demand, gaps))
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
