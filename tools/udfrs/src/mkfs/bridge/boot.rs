// SPDX-License-Identifier: GPL-2.0

//! The files of a tree that firmware boots from.

use crate::{
    iso9660::{info_table, BootEntry, Platform, FLOPPIES, LOAD_UNIT},
    mkfs::tree::{Content, Tree},
    text::escape_path,
};
use anyhow::{bail, ensure, Context, Result};
use std::path::Path;
use udfrs_core::media::mmc::SECTOR_SIZE;

/// What fits between where a BIOS loads an image and the end of low memory.
const MOST_LOADED: u64 = 0x8_0000 - 0x7c00;
/// The longest image whose table is filled in. It is copied in one piece.
const LONGEST_LOADER: u64 = 1 << 20;

/// A file that the boot catalog leads to.
pub struct BootImage {
    /// Its index in the tree.
    pub(super) node: usize,
    /// Its entry, but for the block.
    pub(super) entry: BootEntry,
    /// Whether it has to be told where it lies.
    pub(super) has_table: bool,
}

impl BootImage {
    /// Looks at the file that has `path` in `tree`.
    pub fn new(tree: &Tree, platform: Platform, path: &Path) -> Result<Self> {
        Self::examine(tree, platform, path)
            .with_context(|| format!("--boot-{} {}", platform.name(), escape_path(path)))
    }

    fn examine(tree: &Tree, platform: Platform, path: &Path) -> Result<Self> {
        let node =
            (tree.find(path)).context("no such file; the path starts at the top of --from")?;
        let Content::Copy(original) = &tree.nodes[node].content else {
            bail!("it is empty, or not a regular file");
        };
        let (length, mut emulation, mut has_table) = (original.length, 0, false);
        let loaded = if platform == Platform::Efi {
            let first = original.read_start(LOAD_UNIT)?;
            ensure!(
                first.get(510..) == Some(&[0x55, 0xaa]) && !first.starts_with(b"MZ"),
                "firmware needs the image of a FAT file system here, with a program such as \
                 EFI/BOOT/BOOTX64.EFI in it"
            );
            length
        } else if let Some(floppy) = FLOPPIES.iter().position(|&size| size == length) {
            emulation = floppy as u8 + 1;
            LOAD_UNIT
        } else {
            has_table = length <= LONGEST_LOADER && info_table::is_in(&original.read()?);
            ensure!(
                has_table || length <= MOST_LOADED,
                "a BIOS loads at most {MOST_LOADED} bytes, or the image of a floppy disk"
            );
            // With a table, it loads the rest of itself.
            if has_table {
                SECTOR_SIZE as u64
            } else {
                length
            }
        };
        let entry = BootEntry {
            platform,
            emulation,
            // For more than the field holds, EFI takes 0 to mean the rest of the disc.
            load: loaded.div_ceil(LOAD_UNIT).try_into().unwrap_or(0),
            block: 0,
        };
        Ok(Self {
            node,
            entry,
            has_table,
        })
    }
}
