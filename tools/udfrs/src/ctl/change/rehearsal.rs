// SPDX-License-Identifier: GPL-2.0

//! A stand-in for a medium, which reads like it and keeps all writes to itself.
//!
//! Only the engine knows what a change takes: entries, extents, growing directories and tables,
//! padding and links. So whether a change fits is found out by making it here first.

use super::plan::{scratch_file, NO_SCRATCH};
use crate::{
    runs::{Run, Runs},
    store::{self, Optical, Source, Store},
};
use anyhow::{Context, Result};
use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    rc::Rc,
    time::Duration,
};
use tempfile::SpooledTempFile;
use udfrs_core::{
    format::address::Sector,
    media::mmc::{Data, Reply, Transport, SECTOR_SIZE},
};

/// The unit of a [`Store`].
const UNIT: usize = 512;

/// What has been written. Zeros, which a rehearsal has for the data of files, take no room.
struct Overlay {
    /// The bytes that have been written.
    written: Runs,
    /// For the offset of each unit that is not all zeros: where it is in `log`, and its length
    /// without the zeros at its end.
    units: BTreeMap<u64, (u64, u16)>,
    log: SpooledTempFile,
    /// Why the log has failed.
    failure: Option<io::Error>,
}

impl Overlay {
    fn with_log<T>(
        &mut self,
        work: impl FnOnce(&mut SpooledTempFile) -> io::Result<T>,
    ) -> io::Result<T> {
        work(&mut self.log).map_err(|error| self.failure.insert(error).kind().into())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let all = offset..offset + bytes.len() as u64;
        while let Some((&old, _)) = self.units.range(all.clone()).next() {
            self.units.remove(&old);
        }
        self.written.insert(all);
        let units = (offset..).step_by(UNIT).zip(bytes.chunks(UNIT));
        for (offset, unit) in units.filter(|(_, unit)| **unit != [0; UNIT]) {
            let length = unit.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
            let place = self.with_log(|log| {
                let end = log.seek(SeekFrom::End(0))?;
                log.write_all(&unit[..length]).map(|()| end)
            })?;
            self.units.insert(offset, (place, length as u16));
        }
        Ok(())
    }

    /// Fills what has been written of `buffer`, and returns the offset and part of each gap.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<Vec<Gap>> {
        let all = offset..offset + buffer.len() as u64;
        let index = |at: u64| (at - offset) as usize;
        for run in self.written.within(all.clone()) {
            buffer[index(run.start)..index(run.end)].fill(0);
        }
        let units = self.units.range(all.clone());
        for (at, (place, length)) in units.map(|(&at, &unit)| (at, unit)).collect::<Vec<_>>() {
            self.with_log(|log| {
                log.seek(SeekFrom::Start(place))?;
                log.read_exact(&mut buffer[index(at)..][..length.into()])
            })?;
        }
        let gaps = self.written.gaps(all);
        Ok(gaps
            .map(|gap| (gap.start, index(gap.start)..index(gap.end)))
            .collect())
    }
}

type Gap = (u64, std::ops::Range<usize>);

/// A track of a write-once disc that can take more.
#[derive(Clone, Copy)]
struct OpenTrack {
    number: u16,
    /// The number of the real track that it is, or is a part of.
    real: u16,
    next: u64,
    end: u64,
    /// Whether it has been written since the drive was last synchronised.
    is_recording: bool,
}

/// A stand-in for a drive. It passes on questions, and acts out all other commands.
struct Understudy {
    real: Rc<dyn Store>,
    overlay: Rc<RefCell<Overlay>>,
    tracks: RefCell<Vec<OpenTrack>>,
}

const TEST_UNIT_READY: u8 = 0x00;
const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const SYNCHRONIZE_CACHE: u8 = 0x35;
const READ_TRACK_INFORMATION: u8 = 0x52;
const RESERVE_TRACK: u8 = 0x53;

