// SPDX-License-Identifier: GPL-2.0

//! Finding all the files: first through the tree, and then by a scan for what that lacks.

use super::{
    catalog::{Catalog, Doubt, Id, Node, DELETED, LOST_FOUND, ROOT},
    medium::Medium,
    nested,
    scan::{Kind, Mark, Scan},
    standing::Evidence,
    volume::{Layer, Volume},
    walk::{Found, Quest, Walk},
    Options,
};
use crate::{
    disc::{Disc, Locator},
    finding::{Findings, Problem},
    runs::{Run, Runs},
    store::Source,
    sums,
};
use udfrs_core::format::{
    address::{BlockAddress, BlockSize},
    descriptor::PrimaryVolume,
    partition::NO_BLOCK,
    tag::id,
};

/// The most volumes besides the main one that are looked into.
const MOST_VOLUMES: usize = 32;

/// What a sector of zeros on a medium is worth.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Zeros {
    /// A drive or a map shows that it was read.
    #[default]
    Read,
    /// It counts as data, although a map may yet show that it was never read.
    Assumed,
    /// Structures are blank too, as they are where a copy was filled up with zeros.
    Suspect,
}

/// What has been found on a medium.
#[derive(Default)]
pub struct Survey {
    pub catalog: Catalog,
    /// The block size of the volume, if there is one.
    pub size: Option<BlockSize>,
    /// What the user should know of the volume as a whole.
    pub notes: Vec<String>,
    /// The bytes that could not be searched, and may hold files that are not in the catalog.
    pub unsearched: Runs,
    /// The bytes whose descriptors have been used.
    pub used: Runs,
    pub zeros: Zeros,
    /// Where the session starts, and its volume set identifier, if that is known.
    pub identity: Option<(u64, [u8; 128])>,
}

struct Surveyor<'s, 'a> {
    medium: &'s Medium<'a>,
    locator: Locator,
    deleted: bool,
    found: Found,
    notes: Vec<String>,
}

fn holds(bytes: &Runs, mark: &Mark) -> bool {
    bytes.touches(&(mark.offset..mark.offset + 1))
}

impl Volume<'_> {
    fn root(&self) -> Option<BlockAddress> {
        self.disc.file_set.map(|(_, set)| set.root.address())
    }

    /// Tells whether nothing newer can follow it on the medium.
    fn is_last(&self) -> bool {
        match &self.disc.vat {
            Some(vat) => vat.is_last,
            None => self.disc.is_overwritable() || self.disc.anchors.contains(&self.disc.last),
        }
    }

    /// Tells whether a scan may find another copy or version of a lost entry.
    fn may_have_copies(&self) -> bool {
        let metadata = self.disc.partitions[usize::from(self.home)].metadata();
        !self.disc.is_overwritable()
            || self.doubt.is_some()
            || metadata.is_some_and(|metadata| !metadata.is_in_order)
    }

    /// Tells whether `mark` is of this volume, in any of its generations.
    fn owns(&self, mark: &Mark) -> bool {
        let mut partitions = 0..self.disc.partitions.len() as u16;
        partitions.any(|partition| self.address_in(partition, mark).is_some())
            || matches!(self.layer, Layer::Vat) && self.physical(mark).is_some()
    }
}

