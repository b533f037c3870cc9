// SPDX-License-Identifier: GPL-2.0

//! The rule that the unique ID mapping stream lists every name, and nothing else.

use super::walk::{Path, Walk};
use crate::{
    disc::file::File,
    finding::{Finding, Problem},
    fix::Fix,
};
use udfrs_core::format::{
    address::BlockAddress,
    id_mapping::{MappingEntry, MappingHeader, NAME},
    FromBytes, IntoBytes,
};

const MOST_BYTES: u64 = 1 << 30;

pub(super) struct IdMapping {
    address: BlockAddress,
    /// The valid entries, in the order of their bytes. None if the stream is unreadable.
    entries: Option<Vec<MappingEntry>>,
    matched: usize,
    missing: usize,
    removal: Fix,
}

impl IdMapping {
    /// Looks for the entry of a name in `parent` that has this `id` and leads to `object`.
    pub(super) fn expect(&mut self, id: u32, parent: BlockAddress, object: BlockAddress) {
        let wanted = MappingEntry::new(id, parent, object);
        let entries = self.entries.as_deref().unwrap_or_default();
        match entries.binary_search_by_key(&wanted.as_bytes(), IntoBytes::as_bytes) {
            Ok(_) => self.matched += 1,
            Err(_) => self.missing += 1,
        }
    }
}

fn valid_entries(data: &[u8]) -> Option<Vec<MappingEntry>> {
    let (header, rest) = MappingHeader::ref_from_prefix(data).ok()?;
    let count = header.count.get() as usize;
    let (all, _) = <[MappingEntry]>::ref_from_prefix_with_elems(rest, count).ok()?;
    let mut entries: Vec<_> = all.iter().copied().filter(MappingEntry::is_valid).collect();
    entries.sort_unstable_by(|a, b| a.as_bytes().cmp(b.as_bytes()));
    Some(entries)
}

impl Walk<'_> {
    pub(super) fn note_system_stream(&mut self, file: &File, name: &[u8], removal: Fix) {
        if name == NAME.as_bytes() {
            let data = self.disc.read_data(file, MOST_BYTES).ok();
            let entries = data.as_deref().and_then(valid_entries);
            self.id_mapping = Some(IdMapping {
                address: file.address,
                entries,
                matched: 0,
                missing: 0,
                removal,
            });
        }
    }

    pub(super) fn check_id_mapping(&mut self) {
        let Some(mapping) = self.id_mapping.take() else {
            return;
        };
        let detail = match mapping
            .entries
            .map(|all| all.len().saturating_sub(mapping.matched))
        {
            Some(0) if mapping.missing == 0 => return,
            Some(extra) => format!(
                "it lacks {} names, and has {extra} that do not exist",
                mapping.missing
            ),
            None => "it cannot be read".into(),
        };
        let finding = Finding::new(Problem::IdMappingStale, mapping.address, detail);
        let name = format!("(system):{NAME}");
        self.report(Path::top(name.as_bytes()), finding.fix(mapping.removal));
    }
}
