// SPDX-License-Identifier: GPL-2.0

//! File entries, in both forms, and the other entries of an ICB (4/14.6 to 4/14.9, 4/14.17).

use super::{
    error::{Error, Result},
    extent::{Form, LongAd},
    ident::EntityId,
    put, slice,
    tag::{id, Sealer, Tag},
    time::Timestamp,
    view, FromZeros, U16, U32, U64,
};
use crate::host::Vec;

on_disc! {
    /// The ICB tag, which follows the descriptor tag in each entry of an information control block
    /// (ICB).
    IcbTag[20] {
        prior_entries: U32,
        strategy: U16,
        strategy_parameter: U16,
        maximum_entries: U16,
        reserved: u8,
        file_type: u8,
        parent_block: U32,
        parent_partition: U16,
        flags: U16,
    }

    /// The indirect entry (IE), which leads from one ICB of strategy 4096 to the next.
    IndirectEntry[52] {
        tag: Tag,
        icb: IcbTag,
        next: LongAd,
    }

    /// The fields that both an FE and an EFE start with.
    EntryBase[64] {
        tag: Tag,
        icb: IcbTag,
        uid: U32,
        gid: U32,
        permissions: U32,
        link_count: U16,
        record_format: u8,
        record_display: u8,
        record_length: U32,
        size: U64,
    }

    /// The fields that both an FE and an EFE end with.
    EntryEnd[48] {
        implementation: EntityId,
        unique_id: U64,
        attributes_length: U32,
        descriptors_length: U32,
    }

    /// The file entry (FE), which is UDF's inode. Every revision has it.
    FileEntry[176] {
        base: EntryBase,
        blocks_recorded: U64,
        accessed: Timestamp,
        modified: Timestamp,
        changed: Timestamp,
        checkpoint: U32,
        attribute_file: LongAd,
        end: EntryEnd,
    }

    /// The extended file entry (EFE) of UDF 2.00 and later, which adds streams and a creation time.
    ExtendedFileEntry[216] {
        base: EntryBase,
        object_size: U64,
        blocks_recorded: U64,
        accessed: Timestamp,
        modified: Timestamp,
        created: Timestamp,
        changed: Timestamp,
        checkpoint: U32,
        reserved: U32,
        attribute_file: LongAd,
        stream_directory: LongAd,
        end: EntryEnd,
    }
}

/// File types (4/14.6.6, UDF 2.3.5.2).
#[expect(missing_docs)]
pub mod file_type {
    pub const UNSPECIFIED: u8 = 0;
    pub const SPACE_ENTRY: u8 = 1;
    pub const DIRECTORY: u8 = 4;
    pub const REGULAR: u8 = 5;
    pub const BLOCK_DEVICE: u8 = 6;
    pub const CHARACTER_DEVICE: u8 = 7;
    pub const ATTRIBUTES: u8 = 8;
    pub const FIFO: u8 = 9;
    pub const SOCKET: u8 = 10;
    pub const SYMLINK: u8 = 12;
    pub const STREAM_DIRECTORY: u8 = 13;
    pub const VAT: u8 = 248;
    pub const REAL_TIME: u8 = 249;
    pub const METADATA: u8 = 250;
    pub const METADATA_MIRROR: u8 = 251;
    pub const METADATA_BITMAP: u8 = 252;
}

/// ICB flags, apart from the [`Form`] (4/14.6.8).
#[expect(missing_docs)]
pub mod flag {
    pub const SORTED: u16 = 1 << 3;
    pub const NON_RELOCATABLE: u16 = 1 << 4;
    pub const SETUID: u16 = 1 << 6;
    pub const SETGID: u16 = 1 << 7;
    pub const STICKY: u16 = 1 << 8;
    pub const CONTIGUOUS: u16 = 1 << 9;
    pub const SYSTEM: u16 = 1 << 10;
    pub const STREAM: u16 = 1 << 13;
}

/// The strategy of an ICB that is one entry, rewritten in place.
pub const STRATEGY_DIRECT: u16 = 4;
/// The strategy of an ICB that is an entry and then a link to a newer ICB (UDF 6.6).
pub const STRATEGY_CHAINED: u16 = 4096;
/// The user or group ID of a file that has no owner recorded.
pub const NO_OWNER: u32 = u32::MAX;

const MODE_FLAGS: [(u16, u16); 3] = [
    (0o4000, flag::SETUID),
    (0o2000, flag::SETGID),
    (0o1000, flag::STICKY),
];
const MAY_WRITE: u32 = 2;
const MAY_CHANGE_ATTRIBUTES: u32 = 8;
const MAY_DELETE: u32 = 16;
/// Where the five permission bits of others, group and owner start.
const CLASSES: [u32; 3] = [0, 5, 10];

