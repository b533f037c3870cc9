// SPDX-License-Identifier: GPL-2.0

//! Changing the owner, mode and times, and making sure that a commit can record the entry.

use super::Inode;
use crate::{
    format::{entry::NO_OWNER, error::Result, time::Time, IntoBytes},
    recording::rules,
    txn::Txn,
    volume::Volume,
};

/// New attributes for a file. Those that are `None` stay.
#[derive(Clone, Copy, Debug, Default)]
pub struct Update {
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: Option<u16>,
    /// The owner, or that none is to be recorded.
    pub uid: Option<Option<u32>>,
    /// The group, or that none is to be recorded.
    pub gid: Option<Option<u32>>,
    /// The last access.
    pub accessed: Option<Time>,
    /// The last change to the data.
    pub modified: Option<Time>,
    /// The last change to anything.
    pub changed: Option<Time>,
}

impl Inode {
    /// Tells whether the packet that holds the entry has yet to be read for the next commit.
    fn needs_its_packet(&self) -> bool {
        !self.is_dirty() && self.recorded().is_some()
    }

    /// Makes sure that the next commit can record a change to the entry: that its packet can be
    /// rewritten, or that a write-once medium has room for it. Every change starts with this.
    pub(crate) fn admit(&self, txn: &mut Txn<'_>) -> Result {
        if self.needs_its_packet() {
            txn.allocator.check_packet(txn.volume, self.location)?;
        }
        txn.charge(|costs| if self.is_dirty() { 0 } else { costs.rewrite })
    }

    /// Does the same for a change that the inode's reservation has provided for.
    pub(super) fn admit_reserved(&self, txn: &mut Txn<'_>) {
        if !self.is_dirty() {
            txn.recording.charge(|costs| costs.rewrite);
        }
    }

    /// Changes attributes. It cannot fail, and does nothing to an immutable file.
    pub fn update(&mut self, volume: &Volume, update: &Update) {
        if self.check_mutable().is_err() {
            return;
        }
        let mut before = self.entry.fields;
        let accessed = before.accessed;
        if let Some(mode) = update.mode {
            self.entry.set_mode(mode);
        }
        let fields = &mut self.entry.fields;
        for (field, id) in [
            (&mut fields.base.uid, update.uid),
            (&mut fields.base.gid, update.gid),
        ] {
            if let Some(id) = id {
                field.set(id.unwrap_or(NO_OWNER));
            }
        }
        for (field, time) in [
            (&mut fields.accessed, update.accessed),
            (&mut fields.modified, update.modified),
            (&mut fields.changed, update.changed),
        ] {
            if let Some(time) = time.filter(|&time| time != field.time()) {
                *field = volume.timestamp(time);
            }
        }
        // On an optical disc, an access time is recorded only along with another change.
        if rules(volume).commits_use_up_room || volume.medium.device.drive().is_some() {
            before.accessed = self.entry.fields.accessed;
        }
        if self.entry.fields.as_bytes() == before.as_bytes() {
            return;
        }
        // Times that cannot be recorded must not fail the commit of other files.
        if self.needs_its_packet() && volume.check_packet(self.location).is_err() {
            before.accessed = accessed;
            self.entry.fields = before;
            return;
        }
        self.mark_dirty();
    }
}
