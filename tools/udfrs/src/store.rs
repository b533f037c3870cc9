// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a volume are.

mod cache;
mod claim;
mod device;
mod optical;
mod partitions;
mod sg_io;

pub use claim::lies_on;
pub use device::{Hosted, Log, HOST_IS_FULL};
pub use optical::Optical;
pub use sg_io::SgIo;

use crate::runs::Runs;
use std::{
    cell::RefCell,
    fs::{self, File, Metadata, OpenOptions},
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};
use udfrs_core::{format::time::Time, media::mmc::SECTOR_SIZE};

/// The major number of optical drives.
const OPTICAL_MAJOR: u32 = 11;
/// The size that Linux makes up for such a drive, in sectors of 512 bytes, until it has seen a disc.
const SIZE_WITHOUT_DISC: u64 = 0x1f_ffff * 512;

/// A medium that can be read.
pub trait Source {
    /// The bytes on the medium.
    fn size(&self) -> u64;

    /// Fills `buffer` from `offset` on. Both are whole sectors of 512 bytes.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// The bytes that are known to give read errors, without trying.
    fn missing(&self) -> Runs {
        Runs::default()
    }

    /// Tells whether a map vouches for all that can be read, even if it is zeros.
    fn is_mapped(&self) -> bool {
        false
    }

    /// Where the hole in an image starts that reaches up to `end`; `end` if there is none.
    fn hole_before(&self, end: u64) -> u64 {
        end
    }

    /// The file, if the medium is read and written just as that is.
    fn plain_file(&self) -> Option<&File> {
        None
    }

    /// The drive and its disc, if the medium is that.
    fn optical(&self) -> Option<&Optical> {
        None
    }
}

impl Source for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        (self.get(offset as usize..).unwrap_or(&[])).read_exact(buffer)
    }
}

/// A medium that can also be written.
pub trait Store: Source {
    /// Writes `bytes` from `offset` on. Both are whole sectors of 512 bytes.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes all that was written durable.
    fn flush(&self) -> io::Result<()>;
}

/// The present time.
pub fn now() -> Time {
    let since = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    Time {
        seconds: since.as_secs() as i64,
        nanoseconds: since.subsec_nanos(),
    }
}

fn is_optical(found: &Metadata) -> bool {
    found.file_type().is_block_device() && rustix::fs::major(found.rdev()) == OPTICAL_MAJOR
}

/// Where sysfs keeps this attribute of a block device.
pub fn attribute(device: &Metadata, name: &str) -> PathBuf {
    let (major, minor) = (
        rustix::fs::major(device.rdev()),
        rustix::fs::minor(device.rdev()),
    );
    format!("/sys/dev/block/{major}:{minor}/{name}").into()
}

/// The first stretch of `file` from `offset` on that is no hole.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<Range<u64>>> {
    use rustix::fs::{seek, SeekFrom};
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => Ok(Some(start..seek(file, SeekFrom::Hole(start))?)),
        Err(rustix::io::Errno::NXIO) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Copies `bytes` of one file to `offset` in another, within the kernel.
