// SPDX-License-Identifier: GPL-2.0

//! The Unique ID Mapping stream, which leads from a name's unique ID to its file (UDF 3.3.7.1).

use super::{
    system::{find_system_stream, SystemStream},
    Namespace, Node,
};
use crate::{
    commit::Commit,
    format::{
        address::BlockAddress,
        error::{Error, Result, ResultExt},
        extent::LongAd,
        id_mapping::{offset_of, MappingEntry, MappingHeader, NAME},
        name::Utf8,
        view, FromBytes, IntoBytes,
    },
    host::{Box, Vec},
    inode::InCoreFile,
    txn::Txn,
    volume::{limit, Volume},
    xattr::naming,
};

const LIMIT: (u64, Error) = (limit::ID_MAPPING_BYTES, limit::past::ID_MAPPING_BYTES);

struct Table {
    file: InCoreFile,
    /// The rows in use, valid or not, and how many of them are not.
    count: usize,
    invalid: usize,
}

impl Table {
    fn rows(&self) -> &[MappingEntry] {
        let bytes = &self.file.bytes()[offset_of(0)..offset_of(self.count)];
        <[MappingEntry]>::ref_from_bytes(bytes).unwrap_or(&[])
    }

    /// Puts `row` in the place of the valid one with its ID, and returns whether there is one.
    fn replace(&mut self, row: MappingEntry) -> bool {
        let (rows, id) = (self.rows(), row.unique_id.get());
        // They are in order, but UDF 2.00 zeroes invalid ones.
        let found = (rows
            .binary_search_by_key(&id, |row| row.unique_id.get())
            .ok())
        .or_else(|| rows.iter().position(|row| row.unique_id.get() == id));
        let Some(index) = found.filter(|&index| rows[index].is_valid()) else {
            return false;
        };
        self.file.store(offset_of(index), row.as_bytes());
        true
    }

    fn set_count(&mut self, count: usize) {
        self.count = count;
        self.file.store(0, MappingHeader::new(count).as_bytes());
    }

    /// Drops the invalid rows, once they are most of all.
    fn compact(&mut self) {
        if 2 * self.invalid <= self.count {
            return;
        }
        let mut kept = 0;
        for index in 0..self.count {
            let row = self.rows()[index];
            if row.is_valid() {
                self.file.store(offset_of(kept), row.as_bytes());
                kept += 1;
            }
        }
        self.invalid = 0;
        self.set_count(kept);
    }
}

/// The stream, if the volume has one. Otherwise nothing here does anything.
#[derive(Default)]
pub(crate) struct IdMapping(Option<Box<Table>>);

impl IdMapping {
    pub(crate) fn exists(volume: &Volume) -> Result<bool> {
        Ok(find_system_stream(volume, NAME)?.is_some())
    }

    #[inline(never)]
    pub(crate) fn load(volume: &Volume) -> Result<Self> {
        let Some(SystemStream { stream, .. }) = find_system_stream(volume, NAME)? else {
            return Ok(Self(None));
        };
        stream.check_mutable()?;
        let bad = Error::corrupt("bad Unique ID Mapping stream").at(stream.address());
        let file = InCoreFile::load(volume, stream.into_inode()?, LIMIT)?;
        let count = view::<MappingHeader>(file.bytes(), 0)
            .or(Err(bad))?
            .count
            .get() as usize;
        if offset_of(count) > file.bytes().len() {
            return Err(bad);
        }
        let mut table = Box::new(Table {
            file,
            count,
            invalid: 0,
        })?;
        table.invalid = table.rows().iter().filter(|row| !row.is_valid()).count();
        Ok(Self(Some(table)))
    }

    /// Makes room for one more name.
    pub(super) fn plan_name(&mut self, txn: &mut Txn<'_>) -> Result {
        let Some(table) = self.0.as_deref_mut() else {
            return Ok(());
        };
        table.compact();
        table.file.resize(txn, offset_of(table.count + 1))
    }

