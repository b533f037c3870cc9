// SPDX-License-Identifier: GPL-2.0

//! Finding out whether a directory move that a power cut interrupted is due.
//!
//! Its first step, the guard, adds the new name. If that is on the disc, so must the rest be.

use crate::{
    dir::Cursor,
    format::{
        error::{Error, ErrorKind, Result, ResultExt},
        fid::Fid,
        note::Step,
    },
    namei::Node,
    volume::Volume,
};

fn has_happened(volume: &Volume, step: &Step) -> Result<bool> {
    let mut directory = Node::load(volume, step.directory())?;
    let mut cursor = Cursor::new(0);
    let fid = cursor
        .slot_at(&mut directory, volume, step.offset.get())?
        .fid;
    Ok(!fid.is(Fid::DELETED) && fid.icb.address() == step.icb.address())
}

pub(super) fn read_guard(volume: &mut Volume) -> Result {
    if let Some(guard) = volume.replay().guard() {
        if has_happened(volume, &guard.step).or_damage()? == Ok(true) {
            volume.set_guard_happened();
        }
    }
    Ok(())
}

/// Fails if the guard reads differently now than when the volume was opened.
///
/// A read error may have hidden it, or have brought in a mirror that lags behind. Recovery would then
/// leave the directory with two names, or with none.
pub(super) fn confirm_guard(volume: &Volume) -> Result {
    let Some(guard) = volume.replay().guard() else {
        return Ok(());
    };
    match has_happened(volume, &guard.step).or_damage()? {
        Err(error) if error.kind == ErrorKind::Io => Err(error),
        now if (now == Ok(true)) == guard.happened => Ok(()),
        _ => {
            let cause = "a read error hid how far a directory move got; mount the volume again";
            Err(Error::read_only(cause).at(guard.step.directory()))
        }
    }
}
