// SPDX-License-Identifier: GPL-2.0

//! The steps of a change to a volume. They are kept in a temporary file, as they may be millions.

use crate::{mkfs::original::Original, text::escape};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use std::{
    io::{BufReader, BufWriter, Seek, Write},
    path::PathBuf,
};
use tempfile::SpooledTempFile;
use udfrs_core::{format::time::Time, inode::Kind};

/// What is said if a temporary file fails.
pub(super) const NO_SCRATCH: &str = "cannot use a temporary file; TMPDIR names another place";

/// Makes a temporary file that stays in memory while it is small.
pub(super) fn scratch_file() -> SpooledTempFile {
    let directory = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    SpooledTempFile::new_in(8 << 20, directory)
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Time")]
struct TimeForm {
    seconds: i64,
    nanoseconds: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Kind")]
enum KindForm {
    Regular,
    Directory,
    Symlink,
    BlockDevice(u32, u32),
    CharacterDevice(u32, u32),
    Fifo,
    Socket,
}

/// A path on the volume, from the root and without a slash at either end.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Place(pub(super) Vec<u8>);

impl Place {
    /// Takes a path as the user gives it.
    pub(super) fn parse(path: &[u8]) -> Result<Self> {
        let mut names = path.split(|&byte| byte == b'/');
        names.try_fold(Self::default(), |place, name| {
            ensure!(name != b"..", "{}: a path cannot have ..", escape(path));
            Ok(match name {
                b"" | b"." => place,
                name => place.join(name),
            })
        })
    }

    pub(super) fn join(&self, name: &[u8]) -> Self {
        let separator: &[u8] = if self.0.is_empty() { b"" } else { b"/" };
        Self([&self.0, separator, name].concat())
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        (self.0.split(|&byte| byte == b'/')).filter(|name| !name.is_empty())
    }

    /// The directory, and the name in it.
    pub(super) fn split(&self) -> (Self, &[u8]) {
        match self.0.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (Self(self.0[..slash].into()), &self.0[slash + 1..]),
            None => (Self::default(), &self.0),
        }
    }

    /// Tells whether this is `other`, or lies below it.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        let mut names = self.names();
        other.names().all(|name| names.next() == Some(name))
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "/{}", escape(&self.0))
    }
}

/// What a file has besides its content.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Attributes {
    pub(super) mode: u16,
    pub(super) uid: u32,
    pub(super) gid: u32,
    #[serde(with = "TimeForm")]
    pub(super) accessed: Time,
    #[serde(with = "TimeForm")]
    pub(super) modified: Time,
    #[serde(with = "TimeForm")]
    pub(super) changed: Time,
    /// The xattrs to set. One without a value is to be removed.
    pub(super) xattrs: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

/// What a file is and holds.
#[derive(Serialize, Deserialize)]
pub(super) struct Body {
    #[serde(with = "KindForm")]
    pub(super) kind: Kind,
    /// The target of a symbolic link.
    pub(super) target: Vec<u8>,
    /// The data of a regular file, unless it is empty.
    pub(super) data: Option<Box<Original>>,
}

/// What happens to a name. If it leads to a file already, `Make` and `Link` replace that.
#[derive(Serialize, Deserialize)]
pub(super) enum Action {
    Make(Body, Attributes),
    /// It leads to the same file as this other name.
    Link(Place),
    Adjust(Attributes),
    /// The directory is marked as modified now.
    Touch,
    Remove,
}

/// Steps, in their order.
pub(super) struct Plan {
    file: BufWriter<SpooledTempFile>,
    steps: u64,
}

impl Plan {
    pub(super) fn new() -> Self {
        Self {
            file: BufWriter::new(scratch_file()),
            steps: 0,
        }
    }

    /// How many steps it has.
    pub(super) fn steps(&self) -> u64 {
        self.steps
    }

    pub(super) fn push(&mut self, place: &Place, action: Action) -> Result<()> {
        self.steps += 1;
        serde_json::to_writer(&mut self.file, &(place, action)).context(NO_SCRATCH)
    }

    /// Goes through the steps. No more may be added afterwards.
    pub(super) fn read(&mut self) -> Result<impl Iterator<Item = Result<(Place, Action)>> + '_> {
        (self.file.flush().and_then(|()| self.file.rewind())).context(NO_SCRATCH)?;
        let steps = serde_json::Deserializer::from_reader(BufReader::new(self.file.get_mut()));
        Ok(steps.into_iter().map(|step| step.context(NO_SCRATCH)))
    }
}
