// SPDX-License-Identifier: GPL-2.0

//! The tree of a DVD-Video (UDF 6.9.1).
//!
//! A player looks up VIDEO_TS.IFO, and finds all else by the block addresses in the IFO files. The
//! files come in sets: first that of the video manager, and then each title set. A set is its IFO,
//! the VOB of its menus, the VOBs of its titles, and the BUP, which is a copy of the IFO.

use super::{
    arrangement::{Order, Start},
    refuse,
    tree::{Content, Tree},
};
use crate::text::escape;
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use udfrs_core::{format::entry::file_type, media::mmc::SECTOR_SIZE};

/// The directory that holds it.
pub(super) const DIRECTORY: &str = "VIDEO_TS";

const BLOCK: u64 = SECTOR_SIZE as u64;
/// A file has to be one extent.
const LONGEST_FILE: u64 = (1 << 30) - BLOCK;
/// No real IFO has a tenth of this.
const LONGEST_IFO: u64 = 64 << 20;
/// The blocks of a DVD with two layers.
const MOST_BLOCKS: u64 = 4_173_824;
const MOST_TITLE_SETS: u64 = 99;
const MOST_TITLE_FILES: u64 = 9;

/// Where an IFO has its fields, which are big-endian. Blocks count from the start of the IFO.
mod field {
    pub const LAST_BLOCK_OF_SET: usize = 0x0c;
    pub const LAST_BLOCK_OF_IFO: usize = 0x1c;
    pub const MENU_BLOCK: usize = 0xc0;
    pub const MENU_CELLS_BLOCK: usize = 0xd8;
    /// Only in a title set.
    pub const TITLE_CELLS_BLOCK: usize = 0xe0;
    pub const TITLES_BLOCK: usize = 0xc4;
    /// Only in the video manager.
    pub const TITLE_SETS: usize = 0x3e;
    pub const TITLE_TABLE_BLOCK: usize = 0xc4;
    /// In those tables: where the last byte is given, the bytes before the rows and in each.
    pub const TABLE_END: usize = 4;
    pub const TABLE_HEADER: usize = 8;
    pub const ROW: usize = 12;
    /// In the row of a cell, counted from the start of its VOBs.
    pub const ROW_LAST_BLOCK: usize = 8;
    /// In the row of a title.
    pub const ROW_TITLE_SET: usize = 6;
    pub const ROW_SET_BLOCK: usize = 8;
}

struct Ifo {
    name: String,
    bytes: Vec<u8>,
}

impl Ifo {
    fn number(&self, offset: usize, length: usize) -> Result<u64> {
        let bytes = self.bytes.get(offset..offset + length);
        let bytes = bytes.with_context(|| format!("{}: a table lies past its end", self.name))?;
        Ok((bytes.iter()).fold(0, |number, &byte| (number << 8) | u64::from(byte)))
    }

    /// The blocks that VOBs need for the cells in the table that the field at `offset` leads to.
    fn blocks_of_cells(&self, offset: usize) -> Result<u64> {
        let table @ 1.. = (self.number(offset, 4)? * BLOCK) as usize else {
            return Ok(0);
        };
        let bytes = self.number(table + field::TABLE_END, 4)? as usize + 1;
        let mut rows = 0..bytes.saturating_sub(field::TABLE_HEADER) / field::ROW;
        rows.try_fold(0, |most, row| {
            let row = table + field::TABLE_HEADER + row * field::ROW;
            Ok(most.max(self.number(row + field::ROW_LAST_BLOCK, 4)? + 1))
        })
    }

    /// The first block of each title set that a title of this video manager is in.
    fn title_sets(&self) -> Result<BTreeMap<u64, u64>> {
        let mut starts = BTreeMap::new();
        let table = (self.number(field::TITLE_TABLE_BLOCK, 4)? * BLOCK) as usize;
        let titles = if table == 0 {
            0
        } else {
            self.number(table, 2)?
        };
        for row in (0..titles as usize).map(|at| table + field::TABLE_HEADER + at * field::ROW) {
            let set = self.number(row + field::ROW_TITLE_SET, 1)?;
            let start = self.number(row + field::ROW_SET_BLOCK, 4)?;
            ensure!(
                *starts.entry(set).or_insert(start) == start,
                "{}: its titles disagree on where title set {set} starts",
                self.name
            );
        }
        Ok(starts)
    }
}

/// What the names of a set start with, but for its titles. The video manager is set 0.
fn stem(set: u64) -> String {
    match set {
        0 => DIRECTORY.into(),
        _ => format!("VTS_{set:02}_0"),
    }
}

fn has_player_name(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    let (stem, extension) = name.split_once('.').unwrap_or_default();
    ["IFO", "VOB", "BUP"].contains(&extension) && (stem == DIRECTORY || stem.starts_with("VTS_"))
}

/// The files that have yet to get their places, and those that have.
struct Placer<'a> {
    tree: &'a Tree,
    /// The index and the blocks of each, by name.
    files: BTreeMap<String, (usize, u64)>,
    order: Order,
    /// The last file that has a place, and the block after it.
    last: (String, u64),
}

