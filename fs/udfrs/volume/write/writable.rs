// SPDX-License-Identifier: GPL-2.0

//! The reasons for not writing a volume.

use crate::{
    format::{
        descriptor::{access, LogicalVolume, PartitionDescriptor, PrimaryVolume},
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

impl Volume {
    /// Tells why the volume cannot be written, with an error of kind [`ErrorKind::ReadOnly`].
    pub fn check_writable(&self) -> Result {
        let checks = || {
            self.check_no_fallback()?;
            self.check_volume_set()?;
            self.check_disc()?;
            self.check_partitions()?;
            self.check_integrity()?;
            self.check_file_set()
        };
        checks().map_err(|error| error.into_kind(ErrorKind::ReadOnly))
    }

    pub(in crate::volume) fn partition_descriptor(
        &self,
        index: u16,
    ) -> Result<PartitionDescriptor> {
        let mut block = self.medium.new_block()?;
        self.medium
            .read(self.partition(index)?.descriptor, &mut block)?;
        view(&block, 0).copied()
    }

    /// The partition that holds the data of files, and any metadata partition in it.
    pub(super) fn written_partitions(&self) -> (u16, Option<u16>) {
        let metadata =
            (0..self.partitions().len() as u16).find(|&index| self.metadata(index).is_some());
        let written = (self.partitions().iter()).find(|one| !self.is_read_only_half(one.host));
        (written.map_or(0, |written| written.host), metadata)
    }

    /// Checks that the disc in a drive is recorded in the way that the volume needs.
    fn check_disc(&self) -> Result {
        let Some(drive) = self.medium.device.drive() else {
            return Ok(());
        };
        let disc = drive.disc()?;
        disc.check_writable()?;
        let cause = match (self.medium.is_write_once(), self.has_vat(), disc.write_mode) {
            (false, _, WriteMode::Packets | WriteMode::Random)
            | (true, true, WriteMode::Sequential)
            | (true, false, WriteMode::PseudoOverwrite) => return Ok(()),
            (false, ..) => "the disc is written once, and the volume was not made for that",
            (true, true, _) => "a VAT can be recorded only on a disc that is appended to",
            (true, false, _) => "the disc is not formatted for pseudo-overwrite",
        };
        Err(Error::read_only(cause))
    }

    fn check_partitions(&self) -> Result {
        let logical = self.layout.logical;
        for partition in self.partitions() {
            require(
                partition.kind() != PartitionKind::Unusable,
                "a partition is of an unknown kind",
                logical,
            )?;
        }
        if let Some(index) = self.virtual_partition() {
            return self.check_virtual(index);
        }
        let (host, metadata) = self.written_partitions();
        self.check_other_partitions(host, metadata)?;

        let (partition, descriptor) = (self.partition(host)?, self.partition_descriptor(host)?);
        let PartitionDescriptor {
            contents, header, ..
        } = &descriptor;
        let check = |condition, cause| require(condition, cause, partition.descriptor);
        check(
            contents.is(known::NSR02) || contents.is(known::NSR03),
            "the partition's contents are not UDF",
        )?;
        let on_device = partition.start.0 + u64::from(partition.length) <= self.medium.sectors();
        check(
            // A drive shows only as much of a write-once disc as is recorded.
            on_device || (self.medium.is_write_once() && self.medium.device.drive().is_some()),
            "the partition reaches past the end of the device",
        )?;
        let sets = [
            [header.unallocated_bitmap, header.unallocated_table],
            [header.freed_bitmap, header.freed_table],
        ];
        let sets = sets.map(|set| set.iter().filter(|place| place.bytes() != 0).count());
        let files = metadata.and_then(|index| self.metadata(index));
        let bitmap = files.map(|files| files.map.bitmap.get() != NO_BLOCK);
        if self.medium.is_write_once() {
            return check(
                partition.kind() == PartitionKind::Plain && sets == [0; 2] && bitmap == Some(false),
                "pseudo-overwrite allows neither sparing nor a record of free space",
            );
        }
        check(
            descriptor.access.get() != access::WRITE_ONCE,
            "a write-once partition without a VAT cannot be written",
        )?;
        check(
            matches!(
                descriptor.access.get(),
                access::REWRITABLE | access::OVERWRITABLE
            ),
            "the partition's access type forbids overwriting",
        )?;
        check(
            matches!(sets, [1, 0] | [0, 1] | [1, 1]),
            "the partition needs either a space bitmap or a space table",
        )?;
        check(
            bitmap != Some(false),
            "the metadata partition has no bitmap",
        )
    }

    /// Allows one other partition, which is read-only and lies apart (UDF 2, DCN-5061).
    fn check_other_partitions(&self, host: u16, metadata: Option<u16>) -> Result {
        let written = self.partition(host)?;
        let sectors = |one: &Partition| one.start..one.start + one.length.into();
        let allowed = |(other, index): (&Partition, u16)| match index {
            _ if index == host => true,
            _ if Some(index) == metadata => other.host == host,
            _ => {
                let (one, other) = (sectors(written), sectors(other));
                self.is_read_only_half(index) && (one.end <= other.start || other.end <= one.start)
            }
        };
        require(
            self.partitions().iter().zip(0..).all(allowed),
            "of several partitions, one has to be read-only and apart from the other",
            self.layout.logical,
        )
    }

    fn check_volume_set(&self) -> Result {
        let mut block = self.medium.new_block()?;
        self.medium.read(self.layout.primary, &mut block)?;
        let primary: &PrimaryVolume = view(&block, 0)?;
        require(
            primary.maximum_volume_number.get() <= 1,
            "a set of several volumes cannot be written",
            self.layout.primary,
        )
    }

    fn check_virtual(&self, index: u16) -> Result {
        let partition = self.partition(index)?;
        let check = |condition, cause| require(condition, cause, partition.descriptor);
        check(!self.layout.historic, "a generation can only be read")?;
        self.check_other_partitions(self.written_partitions().0, Some(index))?;
        check(
            self.partition(partition.host)?.kind() == PartitionKind::Plain,
            "a VAT cannot be written on a sparable partition",
        )?;
        let descriptor = self.partition_descriptor(partition.host)?;
        check(
            descriptor.access.get() != access::READ_ONLY,
            "the partition's access type forbids writing",
        )?;
        check(
            descriptor.header.unallocated_bitmap.bytes() == 0
                && descriptor.header.unallocated_table.bytes() == 0,
            "a VAT cannot be written beside a space bitmap or table",
        )?;
        check(
            self.root().partition == index,
            "the root directory is not behind the VAT",
        )
    }

    fn check_integrity(&self) -> Result {
        let integrity = self.current_integrity()?;
        let check = |condition, cause| require(condition, cause, integrity.sector);
        let note =
            size_of::<IntegrityUse>() + size_of::<Note>() + size_of::<[Step; Note::MOST_STEPS]>();
        check(
            integrity.head.partitions.get() as usize >= self.partitions().len()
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
                .is_none_or(|(note, _)| note.version.get() == Note::VERSION),
            "a later version of udfrs left the volume open",
        )
    }

    fn check_file_set(&self) -> Result {
        let mut block = self.medium.new_block()?;
        self.medium.read(self.layout.logical, &mut block)?;
        check_domain(
            &view::<LogicalVolume>(&block, 0)?.domain,
            self.layout.logical,
        )?;
        let address = self.layout.file_set.address;
        check_domain(&self.read_file_set(address)?.domain, address)
    }
}
