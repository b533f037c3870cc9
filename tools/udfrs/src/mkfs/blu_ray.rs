// SPDX-License-Identifier: GPL-2.0

//! The tree of a Blu-ray movie (UDF 6.16.4).
//!
//! Its small files come first, then the streams, and then the backups of the small files. So no
//! scratch takes both a file and its backup.

use super::{
    arrangement::{Order, Start},
    tree::Tree,
};
use crate::text::escape;
use udfrs_core::format::entry::file_type;

/// The directory that makes a tree a movie.
pub(super) const DIRECTORY: &str = "BDMV";
/// Each extent of a stream is a multiple of this: of its units of 3 blocks, and of ECC blocks.
pub(super) const STREAM_UNIT: u32 = 3 * 32;

const STREAMS: &[u8] = b"BDMV/STREAM/";
const INTERLEAVED: &[u8] = b"BDMV/STREAM/SSIF/";
const BACKUPS: [&[u8]; 2] = [b"BDMV/BACKUP/", b"CERTIFICATE/BACKUP/"];

/// Makes the streams real-time files. Returns them and the backups, which follow all other files.
pub(super) fn arrange(tree: &mut Tree, notes: &mut Vec<String>) -> Order {
    let (mut order, mut backups, mut has_3d) = (Order::new(), Vec::new(), false);
    tree.walk(|path, index| match tree.nodes[index].kind {
        file_type::REGULAR if path.starts_with(STREAMS) => {
            has_3d |= path.starts_with(INTERLEAVED);
            order.push((index, Start::Aligned));
        }
        file_type::REGULAR if BACKUPS.iter().any(|above| path.starts_with(above)) => {
            backups.push(index)
        }
        file_type::SYMLINK => notes.push(format!(
            "{}: a Blu-ray player follows no symbolic link (UDF 6.16.4.1)",
            escape(path)
        )),
        _ => (),
    });
    if has_3d {
        let note = "the files in BDMV/STREAM/SSIF get blocks of their own, so 3D may not play";
        notes.push(note.into());
    }
    for &(index, _) in &order {
        tree.nodes[index].kind = file_type::REAL_TIME;
    }
    let starts = std::iter::once(Start::Aligned).chain(std::iter::repeat(Start::Next));
    order.extend(backups.into_iter().zip(starts));
    order
}
