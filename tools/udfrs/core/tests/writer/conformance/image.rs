// SPDX-License-Identifier: GPL-2.0

//! A volume, taken apart by byte offsets. It shares no structure with the code that wrote it.

use crate::disk::Disk;
use std::collections::BTreeMap;
use udfrs_core::media::Device;

pub const UNSET: u64 = 0xffff_ffff;

pub mod tag {
    pub const SPARING_TABLE: u64 = 0;
    pub const PRIMARY: u64 = 1;
    pub const ANCHOR: u64 = 2;
    pub const INFORMATION: u64 = 4;
    pub const PARTITION: u64 = 5;
    pub const LOGICAL: u64 = 6;
    pub const UNALLOCATED: u64 = 7;
    pub const TERMINATOR: u64 = 8;
    pub const INTEGRITY: u64 = 9;
    pub const FILE_SET: u64 = 256;
    pub const NAME: u64 = 257;
    pub const CONTINUATION: u64 = 258;
    pub const ENTRY: u64 = 261;
    pub const ATTRIBUTES: u64 = 262;
    pub const SPACE_TABLE: u64 = 263;
    pub const BITMAP: u64 = 264;
    pub const EXTENDED_ENTRY: u64 = 266;
}

/// The characteristics of a name.
pub mod bit {
    pub const DIRECTORY: u8 = 2;
    pub const DELETED: u8 = 4;
    pub const PARENT: u8 = 8;
    pub const METADATA: u8 = 16;
}

/// The types of extent.
pub const RECORDED: u64 = 0;
pub const ALLOCATED: u64 = 1;
pub const HOLE: u64 = 2;
pub const CONTINUED: u64 = 3;

/// The forms of an entry's content.
pub const SHORT: u64 = 0;
pub const LONG: u64 = 1;
pub const EMBEDDED: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub partition: u64,
    pub block: u64,
}

pub fn physical(block: u64) -> Address {
    let partition = 0;
    Address { partition, block }
}

pub trait Fields: AsRef<[u8]> {
    fn u16(&self, at: usize) -> u64 {
        u64::from(self.as_ref()[at]) | (u64::from(self.as_ref()[at + 1]) << 8)
    }

    fn u32(&self, at: usize) -> u64 {
        self.u16(at) | (self.u16(at + 2) << 16)
    }

    fn u64(&self, at: usize) -> u64 {
        self.u32(at) | (self.u32(at + 4) << 32)
    }

    /// Where the long allocation descriptor at `at` leads, if anywhere.
    fn target(&self, at: usize) -> Option<Address> {
        let (block, partition) = (self.u32(at + 4), self.u16(at + 8));
        (self.u32(at) != 0).then_some(Address { partition, block })
    }

    /// The text of the entity identifier at `at`.
    fn entity(&self, at: usize) -> &str {
        let text = std::str::from_utf8(&self.as_ref()[at + 1..at + 24]).unwrap();
        text.trim_end_matches('\0')
    }

    fn is_zero(&self) -> bool {
        self.as_ref().iter().all(|&byte| byte == 0)
    }
}

impl Fields for [u8] {}

pub fn crc(bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| (crc << 1) ^ ((crc >> 15) * 0x1021);
    (bytes.iter()).fold(0, |crc, &byte| {
        (0..8).fold(crc ^ (u16::from(byte) << 8), shift)
    })
}

