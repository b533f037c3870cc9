// SPDX-License-Identifier: GPL-2.0

//! Packets, spares and tables that wear out.

use crate::{
    behaviour::{assert_spotless, mounted},
    disk::{Disk, Event},
    host::Host,
    judge::{self, Reading},
    packets::*,
    volumes::layout,
};
use udfrs::disc::{Disc, Locator};
use udfrs_core::{
    format::{
        address::Sector,
        error::ErrorKind,
        partition::{Spares, SparingEntry, SparingTable},
        put,
        tag::Tag,
    },
    inode::Kind,
};
use udfrs_recorder::{Defect, Profile};

const SMALL: &str = "-r 2.01 --spartable=2 --packetlen=4 --sparspace=16";

/// The places of the tables and the entries of the newest, by the word of the checker.
pub fn table(disk: &Disk) -> (Vec<Sector>, Vec<SparingEntry>) {
    let disc = Disc::open(disk, Locator::default(), &mut Default::default()).unwrap();
    let sparing = disc.partitions[0].sparing().unwrap();
    (sparing.tables().collect(), sparing.entries.clone())
}

pub fn spare(disk: &Disk, index: usize) -> Sector {
    let entries = table(disk).1;
    let mut free = entries.iter().filter(|entry| entry.is_free());
    free.nth(index).unwrap().mapped.get().into()
}

fn spares(host: &Host) -> Spares {
    host.volume().medium.spares().unwrap()
}

fn contents(disk: &Disk) -> Vec<Vec<u8>> {
    let reading = Reading::of(disk);
    assert!(reading.damaged.is_empty());
    let files = reading.tree.files.values();
    let files = files.filter(|file| file.kind == Kind::Regular);
    files.map(|file| file.data.to_vec()).collect()
}

#[test]
fn defects_in_data_descriptors_spares_and_a_table_lose_nothing() {
    for (flags, defect) in [
        (DVD, Defect::Immediate),
        (DVD, Defect::Deferred),
        (DVD, Defect::Silent),
        ("duplicate sparable", Defect::Deferred),
    ] {
        let (disk, layout) = burn(Profile::DvdRw, flags, 8192);
        let (mut host, root) = mount(&disk, layout);
        let (tables, start) = (table(&disk).0, host.volume().partitions()[0].start);
        let root_sector = host.volume().resolve(root).unwrap().0;
        let data = (300..1500).step_by(48).map(|block| start + block);
        for sector in data.chain([start, root_sector, spare(&disk, 1), tables[0]]) {
            disk.wear_out(sector, defect);
        }
        let files: Vec<_> = (0..60).map(|seed| noise(seed, 50_000)).collect();
        for (index, data) in files.iter().enumerate() {
            put_file(&mut host, root, &index.to_string(), data);
            if index == 30 {
                host.commit();
                // A spare that is in use wears out as well.
                disk.wear_out(host.volume().medium.relocate(root_sector).0, defect);
            }
        }
        host.unmount();

        assert_spotless(&disk);
        assert!(contents(&disk) == files, "{flags}, {defect:?}");
        let (left, entries) = table(&disk);
        assert_eq!(left, tables[1..], "the worn table is no longer listed");
        let is_bad = |entry: &&SparingEntry| entry.original.get() == SparingEntry::BAD;
        assert_eq!(entries.iter().filter(is_bad).count(), 2);
        assert!(Spares::count(entries.iter()).used >= 20);
        assert_nothing_refused(&disk);
    }
}

#[test]
fn only_verification_finds_a_silent_defect() {
    for (verify, moved) in [(None, 1), (Some(true), 1), (Some(false), 0)] {
        let (disk, mut layout) = burn(Profile::CdRw, CD, 4096);
        layout.policy.verify = verify;
        let (host, _) = mount(&disk, layout);
        disk.wear_out(Sector(2048), Defect::Silent);
        write_data(&host.volume().medium, 2048 * 2048, &noise(0, BLOCK)).unwrap();
        host.volume().medium.flush().unwrap();
        assert_eq!(spares(&host).used, moved);
    }
}

