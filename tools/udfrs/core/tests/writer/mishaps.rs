// SPDX-License-Identifier: GPL-2.0

//! Copies to every kind of disc, with habits, errors and other programs' commands drawn at random.

use crate::{
    discs::format,
    disk::Disk,
    host::Host,
    packets::{burn, noise, CD, DVD},
    recorder::Recorder,
    seeds,
    volumes::layout,
};
use fastrand::Rng;
use std::{cell::Cell, ops::Range, rc::Rc};
use udfrs::mkfs::layout::Mirror;
use udfrs_core::{
    engine::Policy,
    format::error::{ErrorKind, Result},
    inode::Kind,
};
use udfrs_recorder::{opcode, Defect, Fault, Habits, Profile, Sense};

const FILES: u64 = 10;
/// The commands after a reset or a new defect before another can come.
const RESPITE: u32 = 100;

/// A new volume on a disc of `profile`, and what it takes to write it.
pub fn new_disc(profile: Profile) -> (Disk, Policy) {
    use Profile::*;
    let flags = match profile {
        CdRw => CD,
        DvdRw | DvdPlusRw => DVD,
        CdMrw | DvdRam => "-r 2.01",
        BdRe => "duplicate",
        _ => {
            let mirror = (profile == BdRPow).then_some(Mirror::Duplicate);
            let sectors = mirror.map_or(32_768, |_| 65_536);
            return (
                format(profile, sectors, mirror),
                layout(2048, "--vat").policy,
            );
        }
    };
    let (disk, layout) = burn(profile, flags, 12_288);
    (disk, layout.policy)
}

/// Writes a file and makes it durable, with a call of `midway` in the middle.
pub fn save(host: &mut Host, name: &str, data: &[u8], midway: impl FnOnce(&mut Host)) -> Result {
    let file = host.create(host.volume().root(), name, Kind::Regular, "")?;
    let (first, second) = data.split_at(data.len() / 8192 * 4096);
    host.write(file, 0, first)?;
    host.try_write_back(file)?;
    midway(host);
    host.write(file, first.len() as u64, second)?;
    host.try_write_back(file)?;
    host.begin_commit();
    host.try_end_commit()
}

/// Mounts the disc itself, without what its drive holds, in another drive.
pub fn reload(disk: &Disk, policy: Policy) -> Host {
    let mut drive = disk.recorder().clone();
    drive.cut_power(0, Default::default()).unwrap();
    Host::mount(&Disk::in_drive(drive.remove().unwrap().unwrap()), policy).unwrap()
}

pub fn assert_has(host: &mut Host, name: &str, data: &[u8]) {
    let file = host.find(&[name.into()]);
    assert!(host.read(file) == data, "{name} is damaged");
}

pub fn fail_next(recorder: &Recorder, operation: u8, times: u32, sense: Sense) {
    recorder.drive.borrow_mut().faults.push(Fault {
        opcode: Some(operation),
        after: 0,
        times,
        sense,
    });
}

