// SPDX-License-Identifier: GPL-2.0

//! Repairing a volume.
//!
//! A repair is a series of rounds. Each checks the whole volume, and applies the fixes of the
//! earliest [`Phase`] that has any. It keeps nothing from one round to the next, so an
//! interrupted repair is just damage that the next one finds. What takes more than one block is
//! written to free blocks first, and comes into force with a single write.

mod directory;
pub mod editor;
mod entry;
mod guard;
mod metadata;
mod structures;

use crate::{
    check::{survey, Options, Report, Survey},
    disc::Disc,
    finding::{Finding, Problem, Severity},
    fix::{Change, Edit, Fix},
    runs::Runs,
    store::{Hosted, Store},
};
use anyhow::{ensure, Result};
use editor::Editor;
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};
use udfrs_core::{
    engine::{open_volume, Policy},
    format::{address::BlockAddress, error::ErrorKind, revision::NEWEST_REVISION},
    media::Device,
    mount::{Mount, NAMING},
    volume,
};

/// A round leaves fixes of its phase undone only if there are tens of thousands, so this is ample.
const MOST_ROUNDS: usize = 100;

/// The order of fixes. Each phase relies on those before it having nothing left to do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Copies,
    FileSet,
    MetadataFiles,
    Tree,
    Links,
    Close,
}

/// How far a repair may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Only as long as no fix loses or guesses anything.
    Safe,
    /// As far as it takes.
    All,
}

/// What a repair did.
pub struct Outcome {
    /// The findings that it fixed, in all rounds.
    pub fixed: Vec<Finding>,
    /// Why it stopped short, if it did.
    pub obstacle: Option<String>,
    /// The last check.
    pub report: Report,
}

fn phase(fix: &Fix) -> Phase {
    match fix {
        Fix::Restore(_) => Phase::Copies,
        Fix::FileSet => Phase::FileSet,
        Fix::MetadataFile(..) => Phase::MetadataFiles,
        Fix::Space(_) | Fix::Root | Fix::Entry(..) | Fix::Directory(..) | Fix::Reconnect(..) => {
            Phase::Tree
        }
        Fix::LinkCount(..) => Phase::Links,
        Fix::Integrity => Phase::Close,
    }
}

fn is_safe(finding: &Finding) -> bool {
    use Problem::*;
    if finding.problem == NewerDamaged {
        return false;
    }
    matches!(
        finding.problem,
        BlocksRecorded | ObjectSize | UniqueIdShared | IdMappingStale | ParentWrong
    ) || !matches!(
        finding.fix,
        Some(Fix::FileSet | Fix::Root | Fix::Entry(..) | Fix::Directory(..))
    )
}

/// Fails, with the reason, unless the descriptors of `disc` may be changed.
pub fn require_unprotected(disc: &Disc<'_>) -> Result<()> {
    ensure!(
        disc.protection() == 0,
        "the volume is write-protected (see udfrsctl protect)"
    );
    let known = disc
        .summary()
        .is_none_or(|summary| summary.minimum_write.get() <= NEWEST_REVISION);
    ensure!(
        known,
        "only a later revision of UDF may write to the volume"
    );
    Ok(())
}

/// Fails, with the reason, unless the volume can be repaired.
pub fn require_repairable(survey: &Survey<'_>) -> Result<()> {
    ensure!(
        !survey.report.has(Problem::PartitionUnusable),
        "a partition is of an unknown kind"
    );
    ensure!(
        survey.disc.is_overwritable(),
        "only overwritable media can be repaired"
    );
    ensure!(
        !survey.report.has(Problem::DeviceTooSmall),
        "the end of the volume is missing"
    );
    ensure!(
        !survey.report.has(Problem::NewerUnreadable),
        "an unreadable block may hide a newer descriptor; repair a copy that ddrescue has made"
    );
    ensure!(
        !survey.report.has(Problem::DataBlank),
        "new anchors would hide that the copy has broken off; make it again if you can"
    );
    require_unprotected(&survey.disc)
}

/// Tells whether the driver's own recovery should go first, as it would at a mount.
pub fn needs_replay(report: &Report) -> bool {
    let is_sound = (report.errors()).all(|error| error.problem == Problem::DamageRecorded);
    report.state.is_interrupted() && report.state.ours && (report.state.moving || is_sound)
}

/// Has the driver's own code finish what it was doing when the power failed. It writes nothing
/// to a volume that it cannot make sense of, and the repair then does without it.
pub fn replay(device: impl Device + 'static, options: &volume::Options) -> Result<()> {
    let mount = open_volume(device, options).and_then(|volume| Mount::new(volume, NAMING));
    match mount.and_then(|mount| mount.start_writing(Policy::default())) {
        Err(error) if error.kind == ErrorKind::NoMemory => Err(error.into()),
        _ => Ok(()),
    }
}

