// SPDX-License-Identifier: GPL-2.0

//! The descriptors that say what a volume is (2/9, 3/10, 4/14.1, UDF 2.2).

use super::{
    error::Result,
    extent::{ExtentAd, LongAd, ShortAd},
    ident::{CharSpec, EntityId},
    revision::UDF_2_00,
    tag::{id, Sealer, Tag},
    time::Timestamp,
    view_mut, IntoBytes, U16, U32,
};

/// The byte of a session where its recognition sequence starts.
pub const RECOGNITION_START: u64 = 32768;
/// The bytes in a descriptor of the recognition sequence.
pub const RECOGNITION_SIZE: u64 = 2048;
/// How many sectors from either end of a session its anchors lie.
pub const ANCHOR_DISTANCE: u64 = 256;

/// Access types of a partition (UDF 2.2.14.2).
#[expect(missing_docs)]
pub mod access {
    pub const PSEUDO_OVERWRITABLE: u32 = 0;
    pub const READ_ONLY: u32 = 1;
    pub const WRITE_ONCE: u32 = 2;
    pub const REWRITABLE: u32 = 3;
    pub const OVERWRITABLE: u32 = 4;
}

on_disc! {
    /// The start of a volume structure descriptor, in the volume recognition sequence (VRS).
    Recognition[7] {
        kind: u8,
        identifier: [u8; 5],
        version: u8,
    }

    /// The anchor volume descriptor pointer (AVDP), which says where the two volume descriptor
    /// sequences are.
    Anchor[512] {
        tag: Tag,
        main: ExtentAd,
        reserve: ExtentAd,
        reserved: [u8; 480],
    }

    /// The terminating descriptor (TD), which ends a sequence of descriptors.
    Terminator[512] {
        tag: Tag,
        reserved: [u8; 496],
    }

    /// What every descriptor of a volume descriptor sequence (VDS) starts with.
    Sequenced[20] {
        tag: Tag,
        sequence_number: U32,
    }

    /// The volume descriptor pointer (VDP), which says where a sequence continues.
    VolumePointer[512] {
        head: Sequenced,
        next: ExtentAd,
        reserved: [u8; 484],
    }

    /// The primary volume descriptor (PVD), which identifies the volume and its set.
    PrimaryVolume[512] {
        head: Sequenced,
        number: U32,
        identifier: [u8; 32],
        volume_number: U16,
        maximum_volume_number: U16,
        interchange_level: U16,
        maximum_interchange_level: U16,
        charset_list: U32,
        maximum_charset_list: U32,
        set_identifier: [u8; 128],
        descriptor_charset: CharSpec,
        explanatory_charset: CharSpec,
        abstract_text: ExtentAd,
        copyright: ExtentAd,
        application: EntityId,
        recorded: Timestamp,
        implementation: EntityId,
        implementation_use: [u8; 64],
        predecessor: U32,
        flags: U16,
        reserved: [u8; 22],
    }

    /// The implementation use volume descriptor (IUVD) that UDF defines.
    VolumeInformation[512] {
        head: Sequenced,
        identifier: EntityId,
        charset: CharSpec,
        label: [u8; 128],
        information: [[u8; 36]; 3],
        implementation: EntityId,
        implementation_use: [u8; 128],
    }

    /// The partition header descriptor, which says where a partition records its free space.
    PartitionHeader[128] {
        unallocated_table: ShortAd,
        unallocated_bitmap: ShortAd,
        integrity_table: ShortAd,
        freed_table: ShortAd,
        freed_bitmap: ShortAd,
        reserved: [u8; 88],
    }

    /// The partition descriptor (PD), which says where a partition is.
    PartitionDescriptor[512] {
        head: Sequenced,
        flags: U16,
        number: U16,
        contents: EntityId,
        header: PartitionHeader,
        access: U32,
        start: U32,
        length: U32,
        implementation: EntityId,
        implementation_use: [u8; 128],
        reserved: [u8; 156],
    }

    /// The start of the logical volume descriptor (LVD). Its partition maps follow.
    LogicalVolume[440] {
        head: Sequenced,
        charset: CharSpec,
        label: [u8; 128],
        block_size: U32,
        domain: EntityId,
        file_set: LongAd,
        maps_length: U32,
        map_count: U32,
        implementation: EntityId,
        implementation_use: [u8; 128],
        integrity: ExtentAd,
    }

    /// The file set descriptor (FSD), which says where the root directory is.
    FileSet[512] {
        tag: Tag,
        recorded: Timestamp,
        interchange_level: U16,
        maximum_interchange_level: U16,
        charset_list: U32,
        maximum_charset_list: U32,
        number: U32,
        descriptor_number: U32,
        label_charset: CharSpec,
        label: [u8; 128],
        charset: CharSpec,
        identifier: [u8; 32],
        copyright_file: [u8; 32],
        abstract_file: [u8; 32],
        root: LongAd,
        domain: EntityId,
        next: LongAd,
        system_streams: LongAd,
        reserved: [u8; 32],
    }
}

impl Recognition {
    /// The recognition sequence of a volume of this `revision`.
    pub fn sequence(revision: u16) -> [Self; 3] {
        let structure = if revision < UDF_2_00 {
            b"NSR02"
        } else {
            b"NSR03"
        };
        [b"BEA01", structure, b"TEA01"].map(|&identifier| Self {
            kind: 0,
            identifier,
            version: 1,
        })
    }
}

impl Anchor {
    /// Makes the zeroed `block` an AVDP for `location` that leads to the main and the reserve
    /// sequence.
    pub fn encode(
        block: &mut [u8],
        sequences: [ExtentAd; 2],
        location: u32,
        sealer: &Sealer,
    ) -> Result {
        let anchor: &mut Self = view_mut(block, 0)?;
        [anchor.main, anchor.reserve] = sequences;
        sealer.seal(anchor.as_mut_bytes(), id::ANCHOR, location)
    }
}

impl Terminator {
    /// Makes the zeroed `block` a terminating descriptor for `location`.
    pub fn encode(block: &mut [u8], location: u32, sealer: &Sealer) -> Result {
        let terminator: &mut Self = view_mut(block, 0)?;
        sealer.seal(terminator.as_mut_bytes(), id::TERMINATOR, location)
    }
}
