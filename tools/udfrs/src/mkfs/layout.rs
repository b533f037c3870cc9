// SPDX-License-Identifier: GPL-2.0

//! The kinds of volume, and which one each medium gets.

use crate::cli;
use anyhow::{ensure, Result};
use clap::ValueEnum;
use udfrs_core::format::{
    address::BlockSize,
    descriptor::access,
    revision::{UDF_1_02, UDF_1_50, UDF_2_00, UDF_2_01, UDF_2_50, UDF_2_60},
};

const REVISIONS: [u16; 6] = [UDF_1_02, UDF_1_50, UDF_2_00, UDF_2_01, UDF_2_50, UDF_2_60];
/// The blocks in the longest packet or ECC block of any medium.
pub const LONGEST_PACKET: u32 = 32;
/// The most entries in a sparing table: so many fill 32 blocks of 512 bytes.
const MOST_SPARES: u32 = 2041;
const OPTICAL: BlockSize = BlockSize::ALL[2];
/// The bytes to which a partition on a disk is aligned.
const DISK_ALIGNMENT: u32 = 4096;

/// What the volume is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "lower")]
#[allow(missing_docs)]
pub enum Media {
    #[default]
    Hd,
    Mo,
    Cd,
    Cdr,
    Cdrw,
    Mrw,
    Dvd,
    #[value(name = "dvd-video")]
    DvdVideo,
    Dvdr,
    Dvdrw,
    Dvdram,
    #[value(name = "dvd+r")]
    DvdPlusR,
    #[value(name = "dvd+rw")]
    DvdPlusRw,
    Hddvd,
    Hddvdr,
    Hddvdram,
    Bd,
    Bdr,
    #[value(name = "bdr-pow")]
    BdrPow,
    Bdre,
}

/// Whether the mirror of the metadata file has blocks of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[allow(missing_docs)]
pub enum Mirror {
    Duplicate,
    Shared,
}

/// How free space is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[allow(missing_docs)]
pub enum Space {
    #[value(name = "unallocbitmap")]
    Bitmap,
    #[value(name = "unalloctable")]
    Table,
}

/// How an entry says where its data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[allow(missing_docs)]
pub enum Descriptors {
    #[value(name = "inicb")]
    Embedded,
    Short,
    Long,
}

/// The options that shape the volume.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Layout")]
pub struct Choices {
    /// The medium, which sets the defaults of the options below [default: hd; for a bridge, dvd]
    #[arg(short, long, value_name = "TYPE")]
    pub media_type: Option<Media>,
    /// 1.02, 1.50, 2.00, 2.01, 2.50 or 2.60
    #[arg(short = 'r', long, value_name = "REVISION", value_parser = revision)]
    pub udfrev: Option<u16>,
    /// 512, 1024, 2048 or 4096 [default: the device's sector size; 2048 for discs]
    #[arg(short, long, value_name = "BYTES", value_parser = cli::block_size)]
    pub blocksize: Option<BlockSize>,
    /// Use a virtual allocation table, as write-once discs do
    #[arg(long)]
    pub vat: bool,
    /// Close the session of a volume with a VAT
    #[arg(long)]
    pub closed: bool,
    /// Use 1 to 4 copies of a sparing table [default: 2]
    #[arg(long, value_name = "COUNT", num_args = 0..=1, require_equals = true,
        default_missing_value = "2", value_parser = clap::value_parser!(u8).range(1..=4))]
    pub spartable: Option<u8>,
    /// Set this many blocks aside as spares [default: 1024]
    #[arg(long, value_name = "BLOCKS")]
    pub sparspace: Option<u32>,
    /// The blocks in a packet or ECC block, to which everything is aligned
    #[arg(long, value_name = "BLOCKS")]
    pub packetlen: Option<u32>,
    /// Use a metadata partition, with or without a second copy [default from 2.50 on: duplicate]
    #[arg(long, value_name = "MIRROR")]
    pub metadata: Option<Mirror>,
    /// Make a read-only, write-protected volume
    #[arg(long)]
    pub read_only: bool,
    /// How to record free space [default: unallocbitmap]
    #[arg(long, value_name = "KIND")]
    pub space: Option<Space>,
    /// Keep small files in their entries, or always use this kind of allocation descriptor
    #[arg(long, value_name = "KIND")]
    pub ad: Option<Descriptors>,
    /// Use no extended file entries
    #[arg(long)]
    pub noefe: bool,
    /// Make a bridge: add trees of ISO 9660 and Joliet over the same data
    #[arg(long)]
    pub iso9660: bool,
}

