// SPDX-License-Identifier: GPL-2.0

//! An image file or block device, as the core's [`Device`].

extern crate std;

use crate::{
    format::{
        error::{Error, ErrorKind, Result},
        time::Time,
    },
    media::Device,
};
use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    os::unix::fs::FileExt,
    time::{SystemTime, UNIX_EPOCH},
};

/// An open image file or block device.
pub struct Image {
    file: File,
    size: u64,
    warn: fn(&Error),
}

impl Image {
    /// Takes over `file`. Damage that the core gets past is reported to `warn`.
    pub fn new(mut file: File, warn: fn(&Error)) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size, warn })
    }
}

impl Device for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn sector_size(&self) -> u32 {
        512
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        self.file
            .read_exact_at(block, offset)
            .map_err(|_| Error::new(ErrorKind::Io, "read error"))
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        for (offset, block) in blocks {
            self.file
                .write_all_at(block, offset)
                .map_err(|_| Error::new(ErrorKind::Io, "write error"))?;
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        self.file
            .sync_data()
            .map_err(|_| Error::new(ErrorKind::Io, "cache flush failed"))
    }

    fn now(&self) -> Time {
        let since = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Time {
            seconds: since.as_secs() as i64,
            nanoseconds: since.subsec_nanos(),
        }
    }

    fn warn(&self, problem: &Error) {
        (self.warn)(problem);
    }
}
