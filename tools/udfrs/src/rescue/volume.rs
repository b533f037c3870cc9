// SPDX-License-Identifier: GPL-2.0

//! A volume whose descriptors are lost or out of reach: its block size and its partitions.

use super::{
    catalog::Doubt,
    medium::UNIT,
    scan::{Kind, Mark},
};
use crate::{
    disc::{
        is_blank,
        partition::{Mapping, Partition},
        sequence::Descriptor,
        Disc, Locator,
    },
    finding::Findings,
    runs::Runs,
    store::Source,
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};
use udfrs_core::format::{
    address::{BlockAddress, BlockSize, Sector},
    descriptor::{access, LogicalVolume, PartitionDescriptor},
    entry::{file_type, Entry, EntryBase},
    extent::{ExtentKind, Form},
    partition::{MetadataMap, PartitionMap, SparableMap, NO_BLOCK},
    tag::{id, Tag},
    view, FromZeros,
};

/// The descriptors that have a say in a guess.
const VOTERS: usize = 64;
/// How many blocks before its first descriptor a partition is taken to start, at most.
const START_SEARCH: u64 = 2048;
/// The files whose ends are looked at to guess that.
const START_SAMPLES: usize = 16;

/// How the partition with the entries lies in the physical one.
#[derive(Clone, Copy)]
pub enum Layer {
    /// It is that one.
    None,
    Vat,
    Metadata(MetadataMap),
}

/// A volume, and how well it is known.
pub struct Volume<'a> {
    pub disc: Disc<'a>,
    /// The partition with the entries.
    pub home: u16,
    pub layer: Layer,
    /// What can be said against all its files.
    pub doubt: Option<Doubt>,
    /// Whether its layout comes from its volume descriptors.
    pub is_described: bool,
    /// Whether the way to the blocks of `home` was pieced together.
    pub is_remapped: bool,
    /// The virtual blocks that are lost, and stand for an earlier version.
    pub outdated: BTreeSet<u32>,
}

/// The value that comes most often, and the least of several such.
fn commonest<T: Ord + Copy>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    let best = counts.into_iter().min_by_key(|&(_, count)| Reverse(count));
    best.map(|(value, _)| value)
}

/// The block size with which `mark` is a descriptor of the medium's own volume.
fn own_size(mark: &Mark, locator: Locator) -> Option<BlockSize> {
    let fits = |&size: &BlockSize| mark.is_of_volume() && mark.origin(size) == Some(0);
    let size = BlockSize::ALL.into_iter().find(fits);
    size.filter(|&size| locator.block_size.is_none_or(|only| only == size))
}

/// The partition descriptor and the logical volume descriptor that prevail, if they are there.
fn find_descriptors(disc: &Disc<'_>, marks: &[Mark]) -> [Option<Descriptor>; 2] {
    let all = |kind: Kind, id: u16| {
        let own = marks.iter().filter(move |mark| mark.kind == kind);
        let own = own.filter(|mark| mark.origin(disc.size) == Some(0));
        own.filter_map(move |mark| {
            let sector = Sector::from(mark.location);
            let block = disc.read_tagged(sector, id).ok()?;
            let index = 0;
            Some(Descriptor {
                id,
                sector,
                block,
                index,
            })
        })
    };
    // Sessions follow each other, but a new format starts at the front.
    let first = all(Kind::Partition, id::PARTITION).next();
    let access = first.map(|first| first.get::<PartitionDescriptor>().access.get());
    let is_rewritten = matches!(access, Some(access::REWRITABLE | access::OVERWRITABLE));
    [
        all(Kind::Partition, id::PARTITION),
        all(Kind::LogicalVolume, id::LOGICAL_VOLUME),
    ]
    .map(|mut all| {
        if is_rewritten {
            all.next()
        } else {
            all.next_back()
        }
    })
}

