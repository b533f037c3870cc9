// SPDX-License-Identifier: GPL-2.0

//! A disc: its sectors, and what recording does to them.

mod history;
mod image;
mod layout;
mod tracks;

pub use history::History;
pub use layout::Defect;
pub(crate) use layout::{recorded_end, Format, Layout, Mode, Track};

use crate::{
    bytes, round_down, sectors,
    sense::{Outcome, Sense},
    DiscFile, Memory, Profile, Storage,
};
use history::Step;
use serde::Deserialize;
use std::{fs::File, io, ops::Range, path::Path};

/// Describes a new disc.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub profile: Profile,
    /// The capacity, rounded down to whole packets, if not that of a real disc.
    pub sectors: Option<u32>,
    /// By default only cd-mrw, dvd-ram and bd-r-pow come formatted.
    pub formatted: Option<bool>,
    /// How many defects the drive can replace, where it manages them. The default is 256.
    pub spares: Option<u32>,
}

impl Recipe {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            sectors: None,
            formatted: None,
            spares: None,
        }
    }

    pub fn sectors(self, sectors: u32) -> Self {
        let sectors = Some(sectors);
        Self { sectors, ..self }
    }

    pub fn formatted(self, formatted: bool) -> Self {
        let formatted = Some(formatted);
        Self { formatted, ..self }
    }

    pub fn spares(self, spares: u32) -> Self {
        let spares = Some(spares);
        Self { spares, ..self }
    }

    fn layout(self) -> Layout {
        use Profile::*;
        let usual = matches!(self.profile, CdMrw | DvdRam | BdRPow);
        let formatted = self.formatted.unwrap_or(usual);
        let (full, packet) = (self.profile.capacities(), self.profile.packet());
        let small = |sectors: u32| round_down(sectors.clamp(packet, full.0), packet);
        let (blank_capacity, format_capacity) = self.sectors.map(small).map_or(full, |n| (n, n));
        let mut layout = Layout {
            profile: match self.profile {
                BdRPow if !formatted => BdR,
                profile => profile,
            },
            blank_capacity,
            format_capacity,
            format: None,
            tracks: Vec::new(),
            closed_sessions: 0,
            finalised: false,
            quickly_blanked: false,
            stored: Default::default(),
            unreadable: Default::default(),
            defects: Default::default(),
            spares: self.spares.unwrap_or(256),
            copy_permitted: false,
        };
        layout.erase();
        if formatted && self.profile.rewritable() {
            layout.tracks.clear();
            layout.format = Some(Format {
                size: format_capacity,
                growing: false,
                done: format_capacity,
            });
        }
        layout
    }
}

/// What a power cut does to the packet that was being recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tear {
    /// The cut falls between two packets.
    #[default]
    None,
    /// The packet or ECC block is unreadable, old contents included.
    Packet,
    /// The same, and a sequential track offers no next writable address any more.
    Track,
}

#[derive(Clone)]
pub struct Disc<S = Memory> {
    layout: Layout,
    storage: S,
    history: Option<Box<History>>,
}

impl Disc {
    /// Returns an empty disc in memory.
    pub fn new(recipe: Recipe) -> Self {
        Self {
            layout: recipe.layout(),
            storage: Memory::default(),
            history: None,
        }
    }
}

impl Disc<DiscFile> {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let (storage, description) = DiscFile::open(file)?;
        let mut layout: Layout = serde_json::from_slice(&description)?;
        // The machine that had the disc may have stopped in the middle of a packet.
        layout.end_recording();
        Ok(Self {
            layout,
            storage,
            history: None,
        })
    }
}

impl<S: Storage> Disc<S> {
    pub fn profile(&self) -> Profile {
        self.layout.profile
    }

    /// Copies the disc to a new file.
    pub fn save(&self, path: &Path) -> io::Result<Disc<DiscFile>> {
        let file = File::create_new(path)?;
        self.copy_to(DiscFile::create(file, self.layout.blank_capacity)?)
    }

    fn copy_to<T: Storage>(&self, mut storage: T) -> io::Result<Disc<T>> {
        self.each_stored(|start, data| storage.write(start, data))?;
        let mut copy = Disc {
            layout: self.layout.clone(),
            storage,
            history: None,
        };
        copy.describe()?;
        Ok(copy)
    }

    /// Makes `sector` fail whenever it is written. What it holds now stays readable.
    pub fn wear_out(&mut self, sector: u32, defect: Defect) -> io::Result<()> {
        self.change(|layout| layout.defects.insert(sector, defect))?;
        Ok(())
    }

    /// Makes sectors unreadable until they are written again.
    pub fn scratch(&mut self, range: Range<u32>) -> io::Result<()> {
        self.change(|layout| layout.spoil(range))
    }

    /// Starts to keep the states through which the disc goes, forgetting any kept so far.
    pub fn keep_history(&mut self) -> io::Result<()> {
        self.history = Some(Box::new(History::new(self.copy_to(Memory::default())?)));
        Ok(())
    }