const SECTOR: u64 = SECTOR_SIZE as u64;

impl Understudy {
    fn optical(&self) -> &Optical {
        self.real.optical().expect("it stands in for a drive")
    }

    fn read(&self, cdb: &[u8], first: u64, buffer: &mut [u8], timeout: Duration) -> Reply {
        let Ok(gaps) = self.overlay.borrow_mut().read(first * SECTOR, buffer) else {
            return Reply::Lost;
        };
        for (offset, part) in gaps {
            let (mut cdb, length) = (cdb.to_vec(), part.len());
            cdb[2..6].copy_from_slice(&((offset / SECTOR) as u32).to_be_bytes());
            cdb[7..9].copy_from_slice(&((length / SECTOR_SIZE) as u16).to_be_bytes());
            let transport = self.optical().transport();
            match transport.execute(&cdb, Data::In(&mut buffer[part]), timeout) {
                Reply::Good(moved) if moved == length => (),
                other => return other,
            }
        }
        Reply::Good(buffer.len())
    }

    fn write(&self, first: u64, bytes: &[u8]) -> Reply {
        let (end, mut tracks) = (
            first + bytes.len() as u64 / SECTOR,
            self.tracks.borrow_mut(),
        );
        let packet = u64::from(self.optical().disc().packet);
        let is_next = |track: &&mut OpenTrack| track.next == first && first < track.end;
        if let Some(track) = tracks.iter_mut().find(is_next) {
            track.next = end.min(track.end);
            track.is_recording = true;
        } else if let Some(track) = tracks.iter_mut().max_by_key(|track| track.end - track.next) {
            // With pseudo-overwrite, each ECC block goes to a track of the drive's choice.
            let blocks = end.div_ceil(packet) - first / packet;
            track.next = track.end.min(track.next + blocks * packet);
        }
        match self.overlay.borrow_mut().write(first * SECTOR, bytes) {
            Ok(()) => Reply::Good(bytes.len()),
            Err(_) => Reply::Lost,
        }
    }

    fn synchronize(&self) {
        let disc = self.optical().disc();
        for track in self.tracks.borrow_mut().iter_mut() {
            if std::mem::take(&mut track.is_recording) {
                let padded = track.next.next_multiple_of(disc.packet.into());
                track.next = track.end.min(padded + u64::from(disc.link));
            }
        }
    }

    fn split(&self, at: u64) {
        let mut tracks = self.tracks.borrow_mut();
        let holds = |track: &OpenTrack| (track.next..track.end).contains(&at);
        if let Some(index) = tracks.iter().position(holds) {
            let whole = tracks[index];
            tracks[index].end = at;
            tracks.insert(index + 1, OpenTrack { next: at, ..whole });
            (tracks[index + 1..].iter_mut()).for_each(|later| later.number += 1);
        }
    }

    fn describe(&self, cdb: &[u8], number: u64, reply: &mut [u8], timeout: Duration) -> Reply {
        let (transport, tracks) = (self.optical().transport(), self.tracks.borrow());
        let Some(track) = tracks
            .iter()
            .find(|track| number == u64::from(track.number))
        else {
            return transport.execute(cdb, Data::In(reply), timeout);
        };
        let mut cdb = cdb.to_vec();
        cdb[4..6].copy_from_slice(&track.real.to_be_bytes());
        let answer = transport.execute(&cdb, Data::In(reply), timeout);
        reply[12..16].copy_from_slice(&(track.next as u32).to_be_bytes());
        reply[16..20].copy_from_slice(&((track.end - track.next) as u32).to_be_bytes());
        answer
    }
}