#[test]
fn a_drive_that_manages_defects_is_not_checked_unless_asked() {
    // One more sector is read elsewhere, which empties the drive's buffer.
    for (verify, read) in [(None, 0), (Some(true), 32 + 1)] {
        let (disk, mut layout) = burn(Profile::BdRe, "-r 2.01", 4096);
        layout.policy.verify = verify;
        let (host, _) = mount(&disk, layout);
        disk.recorder().counters = Default::default();
        write_data(&host.volume().medium, 2048 * 2048, &noise(0, 32 * BLOCK)).unwrap();
        host.volume().medium.flush().unwrap();
        assert_eq!(disk.recorder().counters.sectors_read, read);
    }
}

#[test]
fn when_spares_run_out_the_commit_fails_and_earlier_data_reads() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let (mut host, root) = mount(&disk, layout);
    let first = put_file(&mut host, root, "first", &noise(0, 300_000));
    host.commit();
    let end = *sectors_of(&mut host, first).last().unwrap();
    (1..=20).for_each(|packet| disk.wear_out(end + 32 * packet, Defect::Deferred));
    let second = put_file(&mut host, root, "second", &noise(1, 2 << 20));
    host.begin_commit();
    let error = host.try_end_commit().unwrap_err();
    assert_eq!(error.kind, ErrorKind::Io);
    assert_eq!(error.cause, "no spare is left for a packet");
    assert_eq!(spares(&host), Spares { used: 16, left: 0 });
    assert!(host.read(second) == noise(1, 2 << 20), "memory has it");

    assert!(contents(&disk) == [noise(0, 300_000)]);
    mount(&disk, layout).0.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_worn_integrity_descriptor_stops_writing_and_uses_no_spare() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let (mut host, root) = mount(&disk, layout);
    put_file(&mut host, root, "first", &noise(0, 9000));
    host.rest();
    let disc = Disc::open(&disk, Locator::default(), &mut Default::default()).unwrap();
    let integrity = disc.logical.integrity.location.get();
    disk.wear_out(integrity.into(), Defect::Deferred);
    put_file(&mut host, root, "second", &noise(1, 9000));
    host.begin_commit();
    assert_eq!(host.try_end_commit().unwrap_err().kind, ErrorKind::Io);
    assert_eq!(spares(&host).used, 0);
    assert!(contents(&disk) == [noise(0, 9000)]);
    let refusal = Host::mount(&disk, layout.policy).err().unwrap();
    assert_eq!(refusal.kind, ErrorKind::ReadOnly);
}

#[test]
fn a_device_that_fails_every_write_for_a_while_costs_no_spare() {
    let (disk, mut host, root) = mounted(layout(512, SMALL), 400);
    put_file(&mut host, root, "file", &noise(0, 9000));
    host.begin_commit();
    disk.0.writes_left.set(Some(0));
    assert!(host.try_end_commit().is_err() && host.try_end_commit().is_err());
    disk.0.writes_left.set(None);
    host.try_end_commit().unwrap();
    assert_eq!(spares(&host), Spares { used: 0, left: 4 });
    host.unmount();
    assert_eq!(table(&disk).0.len(), 2);
    assert_spotless(&disk);
}

#[test]
fn a_bad_copy_of_the_table_is_outvoted_and_written_again() {
    for copy in 0..2 {
        for damage in ["stale", "zeroed", "unreadable"] {
            let (disk, layout) = burn(Profile::CdRw, CD, 4096);
            let place = table(&disk).0[copy].0;
            let old = disk.bytes(place * BLOCK as u64, BLOCK);
            let (mut host, root) = mount(&disk, layout);
            disk.wear_out(host.volume().resolve(root).unwrap().0, Defect::Deferred);
            put_file(&mut host, root, "file", &noise(0, 9000));
            host.unmount();
            match damage {
                "stale" => disk.put(place * BLOCK as u64, &old),
                "zeroed" => disk.put(place * BLOCK as u64, &[0; BLOCK]),
                _ => disk.scratch(place as u32..place as u32 + 32),
            }
            assert!(judge::none(&judge::check(&disk), |_| true).is_err());
            assert!(contents(&disk) == [noise(0, 9000)]);
            drop(mount(&disk, layout));
            assert_spotless(&disk);
            assert_eq!(table(&disk).0.len(), 2);
        }
    }
}

/// Changes one entry in every copy of the table of a volume with 512-byte blocks.
fn patch_entry(disk: &Disk, index: usize, original: u32, mapped: u64) {
    for place in table(disk).0 {
        let mut block = disk.bytes(place.0 * 512, 512);
        let entry = SparingEntry {
            original: original.into(),
            mapped: (mapped as u32).into(),
        };
        put(&mut block, size_of::<SparingTable>() + 8 * index, &entry).unwrap();
        Tag::reseal(&mut block).unwrap();
        disk.put(place.0 * 512, &block);
    }
}

