// SPDX-License-Identifier: GPL-2.0

//! Formatting and blanking.

use super::{
    wire::{number, Cdb},
    Drive,
};
use crate::{
    disc::{Format, Layout, Mode},
    sense::{require, Outcome},
    Habit,
    Profile::*,
    Sense, Storage, SECTOR,
};

const FULL: u8 = 0x00;
const PACKETS: u8 = 0x10;
const QUICK_GROW: u8 = 0x13;
const QUICK: u8 = 0x15;
const MOUNT_RAINIER: u8 = 0x24;
const PLUS_RW: u8 = 0x26;
const BD_RE_WITH_SPARES: u8 = 0x30;
const BD_R_WITH_SPARES: u8 = 0x32;

/// Returns the format types that the disc takes, each with its type-dependent parameter.
fn format_types(layout: &Layout) -> Vec<(u8, u32)> {
    let full = (FULL, SECTOR as u32);
    let packet = layout.profile.packet();
    match layout.profile {
        CdRw => vec![full, (PACKETS, packet)],
        CdMrw => vec![(MOUNT_RAINIER, 0)],
        DvdRw if layout.format.is_some() => {
            vec![
                full,
                (PACKETS, packet),
                (QUICK_GROW, packet),
                (QUICK, packet),
            ]
        }
        DvdRw => vec![full, (PACKETS, packet), (QUICK, packet)],
        DvdPlusRw => vec![full, (PLUS_RW, 0)],
        DvdRam => vec![full],
        BdRe => vec![(FULL, layout.spares), (BD_RE_WITH_SPARES, layout.spares)],
        BdR if layout.is_blank() => vec![(FULL, layout.spares), (BD_R_WITH_SPARES, 0)],
        _ => Vec::new(),
    }
}

fn descriptor(sectors: u32, kind: u8, parameter: u32) -> [u8; 8] {
    ((u64::from(sectors) << 32) | (u64::from(kind) << 24) | u64::from(parameter & 0xff_ffff))
        .to_be_bytes()
}

impl<S: Storage> Drive<S> {
    pub(super) fn format_capacities(&self) -> Outcome<Vec<u8>> {
        const UNFORMATTED: u8 = 1;
        const FORMATTED: u8 = 2;
        const UNKNOWN: u8 = 3;
        let layout = self.layout()?;
        let (sectors, state) = match layout.format {
            Some(format) if format.growing => (layout.format_capacity, UNKNOWN),
            None if layout.is_blank() && !layout.is_pow() => (layout.blank_capacity, UNFORMATTED),
            _ => (layout.image_size(), FORMATTED),
        };
        let mut data = vec![0; 4];
        data.extend(descriptor(sectors, state, SECTOR as u32));
        for (kind, parameter) in format_types(layout).into_iter().filter(|_| self.writes()) {
            let formatted = layout.format.filter(|_| kind == QUICK_GROW);
            let sectors = layout.format_capacity - formatted.map_or(0, |format| format.size);
            data.extend(descriptor(sectors, kind << 2, parameter));
        }
        data[3] = data.len() as u8 - 4;
        Ok(data)
    }