/// An FE or an EFE, with what follows it in its block.
pub struct Entry {
    /// The fields. The tag says which form is recorded; a plain entry lacks the extended ones.
    pub fields: ExtendedFileEntry,
    /// The extended attributes in the entry.
    pub attributes: Vec<u8>,
    /// The allocation descriptors, or the data itself.
    pub content: Vec<u8>,
}

impl Entry {
    /// Makes the entry of an empty file, which has all its times at `now`.
    pub fn new(extended: bool, file_type: u8, form: Form, now: Timestamp) -> Self {
        let mut fields = ExtendedFileEntry {
            accessed: now,
            modified: now,
            created: now,
            changed: now,
            checkpoint: 1.into(),
            ..ExtendedFileEntry::new_zeroed()
        };
        fields.base.tag.id = tag_id(extended).into();
        fields.base.icb = IcbTag::new(file_type, form);
        fields.base.permissions = (MAY_CHANGE_ATTRIBUTES << CLASSES[2]).into();
        Self {
            fields,
            attributes: Vec::new(),
            content: Vec::new(),
        }
    }

    /// Verifies and decodes the entry in `block`, which was read from `location`.
    pub fn decode(block: &[u8], location: u32) -> Result<Self> {
        let (fields, start) = match Tag::verify(block, location.into())? {
            id::EXTENDED_FILE_ENTRY => (*view(block, 0)?, size_of::<ExtendedFileEntry>()),
            id::FILE_ENTRY => (widen(view(block, 0)?), size_of::<FileEntry>()),
            _ => return Err(Error::corrupt("not a file entry")),
        };
        let ExtendedFileEntry { base, end, .. } = &fields;
        let attributes = slice(block, start, end.attributes_length.get() as usize)?;
        let start = start + attributes.len();
        let mut content = slice(block, start, end.descriptors_length.get() as usize)?;
        let size = i64::try_from(base.size.get())
            .map_err(|_| Error::corrupt("file size out of range"))? as u64;
        if Form::from_flags(base.icb.flags.get())? == Form::Embedded {
            if size > content.len() as u64 {
                return Err(Error::corrupt("embedded data shorter than the file"));
            }
            content = &content[..size as usize];
        }
        let mut entry = Self {
            fields,
            attributes: Vec::copy_of(attributes)?,
            content: Vec::copy_of(content)?,
        };
        entry.split_long_extents(block.len())?;
        Ok(entry)
    }

    /// Splits the extents that are longer than the format allows.
    #[inline(never)]
    fn split_long_extents(&mut self, block_size: usize) -> Result {
        let is_data = matches!(self.file_type(), file_type::REGULAR | file_type::REAL_TIME);
        if is_data && self.form() != Form::Embedded {
            let split = (self.form()).split_long_extents(&self.content, self.size(), block_size)?;
            if let Some(list) = split.filter(|list| list.len() <= self.room(block_size)) {
                self.content = list;
            }
        }
        Ok(())
    }

    /// Tells whether [`Entry::decode`] had to split extents that were too long.
    pub fn had_long_extents(&self) -> bool {
        self.content.len() > self.fields.end.descriptors_length.get() as usize
    }

    /// Writes the entry to `block`, which is all zeros and goes to `location`.
    pub fn encode(&self, block: &mut [u8], location: u32, sealer: &Sealer) -> Result {
        let mut fields = self.fields;
        fields.end.implementation = EntityId::UDFRS;
        fields.end.attributes_length = (self.attributes.len() as u32).into();
        fields.end.descriptors_length = (self.content.len() as u32).into();
        let end = if self.is_extended() {
            put(block, 0, &fields)?
        } else {
            put(block, 0, &narrow(&fields))?
        };
        let end = put(block, end, &*self.attributes)?;
        let end = put(block, end, &*self.content)?;
        sealer.seal(&mut block[..end], fields.base.tag.id.get(), location)
    }

    /// Moves the entry out, and leaves only its fields.
    pub fn take(&mut self) -> Self {
        Self {
            fields: self.fields,
            attributes: core::mem::take(&mut self.attributes),
            content: core::mem::take(&mut self.content),
        }
    }

    /// Makes a copy with other `content`.
    pub fn with_content(&self, content: &[u8]) -> Result<Self> {
        Ok(Self {
            fields: self.fields,
            attributes: Vec::copy_of(&self.attributes)?,
            content: Vec::copy_of(content)?,
        })
    }

