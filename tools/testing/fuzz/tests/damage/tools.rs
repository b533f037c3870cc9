// SPDX-License-Identifier: GPL-2.0

//! The work of the tools goes by the size of the medium, and not by what a volume claims.

use crate::draft::Draft;
use std::mem::offset_of;
use udfrs::{
    check::check,
    disc::Disc,
    finding::Problem,
    repair::{repair, Scope},
    store::{Optical, Source},
};
use udfrs_core::format::{
    descriptor::PartitionDescriptor,
    entry::file_type,
    extent::{Allocation, ExtentKind, Form},
    tag::id,
};
use udfrs_core::volume::limit;
use udfrs_fuzz::{
    case::{Case, Fault, Kind},
    medium::{Medium, State},
    seed::RECIPES,
};
use udfrs_recorder::Profile;

fn assert_found(draft: &Draft, problem: Problem) {
    let medium = Medium::from(draft.device());
    let report = check(&medium, Default::default()).unwrap();
    assert!(report.has(problem), "{report:?}");
    let blocks = (draft.bytes.len() / draft.block_size) as u64;
    assert!(medium.reads.get() < 4 * blocks, "{:?}", medium.reads);
}

#[test]
fn a_partition_is_scanned_only_as_far_as_the_medium_goes() {
    for options in ["", "-r 2.50"] {
        let mut draft = Draft::new(options, 0);
        draft.edit_all(id::PARTITION, |partition: &mut PartitionDescriptor| {
            partition.length.set(1 << 31);
        });
        assert_found(&draft, Problem::DeviceTooSmall);
    }
}

#[test]
fn a_metadata_file_is_no_larger_than_its_partition() {
    let mut draft = Draft::new("-r 2.50", 0);
    draft.edit_entries(|entry| {
        let hole = Allocation {
            kind: ExtentKind::Hole,
            bytes: 1 << 29,
            address: Default::default(),
        };
        let end = entry.content.len();
        entry.content.resize(end + 8, 0).unwrap();
        Form::Short.encode(&mut entry.content, end, &hole).unwrap();
        entry.set_size(entry.size() + u64::from(hole.bytes));
        entry.file_type() == file_type::METADATA
    });
    assert_found(&draft, Problem::MetadataFileDamaged);
}

/// The volumes of `recipe` in a drive that puts `sectors` into some field of some reply. Their
/// partition is as large.
fn overstated(recipe: usize, sectors: u64) -> impl Iterator<Item = Case> {
    let seed = Case::sound(recipe).seed();
    let fault = |kind, place, offset, value| Fault {
        kind,
        width: 2,
        place,
        offset,
        value,
    };
    let length = offset_of!(PartitionDescriptor, length) as u16;
    let damage: Vec<_> = (seed.places.iter().zip(0..))
        .filter(|(place, _)| place.class.is_some_and(|class| class.0 == id::PARTITION))
        .map(|(_, at)| fault(Kind::SetOne, at, length, sectors))
        .collect();
    let fields = (0..12).flat_map(|command| (0..32).step_by(4).map(move |at| (command, at)));
    fields.map(move |(command, at)| Case {
        faults: [&damage[..], &[fault(Kind::Garble, command, at, sectors)]].concat(),
        ..Case::sound(recipe)
    })
}

#[test]
fn sectors_that_a_drive_only_claims_are_not_tried_one_by_one() {
    const SECTORS: u64 = 1 << 24;
    let mut searched = Vec::new();
    for recipe in (0..RECIPES.len()).filter(|&recipe| RECIPES[recipe].2.is_some()) {
        let drives = overstated(recipe, SECTORS).filter_map(|case| {
            let medium = Medium::from(State::of(&case));
            let drive = Optical::new(Box::new(medium.clone())).ok()?;
            (drive.size() >= SECTORS * 1024).then_some((medium, drive))
        });
        for (medium, drive) in drives {
            let _ = repair(&drive, Default::default(), Scope::All);
            if let Ok(disc) = Disc::open(&drive, Default::default(), &mut Default::default()) {
                disc.scan(disc.blocks_of(0), 0).for_each(drop);
            }
            let reads = medium.reads.get();
            assert!(reads < SECTORS / 32, "{:?}: {reads}", RECIPES[recipe]);
            if reads > limit::VAT_UNREADABLE.into() {
                searched.extend(RECIPES[recipe].2);
            }
        }
    }
    for disc in [Profile::CdR, Profile::BdRe] {
        assert!(searched.contains(&disc), "only {searched:?} were searched");
    }
}
