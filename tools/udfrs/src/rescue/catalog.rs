// SPDX-License-Identifier: GPL-2.0

//! Every file that has been found, and where on the medium its data is.
//!
//! There may be millions, so a node is small and has nothing on the heap.

use crate::{
    disc::{file::File, partition::Mapping, Disc},
    runs::{Run, Runs},
};
use std::{collections::BTreeMap, iter};
use udfrs_core::format::{
    address::BlockAddress,
    entry::{ExtendedFileEntry, FileEntry},
    extent::{ExtentKind, Form},
    time::Time,
};

/// The index of a node.
pub type Id = u32;

/// The target directory itself.
pub const ROOT: Id = 0;
/// Where the files without a path go.
pub const LOST_FOUND: Id = 1;
/// Where the files go that the volume no longer has.
pub const DELETED: Id = 2;
/// Where the files go that an earlier run took for current.
pub const SUPERSEDED: Id = 3;

/// The most names, and the most pieces of data.
pub const MOST_ITEMS: usize = 1 << 25;
/// How deep directories are nested, since each level is held open.
const MOST_DEPTH: usize = 256;

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A directory of rescue's own, which is made only if something goes into it.
    Folder,
    Directory,
    File,
    Symlink,
    Fifo,
    Socket,
    Device,
    /// Another name of the node that [`Node::size`] gives.
    Link,
    /// A name whose entry is lost.
    Unknown,
}

/// Why a file may not be what the volume last held under its name. A later one weighs more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    Zeros,
    VatLost,
    SessionLost,
    Unproven,
    Layout,
    Sparing,
    Start,
    OtherVolume,
    Name,
    Damaged,
    Stale,
    Earlier,
}

impl Doubt {
    /// In words.
    pub fn text(self) -> &'static str {
        match self {
            Self::Zeros => "it has sectors of zeros, and no map tells whether they were read",
            Self::VatLost => "the newest VAT is lost, and a newer version may be lost with it",
            Self::SessionLost => "a later session is damaged, and may have had a newer version",
            Self::Unproven => "nothing shows that it was not deleted",
            Self::Layout => "the layout of the metadata is a guess",
            Self::Sparing => "the sparing tables are lost, so parts may be out of date",
            Self::Start => "the start of the partition is a guess",
            Self::OtherVolume => "it is of another session, format or image",
            Self::Name => "its name is from a damaged or earlier state of the directory",
            Self::Damaged => "its entry or its list of extents is damaged",
            Self::Stale => "it was deleted, and its blocks may have been used again",
            Self::Earlier => "its entry is lost, and this is an earlier version",
        }
    }
}

/// A name in [`Catalog::names`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Label {
    start: u32,
    length: u8,
}

/// A name, and the file that has it.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// The directory that it is in, or the file that it is a stream of.
    pub parent: Id,
    pub label: Label,
    pub kind: Kind,
    pub doubt: Option<Doubt>,
    pub is_stream: bool,
    pub mode: u16,
    pub size: u64,
    pub modified: Time,
    /// What tells this version of this file from all others, in any run.
    pub key: u64,
}

impl Node {
    /// A node that knows only its place.
    pub fn new(parent: Id, label: Label, kind: Kind) -> Self {
        Self {
            parent,
            label,
            kind,
            doubt: None,
            is_stream: false,
            mode: 0o700,
            size: 0,
            modified: Time::default(),
            key: 0,
        }
    }
}

/// Bytes of a file that follow each other on the medium.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    /// Its first byte on the medium.
    pub source: u64,
    /// Its first byte in the file.
    pub offset: u64,
    pub length: u32,
    pub node: Id,
}

impl Piece {
    /// Its bytes in the file.
    pub fn bytes(&self) -> Run {
        self.offset..self.offset + u64::from(self.length)
    }

    /// Where some of those are on the medium.
    pub fn locate(&self, bytes: &Run) -> Run {
        self.source + (bytes.start - self.offset)..self.source + (bytes.end - self.offset)
    }
}

