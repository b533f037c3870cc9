// SPDX-License-Identifier: GPL-2.0

//! The comparison of the blocks in use with the records of free space, and with their mirror.

use super::Totals;
use crate::{
    disc::{
        metadata::{Metadata, Piece},
        scan::SCAN_BLOCKS,
        space::{free_in, SpaceMap},
        Disc,
    },
    finding::{Finding, Findings, Problem},
    fix::Fix,
    runs::{address_of, Run, Runs},
};
use std::collections::BTreeMap;
use udfrs_core::format::address::BlockAddress;

/// The blocks of a partition that no file owns and yet must never be given out.
fn unavailable(disc: &Disc<'_>, index: u16) -> Runs {
    let (partition, all) = (&disc.partitions[usize::from(index)], disc.blocks_of(index));
    if let Some(metadata) = partition.metadata() {
        return metadata
            .recorded(index)
            .collect::<Runs>()
            .gaps(all)
            .collect();
    }
    let mut sectors: Runs = disc.anchors.iter().map(|at| at.0..at.0 + 1).collect();
    if let Some(sparing) = partition.sparing() {
        sectors.extend(sparing.areas(disc.size));
    }
    let start = partition.sectors().start;
    let inside = sectors.within(partition.sectors());
    inside
        .map(|run| run.start - start + all.start..run.end - start + all.start)
        .collect()
}

fn describe(problem: Problem, mut runs: impl Iterator<Item = Run>) -> Option<Finding> {
    let first = runs.next()?;
    let blocks: u64 = runs
        .chain([first.clone()])
        .map(|run| run.end - run.start)
        .sum();
    let detail = format!("{blocks} of them");
    Some(Finding::new(problem, address_of(first.start), detail))
}

pub(super) fn check_maps(
    disc: &Disc<'_>,
    maps: &[SpaceMap],
    used: &mut Runs,
    findings: &mut Findings,
) {
    for index in (0..disc.partitions.len() as u16)
        .filter(|&index| maps.iter().any(|map| map.partition == index))
    {
        used.extend(unavailable(disc, index).iter());
        let Some(free) = free_in(maps, index) else {
            continue;
        };
        let unmarked = free.iter().flat_map(|run| used.within(run));
        let leaked = free
            .gaps(disc.blocks_of(index))
            .flat_map(|run| used.gaps(run));
        let found = [
            describe(Problem::UsedBlocksFree, unmarked),
            describe(Problem::LeakedBlocks, leaked),
        ];
        for finding in found.into_iter().flatten() {
            findings.add(finding.fix(Fix::Space(index)));
        }
    }
}

/// Compares the two copies of each block in use in a metadata partition.
pub(super) fn check_mirror(
    disc: &Disc<'_>,
    maps: &[SpaceMap],
    used: &Runs,
    in_files: &Runs,
    findings: &mut Findings,
) {
    for (index, partition) in (0..).zip(&disc.partitions) {
        let Some(metadata) = partition.metadata().filter(|_| disc.is_mirrored(index)) else {
            continue;
        };
        let start = disc.blocks_of(index).start;
        let all = disc.on_medium(start..start + u64::from(metadata.end()));
        let mut wrong: [Vec<BlockAddress>; 2] = Default::default();
        for run in used.within(all) {
            for start in run.clone().step_by(SCAN_BLOCKS as usize) {
                let part = start..run.end.min(start + SCAN_BLOCKS);
                let copies = [0, 1].map(|copy| BTreeMap::from_iter(disc.scan(part.clone(), copy)));
                for at in part.map(address_of) {
                    let only_in_mirror = metadata.resolve(at.block, 0).is_none()
                        && metadata.resolve(at.block, 1).is_some();
                    if only_in_mirror || copies[0].get(&at) != copies[1].get(&at) {
                        let main_is_bad = only_in_mirror
                            || disc.good_replica(at) == 1
                            || !copies[0].contains_key(&at);
                        wrong[usize::from(!main_is_bad)].push(at);
                    }
                }
            }
        }

        let problems = [Problem::MetadataBlockDamaged, Problem::MirrorDiffers];
        for (bad, blocks) in wrong.iter().enumerate().filter(|(_, all)| !all.is_empty()) {
            let mut taken = disc.needed_sectors(in_files);
            let maps = maps.iter().flat_map(|map| map.blocks.iter());
            taken.extend(disc.sectors_holding(maps).iter());
            let in_place = metadata.is_in_order && may_restore(disc, metadata, blocks, bad, &taken);
            for &address in blocks {
                let copy = || {
                    let good = disc.read_replica(address, 1 - bad).ok()?;
                    Some(Fix::Restore(vec![(disc.sector(address, bad).ok()?, good)]))
                };
                let fix = if in_place && findings.has_room(problems[bad]) {
                    copy()
                } else {
                    Some(Fix::MetadataFile(index, bad))
                };
                findings.add(Finding::new(problems[bad], address, "").fix(fix));
            }
        }
    }
}

/// Tells whether the `bad` copies of `blocks` can be rewritten in place, since nothing else uses
/// their sectors. If something does, the extents of that metadata file are wrong, and it has to be
/// rebuilt.
fn may_restore(
    disc: &Disc<'_>,
    metadata: &Metadata,
    blocks: &[BlockAddress],
    bad: usize,
    taken: &Runs,
) -> bool {
    let other: Runs = (metadata.pieces[1 - bad].iter())
        .map(|piece| piece.block.into()..u64::from(piece.block) + u64::from(piece.length))
        .collect();
    blocks.iter().all(|&address| {
        let block = metadata.resolve(address.block, bad).map(u64::from);
        block.is_some_and(|block| !other.touches(&(block..block + 1)))
            && (disc.sector(address, bad)).is_ok_and(|at| !taken.touches(&(at.0..at.0 + 1)))
    })
}

/// Warns if the metadata file and its mirror have grown into each other, with room to spare.
pub(super) fn check_mirror_distance(disc: &Disc<'_>, totals: &Totals, findings: &mut Findings) {
    /// Near is within this fraction of the volume.
    const SHARE: u64 = 16;
    for (partition, own) in (0..).zip(&disc.partitions) {
        let Some(metadata) = own.metadata().filter(|own| own.is_duplicated()) else {
            continue;
        };
        let span = |pieces: &Vec<Piece>| {
            let starts = || pieces.iter().map(|piece| piece.block);
            (starts().min(), starts().max())
        };
        let [main, mirror] = metadata.pieces.each_ref().map(span);
        if main.1 < mirror.0 || mirror.1 < main.0 || !disc.is_overwritable() {
            continue;
        }
        let is_near = |&block: &u32| {
            let (main, mirror) = (metadata.resolve(block, 0), metadata.resolve(block, 1));
            let distance = main.zip(mirror).map(|(main, mirror)| main.abs_diff(mirror));
            distance.is_some_and(|distance| u64::from(distance) < totals.blocks / SHARE)
        };
        let mut starts = metadata.pieces.iter().flatten().map(|piece| piece.start);
        if let Some(block) = starts
            .find(is_near)
            .filter(|_| totals.used < totals.blocks / 2)
        {
            let place = BlockAddress { partition, block };
            findings.add(Finding::new(Problem::MirrorNear, place, ""));
        }
    }
}
