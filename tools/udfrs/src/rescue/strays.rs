// SPDX-License-Identifier: GPL-2.0

//! The entries and the remains of directories that the tree does not lead to.

use super::{
    catalog::{Doubt, Id, Kind as NodeKind, Node},
    scan::{Kind, Mark},
    standing::Standing,
    volume::Layer,
    walk::{Quest, Walk},
};
use crate::disc::directory::{Directory, Slot};
use std::collections::{BTreeMap, BTreeSet};
use udfrs_core::{
    format::{
        address::BlockAddress,
        descriptor::FileSet,
        fid::Fid,
        tag::{id, Tag},
        view,
    },
    volume::limit,
};

/// The root is among the first so many entries of a partition.
const ROOT_RANK: usize = 8;

/// Blocks of a directory whose entry is lost.
struct Fragment {
    first: BlockAddress,
    blocks: u64,
}

impl Walk<'_, '_> {
    /// The address of `mark`, if it is one of this volume's that is still to be used.
    fn unused(&self, mark: &Mark) -> Option<BlockAddress> {
        let (volume, byte) = (self.volume, mark.offset..mark.offset + 1);
        let host = volume.disc.partitions[usize::from(volume.home)].host;
        // Behind a VAT, the data of a directory may be in the physical partition.
        let may_be_physical = mark.kind == Kind::Names && matches!(volume.layer, Layer::Vat);
        let physical = || volume.address_in(host, mark).filter(|_| may_be_physical);
        let address = volume.address_in(volume.home, mark).or_else(physical)?;
        (!self.found.used.touches(&byte) && !self.found.data.touches(&byte)).then_some(address)
    }

    /// The root of a volume that has no file set descriptor to follow, and whether it is certain.
    pub fn find_root(&self, marks: &[Mark]) -> Option<(BlockAddress, bool)> {
        let disc = &self.volume.disc;
        let in_session = |mark: &&Mark| {
            matches!(self.volume.layer, Layer::Vat)
                || mark.offset >= disc.size.bytes(disc.session.0)
        };
        let own = marks
            .iter()
            .filter(in_session)
            .filter(|mark| mark.kind != Kind::Names);
        let own = own.filter_map(|mark| Some((mark.kind, self.unused(mark)?)));
        own.enumerate().find_map(|(rank, (kind, address))| {
            let root = match kind {
                // Where the volume descriptors name another block, this one is left over.
                Kind::FileSet if !self.volume.is_described => {
                    let block = disc.read(address).ok()?;
                    Tag::require(&block, address.block.into(), id::FILE_SET).ok()?;
                    view::<FileSet>(&block, 0).ok()?.root.address()
                }
                Kind::Directory => {
                    let file = disc.read_file(address).ok()?;
                    let standing = self.evidence.judge(self.volume, &self.found.data, &file);
                    let is_top = disc.read_directory(&file).parent() == Some(address);
                    (is_top && standing != Standing::Stale).then_some(address)?
                }
                _ => return None,
            };
            Some((
                root,
                rank < ROOT_RANK || matches!(self.volume.layer, Layer::Vat),
            ))
        })
    }

    fn read_fragment(&self, fragment: &Fragment) -> Directory {
        let disc = &self.volume.disc;
        let blocks = Vec::from_iter((0..fragment.blocks).map(|index| fragment.first + index));
        let read = |&block: &BlockAddress| {
            let copies = (0..2).filter_map(|replica| disc.read_replica(block, replica).ok());
            let best = copies.max_by_key(|bytes| bytes.iter().filter(|&&byte| byte != 0).count());
            best.unwrap_or_else(|| vec![0; disc.size.length()])
        };
        Directory {
            bytes: blocks.iter().flat_map(read).collect(),
            blocks,
            size: disc.size,
        }
    }

    /// Tells whether the block at `next` goes on with the directory in the block before it.
    fn continues(&self, next: BlockAddress) -> bool {
        let first = BlockAddress {
            block: next.block - 1,
            ..next
        };
        let pair = self.read_fragment(&Fragment { first, blocks: 2 });
        let (edge, slots) = (
            pair.size.length(),
            Vec::from_iter(pair.slots().filter(|slot| slot.intact)),
        );
        let (before, after) = slots.split_at(slots.partition_point(|slot| slot.offset < edge));
        if before
            .last()
            .is_some_and(|last| last.offset + last.bytes.len() > edge)
        {
            return true;
        }
        let id = |slot: &Slot<'_>| slot.is_name().then(|| slot.fid.icb.unique_id.get());
        let last = before.iter().rev().find_map(id).filter(|&last| last != 0);
        // Elsewhere, two directories may have grown by turns.
        after.first().is_some_and(|slot| !slot.is_parent())
            && (self.volume.disc.is_mastered()
                || last.is_some_and(|last| last.checked_add(1) == after.iter().find_map(id)))
    }

