// SPDX-License-Identifier: GPL-2.0

//! Doing to an image what a case says, and putting tag checksums and CRCs right again.

use crate::{
    case::{Case, Fault, Kind},
    image::Image,
    seed::{Place, Seed},
};
use udfrs_core::format::{tag::Tag, view, view_mut};

/// Reseals the descriptors around the byte at `offset`, from the innermost on.
fn reseal(image: &mut Image, seed: &Seed, offset: usize) {
    let before = &seed.places[..seed.places.partition_point(|place| place.start <= offset)];
    let near = |place: &&Place| offset - place.start < seed.block_size.max(place.length);
    let around = before.iter().rev().take(seed.block_size / Tag::SIZE);
    for place in around.filter(near).filter(|place| place.is_descriptor()) {
        let covered = view::<Tag>(&image.bytes(place.start, Tag::SIZE), 0)
            .map_or(0, |tag| Tag::SIZE + usize::from(tag.crc_length.get()));
        if offset < place.start + covered {
            let mut bytes = image.bytes(place.start, covered);
            if Tag::reseal(&mut bytes).is_ok() {
                image.write(place.start, &bytes[..Tag::SIZE]);
            }
        }
    }
}

/// The bytes that `fault` puts at `offset`.
fn new_bytes(image: &Image, seed: &Seed, fault: &Fault, offset: usize) -> Vec<u8> {
    let field = |value: u64| value.to_le_bytes()[..fault.bytes()].to_vec();
    match fault.kind {
        Kind::Add => {
            let mut old = image.bytes(offset, 8);
            old.resize(8, 0);
            field(u64::from_le_bytes(old.try_into().unwrap()).wrapping_add(fault.value))
        }
        Kind::Borrow => {
            let lender = seed.place(fault.value as u16);
            let from = lender.at((fault.value >> 16) as u16);
            image.bytes(from, 4 * fault.bytes())
        }
        Kind::Noise => {
            let mut noise = vec![0; 1 + usize::from(fault.width)];
            fastrand::Rng::with_seed(fault.value).fill(&mut noise);
            noise
        }
        _ => field(fault.value),
    }
}

fn replace(image: &mut Image, seed: &Seed, fault: &Fault) {
    let (place, other) = (seed.place(fault.place), seed.place(fault.value as u16));
    let blocks = u32::from(fault.width % 4);
    let location = view::<Tag>(&image.bytes(place.start, Tag::SIZE), 0).map(|tag| tag.location);
    let mut bytes = image.bytes(other.start, other.length);
    if let (Ok(tag), Ok(location)) = (view_mut::<Tag>(&mut bytes, 0), location) {
        tag.relocate(location.get().wrapping_add(blocks));
    }
    let start = place.start + blocks as usize * seed.block_size;
    image.write(start, &bytes);
    reseal(image, seed, start);
}

impl Case {
    /// The damaged image.
    pub fn image(&self) -> Image {
        let seed = &*self.seed();
        let mut image = seed.image.clone();
        for fault in &self.faults {
            let place = seed.place(fault.place);
            let copies = match fault.kind {
                Kind::Set | Kind::Add | Kind::Borrow | Kind::Noise => &place.copies[..],
                Kind::SetOne | Kind::Tear => &[place.start],
                _ => &[],
            };
            for start in copies {
                let offset = start + (place.at(fault.offset) - place.start);
                let bytes = new_bytes(&image, seed, fault, offset);
                image.write(offset, &bytes);
                if fault.kind != Kind::Tear {
                    reseal(&mut image, seed, offset);
                }
            }
            let block = place.start - place.start % seed.block_size;
            match fault.kind {
                Kind::Replace => replace(&mut image, seed, fault),
                Kind::Erase => image.write(block, &vec![0; fault.bytes() * seed.block_size]),
                Kind::Cut => image.size = image.size.min(block),
                _ => (),
            }
        }
        image
    }
}
