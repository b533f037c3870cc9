// SPDX-License-Identifier: GPL-2.0

//! The emulated recorder, as the core's transport, and the other programs that use it.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};
use udfrs_core::{
    format::error::Error,
    media::mmc::{Data, Reply, Transport, SECTOR_SIZE},
};
use udfrs_recorder::{opcode, Drive, Sense, Tear};

/// Gets in before each command of the core, which it is shown.
pub type Meddler = Box<dyn FnMut(&Recorder, &[u8])>;

pub struct Recorder {
    pub drive: RefCell<Drive>,
    pub meddler: RefCell<Option<Meddler>>,
    pub warnings: RefCell<Vec<String>>,
    others: Cell<u32>,
    changes: Cell<u32>,
}

impl Recorder {
    pub fn new(drive: Drive) -> Self {
        Self {
            drive: drive.into(),
            meddler: Default::default(),
            warnings: Default::default(),
            others: Default::default(),
            changes: Default::default(),
        }
    }

    /// Sends a command as another program, which ignores any error.
    pub fn intrude(&self, operation: u8, sector: u32) {
        let mut cdb = [operation, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        cdb[2..6].copy_from_slice(&sector.to_be_bytes());
        cdb[8] = u8::from(operation == opcode::READ_10);
        let outcome = (self.drive.borrow_mut()).execute(&cdb, &[], &mut [0; SECTOR_SIZE]);
        self.others.set(self.others.get() + 1);
        if outcome == Err(Sense::MEDIUM_CHANGED) {
            self.changes.set(self.changes.get() + 1);
        }
    }

    /// Resets the drive, and has another program get the news.
    pub fn reset_unseen(&self) {
        self.drive.borrow_mut().cut_power(0, Tear::None).unwrap();
        self.intrude(opcode::TEST_UNIT_READY, 0);
    }
}

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        if let Some(meddler) = self.meddler.borrow_mut().as_mut() {
            meddler(self, cdb);
        }
        let (sent, reply) = udfrs_adapter::buffers(data);
        let mut drive = self.drive.borrow_mut();
        let refused = drive.refused.len();
        let outcome = udfrs_adapter::execute(&mut drive, cdb, sent, reply);
        drive.refused[refused..]
            .iter()
            .for_each(|refusal| println!("{refusal:?}"));
        if outcome.may_hide_a_failure(cdb) {
            self.others.set(self.others.get() + 1);
        }
        outcome
    }

    fn max_transfer(&self) -> usize {
        // That of usb-storage, which is no multiple of any packet.
        120 << 10
    }

    fn sleep(&self, _: Duration) {}

    fn warn(&self, warning: &Error) {
        self.warnings.borrow_mut().push(warning.to_string());
    }

    fn other_commands(&self) -> u32 {
        self.others.get()
    }

    fn disc_changes(&self) -> u32 {
        self.changes.get()
    }
}