/// Parses a revision, written as 2.01 or, as mkudffs also takes it, 0x0201.
fn revision(text: &str) -> Result<u16, &'static str> {
    let number = u16::from_str_radix(&text.trim_start_matches("0x").replacen('.', "", 1), 16);
    let known = number.ok().filter(|number| REVISIONS.contains(number));
    known.ok_or("must be 1.02, 1.50, 2.00, 2.01, 2.50 or 2.60")
}

/// A kind of volume that the specification allows.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The medium.
    pub media: Media,
    /// The size of a block.
    pub size: BlockSize,
    /// The UDF revision.
    pub revision: u16,
    /// One of [`access`].
    pub access: u32,
    /// The blocks in a packet.
    pub packet: u32,
    /// Whether there is a VAT.
    pub vat: bool,
    /// Whether its session is closed.
    pub closed: bool,
    /// The copies of the sparing table; none if the partition is not sparable.
    pub tables: u8,
    /// The spare packets.
    pub spares: u32,
    /// The kind of metadata partition.
    pub metadata: Option<Mirror>,
    /// How free space is recorded.
    pub space: Option<Space>,
    /// How entries say where their data is.
    pub descriptors: Descriptors,
    /// Whether entries are extended ones.
    pub extended: bool,
    /// Whether the volume is write-protected.
    pub protected: bool,
    /// Whether it has a tree of ISO 9660 too.
    pub bridge: bool,
}

impl Media {
    /// The revision, access type and packet length, and whether the host spares bad packets
    /// (UDF 6.9 to 6.16).
    fn preset(self) -> (u16, u32, Option<u32>, bool) {
        use access::*;
        match self {
            Self::Hd => (UDF_2_01, OVERWRITABLE, None, false),
            Self::Mo => (UDF_2_01, REWRITABLE, None, false),
            Self::Cd => (UDF_2_01, READ_ONLY, Some(1), false),
            Self::Cdr => (UDF_2_01, WRITE_ONCE, Some(1), false),
            Self::Cdrw => (UDF_2_01, OVERWRITABLE, Some(32), true),
            Self::Mrw => (UDF_2_01, OVERWRITABLE, Some(32), false),
            Self::Dvd | Self::DvdVideo => (UDF_1_02, READ_ONLY, Some(16), false),
            Self::Dvdr => (UDF_2_00, WRITE_ONCE, Some(16), false),
            Self::Dvdrw => (UDF_2_00, OVERWRITABLE, Some(16), true),
            Self::Dvdram => (UDF_2_00, OVERWRITABLE, Some(16), false),
            Self::DvdPlusR => (UDF_2_01, WRITE_ONCE, Some(16), false),
            Self::DvdPlusRw => (UDF_2_01, OVERWRITABLE, Some(16), true),
            Self::Hddvd | Self::Bd => (UDF_2_50, READ_ONLY, Some(32), false),
            Self::Hddvdr | Self::Bdr => (UDF_2_50, WRITE_ONCE, Some(32), false),
            Self::Hddvdram | Self::Bdre => (UDF_2_50, OVERWRITABLE, Some(32), false),
            Self::BdrPow => (UDF_2_60, PSEUDO_OVERWRITABLE, Some(32), false),
        }
    }
}

