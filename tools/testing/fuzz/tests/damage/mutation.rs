// SPDX-License-Identifier: GPL-2.0

//! The fuzzer's cases, from fixed seeds.

use udfrs_core::format::tag::Tag;
use udfrs_fuzz::{
    case::{Fault, Kind},
    exercise::run,
    seed::{Ending, RECIPES},
    Case,
};

#[test]
fn mutated_volumes_do_no_harm() {
    let count = std::env::var_os("UDFRS_SOAK").map_or(60, |_| 5000);
    for (index, recipe) in RECIPES.iter().enumerate() {
        let (sound, writable) = (run(&Case::sound(index)), recipe.1 != Ending::Made);
        assert!(
            sound.names > 10
                && sound.read_error.is_none()
                && sound.write_error.is_none() == writable,
            "{recipe:?}: {sound:?}"
        );
        let (mut noticed, mut mounted) = (0, 0);
        for case in (0..count).map(|number| Case::numbered(index, number)) {
            assert_eq!(Case::decode(&case.encode()), case);
            let outcome = std::panic::catch_unwind(|| run(&case));
            let outcome = outcome.unwrap_or_else(|_| panic!("{recipe:?}: {case:?}"));
            noticed += u64::from(outcome != sound);
            mounted += u64::from(outcome.names != 0);
        }
        assert!(
            noticed > count / 10 && mounted > count / 3,
            "{recipe:?}: {noticed} noticed, {mounted} mounted"
        );
    }
}

/// A name lies within its directory's entry, so that two CRCs cover it.
#[test]
fn only_a_tear_leaves_a_crc_wrong() {
    let seed = Case::sound(0).seed();
    let descriptors = || {
        (0..)
            .zip(&seed.places)
            .filter(|(_, p)| p.is_descriptor() && p.length > 16)
    };
    for (place, changed) in descriptors() {
        for kind in [Kind::SetOne, Kind::Tear] {
            let offset = changed.length as u16 - 1;
            let value = (!seed.image.bytes(changed.at(offset), 1)[0]).into();
            let faults = vec![Fault {
                kind,
                width: 0,
                place,
                offset,
                value,
            }];
            let image = Case {
                faults,
                ..Case::sound(0)
            }
            .image();
            assert_eq!(u64::from(image.bytes(changed.at(offset), 1)[0]), value);
            let intact =
                descriptors().all(|(_, p)| Tag::intact(&image.bytes(p.start, p.length)).is_ok());
            assert_eq!(intact, kind != Kind::Tear, "{changed:?}");
        }
    }
}