/// Bytes of a file or directory that no copying can bring. None at all stands for its entry.
#[derive(Clone, Debug)]
pub struct Loss {
    pub node: Id,
    pub bytes: Run,
    pub cause: &'static str,
    /// The block of the medium that is to blame.
    pub block: Option<u64>,
}

/// All that is known of the files.
pub struct Catalog {
    pub nodes: Vec<Node>,
    names: Vec<u8>,
    pub pieces: Vec<Piece>,
    pub losses: Vec<Loss>,
    /// The targets of symbolic links.
    pub targets: BTreeMap<Id, Vec<u8>>,
    /// The bytes of the medium that hold lost descriptors.
    pub needed: Runs,
    /// Whether there may be files that the tree does not lead to.
    pub hides_files: bool,
    /// Whether something was left out, as there was too much.
    pub overflowed: bool,
}

impl Default for Catalog {
    fn default() -> Self {
        let mut catalog = Self {
            nodes: Vec::new(),
            names: Vec::new(),
            pieces: Vec::new(),
            losses: Vec::new(),
            targets: BTreeMap::new(),
            needed: Runs::default(),
            hides_files: false,
            overflowed: false,
        };
        catalog.folder(ROOT, "");
        catalog.folder(ROOT, "lost+found");
        catalog.folder(LOST_FOUND, "deleted");
        catalog.folder(LOST_FOUND, "superseded");
        catalog
    }
}

impl Catalog {
    /// Keeps `name`, which has at most 255 bytes.
    pub fn label(&mut self, name: &[u8]) -> Label {
        let Ok(start) = u32::try_from(self.names.len()) else {
            self.overflowed = true;
            return Label::default();
        };
        self.names.extend_from_slice(name);
        let length = name.len() as u8;
        Label { start, length }
    }

    /// The bytes of a name.
    pub fn name(&self, label: Label) -> &[u8] {
        &self.names[label.start as usize..][..label.length.into()]
    }

    /// Adds a node.
    pub fn add(&mut self, node: Node) -> Id {
        self.nodes.push(node);
        self.nodes.len() as Id - 1
    }

    /// Adds a directory of rescue's own.
    pub fn folder(&mut self, parent: Id, name: &str) -> Id {
        let label = self.label(name.as_bytes());
        self.add(Node::new(parent, label, Kind::Folder))
    }

    /// Tells whether nothing has been found.
    pub fn is_empty(&self) -> bool {
        self.nodes.iter().all(|node| node.kind == Kind::Folder)
    }

    /// All the nodes.
    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.nodes.len() as Id
    }

    /// `id` and the nodes above it, without the root.
    pub fn ancestry(&self, id: Id) -> impl Iterator<Item = Id> + '_ {
        iter::successors(Some(id), |&id| Some(self[id].parent)).take_while(|&id| id != ROOT)
    }

    /// Tells whether `id` is `top` or lies below it.
    pub fn is_below(&self, id: Id, top: Id) -> bool {
        self.ancestry(id).any(|above| above == top)
    }

    /// Tells whether nothing more may be put below `id`.
    pub fn is_deep(&self, id: Id) -> bool {
        self.ancestry(id).nth(MOST_DEPTH).is_some()
    }

    /// The directory that a node goes into, and its name there. A stream goes beside its file.
    pub fn place(&self, id: Id) -> (Id, Vec<u8>) {
        let (node, name) = (&self[id], self.name(self[id].label));
        let owner = &self[node.parent];
        if !node.is_stream || (owner.kind == Kind::Folder && node.parent != ROOT) {
            return (node.parent, name.to_vec());
        }
        (owner.parent, [self.name(owner.label), b":", name].concat())
    }

    /// The path of a node, without a slash at either end.
    pub fn path(&self, id: Id) -> Vec<u8> {
        let (directory, name) = self.place(id);
        let above = self.ancestry(directory);
        let mut names = Vec::from_iter(above.map(|id| self.name(self[id].label)));
        names.reverse();
        names.push(&name);
        names.join(&b'/')
    }
}

