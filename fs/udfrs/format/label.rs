// SPDX-License-Identifier: GPL-2.0

//! The label of a volume, and the descriptors that repeat it.

use super::{
    descriptor::{FileSet, LogicalVolume, PrimaryVolume, VolumeInformation},
    error::{Error, ErrorKind, Result},
    ident::{known, EntityId},
    name::{Charset, Name},
    tag::id,
    view_mut,
};

/// A label that fits the logical volume descriptor.
pub struct Label(Name);

impl Label {
    /// Encodes `text`, or refuses it.
    pub fn new(text: &[u8], charset: &dyn Charset) -> Result<Self> {
        let cause = "a label takes 1 to 126 bytes on the disc";
        let name = Name::encode(text, charset).ok();
        name.filter(|name| !text.is_empty() && name.fill_dstring(&mut [0; 128]))
            .map(Self)
            .ok_or(Error::new(ErrorKind::Invalid, cause))
    }

    /// Changes the `field` of a VAT, which overrides all the others.
    pub fn put_in_vat(&self, field: &mut [u8; 128]) {
        self.0.fill_dstring(field);
    }

    /// Changes the volume descriptor in `block`, whose tag has `id`, and tells whether it has a
    /// label. The caller seals it.
    pub fn put_in_descriptor(&self, id: u16, block: &mut [u8]) -> Result<bool> {
        let (field, implementation): (&mut [u8], _) = match id {
            id::PRIMARY_VOLUME => {
                let primary: &mut PrimaryVolume = view_mut(block, 0)?;
                (&mut primary.identifier, &mut primary.implementation)
            }
            id::LOGICAL_VOLUME => {
                let logical: &mut LogicalVolume = view_mut(block, 0)?;
                (&mut logical.label, &mut logical.implementation)
            }
            id::IMPLEMENTATION_USE => {
                let information: &mut VolumeInformation = view_mut(block, 0)?;
                if !information.identifier.is(known::VOLUME_INFORMATION) {
                    return Ok(false);
                }
                (&mut information.label, &mut information.implementation)
            }
            _ => return Ok(false),
        };
        self.0.fill_dstring(field);
        *implementation = EntityId::UDFRS;
        Ok(true)
    }

    /// Changes a file set descriptor. The caller seals it.
    pub fn put_in_file_set(&self, file_set: &mut FileSet) {
        self.0.fill_dstring(&mut file_set.label);
    }
}