impl<'a> Placer<'a> {
    /// Lists the files of `directory` that a player would use, and checks each by itself.
    fn new(tree: &'a Tree, directory: usize) -> Result<Self> {
        let (mut files, mut faults) = (BTreeMap::new(), Vec::new());
        for child in tree.nodes[directory].children() {
            let (name, node) = (escape(&child.shown_name()), &tree.nodes[child.node]);
            let length = node.length();
            let rule = match length {
                _ if !has_player_name(&name) => continue,
                _ if name != name.to_ascii_uppercase() => "a player looks for names in capitals",
                _ if node.kind != file_type::REGULAR => "it has to be a regular file, and no link",
                _ if length > LONGEST_FILE => "it has to be shorter than 1 GiB, to be one extent",
                _ if length % BLOCK != 0 => "it has to be whole blocks of 2048 bytes",
                _ => {
                    files.insert(name, (child.node, length / BLOCK));
                    continue;
                }
            };
            faults.push(format!("{DIRECTORY}/{name}: {rule}"));
        }
        refuse(faults)?;
        Ok(Self {
            tree,
            files,
            order: Order::new(),
            last: Default::default(),
        })
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let &(index, blocks) = self.files.get(name).with_context(|| {
            format!("{DIRECTORY}/{name}: it is missing, and each set needs its IFO and its BUP")
        })?;
        match &self.tree.nodes[index].content {
            Content::Copy(original) if blocks * BLOCK <= LONGEST_IFO => original.read(),
            _ => bail!("{DIRECTORY}/{name}: it is empty, or too long for an IFO"),
        }
    }

    fn read_ifo(&self, set: u64) -> Result<Ifo> {
        let [ifo, copy] = ["IFO", "BUP"].map(|extension| format!("{}.{extension}", stem(set)));
        let (bytes, name) = (self.read(&ifo)?, format!("{DIRECTORY}/{ifo}"));
        let mark = if set == 0 {
            "DVDVIDEO-VMG"
        } else {
            "DVDVIDEO-VTS"
        };
        ensure!(
            bytes.starts_with(mark.as_bytes()),
            "{name}: it has to start with {mark}"
        );
        ensure!(
            self.read(&copy)? == bytes,
            "{DIRECTORY}/{copy}: it has to be a copy of {ifo}"
        );
        Ok(Ifo { name, bytes })
    }

    /// Puts the file `name` at the block where `ifo` wants it.
    fn put(&mut self, name: &str, start: u64, ifo: &Ifo) -> Result<()> {
        let (by, (before, end)) = (&ifo.name, &self.last);
        let (index, blocks) = (self.files.remove(name))
            .with_context(|| format!("{DIRECTORY}/{name}: it is missing, and {by} leads to it"))?;
        ensure!(
            start >= *end,
            "{DIRECTORY}/{before}: it is {} blocks too long for where {by} puts {name}",
            end - start
        );
        ensure!(
            start + blocks <= MOST_BLOCKS,
            "{by}: it puts {name} at block {start}, which takes it past the end of any DVD"
        );
        self.order.push((index, Start::At(start)));
        self.last = (name.into(), start + blocks);
        Ok(())
    }

    /// Fails unless the VOBs that were placed last, from `first` on, hold all the `cells` of `ifo`.
    fn check_cells(&self, first: u64, ifo: &Ifo, cells: usize) -> Result<()> {
        let (wanted, (name, end)) = (first + ifo.blocks_of_cells(cells)?, &self.last);
        ensure!(
            wanted <= *end,
            "{DIRECTORY}/{name}: the video ends here, {} blocks before {} says; a VOB is cut short or missing",
            wanted - end,
            ifo.name
        );
        Ok(())
    }

    /// Places the files of a `set` that has this `ifo`, from the block `start` on.
    fn put_set(&mut self, set: u64, start: u64, ifo: &Ifo, manager: &Ifo) -> Result<()> {
        let name = |extension| format!("{}.{extension}", stem(set));
        self.put(&name("IFO"), start, manager)?;
        let menu = ifo.number(field::MENU_BLOCK, 4)?;
        if menu != 0 {
            self.put(&name("VOB"), start + menu, ifo)?;
            self.check_cells(start + menu, ifo, field::MENU_CELLS_BLOCK)?;
        }
        if set != 0 {
            let first = start + ifo.number(field::TITLES_BLOCK, 4)?;
            let mut names = (1..=MOST_TITLE_FILES).map(|part| format!("VTS_{set:02}_{part}.VOB"));
            self.put(&names.next().unwrap_or_default(), first, ifo)?;
            while let Some(name) = names.next().filter(|name| self.files.contains_key(name)) {
                self.put(&name, self.last.1, ifo)?;
            }
            self.check_cells(first, ifo, field::TITLE_CELLS_BLOCK)?;
        }
        let last = ifo.number(field::LAST_BLOCK_OF_SET, 4)?;
        let copy = last.saturating_sub(ifo.number(field::LAST_BLOCK_OF_IFO, 4)?);
        self.put(&name("BUP"), start + copy, ifo)
    }
}

/// Gives the files that a player uses the places that their addresses call for.
pub(super) fn arrange(tree: &Tree) -> Result<Order> {
    let directory = (tree.directory(DIRECTORY)).context(
        "a DVD-Video needs VIDEO_TS at the top of --from: in capitals, a directory, and no link",
    )?;
    let mut placer = Placer::new(tree, directory)?;
    let manager = placer.read_ifo(0)?;
    let (sets, starts) = (manager.number(field::TITLE_SETS, 2)?, manager.title_sets()?);
    ensure!(
        sets <= MOST_TITLE_SETS && starts.keys().all(|set| (1..=sets).contains(set)),
        "{}: its count of title sets, {sets}, is over {MOST_TITLE_SETS} or disagrees with its titles",
        manager.name
    );
    placer.put_set(0, 0, &manager, &manager)?;
    for set in 1..=sets {
        let start = starts.get(&set).copied().unwrap_or(placer.last.1);
        placer.put_set(set, start, &placer.read_ifo(set)?, &manager)?;
    }
    // Some authoring programs leave an empty VOB where there is no menu.
    let strays = placer.files.iter().filter(|(_, (_, blocks))| *blocks != 0);
    refuse(
        strays
            .map(|(name, _)| format!("{DIRECTORY}/{name}: no IFO leads to it"))
            .collect(),
    )?;
    Ok(placer.order)
}
