// SPDX-License-Identifier: GPL-2.0

//! Reading, and the rules for where and what the host may write.

use super::{opcode::*, wire::Cdb, Drive};
use crate::{
    bytes,
    disc::{Format, Mode},
    sectors,
    sense::{require, Outcome},
    Defect, Habit, Profile, Sense, Storage, SECTOR,
};
use std::ops::Range;

/// Returns the sectors that a READ or WRITE names, once the buffer is known to match.
fn extent(cdb: &Cdb, buffer: &[u8]) -> Outcome<Range<u32>> {
    let count = match cdb.0[0] {
        READ_12 | WRITE_12 => cdb.u32(6),
        _ => cdb.u16(7),
    };
    let fits = buffer.len() >= bytes(count);
    require(fits, Sense::INVALID_FIELD, "more sectors than data")?;
    range(cdb.u32(2), count)
}

fn range(start: u32, count: u32) -> Outcome<Range<u32>> {
    let end = start.checked_add(count).filter(|&end| end <= 1 << 31);
    Ok(start..end.ok_or_else(|| Sense::OUT_OF_RANGE.because("a negative address"))?)
}

fn forces_unit_access(cdb: &Cdb) -> bool {
    cdb.bit(1, 3)
}

impl<S: Storage> Drive<S> {
    fn seek(&mut self, range: &Range<u32>) {
        self.counters.seeks += u64::from(range.start != self.head);
        self.head = range.end;
    }

    pub(super) fn read(&mut self, cdb: &Cdb, reply: &mut [u8]) -> Outcome<usize> {
        self.loaded()?;
        let range = extent(cdb, reply)?;
        if range.is_empty() {
            return Ok(0);
        }
        let forced = forces_unit_access(cdb) && !self.has(Habit::IgnoresFua);
        let refused = forces_unit_access(cdb) && self.has(Habit::RejectsFua);
        require(!refused, Sense::INVALID_FIELD, "forced unit access")?;
        self.quirks.interrupted |= self.is_recording();
        if self.has(Habit::ReadsFlush) || forced && self.cache.overlaps(&range) {
            self.flush()?;
        }
        self.seek(&range);
        let reply = &mut reply[..range.len() * SECTOR];
        if self.read_buffer(&range, reply) {
            // The disc is not looked at.
        } else if self.cache.overlaps(&range) {
            for (sector, out) in range.clone().zip(reply.chunks_exact_mut(SECTOR)) {
                match self.cache.get(sector) {
                    Some(cached) => out.copy_from_slice(cached),
                    None => self.read_surface(sector, out)?,
                }
            }
        } else {
            self.read_surface(range.start, reply)?;
        }
        self.counters.sectors_read += range.len() as u64;
        Ok(reply.len())
    }

    fn read_surface(&self, start: u32, data: &mut [u8]) -> Outcome {
        let disc = self.loaded()?;
        if !self.writes() {
            let end = self
                .tracks(disc.layout())
                .last()
                .map_or(0, |track| track.end);
            let sense = Sense::OUT_OF_RANGE.at(start.max(end));
            require(
                start + sectors(data) <= end,
                sense,
                "past the last closed session",
            )?;
        }
        disc.read(start, data)
    }

    pub(super) fn verify(&mut self, start: u32, count: u32) -> Outcome {
        let range = range(start, count)?;
        self.flush()?;
        self.seek(&range);
        let mut buffer = vec![0; bytes(count.min(32))];
        for first in range.clone().step_by(32) {
            self.read_surface(first, &mut buffer[..bytes((range.end - first).min(32))])?;
        }
        Ok(())
    }

    pub(super) fn write(&mut self, cdb: &Cdb, sent: &[u8]) -> Outcome {
        self.loaded()?;
        let range = extent(cdb, sent)?;
        if range.is_empty() {
            return Ok(());
        }
        let data = &sent[..range.len() * SECTOR];
        let short = range.len() <= 32 || !self.has(Habit::ShortWrites);
        require(short, Sense::INVALID_FIELD, "more than 64 KiB")?;
        self.fill_buffer(range.start, data);
        let layout = self.layout()?;
        let inside = range.end <= layout.capacity();
        match layout.format {
            None if layout.profile.needs_format() => {
                return Err(Sense::NOT_FORMATTED.because("the disc is not formatted"))
            }
            _ if !inside => return Err(Sense::OUT_OF_RANGE.because("past the end of the disc")),
            Some(format) => self.overwrite(format, range.clone(), data)?,
            None if layout.is_pow() => self.pseudo_overwrite(range.clone(), data)?,
            None => self.append(range.clone(), data)?,
        }
        self.seek(&range);
        self.counters.sectors_written += range.len() as u64;
        let through = forces_unit_access(cdb) || cdb.0[0] == WRITE_AND_VERIFY;
        let outcome = match cdb.0[0] {
            WRITE_AND_VERIFY => self.verify(range.start, range.end - range.start),
            _ if through => self.flush(),
            _ => self.drain(self.settings.cache.max(1)),
        };
        let Err(mut failure) = outcome else {
            return Ok(());
        };
        if !through && failure.sense.deferred {
            self.deferred = Some(failure.sense);
            return Ok(());
        }
        failure.sense.deferred &= !failure.sense.sector.is_some_and(|at| range.contains(&at));
        Err(failure)
    }

