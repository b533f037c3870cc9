// SPDX-License-Identifier: GPL-2.0

//! Blanking and formatting. Both destroy what the disc holds.

use super::{
    command, number, record::Parameters, Data, Disc, Drive, Fault, FaultKind, Profile, Status,
    WriteMode, SLOW, WHOLE_DISC,
};
use crate::format::error::{self, Error, ErrorKind};

const FORMAT_UNIT: u8 = 0x04;
const READ_FORMAT_CAPACITIES: u8 = 0x23;
const BLANK: u8 = 0xa1;

const FULL: u8 = 0x00;
const PACKETS: u8 = 0x10;
const MOUNT_RAINIER: u8 = 0x24;
const DVD_PLUS_RW: u8 = 0x26;

/// The flags of FORMAT UNIT that say how its parameter list is laid out.
const HAS_PARAMETERS: u8 = 0x11;
const HAS_OLD_PARAMETERS: u8 = 0x17;
/// The start of that list: the Immed bit, and one descriptor.
const LIST_HEADER: [u8; 4] = [0, 0x02, 0, 8];

/// The sectors in a packet of a CD-RW (UDF 6.10.2.1).
pub const CD_PACKET: u32 = 32;

/// A format, in the drive's terms.
struct Descriptor {
    sectors: u32,
    kind: u8,
    parameter: u32,
}

/// What a disc is formatted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Rewriting, in the way that is usual for its kind.
    Rewritable,
    /// Mount Rainier.
    MountRainier,
    /// Pseudo-overwrite, on a blank BD-R. It cannot be undone.
    PseudoOverwrite,
}

