// SPDX-License-Identifier: GPL-2.0

//! A packet that is in use and cannot be read harms only the files that are in it.

use crate::{behaviour::assert_spotless, disk::Disk, host::Host, packets::*, volumes::Layout};
use udfrs::disc::{Disc, Locator};
use udfrs_core::{
    engine::platform::File as _,
    format::{
        address::{BlockAddress, Sector},
        error::ErrorKind,
    },
    inode::{Kind, Update},
};
use udfrs_recorder::Profile;

const OLD_FILES: u64 = 100;

/// A disc whose root has a directory `old`, of files that share their packets.
fn filled(profile: Profile, flags: &'static str) -> (Disk, Layout) {
    let (disk, layout) = burn(profile, flags, 4096);
    let (mut host, root) = mount(&disk, layout);
    let old = host.create(root, "old", Kind::Directory, "").unwrap();
    for index in 0..OLD_FILES {
        put_file(&mut host, old, &index.to_string(), &noise(index, 9000));
    }
    host.unmount();
    (disk, layout)
}

fn old_file(host: &mut Host, index: u64) -> BlockAddress {
    host.find(&["old".into(), index.to_string()])
}

fn scratch(disk: &Disk, sector: Sector) {
    disk.scratch(sector.0 as u32..sector.0 as u32 + 1);
}

fn is_readable(disk: &Disk, sector: Sector) -> bool {
    udfrs::store::Source::read_at(disk, sector.0 * BLOCK as u64, &mut [0; BLOCK]).is_ok()
}

#[test]
fn the_disc_fills_up_around_it() {
    for (profile, flags, packet) in [
        (Profile::CdRw, CD, 32),
        (Profile::DvdRam, "-r 2.00", 16),
        (Profile::DvdRw, "duplicate sparable", 16),
    ] {
        let (disk, layout) = filled(profile, flags);
        let (mut host, _) = mount(&disk, layout);
        let [victim, gone] = [50, 51].map(|index| old_file(&mut host, index));
        let lost = *sectors_of(&mut host, victim).last().unwrap();
        let freed = sectors_of(&mut host, gone)[0];
        assert_eq!(lost.0 / packet, freed.0 / packet);
        scratch(&disk, lost);

        let (mut host, root) = mount(&disk, layout);
        let old = host.lookup(root, "old").unwrap();
        host.unlink(old, "51").unwrap();
        let mut made = Vec::new();
        // What has been promised arrives, down to the last block. The host panics otherwise.
        for size in [200_000, 5000, 0] {
            let refusal = loop {
                let name = made.len().to_string();
                let address = match host.create(root, &name, Kind::Regular, "") {
                    Ok(address) => address,
                    Err(error) => break error,
                };
                let data = noise(made.len() as u64, size);
                if let Err(error) = host.write(address, 0, &data) {
                    let taken = host.file(address).size() as usize;
                    assert!(taken < size);
                    made.push((name, data[..taken].to_vec()));
                    break error;
                }
                made.push((name, data));
            };
            assert_eq!(refusal.kind, ErrorKind::NoSpace, "{flags}");
        }
        host.rest();
        // Both copies of a metadata file grow by whole aligned units of 32 blocks.
        let unusable = 2 * packet + layout.mirror().map_or(0, |_| 4 * 32);
        let free = host.usage().free;
        assert!(free < unusable, "{flags}: {free} blocks are left");
        assert!(!is_readable(&disk, lost), "{flags}: data has been invented");

        let (mut host, root) = mount(&disk, layout);
        for (name, data) in made {
            let address = host.lookup(root, &name).unwrap();
            assert!(host.read(address) == data, "{flags}: {name}");
        }
        assert_spotless(&disk);
    }
}

#[test]
fn a_write_of_data_into_it_fails_at_once() {
    let (disk, layout) = filled(Profile::CdRw, CD);
    let (mut host, root) = mount(&disk, layout);
    let victim = old_file(&mut host, 50);
    let sectors = sectors_of(&mut host, victim);
    let other = put_file(&mut host, root, "other", &noise(0, 9000));
    scratch(&disk, sectors[2]);
    let offset = sectors[1].0 * BLOCK as u64;
    let error = write_data(&host.volume().medium, offset, &[1; BLOCK]).unwrap_err();
    assert_eq!(error.kind, ErrorKind::Io);
    host.unmount();
    let (mut host, _) = mount(&disk, layout);
    assert!(host.read(other) == noise(0, 9000));
    assert!(!is_readable(&disk, sectors[2]));
}

