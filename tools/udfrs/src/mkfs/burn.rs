// SPDX-License-Identifier: GPL-2.0

//! Recording a new volume on a disc, in whole packets and in ascending order.
//!
//! A plan writes its blocks in any order. So it is first written to memory, without the data of its
//! files, which also proves that they can all be read before the disc is touched. The files are
//! then read again. Their data comes in ascending order, and each packet is recorded once it is
//! complete.

use super::{
    boot::BootArea,
    files::Part,
    output::{temporary, Output, Sink},
    verify::{Mismatch, Unverified},
    Plan,
};
use crate::{
    runs::{Run, Runs},
    store::Store,
    text::escape,
};
use anyhow::{Context, Result};
use std::{collections::BTreeMap, fs::File, io, os::unix::fs::FileExt};
use udfrs_core::{
    format::{address::Sector, descriptor::RECOGNITION_START},
    media::mmc::{Disc, Drive, WriteMode, SECTOR_SIZE},
};

const SECTOR: u64 = SECTOR_SIZE as u64;
/// The sectors that are handed to the drive at once.
const BATCH: u64 = 512;

/// Sectors by their number. Those that are missing hold zeros.
type Sectors = BTreeMap<u64, Vec<u8>>;

/// A store that hands each sector written to it to `take`.
fn by_sector(mut take: impl FnMut(u64, &[u8]) -> io::Result<()>) -> impl Store {
    Sink::new(move |offset, bytes: &[u8]| {
        let mut sectors = (offset / SECTOR..).zip(bytes.chunks(SECTOR_SIZE));
        sectors.try_for_each(|(sector, bytes)| take(sector, bytes))
    })
}

struct Burner<'a> {
    drive: Drive<'a>,
    packet: u64,
    held: Sectors,
    /// The packets that have yet to be written.
    due: Runs,
    /// The spare for each bad packet that is in use.
    moved: BTreeMap<u64, u64>,
    bad: &'a Runs,
    plan: &'a Plan,
    unverified: Unverified,
    progress: &'a dyn Fn(u64, u64),
}

impl Burner<'_> {
    /// The packets that hold `run`.
    fn packets(&self, run: Run) -> Run {
        if run.is_empty() {
            0..0
        } else {
            run.start - run.start % self.packet..run.end.next_multiple_of(self.packet)
        }
    }

    fn write(&mut self, run: Run) -> io::Result<()> {
        let mut bytes = Vec::new();
        for sector in run.clone() {
            bytes.extend(self.held.remove(&sector).unwrap_or(vec![0; SECTOR_SIZE]));
        }
        let part = |part: &Run| {
            &bytes[((part.start - run.start) * SECTOR) as usize..]
                [..((part.end - part.start) * SECTOR) as usize]
        };
        let good = self.bad.gaps(run.clone()).map(|good| (good.start, good));
        let moved = (self.moved.range(run.clone())).map(|(&at, &to)| (to, at..at + self.packet));
        for (target, sectors) in good.chain(moved) {
            let result = self.drive.write(Sector(target), part(&sectors));
            result.map_err(io::Error::other)?;
            if self.plan.reads_back {
                (self.unverified).note(sectors.clone(), target, part(&sectors));
            }
        }
        Ok(())
    }

    /// Reads back what has been recorded since the last time, and names the files that it hurts.
    fn verify(&mut self) -> Result<()> {
        let written = std::mem::take(&mut self.unverified);
        let Some(Mismatch { sectors, cause }) = written.verify(self.drive, self.progress)? else {
            return Ok(());
        };
        let paths = self.plan.files_in(&sectors);
        let lines = (paths.iter()).fold(String::new(), |all, path| all + "\n  /" + &escape(path));
        if lines.is_empty() {
            return Err(cause);
        }
        Err(cause.context(format!(
            "these files have a part in bad blocks:{lines}\nthe cause"
        )))
    }

    /// Takes the next `sector` of the files' `data`, and writes what that completes.
    fn feed(&mut self, data: &Run, sector: u64, bytes: &[u8]) -> io::Result<()> {
        self.held.insert(sector, bytes.to_vec());
        if sector % BATCH == 0 {
            (self.progress)(sector - data.start, data.end - data.start);
            self.advance(sector)?;
        }
        Ok(())
    }

    /// Writes the packets that are due and lie before `end`.
    fn advance(&mut self, end: u64) -> io::Result<()> {
        let end = end - end % self.packet;
        for run in self.due.within(0..end).collect::<Vec<_>>() {
            for first in run.clone().step_by(BATCH as usize) {
                self.write(first..run.end.min(first + BATCH))?;
            }
        }
        self.due.remove(0..end);
        Ok(())
    }

    /// Writes `packets`, has the drive record them, and reads them back.
    fn record(&mut self, packets: Runs) -> Result<()> {
        self.due = packets;
        self.advance(u64::MAX)?;
        self.drive.synchronize()?;
        self.verify()
    }
}

impl Plan {
    /// The sectors of the disc that hold these blocks of the volume.
    fn on_disc(&self, blocks: Run) -> Run {
        let size = self.layout.size;
        size.bytes(blocks.start) / SECTOR..size.bytes(blocks.end) / SECTOR
    }

    pub(super) fn in_partition(&self, blocks: &Run) -> Run {
        let start = self.at.partition.start;
        self.on_disc(start + blocks.start..start + blocks.end)
    }

