// SPDX-License-Identifier: GPL-2.0

//! The end of a track, with the blocks that wait to be recorded there.

use crate::media::{
    mmc::{Burst, Disc, Drive, Target, LONGEST_TRANSFER},
    Medium,
};
use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{Error, ErrorKind, Result, ResultExt},
    },
    host::Vec,
};
use core::{num::NonZeroU64, ops::Range};

/// The blocks that go to the device together. On a CD, that is a packet.
pub const BATCH: u64 = 512;

pub(in crate::media) const FULL: Error = Error::new(ErrorKind::NoSpace, "the disc is full");

/// What a medium asks of those who append to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The sectors in an ECC block. It divides [`BATCH`].
    pub unit: NonZeroU64,
    /// The sectors that are lost each time that the drive is told to record all it has.
    pub link: u64,
}

impl Geometry {
    /// The geometry of a write-once `disc`.
    pub fn of(disc: &Disc) -> Self {
        Self {
            unit: NonZeroU64::new(disc.packet.into()).unwrap_or(NonZeroU64::MIN),
            link: disc.link.into(),
        }
    }

    /// The sectors that are lost after each batch. A CD's packet ends whenever the drive runs out
    /// of data, so it is ended on purpose. Other discs go on without a link.
    pub fn batch_link(self) -> u64 {
        self.link * u64::from(self.unit == NonZeroU64::MIN)
    }

    /// The most sectors that are lost if a read comes after a batch: padding and a link on DVD-R.
    fn lost_to_a_read(self) -> u64 {
        match self.link - self.batch_link() {
            0 => 0,
            link => link + self.unit.get() - 1,
        }
    }
}

/// What a block holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// Something that the core may read again, so that it is worth caching.
    Descriptor,
    /// The data of a file, or padding.
    Data,
}

/// The writable part of a track.
pub struct OpenTrack {
    geometry: Geometry,
    block_size: BlockSize,
    /// The drive's number for the track. Nothing else has one.
    pub(in crate::media) track: u16,
    /// The next writable address, and the sector that must not be reached.
    first: Sector,
    end: Sector,
    /// The blocks from `first` on, and what they hold.
    bytes: Vec<u8>,
    contents: Vec<Content>,
    /// The blocks after those that have been given out. They are zeros unless they are filled.
    claimed: u64,
    /// The disc, if there is a drive.
    pub(in crate::media) target: Option<Target>,
    /// The blocks that the drive has been given since it was last told to record them.
    cached: Option<Burst>,
    /// Room for what is read through the drive.
    pub(in crate::media) incoming: Vec<u8>,
    /// Whether blocks have been added since [`OpenTrack::mark`].
    pub(in crate::media) unsealed: bool,
}

impl OpenTrack {
    /// Makes the tail of `track`, which may take the `sectors`.
    pub fn new(
        medium: &Medium,
        geometry: Geometry,
        track: u16,
        sectors: Range<Sector>,
    ) -> Result<Self> {
        let mut contents = Vec::new();
        contents.reserve(BATCH as usize)?;
        let drive = medium.device.drive();
        Ok(Self {
            geometry,
            block_size: medium.block_size,
            track,
            first: sectors.start,
            end: sectors.end,
            bytes: Vec::filled(medium.block_size.bytes(BATCH) as usize, 0)?,
            contents,
            claimed: 0,
            target: drive.map(|drive| drive.target()).transpose()?,
            cached: None,
            incoming: Vec::filled(drive.map_or(0, |_| LONGEST_TRANSFER), 0)?,
            unsealed: false,
        })
    }

    fn buffered(&self) -> u64 {
        self.contents.len() as u64
    }

    /// Where the next block goes.
    pub fn next(&self) -> Sector {
        self.first + self.buffered() + self.claimed
    }

    /// The sectors that have been given out, and that the device does not have.
    pub(in crate::media) fn waiting(&self) -> Range<Sector> {
        self.first..self.next()
    }

    /// The blocks that can still be added.
    pub(in crate::media) fn room(&self) -> u64 {
        let sectors = self.end.0.saturating_sub(self.next().0);
        let links = sectors.div_ceil(BATCH) * self.geometry.batch_link();
        sectors.saturating_sub(links + self.kept_for_reads())
    }

    /// The sectors that are not promised to anyone, in case a read comes after every batch.
    pub(in crate::media) fn kept_for_reads(&self) -> u64 {
        self.end.0.saturating_sub(self.next().0) / BATCH * self.geometry.lost_to_a_read()
    }

