// SPDX-License-Identifier: GPL-2.0

//! INQUIRY and GET CONFIGURATION.

use super::{
    wire::{flag, put16, with_length, Cdb},
    Drive,
};
use crate::{
    disc::Layout,
    profile::Family,
    sense::{require, Outcome},
    Habit,
    Profile::{self, *},
    Sense, Storage, SECTOR,
};

const READER_PROFILES: &[u16] = &[0x40, 0x10, 0x08];
const WRITER_PROFILES: &[u16] = &[
    0x43, 0x41, 0x40, 0x2b, 0x1b, 0x1a, 0x15, 0x14, 0x13, 0x12, 0x11, 0x10, 0x0a, 0x09, 0x08,
];

struct Feature {
    code: u16,
    version: u8,
    /// None for a feature that is current whatever the disc.
    current: Option<bool>,
    data: Vec<u8>,
}

fn feature(code: u16, version: u8, current: impl Into<Option<bool>>, data: &[u8]) -> Feature {
    Feature {
        code,
        version,
        current: current.into(),
        data: data.into(),
    }
}

/// The block size and the blocking, as two features hold them.
fn blocking(layout: Option<&Layout>) -> Vec<u8> {
    let unit = layout.map_or(0, |layout| layout.unit(0).len() as u16);
    [
        &(SECTOR as u32).to_be_bytes()[..],
        &unit.to_be_bytes(),
        &[1, 0],
    ]
    .concat()
}

impl<S: Storage> Drive<S> {
    pub(super) fn inquiry(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        require(
            !cdb.bit(1, 0),
            Sense::INVALID_FIELD,
            "no vital product data",
        )?;
        // A removable CD/DVD device that claims no version of SCSI, as ATAPI drives do.
        let header = [0x05, 0x80, 0x00, 0x32, 31, 0, 0, 0];
        let product = if self.writes() {
            b"RECORDER        "
        } else {
            b"READER          "
        };
        Ok([&header[..], b"UDFRS   ", product, b"1.00"].concat())
    }

    /// Linux lets a Mount Rainier writer open no other disc for writing, so the drive is one
    /// only while it holds such a disc.
    pub(super) fn knows_mount_rainier(&self) -> bool {
        self.layout().is_ok_and(|layout| layout.profile == CdMrw)
    }

    fn current_profile(&self) -> u16 {
        let Ok(layout) = self.layout() else { return 0 };
        match layout.profile {
            profile if !self.writes() => match profile.family() {
                Family::Cd => 0x08,
                Family::Dvd => 0x10,
                Family::Bd => 0x40,
            },
            CdR => 0x09,
            CdRw | CdMrw => 0x0a,
            DvdR => 0x11,
            DvdRDl => 0x15,
            DvdRam => 0x12,
            DvdRw if layout.format.is_some() => 0x13,
            DvdRw => 0x14,
            DvdPlusRw => 0x1a,
            DvdPlusR => 0x1b,
            DvdPlusRDl => 0x2b,
            BdR | BdRPow => 0x41,
            BdRe => 0x43,
        }
    }

    fn reading_features(&self, layout: Option<&Layout>) -> Vec<Feature> {
        let known = if self.writes() {
            WRITER_PROFILES
        } else {
            READER_PROFILES
        };
        let entry = |&code: &u16| [0, code as u8, flag(code == self.current_profile(), 1), 0];
        let profiles: Vec<u8> = known.iter().flat_map(entry).collect();
        let family = |family| layout.is_some_and(|layout| layout.profile.family() == family);
        let readable = layout.is_some_and(|layout| !layout.is_blank());
        let mut bd_classes = [0; 28];
        (bd_classes[5], bd_classes[13], bd_classes[21]) = (4, 2, 2);
        let mut features = vec![
            feature(0x0000, 0, None, &profiles),
            // Core, on a SCSI interface.
            feature(0x0001, 2, None, &[0, 0, 0, 1, 1, 0, 0, 0]),
            // Morphing, and a removable medium in a tray that locks.
            feature(0x0002, 1, None, &[0; 4]),
            feature(0x0003, 0, None, &[0x29, 0, 0, 0]),
            // Random readable, multi-read, and the reading of CD, DVD and BD.
            feature(0x0010, 0, readable, &blocking(layout)),
            feature(0x001d, 0, family(Family::Cd), &[]),
            feature(0x001e, 2, family(Family::Cd), &[0; 4]),
            feature(0x001f, 1, family(Family::Dvd), &[0; 4]),
            feature(0x0040, 1, family(Family::Bd), &bd_classes),
            // Real-time streaming.
            feature(0x0107, 4, layout.is_some(), &[0x1f, 0, 0, 0]),
        ];
        if self.knows_mount_rainier() {
            let formatted = layout.is_some_and(|layout| layout.format.is_some());
            features.push(feature(
                0x0028,
                1,
                formatted,
                &[flag(self.writes(), 1), 0, 0, 0],
            ));
        }
        features
    }