impl<'a> Volume<'a> {
    /// Takes a volume whose descriptors have been read.
    pub fn new(disc: Disc<'a>) -> Self {
        let (mut home, mut layer) = (0, Layer::None);
        let logical = disc.descriptor(id::LOGICAL_VOLUME);
        let maps = logical.and_then(|logical| PartitionMap::all(&logical.block).ok());
        let maps = maps.into_iter().flatten().take(disc.partitions.len());
        for (index, map) in (0..).zip(maps) {
            match map {
                Ok(PartitionMap::Virtual(_)) => (home, layer) = (index, Layer::Vat),
                Ok(PartitionMap::Metadata(map)) => (home, layer) = (index, Layer::Metadata(*map)),
                _ => (),
            }
        }
        if matches!(layer, Layer::None) {
            let named = disc.logical.file_set.partition.get();
            home = disc.partition(named).map_or(0, |_| named);
        }
        let mut sparing = disc.partitions.iter().filter_map(Partition::sparing);
        let unspared = sparing.any(|own| own.in_force.is_empty() && own.map.table_count != 0);
        let is_behind = disc.vat.as_ref().is_some_and(|vat| !vat.is_last);
        Self {
            doubt: (unspared.then_some(Doubt::Sparing)).or(is_behind.then_some(Doubt::VatLost)),
            disc,
            home,
            layer,
            is_described: true,
            is_remapped: false,
            outdated: BTreeSet::new(),
        }
    }

    /// The physical partition.
    pub fn host(&self) -> &Partition {
        let host = self.disc.partitions[usize::from(self.home)].host;
        &self.disc.partitions[usize::from(host)]
    }

    /// Tells whether the block at `address` is an earlier version of one that is lost.
    pub fn is_outdated(&self, address: BlockAddress) -> bool {
        address.partition == self.home && self.outdated.contains(&address.block)
    }

    /// Reads the last session whose volume descriptors the scan has seen.
    pub fn described(source: &'a dyn Source, locator: Locator, marks: &[Mark]) -> Option<Self> {
        let logical = marks.iter().filter(|mark| mark.kind == Kind::LogicalVolume);
        let size = logical.filter_map(|mark| own_size(mark, locator)).next()?;
        let (mut disc, findings) = (Disc::blank(source, size, locator), &mut Findings::default());
        let [partition, logical] = find_descriptors(&disc, marks);
        disc.logical = logical.as_ref()?.get::<LogicalVolume>();
        disc.descriptors = vec![partition?, logical?];
        // Without a VAT or a metadata file, this still gives the physical partition.
        let _ = disc.load_partitions(findings);
        disc.partitions.iter().find(|found| found.is_physical())?;
        disc.load_integrity(findings);
        disc.load_file_set(findings);
        Some(Self::new(disc))
    }

