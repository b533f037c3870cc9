// SPDX-License-Identifier: GPL-2.0

//! The tools against the driver's own reader, on the fuzzer's damaged volumes: they find whatever
//! it mounts, and a repair keeps whatever it reads.

use std::collections::{BTreeMap, BTreeSet};
use udfrs::{
    disc::Disc,
    repair::{replay_and_repair, Scope},
    store::Optical,
};
use udfrs_core::{format::address::BlockAddress, inode::Kind as FileKind, volume::Options};
use udfrs_fuzz::{
    case::{Fault, Kind},
    medium::{Medium, State},
    readable::{File, Readable, Stamps},
    seed::{Ending, RECIPES},
    Case,
};

/// Rare faults that a short run would not draw: the recipe, kind, width, place, offset and value.
const RARE: [(usize, Kind, u8, u16, u16, u64); 6] = [
    // The space table has the root's place.
    (3, Kind::Set, 0, 5, 60, 259),
    // A file's entry has become that of a stream.
    (6, Kind::Replace, 2, 44, 8, 524347),
    // The first step of an intent would delete the new name.
    (12, Kind::Set, 0, 9, 158, 131071),
    // A sparing table has the place of a file's data.
    (12, Kind::Set, 2, 67, 488, 625),
    // So has the mirror of the metadata file.
    (14, Kind::Set, 2, 119, 220, 0),
    // The last session leads to no file set.
    (25, Kind::Set, 2, 121, 256, 190),
];

/// The damaged volumes of a recipe, without the faults that are not the volume's.
fn cases(recipe: usize, usual: u64) -> impl Iterator<Item = Case> {
    let count = std::env::var_os("UDFRS_SOAK").map_or(usual, |_| 20 * usual);
    let cases = (0..count).map(move |number| {
        let mut faults = Case::numbered(recipe, number).faults;
        faults.retain(|fault| {
            use Kind::*;
            matches!(
                fault.kind,
                Set | SetOne | Add | Borrow | Noise | Tear | Replace | Erase | Unreadable | Cut
            )
        });
        Case {
            faults,
            ..Case::sound(recipe)
        }
    });
    let rare = RARE.into_iter().filter(move |rare| rare.0 == recipe);
    let rare = rare.map(|(recipe, kind, width, place, offset, value)| Case {
        faults: vec![Fault {
            kind,
            width,
            place,
            offset,
            value,
        }],
        ..Case::sound(recipe)
    });
    cases.filter(|case| !case.faults.is_empty()).chain(rare)
}

/// What `after` lacks of `before`.
fn loss(sound: &Readable, before: &Readable, after: &Readable) -> Option<String> {
    // Damage may put a file of attributes or a stream directory where a name leads. That is no file.
    let is_structure = |address: &BlockAddress| {
        let file = &before.files[address];
        let was_special = sound.files.get(address).is_some_and(|own| own.is_special);
        let has_data = |own: &File| !own.data.is_empty() && own.data == file.data;
        file.is_special && !was_special && !sound.files.values().any(has_data)
    };
    for (address, old) in before
        .files
        .iter()
        .filter(|(address, _)| !is_structure(address))
    {
        let Some(new) = after.files.get(address) else {
            return Some(format!("the file at {address:?} is gone"));
        };
        // A link that leads nowhere becomes a file, which shows what is left of it.
        let is_void = old.kind == FileKind::Symlink && old.target.is_empty();
        if !is_void && (old.kind != new.kind || old.target != new.target) {
            return Some(format!("the {:?} at {address:?} has changed", old.kind));
        }
        for (offset, data) in &old.data {
            if !new
                .data
                .get(offset)
                .is_some_and(|new| new.starts_with(data))
            {
                return Some(format!("byte {offset} of the file at {address:?} is lost"));
            }
        }
    }

    // Damage may give a second name to what can have only one. That name goes, and not the first,
    // even if only the repair has made the first readable again.
    let mut counts = BTreeMap::<BlockAddress, u32>::new();
    for target in before.names.values().chain([&before.root]) {
        *counts.entry(*target).or_default() += 1;
    }
    let lost = before.names.iter().find(|&(name, target)| {
        let is_back = |(first, file)| file == target && after.names.get(first) == Some(target);
        let may_go = sound.names.get(name) != Some(target)
            && (counts[target] > 1 || sound.names.iter().any(is_back));
        // Nothing tells which name is the first, if they are in one stream directory, or if a file
        // with several has become a directory.
        let is_rival = |(other, file): (&(BlockAddress, _), _)| {
            file == target
                && before.names.get(other) == Some(target)
                && (before.files[target].is_special && other.0 == name.0
                    || before.files[target].kind == FileKind::Directory
                        && sound.names.get(other) == Some(target))
        };
        let may_go = may_go
            || is_structure(target)
            || is_structure(&name.0)
            || after.names.iter().any(is_rival);
        !may_go && after.names.get(name) != Some(target)
    });
    lost.map(|((parent, name), _)| {
        format!("{:?} in {parent:?} is gone", String::from_utf8_lossy(name))
    })
}

