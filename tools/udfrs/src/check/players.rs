// SPDX-License-Identifier: GPL-2.0

//! Whether a Blu-ray tree is within reach of libudfread, on which most software players rest.

use crate::{
    disc::{file::File, Disc},
    finding::{Finding, Findings, Problem},
};
use std::collections::BTreeSet;
use udfrs_core::{format::address::BlockAddress, media::mmc::SECTOR_SIZE};

const MOVIE: &[u8] = b"/BDMV";
/// No path of a movie is nearly so long.
const LONGEST_PATH: usize = 256;

/// Tells whether `block` is where it would be if the metadata file had only one extent.
fn is_in_line(disc: &Disc<'_>, block: BlockAddress) -> bool {
    let partition = disc.partition(block.partition).ok();
    (partition.and_then(|partition| partition.metadata())).is_none_or(|metadata| {
        let expected = metadata
            .resolve(0, 0)
            .and_then(|at| at.checked_add(block.block));
        metadata.resolve(block.block, 0) == expected
    })
}

fn obstacle(disc: &Disc<'_>, file: &File) -> Option<&'static str> {
    let names = disc
        .blocks_in(file)
        .flatten()
        .take_while(|_| file.is_directory());
    let mut blocks = names
        .chain([file.address])
        .chain(file.chain.iter().copied());
    if file.is_directory() && file.extents.len() > 1 {
        return Some("the directory has more than one extent");
    }
    let detail = "it lies beyond the first extent of the metadata file";
    blocks
        .any(|block| !is_in_line(disc, block))
        .then_some(detail)
}

/// Reports the first obstacle in the way to the files of /BDMV, if the volume has that directory.
pub(super) fn check(disc: &Disc<'_>, root: BlockAddress, findings: &mut Findings) {
    let mut report = |path: &[u8], place: BlockAddress, cause: &str| {
        let detail = format!("{cause}; mkfs.udfrs -m bd --from makes a copy that they can");
        findings.add(Finding {
            path: Some(path.into()),
            ..Finding::new(Problem::OutOfReach, place, detail)
        });
    };
    let Some(top) = disc.read_file(root).ok().filter(File::is_directory) else {
        return;
    };
    let mut names = disc.children(&top, b"").into_iter();
    let Some((path, movie)) = names.find(|(path, _)| path == MOVIE) else {
        return;
    };
    let is_sparable = disc.partitions.iter().any(|own| own.sparing().is_some());
    if disc.size.length() != SECTOR_SIZE || disc.vat.is_some() || is_sparable {
        let cause = "they need blocks of 2048 bytes, and know no VAT and no sparing";
        return report(&path, movie, cause);
    }
    if let Some(cause) = obstacle(disc, &top) {
        return report(b"/", root, cause);
    }
    let (mut pending, mut seen) = (vec![(path, movie)], BTreeSet::from([root]));
    while let Some((path, address)) = pending.pop() {
        let Ok(file) = disc.read_file(address) else {
            continue;
        };
        if let Some(cause) = obstacle(disc, &file) {
            return report(&path, address, cause);
        }
        if file.is_directory() && path.len() < LONGEST_PATH && seen.insert(address) {
            pending.extend(disc.children(&file, &path));
        }
    }
}