impl Drive<'_> {
    /// Blanks a CD-RW or DVD-RW: fully if `whole`, or else minimally, leaving the data area.
    pub fn blank(&self, whole: bool) -> Result<(), Fault> {
        const IMMEDIATE: u8 = 0x10;
        let mut cdb = [0; 12];
        cdb[0] = BLANK;
        cdb[1] = IMMEDIATE | u8::from(!whole);
        self.send(&cdb, Data::None, SLOW)?;
        self.await_immediate("blanking")
    }

    /// Returns the first of the drive's format descriptors that has this type.
    fn offered_format(&self, kind: u8) -> Result<Option<[u8; 8]>, Fault> {
        let mut reply = [0; 252];
        let cdb = command(READ_FORMAT_CAPACITIES, 0, 0, 0);
        let length = |head: &[u8]| 4 + usize::from(head[3]);
        self.ask_exactly(cdb, &mut reply, 12, length, 12)?;
        // The first descriptor is that of the disc as it is.
        let descriptors = reply[4..].chunks_exact(8).take(usize::from(reply[3]) / 8);
        let found = descriptors.skip(1).find(|found| found[4] >> 2 == kind);
        Ok(found.and_then(|found| found.try_into().ok()))
    }

    /// Finds the format descriptor that gives a disc of this `profile` that `format`.
    fn descriptor(&self, profile: Profile, format: Format) -> error::Result<Descriptor> {
        const NOT_OFFERED: Error = Error::new(
            ErrorKind::Unsupported,
            "the drive cannot give this disc that format",
        );

        use Profile::*;
        // Without a parameter of its own, a format takes the one that the drive offers.
        let (kind, parameter) = match (format, profile) {
            (Format::Rewritable, CdRw) => (PACKETS, Some(CD_PACKET)),
            (Format::Rewritable, DvdPlusRw) => (DVD_PLUS_RW, Some(0)),
            (Format::Rewritable, DvdRw | DvdRwSequential | DvdRam | BdRe) => (FULL, None),
            (Format::MountRainier, CdRw | DvdPlusRw) => (MOUNT_RAINIER, Some(0)),
            (Format::PseudoOverwrite, BdR) => (FULL, None),
            _ => return Err(NOT_OFFERED),
        };
        let offered = self.offered_format(kind)?.ok_or(NOT_OFFERED)?;
        let sectors = match number(&offered, 0, 4) {
            sectors if kind == PACKETS => sectors - sectors % CD_PACKET,
            sectors => sectors,
        };
        if sectors == 0 {
            return Err(Fault::new(FaultKind::Garbled).into());
        }
        Ok(Descriptor {
            sectors,
            kind,
            parameter: parameter.unwrap_or(number(&offered, 5, 3)),
        })
    }

    /// The sectors that the drive expects the disc to have in this format. Nothing changes.
    pub fn format_capacity(&self, format: Format) -> error::Result<u64> {
        Ok(self
            .descriptor(self.disc()?.profile, format)?
            .sectors
            .into())
    }

    /// Formats the whole disc. On DVD+RW and Mount Rainier that goes on in the background.
    pub fn format(&self, format: Format) -> error::Result {
        let profile = self.disc()?.profile;
        if profile.is_cd() && format == Format::Rewritable {
            let parameters = Parameters {
                fixed_packet: Some(CD_PACKET),
                copy_permitted: false,
                mode_2: false,
                more_sessions: false,
            };
            self.set_parameters(profile, parameters)?;
        }
        let mut wanted = self.descriptor(profile, format)?;
        if wanted.kind == MOUNT_RAINIER {
            wanted.sectors = u32::MAX;
        }
        match self.start_format(&wanted) {
            Err(fault) if fault.kind == FaultKind::Refused && wanted.kind == PACKETS => {
                // The first refusal says more, as few drives know the old form.
                self.start_old_format(wanted.sectors).or(Err(fault))?
            }
            result => result?,
        }
        Ok(self.await_immediate("formatting")?)
    }

    fn start_format(&self, wanted: &Descriptor) -> Result<(), Fault> {
        let mut list = [0; 12];
        list[..4].copy_from_slice(&LIST_HEADER);
        list[4..8].copy_from_slice(&wanted.sectors.to_be_bytes());
        list[8..].copy_from_slice(&wanted.parameter.to_be_bytes());
        // The subtype, in the low bits, is 0. On BD-R that is the one for pseudo-overwrite.
        list[8] = wanted.kind << 2;
        let cdb = [FORMAT_UNIT, HAS_PARAMETERS, 0, 0, 0, 0];
        self.send(&cdb, Data::Out(&list), WHOLE_DISC).map(drop)
    }

    /// Formats a CD-RW in the way of MMC-1, where only the write parameters give the packet length.
    fn start_old_format(&self, sectors: u32) -> Result<(), Fault> {
        let mut list = [0; 16];
        list[..4].copy_from_slice(&LIST_HEADER);
        list[12..].copy_from_slice(&sectors.to_be_bytes());
        let cdb = [FORMAT_UNIT, HAS_OLD_PARAMETERS, 0, 0, 0, 0];
        self.send(&cdb, Data::Out(&list), WHOLE_DISC).map(drop)
    }

    /// Has a suspended background format go on. Not every drive does so when a write needs it.
    pub(super) fn resume_format(&self, disc: &Disc) -> Result<(), Fault> {
        const RESTART: u32 = 1;
        let kind = match disc.profile {
            _ if disc.mount_rainier => MOUNT_RAINIER,
            Profile::DvdPlusRw => DVD_PLUS_RW,
            _ => return Ok(()),
        };
        let restart = Descriptor {
            sectors: u32::MAX,
            kind,
            parameter: RESTART,
        };
        match self.start_format(&restart) {
            Ok(()) => self.await_immediate("formatting"),
            // The drive may yet resume by itself.
            Err(fault) if fault.kind == FaultKind::Refused => Ok(()),
            Err(fault) => Err(fault),
        }
    }

    /// Tells whether the disc is formatted in packets, but only in part. Burning programs format
    /// a DVD-RW only as far as they write.
    pub fn is_partly_formatted(&self, disc: &Disc) -> error::Result<bool> {
        if disc.write_mode != WriteMode::Packets {
            return Ok(false);
        }
        if disc.profile == Profile::DvdRw && disc.status == Status::Open {
            return Ok(true);
        }
        let whole = match self.descriptor(disc.profile, Format::Rewritable) {
            Err(error) if error.kind == ErrorKind::Unsupported => return Ok(false),
            offered => u64::from(offered?.sectors),
        };
        // Programs differ by a few packets on how much a disc takes.
        Ok(self.capacity()? < whole - whole / 100)
    }
}
