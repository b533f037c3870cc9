// SPDX-License-Identifier: GPL-2.0

//! Empty volumes, made by mkudffs.

use crate::disk::Disk;
use std::process::Command;
use udfrs_core::volume::{write::*, *};

/// What free blocks hold at first. No file ever does.
pub const JUNK: u8 = 0xff;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub block_size: usize,
    pub flags: &'static str,
    pub policy: Policy,
}

pub fn layout(block_size: usize, flags: &'static str) -> Layout {
    Layout {
        block_size,
        flags,
        policy: Policy {
            embed: !flags.contains("--ad="),
            short_descriptors: flags.contains("--ad=short"),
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
    layouts
}

impl Layout {
    /// Makes a volume whose partition has at least about `blocks` blocks.
    pub fn make(&self, blocks: usize) -> Disk {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("volume");
        let made = Command::new("mkudffs")
            .args(["--new-file", "-m", "hd", "-b", &self.block_size.to_string()])
            .args(self.flags.split_whitespace())
            .arg(&path)
            .arg((blocks + 520).to_string())
            .output()
            .expect("mkudffs is needed");
        assert!(made.status.success(), "{made:?}");
        let mut bytes = std::fs::read(path).unwrap();

        let volume = Volume::open(Disk::new(bytes.clone()), &Options::default()).unwrap();
        let mut ledger = Ledger::open(&volume, self.policy).unwrap();
        let (mut from, end) = (
            Default::default(),
            udfrs_core::format::address::Sector(u64::MAX),
        );
        while let Some(loan) = ledger.lend(&volume, from..end, 1).unwrap() {
            from = loan.start + loan.sectors;
            bytes[loan.start.0 as usize * self.block_size..from.0 as usize * self.block_size]
                .fill(JUNK);
            ledger.repay(&volume, loan);
        }
        Disk::new(bytes)
    }
}
