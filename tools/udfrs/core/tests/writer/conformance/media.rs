// SPDX-License-Identifier: GPL-2.0

//! What each kind of disc asks of its volume.

use super::{
    image::*,
    specimens::{self, volumes, State},
};
use crate::{
    discs::format,
    disk::Disk,
    host::Host,
    packets::{noise, put_file, sectors_of},
    volumes::layout,
};
use udfrs::mkfs::layout::{Media, Mirror};
use udfrs_core::{
    engine::open_volume, format::error::ErrorKind, inode::Kind, media::Device, volume::Options,
};
use udfrs_recorder::{Disc, Profile, Recipe};

#[test]
fn each_medium_gets_its_revision_access_type_and_partitions() {
    use Media::*;
    // The last is the sectors in a packet or ECC block.
    for (media, revision, access, parts, unit) in [
        (Cd, 0x201, 1, "", 1),
        (Cdr, 0x201, 2, "vat", 1),
        (Cdrw, 0x201, 4, "sparing bitmap", 32),
        (Mrw, 0x201, 4, "bitmap", 32),
        (Dvd, 0x102, 1, "", 16),
        (Dvdr, 0x200, 2, "vat", 16),
        (Dvdrw, 0x200, 4, "sparing bitmap", 16),
        (Dvdram, 0x200, 4, "bitmap", 16),
        (DvdPlusR, 0x201, 2, "vat", 16),
        (DvdPlusRw, 0x201, 4, "sparing bitmap", 16),
        (Hddvd, 0x250, 1, "metadata", 32),
        (Hddvdr, 0x250, 2, "vat", 32),
        (Hddvdram, 0x250, 4, "metadata bitmap", 32),
        (Bd, 0x250, 1, "metadata", 32),
        (Bdr, 0x250, 2, "vat", 32),
        (BdrPow, 0x260, 0, "metadata", 32),
        (Bdre, 0x250, 4, "metadata bitmap", 32),
    ] {
        for image in volumes(|image| image.preset() == Some(media)) {
            assert_eq!(
                (image.size, image.revision, image.access),
                (2048, revision, access)
            );
            let found = [
                image.vat.as_ref().map(|_| "vat"),
                image.sparing.first().map(|_| "sparing"),
                image.metadata.first().map(|_| "metadata"),
                image.space_sets()[1].map(|_| "bitmap"),
            ];
            assert_eq!(Vec::from_iter(found.into_iter().flatten()).join(" "), parts);
            assert_eq!([image.start, image.last + 1].map(|at| at % unit), [0; 2]);
            let sparable = image.map("*UDF Sparable Partition");
            assert!(sparable.is_none_or(|map| (map.u16(40), map[42]) == (unit, 2)));
            let metadata = image.map("*UDF Metadata Partition");
            assert!(metadata.is_none_or(|map| map[58] == 1), "duplicated");
        }
    }
    for (media, access) in [(Hd, 4), (Mo, 3)] {
        volumes(|image| image.preset() == Some(media)).for_each(|i| assert_eq!(i.access, access));
    }
}

#[test]
fn a_file_on_a_dvd_rom_is_one_short_extent() {
    for image in volumes(|image| image.preset() == Some(Media::Dvd)) {
        for file in &image.files {
            let extents = usize::from(file.size() != 0);
            assert_eq!((file.form(), file.list.extents.len()), (SHORT, extents));
        }
    }
}

#[test]
fn a_dvd_rw_has_no_long_descriptors() {
    for image in volumes(|image| image.preset() == Some(Media::Dvdrw)) {
        for file in &image.files {
            assert_ne!(file.form(), LONG, "{}", file.path);
        }
    }
}

#[test]
fn a_dvd_r_keeps_virtual_blocks_for_video_recorders() {
    let disc = format(Profile::DvdR, 8192, None);
    specimens::change(record(&disc));
    let recorded = Disk::new(disc.recorder().disc().unwrap().image().unwrap());
    let made = volumes(|image| image.preset() == Some(Media::Dvdr) && image.state == State::Made);
    for image in made
        .map(|made| &**made)
        .chain([&Image::of(&recorded, 2048)])
    {
        let first = [image.file_set_extent().address, image.files[0].address];
        assert_eq!(first.map(|at| (at.partition, at.block)), [(1, 0), (1, 1)]);
        assert_eq!(image.virtual_blocks[2..256], [UNSET; 254]);
    }
}

fn record(disk: &Disk) -> Host {
    Host::mount(disk, layout(2048, "pow").policy).unwrap()
}

#[test]
fn pseudo_overwrite_is_written_only_on_a_disc_formatted_for_it() {
    let (image, _) = specimens::make(&specimens::choose(Media::BdrPow, 0x260, 2048));
    let mut disc = Disc::new(Recipe::new(Profile::BdR).sectors(8192));
    disc.load(&image.bytes(0, image.size() as usize), &[])
        .unwrap();
    let disk = Disk::in_drive(disc);
    assert!(open_volume(disk.clone(), &Options::default()).is_ok());
    let refusal = Host::mount(&disk, layout(2048, "pow").policy)
        .err()
        .unwrap();
    assert_eq!(refusal.kind, ErrorKind::ReadOnly);
    assert_eq!(
        refusal.cause,
        "the disc is not formatted for pseudo-overwrite"
    );
}

#[test]
fn pseudo_overwrite_keeps_to_one_session_and_four_open_tracks() {
    let disk = format(Profile::BdRPow, 16_384, Some(Mirror::Duplicate));
    let tracks = disk.recorder().status().tracks.len();
    let mut host = record(&disk);
    let root = host.volume().root();
    for number in 0.. {
        if host
            .create(root, &format!("{number}"), Kind::Fifo, "")
            .is_err()
        {
            break;
        }
        if number % 256 == 0 {
            host.commit();
            assert!(disk.drive().unwrap().open_tracks().unwrap().len() <= 4);
        }
    }
    host.unmount();
    assert!(disk.drive().unwrap().close_session(false).is_err());
    let drive = disk.recorder();
    assert!(drive.status().tracks.len() > tracks, "no track was split");
    assert_eq!(
        (drive.status().closed_sessions, &*drive.refused),
        (0, &[][..])
    );
    assert_ne!(drive.counters.pseudo_overwrites, 0);
}

#[test]
fn pseudo_overwrite_never_puts_data_where_other_data_was() {
    let disk = format(Profile::BdRPow, 16_384, Some(Mirror::Duplicate));
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..3 {
        let mut host = record(&disk);
        let root = host.volume().root();
        let file = put_file(&mut host, root, "file", &noise(seed, 100_000));
        host.sync();
        assert!(sectors_of(&mut host, file)
            .into_iter()
            .all(|at| seen.insert(at)));
        host.unlink(root, "file").unwrap();
        host.unmount();
    }
    assert_eq!(seen.len(), 3 * 49);
}