    fn writing_features(&self, layout: Option<&Layout>) -> Vec<Feature> {
        let is = |profiles: &[Profile]| layout.is_some_and(|l| profiles.contains(&l.profile));
        let formatted = layout.is_some_and(|layout| layout.format.is_some());
        let appendable = layout.is_some_and(|layout| !layout.finalised) && !formatted;
        let cd = is(&[CdR, CdRw, CdMrw]);
        let random = formatted && is(&[CdMrw, DvdPlusRw, DvdRam, BdRe]);
        let last = layout
            .filter(|_| random)
            .map_or(0, |layout| layout.capacity() - 1);
        let in_one_go = layout.is_some_and(|layout| layout.quickly_blanked)
            && !self.has(Habit::HidesQuickBlank);
        let incremental =
            appendable && !in_one_go && (cd || is(&[DvdR, DvdRDl, DvdRw, BdR, BdRPow]));
        let link = if cd {
            7
        } else {
            flag(is(&[DvdR, DvdRDl, DvdRw]), 16)
        };
        let formattable =
            layout.is_some_and(|l| l.profile.rewritable() || l.profile == BdR && l.is_blank());
        let mut bd_classes = [0; 20];
        (bd_classes[5], bd_classes[13]) = (4, 2);
        vec![
            // Random writable.
            feature(
                0x0020,
                1,
                random,
                &[&last.to_be_bytes()[..], &blocking(layout)].concat(),
            ),
            // Incremental streaming writable: mode 1 and mode 2 form 1, and one link size.
            feature(
                0x0021,
                3,
                incremental,
                &[5, 0, 1 | flag(is(&[BdR, BdRPow]), 2), 1, link, 0, 0, 0],
            ),
            feature(0x0023, 1, formattable, &[0; 8]),
            // Hardware defect management.
            feature(
                0x0024,
                1,
                layout.is_some_and(Layout::manages_defects),
                &[flag(!cd, 0x80), 0, 0, 0],
            ),
            // Restricted overwrite.
            feature(0x0026, 0, formatted && is(&[CdRw]), &[]),
            feature(0x002a, 1, is(&[DvdPlusRw]), &[1, 0, 0, 0]),
            feature(0x002b, 0, is(&[DvdPlusR]), &[1, 0, 0, 0]),
            // Rigid restricted overwrite, with the intermediate state and BLANK.
            feature(0x002c, 0, formatted && is(&[DvdRw]), &[3, 0, 0, 0]),
            // CD track-at-once, DVD-R and DVD-RW writing, and CD-RW writing.
            feature(0x002d, 2, appendable && cd, &[0x42, 0, 5, 0]),
            feature(
                0x002f,
                1,
                appendable && is(&[DvdR, DvdRDl, DvdRw]),
                &[0x42, 0, 0, 0],
            ),
            feature(0x0037, 0, is(&[CdRw, CdMrw]), &[0, 3, 0, 0]),
            feature(0x0038, 0, appendable && is(&[BdRPow]), &[0; 4]),
            feature(0x003b, 0, is(&[DvdPlusRDl]), &[1, 0, 0, 0]),
            feature(0x0041, 0, is(&[BdR, BdRPow, BdRe]), &bd_classes),
        ]
    }

    pub(super) fn configuration(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const ONLY_CURRENT: u8 = 1;
        const ONLY_ONE: u8 = 2;
        let (request, first) = (cdb.0[1] & 3, cdb.u16(2) as u16);
        require(
            request <= ONLY_ONE,
            Sense::INVALID_FIELD,
            "no such request type",
        )?;
        let layout = self.layout().ok();
        let mut features = self.reading_features(layout);
        if self.writes() {
            features.extend(self.writing_features(layout));
        }
        if self.has(Habit::OmitsRestrictedOverwrite) {
            features.retain(|feature| feature.code != 0x0026);
        }
        if self.has(Habit::ClaimsDefectManagement) && layout.is_some_and(|l| l.profile == CdRw) {
            for feature in features.iter_mut().filter(|f| f.code == 0x0024) {
                feature.current = Some(true);
            }
        }
        features.sort_by_key(|feature| feature.code);
        features.retain(|feature| match request {
            ONLY_ONE => feature.code == first,
            ONLY_CURRENT => feature.code >= first && feature.current != Some(false),
            _ => feature.code >= first,
        });
        let mut data = vec![0; 8];
        put16(&mut data, 6, self.current_profile().into());
        for feature in features {
            data.extend(feature.code.to_be_bytes());
            data.push((feature.version << 2) | feature.current.map_or(3, u8::from));
            data.push(feature.data.len() as u8);
            data.extend(feature.data);
        }
        Ok(with_length(data, 4))
    }
}
