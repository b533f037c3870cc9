// SPDX-License-Identifier: GPL-2.0

//! Copying the changes of a directory to a commit, each in the stage that keeps the disc sound.
//!
//! This is what orders a rename. New names are written in [`Stage::Name`] and [`Stage::Extend`], a
//! moved directory's parent FID in [`Stage::Reparent`], and old names go in [`Stage::Unname`], or
//! pass to a new file then. A block that changes in several stages is written in each, as it is by
//! then.

use super::Directory;
use crate::{
    alloc::Draw,
    commit::{Commit, Stage},
    format::{
        address::{BlockAddress, FileBlock},
        entry::Entry,
        error::{ErrorKind, Result},
        extent::Form,
        fid::Fid,
        tag::Tag,
        view, view_mut,
    },
    host::{Box, Map, Vec},
    inode::{copy_with, NewChain, Version},
    txn::Txn,
    volume::{Replica, Volume},
};
use core::cmp::Ordering;

/// The stages in which a block of a directory can change.
const STAGES: [Stage; 5] = [
    Stage::Fresh,
    Stage::Name,
    Stage::Reparent,
    Stage::Unname,
    Stage::Release,
];

impl Directory {
    /// Adds its changes to `commit`. A failure changes nothing.
    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        if self.is_deleted() || !self.is_dirty() {
            return self.inode.copy_to(txn, commit);
        }
        copy_with(self, txn, commit, Self::plan_copy)?;
        self.contents.changed_blocks = 0;
        self.contents.has_moved = false;
        if self.free_removed_fids(txn.volume).is_err() {
            // It is built anew when it is needed.
            self.contents.index = None;
        }
        Ok(())
    }

    /// Forgets the edits, and lets new FIDs have the room of those that the commit deletes.
    #[inline(never)]
    fn free_removed_fids(&mut self, volume: &Volume) -> Result {
        let (edits, size) = (
            core::mem::replace(&mut self.contents.edits, Map::new()),
            self.size() as u32,
        );
        for (&end, edit) in edits.iter().filter(|(_, edit)| edit.is_removal()) {
            self.unindex(edit.start, edit.hash)?;
            if end <= size {
                self.free_slot(volume, edit.start..end)?;
            }
        }
        self.built_index()?.free.cut(size);
        Ok(())
    }

    /// The size without the deleted FIDs at the end.
    #[inline(never)]
    fn trimmed_size(&mut self, txn: &mut Txn<'_>) -> Result<u64> {
        let whole = self.size();
        // What has left a widened entry or its old blocks shrinks only later. The entry that leads
        // to the new place must not wait until names go.
        let room = self.room_in_entry() as u64;
        let has_moved = self.recorded().is_some_and(|old| {
            (old.embedded && old.size > room) || (!old.embedded && self.contents.has_moved)
        });
        let index = self.contents.index.as_ref();
        let Some(index) = index.filter(|_| self.has_dirty_blocks() && !has_moved) else {
            return Ok(whole);
        };
        let deleted_before = |end: &u32| {
            let removal = self
                .contents
                .edits
                .get(end)
                .filter(|edit| edit.is_removal());
            (removal.map(|edit| edit.start)).or(index.free.ending_at(*end).map(|run| run.start))
        };
        let ends = core::iter::successors(Some(whole as u32), deleted_before);
        let size = ends.last().map_or(whole, u64::from);
        if size == whole || self.has_dirty_extents() || self.embedded().is_some() {
            return Ok(size);
        }
        // Removing a name reserves nothing, so that it works on a full volume. The directory
        // shrinks only if there happens to be room for its new AEDs.
        let blocks = self.chain_length_at(txn, size)?;
        let space = txn.allocator.space(self.location().partition);
        match space.ensure(txn.volume, blocks, Draw::Nothing) {
            Ok(()) => Ok(size),
            Err(error) if error.kind == ErrorKind::NoMemory => Err(error),
            Err(_) => Ok(whole),
        }
    }

    #[inline(never)]
    fn plan_copy(
        &mut self,
        txn: &mut Txn<'_>,
        commit: &mut Commit,
        chain: &mut NewChain,
    ) -> Result<Box<Version>> {
        let (volume, size) = (txn.volume, self.trimmed_size(txn)?);
        let end = volume.medium.block_size.block_from(size);
        let recorded = self.recorded();
        let was_in_blocks = recorded.is_some_and(|recorded| !recorded.embedded);
        let old_size = recorded.map_or(0, |recorded| recorded.size);
        let embeds = size <= self.room_in_entry() as u64
            && match recorded {
                Some(recorded) if recorded.embedded => true,
                Some(_) => size < old_size && txn.policy.embed,
                None => self.embedded().is_some() || txn.policy.embed,
            };

        if txn.rules().appends_directories && !embeds {
            self.append_blocks(txn, size)?;
        }
        let mut version = if embeds {
            self.embedded_version(volume, size)?
        } else if size < self.size() || self.has_dirty_extents() {
            self.describe(txn, commit, chain, size, end)?
        } else {
            self.same_extents()?
        };

        if (was_in_blocks && size < old_size) || !self.only_drops_old_names(txn) {
            commit.forbid_pause();
        }
        let mut last = match size.cmp(&old_size) {
            Ordering::Less => Stage::Unname,
            Ordering::Equal if self.entry_leads_to_nothing_new(size) => self.update_stage(),
            Ordering::Equal | Ordering::Greater => Stage::Name,
        };
        if txn.rules().atomic_commits {
            // No state in between can show, so the last version is all.
        } else if embeds && !was_in_blocks {
            last = self.put_embedded_stages(volume, commit, size.max(old_size), last)?;
        } else {
            let appends_late = self.put_blocks(volume, commit, end)?;
            if appends_late && last == Stage::Name {
                last = Stage::Extend;
            }
            if was_in_blocks && self.has_gained_links() && last >= Stage::Name {
                self.put_raised_count(volume, commit, old_size)?;
            }
        }
        self.put_final_entry(txn, commit, last, &mut version.entry)?;
        Ok(version)
    }

    /// Tells whether its entry keeps the names or the allocation descriptors that it has on the disc.
    fn entry_leads_to_nothing_new(&self, size: u64) -> bool {
        let names_change = self.embedded().is_some() && !self.stages_of(FileBlock(0)).is_empty();
        size == self.size() && !self.has_dirty_extents() && !names_change
    }

    /// Tells whether the next commit removes any of its names.
    pub(crate) fn is_losing_names(&self) -> bool {
        (self.contents.edits.iter()).any(|(_, edit)| edit.is_removal())
    }

    /// Tells whether all that [`Stage::Unname`] does to it is to remove, each with one write, the
    /// old names of moved files.
    fn only_drops_old_names(&self, txn: &Txn<'_>) -> bool {
        let size = txn.volume.medium.block_size;
        self.contents.edits.iter().all(|(&end, edit)| {
            let Some(old) = (edit.replaces.as_ref()).filter(|old| old.until == Stage::Unname)
            else {
                return true;
            };
            edit.is_removal()
                && size.block_of(edit.start.into()) == size.block_of((end - 1).into())
                && view::<Fid>(&old.bytes, 0)
                    .is_ok_and(|fid| txn.names.has_moved(fid.icb.address()))
        })
    }

    /// For a directory that stays in its entry, adds a version with both the new names and the old,
    /// if it needs one. Returns the stage of the last version, which is not before `last`.
    #[inline(never)]
    fn put_embedded_stages(
        &mut self,
        volume: &Volume,
        commit: &mut Commit,
        size: u64,
        mut last: Stage,
    ) -> Result<Stage> {
        if self.recorded().is_none() {
            return Ok(last);
        }
        let stages = self.stages_of(FileBlock(0));
        if stages.has(Stage::Unname) {
            last = Stage::Unname;
        } else if stages.has(Stage::Reparent) {
            last = last.max(Stage::Reparent);
        }
        if (stages.has(Stage::Fresh) || stages.has(Stage::Name)) && last > Stage::Name {
            let mut entry = self.embedded_entry(volume, Stage::Name, size)?;
            self.put_entry(volume, commit, Stage::Name, &mut entry)?;
        }
        Ok(last)
    }

    /// Adds the entry with its `old_size` and its new link count, which has to rise before the name
    /// of a subdirectory appears.
    #[inline(never)]
    fn put_raised_count(&self, volume: &Volume, commit: &mut Commit, old_size: u64) -> Result {
        let mut entry = self.entry().with_content(&self.entry().content)?;
        entry.set_size(old_size);
        // The old descriptors may fit only the FE that this EFE was.
        if entry.content.len() > self.room_in_entry() {
            entry.set_extended(false);
        }
        self.put_entry(volume, commit, self.update_stage(), &mut entry)
    }

    /// Adds the changed blocks before `end`, in each stage that changes them. Returns whether any
    /// appended name is written only in [`Stage::Name`].
    #[inline(never)]
    fn put_blocks(&mut self, volume: &Volume, commit: &mut Commit, end: FileBlock) -> Result<bool> {
        let (mut from, mut appends_late) = (FileBlock(0), false);
        while let Some(block) = self.next_dirty_block(from).filter(|&block| block < end) {
            from = block + 1;
            let stages = self.stages_of(block);
            let address = self.written_at(volume, block)?.address;
            for stage in STAGES.into_iter().filter(|&stage| stages.has(stage)) {
                // Appended names show only with the directory's entry, but those in place at once.
                // A block with both has to wait for the files that it names.
                if stage != Stage::Fresh || !stages.has(Stage::Name) {
                    let bytes = self.block_after(volume, block, stage.max(Stage::Name), address)?;
                    commit.put(volume, stage, address, bytes)?;
                } else {
                    appends_late = true;
                }
            }
        }
        Ok(appends_late)
    }

    #[inline(never)]
    fn embedded_version(&mut self, volume: &Volume, size: u64) -> Result<Box<Version>> {
        Version::embedded(self.embedded_entry(volume, Stage::Release, size)?)
    }

    /// The entry with the first `size` bytes embedded, as they are after `stage`.
    #[inline(never)]
    fn embedded_entry(&mut self, volume: &Volume, stage: Stage, size: u64) -> Result<Entry> {
        let bytes = self.block_after(volume, FileBlock(0), stage, self.location())?;
        let mut entry = self.entry().with_content(&bytes[..size as usize])?;
        entry.set_form(Form::Embedded);
        entry.set_size(size);
        entry.fields.blocks_recorded = 0.into();
        Ok(entry)
    }

    /// A `block` as it is after `stage`, for writing to `address`.
    fn block_after(
        &mut self,
        volume: &Volume,
        block: FileBlock,
        stage: Stage,
        address: BlockAddress,
    ) -> Result<Vec<u8>> {
        let mut bytes = volume.medium.new_block()?;
        self.read_block(volume, block, Replica::Main, &mut bytes)?;
        let first = volume.medium.block_size.bytes(block.0) as u32;
        let span = first..first + bytes.len() as u32;
        let edits = &self.contents.edits;
        let following = |&end: &u32| edits.ceiling(&(end + 1));
        // The edits of later stages are undone.
        for end in core::iter::successors(following(&span.start), following) {
            let Some(edit) = edits.get(&end).filter(|edit| edit.start < span.end) else {
                break;
            };
            let Some(old) = &edit.replaces else {
                continue;
            };
            // A FID that crosses a block is deleted by its flag alone, which one write can set. The
            // rest of it changes in a later stage.
            let crosses = edit.start < span.start || end > span.end;
            let flag_only = crosses && stage == Stage::Unname && edit.is_removal();
            if stage < old.until || flag_only {
                for at in edit.start.max(span.start)..end.min(span.end) {
                    let index = (at - edit.start) as usize;
                    let is_flag = flag_only && index == core::mem::offset_of!(Fid, characteristics);
                    bytes[(at - span.start) as usize] =
                        old.bytes[index] | if is_flag { Fid::DELETED } else { 0 };
                }
            }
        }

        // The first block's FIDs may have come from the directory's entry, or be going there. If
        // none crosses a block, those of any block may have moved.
        let may_have_moved = block.0 == 0 || self.contents.has_crossing_fids == Some(false);
        let mut offset = 0;
        while may_have_moved && u64::from(first) + (offset as u64) < self.size() {
            let Ok(fid) = view::<Fid>(&bytes, offset).copied() else {
                break;
            };
            view_mut::<Tag>(&mut bytes, offset)?.relocate(address.block);
            offset += fid.size();
        }
        Ok(bytes)
    }
}
