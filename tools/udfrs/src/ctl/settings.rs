// SPDX-License-Identifier: GPL-2.0

//! Changing the label and the write protection.

use crate::{
    check::{survey, Options},
    disc::{sequence::Descriptor, Locator},
    record,
    repair::{editor::Editor, require_unprotected},
    store::Store,
};
use anyhow::{ensure, Context, Result};
use udfrs_core::format::{
    descriptor::{access, FileSet, LogicalVolume},
    error,
    extent::ExtentAd,
    ident::EntityId,
    label::Label,
    name::Utf8,
    tag::{id, Tag},
    view_mut,
};

/// Whether a volume may be written.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Protection {
    /// Let it be written
    Off,
    /// Protect it until the protection is turned off
    On,
    /// Protect it for ever
    Permanent,
}

/// Checks the volume on `store`, and prepares to change it if it is clean.
pub(super) fn edit<'a>(store: &'a impl Store, options: Options<'_>) -> Result<Editor<'a>> {
    let survey = survey(store, options)?;
    let once = |access: u32| matches!(access, access::WRITE_ONCE | access::PSEUDO_OVERWRITABLE);
    let disc = &survey.disc;
    ensure!(
        disc.vat.is_none() && !disc.partitions.iter().any(|p| once(p.access())),
        "a volume on a write-once medium cannot be changed"
    );
    ensure!(
        survey.report.is_clean(),
        "the volume is damaged or was not closed: run fsck.udfrs first"
    );
    Ok(Editor::new(store, survey))
}

/// Applies `change` to each descriptor of the sequence in `extent`, and writes those it changes.
pub(super) fn change_sequence(
    editor: &Editor<'_>,
    extent: &ExtentAd,
    change: &dyn Fn(&mut Descriptor) -> error::Result,
) -> Result<()> {
    for old in editor.disc.read_sequence(extent).descriptors {
        let mut new = old.clone();
        change(&mut new)?;
        if new.block != old.block {
            Tag::reseal(&mut new.block)?;
            editor.write_sectors(new.sector, &new.block)?;
        }
    }
    editor.flush()
}

/// Changes the file set and both sequences. One sequence is whole at any time.
fn change_all(
    editor: &Editor<'_>,
    file_set: impl Fn(&mut FileSet),
    descriptor: &dyn Fn(&mut Descriptor) -> error::Result,
) -> Result<()> {
    let disc = &editor.disc;
    let (address, mut set) = disc.file_set.context("there is no file set")?;
    file_set(&mut set);
    editor.write_file_set(address, &set)?;
    change_sequence(editor, &disc.anchor.reserve, descriptor)?;
    change_sequence(editor, &disc.anchor.main, descriptor)
}

/// Changes the label, in every descriptor that repeats it.
pub fn set_label(store: &impl Store, locator: Locator, text: &str) -> Result<()> {
    let label = Label::new(text.as_bytes(), &Utf8)?;
    let editor = edit(store, locator.into())?;
    require_unprotected(&editor.disc)?;
    super::bridge::set_label(&editor, text)?;
    change_all(&editor, |set| label.put_in_file_set(set), &|descriptor| {
        label
            .put_in_descriptor(descriptor.id, &mut descriptor.block)
            .map(drop)
    })
}

/// Sets or clears the write protection of the logical volume and its file set.
pub fn set_protection(store: &impl Store, locator: Locator, protection: Protection) -> Result<()> {
    let survey = survey(store, locator.into())?;
    let is_hard = survey.disc.protection() & EntityId::HARD_PROTECT != 0;
    ensure!(!is_hard, "the protection is permanent");
    // A damaged volume has to be unprotected before it can be repaired.
    let editor = if protection == Protection::Off && survey.disc.is_overwritable() {
        Editor::new(store, survey)
    } else {
        edit(store, locator.into())?
    };
    let flags = match protection {
        Protection::Off => 0,
        Protection::On => EntityId::SOFT_PROTECT,
        Protection::Permanent => EntityId::SOFT_PROTECT | EntityId::HARD_PROTECT,
    };
    change_all(
        &editor,
        |set| set.domain = record::domain(set.domain.revision(), flags),
        &|descriptor| {
            if descriptor.id == id::LOGICAL_VOLUME {
                let logical: &mut LogicalVolume = view_mut(&mut descriptor.block, 0)?;
                logical.domain = record::domain(logical.domain.revision(), flags);
                logical.implementation = EntityId::UDFRS;
            }
            Ok(())
        },
    )
}
