// SPDX-License-Identifier: GPL-2.0

//! What `add` and `rm` tell the user.

use super::plan::Action;
use crate::cli::{self, Progress};
use anyhow::{bail, ensure, Result};
use serde::Serialize;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    fmt,
    io::{self, Write},
};
use udfrs_core::format::address::BlockSize;

/// Prints what the module would log. The volume is opened several times, but each line comes once.
pub(super) fn warn(line: fmt::Arguments<'_>) {
    const REMEMBERED: usize = 4096;
    std::thread_local! {
        static SAID: RefCell<BTreeSet<String>> = RefCell::default();
    }
    SAID.with_borrow_mut(|said| {
        if said.len() >= REMEMBERED || said.insert(line.to_string()) {
            let _ = writeln!(io::stderr(), "udfrsctl: warning: {line}");
        }
    });
}

/// What happens to a name, as the user sees it.
#[derive(Clone, Copy)]
pub(super) enum Verb {
    Add,
    Replace,
    /// Only its attributes change.
    Update,
    Remove,
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Add => "add",
            Self::Replace => "replace",
            Self::Update => "update",
            Self::Remove => "remove",
        })
    }
}

/// What has been changed, or would be.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// The new names.
    pub added: u64,
    /// The names that lead to a new file.
    pub replaced: u64,
    /// The files that keep their content, and get other attributes.
    pub updated: u64,
    /// The names that go.
    pub removed: u64,
    /// The names that are as they should be.
    pub unchanged: u64,
    /// The data that is copied, without holes.
    pub bytes: u64,
    /// The xattrs that the volume cannot hold.
    pub left_out: u64,
    /// The files that could not be copied after all.
    pub failed: u64,
    /// The bytes in a block.
    pub block_size: u32,
    /// The free blocks before, unless there is nothing to do.
    pub free_blocks: Option<u64>,
    /// Those afterwards, if it fits. If nothing is written, they may be a few too low.
    pub free_blocks_after: Option<u64>,
    /// Whether there is room.
    pub fits: bool,
    /// Whether the volume has been changed.
    pub written: bool,
    /// Why there is no room.
    #[serde(skip)]
    refusal: String,
    /// The blocks that the new files cannot do without.
    #[serde(skip)]
    least_blocks: u64,
}

impl Report {
    pub(super) fn new(size: BlockSize) -> Self {
        Self {
            block_size: size.get(),
            fits: true,
            ..Self::default()
        }
    }

    pub(super) fn count(&mut self, verb: Verb, action: &Action, size: BlockSize) {
        *match verb {
            Verb::Add => &mut self.added,
            Verb::Replace => &mut self.replaced,
            Verb::Update => &mut self.updated,
            Verb::Remove => &mut self.removed,
        } += 1;
        let Action::Make(body, _) = action else {
            return;
        };
        self.least_blocks += 1;
        if let Some(original) = &body.data {
            let blocks = original.data(size).count();
            self.bytes += original.length.min(size.bytes(blocks));
            // Less than a block may fit into the entry.
            if original.length >= size.bytes(1) {
                self.least_blocks += blocks;
            }
        }
    }

    pub(super) fn refuse(&mut self, refusal: String) {
        (self.fits, self.free_blocks_after, self.refusal) = (false, None, refusal);
    }

    /// Takes note that the engine has run out of room, with this `error`.
    pub(super) fn refuse_as_full(&mut self, error: &anyhow::Error) {
        let (free, size) = (self.free_blocks.unwrap_or(0), self.block_size);
        let mut refusal = format!("{error:#}; {free} blocks of {size} bytes are free");
        if self.least_blocks != 0 {
            refusal += &format!(", and the new files take {} or more", self.least_blocks);
        }
        self.refuse(refusal);
    }

    /// Makes what shows on `progress` how much of so many `steps` and of the data is done. It is
    /// told the bytes of each piece, and 0 for a step.
    pub(super) fn meter<'a>(&self, progress: &'a Progress, steps: u64) -> impl Fn(u64) + 'a {
        /// The data that takes about as long as a step.
        const STEP: u64 = 16 << 10;
        let (done, total) = (Cell::new(0), self.bytes + steps * STEP);
        move |bytes| {
            done.set(done.get() + if bytes == 0 { STEP } else { bytes });
            progress.say(format_args!("{}%", (done.get() * 100 / total).min(100)));
        }
    }

    pub(super) fn print(&self, json: bool, out: &mut dyn Write) -> io::Result<()> {
        if json {
            return writeln!(out, "{:#}", cli::json(self)?);
        }
        if !self.fits {
            return Ok(());
        }
        let counts = [
            (self.added, "added"),
            (self.replaced, "replaced"),
            (self.updated, "updated"),
            (self.removed, "removed"),
            (self.unchanged, "unchanged"),
            (self.bytes, "bytes of data"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count != 0);
        let counts: Vec<_> = counts.map(|(n, what)| format!("{n} {what}")).collect();
        if !counts.is_empty() {
            writeln!(out, "{}", counts.join(", "))?;
        }
        let size = self.block_size;
        match self.free_blocks_after {
            Some(free) if self.written => writeln!(out, "{free} blocks of {size} bytes are free."),
            Some(free) => writeln!(
                out,
                "It fits, and would leave {free} blocks of {size} bytes free. Nothing was written."
            ),
            None => writeln!(out, "Nothing differs, so nothing was written."),
        }
    }

    /// Fails unless all that was asked for has been done, or would be.
    pub fn verdict(&self) -> Result<()> {
        if !self.fits {
            bail!("it does not fit, so nothing was written: {}", self.refusal);
        }
        ensure!(self.failed == 0, "some files could not be copied");
        ensure!(
            self.left_out == 0,
            "some xattrs have no place on the volume; --no-xattrs does without"
        );
        Ok(())
    }
}
