// SPDX-License-Identifier: GPL-2.0

//! Images of other volumes that are stored as files. Their descriptors are as valid as any.

use super::{
    catalog::spans,
    scan::{Kind, Mark},
};
use crate::{
    disc::{file::File, Disc},
    runs::Runs,
    store::Source,
};
use std::collections::BTreeMap;
use udfrs_core::format::{
    address::{BlockAddress, BlockSize, Sector},
    descriptor::PartitionDescriptor,
    entry::Entry,
    extent::Form,
    view,
};

/// Tells whether `mark` is a descriptor of a volume that does not start where the medium does.
pub fn is_foreign(mark: &Mark) -> bool {
    let is_own = |size: BlockSize| mark.origin(size) == Some(0);
    mark.is_of_volume() && !BlockSize::ALL.into_iter().any(is_own)
}

/// The bytes from the first to the last descriptor of each image, found by those alone.
pub fn by_descriptors(source: &dyn Source, marks: &[Mark]) -> Runs {
    let base =
        |mark: &Mark, size: BlockSize| (mark.offset).checked_sub(size.bytes(mark.location.into()));
    // By the byte that its locations count from: where an image starts.
    let mut images = BTreeMap::new();
    for pair in marks.windows(2) {
        let Some(at) = pair.iter().find(|m| m.kind == Kind::Partition) else {
            continue;
        };
        let agree = |&size: &BlockSize| {
            base(&pair[0], size).is_some_and(|first| Some(first) == base(&pair[1], size))
        };
        let Some(size) = BlockSize::ALL.into_iter().find(agree) else {
            continue;
        };
        let mut block = [0; size_of::<PartitionDescriptor>()];
        if !is_foreign(at) || source.read_at(at.offset, &mut block).is_err() {
            continue;
        }
        if let (Some(base), Ok(found)) = (base(at, size), view::<PartitionDescriptor>(&block, 0)) {
            let partition = base + size.bytes(found.start.get().into());
            images.extend([((size, base), base), ((size, partition), base)]);
        }
    }
    let mut bytes = Runs::default();
    for mark in marks.iter().filter(|_| !images.is_empty()) {
        for size in BlockSize::ALL {
            let start = base(mark, size).and_then(|base| images.get(&(size, base)));
            bytes.extend(start.map(|&start| start..mark.offset + 1));
        }
    }
    bytes
}

/// The data of the files that hold an image, even in pieces. Only the physical partition of `disc`
/// has to be known.
pub fn by_entries(disc: &Disc<'_>, marks: &[Mark]) -> Runs {
    // A terminator is no sign: one may end the file set sequence, and counts from its partition.
    let is_sign = |mark: &&Mark| is_foreign(mark) && mark.kind != Kind::Volume;
    let signs = marks.iter().filter(is_sign);
    let signs: Runs = signs.map(|mark| mark.offset..mark.offset + 1).collect();
    let mut holders = Vec::new();
    for mark in (marks.iter()).filter(|mark| mark.kind == Kind::File && !signs.is_empty()) {
        let block = mark.sector(disc.size);
        let block = block.and_then(|at| disc.read_sectors(Sector(at), 1).ok());
        let entry = block.and_then(|block| Entry::decode(&block, mark.location).ok());
        let Some(entry) = entry.filter(|entry| entry.form() == Form::Long) else {
            continue;
        };
        let file = File {
            address: BlockAddress::default(),
            location: BlockAddress::default(),
            icb: Vec::new(),
            extents: entry.form().decode(&entry.content, 0).collect(),
            entry,
            damage: None,
            chain: Vec::new(),
            broken: None,
            outdated: None,
        };
        let spans = spans(disc, &file).filter_map(|span| span.on_medium());
        let data: Runs = spans.collect();
        if data.iter().any(|run| signs.touches(&run)) {
            holders.push((file.entry.size(), mark.offset, data));
        }
    }
    // The entries within an image lead anywhere, but their files are smaller than the image.
    holders.sort_by_key(|&(size, ..)| std::cmp::Reverse(size));
    let mut bytes = Runs::default();
    for (_, offset, data) in holders {
        if !bytes.touches(&(offset..offset + 1)) {
            bytes.extend(data.iter());
        }
    }
    bytes
}