#[test]
fn a_change_to_an_entry_in_it_fails_that_file_alone() {
    let (disk, layout) = filled(Profile::CdRw, CD);
    let (mut host, _) = mount(&disk, layout);
    let [lost, stuck] = [70, 71].map(|index| old_file(&mut host, index));
    let [lost_at, stuck_at] = [lost, stuck].map(|at| host.volume().resolve(at).unwrap().0);
    assert_eq!(lost_at.0 / 32, stuck_at.0 / 32);
    scratch(&disk, lost_at);

    let (mut host, root) = mount(&disk, layout);
    let old = host.lookup(root, "old").unwrap();
    let other = put_file(&mut host, root, "other", &noise(0, 9000));
    let before = host.attributes(stuck);
    for result in [
        host.write(stuck, 0, b"new"),
        host.set_size(stuck, 0),
        host.set_xattr(stuck, "user.name", b"value"),
        host.link(root, "link", stuck),
        host.rename((old, "71"), (root, "moved"), false),
        host.unlink(old, "71"),
    ] {
        assert_eq!(result.unwrap_err().kind, ErrorKind::Io);
    }
    let update = Update {
        modified: Some(Default::default()),
        ..Update::default()
    };
    assert_eq!(host.update(stuck, &update).unwrap_err().kind, ErrorKind::Io);
    assert_eq!(host.attributes(stuck), before);
    host.unmount();

    let (mut host, _) = mount(&disk, layout);
    assert!(host.read(other) == noise(0, 9000));
    assert!(host.read(stuck) == noise(71, 9000));
    assert!(!is_readable(&disk, lost_at));
}

#[test]
fn a_name_in_it_cannot_be_removed_and_others_can() {
    let (disk, layout) = filled(Profile::CdRw, CD);
    let (mut host, root) = mount(&disk, layout);
    let old = host.lookup(root, "old").unwrap();
    let block = *sectors_of(&mut host, old).last().unwrap();
    let neighbour = Sector(block.0 ^ 1);
    assert!(!sectors_of(&mut host, old).contains(&neighbour));
    scratch(&disk, neighbour);

    let (mut host, _) = mount(&disk, layout);
    assert_eq!(host.unlink(old, "99").unwrap_err().kind, ErrorKind::Io);
    host.unlink(old, "0").unwrap();
    host.unmount();
    let (mut host, _) = mount(&disk, layout);
    assert!(host.lookup(old, "99").is_some() && host.lookup(old, "0").is_none());
}

#[test]
fn its_free_blocks_need_not_be_readable() {
    let (disk, layout) = filled(Profile::CdRw, CD);
    let (mut host, root) = mount(&disk, layout);
    let old = host.lookup(root, "old").unwrap();
    let [gone, kept] = [70, 71].map(|index| old_file(&mut host, index));
    let free = host.volume().resolve(gone).unwrap().0;
    host.unlink(old, "70").unwrap();
    host.unmount();
    scratch(&disk, free);

    let (mut host, _) = mount(&disk, layout);
    host.set_size(kept, 100).unwrap();
    host.unmount();
    assert!(is_readable(&disk, free));
    assert_spotless(&disk);
}

/// The damage comes after the mount has compared the two copies.
#[test]
fn in_the_metadata_file_it_is_made_anew_from_the_other_copy() {
    for replica in 0..2 {
        let (disk, layout) = filled(Profile::DvdRw, "duplicate sparable");
        let (mut host, _) = mount(&disk, layout);
        let [lost, changed] = [70, 71].map(|index| old_file(&mut host, index));
        assert_eq!(lost.block / 16, changed.block / 16);
        let disc = Disc::open(&disk, Locator::default(), &mut Default::default()).unwrap();
        let sector = disc.sector(lost, replica).unwrap();
        scratch(&disk, sector);
        host.set_size(changed, 100).unwrap();
        host.unmount();
        assert!(is_readable(&disk, sector));
        assert_spotless(&disk);
    }
}

#[test]
fn beside_the_integrity_descriptor_it_forbids_writing() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let disc = Disc::open(&disk, Locator::default(), &mut Default::default()).unwrap();
    scratch(
        &disk,
        Sector::from(disc.logical.integrity.location.get()) + 3,
    );
    disk.recorder().counters = Default::default();
    let refusal = Host::mount(&disk, layout.policy).err().unwrap();
    assert_eq!(refusal.kind, ErrorKind::ReadOnly);
    assert!(refusal.cause.starts_with("a packet cannot be read"));
    assert_eq!(disk.recorder().counters.sectors_written, 0);
}