/// All that fsck.udfrs does to a volume: [`replay`] if it needs that, and then [`repair`].
pub fn replay_and_repair(
    store: Rc<impl Store + 'static>,
    options: Options<'_>,
    scope: Scope,
) -> Result<Outcome> {
    let first = survey(&*store, options)?;
    if needs_replay(&first.report) && require_repairable(&first).is_ok() {
        replay(Hosted::new(store.clone(), |_| ()), &(&first.disc).into())?;
    }
    drop(first);
    repair(&*store, options, scope)
}

/// Applies the fixes of one phase. One that fails does not hold up the others.
fn apply(editor: &mut Editor<'_>, fixes: &[&Fix]) -> Vec<anyhow::Error> {
    let (mut spaces, mut replicas) = (BTreeSet::new(), BTreeSet::new());
    let mut changes = BTreeMap::<BlockAddress, Vec<Change>>::new();
    let mut edits = BTreeMap::<BlockAddress, Vec<Edit>>::new();
    let (mut orphans, mut results) = (Vec::new(), Vec::new());
    for fix in fixes {
        match fix {
            Fix::Restore(copies) => {
                results.extend(copies.iter().map(|(at, bytes)| editor.restore(*at, bytes)))
            }
            Fix::FileSet => return editor.rebuild_file_set().err().into_iter().collect(),
            Fix::Integrity => return editor.close().err().into_iter().collect(),
            Fix::MetadataFile(partition, replica) => drop(replicas.insert((*replica, *partition))),
            Fix::Root => results.push(editor.make_root()),
            Fix::LinkCount(address, count) => results.push(editor.set_link_count(*address, *count)),
            Fix::Space(partition) => drop(spaces.insert(*partition)),
            Fix::Entry(address, change) => changes.entry(*address).or_default().push(*change),
            Fix::Directory(address, edit) => edits.entry(*address).or_default().push(*edit),
            Fix::Reconnect(address, name) => orphans.push((*address, name.as_deref())),
        }
    }
    // The mirror is made from the metadata file, and so has to wait for a round if that is due too.
    if let Some(&(replica, partition)) = replicas.first() {
        results.push(editor.rebuild_metadata_file(partition, replica));
    }
    // Record free space first. Orphans are looked for in blocks that are marked as used, so an
    // interrupted repair then finds them again.
    for partition in spaces {
        results.push(editor.record_space(partition, &Runs::default()));
    }
    for (address, changes) in changes {
        let edits = edits.remove(&address);
        results.push(editor.change(address, &changes, edits));
    }
    for (address, edits) in edits {
        results.push(editor.change(address, &[], Some(edits)));
    }
    if !orphans.is_empty() {
        results.push(editor.reconnect(&orphans));
    }
    results.into_iter().filter_map(Result::err).collect()
}

/// Repairs the volume on `store`. Fails only if it cannot be checked, or the medium fails.
pub fn repair(store: &impl Store, options: Options<'_>, scope: Scope) -> Result<Outcome> {
    let (mut fixed, mut failure) = (Vec::new(), None);
    let mut previous: Vec<Finding> = Vec::new();
    let mut rounds = 0..MOST_ROUNDS;
    loop {
        let survey = survey(store, options)?;
        let findings = &survey.report.findings;
        let first = findings
            .iter()
            .filter_map(|finding| finding.fix.as_ref().map(phase))
            .min();
        let due: Vec<Finding> = findings
            .iter()
            .filter(|f| f.fix.is_some() && f.fix.as_ref().map(phase) == first)
            .cloned()
            .collect();
        let stuck = due
            .iter()
            .map(|f| &f.fix)
            .eq(previous.iter().map(|f| &f.fix))
            && failure.is_some();
        if !stuck {
            fixed.append(&mut previous);
        }
        let unfixable = findings.iter().any(|f| {
            f.fix.is_none() && f.severity == Severity::Error && f.problem != Problem::CrossLink
        });

        let obstacle = match require_repairable(&survey) {
            _ if first.is_none() && survey.report.is_clean() => None,
            Err(reason) => Some(reason.to_string()),
            _ if stuck => failure.take(),
            _ if scope == Scope::Safe && !findings.iter().all(is_safe) => {
                Some("some repairs need consent: run fsck.udfrs -y".into())
            }
            _ if first.is_none() || (unfixable && first >= Some(Phase::Tree)) => {
                Some("there is no way to repair what remains".into())
            }
            _ if rounds.next().is_none() => Some("the repairs do not come to an end".into()),
            Ok(()) => {
                let mut editor = Editor::new(store, survey);
                if first != Some(Phase::Close) {
                    editor.open()?;
                }
                let fixes: Vec<&Fix> = due
                    .iter()
                    .filter_map(|finding| finding.fix.as_ref())
                    .collect();
                failure = None;
                for error in apply(&mut editor, &fixes) {
                    if error.is::<std::io::Error>() {
                        return Err(error);
                    }
                    failure.get_or_insert(format!("{error:#}"));
                }
                editor.flush()?;
                previous = due;
                continue;
            }
        };
        return Ok(Outcome {
            fixed,
            obstacle,
            report: survey.report,
        });
    }
}
