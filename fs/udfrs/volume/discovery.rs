// SPDX-License-Identifier: GPL-2.0

//! Finding a volume on a medium: its session, block size, recognition sequence and anchor
//! (AVDP).

use super::{limit, sequence::Descriptors, Layout, Volume};
use crate::{
    format::{
        address::{BlockSize, Sector},
        descriptor::{Anchor, Recognition, ANCHOR_DISTANCE, RECOGNITION_SIZE, RECOGNITION_START},
        error::{Error, ErrorKind, Place, Result, ResultExt},
        tag::{id, Tag},
        view,
    },
    media::{mmc, Device, Medium},
};

/// What the user and the drive say about where the volume is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The only block size to try.
    pub block_size: Option<BlockSize>,
    /// The first block of the session.
    pub session: Option<u32>,
    /// The last recorded block.
    pub last_block: Option<u32>,
    /// The block to try first for an anchor.
    pub anchor: Option<u32>,
    /// The generation to open, of a volume with a VAT.
    pub generation: Option<u32>,
    /// Whether to do without the recognition sequence.
    pub skip_recognition: bool,
    /// The first device sector of the last session, by the drive's word.
    pub drive_session: u64,
    /// The last recorded device sector, by the drive's word.
    pub drive_last_sector: Option<u64>,
}

/// Counts the disc's sectors before `end` in those of `device`.
fn device_sectors(device: &dyn Device, end: Sector) -> u64 {
    end.0 * mmc::SECTOR_SIZE as u64 / u64::from(device.sector_size()).max(1)
}

impl Options {
    /// Takes a recorder's word on its disc, and lets all of that be read.
    fn with_drive(mut self, device: &dyn Device) -> Result<Self> {
        let Some(drive) = device.drive() else {
            return Ok(self);
        };
        match drive.disc().and_then(|disc| drive.last_session(&disc)) {
            Ok(Some(session)) => {
                device.grow(session.end.0 * mmc::SECTOR_SIZE as u64);
                self.drive_session = device_sectors(device, session.start);
                self.drive_last_sector = device_sectors(device, session.end).checked_sub(1);
            }
            Ok(None) => return Err(Error::new(ErrorKind::Invalid, "the disc is blank")),
            Err(fault) => device.warn(&fault.into()),
        }
        Ok(self)
    }
}

/// The places in which an anchor is looked for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Anchors {
    /// Block 256 of the session, after any block that the user names.
    First,
    /// The end of the medium, and block 512.
    Others,
}

const NO_RECOGNITION: Error = Error::new(ErrorKind::Invalid, "no UDF recognition sequence");
const NO_ANCHOR: Error = Error::new(ErrorKind::Invalid, "no anchor");
const SMALL_BLOCKS: Error = Error::new(
    ErrorKind::Invalid,
    "the volume's blocks are smaller than the device's sectors; try a loop device",
);

/// How far before the reported end the real one may lie: run-out blocks and the pre-gap.
const END_ERRORS: [i64; 6] = [0, -1, 1, -2, -150, -152];
/// A session that starts this late has never needed a recognition sequence under Linux.
const RECOGNITION_HORIZON: u64 = 8 << 20;

impl<D: Device + 'static> Volume<D> {
    /// Makes a volume that has yet to be [found](Volume::find) on `device`.
    pub(crate) fn new(device: D) -> Self {
        Self {
            layout: Layout::default(),
            medium: Medium::new(device),
        }
    }
}

impl Volume {
    /// Finds the descriptors, as far as the file set.
    pub(crate) fn find(&mut self, options: &Options) -> Result {
        let options = options.with_drive(&self.medium.device)?;
        if let Err(error) = self.discover(&options).or_damage()? {
            self.discover_earlier(options).or_damage()?.or(Err(error))?;
        }
        Ok(())
    }

