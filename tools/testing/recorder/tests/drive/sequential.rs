// SPDX-License-Identifier: GPL-2.0

//! Write-once discs.

use crate::host::*;
use udfrs_recorder::{opcode::*, Habit, Profile::*, *};

#[test]
fn synchronising_pads_and_links() {
    // The next address after 5 sectors, and the last recorded one if the drive knows it.
    let expected = [
        (12, None),
        (32, Some(4)),
        (16, Some(15)),
        (16, Some(15)),
        (32, Some(4)),
    ];
    for (profile, (next, last)) in WRITE_ONCE.into_iter().zip(expected) {
        let mut host = Host::ready(profile);
        host.write(0, 2, 1).unwrap();
        host.write(2, 3, 1).unwrap();
        assert_eq!(host.next(), Some(5), "{profile}");
        host.sync().unwrap();
        host.sync().unwrap();
        assert_eq!(host.next(), Some(next), "{profile}");
        let track = host.track(1);
        assert_eq!(
            (track[7] & 2 != 0).then(|| word(&track, 28)),
            last,
            "{profile}"
        );
        assert_eq!(word(&track, 16), CAPACITY - next);
        assert!(host.holds(0, 5, 1));
        let padding = if profile == CdR {
            Err(Sense::READ_ERROR.at(5))
        } else {
            Ok(vec![0; SECTOR])
        };
        assert_eq!(host.read(5, 1), padding, "{profile}");
        assert_eq!(
            host.read(next - 1, 1).is_err(),
            matches!(profile, CdR | DvdR)
        );
        assert_eq!(host.read(next, 1), Err(Sense::OUT_OF_RANGE.at(next)));
        assert_eq!(host.0.refused, []);
        assert!(host.0.counters.failed_probes > 0);
    }
}

#[test]
fn only_the_next_address_is_written() {
    for profile in WRITE_ONCE {
        let mut host = Host::ready(profile);
        host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(32, 32, 1));
        host.write(0, 40, 1).unwrap();
        host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(39, 2, 2));
        host.sync().unwrap();
        let next = host.next().unwrap();
        for start in [0, 40, next - 1, next + 1] {
            host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(start, 1, 2));
        }
        host.refuses(Sense::OUT_OF_RANGE, |host| host.write(CAPACITY, 1, 2));
        host.refuses(Sense::INVALID_FIELD, |host| {
            host.send(&cdb(WRITE_10, 0, next, 2), &[0; SECTOR])
        });
        host.record(next, 1, 3);
        assert!(host.holds(0, 40, 1) && host.holds(next, 1, 3));
    }
}

#[test]
fn sessions_follow_one_another_until_the_last() {
    // 320 sectors, then run-out blocks on CD, then the gap.
    let second_starts = [322 + 11400, 320 + 6144, 320 + 2048, 320 + 2048, 320];
    for (profile, second) in WRITE_ONCE.into_iter().zip(second_starts) {
        let mut host = Host::ready(profile);
        let state = |host: &mut Host| host.disc_information()[2];
        let last_session = cdb(READ_TOC, 0, 1 << 24, 12);
        assert_eq!(state(&mut host), 0b0000);
        host.record(0, 320, 1);
        assert_eq!(state(&mut host), 0b0101);
        assert_eq!(host.ask(&last_session), Err(Sense::INVALID_FIELD));
        assert_eq!(host.reader().test_ready(), Err(Sense::UNREADABLE_FORMAT));
        host.refuses(Sense::INCOMPLETE_TRACK, |host| host.close(2, 0));
        host.refuses(Sense::INVALID_FIELD, |host| host.close(1, 2));
        host.close_session(false);
        assert_eq!(
            (state(&mut host), host.next()),
            (0b0001, Some(second)),
            "{profile}"
        );

        host.record(second, 320, 2);
        assert_eq!(word(&host.ask(&last_session).unwrap(), 8), 0);
        assert_eq!(host.capacity(), second + 320);
        host.0.settings.habits.set(Habit::ClosedCapacity, true);
        assert_eq!(host.capacity(), if profile == CdR { 322 } else { 320 });
        let mut reader = host.reader();
        assert!(reader.holds(0, 320, 1) && reader.read(second, 1).is_err());

        host.close_session(true);
        assert_eq!((state(&mut host), host.next()), (0b1110, None), "{profile}");
        assert_eq!(word(&host.ask(&last_session).unwrap(), 8), second);
        assert!(host.reader().holds(second, 320, 2));
        host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| {
            host.write(second + 16000, 1, 3)
        });
        host.refuses(Sense::SEQUENCE_ERROR, |host| host.close(2, 0));
    }
}

#[test]
fn an_empty_session_finalises_all_but_a_cd() {
    for profile in WRITE_ONCE {
        let mut host = Host::ready(profile);
        host.record(0, 32, 1);
        host.close_session(false);
        host.close_session(true);
        let status = host.0.status();
        assert_eq!(
            (status.closed_sessions, status.finalised),
            (1, profile != CdR)
        );
    }
    Host::ready(DvdPlusR).refuses(Sense::SEQUENCE_ERROR, |host| host.close(6, 0));
}

#[test]
fn a_full_disc_can_be_closed() {
    for profile in WRITE_ONCE {
        let mut host = Host::holding(Disc::new(Recipe::new(profile).sectors(512)));
        host.refuses(Sense::OUT_OF_RANGE, |host| host.write(0, 513, 1));
        host.record(0, 512, 1);
        assert_eq!(host.next(), None);
        host.close_session(false);
        assert!(host.0.status().finalised && host.reader().holds(0, 512, 1));
    }
}

