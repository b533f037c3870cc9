// SPDX-License-Identifier: GPL-2.0

//! What a mount finds: the volume descriptors, the partitions, and the file set.
//!
//! This layer turns a block of a partition into a sector, and reads descriptors. It knows files
//! only as entries with extents, which is what the VAT and the metadata file take. It writes nothing.
//!
//! # Invariants
//!
//! - Any number of tasks share a [`Volume`]. What changes while it is mounted (the VAT, and the
//!   extents of the metadata file) is behind a lock that is never held over I/O.
//! - Everything whose size the disc controls is checked against [`limit`].

mod chain;
mod damage;
mod discovery;
pub(crate) mod extents;
mod fallback;
mod file_set;
mod history;
pub(crate) mod icb;
pub mod limit;
pub(crate) mod lvid;
mod metadata;
mod packets;
pub mod partition;
mod read_ahead;
mod replay;
mod sequence;
pub(crate) mod vat;
mod vat_table;

use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{LogicalVolume, PrimaryVolume},
        error::Result,
        extent::ExtentAd,
        integrity::Summary,
        name::{Charset, Name},
        revision::UDF_2_00,
        tag::Sealer,
        time::{Time, Timestamp},
        view,
    },
    host::Vec,
    media::{mmc::SECTOR_SIZE, Device, Medium},
};
pub(crate) use chain::Extents;
pub use discovery::Options;
use file_set::FileSetInfo;
pub use history::Generation;
use lvid::Lvid;
pub(crate) use metadata::MetadataFiles;
use partition::Partition;
pub(crate) use partition::{Replica, Run, Visit};
use replay::Replay;
pub(crate) use replay::{Due, Guard};
pub(crate) use vat_table::Stamp;

/// An open volume. A `&Volume<D>` coerces to the `&Volume` that everything else takes.
pub struct Volume<D: ?Sized = dyn Device> {
    layout: Layout,
    /// What the volume is on.
    pub medium: Medium<D>,
}

/// What opening a volume finds out.
#[derive(Default)]
struct Layout {
    session: Sector,
    last_sector: Sector,
    /// The main and the reserve volume descriptor sequence.
    sequences: Option<[ExtentAd; 2]>,
    primary: Sector,
    logical: Sector,
    sealer: Sealer,
    partitions: Vec<Partition>,
    file_set: FileSetInfo,
    integrity: Option<Lvid>,
    summary: Option<Summary>,
    replay: Replay,
    damage: damage::Damage,
    /// What lies after the VAT in use, if the search for it started at the end of the device.
    passed: Option<vat::Passed>,
    /// Whether the user has asked for a generation.
    historic: bool,
    fallback: fallback::Fallback,
}

/// What stands for a name that cannot be decoded. A label should not stop a mount.
const INVALID_LABEL: &[u8] = b"InvalidName";

impl Volume {
    /// The first sector of the session that was opened.
    pub fn session(&self) -> Sector {
        self.layout.session
    }

    /// The last recorded sector, as far as the search for an anchor could tell.
    pub fn last_sector(&self) -> Sector {
        self.layout.last_sector
    }

    /// The UDF revision of the volume, in binary-coded decimal.
    pub fn revision(&self) -> u16 {
        self.layout.sealer.revision
    }

    /// Tells whether the volume may have the structures that came with UDF 2.00.
    pub(crate) fn has_extended_entries(&self) -> bool {
        self.revision() >= UDF_2_00 && self.layout.sealer.version >= 3
    }

    /// Tells whether files can have streams, as they can from UDF 2.00 on.
    pub fn has_streams(&self) -> bool {
        self.has_extended_entries()
    }

    /// Tells whether the simple readers in players, such as libudfread, can open this kind of
    /// volume. They know only the first extent of a directory, and of the metadata file.
    pub(crate) fn suits_players(&self) -> bool {
        self.medium.block_size.length() == SECTOR_SIZE
            && !self.has_vat()
            && self.medium.spares().is_none()
    }

    /// What gives new descriptors their tags.
    pub(crate) fn sealer(&self) -> &Sealer {
        &self.layout.sealer
    }

    /// `time` as it is recorded, in the local time zone.
    pub(crate) fn timestamp(&self, time: Time) -> Timestamp {
        Timestamp::new(time, self.medium.device.zone())
    }

    /// The extents of the main and the reserve volume descriptor sequence.
    pub(crate) fn sequences(&self) -> Option<[ExtentAd; 2]> {
        self.layout.sequences
    }

    /// The sector of the prevailing primary volume descriptor (PVD).
    pub(crate) fn pvd_sector(&self) -> Sector {
        self.layout.primary
    }

    /// The sector of the prevailing logical volume descriptor (LVD).
    pub(crate) fn lvd_sector(&self) -> Sector {
        self.layout.logical
    }

    /// The counts of files and directories, as they were recorded when the volume was opened.
    pub(crate) fn summary(&self) -> Option<Summary> {
        self.layout.summary
    }

    /// Tells whether the user has asked for one generation of a volume with a VAT.
    pub(crate) fn is_historic(&self) -> bool {
        self.layout.historic
    }

    /// The partitions, in the order of their maps.
    pub fn partitions(&self) -> &[Partition] {
        &self.layout.partitions
    }

    /// The entry of the root directory.
    pub fn root(&self) -> BlockAddress {
        self.layout.file_set.root
    }

    /// The label of the logical volume, cut to `limit` bytes.
    pub fn label(&self, charset: &dyn Charset, limit: usize) -> Result<Name> {
        let mut block = self.medium.new_block()?;
        // The label in a VAT overrides that of the descriptors.
        let newer = self.with_vat(|vat| vat.frame.label).ok().flatten();
        let field = match &newer {
            Some(field) => field,
            None => {
                self.medium.read(self.layout.logical, &mut block)?;
                &view::<LogicalVolume>(&block, 0)?.label
            }
        };
        Name::decode_dstring(field, charset, limit).map_or(Name::new(INVALID_LABEL), Ok)
    }

    /// The name in the primary volume descriptor, cut to `limit` bytes.
    pub fn primary_name(&self, charset: &dyn Charset, limit: usize) -> Result<Name> {
        let mut block = self.medium.new_block()?;
        self.medium.read(self.layout.primary, &mut block)?;
        let field = &view::<PrimaryVolume>(&block, 0)?.identifier;
        Name::decode_dstring(field, charset, limit).map_or(Name::new(INVALID_LABEL), Ok)
    }
}
