// SPDX-License-Identifier: GPL-2.0

//! The tray, unit attention, busy replies and the read-only drive.

use crate::host::*;
use udfrs_recorder::{opcode::*, Profile::*, *};

/// Returns the media event's code, and the state of the tray and the medium.
fn event(host: &mut Host) -> [u8; 2] {
    let reply = host
        .ask(&[GET_EVENT_STATUS_NOTIFICATION, 1, 0, 0, 0x10, 0, 0, 0, 8])
        .unwrap();
    [reply[4], reply[5]]
}

#[test]
fn a_new_disc_is_announced_once() {
    let mut host = Host(Drive::new(Model::Writer));
    assert_eq!(
        (host.test_ready(), host.profile()),
        (Err(Sense::NO_MEDIUM), 0)
    );
    host.0.insert(Disc::new(Recipe::new(DvdPlusR))).unwrap();
    assert_eq!([event(&mut host), event(&mut host)], [[2, 2], [0, 2]]);
    assert_eq!(host.write(0, 16, 1), Err(Sense::MEDIUM_CHANGED));
    assert_eq!(host.next(), Some(0));
}

#[test]
fn a_locked_tray_stays_shut() {
    let mut host = Host::ready(CdR);
    host.write(0, 3, 1).unwrap();
    host.send(&[PREVENT_ALLOW_MEDIUM_REMOVAL, 0, 0, 0, 1], &[])
        .unwrap();
    assert_eq!(host.eject(), Err(Sense::REMOVAL_PREVENTED));
    assert!(!host.0.press_eject().unwrap());
    assert_eq!(event(&mut host), [1, 2]);
    host.send(&[PREVENT_ALLOW_MEDIUM_REMOVAL], &[]).unwrap();
    host.eject().unwrap();
    assert_eq!(
        (event(&mut host), host.test_ready()),
        ([3, 1], Err(Sense::TRAY_OPEN))
    );

    host.send(&[START_STOP_UNIT, 0, 0, 0, 3], &[]).unwrap();
    assert_eq!(host.test_ready(), Err(Sense::MEDIUM_CHANGED));
    assert!(host.holds(0, 3, 1));
    // The write parameters went with the disc.
    host.refuses(Sense::ILLEGAL_MODE, |host| host.write(10, 1, 1));
}

#[test]
fn an_immediate_command_leaves_the_drive_busy() {
    let mut host = Host::ready(DvdPlusRw);
    host.disc().wear_out(0, Defect::Deferred).unwrap();
    host.write(0, 16, 1).unwrap();
    host.send(&[SYNCHRONIZE_CACHE, 2], &[]).unwrap();
    let busy = Err(Sense::LONG_WRITE_IN_PROGRESS);
    let replies = [(); 4].map(|()| host.test_ready());
    assert_eq!(
        replies,
        [Err(Sense::WRITE_ERROR.at(0).defer()), busy, busy, Ok(())]
    );
}

#[test]
fn injected_faults_keep_commands_from_running() {
    let mut host = Host::ready(BdR);
    let sense = Sense::LONG_WRITE_IN_PROGRESS;
    host.0.faults.push(Fault {
        opcode: Some(WRITE_10),
        after: 1,
        times: 2,
        sense,
    });
    let replies = [0, 1, 1, 1].map(|start| host.write(start, 1, 1));
    assert_eq!(replies, [Ok(()), Err(sense), Err(sense), Ok(())]);
    assert_eq!(
        (host.0.counters.commands[&WRITE_10], host.0.refused.len()),
        (4, 0)
    );
}

#[test]
fn a_reader_has_no_means_to_write() {
    let mut reader = Host::ready(DvdRam).reader();
    assert_eq!(reader.profile(), 0x10);
    assert!(reader.has_feature(0x1f) && !reader.has_feature(0x20));
    assert_eq!(reader.write_parameters(|_| ()), Err(Sense::INVALID_FIELD));
    reader.refuses(Sense::INVALID_OPCODE, |host| host.write(0, 16, 1));
    reader.refuses(Sense::INVALID_OPCODE, |host| host.format(0, CAPACITY, 0));
}

#[test]
fn no_command_panics_the_drive() {
    let mut random = fastrand::Rng::with_seed(1);
    let changing = [
        WRITE_10,
        SYNCHRONIZE_CACHE,
        RESERVE_TRACK,
        CLOSE_TRACK_SESSION,
        READ_10,
    ];
    let data = pattern(0, 64, 1);
    let mut reply = data.clone();
    for profile in Profile::ALL.into_iter().cycle().take(120) {
        let mut host = Host::holding(Disc::new(
            Recipe::new(profile).sectors(1024).formatted(random.bool()),
        ));
        host.0.settings.cache = random.u32(..100);
        for _ in 0..300 {
            let mut command = [0; 12].map(|_| match random.u8(..8) {
                0 => random.u8(..),
                1 | 2 => random.u8(..8),
                _ => 0,
            });
            command[0] = if random.bool() {
                random.u8(..0xc0)
            } else {
                random.choice(changing).unwrap()
            };
            let _ = host.0.execute(&command, &data, &mut reply);
            let near = host
                .0
                .status()
                .next_writable
                .unwrap_or(32 * random.u32(..32));
            match random.u8(..40) {
                0 => host.0.cut_power(random.u32(..64), Tear::Packet).unwrap(),
                1 => host.disc().wear_out(near + 3, Defect::Deferred).unwrap(),
                2..10 => drop(host.write(near, random.u32(1..64), 1)),
                _ => {}
            }
        }
        let internal = |refusal: &Rejection| refusal.sense == Sense::INTERNAL_FAILURE;
        assert!(!host.0.refused.iter().any(internal));
    }
}
