// SPDX-License-Identifier: GPL-2.0

//! The portable core of the udfrs kernel module, built for userspace.
//!
//! The crate is `no_std`, so the core can reach nothing that the kernel lacks.

#![no_std]
#![forbid(unsafe_code)]
#![warn(
    missing_docs,
    unreachable_pub,
    clippy::cast_lossless,
    clippy::match_bool
)]

#[path = "../../../../fs/udfrs/alloc/mod.rs"]
mod alloc;
#[path = "../../../../fs/udfrs/commit/mod.rs"]
mod commit;
#[path = "../../../../fs/udfrs/dir/mod.rs"]
pub mod dir;
#[path = "../../../../fs/udfrs/engine/mod.rs"]
pub mod engine;
#[path = "../../../../fs/udfrs/format/mod.rs"]
pub mod format;
pub mod host;
#[path = "../../../../fs/udfrs/inode/mod.rs"]
pub mod inode;
#[path = "../../../../fs/udfrs/media/mod.rs"]
pub mod media;
#[path = "../../../../fs/udfrs/metadata/mod.rs"]
mod metadata;
pub mod mount;
#[path = "../../../../fs/udfrs/namei/mod.rs"]
pub mod namei;
#[path = "../../../../fs/udfrs/recording/mod.rs"]
pub mod recording;
#[path = "../../../../fs/udfrs/recovery/mod.rs"]
mod recovery;
#[path = "../../../../fs/udfrs/txn/mod.rs"]
mod txn;
#[path = "../../../../fs/udfrs/volume/mod.rs"]
pub mod volume;
#[path = "../../../../fs/udfrs/writer/mod.rs"]
mod writer;
#[path = "../../../../fs/udfrs/xattr/mod.rs"]
pub mod xattr;
