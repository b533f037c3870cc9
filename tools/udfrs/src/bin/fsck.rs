// SPDX-License-Identifier: GPL-2.0

//! fsck.udfrs: checks and repairs a UDF volume.

#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
    rc::Rc,
};
use udfrs::{
    check::{looks_clean, survey, Options, Report},
    cli::{self, Progress, Whereabouts},
    disc::{with_advice, ADVICE},
    finding::{Finding, Problem, Severity},
    fix::Fix,
    image::Image,
    repair::{self, Scope},
    text::{escape, escape_path},
};
use udfrs_core::format::error::Place;

/// The exit status, as fsck(8) defines it.
mod status {
    pub const REPAIRED: u8 = 1;
    pub const DAMAGED: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

/// How many warnings of one kind are shown unasked.
const WARNINGS_SHOWN: u64 = 3;

const EXAMPLES: &str = "\
Without -n, -p or -y, it asks before repairing, or acts like -n if there is no terminal.

Exit status: 0 clean, 1 repaired, 4 damage remains, 8 could not check, 16 bad usage.

Examples:
  See what is wrong, and what a repair would do:
    fsck.udfrs -n /dev/sdX
  Repair a copy, and keep the original:
    cp --sparse=always /dev/sdX copy.img && fsck.udfrs -y copy.img";

/// Check and repair a UDF volume
#[derive(clap::Parser)]
#[command(name = "fsck.udfrs", version, after_help = EXAMPLES, args_override_self = true)]
struct Arguments {
    /// Check, and change nothing
    #[arg(short, long, group = "mode")]
    no: bool,
    /// Repair without asking, as long as nothing is lost or guessed
    #[arg(short, long, short_alias = 'a', group = "mode")]
    preen: bool,
    /// Repair everything without asking
    #[arg(short, long, group = "mode")]
    yes: bool,
    /// With -p, check all of a volume even if it was closed properly
    #[arg(short, long)]
    force: bool,
    /// Show every warning, and not just the first few of each kind
    #[arg(short, long)]
    verbose: bool,
    /// Count warnings as damage in the exit status
    #[arg(long)]
    strict: bool,
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    /// Name the files that lack data by this map of GNU ddrescue, and change nothing
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
    /// The block device or image file
    device: PathBuf,
    #[command(flatten)]
    whereabouts: Whereabouts,
}

/// What `--json` prints.
#[derive(Serialize)]
struct JsonReport<'a> {
    device: &'a str,
    verdict: &'static str,
    checked: bool,
    findings: Vec<JsonFinding<'a>>,
    /// Absent if the volume was not checked.
    #[serde(flatten)]
    details: Option<JsonDetails<'a>>,
}

#[derive(Serialize)]
struct JsonDetails<'a> {
    changed: bool,
    omitted: u64,
    remaining: Vec<JsonFinding<'a>>,
    obstacle: Option<String>,
    files: u64,
    directories: u64,
    used_blocks: u64,
    blocks: u64,
}

#[derive(Serialize)]
struct JsonFinding<'a> {
    problem: Problem,
    severity: Severity,
    text: &'static str,
    detail: &'a str,
    path: Option<String>,
    block: Option<u64>,
    partition: Option<u16>,
    section: &'static str,
    repair: Option<&'static str>,
}

impl<'a> JsonFinding<'a> {
    fn new(finding: &'a Finding) -> Self {
        let (block, partition) = match finding.place {
            Place::Sector(sector) => (Some(sector.0), None),
            Place::Block(at) => (Some(at.block.into()), Some(at.partition)),
            _ => (None, None),
        };
        Self {
            problem: finding.problem,
            severity: finding.severity,
            text: finding.problem.text(),
            detail: &finding.detail,
            path: finding.path.as_deref().map(escape),
            block,
            partition,
            section: finding.problem.section(),
            repair: finding.fix.as_ref().map(Fix::describe),
        }
    }
}

impl Arguments {
    /// Prints `findings`, with what a repair does about them if there can be one.
    fn print(&self, findings: &[Finding], mut hidden: u64, repairable: bool) -> io::Result<()> {
        if self.json {
            return Ok(());
        }
        let (mut out, mut warnings) = (io::stdout().lock(), BTreeMap::new());
        for finding in findings {
            let count = warnings.entry(finding.problem).or_insert(0);
            *count += u64::from(finding.severity == Severity::Warning);
            match finding.fix.as_ref().filter(|_| repairable) {
                _ if finding.severity == Severity::Warning
                    && *count > WARNINGS_SHOWN
                    && !self.verbose =>
                {
                    hidden += 1
                }
                Some(fix) => writeln!(out, "{finding}\n    repair: {}", fix.describe())?,
                None => writeln!(out, "{finding}")?,
            }
        }
        match hidden {
            0 => Ok(()),
            _ => writeln!(out, "and {hidden} more of the same kinds"),
        }
    }