    fn fragments(&self, marks: &[Mark]) -> Vec<Fragment> {
        let names = marks.iter().filter(|mark| mark.kind == Kind::Names);
        let wanted = |&block: &BlockAddress| {
            self.quest == Quest::Stale || self.evidence.is_free(block, 1) != Some(true)
        };
        let blocks = BTreeSet::from_iter(names.filter_map(|mark| self.unused(mark)).filter(wanted));
        let most = self.volume.disc.size.blocks(limit::DIRECTORY_BYTES / 16);
        let mut fragments: Vec<Fragment> = Vec::new();
        for &block in &blocks {
            match fragments.last_mut() {
                Some(last)
                    if last.first + last.blocks == block
                        && last.blocks < most
                        && self.continues(block) =>
                {
                    last.blocks += 1
                }
                _ => fragments.push(Fragment {
                    first: block,
                    blocks: 1,
                }),
            }
        }
        // The last FID may reach into a block in which no other starts.
        for fragment in &mut fragments {
            let next = fragment.first + fragment.blocks;
            let is_tail = next.block != 0 && !blocks.contains(&next) && !self.has_used(next);
            fragment.blocks += u64::from(is_tail && self.continues(next));
        }
        fragments
    }

    /// The directory that the subdirectories in `names` take for their parent.
    fn named_owner(&self, names: &Directory) -> Option<BlockAddress> {
        let below = names
            .slots()
            .filter(|slot| slot.is_name() && slot.fid.is(Fid::DIRECTORY));
        let mut parents = below.filter_map(|slot| *self.unnamed.get(&slot.fid.icb.address())?);
        let first = parents.next()?;
        parents.all(|other| other == first).then_some(first)
    }

    /// The directory without an entry that `names` can only be the start of. `orphaned` has those
    /// by their parent, and the `lossy` ones may have more than are known.
    fn likely_owner(
        &self,
        names: &Directory,
        orphaned: &BTreeMap<Id, Vec<BlockAddress>>,
        lossy: &BTreeSet<Id>,
    ) -> Option<BlockAddress> {
        let (first, parent) = (names.blocks[0], names.parent()?);
        let above = self.directories.get(&parent);
        let follows = |entry: &BlockAddress| *entry + 1 == first;
        // The root is its own parent, and is followed by its data.
        if follows(&parent) && !self.has_used(parent) {
            return Some(parent);
        }
        match &orphaned.get(above?)?[..] {
            [only] if follows(only) || !lossy.contains(above?) => Some(*only),
            all => all
                .iter()
                .copied()
                .find(follows)
                .filter(|_| self.volume.disc.is_mastered()),
        }
    }

    /// Gives the names in `fragment` to the directory at `owner`, or else to a new one in `top`.
    fn attach(&mut self, names: &Directory, owner: Option<BlockAddress>, top: Id) {
        let address = owner.unwrap_or(names.blocks[0]);
        let id = match owner.and_then(|owner| self.directories.get(&owner)) {
            Some(&id) => id,
            // Nothing but the root is its own parent.
            None if owner.is_some() && owner == names.parent() && self.root.is_some() => {
                self.root.take().unwrap_or(top)
            }
            None => {
                let label = self.number(address);
                if let Some(owner) = owner {
                    self.unnamed.insert(owner, names.parent());
                }
                self.found
                    .catalog
                    .add(Node::new(top, label, NodeKind::Folder))
            }
        };
        self.directories.extend(owner.map(|owner| (owner, id)));
        // The physical partition also keeps every earlier state of a directory.
        let is_dubious = names.blocks[0].partition != self.volume.home;
        self.take_names(id, names, false, is_dubious.then_some(Doubt::Name));
        names.blocks.iter().for_each(|&block| self.use_up(block));
        self.drain();
    }

    fn attach_fragments(&mut self, marks: &[Mark], top: Id) {
        let mut rest = self.fragments(marks);
        // Each directory that gets its names back may tell of further lost ones.
        while !rest.is_empty() {
            let mut orphaned = BTreeMap::<Id, Vec<BlockAddress>>::new();
            for (&address, &id) in self
                .directories
                .iter()
                .filter(|(&at, _)| !self.has_used(at))
            {
                let parent = self.found.catalog[id].parent;
                if parent != id {
                    orphaned.entry(parent).or_default().push(address);
                }
            }
            let lossy = BTreeSet::from_iter(self.found.catalog.losses.iter().map(|loss| loss.node));
            let before = self.directories.len();
            rest.retain(|fragment| {
                let names = self.read_fragment(fragment);
                let owner = self
                    .named_owner(&names)
                    .or_else(|| self.likely_owner(&names, &orphaned, &lossy));
                owner.inspect(|_| self.attach(&names, owner, top)).is_none()
            });
            if self.directories.len() == before {
                break;
            }
        }
        // The newest come last on the medium.
        for fragment in rest.iter().rev() {
            self.attach(&self.read_fragment(fragment), None, top);
        }
    }

    /// Adds all that the scan has seen of this volume and is not in the catalog yet. What has no
    /// name goes into `top`.
    pub fn strays(&mut self, marks: &[Mark], quest: Quest, top: Id) {
        self.quest = quest;
        let take =
            |walk: &mut Self, wanted: &dyn Fn(&Walk<'_, '_>, &Mark, BlockAddress) -> bool| {
                for mark in marks {
                    if let Some(address) = walk.unused(mark).filter(|&at| wanted(walk, mark, at)) {
                        walk.stray(address, top);
                    }
                }
            };
        take(self, &|_, mark, _| mark.kind == Kind::Directory);
        self.attach_fragments(marks, top);
        // Streams come last, as their files lead to most of them.
        take(self, &|walk, mark, address| {
            mark.kind == Kind::File
                && (walk.volume.disc.read_file(address)).is_ok_and(|file| !file.is_stream())
        });
        take(self, &|_, mark, _| mark.kind == Kind::File);
    }
}
