// SPDX-License-Identifier: GPL-2.0

//! Opening an image, a disk or a disc for the engine, with the options and rules of the module.

use crate::{
    disc::Locator,
    image::Image,
    store::{attribute, Drive, Hosted, Log, Store},
};
use anyhow::Result;
use std::{
    fs::{self, File},
    path::Path,
    rc::Rc,
};
use udfrs_core::{
    engine::{
        open_volume,
        options::{Options, Settings},
        platform::Platform,
    },
    format::{
        error::{self, Error, ErrorKind},
        name::Charset,
    },
    inode::Kind,
    media::Device,
    mount::Mount,
};

/// A volume, and what it is on. Dropping it writes nothing, as a power cut would.
pub struct Mounted {
    /// The volume. Changes set the times of files.
    pub mount: Rc<Mount>,
    /// What it is on.
    pub drive: Rc<Drive>,
}

/// Mounts the volume on `store`, read-only. That is the image or device `file`, or stands in for it.
pub fn mount(
    store: Rc<dyn Store>,
    file: Option<&File>,
    options: &Options,
    charset: &'static dyn Charset,
    log: Log,
) -> Result<Rc<Mount>> {
    let mut device = Hosted::new(store.clone(), log);
    if let Some(file) = file {
        device = device.with_sectors_of(file);
    }
    let (exactness, mut search) = (device.exactness(), options.search.volume);
    // The core asks a recorder by itself.
    if let Some(optical) = store.optical().filter(|_| device.drive().is_none()) {
        search.drive_session = optical.later_sessions().last().map_or(0, |start| start.0);
    }
    let volume = open_volume(device, &search)?;
    let mount = Mount::new(volume, options.settings.naming(charset))?;
    let is_disk = file
        .map(File::metadata)
        .transpose()?
        .is_some_and(|found| !found.is_file());
    exactness.set(is_disk && mount.volume().medium.grid().is_some());
    mount.keeps_times.set(true);
    (mount.engine()).set_continue_on_errors(options.settings.continue_on_errors);

    let root = mount
        .root()
        .map_err(|error| anyhow::Error::new(error).context("root directory"))?;
    if root.with_node(|_, node| node.kind()) != Kind::Directory {
        let cause = Error::new(ErrorKind::Io, "the root is not a directory");
        return Err(cause.at(root.address()).into());
    }
    Ok(mount)
}

/// Fails if `store`, which is the image or device `file`, takes no writes at all.
pub fn check_medium(store: &dyn Store, file: Option<&File>) -> error::Result {
    // A disc that can take nothing says so first.
    if let Some(optical) = store.optical() {
        optical.disc().check_writable()?;
    }
    let flag = |file: &File| fs::read(attribute(&file.metadata().ok()?, "ro")).ok();
    if file
        .and_then(flag)
        .is_some_and(|flag| flag.starts_with(b"1"))
    {
        return Err(Error::read_only("the device is write-protected"));
    }
    Ok(())
}

impl Mounted {
    /// Opens the volume at `path`, read-only so far. If it is `to_write` later, nothing else can
    /// use it from now on.
    pub fn open(
        path: &Path,
        to_write: bool,
        options: &Options,
        charset: &'static dyn Charset,
        log: Log,
    ) -> Result<Self> {
        let drive = Rc::new(if to_write {
            Drive::open_writable(path)?
        } else {
            Drive::open_to_keep(path)?
        });
        let image = Rc::new(Image::new(drive.clone(), Locator::default(), None)?);
        if to_write {
            image.require_writable()?;
        }
        let mount = mount(image, Some(drive.file()), options, charset, log)?;
        Ok(Self { mount, drive })
    }

    /// Lets the volume be changed, and repairs it if it was left open. An error of kind `ReadOnly`
    /// says why it can only be read.
    pub fn start_writing(&self, settings: &Settings) -> error::Result {
        check_medium(&*self.drive, Some(self.drive.file()))?;
        self.mount.start_writing(settings.policy(false))
    }
}