    /// How far the user lets a repair go.
    fn scope(&self, report: &Report) -> io::Result<Option<Scope>> {
        let has_fixes = report.findings.iter().any(|finding| finding.fix.is_some());
        if self.yes {
            return Ok((has_fixes || !report.is_clean()).then_some(Scope::All));
        }
        if self.no || report.is_clean() {
            return Ok(None);
        }
        if self.preen {
            return Ok(Some(Scope::Safe));
        }
        if self.json || !io::stdin().is_terminal() {
            return Ok(None);
        }
        write!(io::stderr(), "Repair? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        Ok(matches!(answer.trim(), "y" | "Y" | "yes").then_some(Scope::All))
    }

    fn may_skip(&self, drive: &Image) -> bool {
        self.preen && !self.force && looks_clean(drive, self.whereabouts.into())
    }
}

fn examine(arguments: &Arguments, name: &str) -> Result<u8> {
    let locator = arguments.whereabouts.into();
    let drive = Image::open(&arguments.device, locator, arguments.mapfile.as_deref())?;
    let mut out = io::stdout();
    if arguments.may_skip(&drive) {
        if arguments.json {
            let report = JsonReport {
                device: name,
                verdict: "clean",
                checked: false,
                findings: Vec::new(),
                details: None,
            };
            writeln!(out, "{:#}", cli::json(&report)?)?;
        } else {
            writeln!(out, "{name}: clean")?;
        }
        return Ok(0);
    }
    let progress = Progress::new("names");
    let show = |done: u64, total: u64| progress.show(done, total);
    let options = Options {
        locator,
        progress: Some(&show),
    };
    let first = survey(&drive, options).map_err(with_advice)?;
    let mut obstacle = repair::require_repairable(&first)
        .and_then(|()| Ok(drive.require_writable()?))
        .err()
        .map(|reason| reason.to_string());
    let found = first.report;
    drop((first.used, first.maps));
    progress.clear();
    arguments.print(&found.findings, found.omitted, obstacle.is_none())?;

    let (mut last, mut later, mut changed) = (found.clone(), Vec::new(), false);
    let scope = if obstacle.is_none() {
        arguments.scope(&found)?
    } else {
        None
    };
    if let Some(scope) = scope {
        // This checks the volume again, as nothing has kept others from changing it so far.
        let drive = Rc::new(Image::open_to_change(&arguments.device, locator)?);
        let outcome = repair::replay_and_repair(drive, options, scope)?;
        progress.clear();
        changed = !outcome.fixed.is_empty() || outcome.report.state.open != found.state.open;
        // What a repair itself makes stale is not worth telling.
        let key = |finding: &Finding| (finding.problem, finding.place);
        let known: BTreeSet<_> = found.findings.iter().map(key).collect();
        let is_news = |finding: &Finding| {
            !matches!(
                finding.fix,
                Some(Fix::Space(_) | Fix::LinkCount(..) | Fix::Integrity)
            ) && finding.problem != Problem::ParentWrong
                && !known.contains(&key(finding))
        };
        later = outcome.fixed.into_iter().filter(is_news).collect();
        arguments.print(&later, 0, true)?;
        last = outcome.report;
        obstacle = outcome.obstacle;
    }

    let (verdict, damaged) = match last.worst() {
        Some(Severity::Error) => ("damaged", true),
        Some(Severity::Leftover) => ("unclean", true),
        Some(Severity::Warning) if arguments.strict => ("irregular", true),
        _ if changed => ("repaired", false),
        _ => ("clean", false),
    };
    let (obstacle, totals) = (obstacle.filter(|_| !last.is_clean()), last.totals);
    if arguments.json {
        let findings = found.findings.iter().chain(&later);
        let report = JsonReport {
            device: name,
            verdict,
            checked: true,
            findings: findings.map(JsonFinding::new).collect(),
            details: Some(JsonDetails {
                changed,
                omitted: found.omitted,
                remaining: last.findings.iter().map(JsonFinding::new).collect(),
                obstacle,
                files: totals.files,
                directories: totals.directories,
                used_blocks: totals.used,
                blocks: totals.blocks,
            }),
        };
        writeln!(out, "{:#}", cli::json(&report)?)?;
    } else {
        if let Some(obstacle) = obstacle {
            writeln!(out, "{name}: cannot repair: {obstacle}")?;
            if last.errors().next().is_some() && scope != Some(Scope::Safe) {
                writeln!(out, "{name}: {ADVICE}")?;
            }
        }
        writeln!(
            out,
            "{name}: {verdict}, {} files, {} directories, {}/{} blocks; \
             the data of files was not read (see udfrsctl verify)",
            totals.files, totals.directories, totals.used, totals.blocks
        )?;
    }
    Ok(u8::from(changed) * status::REPAIRED + u8::from(damaged) * status::DAMAGED)
}

fn run(arguments: Arguments) -> Result<u8> {
    let name = escape_path(&arguments.device);
    examine(&arguments, &name).context(name)
}

fn main() -> ExitCode {
    cli::main(status::USAGE, status::FAILED, run)
}
