// SPDX-License-Identifier: GPL-2.0

//! The deleted FIDs that fill the gaps of a directory.

use super::{slots::SHORTEST_FILLER, Directory, Slot};
use crate::{
    commit::Stage,
    format::{
        error::Result,
        extent::LongAd,
        fid::Fid,
        name::{deleted_compression, NARROW},
        revision::UDF_2_01,
        FromZeros,
    },
    volume::Volume,
};
use core::ops::Range;

/// The bytes in a name that tells its FID's offset.
const UNIQUE_NAME: usize = 6;

/// Fills `out` with a deleted FID for this `offset` of a directory, in the block `location`.
///
/// Before UDF 2.01, readers may want deleted names to be unique too (UDF 2.3.4.2.1). So the name
/// is made of the offset, and has a slash, as no live one can. The shortest FID has room for only
/// one character, which repeats in a directory of over 5 KiB.
pub(super) fn encode_filler(volume: &Volume, out: &mut [u8], offset: u32, location: u32) -> Result {
    let mut name = [b'/'; UNIQUE_NAME + Fid::LEAST_PADDING];
    name[0] = NARROW;
    if volume.revision() >= UDF_2_01 {
        name[0] = deleted_compression(NARROW);
    }
    let index = offset / SHORTEST_FILLER;
    for (byte, shift) in name[1..].iter_mut().zip([0, 7, 14, 21]) {
        *byte = 0x80 | (index >> shift) as u8;
    }
    // What is too little to be padding goes into the name.
    let room = out.len() - size_of::<Fid>();
    let length = if room < name.len() { room } else { UNIQUE_NAME };
    let (icb, sealer) = (LongAd::new_zeroed(), volume.sealer());
    Fid::encode(out, Fid::DELETED, icb, &name[..length], location, sealer)
}

impl Slot<'_> {
    /// Tells whether this deleted FID has a name that [`encode_filler`] has made up.
    pub(super) fn is_filler(&self) -> bool {
        let name = self.bytes.get(self.fid.name_offset()..).unwrap_or(&[]);
        self.fid.icb.target().is_none()
            && matches!(
                name,
                [NARROW, 0x80..=0xff] | [NARROW, 0x80..=0xff, _, _, _, b'/', ..]
            )
    }
}

impl Directory {
    /// Fills `bytes` with one deleted FID, and makes them free.
    pub(super) fn fill_gap(&mut self, volume: &Volume, bytes: Range<u32>) -> Result {
        let (size, start) = (volume.medium.block_size, bytes.start);
        let location = self.tag_location(volume, start)?;
        if size.within(start.into()) + bytes.len() <= size.length() {
            let out = self.bytes_to_change(volume, bytes.clone(), Stage::Name)?;
            encode_filler(volume, out, start, location)?;
        } else {
            // Another system has left less room in the last block than any FID takes.
            let mut short = [0; SHORTEST_FILLER as usize];
            encode_filler(volume, &mut short, start, location)?;
            self.store(volume, start, &short, Stage::Name)?;
        }
        self.free_slot(volume, bytes)
    }
}