/// What happens to a drive between two commands.
struct Weather {
    rng: Rng,
    profile: Profile,
    /// The sectors that may wear out, and how.
    worn: (Range<u32>, &'static [Defect]),
    /// One in so many commands has something happen first.
    calm: u32,
    respite: u32,
    /// Whether anything has happened that a write-once disc cannot take.
    harsh: Rc<Cell<bool>>,
}

impl Weather {
    fn before(&mut self, recorder: &Recorder, cdb: &[u8]) {
        let writes = cdb[0] == opcode::WRITE_10;
        self.respite = self.respite.saturating_sub(1);
        // So that the errors of one command do not add up to more than it is retried.
        let failing = recorder.drive.borrow().faults.iter().any(|f| f.times > 0);
        if failing || self.rng.u32(..self.calm) != 0 {
            return;
        }
        let sector = u32::from_be_bytes([cdb[2], cdb[3], cdb[4], cdb[5]]);
        match self.rng.u32(..10) {
            0..4 => recorder.intrude(opcode::TEST_UNIT_READY, 0),
            4 => fail_next(recorder, cdb[0], 5, Sense::LONG_WRITE_IN_PROGRESS),
            5 if self.respite == 0 => {
                let senses = [Sense::PARITY_ERROR, Sense::COMMUNICATION_TIMEOUT];
                fail_next(recorder, cdb[0], 2, self.rng.choice(senses).unwrap());
                self.respite = 4;
            }
            6 => {
                // On these, the link that ends a recording takes sectors that have been promised.
                let links = matches!(self.profile, Profile::CdR | Profile::DvdR | Profile::DvdRDl);
                self.harsh.set(self.harsh.get() || links);
                let operations = [opcode::READ_10, opcode::SYNCHRONIZE_CACHE];
                recorder.intrude(self.rng.choice(operations).unwrap(), 256);
            }
            7 if self.respite == 0 => {
                recorder.reset_unseen();
                self.upset();
            }
            8.. if self.respite == 0 && writes && self.worn.0.contains(&sector) => {
                let defect = *self.rng.choice(self.worn.1).unwrap();
                let mut drive = recorder.drive.borrow_mut();
                drive.disc_mut().unwrap().wear_out(sector, defect).unwrap();
                self.upset();
            }
            _ => (),
        }
    }

    fn upset(&mut self) {
        self.harsh.set(true);
        self.respite = RESPITE;
    }
}

/// Returns how many files were saved.
fn copy(profile: Profile, seed: u64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let (mut disk, mut policy) = new_disc(profile);
    policy.verify = Some(rng.bool());
    let habits: Habits = Habits::all().filter(|_| rng.bool()).collect();
    let (cache, calm) = (rng.choice([32, 200, 1024]).unwrap(), rng.u32(2..30));
    println!("{profile}, seed {seed}: cache {cache}, {habits:?}");
    let defects: &[_] = match profile.rewritable() && policy.verify == Some(true) {
        true => &[Defect::Deferred, Defect::Immediate, Defect::Silent],
        false => &[Defect::Deferred, Defect::Immediate],
    };
    let content = |number: u64| {
        noise(
            number,
            Rng::with_seed(seed ^ number).usize(9000..2_400_000) / (1 + number as usize % 3),
        )
    };

    let (mut saved, mut numbers) = (Vec::new(), 0..FILES);
    loop {
        let mut host = reload(&disk, policy);
        for &number in &saved {
            assert_has(&mut host, &format!("{number}"), &content(number));
        }
        if numbers.is_empty() {
            return saved.len();
        }
        disk = host.disk.clone();
        disk.recorder().settings.habits = habits;
        disk.recorder().settings.cache = cache;
        let partition = &host.volume().partitions()[0];
        let start = partition.start.0 as u32;
        let harsh = Rc::new(Cell::new(false));
        let mut weather = Weather {
            rng: rng.fork(),
            profile,
            worn: (start..start + partition.length - 64, defects),
            calm,
            respite: RESPITE,
            harsh: harsh.clone(),
        };
        disk.meddle(move |recorder, cdb| weather.before(recorder, cdb));
        for number in numbers.by_ref() {
            let read = |host: &mut Host| {
                if let Some(&old) = saved.first().filter(|_| number % 2 == 0) {
                    assert_has(host, &format!("{old}"), &content(old));
                }
            };
            if let Err(error) = save(&mut host, &format!("{number}"), &content(number), read) {
                println!("file {number}: {error}");
                assert!(error.kind == ErrorKind::Io && harsh.get() && !profile.rewritable());
                break;
            }
            saved.push(number);
            assert_eq!(disk.recorder().status().cached, 0);
        }
    }
}

/// A rewritable disc gets every file. A write-once disc keeps each that was said to be durable,
/// and fails one only for a cause.
#[test]
fn nothing_that_was_synchronised_is_lost() {
    let (mut saved, mut tried) = (0, 0);
    for round in seeds(2, 100) {
        for (profile, index) in Profile::ALL.into_iter().zip(0..) {
            saved += copy(profile, 100 * round + index) as u64;
            tried += FILES;
        }
    }
    println!("{saved} of {tried} files");
    assert!(saved < tried && saved > tried * 3 / 4);
}
