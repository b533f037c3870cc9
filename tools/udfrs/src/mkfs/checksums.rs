// SPDX-License-Identifier: GPL-2.0

//! The list of SHA-256 sums on a new volume.
//!
//! Its length is known from the names alone. It is written after all other files of the tree, with
//! the sums of the bytes that were copied.

use super::tree::{Content, Node, Tree};
use crate::sums::{self, Digest, Sha256, Sum};
use anyhow::{ensure, Result};
use udfrs_core::format::{
    entry::file_type,
    name::{Name, Utf8},
    time::Time,
};

/// The permissions of a new list.
pub(crate) const MODE: u16 = 0o644;

/// Why there is no list if the files have one.
pub(crate) const HAS_ITS_OWN: &str = "the files have a SHA256SUMS of their own, which --checksums \
    would replace; rename it, or do without that option";

/// Sums a file of which only the data is shown to it, in ascending order.
#[derive(Default)]
pub(crate) struct Summer {
    hasher: Sha256,
    end: u64,
}

impl Summer {
    /// Takes the `bytes` at `offset`.
    pub(crate) fn take(&mut self, offset: u64, bytes: &[u8]) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        for start in (self.end..offset).step_by(ZEROS.len()) {
            (self.hasher).update(&ZEROS[..(offset - start).min(ZEROS.len() as u64) as usize]);
        }
        self.hasher.update(bytes);
        self.end = offset + bytes.len() as u64;
    }

    /// The sum of the file, which has `length` bytes.
    pub(crate) fn finish(mut self, length: u64) -> Sum {
        self.take(length, &[]);
        self.hasher.finalize().into()
    }
}

impl Tree {
    /// The text of the list. `sum_of` is asked for each file that is not empty, by its index.
    pub(super) fn checksums(&self, sum_of: impl Fn(usize) -> Sum) -> Vec<u8> {
        let mut text = Vec::new();
        self.walk(|path, index| {
            let sum = match (&self.nodes[index].content, self.nodes[index].kind) {
                (Content::Copy(_), _) => sum_of(index),
                (Content::Bytes(_), file_type::REGULAR | file_type::REAL_TIME) => {
                    Summer::default().finish(0)
                }
                _ => return,
            };
            text.extend(sums::line(path, &sum));
        });
        text
    }

    /// Gives the root a list, which belongs to the root's owner.
    pub fn add_checksums(&mut self, now: Time) -> Result<()> {
        let (root, name) = (&self.nodes[0], sums::NAME.as_bytes());
        let recorded = Name::encode_file_name(name, &Utf8)?;
        let is_free = root.children().iter().all(|child| child.name != *recorded);
        ensure!(is_free, HAS_ITS_OWN);
        // sha256sum takes an empty list for a bad one.
        let length @ 1.. = self.checksums(|_| Sum::default()).len() as u64 else {
            return Ok(());
        };
        self.nodes.push(Node {
            mode: MODE,
            uid: root.uid,
            gid: root.gid,
            ..Node::new(file_type::REGULAR, Content::Checksums(length), now)
        });
        self.link(0, name, self.nodes.len() - 1, 0)
    }
}
