// SPDX-License-Identifier: GPL-2.0

//! The logical volume integrity descriptor (LVID; 3/10.10, UDF 2.2.6).

use super::{
    error::{Error, Result},
    extent::ExtentAd,
    ident::EntityId,
    note::{Note, Step},
    put, slice,
    tag::{id, Sealer, Tag},
    time::Timestamp,
    view, U16, U32, U64,
};

on_disc! {
    /// The start of the logical volume integrity descriptor (LVID). A table of free blocks, a table
    /// of partition sizes and the implementation use follow.
    Integrity[80] {
        tag: Tag,
        recorded: Timestamp,
        state: U32,
        next: ExtentAd,
        next_unique_id: U64,
        reserved: [u8; 24],
        partitions: U32,
        implementation_length: U32,
    }

    /// The counts and revisions of a volume, as an LVID or the header of a VAT records them.
    Summary[14] {
        files: U32,
        directories: U32,
        minimum_read: U16,
        minimum_write: U16,
        maximum_write: U16,
    }

    /// The start of an LVID's implementation use. What follows belongs to the implementation.
    IntegrityUse[46] {
        implementation: EntityId,
        summary: Summary,
    }
}

/// The first unique ID that a file other than the root may have (UDF 3.2.1.1).
pub const FIRST_UNIQUE_ID: u64 = 16;

/// The least unique ID that may be given out and is not less than `id`.
pub fn usable_unique_id(id: u64) -> u64 {
    id.max((id & !u64::from(u32::MAX)) | FIRST_UNIQUE_ID)
}

impl Integrity {
    /// The state of a volume that may be inconsistent.
    pub const OPEN: u32 = 0;
    /// The state of a volume that is consistent.
    pub const CLOSED: u32 = 1;
    /// The entry of either table for a figure that is not known.
    pub const UNKNOWN: u32 = u32::MAX;

    /// Checks that the tables and the implementation use lie within `block`.
    pub fn decode(block: &[u8]) -> Result<&Self> {
        let integrity: &Self = view(block, 0)?;
        if integrity.partitions.get() as usize > block.len() {
            return Err(Error::corrupt("integrity descriptor has too many tables"));
        }
        let length = integrity.implementation_length.get() as usize;
        slice(block, integrity.use_offset(), length)?;
        Ok(integrity)
    }

    /// Where the free block count of `partition` lies, if there is one.
    pub fn free_offset(&self, partition: u16) -> Option<usize> {
        (u32::from(partition) < self.partitions.get())
            .then(|| size_of::<Self>() + size_of::<U32>() * usize::from(partition))
    }

    /// Where the size of `partition` lies, if there is one.
    pub fn size_offset(&self, partition: u16) -> Option<usize> {
        Some(self.free_offset(partition)? + size_of::<U32>() * self.partitions.get() as usize)
    }

    /// Where the implementation use starts.
    pub fn use_offset(&self) -> usize {
        size_of::<Self>() + 2 * size_of::<U32>() * self.partitions.get() as usize
    }

    /// The implementation use in `block`, which this descriptor starts.
    pub fn implementation_use<'a>(&self, block: &'a [u8]) -> &'a [u8] {
        let length = self.implementation_length.get() as usize;
        slice(block, self.use_offset(), length).unwrap_or(&[])
    }

    /// Records in the tables of `block` the free blocks of `partition`, and its size if given.
    /// A partition that the tables have no place for is left out.
    pub fn put_space(
        &self,
        block: &mut [u8],
        partition: u16,
        free: u32,
        size: Option<u32>,
    ) -> Result {
        if let Some(offset) = self.free_offset(partition) {
            put(block, offset, &U32::new(free))?;
        }
        if let (Some(offset), Some(size)) = (self.size_offset(partition), size) {
            put(block, offset, &U32::new(size))?;
        }
        Ok(())
    }

    /// Finishes the LVID in `block`, whose tables are filled in, and seals it for `location`.
    pub fn encode(
        mut self,
        block: &mut [u8],
        usage: &IntegrityUse,
        note: Option<(Note, &[Step])>,
        location: u32,
        sealer: &Sealer,
    ) -> Result {
        let start = self.use_offset();
        let mut end = put(block, start, usage)?;
        if let Some((note, steps)) = note {
            end = put(block, end, &note)?;
            end = put(block, end, steps)?;
        }
        block[end..].fill(0);
        self.implementation_length = ((end - start) as u32).into();
        put(block, 0, &self)?;
        sealer.seal(&mut block[..end], id::INTEGRITY, location)
    }
}

impl Summary {
    /// The names of files and directories together.
    pub fn names(&self) -> u64 {
        u64::from(self.files.get()) + u64::from(self.directories.get())
    }
}
