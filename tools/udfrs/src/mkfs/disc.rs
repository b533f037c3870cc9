// SPDX-License-Identifier: GPL-2.0

//! Making a volume on the disc in a drive: which kind suits it, and what has to be done to it first.

use super::{
    boot::BootArea,
    defects::certify,
    layout::{Layout, Media},
    Plan,
};
use crate::store::{Optical, Source};
use anyhow::{ensure, Context, Result};
use std::io;
use udfrs_core::{
    format::descriptor::access,
    media::mmc::{
        Disc, Fault, FaultKind, Format, Profile, Status, WriteMode, CD_PACKET, SECTOR_SIZE,
    },
};

/// The media type that a disc gets, unless the user names another. With `vat`, the user wants one.
pub fn usual_media(disc: &Disc, vat: bool) -> Media {
    match disc.profile {
        Profile::CdRw if vat => Media::Cdr,
        Profile::DvdRw | Profile::DvdRwSequential if vat => Media::Dvdr,
        _ if disc.mount_rainier => Media::Mrw,
        _ if disc.write_mode == WriteMode::PseudoOverwrite => Media::BdrPow,
        Profile::CdR => Media::Cdr,
        Profile::CdRw => Media::Cdrw,
        Profile::DvdR => Media::Dvdr,
        Profile::DvdRw | Profile::DvdRwSequential => Media::Dvdrw,
        Profile::DvdRam => Media::Dvdram,
        Profile::DvdPlusR | Profile::DvdPlusRDl => Media::DvdPlusR,
        Profile::DvdPlusRw => Media::DvdPlusRw,
        Profile::BdR => Media::Bdr,
        Profile::BdRe => Media::Bdre,
        Profile::Rom | Profile::DvdRLayerJump | Profile::Unknown => Media::Dvd,
    }
}

/// What a disc needs before it can take a volume.
pub struct Preparation<'a> {
    optical: &'a Optical,
    blank: bool,
    format: Option<Format>,
}

impl<'a> Preparation<'a> {
    /// Works out what the disc needs for `layout`, or says why the two do not go together.
    pub fn new(optical: &'a Optical, layout: &Layout) -> Result<Self> {
        use Profile::*;
        let disc = optical.disc();
        if disc.write_mode == WriteMode::None {
            disc.check_writable()?;
        }
        let is_blank = disc.status == Status::Blank || optical.size() == 0;
        let can_blank = matches!(disc.profile, CdRw | DvdRw | DvdRwSequential);
        let is_pow = layout.access == access::PSEUDO_OVERWRITABLE;
        let (mut blank, mut format) = (false, None);
        if disc.is_write_once() && !can_blank {
            ensure!(is_blank, "the disc is not blank, and cannot be erased");
            disc.check_writable()?;
            if layout.closed {
                disc.check_closing(false)?;
            }
            let was_pow = disc.write_mode == WriteMode::PseudoOverwrite;
            ensure!(
                is_pow || !was_pow,
                "the disc is formatted for pseudo-overwrite"
            );
            ensure!(
                layout.vat || (is_pow && disc.profile == BdR),
                "a write-once disc needs a volume with a VAT; for any other, make an image and burn that"
            );
            format = (is_pow && !was_pow).then_some(Format::PseudoOverwrite);
        } else if layout.vat {
            ensure!(
                can_blank,
                "this kind of disc cannot take a volume with a VAT"
            );
            // After a quick blank, a DVD-RW can be written only in one go.
            let quickly_blanked = disc.profile == DvdRwSequential && disc.check_writable().is_err();
            blank = disc.status != Status::Blank || quickly_blanked;
        } else {
            ensure!(!is_pow, "only a BD-R can be formatted for pseudo-overwrite");
            let wanted = match layout.media {
                Media::Mrw => Format::MountRainier,
                _ => Format::Rewritable,
            };
            let is_formatted = !is_blank
                && !disc.is_write_once()
                && (disc.profile != CdRw || disc.packet == CD_PACKET)
                && !optical.drive().is_partly_formatted(disc)?;
            if !is_formatted || disc.mount_rainier != (wanted == Format::MountRainier) {
                blank = can_blank && !is_blank && disc.profile != DvdRw;
                format = Some(wanted);
            } else {
                disc.check_writable()?;
            }
        }
        ensure!(
            layout.size.length() == SECTOR_SIZE || !(layout.vat || is_pow || layout.tables != 0),
            "this kind of volume needs blocks of {SECTOR_SIZE} bytes on a disc"
        );
        let packet = match disc.profile {
            CdRw if !layout.vat => CD_PACKET,
            _ if disc.profile.is_cd() => 1,
            _ => disc.packet,
        };
        ensure!(
            layout.packet % packet == 0 || !(layout.vat || is_pow || layout.tables != 0),
            "this disc needs a packet length of {packet}"
        );
        if can_blank && !layout.vat && layout.media != Media::Mrw {
            optical.drive().check_packet(packet)?;
        }
        Ok(Self {
            optical,
            blank,
            format,
        })
    }

