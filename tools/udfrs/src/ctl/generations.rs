// SPDX-License-Identifier: GPL-2.0

//! The generations of a volume with a VAT.

use super::browse::{utc, Browser};
use anyhow::Result;
use serde_json::{json, Value};
use std::{io::Write, ops::ControlFlow};

/// Lists the generations, the newest first. If the chain is broken, those before the break.
pub fn history(browser: &mut Browser, as_json: bool, out: &mut dyn Write) -> Result<()> {
    let mut found = Vec::new();
    let result = browser.volume.generations(&mut |generation| {
        found.push(json!({
            "generation": generation.number,
            "recorded": utc(generation.recorded),
            "files": generation.summary.map(|summary| summary.files.get()),
            "directories": generation.summary.map(|summary| summary.directories.get()),
            "block": generation.sector.0,
        }));
        ControlFlow::Continue(())
    });
    if found.is_empty() {
        return Ok(result?);
    }
    if as_json {
        writeln!(out, "{:#}", Value::from(found))?;
    } else {
        writeln!(
            out,
            "generation  recorded                 files  directories"
        )?;
        for one in &found {
            let text = |key| match &one[key] {
                Value::Null => "-".into(),
                value => value.as_str().map_or(value.to_string(), String::from),
            };
            let [number, time, files, directories] =
                ["generation", "recorded", "files", "directories"].map(text);
            writeln!(out, "{number:>10}  {time} {files:>9} {directories:>12}")?;
        }
    }
    Ok(result?)
}
