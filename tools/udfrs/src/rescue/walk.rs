// SPDX-License-Identifier: GPL-2.0

//! Following names to entries, past any damage.

use super::{
    catalog::{Catalog, Doubt, Id, Kind, Label, Loss, Node, LOST_FOUND, MOST_ITEMS},
    medium::Medium,
    standing::{Evidence, Standing},
    volume::{Layer, Volume},
};
use crate::{
    acl,
    cli::Progress,
    disc::file::File,
    runs::{Run, Runs},
    store::Source,
};
use std::collections::{BTreeMap, HashMap};
use udfrs_core::format::{
    address::BlockAddress,
    entry::{file_type, flag},
    error::{Error, ErrorKind, Place},
    extent::Allocation,
    fid::Fid,
    space::NON_ALLOCATABLE_FILE,
};

/// Which files a walk is after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quest {
    /// Those in the tree.
    Tree,
    /// Those that have lost their way into it, unless they are known to be deleted.
    Strays,
    /// Those that are known to be deleted.
    Stale,
    /// Those that an earlier generation had, and no later one.
    Generation,
}

/// A name that is still to be followed.
#[derive(Clone, Copy)]
pub struct Lead {
    /// The directory, or the file whose stream or stream directory this is.
    pub parent: Id,
    pub label: Label,
    pub address: BlockAddress,
    /// The unique ID that the FID gives, or 0.
    pub id: u32,
    pub role: Role,
    pub doubt: Option<Doubt>,
    pub is_directory: bool,
}

/// What a lead is to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Root,
    Named,
    Unnamed,
    StreamDirectory,
    Stream,
}

/// What the walks over a medium have found.
#[derive(Default)]
pub struct Found {
    pub catalog: Catalog,
    /// The bytes of the medium whose descriptors have been used.
    pub used: Runs,
    /// The bytes of the medium that belong to large files.
    pub data: Runs,
    /// Each file, by its key.
    pub files: HashMap<u64, Id>,
    /// The directories of earlier generations, by their place.
    former: HashMap<(Id, Vec<u8>), Id>,
    /// How many of the pieces are those of other volumes, and sorted by their source.
    pub sorted: usize,
}

impl Found {
    /// Prepares for another volume, which may share data with those so far.
    pub fn next_volume(&mut self) {
        (self.catalog.pieces).sort_unstable_by_key(|piece| piece.source);
        self.sorted = self.catalog.pieces.len();
    }

    /// Tells whether an earlier volume has a file of this `size` that starts at `source`.
    pub fn has_data(&self, source: u64, size: u64) -> bool {
        let pieces = &self.catalog.pieces[..self.sorted];
        let at = pieces.partition_point(|piece| piece.source < source);
        (pieces.get(at)).is_some_and(|at| at.source == source && self.catalog[at.node].size == size)
    }
}

/// A walk over one volume.
pub struct Walk<'w, 'a> {
    pub medium: &'w Medium<'a>,
    pub volume: &'w Volume<'w>,
    pub found: &'w mut Found,
    pub quest: Quest,
    /// What tells strays from the entries of deleted files.
    pub evidence: Evidence,
    /// The directories that have been met, even if their entries are lost.
    pub directories: BTreeMap<BlockAddress, Id>,
    /// The directories that no name has led to, and what each takes for its parent.
    pub unnamed: BTreeMap<BlockAddress, Option<BlockAddress>>,
    /// The node for the root, for as long as its address is not known.
    pub root: Option<Id>,
    pub leads: Vec<Lead>,
    /// The names that count only if their files have no other.
    pub doubtful: Vec<Lead>,
    progress: Progress,
}

fn kind_of(file: &File) -> Option<Kind> {
    Some(match file.entry.file_type() {
        file_type::DIRECTORY | file_type::STREAM_DIRECTORY => Kind::Directory,
        file_type::REGULAR | file_type::REAL_TIME | file_type::UNSPECIFIED => Kind::File,
        file_type::SYMLINK => Kind::Symlink,
        file_type::FIFO => Kind::Fifo,
        file_type::SOCKET => Kind::Socket,
        file_type::BLOCK_DEVICE | file_type::CHARACTER_DEVICE => Kind::Device,
        _ => return None,
    })
}

