// SPDX-License-Identifier: GPL-2.0

//! The habits of real drives in reading and writing, and other programs' commands, one at a time.

use crate::{
    disk::Disk,
    host::Host,
    mishaps::{assert_has, fail_next, new_disc, reload, save},
    packets::{noise, read_data, write_data, BLOCK},
    recorder::Recorder,
};
use udfrs_core::{
    engine::Policy,
    format::{address::Sector, error::ErrorKind},
    media::{
        mmc::{FaultKind, Format},
        Device,
    },
};
use udfrs_recorder::{opcode, Defect, Disc, Habit, Profile, Recipe, Sense, Tear};

/// More than two batches.
const LARGE: usize = 2_500_000;
/// A free packet of a new rewritable volume.
const FREE: u64 = 6144;

fn only(disk: &Disk, habits: &[Habit]) {
    disk.recorder().settings.habits = habits.iter().copied().collect();
}

fn mounted(profile: Profile, habits: &[Habit], verify: Option<bool>) -> (Disk, Policy, Host) {
    println!("{profile}, {habits:?}");
    let (disk, mut policy) = new_disc(profile);
    only(&disk, habits);
    policy.verify = verify;
    let host = Host::mount(&disk, policy).unwrap();
    disk.recorder().counters = Default::default();
    (disk, policy, host)
}

fn blank(profile: Profile, habits: &[Habit]) -> Disk {
    let disk = Disk::in_drive(Disc::new(Recipe::new(profile).sectors(16_384)));
    only(&disk, habits);
    disk
}

fn transport(disk: &Disk) -> &Recorder {
    disk.0.recorder.as_ref().unwrap()
}

fn write_packets(host: &Host, data: &[u8]) -> udfrs_core::format::error::Result {
    write_data(&host.volume().medium, FREE * BLOCK as u64, data)?;
    host.volume().medium.flush()
}

fn assert_packets(disk: &Disk, policy: Policy, data: &[u8]) {
    let bytes = FREE * BLOCK as u64..FREE * BLOCK as u64 + data.len() as u64;
    assert!(read_data(&reload(disk, policy).volume().medium, bytes).unwrap() == data);
}

/// Has another program synchronise the drive first, and so get the report of any failed write.
fn collect_errors(disk: &Disk) {
    disk.meddle(|recorder, cdb| {
        if cdb[0] == opcode::SYNCHRONIZE_CACHE {
            recorder.intrude(cdb[0], 0);
        }
    });
}

#[test]
fn a_read_during_a_copy_loses_nothing() {
    use Profile::*;
    for profile in [CdR, DvdR, DvdPlusR, BdRPow] {
        let habits = [Habit::ReadsFlush, Habit::ReadsBreakWrites];
        let (disk, policy, mut host) = mounted(profile, &habits, None);
        let data = noise(1, LARGE);
        let anchor = 256 * BLOCK as u64;
        save(&mut host, "descriptor", &data, |host| {
            (host.volume().medium.read(Sector(256), &mut [0; BLOCK])).unwrap();
        })
        .unwrap();
        save(&mut host, "data", &data, |host| {
            let read = read_data(&host.volume().medium, anchor + 512..anchor + 1024).unwrap();
            assert_eq!(read, disk.bytes(anchor + 512, 512));
        })
        .unwrap();
        assert_eq!(disk.recorder().refused, []);
        let mut host = reload(&disk, policy);
        assert_has(&mut host, "descriptor", &data);
        assert_has(&mut host, "data", &data);
    }
}

/// All that a DVD-R has promised fits, even if a read comes after each batch.
#[test]
fn reads_take_no_room_that_was_promised() {
    let (disk, _, host) = mounted(Profile::DvdR, &[Habit::ReadsFlush], None);
    let medium = &host.volume().medium;
    let progress = medium.progress();
    assert!(host.usage().free > progress.room + progress.likely_room - 300);
    // Each commit is charged for one more link.
    let mut left = progress.room - 32;
    while left > 0 {
        let blocks = left.min(513);
        let added = medium.append(|tail| tail.pad_to(medium, tail.next() + blocks));
        added.unwrap();
        medium.read(Sector(256), &mut [0; BLOCK]).unwrap();
        left -= blocks;
    }
    assert!(medium.progress().room < 256, "the reads cost nothing");
    assert_eq!(disk.recorder().refused, []);
}

#[test]
fn an_undisturbed_copy_reads_nothing_and_has_one_link() {
    let (disk, _, mut host) = mounted(Profile::DvdR, &[Habit::ReadsFlush], None);
    let next = || disk.recorder().status().next_writable.unwrap() as usize;
    let mut start = 0;
    save(&mut host, "file", &noise(0, 4096 * BLOCK), |_| {
        start = next();
        disk.recorder().counters = Default::default();
    })
    .unwrap();
    assert_eq!(next() - start, 2048 + 16 + 16, "data, commit and link");
    assert_eq!(disk.recorder().counters.sectors_read, 0);
}

