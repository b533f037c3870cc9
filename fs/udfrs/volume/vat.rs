// SPDX-License-Identifier: GPL-2.0

//! The virtual allocation table: finding the newest whole one, and loading it (UDF 2.2.11).

use super::{
    limit,
    node::Node,
    partition::{PartitionKind, Remap},
    Volume,
};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        attribute,
        descriptor::LogicalVolume,
        entry::{file_type, EntryBase},
        error::{Error, ErrorKind, Result, ResultExt},
        ident::known,
        integrity::Summary,
        partition::{OldVatExtension, OldVatTrailer, VatHeader},
        tag::{id, Tag},
        view, FromZeros, U32,
    },
    host::Vec,
};

/// The sectors that are fetched at once, when the VAT is not right at the end.
const SCAN_AHEAD: u64 = 256;

struct Vat {
    table: Vec<u32>,
    label: Option<[u8; 128]>,
    summary: Option<Summary>,
}

impl Volume {
    /// If there is a virtual partition, loads the newest VAT at or before `last`.
    pub(super) fn load_vat(&mut self, last: Sector, logical: &LogicalVolume) -> Result {
        let mut kinds = self.partitions().iter().map(|partition| partition.kind());
        let Some(index) = kinds.position(|kind| kind == PartitionKind::Virtual) else {
            return Ok(());
        };
        let partition = &self.partitions()[index];
        let (start, length, host) = (partition.start, partition.length, partition.host);
        let blocks_before = |end: u64| end.saturating_sub(start.0).min(length.into()) as u32;
        let on_device = blocks_before(self.medium.sectors());
        let reported = blocks_before(last.0 + 1).min(on_device);

        let mut failure = None;
        let mut candidates = 0..limit::VAT_CANDIDATES;
        for mut blocks in [0..reported, reported..on_device] {
            while let Some(address) = self.previous_vat_entry(host, &mut blocks)? {
                match self.adopt_vat(index, address, logical).or_damage()? {
                    Ok(()) => {
                        failure.inspect(|torn| self.medium.device.warn(torn));
                        return Ok(());
                    }
                    Err(damage) => failure = failure.or(Some(damage)),
                }
                if candidates.next().is_none() {
                    break;
                }
            }
        }
        Err(failure.unwrap_or(Error::new(ErrorKind::Io, "no VAT").at(last)))
    }

    /// Takes blocks off the end of `blocks` until one holds what may be the entry of a VAT.
    fn previous_vat_entry(
        &self,
        partition: u16,
        blocks: &mut core::ops::Range<u32>,
    ) -> Result<Option<BlockAddress>> {
        let mut buffer = self.medium.new_block()?;
        let (mut unreadable, mut readable) = (0, 0);
        while let Some(block) = blocks.next_back() {
            self.medium.device.pause()?;
            let address = BlockAddress { partition, block };
            let (sector, _) = self.resolve(address)?;
            if readable % SCAN_AHEAD == SCAN_AHEAD - 1 {
                let first = Sector(sector.0.saturating_sub(SCAN_AHEAD - 1));
                self.medium.read_ahead(first, SCAN_AHEAD);
            }
            if self.medium.read(sector, &mut buffer).or_damage()?.is_err() {
                (unreadable, readable) = (unreadable + 1, 0);
                if unreadable == limit::VAT_UNREADABLE {
                    *blocks = 0..0;
                }
                continue;
            }
            (unreadable, readable) = (0, readable + 1);
            // The tag's location tells our own entries from those in a stored disc image.
            let base: &EntryBase = view(&buffer, 0)?;
            if matches!(base.tag.id.get(), id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY)
                && matches!(base.icb.file_type, file_type::VAT | file_type::UNSPECIFIED)
                && Tag::verify(&buffer, block.into()).is_ok()
            {
                return Ok(Some(address));
            }
        }
        Ok(None)
    }

    /// Puts the VAT at `address` to use, if it is whole and leads to a root directory.
    fn adopt_vat(
        &mut self,
        index: usize,
        address: BlockAddress,
        logical: &LogicalVolume,
    ) -> Result {
        self.layout.partitions[index].remap = Remap::None;
        let vat = self.read_vat(address).at(address)?;
        self.layout.partitions[index].remap = Remap::Virtual(vat.table);
        let root = self.find_file_set(logical.file_set)?.root;
        Node::load_system(self, root).map_err(|error| error.into_kind(ErrorKind::Io))?;
        self.layout.vat_label = vat.label;
        self.layout.summary = vat.summary.or(self.layout.summary);
        Ok(())
    }

    fn read_vat(&self, address: BlockAddress) -> Result<Vat> {
        let mut node = Node::load_system(self, address)?;
        let most = (limit::VAT_ENTRIES * size_of::<U32>() as u64).min(self.medium.device.size());
        let bytes = node.read_all(self, most)?;
        let short = Error::corrupt("VAT too short");
        let (entries, label, summary) = if node.entry.file_type() == file_type::VAT {
            let header: &VatHeader = view(&bytes, 0).map_err(|_| short)?;
            let length = usize::from(header.length.get());
            let entries = bytes
                .get(length..)
                .filter(|_| length >= size_of::<VatHeader>());
            let entries = entries.ok_or(Error::corrupt("bad VAT header length"))?;
            (entries, Some(header.label), Some(header.summary))
        } else {
            let length = bytes.len().checked_sub(size_of::<OldVatTrailer>());
            let (entries, trailer) = bytes.split_at(length.ok_or(short)?);
            if !view::<OldVatTrailer>(trailer, 0)?
                .identifier
                .is(known::OLD_VAT)
            {
                return Err(Error::new(ErrorKind::Io, "no VAT"));
            }
            // The attribute is stale if someone who does not know it wrote a later VAT.
            let extension =
                attribute::implementation_use(&node.entry.attributes, known::OLD_VAT_EXTENSION)
                    .and_then(|data| view::<OldVatExtension>(data, 0).ok())
                    .filter(|extension| extension.unique_id == node.entry.fields.end.unique_id);
            let summary = extension.map(|extension| Summary {
                files: extension.files,
                directories: extension.directories,
                ..self.layout.summary.unwrap_or(Summary::new_zeroed())
            });
            (entries, extension.map(|extension| extension.label), summary)
        };

        let mut table = Vec::new();
        table.reserve(entries.len() / size_of::<U32>())?;
        for entry in entries.chunks_exact(size_of::<U32>()) {
            table.push(view::<U32>(entry, 0)?.get())?;
        }
        Ok(Vat {
            table,
            label,
            summary,
        })
    }
}
