// SPDX-License-Identifier: GPL-2.0

//! Waiting for what a drive does by itself: starting up, blanking, formatting and closing.

use super::{
    command, disc::READ_DISC_INFORMATION, number, Data, Drive, Fault, FaultKind, Reply, Sense,
    PROMPT, RETRIES, SENSE_LENGTH, WHOLE_DISC,
};
use core::time::Duration;

const TEST_UNIT_READY: u8 = 0x00;

/// A drive that has just taken a command may still say that it is ready.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What a drive is busy with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    /// In words, such as "formatting".
    pub name: &'static str,
    /// How far it has come, if the drive says.
    pub percent: Option<u32>,
}

/// A drive's reason for not being idle.
struct NotIdle {
    fault: Fault,
    percent: Option<u32>,
}

/// Reads the progress indication of sense data in fixed format.
fn percent(sense: &[u8; SENSE_LENGTH]) -> Option<u32> {
    let valid = sense[0] & 0x7f == 0x70 && sense[15] & 0x80 != 0;
    valid.then(|| (number(sense, 16, 2) * 100) >> 16)
}

/// Tells whether the drive is not ready, and names nothing that the host could do about it.
fn is_not_ready(fault: &Fault) -> bool {
    const NEEDS_START: u8 = 0x02;
    const NEEDS_OPERATOR: u8 = 0x03;
    let Sense {
        key,
        code,
        qualifier,
    } = fault.sense;
    !fault.deferred
        && (key, code) == (2, 0x04)
        && ![NEEDS_START, NEEDS_OPERATOR].contains(&qualifier)
}

/// Tells whether this is the unit attention for a new disc. Some drives also raise it after they
/// have blanked, formatted or closed the same disc.
fn is_medium_change(fault: &Fault) -> bool {
    fault.kind == FaultKind::Attention && fault.sense.code == 0x28
}

impl Drive<'_> {
    fn poll(&self, cdb: &[u8], data: Data<'_>) -> Result<(), NotIdle> {
        let (fault, percent) = match self.0.execute(cdb, data, PROMPT) {
            Reply::Good(_) => return Ok(()),
            Reply::Check(sense) => (Fault::from_sense(&sense), percent(&sense)),
            Reply::Busy => (Fault::new(FaultKind::Busy), None),
            Reply::Lost => (Fault::new(FaultKind::Lost), None),
        };
        let fault = fault.of(cdb);
        if let Some(warning) = fault.warning() {
            self.0.warn(&warning);
        }
        if fault.is_recovered() {
            return Ok(());
        }
        Err(NotIdle { fault, percent })
    }

    fn check_idle(&self) -> Result<(), NotIdle> {
        self.poll(&[TEST_UNIT_READY, 0, 0, 0, 0, 0], Data::None)?;
        // Some drives are always ready for that command, and admit to being busy only to another.
        let cdb = command(READ_DISC_INFORMATION, 0, 0, 34);
        match self.poll(&cdb, Data::In(&mut [0; 34])) {
            Err(NotIdle { fault, .. }) if fault.kind == FaultKind::Refused => Ok(()),
            result => result,
        }
    }

    /// Polls until the drive is idle. `patience` tells how long to bear with each answer.
    fn wait(&self, name: &'static str, patience: fn(&Fault) -> Duration) -> Result<(), Fault> {
        let (mut waited, mut retries) = (Duration::ZERO, 0);
        let result = loop {
            let Err(NotIdle { fault, percent }) = self.check_idle() else {
                break Ok(());
            };
            if fault.kind == FaultKind::Communication && retries < RETRIES {
                retries += 1;
                continue;
            }
            retries = 0;
            if waited >= patience(&fault) {
                break Err(fault);
            }
            self.0.show(Some(Activity { name, percent }));
            let pause = (waited / 8).clamp(Duration::from_millis(2), LONGEST_PAUSE);
            self.0.sleep(pause);
            waited += pause;
        };
        self.0.show(None);
        result
    }

    /// Waits for the end of a command that was sent with the Immed bit. A reset fails it.
    pub(super) fn await_immediate(&self, name: &'static str) -> Result<(), Fault> {
        let changes = self.0.disc_changes();
        self.0.sleep(FIRST_PAUSE);
        self.wait(name, |fault| {
            if fault.kind == FaultKind::Busy || is_not_ready(fault) || is_medium_change(fault) {
                WHOLE_DISC
            } else {
                Duration::ZERO
            }
        })?;
        // The drive was never empty, so any new disc that it reported meanwhile is the same one.
        let announced = self.0.disc_changes().wrapping_sub(changes);
        self.0.discount_disc_changes(announced);
        Ok(())
    }

    /// Waits until the drive is idle, and discards its unit attentions (a new disc, or a reset).
    ///
    /// That is safe only before anything is known of the disc.
    pub fn settle(&self) -> Result<(), Fault> {
        const MOST_ATTENTIONS: usize = 8;
        let patience = |fault: &Fault| match fault.kind {
            FaultKind::Busy => WHOLE_DISC,
            _ if is_not_ready(fault) => PROMPT,
            _ => Duration::ZERO,
        };
        let mut attentions = 0;
        loop {
            match self.wait("waiting for the drive", patience) {
                Err(fault)
                    if fault.kind == FaultKind::Attention && attentions < MOST_ATTENTIONS =>
                {
                    attentions += 1
                }
                result => return result,
            }
        }
    }
}