    /// Returns all of the volume but the data of its files.
    pub(super) fn rehearse(&self, area: BootArea) -> Result<Sectors> {
        let (mut held, data) = (Sectors::new(), self.in_partition(&self.at.data));
        let sink = by_sector(|sector, bytes| {
            if !data.contains(&sector) {
                held.insert(sector, bytes.to_vec());
            }
            Ok(())
        });
        self.write(&sink, area, &|_, _| ())?;
        drop(sink);
        Ok(held)
    }

    /// Reads the files, and gives `take` each sector of their data, in ascending order.
    fn read_data(&self, take: impl FnMut(u64, &[u8]) -> io::Result<()>) -> Result<()> {
        let sink = by_sector(take);
        let mut out = Output::in_order(&sink, self.layout.size);
        self.write_files(&mut out, Part::Data, &|_| ())?;
        out.flush()
    }

    /// Copies the `data` of the files to a temporary file.
    ///
    /// On a CD the volume is one packet, which a drive may end as soon as it runs out of data. So
    /// recording must not wait for a slow source, or for seeks among small files.
    fn spool(&self, data: &Run) -> Result<File> {
        temporary(|file| {
            file.set_len((data.end - data.start) * SECTOR)?;
            self.read_data(|sector, bytes| {
                file.write_all_at(bytes, (sector - data.start) * SECTOR)
            })?;
            // Writeback must not compete with the recording either.
            file.sync_data()?;
            Ok(file)
        })
    }

    /// Records the volume on `disc`, which is blank or formatted, and which `drive` is prepared for.
    pub(super) fn burn(
        &self,
        drive: Drive<'_>,
        disc: &Disc,
        area: BootArea,
        progress: &dyn Fn(u64, u64),
    ) -> Result<()> {
        let mut burner = Burner {
            drive,
            packet: disc.packet.into(),
            held: self.rehearse(area)?,
            due: Runs::default(),
            moved: BTreeMap::new(),
            bad: &self.defects.bad,
            plan: self,
            unverified: Unverified::default(),
            progress,
        };
        for (&block, &spare) in &self.defects.moved {
            let first = self.at.partition.start + block;
            let parts = (0..self.layout.packet.into()).step_by(disc.packet as usize);
            burner
                .moved
                .extend(parts.map(|at: u64| (first + at, spare + at)));
        }
        let (data, end) = (
            self.in_partition(&self.at.data),
            self.on_disc(0..self.at.recorded).end,
        );
        let used = burner
            .held
            .keys()
            .map(|&at| at..at + 1)
            .chain([data.clone()]);
        let mut due: Runs = used.map(|run| burner.packets(run)).collect();

        let mut last = Runs::default();
        match disc.write_mode {
            WriteMode::Sequential => due.insert(burner.packets(0..end)),
            WriteMode::PseudoOverwrite => {
                let tracks = self
                    .at
                    .tracks()
                    .map(|at| self.in_partition(&(at..at)).start);
                let tracks: Vec<u64> = tracks.collect();
                // No more than four tracks can be open, so the first is filled at once.
                drive.split_track(Sector(tracks[0]))?;
                burner.record(std::iter::once(0..tracks[0]).collect())?;
                for &start in &tracks[1..] {
                    drive.split_track(Sector(start))?;
                }
                due.extend([&self.at.home, &self.at.mirror].map(|run| self.in_partition(run)));
                due.insert(tracks[tracks.len() - 1]..end);
                due.remove(0..tracks[0]);
            }
            _ => {
                // Erase the old recognition sequence and anchors first and write the new ones last,
                // so that a half-written disc is not taken for a volume.
                let recognition = RECOGNITION_START / SECTOR;
                let anchors = self.at.anchors.iter().map(|&at| self.on_disc(at..at + 1));
                let marks = anchors.chain(Some(0..recognition + 16));
                last.extend(marks.map(|run| burner.packets(run)));
                if area == BootArea::Preserve {
                    for sector in 0..recognition {
                        let mut bytes = vec![0; SECTOR_SIZE];
                        drive.read(Sector(sector), &mut bytes)?;
                        burner.held.insert(sector, bytes);
                    }
                }
                let held = std::mem::take(&mut burner.held);
                burner.record(last.clone())?;
                burner.held = held;
                last.iter().for_each(|run| due.remove(run));
            }
        }

        burner.due = due;
        let is_one_packet = disc.profile.is_cd() && disc.write_mode == WriteMode::Sequential;
        let spool = (is_one_packet && !data.is_empty()).then(|| self.spool(&data));
        // The drive may have been reset while the files were read.
        drive.prepare()?;
        if let Some(spool) = spool.transpose()? {
            let mut bytes = [0; SECTOR_SIZE];
            for sector in data.clone() {
                let read = spool.read_exact_at(&mut bytes, (sector - data.start) * SECTOR);
                read.context("cannot read the copy of the files")?;
                burner.feed(&data, sector, &bytes).context("cannot write")?;
            }
        } else {
            self.read_data(|sector, bytes| burner.feed(&data, sector, bytes))?;
        }
        let rest = std::mem::take(&mut burner.due);
        burner.record(rest).context("cannot write")?;
        burner.record(last).context("cannot write")
    }
}