    fn discover(&mut self, options: &Options) -> Result {
        let sector_size = self.medium.device.sector_size();
        if let Some(size) = options.block_size.filter(|size| size.get() < sector_size) {
            return Err(SMALL_BLOCKS.at(Place::Sizes(size.get(), sector_size)));
        }

        // Formatting can leave an older volume with another block size behind, with the anchors at
        // its end. So those count only if no first anchor of any size leads to descriptors.
        let mut errors = [NO_RECOGNITION; BlockSize::ALL.len()];
        let (mut has_descriptors, mut lost_file_set) = (false, None);
        let mut possible = BlockSize::ALL.map(|size| {
            size.get() >= sector_size && options.block_size.is_none_or(|only| only == size)
        });
        for anchors in [Anchors::First, Anchors::Others] {
            let sizes = BlockSize::ALL.into_iter().zip(&mut possible);
            for ((size, possible), error) in sizes.zip(&mut errors) {
                if !*possible {
                    continue;
                }
                self.start_over(size, options)?;
                if anchors == Anchors::First && !options.skip_recognition {
                    if let Err(new) = self.recognise().or_damage()? {
                        *error = new;
                        *possible = false;
                        continue;
                    }
                }
                let found = self.find_descriptors(anchors, options.anchor);
                let descriptors = match found.or_damage()? {
                    Ok(descriptors) => descriptors,
                    Err(new) if new == NO_ANCHOR && *error != NO_RECOGNITION => continue,
                    Err(new) => {
                        *error = new;
                        continue;
                    }
                };
                has_descriptors = true;
                if let Err(new) = self.load_maps(&descriptors, options).or_damage()? {
                    *error = new;
                    continue;
                }
                match self.load_file_set(&descriptors).or_damage()? {
                    Ok(()) => return Ok(()),
                    Err(new) => lost_file_set = lost_file_set.or(Some(new)),
                }
            }
            if has_descriptors {
                break;
            }
        }
        match lost_file_set {
            Some(error) => Err(error),
            None => self.refuse(&errors, options),
        }
    }

    /// Fails with the most telling of the `errors` that the block sizes gave.
    #[inline(never)]
    fn refuse(&mut self, errors: &[Error], options: &Options) -> Result {
        let mut failure = NO_RECOGNITION;
        for (size, mut error) in BlockSize::ALL.into_iter().zip(errors.iter().copied()) {
            // `udf` reports the failure of the last size that it tries.
            if options.block_size.is_none() && Some(&size) != BlockSize::ALL.last() {
                error.kind = ErrorKind::Invalid;
            }
            if failure == NO_RECOGNITION || (failure == NO_ANCHOR && error != NO_RECOGNITION) {
                failure = error;
            }
        }
        if failure == NO_RECOGNITION || failure == NO_ANCHOR {
            self.refuse_small_blocks(options)?;
        }
        Err(failure)
    }

    /// A power cut may leave an open session without an anchor. The descriptors of the session
    /// before it lead to the same VAT.
    fn discover_earlier(&mut self, mut options: Options) -> Result {
        let drive = (self.medium.device.drive()).filter(|_| options.session.is_none());
        let start = drive.ok_or(NO_ANCHOR)?.session_before_open_one()?;
        options.drive_session = device_sectors(&self.medium.device, start.ok_or(NO_ANCHOR)?);
        self.discover(&options)?;
        self.has_vat().then_some(()).ok_or(NO_ANCHOR)
    }

    #[inline(never)]
    fn start_over(&mut self, size: BlockSize, options: &Options) -> Result {
        self.medium.start_over(size)?;
        let sector_size = u64::from(self.medium.device.sector_size());
        let from_drive = |sector: u64| Sector(size.block_of(sector.saturating_mul(sector_size)).0);
        self.layout = Layout {
            session: (options.session.map(Sector::from))
                .unwrap_or(from_drive(options.drive_session)),
            last_sector: (options.last_block.map(Sector::from))
                .or(options.drive_last_sector.map(from_drive))
                .unwrap_or(Sector(self.medium.sectors().saturating_sub(1))),
            ..Layout::default()
        };
        Ok(())
    }

    /// Loads what lies between the volume descriptors and the file set.
    fn load_maps(&mut self, descriptors: &Descriptors, options: &Options) -> Result {
        self.load_partitions(descriptors)?;
        self.load_integrity(descriptors.logical()?.integrity)?;
        self.load_vat(options, descriptors.logical()?)?;
        Ok(())
    }

