// SPDX-License-Identifier: GPL-2.0

//! A file: its entry, and the list of its extents.

use super::{is_blank, partition::Partition, Disc};
use crate::{finding::Finding, runs::run_at};
use std::collections::BTreeSet;
use udfrs_core::{
    format::{
        address::BlockAddress,
        attribute,
        entry::{
            file_type, flag, Entry, EntryBase, EntryEnd, ExtendedFileEntry, FileEntry,
            IndirectEntry, STRATEGY_CHAINED, STRATEGY_DIRECT,
        },
        error::{Error, Result, ResultExt},
        extent::{Allocation, AllocationExtent, ExtentKind, Form},
        tag::{id, Tag},
        view, view_mut,
    },
    volume::limit,
};

/// All that could be read of a file, apart from its data.
pub struct File {
    /// The address that directories know it by.
    pub address: BlockAddress,
    /// Where the prevailing entry is, which differs only under strategy 4096.
    pub location: BlockAddress,
    /// The blocks of its ICB, other than `address`.
    pub icb: Vec<BlockAddress>,
    /// The prevailing entry.
    pub entry: Entry,
    /// What is wrong with the entry, if it was decoded despite damage.
    pub damage: Option<Error>,
    /// The extents.
    pub extents: Vec<Allocation>,
    /// The blocks that continue the list of extents.
    pub chain: Vec<BlockAddress>,
    /// What is wrong with those blocks.
    pub broken: Option<Error>,
    /// The damage at the end of its ICB, if that may hide a newer entry.
    pub outdated: Option<Finding>,
}

impl File {
    /// Tells whether its entry is marked as that of a stream.
    pub fn is_stream(&self) -> bool {
        self.entry.fields.base.icb.flags.get() & flag::STREAM != 0
    }

    /// Tells whether the data is a list of directory entries.
    pub fn is_directory(&self) -> bool {
        matches!(
            self.entry.file_type(),
            file_type::DIRECTORY | file_type::STREAM_DIRECTORY
        )
    }

    /// The unique ID in the entry.
    pub fn unique_id(&self) -> u64 {
        self.entry.fields.end.unique_id.get()
    }

    /// The link count in the entry.
    pub fn link_count(&self) -> u16 {
        self.entry.fields.base.link_count.get()
    }
}

/// Decodes a damaged entry, if it still says that it is one and that it belongs here.
fn salvage(mut block: Vec<u8>, location: u32) -> Option<Entry> {
    let tag: Tag = *view(&block, 0).ok()?;
    let header = match tag.id.get() {
        _ if tag.location.get() != location => return None,
        id::FILE_ENTRY => size_of::<FileEntry>(),
        id::EXTENDED_FILE_ENTRY => size_of::<ExtendedFileEntry>(),
        _ => return None,
    };
    let room = (block.len() - header) as u32;
    let end: &mut EntryEnd = view_mut(&mut block, header - size_of::<EntryEnd>()).ok()?;
    let content = end
        .descriptors_length
        .get()
        .min(room.checked_sub(end.attributes_length.get())?);
    end.descriptors_length = content.into();
    let base: &mut EntryBase = view_mut(&mut block, 0).ok()?;
    if Form::from_flags(base.icb.flags.get()).ok()? == Form::Embedded {
        base.size = base.size.get().min(content.into()).into();
    }
    base.tag.version = tag.version.get().clamp(2, 3).into();
    base.tag.crc_length = 0.into();
    Tag::reseal(&mut block).ok()?;
    Entry::decode(&block, location).ok()
}

