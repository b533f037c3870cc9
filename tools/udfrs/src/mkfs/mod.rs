// SPDX-License-Identifier: GPL-2.0

//! Making a volume. Everything is placed before anything is written.

mod arrangement;
mod blu_ray;
pub mod boot;
mod bridge;
mod burn;
pub(crate) mod checksums;
pub mod defects;
mod descriptors;
pub mod disc;
mod dvd_video;
mod files;
pub mod filling;
pub mod geometry;
pub mod layout;
pub mod names;
pub mod original;
mod output;
mod partition;
mod pipe;
mod placement;
pub mod tree;
mod verify;
mod windows;
pub mod xattrs;

use crate::{record, runs::Runs, store::Store, sums::Sum};
use anyhow::{bail, ensure, Context, Result};
use boot::BootArea;
use bridge::Bridge;
use defects::Defects;
use files::Part;
use geometry::{Demand, Geometry};
use layout::{Layout, Media};
use names::Names;
use output::Output;
use std::cell::RefCell;
use tree::{Content, Tree};
use udfrs_core::format::{
    address::BlockAddress,
    ident::EntityId,
    integrity::Summary,
    tag::Sealer,
    time::{Time, Timestamp},
};

/// A volume that is ready to be written.
pub struct Plan {
    /// Its kind.
    pub layout: Layout,
    /// What it is called.
    pub names: Names,
    /// Its files.
    pub tree: Tree,
    /// Where its structures go.
    pub at: Geometry,
    /// What is done about bad packets.
    pub defects: Defects,
    /// What the files have and the volume cannot hold, a line for each.
    pub left_out: Vec<String>,
    /// What else the user should know, a line for each.
    pub notes: Vec<String>,
    /// Whether a disc is read back once it has been recorded.
    pub reads_back: bool,
    /// Whether it is recorded by a drive.
    in_drive: bool,
    now: Time,
    /// The blocks among the entries that are left free, counted from the first.
    gaps: Runs,
    places: Vec<placement::Place>,
    /// The indices of the files, in the order of their data.
    order: Vec<usize>,
    bridge: Option<Bridge>,
    demand: Demand,
    system_streams: Option<usize>,
    /// If there is a list of them, the sum of each file as it was last written.
    sums: Option<RefCell<Vec<Sum>>>,
}

fn physical(block: u64) -> BlockAddress {
    BlockAddress {
        partition: 0,
        block: block as u32,
    }
}

/// Fails if there are any `faults`, each of which names a file and what is wrong with it.
fn refuse(faults: Vec<String>) -> Result<()> {
    match &faults[..] {
        [] => Ok(()),
        [only] => bail!("{only}"),
        all => bail!(
            "{} files cannot be recorded:\n  {}",
            all.len(),
            all.join("\n  ")
        ),
    }
}

/// Lays out a volume of `sectors` sectors, or else the smallest that meets `demand`.
fn lay_out(layout: &Layout, demand: Demand, sectors: Option<u64>) -> Result<Geometry> {
    let size = layout.size.get();
    let least =
        Geometry::least(layout, demand).context("the files need more blocks than UDF can count")?;
    let (needed, sectors) = (least.sectors, sectors.unwrap_or(least.sectors));
    ensure!(
        sectors <= u32::MAX.into(),
        "UDF can count only {} blocks of {size} bytes: give that count, or a larger --blocksize, \
         which Windows mounts only if the disk's sectors are as large",
        u32::MAX
    );
    Geometry::new(layout, demand, sectors).with_context(|| {
        format!("too small: it has {sectors} blocks of {size} bytes, and {needed} are needed")
    })
}

