// SPDX-License-Identifier: GPL-2.0

//! The portable core of the udfrs kernel module, built for userspace.
//!
//! The crate is `no_std`, so the core can reach nothing that the kernel lacks.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs, unreachable_pub, clippy::cast_lossless)]

#[path = "../../../../fs/udfrs/format/mod.rs"]
pub mod format;
pub mod host;
#[path = "../../../../fs/udfrs/media/mod.rs"]
pub mod media;
#[path = "../../../../fs/udfrs/volume/mod.rs"]
pub mod volume;