impl<'s> Surveyor<'s, '_> {
    /// Adds the files of `volume` below `top`, and those without a path below `rest`.
    fn harvest(&mut self, volume: &mut Volume<'s>, marks: &[Mark], top: Id, rest: Id) {
        let mut root = volume.root();
        if root.is_none() {
            let mut walk = Walk::new(self.medium, volume, &mut self.found);
            walk.evidence.gather(volume, false);
            let found = walk.find_root(marks);
            if found.is_some_and(|(_, is_certain)| !is_certain) {
                volume.doubt = volume.doubt.max(Some(Doubt::Unproven));
            }
            root = found.map(|(address, _)| address);
        }
        let hid_files = std::mem::replace(&mut self.found.catalog.hides_files, root.is_none());
        let mut walk = Walk::new(self.medium, volume, &mut self.found);
        match root {
            Some(address) => walk.tree(address, top),
            None => walk.root = Some(top),
        }
        let is_whole = !walk.found.catalog.hides_files;
        walk.evidence.gather(volume, is_whole);
        walk.strays(marks, Quest::Strays, rest);
        if self.deleted {
            walk.strays(
                marks,
                Quest::Stale,
                if top == ROOT { DELETED } else { rest },
            );
        }
        if top != ROOT {
            self.found.catalog.hides_files = hid_files;
        } else if let (true, Layer::Vat) = (self.deleted, volume.layer) {
            self.generations(volume, marks, root);
        }
    }

    /// Adds the versions of files that the newest VAT does not lead to.
    fn generations(&mut self, volume: &mut Volume<'s>, marks: &[Mark], root: Option<BlockAddress>) {
        let (home, doubt) = (volume.home, volume.doubt);
        let partition = volume.disc.partitions[usize::from(home)].host;
        let (start, size) = (volume.host().sectors().start, volume.disc.size);
        let is_unused =
            |found: &Found, mark: &Mark| !holds(&found.used, mark) && !holds(&found.data, mark);
        let outdated = std::mem::take(&mut volume.outdated);
        let newest = volume.set_table(Vec::new());
        volume.doubt = doubt.filter(|&doubt| doubt != Doubt::VatLost);
        for mark in marks.iter().rev().filter(|mark| mark.kind == Kind::Vat) {
            let address = volume
                .address_in(partition, mark)
                .filter(|_| !self.medium.is_stopped());
            let table = address.and_then(|address| volume.disc.read_vat(address).ok());
            let (Some((_, table)), Some(root)) = (table, root) else {
                continue;
            };
            let is_new = |&block: &u32| {
                let offset = size.bytes(start + u64::from(block));
                let at = marks.binary_search_by_key(&offset, |mark| mark.offset);
                at.is_ok_and(|at| {
                    marks[at].kind == Kind::File && is_unused(&self.found, &marks[at])
                })
            };
            if table.iter().any(is_new) {
                volume.set_table(table);
                let mut walk = Walk::new(self.medium, volume, &mut self.found);
                walk.quest = Quest::Generation;
                walk.tree(root, DELETED);
            }
        }
        // No VAT that can be read leads to these.
        volume.set_table(newest);
        volume.doubt = doubt.max(Some(Doubt::Unproven));
        for mark in marks.iter().rev().filter(|mark| mark.kind == Kind::File) {
            let block = volume
                .physical(mark)
                .filter(|_| is_unused(&self.found, mark));
            let (at, mut table) = (mark.location as usize, volume.set_table(Vec::new()));
            if let Some(block) = block.filter(|_| at < table.len()) {
                let current = std::mem::replace(&mut table[at], block);
                volume.set_table(table);
                let mut walk = Walk::new(self.medium, volume, &mut self.found);
                walk.quest = Quest::Generation;
                walk.stray(
                    BlockAddress {
                        partition: home,
                        block: mark.location,
                    },
                    DELETED,
                );
                table = volume.set_table(Vec::new());
                table[at] = current;
            }
            volume.set_table(table);
        }
        (volume.doubt, volume.outdated) = (doubt, outdated);
    }

    /// The volume that the medium was last used as, with all that the scan can mend of it.
    fn main_volume(
        &mut self,
        opened: Option<Volume<'s>>,
        marks: &[Mark],
        images: &Runs,
    ) -> Option<Volume<'s>> {
        let (medium, locator) = (self.medium, self.locator);
        let described = Volume::described(medium, locator, marks);
        let mut volume = match (opened, described) {
            (Some(opened), Some(later))
                if locator.session.is_none()
                    && !opened.is_last()
                    && later.host().sectors().start > opened.host().sectors().start =>
            {
                self.notes
                    .push("the last session has no anchor, and was found by the scan".into());
                later
            }
            (Some(opened), _) => opened,
            (None, Some(described)) => described,
            (None, None) => {
                let own = Vec::from_iter(marks.iter().filter(|mark| !holds(images, mark)).copied());
                let volume = Volume::inferred(medium, locator, &own, marks)?;
                let (size, start) = (volume.disc.size.get(), volume.host().sectors().start);
                self.notes.push(format!(
                    "the tags show a partition of {size}-byte blocks from block {start} on"
                ));
                volume
            }
        };
        if matches!(volume.layer, Layer::None) {
            volume.remap(marks, &Runs::default());
            return Some(volume);
        }
        // An entry tells just where an image is, even if it lies in pieces among other things.
        let mut nested = nested::by_entries(&volume.disc, marks);
        let is_held = |image: &Run| nested.touches(&(image.start..image.start + 1));
        let unheld = Vec::from_iter(images.iter().filter(|image| !is_held(image)));
        nested.extend(unheld);
        volume.remap(marks, &nested);
        Some(volume)
    }

    /// Adds what is left of earlier sessions and formats, and of images whose entries are lost.
    fn other_volumes(&mut self, mut rest: Vec<Mark>, mut has_main: bool) {
        let locator = Locator::default();
        for _ in 0..MOST_VOLUMES {
            rest.retain(|mark| !holds(&self.found.used, mark) && !holds(&self.found.data, mark));
            let Some(first) = rest.first().copied() else {
                return;
            };
            let Some(mut volume) = Volume::inferred(self.medium, locator, &rest, &[]) else {
                rest.remove(0);
                continue;
            };
            volume.remap(&rest, &Runs::default());
            volume.doubt = volume.doubt.max(Some(Doubt::OtherVolume));
            self.found.next_volume();
            let start = volume.disc.size.bytes(volume.host().sectors().start);
            let (top, strays) = if std::mem::replace(&mut has_main, true) {
                let top = self
                    .found
                    .catalog
                    .folder(LOST_FOUND, &format!("volume-at-{start}"));
                (top, top)
            } else {
                (ROOT, LOST_FOUND)
            };
            self.harvest(&mut volume, &rest, top, strays);
            rest.retain(|mark| mark.offset != first.offset && !volume.owns(mark));
        }
        self.notes.push(format!(
            "only {MOST_VOLUMES} other volumes were looked into"
        ));
    }

    /// Scans the medium and starts over, with what the first walk has told of its data.
    fn search(
        &mut self,
        opened: Option<Volume<'s>>,
        scan: &mut Scan,
    ) -> (Option<Volume<'s>>, Runs) {
        let first = std::mem::take(&mut self.found);
        let (data, needed) = (first.data, first.catalog.needed);
        scan.run(self.medium, &data);
        self.found.catalog.overflowed = scan.is_full();
        let marks = &scan.marks[..];
        let images = nested::by_descriptors(self.medium, marks);
        let mut main = self.main_volume(opened, marks, &images);
        let mut rest = Vec::new();
        if let Some(volume) = &mut main {
            let end = volume.disc.size.bytes(volume.host().sectors().end);
            let is_later = |mark: &Mark| mark.offset >= end && !mark.is_of_volume();
            let is_chosen = self.locator.session.is_some() || volume.disc.vat.is_some();
            if !is_chosen && !volume.is_last() && marks.iter().any(is_later) {
                volume.doubt = volume.doubt.max(Some(Doubt::SessionLost));
            }
            self.harvest(volume, marks, ROOT, LOST_FOUND);
            if !volume.outdated.is_empty() {
                self.found.catalog.needed.extend(needed.iter());
            }
        }
        let catalog = &self.found.catalog;
        let is_damaged = catalog.hides_files || !catalog.losses.is_empty();
        let mut evidence = Evidence::default();
        if let Some(volume) = main.as_ref().filter(|_| !self.deleted) {
            evidence.gather(volume, false);
        }
        let is_wanted = |mark: &&Mark| {
            let Some(volume) = &main else { return true };
            let partition = volume.disc.partitions[usize::from(volume.home)].host;
            let block = volume.physical(mark).unwrap_or(NO_BLOCK);
            let is_free = evidence.is_free(BlockAddress { partition, block }, 1) == Some(true);
            let is_later = mark.offset >= volume.disc.size.bytes(volume.host().sectors().end);
            let is_due = self.deleted || is_damaged || (is_later && !volume.is_last());
            is_due && !is_free && !volume.owns(mark)
        };
        rest.extend(
            marks
                .iter()
                .filter(|mark| !mark.is_of_volume())
                .filter(is_wanted),
        );
        self.other_volumes(rest, main.is_some());
        let gaps = scan.searched.gaps(0..self.medium.size());
        let gaps = gaps.flat_map(|gap| data.gaps(gap));
        (
            main,
            gaps.flat_map(|gap| self.found.data.gaps(gap)).collect(),
        )
    }
}

