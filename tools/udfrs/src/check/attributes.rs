// SPDX-License-Identifier: GPL-2.0

//! The rules for extended attributes.

use super::walk::{Path, Role, Walk};
use crate::{
    disc::{file::File, is_blank},
    finding::{Finding, Problem},
    fix::Change,
};
use udfrs_core::format::{
    attribute::{self, kind, AttributeSpace, PrivateAttribute},
    entry::file_type,
    error::{Error, Result, ResultExt},
    tag::{id, Tag},
    view, U16,
};

/// The most bytes in an attribute file that are examined.
const ATTRIBUTE_FILE_BYTES: u64 = 64 << 20;

/// Checks that `space` is a header and whole attributes. Returns what is merely irregular.
fn examine(space: &[u8], revision: u16) -> Result<Option<&'static str>> {
    if Tag::intact(space)?.id.get() != id::ATTRIBUTE_HEADER {
        return Err(Error::corrupt("they have no header"));
    }
    let header: &AttributeSpace = view(space, 0)?;
    let (mut offset, mut first_private) = (size_of::<AttributeSpace>(), None);
    let mut irregular = None;
    for (head, bytes) in attribute::attributes(space) {
        if head.kind.get() == kind::IMPLEMENTATION_USE {
            first_private.get_or_insert(offset);
        }
        if let Ok(private) = view::<PrivateAttribute>(bytes, 0) {
            let defined = head.kind.get() >= kind::IMPLEMENTATION_USE
                && private.identifier.identifier.starts_with(b"*UDF");
            let recorded = view::<U16>(bytes, size_of::<PrivateAttribute>()).map(|sum| sum.get());
            if defined && recorded != Ok(private.checksum()) {
                irregular = Some("an attribute has a bad checksum");
            }
        }
        if bytes.len() % 4 != 0 {
            irregular = Some("the length of an attribute is no multiple of 4");
        }
        offset += bytes.len();
    }
    match &space[offset..] {
        [] => (),
        rest if is_blank(rest) => irregular = Some("there is unmarked room after them"),
        _ => return Err(Error::corrupt("an attribute does not fit")),
    }
    if first_private.is_some_and(|first| first != header.implementation_start.get() as usize) {
        irregular = Some("the header does not lead to the implementation's attributes");
    }
    let absent = AttributeSpace::no_section(space.len(), revision);
    let starts = [header.implementation_start, header.application_start].map(|at| at.get());
    if (starts.iter()).any(|&start| start as usize >= space.len() && start != absent) {
        irregular = Some("the header marks an absent section as another revision does");
    }
    Ok(irregular)
}

impl Walk<'_> {
    pub(super) fn check_attributes(&mut self, file: &File, path: Path<'_>) {
        let (space, place) = (&*file.entry.attributes, file.location);
        let mut irregular = None;
        if !space.is_empty() {
            match examine(space, self.disc.revision()).at(place) {
                Ok(found) => irregular = found,
                Err(error) => {
                    let finding = Finding::from_error(Problem::AttributesDamaged, error);
                    self.fault(file, path, finding, Change::Attributes)
                }
            }
        }
        let numbers =
            attribute::device(space).or_else(|| self.disc.numbers_in_attribute_file(file));

        if let Some(address) = file.entry.fields.attribute_file.target() {
            let read = self
                .read_as(address, file_type::ATTRIBUTES)
                .and_then(|other| {
                    if self.is_visited(address) {
                        return Err(Error::corrupt("it is another file's"));
                    }
                    if other.entry.size() <= ATTRIBUTE_FILE_BYTES {
                        let space = self.disc.read_data(&other, ATTRIBUTE_FILE_BYTES)?;
                        irregular = irregular.or(examine(&space, self.disc.revision())?);
                    }
                    Ok(other)
                });
            match read.at(address) {
                Ok(other) => self.visit(&other, path, Role::Attributes(file.unique_id())),
                Err(error) => {
                    let finding = Finding::from_error(Problem::AttributeFileLost, error);
                    self.fault(file, path, finding, Change::DropAttributeFile)
                }
            }
        }
        let rules = [(irregular.is_some(), irregular.unwrap_or(""))];
        self.flag(path, Problem::AttributesForm, place, rules);
        if numbers.is_none()
            && matches!(
                file.entry.file_type(),
                file_type::BLOCK_DEVICE | file_type::CHARACTER_DEVICE
            )
        {
            let finding = Finding::new(Problem::DeviceNumbers, place, "");
            self.fault(file, path, finding, Change::MakeRegular);
        }
    }
}
