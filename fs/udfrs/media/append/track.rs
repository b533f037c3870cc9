// SPDX-License-Identifier: GPL-2.0

//! An open track, with a buffer for the blocks that wait to be recorded at its NWA.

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

/// The alignment and the overhead of appending to a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The sectors in an ECC block. It divides [`BATCH`].
    pub unit: NonZeroU64,
    /// The sectors that each SYNCHRONIZE CACHE loses to a link, on CD and DVD-R.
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
    /// The drive's number for the track. It means nothing without a drive.
    pub(in crate::media) number: u16,
    /// The NWA, where the buffer starts, and the sector after the last that may be written.
    nwa: Sector,
    end: Sector,
    /// The buffered blocks from `nwa` on, and what each holds.
    bytes: Vec<u8>,
    contents: Vec<Content>,
    /// How many blocks past the buffered ones have an address but no contents yet. Those that are
    /// never filled are written as zeros.
    claimed: u64,
    /// The disc, if there is a drive.
    pub(in crate::media) target: Option<Target>,
    /// The blocks sent to the drive since the last SYNCHRONIZE CACHE.
    burst: Option<Burst>,
    /// Room for what is read through the drive.
    pub(in crate::media) read_buffer: Vec<u8>,
    /// Whether blocks have been added since [`OpenTrack::mark`].
    pub(in crate::media) unsealed: bool,
}

impl OpenTrack {
    /// Sets up appending to the track with this `number`, whose writable part is `sectors`.
    pub fn new(
        medium: &Medium,
        geometry: Geometry,
        number: u16,
        sectors: Range<Sector>,
    ) -> Result<Self> {
        let mut contents = Vec::new();
        contents.reserve(BATCH as usize)?;
        let drive = medium.device.drive();
        Ok(Self {
            geometry,
            block_size: medium.block_size,
            number,
            nwa: sectors.start,
            end: sectors.end,
            bytes: Vec::filled(medium.block_size.bytes(BATCH) as usize, 0)?,
            contents,
            claimed: 0,
            target: drive.map(|drive| drive.target()).transpose()?,
            burst: None,
            read_buffer: Vec::filled(drive.map_or(0, |_| LONGEST_TRANSFER), 0)?,
            unsealed: false,
        })
    }

    fn buffered(&self) -> u64 {
        self.contents.len() as u64
    }

    /// Where the next block goes.
    pub fn next(&self) -> Sector {
        self.nwa + self.buffered() + self.claimed
    }

    /// The sectors that are buffered or claimed, and so not yet on the device.
    pub(in crate::media) fn waiting(&self) -> Range<Sector> {
        self.nwa..self.next()
    }

    /// The blocks that can still be added.
    pub(in crate::media) fn room(&self) -> u64 {
        let sectors = self.end.0.saturating_sub(self.next().0);
        let links = sectors.div_ceil(BATCH) * self.geometry.batch_link();
        sectors.saturating_sub(links + self.kept_for_reads())
    }

    /// The sectors left out of [`Self::room`], in case a read forces a link after every batch.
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

    /// Moves the end of the writable part `sectors` further.
    pub fn extend(&mut self, sectors: u64) {
        self.end = self.end + sectors;
    }

    /// Gives up the far half of the room and returns it, unless the room is below `least` blocks.
    pub(in crate::media) fn halve(&mut self, least: u64) -> Option<Range<Sector>> {
        let unit = self.geometry.unit.get();
        let middle = Sector((self.next().0 + self.room() / 2).next_multiple_of(unit));
        (self.room() >= least).then(|| middle..core::mem::replace(&mut self.end, middle))
    }

    /// Starts again on another track. Nothing may be waiting.
    pub(in crate::media) fn restart(&mut self, sectors: Range<Sector>) {
        self.nwa = sectors.start;
        self.end = sectors.end;
    }

    fn span(&self, blocks: Range<u64>) -> Range<usize> {
        self.block_size.bytes(blocks.start) as usize..self.block_size.bytes(blocks.end) as usize
    }

    fn free_slot(&mut self) -> &mut [u8] {
        let span = self.span(self.buffered()..self.buffered() + 1);
        &mut self.bytes[span]
    }

    /// The buffer for the block at [`Self::next`]. [`Self::advance`] then adds it to the track.
    pub fn slot(&mut self, medium: &Medium) -> Result<&mut [u8]> {
        self.zero_claimed(medium, self.next())?;
        if self.is_full() {
            return Err(FULL.at(self.end));
        }
        Ok(self.free_slot())
    }

    /// Adds the block that was put in [`Self::slot`], and writes the batch if it is full.
    pub fn advance(&mut self, medium: &Medium, content: Content) -> Result {
        self.contents.push(content)?;
        self.unsealed = true;
        if self.buffered() == BATCH {
            self.write_out(medium, false)?;
        }
        Ok(())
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
        if self.geometry.batch_link() != 0 && self.buffered() + blocks > BATCH {
            self.record(medium)?;
        }
        Ok(())
    }

    /// Assigns addresses to `blocks` whose contents come later, and returns the first.
    pub(in crate::media) fn claim(&mut self, blocks: u64) -> Result<Sector> {
        let first = self.next();
        if blocks > self.room() {
            return Err(FULL);
        }
        self.claimed += blocks;
        Ok(first)
    }

