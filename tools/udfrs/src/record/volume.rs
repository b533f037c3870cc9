// SPDX-License-Identifier: GPL-2.0

//! The structures outside the partitions.

use crate::runs::Run;
use udfrs_core::format::{
    address::{BlockSize, Sector},
    descriptor::{Anchor, Recognition, Terminator, RECOGNITION_SIZE},
    error::{Error, Result},
    extent::ExtentAd,
    ident::known,
    integrity::{Integrity, IntegrityUse},
    revision::UDF_2_00,
    tag::{Sealer, Tag},
    time::Timestamp,
    view_mut, FromZeros, IntoBytes,
};

/// The version in the tags of a volume of this revision.
pub fn tag_version(revision: u16) -> u16 {
    2 + u16::from(revision >= UDF_2_00)
}

/// What a partition descriptor of this revision says that it holds.
pub fn partition_contents(revision: u16) -> &'static str {
    if revision >= UDF_2_00 {
        known::NSR03
    } else {
        known::NSR02
    }
}

/// The recognition sequence, with the blank descriptor that has to follow it.
pub fn recognition(size: BlockSize, revision: u16) -> Vec<u8> {
    let step = size.length().max(RECOGNITION_SIZE as usize);
    let mut bytes = Vec::new();
    for descriptor in Recognition::sequence(revision) {
        bytes.extend(descriptor.as_bytes());
        bytes.resize(bytes.len().next_multiple_of(step), 0);
    }
    bytes.resize(bytes.len() + step, 0);
    bytes
}

/// Fills `bytes` up to whole blocks with zeros.
pub fn padded(mut bytes: Vec<u8>, size: BlockSize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(size.length()), 0);
    bytes
}

/// The blocks of a descriptor of kind `id` that is all of `bytes`, and goes to `location`.
pub fn sealed(
    bytes: &[u8],
    id: u16,
    location: u32,
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<u8>> {
    let mut bytes = bytes.to_vec();
    sealer.seal(&mut bytes, id, location)?;
    Ok(padded(bytes, size))
}

/// A terminating descriptor for `location`.
pub fn terminator(location: u32, size: BlockSize, sealer: Sealer) -> Result<Vec<u8>> {
    let mut block = vec![0; size.length()];
    Terminator::encode(&mut block, location, &sealer)?;
    Ok(block)
}

/// An anchor for `location` that leads to the main and the reserve sequence.
pub fn anchor(
    sequences: [ExtentAd; 2],
    location: u32,
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<u8>> {
    let mut block = vec![0; size.length()];
    Anchor::encode(&mut block, sequences, location, &sealer)?;
    Ok(block)
}

/// The blocks of a copy of `descriptor` that goes to `sector`.
pub fn relocated(descriptor: &[u8], sector: Sector, size: BlockSize) -> Result<Vec<u8>> {
    let mut bytes = padded(descriptor.to_vec(), size);
    let location =
        u32::try_from(sector.0).map_err(|_| Error::corrupt("no tag can name this block"))?;
    view_mut::<Tag>(&mut bytes, 0)?.relocate(location);
    Ok(bytes)
}

/// A volume descriptor sequence for `sectors`, with a terminator if there is room for one.
pub fn sequence<'a>(
    descriptors: impl Iterator<Item = &'a [u8]>,
    mut sectors: Run,
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for descriptor in descriptors {
        let sector = sectors
            .next()
            .ok_or(Error::corrupt("the sequence is too short"))?;
        bytes.extend(relocated(descriptor, Sector(sector), size)?);
    }
    if let Some(sector) = sectors.next() {
        bytes.extend(terminator(sector as u32, size, sealer)?);
    }
    Ok(bytes)
}

/// What an integrity descriptor says.
pub struct Figures {
    /// When it was written.
    pub now: Timestamp,
    /// [`Integrity::OPEN`] or [`Integrity::CLOSED`].
    pub state: u32,
    /// The next unique ID.
    pub next_id: u64,
    /// The free blocks and the size of each partition.
    pub partitions: Vec<(u32, u32)>,
    /// Who wrote it, with the counts and revisions.
    pub usage: IntegrityUse,
}

impl Figures {
    /// The block of the descriptor, for `location`.
    pub fn encode(&self, location: u32, size: BlockSize, sealer: Sealer) -> Result<Vec<u8>> {
        let head = Integrity {
            recorded: self.now,
            state: self.state.into(),
            next_unique_id: self.next_id.into(),
            partitions: (self.partitions.len() as u32).into(),

            ..Integrity::new_zeroed()
        };
        if head.use_offset() + size_of::<IntegrityUse>() > size.length() {
            return Err(Error::corrupt(
                "too many partitions for an integrity descriptor",
            ));
        }
        let mut block = vec![0; size.length()];
        for (partition, &(free, length)) in (0..).zip(&self.partitions) {
            head.put_space(&mut block, partition, free, Some(length))?;
        }
        head.encode(&mut block, &self.usage, None, location, &sealer)?;
        Ok(block)
    }
}
