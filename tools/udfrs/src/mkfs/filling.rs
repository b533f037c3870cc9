// SPDX-License-Identifier: GPL-2.0

//! The options that say which files go onto a new volume, and what they keep.

use super::{
    blu_ray,
    bridge::BootImage,
    layout::{Layout, Media},
    tree::{Scan, Tree},
};
use crate::iso9660::Platform;
use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use gix_glob::{pattern::Case, wildmatch, Pattern};
use std::{
    ffi::OsString,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use udfrs_core::format::{
    entry::{file_type, NO_OWNER},
    time::Time,
};

fn pattern(text: OsString) -> Result<Pattern, &'static str> {
    let text = text.as_bytes();
    let text = text
        .strip_prefix(b".")
        .filter(|rest| rest.starts_with(b"/"))
        .unwrap_or(text);
    Pattern::from_bytes_without_negation(text).ok_or("it is empty")
}

/// Tells whether `pattern` takes the file at `path`, which lies below `top`.
fn takes(pattern: &Pattern, top: &Path, path: &Path) -> bool {
    let own = path
        .strip_prefix(top)
        .unwrap_or(path)
        .as_os_str()
        .as_bytes();
    let name = own
        .iter()
        .rposition(|&byte| byte == b'/')
        .map(|slash| slash + 1);
    let matches = |is_directory| {
        let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
        pattern.matches_repo_relative_path(
            own.into(),
            name,
            Some(is_directory),
            Case::Sensitive,
            mode,
        )
    };
    matches(true) && matches(path.symlink_metadata().is_ok_and(|found| found.is_dir()))
}

/// The options about the files.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Files")]
pub struct Filling {
    /// Fill the volume with the files in this directory
    #[arg(long, value_name = "DIR")]
    pub from: Option<PathBuf>,
    /// Leave out what this pattern would as a line of a .gitignore at the top
    #[arg(long, value_name = "PATTERN", requires = "from",
        value_parser = OsStringValueParser::new().try_map(pattern))]
    exclude: Vec<Pattern>,
    /// Leave out the xattrs and ACLs of those files
    #[arg(long, requires = "from")]
    no_xattrs: bool,
    /// Record their holes as zeros, for readers that know no holes
    #[arg(long, requires = "from")]
    no_holes: bool,
    /// Record their SHA-256 sums, in the file SHA256SUMS in the root
    #[arg(long, requires = "from")]
    checksums: bool,
    /// Have root own all files
    #[arg(long, conflicts_with_all = ["force_uid", "force_gid"])]
    all_root: bool,
    /// The owner of all files; -1 for none
    #[arg(long, value_name = "UID", value_parser = owner, allow_negative_numbers = true)]
    force_uid: Option<u32>,
    /// Their group, likewise
    #[arg(long, value_name = "GID", value_parser = owner, allow_negative_numbers = true)]
    force_gid: Option<u32>,
    /// The owner of the root directory; -1 for none [default: 0, or that of --from]
    #[arg(long, value_parser = owner, allow_negative_numbers = true)]
    uid: Option<u32>,
    /// Its group, likewise
    #[arg(long, value_parser = owner, allow_negative_numbers = true)]
    gid: Option<u32>,
    /// Its permissions, in octal [default: 0755, or those of --from]
    #[arg(long, value_parser = mode)]
    mode: Option<u16>,
    /// Have EFI boot from this FAT image in the tree; implies --iso9660
    #[arg(long, value_name = "PATH", requires = "from")]
    boot_efi: Option<PathBuf>,
    /// Have a BIOS boot from this loader or floppy image in the tree, likewise
    #[arg(long, value_name = "PATH", requires = "from")]
    boot_bios: Option<PathBuf>,
}

fn owner(text: &str) -> Result<u32, std::num::ParseIntError> {
    match text {
        "-1" => Ok(NO_OWNER),
        _ => text.parse(),
    }
}

fn mode(text: &str) -> Result<u16, &'static str> {
    let mode = u16::from_str_radix(text, 8)
        .ok()
        .filter(|&mode| mode <= 0o7777);
    mode.ok_or("must be octal, and at most 7777")
}

impl Filling {
    /// Tells whether the volume is to boot.
    pub fn boots(&self) -> bool {
        self.boot_bios.is_some() || self.boot_efi.is_some()
    }

    /// Lists the files for a volume of this `layout`, and adds to `notes` what they lose.
    pub fn tree(
        &self,
        layout: &Layout,
        scan: Scan<'_>,
        now: Time,
        notes: &mut Vec<String>,
    ) -> Result<Tree> {
        let has = |name: &str| (self.from.as_ref()).is_some_and(|top| top.join(name).is_dir());
        let is_movie = layout.media == Media::DvdVideo
            || (layout.media == Media::Bd && has(blu_ray::DIRECTORY));
        let mut tree = match &self.from {
            Some(top) => {
                let skips = |path: &Path| self.exclude.iter().any(|own| takes(own, top, path));
                let scan = Scan {
                    skips: &skips,
                    copies_links: is_movie,
                    ..scan
                };
                Tree::scan(top, scan)?
            }
            None => Tree::empty(now),
        };
        // Such a disc is made for others, to whom the builder's IDs, umask and labels mean nothing.
        let is_impersonal = scan.latest.is_some() && (is_movie || layout.bridge);
        if is_impersonal && !self.no_xattrs && !tree.xattrs.is_empty() {
            let count = tree.xattrs.len();
            notes.push(format!(
                "with SOURCE_DATE_EPOCH, the xattrs of {count} files are left out"
            ));
        }
        if self.no_xattrs || is_impersonal {
            tree.drop_xattrs();
        }
        if self.no_holes || is_movie {
            tree.fill_holes();
        }
        let root = (self.all_root || is_impersonal).then_some(0);
        for node in &mut tree.nodes {
            node.uid = self.force_uid.or(root).unwrap_or(node.uid);
            node.gid = self.force_gid.or(root).unwrap_or(node.gid);
            if is_impersonal {
                let runs = node.kind == file_type::DIRECTORY || node.mode & 0o100 != 0;
                node.mode = if runs { 0o755 } else { 0o644 };
            }
        }
        let root = &mut tree.nodes[0];
        root.uid = self.uid.unwrap_or(root.uid);
        root.gid = self.gid.unwrap_or(root.gid);
        root.mode = self.mode.unwrap_or(root.mode);
        if self.checksums {
            tree.add_checksums(now)?;
        }
        for (platform, path) in [
            (Platform::Bios, &self.boot_bios),
            (Platform::Efi, &self.boot_efi),
        ] {
            if let Some(path) = path {
                tree.boot_images
                    .push(BootImage::new(&tree, platform, path)?);
            }
        }
        Ok(tree)
    }
}
