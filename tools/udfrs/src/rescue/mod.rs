// SPDX-License-Identifier: GPL-2.0

//! Getting the files of a damaged volume back.
//!
//! A `survey` fills the `catalog`. It lets the checker's reader `walk` the tree, and if that has
//! gaps, it has the medium searched by a `scan`. What the tags tell stands in for lost descriptors
//! (`volume`, `remap`) and lost names (`strays`). Then `save` copies the data into the `target`,
//! with a `journal` for later runs, and the `report` says what became of each file.
//!
//! The source is only read. No file is called whole unless every byte of it was read, and nothing
//! suggests that the volume held something else.

mod catalog;
mod command;
mod files;
mod journal;
mod medium;
mod names;
mod nested;
mod remap;
mod report;
mod save;
mod scan;
mod standing;
mod strays;
mod survey;
mod target;
mod volume;
mod walk;

pub use command::Arguments;
pub use report::Report;

use crate::{disc::Locator, store::Source, text::escape_path};
use anyhow::{bail, Context, Result};
use std::{path::Path, sync::atomic::AtomicBool};

/// How to go about a rescue.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Where the volume is.
    pub locator: Locator,
    /// Whether to add the files that the volume no longer has.
    pub deleted: bool,
    /// Whether the source fails to read what is lost, and does not give zeros for it.
    pub reports_errors: bool,
}

/// Copies what can be had of `source` into `directory`, until `stop` is set, and shows `tell` the
/// result.
pub fn rescue<T>(
    source: &dyn Source,
    directory: &Path,
    options: Options,
    stop: &AtomicBool,
    tell: impl FnOnce(&Report<'_>) -> Result<T>,
) -> Result<T> {
    let in_target = || escape_path(directory);
    let mut target = target::Target::open(directory).with_context(in_target)?;
    let mut journal = journal::Journal::open(&target.private).with_context(in_target)?;
    let (medium, mut scan) = (medium::Medium::new(source, stop), scan::Scan::default());
    let mut look = || {
        let mut survey = survey::survey(&medium, options, &mut scan);
        let catalog = &mut survey.catalog;
        catalog.pieces.sort_unstable_by_key(|piece| piece.source);
        save::key_links(catalog);
        survey
    };
    let mut survey = look();
    // The second round tries what the first has passed over.
    let (others, failures) = loop {
        if let Some((session, name)) = &survey.identity {
            journal.identify(*session, name).with_context(in_target)?;
        }
        let mut saver = save::Saver::new(&survey.catalog, &mut target, &mut journal, survey.zeros);
        let others = saver.run(&medium).with_context(in_target)?;
        if medium.go_back(&survey.used) {
            let second = look();
            // One that was cut short knows less than the first.
            if !medium.is_stopped() {
                survey = second;
                continue;
            }
        }
        break (others, saver.close().with_context(in_target)?);
    };
    drop(scan);
    let notes = &mut survey.notes;
    if survey.catalog.is_empty() && survey.size.is_none() {
        if !medium.is_stopped() && survey.unsearched.is_empty() {
            bail!("no UDF volume found, nor any file of one");
        }
        notes.push("no file was found in what could be read".into());
    }
    if others != 0 {
        notes.push(format!(
            "files that were saved before and not found again are kept: {others}"
        ));
    }
    if medium.is_stopped() {
        notes.push("interrupted; run it again to go on".into());
    }
    tell(&Report::new(&medium, survey, journal, failures))
}
