// SPDX-License-Identifier: GPL-2.0

//! The emulated recorder, with replies that are wrong where a case says so.

use crate::{
    case::{Fault, Kind},
    image::PAGE,
    medium::{touches, Medium},
};
use std::{
    cell::{Cell, RefCell},
    time::Duration,
};
use udfrs_core::media::mmc::{Data, Reply, Transport, SENSE_LENGTH};
use udfrs_recorder::{Disc, Drive, Model};

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const MEDIUM_ERROR: u8 = 3;

pub struct Recorder {
    pub drive: RefCell<Drive>,
    pub size: Cell<u64>,
    /// Each with the operation that it keeps applying to, once it has begun to.
    lies: Vec<(Fault, Cell<Option<u8>>)>,
    /// The commands so far other than reads, which are many and all alike.
    commands: Cell<u32>,
    other_commands: Cell<u32>,
}

fn check(key: u8, code: u8) -> Reply {
    let mut sense = [0; SENSE_LENGTH];
    (sense[0], sense[2], sense[12]) = (0x70, key, code);
    Reply::Check(sense)
}

/// Sense data of any format, with a code that means something.
fn any_sense(value: u64) -> Reply {
    let (rng, mut sense) = (&mut fastrand::Rng::with_seed(value), [0; SENSE_LENGTH]);
    let [key, code, qualifier] = [rng.u8(..10), rng.u8(..6), rng.u8(..9)];
    let code = [0x04, 0x0c, 0x11, 0x30, 0x3a, 0x21][usize::from(code)];
    let sector = (rng.u32(..) >> rng.u8(..32)).to_be_bytes();
    sense[0] = rng.u8(0x70..0x75) | (rng.u8(..2) << 7);
    if sense[0] & 2 == 0 {
        (sense[2], sense[12], sense[13]) = (key, code, qualifier);
        sense[3..7].copy_from_slice(&sector);
    } else {
        sense[1..4].copy_from_slice(&[key, code, qualifier]);
        (sense[7], sense[10]) = (12, rng.u8(..));
        sense[16..20].copy_from_slice(&sector);
    }
    Reply::Check(sense)
}

impl Recorder {
    pub fn new(disc: Disc, faults: &[Fault]) -> Self {
        let drive = Drive::with_disc(Model::Writer, disc);
        let lies =
            (faults.iter()).filter(|fault| matches!(fault.kind, Kind::Garble | Kind::Refuse));
        Self {
            size: (u64::from(drive.status().capacity) * PAGE as u64).into(),
            drive: drive.into(),
            lies: lies.map(|&lie| (lie, None.into())).collect(),
            commands: 0.into(),
            other_commands: 0.into(),
        }
    }

    fn honestly(&self, cdb: &[u8], sent: &[u8], reply: &mut [u8]) -> Reply {
        let mut drive = self.drive.borrow_mut();
        let outcome = udfrs_adapter::execute(&mut drive, cdb, sent, reply);
        drive.refused.clear();
        outcome
    }

    fn lie(&self, operation: u8, mut outcome: Reply, reply: &mut [u8]) -> Reply {
        let number = self.commands.replace(self.commands.get() + 1);
        for (lie, lasting) in &self.lies {
            if number != u32::from(lie.place) && lasting.get() != Some(operation) {
                continue;
            }
            if lie.kind == Kind::Garble {
                lasting.set((lie.width & 4 != 0).then_some(operation));
                let field = reply.iter_mut().skip(lie.offset.into());
                (field.zip(&lie.value.to_be_bytes()[8 - lie.bytes()..])).for_each(|(a, b)| *a = *b);
                continue;
            }
            match lie.width % 8 {
                0 => outcome = Reply::Busy,
                1 => outcome = Reply::Lost,
                2 => outcome = Reply::Good(lie.value as usize),
                3 => self.other_commands.set(number),
                _ => outcome = any_sense(lie.value),
            }
        }
        outcome
    }
}

impl Transport for Medium {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        let recorder = self.recorder.as_ref().unwrap();
        let (sent, reply) = udfrs_adapter::buffers(data);
        let first = u32::from_be_bytes(cdb[2..6].try_into().unwrap()) as usize;
        let offset = (first * PAGE) as u64;
        if cdb[0] == WRITE {
            if !self.admit_write(offset, sent.len()) {
                return check(MEDIUM_ERROR, 0x0c);
            }
            let mut image = self.image.borrow_mut();
            (first..first + sent.len() / PAGE).for_each(|page| image.revert(page));
        } else {
            self.count_request();
        }
        let outcome = recorder.honestly(cdb, sent, reply);
        if cdb[0] != READ {
            return recorder.lie(cdb[0], outcome, reply);
        }
        if touches(&self.unreadable, offset, reply.len()) {
            return check(MEDIUM_ERROR, 0x11);
        }
        for (page, bytes) in (first..).zip(reply.chunks_exact_mut(PAGE)) {
            if let Some(damaged) = self.image.borrow().changed(page) {
                bytes.copy_from_slice(damaged);
            }
        }
        outcome
    }

    fn max_transfer(&self) -> usize {
        64 << 10
    }

    fn sleep(&self, _: Duration) {}

    fn other_commands(&self) -> u32 {
        self.recorder.as_ref().unwrap().other_commands.get()
    }
}
