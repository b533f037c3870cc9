// SPDX-License-Identifier: GPL-2.0

//! The rules for the entries of a directory.

use super::walk::{Links, Path, Pending, Role, Walk};
use crate::{
    disc::{
        directory::{Directory, Slot},
        file::File,
        is_blank,
    },
    finding::{Finding, Problem},
    fix::{Edit, Fix},
};
use std::collections::{HashMap, HashSet};
use udfrs_core::format::{
    address::BlockAddress,
    descriptor::access,
    entry::file_type,
    error::{Error, Place},
    fid::Fid,
    integrity::FIRST_UNIQUE_ID,
    name::{deleted_compression, WIDE},
    revision::{UDF_2_00, UDF_2_01},
    tag::{id, Tag},
};
use udfrs_core::volume::limit;

const NAMES_PER_PROGRESS: u64 = 1024;

/// The directory whose entries are being checked.
#[derive(Clone, Copy)]
struct Holder<'a> {
    file: &'a File,
    data: &'a Directory,
    role: Role,
}

impl Holder<'_> {
    fn edit(&self, edit: Edit) -> Fix {
        Fix::Directory(self.file.address, edit)
    }
}

/// Tells whether a file of this type may have a name in the tree.
pub(super) fn may_be_named(kind: u8) -> bool {
    use file_type::*;
    matches!(
        kind,
        UNSPECIFIED
            | DIRECTORY
            | REGULAR
            | BLOCK_DEVICE
            | CHARACTER_DEVICE
            | FIFO
            | SOCKET
            | SYMLINK
            | REAL_TIME
    )
}

