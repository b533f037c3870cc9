// SPDX-License-Identifier: GPL-2.0

//! What the integrity descriptor says while a volume is being written (UDF 2.2.6).

use super::commit::{Commit, Stage};
use crate::{
    format::{
        error::{Error, Result},
        ident::EntityId,
        integrity::{usable_unique_id, Integrity, IntegrityUse, Summary},
        note::Note,
        put,
        revision::{NEWEST_REVISION, UDF_2_01},
        tag::id,
        FromZeros, U32,
    },
    host::Vec,
    volume::{integrity::IntegrityRecord, intent::Intent, Volume},
};

pub(super) struct State {
    record: IntegrityRecord,

    /// Whether another system left the volume in a state that only fsck may put right.
    pub(super) inherited: bool,
    pub(super) summary: Summary,
    next_unique_id: u64,
}

/// What a descriptor is written to say.
#[derive(Clone, Copy)]
pub(super) enum Saying<'a> {
    Open,
    Intending(&'a Intent),
    /// A damaged volume stays open all the same, and its note says that it is at rest.
    Closed,
}

impl Volume {
    /// Reads the prevailing descriptor again, since the volume may have been written meanwhile.
    pub(in crate::volume) fn current_integrity(&self) -> Result<IntegrityRecord> {
        let missing = Error::read_only("no valid integrity descriptor");
        self.read_integrity(self.layout.integrity.as_ref().ok_or(missing)?.sector)?
            .ok_or(missing)
    }
}

impl State {
    pub(super) fn new(record: IntegrityRecord) -> Self {
        let note = record.note().map(|(note, _)| note.flags.get());
        Self {
            inherited: record.is_open() && note.is_none_or(|flags| flags & Note::INHERITED != 0),
            summary: record
                .usage()
                .map_or(Summary::new_zeroed(), |usage| usage.summary),
            next_unique_id: usable_unique_id(record.head.next_unique_id.get()),
            record,
        }
    }

    pub(super) fn next_unique_id(&self) -> u64 {
        self.next_unique_id
    }

    /// Makes sure that `id` is never given out.
    pub(super) fn use_unique_id(&mut self, id: u64) {
        self.next_unique_id = self
            .next_unique_id
            .max(usable_unique_id(id.saturating_add(1)));
    }

    /// Adds `change` to the count of directories, or of other names.
    pub(super) fn count(&mut self, directory: bool, change: i32) {
        let count = match directory {
            true => &mut self.summary.directories,
            false => &mut self.summary.files,
        };
        count.set(count.get().saturating_add_signed(change));
    }

    /// The counts and revisions to record.
    pub(super) fn written_summary(&self, volume: &Volume) -> Summary {
        // Nothing is written that the revision of the volume lacks (UDF 2.2.6.4).
        let written = volume.revision().clamp(UDF_2_01, NEWEST_REVISION);
        Summary {
            maximum_write: self.summary.maximum_write.get().max(written).into(),
            ..self.summary
        }
    }

    /// Adds the descriptor to `commit`, with the free blocks of each partition, and its size if
    /// that can change.
    pub(super) fn record(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        (stage, saying): (Stage, Saying<'_>),
        partitions: impl Iterator<Item = (u16, u64, Option<u64>)>,
    ) -> Result {
        let mut head = self.record.head;
        head.recorded = volume.timestamp(volume.medium.device.now());
        head.next_unique_id = self.next_unique_id.into();
        let mut block = Vec::copy_of(&self.record.block)?;
        for (partition, free, size) in partitions {
            for (offset, blocks) in head
                .free_offset(partition)
                .zip(Some(free))
                .into_iter()
                .chain(head.size_offset(partition).zip(size))
            {
                put(&mut block, offset, &U32::new(blocks as u32))?;
            }
        }

        let usage = IntegrityUse {
            implementation: EntityId::UDFRS,
            summary: self.written_summary(volume),
        };
        let start = head.use_offset();
        block[start..].fill(0);
        let mut end = put(&mut block, start, &usage)?;
        head.state = Integrity::CLOSED.into();
        let (at_rest, damaged) = (matches!(saying, Saying::Closed), volume.is_damaged());
        if damaged || !at_rest {
            let (steps, guarded) = match saying {
                Saying::Intending(intent) => (&*intent.steps, intent.guarded),
                _ => (&[][..], false),
            };
            let flag = |set: bool, flag: u16| if set { flag } else { 0 };
            let flags = flag(self.inherited, Note::INHERITED)
                | flag(guarded, Note::GUARDED)
                | flag(damaged, Note::DAMAGED)
                | flag(at_rest, Note::AT_REST);
            let note = Note {
                version: Note::VERSION.into(),
                flags: flags.into(),
                steps: (steps.len() as u16).into(),
                recorded: head.recorded,
            };
            end = put(&mut block, end, &note)?;
            end = put(&mut block, end, steps)?;
            head.state = Integrity::OPEN.into();
        }
        head.implementation_length = ((end - start) as u32).into();
        put(&mut block, 0, &head)?;
        let sector = self.record.sector;
        (volume.layout.sealer).seal(&mut block[..end], id::INTEGRITY, sector.0 as u32)?;
        commit.put_sector(stage, sector, block)
    }
}
