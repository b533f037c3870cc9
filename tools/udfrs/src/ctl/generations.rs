// SPDX-License-Identifier: GPL-2.0

//! The generations of a volume with a VAT.

use super::browse::{utc, Browser};
use crate::{cli, text::or_absent};
use anyhow::Result;
use serde::Serialize;
use std::{io::Write, ops::ControlFlow};

#[derive(Serialize)]
struct Generation {
    generation: u32,
    recorded: String,
    files: Option<u32>,
    directories: Option<u32>,
    block: u64,
}

/// Lists the generations, the newest first. If a VAT is unreadable, lists the newer ones and fails.
pub fn history(browser: &mut Browser, as_json: bool, out: &mut dyn Write) -> Result<()> {
    let mut found = Vec::new();
    let result = browser.volume.generations(&mut |generation| {
        found.push(Generation {
            generation: generation.number,
            recorded: utc(generation.recorded),
            files: generation.summary.map(|summary| summary.files.get()),
            directories: generation.summary.map(|summary| summary.directories.get()),
            block: generation.sector.0,
        });
        ControlFlow::Continue(())
    });
    if found.is_empty() {
        return Ok(result?);
    }
    if as_json {
        writeln!(out, "{:#}", cli::json(&found)?)?;
    } else {
        writeln!(
            out,
            "generation  recorded                 files  directories"
        )?;
        for one in &found {
            let (number, time) = (one.generation, &one.recorded);
            let files = or_absent(one.files, "-");
            let directories = or_absent(one.directories, "-");
            writeln!(out, "{number:>10}  {time} {files:>9} {directories:>12}")?;
        }
    }
    Ok(result?)
}