impl<'w, 'a> Walk<'w, 'a> {
    /// Prepares to add to `found`.
    pub fn new(medium: &'w Medium<'a>, volume: &'w Volume<'w>, found: &'w mut Found) -> Self {
        Self {
            medium,
            volume,
            found,
            quest: Quest::Tree,
            evidence: Evidence::default(),
            directories: BTreeMap::new(),
            unnamed: BTreeMap::new(),
            root: None,
            leads: Vec::new(),
            doubtful: Vec::new(),
            progress: Progress::new("files"),
        }
    }

    fn start(&mut self, parent: Id, label: Label, address: BlockAddress, role: Role) {
        self.leads.push(Lead {
            parent,
            label,
            address,
            id: 0,
            role,
            doubt: None,
            is_directory: role == Role::Root,
        });
    }

    /// Adds the tree of the root at `address` below `top`.
    pub fn tree(&mut self, address: BlockAddress, top: Id) {
        self.start(top, Label::default(), address, Role::Root);
        self.drain();
    }

    /// The name of a file that has none.
    pub fn number(&mut self, address: BlockAddress) -> Label {
        (self.found.catalog).label(format!("#{}", address.block).as_bytes())
    }

    /// Adds the file or tree at `address` to `top`, under its number.
    pub fn stray(&mut self, address: BlockAddress, top: Id) {
        self.start(top, Label::default(), address, Role::Unnamed);
        self.drain();
    }

    /// Follows all names. Each round goes over the medium once, in ascending order.
    pub fn drain(&mut self) {
        let disc = &self.volume.disc;
        while !self.leads.is_empty() || !self.doubtful.is_empty() {
            let mut round = std::mem::take(&mut self.leads);
            if round.is_empty() {
                round = std::mem::take(&mut self.doubtful);
            }
            round.sort_by_cached_key(|lead| disc.sector(lead.address, 0).ok());
            for lead in round {
                if self.medium.is_stopped() {
                    self.found.catalog.hides_files = true;
                    break;
                }
                self.follow(lead);
                self.progress.show(self.found.files.len() as u64, 0);
            }
        }
    }

