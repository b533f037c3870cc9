// SPDX-License-Identifier: GPL-2.0

//! What is published about Windows and UDF on disks: Steve Magnani's report to linux-fsdevel of
//! 9 July 2019, and pull request 27 of udftools.

use super::{
    layout::{Layout, Media, Space},
    Plan,
};
use crate::record::bitmap_bytes;
use udfrs_core::format::address::BlockSize;

/// chkdsk finds errors that are not there in a longer bitmap.
const LONGEST_CHECKED_BITMAP: u64 = 32 << 20;

/// The most blocks in a partition. Windows does not write to one whose bitmap has the greatest size.
pub(super) fn longest_partition(layout: &Layout) -> u64 {
    let is_concerned = layout.media == Media::Hd && layout.space == Some(Space::Bitmap);
    (1 << 32) - if is_concerned { 1 << 20 } else { 0 }
}

impl Plan {
    /// What Windows would make of the volume, if it is on a disk with sectors of this size.
    pub fn windows_notes(&self, sector: Option<BlockSize>) -> Vec<String> {
        let (layout, size) = (&self.layout, self.layout.size.get());
        let Some(space) = layout.space.filter(|_| layout.media == Media::Hd) else {
            return Vec::new();
        };
        let mut notes = Vec::new();
        match sector {
            Some(sector) if sector == layout.size => (),
            Some(sector) => notes.push(format!(
                "Windows will not mount it: it needs blocks of the disk's sector size, {} bytes",
                sector.get()
            )),
            None if layout.size == BlockSize::ALL[0] => (),
            None => notes.push(format!(
                "Windows mounts it only from a disk with sectors of {size} bytes"
            )),
        }
        if space == Space::Table {
            notes.push("Windows' chkdsk refuses a volume with --space unalloctable".into());
        } else if layout.size == BlockSize::ALL[3] {
            notes.push("Windows' chkdsk takes a volume with blocks of 4096 bytes for RAW".into());
        } else if bitmap_bytes(self.length()) > LONGEST_CHECKED_BITMAP {
            let most = layout.size.bytes(8 * LONGEST_CHECKED_BITMAP) / 1_000_000_000;
            notes.push(format!(
                "above {most} GB, Windows' chkdsk reports errors that are not there; use fsck.udfrs"
            ));
        }
        notes
    }
}
