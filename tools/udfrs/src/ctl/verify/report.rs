// SPDX-License-Identifier: GPL-2.0

//! What a verification finds.

use crate::{ctl::data::BadBlock, sums, text::escape};
use serde::Serialize;
use std::fmt;

/// The ways in which a file can fail.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Problem {
    Unreadable,
    Differs,
    Missing,
    Extra,
    /// The original cannot be read, or a line of the list.
    Unchecked,
    /// A structure that belongs to no file.
    Damaged,
}

/// One thing that is wrong.
#[derive(Clone, Serialize)]
pub struct Fault {
    path: Option<String>,
    problem: Problem,
    detail: String,
    /// The first block of the medium that cannot be read.
    block: Option<u64>,
    /// The first byte of the file that cannot be read, or differs.
    pub(super) offset: Option<u64>,
}

impl Fault {
    pub(super) fn new(path: Option<&[u8]>, problem: Problem, detail: impl fmt::Display) -> Self {
        Self {
            path: path.map(|path| format!("/{}", escape(path))),
            problem,
            detail: format!("{detail:#}"),
            block: None,
            offset: None,
        }
    }

    pub(super) fn unreadable(path: &[u8], error: &anyhow::Error) -> Self {
        let bad = error.downcast_ref::<BadBlock>();
        Self {
            block: bad.map(|bad| bad.block),
            offset: bad.map(|bad| bad.offset),
            ..Self::new(Some(path), Problem::Unreadable, error)
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.problem {
            Problem::Unreadable => "unreadable: ",
            Problem::Differs => "differs: ",
            Problem::Missing => "missing: ",
            Problem::Extra => "extra: ",
            Problem::Unchecked => "unchecked: ",
            Problem::Damaged => "damaged: ",
        })?;
        if let Some(path) = &self.path {
            write!(f, "{path}: ")?;
        }
        f.write_str(&self.detail)
    }
}

/// The result of a verification.
#[derive(Default, Serialize)]
pub struct Report {
    /// Whether there is no fault.
    pub sound: bool,
    pub(super) faults: Vec<Fault>,
    /// The names of regular files.
    pub(super) files: u64,
    /// The bytes that were read, those of streams included.
    pub(super) bytes: u64,
    /// Whether the volume has a list of sums.
    pub(super) checksums: bool,
    /// The files that it does not name, apart from the list itself.
    pub(super) without_checksum: u64,
    /// The files that were read to the end beside an original.
    pub(super) compared: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (files, bytes, without) = (self.files, self.bytes, self.without_checksum);
        match self.faults.len() {
            0 => write!(f, "no faults")?,
            1 => write!(f, "1 fault")?,
            faults => write!(f, "{faults} faults")?,
        }
        write!(f, " in {files} files, {bytes} bytes read; ")?;
        if self.compared > 0 {
            write!(f, "{} compared with their originals; ", self.compared)?;
        }
        write!(f, "{without} without a checksum")?;
        if !self.checksums {
            write!(f, ", as there is no {}", sums::NAME)?;
        }
        Ok(())
    }
}