impl Disc<'_> {
    fn read_entry(&self, address: BlockAddress) -> Result<(Entry, Option<Error>)> {
        match self.decode(address, |block| Entry::decode(block, address.block)) {
            Ok(entry) => Ok((entry, None)),
            Err(damage) => {
                let block = self.read(address).map_err(|_| damage)?;
                Ok((salvage(block, address.block).ok_or(damage)?, Some(damage)))
            }
        }
    }

    /// Reads the file that directories know as `address`.
    pub fn read_file(&self, address: BlockAddress) -> Result<File> {
        let (entry, damage) = self.read_entry(address)?;
        let mut file = File {
            address,
            location: address,
            icb: Vec::new(),
            entry,
            damage,
            extents: Vec::new(),
            chain: Vec::new(),
            broken: None,
            outdated: None,
        };
        self.follow_icb(&mut file).at(address)?;
        let icb = &mut file.entry.fields.base.icb;
        if !matches!(icb.strategy.get(), STRATEGY_DIRECT | STRATEGY_CHAINED) {
            icb.strategy = STRATEGY_DIRECT.into();
            file.damage = Some(Error::corrupt("unknown ICB strategy").at(file.location));
        }
        if file.entry.form() != Form::Embedded {
            let (form, list) = (file.entry.form(), file.entry.content.to_vec());
            file.broken = self.read_extents(
                form,
                list,
                file.location,
                &mut file.extents,
                &mut file.chain,
            );
        }
        Ok(file)
    }

    /// Moves on to the last entry of an ICB of strategy 4096 (UDF 6.6).
    fn follow_icb(&self, file: &mut File) -> Result {
        while file.entry.fields.base.icb.strategy.get() == STRATEGY_CHAINED {
            let second = file.location + 1;
            let link = self.decode(second, |block| {
                match Tag::verify(block, second.block.into())? {
                    id::INDIRECT_ENTRY => Ok(view::<IndirectEntry>(block, 0)?.next.target()),
                    id::TERMINAL_ENTRY => Ok(None),
                    _ => Err(Error::corrupt("not part of an ICB")),
                }
            });
            let unused = || self.read(second).is_ok_and(|block| is_blank(&block));
            let Some(next) = link.ok().or_else(|| unused().then_some(None)) else {
                let has_second = file.entry.fields.base.icb.maximum_entries.get() > 1;
                if let Some(sector) = self.sector(second, 0).ok().filter(|_| has_second) {
                    let block = self.decode(second, |block| Ok(block.to_vec()));
                    file.outdated = self.check_end(id::INDIRECT_ENTRY, block, sector, second.block);
                }
                break;
            };
            file.icb.push(second);
            let Some(next) = next else { break };
            if file.icb.len() > 2 * limit::INDIRECT_ENTRIES {
                return Err(limit::past::INDIRECT_ENTRIES);
            }
            file.icb.push(next);
            if self.read(next).is_ok_and(|block| is_blank(&block)) {
                break;
            }
            (file.entry, file.damage) = self.read_entry(next)?;
            file.location = next;
        }
        Ok(())
    }

    /// Reads the list of extents that starts with `list` in the block `home`, as far as it goes,
    /// and returns what is wrong with it.
    pub(super) fn read_extents(
        &self,
        form: Form,
        mut list: Vec<u8>,
        mut home: BlockAddress,
        extents: &mut Vec<Allocation>,
        chain: &mut Vec<BlockAddress>,
    ) -> Option<Error> {
        let (mut seen, mut broken) = (BTreeSet::from([home]), None);
        loop {
            let mut next = None;
            for extent in form.decode(&list, home.partition) {
                if extent.kind == ExtentKind::Continuation {
                    next = Some(extent.address);
                    break;
                }
                extents.push(extent);
            }
            let Some(next) = next else { return broken };
            if !seen.insert(next) || (extents.len() + chain.len()) as u64 > limit::DESCRIPTORS {
                return Some(Error::corrupt("it has no end").at(next));
            }
            let intact = self.decode(next, |block| {
                Tag::require(block, next.block.into(), id::ALLOCATION_EXTENT)?;
                Ok(AllocationExtent::descriptors(block)?.to_vec())
            });
            list = match intact {
                Ok(list) => list,
                Err(damage) => {
                    broken = Some(damage);
                    // The drivers follow an AED even if its tag is bad, so its extents count as in
                    // use.
                    let any =
                        self.decode(next, |block| match AllocationExtent::descriptors(block)? {
                            [] => Err(damage),
                            list => Ok(list.to_vec()),
                        });
                    match any {
                        Ok(list) => list,
                        Err(_) => return broken,
                    }
                }
            };
            chain.push(next);
            home = next;
        }
    }

    /// Where each block of the body of `file` is, if it is recorded. The list may end early.
    pub fn blocks_in<'f>(&self, file: &'f File) -> impl Iterator<Item = Option<BlockAddress>> + 'f {
        let size = self.size;
        let each = move |extent: &'f Allocation| {
            let recorded = extent.kind == ExtentKind::Recorded;
            (0..size.blocks(extent.bytes.into()))
                .map(move |at| recorded.then(|| extent.address + at))
        };
        let body = size.blocks(file.entry.size()) as usize;
        file.extents.iter().flat_map(each).take(body)
    }

    /// How many blocks at the start of `extent` the driver can get to.
    pub fn usable_blocks(&self, extent: &Allocation) -> u64 {
        let blocks = self.size.blocks(extent.bytes.into());
        let partition = self.partition(extent.address.partition);
        match partition.ok().and_then(Partition::metadata) {
            _ if extent.kind == ExtentKind::Hole => 0,
            _ if self.contains(extent.address, blocks) => blocks,
            Some(metadata) => metadata.end().saturating_sub(extent.address.block).into(),
            None => 0,
        }
    }

    /// Tells whether the parent of the stream directory `file` points back at it.
    pub fn belongs_to_a_file(&self, file: &File) -> bool {
        let parent = self.read_directory(file).parent();
        let owner = parent.and_then(|address| self.read_file(address).ok());
        owner.is_some_and(|owner| {
            owner.entry.fields.stream_directory.target() == Some(file.address)
                && owner.address != file.address
        })
    }

    /// Reads a file that has no holes and is at most `limit` bytes long.
    pub fn read_data(&self, file: &File, limit: u64) -> Result<Vec<u8>> {
        let length = file.entry.size();
        let fail = |cause: &'static str| Error::corrupt(cause).at(file.address);
        if file.entry.form() == Form::Embedded {
            return Ok(file.entry.content.to_vec());
        }
        if length > limit.min(self.source.size()) {
            return Err(fail("too large for its kind"));
        }
        let mut data = Vec::new();
        for block in self.blocks_in(file) {
            data.extend(self.read(block.ok_or(fail("part of it is not recorded"))?)?);
        }
        if (data.len() as u64) < length {
            return Err(fail("its extents end too early"));
        }
        data.truncate(length as usize);
        Ok(data)
    }

    /// The device numbers of `file` that the driver would find in its attribute file.
    pub fn numbers_in_attribute_file(&self, file: &File) -> Option<(u32, u32)> {
        let is_device = matches!(
            file.entry.file_type(),
            file_type::BLOCK_DEVICE | file_type::CHARACTER_DEVICE
        );
        let address = file.entry.fields.attribute_file.target();
        let other = self.read_file(address.filter(|_| is_device)?).ok()?;
        attribute::device(&self.read_data(&other, limit::ATTRIBUTE_FILE_BYTES).ok()?)
    }

    /// Sets aside the blocks of a file that belongs to the volume and has no name.
    pub(super) fn reserve(&mut self, file: &File) {
        let blocks = file.chain.iter().chain(&file.icb).chain([&file.address]);
        self.reserved.extend(blocks.map(|&block| run_at(block, 1)));
        for extent in file.extents.iter().filter(|e| e.kind != ExtentKind::Hole) {
            self.reserved.insert(run_at(
                extent.address,
                self.size.blocks(extent.bytes.into()),
            ));
        }
    }
}
