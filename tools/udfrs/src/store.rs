// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a volume are.

use std::{
    fs::{File, OpenOptions},
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    path::Path,
};

/// A medium that can be read.
pub trait Source {
    /// The bytes on the medium.
    fn size(&self) -> u64;

    /// Fills `buffer` from `offset` on. Both are whole sectors of 512 bytes.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl Source for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut self.get(offset as usize..).unwrap_or(&[]), buffer)
    }
}

/// An image file or a block device.
pub struct Drive {
    file: File,
    size: u64,
}

impl Drive {
    /// Opens `path` for reading.
    pub fn open(path: &Path) -> io::Result<Self> {
        // Opening a FIFO, or a drive without a disc, must not wait.
        let no_wait = rustix::fs::OFlags::NONBLOCK.bits() as i32;
        Self::new(
            OpenOptions::new()
                .read(true)
                .custom_flags(no_wait)
                .open(path)?,
        )
    }

    fn new(mut file: File) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("neither a file nor a block device"));
        }
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size })
    }
}

impl Source for Drive {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }
}
