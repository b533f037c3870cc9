// SPDX-License-Identifier: GPL-2.0

//! The volume descriptor sequences, and which of their descriptors prevail (3/8.4).

use super::{limit, Volume};
use crate::{
    format::{
        address::Sector,
        descriptor::{
            Anchor, LogicalVolume, PartitionDescriptor, Sequenced, VolumePointer, ANCHOR_DISTANCE,
        },
        error::{Error, ErrorKind, Result, ResultExt},
        extent::ExtentAd,
        partition::PartitionMap,
        tag::{id, Sealer, Tag},
        view,
    },
    host::Vec,
};
use core::ops::Range;

struct Found {
    sector: Sector,
    block: Vec<u8>,
}

impl Found {
    /// Takes the place in `best` unless what is there has a higher sequence number.
    fn offer(self, best: &mut Option<Self>) -> Result {
        let number = |found: &Self| view(&found.block, 0).map(|s: &Sequenced| s.sequence_number);
        match best {
            Some(best) if number(best)? > number(&self)? => (),
            _ => *best = Some(self),
        }
        Ok(())
    }
}

/// The prevailing descriptors of a volume.
#[derive(Default)]
pub(super) struct Descriptors {
    primary: Option<Found>,
    logical: Option<Found>,
    partitions: Vec<(u16, Option<Found>)>,
}

impl Descriptors {
    fn found_logical(&self) -> Result<&Found> {
        let missing = Error::new(ErrorKind::Invalid, "no logical volume descriptor");
        self.logical.as_ref().ok_or(missing)
    }

    pub(super) fn logical(&self) -> Result<&LogicalVolume> {
        view(&self.found_logical()?.block, 0)
    }

    pub(super) fn maps(&self) -> Result<impl Iterator<Item = Result<PartitionMap<'_>>>> {
        let Found { sector, block } = self.found_logical()?;
        let fatal = |error: Error| error.into_kind(ErrorKind::Io).at(*sector);
        let maps = PartitionMap::all(block).map_err(fatal)?;
        Ok(maps.map(move |map| map.map_err(fatal)))
    }

    pub(super) fn partition(&self, number: u16) -> Option<(Sector, &PartitionDescriptor)> {
        let found = self.partitions.iter().find(|p| p.0 == number)?.1.as_ref()?;
        Some((found.sector, view(&found.block, 0).ok()?))
    }

    fn add(&mut self, id: u16, sector: Sector, block: &[u8]) -> Result {
        let best = match id {
            id::PRIMARY_VOLUME => &mut self.primary,
            id::LOGICAL_VOLUME => &mut self.logical,
            id::PARTITION => {
                let number = view::<PartitionDescriptor>(block, 0)?.number.get();
                let known = self.partitions.iter().position(|p| p.0 == number);
                let index = known.unwrap_or(self.partitions.len());
                if index == limit::PARTITIONS {
                    return Err(limit::past::PARTITIONS);
                }
                if known.is_none() {
                    self.partitions.push((number, None))?;
                }
                &mut self.partitions[index].1
            }
            _ => return Ok(()),
        };
        let block = Vec::copy_of(block)?;
        Found { sector, block }.offer(best)
    }

    /// Tells whether there is every descriptor that the logical volume needs.
    fn is_whole(&self) -> bool {
        let described = |map: PartitionMap<'_>| {
            (map.partition_number()).is_none_or(|number| self.partition(number).is_some())
        };
        let mapped = |map: Result<_>| map.is_ok_and(described);
        self.primary.is_some() && self.maps().is_ok_and(|mut maps| maps.all(mapped))
    }
}

