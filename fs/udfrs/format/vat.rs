// SPDX-License-Identifier: GPL-2.0

//! The file that holds a virtual allocation table (VAT), in both of its formats (UDF 2.2.11).

use super::{
    address::BlockSize,
    attribute,
    entry::{file_type, Entry},
    error::Result,
    ident::{known, EntityId},
    integrity::Summary,
    partition::{OldVatExtension, OldVatTrailer, VatHeader},
    tag::Sealer,
    view, FromZeros, IntoBytes, U16, U32,
};
use crate::host::Vec;
use core::ops::Range;

/// The bytes in an entry of the table.
pub const ENTRY_SIZE: u64 = size_of::<U32>() as u64;

/// The virtual blocks that a DVD-R keeps for video recorders (UDF 6.12.3).
pub const RESERVED_ON_DVD_R: Range<u64> = 2..256;

/// The unreadable sectors that a CD may have after its last packet: a run-out and a link. No later
/// VAT fits among them.
const RUN_OUT: u64 = 7;

/// Tells whether a newer VAT may lie in an unreadable sector `distance` sectors after a VAT.
pub fn may_hide_vat(distance: u64, size: BlockSize) -> bool {
    distance > RUN_OUT || size.get() != 2048
}

on_disc! {
    /// udfrs's own attribute in the entry of a VAT. It says that udfrs once found blocks after the
    /// last readable VAT, and recorded on past them: a recording was cut short, or its VAT is lost.
    /// Every later VAT repeats it.
    VatGap[14] {
        version: U16,
        // How often that has happened, and the blocks of the partition on the last occasion.
        count: U32,
        first: U32,
        last: U32,
    }
}

impl VatGap {
    /// The identifier of the attribute.
    pub const IDENTIFIER: &'static str = "*Linux udfrs VAT Gap";
    /// The only version so far. A later one may only add fields.
    pub const VERSION: u16 = 1;

    /// The gap that the `entry` of a VAT records.
    pub fn of(entry: &Entry) -> Option<Self> {
        let data = attribute::implementation_use(&entry.attributes, Self::IDENTIFIER)?;
        view(data, 0).ok().copied()
    }
}

/// The fields of a VAT file other than its table.
#[derive(Clone, Copy)]
pub struct VatFrame {
    /// The revision of the volume if the file has the format of UDF 1.50, which has no header.
    pub old_revision: Option<u16>,
    /// The label. The old format need not have one.
    pub label: Option<[u8; 128]>,
    /// The counts and revisions. The old format has only the counts, if any.
    pub summary: Option<Summary>,
    /// The block of the entry of the VAT before this one.
    pub previous: u32,
    /// The last gap, in this generation or any before it.
    pub gap: Option<VatGap>,
}

impl VatFrame {
    /// The type of the file.
    pub fn file_type(&self) -> u8 {
        self.old_revision
            .map_or(file_type::VAT, |_| file_type::UNSPECIFIED)
    }

    /// The bytes of the file that hold the `entries`.
    pub fn bytes_of(&self, entries: Range<u64>) -> Range<u64> {
        let start = self.old_revision.map_or(size_of::<VatHeader>(), |_| 0) as u64;
        start + entries.start * ENTRY_SIZE..start + entries.end * ENTRY_SIZE
    }

    /// The bytes of the file that hold the frame, if the table has `entries`.
    pub fn own_bytes(&self, entries: u64) -> Range<u64> {
        let table = self.bytes_of(0..entries);
        match self.old_revision {
            Some(_) => table.end..table.end + size_of::<OldVatTrailer>() as u64,
            None => 0..table.start,
        }
    }

    /// The bytes in the file, if the table has `entries`.
    pub fn size(&self, entries: u64) -> u64 {
        self.own_bytes(entries)
            .end
            .max(self.bytes_of(0..entries).end)
    }

    /// Fills `out` with the bytes from `offset` on of the file for `table`, and then with zeros.
    pub fn encode(&self, table: &[U32], offset: u64, out: &mut [u8]) {
        out.fill(0);
        let mut copy = |start: u64, bytes: &[u8]| {
            let from = bytes.get(offset.saturating_sub(start) as usize..);
            let to = out.get_mut(start.saturating_sub(offset) as usize..);
            if let Some((from, to)) = from.zip(to) {
                let length = from.len().min(to.len());
                to[..length].copy_from_slice(&from[..length]);
            }
        };
        let entries = table.len() as u64;
        copy(self.bytes_of(0..entries).start, table.as_bytes());
        let (start, previous) = (self.own_bytes(entries).start, self.previous.into());
        match self.old_revision {
            Some(revision) => {
                let identifier = EntityId::defined(known::OLD_VAT, revision);
                let trailer = OldVatTrailer {
                    identifier,
                    previous,
                };
                copy(start, trailer.as_bytes());
            }
            None => {
                let header = VatHeader {
                    length: (size_of::<VatHeader>() as u16).into(),
                    label: self.label.unwrap_or([0; 128]),
                    previous,
                    summary: self.summary.unwrap_or(Summary::new_zeroed()),
                    ..VatHeader::new_zeroed()
                };
                copy(start, header.as_bytes());
            }
        }
    }

    /// Replaces the extended attributes of `entry` with those that a VAT needs. Its unique ID has
    /// to be set first.
    pub fn set_attributes(&self, entry: &mut Entry, location: u32, sealer: &Sealer) -> Result {
        let mut space = Vec::new();
        let mut add = |identifier, data: &[u8]| {
            attribute::add_implementation_use(&mut space, identifier, data, location, sealer)
        };
        if let (Some(revision), Some(label), Some(summary)) =
            (self.old_revision, self.label, self.summary)
        {
            let extension = OldVatExtension {
                unique_id: entry.fields.end.unique_id,
                files: summary.files,
                directories: summary.directories,
                label,
            };
            let identifier = EntityId::defined(known::OLD_VAT_EXTENSION, revision);
            add(identifier, extension.as_bytes())?;
        }
        if let Some(gap) = &self.gap {
            let identifier = EntityId::new(VatGap::IDENTIFIER, EntityId::UDFRS.suffix);
            add(identifier, gap.as_bytes())?;
        }
        entry.attributes = space;
        Ok(())
    }
}
