// SPDX-License-Identifier: GPL-2.0

//! Changing a volume.
//!
//! A change is made in memory: to the [`Node`](super::node::Node)s that it concerns, and to the
//! volume's [`Ledger`]. It takes the memory and space that it needs first, so it happens whole
//! or not at all. A [`Commit`] later copies the changes, and writes them in an order that leaves
//! a sound volume wherever it is cut off.
//!
//! After any call, failed or not, the host must keep each node that is not
//! [settled](super::node::Node::is_settled), and add it to the next commit.

mod append;
mod budget;
mod census;
pub(super) mod changes;
pub(super) mod commit;
mod edit;
mod file;
mod fixed;
mod generation;
mod healing;
mod held_file;
mod id_mapping;
mod label;
mod ledger;
mod metadata_store;
mod namespace;
mod overwrite;
mod ownership;
mod packets;
mod preallocation;
mod record;
mod recovery;
mod rename;
mod reservation;
mod session;
pub(super) mod slots;
mod state;
mod streams;
mod unreadable;
mod widen;
mod writable;

use super::Volume;
pub use append::Appended;
pub use changes::Update;
pub use commit::Commit;
pub use file::LARGEST_FILE;
pub(super) use generation::Stamp;
pub use ledger::{Ledger, Loan, Policy};
pub use namespace::NewFile;
pub use rename::Directories;
pub use streams::{Expect, Xattr};

/// What every change that needs space or unique IDs is made through.
pub struct Writer<'a> {
    /// The volume.
    pub volume: &'a Volume,
    /// Its ledger.
    pub ledger: &'a mut Ledger,
}
