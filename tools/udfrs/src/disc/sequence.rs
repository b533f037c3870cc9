// SPDX-License-Identifier: GPL-2.0

//! The main and the reserve volume descriptor sequence.

use super::{is_blank, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    record,
    runs::Run,
};
use udfrs_core::{
    format::{
        address::Sector,
        descriptor::{
            LogicalVolume, PartitionDescriptor, Sequenced, VolumeInformation, VolumePointer,
        },
        error::{Error, ErrorKind, Result},
        extent::ExtentAd,
        ident::known,
        partition::PartitionMap,
        tag::{id, Tag},
        view, FromBytes,
    },
    volume::limit,
};

/// The least length of a sequence, in sectors (UDF 2.2.3.1).
pub const SEQUENCE_SECTORS: u64 = 16;
/// The most descriptors that are kept of one sequence.
const MOST_DESCRIPTORS: usize = 4 * limit::PARTITIONS;

/// An intact volume descriptor.
#[derive(Clone)]
pub struct Descriptor {
    /// Its tag identifier.
    pub id: u16,
    /// Where it is.
    pub sector: Sector,
    /// Its block.
    pub block: Vec<u8>,
    /// Its position in its sequence.
    pub(crate) index: u32,
}

impl Descriptor {
    /// The descriptor as a `T`, which is no longer than the smallest block.
    pub fn get<T: FromBytes>(&self) -> T {
        T::read_from_prefix(&self.block).map_or(T::new_zeroed(), |(value, _)| value)
    }

    /// The key under which a newer descriptor replaces an older one (3/8.4.3).
    fn subject(&self) -> (u16, u16, [u8; 23]) {
        match self.id {
            id::PARTITION => (
                self.id,
                self.get::<PartitionDescriptor>().number.get(),
                [0; 23],
            ),
            id::IMPLEMENTATION_USE => (
                self.id,
                0,
                self.get::<VolumeInformation>().identifier.identifier,
            ),
            _ => (self.id, 0, [0; 23]),
        }
    }

    /// Tells whether this is the implementation use descriptor that UDF defines.
    pub fn is_volume_information(&self) -> bool {
        let identifier = self.get::<VolumeInformation>().identifier;
        self.id == id::IMPLEMENTATION_USE && identifier.is(known::VOLUME_INFORMATION)
    }

    fn number(&self) -> u32 {
        self.get::<Sequenced>().sequence_number.get()
    }

    fn content(&self) -> &[u8] {
        let end = Tag::SIZE + usize::from(self.get::<Tag>().crc_length.get());
        self.block.get(size_of::<Sequenced>()..end).unwrap_or(&[])
    }
}

/// What one sequence holds.
#[derive(Default)]
pub struct Sequence {
    /// The descriptors that prevail in it.
    pub descriptors: Vec<Descriptor>,
    damage: Option<Error>,
}

impl Sequence {
    fn find(&self, other: &Descriptor) -> Option<usize> {
        let mut all = self.descriptors.iter();
        all.position(|own| own.subject() == other.subject())
    }

    /// Tells whether there is every descriptor that the logical volume needs.
    fn is_whole(&self) -> bool {
        let find = |id: u16| self.descriptors.iter().find(|own| own.id == id);
        let is_described = |map: PartitionMap<'_>| {
            map.partition_number().is_none_or(|number| {
                let subject = (id::PARTITION, number, [0; 23]);
                self.descriptors.iter().any(|own| own.subject() == subject)
            })
        };
        let maps = find(id::LOGICAL_VOLUME).and_then(|own| PartitionMap::all(&own.block).ok());
        find(id::PRIMARY_VOLUME).is_some()
            && maps.is_some_and(|mut maps| maps.all(|map| map.is_ok_and(is_described)))
    }

    fn offer(&mut self, new: Descriptor) {
        match self.find(&new) {
            Some(at) if self.descriptors[at].number() > new.number() => (),
            Some(at) => self.descriptors[at] = new,
            None if self.descriptors.len() < MOST_DESCRIPTORS => self.descriptors.push(new),
            None => (),
        }
    }
}

