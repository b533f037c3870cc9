// SPDX-License-Identifier: GPL-2.0

//! Whether an entry that no name leads to is that of a current file.
//!
//! Many systems leave the entry of a deleted file as it was, and a new format leaves most entries
//! of the old one.

use super::{
    catalog::spans,
    volume::{Layer, Volume},
};
use crate::{
    disc::{file::File, space::free_in},
    finding::Findings,
    runs::{run_at, Runs},
};
use udfrs_core::format::{address::BlockAddress, extent::ExtentKind};

/// What an entry is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Current,
    /// There is no telling.
    Unproven,
    /// That of a deleted file, or of an earlier format.
    Stale,
}

/// What a volume says of the blocks and files that it has.
#[derive(Default)]
pub struct Evidence {
    /// The free blocks of each partition, where the record of them can be trusted.
    free: Vec<Option<Runs>>,
    /// Whether the tree has no gap that a current file could be behind.
    is_whole: bool,
    /// The unique IDs that have been met on a volume that was made in one go.
    ids: Runs,
}

impl Evidence {
    /// Reads the record of free space. The tree `is_whole`, or has gaps.
    pub fn gather(&mut self, volume: &Volume<'_>, is_whole: bool) {
        let disc = &volume.disc;
        let maps = disc.read_space(&mut Findings::default());
        let is_closed = disc.integrity.is_some() && !disc.state().open;
        let free = |partition| free_in(&maps, partition as u16).filter(|_| is_closed);
        self.free = (0..disc.partitions.len()).map(free).collect();
        self.is_whole = is_whole;
    }

    /// Notes a file that has been taken.
    pub fn note(&mut self, volume: &Volume<'_>, file: &File) {
        if volume.disc.is_mastered() {
            let id = file.unique_id();
            self.ids.insert(id..id.saturating_add(1));
        }
    }

    /// Tells whether any of `blocks` blocks from `address` on is free, if that is known.
    pub fn is_free(&self, address: BlockAddress, blocks: u64) -> Option<bool> {
        let free = self.free.get(usize::from(address.partition))?.as_ref()?;
        Some(free.touches(&run_at(address, blocks)))
    }

    /// Judges `file`. The bytes of `data` belong to other files.
    pub fn judge(&self, volume: &Volume<'_>, data: &Runs, file: &File) -> Standing {
        let disc = &volume.disc;
        let is_free = self.is_free(file.address, 1);
        if file.link_count() == 0 || is_free.unwrap_or(self.is_whole) {
            return Standing::Stale;
        }
        let id = file.unique_id();
        let next = (disc.integrity.as_ref()).map(|integrity| integrity.head.next_unique_id.get());
        let is_vouched = match volume.layer {
            // udfrs takes a deleted file out of the VAT.
            Layer::Vat => disc.vat.is_some() && disc.state().ours,
            _ if next.is_none_or(|next| id >= next) => false,
            _ if disc.is_mastered() => {
                let in_session = disc
                    .sector(file.address, 0)
                    .is_ok_and(|at| at >= disc.session);
                in_session && !self.ids.touches(&(id..id + 1))
            }
            _ => is_free.is_some(),
        };
        let is_reused = file.extents.iter().any(|extent| {
            let blocks = disc.size.blocks(extent.bytes.into());
            extent.kind != ExtentKind::Hole && self.is_free(extent.address, blocks) == Some(true)
        });
        let mut own = spans(disc, file).filter_map(|span| span.on_medium());
        if is_vouched && !is_reused && !own.any(|bytes| data.touches(&bytes)) {
            Standing::Current
        } else {
            Standing::Unproven
        }
    }
}
