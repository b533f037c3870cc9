// SPDX-License-Identifier: GPL-2.0

//! Empty volumes, made by mkudffs where it can.

use crate::{disk::Disk, host::Host};
use std::process::Command;
use udfrs::mkfs::{
    self,
    boot::BootArea,
    layout::{Choices, Descriptors, Media, Mirror, Space},
    names::{Names, Naming},
    tree::Tree,
};
use udfrs_core::{
    engine::{admin, Policy},
    format::{
        address::{BlockSize, Sector},
        descriptor::access,
    },
};

/// What free blocks hold at first. No file ever does.
pub const JUNK: u8 = 0xff;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub block_size: usize,
    pub flags: &'static str,
    pub policy: Policy,
    /// Whether it is laid out for a disc, and fills one.
    pub disc: bool,
}

pub fn layout(block_size: usize, flags: &'static str) -> Layout {
    Layout {
        block_size,
        flags,
        disc: false,
        policy: Policy {
            embed: !flags.contains("--ad="),
            short_descriptors: flags.contains("--ad=short"),
            record: flags.contains("--vat") || flags.contains("pow"),
            ..Policy::default()
        },
    }
}

/// Each block size with each kind of descriptor, and the other choices spread among them.
pub fn all() -> Vec<Layout> {
    let mut layouts = Vec::new();
    let mut others = [
        "-r 2.01",
        "-r 1.02",
        "-r 2.00 --space=unalloctable",
        "-r 1.50 --strategy=4096",
        "-r 2.01 --noefe --space=unalloctable",
    ]
    .into_iter()
    .cycle();
    for block_size in [512, 1024, 2048, 4096] {
        for descriptors in ["", "--ad=short", "--ad=long"] {
            let flags = format!("{} {descriptors}", others.next().unwrap());
            layouts.push(layout(block_size, flags.leak()));
        }
    }
    layouts.push(layout(512, "-r 2.01 --space=unalloctable"));
    layouts.extend([
        layout(512, "duplicate"),
        layout(512, "shared --ad=long"),
        layout(2048, "duplicate --ad=long"),
        layout(4096, "shared"),
        layout(1024, "shared mapped"),
        layout(512, "mapped"),
        layout(512, "rewritable table"),
        layout(1024, "rewritable"),
        layout(512, "-r 1.50 --spartable=2 --packetlen=4 --sparspace=64"),
        layout(1024, "duplicate sparable"),
    ]);
    layouts
}

/// Volumes with a VAT.
pub fn virtual_layouts() -> Vec<Layout> {
    vec![
        layout(2048, "--vat -r 2.01"),
        layout(512, "--vat -r 1.50"),
        Layout {
            // mkudffs takes no --ad= with a VAT.
            flags: "--vat -r 2.50",
            ..layout(512, "--vat --ad=long")
        },
        layout(1024, "--vat -r 2.00 --noefe"),
    ]
}

/// Volumes with pseudo-overwrite.
pub fn overwrite_layouts() -> Vec<Layout> {
    vec![
        layout(2048, "duplicate pow"),
        layout(2048, "shared pow --ad=long"),
    ]
}

impl Layout {
    fn mkudffs(&self, blocks: usize) -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("volume");
        let (medium, overhead) = match (self.disc, self.flags.contains("--spartable")) {
            (false, _) if self.policy.record => ("cdr", 260 + (600 << 10) / self.block_size),
            (false, _) => ("hd", 520),
            (true, false) => ("dvdram", 0),
            (true, true) => ("dvdrw", 0),
        };
        let made = Command::new("mkudffs")
            .args([
                "--new-file",
                "-m",
                medium,
                "-b",
                &self.block_size.to_string(),
            ])
            .args(self.flags.split_whitespace())
            .arg(&path)
            .arg((blocks + overhead).to_string())
            .output()
            .expect("mkudffs is needed");
        assert!(made.status.success(), "{made:?}");
        let mut bytes = std::fs::read(path).unwrap();
        bytes.resize((blocks + overhead) * self.block_size, 0);
        bytes
    }

    /// Tells whether the volume has a metadata partition.
    pub fn mirror(&self) -> Option<Mirror> {
        match self.flags.split(' ').next() {
            Some("duplicate") => Some(Mirror::Duplicate),
            Some("shared") => Some(Mirror::Shared),
            _ => None,
        }
    }

    /// Under UDF 1.50, a hidden file in the root owns the bad blocks of a sparable partition.
    pub fn hidden_files(&self) -> usize {
        self.flags.contains("1.50 --spartable").into()
    }

    /// Tells whether it has a Unique ID Mapping stream.
    pub fn is_mapped(&self) -> bool {
        self.flags.contains("mapped")
    }

    /// Makes a volume whose partition has at least about `blocks` blocks.
    pub fn make(&self, blocks: usize) -> Disk {
        let rewritable = self.flags.contains("rewritable");
        let mut bytes = match self.mirror() {
            None if !self.is_mapped() && !rewritable => self.mkudffs(blocks),
            metadata => {
                let sparable = self.flags.contains("sparable");
                let choices = Choices {
                    spartable: sparable.then_some(2),
                    packetlen: sparable.then_some(if self.disc { 16 } else { 4 }),
                    sparspace: sparable.then_some(if self.disc { 1024 } else { 64 }),
                    udfrev: (!self.policy.record).then_some(metadata.map_or(0x201, |_| 0x250)),
                    blocksize: BlockSize::new(self.block_size as u32),
                    metadata,
                    media_type: (rewritable.then_some(Media::Mo))
                        .or(self.policy.record.then_some(Media::BdrPow)),
                    space: self.flags.contains("table").then_some(Space::Table),
                    ad: (!self.policy.embed).then_some(Descriptors::Long),
                    ..Choices::default()
                };
                mkfs(
                    &choices,
                    Tree::empty(Default::default()),
                    Some(blocks as u64 + if self.disc { 0 } else { 640 }),
                    self.is_mapped(),
                )
            }
        };

        let host = Host::mount(&Disk::new(bytes.clone()), self.policy).unwrap();
        let byte = |sector: Sector| sector.0 as usize * self.block_size;
        admin::trim(&*host.mount, Sector(0)..Sector(u64::MAX), 1, &mut |free| {
            bytes[byte(free.start)..byte(free.end)].fill(JUNK);
            Ok(())
        })
        .unwrap();
        Disk::new(bytes)
    }
}

/// Makes a volume with mkfs.udfrs.
pub fn mkfs(choices: &Choices, tree: Tree, sectors: Option<u64>, mapped: bool) -> Vec<u8> {
    let now = Default::default();
    let mut layout = mkfs::layout::Layout::new(choices, BlockSize::ALL[0]).unwrap();
    let (size, access) = (layout.size, layout.access);
    // Only a read-only volume gets the stream.
    if mapped {
        layout.access = access::READ_ONLY;
    }
    let names = Names::new(&Naming::default(), now, 0).unwrap();
    let mut plan = mkfs::Plan::new(layout, names, tree, sectors, now).unwrap();
    plan.layout.access = access;
    let length = size.bytes(plan.at.recorded) as usize;
    let disk = Disk::new(vec![0; length]);
    plan.write(&disk, BootArea::Erase, &|_, _| ()).unwrap();
    disk.bytes(0, length)
}
