// SPDX-License-Identifier: GPL-2.0

//! The records of free space: bitmaps, tables and the metadata bitmap file.

use super::{is_blank, partition::Partition, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    runs::{run_at, Runs},
};
use udfrs_core::format::{
    address::BlockAddress,
    entry::{file_type, STRATEGY_CHAINED},
    error::{Error, Result, ResultExt},
    extent::{Form, ShortAd},
    partition::NO_BLOCK,
    slice,
    space::{SpaceBitmap, SpaceEntry},
    tag::{id, Tag},
    view,
};

/// How free space is recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpaceKind {
    /// In a bitmap of this many blocks.
    Bitmap(u64),
    /// In a list of extents.
    Table,
    /// In a bitmap that is the data of a file.
    File,
}

/// One record of the free space of a partition.
#[derive(Clone)]
pub struct SpaceMap {
    /// The partition that it is about.
    pub partition: u16,
    /// How it is recorded.
    pub kind: SpaceKind,
    /// Where it starts.
    pub address: BlockAddress,
    /// The blocks that it takes up.
    pub blocks: Runs,
    /// The blocks that it says are free, unless it is damaged.
    pub free: Option<Runs>,
}

/// Collects the runs of set bits in a bitmap that arrives in pieces.
struct Bits {
    next: u64,
    end: u64,
    run_start: Option<u64>,
    set: Runs,
}

impl Bits {
    fn feed(&mut self, bytes: &[u8]) {
        for word in bytes.chunks(64) {
            let same = if self.run_start.is_some() { 0xff } else { 0 };
            if word.iter().fold(0, |other, byte| other | (byte ^ same)) == 0 {
                self.next += 8 * word.len() as u64;
                continue;
            }
            for byte in word {
                (0..8).for_each(|bit| self.step((byte >> bit) & 1 != 0));
            }
        }
    }

    fn step(&mut self, set: bool) {
        match (set, self.run_start) {
            (true, None) => self.run_start = Some(self.next),
            (false, Some(start)) => {
                self.set.insert(start..self.next.min(self.end));
                self.run_start = None;
            }
            _ => (),
        }
        self.next += 1;
    }
}

