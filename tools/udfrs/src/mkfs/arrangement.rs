// SPDX-License-Identifier: GPL-2.0

//! The order of the files' data, where a player needs one.

use super::{
    blu_ray, dvd_video,
    layout::{Layout, Media},
    tree::{Content, Tree},
};
use anyhow::Result;
use udfrs_core::media::mmc::SECTOR_SIZE;

/// Where the data of a file starts.
#[derive(Clone, Copy)]
pub(super) enum Start {
    /// Right after that of the file before.
    Next,
    /// In the next ECC block.
    Aligned,
    /// At this block of the area for data.
    At(u64),
}

/// The indices of files, in the order of their data.
pub(super) type Order = Vec<(usize, Start)>;

/// Puts all the files of `tree` in order, and adds what the user should know to `notes`.
pub(super) fn arrange(tree: &mut Tree, layout: &Layout, notes: &mut Vec<String>) -> Result<Order> {
    let (mut order, mut last) = (Order::new(), Order::new());
    if layout.media == Media::DvdVideo {
        order = dvd_video::arrange(tree)?;
    } else if tree.directory(dvd_video::DIRECTORY).is_some() && layout.media == Media::Dvd {
        notes.push("the tree has VIDEO_TS; a player needs -m dvd-video for that".into());
    }
    if tree.directory(blu_ray::DIRECTORY).is_some() {
        if layout.media == Media::Bd {
            last = blu_ray::arrange(tree, notes);
        }
        if layout.size.length() != SECTOR_SIZE || layout.vat || layout.tables != 0 {
            let note = "the tree has BDMV; a player needs an image of -m bd, with 2048-byte blocks";
            notes.push(note.into());
        }
    }
    // The list of sums can be written only after the files in it.
    let is_list = |&index: &usize| matches!(tree.nodes[index].content, Content::Checksums(_));
    last.extend(
        (0..tree.nodes.len())
            .find(is_list)
            .map(|at| (at, Start::Next)),
    );

    let mut is_ordered = vec![false; tree.nodes.len()];
    for &(index, _) in order.iter().chain(&last) {
        is_ordered[index] = true;
    }
    let others = (0..tree.nodes.len()).filter(|&index| !is_ordered[index]);
    order.extend(others.map(|index| (index, Start::Next)).chain(last));
    Ok(order)
}
