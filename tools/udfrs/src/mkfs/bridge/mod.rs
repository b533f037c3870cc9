// SPDX-License-Identifier: GPL-2.0

//! The bridge: trees of ISO 9660 and Joliet over the data that UDF describes (UDF 6.11.4).
//!
//! They lie in an area before the partition, after any boot catalog. The libraries that make such
//! trees also choose where the data goes, so none of them will do.

mod boot;
mod hierarchy;
mod names;

pub use boot::BootImage;

use super::{output::Output, tree::Tree, Plan};
use crate::{
    iso9660::{self, info_table, kind, BootEntry, Platform},
    text::dstring,
};
use anyhow::Result;
use hierarchy::{both, both_short, Addresses, Hierarchy};
use names::Alphabet;
use udfrs_core::media::mmc::SECTOR_SIZE;

/// The bridge of a volume.
pub(super) struct Bridge {
    images: Vec<BootImage>,
    /// That of ISO 9660 itself, and Joliet's.
    hierarchies: [Hierarchy; 2],
    /// The blocks in its area.
    pub(super) blocks: u64,
}

impl Bridge {
    /// Lays out a bridge for `tree`, and adds to `notes` where that differs from what UDF shows.
    pub(super) fn new(
        tree: &Tree,
        images: Vec<BootImage>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let has_bios = (images.iter()).any(|image| image.entry.platform == Platform::Bios);
        let alphabet = if has_bios {
            Alphabet::Relaxed
        } else {
            Alphabet::Strict
        };
        if images.iter().any(|image| image.has_table) {
            let note =
                "the copy of the image for --boot-bios gets its boot information table filled in";
            notes.push(note.into());
        }
        let mut blocks = u64::from(!images.is_empty());
        let hierarchies = [
            Hierarchy::new(tree, alphabet, &mut blocks, &mut drop)?,
            Hierarchy::new(tree, Alphabet::Joliet, &mut blocks, &mut |line| {
                notes.push(line)
            })?,
        ];
        Ok(Self {
            images,
            hierarchies,
            blocks,
        })
    }
}

/// A volume descriptor of this `kind`, with each of `fields` at its offset.
fn descriptor(kind: u8, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut block = vec![0; SECTOR_SIZE];
    for (offset, bytes) in [(0, &[kind][..]), (1, iso9660::STANDARD)]
        .iter()
        .chain(fields)
    {
        block[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
    block
}

impl Plan {
    /// The descriptor that leads to `hierarchy` (ECMA-119 8.4, 8.5).
    fn volume_descriptor(&self, hierarchy: &Hierarchy, at: &Addresses<'_>) -> Vec<u8> {
        let (alphabet, time) = (hierarchy.alphabet, self.stamp());
        let (kind, escape) = match alphabet {
            Alphabet::Joliet => (kind::SUPPLEMENTARY, [iso9660::JOLIET.1, b"E"].concat()),
            _ => (kind::PRIMARY, Vec::new()),
        };
        let parts = [time.month, time.day, time.hour, time.minute, time.second, 0];
        let parts = parts.map(|part| format!("{part:02}")).concat();
        let (now, never) = (
            format!("{:04}{parts}\0", time.year.get()),
            "0000000000000000\0",
        );
        let [little, big] = hierarchy.tables.map(|first| (at.area + first) as u32);
        let field = |text: &str, length| iso9660::field(text, length, alphabet == Alphabet::Joliet);
        let label = field(&dstring(&self.names.label), iso9660::LABEL.len());
        let fields: [(usize, &[u8]); 14] = [
            (8, &field("", 32)),
            (iso9660::LABEL.start, &label),
            (80, &both(self.at.sectors as u32)),
            (iso9660::JOLIET.0, &escape),
            // The size of the set, the number in it, and the block size.
            (120, &[1, 1, SECTOR_SIZE as u16].map(both_short).concat()),
            (132, &both(hierarchy.table_bytes)),
            (140, &little.to_le_bytes()),
            (148, &big.to_be_bytes()),
            (156, &hierarchy.root(&self.tree, at)),
            // The set, the publisher and the preparer; the application; three files.
            (190, &field("", 3 * 128)),
            (574, &field("MKFS.UDFRS", 128)),
            (702, &field("", 37).repeat(3)),
            // When it was made and changed, and when it expires and takes effect.
            (813, &[&now, &now, never, never].concat().into_bytes()),
            // The version of the file structure.
            (881, &[1]),
        ];
        descriptor(kind, &fields)
    }

    /// Writes the area of any bridge, and returns the descriptors that go before UDF's.
    pub(super) fn write_bridge(&self, out: &mut Output<'_>) -> Result<Vec<u8>> {
        let Some(bridge) = &self.bridge else {
            return Ok(Vec::new());
        };
        let at = Addresses {
            area: self.at.bridge,
            data: &|node| self.first_sector(node),
        };
        let [primary, joliet] = &bridge.hierarchies;
        let mut descriptors = self.volume_descriptor(primary, &at);
        if !bridge.images.is_empty() {
            let entry = |image: &BootImage| BootEntry {
                block: self.first_sector(image.node) as u32,
                ..image.entry
            };
            let entries = Vec::from_iter(bridge.images.iter().map(entry));
            out.put(at.area, &iso9660::catalog(&entries))?;
            let catalog = (iso9660::CATALOG_BLOCK, &(at.area as u32).to_le_bytes()[..]);
            descriptors.extend(descriptor(kind::BOOT, &[iso9660::EL_TORITO, catalog]));
        }
        descriptors.extend(self.volume_descriptor(joliet, &at));
        descriptors.extend(descriptor(kind::TERMINATOR, &[]));
        for hierarchy in &bridge.hierarchies {
            hierarchy.write(&self.tree, &at, &mut |block, bytes| out.put(block, bytes))?;
        }
        Ok(descriptors)
    }

    /// What has to be done to all the bytes of the file `node` when it is copied, if anything.
    pub(super) fn patch_for(&self, node: usize) -> Option<impl Fn(&mut [u8])> {
        let images = &self.bridge.as_ref()?.images;
        images
            .iter()
            .find(|image| image.node == node && image.has_table)?;
        let block = self.first_sector(node) as u32;
        Some(move |bytes: &mut [u8]| info_table::fill(bytes, block))
    }
}