impl std::ops::Index<Id> for Catalog {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        &self.nodes[id as usize]
    }
}

impl std::ops::IndexMut<Id> for Catalog {
    fn index_mut(&mut self, id: Id) -> &mut Node {
        &mut self.nodes[id as usize]
    }
}

/// Where bytes of a file are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whence {
    /// From this byte of the medium on.
    Medium(u64),
    /// They are zeros.
    Hole,
    /// The extent leads nowhere.
    Nowhere,
}

/// Bytes of a file, less than 2^30 of them.
pub struct Span {
    pub bytes: Run,
    pub whence: Whence,
}

impl Span {
    /// Its bytes on the medium.
    pub fn on_medium(&self) -> Option<Run> {
        let Whence::Medium(start) = self.whence else {
            return None;
        };
        Some(start..start + (self.bytes.end - self.bytes.start))
    }
}

/// Goes through the body of `file`, as far as its extents reach.
pub fn spans<'a>(disc: &'a Disc<'_>, file: &'a File) -> impl Iterator<Item = Span> + 'a {
    let (size, end) = (disc.size, file.entry.size());
    let locate = move |address: BlockAddress| {
        if disc.is_mirrored(address.partition) {
            // This finds out which copy can be read.
            let _ = disc.decode(address, |_| Ok(()));
        }
        let sector = disc.sector(address, disc.good_replica(address));
        sector.map(|sector| size.bytes(sector.0)).ok()
    };
    let embedded = (file.entry.form() == Form::Embedded && end != 0).then(|| {
        let header = if file.entry.is_extended() {
            size_of::<ExtendedFileEntry>()
        } else {
            size_of::<FileEntry>()
        };
        let skip = (header + file.entry.attributes.len()) as u64;
        let whence = locate(file.location).map(|start| Whence::Medium(start + skip));
        Span {
            bytes: 0..end,
            whence: whence.unwrap_or(Whence::Nowhere),
        }
    });
    // Each extent starts a block of the file, as the driver has it.
    let starts = file.extents.iter().scan(0, move |next, extent| {
        let length = size.bytes(size.blocks(extent.bytes.into()));
        *next += length;
        (*next - length < end).then(|| (extent, *next - length..end.min(*next)))
    });
    let of_extents = starts.flat_map(move |(extent, all)| {
        let partition = disc.partition(extent.address.partition).ok();
        // Each aligned group of `step` blocks lies in consecutive sectors.
        let step = match partition.map(|partition| &partition.mapping) {
            Some(Mapping::Plain) => 1 << u32::BITS,
            Some(Mapping::Sparable(sparing)) => sparing.map.packet_length.get().into(),
            _ => 1,
        };
        let mut rest = all.clone();
        iter::from_fn(move || {
            let address = extent.address + size.block_of(rest.start - all.start).0;
            let group = move |address: BlockAddress| step - u64::from(address.block) % step;
            let (whence, mut blocks) = match extent.kind {
                _ if rest.is_empty() => return None,
                ExtentKind::Recorded => match locate(address) {
                    Some(start) => (Whence::Medium(start), group(address)),
                    None => (Whence::Nowhere, u64::MAX),
                },
                _ => (Whence::Hole, u64::MAX),
            };
            if let Whence::Medium(start) = whence {
                let length = size.blocks(rest.end - rest.start);
                while blocks < length
                    && locate(address + blocks) == Some(start + size.bytes(blocks))
                {
                    blocks += group(address + blocks);
                }
                if let Some(partition) = partition.filter(|found| found.is_physical()) {
                    blocks = blocks.min((partition.length - address.block).into());
                }
            }
            let bytes = rest.start..rest.end.min(rest.start.saturating_add(size.bytes(blocks)));
            rest.start = bytes.end;
            Some(Span { bytes, whence })
        })
    });
    embedded.into_iter().chain(of_extents)
}
