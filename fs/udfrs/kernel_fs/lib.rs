// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions for writing a block-based file system.
//!
//! A file system is a type that implements [`FileSystem`] and one trait for each C table that
//! exists once per file system:
//!
//! - [`context::Operations`] parses options, mounts and remounts;
//! - [`super_block::Operations`] serves the mounted file system as a whole;
//! - [`export::Operations`] turns inodes into file handles and back;
//! - [`xattr::Operations`] keeps extended attributes and ACLs;
//! - [`iomap::Operations`] says where file data lives, which drives the page cache.
//!
//! [`inode::Operations`] and [`file::Operations`] are chosen per inode, when an [`inode::New`] is
//! initialised. A [`Registration`] makes the file system mountable.
//!
//! File offsets and device addresses are in bytes. User and group IDs are those of the initial
//! user namespace, as the file system has them: this crate applies a mount's [`Idmap`].
//!
//! # What the types do not prevent
//!
//! - Deadlocks. Reclaim calls [`super_block::Operations::evict_inode`] and `dirty_inode`, which
//!   must then wait for no lock: see [`sched::is_reclaiming`]. [`sched::NoFs`] scopes must be
//!   dropped in the reverse order of their making.
//! - Leaking an [`inode::Ref`]. The VFS finds the inode at unmount, and stops with `BUG()` or
//!   poisons it.
//! - Dropping a [`Registration`] other than by unloading the module, while something is mounted.

/// Fills an entry of a C table only if the operation is implemented.
macro_rules! optional {
    ($implemented:expr, $function:expr) => {
        if $implemented {
            Some($function)
        } else {
            None
        }
    };
}

mod bindings;
pub mod block;
mod compat;
pub mod context;
pub mod crc;
pub mod cred;
pub mod dentry;
pub mod export;
pub mod file;
mod idmap;
pub mod inode;
pub mod iomap;
pub mod nls;
pub mod ratelimit;
mod registration;
pub mod sched;
pub mod scsi;
pub mod sort;
pub mod super_block;
pub mod sync;
pub mod sysfs;
pub mod time;
pub mod vec;
pub mod xattr;

pub use compat::{errno, is_set};
pub use idmap::Idmap;
pub use registration::Registration;

use kernel::prelude::*;

/// A type of file system.
pub trait FileSystem: Sized + 'static {
    /// The name that mount(8) knows it by.
    const NAME: &'static CStr;

    /// What it keeps for each superblock.
    type Data: Send + Sync;

    /// What it keeps for each inode.
    type InodeData: Send + Sync;
}

/// Converts a C count or offset that is negative on failure.
fn to_count<C, R>(value: C) -> Result<R>
where
    C: TryInto<R> + TryInto<c_int> + Copy,
{
    value
        .try_into()
        .map_err(|_| value.try_into().map_or(EOVERFLOW, Error::from_errno))
}

/// Converts a result to zero or a negative errno.
///
/// [`EIOCBQUEUED`] promises a completion, so only iomap may say it.
fn to_errno(result: Result) -> c_int {
    match result {
        Ok(()) => 0,
        Err(EIOCBQUEUED) => EIO.to_errno(),
        Err(error) => error.to_errno(),
    }
}

/// Converts a file offset to C's signed form, in which the largest means "to the end".
fn to_loff(offset: u64) -> bindings::loff_t {
    offset.try_into().unwrap_or(bindings::loff_t::MAX)
}
