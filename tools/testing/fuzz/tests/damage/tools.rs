// SPDX-License-Identifier: GPL-2.0

//! The work of the tools goes by the size of the medium, and not by what a volume claims.

use crate::draft::Draft;
use std::mem::offset_of;
use udfrs::{
    check::check,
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
use udfrs_fuzz::{
    case::{Case, Fault, Kind},
    medium::{Medium, State},
    seed::RECIPES,
};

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
/// partition is as large, and their file set is lost, so that there is a reason to search it.
fn overstated(recipe: usize, sectors: u64) -> impl Iterator<Item = Case> {
    let seed = Case::sound(recipe).seed();
    let fault = |kind, place, offset, value| Fault {
        kind,
        width: 2,
        place,
        offset,
        value,
    };
    let place = |id| {
        let found = (seed.places.iter()).position(|p| p.class.is_some_and(|class| class.0 == id));
        found.unwrap() as u16
    };
    let length = offset_of!(PartitionDescriptor, length) as u16;
    let damage = [
        fault(Kind::Set, place(id::PARTITION), length, sectors),
        fault(Kind::Tear, place(id::FILE_SET), 400, 1),
    ];
    let fields = (0..12).flat_map(|command| (0..32).step_by(4).map(move |at| (command, at)));
    fields.map(move |(command, at)| Case {
        faults: [&damage[..], &[fault(Kind::Garble, command, at, sectors)]].concat(),
        ..Case::sound(recipe)
    })
}

#[test]
fn sectors_that_a_drive_only_claims_are_not_tried_one_by_one() {
    const SECTORS: u64 = 1 << 24;
    let mut believed = 0;
    for recipe in (0..RECIPES.len()).filter(|&recipe| RECIPES[recipe].2.is_some()) {
        let drives = overstated(recipe, SECTORS).filter_map(|case| {
            let medium = Medium::from(State::of(&case));
            let drive = Optical::new(Box::new(medium.clone())).ok()?;
            (drive.size() >= SECTORS * 1024).then_some((medium, drive))
        });
        for (medium, drive) in drives.take(2) {
            believed += 1;
            let _ = repair(&drive, Default::default(), Scope::All);
            let reads = medium.reads.get();
            assert!(reads < SECTORS / 32, "{:?}: {reads}", RECIPES[recipe]);
        }
    }
    assert!(believed >= 10, "only {believed} lies were believed");
}
