// SPDX-License-Identifier: GPL-2.0

//! Worn sectors and power cuts.

use crate::host::*;
use udfrs_recorder::{opcode::*, Profile::*, *};

const FORCE_UNIT_ACCESS: u8 = 8;

fn worn(profile: Profile, defect: Defect) -> Host {
    let mut host = Host::ready(profile);
    host.record(0, 96, 1);
    host.disc().wear_out(40, defect).unwrap();
    assert!(host.holds(0, 96, 1));
    host
}

#[test]
fn a_write_fails_at_once() {
    let mut host = worn(CdRw, Defect::Immediate);
    for _ in 0..2 {
        assert_eq!(host.write(0, 96, 2), Err(Sense::WRITE_ERROR.at(32)));
    }
    assert!(host.holds(0, 32, 2) && host.holds(64, 32, 1));
    assert_eq!(host.read(63, 1), Err(Sense::READ_ERROR.at(63)));
    assert_eq!(host.0.refused, []);
}

#[test]
fn a_deferred_error_loses_the_cache() {
    let mut host = worn(CdRw, Defect::Deferred);
    for start in [0, 32, 64] {
        host.write(start, 32, 2).unwrap();
    }
    assert!(host.holds(0, 96, 2));
    let error = Sense::WRITE_ERROR.at(32).defer();
    assert_eq!(error.to_bytes()[..7], [0xf1, 0, 3, 0, 0, 0, 32]);
    assert_eq!((host.sync(), host.sync()), (Err(error), Ok(())));
    assert!(host.holds(0, 32, 2) && host.read(32, 1).is_err() && host.holds(64, 32, 1));

    host.0.settings.cache = 32;
    host.write(32, 64, 3).unwrap();
    assert_eq!((host.test_ready(), host.test_ready()), (Err(error), Ok(())));
    let through = cdb(WRITE_10, FORCE_UNIT_ACCESS, 32, 32);
    assert_eq!(
        host.send(&through, &pattern(32, 32, 3)),
        Err(Sense::WRITE_ERROR.at(32))
    );
}

#[test]
fn only_reading_the_surface_finds_a_silent_defect() {
    let mut host = worn(DvdRw, Defect::Silent);
    host.write(32, 32, 2).unwrap();
    assert!(host.holds(32, 32, 2));
    let error = Sense::READ_ERROR.at(32);
    assert_eq!(host.clone().send(&cdb(VERIFY, 0, 32, 32), &[]), Err(error));
    assert_eq!(host.read_with(FORCE_UNIT_ACCESS, 32, 32), Err(error));
    assert!(host.holds(48, 16, 2));
}

#[test]
fn the_drive_spares_until_it_has_none() {
    for profile in [CdMrw, DvdRam, BdRe, BdRPow] {
        let mut host = Host::with(
            Recipe::new(profile)
                .sectors(CAPACITY)
                .formatted(true)
                .spares(2),
        );
        for (sector, defect) in [
            (0, Defect::Immediate),
            (32, Defect::Silent),
            (64, Defect::Silent),
        ] {
            host.disc().wear_out(sector, defect).unwrap();
        }
        host.record(0, 64, 1);
        assert!(host.holds(0, 64, 1) && host.0.status().spares == 0);
        host.write(64, 32, 1).unwrap();
        assert_eq!(host.sync(), Err(Sense::REALLOCATION_FAILED.at(64).defer()));
    }
}

#[test]
fn a_scratch_heals_only_when_its_block_is_written_whole() {
    let mut host = Host::ready(DvdPlusRw);
    host.disc().scratch(20..21).unwrap();
    host.write(16, 1, 1).unwrap();
    assert_eq!(host.sync(), Err(Sense::WRITE_ERROR.at(16).defer()));
    host.record(16, 16, 2);
    assert!(host.holds(16, 16, 2));
}

