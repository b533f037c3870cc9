// SPDX-License-Identifier: GPL-2.0

//! The reasons for not writing a volume.

use super::{in_place, pseudo_overwrite, vat, Kind};
use crate::{
    format::{
        address::BlockAddress,
        descriptor::{LogicalVolume, PartitionDescriptor, PrimaryVolume},
        error::{require, Error, ErrorKind, Place, Result},
        ident::{known, EntityId},
        integrity::IntegrityUse,
        note::{Note, Step},
        partition::NO_BLOCK,
        revision::NEWEST_REVISION,
        view,
    },
    media::mmc::WriteMode,
    volume::{
        partition::{Partition, PartitionKind},
        Volume,
    },
};

/// Tells why `volume` cannot be written, with an error of kind [`ErrorKind::ReadOnly`].
pub fn check_writable(volume: &Volume) -> Result {
    let checks = || {
        volume.check_no_fallback()?;
        check_volume_set(volume)?;
        check_disc(volume)?;
        check_partitions(volume)?;
        check_integrity(volume)?;
        check_file_set(volume)
    };
    checks().map_err(|error| error.into_kind(ErrorKind::ReadOnly))
}

/// Tells whether the entry at `location` can get a new version. Behind a VAT, only a virtual one can.
pub(crate) fn can_rewrite_entry(volume: &Volume, location: BlockAddress) -> bool {
    (volume.virtual_partition()).is_none_or(|partition| partition == location.partition)
}

/// Checks that the disc in a drive is recorded in the way that the volume needs.
fn check_disc(volume: &Volume) -> Result {
    let Some(drive) = volume.medium.device.drive() else {
        return Ok(());
    };
    let disc = drive.disc()?;
    disc.check_writable()?;
    let cause = match (Kind::of(volume), disc.write_mode) {
        (Kind::InPlace, WriteMode::Packets | WriteMode::Random)
        | (Kind::Vat, WriteMode::Sequential)
        | (Kind::PseudoOverwrite, WriteMode::PseudoOverwrite) => return Ok(()),
        (Kind::InPlace, _) => "the disc is written once, and the volume was not made for that",
        (Kind::Vat, _) => "a VAT can be recorded only on a disc that is appended to",
        (Kind::PseudoOverwrite, _) => "the disc is not formatted for pseudo-overwrite",
    };
    Err(Error::read_only(cause))
}

/// How many bitmaps and tables a partition has: of its unallocated space, and of its freed space.
pub(super) fn space_sets(PartitionDescriptor { header, .. }: &PartitionDescriptor) -> [usize; 2] {
    let sets = [
        [header.unallocated_bitmap, header.unallocated_table],
        [header.freed_bitmap, header.freed_table],
    ];
    sets.map(|set| set.iter().filter(|place| place.bytes() != 0).count())
}

fn check_partitions(volume: &Volume) -> Result {
    for partition in volume.partitions() {
        require(
            partition.kind() != PartitionKind::Unusable,
            "a partition is of an unknown kind",
            volume.lvd_sector(),
        )?;
    }
    let check_for_kind = match Kind::of(volume) {
        Kind::InPlace => in_place::check_partition,
        Kind::PseudoOverwrite => pseudo_overwrite::check_partition,
        Kind::Vat => return vat::check_partitions(volume),
    };
    let (physical, metadata) = (volume.data_partition(), volume.metadata_partition());
    check_other_partitions(volume, metadata)?;

    let partition = volume.partition(physical)?;
    let descriptor = volume.partition_descriptor(physical)?;
    let check = |condition, cause| require(condition, cause, partition.descriptor);
    check(
        descriptor.contents.is(known::NSR02) || descriptor.contents.is(known::NSR03),
        "the partition's contents are not UDF",
    )?;
    // A drive shows only as much of a write-once disc as is recorded.
    let may_grow = volume.medium.is_write_once() && volume.medium.device.drive().is_some();
    check(
        may_grow || partition.sectors().end.0 <= volume.medium.sectors(),
        "the partition reaches past the end of the device",
    )?;
    let files = metadata.and_then(|index| volume.metadata(index));
    let bitmap = files.map(|files| files.map.bitmap.get() != NO_BLOCK);
    check_for_kind(partition, &descriptor, bitmap)
}

/// Allows the partition that is written, a `remapped` one in it, and one more that is read-only and
/// lies apart (UDF 2, DCN-5061).
pub(super) fn check_other_partitions(volume: &Volume, remapped: Option<u16>) -> Result {
    let physical = volume.data_partition();
    let written = volume.partition(physical)?.sectors();
    let allowed = |(other, index): (&Partition, u16)| {
        if Some(index) == remapped {
            return other.physical == physical;
        }
        let is_apart = written.end <= other.start || other.sectors().end <= written.start;
        index == physical || (volume.is_read_only_half(index) && is_apart)
    };
    require(
        volume.partitions().iter().zip(0..).all(allowed),
        "of several partitions, one has to be read-only and apart from the other",
        volume.lvd_sector(),
    )
}

fn check_volume_set(volume: &Volume) -> Result {
    let mut block = volume.medium.new_block()?;
    volume.medium.read(volume.pvd_sector(), &mut block)?;
    let primary: &PrimaryVolume = view(&block, 0)?;
    require(
        primary.maximum_volume_number.get() <= 1,
        "a set of several volumes cannot be written",
        volume.pvd_sector(),
    )
}

fn check_integrity(volume: &Volume) -> Result {
    let integrity = volume.read_lvid()?;
    let check = |condition, cause| require(condition, cause, integrity.sector);
    let note =
        size_of::<IntegrityUse>() + size_of::<Note>() + size_of::<[Step; Note::MOST_STEPS]>();
    check(
        integrity.head.partitions.get() as usize >= volume.partitions().len()
            && integrity.head.use_offset() + note <= integrity.block.len(),
        "the integrity descriptor's tables do not match the partitions",
    )?;
    let usage = integrity.usage();
    check(usage.is_some(), "the integrity descriptor has no counts")?;
    check(
        usage.is_some_and(|usage| usage.summary.minimum_write.get() <= NEWEST_REVISION),
        "the minimum write revision is later than UDF 2.60",
    )?;
    check(
        integrity
            .note()
            .is_none_or(|(note, _)| note.is_understood()),
        "a later version of udfrs left the volume open",
    )
}

fn check_domain(domain: &EntityId, place: impl Into<Place> + Copy) -> Result {
    require(domain.is(known::DOMAIN), "the domain is not UDF", place)?;
    let understood = domain.flags & EntityId::DIRTY == 0;
    require(understood, "the domain is marked as dirty", place)?;
    require(
        domain.protection() == 0,
        "the volume is write-protected",
        place,
    )
}

fn check_file_set(volume: &Volume) -> Result {
    let mut block = volume.medium.new_block()?;
    volume.medium.read(volume.lvd_sector(), &mut block)?;
    check_domain(
        &view::<LogicalVolume>(&block, 0)?.domain,
        volume.lvd_sector(),
    )?;
    let address = volume.file_set().address;
    check_domain(&volume.read_file_set(address)?.domain, address)
}
