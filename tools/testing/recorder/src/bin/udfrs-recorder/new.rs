// SPDX-License-Identifier: GPL-2.0

//! Making a disc's file.

use crate::control::open;
use anyhow::{ensure, Context, Result};
use std::{fs, path::PathBuf};
use udfrs_recorder::{Disc, Profile, Recipe};

#[derive(clap::Args)]
pub struct NewDisc {
    profile: Profile,
    disc: PathBuf,
    /// The capacity, if not that of a real disc
    #[arg(long)]
    sectors: Option<u32>,
    /// Whether a rewritable disc comes formatted
    #[arg(long)]
    formatted: Option<bool>,
    /// How many defects the drive can replace, where it manages them
    #[arg(long)]
    spares: Option<u32>,
    /// A flat image that is already recorded
    #[arg(long)]
    image: Option<PathBuf>,
    /// Start another track of a BD-R at this sector of the image
    #[arg(long, requires = "image")]
    split: Vec<u32>,
    /// Close the image's session
    #[arg(long, requires = "image")]
    close: bool,
    /// Close it, and allow no other
    #[arg(long, requires = "image")]
    finalise: bool,
    /// Leave a disc of this profile that exists as it is
    #[arg(long)]
    keep: bool,
}

impl NewDisc {
    pub fn create(self) -> Result<()> {
        let name = || self.disc.display().to_string();
        if self.keep && self.disc.exists() {
            let (found, wanted) = (open(&self.disc)?.profile(), self.profile);
            // Formatting turns the one into the other.
            let same = found == wanted || (found, wanted) == (Profile::BdRPow, Profile::BdR);
            ensure!(same, "{} is a {found}, not a {wanted}", name());
            return Ok(());
        }
        let overwritten = self.image.is_some() && self.profile.rewritable();
        let mut disc = Disc::new(Recipe {
            profile: self.profile,
            sectors: self.sectors,
            formatted: self.formatted.or(overwritten.then_some(true)),
            spares: self.spares,
        });
        if let Some(image) = &self.image {
            let loaded = fs::read(image).and_then(|data| disc.load(&data, &self.split));
            loaded.with_context(|| image.display().to_string())?;
        }
        if self.close || self.finalise {
            disc.close(self.finalise)?;
        }
        disc.save(&self.disc).with_context(name)?;
        Ok(())
    }
}
