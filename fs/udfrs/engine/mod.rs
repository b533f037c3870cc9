// SPDX-License-Identifier: GPL-2.0

//! The engine: the only way to write a volume, in the kernel and outside it.
//!
//! The layers below know what each change does to the structures of UDF. The engine decides when
//! things happen: it locks, retries, commits, writes back, resizes and closes. All that it asks of
//! its surroundings is in [`platform`].
//!
//! # Invariants
//!
//! - A node that is newer in memory than on the device is on the dirty list.
//! - One commit runs at a time, and no change happens while it copies.
//! - A block is freed only when no read or write of it is in flight.
//!
//! # Locks
//!
//! In order: the platform's lock on an inode, its lock against filling the page cache, a page, the
//! committer, the writer, nodes, and the dirty list.
//!
//! A reader takes one node. A change takes the writer and then its nodes, in any order, since
//! nobody else holds more than one. A commit holds the writer to copy the changes, and writes them
//! without it. It locks no page and drops no inode.

pub mod admin;
pub mod attributes;
mod change;
pub mod commit;
mod health;
pub mod io;
pub mod mount;
pub mod names;
pub mod node;
pub mod options;
pub mod platform;
pub mod resize;
mod sequence;
pub mod space;

use crate::{
    format::error::{Error, Result},
    host::{lock_class, Box, Mutex},
    media::Device,
    recording::{rules, Rules},
    volume::Volume,
    writer::Writer,
};
pub use crate::{
    recovery::open_volume,
    txn::Policy,
    writer::{recorded_usage, Usage},
};
pub use change::until_memory;
use commit::Committer;
use health::Health;
pub use health::Mode;
use node::DirtyList;

/// An error that has been logged and acted on, and that only the caller has yet to hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure(pub Error);

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.0
    }
}

/// The result of anything that the engine does.
pub type Outcome<T = ()> = core::result::Result<T, Failure>;

/// A mounted volume. An `&Engine<D>` coerces to the `&Engine` that everything else takes.
pub struct Engine<D: ?Sized = dyn Device> {
    health: Health,
    /// It is made when the mount first becomes writable. It outlives a remount to read-only, since
    /// nodes in memory may hold its reservations.
    writer: Mutex<Option<Box<Writer>>>,
    dirty: DirtyList,
    committer: Committer,
    /// The volume.
    pub volume: Volume<D>,
}

impl<D> Engine<D> {
    /// Takes over `volume`, read-only.
    pub fn new(volume: Volume<D>) -> Result<Self> {
        Ok(Self {
            health: Health::default(),
            writer: Mutex::new(None, c"udfrs_writer", lock_class!())?,
            dirty: DirtyList::new()?,
            committer: Committer::new()?,
            volume,
        })
    }
}

impl Engine {
    /// The rules that the kind of recording sets.
    pub fn rules(&self) -> &'static Rules {
        rules(&self.volume)
    }
}