    /// Takes note of a new name with the unique ID `id`, which [`Self::plan_name`] allowed for.
    pub(super) fn add(
        &mut self,
        txn: &mut Txn<'_>,
        id: u64,
        parent: BlockAddress,
        file: BlockAddress,
    ) {
        let Some(table) = self.0.as_deref_mut() else {
            return;
        };
        // The stream has to go once IDs outgrow it. The volume stays open, for recovery to see to that.
        let Ok(id) = u32::try_from(id) else {
            return txn.allocator.note_leak();
        };
        (table.file).store(
            offset_of(table.count),
            MappingEntry::new(id, parent, file).as_bytes(),
        );
        table.set_count(table.count + 1);
    }

    /// Takes note that the name with the ICB field `icb` is now in `parent`.
    pub(super) fn set_parent(&mut self, icb: &LongAd, parent: BlockAddress) {
        if let Some(table) = &mut self.0 {
            table.replace(MappingEntry::new(
                icb.unique_id.get(),
                parent,
                icb.address(),
            ));
        }
    }

    /// Takes note that the name with the ICB field `icb` has gone.
    pub(super) fn remove(&mut self, icb: &LongAd) {
        if let Some(table) = &mut self.0 {
            let nowhere = BlockAddress::default();
            let was_valid = table.replace(MappingEntry::new(icb.unique_id.get(), nowhere, nowhere));
            table.invalid += usize::from(was_valid);
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|table| table.file.has_changes())
    }

    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        let Some(table) = self
            .0
            .as_deref_mut()
            .filter(|table| table.file.has_changes())
        else {
            return Ok(());
        };
        table.compact();
        let size = offset_of(table.count);
        if table.file.bytes().len() != size {
            // Room to spare does no harm, so a full volume may keep it.
            let _ = table.file.resize(txn, size).or_damage()?;
        }
        table.file.copy_to(txn, commit)
    }
}

impl Namespace<'_> {
    /// Has the stream of a volume that was left open list `names`, which are all that there are.
    ///
    /// If it cannot, it is deleted, as UDF allows on such a volume. Then `changed` gets the nodes
    /// that have to be committed for that, and it returns true.
    #[inline(never)]
    pub(crate) fn rebuild_id_mapping(
        &mut self,
        names: &mut Vec<MappingEntry>,
        changed: &mut dyn FnMut(Node) -> Result,
    ) -> Result<bool> {
        let volume = self.txn.volume;
        let Some(SystemStream {
            mut directory,
            stream,
        }) = find_system_stream(volume, NAME)?
        else {
            return Ok(false);
        };
        let Some(mut stream) = self.refill_id_mapping(stream, names)? else {
            return Ok(false);
        };
        // A stream is not among the files that the LVID counts.
        let summary = self.txn.counts.summary();
        self.unlink(
            directory.directory()?,
            naming(&Utf8),
            NAME.as_bytes(),
            &mut stream,
        )?;
        self.txn.counts.set_summary(summary);
        stream.delete(&mut self.txn)?;
        changed(directory)?;
        changed(stream)?;
        Ok(true)
    }

    /// Has `stream` list `names`, or else gives it back.
    #[inline(never)]
    fn refill_id_mapping(
        &mut self,
        stream: Node,
        names: &mut Vec<MappingEntry>,
    ) -> Result<Option<Node>> {
        let volume = self.txn.volume;
        names.sort_unstable_by_key(|row| row.unique_id.get());
        let size = offset_of(names.len());
        let is_possible = self.txn.counts.next_unique_id() <= u32::MAX.into()
            && size as u64 <= limit::ID_MAPPING_BYTES
            && names.is_sorted_by(|a, b| a.unique_id.get() < b.unique_id.get());
        let address = stream.address();
        stream.check_mutable()?;
        Ok(Some(
            match InCoreFile::load(volume, stream.into_inode()?, LIMIT).or_damage()? {
                Ok(mut file) => {
                    if is_possible && file.resize(&mut self.txn, size).or_damage()?.is_ok() {
                        file.store(offset_of(0), names.as_bytes());
                        let table = Box::new(Table {
                            file,
                            count: 0,
                            invalid: 0,
                        })?;
                        self.id_mapping.0.insert(table).set_count(names.len());
                        return Ok(None);
                    }
                    Node::new(false, || Ok(file.into_inode()))?
                }
                Err(_) => Node::load(volume, address)?,
            },
        ))
    }
}
