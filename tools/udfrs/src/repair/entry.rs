// SPDX-License-Identifier: GPL-2.0

//! Repairs to a file entry and its extents.

use super::editor::Editor;
use crate::{
    disc::file::File,
    fix::{Change, Edit},
    record,
    runs::{address_of, run_at, Runs},
};
use anyhow::Result;
use udfrs_core::{
    format::{
        address::{BlockAddress, BlockSize},
        attribute::{self, kind, AttributeSpace},
        entry::file_type,
        error::Error,
        extent::{Allocation, ExtentKind, LongAd},
        tag::{id, Tag},
        FromZeros, IntoBytes,
    },
    host,
};

/// The type of an application's attribute.
const APPLICATION_USE: u32 = 65536;

/// The extents of the first `bytes` in `blocks`, which ascend.
pub(super) fn extents_of(
    blocks: &[BlockAddress],
    mut bytes: u64,
    size: BlockSize,
) -> Vec<Allocation> {
    let runs: Runs = blocks.iter().map(|&block| run_at(block, 1)).collect();
    let mut extents = Vec::new();
    for run in runs.iter() {
        let length = size.bytes(run.end - run.start).min(bytes);
        extents.extend(record::recorded(address_of(run.start), length, size));
        bytes -= length;
    }
    extents
}

impl Editor<'_> {
    /// Copies the data of `extent` to blocks of its own.
    fn unshare(&mut self, extent: &Allocation) -> Result<Vec<Allocation>> {
        let size = self.disc.size;
        let blocks = self.allocate(extent.address.partition, size.blocks(extent.bytes.into()))?;
        for (index, &to) in (0..).zip(&blocks) {
            let block = self.disc.read(extent.address + index);
            self.write(to, &block.unwrap_or_else(|_| vec![0; size.length()]))?;
        }
        Ok(extents_of(&blocks, extent.bytes.into(), size))
    }

    /// Gives `file` a list of extents that is in order, in which those at `shared` are copies.
    fn rebuild_extents(&mut self, file: &mut File, shared: &[usize]) -> Result<()> {
        let size = self.disc.size;
        let hole =
            |bytes: u64| record::extents(ExtentKind::Hole, BlockAddress::default(), bytes, size);
        let mut whole = Vec::new();
        for (index, extent) in file.extents.iter().enumerate() {
            let is_shared = shared.contains(&index);
            let bytes = (size.bytes(self.disc.usable_blocks(extent))).min(extent.bytes.into());
            let usable = Allocation {
                bytes: bytes as u32,
                ..*extent
            };
            match extent.kind {
                _ if bytes == 0 => (),
                ExtentKind::Recorded if is_shared => whole.extend(self.unshare(&usable)?),
                _ if is_shared => whole.extend(hole(bytes)),
                _ => whole.push(usable),
            }
            whole.extend(hole(u64::from(extent.bytes) - bytes));
        }

        // If the size exceeds both the extents and the medium, the size is what is damaged.
        let rounded = |extent: &Allocation| size.bytes(size.blocks(extent.bytes.into()));
        let described: u64 = whole.iter().map(rounded).sum();
        if file.entry.size() > described.max(size.bytes(self.disc.sectors())) {
            let padding = |last: &Allocation| rounded(last) - u64::from(last.bytes);
            let length = described - whole.last().map_or(0, padding);
            file.entry.set_size(length);
        }
        let mut left = file.entry.size();
        let mut extents = Vec::new();
        for extent in whole {
            let bytes = rounded(&extent).min(left);
            extents.extend(record::extents(extent.kind, extent.address, bytes, size));
            left -= bytes;
        }
        extents.extend(hole(left));
        self.set_extents(&mut file.entry, file.location.partition, &extents)
    }

    /// Keeps the attributes that come before the damage, under a new header.
    fn rebuild_attributes(&self, file: &mut File) -> Result<()> {
        let mut header = AttributeSpace {
            tag: Tag::new_zeroed(),
            implementation_start: u32::MAX.into(),
            application_start: u32::MAX.into(),
        };
        let mut body = Vec::<u8>::new();
        for (head, bytes) in attribute::attributes(&file.entry.attributes) {
            let start = match head.kind.get() {
                kind::IMPLEMENTATION_USE => Some(&mut header.implementation_start),
                APPLICATION_USE => Some(&mut header.application_start),
                _ => None,
            };
            if let Some(start) = start {
                let end = (size_of::<AttributeSpace>() + body.len()) as u32;
                start.set(start.get().min(end));
            }
            body.extend(bytes);
        }
        self.disc.sealer().seal(
            header.as_mut_bytes(),
            id::ATTRIBUTE_HEADER,
            file.location.block,
        )?;
        let space = if body.is_empty() {
            body
        } else {
            [header.as_bytes(), &body].concat()
        };
        file.entry.attributes = host::Vec::copy_of(&space).map_err(Error::from)?;
        Ok(())
    }

    /// Detaches the attribute file, and saves any device numbers that only it has.
    fn drop_attribute_file(&self, file: &mut File) -> Result<()> {
        let only_there = attribute::device(&file.entry.attributes).is_none();
        if let Some(numbers) = self
            .disc
            .numbers_in_attribute_file(file)
            .filter(|_| only_there)
        {
            let (block, sealer) = (file.location.block, self.disc.sealer());
            file.entry.attributes = attribute::device_space(numbers, block, &sealer)?;
        }
        file.entry.fields.attribute_file = LongAd::new_zeroed();
        Ok(())
    }

    /// Applies `changes` to the file at `address`, and `edits` if it is a directory.
    pub(super) fn change(
        &mut self,
        address: BlockAddress,
        changes: &[Change],
        edits: Option<Vec<Edit>>,
    ) -> Result<()> {
        let mut file = self.disc.read_file(address)?;
        let (mut shared, mut remap) = (Vec::new(), false);
        for change in changes {
            let fields = &mut file.entry.fields;
            match *change {
                Change::Reseal => (),
                Change::Extents => remap = true,
                Change::Unshare(index) => shared.push(index),
                Change::UniqueId => fields.end.unique_id = self.take_id().into(),
                Change::DropStreams => fields.stream_directory = LongAd::new_zeroed(),
                Change::DropAttributeFile => self.drop_attribute_file(&mut file)?,
                Change::Attributes => self.rebuild_attributes(&mut file)?,
                Change::MakeRegular => fields.base.icb.file_type = file_type::REGULAR,
                Change::MakeDirectory => fields.base.icb.file_type = file_type::DIRECTORY,
            }
        }
        remap |= !shared.is_empty();
        file.entry.fields.blocks_recorded =
            record::recorded_blocks(&file.extents, self.disc.size).into();
        if file.is_directory() && (remap || edits.is_some()) {
            let links = self.edited_links(&file, &edits.unwrap_or_default())?;
            self.set_links(&mut file, &links, !remap)?;
        } else if remap {
            self.rebuild_extents(&mut file, &shared)?;
        }
        let (size, fields) = (file.entry.size(), &mut file.entry.fields);
        let with_streams = fields
            .stream_directory
            .target()
            .map(|_| fields.object_size.get());
        fields.object_size = size.max(with_streams.unwrap_or(0)).into();
        self.rewrite_entry(&file)
    }

    pub(super) fn set_link_count(&self, address: BlockAddress, count: u16) -> Result<()> {
        let mut file = self.disc.read_file(address)?;
        file.entry.fields.base.link_count = count.into();
        self.rewrite_entry(&file)
    }
}
