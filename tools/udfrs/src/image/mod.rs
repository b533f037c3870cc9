// SPDX-License-Identifier: GPL-2.0

//! Images and devices as people have them: with a partition table, with raw sectors, or with a map
//! of what could be read.

mod container;
mod raw;
mod table;

use crate::{
    disc::{Disc, Locator, Trace},
    mapfile::Map,
    runs::{Run, Runs},
    store::{Drive, Optical, Source, Store},
};
use anyhow::{bail, ensure, Context, Result};
use std::{fs::File, io, path::Path, rc::Rc};

/// The sectors that hold a volume, wherever in a file or device they are.
pub struct Image {
    drive: Rc<Drive>,
    /// Whether the file ends in something that is no part of the disk, and cannot be told from it.
    has_trailer: bool,
    /// The bytes of the file that were read from the original, if there is a map.
    read: Option<Runs>,
    /// The bytes that a sector takes up in the file, if it is raw.
    stride: Option<u64>,
    /// The part of the disk that is shown.
    window: Run,
    partition: Option<u32>,
}

impl Image {
    /// Opens `path` for reading. What ddrescue's `mapfile` does not show as read gives read errors.
    ///
    /// This does not need a volume: without any trace of one, it shows the whole disk, or the
    /// partition that `locator` names.
    pub fn open(path: &Path, locator: Locator, mapfile: Option<&Path>) -> Result<Self> {
        let map = mapfile.map(Map::load).transpose()?;
        Self::new(Drive::open(path)?, locator, map)
    }

    /// Opens `path` to change the volume on it, which must not be in use.
    pub fn open_to_change(path: &Path, locator: Locator) -> Result<Self> {
        let image = Self::new(Drive::open_to_change(path)?, locator, None)?;
        image.require_writable()?;
        Ok(image)
    }

    /// Looks into a `drive` that is open already.
    pub fn new(drive: impl Into<Rc<Drive>>, locator: Locator, map: Option<Map>) -> Result<Self> {
        let drive: Rc<Drive> = drive.into();
        let is_file = drive.file().metadata()?.is_file();
        let stride = is_file.then(|| raw::stride(drive.file())).flatten();
        let mut size = drive.size();
        if is_file {
            size = container::without_footer(drive.file(), size);
        }
        // ddrescue does not extend its image over what it could not read at the end.
        size = size.max(map.as_ref().map_or(0, |map| map.size));
        let mut image = Self {
            drive,
            has_trailer: false,
            read: map.map(|map| map.read),
            stride,
            window: 0..stride.map_or(size, |stride| size / stride * raw::DATA),
            partition: None,
        };
        if image.drive.optical().is_some() || stride.is_some() {
            ensure!(
                locator.partition.unwrap_or(0) == 0,
                "a disc has no partition table"
            );
            return Ok(image);
        }
        if let Some((cause, is_trailer)) = is_file
            .then(|| container::identify(image.drive.file(), size))
            .flatten()
        {
            // The first 32 KiB of a volume may hold anything, and some containers only add a tail.
            ensure!(Disc::trace(&image) == Trace::Recognition, cause);
            image.has_trailer = is_trailer;
        }
        image.choose_partition(locator.partition)?;
        Ok(image)
    }

    /// Narrows the window to the partition that is `wanted`, or else to the one with a volume.
    fn choose_partition(&mut self, wanted: Option<u32>) -> Result<()> {
        let (whole, mut places) = (self.window.clone(), table::partitions(self));
        places.insert(0, (0, whole.clone()));
        match wanted {
            Some(wanted) => places.retain(|(number, _)| *number == wanted),
            // The partition that mkfs makes is the whole disk.
            None => places.retain(|(number, bytes)| *number == 0 || bytes.start > 0),
        }
        for (_, bytes) in &mut places {
            let end = if bytes.start == 0 {
                whole.end
            } else {
                bytes.end
            };
            *bytes = bytes.start.min(whole.end)..end.min(whole.end);
        }
        if places.len() > 1 {
            let traces = places.iter().map(|(_, bytes)| {
                self.window = bytes.clone();
                Disc::trace(self)
            });
            let traces: Vec<_> = traces.collect();
            let best = traces.iter().max().filter(|&&best| best > Trace::None);
            if let Some(best) = best {
                let mut traces = traces.iter();
                places.retain(|_| traces.next() == Some(best));
            }
            if best.is_some() && wanted.is_none() && places.len() > 1 {
                let names = places.iter().map(|(number, _)| match number {
                    0 => "0 (the whole disk)".into(),
                    _ => number.to_string(),
                });
                let names = names.collect::<Vec<_>>().join(", ");
                bail!("partitions {names} each hold a UDF volume; choose one with --partition");
            }
        }
        let missing = || format!("there is no partition {}", wanted.unwrap_or(0));
        let (number, bytes) = places.into_iter().next().with_context(missing)?;
        (self.window, self.partition) = (bytes, (number > 0).then_some(number));
        Ok(())
    }