impl Disc<'_> {
    /// The sectors of `extent`.
    pub fn sectors_of(&self, extent: &ExtentAd) -> Run {
        let first = u64::from(extent.location.get());
        first..first + self.size.blocks(extent.length.get().into())
    }

    /// Reads the sequence in `extent`, past any damage.
    pub fn read_sequence(&self, extent: &ExtentAd) -> Sequence {
        let mut sequence = Sequence::default();
        let mut sectors = self.sectors_of(extent);
        for index in 0..limit::SEQUENCE_BLOCKS {
            let Some(sector) = sectors.next().map(Sector) else {
                return sequence;
            };
            let read = self.read_sectors(sector, 1).and_then(|block| {
                if is_blank(&block) {
                    Ok((id::TERMINATOR, block))
                } else {
                    Ok((Tag::verify(&block, sector.0)?, block))
                }
            });
            match read {
                Ok((id::TERMINATOR, _)) => return sequence,
                Ok((id::VOLUME_POINTER, block)) => {
                    let next = view::<VolumePointer>(&block, 0).map(|pointer| pointer.next);
                    sectors = next.map_or(0..0, |next| self.sectors_of(&next));
                }
                Ok((id, block)) => sequence.offer(Descriptor {
                    id,
                    sector,
                    block,
                    index,
                }),
                Err(error) => drop(sequence.damage.get_or_insert(error.at(sector))),
            }
        }
        let first = Sector::from(extent.location.get());
        sequence.damage = Some(Error::corrupt("it has no end").at(first));
        sequence
    }

    /// The prevailing descriptor of kind `id`.
    pub fn descriptor(&self, id: u16) -> Option<&Descriptor> {
        self.descriptors.iter().find(|found| found.id == id)
    }

    pub(super) fn partition_descriptor(&self, number: u16) -> Option<&Descriptor> {
        let subject = (id::PARTITION, number, [0; 23]);
        self.descriptors.iter().find(|d| d.subject() == subject)
    }

    /// Takes each descriptor from the main sequence, unless that lacks it or is damaged.
    pub(super) fn load_sequences(&mut self, findings: &mut Findings) -> Result {
        let extents = [self.anchor.main, self.anchor.reserve];
        let [main, reserve] = extents.map(|extent| self.read_sequence(&extent));
        let mut merged = Sequence::default();
        let is_sound = main.damage.is_none() && main.is_whole();
        let spare = (reserve.descriptors.iter()).filter(|d| !is_sound || main.find(d).is_none());
        for descriptor in main.descriptors.iter().chain(spare) {
            merged.offer(descriptor.clone());
        }
        self.descriptors = merged.descriptors;
        self.descriptors.sort_by_key(|descriptor| descriptor.index);

        let start = Sector::from(self.anchor.main.location.get());
        let lost = Error::corrupt("both volume descriptor sequences are damaged").at(start);
        let logical = self.descriptor(id::LOGICAL_VOLUME).ok_or(lost)?.clone();
        self.descriptor(id::PRIMARY_VOLUME).ok_or(lost)?;
        self.descriptor(id::PARTITION).ok_or(lost)?;
        PartitionMap::all(&logical.block)
            .map(drop)
            .map_err(|error| error.at(logical.sector))?;
        self.logical = logical.get::<LogicalVolume>();
        if self.logical.block_size.get() != self.size.get() {
            let cause = "the logical volume has another block size than its anchor";
            return Err(Error::new(ErrorKind::Invalid, cause).at(logical.sector));
        }

        self.check_sequence(&main, &extents[0], findings);
        match extents[1].length.get().min(extents[1].location.get()) {
            0 => findings.add(Finding::new(
                Problem::DescriptorForm,
                start,
                "no reserve sequence",
            )),
            _ => self.check_sequence(&reserve, &extents[1], findings),
        }
        let has_information = self.descriptors.iter().any(|d| d.is_volume_information());
        let short = |extent: &ExtentAd| (self.sectors_of(extent).count() as u64) < SEQUENCE_SECTORS;
        for (broken, detail) in [
            (
                extents.iter().any(short),
                "a sequence is shorter than 16 sectors",
            ),
            (!has_information, "no implementation use descriptor"),
            (
                self.descriptor(id::UNALLOCATED_SPACE).is_none(),
                "no unallocated space descriptor",
            ),
            (
                !self.logical.domain.is(known::DOMAIN),
                "the domain is not UDF's",
            ),
            (is_blank(&self.logical.label), "the label is empty"),
            (
                self.sealer().version != record::tag_version(self.revision()),
                "the tag version is not the revision's",
            ),
        ] {
            findings.add_if(broken, Problem::DescriptorForm, start, detail);
        }
        Ok(())
    }

    fn check_sequence(&self, sequence: &Sequence, extent: &ExtentAd, findings: &mut Findings) {
        let sectors = self.sectors_of(extent);
        let start = Sector(sectors.start);
        let copy = |wanted: &Descriptor| Some(&sequence.descriptors[sequence.find(wanted)?]);
        let differs = |wanted| copy(wanted).filter(|own| own.content() != wanted.content());
        let finding = if let Some(damage) = sequence.damage {
            Finding::from_error(Problem::SequenceDamaged, damage)
        } else if self.descriptors.iter().any(|wanted| copy(wanted).is_none()) {
            Finding::new(Problem::SequenceDamaged, start, "descriptors are missing")
        } else if let Some(other) = self.descriptors.iter().find_map(differs) {
            Finding::new(Problem::SequencesDiffer, other.sector, "")
        } else {
            return;
        };
        let blocks = self.descriptors.iter().map(|d| &*d.block);
        let bytes = record::sequence(blocks, sectors, self.size, self.sealer()).ok();
        findings.add(finding.fix(bytes.map(|bytes| Fix::Restore(vec![(start, bytes)]))));
    }
}
