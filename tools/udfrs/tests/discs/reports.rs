// SPDX-License-Identifier: GPL-2.0

//! What `udfrsctl info` and `udfrsctl test-drive` find out about a drive and its disc.

use super::*;
use serde_json::{json, Value};
use udfrs::ctl::{
    info,
    test_drive::{self, Consent, Report},
};
use udfrs_recorder::Temperament;

fn info(recorder: &Recorder) -> Value {
    let mut out = Vec::new();
    info::show(&recorder.open(), Default::default(), true, &mut out).unwrap();
    serde_json::from_slice(&out).unwrap()
}

/// Returns whether the test passed, and its text.
fn test_drive(recorder: &Recorder, consent: Option<Consent<'_>>) -> (bool, String) {
    let mut out = Vec::new();
    let mut report = Report::new(&mut out);
    test_drive::run(Box::new(recorder.clone()), consent, &mut report);
    let passed = report.passed();
    (passed, String::from_utf8(out).unwrap())
}

#[test]
fn info_follows_a_disc_from_blank_to_finalised() {
    use Profile::*;
    for (profile, kind) in [
        (CdR, "CD-R"),
        (DvdR, "DVD-R"),
        (DvdPlusRDl, "DVD+R DL"),
        (BdR, "BD-R"),
    ] {
        let recorder = Recorder::roomy(profile);
        let is = |state: &str, sessions: &[&str]| {
            let (found, status) = (info(&recorder), recorder.0.borrow().status());
            let free = u64::from(status.tracks.last().unwrap().free) * SECTOR_SIZE as u64;
            let disc = &found["disc"];
            assert_eq!(
                (&disc["kind"], &disc["state"]),
                (&json!(kind), &json!(state))
            );
            assert_eq!(disc["free_bytes"], free, "{kind} {state}");
            assert_eq!(
                found["free_bytes"],
                json!((state != "blank").then_some(free))
            );
            let listed = disc["sessions"].as_array().unwrap().iter();
            let listed: Vec<_> = listed
                .map(|one| json!([one["start"], one["state"]]))
                .collect();
            let tracks = status.tracks.iter().zip(sessions);
            let wanted: Vec<_> = tracks
                .map(|(track, state)| json!([track.start, state]))
                .collect();
            assert_eq!(listed, wanted, "{kind} {state}");
        };
        is("blank", &[]);
        recorder.mkfs("", None).unwrap();
        is("open", &["open"]);
        recorder.close(false).unwrap();
        is("closed", &["closed"]);
        recorder.close(true).unwrap();
        is("finalised", &["closed", "closed"]);
    }
}

#[test]
fn info_tells_of_a_disc_without_a_volume() {
    let recorder = Recorder::blank(Profile::DvdPlusRw);
    let blank = info(&recorder);
    assert_eq!(blank["disc"]["state"], "blank");
    assert_eq!(blank["disc"]["free_bytes"], SECTORS as usize * SECTOR_SIZE);

    mmc::Drive::new(&recorder)
        .format(Format::Rewritable)
        .unwrap();
    let mut out = Vec::new();
    assert!(info::show(&recorder.open(), Default::default(), false, &mut out).is_err());
    let text = String::from_utf8(out).unwrap();
    assert!(
        text.contains("DVD+RW") && text.contains("formatted"),
        "{text}"
    );

    let recorder = Recorder::roomy(Profile::DvdR);
    recorder.mkfs("", None).unwrap();
    recorder.damage_last_track();
    let disc = &info(&recorder)["disc"];
    assert!(disc["free_bytes"] == 0 && disc["sessions"][0]["damaged"] == true);
}

#[test]
fn a_test_drive_only_asks_and_reads() {
    use opcode::*;
    for profile in Profile::ALL {
        let recorder = Recorder::blank(profile);
        for formatted in [false, true] {
            if formatted {
                let options = if profile == Profile::CdMrw {
                    "-m mrw"
                } else {
                    ""
                };
                recorder.mkfs(options, None).unwrap();
            }
            recorder.0.borrow_mut().counters = Default::default();
            let (passed, text) = test_drive(&recorder, None);
            assert!(
                passed && text.contains("UDFRS RECORDER"),
                "{profile}: {text}"
            );
            assert_eq!(text.contains("for writing"), formatted, "{profile}: {text}");
            let sent = recorder.0.borrow().counters.commands.clone();
            let harmless = |&code: &u8| !changes_disc(code) && !takes_data(code);
            assert!(sent.keys().all(harmless), "{profile}: {sent:x?}");
        }
    }

    let empty = Recorder::blank(Profile::CdR);
    empty.0.borrow_mut().remove().unwrap();
    let (passed, text) = test_drive(&empty, None);
    assert!(
        !passed && text.contains("no disc") && text.contains("UDFRS RECORDER"),
        "{text}"
    );
}

#[test]
fn a_test_drive_writes_every_kind_of_disc() {
    for profile in Profile::ALL {
        let recorder = Recorder::roomy(profile);
        if profile == Profile::CdMrw {
            recorder.mkfs("-m mrw", None).unwrap();
        }
        if profile == Profile::BdRPow {
            mmc::Drive::new(&recorder)
                .format(Format::PseudoOverwrite)
                .unwrap();
        }
        recorder.0.borrow_mut().settings = Temperament::Strict.into();
        let (passed, text) = test_drive(&recorder, Some(&|_| Ok(())));
        assert!(
            passed && text.contains("6 files are the same"),
            "{profile}: {text}"
        );
        let drive = recorder.0.borrow();
        assert_eq!(drive.refused, [], "{profile}");
        assert!(!drive.status().finalised && drive.counters.sectors_written > 8000);
    }
}

#[test]
fn a_test_drive_needs_consent() {
    let recorder = Recorder::blank(Profile::DvdRam);
    recorder.mkfs("", None).unwrap();
    let image = recorder.image();
    let refuse = |cost: &str| {
        assert!(cost.contains("destroys everything on the DVD-RAM"));
        anyhow::bail!("not given")
    };
    let (passed, text) = test_drive(&recorder, Some(&refuse));
    assert!(!passed && text.contains("not given") && recorder.image() == image);
}

#[test]
fn a_test_drive_reports_what_fails() {
    let recorder = Recorder::roomy(Profile::DvdPlusR);
    recorder.wear_out(2000, Defect::Silent);
    let (passed, text) = test_drive(&recorder, Some(&|_| Ok(())));
    assert!(
        !passed && text.contains("FAILED") && text.contains("sense 3/11/00"),
        "{text}"
    );
    assert_eq!(recorder.sent(opcode::CLOSE_TRACK_SESSION), 0);
}