    /// Tells whether this is an extended file entry.
    pub fn is_extended(&self) -> bool {
        self.fields.base.tag.id.get() == id::EXTENDED_FILE_ENTRY
    }

    /// Says which form is to be recorded. A plain entry has more room, and loses the other fields.
    pub fn set_extended(&mut self, extended: bool) {
        self.fields.base.tag.id = tag_id(extended).into();
    }

    /// The bytes that a block of `block_size` bytes has left for the content.
    pub fn room(&self, block_size: usize) -> usize {
        let header = if self.is_extended() {
            size_of::<ExtendedFileEntry>()
        } else {
            size_of::<FileEntry>()
        };
        block_size.saturating_sub(header + self.attributes.len())
    }

    /// One of [`file_type`].
    pub fn file_type(&self) -> u8 {
        self.fields.base.icb.file_type
    }

    /// The length of the data.
    pub fn size(&self) -> u64 {
        self.fields.base.size.get()
    }

    /// Sets the length of the data, and the object size, which also counts the file's streams.
    pub fn set_size(&mut self, size: u64) {
        let streams = self.fields.object_size.get().saturating_sub(self.size());
        self.fields.object_size = streams.saturating_add(size).into();
        self.fields.base.size = size.into();
    }

    /// What the content is.
    pub fn form(&self) -> Form {
        // `decode` has refused the other forms.
        Form::from_flags(self.fields.base.icb.flags.get()).unwrap_or(Form::Short)
    }

    /// Says what the content is.
    pub fn set_form(&mut self, form: Form) {
        self.change_flags(Form::MASK, form as u16);
    }

    /// Clears and then sets ICB flags.
    pub fn change_flags(&mut self, clear: u16, set: u16) {
        let flags = &mut self.fields.base.icb.flags;
        flags.set((flags.get() & !clear) | set);
    }

    /// The POSIX permission bits, with setuid, setgid and sticky.
    pub fn mode(&self) -> u16 {
        let base = &self.fields.base;
        let rwx = |shift: &u32| (base.permissions.get() >> shift) as u16 & 7;
        let permissions = CLASSES
            .iter()
            .rfold(0, |mode, shift| (mode << 3) | rwx(shift));
        MODE_FLAGS
            .iter()
            .filter(|(_, flag)| base.icb.flags.get() & flag != 0)
            .fold(permissions, |mode, (bit, _)| mode | bit)
    }

    /// Sets the POSIX permission bits. Whoever may write may also delete (UDF 3.3.3.3).
    pub fn set_mode(&mut self, mode: u16) {
        let old = self.fields.base.permissions.get();
        let mut new = 0;
        for (class, shift) in CLASSES.into_iter().enumerate() {
            let rwx = u32::from(mode >> (3 * class)) & 7;
            let delete = if rwx & MAY_WRITE != 0 { MAY_DELETE } else { 0 };
            new |= (rwx | delete | ((old >> shift) & MAY_CHANGE_ATTRIBUTES)) << shift;
        }
        self.fields.base.permissions = new.into();
        for (bit, flag) in MODE_FLAGS {
            self.change_flags(flag, if mode & bit != 0 { flag } else { 0 });
        }
    }
}

impl IcbTag {
    /// Makes the tag of an ICB that is a single entry.
    pub fn new(file_type: u8, form: Form) -> Self {
        Self {
            strategy: STRATEGY_DIRECT.into(),
            maximum_entries: 1.into(),
            file_type,
            flags: (form as u16).into(),
            ..Self::new_zeroed()
        }
    }
}

fn tag_id(extended: bool) -> u16 {
    if extended {
        id::EXTENDED_FILE_ENTRY
    } else {
        id::FILE_ENTRY
    }
}

fn widen(plain: &FileEntry) -> ExtendedFileEntry {
    ExtendedFileEntry {
        base: plain.base,
        object_size: plain.base.size,
        blocks_recorded: plain.blocks_recorded,
        accessed: plain.accessed,
        modified: plain.modified,
        created: plain.modified,
        changed: plain.changed,
        checkpoint: plain.checkpoint,
        attribute_file: plain.attribute_file,
        end: plain.end,
        ..ExtendedFileEntry::new_zeroed()
    }
}

fn narrow(extended: &ExtendedFileEntry) -> FileEntry {
    FileEntry {
        base: extended.base,
        blocks_recorded: extended.blocks_recorded,
        accessed: extended.accessed,
        modified: extended.modified,
        changed: extended.changed,
        checkpoint: extended.checkpoint,
        attribute_file: extended.attribute_file,
        end: extended.end,
    }
}
