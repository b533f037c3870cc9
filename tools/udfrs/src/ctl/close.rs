// SPDX-License-Identifier: GPL-2.0

//! Closing the session of a volume with a VAT.

use crate::{
    disc::{Disc, Locator},
    finding::Findings,
    image::Image,
    store::{Drive, Hosted, Optical, Source, Store},
};
use anyhow::{ensure, Context, Result};
use std::{path::Path, rc::Rc};
use udfrs_core::{
    engine::open_volume,
    format::{
        address::Sector,
        descriptor::ANCHOR_DISTANCE,
        error::{self, ErrorKind},
    },
    media::{
        mmc::{Profile, Status, WriteMode},
        Device,
    },
    volume::{self, Volume},
};

/// How a session has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Closed {
    /// Its last sector.
    pub last: Sector,
    /// Whether no other can follow it.
    pub is_final: bool,
    /// Whether it lacks the closing anchor and VAT, as the disc would take no more.
    pub lacks_anchor: bool,
}

fn open(source: &dyn Source, locator: Locator) -> Result<Disc<'_>> {
    let disc = Disc::open(source, locator, &mut Findings::default())?;
    ensure!(
        disc.vat.is_some(),
        "only a volume with a VAT has sessions to close"
    );
    Ok(disc)
}

/// Ends the session on `store`, which can be written up to `bytes`. Returns its last sector.
fn end_session(store: Rc<dyn Store>, disc: &Disc<'_>, bytes: u64) -> error::Result<Sector> {
    let device = Hosted::new(store, |_| ());
    device.grow(bytes);
    let volume: Box<Volume> = Box::new(open_volume(device, &volume::Options::from(disc))?);
    udfrs_core::recording::end_session(&volume)
}

/// Tells whether a drive could leave the disc appendable, once its open session has been ended.
fn has_room_for_a_session(optical: &Optical) -> Result<bool> {
    /// The anchor and VAT that end this session, and the shortest track of the next.
    const TRACKS: u64 = 2 * ANCHOR_DISTANCE + 128;
    let track = optical.drive().track(optical.disc().last_track)?;
    // The lead-out and lead-in, or the least that a DVD has in their place.
    let gap = match optical.disc().profile {
        Profile::CdR | Profile::CdRw if track.session <= 1 => 11_400,
        Profile::CdR | Profile::CdRw => 6900,
        Profile::DvdR | Profile::DvdRwSequential => 6144,
        Profile::DvdPlusR | Profile::DvdPlusRDl => 2048,
        _ => 0,
    };
    // A damaged track has no next address, and does not tell what is left.
    Ok(!track.open || track.free >= gap + TRACKS)
}

/// Closes the last session of the disc in `optical`, which is the drive of `store`.
pub fn close_disc(
    store: Rc<dyn Store>,
    optical: &Optical,
    locator: Locator,
    finalise: bool,
) -> Result<Closed> {
    let (disc, drive) = (open(optical, locator)?, optical.drive());
    let mut closed = Closed {
        last: disc.last,
        is_final: false,
        lacks_anchor: false,
    };
    ensure!(
        optical.disc().write_mode == WriteMode::Sequential,
        "the disc is not recorded in sessions"
    );
    if optical.disc().session_status == Status::Blank && !finalise {
        return Ok(closed);
    }
    optical.disc().check_closing(finalise)?;
    ensure!(
        finalise || has_room_for_a_session(optical)?,
        "no other session would fit, so closing this one finalises the disc; \
         udfrsctl close --final does that"
    );

    (drive.close_damaged_track()).context("cannot close the damaged track")?;
    closed.lacks_anchor = !drive.track(drive.disc()?.last_track)?.open;
    if !closed.lacks_anchor {
        match end_session(store, &disc, 0) {
            Err(error) if error.kind == ErrorKind::NoSpace => closed.lacks_anchor = true,
            last => closed.last = last?,
        }
    }
    (drive.close_session(finalise)).context("cannot close the session")?;
    closed.is_final = drive.disc()?.status == Status::Complete;
    Ok(closed)
}

fn close_image(image: &Rc<Drive>, locator: Locator, finalise: bool) -> Result<Sector> {
    let disc = open(&**image, locator)?;
    if !image.file().metadata()?.is_file() {
        return Ok(end_session(image.clone(), &disc, 0)?);
    }

    // An image may end at its VAT. Extend it for the anchor and the padding before that, and trim
    // it afterwards.
    let room = image.size() + disc.size.bytes(2 * ANCHOR_DISTANCE);
    image.file().set_len(room)?;
    let last = end_session(image.clone(), &disc, room);
    let end = last.as_ref().map(|last| disc.size.bytes(last.0 + 1));
    image.file().set_len(match end {
        Ok(end) if finalise => end,
        _ => end.unwrap_or(0).max(image.size()),
    })?;
    image.file().sync_all()?;
    Ok(last?)
}

/// Closes the last session at `path`, and with `finalise` the disc.
pub fn close(path: &Path, locator: Locator, finalise: bool) -> Result<Closed> {
    let drive = Rc::new(Drive::open_to_change(path)?);
    if let Some(optical) = drive.optical() {
        return close_disc(drive.clone(), optical, locator, finalise);
    }
    ensure!(
        Image::new(drive.clone(), locator, None)?.is_plain(),
        "only a plain image can be closed, not one in a partition, a container or raw sectors"
    );
    Ok(Closed {
        last: close_image(&drive, locator, finalise)?,
        is_final: finalise,
        lacks_anchor: false,
    })
}
