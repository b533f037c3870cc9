// SPDX-License-Identifier: GPL-2.0

//! The rule that the unique ID mapping stream lists every name, and nothing else.

use super::walk::{Path, Walk};
use crate::{
    disc::{file::File, is_blank},
    finding::{Finding, Problem},
    fix::Fix,
    record::{id_mapping_entry, ID_MAPPING, ID_MAPPING_COUNT, ID_MAPPING_ENTRY, ID_MAPPING_HEADER},
};
use udfrs_core::format::{address::BlockAddress, slice, view, U32};

const MOST_BYTES: u64 = 1 << 30;

pub(super) struct IdMapping {
    address: BlockAddress,
    /// The valid entries, in the order of their bytes. None if the stream is unreadable.
    entries: Option<Vec<[u8; ID_MAPPING_ENTRY]>>,
    matched: usize,
    missing: usize,
    removal: Fix,
}

impl IdMapping {
    /// Looks for the entry of a name in `parent` that has this `id` and leads to `object`.
    pub(super) fn expect(&mut self, id: u32, parent: BlockAddress, object: BlockAddress) {
        let wanted = id_mapping_entry(id, parent, object);
        match self
            .entries
            .as_ref()
            .is_some_and(|all| all.binary_search(&wanted).is_ok())
        {
            true => self.matched += 1,
            false => self.missing += 1,
        }
    }
}

fn valid_entries(data: &[u8]) -> Option<Vec<[u8; ID_MAPPING_ENTRY]>> {
    let count = view::<U32>(data, ID_MAPPING_COUNT).ok()?.get() as usize;
    let all = slice(data, ID_MAPPING_HEADER, count * ID_MAPPING_ENTRY).ok()?;
    let valid = all
        .chunks(ID_MAPPING_ENTRY)
        .filter(|entry| !is_blank(&entry[size_of::<U32>()..]));
    let mut entries: Vec<_> = valid.filter_map(|entry| entry.try_into().ok()).collect();
    entries.sort_unstable();
    Some(entries)
}

impl Walk<'_> {
    pub(super) fn note_system_stream(&mut self, file: &File, name: &[u8], removal: Fix) {
        if name == ID_MAPPING.as_bytes() {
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
        let name = format!("(system):{ID_MAPPING}");
        self.report(Path::top(name.as_bytes()), finding.fix(mapping.removal));
    }
}
