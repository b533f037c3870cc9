// SPDX-License-Identifier: GPL-2.0

//! The generations and sessions of a volume with a VAT.

use super::browse::{utc, Browser};
use crate::{
    disc::{Disc, Locator},
    finding::Findings,
    store::{Drive, Hosted, Source},
};
use anyhow::{ensure, Result};
use serde_json::{json, Value};
use std::{io::Write, ops::ControlFlow, path::Path, rc::Rc};
use udfrs_core::{
    format::{address::Sector, descriptor::ANCHOR_DISTANCE},
    media::{
        mmc::{Recording, Status},
        Device,
    },
    volume::{self, Volume},
};

/// Lists the generations, the newest first. If the chain is broken, those before the break.
pub fn history(browser: &mut Browser, as_json: bool, out: &mut dyn Write) -> Result<()> {
    let mut found = Vec::new();
    let result = browser.volume.generations(&mut |generation| {
        found.push(json!({
            "generation": generation.number,
            "recorded": utc(generation.recorded),
            "files": generation.summary.map(|summary| summary.files.get()),
            "directories": generation.summary.map(|summary| summary.directories.get()),
            "block": generation.sector.0,
        }));
        ControlFlow::Continue(())
    });
    if found.is_empty() {
        return Ok(result?);
    }
    if as_json {
        writeln!(out, "{:#}", Value::from(found))?;
    } else {
        writeln!(
            out,
            "generation  recorded                 files  directories"
        )?;
        for one in &found {
            let text = |key| match &one[key] {
                Value::Null => "-".into(),
                value => value.as_str().map_or(value.to_string(), String::from),
            };
            let [number, time, files, directories] =
                ["generation", "recorded", "files", "directories"].map(text);
            writeln!(out, "{number:>10}  {time} {files:>9} {directories:>12}")?;
        }
    }
    Ok(result?)
}

/// Ends the session on `drive`, which can be written up to `bytes`. Returns its last sector.
fn end_session(drive: &Rc<Drive>, disc: &Disc<'_>, bytes: u64) -> Result<Sector> {
    let device = Hosted::new(drive.clone(), |_| ());
    device.grow(bytes);
    let volume: Box<Volume> = Box::new(Volume::open(device, &volume::Options::from(disc))?);
    Ok(volume.end_session()?)
}

/// Closes the last session at `path`, and with `finalise` the disc. Returns its last sector.
pub fn close(path: &Path, locator: Locator, finalise: bool) -> Result<Sector> {
    let drive = Rc::new(Drive::open_to_change(path)?);
    let disc = Disc::open(&*drive, locator, &mut Findings::default())?;
    ensure!(
        disc.vat.is_some(),
        "only a volume with a VAT has sessions to close"
    );

    if let Some(optical) = drive.optical() {
        let kind = optical.disc();
        ensure!(
            kind.recording == Recording::Sequential,
            "the disc is not recorded in sessions"
        );
        if kind.session_status == Status::Blank && !finalise {
            return Ok(disc.last);
        }
        let last = end_session(&drive, &disc, 0)?;
        optical.drive().close_session(finalise)?;
        return Ok(last);
    }
    if !drive.file().metadata()?.is_file() {
        return end_session(&drive, &disc, 0);
    }

    // An image may end at its VAT. It is lent the room for the anchor, and for padding before that.
    let room = drive.size() + disc.size.bytes(2 * ANCHOR_DISTANCE);
    drive.file().set_len(room)?;
    let last = end_session(&drive, &disc, room);
    let end = last.as_ref().map(|last| disc.size.bytes(last.0 + 1));
    drive.file().set_len(match end {
        Ok(end) if finalise => end,
        _ => end.unwrap_or(0).max(drive.size()),
    })?;
    drive.file().sync_all()?;
    last
}
