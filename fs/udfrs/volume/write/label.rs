// SPDX-License-Identifier: GPL-2.0

//! Changing the label, which several descriptors repeat.

use super::{
    commit::{Commit, Stage},
    Writer,
};
use crate::{
    format::{
        error::{Error, ErrorKind, Result, ResultExt},
        label::Label,
        name::Charset,
        tag::{id, Tag},
        view_mut,
    },
    host::Vec,
};

impl Writer<'_> {
    fn set_vat_label(&mut self, label: &Label) -> Result {
        let unfit = Error::new(ErrorKind::Unsupported, "this VAT has no room for a label");
        self.spend(|_| 1)?;
        let set = |field: &mut [u8; 128]| label.put_in_vat(field);
        (self
            .volume
            .with_vat(|vat| vat.frame.label.as_mut().map(set))?)
        .ok_or(unfit)?;
        self.ledger.forced = true;
        Ok(())
    }

    /// Has the next commit change the label to `text`.
    pub fn set_label(&mut self, text: &[u8], charset: &dyn Charset) -> Result {
        let label = Label::new(text, charset)?;

        if self.volume.has_vat() {
            return self.set_vat_label(&label);
        }
        // Both sequences, and the file set.
        self.spend(|budget| 3 * budget.rewrite)?;
        // One sequence stays whole while the other is written.
        let (volume, mut commit) = (self.volume, Commit::default());
        let sequences = volume.layout.sequences.iter().flatten();
        for (&extent, stage) in sequences.zip([Stage::Name, Stage::Describe]) {
            let walked = volume.walk_sequence(extent, &mut |id, sector, block| {
                if label.put_in_descriptor(id, block)? {
                    volume.medium.check_packet(sector)?;
                    Tag::reseal(block)?;
                    commit.put_sector(stage, sector, Vec::copy_of(block)?)?;
                }
                Ok(())
            });
            if let Err(damage) = walked.or_damage()? {
                volume.medium.device.warn(&damage);
            }
        }

        let address = volume.layout.file_set.address;
        let block = volume.read_descriptor(address, |block| {
            Tag::require(block, address.block.into(), id::FILE_SET)?;
            let mut block = Vec::copy_of(block)?;
            label.put_in_file_set(view_mut(&mut block, 0)?);
            Tag::reseal(&mut block).map(|()| block)
        })?;
        self.check_packet(address)?;
        commit.put(volume, Stage::Name, address, block)?;
        self.ledger.loose = commit;
        Ok(())
    }
}
