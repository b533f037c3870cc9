// SPDX-License-Identifier: GPL-2.0

//! Errors that carry their cause and the block where it lies.

use super::{
    address::{BlockAddress, Sector},
    command::FailedCommand,
};
use crate::host::OutOfMemory;
use core::fmt;

/// The result of anything in the core.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// What went wrong, as coarsely as an errno says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The volume is damaged (`EUCLEAN`).
    Corrupt,
    /// The device failed (`EIO`).
    Io,
    /// The argument, or the medium as a whole, makes no sense (`EINVAL`).
    Invalid,
    /// The volume uses something that udfrs does not implement (`EOPNOTSUPP`).
    Unsupported,
    /// The file has been deleted (`ESTALE`).
    Stale,
    /// An allocation failed (`ENOMEM`).
    NoMemory,
    /// The caller was killed (`EINTR`).
    Interrupted,
    /// The volume cannot be written (`EACCES` for a mount).
    ReadOnly,
    /// The file cannot be changed (`EPERM`).
    NotPermitted,
    /// The volume is full (`ENOSPC`).
    NoSpace,
    /// The file would be too large (`EFBIG`).
    TooBig,
    /// The name cannot be recorded (`ENAMETOOLONG`).
    NameTooLong,
    /// The name is taken (`EEXIST`).
    Exists,
    /// There is no such name (`ENOENT`).
    NotFound,
    /// The directory has entries (`ENOTEMPTY`).
    NotEmpty,
    /// The link count is at its limit (`EMLINK`).
    TooManyLinks,
    /// Nothing was done, as the change has to follow a commit. Commit, and ask again.
    CommitFirst,
    /// Nothing was done, as that would have held up other changes. Read the sector, and ask again.
    ReadFirst,
}

/// What an error refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// Nothing in particular.
    Nowhere,
    /// A sector of the medium.
    Sector(Sector),
    /// A block of a partition.
    Block(BlockAddress),
    /// A volume's block size and its device's sector size.
    Sizes(u32, u32),
}

/// A failure, ready to be logged as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// The kind of failure.
    pub kind: ErrorKind,
    /// Its cause, in words.
    pub cause: &'static str,
    /// Where the cause lies.
    pub place: Place,
    /// The command that an optical drive failed, if that is the cause.
    pub command: Option<FailedCommand>,
}

/// An allocation has failed.
pub const NO_MEMORY: Error = Error::new(ErrorKind::NoMemory, "out of memory");

impl Error {
    /// Makes an error that has no place yet.
    pub const fn new(kind: ErrorKind, cause: &'static str) -> Self {
        Self {
            kind,
            cause,
            place: Place::Nowhere,
            command: None,
        }
    }

    /// Makes an error for damage on the volume.
    pub const fn corrupt(cause: &'static str) -> Self {
        Self::new(ErrorKind::Corrupt, cause)
    }

    /// Makes an error that says why a volume is not written.
    pub const fn read_only(cause: &'static str) -> Self {
        Self::new(ErrorKind::ReadOnly, cause)
    }

    /// Gives the error a place, unless it has a more exact one already.
    pub fn at(mut self, place: impl Into<Place>) -> Self {
        if self.place == Place::Nowhere {
            self.place = place.into();
        }
        self
    }

    /// Tells whether the error comes from the host, and so says nothing about the volume.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::{Interrupted, NoMemory, ReadFirst};
        matches!(self.kind, NoMemory | Interrupted | ReadFirst)
    }

    /// Tells whether the fault is the volume's or the device's, and not the caller's.
    pub fn deserves_log(&self) -> bool {
        use ErrorKind::{CommitFirst, Corrupt, Io, Stale, Unsupported};
        matches!(self.kind, CommitFirst | Corrupt | Io | Stale | Unsupported)
    }

    /// Changes the kind of an error that is about the volume.
    pub fn into_kind(mut self, kind: ErrorKind) -> Self {
        if !self.is_transient() {
            self.kind = kind;
        }
        self
    }
}

/// Refuses to write a volume, unless `condition` holds.
pub fn require(condition: bool, cause: &'static str, place: impl Into<Place>) -> Result {
    condition
        .then_some(())
        .ok_or(Error::read_only(cause).at(place))
}

/// What the core does with results all the time.
pub trait ResultExt<T> {
    /// Applies [`Error::at`] to the error.
    fn at(self, place: impl Into<Place>) -> Result<T>;

    /// Separates the host's failures, which must be passed on, from damage, which the caller
    /// may be able to get past.
    fn or_damage(self) -> Result<Result<T>>;
}

impl<T> ResultExt<T> for Result<T> {
    fn at(self, place: impl Into<Place>) -> Result<T> {
        self.map_err(|error| error.at(place))
    }

    fn or_damage(self) -> Result<Result<T>> {
        match self {
            Err(error) if error.is_transient() => Err(error),
            other => Ok(other),
        }
    }
}

impl From<Sector> for Place {
    fn from(sector: Sector) -> Self {
        Self::Sector(sector)
    }
}

impl From<BlockAddress> for Place {
    fn from(address: BlockAddress) -> Self {
        Self::Block(address)
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        NO_MEMORY
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause)?;
        match self.place {
            Place::Nowhere => Ok(()),
            Place::Sector(sector) => write!(f, " (block {})", sector.0),
            Place::Block(at) => write!(f, " (block {} of partition {})", at.block, at.partition),
            Place::Sizes(block, sector) => {
                write!(f, " ({block}-byte blocks, {sector}-byte sectors)")
            }
        }?;
        match self.command {
            Some(command) => write!(f, ": {command}"),
            None => Ok(()),
        }
    }
}

impl core::error::Error for Error {}