#[test]
fn a_write_is_repeated_after_a_sequence_error() {
    for profile in [Profile::DvdPlusR, Profile::BdR, Profile::DvdPlusRw] {
        let (disk, policy, mut host) = mounted(profile, &[Habit::ReadsBreakWrites], None);
        disk.meddle(|recorder, cdb| {
            if cdb[0] == opcode::WRITE_10 {
                recorder.intrude(opcode::READ_10, 256);
            }
        });
        save(&mut host, "file", &noise(0, 300_000), |_| ()).unwrap();
        assert!(disk.recorder().counters.commands[&opcode::SYNCHRONIZE_CACHE] >= 4);
        assert_has(&mut reload(&disk, policy), "file", &noise(0, 300_000));
    }
}

/// The last ECC block fails, so the next writable address is what it should be.
#[test]
fn a_failed_append_that_another_program_hears_of_is_noticed() {
    for (profile, unit) in [(Profile::CdR, 1), (Profile::DvdR, 16), (Profile::BdR, 32)] {
        let (disk, _, host) = mounted(profile, &[Habit::IgnoresFua], None);
        let medium = &host.volume().medium;
        collect_errors(&disk);
        let appended = medium.append(|tail| {
            disk.wear_out(tail.next() + (64 - unit), Defect::Deferred);
            tail.pad_to(medium, tail.next() + 64)?;
            tail.record(medium)
        });
        assert!(appended
            .unwrap_err()
            .cause
            .contains("an earlier write failed"));
    }
}

/// The old contents stay readable, so only a comparison tells.
#[test]
fn a_lost_pseudo_overwrite_is_noticed() {
    let (disk, _, host) = mounted(Profile::BdRPow, &[], None);
    let mut before = None;
    disk.meddle(move |recorder, cdb| match cdb[0] {
        opcode::WRITE_10 => before = Some(recorder.drive.borrow().clone()),
        opcode::SYNCHRONIZE_CACHE => {
            recorder.drive.replace(before.take().unwrap());
            recorder.intrude(opcode::TEST_UNIT_READY, 0);
        }
        _ => (),
    });
    let written = (host.volume().medium).write([(Sector(256), &[7; BLOCK][..])].into_iter());
    assert!(written
        .unwrap_err()
        .cause
        .contains("an earlier write failed"));
}

#[test]
fn a_failed_packet_that_another_program_hears_of_is_spared() {
    let (disk, policy, host) = mounted(Profile::CdRw, &[], Some(false));
    disk.wear_out(Sector(FREE), Defect::Deferred);
    collect_errors(&disk);
    write_packets(&host, &noise(0, 64 * BLOCK)).unwrap();
    assert_eq!(host.volume().medium.spares().unwrap().used, 1);
    assert_packets(&disk, policy, &noise(0, 64 * BLOCK));
}

#[test]
fn writing_goes_on_after_a_reset_whoever_hears_of_it() {
    for profile in [Profile::CdR, Profile::DvdR, Profile::CdRw] {
        for habits in [&[][..], &[Habit::ResetsQuietly]] {
            let (disk, policy, mut host) = mounted(profile, habits, None);
            save(&mut host, "first", &[1; 9000], |_| ()).unwrap();
            transport(&disk).reset_unseen();
            save(&mut host, "second", &[2; 9000], |_| ()).unwrap();
            let reset = |_: &mut Host| disk.recorder().cut_power(0, Tear::None).unwrap();
            save(&mut host, "third", &[3; 9000], reset).unwrap();
            let status = disk.recorder().status();
            assert!(status.locked && status.tracks.len() == 1);
            assert_eq!(disk.recorder().refused, []);
            assert_has(&mut reload(&disk, policy), "third", &[3; 9000]);
        }
    }
}

#[test]
fn a_reset_within_a_batch_uses_up_no_spare() {
    for heard in [true, false] {
        let (disk, policy, host) = mounted(Profile::CdRw, &[], Some(false));
        let mut writes = 0;
        disk.meddle(move |recorder, cdb| {
            writes += u32::from(cdb[0] == opcode::WRITE_10);
            if cdb[0] == opcode::WRITE_10 && [2, 4].contains(&writes) {
                match heard {
                    true => (recorder.drive.borrow_mut().cut_power(0, Tear::None)).unwrap(),
                    false => recorder.reset_unseen(),
                }
            }
        });
        write_packets(&host, &noise(0, 96 * BLOCK)).unwrap();
        assert_eq!(host.volume().medium.spares().unwrap().used, 0);
        assert_packets(&disk, policy, &noise(0, 96 * BLOCK));
    }
}

#[test]
fn another_disc_is_not_written_whoever_hears_of_it() {
    for profile in [Profile::DvdPlusR, Profile::DvdRam] {
        let (disk, _, mut host) = mounted(profile, &[], None);
        let swap = |_: &mut Host| {
            let twin = disk.recorder().disc().unwrap().clone();
            disk.recorder().insert(twin).unwrap();
            transport(&disk).intrude(opcode::TEST_UNIT_READY, 0);
            disk.recorder().counters = Default::default();
        };
        let error = save(&mut host, "file", &[1; 9000], swap).unwrap_err();
        assert!(error.cause.contains("the disc changed"), "{error}");
        assert_eq!(disk.recorder().counters.sectors_written, 0);
    }
}

