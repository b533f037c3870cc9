// SPDX-License-Identifier: GPL-2.0

//! Changing the label, which several descriptors repeat.

use super::{staged::for_each_descriptor, Costs, Kind, Recording};
use crate::{
    alloc::Allocator,
    commit::{Commit, Stage},
    format::{
        error::{Error, ErrorKind, Result},
        label::Label,
        tag::{id, Tag},
        view_mut,
    },
    host::Vec,
    volume::Volume,
};

impl Recording {
    /// Has the next commit change the label.
    pub(crate) fn set_label(
        &mut self,
        volume: &Volume,
        allocator: &mut Allocator,
        label: &Label,
    ) -> Result {
        match self.kind {
            Kind::InPlace | Kind::PseudoOverwrite => {
                // Both sequences, and the file set.
                self.check_and_charge(volume, allocator, |costs: Costs| 3 * costs.rewrite)?;
                self.descriptors = relabelled_descriptors(volume, allocator, label)?;
            }
            Kind::Vat => {
                self.check_and_charge(volume, allocator, |_| 1)?;
                let unfit = Error::new(ErrorKind::Unsupported, "this VAT has no room for a label");
                let set = |field: &mut [u8; 128]| label.put_in_vat(field);
                (volume.with_vat(|vat| vat.frame.label.as_mut().map(set))?).ok_or(unfit)?;
                self.forced = true;
            }
        }
        Ok(())
    }
}

fn relabelled_descriptors(
    volume: &Volume,
    allocator: &mut Allocator,
    label: &Label,
) -> Result<Commit> {
    let mut commit = Commit::default();
    for_each_descriptor(volume, &mut |stage, id, sector, block| {
        if label.put_in_descriptor(id, block)? {
            volume.medium.check_packet(sector)?;
            Tag::reseal(block)?;
            commit.put_sector(stage, sector, Vec::copy_of(block)?)?;
        }
        Ok(())
    })?;

    let address = volume.file_set().address;
    let block = volume.read_descriptor(address, |block| {
        Tag::require(block, address.block.into(), id::FILE_SET)?;
        let mut block = Vec::copy_of(block)?;
        label.put_in_file_set(view_mut(&mut block, 0)?);
        Tag::reseal(&mut block).map(|()| block)
    })?;
    allocator.check_packet(volume, address)?;
    commit.put(volume, Stage::Name, address, block)?;
    Ok(commit)
}
