// SPDX-License-Identifier: GPL-2.0

//! Flushing the packet cache.

use super::{
    cache::{PacketCache, SlotState},
    PacketWriter,
};
use crate::format::error::{ErrorKind, Result};

impl PacketWriter<'_> {
    fn indices(&self) -> core::ops::Range<usize> {
        0..self.cache.slots.len()
    }

    fn has(&self, slot: usize, state: SlotState) -> bool {
        self.cache.slots[slot].state == state
    }

    /// Makes every dirty packet durable. After a packet fails, the others are still written.
    pub(in crate::media) fn flush(&mut self) -> Result {
        // The sparing tables go first: no reader could find a packet in a spare they do not list.
        self.write_stale_tables()?;
        if !self.cache.is_dirty() {
            return Ok(());
        }
        let sparing = &*self.sparing;
        (self.cache.slots).sort_unstable_by_key(|slot| sparing.relocate(slot.sectors.start).start);

        // Everything is read before anything is written, which lets the drive stream.
        let mut result = Ok(());
        for slot in self.indices() {
            if !self.has(slot, SlotState::Clean) {
                let completed = self.complete(slot);
                let state = completed.map_or(SlotState::Dirty, |()| SlotState::Queued);
                self.cache.slots[slot].state = state;
                result = result.and(completed);
            }
        }
        while self.indices().any(|slot| self.has(slot, SlotState::Queued)) {
            let dropped = self.send()?;
            let mut retried = false;
            for slot in self.indices() {
                if !self.has(slot, SlotState::Unconfirmed) {
                    continue;
                }
                if dropped && retried {
                    // The first failed packet probably made the drive drop the later ones, so
                    // those go out as a batch again.
                    self.cache.slots[slot].state = SlotState::Queued;
                } else {
                    result = result.and(self.retry_alone(slot));
                    retried = true;
                }
            }
        }
        result
    }

    /// Writes the queued packets. Each is then clean, or unconfirmed.
    ///
    /// Returns whether the drive may have reported an error, to anyone, and dropped its cache.
    fn send(&mut self) -> Result<bool> {
        let (medium, size) = (self.medium, self.medium.block_size);
        let drive = medium.device.drive();
        let watch = drive.map(|drive| drive.watch());
        let mut refusals = false;
        for index in self.indices() {
            let place = self.place(index);
            let PacketCache { slots, raw, .. } = &mut *self.cache;
            let slot = &mut slots[index];
            if slot.state == SlotState::Queued && !raw.write(medium, place, slot.bytes(size))? {
                slot.state = SlotState::Unconfirmed;
                refusals = true;
            }
        }
        let flushed = self.cache.raw.synchronize(medium)?;

        // On a disc, reading back shows which packets were dropped. A block device whose flush
        // failed would answer from its write cache, so there all packets stay unconfirmed.
        let is_disc = drive.is_some();
        let dropped = (drive.zip(watch))
            .is_some_and(|(drive, watch)| refusals || !flushed || drive.is_disturbed(watch));
        let verify = self.cache.verify || dropped;
        for index in self.indices() {
            let place = self.place(index);
            let PacketCache { slots, raw, .. } = &mut *self.cache;
            let slot = &mut slots[index];
            if slot.state != SlotState::Queued {
                continue;
            }
            let bytes = slot.bytes(size);
            let arrived = (flushed || is_disc) && (!verify || raw.verify(medium, place, bytes)?);
            if arrived {
                medium.device.refresh(size.bytes(place.0), bytes);
            }
            slot.state = if arrived {
                SlotState::Clean
            } else {
                SlotState::Unconfirmed
            };
        }
        Ok(dropped)
    }

    /// Writes an unconfirmed packet by itself, and moves it to a spare if that fails too.
    fn retry_alone(&mut self, index: usize) -> Result {
        let place = self.place(index);
        let PacketCache { slots, raw, .. } = &mut *self.cache;
        slots[index].state = SlotState::Dirty;
        if !raw.write_verified(
            self.medium,
            place,
            slots[index].bytes(self.medium.block_size),
        )? {
            // Running out of spares is an I/O error. ENOSPC would suggest a full volume.
            (self.move_to_spare(index)).map_err(|error| error.into_kind(ErrorKind::Io))?;
        }
        self.cache.slots[index].state = SlotState::Clean;
        Ok(())
    }
}