#[test]
fn appending_goes_on_after_a_bad_block() {
    for (profile, next) in WRITE_ONCE.into_iter().zip([48, 64, 48, 48, 64]) {
        let mut host = Host::ready(profile);
        host.disc().wear_out(40, Defect::Immediate).unwrap();
        let bad = if profile == CdR { 40 } else { 32 };
        assert_eq!(host.write(0, 96, 1), Err(Sense::WRITE_ERROR.at(bad)));
        assert!(host.holds(0, bad, 1) && host.read(40, 1).is_err());
        assert_eq!(host.next(), Some(next), "{profile}");
        host.record(next, 1, 2);
    }
}

fn after_cut(mut host: Host, survivors: u32, tear: Tear) -> Host {
    host.0.cut_power(survivors, tear).unwrap();
    assert_eq!(host.test_ready(), Err(Sense::POWER_ON));
    host
}

#[test]
fn a_power_cut_loses_the_cache() {
    let mut host = Host::ready(DvdRw);
    host.record(0, 48, 1);
    host.write(0, 48, 2).unwrap();
    assert!(after_cut(host.clone(), 0, Tear::None).holds(0, 48, 1));
    assert!(after_cut(host.clone(), 48, Tear::Packet).holds(0, 48, 2));
    let mut torn = after_cut(host, 20, Tear::Packet);
    assert!(torn.holds(0, 16, 2) && torn.read(31, 1).is_err() && torn.holds(32, 16, 1));

    let mut host = Host::ready(DvdPlusR);
    host.write(0, 48, 1).unwrap();
    for (tear, next) in [
        (Tear::None, Some(16)),
        (Tear::Packet, Some(32)),
        (Tear::Track, None),
    ] {
        let mut cut = after_cut(host.clone(), 20, tear);
        assert!(cut.holds(0, 16, 1) && cut.read(16, 1).is_err());
        assert_eq!(
            (cut.next(), cut.track(1)[5] & 0x20 != 0),
            (next, next.is_none())
        );
        cut.close_session(false);
    }
}

#[test]
fn a_full_cache_spills_whole_blocks() {
    let mut host = Host::ready(DvdPlusR);
    host.0.settings.cache = 20;
    for start in (0..70).step_by(7) {
        host.write(start, 7, 1).unwrap();
    }
    assert!(host.holds(0, 70, 1));
    assert_eq!(after_cut(host, 0, Tear::None).next(), Some(64));
}

#[test]
fn history_has_a_state_after_each_packet() {
    for profile in Profile::ALL {
        let mut host = Host::ready(profile);
        host.disc().keep_history().unwrap();
        host.record(0, 96, 1);
        let last = host.disc().image().unwrap();
        let history = host.disc().history().unwrap();
        let recorded = |point| {
            let mut state = Host::holding(history.disc_at(point, Tear::None).unwrap());
            (0..96)
                .take_while(|&sector| state.holds(sector, 1, 1))
                .count()
        };
        let mut counts: Vec<_> = (0..=history.now()).map(recorded).collect();
        counts.dedup();
        let unit = if profile == CdR {
            1
        } else {
            profile.packet() as usize
        };
        assert_eq!(
            counts,
            (0..=96).step_by(unit).collect::<Vec<_>>(),
            "{profile}"
        );
        assert!(
            history
                .disc_at(history.now(), Tear::Packet)
                .unwrap()
                .image()
                .unwrap()
                == last
        );
    }
}

#[test]
fn a_torn_overwrite_loses_the_packet_unless_it_is_pseudo() {
    for (profile, survives) in [(CdRw, false), (BdRe, false), (BdRPow, true)] {
        let mut host = Host::ready(profile);
        host.record(0, 96, 1);
        host.disc().keep_history().unwrap();
        host.record(0, 96, 2);
        let mut state = Host::holding(
            host.disc()
                .history()
                .unwrap()
                .disc_at(1, Tear::Packet)
                .unwrap(),
        );
        assert!(state.holds(0, 32, 2) && state.holds(64, 32, 1));
        assert_eq!(
            state.read(32, 32).ok(),
            survives.then(|| pattern(32, 32, 1))
        );
    }
}