#[test]
fn a_repair_keeps_what_the_driver_reads() {
    let (mut failures, mut mounted, mut repaired) = (Vec::new(), 0, 0);
    let mut problems = BTreeSet::new();
    for (index, recipe) in RECIPES.iter().enumerate() {
        let is_write_once = ["cdr", "bdr"].iter().any(|name| recipe.0.contains(name));
        if recipe.2.is_some() || recipe.1 == Ending::Made || is_write_once {
            continue;
        }
        let stamps = Stamps::of(&Case::sound(index).seed());
        let open = |case: &Case| {
            let medium = Medium::from(State::of(case));
            stamps.apply(&mut medium.image.borrow_mut());
            medium
        };
        let read = |medium: &Medium| Readable::of(medium, &Options::default());
        let sound = read(&open(&Case::sound(index))).unwrap();
        assert!(
            sound
                .files
                .values()
                .map(|file| file.data.len())
                .sum::<usize>()
                > 30
        );
        for case in cases(index, 250) {
            let medium = open(&case);
            let Some(before) = read(&medium) else {
                continue;
            };
            let outcome = replay_and_repair(medium.clone().into(), Default::default(), Scope::All);
            let fixed = outcome.as_ref().map_or(&[][..], |outcome| &outcome.fixed);
            problems.extend(fixed.iter().map(|finding| finding.problem));
            let fixed: Vec<_> = fixed.iter().map(ToString::to_string).collect();
            mounted += 1;
            repaired += u32::from(outcome.is_ok_and(|outcome| outcome.report.is_clean()));
            let loss = match read(&medium) {
                Some(after) => loss(&sound, &before, &after),
                None => Some("it no longer mounts".into()),
            };
            failures.extend(loss.map(|loss| format!("{recipe:?}: {loss}: {case:?}: {fixed:?}")));
        }
    }
    println!(
        "{repaired} of {mounted} repaired, of {} kinds of problem",
        problems.len()
    );
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    // A repair that gave up would keep everything too.
    assert!(repaired * 100 >= mounted * 85 && problems.len() >= 35);
}

#[test]
fn the_tools_find_what_the_driver_mounts() {
    let (mut failures, mut mounted) = (Vec::new(), 0);
    for (index, recipe) in RECIPES.iter().enumerate() {
        for case in cases(index, 60) {
            let medium = Medium::from(State::of(&case));
            let Some(wanted) = Readable::of(&medium, &Options::default()) else {
                continue;
            };
            mounted += 1;
            let locate = |source| {
                let disc = Disc::open(source, Default::default(), &mut Default::default());
                disc.map(|disc| Options::from(&disc))
            };
            let drive =
                (medium.recorder.as_ref()).map(|_| Optical::new(Box::new(medium.clone())).unwrap());
            let options = match &drive {
                Some(drive) => locate(drive as &dyn udfrs::store::Source),
                None => locate(&medium),
            };
            let failure = match options.map(|options| Readable::of(&medium, &options)) {
                Ok(Some(found)) if found == wanted => continue,
                Ok(_) => "they lead the driver's code elsewhere".into(),
                Err(error) => error.to_string(),
            };
            failures.push(format!("{recipe:?}: {failure}: {case:?}"));
        }
    }
    println!("{mounted} mounted");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(mounted > 30 * RECIPES.len());
}