    /// Tells whether not one more block can be added.
    pub fn is_full(&self) -> bool {
        self.next() >= self.end
    }

    /// The sectors in an ECC block; 1 if the medium has none that is known.
    pub fn unit(&self) -> u64 {
        self.geometry.unit.get()
    }

    /// Lets the tail reach `sectors` further.
    pub fn extend(&mut self, sectors: u64) {
        self.end = self.end + sectors;
    }

    /// Gives up the far half of the room, if there are at `least` so many blocks, and returns it.
    pub(in crate::media) fn halve(&mut self, least: u64) -> Option<Range<Sector>> {
        let unit = self.geometry.unit.get();
        let middle = Sector((self.next().0 + self.room() / 2).next_multiple_of(unit));
        (self.room() >= least).then(|| middle..core::mem::replace(&mut self.end, middle))
    }

    /// Starts again on another track. Nothing may be waiting.
    pub(in crate::media) fn restart(&mut self, sectors: Range<Sector>) {
        (self.first, self.end) = (sectors.start, sectors.end);
    }

    fn span(&self, blocks: Range<u64>) -> Range<usize> {
        self.block_size.bytes(blocks.start) as usize..self.block_size.bytes(blocks.end) as usize
    }

    fn free_slot(&mut self) -> &mut [u8] {
        let span = self.span(self.buffered()..self.buffered() + 1);
        &mut self.bytes[span]
    }

    /// The room for the block at [`OpenTrack::next`]. It counts once [`OpenTrack::advance`] is called.
    pub fn slot(&mut self, medium: &Medium) -> Result<&mut [u8]> {
        self.redeem(medium, self.next())?;
        match self.is_full() {
            true => Err(FULL.at(self.end)),
            false => Ok(self.free_slot()),
        }
    }

    /// Adds the block in the slot.
    pub fn advance(&mut self, medium: &Medium, content: Content) -> Result {
        self.contents.push(content)?;
        self.unsealed = true;
        match self.buffered() == BATCH {
            true => self.emit(medium, false),
            false => Ok(()),
        }
    }

    /// Adds zeros up to `sector`.
    pub fn pad_to(&mut self, medium: &Medium, sector: Sector) -> Result {
        while self.next() < sector {
            self.slot(medium)?.fill(0);
            self.advance(medium, Content::Data)?;
        }
        Ok(())
    }

    /// Adds zeros, so that `blocks` more blocks end an ECC block.
    pub fn pad_for(&mut self, medium: &Medium, blocks: u64) -> Result {
        let unit = self.geometry.unit;
        let over = (self.next().0 + blocks) % unit;
        self.pad_to(medium, self.next() + (unit.get() - over) % unit)
    }

    /// Makes sure that no link comes between the next `blocks`, which are less than a batch.
    pub fn keep_together(&mut self, medium: &Medium, blocks: u64) -> Result {
        match self.geometry.batch_link() != 0 && self.buffered() + blocks > BATCH {
            true => self.record(medium),
            false => Ok(()),
        }
    }

    /// Gives out `blocks` whose content comes later, and returns the first.
    pub(in crate::media) fn claim(&mut self, blocks: u64) -> Result<Sector> {
        let first = self.next();
        if blocks > self.room() {
            return Err(FULL);
        }
        self.claimed += blocks;
        Ok(first)
    }

    /// Turns the claimed blocks before `sector` into zeros.
    fn redeem(&mut self, medium: &Medium, sector: Sector) -> Result {
        while self.claimed != 0 && self.first + self.buffered() < sector {
            self.claimed -= 1;
            self.free_slot().fill(0);
            self.advance(medium, Content::Data)?;
        }
        Ok(())
    }

    /// Gives the waiting `sector` the content `block`.
    pub(in crate::media) fn fill(
        &mut self,
        medium: &Medium,
        sector: Sector,
        block: &[u8],
    ) -> Result {
        self.redeem(medium, sector)?;
        let index = sector.0 - self.first.0;
        let span = self.span(index..index + 1);
        self.bytes[span].copy_from_slice(block);
        match self.contents.get_mut(index as usize) {
            Some(content) => *content = Content::Descriptor,
            None => {
                self.claimed -= 1;
                self.advance(medium, Content::Descriptor)?;
            }
        }
        Ok(())
    }

