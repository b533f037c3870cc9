// SPDX-License-Identifier: GPL-2.0

//! The findings of a test. Each is printed at once, in case the drive hangs at the next.

use anyhow::Result;
use serde_json::{json, Value};
use std::{fmt::Display, io::Write};

/// The findings so far.
pub struct Report<'a> {
    out: &'a mut dyn Write,
    section: &'static str,
    findings: Vec<Value>,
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

    /// The report for programs.
    pub fn json(&self) -> Value {
        json!({"passed": self.passed, "findings": self.findings})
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
        let section = self.section;
        (self.findings)
            .push(json!({"section": section, "name": name, "text": text, "failed": failed}));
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