    /// Fails if the form of the image allows no change.
    pub fn require_writable(&self) -> io::Result<()> {
        let cause = match (self.stride, &self.read) {
            (Some(_), _) => "an image with raw sectors is only read",
            (_, Some(_)) => "an image with a map is only read",
            _ if self.has_trailer => "an NRG or DMG image is only read",
            _ => return Ok(()),
        };
        Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, cause))
    }

    /// Tells whether the volume has all of the file or device, just as that is.
    pub fn is_plain(&self) -> bool {
        self.window == (0..self.drive.size()) && self.require_writable().is_ok()
    }

    /// The file or device as a whole.
    pub fn drive(&self) -> &Drive {
        &self.drive
    }

    /// The number of the partition of the disk that is shown, unless the whole disk is.
    pub fn partition(&self) -> Option<u32> {
        self.partition
    }

    /// The bytes of the file that hold these `bytes`, which may lie past its end. A map counts so.
    pub fn file_bytes(&self, bytes: Run) -> Run {
        let shift = |offset: u64| offset.saturating_add(self.window.start);
        let bytes = shift(bytes.start)..shift(bytes.end);
        match self.stride {
            Some(stride) => raw::enclosing(bytes, stride),
            None => bytes,
        }
    }

    /// Like [`Image::file_bytes`]. Fails if they are not there, unless the image may have grown.
    fn locate(&self, offset: u64, length: usize) -> io::Result<Run> {
        let bytes = offset..offset.saturating_add(length as u64);
        let held = self.file_bytes(bytes.clone());
        match self.partition {
            _ if self.is_plain() => Ok(held),
            _ if held.end > self.drive.size() => Err(past_the_end("image")),
            _ if bytes.end <= self.size() => Ok(held),
            Some(_) => Err(past_the_end("partition")),
            None => Err(past_the_end("image")),
        }
    }
}

fn past_the_end(what: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        format!("the {what} ends before it"),
    )
}

impl Source for Image {
    fn size(&self) -> u64 {
        self.window.end - self.window.start
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let held = self.locate(offset, buffer.len())?;
        if (self.read.as_ref()).is_some_and(|read| read.gaps(held.clone()).next().is_some()) {
            return Err(io::Error::other("the map does not show it as read"));
        }
        let Some(stride) = self.stride else {
            return match self.drive.read_at(held.start, buffer) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    Err(past_the_end("image"))
                }
                result => result,
            };
        };
        let (mut sectors, mut data) = (vec![0; (held.end - held.start) as usize], Vec::new());
        self.drive.read_at(held.start, &mut sectors)?;
        for sector in sectors.chunks(stride as usize) {
            let damaged = || io::Error::other("the raw sector is damaged, or holds no data");
            data.extend_from_slice(raw::data(sector).ok_or_else(damaged)?);
        }
        buffer.copy_from_slice(&data[(offset % raw::DATA) as usize..][..buffer.len()]);
        Ok(())
    }

    fn missing(&self) -> Runs {
        let Some(read) = &self.read else {
            return Runs::default();
        };
        let all = self.file_bytes(0..self.size());
        let gaps = read.gaps(all.clone());
        let gaps = gaps.chain(std::iter::once(self.drive.size().max(all.start)..all.end));
        (gaps.filter(|gap| !gap.is_empty()))
            .map(|gap| match self.stride {
                Some(stride) => {
                    gap.start / stride * raw::DATA..gap.end.div_ceil(stride) * raw::DATA
                }
                None => gap.start - all.start..gap.end - all.start,
            })
            .collect()
    }

    fn is_mapped(&self) -> bool {
        self.read.is_some()
    }

    fn hole_before(&self, end: u64) -> u64 {
        // A hole that was never read is not known to be blank.
        if self.stride.is_some() || self.read.is_some() || end > self.size() {
            return end;
        }
        let start = self.window.start;
        self.drive.hole_before(start + end).saturating_sub(start)
    }

    fn plain_file(&self) -> Option<&File> {
        self.drive.plain_file().filter(|_| self.is_plain())
    }

    fn optical(&self) -> Option<&Optical> {
        self.drive.optical()
    }
}

impl Store for Image {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.require_writable()?;
        (self.drive).write_at(self.locate(offset, bytes.len())?.start, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.drive.flush()
    }
}
