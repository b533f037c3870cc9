// SPDX-License-Identifier: GPL-2.0

//! Appending blocks at the next writable address (NWA) of a write-once medium.

use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, Result},
        tag::{id, Tag},
        view,
    },
    media::append::track::{Content, OpenTrack},
    volume::{vat::looks_like_vat, Run, Volume},
};

/// Blocks of data that have been appended in a row, and that no file has yet.
#[derive(Clone, Copy)]
pub(crate) struct Appended(Run);

impl Appended {
    pub(crate) fn run(&self) -> Run {
        self.0
    }
}

type Fill<'a> = &'a mut dyn FnMut(&mut [u8], BlockAddress) -> Result;

/// The block of the physical partition that `sector` is.
pub(super) fn physical_address(volume: &Volume, sector: Sector) -> Result<BlockAddress> {
    let partition = volume.data_partition();
    let block = sector.0.checked_sub(volume.partition(partition)?.start.0);
    let block = block.and_then(|block| u32::try_from(block).ok());
    let outside = Error::corrupt("the next writable address is outside the partition");
    Ok(BlockAddress {
        partition,
        block: block.ok_or(outside.at(sector))?,
    })
}

/// Has `fill` make the next block, and adds it unless a reader could take it for an anchor or a
/// VAT of this volume. That happens only to a stored disc image, or to a forgery.
fn try_add(
    volume: &Volume,
    track: &mut OpenTrack,
    content: Content,
    fill: Fill<'_>,
) -> Result<bool> {
    track.slot(&volume.medium)?;
    let sector = track.next();
    let (address, block) = (
        physical_address(volume, sector)?,
        track.slot(&volume.medium)?,
    );
    fill(block, address)?;
    let is_anchor =
        view::<Tag>(block, 0)?.id.get() == id::ANCHOR && Tag::verify(block, sector.0).is_ok();
    if is_anchor || looks_like_vat(block, address.block) {
        return Ok(false);
    }
    track.advance(&volume.medium, content).map(|()| true)
}

/// Adds the block that `fill` makes for the address that it is given, and returns that.
pub(super) fn add_block(
    volume: &Volume,
    track: &mut OpenTrack,
    content: Content,
    fill: Fill<'_>,
) -> Result<BlockAddress> {
    loop {
        let mut place = BlockAddress::default();
        let mut noting = |block: &mut [u8], address| {
            place = address;
            fill(block, address)
        };
        if try_add(volume, track, content, &mut noting)? {
            return Ok(place);
        }
        // A tag is valid at one address only, so the same bytes are harmless at the next.
        track.pad_to(&volume.medium, track.next() + 1)?;
    }
}

/// Appends a descriptor that `fill` makes for the address that it is given, and returns that.
pub(crate) fn append_block(volume: &Volume, fill: Fill<'_>) -> Result<BlockAddress> {
    (volume.medium).append(|track| add_block(volume, track, Content::Descriptor, fill))
}

/// Appends `bytes`, and zeros for the rest of their block.
pub(crate) fn append_copy(volume: &Volume, bytes: &[u8]) -> Result<BlockAddress> {
    append_block(volume, &mut |block, _| {
        let (used, rest) = block.split_at_mut(bytes.len());
        used.copy_from_slice(bytes);
        rest.fill(0);
        Ok(())
    })
}

/// Appends the first of `blocks` blocks of data, and as many more as can follow it in order.
///
/// `read` copies the block with the given index, and may be asked for the same one again. This needs
/// no lock but that on the page, and the blocks can be read as soon as it returns.
pub(crate) fn append_data(
    volume: &Volume,
    blocks: u64,
    read: &mut dyn FnMut(u64, &mut [u8]) -> Result,
) -> Result<Appended> {
    volume.medium.append(|track| {
        let address = add_block(volume, track, Content::Data, &mut |block, _| read(0, block))?;
        let (first, mut length) = (volume.resolve(address)?.0, 1);
        while length < blocks
            && track.next() == first + length
            && !track.is_full()
            && try_add(volume, track, Content::Data, &mut |block, _| {
                read(length, block)
            })?
        {
            length += 1;
        }
        Ok(Appended(Run { address, length }))
    })
}
