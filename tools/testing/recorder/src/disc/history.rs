// SPDX-License-Identifier: GPL-2.0

//! The states in which a power cut could have left a disc.

use super::{Disc, Layout, Tear};
use crate::{bytes, sectors, sense::Sense};
use std::{io, sync::Arc};

#[derive(Clone)]
pub(super) enum Step {
    Record(u32, Arc<[u8]>),
    Layout(Layout),
}

/// All that reached the surface of a disc, in order. What is only in the drive's cache has not.
///
/// A cut point follows each packet or ECC block, each sector of a CD's variable packet, and
/// each other change, such as a link or a closed track.
#[derive(Clone)]
pub struct History {
    first: Disc,
    /// Each with the number of cut points that it adds.
    steps: Vec<(Step, usize)>,
    now: usize,
}

impl History {
    pub(super) fn new(first: Disc) -> Self {
        Self {
            first,
            steps: Vec::new(),
            now: 0,
        }
    }

    pub(super) fn push(&mut self, step: Step, points: usize) {
        self.steps.push((step, points));
        self.now += points;
    }

    /// Returns the newest cut point. The oldest is 0.
    pub fn now(&self) -> usize {
        self.now
    }

    /// Returns the disc as a power cut at `point` would have left it.
    pub fn disc_at(&self, point: usize, tear: Tear) -> io::Result<Disc> {
        let mut disc = self.first.clone();
        let (mut left, mut torn) = (point, None);
        for (step, points) in &self.steps {
            match step {
                Step::Layout(_) if left == 0 => break,
                Step::Layout(layout) => disc.layout = layout.clone(),
                Step::Record(start, data) => {
                    let unit = disc.layout.unit(*start);
                    let reach = unit.start + (unit.len() * left.min(*points)) as u32;
                    let count = reach.saturating_sub(*start).min(sectors(data));
                    let recorded = match count {
                        0 => Ok(()),
                        _ => disc.record(*start, &data[..bytes(count)]),
                    };
                    match recorded {
                        Err(failure) if failure.sense == Sense::INTERNAL_FAILURE => {
                            return Err(failure.into())
                        }
                        // The write failed at the same defect the first time.
                        Err(_) => {}
                        Ok(()) => torn = (left < *points).then_some(start + count),
                    }
                }
            }
            let Some(rest) = left.checked_sub(*points) else {
                break;
            };
            left = rest;
        }
        disc.interrupt(torn, tear)?;
        Ok(disc)
    }
}