impl Transport for Understudy {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let field = cdb[2..6].iter();
        let address = field.fold(0, |sum, &byte| (sum << 8) | u64::from(byte));
        match (cdb[0], data) {
            (READ, Data::In(buffer)) => return self.read(cdb, address, buffer, timeout),
            (WRITE, Data::Out(bytes)) => return self.write(address, bytes),
            (READ_TRACK_INFORMATION, Data::In(reply)) => {
                return self.describe(cdb, address, reply, timeout)
            }
            // A command that only fetches data changes no disc.
            (_, data @ Data::In(_)) | (TEST_UNIT_READY, data) => {
                return self.optical().transport().execute(cdb, data, timeout)
            }
            (SYNCHRONIZE_CACHE, _) => self.synchronize(),
            (RESERVE_TRACK, _) => self.split(address),
            _ => (),
        }
        Reply::Good(0)
    }

    fn max_transfer(&self) -> usize {
        self.optical().transport().max_transfer()
    }

    fn sleep(&self, time: Duration) {
        self.optical().transport().sleep(time);
    }
}

/// A stand-in for a store, and for its drive.
pub(super) struct Rehearsal {
    real: Rc<dyn Store>,
    overlay: Rc<RefCell<Overlay>>,
    optical: Option<Optical>,
}

impl Rehearsal {
    pub(super) fn new(real: Rc<dyn Store>) -> Result<Self> {
        let overlay = Rc::new(RefCell::new(Overlay {
            written: Runs::default(),
            units: BTreeMap::new(),
            log: scratch_file(),
            failure: None,
        }));
        let stand_in = |optical: &Optical| -> Result<Optical> {
            let mut tracks = Vec::new();
            if optical.disc().is_write_once() {
                for track in optical.drive().open_tracks()?.iter() {
                    let Sector(next) = track.next;
                    tracks.push(OpenTrack {
                        number: track.number,
                        real: track.number,
                        next,
                        end: next + track.free,
                        is_recording: false,
                    });
                }
            }
            Ok(Optical::new(Box::new(Understudy {
                real: real.clone(),
                overlay: overlay.clone(),
                tracks: tracks.into(),
            }))?)
        };
        Ok(Self {
            optical: real.optical().map(stand_in).transpose()?,
            real,
            overlay,
        })
    }

    /// The bytes that the file system of `image` lacks for the holes that the writes would fill.
    pub(super) fn shortfall(&self, image: &File) -> Result<u64> {
        let host = rustix::fs::fstatvfs(image)?;
        // Some file systems do not tell their size.
        if !image.metadata()?.is_file() || host.f_blocks == 0 {
            return Ok(0);
        }
        let (unit, overlay) = (host.f_frsize.clamp(1, 4096), self.overlay.borrow());
        let whole = |run: Run| run.start - run.start % unit..run.end.next_multiple_of(unit);
        let (mut new, mut offset) = (overlay.written.iter().map(whole).collect::<Runs>(), 0);
        while let Some(data) = store::next_data(image, offset)? {
            offset = data.end;
            new.remove(data);
        }
        let is_root = rustix::process::geteuid().is_root();
        let free = if is_root { host.f_bfree } else { host.f_bavail };
        Ok(new
            .count()
            .saturating_sub(free.saturating_mul(host.f_frsize)))
    }

    /// Fails if the stand-in itself has, which the engine takes for an error of the medium.
    pub(super) fn check(&self) -> Result<()> {
        let failure = self.overlay.borrow_mut().failure.take();
        failure.map_or(Ok(()), Err).context(NO_SCRATCH)
    }
}

impl Source for Rehearsal {
    fn size(&self) -> u64 {
        self.real.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let gaps = self.overlay.borrow_mut().read(offset, buffer)?;
        (gaps.into_iter()).try_for_each(|(at, part)| self.real.read_at(at, &mut buffer[part]))
    }

    fn hole_before(&self, end: u64) -> u64 {
        let start = self.real.hole_before(end);
        let last = self.overlay.borrow().written.within(start..end).last();
        last.map_or(start, |written| written.end)
    }

    fn optical(&self) -> Option<&Optical> {
        self.optical.as_ref()
    }
}

impl Store for Rehearsal {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.overlay.borrow_mut().write(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