    #[inline(never)]
    fn recognise(&self) -> Result {
        let size = self.medium.block_size;
        let start = size.bytes(self.layout.session.0) + RECOGNITION_START;
        let step = RECOGNITION_SIZE.max(size.get().into());
        let mut block = self.medium.new_block()?;
        let mut failure = NO_RECOGNITION;
        for index in 0.. {
            if index == limit::RECOGNITION_DESCRIPTORS {
                failure = limit::past::RECOGNITION_DESCRIPTORS.into_kind(ErrorKind::Invalid);
                break;
            }
            self.medium.device.pause()?;
            let sector = Sector(size.block_of(start + index * step).0);
            if self.medium.read(sector, &mut block).or_damage()?.is_err() {
                // A disc that is not yet closed may have nothing recorded there.
                if index == 0 {
                    return Ok(());
                }
                break;
            }
            // Windows 10 puts two descriptors in a 4096-byte block.
            let mut known = false;
            for part in block.chunks(RECOGNITION_SIZE as usize) {
                match &view::<Recognition>(part, 0)?.identifier {
                    b"NSR02" | b"NSR03" => return Ok(()),
                    b"BEA01" | b"TEA01" | b"CD001" | b"BOOT2" | b"CDW02" => known = true,
                    _ => break,
                }
            }
            if !known {
                break;
            }
        }
        if start >= RECOGNITION_HORIZON {
            Ok(())
        } else {
            Err(failure)
        }
    }

    /// Tries each place of these `anchors`, until one leads to a volume.
    #[inline(never)]
    fn find_descriptors(&mut self, anchors: Anchors, named: Option<u32>) -> Result<Descriptors> {
        let (session, last) = (self.layout.session, self.layout.last_sector);
        let sectors = self.medium.sectors();
        let ends = END_ERRORS
            .iter()
            .filter_map(|&error| last.0.checked_add_signed(error))
            .filter(|&end| end < sectors)
            .flat_map(|end| [Some(end), end.checked_sub(ANCHOR_DISTANCE)].map(|at| (at, end)))
            .filter_map(|(at, end)| Some((Sector(at?), Sector(end))));
        let mut first = (named.map(Sector::from).into_iter())
            .chain([session + ANCHOR_DISTANCE])
            .map(|at| (at, last));
        // The anchor of an open session is provisional, so it comes last.
        let mut others = ends.chain([(session + 2 * ANCHOR_DISTANCE, last)]);
        let places: &mut dyn Iterator<Item = (Sector, Sector)> = match anchors {
            Anchors::First => &mut first,
            Anchors::Others => &mut others,
        };

        let mut block = self.medium.new_block()?;
        let mut failure = NO_ANCHOR;
        for (place, end) in places {
            let Some(anchor) = self.read_anchor(place, &mut block)? else {
                continue;
            };
            match self.load_sequences(anchor).or_damage()? {
                Ok(descriptors) => {
                    self.layout.last_sector = end;
                    return Ok(descriptors);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Reads `place` into `block`, and returns the anchor if there is one.
    pub(crate) fn read_anchor<'a>(
        &self,
        place: Sector,
        block: &'a mut [u8],
    ) -> Result<Option<&'a Anchor>> {
        let found = self.medium.read(place, block).or_damage()?.is_ok()
            && Tag::require(block, place.0, id::ANCHOR).is_ok();
        found.then(|| view(block, 0)).transpose()
    }

    /// Fails, naming both sizes, if the device holds a volume that it cannot address.
    #[inline(never)]
    fn refuse_small_blocks(&mut self, options: &Options) -> Result {
        let sector_size = self.medium.device.sector_size();
        let Some(size) = BlockSize::new(sector_size) else {
            return Ok(());
        };
        self.start_over(size, options)?;
        let mut block = self.medium.new_block()?;
        for small in BlockSize::ALL.into_iter().filter(|small| *small < size) {
            let sector = self.layout.session + size.block_of(small.bytes(ANCHOR_DISTANCE)).0;
            if self.medium.read(sector, &mut block).or_damage()?.is_ok()
                && Tag::require(&block, ANCHOR_DISTANCE, id::ANCHOR).is_ok()
            {
                return Err(SMALL_BLOCKS.at(Place::Sizes(small.get(), sector_size)));
            }
        }
        Ok(())
    }
}