    /// Turns the claimed blocks before `sector` into zeros.
    fn zero_claimed(&mut self, medium: &Medium, sector: Sector) -> Result {
        while self.claimed != 0 && self.nwa + self.buffered() < sector {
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
        self.zero_claimed(medium, sector)?;
        let index = sector.0 - self.nwa.0;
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

    /// The buffered bytes from the device's byte `offset` on. Claimed blocks have none.
    pub(in crate::media) fn bytes_at(&self, offset: u64) -> Option<&[u8]> {
        let start = offset.checked_sub(self.block_size.bytes(self.nwa.0))?;
        let buffered = self.bytes[self.span(0..self.buffered())].get(start as usize..)?;
        (!buffered.is_empty()).then_some(buffered)
    }

    /// The buffer, for another use. Nothing may be waiting.
    pub(in crate::media) fn scratch(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    /// Clears `unsealed`: the blocks added so far do not call for a new VAT.
    pub fn mark(&mut self) {
        self.unsealed = false;
    }

    /// Records all that waits, up to the end of its ECC block, and makes it durable.
    pub fn record(&mut self, medium: &Medium) -> Result {
        self.zero_claimed(medium, self.next())?;
        if self.buffered() != 0 {
            self.pad_for(medium, 0)?;
        }
        self.write_out(medium, true)
    }

    /// Has the device get the blocks so far before any that follow. A drive keeps the order anyway.
    pub fn barrier(&mut self, medium: &Medium) -> Result {
        match medium.device.drive() {
            Some(_) => Ok(()),
            None => self.write_out(medium, true),
        }
    }

    /// Tells whether the drive has blocks that it has not been told to record.
    pub(in crate::media) fn is_recording(&self) -> bool {
        self.burst.is_some()
    }

    /// Ends the recording before a read. The drive would otherwise end it by itself, and could put
    /// a link where buffered blocks belong.
    pub(in crate::media) fn interrupt(&mut self, medium: &Medium, drive: &Drive<'_>) -> Result {
        match self.geometry.link {
            0 => self.end_recording(drive),
            // The blocks that wait have their addresses, so they have to come before the link.
            _ if self.is_recording() => self.record(medium),
            _ => Ok(()),
        }
    }

    /// Asks the drive for the track's NWA.
    pub(in crate::media) fn update_nwa(&mut self, drive: &Drive<'_>) -> Result {
        self.set_nwa(drive.track(self.number)?.next)
    }

    fn set_nwa(&mut self, next: Sector) -> Result {
        let cause = if next < self.nwa {
            "the drive offers an address that has been written"
        } else if next > self.nwa && !self.waiting().is_empty() {
            "another program has moved the next writable address"
        } else {
            self.nwa = next;
            return Ok(());
        };
        Err(Error::new(ErrorKind::Io, cause).at(next))
    }

    /// Gets the drive ready to write again.
    pub(in crate::media) fn resume(&self, drive: &Drive<'_>) -> Result {
        if let Some(target) = &self.target {
            drive.resume(target)?;
        }
        Ok(())
    }

    /// Has the drive record what it has been given, and makes sure that it has.
    fn end_recording(&mut self, drive: &Drive<'_>) -> Result {
        let Some(burst) = self.burst.take() else {
            return Ok(());
        };
        drive.synchronize()?;
        let track = drive.track(self.number)?;
        let expected = self.nwa + self.geometry.link;
        let suspect = track.damaged || (track.open && track.next != expected);
        drive.confirm(burst, suspect, &mut self.read_buffer)?;
        self.set_nwa(track.next)
    }

    /// The buffered blocks, each with its offset on the device.
    fn blocks(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let size = self.block_size;
        let offsets = (self.nwa.0..).map(move |at| size.bytes(at));
        offsets.zip(self.bytes[self.span(0..self.buffered())].chunks(size.length()))
    }

    /// Gives the buffered blocks to the drive.
    fn send(&mut self, medium: &Medium, drive: &Drive<'_>) -> Result {
        if self.burst.is_none() {
            self.resume(drive)?;
            self.update_nwa(drive)?;
        }
        let span = self.span(0..self.buffered());
        let burst = self.burst.get_or_insert(drive.start_burst(self.nwa));
        drive.write_burst(burst, &self.bytes[span])?;
        let end = self.nwa + self.buffered();
        medium.device.grow(self.block_size.bytes(end.0));
        for ((offset, block), content) in self.blocks().zip(self.contents.iter()) {
            if *content == Content::Descriptor {
                medium.device.remember(offset, block);
            }
        }
        Ok(())
    }

    fn write_out(&mut self, medium: &Medium, durable: bool) -> Result {
        let (device, drive) = (&medium.device, medium.device.drive());
        match &drive {
            Some(_) if self.buffered() == 0 => (),
            Some(drive) => self.send(medium, drive)?,
            None => {
                device.write(&mut self.blocks()).at(self.nwa)?;
                if durable {
                    device.flush()?;
                }
            }
        }
        self.nwa = self.nwa + self.buffered();
        self.contents.truncate(0);
        match drive {
            Some(drive) if durable || self.geometry.batch_link() != 0 => self.end_recording(&drive),
            _ => Ok(()),
        }
    }
}
