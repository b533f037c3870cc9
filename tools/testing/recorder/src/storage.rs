// SPDX-License-Identifier: GPL-2.0

//! Where a disc is kept.

use crate::{bytes, SECTOR};
use crc::{Crc, CRC_32_ISO_HDLC};
use std::{
    collections::BTreeMap,
    fs::File,
    io,
    os::unix::fs::{FileExt, FileTypeExt},
    sync::Arc,
};

/// Holds a disc's sectors, and the description of what is recorded where.
pub trait Storage {
    /// Reads sectors that were written before.
    fn read(&self, start: u32, data: &mut [u8]) -> io::Result<()>;

    fn write(&mut self, start: u32, data: &[u8]) -> io::Result<()>;

    /// Keeps the description, if the storage outlives the process.
    fn describe(&mut self, description: &dyn Fn() -> io::Result<Vec<u8>>) -> io::Result<()>;
}

/// Sectors in memory. Clones share them until one is written.
#[derive(Clone, Default)]
pub struct Memory(BTreeMap<u32, Arc<[u8; CHUNK as usize * SECTOR]>>);

const CHUNK: u32 = 16;

impl Storage for Memory {
    fn read(&self, start: u32, data: &mut [u8]) -> io::Result<()> {
        for (sector, out) in (start..).zip(data.chunks_exact_mut(SECTOR)) {
            let chunk = self.0.get(&(sector / CHUNK));
            let chunk = chunk.ok_or(io::ErrorKind::UnexpectedEof)?;
            out.copy_from_slice(&chunk[bytes(sector % CHUNK)..][..SECTOR]);
        }
        Ok(())
    }

    fn write(&mut self, start: u32, data: &[u8]) -> io::Result<()> {
        for (sector, new) in (start..).zip(data.chunks_exact(SECTOR)) {
            let chunk = self.0.entry(sector / CHUNK);
            let chunk = chunk.or_insert_with(|| Arc::new([0; CHUNK as usize * SECTOR]));
            Arc::make_mut(chunk)[bytes(sector % CHUNK)..][..SECTOR].copy_from_slice(new);
        }
        Ok(())
    }

    fn describe(&mut self, _description: &dyn Fn() -> io::Result<Vec<u8>>) -> io::Result<()> {
        Ok(())
    }
}

/// A sparse file, or a block device over one: two slots for the description, then the sectors.
///
/// The slots are written in turn, so a crash leaves at least one whole.
pub struct DiscFile {
    file: File,
    generation: u64,
    /// A guest's block device, whose page cache a crash would lose.
    volatile: bool,
}

const MAGIC: &[u8; 16] = b"udfrs recorder 1";
const SLOT: u64 = 8 << 20;
/// The magic, then the checksum of what follows it, the length and the generation.
const HEADER: usize = 32;
const CHECKSUM: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

impl DiscFile {
    /// Gives an empty file the size for `sectors`.
    pub fn create(file: File, sectors: u32) -> io::Result<Self> {
        file.set_len(Self::offset(sectors))?;
        Self::new(file, 0)
    }

    /// Returns the storage and its newest description.
    pub(crate) fn open(file: File) -> io::Result<(Self, Vec<u8>)> {
        let slots = [0, SLOT].map(|offset| Self::read_slot(&file, offset));
        let newest = slots.into_iter().flatten().max();
        let (generation, description) =
            newest.ok_or_else(|| io::Error::other("not a disc of the emulated recorder"))?;
        Ok((Self::new(file, generation)?, description))
    }

    fn new(file: File, generation: u64) -> io::Result<Self> {
        Ok(Self {
            volatile: file.metadata()?.file_type().is_block_device(),
            file,
            generation,
        })
    }

    fn read_slot(file: &File, offset: u64) -> Option<(u64, Vec<u8>)> {
        let mut slot = vec![0; HEADER];
        file.read_exact_at(&mut slot, offset).ok()?;
        let checksum = u32::from_le_bytes(slot[16..20].try_into().ok()?);
        let length = u32::from_le_bytes(slot[20..24].try_into().ok()?);
        let generation = u64::from_le_bytes(slot[24..32].try_into().ok()?);
        if !slot.starts_with(MAGIC) || u64::from(length) > SLOT {
            return None;
        }
        slot.resize(HEADER + length as usize, 0);
        file.read_exact_at(&mut slot, offset).ok()?;
        (CHECKSUM.checksum(&slot[20..]) == checksum).then(|| (generation, slot.split_off(HEADER)))
    }

    fn offset(sector: u32) -> u64 {
        2 * SLOT + bytes(sector) as u64
    }

    fn write_through(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(data, offset)?;
        if self.volatile {
            self.file.sync_data()?;
        }
        Ok(())
    }
}

impl Storage for DiscFile {
    fn read(&self, start: u32, data: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(data, Self::offset(start))
    }

    fn write(&mut self, start: u32, data: &[u8]) -> io::Result<()> {
        self.write_through(data, Self::offset(start))
    }

    fn describe(&mut self, description: &dyn Fn() -> io::Result<Vec<u8>>) -> io::Result<()> {
        let description = description()?;
        if (HEADER + description.len()) as u64 > SLOT {
            return Err(io::Error::other("the disc is too fragmented to describe"));
        }
        self.generation += 1;
        let length = (description.len() as u32).to_le_bytes();
        let body = [&length[..], &self.generation.to_le_bytes(), &description].concat();
        let slot = [&MAGIC[..], &CHECKSUM.checksum(&body).to_le_bytes(), &body].concat();
        self.write_through(&slot, self.generation % 2 * SLOT)
    }
}