    /// The bytes of each copy of a block.
    pub fn copies(&self, address: BlockAddress) -> impl Iterator<Item = Run> + 'w {
        let disc = &self.volume.disc;
        let sectors = (0..2).filter_map(move |replica| disc.sector(address, replica).ok());
        sectors.map(|sector| disc.size.bytes(sector.0)..disc.size.bytes(sector.0 + 1))
    }

    /// Tells whether the block at `address` has been used.
    pub fn has_used(&self, address: BlockAddress) -> bool {
        (self.copies(address)).any(|bytes| self.found.used.touches(&bytes))
    }

    /// Notes that the block at `address` has been used.
    pub fn use_up(&mut self, address: BlockAddress) {
        let copies = self.copies(address);
        self.found.used.extend(copies);
    }

    /// Notes that `node` lacks `bytes` because of `error`.
    pub fn lose(&mut self, node: Id, bytes: Run, error: Error) {
        let size = self.volume.disc.size;
        let copies = match error.place {
            Place::Block(address) => Vec::from_iter(self.copies(address)),
            Place::Sector(sector) => {
                Vec::from_iter(Some(size.bytes(sector.0)..size.bytes(sector.0 + 1)))
            }
            _ => Vec::new(),
        };
        let obstacle = copies.first().and_then(|bytes| self.medium.obstacle(bytes));
        self.found.catalog.losses.push(Loss {
            node,
            bytes,
            cause: obstacle.unwrap_or(error.cause),
            block: copies.first().map(|bytes| size.block_of(bytes.start).0),
        });
        self.found.catalog.needed.extend(copies);
    }

    pub fn node(&mut self, lead: &Lead, kind: Kind) -> Node {
        let label = match lead.role {
            Role::Unnamed => self.number(lead.address),
            _ => lead.label,
        };
        Node {
            is_stream: matches!(lead.role, Role::Stream | Role::StreamDirectory),
            doubt: lead.doubt.max(self.volume.doubt),
            ..Node::new(lead.parent, label, kind)
        }
    }

    /// Notes a name whose entry is lost.
    fn dead_end(&mut self, lead: &Lead, error: Error) {
        // A doubtful name may well be that of a deleted file.
        let is_telling = lead.doubt.is_none() || error.kind == ErrorKind::Io;
        let is_current = matches!(self.quest, Quest::Tree | Quest::Strays);
        if !is_current || lead.role == Role::Unnamed || !is_telling {
            return;
        }
        let id = match lead.role {
            Role::Root => lead.parent,
            Role::StreamDirectory => return self.lose_streams(lead, error),
            _ if lead.is_directory => self.add_directory(lead),
            _ => {
                let node = self.node(lead, Kind::Unknown);
                self.found.catalog.add(node)
            }
        };
        if lead.is_directory {
            self.directories.insert(lead.address, id);
            self.found.catalog.hides_files = true;
        }
        self.lose(id, 0..0, error.at(lead.address));
    }

    pub fn lose_streams(&mut self, lead: &Lead, error: Error) {
        let node = self.node(lead, Kind::Unknown);
        let id = self.found.catalog.add(node);
        self.lose(id, 0..0, error.at(lead.address));
        self.restrict(lead.parent);
    }

    /// Leaves a file that may have an ACL to its owner, since its mode alone may allow more.
    pub fn restrict(&mut self, id: Id) {
        let node = &mut self.found.catalog[id];
        node.mode = acl::owner_only(node.mode);
    }

    fn add_directory(&mut self, lead: &Lead) -> Id {
        let mut node = self.node(lead, Kind::Directory);
        if self.found.catalog.is_deep(node.parent) {
            (node.parent, node.label) = (LOST_FOUND, self.number(lead.address));
        }
        let catalog = &mut self.found.catalog;
        if self.quest != Quest::Generation {
            return catalog.add(node);
        }
        // It is made only for a file that has gone.
        node.kind = Kind::Folder;
        let place = (node.parent, catalog.name(node.label).to_vec());
        *(self.found.former.entry(place)).or_insert_with(|| catalog.add(node))
    }

    /// Gives a directory that was found by itself the name that `lead` has for it.
    fn adopt(&mut self, lead: &Lead, id: Id) {
        let catalog = &mut self.found.catalog;
        let fits = !catalog.is_below(lead.parent, id) && !catalog.is_deep(lead.parent);
        if lead.role == Role::Named && fits && self.unnamed.remove(&lead.address).is_some() {
            (catalog[id].parent, catalog[id].label) = (lead.parent, lead.label);
            if catalog[id].kind == Kind::Folder {
                catalog[id].kind = Kind::Directory;
                let error = self.volume.disc.read_file(lead.address).err();
                self.lose(
                    id,
                    0..0,
                    error
                        .unwrap_or(Error::corrupt("not a directory"))
                        .at(lead.address),
                );
            }
        }
    }

    /// Reads the entry that `lead` is for, and tells what can be said against it.
    fn read(&self, lead: &Lead) -> Result<(File, Kind, Option<Doubt>), Error> {
        let (volume, file) = (self.volume, self.volume.disc.read_file(lead.address)?);
        let other = Error::corrupt("another file's entry is there").at(lead.address);
        let kind = kind_of(&file).ok_or(other)?;
        let is_earlier =
            (file.chain.iter().chain([&file.location])).any(|&block| volume.is_outdated(block));
        let is_loose = volume.is_remapped || self.quest != Quest::Tree;
        // A further name of a file has a later ID than its entry, but never an earlier one.
        let (own, named) = (file.unique_id() as u32, lead.id);
        if is_loose && named != 0 && (own > named || (own < named && is_earlier)) {
            return Err(other);
        }
        let wants_directory = matches!(lead.role, Role::Root | Role::StreamDirectory);
        if (wants_directory || lead.role == Role::Stream) && wants_directory != file.is_directory()
        {
            return Err(other);
        }
        let in_home = |extent: &Allocation| extent.address.partition == volume.home;
        let is_guessed = volume.is_remapped
            && matches!(volume.layer, Layer::Metadata(_))
            && !file.is_directory()
            && file.extents.iter().any(in_home);
        let doubt = [
            (is_earlier, Doubt::Earlier),
            (file.link_count() == 0, Doubt::Stale),
            (
                file.damage.is_some() || file.outdated.is_some(),
                Doubt::Damaged,
            ),
            (is_guessed, Doubt::Layout),
        ];
        let doubt = doubt.into_iter().find(|(holds, _)| *holds);
        Ok((file, kind, doubt.map(|(_, doubt)| doubt)))
    }

    fn follow(&mut self, mut lead: Lead) {
        let catalog = &mut self.found.catalog;
        // No name takes less room than this.
        let most = MOST_ITEMS.min((self.medium.size() / Fid::SHORTEST as u64) as usize);
        if catalog.nodes.len() >= most {
            catalog.overflowed = true;
            return;
        }
        if let Some(&id) = self.directories.get(&lead.address) {
            return self.adopt(&lead, id);
        }
        let (file, kind, mut doubt) = match self.read(&lead) {
            Ok(read) => read,
            Err(error) => return self.dead_end(&lead, error),
        };
        let is_system = file.entry.fields.base.icb.flags.get() & flag::SYSTEM != 0;
        if matches!(self.quest, Quest::Strays | Quest::Stale) {
            let is_stream =
                file.is_stream() || file.entry.file_type() == file_type::STREAM_DIRECTORY;
            let is_unwanted = match lead.role {
                // Its file is still to come.
                Role::Named => is_stream,
                Role::Unnamed => {
                    is_stream && (is_system || file.is_directory() || file.unique_id() == 0)
                }
                _ => false,
            };
            if is_unwanted || (file.link_count() == 0 && file.entry.size() == 0) {
                return;
            }
            doubt = doubt.max(
                match self.evidence.judge(self.volume, &self.found.data, &file) {
                    _ if self.quest == Quest::Stale => Some(Doubt::Stale),
                    Standing::Current => None,
                    Standing::Unproven => Some(Doubt::Unproven),
                    Standing::Stale => return,
                },
            );
        }
        self.evidence.note(self.volume, &file);
        for &address in file.chain.iter().chain(&file.icb).chain([&file.address]) {
            self.use_up(address);
        }
        if is_system && self.found.catalog.name(lead.label) == NON_ALLOCATABLE_FILE.as_bytes() {
            return;
        }
        let is_spare = lead.doubt.is_some() || self.quest != Quest::Tree;
        let inherited = lead.doubt;
        lead.doubt = lead.doubt.max(doubt);
        let id = match lead.role {
            Role::StreamDirectory => return self.list_streams(&lead, &file),
            Role::Root => lead.parent,
            _ if kind == Kind::Directory => self.add_directory(&lead),
            _ => match self.add_file(&lead, &file, kind, is_spare) {
                Some(id) => id,
                None => return,
            },
        };
        if self.found.catalog[id].kind != Kind::Folder {
            let node = &mut self.found.catalog[id];
            (node.mode, node.modified) = (file.entry.mode(), file.entry.fields.modified.time());
        }
        if kind == Kind::Directory {
            // The files of a damaged or earlier directory may have other names by now.
            let is_unsure = matches!(doubt, Some(Doubt::Earlier | Doubt::Damaged));
            self.list(
                id,
                &lead,
                &file,
                inherited.max(is_unsure.then_some(Doubt::Name)),
            );
        }
        if let Some(address) = file.entry.fields.stream_directory.target() {
            let is_old_directory = kind == Kind::Directory && self.quest == Quest::Generation;
            if lead.role != Role::Stream && !is_old_directory {
                self.start(id, Label::default(), address, Role::StreamDirectory);
            }
        }
    }
}