impl Layout {
    /// Completes `choices` for a device with sectors of this size, or says why they clash.
    pub fn new(choices: &Choices, sector: BlockSize) -> Result<Self> {
        let usual = if choices.iso9660 {
            Media::Dvd
        } else {
            Media::Hd
        };
        let media = choices.media_type.unwrap_or(usual);
        let (usual, mut access, packet, sparable) = media.preset();
        let size =
            choices
                .blocksize
                .unwrap_or(if packet.is_some() || choices.spartable.is_some() {
                    OPTICAL
                } else {
                    sector
                });
        let vat = choices.vat || access == access::WRITE_ONCE;
        let tables = choices.spartable.unwrap_or(if sparable { 2 } else { 0 });
        let least = match choices.metadata {
            Some(_) => UDF_2_50,
            None if vat || tables != 0 => UDF_1_50,
            None => 0,
        };
        let revision = choices.udfrev.unwrap_or(usual.max(least));
        ensure!(
            revision >= least,
            "this kind of partition needs UDF {} or later",
            crate::text::revision(least)
        );
        ensure!(
            size >= sector,
            "blocks cannot be smaller than the device's {}-byte sectors",
            sector.get()
        );
        ensure!(
            !vat || (tables == 0 && choices.metadata.is_none()),
            "a VAT excludes sparing tables and a metadata partition"
        );
        ensure!(
            vat || !choices.closed,
            "only a volume with a VAT can be closed"
        );
        ensure!(
            media != Media::BdrPow || (revision == usual && !vat && tables == 0),
            "pseudo-overwrite needs UDF 2.60, and neither a VAT nor sparing tables"
        );
        if vat {
            access = access::WRITE_ONCE;
        } else if choices.read_only {
            access = access::READ_ONLY;
        }
        let has_metadata =
            revision >= UDF_2_50 && !matches!(access, access::WRITE_ONCE | access::REWRITABLE);
        ensure!(
            has_metadata || choices.metadata.is_none(),
            "this medium cannot have a metadata partition"
        );
        // Readers expect the logical volume descriptor, with its maps, in one block.
        ensure!(
            !has_metadata || tables == 0 || size > BlockSize::ALL[0],
            "a metadata partition on a sparable one needs blocks of 1024 bytes or more"
        );
        let has_space = matches!(access, access::REWRITABLE | access::OVERWRITABLE);
        ensure!(
            has_space || choices.space.is_none(),
            "this kind of volume does not record its free space"
        );

        let packet = choices
            .packetlen
            .or(packet.filter(|&packet| packet > 1 || tables == 0))
            .unwrap_or(match tables {
                0 => DISK_ALIGNMENT / size.get(),
                _ => LONGEST_PACKET,
            });
        ensure!(
            packet.is_power_of_two() && packet <= LONGEST_PACKET,
            "the packet length must be 1, 2, 4, 8, 16 or 32"
        );
        ensure!(
            tables != 0 || choices.sparspace.is_none(),
            "spares need a sparing table"
        );
        let spares = if tables == 0 {
            0
        } else {
            choices.sparspace.unwrap_or(1024).div_ceil(packet)
        };
        ensure!(
            spares <= MOST_SPARES,
            "there can be at most {MOST_SPARES} spare packets"
        );
        let bridge = choices.iso9660 || media == Media::DvdVideo;
        ensure!(
            !bridge || (access == access::READ_ONLY && tables == 0),
            "a bridge has to be read-only, since a change would leave ISO 9660 wrong: use -m cd, dvd or bd"
        );
        ensure!(
            !bridge || (size == OPTICAL && choices.ad != Some(Descriptors::Embedded)),
            "a bridge needs blocks of 2048 bytes, and no data in entries"
        );
        ensure!(
            media != Media::DvdVideo
                || (revision == UDF_1_02 && choices.ad != Some(Descriptors::Long)),
            "a DVD player needs UDF 1.02, and short allocation descriptors"
        );
        Ok(Self {
            media,
            size,
            revision,
            access,
            packet,
            vat,
            closed: choices.closed,
            tables,
            spares,
            metadata: has_metadata.then(|| choices.metadata.unwrap_or(Mirror::Duplicate)),
            space: has_space.then(|| choices.space.unwrap_or(Space::Bitmap)),
            // Players expect every file to have an extent.
            descriptors: choices.ad.unwrap_or(match media.preset().1 {
                access::READ_ONLY => Descriptors::Short,
                _ if bridge => Descriptors::Short,
                _ => Descriptors::Embedded,
            }),
            extended: revision >= UDF_2_00 && !choices.noefe,
            protected: choices.read_only,
            bridge,
        })
    }

    /// The index of the partition that holds the entries. File data is always in partition 0.
    pub fn home(&self) -> u16 {
        (self.vat || self.metadata.is_some()).into()
    }

    /// The alignment of the record of free space, the file set descriptor and the root. On a disc
    /// that is rewritten in packets each starts its own, as a power cut can destroy a whole one.
    pub fn separation(&self) -> u64 {
        let in_packets = self.tables != 0 || self.media.preset().2.is_some();
        if in_packets && self.space.is_some() {
            self.packet.into()
        } else {
            1
        }
    }

    /// The partitions, in words.
    pub fn describe(&self) -> String {
        let host = if self.tables == 0 {
            "plain"
        } else {
            "sparable"
        };
        let partitions = match self.metadata {
            Some(Mirror::Duplicate) => format!("{host} with duplicated metadata"),
            Some(Mirror::Shared) => format!("{host} with metadata"),
            None if self.vat => format!("{host} with a VAT"),
            None => host.into(),
        };
        partitions + if self.bridge { ", and ISO 9660" } else { "" }
    }
}
