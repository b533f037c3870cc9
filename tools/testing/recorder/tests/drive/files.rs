// SPDX-License-Identifier: GPL-2.0

//! Discs in files, and flat images.

use crate::host::*;
use std::{fs, os::unix::fs::FileExt};
use udfrs_recorder::{Profile::*, *};

#[test]
fn a_disc_outlives_its_drive() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("disc");
    let mut host = Host::holding(Disc::new(Recipe::new(CdR)).save(&path).unwrap());
    host.0.settings.cache = 10;
    host.record(0, 5, 1);
    host.write(12, 30, 2).unwrap();
    drop(host);

    let mut host = Host::holding(Disc::open(&path).unwrap());
    assert!(host.holds(0, 5, 1) && host.holds(12, 20, 2));
    assert_eq!(host.next(), Some(32 + 7));
    assert!(Disc::new(Recipe::new(CdR)).save(&path).is_err());

    let flat = directory.path().join("flat");
    host.disc().export(&flat).unwrap();
    let wanted = [pattern(0, 5, 1), vec![0; 7 * SECTOR], pattern(12, 20, 2)].concat();
    assert!(fs::read(&flat).unwrap() == wanted && host.disc().image().unwrap() == wanted);
    assert!(Disc::open(&flat).is_err());
}

#[test]
fn a_torn_description_gives_way_to_the_one_before() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("disc");
    let mut host = Host::holding(Disc::new(Recipe::new(DvdRam)).save(&path).unwrap());
    host.record(0, 16, 1);
    assert!(Host::holding(Disc::open(&path).unwrap()).holds(0, 16, 1));
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.write_all_at(b"#", 40).unwrap();
    let mut older = Host::holding(Disc::open(&path).unwrap());
    assert_eq!(older.read(0, 1), Ok(vec![0; SECTOR]));
}

#[test]
fn an_image_is_loaded_as_recorded() {
    let image = [
        pattern(0, 64, 1),
        vec![0; 64 * SECTOR],
        pattern(128, 32, 1),
        vec![0; 96 * SECTOR],
    ]
    .concat();
    for profile in Profile::ALL {
        let mut disc = Disc::new(Recipe::new(profile).sectors(256).formatted(true));
        disc.load(&image, &[]).unwrap();
        let whole = profile.rewritable() || profile == BdRPow;
        assert!(
            disc.image().unwrap() == image[..if whole { 256 } else { 160 } * SECTOR],
            "{profile}"
        );
    }
    let mut disc = Disc::new(Recipe::new(BdRPow));
    disc.load(&image, &[128]).unwrap();
    assert!(disc.load(&image, &[]).is_err());
    let mut host = Host::holding(disc);
    assert_eq!((host.next_in(1), host.next_in(2)), (Some(64), Some(160)));
    assert!(Disc::new(Recipe::new(BdR).sectors(128))
        .load(&image, &[])
        .is_err());
}
