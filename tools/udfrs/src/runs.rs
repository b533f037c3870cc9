// SPDX-License-Identifier: GPL-2.0

//! Sets of blocks, whose memory follows their fragmentation and not their size.

use std::{collections::BTreeMap, ops::Range};
use udfrs_core::format::address::BlockAddress;

/// A run of numbers.
pub type Run = Range<u64>;

/// Leaves a gap between partitions, so that no run reaches from one into the next.
const PARTITION_SHIFT: u32 = 34;

/// Gives the `blocks` blocks from `address` on numbers that are unique across partitions.
pub fn run_at(address: BlockAddress, blocks: u64) -> Run {
    let start = (u64::from(address.partition) << PARTITION_SHIFT) | u64::from(address.block);
    start..start + blocks
}

/// The block that [`run_at`] gives this number.
pub fn address_of(number: u64) -> BlockAddress {
    BlockAddress {
        partition: (number >> PARTITION_SHIFT) as u16,
        block: number as u32,
    }
}

/// A set of numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Runs {
    /// The end of each run, by its start. No two runs touch.
    ends: BTreeMap<u64, u64>,
}

impl Runs {
    /// Adds `run`.
    pub fn insert(&mut self, mut run: Run) {
        if run.is_empty() {
            return;
        }
        while let Some((&start, end)) = self.ends.range_mut(..=run.end).next_back() {
            if *end < run.start {
                break;
            }
            run.end = run.end.max(*end);
            if start <= run.start {
                *end = run.end;
                return;
            }
            self.ends.remove(&start);
        }
        self.ends.insert(run.start, run.end);
    }

    /// Takes `run` out.
    pub fn remove(&mut self, run: Run) {
        self.insert(run.clone());
        let Some((&start, &end)) = self.ends.range(..=run.start).next_back() else {
            return;
        };
        if !run.is_empty() {
            self.ends.remove(&start);
            self.extend([start..run.start, run.end..end]);
        }
    }

    /// The parts of `run` that are in the set, in ascending order.
    pub fn within(&self, run: Run) -> impl Iterator<Item = Run> + '_ {
        let before = self.ends.range(..run.start).next_back();
        (before.into_iter().chain(self.ends.range(run.clone())))
            .map(move |(&start, &end)| start.max(run.start)..end.min(run.end))
            .filter(|part| !part.is_empty())
    }

    /// The parts of `run` that are not in the set, in ascending order.
    pub fn gaps(&self, run: Run) -> impl Iterator<Item = Run> + '_ {
        let (mut next, end) = (run.start, run.end);
        (self.within(run).chain(std::iter::once(end..end)))
            .map(move |part| std::mem::replace(&mut next, part.end)..part.start)
            .filter(|gap| !gap.is_empty())
    }

    /// Tells whether any of `run` is in the set.
    pub fn touches(&self, run: &Run) -> bool {
        let last = self.ends.range(..run.end).next_back();
        !run.is_empty() && last.is_some_and(|(_, &end)| end > run.start)
    }

    /// Goes through the runs in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = Run> + '_ {
        self.ends.iter().map(|(&start, &end)| start..end)
    }

    /// How many numbers are in the set.
    pub fn count(&self) -> u64 {
        self.iter().map(|run| run.end - run.start).sum()
    }

    /// Tells whether the set has no member.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }
}

impl Extend<Run> for Runs {
    fn extend<I: IntoIterator<Item = Run>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<Run> for Runs {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_an_array_of_flags() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut runs, mut flags) = (Runs::default(), [false; 120]);
        for _ in 0..20_000 {
            let start = random.u64(..100);
            let run = start..start + random.u64(..12);
            let members = |wanted| -> Vec<u64> {
                let all = run.clone();
                all.filter(|&at| flags[at as usize] == wanted).collect()
            };
            assert!(runs.within(run.clone()).flatten().eq(members(true)));
            assert!(runs.gaps(run.clone()).flatten().eq(members(false)));
            assert_eq!(runs.touches(&run), !members(true).is_empty());

            let add = random.bool();
            flags[run.start as usize..run.end as usize].fill(add);
            if add {
                runs.insert(run)
            } else {
                runs.remove(run)
            }
            let mut pairs = runs.iter().zip(runs.iter().skip(1));
            assert!(pairs.all(|(a, b)| a.end < b.start));
        }
    }
}
