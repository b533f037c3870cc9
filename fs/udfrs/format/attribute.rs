// SPDX-License-Identifier: GPL-2.0

//! Extended attributes (4/14.10, UDF 3.3.4).

use super::{
    error::Result,
    ident::EntityId,
    put,
    revision::UDF_2_00,
    slice,
    tag::{id, Sealer, Tag},
    time::Timestamp,
    view, FromZeros, IntoBytes, U16, U32,
};
use crate::host::Vec;

on_disc! {
    /// The extended attribute header descriptor (EAHD), which starts a space of attributes.
    AttributeSpace[24] {
        tag: Tag,
        implementation_start: U32,
        application_start: U32,
    }

    /// The start of every extended attribute (EA).
    AttributeHeader[12] {
        kind: U32,
        subtype: u8,
        reserved: [u8; 3],
        length: U32,
    }

    /// The device specification EA, which has the numbers of a device node.
    DeviceSpecification[24] {
        header: AttributeHeader,
        implementation_length: U32,
        major: U32,
        minor: U32,
    }

    /// The start of the file times EA, for the times that an FE has no field for.
    FileTimes[20] {
        header: AttributeHeader,
        data_length: U32,
        present: U32,
    }

    /// The start of an implementation use EA or an application use EA.
    PrivateAttribute[48] {
        header: AttributeHeader,
        data_length: U32,
        identifier: EntityId,
    }
}

/// Attribute types.
#[expect(missing_docs)]
pub mod kind {
    pub const FILE_TIMES: u32 = 5;
    pub const DEVICE: u32 = 12;
    pub const IMPLEMENTATION_USE: u32 = 2048;
}

const SUBTYPE: u8 = 1;
/// The bit of [`FileTimes::present`] for the creation time, which comes first.
const HAS_CREATION: u32 = 1;

impl AttributeSpace {
    /// Where an absent section starts, in a space of `length` bytes (UDF 3.3.4.1, 6.17).
    pub fn no_section(length: usize, revision: u16) -> u32 {
        if revision < UDF_2_00 {
            return length as u32;
        }
        u32::MAX
    }
}

impl PrivateAttribute {
    /// The checksum of this header. The data of an attribute that UDF defines starts with it (UDF
    /// 3.3.4.5).
    pub fn checksum(&self) -> u16 {
        self.as_bytes().iter().map(|&byte| u16::from(byte)).sum()
    }
}

/// Goes through the attributes in `space`, up to the first one that does not fit.
pub fn attributes(space: &[u8]) -> impl Iterator<Item = (&AttributeHeader, &[u8])> {
    let mut offset = size_of::<AttributeSpace>();
    core::iter::from_fn(move || {
        let length = view::<AttributeHeader>(space, offset).ok()?.length.get();
        let bytes = slice(space, offset, length as usize).ok()?;
        offset += bytes.len();
        Some((view(bytes, 0).ok()?, bytes))
    })
}

fn of_kind(space: &[u8], kind: u32) -> impl Iterator<Item = &[u8]> {
    attributes(space)
        .filter(move |(header, _)| header.kind.get() == kind && header.subtype == SUBTYPE)
        .map(|(_, bytes)| bytes)
}

/// The major and minor number that `space` records.
pub fn device(space: &[u8]) -> Option<(u32, u32)> {
    let found: &DeviceSpecification = view(of_kind(space, kind::DEVICE).next()?, 0).ok()?;
    Some((found.major.get(), found.minor.get()))
}

/// The creation time that `space` records.
pub fn creation_time(space: &[u8]) -> Option<&Timestamp> {
    let bytes = of_kind(space, kind::FILE_TIMES).next()?;
    let present = view::<FileTimes>(bytes, 0).ok()?.present.get();
    (present & HAS_CREATION != 0).then(|| view(bytes, size_of::<FileTimes>()).ok())?
}

/// The data of the implementation use attribute `identifier`, after its 2-byte checksum.
pub fn implementation_use<'a>(space: &'a [u8], identifier: &str) -> Option<&'a [u8]> {
    of_kind(space, kind::IMPLEMENTATION_USE)
        .find(|bytes| view::<PrivateAttribute>(bytes, 0).is_ok_and(|a| a.identifier.is(identifier)))
        .and_then(|bytes| bytes.get(size_of::<PrivateAttribute>() + 2..))
}

/// Makes the attribute space of a device node whose entry goes to `location`.
pub fn device_space((major, minor): (u32, u32), location: u32, sealer: &Sealer) -> Result<Vec<u8>> {
    let length = size_of::<DeviceSpecification>() + size_of::<EntityId>();
    let absent = AttributeSpace::no_section(size_of::<AttributeSpace>() + length, sealer.revision);
    let start = AttributeSpace {
        tag: Tag::new_zeroed(),
        implementation_start: absent.into(),
        application_start: absent.into(),
    };
    let numbers = DeviceSpecification {
        header: AttributeHeader {
            kind: kind::DEVICE.into(),
            subtype: SUBTYPE,
            reserved: [0; 3],
            length: (length as u32).into(),
        },
        implementation_length: (size_of::<EntityId>() as u32).into(),
        major: major.into(),
        minor: minor.into(),
    };
    let mut space = Vec::filled(size_of::<AttributeSpace>() + length, 0)?;
    let end = put(&mut space, 0, &start)?;
    sealer.seal(&mut space[..end], id::ATTRIBUTE_HEADER, location)?;
    let end = put(&mut space, end, &numbers)?;
    put(&mut space, end, &EntityId::UDFRS)?;
    Ok(space)
}

/// Adds an implementation use attribute to `space`, for an entry that goes to `location`.
///
/// `space` is empty, or has only what this function has put there.
pub fn add_implementation_use(
    space: &mut Vec<u8>,
    identifier: EntityId,
    data: &[u8],
    location: u32,
    sealer: &Sealer,
) -> Result {
    let data_length = (size_of::<U16>() + data.len()).next_multiple_of(4);
    let length = size_of::<PrivateAttribute>() + data_length;
    let offset = space.len().max(size_of::<AttributeSpace>());
    let start = AttributeSpace {
        tag: Tag::new_zeroed(),
        implementation_start: (size_of::<AttributeSpace>() as u32).into(),
        application_start: AttributeSpace::no_section(offset + length, sealer.revision).into(),
    };
    let attribute = PrivateAttribute {
        header: AttributeHeader {
            kind: kind::IMPLEMENTATION_USE.into(),
            subtype: SUBTYPE,
            reserved: [0; 3],
            length: (length as u32).into(),
        },
        data_length: (data_length as u32).into(),
        identifier,
    };
    space.resize(offset + length, 0)?;
    let end = put(space, 0, &start)?;
    sealer.seal(&mut space[..end], id::ATTRIBUTE_HEADER, location)?;
    let end = put(space, offset, &attribute)?;
    let end = put(space, end, &U16::new(attribute.checksum()))?;
    put(space, end, data).map(drop)
}