    /// Works out the volume that the first of `marks` belong to, from what their tags say. `own`
    /// has any descriptors of that volume from outside its partition.
    pub fn inferred(
        source: &'a dyn Source,
        locator: Locator,
        marks: &[Mark],
        own: &[Mark],
    ) -> Option<Self> {
        // Whatever was there before, a format overwrites the front of the medium.
        let inner = || marks.iter().filter(|mark| !mark.is_of_volume());
        let mut voters = Vec::from_iter(inner().take(VOTERS).copied());
        let stated = || own.iter().find_map(|mark| own_size(mark, locator));
        let size = (locator.block_size.or_else(|| block_size(&voters)))
            .or_else(stated)
            .or_else(|| likely_size(voters.first()?))?;
        let mut disc = Disc::blank(source, size, locator);
        let [stated, _] = find_descriptors(&disc, own);
        let stated = stated.map(|found| found.get::<PartitionDescriptor>());
        let mut descriptor = stated.unwrap_or(PartitionDescriptor::new_zeroed());
        let mut host = Partition {
            mapping: Mapping::Plain,
            descriptor,
            length: u32::MAX,
            host: 0,
        };
        find_sparing(&disc, &mut host, own);
        if let Some(sparing) = host.sparing() {
            let spares = Runs::from_iter(sparing.spares());
            let is_in_place = |mark: &&Mark| {
                mark.sector(size)
                    .is_some_and(|at| !spares.touches(&(at..at + 1)))
            };
            voters = inner().filter(is_in_place).take(VOTERS).copied().collect();
        }

        // The entries of a VAT and of a metadata file count from the physical partition.
        let first = voters.iter().find_map(|mark| mark.sector(size))?;
        let is_plain = voters.iter().find_map(|mark| mark.is_plain);
        let witness = inner().find(|mark| {
            matches!(mark.kind, Kind::Vat | Kind::Metadata)
                && is_plain != Some(true)
                && mark.origin(size).is_some_and(|origin| origin <= first)
        });
        let usual = voters.iter().find_map(|mark| mark.origin(size));
        let is_layered = witness.is_some() || is_plain == Some(false);
        let known = (stated.map(|found| found.start.get().into()))
            .or(witness.and_then(|mark| mark.origin(size)))
            .or(usual.filter(|_| is_plain == Some(true)));
        let start = known.or_else(|| guess_start(&disc, &voters, first).or(usual))?;
        let is_layered = is_layered || (is_plain.is_none() && usual != Some(start));

        descriptor.start = u32::try_from(start).ok()?.into();
        if stated.is_none() {
            descriptor.length = (u32::MAX - descriptor.start.get()).into();
        }
        (host.descriptor, host.length) = (descriptor, descriptor.length.get());
        disc.partitions.push(host);
        let is_vat = match witness {
            Some(mark) => mark.kind == Kind::Vat,
            // A VAT can stand in for any layout.
            None => stated.is_none_or(|found| found.access.get() == access::WRITE_ONCE),
        };
        let layer = match (is_layered, is_vat) {
            (false, _) => Layer::None,
            (true, true) => Layer::Vat,
            (true, false) => Layer::Metadata(metadata_map(&disc, marks)),
        };
        if is_layered {
            disc.partitions.push(Partition {
                mapping: Mapping::Unusable,
                descriptor,
                length: 0,
                host: 0,
            });
        }
        let findings = &mut Findings::default();
        let _ = match &layer {
            Layer::None => Ok(()),
            Layer::Vat => disc.load_vat(1, findings),
            Layer::Metadata(map) => disc.load_metadata(1, map, findings),
        };
        let volume = Self::new(disc);
        Some(Self {
            home: is_layered.into(),
            layer,
            doubt: (known.is_none().then_some(Doubt::Start)).or(volume.doubt),
            is_described: false,
            ..volume
        })
    }

    /// The block of the physical partition that `mark` is in.
    pub fn physical(&self, mark: &Mark) -> Option<u32> {
        let (sector, host) = (mark.sector(self.disc.size)?, self.host());
        let Some(sparing) = host.sparing() else {
            return (host.sectors().contains(&sector))
                .then(|| (sector - host.sectors().start) as u32);
        };
        let packet = u64::from(sparing.map.packet_length.get());
        let in_place = sector.checked_sub(host.sectors().start).into_iter();
        let moved = sparing.moved.iter().filter_map(|(&first, &spare)| {
            let within = sector.checked_sub(spare.into()).filter(|&at| at < packet)?;
            Some(u64::from(first) + within)
        });
        let partition = self.disc.partitions[usize::from(self.home)].host;
        let mut blocks = in_place
            .chain(moved)
            .filter_map(|at| u32::try_from(at).ok());
        blocks.find(|&block| {
            self.disc.sector(BlockAddress { partition, block }, 0) == Ok(Sector(sector))
        })
    }

    /// The address in `partition` that leads to `mark`, if its own does.
    pub fn address_in(&self, partition: u16, mark: &Mark) -> Option<BlockAddress> {
        let sector = mark
            .sector(self.disc.size)
            .filter(|_| !mark.is_of_volume())?;
        let block = mark.location;
        let address = BlockAddress { partition, block };
        let leads = |replica| self.disc.sector(address, replica) == Ok(Sector(sector));
        (leads(0) || leads(1)).then_some(address)
    }
}