pub fn copy_range(
    mut from: &File,
    bytes: Range<u64>,
    mut to: &File,
    offset: u64,
) -> io::Result<()> {
    let length = bytes.end - bytes.start;
    from.seek(SeekFrom::Start(bytes.start))?;
    to.seek(SeekFrom::Start(offset))?;
    if io::copy(&mut from.take(length), &mut to)? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

/// Starts the writeback of `length` bytes at `offset`, so that the disk works while more are made.
pub fn start_writeback(file: &File, offset: u64, length: u64) {
    // It is only a hint. The pages stay for as long as they are being written.
    let _ = rustix::fs::fadvise(
        file,
        offset,
        length.try_into().ok(),
        rustix::fs::Advice::DontNeed,
    );
}

/// An image file or a block device.
pub struct Drive {
    file: File,
    size: u64,
    optical: Option<Optical>,
    /// The block device once more, opened with `O_EXCL`.
    exclusive: RefCell<Option<File>>,
    /// The loop devices that show the same bytes, held so that nobody mounts them.
    _claims: Vec<File>,
}

impl Drive {
    /// Opens `path` for reading.
    pub fn open(path: &Path) -> io::Result<Self> {
        // Opening a FIFO, or a drive without a disc, must not wait. An image does, for udfrs-fuse.
        let mut flags = rustix::fs::OFlags::empty();
        flags.set(rustix::fs::OFlags::NONBLOCK, !path.is_file());
        let mut options = OpenOptions::new();
        Self::new((options.read(true).custom_flags(flags.bits() as i32)).open(path)?)
    }

    /// The same, and keeps others from writing to it meanwhile.
    pub fn open_to_keep(path: &Path) -> io::Result<Self> {
        let drive = Self::open(path)?;
        if drive.file.metadata()?.is_file() {
            claim::lock(&drive.file, true)?;
        } else {
            drive.exclusive.replace(Some(claim::exclusive(path)?));
        }
        Ok(drive)
    }

    /// Opens `path` for writing. Fails with [`io::ErrorKind::ResourceBusy`] if it is mounted or
    /// otherwise in use.
    pub fn open_writable(path: &Path) -> io::Result<Self> {
        let mut flags = rustix::fs::OFlags::empty();
        if let Some(drive) = path.metadata().ok().filter(is_optical) {
            // Linux does not apply the read-only flag to raw commands, so check it here.
            if fs::read(attribute(&drive, "ro")).is_ok_and(|flag| flag.starts_with(b"1")) {
                return Err(io::Error::new(
                    io::ErrorKind::ReadOnlyFilesystem,
                    "the drive cannot record, or is set read-only",
                ));
            }
            // Without O_NONBLOCK, Linux refuses to open most recordable discs for writing.
            flags |= rustix::fs::OFlags::NONBLOCK;
        }
        let is_device = path.metadata()?.file_type().is_block_device();
        let exclusive = is_device.then(|| claim::exclusive(path)).transpose()?;
        let mut options = OpenOptions::new();
        let file = (options
            .read(true)
            .write(true)
            .custom_flags(flags.bits() as i32))
        .open(path)?;
        Ok(Self {
            exclusive: exclusive.into(),
            _claims: claim::claim(&file)?,
            ..Self::new(file)?
        })
    }

    /// Lets go of the block device at `path`, so that `mount` can claim it instead. If that gives
    /// nothing, it is claimed again.
    pub fn hand_over<T>(
        &self,
        path: &Path,
        mount: impl FnOnce() -> Option<T>,
    ) -> io::Result<Option<T>> {
        if self.exclusive.take().is_none() {
            return Ok(None);
        }
        let mounted = mount();
        if mounted.is_none() {
            self.exclusive.replace(Some(claim::exclusive(path)?));
        }
        Ok(mounted)
    }

    /// Opens `path` to change the volume on it, which must not be in use.
    pub fn open_to_change(path: &Path) -> io::Result<Self> {
        let drive = Self::open_writable(path)?;
        if let Some(optical) = &drive.optical {
            optical.prepare()?;
            optical.drive().lock_door().map_err(io::Error::other)?;
        }
        Ok(drive)
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Has the kernel read the partition table again, if this is a disk.
    pub fn reread_partitions(&self) -> io::Result<()> {
        if self.optical.is_some() || self.file.metadata()?.is_file() {
            return Ok(());
        }
        // Only the holder of a claim may ask.
        let exclusive = self.exclusive.borrow();
        partitions::reread(exclusive.as_ref().unwrap_or(&self.file)).map_err(|error| {
            let advice = "plug the disk in again, or run blockdev --rereadpt";
            let text = format!("the kernel keeps the old partition table: {error}; {advice}");
            io::Error::new(error.kind(), text)
        })
    }

    /// Has the next reads go to the medium, and not to the kernel's cache of it.
    pub fn drop_cache(&self) -> io::Result<()> {
        if self.optical.is_none() {
            // Only clean pages are dropped. Some file systems that cannot be written refuse this.
            let _ = self.file.sync_data();
            rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed)?;
        }
        Ok(())
    }

    /// Reads a block of a disk past the cache, in which a bad sector takes its neighbours with it.
    fn read_directly(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        use rustix::fs::{fcntl_getfl, fcntl_setfl, OFlags};
        #[repr(align(4096))]
        struct Page([u8; 4096]);
        let mut page = Page([0; 4096]);
        let is_disk = self.file.metadata()?.file_type().is_block_device();
        let bytes = page.0.get_mut(..buffer.len()).filter(|_| is_disk);
        let bytes = bytes.ok_or(io::ErrorKind::Unsupported)?;
        let flags = fcntl_getfl(&self.file)?;
        fcntl_setfl(&self.file, flags | OFlags::DIRECT)?;
        let result = self.file.read_exact_at(bytes, offset);
        fcntl_setfl(&self.file, flags)?;
        result.map(|()| buffer.copy_from_slice(bytes))
    }

    /// Changes the length of an image file.
    pub fn resize(&mut self, size: u64) -> io::Result<()> {
        self.file.set_len(size)?;
        self.size = size;
        Ok(())
    }

    /// Takes a file that is open already.
    pub(crate) fn new(mut file: File) -> io::Result<Self> {
        let found = file.metadata()?;
        let kind = found.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("neither a file nor a block device"));
        }
        let (mut optical, size) = (None, file.seek(SeekFrom::End(0))?);
        if is_optical(&found)
            && (size == SIZE_WITHOUT_DISC
                || rustix::fs::ioctl_blksszget(&file)? as usize == SECTOR_SIZE)
        {
            let transport = SgIo::new(&file)?;
            if rustix::fs::fcntl_getfl(&file)?.contains(rustix::fs::OFlags::RDWR) {
                sg_io::hold_off_udev(&file);
            }
            crate::cli::remember_drive(&transport);
            optical = Some(Optical::new(Box::new(transport))?);
        }
        Ok(Self {
            file,
            size: optical.as_ref().map_or(size, Optical::size),
            optical,
            exclusive: None.into(),
            _claims: Vec::new(),
        })
    }
}

impl Source for Drive {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match &self.optical {
            Some(optical) => optical.read_at(offset, buffer),
            None => (self.file.read_exact_at(buffer, offset))
                .or_else(|error| self.read_directly(offset, buffer).map_err(|_| error)),
        }
    }

    fn hole_before(&self, end: u64) -> u64 {
        if self.optical.is_some() || end > self.size {
            return end;
        }
        // Holes can only be sought forwards. A device has none, or cannot tell.
        let (mut low, mut high) = (0, end);
        while low < high {
            let middle = low + (high - low) / 2;
            match next_data(&self.file, middle) {
                Ok(Some(data)) if data.start < end => low = data.end.clamp(middle + 1, high),
                Ok(_) => high = middle,
                Err(_) => return end,
            }
        }
        high
    }

    fn plain_file(&self) -> Option<&File> {
        self.optical.is_none().then_some(&self.file)
    }

    fn optical(&self) -> Option<&Optical> {
        self.optical.as_ref()
    }
}

impl Store for Drive {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match &self.optical {
            Some(optical) => optical.write_at(offset, bytes),
            None => self.file.write_all_at(bytes, offset),
        }
    }

    fn flush(&self) -> io::Result<()> {
        match &self.optical {
            Some(optical) => optical.flush(),
            None => self.file.sync_data(),
        }
    }
}
