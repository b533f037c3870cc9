// SPDX-License-Identifier: GPL-2.0

//! The search for files that have lost their names.

use super::{
    names::may_be_named,
    walk::{Path, Pending, Role, Walk},
};
use crate::{
    disc::{
        file::File,
        space::{free_in, SpaceMap},
    },
    finding::{Finding, Problem},
    fix::Fix,
    runs::{run_at, Run, Runs},
};
use std::collections::{BTreeMap, BTreeSet};
use udfrs_core::format::{
    address::BlockAddress,
    entry::{file_type, Entry},
    fid::Fid,
    slice,
    tag::{id, Tag},
    view,
};

/// What lies in the blocks that nothing in the tree owns.
#[derive(Default)]
struct Strays {
    /// File entries whose link count is not 0, with a rank. Directories rank first, as they may
    /// name the others.
    entries: Vec<(u8, BlockAddress)>,
    /// The names in the remains of directories.
    names: BTreeMap<BlockAddress, Vec<u8>>,
}

/// Whether one byte fills `block`, as it does most of a new medium. Slices compare quickly.
fn is_blank(block: &[u8]) -> bool {
    block
        .split_first()
        .is_none_or(|(_, rest)| block.starts_with(rest))
}

impl Strays {
    fn examine(&mut self, address: BlockAddress, block: &[u8]) {
        if is_blank(block) {
            return;
        }
        if let Ok(entry) = Entry::decode(block, address.block) {
            let fields = &entry.fields;
            let rank = match entry.file_type() {
                file_type::DIRECTORY => 0,
                _ if fields.stream_directory.target().is_some() => 1,
                _ => 2,
            };
            // Only the root and the system streams have no unique ID.
            let is_system = rank == 2 && fields.end.unique_id.get() == 0;
            if fields.base.link_count.get() != 0 && may_be_named(entry.file_type()) && !is_system {
                self.entries.push((rank, address));
            }
            return;
        }
        for offset in (0..block.len()).step_by(4) {
            let Ok(fid) = view::<Fid>(block, offset) else {
                break;
            };
            if fid.tag.id.get() == id::FILE_IDENTIFIER
                && fid.tag.location.get() == address.block
                && !fid.is(Fid::DELETED | Fid::PARENT)
                && Tag::intact(&block[offset..]).is_ok()
            {
                let name = slice(block, offset + fid.name_offset(), fid.name_length.into());
                self.names
                    .extend(name.map(|name| (fid.icb.address(), name.to_vec())));
            }
        }
    }
}

impl Walk<'_> {
    /// Reports the files in `partition` that have no name, and claims their blocks.
    pub(super) fn find_orphans(&mut self, maps: &[SpaceMap], partition: u16) {
        let free = match free_in(maps, partition) {
            Some(free) => free,
            // Without a record of free space, deleted files look like lost ones. So search only if
            // the volume is damaged.
            None if self.disc.is_overwritable() && self.findings.has_damage() => Runs::default(),
            None => return,
        };
        let unowned: Vec<Run> = (free.gaps(self.disc.blocks_of(partition)))
            .flat_map(|run| self.structures.gaps(run))
            .flat_map(|run| self.data.gaps(run))
            .collect();
        let mut strays = Strays::default();
        for (address, block) in unowned.into_iter().flat_map(|run| self.disc.scan(run, 0)) {
            strays.examine(address, &block);
        }

        // An orphan in an orphaned directory needs no name of its own: reconnecting the directory
        // restores it.
        let mut named = BTreeSet::new();
        let directories = strays.entries.iter().filter(|(rank, _)| *rank == 0);
        for file in directories.filter_map(|(_, at)| self.disc.read_file(*at).ok()) {
            let directory = self.disc.read_directory(&file);
            let names = directory.slots().filter(|slot| slot.is_name());
            named.extend(names.map(|slot| slot.fid.icb.address()));
        }
        strays
            .entries
            .sort_by_key(|&(rank, address)| (rank, named.contains(&address), address));
        for (_, address) in strays.entries {
            let run = run_at(address, 1);
            if self.structures.touches(&run) || self.data.touches(&run) {
                continue;
            }
            if let Ok(file) = self.disc.read_file(address) {
                self.adopt(&file);
                let detail = if file.is_directory() {
                    "a directory".into()
                } else {
                    format!("{} bytes", file.entry.size())
                };
                let fix = Fix::Reconnect(address, strays.names.remove(&address));
                self.findings
                    .add(Finding::new(Problem::Orphan, address, detail).fix(fix));
            }
        }
    }

    /// Claims the blocks of an orphan. What is wrong with it matters only once it has a name.
    fn adopt(&mut self, file: &File) {
        let findings = std::mem::take(&mut self.findings);
        let (address, path) = (file.address, Path::top(b"?"));
        if file.is_directory() {
            self.pending.push(Pending {
                address,
                path: path.keep(),
                role: Role::Named,
                parent: address,
                offset: None,
            })
        } else {
            self.visit(file, path, Role::Named)
        }
        self.drain();
        self.findings = findings;
    }
}
