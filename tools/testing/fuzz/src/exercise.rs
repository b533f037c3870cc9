// SPDX-License-Identifier: GPL-2.0

//! All that is done with one case.

use crate::{
    case::{Case, Kind, Switch},
    changes::Changer,
    medium::{Medium, State},
    tree::Tree,
};
use fastrand::Rng;
use std::rc::Rc;
use udfrs::{
    check::{self, check},
    ctl::{grow::grow, info, settings},
    disc::Locator,
    repair::{replay_and_repair, Scope},
    store::{Optical, Store},
};
use udfrs_core::{
    engine::open_volume,
    format::error::{Error, Result},
    host::fail_allocation,
    media::{mmc::Format, Device},
    volume::Volume,
};

const CHANGES: usize = 40;

/// How far a case got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub names: usize,
    /// The first error of the read-only mount.
    pub read_error: Option<Error>,
    /// What refused or ended the writing.
    pub write_error: Option<Error>,
}

fn run_tools(case: &Case, store: Rc<impl Store + 'static>) {
    let search = case.options();
    let locator = Locator {
        block_size: search.block_size,
        session: search.session,
        last_block: search.last_block,
        partition: None,
    };
    let options = check::Options {
        locator,
        progress: None,
    };
    match case.script % 8 {
        0 => drop(info::gather(&*store, locator)),
        1 => drop(settings::set_label(&*store, locator, "label")),
        2 => drop(grow(&*store, options, None)),
        _ => {
            let Ok(report) = check(&*store, options) else {
                return;
            };
            report.findings.iter().for_each(|f| drop(f.to_string()));
            let _ = replay_and_repair(store, options, Scope::All);
        }
    }
}

fn run_driver(case: &Case, medium: &Medium, outcome: &mut Outcome) -> Result {
    medium.read_only.set(true);
    medium.unkillable.set(Some(0));
    let tree = Tree::read(medium, &case.options(), case.naming())?;
    (outcome.names, outcome.read_error) = (tree.names.len(), tree.error);

    medium.read_only.set(false);
    let write = || {
        let mut changer = Changer::new(tree, case.policy())?;
        let rng = &mut Rng::with_seed(case.script.into());
        (0..CHANGES).try_for_each(|_| changer.step(rng))?;
        changer.close()?;
        changer.tree.mount.unmount()
    };
    outcome.write_error = write().err();
    Ok(())
}

/// Does what `udfrsctl close` and `mkfs.udfrs` ask of a medium.
fn finish(case: &Case, medium: &Medium) -> Result {
    let volume = open_volume(medium.clone(), &case.options())?;
    let volume: &Volume = &volume;
    if volume.has_generations() {
        udfrs_core::recording::end_session(volume)?;
    }
    let Some(drive) = medium.drive() else {
        return Ok(());
    };
    drive.finish()?;
    let choice = case.script as usize / 4;
    let _ = drive.close_session(choice % 2 == 0);
    let _ = drive.blank(false);
    let format = [
        Format::Rewritable,
        Format::MountRainier,
        Format::PseudoOverwrite,
    ][choice % 3];
    drive.format_capacity(format)?;
    drive.format(format)
}

/// Mounts, reads and changes the volume of `case`, after the tools if it says so.
pub fn run(case: &Case) -> Outcome {
    let medium = Medium::from(State::of(case));
    if case.has(Switch::Tools) {
        match medium.recorder {
            Some(_) => {
                _ = Optical::new(Box::new(medium.clone())).map(|d| run_tools(case, d.into()))
            }
            None => run_tools(case, medium.clone().into()),
        }
    }
    let mut outcome = Outcome::default();
    fail_allocation(case.value(Kind::NoMemory).map(|count| count as usize));
    if let Err(error) = run_driver(case, &medium, &mut outcome) {
        outcome.read_error = Some(error);
    } else if case.script % 4 == 3 {
        medium.unkillable.set(None);
        let _ = finish(case, &medium);
    }
    fail_allocation(None);
    // Each of them would have been logged.
    let errors = [outcome.read_error, outcome.write_error];
    errors.iter().flatten().for_each(|e| drop(e.to_string()));
    outcome
}
