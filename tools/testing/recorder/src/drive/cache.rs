// SPDX-License-Identifier: GPL-2.0

//! The write cache. It is emptied in order, and only when it must be.

use super::{
    wire::{put32, with_length, Cdb},
    Drive,
};
use crate::{bytes, sectors, sense::Outcome, Habit, Sense, Storage, Tear};
use std::{collections::VecDeque, io, ops::Range};

#[derive(Clone)]
struct Pending {
    start: u32,
    data: Vec<u8>,
}

impl Pending {
    fn range(&self) -> Range<u32> {
        self.start..self.start + sectors(&self.data)
    }
}

#[derive(Clone, Default)]
pub(super) struct Cache(VecDeque<Pending>);

impl Cache {
    pub fn sectors(&self) -> u32 {
        self.0.iter().map(|pending| sectors(&pending.data)).sum()
    }

    /// Returns the sectors of the newest write.
    pub fn newest(&self) -> Option<Range<u32>> {
        self.0.back().map(Pending::range)
    }

    pub fn push(&mut self, start: u32, data: &[u8]) {
        let data = data.into();
        self.0.push_back(Pending { start, data });
    }

    /// Forgets the oldest writes, until at most `keep` sectors are left.
    pub fn trim(&mut self, keep: u32) {
        while self.sectors() > keep {
            self.0.pop_front();
        }
    }

    /// Returns the newest contents of `sector`.
    pub fn get(&self, sector: u32) -> Option<&[u8]> {
        let pending = self.0.iter().rfind(|p| p.range().contains(&sector))?;
        Some(&pending.data[bytes(sector - pending.start)..][..bytes(1)])
    }

    pub fn overlaps(&self, range: &Range<u32>) -> bool {
        let mut cached = self.0.iter().map(Pending::range);
        cached.any(|cached| cached.start < range.end && range.start < cached.end)
    }

    /// Returns the oldest sectors that follow one another.
    fn oldest_run(&self) -> Option<Range<u32>> {
        let mut ranges = self.0.iter().map(Pending::range);
        let mut run = ranges.next()?;
        for range in ranges {
            if range.start != run.end {
                break;
            }
            run.end = range.end;
        }
        Some(run)
    }

    fn take(&mut self, count: u32) -> Vec<u8> {
        let mut data = Vec::new();
        while let Some(mut oldest) = self.0.pop_front() {
            let wanted = count - sectors(&data);
            if sectors(&oldest.data) > wanted {
                self.0.push_front(Pending {
                    start: oldest.start + wanted,
                    data: oldest.data.split_off(bytes(wanted)),
                });
            }
            data.append(&mut oldest.data);
            if sectors(&data) == count {
                break;
            }
        }
        data
    }
}

impl<S: Storage> Drive<S> {
    /// Records the oldest sectors until at most `keep` are left, or only part of one unit.
    ///
    /// At the first error the drive gives up all that it holds.
    pub(super) fn drain(&mut self, keep: u32) -> Outcome {
        while let Some(run) = self.cache.oldest_run() {
            let cached = self.cache.sectors();
            if cached <= keep {
                break;
            }
            let last = run.end.min(run.start + cached - keep) - 1;
            let unit = self.layout()?.unit(last);
            let may_grow = keep > 0 && run.len() == cached as usize && unit.end > run.end;
            let end = if may_grow {
                unit.start
            } else {
                unit.end.min(run.end)
            };
            if end <= run.start {
                break;
            }
            let data = self.cache.take(end - run.start);
            self.record(run.start, &data).map_err(|mut failure| {
                failure.sense.deferred = failure.sense != Sense::INTERNAL_FAILURE;
                failure
            })?;
        }
        Ok(())
    }

    pub(super) fn record(&mut self, start: u32, data: &[u8]) -> Outcome {
        let layout = self.layout()?;
        if layout.format.is_some() || layout.is_pow() {
            let (packet, end) = (layout.profile.packet(), start + sectors(data));
            for first in (layout.unit(start).start..end).step_by(packet as usize) {
                *self.counters.packet_writes.entry(first).or_default() += 1;
                let partial = first < start || first + packet > end;
                let old = self.layout()?.first_blank(first..first + 1).is_none();
                self.counters.read_modify_writes += u64::from(partial && old);
                self.counters.pseudo_overwrites += u64::from(old && self.layout()?.is_pow());
            }
        }
        let outcome = self.loaded_mut()?.record(start, data);
        if outcome.is_err() {
            self.cache = Cache::default();
            self.quirks.buffer = Cache::default();
            self.loaded_mut()?.end_recording()?;
        }
        outcome
    }

    /// Records all that is cached, and ends the packet.
    pub(super) fn flush(&mut self) -> Outcome {
        self.drain(0)?;
        Ok(self.loaded_mut()?.end_recording()?)
    }

    pub(super) fn synchronize_cache(&mut self, cdb: &Cdb) -> Outcome {
        let outcome = self.flush();
        self.finish(outcome, cdb.bit(1, 1), Sense::LONG_WRITE_IN_PROGRESS)
    }

    pub(super) fn buffer_capacity(&self, cdb: &Cdb) -> Vec<u8> {
        let size = self.settings.cache;
        let free = size.saturating_sub(self.cache.sectors());
        let mut data = vec![0; 12];
        if cdb.bit(1, 0) {
            data[3] = 1;
            put32(&mut data, 8, free);
        } else {
            put32(&mut data, 4, bytes(size) as u32);
            put32(&mut data, 8, bytes(free) as u32);
        }
        with_length(data, 2)
    }

    /// Cuts the power, and restores it. Of the cache, only the whole packets among the oldest
    /// `survivors` sectors reach the disc; `tear` says what becomes of the next one.
    pub fn cut_power(&mut self, survivors: u32, tear: Tear) -> io::Result<()> {
        let (mut left, mut torn) = (survivors, None);
        while let Some(run) = self.cache.oldest_run() {
            let reach = run.start.saturating_add(left);
            let end = match reach < run.end {
                true => self.layout()?.unit(reach).start.max(run.start),
                false => run.end,
            };
            if end > run.start {
                let data = self.cache.take(end - run.start);
                // Nobody is left to hear of an error, which empties the cache.
                if self.record(run.start, &data).is_err() {
                    break;
                }
            }
            if end < run.end {
                torn = Some(end);
                break;
            }
            left -= end - run.start;
        }
        if let Some(disc) = &mut self.disc {
            disc.interrupt(torn, tear)?;
        }
        self.forget_disc();
        self.locked = false;
        self.announce_disc();
        self.attention = (!self.has(Habit::ResetsQuietly)).then_some(Sense::POWER_ON);
        Ok(())
    }
}
