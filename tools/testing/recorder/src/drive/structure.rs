// SPDX-License-Identifier: GPL-2.0

//! READ DISC STRUCTURE and GET PERFORMANCE, by which burning programs know a disc.

use super::{
    wire::{flag, put32, with_length, Cdb},
    Drive,
};
use crate::{
    disc::Layout,
    profile::Family,
    sense::{require, Outcome},
    Profile::*,
    Sense, Storage,
};

/// The one speed of the drive, in kB/s.
pub(super) const SPEED: u32 = 5540;

const PHYSICAL: u8 = 0x00;
const COPYRIGHT: u8 = 0x01;
const SPARE_AREA: u8 = 0x0a;
const PRE_PITS: u8 = 0x0e;
const LEAD_IN_PHYSICAL: u8 = 0x10;
const ADIP: u8 = 0x11;
const LAYER_BOUNDARY: u8 = 0x20;
const WRITE_PROTECTION: u8 = 0xc0;
const LIST: u8 = 0xff;

/// The physical number of a DVD's sector 0.
const DATA_AREA: u32 = 0x30000;

fn physical_format(layout: &Layout) -> Vec<u8> {
    let (book, layers) = match layout.profile {
        DvdRam => (0x16, 0x04),
        DvdR => (0x25, 0x02),
        DvdRDl => (0x26, 0x32),
        DvdRw => (0x32, 0x04),
        DvdPlusRw => (0x92, 0x04),
        DvdPlusRDl => (0xe1, 0x32),
        _ => (0xa1, 0x02),
    };
    let mut data = vec![0; 2048];
    data[..3].copy_from_slice(&[book, 0x0f, layers]);
    put32(&mut data, 4, DATA_AREA);
    put32(&mut data, 8, DATA_AREA + layout.blank_capacity - 1);
    if matches!(layout.profile, DvdRDl | DvdPlusRDl) {
        // The second layer runs inwards, with the addresses of the first inverted.
        put32(&mut data, 8, !DATA_AREA & 0xff_ffff);
        put32(&mut data, 12, DATA_AREA + layout.blank_capacity / 2 - 1);
    }
    data[19..30].copy_from_slice(b"UDFRS\0\0\0EMU");
    data
}

fn structure(layout: &Layout, format: u8) -> Option<Vec<u8>> {
    let profile = layout.profile;
    let dvd = profile.family() == Family::Dvd;
    let minus = matches!(profile, DvdR | DvdRDl | DvdRw);
    Some(match format {
        PHYSICAL if dvd => physical_format(layout),
        PHYSICAL => {
            let mut data = vec![0; 4096];
            data[..2].copy_from_slice(b"DI");
            data[8..11].copy_from_slice(if profile == BdRe { b"BDW" } else { b"BDR" });
            data[100..109].copy_from_slice(b"UDFRS\0EMU");
            data
        }
        COPYRIGHT if dvd => vec![0; 4],
        SPARE_AREA if layout.manages_defects() => {
            let spare = (layout.spares.saturating_mul(profile.packet())).to_be_bytes();
            if dvd {
                [spare, [0; 4], [0; 4]].concat()
            } else {
                [[0; 4], spare, spare].concat()
            }
        }
        PRE_PITS if minus => {
            let mut data = vec![0; 64];
            (0..5).for_each(|field| data[8 * field] = field as u8 + 1);
            data[17..22].copy_from_slice(b"UDFRS");
            data
        }
        LEAD_IN_PHYSICAL if minus => physical_format(layout),
        ADIP if profile.is_plus_r() || profile == DvdPlusRw => {
            physical_format(layout)[..256].into()
        }
        LAYER_BOUNDARY if profile == DvdPlusRDl => [
            [flag(!layout.is_blank(), 0x80), 0, 0, 0],
            (layout.blank_capacity / 2).to_be_bytes(),
        ]
        .concat(),
        WRITE_PROTECTION => vec![0; 4],
        _ => return None,
    })
}

impl<S: Storage> Drive<S> {
    pub(super) fn disc_structure(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        let layout = self.layout()?;
        let format = cdb.0[7];
        let family = if cdb.0[1] & 0xf == 1 {
            Family::Bd
        } else {
            Family::Dvd
        };
        let matches =
            layout.profile.family() == family || format >= WRITE_PROTECTION && !layout.is_cd();
        require(matches, Sense::INCOMPATIBLE_MEDIUM, "another kind of disc")?;
        let entry = |format| {
            let [high, low] = (structure(layout, format)?.len() as u16 + 4).to_be_bytes();
            Some([format, 0x40, high, low])
        };
        let body = match format {
            LIST => Some((0..LIST).filter_map(entry).flatten().collect()),
            _ => structure(layout, format),
        };
        let body = body.ok_or_else(|| Sense::INVALID_FIELD.because("no such structure"))?;
        Ok(with_length([vec![0; 4], body].concat(), 2))
    }

    pub(super) fn performance(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const NOMINAL: u8 = 0;
        const WRITE_SPEEDS: u8 = 3;
        let last = self.layout()?.capacity() - 1;
        let (kind, descriptor) = match cdb.0[10] {
            NOMINAL => (flag(cdb.bit(1, 2), 2), [0, SPEED, last, SPEED]),
            WRITE_SPEEDS => (0, [0, last, SPEED, SPEED]),
            _ => return Err(Sense::INVALID_FIELD.because("no such type of performance")),
        };
        let mut data = vec![0, 0, 0, 0, kind, 0, 0, 0];
        data.extend(descriptor.into_iter().flat_map(u32::to_be_bytes));
        Ok(with_length(data, 4))
    }
}
