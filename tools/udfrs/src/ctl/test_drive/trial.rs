// SPDX-License-Identifier: GPL-2.0

//! The part of the test that writes: the life of a disc, in short.

use super::{
    mounted::{add_file, mount, mount_to_write, read_file},
    open, usual_layout, Report, Trace,
};
use crate::{
    check::check,
    ctl::close::close_disc,
    mkfs::{
        boot::BootArea,
        disc::{Preparation, Recipe},
        names::{Names, Naming},
        tree::Tree,
        Plan,
    },
    store,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    hash::{BuildHasher, RandomState},
    time::Instant,
};
use udfrs_core::{
    media::mmc::{WriteMode, SECTOR_SIZE},
    mount::Mount,
};

/// The blocks in the files of each mount. The last is more than a drive's buffer holds, and none
/// fills its last packet.
const LENGTHS: [usize; 3] = [3, 45, 4403];

struct Trial<'a> {
    trace: &'a Trace,
    /// Makes the data of each run differ from what an earlier one has left on the disc.
    seed: RandomState,
    /// The names and lengths of the files so far.
    files: Vec<(String, usize)>,
}

impl Trial<'_> {
    fn content(&self, name: &str, blocks: usize) -> Vec<u8> {
        let block = |index| {
            let word = self.seed.hash_one((name, index)).to_le_bytes();
            word.repeat(SECTOR_SIZE / word.len())
        };
        (0..blocks).map(block).collect::<Vec<_>>().concat()
    }

    fn compare(&self, mount: &Mount, (name, blocks): &(String, usize)) -> Result<()> {
        let read = read_file(mount, name).with_context(|| format!("cannot read {name}"))?;
        ensure!(
            read == self.content(name, *blocks),
            "{name} differs from what was written"
        );
        Ok(())
    }

    fn make(&mut self) -> Result<String> {
        let (optical, now) = (open(self.trace)?, store::now());
        let layout = usual_layout(&optical)?;
        let preparation = Preparation::new(&optical, &layout)?;
        let naming = Naming {
            label: Some("udfrs test".into()),
            ..Naming::default()
        };
        let names = Names::new(&naming, now, self.seed.hash_one(()) as u32)?;
        let blocks = layout.size.blocks(preparation.expected_size()?);
        let mut plan = Plan::new(layout, names, Tree::empty(now), Some(blocks), now)?;
        let recipe = Recipe {
            blocks: None,
            area: BootArea::Erase,
            certify: false,
        };
        preparation.record(&mut plan, recipe, &|_, _| ())?;
        Ok(format!("{} blocks", plan.at.sectors))
    }

    /// Adds files with a commit each, and reads an older one in the middle of each.
    fn write(&mut self) -> Result<String> {
        let mount = mount_to_write(&open(self.trace)?)?;
        for blocks in LENGTHS {
            let name = format!("test-{}", self.files.len() + 1);
            let oldest = self.files.first();
            let read = || oldest.map_or(Ok(()), |file| self.compare(&mount, file));
            add_file(&mount, &name, &self.content(&name, blocks), &read)
                .with_context(|| format!("cannot write {name}"))?;
            self.files.push((name, blocks));
        }
        mount.unmount()?;
        Ok(format!("{} files", LENGTHS.len()))
    }

    fn reread(&mut self) -> Result<String> {
        let optical = open(self.trace)?;
        let mount = mount(&optical)?;
        (self.files.iter()).try_for_each(|file| self.compare(&mount, file))?;
        if let Some(finding) = check(&*optical, Default::default())?.findings.first() {
            bail!("the checker finds a fault: {finding}");
        }
        Ok(format!("{} files are the same", self.files.len()))
    }

    fn close(&mut self) -> Result<String> {
        let optical = open(self.trace)?;
        let disc = optical.disc();
        if disc.write_mode != WriteMode::Sequential {
            return Ok("skipped, as the disc has no sessions".into());
        }
        if disc.one_session {
            return Ok("skipped, as that would finalise the disc".into());
        }
        let closed = close_disc(optical.clone(), &optical, Default::default(), false)?;
        ensure!(!closed.is_final, "the drive has finalised the disc");
        ensure!(!closed.lacks_anchor, "the disc took no closing anchor");
        Ok(format!("ends at block {}", closed.last.0))
    }
}

/// Goes through the steps, as far as the first that fails.
pub fn run<'a>(trace: &'a Trace, report: &mut Report<'_>) {
    type Step<'a> = fn(&mut Trial<'a>) -> Result<String>;
    let steps: [(&str, Step<'a>); 6] = [
        ("making a volume", Trial::make),
        ("writing files", Trial::write),
        ("reading them", Trial::reread),
        ("closing the session", Trial::close),
        ("writing more", Trial::write),
        ("reading all", Trial::reread),
    ];
    let mut trial = Trial {
        trace,
        seed: RandomState::new(),
        files: Vec::new(),
    };
    for (name, step) in steps {
        let began = Instant::now();
        let timed = |text| format!("{text} ({:.1} s)", began.elapsed().as_secs_f32());
        if !report.step(name, || step(&mut trial).map(timed)) {
            return;
        }
    }
}