    /// The waiting bytes from the device's byte `offset` on, as far as they have a content.
    pub(in crate::media) fn bytes_at(&self, offset: u64) -> Option<&[u8]> {
        let start = offset.checked_sub(self.block_size.bytes(self.first.0))?;
        let held = self.bytes[self.span(0..self.buffered())].get(start as usize..)?;
        (!held.is_empty()).then_some(held)
    }

    /// The buffer, for another use. Nothing may be waiting.
    pub(in crate::media) fn scratch(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    /// Takes note that what has been added so far is no reason to write.
    pub fn mark(&mut self) {
        self.unsealed = false;
    }

    /// Records all that waits, up to the end of its ECC block, and makes it durable.
    pub fn record(&mut self, medium: &Medium) -> Result {
        self.redeem(medium, self.next())?;
        if self.buffered() != 0 {
            self.pad_for(medium, 0)?;
        }
        self.emit(medium, true)
    }

    /// Has the device get the blocks so far before any that follow. A drive keeps the order anyway.
    pub fn barrier(&mut self, medium: &Medium) -> Result {
        match medium.device.drive() {
            Some(_) => Ok(()),
            None => self.emit(medium, true),
        }
    }

    /// Tells whether the drive has blocks that it has not been told to record.
    pub(in crate::media) fn is_recording(&self) -> bool {
        self.cached.is_some()
    }

    /// Ends the recording, as a drive would for a read, while it is known where that happens.
    pub(in crate::media) fn interrupt(&mut self, medium: &Medium, drive: &Drive<'_>) -> Result {
        match self.geometry.link {
            0 => self.end_recording(drive),
            // The blocks that wait have their addresses, so they have to come before the link.
            _ if self.is_recording() => self.record(medium),
            _ => Ok(()),
        }
    }

    /// Asks the drive where the track goes on.
    pub(in crate::media) fn locate(&mut self, drive: &Drive<'_>) -> Result {
        self.move_to(drive.track(self.track)?.next)
    }

    fn move_to(&mut self, next: Sector) -> Result {
        let cause = if next < self.first {
            "the drive offers an address that has been written"
        } else if next > self.first && !self.waiting().is_empty() {
            "another program has moved the next writable address"
        } else {
            self.first = next;
            return Ok(());
        };
        Err(Error::new(ErrorKind::Io, cause).at(next))
    }

    /// Gets the drive ready to write again.
    pub(in crate::media) fn resume(&self, drive: &Drive<'_>) -> Result {
        Ok(self.target.iter().try_for_each(|to| drive.resume(to))?)
    }

    /// Has the drive record what it has been given, and makes sure that it has.
    fn end_recording(&mut self, drive: &Drive<'_>) -> Result {
        let Some(burst) = self.cached.take() else {
            return Ok(());
        };
        drive.synchronize()?;
        let track = drive.track(self.track)?;
        let expected = self.first + self.geometry.link;
        let astray = track.damaged || (track.open && track.next != expected);
        drive.confirm(burst, astray, &mut self.incoming)?;
        self.move_to(track.next)
    }

    /// The buffered blocks, each with its offset on the device.
    fn blocks(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let size = self.block_size;
        let offsets = (self.first.0..).map(move |at| size.bytes(at));
        offsets.zip(self.bytes[self.span(0..self.buffered())].chunks(size.length()))
    }

    /// Gives the buffered blocks to the drive.
    fn send(&mut self, medium: &Medium, drive: &Drive<'_>) -> Result {
        if self.cached.is_none() {
            self.resume(drive)?;
            self.locate(drive)?;
        }
        let span = self.span(0..self.buffered());
        let burst = self.cached.get_or_insert(drive.start_burst(self.first));
        drive.write_burst(burst, &self.bytes[span])?;
        let end = self.first + self.buffered();
        medium.device.grow(self.block_size.bytes(end.0));
        for ((offset, block), content) in self.blocks().zip(self.contents.iter()) {
            if *content == Content::Descriptor {
                medium.device.remember(offset, block);
            }
        }
        Ok(())
    }

    fn emit(&mut self, medium: &Medium, durable: bool) -> Result {
        let (device, drive) = (&medium.device, medium.device.drive());
        match &drive {
            Some(_) if self.buffered() == 0 => (),
            Some(drive) => self.send(medium, drive)?,
            None => {
                device.write(&mut self.blocks()).at(self.first)?;
                if durable {
                    device.flush()?;
                }
            }
        }
        self.first = self.first + self.buffered();
        self.contents.truncate(0);
        match drive {
            Some(drive) if durable || self.geometry.batch_link() != 0 => self.end_recording(&drive),
            _ => Ok(()),
        }
    }
}
