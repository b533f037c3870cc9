// SPDX-License-Identifier: GPL-2.0

//! What the programs share in how they are called and what they show.

use crate::disc::Locator;
use clap_complete::Shell;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};
use std::{
    cell::Cell,
    fmt,
    io::{self, IsTerminal, Write},
    process::ExitCode,
    sync::{atomic::AtomicBool, Arc, OnceLock},
    time::{Duration, Instant},
};
use udfrs_core::{
    format::{address::BlockSize, error::Error},
    media::mmc,
};

/// The optical drive that the program has opened.
static DRIVE: OnceLock<mmc::Identity> = OnceLock::new();

/// The options that say where on a device the volume is.
#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Finding the volume")]
pub struct Whereabouts {
    /// Try only this block size: 512, 1024, 2048 or 4096
    #[arg(short, long, value_name = "BYTES", value_parser = block_size)]
    blocksize: Option<BlockSize>,
    /// Use the session that starts at this block [default: the last one]
    #[arg(long, value_name = "BLOCK")]
    session: Option<u32>,
    /// Take this block for the last one recorded
    #[arg(long, value_name = "BLOCK")]
    lastblock: Option<u32>,
    /// Use this partition of a disk, or 0 for all of it [default: the one with a volume]
    #[arg(long, value_name = "NUMBER")]
    partition: Option<u32>,
}

impl From<Whereabouts> for Locator {
    fn from(given: Whereabouts) -> Self {
        Self {
            block_size: given.blocksize,
            session: given.session,
            last_block: given.lastblock,
            partition: given.partition,
        }
    }
}

/// Parses a block size.
pub fn block_size(text: &str) -> Result<BlockSize, &'static str> {
    let size = text.parse().ok().and_then(BlockSize::new);
    size.ok_or("must be 512, 1024, 2048 or 4096")
}

/// The size of a volume, as the user gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// A bare number.
    Blocks(u64),
    /// A number with a unit.
    Bytes(u64),
}

impl Size {
    /// The whole blocks of this `size` in it.
    pub fn blocks(self, size: BlockSize) -> u64 {
        match self {
            Self::Blocks(blocks) => blocks,
            Self::Bytes(bytes) => size.block_of(bytes).0,
        }
    }
}

impl std::str::FromStr for Size {
    type Err = &'static str;

    /// Takes the units of truncate(1): 4G and 4GiB count in powers of 1024, and 4.7GB in 1000.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = || {
            let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
            let unit = unit.to_ascii_uppercase();
            let power = "KMGT".find(unit.get(..1)?)? as u32 + 1;
            let base: u128 = match &unit[1..] {
                "" | "IB" => 1024,
                "B" => 1000,
                _ => return None,
            };
            let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
            let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
            let scale = 10u128.checked_pow(fraction.len() as u32)?;
            (u128::from(digits) * base.pow(power) / scale)
                .try_into()
                .ok()
        };
        let size = (text.parse().ok().map(Self::Blocks)).or_else(|| bytes().map(Self::Bytes));
        size.ok_or("must be a count of blocks, or a size such as 700M, 4G or 4.7GB")
    }
}

/// Makes `report` printable as JSON with sorted keys: on one line by `{}`, indented by `{:#}`.
pub fn json(report: &impl serde::Serialize) -> io::Result<impl fmt::Display> {
    Ok(serde_json::to_value(report)?)
}

/// Finds out which drive this is, to name it if the program ends with one of its errors.
pub(crate) fn remember_drive(transport: &dyn mmc::Transport) {
    if let Ok(identity) = mmc::Drive::new(transport).identity() {
        DRIVE.get_or_init(|| identity);
    }
}

fn is_from_drive(error: &(dyn std::error::Error + 'static)) -> bool {
    if let Some(inner) = error.downcast_ref().and_then(io::Error::get_ref) {
        return is_from_drive(inner);
    }
    let command = error.downcast_ref::<Error>().and_then(|e| e.command);
    command.is_some() || error.is::<mmc::Fault>()
}

/// The shell that is named, if the whole command line is `--completions SHELL`.
fn shell_to_complete() -> Option<Shell> {
    match &std::env::args_os().collect::<Vec<_>>()[..] {
        [_, option, shell] if option == "--completions" => shell.to_str()?.parse().ok(),
        _ => None,
    }
}

fn print_completions(shell: Shell, mut command: clap::Command) -> io::Result<()> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    io::stdout().write_all(&script)
}

/// Parses the command line and calls `run`. A bad command line exits with `usage`, and any
/// other error with `failure`.
pub fn main<A: clap::Parser>(usage: u8, failure: u8, run: fn(A) -> anyhow::Result<u8>) -> ExitCode {
    if let Some(shell) = shell_to_complete() {
        return ExitCode::from(print_completions(shell, A::command()).map_or(failure, |()| 0));
    }
    let arguments = match A::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { usage } else { 0 });
        }
    };
    ExitCode::from(run(arguments).unwrap_or_else(|error| {
        let unheard = error
            .downcast_ref::<io::Error>()
            .is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe);
        if !unheard {
            let drive = DRIVE.get().filter(|_| error.chain().any(is_from_drive));
            let drive = drive.map_or_else(String::new, |drive| format!(" (drive: {drive})"));
            let _ = writeln!(
                io::stderr(),
                "{}: {error:#}{drive}",
                A::command().get_name()
            );
        }
        failure
    }))
}

/// Has the first signal that would end the program set the result instead. The second ends it.
pub fn stop_on_signal() -> io::Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, stop.clone())?;
        flag::register(signal, stop.clone())?;
    }
    Ok(stop)
}

/// A line on the terminal that shows how far long work has come.
pub struct Progress {
    unit: &'static str,
    /// When to draw next, if there is a terminal to draw on.
    due: Cell<Option<Instant>>,
    drawn: Cell<bool>,
}

impl Progress {
    const INTERVAL: Duration = Duration::from_millis(250);

    /// Prepares to count in this `unit`. Work that is soon over shows nothing.
    pub fn new(unit: &'static str) -> Self {
        let due = io::stderr()
            .is_terminal()
            .then(|| Instant::now() + Self::INTERVAL);
        Self {
            unit,
            due: due.into(),
            drawn: false.into(),
        }
    }

    /// Shows that `done` of `total` are done. A total that is too low is left out.
    pub fn show(&self, done: u64, total: u64) {
        match (done * 100).checked_div(total) {
            Some(percent @ ..=100) => self.say(format_args!("{done} of {total} ({percent}%)")),
            _ => self.say(format_args!("{done}")),
        }
    }

    /// Shows `state` after the unit.
    pub fn say(&self, state: fmt::Arguments<'_>) {
        if self.due.get().is_none_or(|due| Instant::now() < due) {
            return;
        }
        self.due.set(Some(Instant::now() + Self::INTERVAL));
        self.drawn.set(true);
        let _ = write!(io::stderr(), "\r\x1b[K{}: {state}", self.unit);
    }

    /// Takes the line away.
    pub fn clear(&self) {
        if self.drawn.take() {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
