// SPDX-License-Identifier: GPL-2.0

//! What the module would say in the kernel's log.

use nix::syslog::{openlog, syslog, Facility, LogFlags, Severity};
use std::{
    fmt::Arguments,
    io::{self, Write},
    path::Path,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        Mutex, OnceLock,
    },
};
use udfrs::text::escape_path;

/// How many lines are remembered, so that none of them is repeated.
const REMEMBERED: usize = 64;

static SOURCE: OnceLock<String> = OnceLock::new();
static IS_DETACHED: AtomicBool = AtomicBool::new(false);
static RECENT: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Has each line name the volume at `path`.
pub fn set_source(path: &Path) {
    SOURCE.get_or_init(|| escape_path(path));
}

/// Sends the lines to the system's log from now on.
pub fn to_syslog() {
    let _ = openlog(Some(c"udfrs-fuse"), LogFlags::LOG_PID, Facility::LOG_DAEMON);
    IS_DETACHED.store(true, Relaxed);
}

/// Logs a line, unless it is among the last ones. The kernel asks for a bad block several times.
pub fn warn(message: Arguments<'_>) {
    let line = format!("{}: {message}", SOURCE.get().map_or("", String::as_str));
    let Some(mut recent) = RECENT.lock().ok().filter(|recent| !recent.contains(&line)) else {
        return;
    };
    if IS_DETACHED.load(Relaxed) {
        let _ = syslog(Severity::LOG_WARNING, &line);
    } else {
        let _ = writeln!(io::stderr(), "udfrs-fuse: {line}");
    }
    recent.truncate(REMEMBERED - 1);
    recent.insert(0, line);
}
