// SPDX-License-Identifier: GPL-2.0

//! The comparison of the blocks in use with the records of free space, and with their mirror.

use crate::{
    disc::{
        scan::SCAN_BLOCKS,
        space::{free_in, SpaceMap},
        Disc,
    },
    finding::{Finding, Findings, Problem},
    fix::Fix,
    runs::{address_of, Run, Runs},
};
use std::collections::BTreeMap;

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
    sectors.extend(
        partition
            .sparing()
            .iter()
            .flat_map(|sparing| sparing.areas(disc.size)),
    );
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
    Some(Finding::new(
        problem,
        address_of(first.start),
        format!("{blocks} of them"),
    ))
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
pub(super) fn check_mirror(disc: &Disc<'_>, used: &Runs, findings: &mut Findings) {
    let mirrored = (0..disc.partitions.len() as u16).filter(|&index| disc.is_mirrored(index));
    for run in mirrored.flat_map(|index| used.within(disc.on_medium(disc.blocks_of(index)))) {
        for start in run.clone().step_by(SCAN_BLOCKS as usize) {
            let part = start..run.end.min(start + SCAN_BLOCKS);
            let copies = [0, 1].map(|copy| BTreeMap::from_iter(disc.scan(part.clone(), copy)));
            for address in part
                .map(address_of)
                .filter(|at| copies[0].get(at) != copies[1].get(at))
            {
                let main_is_bad = disc.from_mirror.borrow().contains(&address)
                    || !copies[0].contains_key(&address);
                let (problem, good) = match main_is_bad {
                    true => (Problem::MetadataBlockDamaged, 1),
                    false => (Problem::MirrorDiffers, 0),
                };
                let copy = disc
                    .sector(address, 1 - good)
                    .ok()
                    .zip(copies[good].get(&address).cloned());
                findings.add(
                    Finding::new(problem, address, "")
                        .fix(copy.map(|copy| Fix::Restore(vec![copy]))),
                );
            }
        }
    }
}
