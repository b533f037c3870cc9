// SPDX-License-Identifier: GPL-2.0

//! How a node differs from what is on the disc, and the changes that need only the node.

use super::{commit::Stage, edit::Edit};
use crate::{
    format::{
        address::FileBlock,
        entry::{file_type, NO_OWNER},
        error::{Error, ErrorKind, Result},
        extent::Form,
        time::{Time, Timestamp},
        IntoBytes,
    },
    host::{Map, Vec},
    volume::{
        node::{Node, DELETED},
        Volume,
    },
};

/// A set of stages.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Stages(u16);

impl Stages {
    pub(super) fn add(&mut self, stage: Stage) {
        self.0 |= 1 << stage as u16;
    }

    pub(super) fn has(self, stage: Stage) -> bool {
        self.0 & (1 << stage as u16) != 0
    }
}

/// A block of a node that is newer in memory than on the disc.
pub(in crate::volume) struct HeldBlock {
    pub(in crate::volume) bytes: Vec<u8>,
    /// The stages of the next commit in which it changes.
    pub(super) stages: Stages,
}

/// What the last commit recorded of a node's size and form.
#[derive(Clone, Copy, Default)]
pub(super) struct Recorded {
    pub(super) size: u64,
    pub(super) embedded: bool,
}

#[derive(Default)]
pub(in crate::volume) struct Changes {
    /// Nothing if no commit has recorded the node.
    pub(super) recorded: Option<Recorded>,
    /// Whether it has blocks that must be neither written nor freed, or an entry outside the VAT.
    pub(in crate::volume) fixed: bool,
    /// Whether the entry has changed.
    pub(super) dirty: bool,
    /// Whether its allocation descriptors have to be made anew.
    pub(super) remapped: bool,
    /// Whether a commit that has the node is being written.
    pub(super) committing: bool,

    /// Whether its blocks have been freed.
    pub(super) deleted: bool,
    /// The links that were removed, and that the disc still has.
    pub(super) lost_links: u16,
    /// Whether links were added.
    pub(super) raised: bool,
    /// The blocks that the ledger has promised, for descriptors and for data.
    pub(super) reserved: [u64; 2],
    /// Whether the node counts among the ledger's holders, for data on its way.
    pub(super) holding: bool,
    /// The size that the file will have once the data in the host's cache has arrived.
    pub(super) coming_size: u64,
    /// Whether that cache has data for the entry, which will take room on a write-once medium.
    pub(super) awaits_embedded: bool,
    /// Blocks of a directory or symbolic link, or data that has just left the entry.
    pub(in crate::volume) blocks: Map<FileBlock, HeldBlock>,
    /// The blocks of a directory that have changed since the last commit, and those that a
    /// write-once medium has been charged for.
    pub(super) changed_blocks: u64,
    pub(super) charged_blocks: u64,
    /// Whether entries of a directory behind a VAT cross blocks, once that is known.
    pub(super) crossing: Option<bool>,
    /// The changed entries of a directory, by where they end.
    pub(super) edits: Map<u32, Edit>,
}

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

impl Volume {
    pub(super) fn timestamp(&self, time: Time) -> Timestamp {
        Timestamp::new(time, self.medium.device.zone())
    }
}

impl Node {
    /// Takes what the entry says now as what is recorded.
    pub(in crate::volume) fn mark_recorded(&mut self) {
        self.changes.recorded = Some(Recorded {
            size: self.entry.size(),
            embedded: self.entry.form() == Form::Embedded,
        });
    }

    /// Tells whether the disc has all of the node, so that the host may drop it.
    pub fn is_settled(&self) -> bool {
        !self.changes.dirty && !self.changes.committing
    }

    /// Tells whether it is settled, and the ledger holds nothing for it either.
    pub(in crate::volume) fn is_as_loaded(&self) -> bool {
        let changes = &self.changes;
        self.is_settled()
            && !changes.deleted
            && changes.reserved == [0; 2]
            && changes.coming_size <= self.entry.size()
    }

    /// Takes note that the commit that had the node has been written.
    pub fn settle(&mut self) {
        self.changes.committing = false;
        if let Some(streams) = &mut self.streams {
            streams.settle();
        }
        let blocks = &mut self.changes.blocks;
        let mut from = FileBlock(0);
        while let Some(block) = blocks.ceiling(&from) {
            if blocks
                .get(&block)
                .is_some_and(|held| held.stages == Stages::default())
            {
                blocks.remove(&block);
            }
            from = block + 1;
        }
    }

    /// Tells whether the file must be neither changed nor deleted.
    ///
    /// Real-time files need drive commands for that (UDF 2.3.5.2.1), and the other special
    /// types belong to the volume.
    pub fn is_immutable(&self) -> bool {
        let kind = self.entry.file_type();
        self.changes.fixed || kind >= file_type::VAT || kind == file_type::ATTRIBUTES
    }

    pub(super) fn check_mutable(&self) -> Result {
        if self.changes.deleted {
            return Err(DELETED);
        }
        match self.is_immutable() {
            true => Err(Error::new(
                ErrorKind::NotPermitted,
                "the file's type or place forbids changes",
            )),
            false => Ok(()),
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
        if volume.medium.is_write_once() || volume.medium.device.drive().is_some() {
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
        self.changes.dirty = true;
    }

    /// The link count to record for `names` names (UDF 3.3.5.1).
    pub(super) fn link_count(&self, names: u16) -> u16 {
        match self.entry.fields.stream_directory.target() {
            Some(_) if names != 0 => names.saturating_add(1),
            _ => names,
        }
    }

    pub(super) fn set_names(&mut self, names: u16) {
        self.entry.fields.base.link_count = self.link_count(names).into();
        self.changes.dirty = true;
    }
}