impl Disc<'_> {
    /// Where the records of the free space of a partition start.
    fn space_places(&self, found: &Partition) -> Vec<(BlockAddress, SpaceKind)> {
        let header = &found.descriptor.header;
        let at = |block: u32| BlockAddress {
            partition: found.host,
            block,
        };
        let bitmap = |ad: ShortAd| (ad, SpaceKind::Bitmap(self.size.blocks(ad.bytes().into())));
        let table = |ad: ShortAd| (ad, SpaceKind::Table);
        match found.metadata() {
            Some(metadata) if metadata.map.bitmap.get() != NO_BLOCK => {
                vec![(at(metadata.map.bitmap.get()), SpaceKind::File)]
            }
            _ if found.is_physical() => [
                bitmap(header.freed_bitmap),
                table(header.freed_table),
                bitmap(header.unallocated_bitmap),
                table(header.unallocated_table),
            ]
            .into_iter()
            .filter(|(ad, _)| ad.bytes() != 0)
            .map(|(ad, kind)| (at(ad.block.get()), kind))
            .collect(),
            _ => Vec::new(),
        }
    }

    /// Tells whether each record of free space has a valid first block. The rest is too long for a
    /// quick check.
    pub fn has_sound_space_headers(&self) -> bool {
        let mut places = (self.partitions.iter()).flat_map(|found| self.space_places(found));
        places.all(|(address, kind)| {
            let starts_with = |id: u16| {
                let block = self.read(address).unwrap_or_default();
                view::<Tag>(&block, 0).is_ok_and(|tag| tag.id.get() == id)
            };
            match kind {
                SpaceKind::Bitmap(_) => starts_with(id::SPACE_BITMAP),
                SpaceKind::Table => starts_with(id::SPACE_ENTRY),
                SpaceKind::File => self
                    .read_file(address)
                    .is_ok_and(|file| file.damage.is_none()),
            }
        })
    }

    /// Reads every record of free space. Of two for one partition, the freed one comes first.
    pub fn read_space(&self, findings: &mut Findings) -> Vec<SpaceMap> {
        let mut maps = Vec::new();
        for (partition, found) in (0..).zip(&self.partitions) {
            let places = self.space_places(found);
            if places.is_empty() && self.is_overwritable() && found.is_overwritable() {
                let place = BlockAddress {
                    partition,
                    block: 0,
                };
                findings.add(Finding::new(Problem::SpaceMapForm, place, "there is none"));
            }
            for (address, kind) in places {
                let mut map = SpaceMap {
                    partition,
                    kind,
                    address,
                    blocks: Runs::default(),
                    free: None,
                };
                match self.read_map(&mut map, &maps, findings).at(address) {
                    Ok(free) => map.free = Some(free),
                    Err(error) => {
                        let fix = (!map.blocks.is_empty()).then_some(Fix::Space(partition));
                        findings.add(Finding::from_error(Problem::SpaceMapDamaged, error).fix(fix));
                    }
                }
                maps.push(map);
            }
        }
        maps
    }

    fn read_map(
        &self,
        map: &mut SpaceMap,
        others: &[SpaceMap],
        findings: &mut Findings,
    ) -> Result<Runs> {
        let address = map.address;
        let blocks = match map.kind {
            SpaceKind::Bitmap(blocks) => blocks,
            _ => 1,
        };
        if !self.contains(address, blocks) {
            return Err(Error::corrupt("it lies outside its partition"));
        }
        let run = run_at(address, blocks);
        if self.reserved.touches(&run) || others.iter().any(|other| other.blocks.touches(&run)) {
            return Err(Error::corrupt("its place is another structure's"));
        }
        map.blocks.insert(run);
        match map.kind {
            SpaceKind::Table => self.read_table(map, findings),
            SpaceKind::Bitmap(_) => {
                let pieces = (0..blocks).map(|at| self.read(address + at));
                self.read_bitmap(map, address, pieces, findings)
            }
            SpaceKind::File => {
                let file = self.read_file(address)?;
                if let Some(damage) = file.damage.or(file.broken) {
                    return Err(damage);
                }
                if file.entry.file_type() != file_type::METADATA_BITMAP {
                    return Err(Error::corrupt("wrong file type"));
                }
                let data = self.read_data(&file, u32::MAX.into())?;
                let owned = self
                    .blocks_in(&file)
                    .flatten()
                    .chain(file.chain.iter().copied());
                map.blocks.extend(owned.map(|block| run_at(block, 1)));
                let first = self.blocks_in(&file).flatten().next().unwrap_or(address);
                self.read_bitmap(map, first, [Ok(data)].into_iter(), findings)
            }
        }
    }

    fn read_bitmap(
        &self,
        map: &SpaceMap,
        first: BlockAddress,
        mut pieces: impl Iterator<Item = Result<Vec<u8>>>,
        findings: &mut Findings,
    ) -> Result<Runs> {
        let mut start = Vec::new();
        let covered = |start: &[u8]| view::<Tag>(start, 0).map_or(0, |tag| tag.crc_length.get());
        while start.len() < size_of::<SpaceBitmap>().max(Tag::SIZE + usize::from(covered(&start))) {
            start.extend(pieces.next().ok_or(Error::corrupt("it is too short"))??);
        }
        let head: SpaceBitmap = *view(&start, 0)?;
        if is_blank(&start) || head.tag.id.get() != id::SPACE_BITMAP {
            return Err(Error::corrupt("not a space bitmap"));
        }
        Tag::intact(&start)?;
        let misplaced = head.tag.location.get() != first.block;
        let detail = "its tag names another block";
        findings.add_if(misplaced, Problem::SpaceMapForm, first, detail);

        let all = self.blocks_of(map.partition);
        let bits = u64::from(head.bits.get());
        if bits < all.end - all.start || u64::from(head.bytes.get()) < bits.div_ceil(8) {
            return Err(Error::corrupt(
                "it has fewer bits than the partition has blocks",
            ));
        }
        let detail = "it has more bits than the partition has blocks";
        let broken = bits > all.end - all.start;
        findings.add_if(broken, Problem::SpaceMapForm, first, detail);
        let mut reader = Bits {
            next: all.start,
            end: all.end,
            run_start: None,
            set: Runs::default(),
        };
        reader.feed(&start[size_of::<SpaceBitmap>()..]);
        while reader.next < all.end {
            reader.feed(&pieces.next().ok_or(Error::corrupt("it is too short"))??);
        }
        reader.step(false);
        Ok(reader.set)
    }

    fn read_table(&self, map: &mut SpaceMap, findings: &mut Findings) -> Result<Runs> {
        let address = map.address;
        let block = self.read(address)?;
        Tag::require(&block, address.block.into(), id::SPACE_ENTRY)?;
        let entry: &SpaceEntry = view(&block, 0)?;
        let length = entry.descriptors_length.get();
        let list = slice(&block, size_of::<SpaceEntry>(), length as usize)?.to_vec();
        let (mut extents, mut chain) = (Vec::new(), Vec::new());
        if let Some(damage) =
            self.read_extents(Form::Short, list, address, &mut extents, &mut chain)
        {
            return Err(damage);
        }
        let mut free = Runs::default();
        for extent in &extents {
            let blocks = self.size.blocks(extent.bytes.into());
            let run = run_at(extent.address, blocks);
            if !self.contains(extent.address, blocks) || free.touches(&run) {
                return Err(Error::corrupt(
                    "an extent is listed twice, or lies outside the partition",
                ));
            }
            free.insert(run);
        }
        map.blocks
            .extend(chain.into_iter().map(|block| run_at(block, 1)));
        // Under strategy 4096, the next block belongs to the entry.
        let second = run_at(address + 1, 1);
        if entry.icb.strategy.get() == STRATEGY_CHAINED && !free.touches(&second) {
            map.blocks.insert(second);
        }
        let sorted = extents.is_sorted_by_key(|extent| extent.address);
        let detail = "its extents do not ascend";
        findings.add_if(!sorted, Problem::SpaceMapForm, address, detail);
        let detail = "it lacks even a descriptor of length 0";
        findings.add_if(length == 0, Problem::SpaceMapForm, address, detail);
        Ok(free)
    }
}

/// The blocks that `maps` record as free in `partition`, unless one is damaged or there is none.
pub fn free_in(maps: &[SpaceMap], partition: u16) -> Option<Runs> {
    let mut own = maps.iter().filter(|map| map.partition == partition);
    let mut free = own.next()?.free.clone()?;
    for map in own {
        free.extend(map.free.as_ref()?.iter());
    }
    Some(free)
}
