// SPDX-License-Identifier: GPL-2.0

//! Making one case from another.

use crate::{
    case::{Case, Fault, Kind, Switch, MOST_FAULTS},
    seed::{Seed, RECIPES},
};
use fastrand::Rng;
use udfrs_core::format::tag::id;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A number of the kind that makes a difference in some field.
fn value(rng: &mut Rng, seed: &Seed) -> u64 {
    let block = seed.block_size as u64;
    let extent_kind = rng.u64(..4) << 30;
    match rng.u32(..12) {
        0 => 0,
        1 => rng.u64(..17),
        2 => rng.u64(..256),
        3 => rng.u64(..=seed.image.size as u64 / block),
        4 => rng.u64(1..40).wrapping_neg(),
        5 => 1 << rng.u32(..64),
        6 => (1 << rng.u32(..64)) - 1,
        7 => (rng.u64(..8) * block) | extent_kind,
        8 => rng.u64(..2 * block),
        // An allocation descriptor.
        9 => (rng.u64(1..4) * block) | extent_kind | (rng.u64(..200) << 32),
        10 => rng.u16(id::FILE_SET..=id::EXTENDED_FILE_ENTRY).into(),
        _ => rng.u64(..),
    }
}

/// A place, of a class that is as likely as any other.
fn place(rng: &mut Rng, seed: &Seed) -> u16 {
    let class = &seed.classes[rng.usize(..seed.classes.len())];
    pick(rng, class)
}

/// An offset in `place`. Reserved bytes are many and mostly zero, so others are preferred.
fn offset(rng: &mut Rng, seed: &Seed, place: u16, bytes: usize) -> u16 {
    let mut offset = 0;
    for _ in 0..pick(rng, &[1, 1, 4, 12]) {
        offset = rng.usize(..seed.place(place).reach()) & !(bytes.min(4) - 1);
        let old = seed.image.bytes(seed.place(place).at(offset as u16), bytes);
        if old.iter().any(|&byte| byte != 0) {
            break;
        }
    }
    offset as u16
}

fn fault(rng: &mut Rng, seed: &Seed, near: Option<u16>) -> Fault {
    let kind = match rng.u32(..10) {
        0..=2 if seed.disc.is_some() => pick(rng, &[Kind::Garble, Kind::Garble, Kind::Refuse]),
        0..=5 => pick(rng, &[Kind::Set, Kind::Set, Kind::SetOne, Kind::Add]),
        6 => pick(rng, &[Kind::Borrow, Kind::Replace]),
        _ => pick(rng, &Kind::ALL),
    };
    let mut fault = Fault {
        kind,
        width: pick(rng, &[0, 1, 2, 2, 2, 3]),
        place: near.unwrap_or_else(|| place(rng, seed)),
        offset: 0,
        value: value(rng, seed),
    };
    fault.offset = offset(rng, seed, fault.place, fault.bytes());
    match kind {
        Kind::Borrow | Kind::Replace => {
            let other = place(rng, seed);
            let offsets = [fault.offset, offset(rng, seed, other, 4)];
            fault.value = u64::from(other) | (u64::from(pick(rng, &offsets)) << 16);
        }
        Kind::Noise => fault.width = rng.u8(..),
        Kind::Generation => fault.value = rng.u64(..8),
        Kind::NoMemory | Kind::Kill | Kind::FailWrite => {
            fault.value = rng.u64(..2000) >> rng.u8(..6)
        }
        Kind::Garble | Kind::Refuse => {
            (fault.place, fault.offset) = (rng.u16(..800) >> rng.u8(..6), rng.u16(..36));
            fault.width = rng.u8(..);
        }
        _ => (),
    }
    fault
}

impl Case {
    /// Makes one change.
    pub fn mutate(&mut self, rng: &mut Rng) {
        let (seed, count) = (self.seed(), self.faults.len());
        let index = (count != 0).then(|| rng.usize(..count));
        match (rng.u32(..32), index) {
            (0, _) => *self = Self::sound(rng.usize(..RECIPES.len())),
            (1..=2, _) => self.switches ^= 1 << rng.u32(..Switch::COUNT),
            (3, _) => self.switches ^= 1 << Switch::Tools as u32,
            (4..=6, _) => self.script = rng.u32(..),
            (7..=10, Some(index)) => _ = self.faults.remove(index),
            (11..=14, Some(index)) => self.faults[index].value = value(rng, &seed),
            (15, Some(index)) => self.faults[index].place = place(rng, &seed),
            (choice, _) => {
                // Checks are got past by two fields of one descriptor that agree on a lie.
                let near = index.filter(|_| choice < 20).map(|i| self.faults[i].place);
                self.faults.truncate(MOST_FAULTS - 1);
                self.faults.push(fault(rng, &seed, near));
            }
        }
    }

    /// The case with this number, on the volume of `recipe`. It has at least one fault.
    pub fn numbered(recipe: usize, number: u64) -> Self {
        let rng = &mut Rng::with_seed(number * RECIPES.len() as u64 + recipe as u64);
        let mut case = Self::sound(recipe);
        case.script = rng.u32(..);
        case.switches = rng.u16(..) & rng.u16(..) & rng.u16(..);
        for _ in 0..rng.usize(1..5) {
            case.faults.push(fault(rng, &case.seed(), None));
        }
        case
    }
}
