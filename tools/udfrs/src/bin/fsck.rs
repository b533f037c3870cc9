// SPDX-License-Identifier: GPL-2.0

//! fsck.udfrs: checks and repairs a UDF volume.

#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use serde_json::{json, Value};
use std::{
    collections::BTreeMap,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
    process::ExitCode,
};
use udfrs::{
    check::{check, Options, Report},
    cli::{self, Progress, Whereabouts},
    finding::{Finding, Severity},
    store::Drive,
    text::escape,
};
use udfrs_core::format::error::Place;

/// The exit status, as fsck(8) defines it.
mod status {
    pub const CLEAN: u8 = 0;
    pub const DAMAGED: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

/// How many warnings of one kind are shown unasked.
const WARNINGS_SHOWN: u64 = 3;

/// Check a UDF volume
#[derive(clap::Parser)]
#[command(name = "fsck.udfrs", version)]
struct Arguments {
    /// Check, and change nothing
    #[arg(short = 'n', long)]
    no: bool,
    /// With -p, check even a volume that was closed properly
    #[arg(short, long)]
    force: bool,
    /// Show every warning, and not just the first few of each kind
    #[arg(short, long)]
    verbose: bool,
    /// Count warnings as errors in the exit status
    #[arg(long)]
    strict: bool,
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    /// The block device or image file
    device: PathBuf,
    #[command(flatten)]
    whereabouts: Whereabouts,
}

fn finding_as_json(finding: &Finding) -> Value {
    let (block, partition) = match finding.place {
        Place::Sector(sector) => (Some(sector.0), None),
        Place::Block(at) => (Some(at.block.into()), Some(at.partition)),
        _ => (None, None),
    };
    json!({
        "problem": format!("{:?}", finding.problem),
        "severity": finding.severity.to_string(),
        "text": finding.problem.text(),
        "detail": finding.detail,
        "path": finding.path.as_deref().map(escape),
        "block": block,
        "partition": partition,
        "section": finding.problem.section(),
    })
}

fn print_findings(out: &mut dyn Write, report: &Report, verbose: bool) -> io::Result<()> {
    let mut warnings = BTreeMap::new();
    let mut hidden = report.omitted;
    for finding in &report.findings {
        let count = warnings
            .entry((finding.problem, &finding.detail))
            .or_insert(0);
        *count += u64::from(finding.severity == Severity::Warning);
        match verbose || *count <= WARNINGS_SHOWN {
            true => writeln!(out, "{finding}")?,
            false => hidden += 1,
        }
    }
    match hidden {
        0 => Ok(()),
        _ => writeln!(out, "and {hidden} more of the same kinds"),
    }
}

fn run(arguments: Arguments) -> Result<u8> {
    let name = escape(arguments.device.as_os_str().as_bytes());
    let drive = Drive::open(&arguments.device).context(name.clone())?;
    let progress = Progress::new("names");
    let show = |done: u64, total: u64| progress.show(done, total);
    let options = Options {
        locator: arguments.whereabouts.into(),
        progress: Some(&show),
    };
    let report = check(&drive, options).context(name.clone())?;
    progress.clear();
    let (status, verdict) = match report.worst() {
        Some(Severity::Error) => (status::DAMAGED, "damaged"),
        Some(Severity::Leftover) => (status::DAMAGED, "unclean"),
        Some(Severity::Warning) if arguments.strict => (status::DAMAGED, "irregular"),
        _ => (status::CLEAN, "clean"),
    };
    let (mut out, census) = (io::stdout().lock(), report.census);
    if arguments.json {
        let findings: Vec<Value> = report.findings.iter().map(finding_as_json).collect();
        writeln!(
            out,
            "{:#}",
            json!({"device": name, "verdict": verdict, "findings": findings})
        )?;
    } else {
        print_findings(&mut out, &report, arguments.verbose)?;
        writeln!(
            out,
            "{name}: {verdict}, {} files, {} directories, {}/{} blocks",
            census.files, census.directories, census.used, census.blocks
        )?;
    }
    Ok(status)
}

fn main() -> ExitCode {
    cli::main(status::USAGE, status::FAILED, run)
}
