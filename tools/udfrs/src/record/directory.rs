// SPDX-License-Identifier: GPL-2.0

//! The data of a directory.

use udfrs_core::format::{
    address::BlockSize, error::Result, extent::LongAd, fid::Fid, tag::Sealer,
};

/// An entry of a directory.
#[derive(Clone)]
pub struct Link {
    /// The bits that [`Fid`] names.
    pub characteristics: u8,
    /// What it leads to.
    pub icb: LongAd,
    /// The name as it is recorded.
    pub name: Vec<u8>,
}

impl Link {
    /// The entry for a parent that is a directory.
    pub fn parent(icb: LongAd) -> Self {
        Self {
            characteristics: Fid::PARENT | Fid::DIRECTORY,
            icb,
            name: Vec::new(),
        }
    }
}

/// The bytes that entries with names of these lengths take.
///
/// The last entry of a block is padded to its end, so that the driver can change any entry with
/// one write. So is the very last, if no other would fit after it.
pub fn slot_sizes(names: impl Iterator<Item = usize>, size: BlockSize) -> Vec<usize> {
    let mut sizes: Vec<usize> = names.chain([1]).map(Fid::size_for).collect();
    let (mut next, mut room) = (0, size.length());
    while let Some(&wanted) = sizes.get(next) {
        if wanted <= room {
            next += 1;
            room -= wanted;
            continue;
        }
        if (1..Fid::LEAST_PADDING).contains(&room) {
            next -= 1;
            room += sizes[next];
        }
        sizes[next - 1] += room;
        room = size.length();
    }
    sizes.pop();
    sizes
}

/// The bytes in a directory that has these entries.
pub fn directory_size(links: &[Link], size: BlockSize) -> u64 {
    slot_sizes(links.iter().map(|link| link.name.len()), size)
        .iter()
        .sum::<usize>() as u64
}

/// The data of a directory. `location` says where each of its blocks goes.
pub fn directory(
    links: &[Link],
    location: impl Fn(u64) -> u32,
    size: BlockSize,
    sealer: Sealer,
) -> Result<Vec<u8>> {
    let mut data = Vec::new();
    for (link, length) in links
        .iter()
        .zip(slot_sizes(links.iter().map(|link| link.name.len()), size))
    {
        let start = data.len();
        data.resize(start + length, 0);
        let block = location(size.block_of(start as u64).0);
        Fid::encode(
            &mut data[start..],
            link.characteristics,
            link.icb,
            &link.name,
            block,
            &sealer,
        )?;
    }
    Ok(data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_entry_crosses_a_block() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in BlockSize::ALL {
            let names: Vec<usize> = (0..20_000).map(|_| random.usize(..=255)).collect();
            let mut offset = 0;
            for (name, length) in names.iter().zip(slot_sizes(names.iter().copied(), size)) {
                assert!(!(1..Fid::LEAST_PADDING).contains(&(length - Fid::size_for(*name))));
                assert!(size.within(offset) + length <= size.length());
                offset += length as u64;
            }
        }
    }
}
