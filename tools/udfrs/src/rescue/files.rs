// SPDX-License-Identifier: GPL-2.0

//! Adding a file to the catalog, with the place of its data.

use super::{
    catalog::{spans, Doubt, Id, Kind, Node, Piece, Whence, MOST_ITEMS},
    medium::enclosing,
    volume::Layer,
    walk::{Lead, Quest, Role, Walk},
};
use crate::disc::file::File;
use sha2::{Digest, Sha256};
use udfrs_core::{
    format::{
        error::Error,
        extent::{ExtentKind, Form},
        name::Utf8,
        symlink, IntoBytes,
    },
    volume::limit,
};

/// A scan passes over the data of files of this size or more. No image is smaller.
const LARGE: u64 = 32 << 10;

/// A key that any run gives the same `parts`.
pub fn key_of(parts: &[&[u8]]) -> u64 {
    let hash = parts.iter().fold(Sha256::new(), Sha256::chain_update);
    (hash.finalize().iter().take(8)).fold(0, |key, &byte| (key << 8) | u64::from(byte))
}

impl Walk<'_, '_> {
    fn key(&self, file: &File, doubt: Option<Doubt>) -> u64 {
        let (fields, volume) = (&file.entry.fields, self.volume);
        // Behind a VAT, a file that has only been renamed is still the same version.
        let changed = match volume.layer {
            Layer::Vat => &[],
            _ => fields.changed.as_bytes(),
        };
        // With these doubts, the same entry may lead to other data than in a later run.
        let misleads = volume.doubt == Some(Doubt::Sparing)
            || matches!(doubt, Some(Doubt::Earlier | Doubt::Damaged | Doubt::Layout))
                && file.entry.form() != Form::Embedded;
        key_of(&[
            fields.base.tag.location.as_bytes(),
            fields.base.size.as_bytes(),
            fields.end.unique_id.as_bytes(),
            fields.modified.as_bytes(),
            changed,
            volume.host().descriptor.start.as_bytes(),
            &[misleads.into()],
            &file.entry.content,
        ])
    }

    /// Adds anything but a directory, unless it is there already. A name that `is_spare` is then
    /// dropped, if the file has only one.
    pub fn add_file(&mut self, lead: &Lead, file: &File, kind: Kind, is_spare: bool) -> Option<Id> {
        let (disc, size, key) = (
            &self.volume.disc,
            file.entry.size(),
            self.key(file, lead.doubt),
        );
        if let Some(&first) = self.found.files.get(&key) {
            let has_streams = file.entry.fields.stream_directory.target().is_some();
            let names = file.link_count().saturating_sub(has_streams.into());
            let is_current = matches!(self.quest, Quest::Tree | Quest::Strays);
            if !is_spare || (names > 1 && is_current && lead.role == Role::Named) {
                let node = self.node(lead, Kind::Link);
                let size = first.into();
                self.found.catalog.add(Node { size, key, ..node });
            }
            return None;
        }
        let start = || spans(disc, file).find_map(|span| span.on_medium());
        if self.found.sorted != 0 && start().is_some_and(|at| self.found.has_data(at.start, size)) {
            return None;
        }
        let mut node = self.node(lead, kind);
        node.is_stream |= lead.role == Role::Unnamed && file.is_stream();
        let id = self.found.catalog.add(Node { size, key, ..node });
        self.found.files.insert(key, id);
        match kind {
            Kind::File => self.add_data(id, file),
            Kind::Symlink => {
                let data = disc.read_data(file, limit::SYMLINK_BYTES);
                match data.and_then(|data| symlink::decode(&data, &Utf8)) {
                    Ok(target) if target.is_empty() => self.lose(
                        id,
                        0..size.max(1),
                        Error::corrupt("the link has no target").at(file.address),
                    ),
                    Ok(target) => drop(self.found.catalog.targets.insert(id, target.to_vec())),
                    Err(error) => self.lose(id, 0..size, error),
                }
            }
            _ => (),
        }
        Some(id)
    }

    fn add_data(&mut self, node: Id, file: &File) {
        let (disc, size, mut end) = (&self.volume.disc, file.entry.size(), 0);
        let mut broken = file.broken;
        for span in spans(disc, file) {
            let catalog = &mut self.found.catalog;
            if catalog.pieces.len() + catalog.losses.len() >= MOST_ITEMS {
                catalog.overflowed = true;
                broken = Some(Error::corrupt("there are too many extents"));
                break;
            }
            end = span.bytes.end;
            match span.whence {
                Whence::Medium(source) => catalog.pieces.push(Piece {
                    source,
                    offset: span.bytes.start,
                    length: (end - span.bytes.start) as u32,
                    node,
                }),
                Whence::Hole => (),
                Whence::Nowhere => {
                    let error = Error::corrupt("its extent lies outside the partition");
                    self.lose(node, span.bytes.clone(), error)
                }
            }
            // A deleted file may claim blocks that hold descriptors by now.
            if size >= LARGE && self.found.catalog[node].doubt != Some(Doubt::Stale) {
                let blocks = span.on_medium();
                let blocks = blocks.map(|at| enclosing(&at, disc.size.get().into()));
                self.found.data.extend(blocks);
            }
        }
        // Preallocated blocks keep what they held before.
        for extent in (file.extents.iter()).filter(|extent| extent.kind == ExtentKind::Allocated) {
            let start = self.copies(extent.address).next().map(|first| first.start);
            (self.found.data).extend(start.map(|start| start..start + u64::from(extent.bytes)));
        }
        // The reader follows an AED even if its tag is bad.
        let is_followed = |error: Error| file.chain.iter().any(|&at| error.place == at.into());
        if file.broken.is_some_and(is_followed) {
            let node = &mut self.found.catalog[node];
            node.doubt = node.doubt.max(Some(Doubt::Damaged));
        }
        if end < size {
            let error = broken.unwrap_or(Error::corrupt("its extents end too early"));
            self.lose(node, end..size, error);
        }
    }
}
