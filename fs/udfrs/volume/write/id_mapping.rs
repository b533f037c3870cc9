// SPDX-License-Identifier: GPL-2.0

//! The Unique ID Mapping stream, which leads from a name's unique ID to its file (UDF 3.3.7.1).

use super::{commit::Commit, held_file::HeldFile, Writer};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, Result, ResultExt},
        extent::LongAd,
        id_mapping::{offset_of, MappingEntry, MappingHeader, NAME},
        name::Utf8,
        view, FromBytes, IntoBytes,
    },
    host::{Box, Vec},
    volume::{limit, node::Node, streams::naming, Volume},
};

const LIMIT: (u64, Error) = (limit::ID_MAPPING_BYTES, limit::past::ID_MAPPING_BYTES);

pub(super) struct IdMapping {
    pub(super) file: HeldFile,
    /// The entries in use, valid or not, and how many of them are not.
    count: usize,
    invalid: usize,
}

impl Volume {
    pub(super) fn has_id_mapping(&self) -> Result<bool> {
        Ok(self.find_system_stream(NAME)?.is_some())
    }
}

impl IdMapping {
    pub(super) fn load(volume: &Volume) -> Result<Option<Box<Self>>> {
        let Some([_, node]) = volume.find_system_stream(NAME)? else {
            return Ok(None);
        };
        node.check_mutable()?;
        let bad = Error::corrupt("bad Unique ID Mapping stream").at(node.address);
        let file = HeldFile::load(volume, node, LIMIT)?;
        let count = view::<MappingHeader>(file.bytes(), 0)
            .map_err(|_| bad)?
            .count
            .get() as usize;
        if offset_of(count) > file.bytes().len() {
            return Err(bad);
        }
        let mut mapping = Box::new(Self {
            file,
            count,
            invalid: 0,
        })?;
        mapping.invalid = mapping
            .entries()
            .iter()
            .filter(|entry| !entry.is_valid())
            .count();
        Ok(Some(mapping))
    }

    fn entries(&self) -> &[MappingEntry] {
        let bytes = &self.file.bytes()[offset_of(0)..offset_of(self.count)];
        <[MappingEntry]>::ref_from_bytes(bytes).unwrap_or(&[])
    }

    /// Where the valid entry for `id` is. They are in order, but UDF 2.00 zeroes invalid ones.
    fn position(&self, id: u32) -> Option<usize> {
        let entries = self.entries();
        let found = entries.binary_search_by_key(&id, |entry| entry.unique_id.get());
        let search = || entries.iter().position(|entry| entry.unique_id.get() == id);
        found
            .ok()
            .or_else(search)
            .filter(|&index| entries[index].is_valid())
    }

    fn set_count(&mut self, count: usize) {
        self.count = count;
        self.file.store(0, MappingHeader::new(count).as_bytes());
    }

    /// Drops the invalid entries.
    fn compact(&mut self) {
        let mut kept = 0;
        for index in 0..self.count {
            let entry = self.entries()[index];
            if entry.is_valid() {
                self.file.store(offset_of(kept), entry.as_bytes());
                kept += 1;
            }
        }
        self.invalid = 0;
        self.set_count(kept);
    }
}

impl Writer<'_> {
    /// Makes room in the stream, if there is one, for one more name.
    pub(super) fn plan_mapping(&mut self) -> Result {
        self.with_mapping(|writer, mapping| {
            if 2 * mapping.invalid > mapping.count {
                mapping.compact();
            }
            writer.resize_held(&mut mapping.file, offset_of(mapping.count + 1))
        })
    }

    fn with_mapping(&mut self, work: impl FnOnce(&mut Self, &mut IdMapping) -> Result) -> Result {
        let Some(mut mapping) = self.ledger.id_mapping.take() else {
            return Ok(());
        };
        let result = work(self, &mut mapping);
        self.ledger.id_mapping = Some(mapping);
        result
    }

    /// Takes note of a new name with the unique ID `id`, which [`Writer::plan_mapping`] allowed for.
    pub(super) fn map_name(&mut self, id: u64, parent: BlockAddress, object: BlockAddress) {
        let Some(mapping) = &mut self.ledger.id_mapping else {
            return;
        };
        // The stream has to go once IDs outgrow it. The next mount sees to that.
        let Ok(id) = u32::try_from(id) else {
            self.ledger.leaked = true;
            return;
        };
        let entry = MappingEntry::new(id, parent, object);
        let count = mapping.count;
        mapping.file.store(offset_of(count), entry.as_bytes());
        mapping.set_count(count + 1);
    }

    /// Takes note that the name with the ICB field `icb` is now in `parent`, or gone.
    pub(super) fn remap_name(&mut self, icb: &LongAd, parent: Option<BlockAddress>) {
        let id = icb.unique_id.get();
        let Some(mapping) = &mut self.ledger.id_mapping else {
            return;
        };
        let Some(index) = mapping.position(id) else {
            return;
        };
        let entry = match parent {
            Some(parent) => MappingEntry::new(id, parent, icb.address()),
            None => MappingEntry::new(id, BlockAddress::default(), BlockAddress::default()),
        };
        mapping.invalid += usize::from(parent.is_none());
        mapping.file.store(offset_of(index), entry.as_bytes());
    }

    pub(super) fn record_id_mapping(&mut self, commit: &mut Commit) -> Result {
        self.with_mapping(|writer, mapping| {
            if !mapping.file.has_changes() {
                return Ok(());
            }
            if 2 * mapping.invalid > mapping.count {
                mapping.compact();
            }
            // Room to spare does no harm, so a full volume may keep it.
            let size = offset_of(mapping.count);
            if mapping.file.bytes().len() != size {
                let _ = writer.resize_held(&mut mapping.file, size).or_damage()?;
            }
            writer.record_held(&mut mapping.file, commit)
        })
    }

    /// Has the stream of a volume that was left open list `names`, which are all that there are.
    ///
    /// If it cannot, it is deleted, as UDF allows on such a volume.
    pub(super) fn rebuild_id_mapping(&mut self, names: &mut Vec<MappingEntry>) -> Result {
        let Some([mut directory, stream]) = self.volume.find_system_stream(NAME)? else {
            return Ok(());
        };
        names.sort_unstable_by_key(|entry| entry.unique_id.get());
        let size = offset_of(names.len());
        let possible = self.ledger.state.next_unique_id() <= u32::MAX.into()
            && size as u64 <= limit::ID_MAPPING_BYTES
            && names.is_sorted_by(|a, b| a.unique_id.get() < b.unique_id.get());
        let address = stream.address;
        stream.check_mutable()?;
        let mut stream = match HeldFile::load(self.volume, stream, LIMIT).or_damage()? {
            Ok(mut file) => {
                if possible && self.resize_held(&mut file, size).or_damage()?.is_ok() {
                    file.store(offset_of(0), names.as_bytes());
                    let mut mapping = Box::new(IdMapping {
                        file,
                        count: 0,
                        invalid: 0,
                    })?;
                    mapping.set_count(names.len());
                    self.ledger.id_mapping = Some(mapping);
                    return Ok(());
                }
                file.node
            }
            Err(_) => Node::load(self.volume, address)?,
        };
        let summary = self.ledger.state.summary;
        self.unlink(&mut directory, naming(&Utf8), NAME.as_bytes(), &mut stream)?;
        self.ledger.state.summary = summary;
        self.delete(&mut stream)?;
        self.commit(&mut [&mut directory, &mut stream])
    }
}
