// SPDX-License-Identifier: GPL-2.0

//! Finding out what is due of an intent that a power cut has interrupted.
//!
//! The first step of a directory's move, its guard, adds the new name. If that is on the disc, so
//! must the rest be. Of many moves, the intent has only the route: those are due whose directory
//! has two names on it.

use crate::{
    dir::{Cursor, Link},
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::LongAd,
        fid::Fid,
        note::{Note, Step},
        FromZeros,
    },
    host::Map,
    namei::Node,
    volume::{Due, Guard, Volume},
};

fn has_happened(volume: &Volume, step: &Step) -> Result<bool> {
    let mut directory = Node::load(volume, step.directory())?;
    let mut cursor = Cursor::new(0);
    let fid = cursor
        .slot_at(&mut directory, volume, step.offset.get())?
        .fid;
    Ok(!fid.is(Fid::DELETED) && fid.icb.address() == step.icb.address())
}

/// Has readers of `volume` see what is due as done.
#[inline(never)]
pub(super) fn read(volume: &mut Volume) -> Result {
    let Some((note, steps)) = volume.logged_intent()? else {
        return Ok(());
    };
    let mut due = Due::default();
    match *steps {
        // Damage leaves a directory with two names, for which the volume is not written.
        [route] if note.has(Note::ROUTE) => {
            due = follow(volume, &route).or_damage()?.unwrap_or_default()
        }
        [step, ref rest @ ..] if note.has(Note::GUARDED) => {
            let happened = has_happened(volume, &step).or_damage()? == Ok(true);
            due.guards.push(Guard { step, happened })?;
            if happened {
                rest.iter().try_for_each(|&step| due.add(step))?;
            }
        }
        _ => steps.iter().try_for_each(|&step| due.add(step))?,
    }
    volume.set_due(due);
    Ok(())
}

/// Shows `visit` each subdirectory's FID that can be read, and its offset.
fn for_each_subdirectory(
    volume: &Volume,
    directory: &mut Node,
    visit: &mut dyn FnMut(u32, &Fid) -> Result,
) -> Result {
    let mut cursor = Cursor::new(0);
    loop {
        let before = cursor.offset();
        match cursor.next_slot(directory, volume).or_damage()? {
            Ok(Some(slot)) => {
                if slot.fid.is(Fid::DIRECTORY) && !slot.fid.is(Fid::DELETED | Fid::PARENT) {
                    visit(slot.offset, slot.fid)?;
                }
            }
            Ok(None) => return Ok(()),
            Err(damage) => {
                if cursor.offset() == before {
                    return Err(damage);
                }
            }
        }
    }
}

/// Finds the moves along `route` that have begun and not ended. If it leads from a directory to
/// itself, the first of two names stays.
#[inline(never)]
fn follow(volume: &Volume, route: &Step) -> Result<Due> {
    let mut due = Due::default();
    let (from, to) = (route.directory(), route.icb.address());
    let too_many = Error::corrupt("too many directories for the move that was cut off").at(to);
    let mut target = Node::load(volume, to)?;
    let (mut new_names, mut room) = (Map::new(), 0..u16::MAX);
    for_each_subdirectory(volume, &mut target, &mut |offset, fid| {
        if new_names.get(&fid.icb.address()).is_none() {
            room.next().ok_or(too_many)?;
            new_names.insert(fid.icb.address(), (offset, fid.icb))?;
        }
        Ok(())
    })?;

    let mut source = Node::load(volume, from)?;
    for_each_subdirectory(volume, &mut source, &mut |offset, fid| {
        let new_name = new_names.get(&fid.icb.address());
        let Some(&(at, icb)) = new_name.filter(|&&(at, _)| (to, at) != (from, offset)) else {
            return Ok(());
        };
        if due.guards.len() == Note::MOST_MOVES {
            return Err(too_many);
        }
        due.guards.push(Guard {
            step: Step::new(to, at, Fid::DIRECTORY, icb),
            happened: true,
        })?;
        let deleted = fid.characteristics | Fid::DELETED;
        due.add(Step::new(from, offset, deleted, LongAd::new_zeroed()))
    })?;

    for index in (0..due.guards.len()).filter(|_| from != to) {
        let moved = due.guards[index].step.icb.address();
        match parent_offset(volume, moved).or_damage()? {
            Ok(offset) => {
                let link = Link::to_parent(&target);
                due.add(Step::new(moved, offset, link.characteristics, link.icb))?;
            }
            // It may pass, and nothing would then stop the rest from being written.
            Err(error) if error.kind == ErrorKind::Io => return Err(error),
            Err(_) => (),
        }
    }
    Ok(due)
}

#[inline(never)]
fn parent_offset(volume: &Volume, directory: BlockAddress) -> Result<u32> {
    let (offset, _) = Node::load(volume, directory)?.directory()?.parent(volume)?;
    Ok(offset)
}

/// Fails if a guard reads differently now than when the volume was opened.
///
/// A read error may have hidden it, or have brought in a mirror that lags behind. Recovery would then
/// leave the directory with two names, or with none.
pub(super) fn confirm_guards(volume: &Volume) -> Result {
    let Some(due) = volume.replay().due() else {
        return Ok(());
    };
    for guard in due.guards.iter() {
        match has_happened(volume, &guard.step).or_damage()? {
            Err(error) if error.kind == ErrorKind::Io => return Err(error),
            now if (now == Ok(true)) == guard.happened => (),
            _ => {
                let cause = "a read error hid how far a directory move got; mount the volume again";
                return Err(Error::read_only(cause).at(guard.step.directory()));
            }
        }
    }
    Ok(())
}