impl Plan {
    /// Lays `tree` out on a volume of `sectors` sectors, or else on the smallest that holds it.
    pub fn new(
        layout: Layout,
        names: Names,
        mut tree: Tree,
        sectors: Option<u64>,
        now: Time,
    ) -> Result<Self> {
        // A DVD player takes each file for one recorded extent (UDF 6.9), as ISO 9660 does.
        if layout.media == Media::Dvd || layout.bridge {
            tree.fill_holes();
        }
        let left_out = tree.add_streams(&layout);
        let system_streams = placement::add_system_files(&mut tree, &layout, now)?;
        let mut notes = Vec::new();
        let order = arrangement::arrange(&mut tree, &layout, &mut notes)?;
        let (places, mut demand, gaps) = placement::place(&tree, &layout, &order)?;
        let images = std::mem::take(&mut tree.boot_images);
        let bridge = (layout
            .bridge
            .then(|| Bridge::new(&tree, images, &mut notes)))
        .transpose()?;
        demand.bridge = bridge.as_ref().map_or(0, |bridge| bridge.blocks);
        let at = lay_out(&layout, demand, sectors)?;
        let has_list =
            (tree.nodes.iter()).any(|node| matches!(node.content, Content::Checksums(_)));
        let sums = has_list.then(|| vec![Sum::default(); tree.nodes.len()].into());
        Ok(Self {
            layout,
            names,
            tree,
            at,
            defects: Defects::default(),
            left_out,
            notes,
            reads_back: true,
            in_drive: false,
            now,
            gaps,
            places,
            order: order.into_iter().map(|(index, _)| index).collect(),
            bridge,
            demand,
            system_streams,
            sums,
        })
    }

    fn resize(&mut self, sectors: u64) -> Result<()> {
        self.at = lay_out(&self.layout, self.demand, Some(sectors))?;
        Ok(())
    }

    /// Writes the volume. `progress` is told how many blocks are done, of how many.
    pub fn write(
        &self,
        store: &dyn Store,
        area: BootArea,
        progress: &dyn Fn(u64, u64),
    ) -> Result<()> {
        self.write_part(store, area, Part::All, progress)
    }

    fn write_part(
        &self,
        store: &dyn Store,
        area: BootArea,
        part: Part,
        progress: &dyn Fn(u64, u64),
    ) -> Result<()> {
        // Erase the old anchors first and write the new ones last, so that a half-written device is
        // not taken for a volume.
        boot::wipe(store, self.bytes(), area).context("cannot write")?;
        let mut out = Output::new(store, self.layout.size);
        self.write_files(&mut out, part, &|done| {
            progress(done, self.demand.home + self.demand.data)
        })?;
        self.write_partition(&mut out)?;
        self.write_descriptors(&mut out)?;
        let bridge = self.write_bridge(&mut out)?;
        out.flush()?;
        self.write_anchors(&mut out, bridge)?;
        if area == BootArea::Mbr {
            let id = self.names.volume_set.iter().fold(0u32, |id, &byte| {
                id.wrapping_mul(31).wrapping_add(byte.into())
            });
            out.put(0, &boot::master_boot_record(self.at.sectors as u32, id))?;
        }
        out.flush()
    }

    /// The bytes in the image of the volume.
    pub fn bytes(&self) -> u64 {
        self.layout.size.bytes(self.at.recorded)
    }

    /// The blocks that are left for files.
    pub fn free_blocks(&self) -> u64 {
        if self.layout.vat {
            self.at.sectors - self.at.recorded
        } else {
            self.free().count()
        }
    }

    /// Writes `bytes` from this `block` of the physical partition on.
    fn put(&self, out: &mut Output<'_>, block: u64, bytes: &[u8]) -> Result<()> {
        out.put(self.at.partition.start + block, bytes)
    }

    fn sealer(&self) -> Sealer {
        Sealer {
            version: record::tag_version(self.layout.revision),
            serial: 0,
            revision: self.layout.revision,
        }
    }

    fn stamp(&self) -> Timestamp {
        Timestamp::new(self.now, 0)
    }

    fn domain(&self) -> EntityId {
        let protection = if self.layout.protected {
            EntityId::SOFT_PROTECT
        } else {
            0
        };
        record::domain(self.layout.revision, protection)
    }

    fn summary(&self) -> Summary {
        Summary {
            files: self.tree.files.into(),
            directories: self.tree.directories.into(),
            ..record::summary(self.layout.revision)
        }
    }
}
