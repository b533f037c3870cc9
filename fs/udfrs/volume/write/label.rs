// SPDX-License-Identifier: GPL-2.0

//! Changing the label, which several descriptors repeat.

use super::{
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        descriptor::{FileSet, LogicalVolume, PrimaryVolume, VolumeInformation},
        error::{Error, ErrorKind, Result, ResultExt},
        ident::{known, EntityId},
        name::{Charset, Name},
        tag::{id, Tag},
        view_mut,
    },
    host::Vec,
};

/// Puts `label` into the volume descriptor in `block`, and tells whether it has one.
fn relabel(id: u16, block: &mut [u8], label: &Name) -> Result<bool> {
    match id {
        id::PRIMARY_VOLUME => {
            let primary: &mut PrimaryVolume = view_mut(block, 0)?;
            label.fill_dstring(&mut primary.identifier);
            primary.implementation = EntityId::UDFRS;
        }
        id::LOGICAL_VOLUME => {
            let logical: &mut LogicalVolume = view_mut(block, 0)?;
            label.fill_dstring(&mut logical.label);
            logical.implementation = EntityId::UDFRS;
        }
        id::IMPLEMENTATION_USE => {
            let information: &mut VolumeInformation = view_mut(block, 0)?;
            if !information.identifier.is(known::VOLUME_INFORMATION) {
                return Ok(false);
            }
            label.fill_dstring(&mut information.label);
            information.implementation = EntityId::UDFRS;
        }
        _ => return Ok(false),
    }
    Tag::reseal(block).map(|()| true)
}

impl Writer<'_> {
    /// Has the next commit change the label to `text`.
    pub fn set_label(&mut self, text: &[u8], charset: &dyn Charset) -> Result {
        let unfit = Error::new(
            ErrorKind::Invalid,
            "a label takes 1 to 126 bytes on the disc",
        );
        let label = Name::encode(text, charset).map_err(|_| unfit)?;
        if text.is_empty() || !label.fill_dstring(&mut [0; 128]) {
            return Err(unfit);
        }

        // One sequence stays whole while the other is written.
        let (volume, mut commit) = (self.volume, Commit::default());
        let sequences = volume.layout.sequences.iter().flatten();
        for (&extent, stage) in sequences.zip([Stage::Name, Stage::Describe]) {
            let walked = volume.walk_sequence(extent, &mut |id, sector, block| match relabel(
                id, block, &label,
            )? {
                true => commit.put_sector(stage, sector, Vec::copy_of(block)?),
                false => Ok(()),
            });
            if let Err(damage) = walked.or_damage()? {
                volume.medium.device.warn(&damage);
            }
        }

        let address = volume.layout.file_set.address;
        let block = volume.read_descriptor(address, |block| {
            Tag::require(block, address.block.into(), id::FILE_SET)?;
            let mut block = Vec::copy_of(block)?;
            label.fill_dstring(&mut view_mut::<FileSet>(&mut block, 0)?.label);
            Tag::reseal(&mut block).map(|()| block)
        })?;
        commit.put(volume, Stage::Name, address, block)?;
        self.ledger.loose = commit;
        Ok(())
    }
}
