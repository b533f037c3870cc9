// SPDX-License-Identifier: GPL-2.0

//! The part of the test that only asks and reads.

use super::{mounted::mount, open, questions, usual_layout, Report, Trace};
use crate::{
    ctl::medium,
    mkfs::disc::Preparation,
    store::{Optical, Source},
    text,
};
use anyhow::{ensure, Result};
use std::{fs, rc::Rc};
use udfrs_core::{
    format::address::Sector,
    media::mmc::{Drive, Status, Transport, WriteMode, SECTOR_SIZE},
};

/// A report lists the last of the tracks, which are those that writing concerns.
const MOST_TRACKS: u16 = 8;

/// Returns the drive, if it has a disc.
pub fn run(trace: &Trace, report: &mut Report<'_>) -> Option<Rc<Optical>> {
    report.section("system");
    report.fact("udfrs", env!("CARGO_PKG_VERSION"));
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    report.fact("kernel", release.trim());

    report.section("drive");
    report.step("model", || Ok(Drive::new(trace).identity()?.to_string()));
    report.fact(
        "longest transfer",
        format!("{} bytes", trace.max_transfer()),
    );
    let mut optical = None;
    report.step("ready", || {
        optical = Some(open(trace)?);
        Ok("yes".into())
    });
    report.answer("profiles (* applies)", questions::profiles(trace));
    report.answer("features (* applies)", questions::features(trace));
    report.answer("write parameters", questions::write_parameters(trace));

    report.section("disc");
    report.answer("disc information", questions::disc_information(trace));
    report.answer("formats", questions::formats(trace));
    let last = (optical.as_ref()).map_or(1, |optical| optical.disc().last_track);
    for track in last.saturating_sub(MOST_TRACKS) + 1..=last {
        let information = questions::track_information(trace, track);
        report.answer(&format!("track {track}"), information);
    }
    let optical = optical?;
    match medium::gather(&optical) {
        Ok(found) => {
            for (name, text) in found.lines() {
                report.fact(&name, text);
            }
        }
        Err(error) => drop(report.step("tracks", || Err(error))),
    }
    if optical.size() != 0 {
        report.step("reading", || read(&optical));
    }

    report.section("what udfrs would do");
    report.answer("mkfs.udfrs", would_make(&optical));
    report.answer("mount", would_mount(&optical));
    if optical.disc().write_mode == WriteMode::Sequential {
        report.answer("udfrsctl close", would_close(&optical));
    }
    Some(optical)
}

/// Reads both ends of the last session, in both ways that udfrs reads.
fn read(optical: &Optical) -> Result<String> {
    let drive = optical.drive();
    let session = drive.last_session(optical.disc())?.unwrap_or_default();
    let last = Sector(session.end.0.saturating_sub(1));
    for sector in [session.start, last] {
        let (mut read, mut again) = ([0; SECTOR_SIZE], [0; SECTOR_SIZE]);
        drive.read(sector, &mut read)?;
        drive.read_back(sector, &mut again)?;
        ensure!(read == again, "two reads of block {} differ", sector.0);
    }
    Ok(format!(
        "blocks {} and {} read well",
        session.start.0, last.0
    ))
}

fn would_make(optical: &Optical) -> Result<String> {
    let layout = usual_layout(optical)?;
    let preparation = Preparation::new(optical, &layout)?;
    let mut steps = String::new();
    if optical.size() != 0 {
        steps += "with --force, ";
    }
    if preparation.formats() {
        steps += "format the disc, and ";
    }
    Ok(format!(
        "{steps}make {} bytes of UDF {}, {}",
        preparation.expected_size()?,
        text::revision(layout.revision),
        layout.describe()
    ))
}

fn would_mount(optical: &Rc<Optical>) -> Result<String> {
    let mount = mount(optical)?;
    let volume = mount.volume();
    let mut writable = (optical.disc().check_writable())
        .and_then(|()| udfrs_core::recording::check_writable(volume));
    if volume.has_generations() {
        writable = writable.and_then(|()| optical.drive().last_track(optical.disc()).map(drop));
    }
    let how = match writable {
        Ok(()) if volume.medium.is_write_once() => "for writing with -o record".into(),
        Ok(()) => "for writing".into(),
        Err(error) => format!("read-only: {error}"),
    };
    Ok(format!("UDF {}, {how}", text::revision(volume.revision())))
}

fn would_close(optical: &Optical) -> Result<String> {
    let disc = optical.disc();
    disc.check_closing(false)?;
    ensure!(disc.session_status == Status::Open, "no session is open");
    Ok("close the session, and leave room for another".into())
}
