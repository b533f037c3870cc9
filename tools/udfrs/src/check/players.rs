// SPDX-License-Identifier: GPL-2.0

//! Whether a Blu-ray tree is within reach of libudfread, on which most software players rest.

use crate::{
    disc::{file::File, Disc},
    finding::{Finding, Findings, Problem},
};
use udfrs_core::{format::address::BlockAddress, media::mmc::SECTOR_SIZE};

const MOVIE: &[u8] = b"/BDMV";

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
    let is_in_movie = |path: &[u8]| {
        path.strip_prefix(MOVIE)
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    };
    let has_movie =
        |path: &[u8], file: &File| (path == MOVIE && file.is_directory()).then_some(file.address);
    let Some(movie) = disc.search(root, is_in_movie, has_movie) else {
        return;
    };
    let is_sparable = disc.partitions.iter().any(|own| own.sparing().is_some());
    let found = if disc.size.length() != SECTOR_SIZE || disc.vat.is_some() || is_sparable {
        let cause = "they need blocks of 2048 bytes, and know no VAT and no sparing";
        Some((MOVIE.to_vec(), movie, cause))
    } else {
        disc.search(root, is_in_movie, |path, file| {
            let path = if path.is_empty() { b"/" } else { path };
            Some((path.to_vec(), file.address, obstacle(disc, file)?))
        })
    };
    if let Some((path, place, cause)) = found {
        let detail = format!("{cause}; mkfs.udfrs -m bd --from makes a copy that they can");
        findings.add(Finding {
            path: Some(path),
            ..Finding::new(Problem::OutOfReach, place, detail)
        });
    }
}
