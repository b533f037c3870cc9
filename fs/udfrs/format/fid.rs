// SPDX-License-Identifier: GPL-2.0

//! File identifier descriptors (FIDs): the entries of a directory (4/14.4, UDF 2.3.4).

use super::{
    error::{Error, Result},
    extent::LongAd,
    ident::EntityId,
    put,
    tag::{id, Sealer, Tag},
    FromZeros, U16,
};

on_disc! {
    /// The start of a file identifier descriptor (FID). Implementation use, name and padding
    /// follow.
    Fid[38] {
        tag: Tag,
        version: U16,
        characteristics: u8,
        name_length: u8,
        icb: LongAd,
        implementation_length: U16,
    }
}

impl Fid {
    /// The entry is not shown.
    pub const HIDDEN: u8 = 1;
    /// The entry names a directory.
    pub const DIRECTORY: u8 = 2;
    /// The entry has been deleted.
    pub const DELETED: u8 = 4;
    /// The entry names the parent, and has no name.
    pub const PARENT: u8 = 8;
    /// The entry names a stream that belongs to the file system.
    pub const METADATA: u8 = 16;

    /// The bytes in the shortest entry.
    pub const SHORTEST: usize = Self::size_for(0);
    /// The least padding, since implementation use starts with an identifier (UDF 2.3.4.5).
    pub const LEAST_PADDING: usize = size_of::<EntityId>();

    /// The bytes in an entry with `extra` bytes of name and implementation use.
    pub const fn size_for(extra: usize) -> usize {
        (size_of::<Self>() + extra).next_multiple_of(4)
    }

    /// Where in the entry the name starts.
    pub fn name_offset(&self) -> usize {
        size_of::<Self>() + usize::from(self.implementation_length.get())
    }

    /// The bytes in the entry.
    pub fn size(&self) -> usize {
        (self.name_offset() + usize::from(self.name_length)).next_multiple_of(4)
    }

    /// Tells whether any of `characteristics` is set.
    pub fn is(&self, characteristics: u8) -> bool {
        self.characteristics & characteristics != 0
    }

    /// Fills all of `out` with one entry, which starts in the block `location`.
    ///
    /// Room that the name leaves becomes implementation use.
    pub fn encode(
        out: &mut [u8],
        characteristics: u8,
        icb: LongAd,
        name: &[u8],
        location: u32,
        sealer: &Sealer,
    ) -> Result {
        let padding = out.len().checked_sub(Self::size_for(name.len()));
        let padding = padding
            .filter(|&padding| padding == 0 || padding >= Self::LEAST_PADDING)
            .ok_or(Error::corrupt("directory entry does not fit its place"))?;
        let fid = Self {
            tag: Tag::new_zeroed(),
            version: 1.into(),
            characteristics,
            name_length: name.len() as u8,
            icb,
            implementation_length: (padding as u16).into(),
        };
        out.fill(0);
        let end = put(out, 0, &fid)?;
        if padding != 0 {
            put(out, end, &EntityId::UDFRS)?;
        }
        put(out, end + padding, name)?;
        sealer.seal(out, id::FILE_IDENTIFIER, location)
    }
}
