// SPDX-License-Identifier: GPL-2.0

//! Commits that overwrite descriptors, in stages, and the LVID that brackets them.

use super::{rules, Bookkeeping, Recording, Sealed};
use crate::{
    alloc::{Allocator, Space},
    commit::{Commit, LvidState, PartitionRow, Stage},
    format::{
        address::Sector,
        error::{ErrorKind, Result, ResultExt},
        integrity::Integrity,
        partition::{PartitionMap, SparableMap},
        put,
        tag::{id, Tag},
        view, IntoBytes, U32,
    },
    host::Vec,
    volume::Volume,
};

impl Bookkeeping<'_> {
    fn copy_lvid(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        stage: Stage,
        state: LvidState<'_>,
    ) -> Result {
        let row = |space: &Space, size: Option<u64>| PartitionRow {
            partition: space.partition(),
            // With pseudo-overwrite, only the drive knows what is free (UDF 2.2.6.2).
            free: if rules(volume).records_free_space() {
                space.free_blocks() as u32
            } else {
                Integrity::UNKNOWN
            },
            size: size.map(|size| size as u32),
        };
        let metadata = (self.allocator.entry_space()).map(|space| row(space, self.metadata_blocks));
        let rows = metadata
            .into_iter()
            .chain([row(self.allocator.data_space(), None)]);
        self.counts.copy_to(volume, commit, stage, state, rows)
    }

    fn copy_free_space(&mut self, volume: &Volume, commit: &mut Commit, closing: bool) -> Result {
        let space = self.allocator.space(self.allocator.data_partition());
        space.copy_to(volume, commit, closing)
    }
}

impl Recording {
    pub(super) fn has_staged_writes(&self, volume: &Volume, allocator: &Allocator) -> bool {
        volume.has_unrecorded_damage()
            || !allocator.freed().is_empty()
            || allocator.is_behind()
            || !self.descriptors.is_empty()
    }

    /// Adds the LVID where it is due, and the changes to the record of free space.
    pub(super) fn add_bookkeeping(
        &mut self,
        volume: &Volume,
        mut books: Bookkeeping<'_>,
        commit: &mut Commit,
    ) -> Result {
        let room = books.allocator.prepare_commit()?;
        let damage = volume.has_unrecorded_damage();
        commit.atomically(|commit| {
            if !self.lvid_is_open || damage {
                books.copy_lvid(volume, commit, Stage::Open, LvidState::Open)?;
            }
            if let Some(intent) = books.intent {
                books.copy_lvid(volume, commit, intent.stage(), LvidState::Logging(intent))?;
                books.copy_lvid(volume, commit, Stage::Seal, LvidState::Open)?;
                commit.follow_earlier_writes();
                commit.forbid_pause();
            }
            books.copy_free_space(volume, commit, false)?;
            commit.absorb(&mut self.descriptors)
        })?;

        if damage {
            volume.set_damage_recorded();
        }
        books.allocator.begin_commit(room);
        self.lvid_is_open = true;
        self.has_released =
            (self.has_released || commit.has(Stage::Release)) && !commit.has(Stage::Seal);
        Ok(())
    }

    /// Says whether commits leave the LVID as it is. Recovery uses that to keep an intent on the
    /// disc until it has been carried out.
    pub(crate) fn keep_lvid(&mut self, keep: bool) {
        self.lvid_is_open = keep;
    }

    /// Makes the commit that closes the LVID, if this mount has opened it. All changes have been
    /// committed. A volume that needs a repair is left open.
    pub(crate) fn close(
        &mut self,
        volume: &Volume,
        mut books: Bookkeeping<'_>,
    ) -> Result<Option<Sealed>> {
        if !self.lvid_is_open || books.allocator.is_kept_open() {
            return Ok(None);
        }
        let mut commit = Commit::default();
        match books.copy_free_space(volume, &mut commit, true) {
            Err(error) if error.kind == ErrorKind::NoSpace => return Ok(None),
            result => result?,
        }

        let needs_repair = books.allocator.has_leaked() || books.counts.is_inherited();
        let state = if needs_repair {
            LvidState::Open
        } else {
            LvidState::Closed
        };
        books.copy_lvid(volume, &mut commit, Stage::Seal, state)?;
        retire_worn_tables(volume, &mut commit)?;
        (books.allocator.space(books.allocator.data_partition())).begin_commit();
        if core::mem::take(&mut self.has_released) {
            commit.follow_earlier_writes();
        }
        self.lvid_is_open = false;
        Ok(Some(Sealed { commit, vat: None }))
    }
}

type Change<'a> = dyn FnMut(Stage, u16, Sector, &mut [u8]) -> Result + 'a;

/// Shows `change` each volume descriptor, with the stage in which it may be rewritten. One sequence
/// stays whole while the other is written.
pub(super) fn for_each_descriptor(volume: &Volume, change: &mut Change<'_>) -> Result {
    let sequences = volume.sequences().into_iter().flatten();
    for (extent, stage) in sequences.zip([Stage::Name, Stage::Describe]) {
        let walked = volume.walk_sequence(extent, &mut |id, sector, block| {
            change(stage, id, sector, block)
        });
        if let Err(damage) = walked.or_damage()? {
            volume.medium.device.warn(&damage);
        }
    }
    Ok(())
}

/// Has `commit` take the sparing tables that cannot be written out of the partition maps, as other
/// systems believe the first copy that they can read.
fn retire_worn_tables(volume: &Volume, commit: &mut Commit) -> Result {
    let worn = volume.medium.worn_tables()?;
    if worn.is_empty() {
        return Ok(());
    }
    for_each_descriptor(volume, &mut |stage, id, sector, block| match id {
        id::LOGICAL_VOLUME => commit.put_sector(stage, sector, unlist(block, &worn)?),
        _ => Ok(()),
    })?;
    volume.medium.forget_tables(&worn);
    Ok(())
}

/// Returns the logical volume descriptor in `old`, without the sparing tables at `worn`.
fn unlist(old: &[u8], worn: &[Sector]) -> Result<Vec<u8>> {
    let mut new = Vec::copy_of(old)?;
    for map in PartitionMap::all(old)? {
        let PartitionMap::Sparable(listed) = map? else {
            continue;
        };
        let offset = listed.as_bytes().as_ptr().addr() - old.as_ptr().addr();
        let mut map: SparableMap = *view(old, offset)?;
        (map.tables, map.table_count) = ([U32::ZERO; 4], 0);
        let tables = listed.tables.iter().take(listed.table_count.into());
        let kept = tables.filter(|table| !worn.contains(&table.get().into()));
        for (place, &table) in map.tables.iter_mut().zip(kept) {
            *place = table;
            map.table_count += 1;
        }
        put(&mut new, offset, &map)?;
    }
    Tag::reseal(&mut new).map(|()| new)
}
