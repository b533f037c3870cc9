// SPDX-License-Identifier: GPL-2.0

//! A seed of the fuzzer, to be damaged on purpose.

use std::rc::Rc;
use udfrs_core::{
    format::{
        address::BlockAddress,
        descriptor::PartitionDescriptor,
        entry::Entry,
        extent::Form,
        tag::{id, Sealer, Tag},
        view, view_mut, FromBytes, IntoBytes, KnownLayout,
    },
    volume::Options,
};
use udfrs_fuzz::{
    image::Image,
    medium::State,
    seed::{Ending, Seed, RECIPES},
};

pub const SEALER: Sealer = Sealer {
    version: 3,
    serial: 0,
    revision: 0x201,
};

pub struct Draft {
    seed: Rc<Seed>,
    pub bytes: Vec<u8>,
    pub block_size: usize,
    /// The first sector of the partition, and the first of those that were added to it.
    pub start: u32,
    pub spare: u32,
}

impl Draft {
    /// The image of the first recipe with these options, with `more` blocks after it.
    pub fn new(options: &str, more: u32) -> Self {
        let wanted = |recipe: &(_, _, _)| recipe.0 == options && recipe.1 != Ending::Cut;
        let seed = Seed::of(RECIPES.iter().position(wanted).unwrap());
        let (mut bytes, block_size) = (seed.image.bytes(0, usize::MAX), seed.block_size);
        let (spare, mut start) = ((bytes.len() / block_size) as u32, 0);
        bytes.resize(bytes.len() + more as usize * block_size, 0);
        let mut draft = Self {
            seed,
            bytes,
            block_size,
            start,
            spare,
        };
        draft.edit_all(id::PARTITION, |partition: &mut PartitionDescriptor| {
            start = partition.start.get();
            if more != 0 {
                partition.length.set(spare + more - start);
            }
        });
        Self { start, ..draft }
    }

    /// The offsets of the descriptors of one kind.
    pub fn find(&self, id: u16) -> Vec<usize> {
        let places = self.seed.places.iter();
        let places = places.filter(|place| place.class.is_some_and(|class| class.0 == id));
        places.map(|place| place.start).collect()
    }

    pub fn edit<T: FromBytes + IntoBytes + KnownLayout>(
        &mut self,
        at: usize,
        change: impl FnOnce(&mut T),
    ) {
        change(view_mut(&mut self.bytes, at).unwrap());
        Tag::reseal(&mut self.bytes[at..]).unwrap();
    }

    pub fn edit_all<T: FromBytes + IntoBytes + KnownLayout>(
        &mut self,
        id: u16,
        mut change: impl FnMut(&mut T),
    ) {
        (self.find(id).into_iter()).for_each(|at| self.edit(at, &mut change));
    }

    /// Changes each file entry that `change` returns true for. There has to be one.
    pub fn edit_entries(&mut self, mut change: impl FnMut(&mut Entry) -> bool) {
        let mut changed = false;
        for at in [id::FILE_ENTRY, id::EXTENDED_FILE_ENTRY]
            .map(|id| self.find(id))
            .concat()
        {
            let block = &mut self.bytes[at..][..self.block_size];
            let location = view::<Tag>(block, 0).unwrap().location.get();
            let mut entry = Entry::decode(block, location).unwrap();
            if change(&mut entry) {
                entry.encode(block, location, &SEALER).unwrap();
                changed = true;
            }
        }
        assert!(changed);
    }

    pub fn sector(&mut self, sector: u32) -> &mut [u8] {
        &mut self.bytes[sector as usize * self.block_size..][..self.block_size]
    }

    /// Makes a descriptor of what `fill` puts in a sector. From [`id::FILE_SET`] on, its
    /// location counts from the start of the partition.
    pub fn put(&mut self, sector: u32, id: u16, fill: impl FnOnce(&mut [u8])) {
        let location = sector - if id >= id::FILE_SET { self.start } else { 0 };
        fill(self.sector(sector));
        SEALER.seal(self.sector(sector), id, location).unwrap();
    }

    pub fn address(&self, sector: u32) -> BlockAddress {
        BlockAddress {
            partition: 0,
            block: sector - self.start,
        }
    }

    /// Records the entry of a file that has one link and no data, after `change`.
    pub fn put_entry(
        &mut self,
        sector: u32,
        kind: u8,
        change: impl FnOnce(&mut Entry),
    ) -> BlockAddress {
        let now = udfrs_core::format::time::Timestamp::new(Default::default(), 0);
        let (mut entry, address) = (
            Entry::new(true, kind, Form::Short, now),
            self.address(sector),
        );
        entry.fields.base.link_count.set(1);
        change(&mut entry);
        (entry.encode(self.sector(sector), address.block, &SEALER)).unwrap();
        address
    }

    pub fn options(&self) -> Options {
        Options {
            block_size: udfrs_core::format::address::BlockSize::new(self.block_size as u32),
            ..Options::default()
        }
    }

    pub fn device(&self) -> State {
        State::new(Image::new(self.bytes.clone()), None)
    }
}
