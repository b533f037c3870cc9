// SPDX-License-Identifier: GPL-2.0

//! What the logical volume integrity descriptor (LVID) says while a volume is written (UDF 2.2.6).

use super::{Commit, Intent, Stage};
use crate::{
    format::{
        error::Result,
        ident::EntityId,
        integrity::{usable_unique_id, Integrity, IntegrityUse, Summary},
        note::Note,
        revision::{NEWEST_REVISION, UDF_2_01},
        FromZeros,
    },
    host::Vec,
    volume::{lvid::Lvid, Volume},
};

/// What an LVID says of the volume.
#[derive(Clone, Copy)]
pub(crate) enum LvidState<'a> {
    Open,
    /// It is open, and recovery has to carry out this intent.
    Logging(&'a Intent),
    /// A damaged volume stays open all the same, and its note says that it is at rest.
    Closed,
}

/// What an LVID says of one partition.
#[derive(Clone, Copy)]
pub(crate) struct PartitionRow {
    pub(crate) partition: u16,
    pub(crate) free: u32,
    /// Its size, if that can change.
    pub(crate) size: Option<u32>,
}

/// The counts of files and the next unique ID, with the LVID that they came from.
pub(crate) struct Counts {
    lvid: Lvid,
    /// Whether another system left the volume open, in a state that only fsck may put right.
    inherited: bool,
    summary: Summary,
    next_unique_id: u64,
}

impl Counts {
    pub(crate) fn new(lvid: Lvid) -> Self {
        let is_foreign = lvid
            .note()
            .is_none_or(|(note, _)| note.has(Note::INHERITED));
        Self {
            inherited: lvid.is_open() && is_foreign,
            summary: (lvid.usage()).map_or(Summary::new_zeroed(), |usage| usage.summary),
            next_unique_id: usable_unique_id(lvid.head.next_unique_id.get()),
            lvid,
        }
    }

    /// The LVID as it was before this mount wrote anything.
    pub(crate) fn at_mount(&self) -> &Lvid {
        &self.lvid
    }

    /// Tells whether another system had left the volume open.
    pub(crate) fn is_inherited(&self) -> bool {
        self.inherited
    }

    pub(crate) fn set_inherited(&mut self, inherited: bool) {
        self.inherited = inherited;
    }

    /// Tells whether udfrs was cut off, so that recovery will rebuild the record of free space.
    pub(crate) fn was_cut_off(&self) -> bool {
        self.lvid.is_open() && !self.inherited
    }

    pub(crate) fn next_unique_id(&self) -> u64 {
        self.next_unique_id
    }

    /// Makes sure that `id` is never given out.
    pub(crate) fn use_unique_id(&mut self, id: u64) {
        let next = usable_unique_id(id.saturating_add(1));
        self.next_unique_id = self.next_unique_id.max(next);
    }

    pub(crate) fn take_unique_id(&mut self) -> u64 {
        let id = self.next_unique_id;
        self.use_unique_id(id);
        id
    }

    pub(crate) fn summary(&self) -> Summary {
        self.summary
    }

    pub(crate) fn set_summary(&mut self, summary: Summary) {
        self.summary = summary;
    }

    /// Adds `change` to the count of directories, or of other names.
    pub(crate) fn count(&mut self, is_directory: bool, change: i32) {
        let count = if is_directory {
            &mut self.summary.directories
        } else {
            &mut self.summary.files
        };
        count.set(count.get().saturating_add_signed(change));
    }

    /// The counts and revisions to record.
    pub(crate) fn summary_to_record(&self, volume: &Volume) -> Summary {
        // Nothing is written that the revision of the volume lacks (UDF 2.2.6.4).
        let written = volume.revision().clamp(UDF_2_01, NEWEST_REVISION);
        Summary {
            maximum_write: self.summary.maximum_write.get().max(written).into(),
            ..self.summary
        }
    }

    /// Adds an LVID in `state` to `commit`.
    pub(crate) fn copy_to(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        stage: Stage,
        state: LvidState<'_>,
        rows: impl Iterator<Item = PartitionRow>,
    ) -> Result {
        let mut head = self.lvid.head;
        head.recorded = volume.timestamp(volume.medium.device.now());
        head.next_unique_id = self.next_unique_id.into();
        let mut block = Vec::copy_of(&self.lvid.block)?;
        for row in rows {
            head.put_space(&mut block, row.partition, row.free, row.size)?;
        }
        let usage = IntegrityUse {
            implementation: EntityId::UDFRS,
            summary: self.summary_to_record(volume),
        };

        let (steps, intent_flags) = match state {
            LvidState::Logging(intent) => (intent.steps(), intent.flags()),
            LvidState::Open | LvidState::Closed => (&[][..], 0),
        };
        let at_rest = matches!(state, LvidState::Closed);
        let damaged = volume.is_damaged();
        let flag = |set: bool, flag: u16| if set { flag } else { 0 };
        let flags = flag(self.inherited, Note::INHERITED)
            | intent_flags
            | flag(damaged, Note::DAMAGED)
            | flag(at_rest, Note::AT_REST);
        let note = Note {
            version: Note::version_for(flags).into(),
            flags: flags.into(),
            steps: (steps.len() as u16).into(),
            recorded: head.recorded,
        };
        let is_open = damaged || !at_rest;
        head.state = if is_open {
            Integrity::OPEN
        } else {
            Integrity::CLOSED
        }
        .into();
        let sector = self.lvid.sector;
        let note = is_open.then_some((note, steps));
        head.encode(&mut block, &usage, note, sector.0 as u32, volume.sealer())?;
        commit.put_sector(stage, sector, block)
    }
}
