// SPDX-License-Identifier: GPL-2.0

//! A logical volume: finding it, reading its files, and changing them.
//!
//! Any number of threads share an open [`Volume`]. Each file is a [`Node`](node::Node), which
//! the host locks.

#![forbid(unsafe_code)]

mod caches;
mod chain;
mod damage;
pub mod data;
pub mod directory;
mod discovery;
mod extents;
mod fallback;
mod file_set;
mod history;
mod index;
mod integrity;
mod intent;
pub mod limit;
mod metadata;
pub mod node;
pub mod partition;
mod read_ahead;
mod sequence;
mod space;
mod streams;
mod vat;
pub mod write;

use crate::{
    format::{
        address::{BlockAddress, Sector},
        descriptor::{LogicalVolume, PrimaryVolume},
        error::{Result, ResultExt},
        extent::ExtentAd,
        integrity::Summary,
        name::{Charset, Name},
        revision::UDF_2_00,
        tag::Sealer,
        view,
    },
    host::Vec,
    media::{Device, Medium},
};
pub use discovery::Options;
use file_set::FileSetInfo;
pub use history::Generation;
use integrity::IntegrityRecord;
use intent::Aftermath;
use partition::Partition;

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
    revision: u16,
    partitions: Vec<Partition>,
    file_set: FileSetInfo,
    integrity: Option<IntegrityRecord>,
    summary: Option<Summary>,
    aftermath: Aftermath,
    damage: damage::Damage,
    /// What the search for the VAT came past, if it started at the end of the device.
    passed: Option<vat::Passed>,
    /// Whether the user has asked for a generation.
    historic: bool,
    fallback: fallback::Fallback,
}

/// What `statfs` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The blocks in the partition.
    pub blocks: u64,
    /// How many of them are free.
    pub free: u64,
    /// How many of those files can have. The rest is the reserve pool.
    pub available: u64,
    /// The names of files and directories.
    pub names: u64,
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
        self.layout.revision
    }

    /// Tells whether the volume may have the structures that came with UDF 2.00.
    fn has_extended_entries(&self) -> bool {
        self.layout.revision >= UDF_2_00 && self.layout.sealer.version >= 3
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

    /// The figures that the volume records about itself. They may have to be counted, so the
    /// host should keep them.
    pub fn usage(&self) -> Result<Usage> {
        let files = self.partition(self.layout.file_set.address.partition)?;
        let (mut free, mut summary) = (0, self.layout.summary);
        if !self.medium.is_write_once() {
            let integrity = self.current_integrity().or_damage()?.ok();
            summary = integrity
                .as_ref()
                .and_then(|i| i.usage())
                .map(|usage| usage.summary);
            free = match integrity.and_then(|integrity| integrity.free_blocks(files.host)) {
                Some(recorded @ 1..) => recorded.into(),
                _ if self.check_writable().or_damage()?.is_err() => 0,
                _ => self.count_free_blocks(files.host).or_damage()?.unwrap_or(0),
            };
        }
        Ok(Usage {
            blocks: files.length.into(),
            free: free.min(files.length.into()),
            available: free.min(files.length.into()),
            names: summary.map_or(0, |summary| summary.names()),
        })
    }
}
