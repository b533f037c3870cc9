// SPDX-License-Identifier: GPL-2.0

//! A count of the commands that a drive is sent, and of its answers.

use super::Report;
use std::{
    cell::RefCell,
    collections::BTreeMap,
    rc::Rc,
    time::{Duration, Instant},
};
use udfrs_core::{
    format::{command::FailedCommand, error::Error},
    media::mmc::{Activity, Data, Reply, Transport, SENSE_LENGTH},
};

/// How the commands with one operation code have fared.
#[derive(Default)]
struct Tally {
    sent: u64,
    slowest: Duration,
    /// The count of each answer other than success.
    answers: BTreeMap<String, u64>,
}

/// A transport that keeps count. Its clones share the counts.
#[derive(Clone)]
pub struct Trace {
    transport: Rc<dyn Transport>,
    tallies: Rc<RefCell<BTreeMap<u8, Tally>>>,
}

/// The codes in sense data as the drive sent them, whatever udfrs makes of them.
pub fn sense_codes(sense: &[u8; SENSE_LENGTH]) -> String {
    let (key, code, qualifier) = match sense[0] & 0x7f {
        0x72 | 0x73 => (sense[1], sense[2], sense[3]),
        _ => (sense[2], sense[12], sense[13]),
    };
    let deferred = if sense[0] & 1 != 0 { "deferred " } else { "" };
    format!("{deferred}sense {:x}/{code:02x}/{qualifier:02x}", key & 0xf)
}

impl Trace {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self {
            transport: transport.into(),
            tallies: Rc::default(),
        }
    }

    /// Adds a line for each kind of command.
    pub fn summarise(&self, report: &mut Report<'_>) {
        for (&operation, tally) in &*self.tallies.borrow() {
            let (sent, slowest) = (tally.sent, tally.slowest.as_secs_f32());
            let mut text = format!("{sent} sent, slowest {slowest:.2} s");
            for (answer, count) in &tally.answers {
                text += &format!("; {count} got {answer}");
            }
            let name = FailedCommand {
                operation,
                sense: Default::default(),
            };
            report.fact(&name.to_string(), text);
        }
    }
}

impl Transport for Trace {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let began = Instant::now();
        let reply = self.transport.execute(cdb, data, timeout);
        let mut tallies = self.tallies.borrow_mut();
        let tally = tallies.entry(cdb[0]).or_default();
        tally.sent += 1;
        tally.slowest = tally.slowest.max(began.elapsed());
        let answer = match &reply {
            Reply::Good(_) => return reply,
            Reply::Check(sense) => sense_codes(sense),
            Reply::Busy => "the status BUSY".into(),
            Reply::Lost => "no answer".into(),
        };
        *tally.answers.entry(answer).or_default() += 1;
        reply
    }

    fn max_transfer(&self) -> usize {
        self.transport.max_transfer()
    }

    fn sleep(&self, time: Duration) {
        self.transport.sleep(time);
    }

    fn warn(&self, warning: &Error) {
        self.transport.warn(warning);
    }

    fn other_commands(&self) -> u32 {
        self.transport.other_commands()
    }

    fn show(&self, activity: Option<Activity>) {
        self.transport.show(activity);
    }
}
