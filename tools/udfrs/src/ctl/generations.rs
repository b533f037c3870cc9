// SPDX-License-Identifier: GPL-2.0

//! The generations of a volume with a VAT.

use super::{
    browse::{utc, Browser},
    data::Layout,
};
use crate::{
    cli,
    text::{escape, or_absent},
};
use anyhow::{ensure, Result};
use serde::Serialize;
use std::{io::Write, ops::ControlFlow};
use udfrs_core::{format::time::Time, inode::Kind};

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

/// What tells one version of a file from the next. Data is never rewritten in place behind a VAT.
#[derive(PartialEq)]
struct Version {
    kind: Kind,
    size: u64,
    modified: Time,
    permissions: (u16, Option<u32>, Option<u32>),
    data: Option<Layout>,
}

/// What became of a file in a generation.
#[derive(Serialize)]
struct Event {
    generation: u32,
    recorded: String,
    event: &'static str,
    size: Option<u64>,
    modified: Option<String>,
}

fn version(browser: &Browser, path: &[u8]) -> Result<Option<Version>> {
    let Some(mut found) = browser.look_up(path)? else {
        return Ok(None);
    };
    let attributes = found.node.attributes();
    let has_data = attributes.kind != Kind::Directory;
    Ok(Some(Version {
        kind: attributes.kind,
        size: attributes.size,
        modified: attributes.modified,
        permissions: (attributes.mode, attributes.uid, attributes.gid),
        data: has_data
            .then(|| browser.layout(&mut found.node))
            .transpose()?,
    }))
}

/// Lists the generations in which the file at `path` appeared, changed or went, the newest first.
/// Tells whether any could not be read.
pub fn history_of(
    browser: &mut Browser,
    path: &[u8],
    as_json: bool,
    out: &mut dyn Write,
) -> Result<bool> {
    let mut generations = Vec::new();
    let listed = browser.volume.generations(&mut |generation| {
        generations.push(generation);
        ControlFlow::Continue(())
    });
    let mut incomplete = browser.is_incomplete();
    // The file may be older than the first generation that can be reached.
    let mut arrival = if listed.is_ok() {
        "appeared"
    } else {
        "present"
    };
    let (mut before, mut events) = (None, Vec::new());
    for generation in generations.iter().rev() {
        let found = browser
            .go_to(generation.sector)
            .and_then(|()| version(browser, path));
        let event = match (&before, &found) {
            (_, Err(_)) => Some("unreadable"),
            (_, Ok(now)) if *now == before => None,
            (None, _) => Some(arrival),
            (_, Ok(None)) => Some("removed"),
            _ => Some("changed"),
        };
        let now = found.as_ref().ok().and_then(Option::as_ref);
        events.extend(event.map(|event| Event {
            generation: generation.number,
            recorded: utc(generation.recorded),
            event,
            size: now.map(|now| now.size),
            modified: now.map(|now| utc(now.modified)),
        }));
        match found {
            Ok(now) => (before, arrival) = (now, "appeared"),
            Err(error) => {
                browser.complain(
                    path.strip_prefix(b"/").unwrap_or(path),
                    &error.context(format!("generation {}", generation.number)),
                );
                (incomplete, arrival) = (true, "present");
            }
        }
    }
    if events.is_empty() {
        listed?;
    }
    ensure!(
        !events.is_empty(),
        "{}: no generation has such a file",
        escape(path)
    );
    events.reverse();
    if as_json {
        writeln!(out, "{:#}", cli::json(&events)?)?;
    } else {
        writeln!(
            out,
            "generation  recorded              event              size  modified"
        )?;
        for one in &events {
            let (number, time, event) = (one.generation, &one.recorded, one.event);
            let (size, modified) = (
                or_absent(one.size, "-"),
                or_absent(one.modified.as_ref(), "-"),
            );
            writeln!(
                out,
                "{number:>10}  {time}  {event:<10} {size:>12}  {modified}"
            )?;
        }
    }
    listed?;
    Ok(incomplete)
}