#[test]
fn write_parameters_must_suit_the_disc() {
    let mut dvd = Host::blank(DvdR);
    dvd.refuses(Sense::ILLEGAL_MODE, |host| host.write(0, 16, 1));
    dvd.write_parameters(|page| (page[2], page[5]) = (0x20, 7))
        .unwrap();
    dvd.refuses(Sense::ILLEGAL_MODE, |host| host.write(0, 16, 1));
    dvd.write_parameters(|page| page[2] = 2).unwrap();
    dvd.refuses(Sense::ILLEGAL_MODE, |host| host.write(0, 16, 1));

    // A track that is not incremental, an audio track, and raw blocks.
    for (track_mode, block_type) in [(4, 8), (1, 8), (5, 0)] {
        let mut cd = Host::ready(CdR);
        cd.write_parameters(|page| (page[3], page[4]) = (track_mode, block_type))
            .unwrap();
        cd.refuses(Sense::ILLEGAL_MODE, |host| host.write(0, 1, 1));
    }
    let mut cd = Host::ready(CdR);
    // Session-at-once, a test write, a reserved value and a wrong length.
    for (at, value) in [(2, 2), (2, 0x10), (3, 0x85), (1, 48)] {
        cd.refuses(Sense::INVALID_PARAMETER, |host| {
            host.write_parameters(|page| page[at] = value)
        });
    }
    cd.record(0, 1, 1);
    cd.write_parameters(|page| page[2] = 1).unwrap();
    cd.refuses(Sense::ILLEGAL_MODE, |host| host.write(8, 1, 1));
}

#[test]
fn recording_at_once_ends_with_the_first_pause() {
    let mut cd = Host::blank(CdR);
    cd.record(0, 10, 1);
    assert_eq!((word(&cd.track(1), 24), cd.next()), (302, Some(452)));
    assert!(cd.read(299, 1).is_ok() && cd.read(300, 1).is_err());

    let mut dvd = Host::blank(DvdR);
    dvd.write_parameters(|page| page[2] = 2).unwrap();
    dvd.reserve(64).unwrap();
    dvd.record(0, 64, 1);
    assert!(dvd.0.status().finalised && dvd.reader().holds(0, 64, 1));
}

#[test]
fn fixed_packets_hide_their_links() {
    let mut host = Host::blank(CdRw);
    host.packets(true);
    host.record(0, 40, 1);
    assert_eq!(host.next(), Some(64));
    assert_eq!(word(&host.track(1), 16), CAPACITY / 39 * 32 - 64);
    assert!(host.read(0, 64).is_ok());
}

#[test]
fn reserved_tracks_are_written_apart() {
    for (profile, second) in [(CdR, 472), (DvdR, 336), (DvdPlusR, 336), (BdR, 320)] {
        let mut host = Host::ready(profile);
        host.refuses(Sense::INVALID_FIELD, |host| host.reserve(CAPACITY + 1));
        host.reserve(320).unwrap();
        host.write(second, 3, 2).unwrap();
        host.refuses(Sense::OUT_OF_RANGE, |host| host.write(0, 321, 1));
        host.record(0, 3, 1);
        assert!(
            host.next() > Some(second + 3),
            "{profile}: changing tracks ends the packet"
        );
        host.refuses(Sense::SEQUENCE_ERROR, |host| host.reserve(320));
        host.close(1, 2).unwrap();
        host.refuses(Sense::INCOMPLETE_TRACK, |host| host.close(2, 0));
        host.close(1, 1).unwrap();
        host.close(2, 0).unwrap();
        assert!(host.reader().holds(0, 3, 1) && host.reader().holds(second, 3, 2));
    }
    let mut host = Host::ready(DvdR);
    host.refuses(Sense::INVALID_FIELD, |host| host.split(64));
    host.reserve(16).and_then(|()| host.reserve(16)).unwrap();
    host.refuses(Sense::NO_MORE_TRACKS, |host| host.reserve(16));
}

#[test]
fn some_drives_end_a_packet_to_read() {
    for (reads_flush, next) in [(false, 3), (true, 10)] {
        let mut host = Host::ready(CdR);
        host.0.settings.habits.set(Habit::ReadsFlush, reads_flush);
        host.write(0, 3, 1).unwrap();
        assert!(host.holds(0, 3, 1));
        assert_eq!(host.next(), Some(next));
    }
}

#[test]
fn a_pseudo_overwrite_uses_up_the_nearest_track() {
    let mut host = Host::blank(BdR);
    assert!(!host.has_feature(0x38));
    host.format(0, CAPACITY, 0).unwrap();
    assert!(host.has_feature(0x38));
    assert_eq!(host.disc_information()[2], 0b0101);
    host.refuses(Sense::INVALID_FIELD, |host| host.split(33));
    host.split(64).unwrap();
    host.record(0, 20, 1);
    host.record(64, 64, 1);
    host.refuses(Sense::INVALID_FIELD, |host| host.split(96));
    host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(33, 1, 2));

    host.record(3, 1, 2);
    assert_eq!((host.next_in(1), host.next_in(2)), (None, Some(128)));
    host.record(31, 2, 2);
    assert_eq!(host.next(), Some(192));
    host.record(191, 2, 3);
    assert_eq!(
        (host.next(), host.0.counters.pseudo_overwrites),
        (Some(256), 4)
    );
    assert!(host.holds(0, 3, 1) && host.holds(3, 1, 2) && host.holds(4, 16, 1));
    assert!(host.holds(31, 2, 2) && host.reader().holds(191, 2, 3));

    host.refuses(Sense::INCOMPATIBLE_MEDIUM, |host| {
        host.format(0, CAPACITY, 0)
    });
    host.refuses(Sense::INVALID_FIELD, |host| host.close(2, 0));
    host.record(256, CAPACITY - 256, 4);
    host.refuses(Sense::INVALID_WRITE_ADDRESS, |host| host.write(0, 1, 5));
}
