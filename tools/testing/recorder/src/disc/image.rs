// SPDX-License-Identifier: GPL-2.0

//! Flat images: sector N at byte 2048 × N.

use super::{Disc, Layout, Mode};
use crate::{bytes, profile::Family, sectors, Storage, SECTOR};
use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

/// Sectors copied at a time.
const PIECE: u32 = 512;

impl<S: Storage> Disc<S> {
    /// Records `image` on an empty disc, which must be formatted if it is to be overwritten.
    ///
    /// A sequential disc gets one open track that ends with the last sector that is not zero.
    /// A BD-R is first split at each of `splits`, and each of its tracks is recorded so.
    pub fn load(&mut self, image: &[u8], splits: &[u32]) -> io::Result<()> {
        let layout = &self.layout;
        let usable = layout.format.is_some() || layout.is_blank() && !layout.profile.needs_format();
        if !usable || image.len() % SECTOR != 0 {
            return Err(io::Error::other("needs whole sectors, and a writable disc"));
        }
        if used(image).len() > bytes(layout.capacity()) {
            return Err(io::Error::other("the image is larger than the disc"));
        }
        if !splits.is_empty() && layout.profile.family() != Family::Bd {
            return Err(io::Error::other("only a BD-R can be split"));
        }
        if layout.format.is_some() {
            let pieces = image.chunks(bytes(layout.profile.packet()));
            for (start, piece) in (0..).step_by(layout.profile.packet() as usize).zip(pieces) {
                if !used(piece).is_empty() {
                    self.record(start, piece)?;
                }
            }
            return Ok(());
        }
        for &sector in splits {
            self.change(|layout| layout.split(sector))??;
        }
        let mode = match self.profile() {
            _ if self.layout.is_cd() => Mode::VariablePackets,
            profile if profile.uses_write_parameters() => Mode::Incremental,
            _ => Mode::Seamless,
        };
        for index in 0..self.layout.tracks.len() {
            let track = &mut self.layout.tracks[index];
            let (start, end) = (track.start, track.end.min(sectors(image)));
            let data = used(image.get(bytes(start)..bytes(end)).unwrap_or_default());
            if !data.is_empty() {
                track.mode = Some(mode);
                self.record(start, data)?;
                self.end_recording()?;
            }
        }
        Ok(())
    }

    /// Closes the open tracks and their session, as another recorder might have.
    pub fn close(&mut self, finalise: bool) -> io::Result<()> {
        let close = |layout: &mut Layout| {
            (0..layout.tracks.len()).for_each(|index| layout.close_track(index));
            layout.close_session(finalise)
        };
        Ok(self.change(close)??)
    }

    /// Returns the flat image, in which unreadable sectors are zero.
    ///
    /// It ends with the last recorded sector or, on a formatted disc, with the capacity.
    pub fn image(&self) -> io::Result<Vec<u8>> {
        let mut image = vec![0; bytes(self.layout.image_size())];
        self.read_raw(0, &mut image)?;
        Ok(image)
    }

    /// Writes the flat image to a sparse file.
    pub fn export(&self, path: &Path) -> io::Result<()> {
        let file = File::create(path)?;
        self.each_stored(|start, data| file.write_all_at(data, bytes(start) as u64))?;
        file.set_len(bytes(self.layout.image_size()) as u64)
    }

    pub(super) fn each_stored(
        &self,
        mut visit: impl FnMut(u32, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; bytes(PIECE)];
        for range in self.layout.stored.iter() {
            for start in range.clone().step_by(PIECE as usize) {
                let piece = &mut buffer[..bytes(PIECE.min(range.end - start))];
                self.storage.read(start, piece)?;
                visit(start, piece)?;
            }
        }
        Ok(())
    }
}

/// Returns `data` without the sectors of zeros at its end.
fn used(data: &[u8]) -> &[u8] {
    let last = data
        .chunks(SECTOR)
        .rposition(|sector| sector != [0; SECTOR]);
    &data[..last.map_or(0, |last| (last + 1) * SECTOR)]
}