    /// Tells whether preparing the disc erases it.
    pub fn erases(&self) -> bool {
        self.optical.size() != 0 && (self.blank || self.format.is_some())
    }

    /// Tells whether the disc has to be formatted.
    pub fn formats(&self) -> bool {
        self.format.is_some()
    }

    /// Tells whether `error` shows a DVD-RW to be blanked quickly, which some drives do not say.
    fn needs_whole_blank(&self, error: &anyhow::Error) -> bool {
        const ILLEGAL_MODE: u8 = 0x64;
        let mut faults = error.chain().filter_map(|cause| {
            let inner = cause.downcast_ref().and_then(io::Error::get_ref);
            cause
                .downcast_ref::<Fault>()
                .or(inner.and_then(|inner| inner.downcast_ref()))
        });
        self.optical.disc().profile == Profile::DvdRwSequential
            && !self.blank
            && self.format.is_none()
            && faults
                .any(|fault| fault.kind == FaultKind::Refused && fault.sense.code == ILLEGAL_MODE)
    }

    /// The sectors that the disc has, once it is as `disc` describes it.
    fn sectors_of(&self, disc: &Disc) -> Result<u64> {
        let drive = self.optical.drive();
        Ok(if disc.is_write_once() {
            drive.track(1).map(|track| track.next.0 + track.free)?
        } else {
            drive.last_session(disc)?.unwrap_or_default().end.0
        })
    }

    /// The bytes that the disc will have, by the drive's estimate.
    pub fn expected_size(&self) -> Result<u64> {
        let drive = self.optical.drive();
        let sectors = match (self.format, self.blank) {
            (Some(format), _) => drive.format_capacity(format)?,
            (None, true) => drive.format_capacity(Format::Rewritable)?,
            (None, false) => self.sectors_of(self.optical.disc())?,
        };
        Ok(sectors * SECTOR_SIZE as u64)
    }

    /// Prepares the disc, and records `plan` on it.
    pub fn record(&self, plan: &mut Plan, how: Recipe, progress: &dyn Fn(u64, u64)) -> Result<()> {
        let drive = self.optical.drive();
        plan.in_drive = true;
        let is_pow = plan.layout.access == access::PSEUDO_OVERWRITABLE;
        ensure!(
            !is_pow || how.blocks.is_none(),
            "a volume for pseudo-overwrite has to fill its disc"
        );
        ensure!(
            !how.certify || !(plan.layout.vat || is_pow),
            "only a disc for rewriting can be certified"
        );
        if self.blank || self.format.is_some() || how.certify {
            ensure!(
                how.area != BootArea::Preserve,
                "the boot area cannot be preserved on a disc that is formatted or certified"
            );
            // Read all the files first, so that an unreadable one does not waste the disc.
            plan.rehearse(how.area)?;
        }
        drive.lock_door()?;
        if self.blank {
            let whole = plan.layout.vat && !self.optical.disc().profile.is_cd();
            drive.blank(whole).context("cannot blank the disc")?;
        }
        if let Some(format) = self.format {
            drive.format(format).context("cannot format the disc")?;
        }
        let disc = drive.prepare()?;
        let sectors = self.sectors_of(&disc)?;
        let blocks = plan.layout.size.block_of(sectors * SECTOR_SIZE as u64).0;
        plan.resize(how.blocks.unwrap_or(blocks).min(blocks))?;
        if how.certify {
            let packet = u64::from(disc.packet.max(plan.layout.packet));
            plan.avoid(certify(drive, sectors, packet, progress)?)?;
        }
        match plan.burn(drive, &disc, how.area, progress) {
            Err(error) if self.needs_whole_blank(&error) => {
                drive.blank(true).context("cannot blank the disc")?;
                plan.burn(drive, &drive.prepare()?, how.area, progress)?
            }
            result => result?,
        }
        if plan.layout.closed {
            drive.close_session(false)?;
        }
        Ok(drive.finish()?)
    }
}

/// What the user has asked of the recording.
#[derive(Clone, Copy)]
pub struct Recipe {
    /// The size of the volume, if it is not to fill the disc.
    pub blocks: Option<u64>,
    /// What goes before the volume.
    pub area: BootArea,
    /// Whether to test every packet first.
    pub certify: bool,
}
