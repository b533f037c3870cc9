// SPDX-License-Identifier: GPL-2.0

//! The ISO 9660 side of a bridge volume, and the images that it boots from.

use super::destination::{enter, existing, Draft};
use crate::{
    disc::{file, Disc},
    iso9660::{self, info_table, kind, number, BootEntry, Platform, FLOPPIES, LOAD_UNIT},
    repair::editor::Editor,
    text::escape,
};
use anyhow::{ensure, Context, Result};
use rustix::fs::{self, Mode, OFlags};
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
};
use udfrs_core::{
    format::{address::Sector, extent::ExtentKind},
    media::mmc::SECTOR_SIZE,
};

/// The directory that `extract` puts the images into.
const DIRECTORY: &str = "boot-images";
/// The blocks that are copied at once.
const PIECE: u64 = 512;

/// What `udfrsctl info` reports of a bridge.
#[derive(Serialize)]
pub struct Bridge {
    label: String,
    joliet: bool,
    boot: Vec<BootImage>,
    /// Why the boot catalog cannot be used.
    #[serde(skip_serializing_if = "Option::is_none")]
    damage: Option<String>,
}

#[derive(Serialize)]
struct BootImage {
    platform: Platform,
    emulation: &'static str,
    block: u32,
    bytes: u64,
    /// Without that, it has the bytes that firmware loads.
    #[serde(skip)]
    has_known_length: bool,
    /// The file of the UDF tree that it is.
    path: Option<String>,
}

fn has(block: &[u8], (offset, mark): (usize, &[u8])) -> bool {
    block[offset..].starts_with(mark)
}

/// The path and the size of the files whose data starts at one of `sectors`.
fn files_at(disc: &Disc<'_>, sectors: &BTreeSet<u64>) -> BTreeMap<u64, (String, u64)> {
    let mut found = BTreeMap::new();
    let visit = |path: &[u8], file: &file::File| {
        let first = (file.extents.first()).filter(|extent| extent.kind == ExtentKind::Recorded)?;
        let sector = disc.sector(first.address, 0).ok()?.0;
        if sectors.contains(&sector) && !file.is_directory() {
            found
                .entry(sector)
                .or_insert((escape(path), file.entry.size()));
        }
        (found.len() == sectors.len()).then_some(())
    };
    if let Some((_, set)) = disc.file_set {
        disc.search(set.root.address(), |_| true, visit);
    }
    found
}

/// The length of an image that is no file, if it tells that itself.
fn length_of(disc: &Disc<'_>, entry: &BootEntry) -> Option<u64> {
    let first = disc.read_sectors(entry.block.into(), 1).ok()?;
    let is_boot_sector = has(&first, (510, &[0x55, 0xaa]));
    let own = match entry.emulation {
        floppy @ 1..=3 => FLOPPIES[usize::from(floppy) - 1],
        // Up to the end of the disk's one partition.
        4 if is_boot_sector => (number(&first, 454, 4) + number(&first, 458, 4)) * LOAD_UNIT,
        // FAT has its count of sectors in one of two fields.
        _ if entry.platform == Platform::Efi && is_boot_sector => {
            number(&first, 11, 2) * number(&first, 19, 2).max(number(&first, 32, 4))
        }
        _ => info_table::length(&first, entry.block).map_or(0, u64::from),
    };
    (own != 0).then_some(own)
}

fn boot_images(disc: &Disc<'_>, catalog: Sector) -> Result<Vec<BootImage>> {
    let block = disc.read_sectors(catalog, 1)?;
    let entries = iso9660::boot_entries(block[..].try_into()?)
        .with_context(|| format!("the boot catalog in block {} is damaged", catalog.0))?;
    let files = files_at(disc, &entries.iter().map(|own| own.block.into()).collect());
    let describe = |entry: &BootEntry| {
        let file = files.get(&entry.block.into());
        let length = file
            .map(|(_, size)| *size)
            .or_else(|| length_of(disc, entry));
        BootImage {
            platform: entry.platform,
            emulation: match entry.emulation {
                0 => "none",
                1..=3 => "floppy",
                _ => "disk",
            },
            block: entry.block,
            bytes: length.unwrap_or(u64::from(entry.load) * LOAD_UNIT),
            has_known_length: length.is_some(),
            path: file.map(|(path, _)| path.clone()),
        }
    };
    Ok(entries.iter().map(describe).collect())
}

/// The volume descriptors of ISO 9660, with their sectors.
fn descriptors(disc: &Disc<'_>) -> Vec<(Sector, Vec<u8>)> {
    let recognition = disc.recognition(disc.session).into_iter();
    let own = recognition.filter(|(_, name)| name == b"CD001" && disc.size.length() == SECTOR_SIZE);
    own.filter_map(|(sector, _)| Some((sector, disc.read_sectors(sector, 1).ok()?)))
        .collect()
}