    pub(super) fn format_unit(&mut self, cdb: &Cdb, sent: &[u8]) -> Outcome {
        const IMMEDIATE: u8 = 0x02;
        const TRY_OUT: u8 = 0x04;
        let layout = self.layout()?;
        let types = format_types(layout);
        require(
            !types.is_empty(),
            Sense::INCOMPATIBLE_MEDIUM,
            "the disc takes no format",
        )?;
        require(cdb.bit(1, 4), Sense::INVALID_FIELD, "no parameter list")?;
        let (size, kind, subtype, parameter) = match cdb.0[1] & 7 {
            1 if layout.profile == CdRw && self.has(Habit::OldFormatCode) => {
                return Err(Sense::INVALID_FIELD.by_habit())
            }
            1 if sent.len() >= 12 => {
                require(
                    number(&sent[2..4]) == 8,
                    Sense::INVALID_PARAMETER,
                    "not one descriptor",
                )?;
                (
                    number(&sent[4..8]),
                    sent[8] >> 2,
                    sent[8] & 3,
                    number(&sent[9..12]),
                )
            }
            // The older form for CD-RW, with an initialisation pattern before its descriptor.
            7 if sent.len() >= 16 && layout.profile == CdRw => (number(&sent[12..16]), FULL, 0, 0),
            _ => return Err(Sense::INVALID_FIELD.because("a wrong format code or a short list")),
        };
        let offered = types.iter().any(|&(offered, _)| offered == kind);
        require(
            offered,
            Sense::INVALID_PARAMETER,
            "not a format type of this disc",
        )?;
        let size = self.format_size(kind, size, parameter)?;
        let pow = layout.profile == BdR;
        require(
            !pow || subtype == 0,
            Sense::INVALID_PARAMETER,
            "only SRM+POW is offered",
        )?;
        let restart = matches!(kind, MOUNT_RAINIER | PLUS_RW) && parameter & 1 != 0;
        let begun = layout.format.is_some();
        require(
            begun || !restart,
            Sense::SEQUENCE_ERROR,
            "no format to restart",
        )?;
        if sent[1] & TRY_OUT != 0 {
            return Ok(());
        }

        self.flush()?;
        let background = matches!(self.layout()?.profile, CdMrw | DvdPlusRw);
        let copy_permitted = self.pages.permits_copying();
        self.loaded_mut()?
            .change(|layout| match (&mut layout.format, kind) {
                (Some(_), _) if restart => {}
                (Some(format), QUICK_GROW) => format.growing = true,
                _ if pow => {
                    layout.profile = BdRPow;
                    layout.erase();
                }
                _ => {
                    layout.erase();
                    layout.tracks.clear();
                    layout.copy_permitted = copy_permitted && layout.profile == CdRw;
                    layout.format = Some(Format {
                        size,
                        growing: kind == QUICK,
                        done: if background { 0 } else { size },
                    });
                }
            })?;
        self.formatting = background;
        self.finish(
            Ok(()),
            sent[1] & IMMEDIATE != 0 && !restart,
            Sense::FORMAT_IN_PROGRESS,
        )
    }

    /// Returns the size of the area that a format descriptor asks for.
    fn format_size(&self, kind: u8, size: u32, parameter: u32) -> Outcome<u32> {
        let layout = self.layout()?;
        let (profile, capacity) = (layout.profile, layout.format_capacity);
        let packet = profile.packet();
        if !profile.restricts_overwrite() {
            let whole = kind == FULL || [0, capacity, u32::MAX].contains(&size);
            require(whole, Sense::INVALID_PARAMETER, "not the disc's capacity")?;
            return Ok(capacity);
        }
        if kind != FULL {
            require(
                parameter == packet,
                Sense::INVALID_PARAMETER,
                "a wrong packet size",
            )?;
        } else if profile == CdRw {
            let fixed = self.pages.mode(profile)? == Mode::FixedPackets(packet);
            require(
                fixed,
                Sense::ILLEGAL_MODE,
                "the write parameters ask for other packets",
            )?;
        }
        let quick = matches!(kind, QUICK | QUICK_GROW);
        let valid = size % packet == 0 && size <= capacity && (size > 0 || quick);
        require(
            valid,
            Sense::INVALID_PARAMETER,
            "not a size in whole packets that fits",
        )?;
        Ok(size)
    }

    pub(super) fn format_in_background(&mut self) -> Outcome {
        let speed = self.settings.format_speed;
        let Some(disc) = self.disc.as_mut().filter(|_| self.formatting && speed > 0) else {
            return Ok(());
        };
        self.formatting = disc.change(|layout| {
            layout.format.as_mut().is_some_and(|format| {
                format.done = format.done.saturating_add(speed).min(format.size);
                format.done < format.size
            })
        })?;
        Ok(())
    }

    pub(super) fn blank(&mut self, cdb: &Cdb) -> Outcome {
        let erasable = matches!(self.layout()?.profile, CdRw | CdMrw | DvdRw);
        require(
            erasable,
            Sense::INCOMPATIBLE_MEDIUM,
            "the disc cannot be blanked",
        )?;
        require(
            cdb.0[1] & 7 <= 1,
            Sense::INVALID_FIELD,
            "only the whole disc is blanked",
        )?;
        self.flush()?;
        self.formatting = false;
        self.loaded_mut()?.change(|layout| {
            layout.erase();
            layout.quickly_blanked = layout.profile == DvdRw && cdb.bit(1, 0);
        })?;
        self.finish(Ok(()), cdb.bit(1, 4), Sense::OPERATION_IN_PROGRESS)
    }
}