impl Volume {
    /// Reads the main sequence, and the reserve as well if the main one is damaged.
    pub(super) fn load_sequences(&mut self, anchor: &Anchor) -> Result<Descriptors> {
        let mut found = Descriptors::default();
        let mut gather = |extent: ExtentAd| {
            let walked = self.walk_sequence(extent, &mut |id, at, block| found.add(id, at, block));
            Ok::<_, Error>((walked.or_damage()?.err(), found.is_whole()))
        };
        let (damage, whole) = gather(anchor.main)?;
        let incomplete = Error::corrupt("incomplete volume descriptor sequence");
        let damage = damage.or((!whole).then_some(incomplete));
        let damage = damage.map(|damage| damage.at(Sector::from(anchor.main.location.get())));
        let mut cut_short = None;
        if let Some(damage) = damage {
            match gather(anchor.reserve)? {
                (Some(_), false) => return Err(damage.into_kind(ErrorKind::Io)),
                (Some(other), true) => {
                    cut_short = [damage, other]
                        .into_iter()
                        .find(|e| e.kind == ErrorKind::Io);
                }
                (None, _) => (),
            }
        }

        let Some(primary) = &found.primary else {
            let both = Error::new(ErrorKind::Io, "both volume descriptor sequences are bad");
            return Err(damage.map_or(both, |damage| both.at(damage.place)));
        };
        let logical = found.logical()?;
        if logical.block_size.get() != self.medium.block_size.get() {
            let other = "the logical volume has another block size than its anchor";
            return Err(Error::new(ErrorKind::Invalid, other).at(found.found_logical()?.sector));
        }
        if let Some(damage) = damage {
            self.medium.device.warn(&damage);
        }
        // A disc with a VAT may end a sequence with a sector that was never recorded.
        let is_virtual = |map| matches!(map, Ok(PartitionMap::Virtual(_)));
        let has_vat = found.maps().is_ok_and(|mut maps| maps.any(is_virtual));
        if let Some(error) = cut_short.filter(|_| !has_vat) {
            let cause = "neither volume descriptor sequence can be read to its end";
            self.fall_back(Error::new(ErrorKind::Io, cause).at(error.place))?;
        }
        self.layout.sequences = Some([anchor.main, anchor.reserve]);
        self.layout.primary = primary.sector;
        self.layout.logical = found.found_logical()?.sector;
        self.layout.sealer = Sealer {
            version: logical.head.tag.version.get(),
            serial: anchor.tag.serial.get(),
            revision: logical.domain.revision(),
        };
        Ok(found)
    }

    /// The sectors of `extent`.
    pub(super) fn sectors_of(&self, extent: ExtentAd) -> impl Iterator<Item = Sector> {
        let first = Sector::from(extent.location.get());
        (0..self.medium.block_size.blocks(extent.length.get().into())).map(move |at| first + at)
    }

    /// The sectors of the anchors, the descriptor sequences and the integrity descriptor.
    ///
    /// An anchor is looked for only in the places that are `wanted`.
    pub(crate) fn descriptor_sectors(
        &self,
        wanted: impl Fn(Sector) -> bool,
    ) -> Result<Vec<Range<Sector>>> {
        let (layout, mut sectors) = (&self.layout, Vec::new());
        for &extent in layout.sequences.iter().flatten() {
            let first = Sector::from(extent.location.get());
            sectors.push(first..first + self.sectors_of(extent).size_hint().0 as u64)?;
        }
        if let Some(integrity) = &layout.integrity {
            sectors.push(integrity.sector..integrity.sector + 1)?;
        }
        let last = layout.last_sector;
        let mut block = self.medium.new_block()?;
        let ends = [last, Sector(last.0.saturating_sub(ANCHOR_DISTANCE))];
        for place in ends.into_iter().chain([layout.session + ANCHOR_DISTANCE]) {
            if wanted(place) && self.read_anchor(place, &mut block)?.is_some() {
                sectors.push(place..place + 1)?;
            }
        }
        Ok(sectors)
    }

    /// Shows `visit` the identifier, sector and block of each descriptor of a sequence.
    pub(crate) fn walk_sequence(
        &self,
        extent: ExtentAd,
        visit: &mut dyn FnMut(u16, Sector, &mut [u8]) -> Result,
    ) -> Result {
        let mut block = self.medium.new_block()?;
        let mut sectors = self.sectors_of(extent);
        let mut pointers = 0;
        for _ in 0..limit::SEQUENCE_BLOCKS {
            let Some(sector) = sectors.next() else {
                return Ok(());
            };
            self.medium.device.pause()?;
            self.medium.read(sector, &mut block)?;
            if block.iter().all(|&byte| byte == 0) {
                return Ok(());
            }
            match Tag::verify(&block, sector.0).at(sector)? {
                id::TERMINATOR => return Ok(()),
                id::VOLUME_POINTER if pointers == limit::SEQUENCE_POINTERS => {
                    return Err(limit::past::SEQUENCE_POINTERS.at(sector));
                }
                id::VOLUME_POINTER => {
                    pointers += 1;
                    sectors = self.sectors_of(view::<VolumePointer>(&block, 0)?.next);
                }
                id => visit(id, sector, &mut block).at(sector)?,
            }
        }
        Err(limit::past::SEQUENCE_BLOCKS)
    }
}