    /// Caches a legal write, unless it is to fail at once.
    fn accept(&mut self, range: Range<u32>, data: &[u8]) -> Outcome {
        let layout = self.layout()?;
        let units = layout.unit(range.start).start..layout.unit(range.end - 1).end;
        let mut defects = layout.defects.range(units);
        let fails = defects.any(|(_, &defect)| defect == Defect::Immediate);
        self.cache.push(range.start, data);
        if !fails || self.layout()?.manages_defects() && self.layout()?.spares > 0 {
            return Ok(());
        }
        self.drain(0).map_err(|mut failure| {
            let own = |at| range.contains(&at) || self.is_in_unit_of(at, range.start);
            failure.sense.deferred &= !failure.sense.sector.is_some_and(own);
            failure
        })
    }

    fn is_in_unit_of(&self, sector: u32, other: u32) -> bool {
        self.layout()
            .is_ok_and(|layout| layout.unit(other).contains(&sector))
    }

    fn overwrite(&mut self, format: Format, range: Range<u32>, data: &[u8]) -> Outcome {
        let profile = self.layout()?.profile;
        let packet = profile.packet();
        if profile.restricts_overwrite() {
            let (aligned, whole) = (range.start % packet == 0, range.end % packet == 0);
            require(
                aligned,
                Sense::INVALID_WRITE_ADDRESS,
                "not the start of a packet",
            )?;
            require(whole, Sense::INVALID_FIELD, "part of a packet")?;
        }
        if profile == Profile::CdRw {
            let fixed = self.pages.mode(profile)? == Mode::FixedPackets(packet);
            require(
                fixed,
                Sense::ILLEGAL_MODE,
                "the write parameters are not the disc's",
            )?;
            let same = self.pages.permits_copying() == self.layout()?.copy_permitted;
            require(
                same || !self.has(Habit::ChecksTrackMode),
                Sense::ILLEGAL_MODE,
                "the track mode is not the disc's",
            )?;
        }
        if format.growing {
            self.drain(0)?;
            let size = self.layout()?.image_size();
            require(
                range.start <= size,
                Sense::INVALID_WRITE_ADDRESS,
                "past the formatted part",
            )?;
            let (old, new) = data.split_at(bytes(size.min(range.end) - range.start));
            for (start, part) in [(range.start, old), (size, new)] {
                if !part.is_empty() {
                    self.record(start, part)?;
                }
            }
            return Ok(());
        }
        if format.done < format.size && range.end > format.done && !self.formatting {
            let resumes = !self.has(Habit::StaysSuspended);
            require(resumes, Sense::OUT_OF_RANGE, "the format is suspended")?;
            self.formatting = true;
        }
        self.accept(range, data)
    }

    fn append(&mut self, range: Range<u32>, data: &[u8]) -> Outcome {
        let layout = self.layout()?;
        let mode = self.pages.mode(layout.profile)?;
        if layout.quickly_blanked && mode == Mode::Incremental {
            return Err(Sense::ILLEGAL_MODE.because("the disc was blanked quickly"));
        }
        let refuse = |why: String| Err(Sense::INVALID_WRITE_ADDRESS.because(why));
        let Some(index) = layout.track_index(range.start) else {
            return refuse(format!("sector {} is in no track", range.start));
        };
        let mut track = self.tracks(layout).swap_remove(index);
        let new_mode = track.mode != Some(mode);
        // A pseudo-overwrite may have used up part of a track that the host has never written.
        let unused = track.is_blank() || (layout.is_pow() && track.mode.is_none());
        let may_choose = unused && (mode != Mode::DiscAtOnce || track.mode == Some(mode));
        if may_choose {
            track.mode = Some(mode);
        }
        match track.next_writable() {
            Some(next) if next == range.start => {}
            Some(next) => return refuse(format!("sector {}, but {next} is next", range.start)),
            None => return refuse(format!("sector {} is in a closed track", range.start)),
        }
        require(
            may_choose || !new_mode,
            Sense::ILLEGAL_MODE,
            "not the track's write type",
        )?;
        require(
            range.end <= track.limit(),
            Sense::OUT_OF_RANGE,
            "past the end of the track",
        )?;
        if !track.writing {
            // Recording stops in any other track.
            self.flush()?;
        }
        if new_mode {
            let disc = self.loaded_mut()?;
            disc.change(|layout| layout.tracks[index].mode = Some(mode))?;
        }
        self.accept(range, data)
    }

    /// Appends what lies at a next writable address, and relocates what lies below.
    fn pseudo_overwrite(&mut self, range: Range<u32>, data: &[u8]) -> Outcome {
        let layout = self.layout()?;
        require(
            !layout.finalised,
            Sense::INVALID_WRITE_ADDRESS,
            "the disc is finalised",
        )?;
        let tracks = self.tracks(layout);
        let blank = |track: &&crate::disc::Track| !track.is_closed() && track.end > range.start;
        let next = tracks
            .iter()
            .find(blank)
            .map_or(range.end, |track| track.next);
        if next <= range.start {
            return self.append(range, data);
        }
        let (old, new) = data.split_at(bytes(next.min(range.end) - range.start));
        if !new.is_empty() {
            self.append(next..range.end, new)?;
        }
        self.flush()?;
        let layout = self.layout()?;
        let clusters =
            layout.unit(range.start).start..layout.unit(range.start + sectors(old) - 1).end;
        let free: u32 = layout.tracks.iter().map(|track| track.free()).sum();
        let room = clusters.len() <= free as usize;
        require(
            room,
            Sense::INVALID_WRITE_ADDRESS,
            "no cluster is left to overwrite to",
        )?;
        self.record(range.start, old)
    }
}
