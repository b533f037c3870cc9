// SPDX-License-Identifier: GPL-2.0

//! How an inode differs from the disc: whether it is dirty, and what has happened to its links.

use super::{blocks::DirtyBlock, Inode};
use crate::{
    alloc::KeepOpen,
    format::{
        address::FileBlock,
        entry::Entry,
        error::{Error, ErrorKind, Result},
        extent::Form,
    },
    host::{Map, Vec},
    txn::Txn,
};

/// What the last commit recorded of an inode's size and form.
#[derive(Clone, Copy)]
pub(crate) struct Recorded {
    pub(crate) size: u64,
    pub(crate) embedded: bool,
}

#[derive(Default)]
pub(super) struct DirtyState {
    /// Nothing if no commit has recorded the inode.
    recorded: Option<Recorded>,
    /// Whether the entry has changed since a commit copied it.
    entry: bool,
    /// Whether its allocation descriptors have to be made anew.
    extents: bool,
    /// Whether a commit that has the inode is being written.
    committing: bool,
    /// Whether its blocks have been freed.
    deleted: bool,
    /// Whether a change stopped halfway, so that it must never be committed.
    broken: bool,
    /// The links that were removed, and that the disc still has.
    lost_links: u16,
    gained_links: bool,
    /// There is one while the file has blocks and no name.
    orphan: Option<KeepOpen>,
    /// The blocks of a directory or symbolic link that are newer than the disc.
    pub(super) blocks: Map<FileBlock, DirtyBlock>,
}

impl Inode {
    /// What the last commit recorded; nothing if the file is newer than that.
    pub(crate) fn recorded(&self) -> Option<Recorded> {
        self.dirty.recorded
    }

    /// Takes what the entry says now as what is recorded.
    pub(super) fn mark_recorded(&mut self) {
        self.dirty.recorded = Some(Recorded {
            size: self.entry.size(),
            embedded: self.entry.form() == Form::Embedded,
        });
    }

    /// Tells whether the next commit has to copy it.
    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty.entry
    }

    /// Tells whether the disc has all of it, so that it may be dropped from memory.
    pub(crate) fn is_clean(&self) -> bool {
        !self.dirty.entry && !self.dirty.committing
    }

    pub(crate) fn is_deleted(&self) -> bool {
        self.dirty.deleted
    }

    pub(crate) fn mark_dirty(&mut self) {
        self.dirty.entry = true;
    }

    /// The entry, for changing fields that take no space.
    pub(crate) fn entry_mut(&mut self) -> &mut Entry {
        self.mark_dirty();
        &mut self.entry
    }

    /// Tells whether the next commit makes the allocation descriptors anew.
    pub(crate) fn has_dirty_extents(&self) -> bool {
        self.dirty.extents
    }

    pub(crate) fn mark_extents_dirty(&mut self) {
        self.dirty.entry = true;
        self.dirty.extents = true;
    }

    /// Takes note that there will be no allocation descriptors to record.
    pub(super) fn forget_dirty_extents(&mut self) {
        self.dirty.extents = false;
    }

    /// Takes the `result` of a step that had all that it needs, and so cannot have failed.
    ///
    /// If it has all the same, the change has stopped halfway. The next commit then fails, and the
    /// disc stays as it is.
    pub(crate) fn expect_success<T>(&mut self, result: Result<T>) -> Option<T> {
        let was_unprepared = result.as_ref().is_err_and(Error::is_transient);
        debug_assert!(!was_unprepared, "a change has not taken its memory first");
        if result.is_err() {
            self.dirty.broken = true;
            self.dirty.entry = true;
        }
        result.ok()
    }

    pub(super) fn check_not_broken(&self) -> Result {
        if self.dirty.broken {
            let cause = "a change to a file stopped halfway";
            return Err(Error::new(ErrorKind::Io, cause).at(self.address));
        }
        Ok(())
    }

    /// Takes note that a commit has copied all changes.
    pub(super) fn begin_commit(&mut self) {
        self.mark_recorded();
        self.dirty.entry = false;
        self.dirty.extents = false;
        self.dirty.lost_links = 0;
        self.dirty.gained_links = false;
        self.dirty.committing = true;
    }

    /// Takes note that the commit that had the inode has been written.
    pub(crate) fn end_commit(&mut self) {
        self.dirty.committing = false;
        self.retain_blocks(|_, block| block.has_changed());
    }

    /// The link count to record for `names` names (UDF 3.3.5.1).
    pub(super) fn link_count(&self, names: u16) -> u16 {
        if self.has_streams() && names != 0 {
            return names.saturating_add(1);
        }
        names
    }

    pub(crate) fn set_names(&mut self, names: u16) {
        self.entry_mut().fields.base.link_count = self.link_count(names).into();
    }

    pub(crate) fn check_room_for_link(&self) -> Result {
        let shown = u32::from(self.link_count(self.names())) + u32::from(self.is_directory());
        if shown >= u16::MAX.into() {
            return Err(Error::new(ErrorKind::TooManyLinks, "too many links"));
        }
        Ok(())
    }

    pub(crate) fn gain_link(&mut self) {
        self.set_names(self.names().saturating_add(1));
        self.dirty.gained_links = true;
    }

    pub(crate) fn has_gained_links(&self) -> bool {
        self.dirty.gained_links
    }

    /// Lowers the link count. If the link is `on_disc`, the count there falls only after it has gone.
    pub(crate) fn lose_link(&mut self, on_disc: bool) {
        // A directory keeps the link of its own name, even if its count was wrong.
        let least = self.is_directory().into();
        self.set_names(self.names().saturating_sub(1).max(least));
        self.count_stale_links(on_disc.into());
    }

    /// Has the next commit count `links` more, until the stage in which link counts fall.
    pub(crate) fn count_stale_links(&mut self, links: u16) {
        self.dirty.lost_links = self.dirty.lost_links.saturating_add(links);
        self.mark_dirty();
    }

    pub(super) fn stale_links(&self) -> u16 {
        self.dirty.lost_links
    }

    /// Has to follow a change to the names of the file. Without any, it keeps the LVID open.
    pub(crate) fn update_orphan(&mut self, txn: &mut Txn<'_>) {
        let is_orphan = self.names() == 0 && !self.dirty.deleted;
        txn.allocator
            .keep_open_if(is_orphan, &mut self.dirty.orphan);
    }

    /// Empties an orphan whose blocks have been freed.
    pub(crate) fn mark_deleted(&mut self, txn: &mut Txn<'_>) {
        self.extents = None;
        self.entry.content = Vec::new();
        self.entry.set_form(Form::Embedded);
        self.entry.set_size(0);
        self.entry.fields.blocks_recorded = 0.into();
        self.dirty.blocks = Map::new();
        self.dirty.deleted = true;
        self.dirty.extents = false;
        self.reservation.pending_size = 0;
        // The entry is written once more, so that NFS and fsck cannot take it for a file. That is
        // needless if the commit unmaps it, and is left out if a write-once medium has no room.
        self.dirty.entry = self.dirty.recorded.is_some()
            && !txn.rules().atomic_commits
            && (self.dirty.entry || txn.charge(|costs| costs.rewrite).is_ok());
        self.update_reservation(txn);
        self.update_orphan(txn);
    }
}
