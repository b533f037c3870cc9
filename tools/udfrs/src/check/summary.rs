// SPDX-License-Identifier: GPL-2.0

//! The comparison of the tree with the figures in the integrity descriptor or the VAT.

use super::Totals;
use crate::{
    disc::{
        integrity::IntegrityBlock,
        partition::Mapping,
        space::{free_in, SpaceMap},
        Disc,
    },
    finding::{Finding, Findings, Problem},
    fix::Fix,
};
use udfrs_core::format::{
    descriptor::access,
    integrity::{Integrity, FIRST_UNIQUE_ID},
};

pub(super) fn check(disc: &Disc<'_>, maps: &[SpaceMap], totals: &Totals, findings: &mut Findings) {
    let (place, next_id, summary) = match (&disc.vat, &disc.integrity) {
        (Some(vat), _) => (
            vat.sector,
            vat.file.unique_id().saturating_add(1),
            vat.summary,
        ),
        (None, Some(integrity)) => {
            check_tables(disc, integrity, maps, findings);
            if disc.state().is_interrupted() {
                findings.add(
                    Finding::new(Problem::VolumeOpen, integrity.sector, "").fix(Fix::Integrity),
                );
            }
            let (broken, detail) = (integrity.usage().is_none(), "it has no counts");
            findings.add_if(broken, Problem::IntegrityForm, integrity.sector, detail);
            (
                integrity.sector,
                integrity.head.next_unique_id.get(),
                disc.summary(),
            )
        }
        (None, None) => return,
    };
    let counts = summary.map(|summary| {
        [
            (Problem::FileCount, summary.files, totals.files),
            (
                Problem::DirectoryCount,
                summary.directories,
                totals.directories,
            ),
        ]
    });
    for (problem, recorded, found) in counts.into_iter().flatten() {
        if u64::from(recorded.get()) != found {
            findings.add(Finding::figure(problem, place, recorded, found).fix(Fix::Integrity));
        }
    }
    if totals.highest_id >= FIRST_UNIQUE_ID && next_id <= totals.highest_id {
        let finding = Finding::figure(Problem::NextUniqueId, place, next_id, totals.highest_id + 1);
        findings.add(finding.fix(Fix::Integrity));
    }
}

fn check_tables(
    disc: &Disc<'_>,
    integrity: &IntegrityBlock,
    maps: &[SpaceMap],
    findings: &mut Findings,
) {
    let place = integrity.sector;
    for (index, partition) in (0..).zip(&disc.partitions) {
        let mut compare = |problem: Problem, recorded: u32, found: u64| {
            if u64::from(recorded) != found {
                let detail = format!("{recorded} instead of {found} in partition {index}");
                findings.add(Finding::new(problem, place, detail).fix(Fix::Integrity));
            }
        };
        if matches!(partition.mapping, Mapping::Unusable) {
            continue;
        }
        let (free, size) = integrity.figures(index).unwrap_or((0, 0));
        compare(Problem::SizeTable, size, partition.length.into());
        match (partition.access(), free_in(maps, index)) {
            (access::READ_ONLY, _) => compare(Problem::FreeCount, free, 0),
            (access::PSEUDO_OVERWRITABLE, _) => {
                compare(Problem::FreeCount, free, Integrity::UNKNOWN.into())
            }
            (_, Some(found)) => compare(Problem::FreeCount, free, found.count()),
            (_, None) => (),
        }
    }
}