/// Finds the files on `medium`. `scan` is added to, if there is need for one.
pub fn survey(medium: &Medium<'_>, options: Options, scan: &mut Scan) -> Survey {
    let (locator, deleted) = (options.locator, options.deleted);
    let mut surveyor = Surveyor {
        medium,
        locator,
        deleted,
        found: Found::default(),
        notes: Vec::new(),
    };
    medium.take_refused();
    let mut findings = Findings::default();
    let opened = Disc::open(medium, locator, &mut findings);
    let opened = opened.inspect_err(|error| {
        surveyor
            .notes
            .push(format!("the volume cannot be opened: {error}"))
    });
    let mut volume = (opened.ok().filter(|disc| !disc.partitions.is_empty())).map(Volume::new);
    let is_behind = findings.has(Problem::SessionDamaged);
    if let Some(Volume { disc, doubt, .. }) = &mut volume {
        if let Some(start) = disc.blank_from() {
            medium.end_at(start, disc.size);
        }
        // Behind a VAT, the descriptors of any session lead to the newest files.
        if is_behind && disc.vat.is_none() {
            *doubt = (*doubt).max(Some(Doubt::SessionLost));
        }
    }
    let on_the_way = medium.take_refused();
    let mut is_reached = false;
    if let Some((volume, root)) =
        (volume.as_ref()).and_then(|volume| Some((volume, volume.root()?)))
    {
        Walk::new(medium, volume, &mut surveyor.found).tree(root, ROOT);
        is_reached = volume.doubt.is_none() && !is_behind;
    } else if volume.is_some() {
        surveyor
            .notes
            .push("the file set descriptor is lost".into());
    }
    let catalog = &surveyor.found.catalog;
    let is_mended = (volume.as_ref()).is_some_and(|own| !own.disc.from_mirror.borrow().is_empty());
    let is_damaged = findings.has_damage() || is_mended;
    let is_damaged = is_damaged || !is_reached || catalog.hides_files || !catalog.losses.is_empty();
    let is_done = volume.as_ref().is_some_and(|volume| {
        let lacks_entries = !catalog.losses.is_empty() && volume.may_have_copies();
        is_reached
            && !catalog.hides_files
            && !lacks_entries
            && (volume.is_last() || locator.session.is_some())
    });
    let mut unsearched = Runs::default();
    if !is_done || deleted {
        (volume, unsearched) = surveyor.search(volume, scan);
    }

    let (mut catalog, mut notes) = (surveyor.found.catalog, surveyor.notes);
    if !is_reached {
        catalog.needed.extend(on_the_way.iter());
    }
    let doubt = volume.as_ref().and_then(|volume| volume.doubt);
    notes.extend(doubt.map(|doubt| format!("every file is unsure: {}", doubt.text())));
    if is_behind {
        notes.push("a later session is damaged, and may have had other files".into());
    }
    if catalog.overflowed {
        notes.push(
            "the volume has more names or extents than can be kept, and some are left out".into(),
        );
    }
    let is_list =
        |node: &Node| node.parent == ROOT && catalog.name(node.label) == sums::NAME.as_bytes();
    if catalog.nodes.iter().any(is_list) {
        notes.push(
            "the volume has checksums; test the saved files with sha256sum -c SHA256SUMS".into(),
        );
    }
    if catalog.hides_files {
        notes.push("names are missing, so there may have been files that are not listed".into());
    }
    catalog.hides_files |= is_behind || catalog.overflowed || doubt == Some(Doubt::VatLost);
    catalog.hides_files |= volume.is_none();
    if !catalog.hides_files && doubt.is_none() && volume.is_some() {
        unsearched = Runs::default();
    }
    let identity = volume.as_ref().and_then(|Volume { disc, .. }| {
        let primary: PrimaryVolume = disc.descriptor(id::PRIMARY_VOLUME)?.get();
        Some((disc.session.0, primary.set_identifier))
    });
    let zeros = if medium.is_mapped() || medium.optical().is_some() {
        Zeros::Read
    } else if is_damaged && !options.reports_errors {
        Zeros::Suspect
    } else {
        Zeros::Assumed
    };
    Survey {
        catalog,
        size: volume.map(|volume| volume.disc.size),
        notes,
        unsearched,
        used: surveyor.found.used,
        zeros,
        identity,
    }
}
