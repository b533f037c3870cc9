// SPDX-License-Identifier: GPL-2.0

//! The bytes of a volume, of which a copy costs only what is changed in it.

use std::rc::Rc;

/// The unit of copying, which is the sector of a disc.
pub const PAGE: usize = 2048;

#[derive(Clone)]
pub struct Image {
    base: Rc<Vec<u8>>,
    /// For each page, 0 or one more than its index in `changed`.
    index: Vec<u32>,
    changed: Vec<[u8; PAGE]>,
    pub size: usize,
}

/// Cuts `length` bytes at `offset` into pieces: their page, their start in it, and their length.
fn pieces(offset: usize, length: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    (offset / PAGE..(offset + length).div_ceil(PAGE)).map(move |page| {
        let start = offset.max(page * PAGE);
        let end = (offset + length).min((page + 1) * PAGE);
        (page, start % PAGE, end - start)
    })
}

impl Image {
    pub fn new(mut bytes: Vec<u8>) -> Self {
        let size = bytes.len();
        bytes.resize(size.next_multiple_of(PAGE), 0);
        Self {
            index: vec![0; bytes.len() / PAGE],
            base: Rc::new(bytes),
            changed: Vec::new(),
            size,
        }
    }

    /// The page, if it has been written.
    pub fn changed(&self, page: usize) -> Option<&[u8; PAGE]> {
        Some(&self.changed[self.index.get(page)?.checked_sub(1)? as usize])
    }

    /// Undoes the changes to a page.
    pub fn revert(&mut self, page: usize) {
        if let Some(index) = self.index.get_mut(page) {
            *index = 0;
        }
    }

    pub fn page(&self, page: usize) -> &[u8] {
        (self.changed(page)).map_or(&self.base[page * PAGE..][..PAGE], |bytes| bytes)
    }

    pub fn read(&self, offset: usize, mut out: &mut [u8]) {
        for (page, start, length) in pieces(offset, out.len()) {
            let part;
            (part, out) = out.split_at_mut(length);
            part.copy_from_slice(&self.page(page)[start..][..length]);
        }
    }

    /// Up to `length` bytes from `offset` on.
    pub fn bytes(&self, offset: usize, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length.min(self.size.saturating_sub(offset))];
        self.read(offset.min(self.size), &mut bytes);
        bytes
    }

    /// Writes as much of `bytes` as lies in the image.
    pub fn write(&mut self, offset: usize, mut bytes: &[u8]) {
        let length = bytes.len().min(self.size.saturating_sub(offset));
        for (page, start, length) in pieces(offset.min(self.size), length) {
            if self.index[page] == 0 {
                self.changed.push(self.page(page).try_into().unwrap());
                self.index[page] = self.changed.len() as u32;
            }
            let part;
            (part, bytes) = bytes.split_at(length);
            self.changed[self.index[page] as usize - 1][start..][..length].copy_from_slice(part);
        }
    }
}
