// SPDX-License-Identifier: GPL-2.0

//! Placing the files of a new volume.
//!
//! All entries and directories lie together, in the order of a walk through the tree, and so
//! does all data, unless a player needs another order; streams come last in both. Listing or
//! copying the tree therefore hardly seeks.

use super::{
    arrangement::{Order, Start},
    blu_ray::STREAM_UNIT,
    geometry::Demand,
    layout::{Descriptors, Layout, Media},
    tree::{Content, Node, Tree},
};
use crate::{
    record,
    runs::{Run, Runs},
    text::escape_path,
};
use anyhow::{bail, ensure, Result};
use udfrs_core::format::{
    address::{BlockAddress, BlockSize},
    attribute,
    chain::ChainLayout,
    descriptor::access,
    entry::{file_type, flag, Entry},
    extent::{Allocation, ExtentKind, Form},
    fid::Fid,
    id_mapping,
    name::{Name, Utf8},
    revision::UDF_2_00,
    space::{NON_ALLOCATABLE_FILE, NON_ALLOCATABLE_STREAM},
    tag::Sealer,
    time::{Time, Timestamp},
    vat::RESERVED_ON_DVD_R,
};
use udfrs_core::volume::limit;

/// Where a file goes. Blocks count from the start of the area for entries, or of that for data.
#[derive(Clone, Copy)]
pub struct Place {
    /// The entry. The blocks that continue its extents follow.
    pub entry: u64,
    pub chain: u64,
    /// The data, unless it is in the entry.
    pub data: Option<u64>,
    pub size: u64,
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
pub fn stays_home(node: &Node, layout: &Layout) -> bool {
    matches!(node.content, Content::Directory(_)) && !layout.vat
}

/// The entry of `node` for `location`, without its content.
pub fn bare_entry(node: &Node, layout: &Layout, location: u32, sealer: Sealer) -> Result<Entry> {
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
pub fn extents(
    node: &Node,
    length: u64,
    mut next: BlockAddress,
    size: BlockSize,
) -> Vec<Allocation> {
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
pub fn place(tree: &Tree, layout: &Layout, order: &Order) -> Result<(Vec<Place>, Demand, Runs)> {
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
