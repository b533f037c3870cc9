// SPDX-License-Identifier: GPL-2.0

//! A userspace SCSI target on the loopback fabric, set up through configfs.

use crate::ring::Ring;
use anyhow::{bail, Context, Result};
use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process, thread,
    time::Duration,
};

const CONFIGFS: &str = "/sys/kernel/config/target";

pub struct Target {
    name: String,
    backstore: PathBuf,
    portal: PathBuf,
}

fn set(path: PathBuf, value: &str) -> Result<()> {
    fs::write(&path, value).with_context(|| format!("writing {value} to {}", path.display()))
}

fn get(path: PathBuf) -> Result<String> {
    let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
    Ok(text.trim().into())
}

impl Target {
    /// Makes the device, which nothing can reach yet.
    pub fn new() -> Result<Self> {
        let id = process::id();
        let name = format!("recorder{id}");
        let root = Path::new(CONFIGFS);
        let backstore = root.join(format!("core/user_{id}/{name}"));
        fs::create_dir_all(&backstore).context("configfs and target_core_user are needed")?;
        let options = "dev_size=2048,hw_block_size=2048,hw_max_sectors=512,nl_reply_supported=-1";
        set(backstore.join("control"), options)?;
        set(
            backstore.join("control"),
            "cmd_ring_size_mb=1,max_data_area_mb=16",
        )?;
        // An emulated processor on a busy host can take any time.
        set(backstore.join("attrib/cmd_time_out"), "600")?;
        set(backstore.join("enable"), "1")?;
        Ok(Self {
            name,
            backstore,
            portal: root.join(format!("loopback/naa.50014050{id:08x}/tpgt_1")),
        })
    }

    pub fn ring(&self) -> Result<Ring> {
        for entry in fs::read_dir("/sys/class/uio")? {
            let entry = entry?;
            if get(entry.path().join("name"))?.split('/').nth(2) == Some(&self.name) {
                let size = get(entry.path().join("maps/map0/size"))?;
                let size = usize::from_str_radix(size.trim_start_matches("0x"), 16)?;
                let node = Path::new("/dev").join(entry.file_name());
                return Ring::new(File::options().read(true).write(true).open(node)?, size);
            }
        }
        bail!("target_core_user made no uio device")
    }

    /// Shows the device to the SCSI layer, and returns its node. The ring must be served.
    pub fn attach(&self) -> Result<PathBuf> {
        let unit = self.portal.join("lun/lun_0");
        fs::create_dir_all(&unit).context("tcm_loop is needed")?;
        set(
            self.portal.join("nexus"),
            &format!("naa.50014051{:08x}", process::id()),
        )?;
        symlink(&self.backstore, unit.join("drive"))?;
        let address = get(self.portal.join("address"))?;
        let block = format!("/sys/class/scsi_device/{address}:0/device/block");
        for _ in 0..3000 {
            if let Some(entry) = fs::read_dir(&block).into_iter().flatten().flatten().next() {
                let node = Path::new("/dev").join(entry.file_name());
                if node.exists() {
                    return Ok(node);
                }
            }
            thread::sleep(Duration::from_millis(20));
        }
        bail!("sr_mod did not take the drive")
    }

    /// Takes the device away again. The ring must still be served.
    pub fn remove(&self) -> Result<()> {
        let unit = self.portal.join("lun/lun_0");
        fs::remove_file(unit.join("drive"))?;
        fs::remove_dir(unit)?;
        let directories = self.portal.ancestors().take(2);
        for directory in directories.chain(self.backstore.ancestors().take(2)) {
            fs::remove_dir(directory).with_context(|| directory.display().to_string())?;
        }
        Ok(())
    }
}
