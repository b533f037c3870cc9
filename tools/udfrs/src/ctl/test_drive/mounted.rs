// SPDX-License-Identifier: GPL-2.0

//! The module's own code, with just enough around it to write and read files in the root.

use crate::store::{self, Hosted, Optical};
use anyhow::{bail, Context, Result};
use std::{
    io::{self, Write},
    rc::Rc,
};
use udfrs_core::{
    format::{address::FileBlock, error::Error, name::Utf8},
    host,
    media::mmc::SECTOR_SIZE,
    volume::{
        data::Location,
        directory::Naming,
        node::{Kind, Node},
        write::{Ledger, NewFile, Policy, Writer},
        Volume,
    },
};

const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: false,
    undelete: false,
};

fn warn(problem: &Error) {
    let _ = writeln!(io::stderr(), "udfrsctl: warning: {problem}");
}

/// Finds the volume as a mount does.
pub fn open_volume(optical: &Rc<Optical>) -> Result<Box<Volume>> {
    let device = Hosted::new(optical.clone(), warn);
    Ok(Box::new(Volume::open(device, &Default::default())?))
}

/// Reads the file of this `name`, whose data is in whole blocks.
pub fn read_file(volume: &Volume, name: &str) -> Result<Vec<u8>> {
    let found = Node::load(volume, volume.root())?.lookup(volume, NAMING, name.as_bytes())?;
    let mut node = Node::load(volume, found.context("it is missing")?.address)?;
    let mut data = Vec::new();
    for index in 0..node.attributes().size / SECTOR_SIZE as u64 {
        let Location::Written(sector) = node.map(volume, FileBlock(index))?.location else {
            bail!("its block {index} is not recorded");
        };
        let mut block = [0; SECTOR_SIZE];
        volume.medium.read(sector, &mut block)?;
        data.extend(block);
    }
    Ok(data)
}

/// A volume that is being written.
pub struct Mounted {
    optical: Rc<Optical>,
    pub volume: Box<Volume>,
    ledger: host::Box<Ledger>,
    root: host::Box<Node>,
}

impl Mounted {
    pub fn new(optical: Rc<Optical>) -> Result<Self> {
        let volume = open_volume(&optical)?;
        optical.prepare()?;
        optical.drive().lock_door()?;
        let policy = Policy {
            record: true,
            ..Policy::default()
        };
        Ok(Self {
            ledger: Ledger::open(&volume, policy)?,
            root: Node::load(&volume, volume.root())?,
            optical,
            volume,
        })
    }

    /// Makes a file of `data`, in whole blocks, and commits it. `halfway` runs in the middle.
    pub fn add(
        &mut self,
        name: &str,
        data: &[u8],
        halfway: &dyn Fn(&Volume) -> Result<()>,
    ) -> Result<()> {
        let mut writer = Writer {
            volume: &self.volume,
            ledger: &mut self.ledger,
        };
        let new = NewFile {
            kind: Kind::Regular,
            mode: 0o644,
            uid: None,
            gid: None,
            now: store::now(),
            target: &[],
            xattrs: &[],
        };
        let mut file = writer.create(&mut self.root, NAMING, name.as_bytes(), &new)?;
        writer.reserve(&mut file, 0..data.len() as u64)?;
        for (index, block) in data.chunks(SECTOR_SIZE).enumerate() {
            if index == data.len() / SECTOR_SIZE / 2 {
                halfway(&self.volume)?;
            }
            write_block(&mut writer, &mut file, FileBlock(index as u64), block)?;
        }
        Ok(writer.commit(&mut [&mut self.root, &mut file])?)
    }

    pub fn unmount(mut self) -> Result<()> {
        let mut writer = Writer {
            volume: &self.volume,
            ledger: &mut self.ledger,
        };
        writer.close()?;
        Ok(self.optical.drive().finish()?)
    }
}

/// Does what writeback does with the block at the end of a file.
fn write_block(writer: &mut Writer<'_>, file: &mut Node, at: FileBlock, data: &[u8]) -> Result<()> {
    let volume = writer.volume;
    let start = at.0 * SECTOR_SIZE as u64;
    let end = start + data.len() as u64;
    if volume.medium.is_write_once() {
        let appended = volume.append_data(1, &mut |_, block| {
            block.copy_from_slice(data);
            Ok(())
        })?;
        return Ok(writer.appended(file, at, appended, end)?);
    }
    writer.place(file, at, u64::MAX)?;
    let (Location::Written(sector) | Location::Unwritten(sector)) = file.map(volume, at)?.location
    else {
        bail!("block {} has got no place", at.0);
    };
    volume.medium.write([(sector, data)].into_iter())?;
    Ok(writer.arrived(file, start..end)?)
}