impl Walk<'_> {
    /// Checks the entries of a directory, and visits the files that they name.
    pub(super) fn list(&mut self, file: &File, data: &Directory, own: &Pending) {
        let holder = Holder {
            file,
            data,
            role: own.role,
        };
        let path = own.path.get();
        let prefix = Some(self.enter(path, own.role));
        let mut names = HashSet::<Box<[u8]>>::new();
        let (mut parents, first_pending) = (0, self.pending.len());
        for part in data.parts() {
            let slot = match part {
                Ok(slot) => slot,
                Err(lost) => {
                    let detail = format!("bytes {} to {}", lost.start, lost.end - 1);
                    let finding =
                        Finding::new(Problem::DirectoryDamaged, data.block_at(lost.start), detail);
                    self.report(path, finding.fix(holder.edit(Edit::Rewrite)));
                    continue;
                }
            };
            let place = data.block_at(slot.offset);
            let name = slot.name().filter(|_| slot.is_name());
            let named = name.as_ref().map_or(path, |name| Path { prefix, name });
            self.check_slot(holder, &slot, named);
            if slot.is_parent() {
                parents += 1;
                self.check_parent(holder, &slot, own);
            } else if !slot.is_name() {
                self.deleted
                    .extend(slot.fid.icb.target().map(|target| (target, place)));
            } else {
                let problem = match &name {
                    None => Some(Problem::NameInvalid),
                    Some(name) => {
                        (!names.insert((**name).into())).then_some(Problem::NameDuplicate)
                    }
                };
                if let Some(problem) = problem {
                    let fix = holder.edit(Edit::Rename(slot.offset));
                    self.report(named, Finding::new(problem, place, "").fix(fix));
                }
                let name = name.as_deref().unwrap_or(b"?");
                self.follow(holder, &slot, Path { prefix, name });
            }
        }
        if parents != 1 {
            let fix = holder.edit(Edit::Parent(own.parent));
            let finding = Finding::new(Problem::ParentMissing, data.block_at(0), "").fix(fix);
            self.report(path, finding);
        }
        if self.disc.revision() < UDF_2_01 {
            self.check_deleted_names(data, path);
        }
        // Subdirectories tend to lie in the order of their names.
        self.pending[first_pending..].reverse();
    }

    /// Before UDF 2.01, it is not certain that a deleted entry may repeat a name. One of a single
    /// character has no room for a unique one.
    fn check_deleted_names(&mut self, data: &Directory, path: Path<'_>) {
        let mut seen = HashMap::new();
        let repeats = |slot: &Slot<'_>| {
            let (name, is_deleted) = (slot.recorded_name(), slot.fid.is(Fid::DELETED));
            let earlier = seen.insert(name.get(1..).unwrap_or_default().to_vec(), is_deleted);
            name.len() > 2 && earlier.is_some_and(|was_deleted| was_deleted || is_deleted)
        };
        if let Some(slot) = data.slots().find(repeats) {
            let place = data.block_at(slot.offset);
            self.report(path, Finding::new(Problem::DeletedNameRepeats, place, ""));
        }
    }

    fn check_slot(&mut self, holder: Holder<'_>, slot: &Slot<'_>, path: Path<'_>) {
        let (fid, place) = (slot.fid, holder.data.block_at(slot.offset));
        if !slot.intact {
            let fix = holder.edit(Edit::Rewrite);
            let size = self.disc.size;
            let problem = if size.within(slot.offset as u64) + slot.bytes.len() > size.length() {
                Problem::NameTorn
            } else {
                Problem::NameDamaged
            };
            return self.report(path, Finding::new(problem, place, "").fix(fix));
        }
        let covered = Tag::SIZE + usize::from(fid.tag.crc_length.get());
        self.check_tag(&fid.tag, covered == slot.bytes.len(), place, path);

        let padding = usize::from(fid.implementation_length.get());
        let name = slot.recorded_name();
        let marked = name.first().is_none_or(|&id| id == deleted_compression(id));
        let is_wide = name.first() == Some(&deleted_compression(WIDE));
        let least_marked = if is_wide { 9 } else { 5 };
        let write_once = self
            .disc
            .partition(place.partition)
            .is_ok_and(|p| p.access() == access::WRITE_ONCE);
        let split = self.disc.size.within(slot.offset as u64) + Tag::SIZE > self.disc.size.length();
        let modern = self.disc.revision() >= UDF_2_00;
        let rules = [
            (
                fid.tag.location.get() != place.block,
                "its tag names another block",
            ),
            (fid.version.get() != 1, "its version is not 1"),
            (
                padding % 4 != 0 || (1..Fid::LEAST_PADDING).contains(&padding),
                "bad length of implementation use",
            ),
            (
                !is_blank(&slot.bytes[fid.name_offset() + name.len()..]),
                "its padding is not zero",
            ),
            (
                fid.is(Fid::DELETED) && !marked && self.disc.revision() >= UDF_2_01,
                "it is deleted, and its name is not marked so",
            ),
            (
                marked
                    && self.disc.revision() < UDF_2_01
                    && (1..least_marked).contains(&name.len()),
                "before UDF 2.01, its name is too short to be marked as deleted",
            ),
            (modern && write_once && split, "its tag lies in two blocks"),
            (
                !fid.is(Fid::DELETED) && fid.icb.target().is_none(),
                "its ICB has no length",
            ),
        ];
        self.flag(path, Problem::NameForm, place, rules);
    }

    fn check_parent(&mut self, holder: Holder<'_>, slot: &Slot<'_>, own: &Pending) {
        let (path, place) = (own.path.get(), holder.data.block_at(slot.offset));
        let recorded = slot.fid.icb.address();
        if recorded != own.parent {
            let finding = Finding::figure(
                Problem::ParentWrong,
                place,
                recorded.block,
                own.parent.block,
            );
            return self.report(path, finding.fix(holder.edit(Edit::Parent(own.parent))));
        }
        let Ok(parent) = self.disc.read_file(own.parent) else {
            return;
        };
        let stale = slot.fid.icb.unique_id.get() != parent.unique_id() as u32;
        let rules = [
            (slot.offset != 0, "the parent entry is not the first"),
            (slot.fid.name_length != 0, "the parent entry has a name"),
            (
                slot.fid.is(Fid::DIRECTORY) != parent.is_directory(),
                "the parent entry has the wrong directory bit",
            ),
        ];
        self.flag(path, Problem::NameForm, place, rules);
        if self.disc.revision() >= UDF_2_00 && stale {
            let detail = "the parent entry lacks the parent's unique ID";
            let finding = Finding::new(Problem::NameForm, place, detail);
            self.report(path, finding.fix(holder.edit(Edit::Parent(own.parent))));
        }
    }

    /// Tells whether a name in `holder` points at the wrong block, where a `file` lies that it
    /// cannot have named.
    ///
    /// The type alone does not show that, as it may be the type that is damaged.
    fn is_misled(&self, holder: Holder<'_>, file: &File) -> bool {
        let in_tree = !matches!(holder.role, Role::Stream(_));
        match file.entry.file_type() {
            _ if self.disc.is_system_file(file.address) => true,
            _ if !in_tree && file.is_directory() => true,
            file_type::STREAM_DIRECTORY => {
                self.disc.belongs_to_a_file(file)
                    || self.disc.read_directory(file).parent() != Some(holder.file.address)
            }
            file_type::ATTRIBUTES => {
                let space = self.disc.read_data(file, limit::ATTRIBUTE_FILE_BYTES);
                let tag = space.and_then(|space| Tag::intact(&space).copied());
                tag.is_ok_and(|tag| tag.id.get() == id::ATTRIBUTE_HEADER)
            }
            _ => false,
        }
    }

    /// Goes to the file that `slot` names.
    fn follow(&mut self, holder: Holder<'_>, slot: &Slot<'_>, path: Path<'_>) {
        let (address, place) = (slot.fid.icb.address(), holder.data.block_at(slot.offset));
        let role = match holder.role {
            Role::Stream(id) => Role::Stream(id),
            _ => Role::Named,
        };
        let remove = || holder.edit(Edit::Remove(slot.offset));
        let read = self.disc.read_file(address).and_then(|file| {
            if self.is_misled(holder, &file) {
                Err(Error::corrupt("a file of another kind is there").at(address))
            } else {
                Ok(file)
            }
        });
        let file = match read {
            Ok(file) => file,
            Err(error) => {
                return self.report(
                    path,
                    Finding::from_error(Problem::EntryLost, error).fix(remove()),
                )
            }
        };
        if slot.fid.is(Fid::DIRECTORY) != file.is_directory() {
            let fix = holder.edit(Edit::Retype(slot.offset));
            self.report(path, Finding::new(Problem::NameType, place, "").fix(fix));
        }

        let id = slot.fid.icb.unique_id.get();
        if role == Role::Named && self.disc.revision() >= UDF_2_00 {
            self.name_ids.push(id);
            self.totals.highest_id = self.totals.highest_id.max(id.into());
            self.id_mapping
                .iter_mut()
                .for_each(|map| map.expect(id, holder.file.address, address));
            let reserved = u64::from(id) < FIRST_UNIQUE_ID;
            let rules = [(reserved, "in the directory entry")];
            self.flag(path, Problem::UniqueIdReserved, place, rules);
        }
        if file.is_directory() {
            let (parent, offset) = (holder.file.address, Some(slot.offset));
            return self.pending.push(Pending {
                address,
                path: path.keep(),
                role,
                parent,
                offset,
            });
        }

        if !self.is_visited(address) {
            self.visit(&file, path, role);
            if role == Role::Stream(0) {
                self.note_system_stream(&file, path.name, remove());
            }
            if file.is_stream() && role != Role::Stream(file.unique_id()) {
                self.stray_streams.insert(address, (path.keep(), remove()));
            }
        } else if role == Role::Named
            && (!file.is_stream() || self.stray_streams.contains_key(&address))
        {
            let first = || Links {
                recorded: file.link_count(),
                found: 1,
                path: path.keep(),
            };
            self.links.entry(address).or_insert_with(first).found += 1;
        } else {
            // A stream keeps the name in its own stream directory, whichever came first.
            let is_own = role == Role::Stream(file.unique_id());
            let stray = is_own.then(|| self.stray_streams.remove(&address));
            let (path, fix) = stray.flatten().unwrap_or((path.keep(), remove()));
            let finding = Finding::new(Problem::DirectoryLinked, address, "").fix(fix);
            self.report(path.get(), finding);
        }
        self.totals.files += u64::from(role == Role::Named);
        if self.totals.files % NAMES_PER_PROGRESS == 0 {
            self.show_progress();
        }
    }

    /// Checks what can be told only when all names have been seen.
    pub(super) fn check_names(&mut self) {
        let mut ids = std::mem::take(&mut self.name_ids);
        ids.sort_unstable();
        let shared = |pair: &&[u32]| pair[0] == pair[1] && u64::from(pair[0]) >= FIRST_UNIQUE_ID;
        // The IDs of names repeat by design once the counter has passed 32 bits.
        if let Some(pair) = ids
            .windows(2)
            .find(shared)
            .filter(|_| self.totals.highest_id <= u32::MAX.into())
        {
            let detail = format!("two names have the unique ID {}", pair[0]);
            self.findings
                .add(Finding::new(Problem::NameForm, Place::Nowhere, detail));
        }
        for (target, place) in std::mem::take::<Vec<(_, BlockAddress)>>(&mut self.deleted) {
            let detail = "it is deleted, and still leads to its freed file";
            self.findings
                .add_if(!self.is_visited(target), Problem::NameForm, place, detail);
        }
    }
}
