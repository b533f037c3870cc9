// SPDX-License-Identifier: GPL-2.0

//! The findings of a test. Each is printed at once, in case the drive hangs at the next.

use anyhow::Result;
use serde::Serialize;
use std::{fmt::Display, io::Write};

#[derive(Serialize)]
struct Finding {
    section: &'static str,
    name: String,
    text: String,
    failed: bool,
}

/// The findings so far.
#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(skip)]
    out: &'a mut dyn Write,
    #[serde(skip)]
    section: &'static str,
    findings: Vec<Finding>,
    passed: bool,
}

impl<'a> Report<'a> {
    /// Starts a report, whose text goes to `out`.
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self {
            out,
            section: "",
            findings: Vec::new(),
            passed: true,
        }
    }

    /// Tells whether no step has failed.
    pub fn passed(&self) -> bool {
        self.passed
    }

    fn print(&mut self, line: impl Display) {
        // A reader that has gone must not stop the test with a disc half written.
        let _ = writeln!(self.out, "{line}").and_then(|()| self.out.flush());
    }

    pub(super) fn section(&mut self, name: &'static str) {
        let gap = if self.section.is_empty() { "" } else { "\n" };
        self.section = name;
        self.print(format_args!("{gap}{name}:"));
    }

    fn add(&mut self, name: &str, text: String, failed: bool) {
        let mark = if failed { "FAILED: " } else { "" };
        self.print(format_args!("  {:29} {mark}{text}", format!("{name}:")));
        self.passed &= !failed;
        self.findings.push(Finding {
            section: self.section,
            name: name.into(),
            text,
            failed,
        });
    }

    pub(super) fn fact(&mut self, name: &str, text: impl Display) {
        self.add(name, text.to_string(), false);
    }

    /// Adds the answer to a question that a sound drive or disc may have none to.
    pub(super) fn answer(&mut self, name: &str, answer: Result<String>) {
        self.fact(
            name,
            answer.unwrap_or_else(|error| format!("no: {error:#}")),
        );
    }

    /// Does what has to work, and tells whether it did.
    pub(super) fn step(&mut self, name: &str, work: impl FnOnce() -> Result<String>) -> bool {
        let result = work();
        let failed = result.is_err();
        let text = result.unwrap_or_else(|error| format!("{error:#}"));
        self.add(name, text, failed);
        !failed
    }
}
