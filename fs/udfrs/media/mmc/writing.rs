// SPDX-License-Identifier: GPL-2.0

//! Writing through a drive that other programs use too.
//!
//! A drive reports a failed write, a reset or a new disc only once, to whoever sends the next
//! command, and that may be another program. So the absence of an error proves a write only if no
//! one else has sent a command meanwhile. Otherwise the sectors are read back.

use super::{Disc, Drive, Fault, FaultKind, Reply, SECTOR_SIZE, SYNCHRONIZE_CACHE, WRITE};
use crate::format::address::Sector;

/// The reports of resets that a drive may have saved up.
const MOST_RESETS: usize = 4;

/// The disc that a drive has been asked to write.
#[derive(Clone, Copy)]
pub struct Target {
    disc: Disc,
    changes: u32,
}

/// The count of other programs' commands, taken before a write.
#[derive(Clone, Copy)]
pub struct Watch(u32);

/// Consecutive sectors that a drive has been given, and may not have recorded.
#[derive(Clone, Copy)]
pub struct Burst {
    watch: Watch,
    first: Sector,
    end: Sector,
    digest: u64,
}

/// Adds whole sectors to a digest, which tells them from zeros or from what was there before.
fn digest(start: u64, bytes: &[u8]) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let words = bytes.chunks_exact(8).filter_map(|word| word.first_chunk());
    words.fold(start, |sum, word| {
        (sum.rotate_left(29) ^ u64::from_le_bytes(*word)).wrapping_mul(ODD)
    })
}

impl Reply {
    /// Tells whether this reply to `cdb` may have swallowed the deferred error of a write. A
    /// transport counts such a command in [`other_commands`](super::Transport::other_commands).
    pub fn may_hide_a_failure(&self, cdb: &[u8]) -> bool {
        match self {
            Self::Good(_) => false,
            Self::Check(sense) => {
                let fault = Fault::from_sense(sense);
                let writes = matches!(cdb.first(), Some(&(WRITE | SYNCHRONIZE_CACHE)));
                fault.kind == FaultKind::Communication || (fault.deferred && !writes)
            }
            Self::Busy | Self::Lost => true,
        }
    }
}

impl Drive<'_> {
    /// Takes the disc in the drive as the one to write. Nothing changes.
    pub fn target(&self) -> Result<Target, Fault> {
        let changes = self.0.disc_changes();
        self.disc().map(|disc| Target { disc, changes })
    }

    /// Fails if the drive has told anyone of another disc than `target`.
    pub fn check_target(&self, target: &Target) -> Result<(), Fault> {
        if self.0.disc_changes() != target.changes {
            return Err(Fault::disc_changed());
        }
        Ok(())
    }

    /// Gets the drive ready to write again, while its cache is empty.
    ///
    /// A reset unlocks the door and restores the default write parameters, and may go unnoticed.
    pub fn resume(&self, target: &Target) -> Result<(), Fault> {
        let disc = &target.disc;
        let prepare = || {
            self.check_target(target)?;
            self.lock_door()?;
            self.continue_disc(disc, disc.is_write_once())
        };
        for _ in 0..MOST_RESETS {
            match prepare() {
                Err(fault) if fault.is_reset() => (),
                result => return result,
            }
        }
        prepare()
    }

    /// Starts to look out for the commands of others.
    pub fn watch(&self) -> Watch {
        Watch(self.0.other_commands())
    }

    /// Tells whether anyone else may have been told of an error since `watch` began.
    pub fn is_disturbed(&self, watch: Watch) -> bool {
        self.0.other_commands() != watch.0
    }

    /// Starts a burst at `first`.
    pub fn start_burst(&self, first: Sector) -> Burst {
        Burst {
            watch: self.watch(),
            first,
            end: first,
            digest: first.0 + 1,
        }
    }

    /// Hands over the next whole sectors of `burst`.
    pub fn write_burst(&self, burst: &mut Burst, bytes: &[u8]) -> Result<(), Fault> {
        self.write(burst.end, bytes)?;
        burst.end = burst.end + (bytes.len() / SECTOR_SIZE) as u64;
        burst.digest = digest(burst.digest, bytes);
        Ok(())
    }

    /// Makes sure that `burst` is on the disc, once the drive has been synchronised.
    ///
    /// It is read back through `scratch`, which holds whole sectors, if anyone else has sent a
    /// command meanwhile or the caller has a `doubt` of its own.
    pub fn confirm(&self, burst: Burst, doubt: bool, scratch: &mut [u8]) -> Result<(), Fault> {
        if !doubt && !self.is_disturbed(burst.watch) {
            return Ok(());
        }
        let most = (scratch.len() / SECTOR_SIZE).max(1);
        let mut found = self.start_burst(burst.first).digest;
        for next in (burst.first.0..burst.end.0).step_by(most).map(Sector) {
            let count = (burst.end.0 - next.0).min(most as u64) as usize;
            let part = &mut scratch[..count * SECTOR_SIZE];
            let read = if next == burst.first {
                self.read_back(next, part)
            } else {
                self.read_back_more(next, part)
            };
            read.map_err(Fault::of_earlier_write)?;
            found = digest(found, part);
        }
        if found != burst.digest {
            let fault = Fault::new(FaultKind::Medium).at(burst.first);
            return Err(fault.of_earlier_write());
        }
        Ok(())
    }
}
