// SPDX-License-Identifier: GPL-2.0

//! File data, through iomap.
//!
//! The file system says where data lives, by implementing [`Operations`], and calls the functions
//! here from its file operations. Space is reserved when the page cache is dirtied, allocated at
//! writeback, and confirmed by [`Operations::end_write`] once the data is on the device. What a
//! short write leaves unused is for the caller to give back.
//!
//! Data that is kept with the inode is cached and written back like any other. `IOMAP_INLINE` would
//! have the file system lend its copy, and so hold its lock, across a copy from user space.
//!
//! C header: [`include/linux/iomap.h`](srctree/include/linux/iomap.h)

mod address_space;
mod buffered;
mod direct;
mod fault;
mod folio;
mod mapping;
mod queue;
mod report;

use crate::{inode::Inode, super_block::SuperBlock, FileSystem};
use core::ops::Range;
use kernel::prelude::*;

pub use crate::block::route::{Route, Sink, Source, Transfer};
pub(crate) use address_space::AddressSpace;
pub use buffered::{buffered_write, zero_range};
pub use direct::{direct_read, direct_write, Direct};
pub use fault::mmap_prepare;
pub use folio::Folio;
pub use mapping::{Backing, Mapping};
pub use queue::Queue;
pub use report::{fiemap, llseek};

/// Why a mapping is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// To read, or to zero what has data. Nothing changes.
    Read,
    /// To tell a program, which needs the addresses after relocation. Nothing changes.
    Report,
    /// To dirty the page cache. Holes must get a reservation.
    Write,
    /// The same, for a page fault, which holds the folio's lock and needs all of it or nothing.
    Fault,
    /// To write to the device at once. Holes and reservations must get blocks.
    DirectWrite,
}

/// How a file system maps file data. This fills `struct iomap_ops` and its relatives.
///
/// None of the file system's locks may stay held after a call returns.
pub trait Operations: FileSystem {
    /// Returns the superblock's queue.
    fn queue(sb: &SuperBlock<Self>) -> &Queue<Self>;

    /// Maps the start of `range`, and as much more of it as is convenient.
    fn begin(inode: &Inode<Self>, range: Range<u64>, intent: Intent) -> Result<Mapping>;

    /// Tries to make room for the folio at `range`, after [`Intent::Fault`] has failed for it.
    ///
    /// No folio is locked. Returns whether to try again; `attempt` counts those calls from 0.
    fn make_room(inode: &Inode<Self>, range: Range<u64>, attempt: u32) -> bool;

    /// Returns a number that changes whenever a mapping of the inode goes out of date.
    fn sequence(inode: &Inode<Self>) -> u64;

    /// Returns whether the data is kept with the inode. Such data fits in one block.
    ///
    /// The answer may change from no to yes only under the invalidate lock.
    fn is_inline(inode: &Inode<Self>) -> bool;

    /// Copies data that is kept with the inode to the start of `folio`, which is zeroed.
    ///
    /// Returns `false` if it has moved to a block in the meantime.
    fn read_inline(inode: &Inode<Self>, folio: &mut Folio<'_>) -> Result<bool>;

    /// Maps the start of `range`, which is dirty in `folio`, for writeback.
    ///
    /// A reservation must get blocks. Data that is kept with the inode must be copied from `folio`
    /// and reported as [`Backing::Inline`]. A hole is skipped, so any other data that has been
    /// copied can be reported as one.
    fn map_writeback(inode: &Inode<Self>, range: Range<u64>, folio: &Folio<'_>) -> Result<Mapping>;

    /// Notes that the data of `range` has reached the device.
    ///
    /// It is called for all writeback, and for direct writes that fill unwritten blocks or extend
    /// the file.
    fn end_write(inode: &Inode<Self>, range: Range<u64>) -> Result;

    /// Returns whether data stays at the addresses that are reported, and may be read and
    /// overwritten there without [`Self::route`]. Only then can a file be swapped to.
    fn is_in_place(sb: &SuperBlock<Self>) -> bool;

    /// Maps the start of `transfer`, which is aimed at `address`, to a range of the device, or
    /// serves it by copying.
    ///
    /// It is asked about every bio, by the task that submits it, and again about what is left.
    /// It may sleep, but writeback waits for it, so it must not depend on free memory.
    fn route(sb: &SuperBlock<Self>, address: u64, transfer: Transfer<'_>) -> Result<Route>;
}