/// The size that the first two blocks whose locations fit their distance have.
fn block_size(marks: &[Mark]) -> Option<BlockSize> {
    let mut starts = marks
        .iter()
        .filter(|mark| mark.kind != Kind::Names || mark.offset % UNIT == 0);
    let mut last = starts.next()?;
    starts.find_map(|mark| {
        let before = std::mem::replace(&mut last, mark);
        let agree = |&size: &BlockSize| {
            mark.origin(size).is_some() && mark.origin(size) == before.origin(size)
        };
        BlockSize::ALL.into_iter().find(|size| {
            agree(size)
                && mark.location != before.location
                && size.within(mark.offset | before.offset) == 0
        })
    })
}

/// That of discs, or else that of disks.
fn likely_size(mark: &Mark) -> Option<BlockSize> {
    let mut sizes = [2048, 512].into_iter().filter_map(BlockSize::new);
    sizes.find(|&size| mark.origin(size).is_some())
}

/// The start of the partition with which most files end in something, and then in padding.
fn guess_start(disc: &Disc<'_>, marks: &[Mark], first: u64) -> Option<u64> {
    let ends = marks.iter().filter_map(|mark| {
        let block = disc.read_sectors(Sector(mark.sector(disc.size)?), 1).ok()?;
        let entry = Entry::decode(&block, mark.location).ok()?;
        let last = entry.form().decode(&entry.content, 0).last()?;
        let used = disc.size.within(last.bytes.into());
        let is_telling = mark.kind == Kind::File
            && entry.form() != Form::Embedded
            && last.kind == ExtentKind::Recorded
            && used != 0;
        let block = u64::from(last.address.block) + disc.size.block_of(last.bytes.into()).0;
        is_telling.then_some((block, used))
    });
    let fitting = ends.take(START_SAMPLES).flat_map(|(block, used)| {
        (first.saturating_sub(START_SEARCH)..=first).filter(move |start| {
            let bytes = disc.read_sectors(Sector(start + block), 1);
            bytes.is_ok_and(|bytes| bytes[used - 1] != 0 && is_blank(&bytes[used..]))
        })
    });
    commonest(fitting)
}

/// Makes `host` sparable if there are sparing tables.
fn find_sparing(disc: &Disc<'_>, host: &mut Partition, marks: &[Mark]) {
    let tables = marks.iter().filter(|mark| mark.kind == Kind::SparingTable);
    let tables = tables.filter(|mark| mark.origin(disc.size) == Some(0));
    let mut map = SparableMap::new_zeroed();
    map.packet_length = 1.into();
    for (place, mark) in map.tables.iter_mut().zip(tables) {
        *place = mark.location.into();
        map.table_count += 1;
    }
    let Ok(mut sparing) = disc.load_sparing(&map, host, &mut Findings::default()) else {
        return;
    };
    // The spares lie a packet apart.
    let spares = BTreeSet::from_iter(sparing.spares().map(|spare| spare.start));
    let distances = spares.iter().zip(spares.iter().skip(1)).map(|(a, b)| b - a);
    let packet = distances.min().and_then(|least| u16::try_from(least).ok());
    if let Some(packet) = packet.filter(|packet| packet.is_power_of_two()) {
        sparing.map.packet_length = packet.into();
        host.mapping = Mapping::Sparable(sparing);
    }
}

/// A map that names the first metadata file, mirror and bitmap in the partition of `disc`.
fn metadata_map(disc: &Disc<'_>, marks: &[Mark]) -> MetadataMap {
    let find = |kind: u8| {
        let entries = marks.iter().filter(|mark| mark.kind == Kind::Metadata);
        let mut blocks = entries.map(|mark| mark.location);
        let found = blocks.find(|&block| {
            let bytes = disc.read(BlockAddress {
                partition: 0,
                block,
            });
            bytes.is_ok_and(|bytes| {
                Tag::verify(&bytes, block.into()).is_ok()
                    && view::<EntryBase>(&bytes, 0).is_ok_and(|base| base.icb.file_type == kind)
            })
        });
        found.unwrap_or(NO_BLOCK).into()
    };
    MetadataMap {
        file: find(file_type::METADATA),
        mirror: find(file_type::METADATA_MIRROR),
        bitmap: find(file_type::METADATA_BITMAP),
        flags: MetadataMap::DUPLICATE,
        ..MetadataMap::new_zeroed()
    }
}
