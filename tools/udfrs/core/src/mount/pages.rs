// SPDX-License-Identifier: GPL-2.0

//! The page cache of a file. A page is one block, and is kept only while it is dirty or locked.

extern crate std;

use crate::host::Waker;
use core::{cell::RefCell, ops::Range};
use std::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

#[derive(Default)]
pub(super) struct Pages {
    dirty: RefCell<BTreeMap<u64, Vec<u8>>>,
    /// The locked pages, and whether each was dirty when it was locked.
    locked: RefCell<BTreeMap<u64, bool>>,
    /// The runs that are being read, which count as locked pages.
    reads: RefCell<Vec<Range<u64>>>,
}

/// A run of blocks without pages, none of which can be locked until this is dropped.
pub(super) struct Read<'a> {
    pages: &'a Pages,
    pub(super) blocks: Range<u64>,
    _waker: Waker,
}

/// A locked page. A task that locks several does so in ascending order.
pub(super) struct Page<'a> {
    pages: &'a Pages,
    pub(super) block: u64,
    /// Its content, if that is newer than the device.
    pub(super) dirty: Option<Vec<u8>>,
    _waker: Waker,
}

impl Pages {
    pub(super) fn has_dirty(&self) -> bool {
        !self.dirty.borrow().is_empty()
    }

    pub(super) fn lock(&self, block: u64) -> Page<'_> {
        let ((), _waker) = Waker::wait(self, || {
            let mut locked = self.locked.borrow_mut();
            let is_dirty = self.dirty.borrow().contains_key(&block);
            let is_read = self.reads.borrow().iter().any(|run| run.contains(&block));
            (!is_read && !locked.contains_key(&block)).then(|| _ = locked.insert(block, is_dirty))
        });
        Page {
            pages: self,
            block,
            dirty: self.dirty.borrow_mut().remove(&block),
            _waker,
        }
    }

    /// Starts a read of the first of `blocks`, as far as they have no page. That may be none.
    pub(super) fn start_read(&self, blocks: Range<u64>) -> Read<'_> {
        let (blocks, _waker) = Waker::wait(self, || {
            let (locked, dirty) = (self.locked.borrow(), self.dirty.borrow());
            let first_dirty = dirty.range(blocks.clone()).next().map(|(&at, _)| at);
            let first_locked = locked.range(blocks.clone()).next().map(|(&at, _)| at);
            let end = first_dirty.into_iter().chain(first_locked).min();
            Some(blocks.start..end.unwrap_or(blocks.end))
        });
        self.reads.borrow_mut().push(blocks.clone());
        Read {
            pages: self,
            blocks,
            _waker,
        }
    }

    /// Locks those of `blocks` that have a page now, each when it is asked for.
    pub(super) fn lock_present(&self, blocks: Range<u64>) -> impl Iterator<Item = Page<'_>> {
        self.lock_each(blocks, true)
    }

    /// The same for those that are dirty or being written. Writeback does not wait for reads.
    pub(super) fn lock_dirty(&self, blocks: Range<u64>) -> impl Iterator<Item = Page<'_>> {
        self.lock_each(blocks, false)
    }

    fn lock_each(&self, blocks: Range<u64>, clean_too: bool) -> impl Iterator<Item = Page<'_>> {
        let (locked, dirty) = (self.locked.borrow(), self.dirty.borrow());
        let mut chosen: BTreeSet<u64> = dirty.range(blocks.clone()).map(|(&at, _)| at).collect();
        let wanted = locked
            .range(blocks.clone())
            .filter(|(_, &is_dirty)| is_dirty || clean_too);
        chosen.extend(wanted.map(|(&at, _)| at));
        for run in self.reads.borrow().iter().filter(|_| clean_too) {
            chosen.extend((run.start.max(blocks.start)..run.end.min(blocks.end)).next());
        }
        chosen.into_iter().map(|block| self.lock(block))
    }
}

impl Drop for Page<'_> {
    fn drop(&mut self) {
        if let Some(bytes) = self.dirty.take() {
            self.pages.dirty.borrow_mut().insert(self.block, bytes);
        }
        self.pages.locked.borrow_mut().remove(&self.block);
    }
}

impl Drop for Read<'_> {
    fn drop(&mut self) {
        let mut reads = self.pages.reads.borrow_mut();
        if let Some(index) = reads.iter().position(|run| *run == self.blocks) {
            reads.swap_remove(index);
        }
    }
}
