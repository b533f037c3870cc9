// SPDX-License-Identifier: GPL-2.0

//! Writing the packets that have been gathered.

use super::{
    pool::{Pool, Progress},
    Gatherer,
};
use crate::format::error::{ErrorKind, Result};

impl Gatherer<'_> {
    fn indices(&self) -> core::ops::Range<usize> {
        0..self.pool.slots.len()
    }

    fn has(&self, slot: usize, progress: Progress) -> bool {
        self.pool.slots[slot].progress == progress
    }

    /// Makes every changed packet durable, or as many as can be.
    pub(in crate::media) fn flush(&mut self) -> Result {
        // The packets must not go where only memory says that they are.
        self.mend_tables()?;
        if !self.pool.is_dirty() {
            return Ok(());
        }
        let sparing = &*self.sparing;
        (self.pool.slots).sort_unstable_by_key(|slot| sparing.relocate(slot.sectors.start).0);

        // Everything is read before anything is written, which lets the drive stream.
        let mut result = Ok(());
        for slot in self.indices() {
            if !self.has(slot, Progress::Recorded) {
                let completed = self.complete(slot);
                let progress = completed.map_or(Progress::Changed, |()| Progress::Ready);
                self.pool.slots[slot].progress = progress;
                result = result.and(completed);
            }
        }
        while self.indices().any(|slot| self.has(slot, Progress::Ready)) {
            let dropped = self.send()?;
            let mut rescued = false;
            for slot in self.indices() {
                match self.has(slot, Progress::Doubtful) {
                    false => (),
                    // The first is likely to be the culprit, and the others its victims.
                    true if dropped && rescued => self.pool.slots[slot].progress = Progress::Ready,
                    true => (result, rescued) = (result.and(self.rescue(slot)), true),
                }
            }
        }
        result
    }

    /// Writes the packets that are ready. Each is then recorded, or doubtful.
    ///
    /// Returns whether the drive may have reported an error, to anyone, and dropped its cache.
    fn send(&mut self) -> Result<bool> {
        let (medium, size) = (self.medium, self.medium.block_size);
        let drive = medium.device.drive();
        let watch = drive.map(|drive| drive.watch());
        let mut refusals = false;
        for index in self.indices() {
            let place = self.place(index);
            let Pool { slots, port, .. } = &mut *self.pool;
            let slot = &mut slots[index];
            if slot.progress == Progress::Ready && !port.write(medium, place, slot.bytes(size))? {
                (slot.progress, refusals) = (Progress::Doubtful, true);
            }
        }
        let quiet = self.pool.port.synchronize(medium)?;

        // The disc can tell what was dropped. A block device would answer from the cache that it
        // has failed to flush.
        let is_disc = drive.is_some();
        let dropped = (drive.zip(watch))
            .is_some_and(|(drive, watch)| refusals || !quiet || drive.is_disturbed(watch));
        let verify = self.pool.verify || dropped;
        for index in self.indices() {
            let place = self.place(index);
            let Pool { slots, port, .. } = &mut *self.pool;
            let slot = &mut slots[index];
            if slot.progress != Progress::Ready {
                continue;
            }
            let bytes = slot.bytes(size);
            let arrived = (quiet || is_disc) && (!verify || port.holds(medium, place, bytes)?);
            if arrived {
                medium.device.refresh(size.bytes(place.0), bytes);
            }
            slot.progress = match arrived {
                true => Progress::Recorded,
                false => Progress::Doubtful,
            };
        }
        Ok(dropped)
    }

    /// Writes a doubtful packet by itself, and moves it if the fault turns out to be its own.
    fn rescue(&mut self, index: usize) -> Result {
        let place = self.place(index);
        let Pool { slots, port, .. } = &mut *self.pool;
        slots[index].progress = Progress::Changed;
        if !port.record(
            self.medium,
            place,
            slots[index].bytes(self.medium.block_size),
        )? {
            // To a program, this is not a full volume.
            (self.move_to_spare(index)).map_err(|error| error.into_kind(ErrorKind::Io))?;
        }
        self.pool.slots[index].progress = Progress::Recorded;
        Ok(())
    }
}