    pub fn history(&self) -> Option<&History> {
        self.history.as_deref()
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Changes the layout in one step, which a power cut cannot divide.
    pub(crate) fn change<T>(&mut self, change: impl FnOnce(&mut Layout) -> T) -> io::Result<T> {
        let result = change(&mut self.layout);
        if let Some(history) = &mut self.history {
            history.push(Step::Layout(self.layout.clone()), 1);
        }
        self.describe()?;
        Ok(result)
    }

    fn describe(&mut self) -> io::Result<()> {
        let layout = &self.layout;
        self.storage.describe(&|| Ok(serde_json::to_vec(layout)?))
    }

    pub(crate) fn end_recording(&mut self) -> io::Result<()> {
        if self.layout.is_writing() {
            self.change(Layout::end_recording)?;
        }
        Ok(())
    }

    /// Reads sectors whatever their state; those without data are zero.
    fn read_raw(&self, start: u32, data: &mut [u8]) -> io::Result<()> {
        let range = start..start + sectors(data);
        data.fill(0);
        for stored in self.layout.stored.overlapping(&range) {
            let (from, to) = (stored.start.max(start), stored.end.min(range.end));
            let part = &mut data[bytes(from - start)..bytes(to - start)];
            self.storage.read(from, part)?;
        }
        Ok(())
    }

    pub(crate) fn read(&self, start: u32, data: &mut [u8]) -> Outcome {
        let range = start..start + sectors(data);
        let blank = self.layout.first_blank(range.clone());
        let recorded = start..blank.unwrap_or(range.end);
        let bad = self.layout.unreadable.overlapping(&recorded).next();
        if let Some(bad) = bad.filter(|_| !recorded.is_empty()) {
            let sense = Sense::READ_ERROR.at(bad.start.max(start));
            return Err(sense.because("a link or a damaged sector"));
        }
        if let Some(blank) = blank {
            return Err(Sense::OUT_OF_RANGE.at(blank).because("a blank sector"));
        }
        Ok(self.read_raw(start, data)?)
    }

    /// Records sectors where the drive has found that it may, as far as the first bad unit.
    pub(crate) fn record(&mut self, start: u32, data: &[u8]) -> Outcome {
        let end = start + sectors(data);
        let units = self.layout.unit(start).start..self.layout.unit(end - 1).end;
        if let Some(history) = &mut self.history {
            let count = units.len() / self.layout.unit(start).len();
            history.push(Step::Record(start, data.into()), count);
        }
        let overwrite = self.layout.first_blank(start..start + 1).is_none();
        if overwrite && self.layout.is_pow() {
            for cluster in units.clone().step_by(self.profile().packet() as usize) {
                self.layout.relocate(cluster)?;
            }
        }

        let (silent, failed) = self.meet_defects(units, start..end);
        let good = start..failed.as_ref().map_or(end, |unit| unit.start.max(start));
        if !good.is_empty() {
            self.storage
                .write(start, &data[..bytes(good.end - start)])?;
            self.layout.unreadable.remove(good.clone());
            self.layout.stored.insert(good);
        }
        let reached = failed.as_ref().map_or(end, |unit| unit.end);
        if !overwrite {
            self.advance(start, reached);
        }
        // A pseudo-overwrite goes elsewhere, so its failure leaves the old cluster.
        let lost = failed
            .clone()
            .filter(|_| !overwrite || !self.layout.is_pow());
        for unit in silent.into_iter().chain(lost) {
            self.layout.spoil(unit);
        }
        self.describe()?;
        let sense = match self.layout.manages_defects() {
            true => Sense::REALLOCATION_FAILED,
            false => Sense::WRITE_ERROR,
        };
        failed.map_or(Ok(()), |unit| {
            Err(sense.at(unit.start.max(start)).because("a bad packet"))
        })
    }

    /// Returns the units that go bad unnoticed, and the one at which recording fails.
    fn meet_defects(
        &mut self,
        units: Range<u32>,
        written: Range<u32>,
    ) -> (Vec<Range<u32>>, Option<Range<u32>>) {
        let layout = &mut self.layout;
        let managed = layout.manages_defects();
        let in_reach = layout.defects.range(units.clone());
        let mut met: Vec<_> = in_reach.map(|(&sector, &kind)| (sector, kind)).collect();
        if layout.format.is_some() && !managed {
            // To write part of an ECC block, the drive must read the rest.
            let unreadable =
                |rest: &Range<u32>| !rest.is_empty() && layout.unreadable.overlaps(rest);
            if unreadable(&(units.start..written.start)) {
                met.insert(0, (units.start, Defect::Deferred));
            }
            if unreadable(&(written.end..units.end)) {
                met.push((written.end, Defect::Deferred));
            }
        }
        let mut silent = Vec::new();
        for (sector, defect) in met {
            if managed && layout.spares > 0 {
                layout.spares -= 1;
                layout.defects.remove(&sector);
            } else if defect == Defect::Silent && !managed {
                silent.push(layout.unit(sector));
            } else {
                return (silent, Some(layout.unit(sector)));
            }
        }
        (silent, None)
    }

    /// Notes that the blank sectors from `start` to `end` are used up.
    fn advance(&mut self, start: u32, end: u32) {
        if let Some(format) = &mut self.layout.format {
            format.size = format.size.max(end);
            format.done = format.size;
        } else if let Some(index) = self.layout.track_index(start) {
            let track = &mut self.layout.tracks[index];
            (track.next, track.recorded, track.writing) = (end, end, true);
        }
    }

    /// Cuts the power just as `sector`, if any, was to be recorded.
    pub(crate) fn interrupt(&mut self, sector: Option<u32>, tear: Tear) -> io::Result<()> {
        if let Some(sector) = sector.filter(|_| tear != Tear::None) {
            let unit = self.layout.unit(sector);
            let blank = self.layout.first_blank(sector..sector + 1).is_some();
            if blank {
                self.advance(sector, unit.end);
            }
            if blank || !self.layout.is_pow() {
                self.layout.spoil(unit);
            }
        }
        self.change(|layout| {
            let writing = layout.tracks.iter().position(|track| track.writing);
            layout.end_recording();
            if let Some(track) = writing.map(|index| &mut layout.tracks[index]) {
                track.damaged = tear == Tear::Track && !track.is_closed();
            }
        })
    }
}
