// SPDX-License-Identifier: GPL-2.0

//! Descriptor tags, with their checksum and CRC (3/7.2, 4/7.2).

use super::{
    error::{Error, Result},
    put, slice, view, IntoBytes, U16, U32,
};
use crate::host::crc16;

on_disc! {
    /// The descriptor tag, which starts every descriptor.
    Tag[16] {
        id: U16,
        version: U16,
        checksum: u8,
        reserved: u8,
        serial: U16,
        crc: U16,
        crc_length: U16,
        location: U32,
    }
}

/// Tag identifiers.
#[expect(missing_docs)]
pub mod id {
    pub const SPARING_TABLE: u16 = 0;
    pub const PRIMARY_VOLUME: u16 = 1;
    pub const ANCHOR: u16 = 2;
    pub const VOLUME_POINTER: u16 = 3;
    pub const IMPLEMENTATION_USE: u16 = 4;
    pub const PARTITION: u16 = 5;
    pub const LOGICAL_VOLUME: u16 = 6;
    pub const UNALLOCATED_SPACE: u16 = 7;
    pub const TERMINATOR: u16 = 8;
    pub const INTEGRITY: u16 = 9;
    pub const FILE_SET: u16 = 256;
    pub const FILE_IDENTIFIER: u16 = 257;
    pub const ALLOCATION_EXTENT: u16 = 258;
    pub const INDIRECT_ENTRY: u16 = 259;
    pub const TERMINAL_ENTRY: u16 = 260;
    pub const FILE_ENTRY: u16 = 261;
    pub const ATTRIBUTE_HEADER: u16 = 262;
    pub const SPACE_ENTRY: u16 = 263;
    pub const SPACE_BITMAP: u16 = 264;
    pub const EXTENDED_FILE_ENTRY: u16 = 266;
}

impl Tag {
    /// The bytes in a tag.
    pub const SIZE: usize = size_of::<Self>();

    fn sum(&self) -> u8 {
        let all = self.as_bytes().iter().fold(0u8, |a, b| a.wrapping_add(*b));
        all.wrapping_sub(self.checksum)
    }

    /// Checks the checksum, version and CRC of the descriptor that starts `bytes`.
    pub fn intact(bytes: &[u8]) -> Result<&Self> {
        let tag: &Self = view(bytes, 0)?;
        if tag.checksum != tag.sum() {
            return Err(Error::corrupt("bad tag checksum"));
        }
        if !matches!(tag.version.get(), 2 | 3) {
            return Err(Error::corrupt("no descriptor, or one of unknown version"));
        }
        if crc16(slice(bytes, Self::SIZE, tag.crc_length.get().into())?) != tag.crc.get() {
            return Err(Error::corrupt("bad descriptor CRC"));
        }
        Ok(tag)
    }

    /// Tells whether `bytes` start with a descriptor of kind `id` that is not intact.
    pub fn is_damaged(bytes: &[u8], id: u16) -> bool {
        view::<Self>(bytes, 0).is_ok_and(|tag| tag.id.get() == id) && Self::intact(bytes).is_err()
    }

    /// Checks that `bytes` start with an intact descriptor that belongs at `location`, and
    /// returns its identifier.
    pub fn verify(bytes: &[u8], location: u64) -> Result<u16> {
        let tag = Self::intact(bytes)?;
        if u64::from(tag.location.get()) != location {
            return Err(Error::corrupt("descriptor belongs at another block"));
        }
        Ok(tag.id.get())
    }

    /// Like [`Tag::verify`], for a descriptor that has to be of kind `id`.
    pub fn require(bytes: &[u8], location: u64, id: u16) -> Result {
        if Self::verify(bytes, location)? != id {
            return Err(Error::corrupt("descriptor of the wrong kind"));
        }
        Ok(())
    }

    /// Moves the tag to another block, which leaves the CRC as it is.
    pub fn relocate(&mut self, location: u32) {
        self.location = location.into();
        self.checksum = self.sum();
    }

    /// Renews the CRC and checksum of a descriptor that was changed in place.
    pub fn reseal(descriptor: &mut [u8]) -> Result {
        let mut tag: Self = *view(descriptor, 0)?;
        tag.crc = crc16(slice(descriptor, Self::SIZE, tag.crc_length.get().into())?).into();
        tag.checksum = tag.sum();
        put(descriptor, 0, &tag).map(drop)
    }
}

/// What all the tags of one volume share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sealer {
    /// 2 before UDF 2.00, and 3 from then on.
    pub version: u16,
    /// The serial number of the volume's anchors.
    pub serial: u16,
    /// The revision of the volume, on which the form of some descriptors depends.
    pub revision: u16,
}

impl Sealer {
    /// Writes the tag at the start of `descriptor`, with a CRC over all the rest of it.
    pub fn seal(&self, descriptor: &mut [u8], id: u16, location: u32) -> Result {
        let covered = descriptor.len().saturating_sub(Tag::SIZE);
        let tag = Tag {
            id: id.into(),
            version: self.version.into(),
            checksum: 0,
            reserved: 0,
            serial: self.serial.into(),
            crc: U16::ZERO,
            crc_length: u16::try_from(covered).unwrap_or(u16::MAX).into(),
            location: location.into(),
        };
        put(descriptor, 0, &tag)?;
        Tag::reseal(descriptor)
    }
}
