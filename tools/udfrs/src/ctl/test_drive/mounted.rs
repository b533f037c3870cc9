// SPDX-License-Identifier: GPL-2.0

//! The module's own code, which writes and reads files in the root.

use crate::store::{self, Hosted, Optical};
use anyhow::{Context, Result};
use std::{
    io::{self, Write},
    rc::Rc,
};
use udfrs_core::{
    engine::{open_volume, platform::File as _, Policy},
    format::error::Error,
    inode::Kind,
    media::mmc::SECTOR_SIZE,
    mount::{Mount, NAMING},
    namei::NewFile,
};

fn warn(problem: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "udfrsctl: warning: {problem}");
}

/// Mounts the disc, read-only.
pub fn mount(optical: &Rc<Optical>) -> Result<Rc<Mount>> {
    let volume = open_volume(Hosted::new(optical.clone(), warn), &Default::default())?;
    Ok(Mount::new(volume, NAMING)?)
}

/// Mounts the disc as with the option `record`.
pub fn mount_to_write(optical: &Rc<Optical>) -> Result<Rc<Mount>> {
    let mount = mount(optical)?;
    // From here on it leaves the disc fit to eject, even after a failure.
    optical.prepare()?;
    mount.start_writing(Policy {
        record: true,
        ..Policy::default()
    })?;
    Ok(mount)
}

/// Reads the file of this `name`.
pub fn read_file(mount: &Mount, name: &str) -> Result<Vec<u8>> {
    let file = mount.root()?.lookup(name.as_bytes())?;
    Ok(file.context("it is missing")?.read(0..u64::MAX)?)
}

/// Makes a file of `data`, and commits it. `halfway` runs in the middle.
pub fn add_file(
    mount: &Mount,
    name: &str,
    data: &[u8],
    halfway: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let new = NewFile {
        kind: Kind::Regular,
        mode: 0o644,
        uid: None,
        gid: None,
        now: store::now(),
        target: &[],
        xattrs: &[],
    };
    let file = mount.root()?.create(name.as_bytes(), &new)?;
    file.write_all(0, data)?;
    // One block at a time, so that the drive gets them in order.
    let blocks = data.len().div_ceil(SECTOR_SIZE);
    for block in 0..blocks {
        if block == blocks / 2 {
            halfway()?;
        }
        let start = (block * SECTOR_SIZE) as u64;
        (file.write_and_wait(start..start + 1)).map_err(Error::from)?;
    }
    Ok(file.sync()?)
}