#[test]
fn a_silent_defect_is_spared_whatever_the_drive_says_or_caches() {
    use Habit::*;
    for habit in [
        ClaimsDefectManagement,
        OmitsRestrictedOverwrite,
        IgnoresFua,
        RejectsFua,
    ] {
        let (disk, policy, host) = mounted(Profile::CdRw, &[habit], None);
        disk.wear_out(Sector(FREE), Defect::Silent);
        write_packets(&host, &noise(0, 32 * BLOCK)).unwrap();
        assert_eq!(host.volume().medium.spares().unwrap().used, 1);
        assert_packets(&disk, policy, &noise(0, 32 * BLOCK));
    }
}

#[test]
fn servo_errors_lead_to_sparing_and_a_full_calibration_area_does_not() {
    let (disk, policy, host) = mounted(Profile::CdRw, &[Habit::ServoErrors], None);
    fail_next(
        transport(&disk),
        opcode::WRITE_10,
        1,
        Sense::new(3, 0x73, 2),
    );
    let error = write_packets(&host, &noise(0, 32 * BLOCK)).unwrap_err();
    assert!(error.kind == ErrorKind::Io && error.cause.contains("calibration"));
    disk.wear_out(Sector(FREE), Defect::Immediate);
    write_packets(&host, &noise(0, 32 * BLOCK)).unwrap();
    assert_eq!(host.volume().medium.spares().unwrap().used, 1);
    assert_packets(&disk, policy, &noise(0, 32 * BLOCK));
}

#[test]
fn the_track_mode_is_that_of_the_disc() {
    let disk = blank(Profile::CdRw, &[Habit::ChecksTrackMode]);
    let drive = disk.drive().unwrap();
    // As cdrwtool does, this formats in track mode 7.
    disk.meddle(|recorder, cdb| {
        if cdb[0] == opcode::FORMAT_UNIT {
            let (mut drive, mut list) = (recorder.drive.borrow_mut(), [0; 60]);
            let sense = [opcode::MODE_SENSE_10, 8, 5, 0, 0, 0, 0, 0, 60, 0];
            drive.execute(&sense, &[], &mut list).unwrap();
            list[11] |= 7;
            let select = [opcode::MODE_SELECT_10, 0x10, 0, 0, 0, 0, 0, 0, 60, 0];
            drive.execute(&select, &list, &mut []).unwrap();
        }
    });
    drive.format(Format::Rewritable).unwrap();
    transport(&disk).reset_unseen();
    drive.prepare().unwrap();
    drive.write(Sector(0), &[0; 32 * BLOCK]).unwrap();
}

#[test]
fn closing_a_dvd_plus_r_does_not_finalise_it() {
    let disk = blank(Profile::DvdPlusR, &[Habit::PlusRObeysParameters]);
    let drive = disk.drive().unwrap();
    drive.write(Sector(0), &[0; 32 * BLOCK]).unwrap();
    drive.synchronize().unwrap();
    transport(&disk).reset_unseen();
    drive.close_session(false).unwrap();
    assert!(!disk.recorder().status().finalised);

    // A drive that takes none for this disc writes it all the same.
    fail_next(
        transport(&disk),
        opcode::MODE_SELECT_10,
        1,
        Sense::INVALID_PARAMETER,
    );
    drive.open_track().unwrap();
}

#[test]
fn commands_are_short_exact_and_repeated_if_damaged() {
    let habits = [Habit::ShortWrites, Habit::ExactLengths, Habit::BadCable];
    let disk = blank(Profile::DvdR, &habits);
    let drive = disk.drive().unwrap();
    drive.prepare().unwrap();
    drive.write(Sector(0), &vec![0; 64 * 32 * BLOCK]).unwrap();
    assert_eq!(disk.recorder().counters.commands[&opcode::WRITE_10], 64 + 1);

    let dead = Sense::COMMUNICATION_TIMEOUT;
    fail_next(transport(&disk), opcode::SYNCHRONIZE_CACHE, u32::MAX, dead);
    assert_eq!(
        drive.synchronize().unwrap_err().kind,
        FaultKind::Communication
    );
}

#[test]
fn the_drive_is_quoted() {
    let disk = blank(Profile::DvdPlusR, &[Habit::WarnsOfCalibration]);
    let drive = disk.drive().unwrap();
    assert_eq!(
        drive.identity().unwrap().to_string(),
        "UDFRS RECORDER, firmware 1.00"
    );

    drive.write(Sector(0), &[0; 16 * BLOCK]).unwrap();
    assert!(transport(&disk).warnings.borrow()[0].ends_with("WRITE, sense 1/73/01"));
    assert_eq!(disk.recorder().counters.sectors_written, 16);

    let refusal = drive.write(Sector(64), &[0; 16 * BLOCK]).unwrap_err();
    assert_eq!(
        udfrs_core::format::error::Error::from(refusal).to_string(),
        "the drive refused a command (block 64): WRITE, sense 5/21/02"
    );
}
