// SPDX-License-Identifier: GPL-2.0

//! Formatting, and overwriting in place.

use crate::host::*;
use udfrs_recorder::{opcode::*, Profile::*, *};

#[test]
fn each_format_that_is_offered_works() {
    let numbers = [
        (CdRw, 0x0a),
        (CdMrw, 0x0a),
        (DvdRw, 0x13),
        (DvdPlusRw, 0x1a),
        (DvdRam, 0x12),
        (BdRe, 0x43),
    ];
    for (profile, number) in numbers {
        let mut blank = Host::blank(profile);
        blank.packets(true);
        let list = blank.ask(&cdb(READ_FORMAT_CAPACITIES, 0, 0, 252)).unwrap();
        assert!(list[8] == 1 && list.len() > 12, "{profile}");
        for descriptor in list[12..].chunks(8) {
            let mut host = blank.clone();
            host.send(&[FORMAT_UNIT, 0x11], &[&[0, 0, 0, 8], descriptor].concat())
                .unwrap();
            assert_eq!(
                (host.profile(), host.capacity()),
                (number, CAPACITY),
                "{profile}"
            );
            host.record(64, 32, 1);
            host.record(64, 32, 2);
            assert!(host.holds(64, 32, 2));
            assert_eq!(host.read(CAPACITY - 1, 1), Ok(vec![0; SECTOR]));
            assert_eq!(
                host.read(CAPACITY, 1),
                Err(Sense::OUT_OF_RANGE.at(CAPACITY))
            );
            host.refuses(Sense::OUT_OF_RANGE, |host| host.write(CAPACITY, 32, 1));
        }
    }
}

#[test]
fn wrong_formats_are_refused() {
    for profile in [DvdPlusRw, DvdRam, BdRe] {
        let mut host = Host::blank(profile);
        host.refuses(Sense::NOT_FORMATTED, |host| host.write(0, 32, 1));
        host.refuses(Sense::INVALID_PARAMETER, |host| {
            host.format(0x10, CAPACITY, 16)
        });
        host.refuses(Sense::INCOMPATIBLE_MEDIUM, |host| host.send(&[BLANK], &[]));
        host.refuses(Sense::INCOMPATIBLE_MEDIUM, |host| host.reserve(32));
    }
    let mut host = Host::blank(CdRw);
    host.refuses(Sense::ILLEGAL_MODE, |host| host.format(0, CAPACITY, 0));
    for (size, packet) in [(CAPACITY, 16), (33, 32), (0, 32), (CAPACITY + 32, 32)] {
        host.refuses(Sense::INVALID_PARAMETER, |host| {
            host.format(0x10, size, packet)
        });
    }
    host.refuses(Sense::INVALID_FIELD, |host| {
        host.send(&[FORMAT_UNIT, 0x11], &[0; 4])
    });
    Host::blank(DvdPlusRw).refuses(Sense::SEQUENCE_ERROR, |host| host.format(0x26, u32::MAX, 1));
    Host::blank(CdR).refuses(Sense::INCOMPATIBLE_MEDIUM, |host| {
        host.format(0, CAPACITY, 0)
    });
}

#[test]
fn restricted_overwrite_takes_whole_packets() {
    for (profile, packet) in [(CdRw, 32), (DvdRw, 16)] {
        let mut host = Host::ready(profile);
        assert_eq!(word(&host.track(1), 20), packet);
        assert!(!host.has_feature(0x20));
        host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| {
            host.write(packet / 2, packet, 1)
        });
        host.refuses(Sense::INVALID_FIELD, |host| host.write(0, packet / 2, 1));
        host.refuses(Sense::INVALID_FIELD, |host| host.write(0, packet + 1, 1));
        host.record(packet, 2 * packet, 1);
        host.record(packet, packet, 2);
        assert_eq!(
            host.0.counters.packet_writes,
            [(packet, 2), (2 * packet, 1)].into()
        );
    }
    let mut host = Host::with(Recipe::new(CdRw).sectors(CAPACITY).formatted(true));
    host.refuses(Sense::ILLEGAL_MODE, |host| host.write(0, 32, 1));
}

#[test]
fn other_discs_take_single_sectors() {
    for profile in [CdMrw, DvdPlusRw, DvdRam, BdRe] {
        let mut host = Host::ready(profile);
        assert!(host.has_feature(0x20));
        assert_eq!(host.has_feature(0x24), profile != DvdPlusRw);
        host.record(0, 32, 1);
        host.record(5, 1, 2);
        assert!(host.holds(0, 5, 1) && host.holds(5, 1, 2) && host.holds(6, 26, 1));
        let counters = &host.0.counters;
        assert_eq!((counters.read_modify_writes, counters.seeks), (1, 2));
        assert_eq!((counters.sectors_written, counters.sectors_read), (33, 32));
    }
}

#[test]
fn background_formatting_stops_and_resumes() {
    for (profile, kind) in [(DvdPlusRw, 0x26), (CdMrw, 0x24)] {
        let mut host = Host::blank(profile);
        let state = |host: &mut Host| host.disc_information()[7] & 3;
        assert_eq!(state(&mut host), 0);
        host.format(kind, u32::MAX, 0).unwrap();
        host.record(0, 32, 1);
        assert_eq!(
            (state(&mut host), host.eject()),
            (2, Err(Sense::FORMAT_IN_PROGRESS))
        );
        host.close(2, 0).unwrap();
        assert_eq!(state(&mut host), 1);
        assert!(host.reader().holds(0, 32, 1) && host.reader().read(CAPACITY - 1, 1).is_err());
        host.record(CAPACITY - 32, 32, 2);
        assert_eq!(state(&mut host), 2);
        host.close(2, 0).unwrap();
        host.format(kind, u32::MAX, 1).unwrap();
        (0..CAPACITY / 256).for_each(|_| host.test_ready().unwrap());
        assert_eq!(state(&mut host), 3);
        assert!(host.holds(0, 32, 1) && host.reader().holds(CAPACITY - 32, 32, 2));
    }
}

#[test]
fn a_quickly_formatted_dvd_rw_grows() {
    let mut host = Host::blank(DvdRw);
    host.format(0x15, 0, 16).unwrap();
    host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(16, 16, 1));
    host.record(0, 32, 1);
    host.record(16, 32, 2);
    assert_eq!(host.next(), Some(48));
    host.close(2, 0).unwrap();
    assert_eq!(host.capacity(), 48);
    host.refuses(Sense::OUT_OF_RANGE, |host| host.write(48, 16, 1));
    host.format(0x13, 0, 16).unwrap();
    host.record(48, 16, 3);
    assert!(host.holds(0, 16, 1) && host.holds(16, 32, 2) && host.holds(48, 16, 3));
}

#[test]
fn blanking_makes_a_disc_sequential() {
    for (profile, number) in [(CdRw, 0x0a), (DvdRw, 0x14)] {
        let mut host = Host::ready(profile);
        host.record(0, 32, 1);
        // After a quick blank, a DVD-RW takes no packets.
        host.send(&[BLANK, u8::from(profile == CdRw)], &[]).unwrap();
        assert_eq!((host.profile(), host.disc_information()[2]), (number, 0x10));
        assert!(host.read(0, 1).is_err());
        host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(32, 32, 1));
    }
}