#[test]
fn a_table_that_would_have_something_overwritten_forbids_writing() {
    let (blank, host, _) = mounted(layout(512, SMALL), 400);
    let (free, start) = (SparingEntry::FREE, host.volume().partitions()[0].start.0);
    let (tables, [first, last]) = (table(&blank).0, [0, 3].map(|at| spare(&blank, at).0));
    for (original, mapped) in [
        (free, 256),
        (free, 64),
        (free, start),
        (free, start + 101),
        (free, tables[1].0),
        (free, first),
        (free, u32::MAX.into()),
        (202, last),
        (1 << 20, last),
    ] {
        let disk = blank.fork();
        patch_entry(&disk, 3, original, mapped);
        let refusal = Host::mount(&disk, Default::default()).err();
        let kind = refusal.map(|error| error.kind);
        assert_eq!(kind, Some(ErrorKind::ReadOnly), "{original} to {mapped}");
        assert_eq!(disk.events(), 0);
    }
    let disk = blank.fork();
    (tables.iter()).for_each(|table| disk.put(table.0 * 512, &[0; 512]));
    let refusal = Host::mount(&disk, Default::default()).err().unwrap();
    assert_eq!(refusal.cause, "no intact sparing table");
}

#[test]
fn a_spare_inside_the_partition_is_never_given_to_a_file() {
    let (disk, host, root) = mounted(layout(512, SMALL), 800);
    let inside = host.volume().partitions()[0].start.0 + 400;
    patch_entry(&disk, 0, SparingEntry::FREE, inside);
    let mut host = Host::mount(&disk, Default::default()).unwrap();
    let length = host.usage().free as usize * 3 / 4 * 512;
    let file = put_file(&mut host, root, "file", &noise(0, length));
    let sectors = sectors_of(&mut host, file);
    assert!(sectors.iter().all(|s| !(inside..inside + 4).contains(&s.0)));
    assert!(sectors.iter().any(|s| s.0 < inside) && sectors.iter().any(|s| s.0 > inside));
}

#[test]
fn a_packet_is_moved_on_request_with_its_contents() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let (mut host, root) = mount(&disk, layout);
    let file = put_file(&mut host, root, "file", &noise(0, 200_000));
    host.unmount();
    let (mut host, _) = mount(&disk, layout);
    let (sectors, first) = (sectors_of(&mut host, file), spare(&disk, 0));
    let moved = first + sectors[40].0 % 32;
    assert_eq!(host.spare(sectors[40]), Ok(moved));
    assert_eq!(host.spare(sectors[40]), Ok(moved));
    let home = sectors[40].0 as u32 / 32 * 32;
    disk.scratch(home..home + 32);
    assert!(contents(&disk) == [noise(0, 200_000)]);

    let mut refusal = |sector| host.spare(sector).unwrap_err().kind;
    assert_eq!(refusal(Sector(256)), ErrorKind::Invalid);
    assert_eq!(refusal(Sector(1 << 31)), ErrorKind::Invalid);
    disk.scratch(home + 32..home + 64);
    assert_eq!(refusal(Sector(u64::from(home) + 32)), ErrorKind::Io);
    disk.scratch(3008..3040);
    for packet in 0..15 {
        host.spare(Sector(3008 + 32 * packet)).unwrap();
    }
    let full = host.spare(Sector(2816)).unwrap_err();
    assert_eq!(full.kind, ErrorKind::NoSpace);
    assert!(!host.volume().medium.has_pending_writes());
}

#[test]
fn the_spare_is_durable_before_each_copy_of_the_table_in_turn() {
    let (disk, mut host, _) = mounted(layout(512, SMALL), 400);
    let (tables, first) = (table(&disk).0, spare(&disk, 0));
    let sector = host.volume().partitions()[0].start + 200;
    host.spare(sector).unwrap();
    let trace = disk.0.trace.borrow();
    let starts = trace
        .split(|event| matches!(event, Event::Flush))
        .filter_map(|stage| match stage.first()? {
            Event::Write(offset, _) => Some(Sector(offset / 512)),
            Event::Flush => None,
        });
    assert_eq!(starts.collect::<Vec<_>>(), [first, tables[0], tables[1]]);
}
