// SPDX-License-Identifier: GPL-2.0

//! Mode pages, above all the write parameters.

use super::{
    opcode::{MODE_SELECT_6, MODE_SENSE_6},
    structure::SPEED,
    wire::{flag, number, put16, with_length, Cdb},
    Drive,
};
use crate::{
    disc::Mode,
    profile::Family,
    sense::{require, Outcome},
    Profile, Sense, Storage,
};

const ERROR_RECOVERY: u8 = 0x01;
const MOUNT_RAINIER: u8 = 0x03;
const WRITE_PARAMETERS: u8 = 0x05;
const CACHING: u8 = 0x08;
const CAPABILITIES: u8 = 0x2a;
const ALL: u8 = 0x3f;

const PACKET: u8 = 0;
const TRACK_AT_ONCE: u8 = 1;
const SESSION_AT_ONCE: u8 = 2;

const MODE_1: u8 = 8;
const MODE_2_FORM_1: u8 = 10;

/// The pages that the host can change. A change of disc resets them.
#[derive(Clone)]
pub(super) struct Pages {
    error_recovery: [u8; 12],
    write: [u8; 52],
}

impl Default for Pages {
    fn default() -> Self {
        let mut write = [0; 52];
        write[..5].copy_from_slice(&[WRITE_PARAMETERS, 50, TRACK_AT_ONCE, 4, MODE_1]);
        // The pause before an audio track.
        put16(&mut write, 14, 150);
        Self {
            error_recovery: [ERROR_RECOVERY, 10, 0x80, 8, 0, 0, 0, 0, 8, 0, 0, 0],
            write,
        }
    }
}

impl Pages {
    pub fn allows_next_session(&self) -> bool {
        self.write[3] >> 6 == 3
    }

    /// Tells track mode 7 from 5.
    pub fn permits_copying(&self) -> bool {
        self.write[3] & 2 != 0
    }

    /// Returns how the write parameters would have a disc of `profile` recorded.
    pub fn mode(&self, profile: Profile) -> Outcome<Mode> {
        if !profile.uses_write_parameters() {
            return Ok(Mode::Seamless);
        }
        let page = &self.write;
        let check = |condition, why| require(condition, Sense::ILLEGAL_MODE, why);
        let write_type = page[2] & 0xf;
        if profile.family() == Family::Dvd {
            let link_size_valid = page[2] & 0x20 != 0;
            check(
                write_type != TRACK_AT_ONCE,
                "the write type is track-at-once",
            )?;
            if write_type == SESSION_AT_ONCE {
                return Ok(Mode::DiscAtOnce);
            }
            check(
                profile != Profile::DvdRDl || !self.allows_next_session(),
                "a DVD-R DL has only one session",
            )?;
            check(!link_size_valid || page[5] == 16, "the link size is not 16")?;
            return Ok(Mode::Incremental);
        }
        let (fixed, track_mode, size) = (page[3] & 0x20 != 0, page[3] & 0xf, number(&page[10..14]));
        check(
            matches!(page[4] & 0xf, MODE_1 | MODE_2_FORM_1),
            "blocks are not of 2048 bytes",
        )?;
        check(track_mode & 4 != 0, "the track mode is audio")?;
        if write_type == TRACK_AT_ONCE {
            return Ok(Mode::TrackAtOnce);
        }
        check(write_type == PACKET, "the drive takes no cue sheet")?;
        check(
            track_mode & 1 != 0,
            "packets need an incremental track mode, 5 or 7",
        )?;
        check(
            !fixed || (1..=1024).contains(&size),
            "no such fixed packet size",
        )?;
        Ok(if fixed {
            Mode::FixedPackets(size)
        } else {
            Mode::VariablePackets
        })
    }
}

impl<S: Storage> Drive<S> {
    fn page(&self, pages: &Pages, code: u8) -> Option<Vec<u8>> {
        match code {
            ERROR_RECOVERY => Some(pages.error_recovery.into()),
            MOUNT_RAINIER if self.knows_mount_rainier() => Some(vec![code, 6, 0, 0, 0, 0, 0, 0]),
            WRITE_PARAMETERS if self.writes() => Some(pages.write.into()),
            CACHING => Some([&[code, 10, flag(self.writes(), 4)][..], &[0; 9]].concat()),
            CAPABILITIES => Some(self.capabilities()),
            _ => None,
        }
    }