pub fn checksum(tag: &[u8]) -> u8 {
    let others = tag[..4].iter().chain(&tag[5..16]);
    others.fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// Decodes compressed Unicode.
pub fn text(bytes: &[u8]) -> String {
    let wide = |pair: &[u8]| u16::from_be_bytes([pair[0], pair[1]]);
    match bytes {
        [8, rest @ ..] => rest.iter().map(|&byte| char::from(byte)).collect(),
        [16, rest @ ..] => String::from_utf16(&Vec::from_iter(rest.chunks(2).map(wide))).unwrap(),
        _ => panic!("{bytes:?} is no compressed Unicode"),
    }
}

/// The bytes in the descriptor that starts `bytes`, by its own fields.
fn length(bytes: &[u8]) -> u64 {
    match bytes.u16(0) {
        tag::SPARING_TABLE => 56 + 8 * bytes.u16(48),
        tag::LOGICAL => 440 + bytes.u32(264),
        tag::UNALLOCATED => 24 + 8 * bytes.u32(20),
        tag::INTEGRITY => 80 + 8 * bytes.u32(72) + bytes.u32(76),
        tag::NAME => (38 + bytes.u16(36) + u64::from(bytes[19])).next_multiple_of(4),
        tag::CONTINUATION | tag::BITMAP => 24 + bytes.u32(20),
        tag::ENTRY => 176 + bytes.u32(168) + bytes.u32(172),
        tag::ATTRIBUTES => 24,
        tag::SPACE_TABLE => 40 + bytes.u32(36),
        tag::EXTENDED_ENTRY => 216 + bytes.u32(208) + bytes.u32(212),
        _ => 512,
    }
}

/// A descriptor, and the block that its tag has to name.
#[derive(Clone)]
pub struct Tagged {
    pub location: u64,
    pub bytes: Vec<u8>,
}

impl Tagged {
    pub fn new(location: u64, bytes: &[u8]) -> Self {
        let bytes = bytes[..length(bytes) as usize].to_vec();
        Self { location, bytes }
    }
}

impl std::ops::Deref for Tagged {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub kind: u64,
    pub length: u64,
    pub address: Address,
}

/// A list of allocation descriptors.
#[derive(Default)]
pub struct List {
    pub extents: Vec<Extent>,
    /// The extents that continue it.
    pub chain: Vec<Extent>,
    /// All the descriptors as they are recorded.
    pub raw: Vec<Vec<u8>>,
}

pub struct Name {
    /// Where in its directory it is.
    pub offset: u64,
    pub fid: Tagged,
}

impl Name {
    pub fn is(&self, bits: u8) -> bool {
        self.fid[18] & bits != 0
    }

    pub fn recorded(&self) -> &[u8] {
        &self.fid[38 + self.fid.u16(36) as usize..][..self.fid[19].into()]
    }

    pub fn target(&self) -> Address {
        self.fid.target(20).unwrap()
    }

    pub fn id(&self) -> u64 {
        self.fid.u32(32)
    }
}

pub struct File {
    /// A stream directory is its owner's path and a colon, and the system's a colon alone.
    pub path: String,
    pub address: Address,
    /// The directory that first names it, or the owner of a stream directory.
    pub parent: Address,
    pub entry: Tagged,
    pub attributes: Vec<u8>,
    pub list: List,
    /// All of it, unless it is huge.
    pub data: Vec<u8>,
    pub names: Vec<Name>,
}

impl File {
    pub fn is_extended(&self) -> bool {
        self.entry.u16(0) == tag::EXTENDED_ENTRY
    }

    /// Chooses the offset of a field.
    pub fn offset(&self, plain: usize, extended: usize) -> usize {
        [plain, extended][usize::from(self.is_extended())]
    }

    pub fn kind(&self) -> u8 {
        self.entry[27]
    }

    pub fn flags(&self) -> u64 {
        self.entry.u16(34)
    }

    pub fn form(&self) -> u64 {
        self.flags() & 7
    }

    pub fn links(&self) -> u64 {
        self.entry.u16(48)
    }

    pub fn size(&self) -> u64 {
        self.entry.u64(56)
    }

    pub fn id(&self) -> u64 {
        self.entry.u64(self.offset(160, 200))
    }

    pub fn streams(&self) -> Option<Address> {
        self.is_extended().then(|| self.entry.target(152))?
    }

    pub fn attribute_file(&self) -> Option<Address> {
        self.entry.target(self.offset(112, 136))
    }

    /// Whether it is a stream or a stream directory.
    pub fn is_stream(&self) -> bool {
        self.path.contains(':')
    }

    /// The names that are neither deleted nor that of the parent.
    pub fn children(&self) -> impl Iterator<Item = &Name> {
        (self.names.iter()).filter(|name| !name.is(bit::DELETED | bit::PARENT))
    }
}

#[derive(Default)]
pub struct Image {
    pub size: u64,
    sectors: BTreeMap<u64, Vec<u8>>,
    /// The last sector, or with a VAT the last that is recorded.
    pub last: u64,
    pub revision: u64,
    pub access: u64,
    pub start: u64,
    pub length: u64,
    pub maps: Vec<Vec<u8>>,
    pub sparing: Vec<Tagged>,
    pub vat: Option<File>,
    pub virtual_blocks: Vec<u64>,
    /// The metadata file, its mirror, and any bitmap file.
    pub metadata: Vec<File>,
    /// The file set, from the root on.
    pub files: Vec<File>,
}

impl Image {
    pub fn of(disk: &Disk, size: u64) -> Self {
        let count = disk.size() / size;
        let sectors = (0..count).map(|sector| (sector, disk.bytes(sector * size, size as usize)));
        let mut image = Self {
            size,
            sectors: sectors.filter(|(_, bytes)| !bytes.is_zero()).collect(),
            last: count - 1,
            ..Self::default()
        };
        let [logical, partition] = [tag::LOGICAL, tag::PARTITION].map(|id| image.descriptor(id));
        image.revision = logical.u16(240);
        [image.access, image.start, image.length] = [184, 188, 192].map(|at| partition.u32(at));
        let mut maps = &logical[440..];
        while !maps.is_empty() {
            let map;
            (map, maps) = maps.split_at(maps[1].into());
            image.maps.push(map.to_vec());
        }
        image.load_partitions();
        let set = image.file_set();
        for (path, at) in [("", 400), (":", 464)] {
            if let Some(address) = set.target(at) {
                image.visit(path.into(), address, address);
            }
        }
        image
    }

    fn load_partitions(&mut self) {
        if let Some(map) = self.map("*UDF Sparable Partition") {
            let sectors = (0..map[42].into()).map(|index: usize| map.u32(48 + 4 * index));
            self.sparing = sectors.map(|sector| self.tagged(sector)).collect();
        }
        if self.map("*UDF Virtual Partition").is_some() {
            self.last = *self.sectors.last_key_value().unwrap().0;
            let vat = self.load(physical(self.last - self.start));
            let table = match vat.kind() {
                248 => &vat.data[vat.data.u16(0) as usize..],
                _ => &vat.data[..vat.data.len() - 36],
            };
            self.virtual_blocks = table.chunks(4).map(|entry| entry.u32(0)).collect();
            self.vat = Some(vat);
        }
        if let Some(map) = self.map("*UDF Metadata Partition") {
            let blocks = [40, 44, 48].map(|at| map.u32(at)).into_iter();
            let blocks = blocks.filter(|&block| block != UNSET);
            self.metadata = blocks.map(|block| self.load(physical(block))).collect();
        }
    }

    pub fn map(&self, identifier: &str) -> Option<&[u8]> {
        let mut maps = self.maps.iter().map(Vec::as_slice);
        maps.find(|map| map[0] == 2 && map.entity(4) == identifier)
    }

    pub fn read(&self, sector: u64) -> Vec<u8> {
        let blank = || vec![0; self.size as usize];
        self.sectors.get(&sector).cloned().unwrap_or_else(blank)
    }

    pub fn bytes(&self, offset: u64, length: u64) -> Vec<u8> {
        let sectors = offset / self.size..(offset + length).div_ceil(self.size);
        let all: Vec<u8> = sectors.flat_map(|sector| self.read(sector)).collect();
        all[(offset % self.size) as usize..][..length as usize].to_vec()
    }

    /// The descriptor at `sector`, which may go on in the next ones.
    pub fn tagged(&self, sector: u64) -> Tagged {
        let length = length(&self.read(sector));
        Tagged::new(sector, &self.bytes(sector * self.size, length))
    }

    pub fn anchors(&self) -> Vec<u64> {
        let sectors = [256, self.last - 256, self.last].into_iter();
        (sectors.filter(|&sector| self.read(sector).u16(0) == tag::ANCHOR)).collect()
    }

    /// The descriptors in the extent that `field` describes, up to and with a terminator.
    pub fn run(&self, field: &[u8]) -> Vec<Tagged> {
        let mut found: Vec<Tagged> = Vec::new();
        let (mut sector, end) = (field.u32(4), field.u32(4) + field.u32(0) / self.size);
        while sector < end && found.last().is_none_or(|d| d.u16(0) != tag::TERMINATOR) {
            let descriptor = self.tagged(sector);
            sector += (descriptor.len() as u64).div_ceil(self.size);
            found.push(descriptor);
        }
        found
    }

    /// The main and the reserve sequence.
    pub fn sequences(&self) -> [Vec<Tagged>; 2] {
        [16, 24].map(|at| self.run(&self.read(256)[at..]))
    }

    pub fn descriptor(&self, id: u64) -> Tagged {
        let [main, _] = self.sequences();
        main.into_iter().find(|found| found.u16(0) == id).unwrap()
    }

    pub fn integrity_sequence(&self) -> Vec<Tagged> {
        self.run(&self.descriptor(tag::LOGICAL)[432..])
    }

    pub fn integrity(&self) -> Tagged {
        let mut all = self.integrity_sequence().into_iter();
        all.rfind(|found| found.u16(0) == tag::INTEGRITY).unwrap()
    }

    pub fn file_set_extent(&self) -> Extent {
        let logical = self.descriptor(tag::LOGICAL);
        Extent {
            kind: RECORDED,
            length: logical.u32(248),
            address: logical.target(248).unwrap(),
        }
    }

    pub fn file_set(&self) -> Tagged {
        self.at(self.file_set_extent().address)
    }

    pub fn blocks(&self, extent: &Extent) -> impl Iterator<Item = Address> {
        let (first, count) = (extent.address, extent.length.div_ceil(self.size));
        (first.block..first.block + count).map(move |block| Address { block, ..first })
    }

    /// Where the block with this `index` in `file` is.
    pub fn block_of(&self, file: &File, index: u64) -> Option<Address> {
        let mut first = 0;
        for extent in &file.list.extents {
            let count = extent.length.div_ceil(self.size);
            if index < first + count {
                let place = self.blocks(extent).nth((index - first) as usize);
                return place.filter(|_| extent.kind == RECORDED);
            }
            first += count;
        }
        None
    }

    pub fn sector(&self, address: Address) -> u64 {
        let block = match (address.partition, self.metadata.first()) {
            (0, _) => address.block,
            (_, None) => self.virtual_blocks[address.block as usize],
            (_, Some(main)) => self.block_of(main, address.block).unwrap().block,
        };
        let moved = self.map("*UDF Sparable Partition").and_then(|map| {
            let within = block % map.u16(40);
            let mut entries = self.sparing[0][56..].chunks(8);
            Some(entries.find(|entry| entry.u32(0) == block - within)?.u32(4) + within)
        });
        moved.unwrap_or(self.start + block)
    }

    pub fn block(&self, address: Address) -> Vec<u8> {
        self.read(self.sector(address))
    }

    pub fn content(&self, extent: &Extent) -> Vec<u8> {
        let mut bytes: Vec<u8> = match extent.kind {
            ALLOCATED | HOLE => Vec::new(),
            _ => self.blocks(extent).flat_map(|at| self.block(at)).collect(),
        };
        bytes.resize(extent.length as usize, 0);
        bytes
    }

    /// The descriptor in the block at `address`.
    pub fn at(&self, address: Address) -> Tagged {
        Tagged::new(address.block, &self.block(address))
    }

    /// Follows the allocation descriptors in `bytes`, which lie in `partition`.
    pub fn list(&self, bytes: &[u8], form: u64, partition: u64) -> List {
        let (mut list, mut next) = (List::default(), Some(bytes.to_vec()));
        while let Some(bytes) = next.take() {
            for raw in bytes.chunks(8 << form) {
                let partition = if form == LONG { raw.u16(8) } else { partition };
                let extent = Extent {
                    kind: raw.u32(0) >> 30,
                    length: raw.u32(0) % (1 << 30),
                    address: Address {
                        partition,
                        block: raw.u32(4),
                    },
                };
                list.raw.push(raw.to_vec());
                match extent.kind {
                    CONTINUED => {
                        next = Some(self.at(extent.address)[24..].to_vec());
                        list.chain.push(extent);
                    }
                    _ => list.extents.push(extent),
                }
            }
        }
        list
    }

    pub fn load(&self, address: Address) -> File {
        let mut file = File {
            path: String::new(),
            address,
            parent: address,
            entry: self.at(address),
            attributes: Vec::new(),
            list: List::default(),
            data: Vec::new(),
            names: Vec::new(),
        };
        let start = file.offset(176, 216);
        let (attributes, body) = file.entry[start..].split_at(file.entry.u32(start - 8) as usize);
        file.attributes = attributes.to_vec();
        if file.form() == EMBEDDED {
            file.data = body.to_vec();
        } else {
            file.list = self.list(body, file.form(), address.partition);
        }
        if file.size() < 1 << 24 {
            (file.list.extents.iter()).for_each(|extent| file.data.extend(self.content(extent)));
            file.data.truncate(file.size() as usize);
        }
        let mut offset = 0;
        while matches!(file.kind(), 4 | 13) && offset < file.size() {
            let block = self.block_of(&file, offset / self.size).unwrap_or(address);
            let fid = Tagged::new(block.block, &file.data[offset as usize..]);
            let next = offset + fid.len() as u64;
            file.names.push(Name { offset, fid });
            offset = next;
        }
        file
    }

    fn visit(&mut self, path: String, address: Address, parent: Address) {
        if self.files.iter().any(|file| file.address == address) {
            return;
        }
        let file = self.load(address);
        let separator = if file.kind() == 4 { "/" } else { "" };
        let named = |name: &Name| format!("{path}{separator}{}", text(name.recorded()));
        let mut below: Vec<_> =
            (file.children().map(|name| (named(name), name.target()))).collect();
        below.extend(file.streams().map(|at| {
            (
                format!("{}:", if path.is_empty() { "/" } else { &path }),
                at,
            )
        }));
        self.files.push(File {
            path,
            parent,
            ..file
        });
        for (path, child) in below {
            self.visit(path, child, address);
        }
    }

    pub fn file(&self, path: &str) -> Option<&File> {
        self.files.iter().find(|file| file.path == path)
    }

    pub fn file_at(&self, address: Address) -> &File {
        let mut files = self.files.iter();
        files.find(|file| file.address == address).unwrap()
    }

    /// The file set, and the files that only a partition map leads to.
    pub fn every_file(&self) -> impl Iterator<Item = &File> {
        self.files.iter().chain(&self.vat).chain(&self.metadata)
    }

    /// The extents of the unallocated table and bitmap, the integrity table, and the freed table
    /// and bitmap.
    pub fn space_sets(&self) -> [Option<Extent>; 5] {
        let list = self.list(&self.descriptor(tag::PARTITION)[56..96], SHORT, 0);
        std::array::from_fn(|index| Some(list.extents[index]).filter(|set| set.length != 0))
    }
}
