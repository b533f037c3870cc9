// SPDX-License-Identifier: GPL-2.0

//! The state of a mount: the volume, and the inodes that the kernel knows.

use crate::{
    attributes::{self, Shown},
    errno::Answer,
    lease::Lease,
    log,
    options::Options,
};
use fuser::{Errno, FileAttr, INodeNo};
use rustix::mount::MountFlags;
use std::{collections::HashMap, rc::Rc};
use udfrs::{mounted::Mounted, store::Drive};
use udfrs_core::{
    engine::{commit, node::nlink, platform::Platform, recorded_usage, Usage},
    format::{address::BlockAddress, error::Error},
    mount::{File, Mount},
};

/// Sets apart the numbers of files that were reached through a deleted name.
const DELETED: u64 = 1 << 63;

/// An inode of the kernel's. It is small, as the kernel decides how many there are.
struct Known {
    address: BlockAddress,
    /// How often it has been given to the kernel, less what that has forgotten.
    lookups: u64,
    shown: Shown,
    /// The file, if it has no name and would otherwise be freed.
    orphan: Option<File>,
}

/// What answers the kernel's requests.
pub struct Server {
    pub mount: Rc<Mount>,
    pub drive: Rc<Drive>,
    pub options: Options,
    known: HashMap<INodeNo, Known>,
    lease: Lease,
    /// The figures of a volume that has no writer.
    usage: Option<Usage>,
    /// Whether all data has reached the volume, once that has been closed.
    is_whole: Option<bool>,
}

impl Server {
    pub fn new(Mounted { mount, drive }: Mounted, options: Options) -> anyhow::Result<Self> {
        let root = mount.root()?;
        let known = Known {
            address: root.address(),
            lookups: 1,
            shown: Shown::of(&root, &options.core.settings),
            orphan: None,
        };
        Ok(Self {
            mount,
            drive,
            options,
            known: [(INodeNo::ROOT, known)].into(),
            lease: Lease::Impossible,
            usage: None,
            is_whole: None,
        })
    }

    /// Opens the file that the kernel knows by `number`.
    pub fn file(&self, number: INodeNo) -> Answer<File> {
        let known = self.known.get(&number).ok_or(Errno::ESTALE)?;
        let is_deleted = number.0 & DELETED != 0;
        let opened = self.mount.open_as(known.address, is_deleted);
        Ok(self.mount.check(is_deleted, opened)?)
    }

    /// The number by which the kernel knows `file`, or would.
    fn number(&self, file: &File) -> INodeNo {
        let number = self.mount.volume().inode_number(file.address());
        INodeNo(number | if file.is_deleted() { DELETED } else { 0 })
    }

    /// The owner and mode that an inode shows.
    pub fn shown(&mut self, number: INodeNo) -> Answer<&mut Shown> {
        Ok(&mut self.known.get_mut(&number).ok_or(Errno::ESTALE)?.shown)
    }

    /// The attributes of an inode.
    pub fn getattr(&mut self, number: INodeNo) -> Answer<FileAttr> {
        let (file, shown) = (self.file(number)?, *self.shown(number)?);
        attributes::describe(&self.mount, &file, self.number(&file), shown)
    }

    /// Gives `file` to the kernel. A new one has to be `shown` as its maker wanted it.
    pub fn introduce(&mut self, file: &File, shown: Option<Shown>) -> Answer<FileAttr> {
        let (number, address) = (self.number(file), file.address());
        if address == self.mount.volume().root() {
            return Err(Errno::ELOOP.into());
        }
        let known = self.known.get(&number);
        if known.is_some_and(|known| known.address != address) {
            let cause = Error::corrupt("file entry in two partitions at once").at(address);
            self.mount.check(file.is_deleted(), Err(cause))?;
        }
        let shown = (known.map(|known| known.shown).or(shown))
            .unwrap_or_else(|| Shown::of(file, &self.options.core.settings));
        let attributes = attributes::describe(&self.mount, file, number, shown)?;
        let new = Known {
            address,
            lookups: 0,
            shown,
            orphan: None,
        };
        self.known.entry(number).or_insert(new).lookups += 1;
        self.note_links(file);
        Ok(attributes)
    }

    /// Keeps `file` for as long as the kernel does, if it has no name now.
    pub fn note_links(&mut self, file: &File) {
        let is_orphan = file.with_node(|_, node| nlink(node) == 0);
        if let Some(known) = self.known.get_mut(&self.number(file)) {
            known.orphan = is_orphan.then(|| file.clone());
        }
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(known) = self
            .known
            .get_mut(&number)
            .filter(|_| number != INodeNo::ROOT)
        else {
            return;
        };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            self.known.remove(&number);
        }
    }

    /// The inodes of which the kernel may have changed pages.
    pub fn changeable_inodes(&self) -> Vec<INodeNo> {
        let known = self.known.keys().copied();
        known.filter(|_| !self.options.read_only).collect()
    }

    pub fn usage(&mut self) -> Answer<Usage> {
        if let Some(usage) = self.mount.engine().usage().or(self.usage) {
            return Ok(usage);
        }
        let usage = self
            .mount
            .check(false, recorded_usage(self.mount.volume()))?;
        Ok(*self.usage.insert(usage))
    }

    /// Makes all changes durable, and leaves the volume clean.
    pub fn sync(&self) -> Answer {
        let synced = self.mount.sync();
        commit::commit_and_close(&*self.mount)?;
        Ok(synced?)
    }

    /// Makes a change durable if the mount has one of these `flags`. As in the module, the next
    /// `fsync` meets a failure again.
    pub fn sync_if(&self, flags: MountFlags) {
        if self.options.flags.intersects(flags) {
            self.mount.write_back_all();
            let _ = commit::commit(&*self.mount);
        }
    }

    /// From now on, there is somebody to hear of programs that open the image.
    pub fn want_lease(&mut self) {
        self.lease = Lease::Wanted;
        self.keep_lease();
    }

    /// Has other programs wait for the image, if it is being changed.
    pub fn keep_lease(&mut self) {
        if self.mount.due().is_some() && self.is_whole.is_none() {
            self.lease.take(self.drive.file());
        }
    }

    /// Completes the image for a program that waits to open it.
    pub fn yield_image(&mut self, is_unmounted: bool) {
        if is_unmounted {
            self.close();
        } else {
            // Whoever synchronises a file still hears of a failure.
            self.mount.write_back_all();
            let _ = commit::commit_and_close(&*self.mount);
        }
        self.lease.give_up(self.drive.file());
    }

    /// Ends all writing, and tells whether all that was written has reached the volume.
    pub fn close(&mut self) -> bool {
        if self.is_whole.is_none() {
            self.known
                .values_mut()
                .for_each(|known| known.orphan = None);
            let closed = self.mount.unmount();
            if let Err(error) = closed {
                log::warn(format_args!("not all changes have been written: {error}"));
            }
            self.is_whole = Some(closed.is_ok());
        }
        self.is_whole == Some(true)
    }
}