    fn capabilities(&self) -> Vec<u8> {
        let writes = self.writes();
        let mut page = vec![0; if writes { 36 } else { 32 }];
        page[0] = CAPABILITIES;
        page[1] = page.len() as u8 - 2;
        // Reads CD-R, CD-RW, method 2, DVD-ROM, DVD-R and DVD-RAM.
        page[2] = 0x3f;
        // Writes CD-R, CD-RW, DVD-R and DVD-RAM.
        page[3] = flag(writes, 0x33);
        // Multisession and both forms of mode 2; survives a buffer under-run.
        page[4] = 0x70 | flag(writes, 0x80);
        // A tray that ejects and locks.
        page[6] = 0x29 | flag(self.locked, 2);
        put16(&mut page, 8, SPEED);
        put16(
            &mut page,
            12,
            self.settings.cache.saturating_mul(2).min(0xffff),
        );
        put16(&mut page, 14, SPEED);
        if writes {
            for at in [18, 20, 28, 34] {
                put16(&mut page, at, SPEED);
            }
            put16(&mut page, 30, 1);
        }
        page
    }

    pub(super) fn mode_sense(&self, cdb: &Cdb) -> Outcome<Vec<u8>> {
        const CURRENT: u8 = 0;
        const CHANGEABLE: u8 = 1;
        let (control, wanted) = (cdb.0[2] >> 6, cdb.0[2] & 0x3f);
        let pages = match control {
            CURRENT => self.pages.clone(),
            _ => Pages::default(),
        };
        let short = cdb.0[0] == MODE_SENSE_6;
        let header = if short { 4 } else { 8 };
        let mut data = vec![0; header];
        for code in (0..ALL).filter(|&code| wanted == code || wanted == ALL) {
            if let Some(mut page) = self.page(&pages, code) {
                if control == CHANGEABLE {
                    page[2..].fill(flag(
                        matches!(code, ERROR_RECOVERY | WRITE_PARAMETERS),
                        0xff,
                    ));
                }
                data.extend(page);
            }
        }
        require(
            data.len() > header,
            Sense::INVALID_FIELD,
            "no such mode page",
        )?;
        Ok(with_length(data, if short { 1 } else { 2 }))
    }

    pub(super) fn mode_select(&mut self, cdb: &Cdb, sent: &[u8]) -> Outcome {
        let (length, header, descriptors) = match cdb.0[0] {
            MODE_SELECT_6 => (cdb.0[4].into(), 4, 3..4),
            _ => (cdb.u16(7) as usize, 8, 6..8),
        };
        let short = || Sense::PARAMETER_LIST_LENGTH.because("the list ends inside a page");
        require(
            cdb.bit(1, 4),
            Sense::INVALID_FIELD,
            "the page format bit is clear",
        )?;
        let list = sent.get(..length).ok_or_else(short)?;
        let skipped = number(list.get(descriptors).ok_or_else(short)?) as usize;
        let mut rest = list.get(header + skipped..).ok_or_else(short)?;
        let mut pages = self.pages.clone();
        while !rest.is_empty() {
            let size = usize::from(*rest.get(1).ok_or_else(short)?) + 2;
            let (page, after) = rest.split_at_checked(size).ok_or_else(short)?;
            self.select_page(&mut pages, page)?;
            rest = after;
        }
        if pages.write != self.pages.write && self.loaded().is_ok() {
            self.flush()?;
        }
        self.pages = pages;
        Ok(())
    }

    fn select_page(&self, pages: &mut Pages, page: &[u8]) -> Outcome {
        let check = |condition, why| require(condition, Sense::INVALID_PARAMETER, why);
        let code = page[0] & 0x3f;
        let current = self.page(pages, code).unwrap_or_default();
        // The write parameters may have four bytes more, which are the vendor's.
        let longer = code == WRITE_PARAMETERS && page.len() == current.len() + 4;
        check(
            page.len() == current.len() || longer,
            "no such page, or not of that length",
        )?;
        match code {
            ERROR_RECOVERY => pages.error_recovery[2..].copy_from_slice(&page[2..]),
            WRITE_PARAMETERS => {
                let cd = self.layout().is_ok_and(|layout| layout.is_cd());
                let last = if cd { TRACK_AT_ONCE } else { SESSION_AT_ONCE };
                check(page[2] & 0xf <= last, "the drive lacks that write type")?;
                check(page[2] & 0x10 == 0, "the drive does no test writes")?;
                check(page[3] >> 6 != 2, "a reserved multisession value")?;
                pages.write[2..].copy_from_slice(&page[2..52]);
            }
            _ => check(page[2..] == current[2..], "the page cannot be changed")?,
        }
        Ok(())
    }
}