/// Gives any bridge of a volume the label `text`.
pub(super) fn set_label(editor: &Editor<'_>, text: &str) -> Result<()> {
    for (sector, mut block) in descriptors(&editor.disc) {
        let is_joliet = block[0] == kind::SUPPLEMENTARY && has(&block, iso9660::JOLIET);
        if is_joliet || block[0] == kind::PRIMARY {
            let label = iso9660::field(text, iso9660::LABEL.len(), is_joliet);
            block[iso9660::LABEL].copy_from_slice(&label);
            editor.write_sectors(sector, &block)?;
        }
    }
    editor.flush()
}

impl Bridge {
    /// Reads the bridge of a volume, if it has one.
    pub fn of(disc: &Disc<'_>) -> Option<Self> {
        let blocks = Vec::from_iter(descriptors(disc).into_iter().map(|(_, block)| block));
        let find = |kind, mark| blocks.iter().find(|own| own[0] == kind && has(own, mark));
        let primary = find(kind::PRIMARY, (1, iso9660::STANDARD))?;
        let catalog = find(kind::BOOT, iso9660::EL_TORITO);
        let catalog = catalog.map(|record| Sector(number(record, iso9660::CATALOG_BLOCK, 4)));
        let boot = catalog.map_or(Ok(Vec::new()), |catalog| boot_images(disc, catalog));
        let label = primary[iso9660::LABEL].split(|&byte| byte == 0).next()?;
        Some(Self {
            label: escape(label.trim_ascii_end()),
            joliet: find(kind::SUPPLEMENTARY, iso9660::JOLIET).is_some(),
            damage: boot.as_ref().err().map(|error| format!("{error:#}")),
            boot: boot.unwrap_or_default(),
        })
    }

    pub(super) fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        let joliet = if self.joliet { " with Joliet" } else { "" };
        writeln!(
            out,
            "\nbridge:\n  ISO 9660{joliet}, label \"{}\"",
            self.label
        )?;
        for image in &self.boot {
            let (platform, path) = (image.platform.name(), image.path.as_deref());
            writeln!(
                out,
                "  boot {platform}: {}, {} bytes at block {}, emulation: {}",
                path.unwrap_or("no file of the tree"),
                image.bytes,
                image.block,
                image.emulation
            )?;
        }
        (self.damage.iter()).try_for_each(|damage| writeln!(out, "  {damage}"))
    }
}

/// Shows `take` the bytes of `image` in pieces, each with its offset.
fn read_image(
    disc: &Disc<'_>,
    image: &BootImage,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let (first, blocks) = (Sector::from(image.block), disc.size.blocks(image.bytes));
    ensure!(
        first.0 + blocks <= disc.sectors(),
        "the image at block {} reaches past the end of the volume",
        first.0
    );
    for start in (0..blocks).step_by(PIECE as usize) {
        let mut bytes = disc.read_sectors(first + start, PIECE.min(blocks - start))?;
        let offset = disc.size.bytes(start);
        bytes.truncate((image.bytes - offset) as usize);
        take(offset, &bytes)?;
    }
    Ok(())
}

/// Copies the boot images of a volume into a directory of their own below `target`.
pub fn extract_boot_images(disc: &Disc<'_>, target: &Path) -> Result<()> {
    let bridge = Bridge::of(disc).filter(|own| own.damage.is_some() || !own.boot.is_empty());
    let bridge = bridge.context("it has no boot images")?;
    if let Some(damage) = bridge.damage {
        anyhow::bail!(damage);
    }
    std::fs::create_dir_all(target)?;
    let top = File::open(target)?.into();
    let (directory, _) = enter(&top, DIRECTORY.as_bytes(), Mode::from_raw_mode(0o777))?;
    let mut counts = BTreeMap::new();
    for image in &bridge.boot {
        let count = counts.entry(image.platform).and_modify(|count| *count += 1);
        let name = match *count.or_insert(1) {
            1 => format!("{}.img", image.platform.name()),
            count => format!("{}-{count}.img", image.platform.name()),
        };
        let copy = || {
            let Some(old) = existing(&directory, name.as_bytes())? else {
                let draft = Draft::new(&directory)?;
                read_image(disc, image, |at, bytes| {
                    Ok(draft.file.write_all_at(bytes, at)?)
                })?;
                // FAT, for one, keeps no modes.
                let _ = fs::fchmod(&draft.file, Mode::from_raw_mode(0o644));
                return draft.publish(name.as_bytes());
            };
            const OTHER: &str = "another file of that name is there, and is kept";
            ensure!(old.st_size as u64 == image.bytes, OTHER);
            let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
            let old = File::from(fs::openat(&directory, &name, flags, Mode::empty())?);
            read_image(disc, image, |at, bytes| {
                let mut own = vec![0; bytes.len()];
                old.read_exact_at(&mut own, at)?;
                ensure!(own == bytes, OTHER);
                Ok(())
            })
        };
        copy().with_context(|| format!("{DIRECTORY}/{name}"))?;
        if !image.has_known_length {
            let cause = "nothing tells its length, so it has only what firmware loads";
            let _ = writeln!(
                io::stderr(),
                "udfrsctl: warning: {DIRECTORY}/{name}: {cause}"
            );
        }
    }
    Ok(())
}
