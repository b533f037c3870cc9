// SPDX-License-Identifier: GPL-2.0

//! The Unique ID Mapping stream, which leads from a name's unique ID to its file (UDF 3.3.7.1).

use super::{commit::Commit, held_file::HeldFile, Writer};
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, Result, ResultExt},
        extent::LongAd,
        id_mapping::{MappingEntry, MappingHeader, NAME},
        ident::EntityId,
        name::Utf8,
        view, FromBytes, FromZeros, IntoBytes,
    },
    host::Box,
    volume::{directory::Naming, limit, node::Node, Volume},
};

const NAMING: Naming<'static> = Naming {
    charset: &Utf8,
    unhide: true,
    undelete: false,
};

pub(super) struct IdMapping {
    pub(super) file: HeldFile,
    /// The entries in use, valid or not, and how many of them are not.
    count: usize,
    invalid: usize,
}

fn offset_of(index: usize) -> usize {
    size_of::<MappingHeader>() + index * size_of::<MappingEntry>()
}

impl Volume {
    /// The system stream directory and the mapping stream, if there is one.
    fn find_id_mapping(&self) -> Result<Option<[Box<Node>; 2]>> {
        let file_set = self.read_file_set(self.layout.file_set.address)?;
        let Some(address) = self.system_streams(&file_set) else {
            return Ok(None);
        };
        let mut directory = Node::load_system(self, address)?;
        let found = directory.lookup(self, NAMING, NAME.as_bytes())?;
        found
            .map(|found| Ok([directory, Node::load(self, found.address)?]))
            .transpose()
    }
}

impl IdMapping {
    pub(super) fn load(volume: &Volume) -> Result<Option<Box<Self>>> {
        let Some([_, node]) = volume.find_id_mapping()? else {
            return Ok(None);
        };
        let bad = Error::corrupt("bad Unique ID Mapping stream").at(node.address);
        let file = HeldFile::load(volume, node, limit::ID_MAPPING_BYTES)?;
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
        // The IDs that files without a name use up would leave gaps, so there is no index mode.
        let header = MappingHeader {
            implementation: EntityId::UDFRS,
            count: (count as u32).into(),
            ..MappingHeader::new_zeroed()
        };
        self.count = count;
        self.file.store(0, header.as_bytes());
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

    /// Deletes the stream of a volume that was left open, as it may be out of date.
    pub(super) fn drop_id_mapping(&mut self) -> Result {
        let Some([mut directory, mut stream]) = self.volume.find_id_mapping()? else {
            return Ok(());
        };
        let summary = self.ledger.state.summary;
        self.unlink(&mut directory, NAMING, NAME.as_bytes(), &mut stream)?;
        self.ledger.state.summary = summary;
        self.delete(&mut stream)?;
        self.commit(&mut [&mut directory, &mut stream])
    }
}
